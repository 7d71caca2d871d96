"""A folder of table files."""

import re
from pathlib import Path

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Scratch
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.engines.reading import Reading
from bjt_sql.errors import InputError, within
from bjt_sql.io.tables.csv_files import TextOptions
from bjt_sql.io.tables.numbers import number_column
from bjt_sql.io.tables.relations import READ_FAULTS, TABLE_SUFFIXES, Scan, TableFile
from bjt_sql.io.text_files import unreadable
from bjt_sql.model import types
from bjt_sql.model.names import distinct_names
from bjt_sql.sql import Expr

# Text of these forms has a type, tried in this order. A leading zero keeps a code as text.
_FORMS = {
    "BIGINT": r"-?(0|[1-9][0-9]{0,17})",
    "BOOLEAN": r"(?i)true|false",
    "DATE": r"[0-9]{4}-[0-9]{2}-[0-9]{2}",
    "TIMESTAMP": r"[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9]{2}:[0-9]{2}(:[0-9]{2}(\.[0-9]+)?)?)?",
}
_NUMBER = (
    r"[+\x{2212}-]?((0|[1-9][0-9]*)([.,' "
    r"\x{a0}\x{202f}\x{2019}][0-9]+)*\.?|\.[0-9]+)([eE][+-]?[0-9]+)?.?%?"
)


def table_files(folder: Path) -> dict[str, Path]:
    """A folder's tables by name, without hidden files and spreadsheets' lock files."""
    files: dict[str, Path] = {}
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise unreadable(folder, error) from error
    for file in entries:
        wanted = file.suffix.lower() in TABLE_SUFFIXES and not file.name.startswith((".", "~$"))
        if wanted and (other := files.setdefault(file.stem, file)) != file:
            raise InputError(f"{other} and {file.name} name the same table; keep one")
    if not files:
        raise InputError(f"{folder}: holds no tables ({', '.join(TABLE_SUFFIXES)}); check the path")
    return files


def mentioned_files(folder: Path, query: str) -> dict[str, Path]:
    files = table_files(folder)
    if clash := [n for n, unique in zip(files, distinct_names(files), strict=True) if n != unique]:
        raise InputError(f"{files[clash[0]]}: SQL cannot tell its name from another's; rename it")
    text = query.replace('""', '"')
    return {n: f for n, f in files.items() if re.search(rf"(?i)(?<!\w){re.escape(n)}(?!\w)", text)}


def add_folder(engine: DuckDB, folder: Path, query: str, options: TextOptions) -> None:
    """Give a database of our own each table of the folder that the query mentions."""
    for name, file in mentioned_files(folder, query).items():
        with (
            within(str(file), *READ_FAULTS),
            Reading(engine) as reading,
            Scratch.on(engine) as scratch,
        ):
            scan = TableFile(file, options).scan(reading)
            if scan.text is None:
                view = sql.star(scan.rows())
                engine.run(exp.Create(this=sql.table(name), kind="VIEW", expression=view))
            else:
                cells = scratch.create(sql.star(scan.rows())).reference()
                engine.run(sql.create_table(sql.table(name), _typed(scan, cells)))


def _typed(scan: Scan, cells: exp.Table) -> exp.Select:
    def always(name: str, kind: str, pattern: str) -> Expr:
        fits = sql.call("REGEXP_FULL_MATCH", sql.column(name), sql.literal(pattern))
        cast = sql.not_null(sql.cast(sql.column(name), kind, lenient=True))
        return sql.call(
            "BOOL_AND", sql.when(sql.not_null(sql.column(name)), sql.all_of([fits, cast]))
        )

    columns = {}
    for name in (column.alias for column in scan.columns):
        tests = {kind: always(name, kind, pattern) for kind, pattern in _FORMS.items()}
        tests[types.TEXT] = always(name, types.TEXT, _NUMBER)
        fits = scan.engine.first(sql.select(tests, cells.copy()))
        columns[name] = sql.column(name)
        if kind := next((kind for kind in _FORMS if fits[kind]), None):
            columns[name] = sql.cast(sql.column(name), kind)
        elif fits[types.TEXT]:
            with within(f"column {name!r}"):
                found = number_column(scan, cells, sql.column(name))
            if found.complete:
                columns[name] = found.value
    return sql.select(columns, cells.copy())
