"""Checking a table of focal sets."""

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.ranges import Statistics
from bjt_sql.engines.base import Engine
from bjt_sql.errors import InputError, warn
from bjt_sql.sql import Expr
from bjt_sql.tables.binding import Binding

_MASS_TOLERANCE = 0.01


def check_focal_sets(
    engine: Engine, place: str, binding: Binding, mass: Expr, of_rows: Statistics
) -> Statistics:
    """The statistics of the masses, each counted once."""
    if binding.focal is None:
        return of_rows
    cells = [sql.column(column.alias) for column in (binding.focal, *binding.variables.values())]
    columns = {
        "focal": sql.cast(cells[0].copy(), "VARCHAR"),
        "low": exp.Min(this=mass.copy()),
        "high": exp.Max(this=mass.copy()),
        "blank": sql.call("BOOL_OR", sql.any_of(sql.is_null(cell.copy()) for cell in cells)),
    }
    sets = sql.aliased(sql.select(columns, binding.scan.rows(), group=cells[:1]), "sets")
    faulty = sql.any_of([sql.column("blank"), sql.unequal(sql.column("low"), sql.column("high"))])
    first = sql.select([exp.Star()], sets.copy(), where=[faulty], order=["focal"], limit=1)
    for found in engine.fetch(first).to_pylist():
        if found["blank"]:
            raise InputError(
                f"focal set {found['focal']!r} has a blank cell; list each of its configurations"
            )
        raise InputError(
            f"focal set {found['focal']!r} has the masses {found['low']} and {found['high']}; "
            "repeat one mass on all its rows"
        )
    summed = sql.select({"total": exp.Sum(this=sql.column("low"))}, sets)
    total = engine.fetch(summed)["total"][0].as_py() or 0.0
    if abs(total - 1) > _MASS_TOLERANCE:
        warn(f"{place}: the masses sum to {total:.6g}; they were taken in proportion")
    return Statistics(of_rows.rows, of_rows.smallest, of_rows.largest, total or 1.0)
