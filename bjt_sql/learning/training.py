"""The cases to learn from, and the counts of families in them, made where the cases lie.

Counts have the columns `family`, `cell` and `n`. A cell's number has the child changing fastest.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.marginalization import marginalization
from bjt_sql.cases.coded_cases import FAULT, CaseCoder, coded_table
from bjt_sql.engines.base import Engine, arrow_table
from bjt_sql.errors import InputError
from bjt_sql.learning.raw_cases import RawCases
from bjt_sql.model.variables import Variable
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr, unquoted

WEIGHT = unquoted("weight")
"""The column with the total weight of the rows that a training case stands for."""
FAMILY, CELL, N = unquoted("family"), unquoted("cell"), unquoted("n")
"""The columns of counts: a family's index, the number of one of its cells, and the weight there."""
_COUNTS = {FAMILY: pa.int64(), CELL: pa.int64(), N: pa.float64()}
_LIGHTEST, _KEY = unquoted("lightest"), unquoted("cell_and_family")
Sizes = Mapping[str, int]
"""The number of states for each of a family's code columns, with the child's last."""


@dataclass(frozen=True)
class TrainingCases:
    """The distinct coded cases, each with the total weight of the rows that it stands for."""

    engine: Engine
    source: Expr
    """A table or query on `engine`, with WEIGHT and the code columns."""
    variables: Mapping[str, Variable]
    codes: Mapping[str, str]
    """The code column of each variable that some case has observed."""
    count: int
    """The number of distinct cases."""
    incomplete: int
    """How many of them leave some variable unobserved."""
    unit: float
    """The least weight of any of the user's rows, which is taken as the weight of one case."""
    weight: float
    """The total weight of all the cases."""
    sometimes_blank: Collection[str]
    """The variables that some case has not observed, hidden ones included."""

    def is_complete(self) -> Expr:
        """Return a test that a case observes every variable."""
        has_all = self.codes.keys() == self.variables.keys()
        return is_observed(list(self.codes.values())) if has_all else sql.literal(False)

    def counts(self, families: Sequence[Sequence[str]], where: Expr | None = None) -> pa.Table:
        """Return each family's counts, over the cases that observe it and satisfy `where`."""
        return pa.concat_tables(
            [arrow_table([], _COUNTS), *self.counts_in_batches(families, where)]
        )

    def counts_in_batches(
        self, families: Sequence[Sequence[str]], where: Expr | None = None
    ) -> Iterator[pa.Table]:
        """Yield the same rows as `counts`, in one table for each batch of whole families."""
        countable = (
            (number, {self.codes[name]: len(self.variables[name].states) for name in family})
            for number, family in enumerate(families)
            if all(name in self.codes for name in family)
        )
        rows = self.source if where is None else sql.star(self.source.copy(), [where])
        stacked = is_stacked(self.engine, self.count)
        while batch := dict(itertools.islice(countable, SETTINGS.families_per_statement)):
            counts = self.engine.fetch(observed_counts(rows, batch, stacked=stacked))
            yield counts.cast(pa.schema(_COUNTS))


def training_cases(raw: RawCases, variables: Mapping[str, Variable]) -> TrainingCases:
    """Code the raw cases, and group those that are equal.

    Raises InputError if a cell names an unknown state, or if there are no cases.
    """
    scan, temp_tables = raw.scan, raw.temp_tables
    engine = temp_tables.engine
    coder = CaseCoder(raw.place, scan, variables, raw.mark)
    codes = dict(zip(coder.evidence, coder.codes, strict=True))

    def distinct(exact: Collection[str]) -> exp.Select:
        """Return the query for the distinct cases. `exact` is as in `CaseCoder.query`."""
        weight, keys = sql.column(WEIGHT), [*codes.values(), FAULT]
        totals = {WEIGHT: exp.Sum(this=weight.copy()), _LIGHTEST: exp.Min(this=weight.copy())}
        coded = coder.query(raw.rows(), {WEIGHT: raw.weight.copy()}, exact=exact)
        return sql.select(sql.columns(keys) | totals, coded, group=keys)

    source: Expr = distinct([])
    if engine.scans_cheaply:
        table = coded_table(
            temp_tables, scan, coder.codes, distinct, is_rereadable=raw.is_rereadable
        )
        source = table.reference()
    elif engine.keeps_tables():
        source = temp_tables.create(distinct([])).reference()
    summary = [
        exp.Min(this=sql.column(FAULT)),
        sql.count(),
        exp.Count(this=sql.when(is_observed(coder.codes), 1)),
        exp.Min(this=sql.column(_LIGHTEST)),
        exp.Sum(this=sql.column(WEIGHT)),
        *(exp.Count(this=sql.when(is_observed([code]), 1)) for code in codes.values()),
    ]
    ((fault, count, complete, unit, weight, *filled),) = engine.run(
        sql.select(summary, source.copy())
    )
    if fault is not None:
        raise InputError(f"{fault}; correct or blank that cell")
    if not count:
        raise InputError("has no cases to learn from; give it at least one")
    times_observed = dict(zip(codes, filled, strict=True))
    seen = {name: code for name, code in codes.items() if times_observed[name]}
    incomplete = count - complete if len(seen) == len(variables) else count
    blank = {name for name in variables if times_observed.get(name) != count}
    return TrainingCases(engine, source, variables, seen, count, incomplete, unit, weight, blank)


def is_observed(codes: Sequence[str]) -> Expr:
    """Return a test that none of these code columns is blank."""
    return sql.all_of(sql.at_most(0, sql.column(code)) for code in codes)


def is_stacked(engine: Engine, rows: float) -> bool:
    """Whether to count many things in one scan, which gives each row once for each of them.

    That takes one short plan, but over a large table DuckDB is quicker with a scan for each.
    """
    return not engine.scans_cheaply or rows <= SETTINGS.most_stacked_rows


def _cell_number(sizes: Sizes) -> Expr:
    """Return SQL for the number of a case's cell in a family, with the child changing fastest."""
    cell: Expr = sql.cast(0, "BIGINT")
    for code, size in sizes.items():
        cell = sql.add(sql.multiply(cell, size), sql.column(code))
    return cell


def observed_counts(cases: Expr, families: Mapping[int, Sizes], *, stacked: bool) -> exp.Query:
    """Return a query for each family's counts, over the cases that observe all of it.

    `families` is keyed by each family's index. If `stacked`, one scan gives every case once for
    each family, and there is one GROUP BY. Otherwise the query is a union of one GROUP BY for each
    family.
    """
    total = {N: exp.Sum(this=sql.column(WEIGHT))}
    if not stacked:
        queries = []
        for number, sizes in families.items():
            rows = sql.select([], cases.copy(), where=[is_observed(list(sizes))])
            query = marginalization(rows, {CELL: _cell_number(sizes)}, {N: total[N].copy()})
            family = sql.named(sql.cast(number, "BIGINT"), FAMILY)
            queries.append(sql.project(query, [family, *query.selects]))
        return sql.union_all(queries)
    span = max(families) + 1
    keys = (
        sql.when(is_observed(list(sizes)), sql.add(sql.multiply(_cell_number(sizes), span), number))
        for number, sizes in families.items()
    )
    rows = sql.select({_KEY: sql.stacked(keys), WEIGHT: sql.column(WEIGHT)}, cases.copy())
    key = sql.column(_KEY)
    columns = {FAMILY: sql.remainder(key.copy(), span), CELL: sql.quotient(key.copy(), span)}
    typed = {name: sql.cast(value, "BIGINT") for name, value in columns.items()}
    return sql.select(typed | total, rows, where=[sql.not_null(key)], group=[_KEY])
