"""Which entries of a folder are tables: all those of a network, or those that a query mentions."""

import re
from dataclasses import dataclass
from pathlib import Path

from sqlglot import exp

from bjt_sql.errors import InputError, warn
from bjt_sql.files.text_files import unreadable
from bjt_sql.model.names import distinct_names
from bjt_sql.tables.binding import VALUE_NAMES
from bjt_sql.tables.byte_profiles import open_bytes, table_suffix, unpacked
from bjt_sql.tables.partitions import (
    PLAIN_SUFFIXES,
    TABLE_SUFFIXES,
    VAGUE_SUFFIXES,
    is_written_in_parts,
)
from bjt_sql.user_sql import parse_select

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


@dataclass(frozen=True)
class Mentions:
    """Names in lower case. None stands for all."""

    tables: frozenset[str] | None = None
    columns: frozenset[str] | None = None
    undefined: frozenset[str] = frozenset()
    """The columns that only a table can supply."""

    @classmethod
    def of(cls, text: str) -> "Mentions":
        try:
            query = parse_select(text)
        except InputError:  # The database will judge it.
            return cls()
        sources = list(query.find_all(exp.Table))
        if any(not isinstance(table.this, exp.Identifier) for table in sources):
            return cls()
        tables = frozenset(table.name.lower() for table in sources)
        aliases = {alias.name.lower() for alias in query.find_all(exp.TableAlias)}
        columns = {column.name.lower() for column in query.find_all(exp.Column)} - {"*"}
        # A table's name stands for its whole row.
        if columns & (tables | aliases) or any(map(_reads_unnamed, query.walk())):
            return cls(tables)
        names = frozenset(name.name.lower() for name in query.find_all(exp.Identifier))
        defined = {alias.alias.lower() for alias in query.find_all(exp.Alias)}
        for alias in query.find_all(exp.TableAlias):
            defined.update(column.name.lower() for column in alias.columns)
        return cls(tables, names, frozenset(columns - defined))

    def has_column(self, name: str) -> bool:
        return self.columns is None or name.lower() in self.columns


def _reads_unnamed(node: exp.Expr) -> bool:
    if isinstance(node, exp.Star):
        call = node.parent
        is_count = isinstance(call, exp.Count) or (call and call.name.lower() == "count")
        return not (is_count or _only_passes_on(node))
    if isinstance(node, exp.Join):
        return node.method == "NATURAL"
    if isinstance(node, exp.TableAlias) and node.columns:  # They go by position.
        return isinstance(node.parent, exp.Table) or bool(
            node.parent and node.parent.find(exp.Star)
        )
    if isinstance(node, exp.Anonymous):
        return node.name.lower() == "columns"
    return isinstance(
        node, exp.Columns | exp.Pivot | exp.PositionalColumn | exp.Summarize | exp.Describe
    )


def _only_passes_on(star: exp.Star) -> bool:
    """Whether the columns go to an outer query, which must name those that it wants."""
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
