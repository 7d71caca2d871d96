"""Telling whether a table is the same as when a message was kept, has only grown, or has changed.

A table in files is known by their stamps. One with a watermark is known by its count of rows, its
highest mark, and a checksum of its last rows. One with `cache` is taken on trust while the network
is open. Any other must be read again, for a checksum of all its rows.
"""

import dataclasses
import hashlib
import json
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import TempTables
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.engines.fingerprints import checksum
from bjt_sql.engines.query_engine import QueryEngine
from bjt_sql.errors import InputError, holding_warnings
from bjt_sql.files.text_files import unreadable
from bjt_sql.kept.volatility import view_definitions
from bjt_sql.model.states import fold
from bjt_sql.model.types import TEXT
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr
from bjt_sql.tables.binding import TableValuation, find_column
from bjt_sql.tables.column_types import typed_column, typed_if_sure
from bjt_sql.tables.numbers import number_column
from bjt_sql.tables.relations import DatabaseTable, TableFile
from bjt_sql.tables.table_scans import Column, Scan

# The seconds between ticks of a file system's clock: the usual, and if it has whole seconds.
_TICK, _COARSE_TICK = 0.02, 2.0


class Change(Enum):
    """What has become of a table, or of several. The values are the words of `bjt plan`."""

    NONE = "current"
    GROWN = "lacks new rows"
    OTHER = "outdated"


@dataclass(frozen=True)
class Version:
    """What was seen of a table at one time."""

    measures: str = ""
    """The SQL of the measures, which with the valuation's own says which columns are used."""
    files: Mapping[str, str] = field(default_factory=dict)
    """The stamp of each of its files, by path."""
    checksum: str = ""
    """Of the used columns, in all the rows or, in a large table with a watermark, in the last."""
    rows: int = 0
    """With a watermark, the number of rows."""
    high: str | None = None
    """With a watermark, its highest value as text, or None if no row has one."""
    reading: str = field(default="", compare=False)
    """If the table can grow, `Versions.reading` of it."""


def digest(*parts: object) -> str:
    """Return a hash of values that JSON can hold, or that have a fixed `repr`."""
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest()


def _goes_by_watermark(table: TableValuation) -> bool:
    """Whether a table has a watermark, and is no folder, whose files tell better what is new."""
    return table.watermark is not None and not _is_folder(table)


def _is_folder(table: TableValuation) -> bool:
    return isinstance(table.relation, TableFile) and table.relation.path.is_dir()


def can_grow(table: TableValuation) -> bool:
    """Whether new rows can be told from old ones: by a watermark, or as new parts in a folder."""
    return table.watermark is not None or _is_folder(table)


def _file_stamps(files: Sequence[Path]) -> dict[str, str]:
    """Return each file's size, identity and times, which any later write will change.

    A file that was written within this tick of the file system's clock could be written again
    unnoticed, so the tick is waited out.
    """

    def stat(file: Path) -> tuple[int, ...]:
        try:
            found = file.stat()
        except OSError as error:
            raise unreadable(file, error) from error
        return found.st_size, found.st_ino, found.st_mtime_ns, found.st_ctime_ns

    found = {str(file): stat(file) for file in files}
    newest = max(changed for *_, changed in found.values())
    tick = _TICK if newest % 10**9 else _COARSE_TICK
    if abs(age := time.time() - newest / 1e9) < tick:
        time.sleep(tick - age)
    return {file: " ".join(map(str, numbers)) for file, numbers in found.items()}


@dataclass
class Seen:
    """What has been seen of one table: in this call or, with `cache`, since it was refreshed."""

    files: Mapping[str, str] = field(default_factory=dict)
    versions: dict[str, Version] = field(default_factory=dict)
    """Its version for each `Version.measures`."""


