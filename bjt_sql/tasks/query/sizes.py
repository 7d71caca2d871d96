"""What the data says: whether the join fans out, and how large its tables are."""

from collections.abc import Sequence
from typing import Any

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model.types import DOUBLE
from bjt_sql.planner.problem import Domain, Problem, Shape
from bjt_sql.sql import Expr
from bjt_sql.tasks.query.joins import Join, Table, Unchanged, brief

_EXACT_ROWS = 20_000
# An approximate count of distinct keys can be a quarter too low.
_LEAST_FAN_OUT = 1.5


def _one_row(join: Join, parts: Sequence[exp.Select]) -> list[list[Any]]:
    """The only row of each query, in one statement."""
    sources = [sql.aliased(part, f"part{index}") for index, part in enumerate(parts)]
    cells = [(index, name) for index, part in enumerate(parts) for name in part.named_selects]
    columns = {f"p{index}_{name}": sql.column(name, f"part{index}") for index, name in cells}
    query = sql.select(columns, sources[0], *map(sql.join, sources[1:]))
    row = join.engine.first(join.scoped(query))
    return [
        [row[f"p{index}_{name}"] for name in part.named_selects] for index, part in enumerate(parts)
    ]


def check_fans_out(join: Join) -> None:
    """Where each row of one table meets at most one row of every other, a plain join is as good."""
    root = max(
        join.tables,
        key=lambda t: join.engine.estimated_rows(join.scoped(sql.star(t.source.copy()))),
    )
    repeating = _with_repeated_keys(join, root)
    if len(repeating) == 1:  # The facts need not be the largest table.
        repeating = _with_repeated_keys(join, repeating[0])
    if not repeating:
        raise Unchanged("its joins follow keys, so rewriting would not help")


def _with_repeated_keys(join: Join, root: Table) -> list[Table]:
    """Going out from the root, the tables that hold several rows for what is known of them."""
    known, keys = set(root.cells), {}
    rest = [table for table in join.tables if table is not root]
    while rest:
        table = max(rest, key=lambda one: len(known & one.cells.keys()))
        rest.remove(table)
        keys[table] = {f"k{v}": cell.copy() for v, cell in table.cells.items() if v in known}
        known |= table.cells.keys()

    def exact(table: Table) -> exp.Select:
        first = sql.aliased(
            table.select(keys[table] or {"k": sql.literal(1)}, _EXACT_ROWS), "first"
        )
        counts = sql.select({"n": sql.count()}, first, group=keys[table])
        summary = {"n": exp.Sum(this=sql.column("n")), "most": exp.Max(this=sql.column("n"))}
        return sql.select(summary, counts)

    def approximate(table: Table) -> exp.Select:
        key = sql.call("HASH", *(cell.copy() for cell in keys[table].values()))
        return table.select({"n": sql.count(), "keys": exp.ApproxDistinct(this=key)})

    found = dict(zip(keys, _one_row(join, list(map(exact, keys))), strict=True))
    repeating = [table for table, (_, most) in found.items() if (most or 0) > 1]
    large = [t for t, (rows, _) in found.items() if rows == _EXACT_ROWS and t not in repeating]
    if large and len(repeating) < 2:
        counted = zip(large, _one_row(join, list(map(approximate, large))), strict=True)
        repeating += [table for table, (rows, count) in counted if rows > _LEAST_FAN_OUT * count]
    return repeating


def measure(
    join: Join, targets: Sequence[Domain], floats: Sequence[tuple[Table, Expr]]
) -> tuple[Problem, list[int]]:
    """The planner's problem, and the rows of each table."""
    parts = []
    for table in join.tables:
        columns = {"n": sql.count()}
        columns |= {
            f"d{v}": exp.ApproxDistinct(this=cell.copy()) for v, cell in table.cells.items()
        }
        for index, (owner, cell) in enumerate(floats):
            if owner is table:
                size = sql.call("ABS", sql.cast(cell.copy(), DOUBLE))
                odd = sql.at_most(float("inf"), size)
                columns[f"f{index}"] = exp.Count(this=sql.when(odd, 1))
        parts.append(table.select(columns))
    sizes, counts = [1] * len(join.names), []
    for table, (rows, *rest) in zip(join.tables, _one_row(join, parts), strict=True):
        counts.append(rows)
        for variable, distinct in zip(table.cells, rest, strict=False):
            sizes[variable] = max(sizes[variable], min(distinct, rows))
        cells = [cell for owner, cell in floats if owner is table]
        for cell, odd in zip(cells, rest[len(table.cells) :], strict=True):
            if odd:
                raise Unchanged(f"{brief(cell)} is infinite or NaN in some row")
    bare = Problem(sizes, [], [])
    shapes = [
        Shape(frozenset(table.cells), min(rows, bare.configurations(table.cells)))
        for table, rows in zip(join.tables, counts, strict=True)
    ]
    return Problem(sizes, shapes, targets), counts
