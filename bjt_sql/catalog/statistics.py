"""What the planner needs to know of freshly coded valuations."""

import math
from collections.abc import Mapping

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.ranges import Statistics
from bjt_sql.catalog.coded import VALUATION, code_columns
from bjt_sql.engines.base import TempTable
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.sql import unquoted

# Only rounding may separate a sum from one: the difference is dropped from the answer.
_ONE_TOLERANCE = 1e-14
_CHILD = unquoted("child")


def measure(
    engine: DuckDB, table: TempTable, sizes: Mapping[int, Mapping[str, int]], *, last_only: bool
) -> dict[int, Statistics]:
    """`sizes` counts the states in each column of each valuation.

    With `last_only`, no variable but a valuation's last is tried as its child.
    """
    summary = [kind(this=sql.column(VALUE)) for kind in (exp.Count, exp.Min, exp.Max, exp.Sum)]
    query = sql.select([VALUATION, *summary], table.reference(), group=[VALUATION])
    found = {row[0]: (row[1], row[2], row[3], row[4]) for row in engine.run(query)}
    candidates = []
    for valuation, (rows, _, _, total) in found.items():
        counts = list(sizes[valuation].values())
        whole = math.prod(counts)
        for position in range(len(counts))[-1 if last_only else 0 :]:
            others = whole // counts[position]
            if others <= rows and math.isclose(total, others):
                candidates.append((valuation, position))
    children: dict[int, dict[str, int]] = {valuation: {} for valuation in sizes}
    width = max(map(len, sizes.values()))
    for valuation, at, count in (
        _sums_to_one(engine, table, width, candidates) if candidates else ()
    ):
        children[valuation][list(sizes[valuation])[at]] = count
    return {n: Statistics(*found[n], children[n]) if n in found else Statistics() for n in sizes}


def _sums_to_one(
    engine: DuckDB, table: TempTable, width: int, candidates: list[tuple[int, int]]
) -> list[tuple[int, ...]]:
    valuations, positions = zip(*candidates, strict=True)
    with engine.register(pa.table({"candidate": valuations, _CHILD: positions})) as registered:
        others = [
            sql.when(sql.unequal(sql.column(_CHILD), position), sql.column(name))
            for position, name in enumerate(code_columns(width))
        ]
        keys = VALUATION, _CHILD
        error = sql.call("ABS", sql.subtract(exp.Sum(this=sql.column(VALUE)), 1))
        sums = sql.select(
            {**sql.columns(keys), "error": error},
            table.reference(),
            sql.join(registered, [sql.equal(sql.column(VALUATION), sql.column("candidate"))]),
            group=[*keys, *others],
        )
        query = sql.select(
            [*keys, sql.count()],
            sums,
            group=keys,
            having=[sql.at_most(exp.Max(this=sql.column("error")), _ONE_TOLERANCE)],
        )
        return sorted(engine.run(query))
