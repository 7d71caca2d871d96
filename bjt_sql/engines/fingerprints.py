"""Queries that tell whether a kept result still holds: a session's settings, and rows' checksum."""

from collections.abc import Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.model.types import TEXT, exact
from bjt_sql.sql import Expr

_SETTINGS = {
    "duckdb": """SELECT version(), current_database(), current_setting('search_path'),
        current_setting('TimeZone'), current_setting('Calendar'),
        current_setting('default_collation'), current_setting('integer_division'),
        current_setting('ieee_floating_point_ops'), current_setting('default_order'),
        current_setting('default_null_order')""",
    "postgres": """SELECT version() AS a, current_database() AS b, current_user AS c,
        inet_server_addr()::text AS d, current_setting('port') AS e,
        current_setting('search_path') AS f, current_setting('TimeZone') AS g,
        current_setting('DateStyle') AS h, current_setting('IntervalStyle') AS i,
        current_setting('extra_float_digits') AS j, current_setting('lc_time') AS k""",
    "spark": """SELECT version(), current_catalog(), current_database(), current_timezone()""",
}


def session_settings(engine: Engine) -> list[str]:
    """Return the engine's version, and the settings that can change a query's result."""
    return list(map(str, engine.only_row(_SETTINGS[engine.dialect])))


def checksum(engine: Engine, cells: Sequence[Expr]) -> Expr:
    """Return an aggregate whose text changes whenever these cells of the rows do, in any order."""
    hashed: Expr
    if engine.dialect == "duckdb":
        # Each hash is hashed again, since a plain sum of them is too nearly linear in the cells.
        hashed = sql.call("HASH", sql.call("HASH", *cells))
    elif engine.dialect == "postgres":
        hashed = sql.call("HASHTEXTEXTENDED", sql.cast(sql.call("ROW", *cells), TEXT), 0)
    else:
        # Spark's hash skips NULL, and so would not see a value move to another column.
        blanks = (sql.is_null(cell.copy()) for cell in cells)
        hashed = sql.cast(sql.call("XXHASH64", *cells, *blanks), exact(0))
    return sql.cast(exp.Sum(this=hashed), TEXT)