class Versions:
    """The versions of a network's tables, for one call. Each table is looked at only if needed."""

    def __init__(
        self,
        databases: OpenDatabases,
        tables: Mapping[str, TableValuation],
        cached: dict[str, Seen],
        *,
        must_outlast: bool,
    ) -> None:
        """`cached` lasts from call to call, and holds what was seen of the tables with `cache`.

        With `must_outlast`, another process may be shown these versions. It has no reason to trust
        what this one has cached, so those tables get a checksum too.
        """
        self._databases, self._tables, self._must_outlast = databases, tables, must_outlast
        self._cached = cached
        self._uncached: dict[str, Seen] = {}
        self._has_watermark = any(table.watermark for table in tables.values())
        self._computed_tables: dict[DuckDB, set[str]] = {}
        """The tables of each file that have a generated column, which may be volatile."""
        self._still_has: dict[tuple[object, ...], bool] = {}

    def is_plain(self, table: TableValuation) -> bool:
        """Whether only reading a whole table can tell that it is unchanged."""
        is_known = table.cache or table.watermark or isinstance(table.relation, TableFile)
        return not (is_known or self._database_file(table))

    def _database_file(self, table: TableValuation) -> Path | None:
        """Return the DuckDB file that we have opened for a table, if its stamp stands for the rows.

        It does not for a view, which may read other files. Nor is it any use where new rows are
        expected in another table, as a watermark says.
        """
        relation = table.relation
        if not isinstance(relation, DatabaseTable) or relation.is_query:
            return None
        engine = self._databases.database(relation.database)
        if not (isinstance(engine, DuckDB) and engine.file) or self._has_watermark:
            return None
        if engine not in self._computed_tables:
            self._computed_tables[engine] = {name.lower() for _, name in engine.computed_tables()}
        name = relation.choices(engine.dialect)[0]
        assert isinstance(name, exp.Table)
        is_stored = (
            engine.is_stored(name) and name.name.lower() not in self._computed_tables[engine]
        )
        return engine.file if is_stored else None

    def seen(self, name: str) -> Seen:
        """Return what has been seen of a table, with the stamps of any files."""
        table = self._tables[name]
        memory = self._cached if table.cache else self._uncached
        if name not in memory:
            memory[name] = Seen(self._files(table))
        return memory[name]

    def current(self, name: str, measures: str) -> Version:
        """Return a table's version, for the columns that its valuation and these measures use."""
        seen = self.seen(name)
        if measures not in seen.versions:
            seen.versions[measures] = self._look(self._tables[name], measures, seen.files)
        return seen.versions[measures]

    def change(self, name: str, old: Version) -> Change:
        """Return what has become of a table since it had the version `old`."""
        table, files = self._tables[name], self.seen(name).files
        if files == old.files if files else self.current(name, old.measures) == old:
            return Change.NONE
        if not _goes_by_watermark(table):
            is_grown = bool(files) and old.files.items() < files.items()
            return Change.GROWN if is_grown else Change.OTHER
        # A file that was written anew, with no new row, has had an old one changed.
        is_longer = self.current(name, old.measures).rows > old.rows
        key = name, old.measures, old.high, old.rows, old.checksum
        if is_longer and key not in self._still_has:
            self._still_has[key] = self._has_rows_of(table, old)
        return Change.GROWN if is_longer and self._still_has[key] else Change.OTHER

    def still_holds(self, name: str, version: Version) -> bool:
        """Look at a table afresh, and return whether the rows of this version are as they were."""
        table = self._tables[name]
        files = self._files(table)
        if _goes_by_watermark(table):
            holds = files == version.files and self._has_rows_of(table, version)
        elif files:
            holds = version.files.items() <= files.items()
        else:
            holds = self._look(table, version.measures, files) == version
        if not holds:
            self._cached.pop(name, None)
        return holds

    def rows(self, name: str, until: Version, since: Version | None = None) -> TableValuation:
        """Return the valuation with only the rows of version `until`, less those of `since`."""
        table = self._tables[name]
        if _goes_by_watermark(table):
            mark = self._mark(table, table.scan(self._databases))
            where = [mark.is_among(until)]
            if since is not None:
                where.append(mark.is_after(since))
            return dataclasses.replace(table, where=sql.all_of(where))
        if not isinstance(table.relation, TableFile):
            return table
        parts = tuple(Path(file) for file in until.files if not since or file not in since.files)
        return dataclasses.replace(table, relation=dataclasses.replace(table.relation, parts=parts))

    def reading(self, table: TableValuation, measures: str) -> str:
        """Return a hash of a table's columns and types, and of how its text would be read.

        The cells of a text file decide, for one, whether 01/02 is in January. New rows can be added
        to a message only if, by themselves, they are read as the old ones were.
        """
        with holding_warnings():
            scan = table.scan(self._databases)
            columns = sorted((column.name, column.type) for column in scan.columns)
            used = [c for c in _used_columns(table, scan, measures) if c.type == TEXT]
            if scan.text is None or not used:
                return digest(columns)
            with TempTables.on(scan.engine) as temp_tables:
                aliases = [column.alias for column in used]
                copy = temp_tables.create(sql.select(aliases, scan.rows())).reference()
                scan = dataclasses.replace(scan, source=copy, columns=used, own_names=aliases)
                return digest(columns, scan.delimiter, sorted(_readings(scan, c) for c in used))

    def _files(self, table: TableValuation) -> Mapping[str, str]:
        """Return the stamps of a table's files, or none if it does not lie in files."""
        if isinstance(table.relation, TableFile):
            return _file_stamps(table.relation.files)
        if table.cache or (file := self._database_file(table)) is None:
            return {}
        # The two count as one file, since a new log is no new part.
        log = Path(f"{file.resolve()}.wal")
        return {str(file): str(_file_stamps([file, log] if log.exists() else [file]))}

    def _look(self, table: TableValuation, measures: str, files: Mapping[str, str]) -> Version:
        """Return the version of a table that has these `files`, reading as little as tells it."""
        if _goes_by_watermark(table):
            scan = table.scan(self._databases)
            high = sql.cast(exp.Max(this=self._mark(table, scan).value), TEXT)
            totals = sql.select({"rows": sql.count(), "high": high}, scan.rows())
            version = Version(measures, files, **scan.engine.first_row(totals))
            return dataclasses.replace(version, checksum=self._checksum(table, scan, version))
        version = Version(measures, files)
        if files or (table.cache and not self._must_outlast):
            return version
        scan = table.scan(self._databases)
        return dataclasses.replace(version, checksum=self._checksum(table, scan, version))

    def _has_rows_of(self, table: TableValuation, old: Version) -> bool:
        """Whether a table's rows up to an earlier watermark show no sign of a change."""
        scan = table.scan(self._databases)
        where = [self._mark(table, scan).is_among(old)]
        ((rows,),) = scan.engine.run(sql.select([sql.count()], scan.rows(), where=where))
        return bool(rows == old.rows and self._checksum(table, scan, old) == old.checksum)

    def _checksum(self, table: TableValuation, scan: Scan, version: Version) -> str:
        """Return a hash of a table's definition, and of the rows that `Version.checksum` covers."""
        columns, where = _used_columns(table, scan, version.measures), []
        if _goes_by_watermark(table):
            mark, is_small = self._mark(table, scan), version.rows <= SETTINGS.most_checksummed_rows
            where = [mark.is_among(version) if is_small else mark.is_last_of(version)]
        cells = [*map(scan.cell, columns), sql.literal(1)]
        totals = {"rows": sql.count(), "sum": checksum(scan.engine, cells)}
        found = scan.engine.first_row(sql.select(totals, scan.rows(), where=where))
        views: list[str] = []
        if isinstance(table.relation, DatabaseTable) and isinstance(scan.engine, QueryEngine):
            views = view_definitions(scan.engine, sql.star(scan.rows()))
        return digest([(column.name, column.type) for column in scan.columns], views, found)

    def _mark(self, table: TableValuation, scan: Scan) -> "_Mark":
        """Return a table's watermark, which in a text file has the type that its cells show."""
        assert table.watermark is not None
        column = find_column(table.watermark, scan.columns)
        if scan.text is None:
            return _Mark(sql.column(column.alias), column.type)
        value = typed_column(scan, column, table.place)
        return _Mark(value, scan.selecting([], {"mark": value.copy()})[1]["mark"].type)


