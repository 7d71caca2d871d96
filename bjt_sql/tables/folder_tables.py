"""Which entries of a folder are tables: of a network, of a database, or mentioned by a query."""

import re
from dataclasses import dataclass
from pathlib import Path

from sqlglot import exp

from bjt_sql.errors import InputError, warn
from bjt_sql.files.text_files import unreadable
from bjt_sql.model.names import distinct_names
from bjt_sql.tables.binding import VALUE_NAMES
from bjt_sql.tables.byte_profiles import open_bytes, table_suffix, without_compression
from bjt_sql.tables.partitions import (
    PLAIN_SUFFIXES,
    TABLE_SUFFIXES,
    VAGUE_SUFFIXES,
    holds_only_parts,
)
from bjt_sql.user_sql import parse_select

# These ranks say how surely an entry is a table. Of two with one name, the surer is meant.
_PLAIN, _LIKELY, _POSSIBLE = range(3)
_BEFORE_TABLE = "from|join|describe|summarize|pivot|table|show"
"""The keywords that a table's name may follow."""
_PROSE_NAME = re.compile(
    r"(?i)(read.?me|licen[cs]e|notes?|changes|changelog|requirements|evidence).*"
)


def _rank(entry: Path) -> int | None:
    """Return how surely a file or folder is a table, or None if it cannot be one."""
    if entry.name.startswith((".", "~$")):
        return None
    if entry.is_dir():
        return _LIKELY if holds_only_parts(entry) else _POSSIBLE
    if entry.suffix.lower() in PLAIN_SUFFIXES:
        return _PLAIN
    if table_suffix(entry) in TABLE_SUFFIXES:
        return _LIKELY
    return (
        _POSSIBLE
        if table_suffix(entry) in VAGUE_SUFFIXES or entry != without_compression(entry)
        else None
    )


def _table_name(entry: Path) -> str:
    """Return a file's or folder's name without the endings of its format and compression."""
    has_known_suffix = table_suffix(entry) in (*TABLE_SUFFIXES, *VAGUE_SUFFIXES)
    return without_compression(entry).stem if has_known_suffix else without_compression(entry).name


def _candidates(folder: Path) -> dict[str, tuple[int, list[Path]]]:
    """Return, for each table name in a folder, its surest rank and the entries of that rank."""
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise unreadable(folder, error) from error
    candidates: dict[str, tuple[int, list[Path]]] = {}
    for entry in entries:
        if (rank := _rank(entry)) is not None:
            name = _table_name(entry)
            if name not in candidates or rank < candidates[name][0]:
                candidates[name] = rank, []
            if rank == candidates[name][0]:
                candidates[name][1].append(entry)
    return candidates


def _only_entry(entries: list[Path]) -> Path:
    """Return the one entry that has a table's name, or raise InputError if there are several."""
    if len(entries) > 1:
        raise InputError(f"{entries[0]} and {entries[1].name} name the same table; keep one")
    return entries[0]


def _no_tables_error(folder: Path) -> InputError:
    return InputError(f"{folder}: holds no tables ({', '.join(TABLE_SUFFIXES)}); check the path")


def _peek_header(file: Path) -> list[str]:
    """Return the column names that a text or JSON file starts with, in lower case.

    The list is empty if the file does not look like a table.
    """
    suffix = table_suffix(file)
    is_vague = suffix in VAGUE_SUFFIXES and not _PROSE_NAME.fullmatch(file.name)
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
    """Return the file or folder of each valuation in a network's folder, by name.

    CSV, TSV, Parquet and Excel files always count. Beside those, a file of another format may be
    notes, evidence or cases, so it counts only if it has a value column, and with a warning.
    """
    candidates, files = _candidates(folder), {}
    has_plain = any(rank == _PLAIN for rank, _ in candidates.values())
    for name, (rank, entries) in candidates.items():
        if rank == _PLAIN or (rank == _LIKELY and (entries[0].is_dir() or not has_plain)):
            files[name] = _only_entry(entries)
        elif not has_plain:
            if tables := list(filter(_peek_header, entries)):
                files[name] = _only_entry(tables)
        else:
            has_value = bool(set(_peek_header(entries[0])) & set(VALUE_NAMES))
            if has_value and rank == _LIKELY:
                files[name] = _only_entry(entries)
            elif has_value or rank == _LIKELY:
                warn(f"{entries[0]}: was left out; if it is a valuation, list them in a manifest")
    if not files:
        raise _no_tables_error(folder)
    # A user may expect only the plain files to count, as they do in the first release.
    for file in files.values() if has_plain else ():
        if file.suffix.lower() not in PLAIN_SUFFIXES:
            warn(
                f"{file}: is read as a valuation too; move it away if it is none, or list the "
                "valuations in a manifest"
            )
    return files


