"""DuckDB: the caller's connection, a database file, or a database of our own.

The engine is built in three layers: `Session` runs statements, `Inspector` asks about them, and
`DuckDB` adds databases and temporary tables. Start with `session.py`.

A *database of our own* is in memory, and nobody else sees it, so its threads and optimizer may be
switched for each statement. A *sibling* is another connection to the same database.
"""

from bjt_sql.engines.duckdb.destinations import DuckDBDestinations
from bjt_sql.engines.duckdb.engine import DuckDB, Limits
from bjt_sql.engines.duckdb.files import open_file

__all__ = ["DuckDB", "DuckDBDestinations", "Limits", "open_file"]
