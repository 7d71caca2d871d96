"""DuckDB: the caller's connection, a database file, or a database of our own."""

from bjt_sql.engines.duckdb.destinations import DuckDBDestinations
from bjt_sql.engines.duckdb.engine import DuckDB, Limits
from bjt_sql.engines.duckdb.files import open_file
from bjt_sql.engines.duckdb.inspecting import SET_RETURNING_FUNCTIONS

__all__ = ["SET_RETURNING_FUNCTIONS", "DuckDB", "DuckDBDestinations", "Limits", "open_file"]
