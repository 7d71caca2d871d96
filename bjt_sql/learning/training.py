"""The cases to learn from: coded, each distinct one once, and still where they lay."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.cases.coded_cases import FAULT, CaseCoder, coded_table
from bjt_sql.engines.base import Engine, TempTables, arrow_table
from bjt_sql.errors import InputError
from bjt_sql.learning.counts import COUNTS, WEIGHT, is_observed, is_stacked, observed_counts
from bjt_sql.learning.raw_cases import RawCases
from bjt_sql.model.variables import Variable
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr, unquoted

_LIGHTEST = unquoted("lightest")


@dataclass(frozen=True)
class TrainingCases:
    engine: Engine
    source: Expr
    """With a weight and the codes of each case."""
    variables: Mapping[str, Variable]
    codes: Mapping[str, str]
    """The column of each variable that some case has observed."""
    count: int
    incomplete: int
    """How many of them lack a variable."""
    unit: float
    """The least weight of a row."""
    weight: float
    """That of all."""
    sometimes_blank: Collection[str]

    def is_complete(self) -> Expr:
        has_all = self.codes.keys() == self.variables.keys()
        return is_observed(list(self.codes.values())) if has_all else sql.literal(False)

    def counts(self, families: Sequence[Sequence[str]], where: Expr | None = None) -> pa.Table:
        return pa.concat_tables([arrow_table([], COUNTS), *self.counts_in_parts(families, where)])

    def counts_in_parts(
        self, families: Sequence[Sequence[str]], where: Expr | None = None
    ) -> Iterator[pa.Table]:
        """Each part has whole families."""
        countable = (
            (number, {self.codes[name]: len(self.variables[name].states) for name in family})
            for number, family in enumerate(families)
            if all(name in self.codes for name in family)
        )
        rows = self.source if where is None else sql.star(self.source.copy(), [where])
        stacked = is_stacked(self.engine, self.count)
        while part := dict(itertools.islice(countable, SETTINGS.families_per_statement)):
            found = self.engine.fetch(observed_counts(rows, part, stacked=stacked))
            yield found.cast(pa.schema(COUNTS))


def training_cases(
    temp_tables: TempTables, sample: RawCases, variables: Mapping[str, Variable]
) -> TrainingCases:
    scan, engine = sample.scan, temp_tables.engine
    coder = CaseCoder(sample.place, scan, variables, sample.mark)
    codes = dict(zip(coder.evidence, coder.codes, strict=True))

    def distinct(exact: Collection[str]) -> exp.Select:
        weight, keys = sql.column(WEIGHT), [*codes.values(), FAULT]
        totals = {WEIGHT: exp.Sum(this=weight.copy()), _LIGHTEST: exp.Min(this=weight.copy())}
        coded = coder.query(sample.rows(), {WEIGHT: sample.weight.copy()}, exact=exact)
        return sql.select(sql.columns(keys) | totals, coded, group=keys)

    source: Expr = distinct([])
    if engine.is_embedded:
        table = coded_table(
            temp_tables, scan, coder.codes, distinct, is_rereadable=sample.is_rereadable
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
    times = dict(zip(codes, filled, strict=True))
    seen = {name: code for name, code in codes.items() if times[name]}
    incomplete = count - complete if len(seen) == len(variables) else count
    blank = {name for name in variables if times.get(name) != count}
    return TrainingCases(engine, source, variables, seen, count, incomplete, unit, weight, blank)
