"""A query's valuations as its first messages: evidence applied, keys packed, values scaled."""

from collections.abc import Mapping, Sequence

import pyarrow as pa

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.catalog.coded import VALUATION, Coded, code_columns
from bjt_sql.catalog.snapshot import Measured
from bjt_sql.engines.base import WorkTable, arrow_table
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.inference.packed.compiler import MESSAGE, PackedCompiler
from bjt_sql.inference.packed.keys import WORD_BITS
from bjt_sql.sql import Expr, unquoted

_SCALE = unquoted("scale")
_CELLS, _HOW = unquoted("cells"), unquoted("how")


def placement(
    conditioned: Conditioned, packed: PackedCompiler, one: Measured
) -> list[tuple[int | None, int | None]]:
    """For each variable of a valuation, its observed code or else its offset in the key."""
    observed, offsets = conditioned.query.observed, packed.layout.offsets
    return [
        (conditioned.codebooks[name].codes[observed[name]], None)
        if name in observed
        else (None, offsets[conditioned.numbers[name]])
        for name in one.variables
    ]


def pack_valuations(
    engine: DuckDB,
    conditioned: Conditioned,
    packed: PackedCompiler,
    valuations: Mapping[int, Coded],
    *,
    alone: bool,
) -> WorkTable:
    """The valuations, by their message numbers, must lie in one coded table."""
    width = max(len(coded.variables) for coded in valuations.values())
    names = code_columns(width)
    places = [placement(conditioned, packed, coded) for coded in valuations.values()]
    how: dict[str, Sequence[int | None]] = {
        MESSAGE: list(valuations),
        VALUATION: [coded.id for coded in valuations.values()],
        _SCALE: [conditioned.algebra.scale(coded.statistics) for coded in valuations.values()],
    }
    where: list[Expr] = []
    terms: list[list[Expr]] = [[] for _ in packed.layout.columns]
    for position, name in enumerate(names):
        codes, offsets = zip(
            *(place[position] if position < len(place) else (None, None) for place in places),
            strict=True,
        )
        if any(code is not None for code in codes):
            how[observed := unquoted(f"observed{position}")] = codes
            wanted = sql.call("COALESCE", sql.column(observed), sql.column(name))
            where.append(sql.equal(sql.column(name), wanted))
        for word in sorted({offset // WORD_BITS for offset in offsets if offset is not None}):
            # A factor shifts the code into place, or is 0 where it has no place in this word.
            how[factor := unquoted(f"factor{position}_{word}")] = [
                1 << offset % WORD_BITS if offset is not None and offset // WORD_BITS == word else 0
                for offset in offsets
            ]
            terms[word].append(sql.multiply(sql.column(name), sql.column(factor)))
    keys = {
        key: sql.balanced(sql.add, word or [sql.cast(0, "BIGINT")])
        for key, word in zip(packed.layout.columns, terms, strict=True)
    }
    number = {} if alone else {MESSAGE: sql.column(MESSAGE)}
    value = packed.arithmetic.lift(sql.column(VALUE), sql.column(_SCALE))
    table = next(iter(valuations.values())).table
    cells = sql.aliased(table.reference(), _CELLS)
    data = pa.table({name: pa.array(column, pa.int64()) for name, column in how.items()})
    with engine.working_on(table.rows), engine.register(data) as registered:
        on = [sql.equal(sql.column(VALUATION, _CELLS), sql.column(VALUATION, _HOW))]
        joined = sql.join(sql.aliased(registered, _HOW), on)
        return engine.create(sql.select(number | keys | value, cells, joined, where=where))


def pack_findings(
    engine: DuckDB,
    conditioned: Conditioned,
    packed: PackedCompiler,
    findings: Mapping[int, Finding],
) -> WorkTable:
    rows = []
    for number, finding in findings.items():
        codes = conditioned.codebooks[finding.name].codes
        offset = packed.layout.offsets[conditioned.numbers[finding.name]]
        scale = conditioned.algebra.scale(finding.statistics)
        for label, weight in finding.weights:
            rows.append((number, *packed.layout.split(codes[label] << offset), scale, weight))
    keys = [MESSAGE, *packed.layout.columns]
    data = arrow_table(rows, {**dict.fromkeys([*keys, _SCALE], pa.int64()), VALUE: pa.float64()})
    value = packed.arithmetic.lift(sql.column(VALUE), sql.column(_SCALE))
    with engine.register(data) as registered:
        return engine.create(sql.select(sql.columns(keys) | value, registered))
