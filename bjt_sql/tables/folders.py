"""A folder of table files."""

import dataclasses
import re
from contextlib import suppress
from pathlib import Path

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.engines.open_databases import OpenDatabases
from bjt_sql.errors import InputError, warn, within
from bjt_sql.files.text_files import unreadable
from bjt_sql.model.names import distinct_names
from bjt_sql.model.types import DOUBLE
from bjt_sql.tables.binding import VALUE_NAMES
from bjt_sql.tables.byte_profiles import open_bytes, table_suffix, unpacked
from bjt_sql.tables.column_types import load_typed, names_labels, read_as_numbers
from bjt_sql.tables.csv_files import INDEX
from bjt_sql.tables.mentions import Mentions
from bjt_sql.tables.partitions import (
    PLAIN_SUFFIXES,
    TABLE_SUFFIXES,
    VAGUE_SUFFIXES,
    is_written_in_parts,
)
from bjt_sql.tables.relations import TableFile
from bjt_sql.tables.table_scans import READ_FAULTS, Column, Scan, TextOptions

# How surely an entry is a table. Of two with one name, the surer is meant.
_PLAIN, _LIKELY, _POSSIBLE = range(3)
_BEFORE = "from|join|describe|summarize|pivot|table|show"
_PROSE = re.compile(r"(?i)(read.?me|licen[cs]e|notes?|changes|changelog|requirements|evidence).*")


def _rank(entry: Path) -> int | None:
    if entry.name.startswith((".", "~$")):
        return None
    if entry.is_dir():
        return _LIKELY if is_written_in_parts(entry) else _POSSIBLE
    if entry.suffix.lower() in PLAIN_SUFFIXES:
        return _PLAIN
    if table_suffix(entry) in TABLE_SUFFIXES:
        return _LIKELY
    return _POSSIBLE if table_suffix(entry) in VAGUE_SUFFIXES or entry != unpacked(entry) else None


def _candidates(folder: Path) -> dict[str, tuple[int, list[Path]]]:
    """By name, the rank and the entries that have it."""
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise unreadable(folder, error) from error
    found: dict[str, tuple[int, list[Path]]] = {}
    for entry in entries:
        if (rank := _rank(entry)) is not None:
            is_ending = table_suffix(entry) in (*TABLE_SUFFIXES, *VAGUE_SUFFIXES)
            name = unpacked(entry).stem if is_ending else unpacked(entry).name
            if name not in found or rank < found[name][0]:
                found[name] = rank, []
            if rank == found[name][0]:
                found[name][1].append(entry)
    return found


def _only(entries: list[Path]) -> Path:
    if len(entries) > 1:
        raise InputError(f"{entries[0]} and {entries[1].name} name the same table; keep one")
    return entries[0]


def _no_tables(folder: Path) -> InputError:
    return InputError(f"{folder}: holds no tables ({', '.join(TABLE_SUFFIXES)}); check the path")


def _heading(file: Path) -> list[str]:
    """The names that a file starts with, if it looks like a table."""
    suffix = table_suffix(file)
    is_vague = suffix in VAGUE_SUFFIXES and not _PROSE.fullmatch(file.name)
    if file.is_dir() or not (is_vague or suffix in TABLE_SUFFIXES):
        return []
    try:
        with open_bytes(file) as opened:
            text = opened.read(1 << 16).replace(b"\0", b"").decode("ascii", "ignore").lower()
    except InputError:
        return []
    if re.match(r"\s*[\[{]", text):
        is_rows = not is_vague or re.match(r"\s*\[\s*\{|\s*\{.*\}\s*\n\s*\{", text)
        return re.findall(r'"([^"]*)"\s*:', text) if is_rows else []
    lines = [line.strip() for line in text.splitlines() if line.strip() and line[0] != "#"][:4]
    for mark in "\t", ";", ",", r"\|", r"\s+":
        widths = [len(re.split(mark, re.sub('"[^"]*"', "_", line))) for line in lines]
        # R's header is one name short.
        if len(set(widths[1:])) == 1 and widths[0] > 1 and widths[1] - widths[0] in (0, 1):
            return [name.strip(' "') for name in re.split(mark, lines[0])]
    return []


def table_files(folder: Path) -> dict[str, Path]:
    """A network's tables by name. Notes, evidence and cases may lie among its plain files."""
    candidates, files = _candidates(folder), {}
    has_plain = any(rank == _PLAIN for rank, _ in candidates.values())
    for name, (rank, entries) in candidates.items():
        if rank == _PLAIN or (rank == _LIKELY and (entries[0].is_dir() or not has_plain)):
            files[name] = _only(entries)
        elif not has_plain:
            if tables := list(filter(_heading, entries)):
                files[name] = _only(tables)
        else:
            has_value = bool(set(_heading(entries[0])) & set(VALUE_NAMES))
            if has_value and rank == _LIKELY:
                files[name] = _only(entries)
            elif has_value or rank == _LIKELY:
                warn(f"{entries[0]}: was left out; if it is a valuation, list them in a manifest")
    if not files:
        raise _no_tables(folder)
    # The first release read only the plain files, so such a folder has changed its meaning.
    for file in files.values() if has_plain else ():
        if file.suffix.lower() not in PLAIN_SUFFIXES:
            warn(
                f"{file}: is read as a valuation too; move it away if it is none, or list the "
                "valuations in a manifest"
            )
    return files


