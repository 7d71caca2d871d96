"""The places where a user's table can be: a database or a file."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.dialects import DIALECTS
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.engines.open_databases import OpenDatabases
from bjt_sql.errors import InputError
from bjt_sql.files.text_files import unreadable
from bjt_sql.sql import Expr
from bjt_sql.tables.compression import packing, table_suffix
from bjt_sql.tables.file_scans import files_scan
from bjt_sql.tables.partitions import PLAIN_SUFFIXES, partitions, parts_of
from bjt_sql.tables.table_scans import Scan, TextOptions, described
from bjt_sql.user_sql import parse_select

# A larger file cannot be rewritten within one tick of the file system's clock.
_HASHED_BYTES = 1 << 24


class Relation(ABC):
    @abstractmethod
    def scan(self, databases: OpenDatabases) -> Scan:
        """Make the table readable for as long as `databases` is open."""

    def stamp(self, databases: OpenDatabases) -> Hashable:
        """Something that differs whenever the contents do, where that takes no query."""
        return None

    def has_rows(self, databases: OpenDatabases, count: int) -> bool:
        """Whether it has at least this many rows."""
        scan = self.scan(databases)
        first = sql.select({"one": sql.literal(1)}, scan.rows(), limit=count)
        return bool(scan.engine.run(sql.select([sql.count()], first))[0][0] == count)


@dataclass(frozen=True)
class DatabaseTable(Relation):
    text: str
    """A table's name, or a SELECT."""
    database: Path | None = None
    """Without one, the network's connection."""
    is_query: bool = False

    def choices(self, dialect: str) -> list[Expr]:
        """A name is first read as SQL would read it, and then as it stands."""
        if self.is_query:
            return [parse_select(self.text, dialect)]
        names = [DIALECTS[dialect].parse_name(self.text) or [self.text], [self.text]]
        return [sql.table(*parts) for parts in dict.fromkeys(map(tuple, names))]

    def scan(self, databases: OpenDatabases) -> Scan:
        engine = databases.database(self.database)
        errors = []
        for source in self.choices(engine.dialect):
            try:
                return described(engine, source)
            except Rejected as error:
                errors.append(error)
        raise errors[0]


@dataclass(frozen=True)
class StoredTable(Relation):
    database: Path
    name: str

    def scan(self, databases: OpenDatabases) -> Scan:
        engine = databases.database(self.database, use=False)
        assert isinstance(engine, DuckDB)
        return described(engine, sql.table(engine.catalog, "main", self.name))


@dataclass(frozen=True)
class TableFile(Relation):
    path: Path
    """A file, or a folder of files that make up one table."""
    options: TextOptions = field(default_factory=TextOptions)
    parts: tuple[Path, ...] = ()
    """Those of the folder's files that are meant, if not all."""

    @property
    def files(self) -> list[Path]:
        if self.parts or not self.path.is_dir():
            return list(self.parts or [self.path])
        if not (files := parts_of(self.path)):
            raise InputError(f"{self.path}: holds no table files; check the path")
        return files

    def scan(self, databases: OpenDatabases, *, check: bool = True) -> Scan:
        """Without `check`, a fault deep in a text file is only `Rejected` when rows are read."""
        files = self.files
        keys = [{}] if files == [self.path] else partitions(self.path, files)
        return files_scan(databases, dict(zip(files, keys, strict=True)), self.options, check=check)

    def stamp(self, databases: OpenDatabases) -> Hashable:
        return tuple((file, _stamp(file)) for file in self.files)

    def has_rows(self, databases: OpenDatabases, count: int) -> bool:
        """A file that has fewer bytes is not opened, though it might hold so many rows packed."""
        try:
            size = sum(file.stat().st_size for file in self.files)
        except OSError as error:
            raise unreadable(self.path, error) from error
        return size >= count and super().has_rows(databases, count)


def _stamp(file: Path) -> Hashable:
    try:
        stat = file.stat()
        if stat.st_size <= _HASHED_BYTES:
            return hashlib.sha256(file.read_bytes()).digest()
    except OSError as error:
        raise unreadable(file, error) from error
    return stat.st_size, stat.st_ino, stat.st_mtime_ns, stat.st_ctime_ns


def is_path(name: str, has_table: Callable[[str], bool]) -> bool:
    """Whether a name means a file or a folder of them, rather than a table of the database."""
    path = Path(name)
    if name.lower().endswith(PLAIN_SUFFIXES) or (packing(path) and table_suffix(path)):
        return True
    try:
        exists = path.is_file() or (bool(name) and path.is_dir() and bool(parts_of(path)))
    except (OSError, ValueError):
        return False
    return exists and not has_table(name)
