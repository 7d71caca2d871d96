"""What the reader makes of a file."""

from bjt_sql import sql
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.engines.duckdb import DuckDB, Limits
from bjt_sql.tables.relations import TableFile
from bjt_sql.tables.table_scans import TextOptions

# More rows than the reader looks at to find a header or to guess a type.
MANY = 40_000


def cells(path, **options):
    """The header, and then the rows."""
    with DuckDB.in_memory(Limits()) as engine, OpenDatabases(engine) as reading:
        scan = TableFile(path, TextOptions(**options)).scan(reading)
        rows = engine.run(sql.star(scan.rows()))
        return [tuple(column.name for column in scan.columns), *rows]