def mentioned_files(folder: Path, query: str) -> dict[str, Path]:
    if not (candidates := _candidates(folder)):
        raise _no_tables(folder)
    text, tables = query.replace('""', '"'), Mentions.of(query).tables

    def is_mentioned(name: str, rank: int) -> bool:
        if tables is not None:
            return name.lower() in tables
        # In a query that cannot be parsed, `notes` is more likely a column than notes.txt.
        before = rf"({_BEFORE})\W+" if rank == _POSSIBLE else r"(?<!\w)"
        return bool(re.search(rf"(?i){before}{re.escape(name)}(?!\w)", text))

    files: dict[str, Path] = {}
    for name, (rank, entries) in sorted(candidates.items(), key=lambda item: item[1][0]):
        is_hidden = rank != _PLAIN and name.lower() in map(str.lower, files)
        if is_mentioned(name, rank) and not is_hidden:
            files[name] = _only(entries)
    if clash := [n for n, unique in zip(files, distinct_names(files), strict=True) if n != unique]:
        raise InputError(f"{files[clash[0]]}: SQL cannot tell its name from another's; rename it")
    return files


def add_folder(engine: DuckDB, folder: Path, query: str, options: TextOptions) -> None:
    """Give a database of our own the tables of the folder, as far as the query mentions them."""
    mentions, files = Mentions.of(query), mentioned_files(folder, query)
    options = dataclasses.replace(options, row_names=mentions.has_column(INDEX))
    with OpenDatabases(engine) as databases:
        scans = {}
        for name, file in files.items():
            with within(str(file), *READ_FAULTS):
                # Loading a file reads all of it, so a check would only double the time.
                scans[name] = TableFile(file, options).scan(databases, check=False)
        known = {column.alias.lower() for scan in scans.values() for column in scan.columns}
        if not mentions.undefined <= known:  # The database's message will suggest the right name.
            mentions = Mentions()
        doubtful = {}
        for name, file in files.items():
            with within(str(file), *READ_FAULTS):
                try:
                    doubtful[name] = _add(name, scans[name], mentions, file)
                except Rejected:
                    checked = TableFile(file, dataclasses.replace(options, row_names=True))
                    doubtful[name] = _add(name, checked.scan(databases), mentions, file)
    pairs = [(name, column) for name, columns in doubtful.items() for column in columns]
    numeric = _needed_as_numbers(engine, query, pairs) if pairs else []
    for name, column in pairs:
        if (name, column) in numeric:
            _retype(engine, name, column, read_as_numbers(column))
        elif not names_labels(column.name):
            warn(
                f"{files[name]}: column {column.name!r} stays text, since a cell such as 1E5 may "
                "be a code; if they are numbers, cast it to DOUBLE"
            )


def _needed_as_numbers(
    engine: DuckDB, query: str, columns: list[tuple[str, Column]]
) -> list[tuple[str, Column]]:
    """Return those of these text columns, each after its table, that the query needs as numbers."""
    engine.check_only_reads(query)

    def binds(numeric: list[tuple[str, Column]]) -> bool:
        engine.run(exp.Transaction())
        try:
            for name, column in numeric:
                _retype(engine, name, column, sql.cast(None, DOUBLE))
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


def _retype(engine: DuckDB, table: str, column: Column, numbers: sql.Expr) -> None:
    change = exp.AlterColumn(
        this=sql.identifier(column.alias), dtype=sql.data_type(DOUBLE), using=numbers
    )
    engine.run(exp.Alter(this=sql.table(table), kind="TABLE", actions=[change]))


def _add(name: str, scan: Scan, mentions: Mentions, file: Path) -> list[Column]:
    """Make the table or view. Returns its columns that could be codes or numbers."""
    if scan.text is None:
        kind = "VIEW" if scan.is_in_place else "TABLE"  # A copy is gone before the query runs.
        rows = sql.star(scan.rows())
        scan.engine.run(exp.Create(this=sql.table(name), kind=kind, expression=rows))
    elif columns := [column for column in scan.columns if mentions.has_column(column.alias)]:
        return load_typed(scan, columns, sql.table(name), str(file))
    else:  # Its rows are only counted.
        rows = sql.select({scan.columns[0].alias: sql.literal(True)}, scan.rows())
        scan.engine.run(sql.create_table(sql.table(name), rows))
    return []
