"""Rewriting inside a DuckDB transaction, which any error would abort.

A rewritten query evaluates expressions on rows that the join would drop, and forms sums that the
plain query never holds. Elsewhere it may fail and give way to the plain query. Here it must first
be shown that it cannot fail.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.probes import first_failing
from bjt_sql.model import types
from bjt_sql.sql import Expr
from bjt_sql.tasks.query.joins import Join, Table, Unchanged, brief
from bjt_sql.tasks.query.measures import Factor, Measure

# Of 38, with room for adding up an aggregate's terms.
_DIGITS = 36


def _risk(what: str) -> Unchanged:
    return Unchanged(f"{what}, which would abort the open transaction")


def check_tables(join: Join) -> None:
    """Before anything reads their filters and keys."""
    if join.casts_keys:
        raise _risk("it joins columns of different types, and a cast might fail")
    for table in join.tables:
        _check_cells(join, table, table.cells.values())


def check_measures(
    join: Join, measures: Sequence[Measure], floats: Iterable[tuple[Table, Expr]]
) -> None:
    factors = dict.fromkeys(factor for measure in measures for factor in measure)
    sums: dict[Factor | Table, float] = {}
    floats = list(floats)
    for table in join.tables:
        own = [factor for factor in factors if factor.table is table]
        cells = [*(factor.cell for factor in own), *(c for t, c in floats if t is table)]
        _check_cells(join, table, cells)
        sums |= _sums(join, table, [f for f in own if types.scale(f.type or "") is not None])
    for measure in measures:
        if all(factor in sums for factor in measure):
            parts: dict[Table, Factor | Table] = {table: table for table in join.tables}
            parts |= {factor.table: factor for factor in measure}
            digits = sum(math.log10(max(sums[part], 1)) for part in parts.values())
            if digits + sum(types.scale(factor.type or "") or 0 for factor in measure) > _DIGITS:
                raise _risk("a partial sum might overflow")


def _sums(join: Join, table: Table, factors: list[Factor]) -> dict[Factor | Table, float]:
    """The table's rows, and the most that each factor can come to."""
    columns = {"n": sql.count()}
    for index, factor in enumerate(factors):
        size = sql.call("ABS", sql.cast(factor.cell.copy(), types.DOUBLE))
        columns[f"s{index}"] = exp.Sum(this=size)
    found = join.engine.first(join.scoped(table.select(columns))).values()
    parts: list[Factor | Table] = [table, *factors]
    return {part: total or 0 for part, total in zip(parts, found, strict=True)}


def _check_cells(join: Join, table: Table, cells: Iterable[Expr]) -> None:
    engine, cells = join.engine, list(cells)

    def named(some: Iterable[Expr]) -> dict[str, Expr]:
        return {f"c{index}": cell.copy() for index, cell in enumerate(some)} or {
            "c": sql.literal(1)
        }

    def of_all_rows(columns: Mapping[str, Expr]) -> exp.Query:
        return join.scoped(sql.select(columns, table.source.copy()))

    def of_kept_rows(columns: Mapping[str, Expr]) -> exp.Query:
        return join.scoped(table.select(columns))

    def doubtful(some: Iterable[Expr]) -> list[Expr]:
        """A subquery cannot be tried, so its plan must vouch for it."""
        return [
            one
            for one in some
            if not (one.find(exp.Query) and engine.cannot_fail(of_all_rows(named([one]))))
        ]

    if engine.cannot_fail(of_kept_rows(named(cells))):
        return
    read = {c.name.lower() for e in (*cells, *table.filters) for c in e.find_all(exp.Column)}
    columns = [sql.column(name) for name in table.columns if name in read]
    if not engine.cannot_fail(of_all_rows(named(columns))):
        raise _risk(f"{table.name} computes something that might fail")
    try:
        failing = first_failing(engine, doubtful(table.filters), of_all_rows)
        failing = failing or first_failing(engine, doubtful(cells), of_kept_rows)
    except Rejected:
        raise _risk(f"an expression on {table.name} might fail") from None
    if failing is not None:
        raise _risk(f"{brief(failing)} fails on some row of {table.name}")
