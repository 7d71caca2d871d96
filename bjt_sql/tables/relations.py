"""Where a user's table can be: in a database, in files, or in a data frame."""

import dataclasses
import hashlib
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sized
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import duckdb
import pyarrow as pa

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.engines.dialects import DIALECTS
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.engines.duckdb.results import arrow_table_of
from bjt_sql.errors import InputError
from bjt_sql.files.text_files import unreadable
from bjt_sql.model.names import distinct_names
from bjt_sql.sql import Expr
from bjt_sql.tables.byte_profiles import compression_suffix, table_suffix
from bjt_sql.tables.file_scans import files_scan
from bjt_sql.tables.pandas_types import for_duckdb, from_pandas, levels_of
from bjt_sql.tables.partitions import PLAIN_SUFFIXES, partitions, parts_of
from bjt_sql.tables.table_scans import Scan, TextOptions, describe_source
from bjt_sql.user_sql import parse_select

_HASHED_BYTES = 1 << 24
"""The largest file whose stamp is a hash of its contents. A larger one cannot be rewritten within
one tick of the file system's clock, so its times will do.
"""


class Relation(ABC):
    """The location of a user's table, which can be opened any number of times."""

    @abstractmethod
    def scan(self, databases: OpenDatabases) -> Scan:
        """Make the table readable for as long as `databases` is open."""

    def stamp(self, databases: OpenDatabases) -> Hashable:
        """Return a value that changes whenever the contents do.

        None is for a table in a database, whose changes only a query could tell.
        """
        return None

    def has_rows(self, databases: OpenDatabases, count: int) -> bool:
        """Whether the table has at least `count` rows."""
        scan = self.scan(databases)
        first = sql.select({"one": sql.literal(1)}, scan.rows(), limit=count)
        return bool(scan.engine.run(sql.select([sql.count()], first))[0][0] == count)


@dataclass(frozen=True)
class DatabaseTable(Relation):
    """A user's table, view or query in a database."""

    text: str
    """A table's name, or a SELECT."""
    database: Path | None = None
    """The database's file. None means the network's own connection."""
    is_query: bool = False

    def choices(self, dialect: str) -> list[Expr]:
        """Return the sources that `text` may mean, in the order in which to try them.

        A name such as a.b is first parsed as SQL would parse it, and then taken as one name.
        """
        if self.is_query:
            return [parse_select(self.text, dialect)]
        names = [DIALECTS[dialect].parse_name(self.text) or [self.text], [self.text]]
        return [sql.table(*parts) for parts in dict.fromkeys(map(tuple, names))]

    def scan(self, databases: OpenDatabases) -> Scan:
        engine = databases.database(self.database)
        errors = []
        for source in self.choices(engine.dialect):
            try:
                return describe_source(engine, source)
            except Rejected as error:
                errors.append(error)
        raise errors[0]


@dataclass(frozen=True)
class StoredTable(Relation):
    """A table in the main schema of a DuckDB file to which a network was saved."""

    database: Path
    name: str

    def scan(self, databases: OpenDatabases) -> Scan:
        engine = databases.database(self.database, use=False)
        assert isinstance(engine, DuckDB)
        return describe_source(engine, sql.table(engine.catalog, "main", self.name))


@dataclass(frozen=True)
class TableFile(Relation):
    """A table in a file, or in a folder of files."""

    path: Path
    """A file, or a folder of files that make up one table."""
    options: TextOptions = field(default_factory=TextOptions)
    parts: tuple[Path, ...] = ()
    """The files within the folder that are meant. If empty, all are."""

    @property
    def files(self) -> list[Path]:
        if self.parts or not self.path.is_dir():
            return list(self.parts or [self.path])
        if not (files := parts_of(self.path)):
            raise InputError(f"{self.path}: holds no table files; check the path")
        return files

    def scan(self, databases: OpenDatabases, *, check: bool = True) -> Scan:
        """Open the files as one table.

        Without `check`, a fault deep in a text file shows only as `Rejected` when rows are read.
        """
        files = self.files
        keys = [{}] if files == [self.path] else partitions(self.path, files)
        return files_scan(databases, dict(zip(files, keys, strict=True)), self.options, check=check)

    def stamp(self, databases: OpenDatabases) -> Hashable:
        return tuple((file, _file_stamp(file)) for file in self.files)

    def has_rows(self, databases: OpenDatabases, count: int) -> bool:
        """Whether the files have at least `count` rows, and as many bytes.

        Files with fewer bytes are not opened, though compression could fit that many rows in them.
        """
        try:
            size = sum(file.stat().st_size for file in self.files)
        except OSError as error:
            raise unreadable(self.path, error) from error
        return size >= count and super().has_rows(databases, count)


def _file_stamp(file: Path) -> Hashable:
    """Return the hash of a small file, or the size, inode and times of a large one."""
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
    if name.lower().endswith(PLAIN_SUFFIXES) or (compression_suffix(path) and table_suffix(path)):
        return True
    try:
        exists = path.is_file() or (bool(name) and path.is_dir() and bool(parts_of(path)))
    except (OSError, ValueError):
        return False
    return exists and not has_table(name)


