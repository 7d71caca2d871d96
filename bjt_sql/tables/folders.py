"""Loading the table files of a folder into a DuckDB database, for `query`."""

import dataclasses
from contextlib import suppress
from pathlib import Path

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.errors import errors_at, warn
from bjt_sql.model.types import DOUBLE
from bjt_sql.tables.column_types import is_label_name, load_typed, read_as_numbers
from bjt_sql.tables.csv_files import INDEX
from bjt_sql.tables.folder_tables import Mentions, mentioned_files
from bjt_sql.tables.relations import TableFile
from bjt_sql.tables.table_scans import READ_FAULTS, Column, Scan, TextOptions


def add_folder(engine: DuckDB, folder: Path, query: str, options: TextOptions) -> None:
    """Create in `engine`, a database of our own, the folder's tables that the query mentions.

    Of a text file, only the columns that the query may read are loaded.
    """
    mentions, files = Mentions.of(query), mentioned_files(folder, query)
    options = dataclasses.replace(options, row_names=mentions.has_column(INDEX))
    with OpenDatabases(engine) as databases:
        scans = {}
        for name, file in files.items():
            with errors_at(str(file), *READ_FAULTS):
                # Loading a file reads all of it, so a check would only double the time.
                scans[name] = TableFile(file, options).scan(databases, check=False)
        known = {column.alias.lower() for scan in scans.values() for column in scan.columns}
        if not mentions.undefined <= known:  # The database's message will suggest the right name.
            mentions = Mentions()
        doubtful = {}
        for name, file in files.items():
            with errors_at(str(file), *READ_FAULTS):
                try:
                    doubtful[name] = _create_table(name, scans[name], mentions, file)
                except Rejected:
                    checked = TableFile(file, dataclasses.replace(options, row_names=True))
                    doubtful[name] = _create_table(name, checked.scan(databases), mentions, file)
    doubtful_columns = [(name, column) for name, columns in doubtful.items() for column in columns]
    numeric = _needed_as_numbers(engine, query, doubtful_columns) if doubtful_columns else []
    for name, column in doubtful_columns:
        if (name, column) in numeric:
            _alter_to_double(engine, name, column, read_as_numbers(column))
        elif not is_label_name(column.name):
            warn(
                f"{files[name]}: column {column.name!r} stays text, since a cell such as 1E5 may "
                "be a code; if they are numbers, cast it to DOUBLE"
            )


def _needed_as_numbers(
    engine: DuckDB, query: str, columns: list[tuple[str, Column]]
) -> list[tuple[str, Column]]:
    """Return those of the text `columns` that must be numbers for the query to bind.

    Each is a pair of a table's name and a column.
    """
    engine.check_only_reads(query)

    def binds(numeric: list[tuple[str, Column]]) -> bool:
        """Whether the query would bind if these columns were DOUBLE. The trial is rolled back."""
        engine.run(exp.Transaction())
        try:
            for name, column in numeric:
                _alter_to_double(engine, name, column, sql.cast(None, DOUBLE))
            with suppress(Rejected):
                return bool(engine.describe(query))
            return False
        finally:
            engine.run(exp.Rollback())

    if binds([]) or not binds(columns):
        return []
    needed = columns
    for pair in columns:
        if binds(fewer := [other for other in needed if other != pair]):
            needed = fewer
    return needed


def _alter_to_double(engine: DuckDB, table: str, column: Column, numbers: sql.Expr) -> None:
    """Change a column's type to DOUBLE, with `numbers` as the expression of its new values."""
    change = exp.AlterColumn(
        this=sql.identifier(column.alias), dtype=sql.data_type(DOUBLE), using=numbers
    )
    engine.run(exp.Alter(this=sql.table(table), kind="TABLE", actions=[change]))


def _create_table(name: str, scan: Scan, mentions: Mentions, file: Path) -> list[Column]:
    """Create the table or view `name` from a scan of `file`.

    Return its columns that were left as text, but could be codes or numbers.
    """
    if scan.text is None:
        kind = "VIEW" if scan.is_in_place else "TABLE"  # A copy is gone before the query runs.
        rows = sql.star(scan.rows())
        scan.engine.run(exp.Create(this=sql.table(name), kind=kind, expression=rows))
    elif columns := [column for column in scan.columns if mentions.has_column(column.alias)]:
        return load_typed(scan, columns, sql.table(name), str(file))
    else:  # The query only counts the rows.
        rows = sql.select({scan.columns[0].alias: sql.literal(True)}, scan.rows())
        scan.engine.run(sql.create_table(sql.table(name), rows))
    return []
