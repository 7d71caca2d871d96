"""A query's valuations as its first messages, with the evidence applied and the keys packed."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.catalog.coded import VALUATION, Coded, code_columns
from bjt_sql.catalog.snapshot import Measured
from bjt_sql.engines.base import TempTable, arrow_table
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.inference.packed.compiler import MESSAGE
from bjt_sql.inference.packed.keys import WORD_BITS, KeyLayout
from bjt_sql.sql import Expr, unquoted

_CELLS, _HOW, _NUMBER, _POSSIBLE = map(unquoted, ["cells", "how", "number", "possible"])
# Past this, the optimizer pays: it skips the rows that are not wanted.
MOST_SCANNED_ROWS = 200_000


def placement(conditioned: Conditioned, layout: KeyLayout, one: Measured) -> list[object]:
    """For each variable of a valuation, its place in the key and the codes that it is held to."""
    fixed, possible, numbers = conditioned.fixed, conditioned.possible, conditioned.numbers
    return [
        fixed[name] if name in fixed else (layout.offsets[numbers[name]], possible.get(name))
        for name in one.variables
    ]


def _at(one: Coded, position: int) -> str | None:
    return one.variables[position] if position < len(one.variables) else None


@contextmanager
def possible_rows(
    engine: DuckDB,
    conditioned: Conditioned,
    valuations: Sequence[Coded],
    more: Mapping[str, Sequence[int]],
) -> Iterator[exp.Select]:
    """A query, which selects nothing yet, for the rows that hold no impossible state.

    The valuations must lie in one coded table. `more` has further columns, with a cell for each.
    """
    how: dict[str, Sequence[int | None]] = {_NUMBER: [one.id for one in valuations], **more}
    where: list[Expr] = []
    codes = dict[str | None, int](conditioned.fixed.items())
    # One string has a bit for each state of each variable that has lost some.
    bits, starts = bytearray(), dict[str | None, int]()
    for name in dict.fromkeys(name for one in valuations for name in one.variables):
        if name in conditioned.possible and name not in conditioned.fixed:
            starts[name] = len(bits)
            bits += b"0" * len(conditioned.codebooks[name].labels)
            for code in conditioned.possible[name]:
                bits[starts[name] + code] = ord("1")
    for position, column in enumerate(code_columns(max(len(v.variables) for v in valuations))):
        names = [_at(one, position) for one in valuations]
        if not codes.keys().isdisjoint(names):
            how[fixed := unquoted(f"fixed{position}")] = list(map(codes.get, names))
            wanted = sql.call("COALESCE", sql.column(fixed), sql.column(column))
            where.append(sql.equal(sql.column(column), wanted))
        if not starts.keys().isdisjoint(names):
            how[start := unquoted(f"start{position}")] = list(map(starts.get, names))
            at = sql.cast(sql.add(sql.column(start), sql.column(column)), "INTEGER")
            where.append(sql.negate(sql.same(sql.call("GET_BIT", sql.column(_POSSIBLE), at), 0)))
    table = valuations[0].table
    with (
        engine.working_on(table.rows),
        engine.as_written(table.rows < MOST_SCANNED_ROWS),
        engine.numbers(how) as registered,
    ):
        on = [sql.equal(sql.column(VALUATION), sql.column(_NUMBER))]
        joins = [sql.join(sql.aliased(registered, _HOW), on)]
        if bits:
            string = sql.select({_POSSIBLE: sql.cast(sql.literal(bits.decode()), "BIT")})
            joins.append(sql.join(sql.aliased(string, "states")))
        yield sql.select([], sql.aliased(table.reference(), _CELLS), *joins, where=where)


def pack_valuations(
    engine: DuckDB,
    conditioned: Conditioned,
    layout: KeyLayout,
    valuations: Mapping[int, Coded],
    *,
    alone: bool,
) -> TempTable:
    """The valuations, by their message numbers, must lie in one coded table."""
    coded, placed = list(valuations.values()), dict[str | None, int]()
    for name, number in conditioned.numbers.items():
        if number in layout.offsets:
            placed[name] = layout.offsets[number]
    more: dict[str, Sequence[int]] = {MESSAGE: list(valuations)}
    terms: list[list[Expr]] = [[] for _ in layout.columns]
    for position, column in enumerate(code_columns(max(len(one.variables) for one in coded))):
        offsets = [placed.get(_at(one, position)) for one in coded]
        for word in sorted({offset // WORD_BITS for offset in offsets if offset is not None}):
            # A factor shifts the code into place, or is 0 where it has no place in this word.
            more[factor := unquoted(f"factor{position}_{word}")] = [
                1 << offset % WORD_BITS if offset is not None and offset // WORD_BITS == word else 0
                for offset in offsets
            ]
            terms[word].append(sql.multiply(sql.column(column), sql.column(factor)))
    keys = {
        key: sql.balanced(sql.add, word or [sql.cast(0, "BIGINT")])
        for key, word in zip(layout.columns, terms, strict=True)
    }
    columns = sql.columns([] if alone else [MESSAGE]) | keys | sql.columns([VALUE])
    with possible_rows(engine, conditioned, coded, more) as rows:
        return engine.create_shared(sql.project(rows, columns))


def pack_findings(
    engine: DuckDB, conditioned: Conditioned, layout: KeyLayout, findings: Mapping[int, Finding]
) -> TempTable:
    rows = []
    for number, finding in findings.items():
        codes, name = conditioned.codebooks[finding.name].codes, finding.name
        possible = set(conditioned.codes(name))
        place = 0 if name in conditioned.fixed else 1 << layout.offsets[conditioned.numbers[name]]
        for label, weight in finding.weights:
            if codes[label] in possible:
                rows.append((number, *layout.split(codes[label] * place), weight))
    kinds = {**dict.fromkeys([MESSAGE, *layout.columns], pa.int64()), VALUE: pa.float64()}
    with engine.register(arrow_table(rows, kinds)) as registered:
        return engine.create_shared(sql.star(registered))