def database_files(folder: Path) -> list[tuple[str, Path]]:
    """Return the name and path of each subfolder, and each file that looks like a table.

    Names may repeat.
    """
    files = [
        (name, entry)
        for name, (rank, entries) in _candidates(folder).items()
        for entry in entries
        if not entry.is_dir() and (rank != _POSSIBLE or _peek_header(entry))
    ]
    # These are listed apart, since a file of the same name would hide a folder.
    for entry in sorted(folder.iterdir()):
        if entry.is_dir() and _rank(entry) is not None:
            files.append((_table_name(entry), entry))
    if not files:
        raise _no_tables_error(folder)
    return files


@dataclass(frozen=True)
class Mentions:
    """The tables and columns that a query may read, so that no others are loaded.

    Names are in lower case, and None stands for all.
    """

    tables: frozenset[str] | None = None
    columns: frozenset[str] | None = None
    undefined: frozenset[str] = frozenset()
    """The columns that the query uses and does not define, so that a table must supply them."""

    @classmethod
    def of(cls, text: str) -> "Mentions":
        """Return what the query `text` mentions, or everything where that cannot be told."""
        try:
            query = parse_select(text)
        except InputError:  # The database will judge the query.
            return cls()
        sources = list(query.find_all(exp.Table))
        if any(not isinstance(table.this, exp.Identifier) for table in sources):
            return cls()
        tables = frozenset(table.name.lower() for table in sources)
        aliases = {alias.name.lower() for alias in query.find_all(exp.TableAlias)}
        columns = {column.name.lower() for column in query.find_all(exp.Column)} - {"*"}
        # A table's name stands for its whole row.
        if columns & (tables | aliases) or any(map(_reads_unnamed_columns, query.walk())):
            return cls(tables)
        names = frozenset(name.name.lower() for name in query.find_all(exp.Identifier))
        defined = {alias.alias.lower() for alias in query.find_all(exp.Alias)}
        for alias in query.find_all(exp.TableAlias):
            defined.update(column.name.lower() for column in alias.columns)
        return cls(tables, names, frozenset(columns - defined))

    def has_column(self, name: str) -> bool:
        """Whether the query may read a column of this name."""
        return self.columns is None or name.lower() in self.columns


def _reads_unnamed_columns(node: exp.Expr) -> bool:
    """Whether a node of a query may read columns without naming them, as * and NATURAL JOIN do."""
    if isinstance(node, exp.Star):
        call = node.parent
        is_count = isinstance(call, exp.Count) or (call and call.name.lower() == "count")
        return not (is_count or _only_passes_on(node))
    if isinstance(node, exp.Join):
        return node.method == "NATURAL"
    if isinstance(node, exp.TableAlias) and node.columns:  # These names go by position.
        return isinstance(node.parent, exp.Table) or bool(
            node.parent and node.parent.find(exp.Star)
        )
    if isinstance(node, exp.Anonymous):
        return node.name.lower() == "columns"
    return isinstance(
        node, exp.Columns | exp.Pivot | exp.PositionalColumn | exp.Summarize | exp.Describe
    )


def _only_passes_on(star: exp.Star) -> bool:
    """Whether a * only hands columns to an outer query, which must name those that it wants."""
    item = star.parent if isinstance(star.parent, exp.Column) else star
    select = item.parent
    if not isinstance(select, exp.Select) or any(
        map(select.args.get, ("distinct", "group", "order"))
    ):
        return False
    outer = select.parent
    is_source = isinstance(outer, exp.Subquery) and isinstance(outer.parent, exp.From | exp.Join)
    return is_source or isinstance(outer, exp.CTE | exp.Exists)


def mentioned_files(folder: Path, query: str) -> dict[str, Path]:
    """Return the file or folder of each table in `folder` that the query mentions, by name."""
    if not (candidates := _candidates(folder)):
        raise _no_tables_error(folder)
    text, tables = query.replace('""', '"'), Mentions.of(query).tables

    def is_mentioned(name: str, rank: int) -> bool:
        """Whether the query names this table: by its tree, or failing that by its text."""
        if tables is not None:
            return name.lower() in tables
        # In a query that cannot be parsed, `notes` is more likely a column than notes.txt.
        before = rf"({_BEFORE_TABLE})\W+" if rank == _POSSIBLE else r"(?<!\w)"
        return bool(re.search(rf"(?i){before}{re.escape(name)}(?!\w)", text))

    files: dict[str, Path] = {}
    for name, (rank, entries) in sorted(candidates.items(), key=lambda item: item[1][0]):
        is_hidden = rank != _PLAIN and name.lower() in map(str.lower, files)
        if is_mentioned(name, rank) and not is_hidden:
            files[name] = _only_entry(entries)
    if clash := [n for n, unique in zip(files, distinct_names(files), strict=True) if n != unique]:
        raise InputError(f"{files[clash[0]]}: SQL cannot tell its name from another's; rename it")
    return files