@dataclass(frozen=True)
class _Mark:
    """The SQL for a row's watermark, and its type. A row without one counts as an old row."""

    value: Expr
    type: str

    def _high(self, version: Version) -> Expr:
        return sql.cast(sql.literal(version.high), self.type)

    def is_among(self, version: Version) -> Expr:
        """Return the condition that a row belongs to this version of the table."""
        is_early = sql.at_most(self.value.copy(), self._high(version))
        return exp.Paren(this=sql.any_of([is_early, sql.is_null(self.value.copy())]))

    def is_last_of(self, version: Version) -> Expr:
        """Return the condition that a row has this version's highest mark."""
        return sql.equal(self.value.copy(), self._high(version))

    def is_after(self, version: Version) -> Expr:
        """Return the condition that a row is newer than this version."""
        if version.high is None:
            return sql.not_null(self.value.copy())
        return sql.less(self._high(version), self.value.copy())


def _used_columns(table: TableValuation, scan: Scan, measures: str) -> list[Column]:
    """Return the columns that a valuation or these measures may read, and perhaps a few more."""
    if table.variables is None:
        return list(scan.columns)
    texts = [*table.variables.values(), table.value or "", table.watermark or "", measures]
    mentioned = fold(" ".join(texts))
    return [
        column
        for column in scan.columns
        if fold(column.name) in mentioned or not column.name.isidentifier()
    ]


def _readings(scan: Scan, column: Column) -> list[str]:
    """Return the SQL by which a text file's column would be read: in its type, and as numbers."""
    readings = [typed_if_sure(scan, column)]
    with suppress(InputError):
        readings.append(typed_column(scan, column, ""))
    with suppress(InputError):
        if (numbers := number_column(scan, scan.rows(), sql.column(column.alias))).complete:
            readings.append(numbers.value)
    return [column.name, *map(sql.render, readings)]