@dataclass(frozen=True, eq=False)
class Frame(Relation):
    """A pandas, Polars or Arrow table, or a DuckDB relation."""

    data: Any

    @classmethod
    def of(cls, data: Any) -> Relation:
        """Return the Frame or SparkFrame for a user's object. Raise InputError for a non-table."""
        if type(data).__module__.startswith("pyspark.sql") and hasattr(type(data), "sparkSession"):
            return SparkFrame(data)
        if isinstance(data, pa.RecordBatchReader):  # A stream can be read only once.
            return cls(data.read_all())
        if not is_frame(data) or type(data).__name__ in ("Series", "ChunkedArray"):
            raise InputError(
                f"a {type(data).__name__} is not a table; "
                "give a pandas, Polars or Arrow table, a DuckDB relation, a path or a table's name"
            )
        return cls(data)

    def query(self) -> str | None:
        """Return the SQL of a DuckDB relation, or None for any other table."""
        return self.data.sql_query() if isinstance(self.data, duckdb.DuckDBPyRelation) else None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a DuckDB relation as its rows, since it cannot leave its connection."""
        is_relation = isinstance(self.data, duckdb.DuckDBPyRelation)
        return Frame, (arrow_table_of(self.data) if is_relation else self.data,)

    def _to_arrow(self, databases: OpenDatabases) -> pa.Table:
        """Return all the rows as an Arrow table, in types that DuckDB can read."""
        data = self.data
        if isinstance(data, duckdb.DuckDBPyRelation):
            databases.set_up_caller()
            data = arrow_table_of(data)
        if is_pandas(data):
            data = with_index_columns(data)
            arrays = [from_pandas(series) for _, series in data.items()]
            return pa.table(arrays, names=[str(name) for name in data.columns])
        try:
            table = pa.table(data.collect() if hasattr(type(data), "collect") else data)
        except pa.ArrowInvalid as error:
            raise InputError(f"{error}; cast that column to a type that Arrow has") from error
        return pa.table(list(map(for_duckdb, table.columns)), names=table.column_names)

    def scan(self, databases: OpenDatabases) -> Scan:
        table = self._to_arrow(databases)
        if not table.num_columns:
            raise InputError("the table has no columns; give it at least one")
        renamed = table.rename_columns(distinct_names(table.column_names))
        source = databases.enter_context(databases.work.register(renamed))
        scan = describe_source(databases.work, source, table.column_names)
        # An unordered dictionary only saves space, and may hold what the column never did.
        columns = [
            dataclasses.replace(column, levels=levels_of(cells))
            if getattr(cells.type, "ordered", False)
            else column
            for column, cells in zip(scan.columns, table.columns, strict=True)
        ]
        return dataclasses.replace(scan, columns=columns)

    def stamp(self, databases: OpenDatabases) -> Hashable:
        table, sink = self._to_arrow(databases), _HashingFile()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return sink.hash.digest()

    def has_rows(self, databases: OpenDatabases, count: int) -> bool:
        if isinstance(self.data, Sized) and self.query() is None:
            return len(self.data) >= count
        return super().has_rows(databases, count)


@dataclass(frozen=True, eq=False)
class SparkFrame(Relation):
    """A Spark DataFrame, which its own session reads in place."""

    data: Any

    def scan(self, databases: OpenDatabases) -> Scan:
        """Register the DataFrame as a view in its own session, while `databases` is open."""
        engine, names = databases.spark(self.data.sparkSession), self.data.columns
        source = databases.enter_context(engine.register(self.data.toDF(*distinct_names(names))))
        return describe_source(engine, source, names)

    def stamp(self, databases: OpenDatabases) -> Hashable:
        return object()  # Hashing the rows would cost as much as reading them.

    def local_files(self) -> list[Path]:
        """Return the files on this machine that the DataFrame reads."""
        urls = map(urlsplit, self.data.inputFiles())
        return [Path(unquote(url.path)) for url in urls if url.scheme == "file"]


class _HashingFile:
    """A file that keeps only a hash of what is written to it."""

    closed = False

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.write = self.hash.update


def is_frame(data: object) -> bool:
    """Whether the object offers an Arrow stream, or is a lazy frame that can be collected."""
    return any(hasattr(type(data), name) for name in ("__arrow_c_stream__", "collect"))


def is_pandas(data: object) -> bool:
    """Whether the object is a pandas DataFrame. This does not import pandas."""
    return isinstance(data, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def with_index_columns(frame: Any) -> Any:
    """Return a pandas frame with its index as columns, if the index has a name that no column has.

    Levels whose names are those of columns are left out.
    """
    names = list(frame.index.names)
    if all(name is None or name in frame.columns for name in names):
        return frame
    if repeated := [name for name in names if name is not None and name in frame.columns]:
        frame = frame.droplevel(repeated)
    return frame.reset_index(allow_duplicates=True)
