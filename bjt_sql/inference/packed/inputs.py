"""A query's valuations as its first messages, with the evidence applied and the keys packed."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.catalog.coded import VALUATION, CodedValuation, code_columns
from bjt_sql.catalog.snapshot import MeasuredValuation
from bjt_sql.engines.base import TempTable, arrow_table
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.inference.packed.compiler import MESSAGE
from bjt_sql.inference.packed.keys import WORD_BITS, KeyLayout
from bjt_sql.sql import Expr, unquoted

_CELLS, _PARAMETERS, _NUMBER, _POSSIBLE = map(unquoted, ["cells", "how", "number", "possible"])
# Past this many rows in a table, the optimizer pays: it skips the rows that are not wanted.
MOST_SCANNED_ROWS = 200_000


def input_layout(
    conditioned: Conditioned, layout: KeyLayout, valuation: MeasuredValuation
) -> list[object]:
    """Return all that decides how a valuation's rows are filtered and packed, for its digest.

    Each variable gives its one code if it is fixed. Otherwise it gives its offset in the key, and
    its possible codes or None if it has lost none.
    """
    fixed, possible, numbers = conditioned.fixed, conditioned.possible, conditioned.numbers
    return [
        fixed[name] if name in fixed else (layout.offsets[numbers[name]], possible.get(name))
        for name in valuation.variables
    ]


def _variable_at(valuation: CodedValuation, position: int) -> str | None:
    """Return the valuation's variable at this position, or None if it has fewer variables."""
    return valuation.variables[position] if position < len(valuation.variables) else None


@contextmanager
def possible_rows(
    engine: DuckDB,
    conditioned: Conditioned,
    valuations: Sequence[CodedValuation],
    extra_columns: Mapping[str, Sequence[int]],
) -> Iterator[exp.Select]:
    """Yield a query for the valuations' rows that agree with the evidence and the possible states.

    The query selects nothing yet, and is valid only within the block. The valuations must lie in
    one coded table. `extra_columns` gives further columns that the query may select, each as a
    number for each valuation.
    """
    ids = [valuation.id for valuation in valuations]
    parameters: dict[str, Sequence[int | None]] = {_NUMBER: ids, **extra_columns}
    where: list[Expr] = []
    fixed_codes = dict[str | None, int](conditioned.fixed.items())
    # One string has a bit for each state of each variable that has lost some.
    bits = bytearray()
    starts: dict[str | None, int] = {}
    for name in dict.fromkeys(name for valuation in valuations for name in valuation.variables):
        if name in conditioned.possible and name not in conditioned.fixed:
            starts[name] = len(bits)
            bits += b"0" * len(conditioned.codebooks[name].labels)
            for code in conditioned.possible[name]:
                bits[starts[name] + code] = ord("1")
    for position, column in enumerate(code_columns(max(len(v.variables) for v in valuations))):
        names = [_variable_at(valuation, position) for valuation in valuations]
        if not fixed_codes.keys().isdisjoint(names):
            fixed = unquoted(f"fixed{position}")
            parameters[fixed] = list(map(fixed_codes.get, names))
            wanted = sql.call("COALESCE", sql.column(fixed), sql.column(column))
            where.append(sql.equal(sql.column(column), wanted))
        if not starts.keys().isdisjoint(names):
            start = unquoted(f"start{position}")
            parameters[start] = list(map(starts.get, names))
            bit = sql.cast(sql.add(sql.column(start), sql.column(column)), "INTEGER")
            where.append(sql.negate(sql.same(sql.call("GET_BIT", sql.column(_POSSIBLE), bit), 0)))
    table = valuations[0].table
    with (
        engine.threads_for(table.rows),
        engine.as_written(table.rows < MOST_SCANNED_ROWS),
        engine.integer_table(parameters) as registered,
    ):
        on = [sql.equal(sql.column(VALUATION), sql.column(_NUMBER))]
        joins = [sql.join(sql.aliased(registered, _PARAMETERS), on)]
        if bits:
            string = sql.select({_POSSIBLE: sql.cast(sql.literal(bits.decode()), "BIT")})
            joins.append(sql.join(sql.aliased(string, "states")))
        yield sql.select([], sql.aliased(table.reference(), _CELLS), *joins, where=where)


def pack_valuations(
    engine: DuckDB,
    conditioned: Conditioned,
    layout: KeyLayout,
    valuations: Mapping[int, CodedValuation],
    *,
    alone: bool,
) -> TempTable:
    """Store the possible rows of valuations, given by message number, in a table of packed keys.

    The valuations must lie in one coded table. With `alone` there is only one, and the new table
    has no column of message numbers.
    """
    coded = list(valuations.values())
    offset_of: dict[str | None, int] = {}
    for name, number in conditioned.numbers.items():
        if number in layout.offsets:
            offset_of[name] = layout.offsets[number]
    extra_columns: dict[str, Sequence[int]] = {MESSAGE: list(valuations)}
    terms: list[list[Expr]] = [[] for _ in layout.columns]
    width = max(len(valuation.variables) for valuation in coded)
    for position, column in enumerate(code_columns(width)):
        offsets = [offset_of.get(_variable_at(valuation, position)) for valuation in coded]
        for word in sorted({offset // WORD_BITS for offset in offsets if offset is not None}):
            # A factor shifts the code to its offset, or is 0 where the code is not in this word.
            factor = unquoted(f"factor{position}_{word}")
            extra_columns[factor] = [
                1 << offset % WORD_BITS if offset is not None and offset // WORD_BITS == word else 0
                for offset in offsets
            ]
            terms[word].append(sql.multiply(sql.column(column), sql.column(factor)))
    keys = {
        key: sql.balanced(sql.add, word or [sql.cast(0, "BIGINT")])
        for key, word in zip(layout.columns, terms, strict=True)
    }
    columns = sql.columns([] if alone else [MESSAGE]) | keys | sql.columns([VALUE])
    with possible_rows(engine, conditioned, coded, extra_columns) as rows:
        return engine.create_shared(sql.project(rows, columns))


def pack_findings(
    engine: DuckDB, conditioned: Conditioned, layout: KeyLayout, findings: Mapping[int, Finding]
) -> TempTable:
    """Store the weights of findings, given by message number, in a table of packed keys."""
    rows = []
    for number, finding in findings.items():
        name = finding.name
        codes = conditioned.codebooks[name].codes
        possible = set(conditioned.codes(name))
        factor = 0 if name in conditioned.fixed else 1 << layout.offsets[conditioned.numbers[name]]
        for label, weight in finding.weights:
            if codes[label] in possible:
                rows.append((number, *layout.split(codes[label] * factor), weight))
    column_types = {**dict.fromkeys([MESSAGE, *layout.columns], pa.int64()), VALUE: pa.float64()}
    with engine.register(arrow_table(rows, column_types)) as registered:
        return engine.create_shared(sql.star(registered))
