"""DuckDB: the caller's connection, a database file, or a database of our own."""

from bjt_sql.engines.duckdb.destinations import DuckDBDestinations
from bjt_sql.engines.duckdb.engine import DuckDB, Limits
from bjt_sql.engines.duckdb.files import open_file

__all__ = ["DuckDB", "DuckDBDestinations", "Limits", "open_file"]
