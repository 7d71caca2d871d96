"""Queries that tell whether a kept result still holds: a session's settings, and rows' checksum."""

from collections.abc import Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.model.types import TEXT, exact
from bjt_sql.sql import Expr

_SETTINGS = {
    "duckdb": """version(), current_setting('TimeZone'), current_setting('Calendar'),
        current_setting('default_collation'), current_setting('integer_division'),
        current_setting('ieee_floating_point_ops'), current_setting('default_order'),
        current_setting('default_null_order')""",
    "postgres": """version(), current_setting('TimeZone') AS zone,
        current_setting('DateStyle') AS dates, current_setting('IntervalStyle') AS intervals,
        current_setting('extra_float_digits') AS digits, current_setting('lc_time') AS locale""",
    "spark": "version(), current_timezone()",
}
"""The engine's version, and the settings that can change the value of an expression."""
_NAME_SETTINGS = {
    "duckdb": """current_database(), current_setting('search_path'),
        (SELECT list_sort(list((database_name, path)))::TEXT FROM duckdb_databases())""",
    "postgres": """current_database(), current_user, inet_server_addr()::text,
        current_setting('port') AS port, current_setting('search_path') AS path""",
    "spark": "current_catalog(), current_database()",
}
"""What decides the table that a name means, and which of its rows are seen."""
_POSTGRES_WRITE_LOCKS = """SELECT count(*) FROM pg_catalog.pg_locks l
    JOIN pg_catalog.pg_class c ON c.oid = l.relation
    WHERE l.pid = pg_backend_pid() AND l.mode NOT IN ('AccessShareLock', 'RowShareLock')
        AND c.relkind IN ('r', 'p', 'f', 'v', 'm')
        AND c.relnamespace <> 'pg_catalog'::regnamespace AND c.relname !~ '^bjt_[0-9a-f]{8}_'"""
"""Counts the tables that this transaction may have written, but for our temporary ones."""


def may_see_uncommitted_rows(engine: Engine) -> bool:
    """Whether the caller has a transaction open that may have changed a table."""
    if engine.dialect == "postgres":
        return bool(engine.only_row(_POSTGRES_WRITE_LOCKS)[0])
    return engine.aborts_on_error()


def session_settings(engine: Engine, *, names_tables: bool) -> list[str]:
    """Return the settings that a query's result depends on, which are more if it `names_tables`."""
    columns = [_SETTINGS, _NAME_SETTINGS] if names_tables else [_SETTINGS]
    query = f"SELECT {', '.join(some[engine.dialect] for some in columns)}"
    return list(map(str, engine.only_row(query)))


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
