"""The places where a user's table can be: a database, a file or a data frame."""

import hashlib
import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from bjt_sql import sql
from bjt_sql.engines.base import Engine, Rejected
from bjt_sql.engines.dialects import DIALECTS
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.engines.reading import Reading
from bjt_sql.errors import InputError
from bjt_sql.io.tables.csv_files import TextOptions, clean_file, file_function
from bjt_sql.io.text_files import unreadable
from bjt_sql.model.names import distinct_names
from bjt_sql.model.states import label_of
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr
from bjt_sql.user_sql import parse_select

TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx")
# What reading a user's table raises when the fault is the table's.
READ_FAULTS = (Rejected, duckdb.Error, pa.ArrowException)
# A larger file cannot be rewritten within one tick of the file system's clock.
_HASHED_BYTES = 1 << 24


@dataclass(frozen=True)
class Column:
    name: str
    """As the user wrote it."""
    alias: str
    """As SQL knows it, which differs where two names differ only by case."""
    type: str


@dataclass(frozen=True)
class Scan:
    engine: Engine
    source: Expr
    columns: Sequence[Column]
    text: TextOptions | None = None
    """For a file whose cells are all text."""
    semicolons: bool = False
    is_in_place: bool = True
    """False where it reads a cleaned copy of a file."""

    def key(self, column: Column) -> tuple[Expr, str]:
        """A column as it is grouped and joined, and its type then."""
        cell, kind = sql.column(column.alias), self.engine.key_type(column.type)
        # A domain over an enum has no equality until it is cast to that enum.
        return sql.cast(cell, kind) if isinstance(column.type, sql.Native) else cell, kind

    def cell(self, column: Column) -> Expr:
        """A column whose cells are equal only if their text is, whatever its collation."""
        cell = sql.column(column.alias)
        if isinstance(column.type, sql.Native):
            return sql.bytewise(sql.cast(cell, TEXT))
        return sql.bytewise(cell) if column.type == TEXT else cell

    def rows(self) -> Expr:
        """The table, for a FROM clause."""
        return sql.aliased(self.source.copy(), "source", [c.alias for c in self.columns])


class Relation(ABC):
    @abstractmethod
    def scan(self, reading: Reading) -> Scan:
        """Make the table readable for as long as `reading` is open."""

    def stamp(self, reading: Reading) -> Hashable:
        """Something that differs whenever the contents do, where that takes no query."""
        return None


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

    def scan(self, reading: Reading) -> Scan:
        engine = reading.database(self.database)
        errors = []
        for source in self.choices(engine.dialect):
            try:
                return _described(engine, source)
            except Rejected as error:
                errors.append(error)
        raise errors[0]


@dataclass(frozen=True)
class StoredTable(Relation):
    database: Path
    name: str

    def scan(self, reading: Reading) -> Scan:
        engine = reading.database(self.database, use=False)
        assert isinstance(engine, DuckDB)
        return _described(engine, sql.table(engine.catalog, "main", self.name))


@dataclass(frozen=True)
class TableFile(Relation):
    path: Path
    options: TextOptions = field(default_factory=TextOptions)

    def scan(self, reading: Reading) -> Scan:
        try:
            if self.path.suffix.lower() != ".parquet":
                clean = clean_file(self.path, self.options, reading)
                columns = _columns(list(clean.names.values()), [TEXT] * len(clean.names))
                source, is_own = clean.scan(self.options), clean.path == self.path
                return Scan(reading.work, source, columns, self.options, clean.semicolons, is_own)
            schema = pq.read_schema(self.path)
        except pa.ArrowInvalid as error:
            raise InputError(f"{self.path}: is not a whole Parquet file; write it again") from error
        except OSError as error:
            raise unreadable(self.path, error) from error
        scan = _described(reading.work, file_function("READ_PARQUET", self.path), schema.names)
        # pandas stores an unnamed index as a last column.
        columns = [c for c in scan.columns if not re.fullmatch(r"__index_level_\d+__", c.name)]
        if len(columns) == len(scan.columns):
            return scan
        kept = sql.select([sql.column(column.alias) for column in columns], scan.rows())
        return Scan(reading.work, kept, columns)

    def stamp(self, reading: Reading) -> Hashable:
        try:
            stat = self.path.stat()
            if stat.st_size <= _HASHED_BYTES:
                return hashlib.sha256(self.path.read_bytes()).digest()
        except OSError as error:
            raise unreadable(self.path, error) from error
        return stat.st_size, stat.st_ino, stat.st_mtime_ns, stat.st_ctime_ns


@dataclass(frozen=True, eq=False)
class Frame(Relation):
    """A pandas, Polars or Arrow table, or a DuckDB relation."""

    data: Any

    @classmethod
    def of(cls, data: Any) -> Relation:
        if type(data).__module__.startswith("pyspark.sql") and hasattr(type(data), "sparkSession"):
            return SparkFrame(data)
        if isinstance(data, pa.RecordBatchReader):  # It can be read only once.
            return cls(data.read_all())
        if not any(hasattr(type(data), name) for name in ("__arrow_c_stream__", "collect")):
            raise InputError(
                f"a {type(data).__name__} is not a table; "
                "give a pandas, Polars or Arrow table, a DuckDB relation, a path or a table's name"
            )
        return cls(data)

    def query(self) -> str | None:
        """That of a DuckDB relation."""
        return self.data.sql_query() if isinstance(self.data, duckdb.DuckDBPyRelation) else None

    def __reduce__(self) -> tuple[Any, ...]:
        """A relation stays with its connection, so its rows go in its place."""
        is_relation = isinstance(self.data, duckdb.DuckDBPyRelation)
        return Frame, (pa.table(self.data) if is_relation else self.data,)

    def _arrow(self, reading: Reading) -> pa.Table:
        data = self.data
        if isinstance(data, duckdb.DuckDBPyRelation):
            reading.make_way()
        if (pandas := sys.modules.get("pandas")) and isinstance(data, pandas.DataFrame):
            if any(name is not None for name in data.index.names):
                data = data.reset_index(allow_duplicates=True)
            arrays = [_from_pandas(series) for _, series in data.items()]
            return pa.table(arrays, names=[str(name) for name in data.columns])
        return pa.table(data.collect() if hasattr(type(data), "collect") else data)

    def scan(self, reading: Reading) -> Scan:
        table = self._arrow(reading)
        if not table.num_columns:
            raise InputError("the table has no columns; give it at least one")
        renamed = table.rename_columns(distinct_names(table.column_names))
        source = reading.enter_context(reading.work.register(renamed))
        return _described(reading.work, source, table.column_names)

    def stamp(self, reading: Reading) -> Hashable:
        table, sink = self._arrow(reading), _Digest()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return sink.hash.digest()


@dataclass(frozen=True, eq=False)
class SparkFrame(Relation):
    """It is read by its own session, where it lies."""

    data: Any

    def scan(self, reading: Reading) -> Scan:
        engine, names = reading.spark(self.data.sparkSession), self.data.columns
        source = reading.enter_context(engine.register(self.data.toDF(*distinct_names(names))))
        return _described(engine, source, names)

    def stamp(self, reading: Reading) -> Hashable:
        return object()  # Hashing it would cost as much as reading it.


class _Digest:
    """A file that keeps only a hash of what is written to it."""

    closed = False

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self.write = self.hash.update


def _from_pandas(series: Any) -> pa.Array:
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):  # Such as 1, 2, "3+".
        return pa.array(series.astype(object).map(label_of, na_action="ignore"), from_pandas=True)


def _described(engine: Engine, source: Expr, names: Sequence[str] | None = None) -> Scan:
    found = engine.describe(sql.star(sql.aliased(source.copy(), "source")))
    types = [kind for _, kind in found]
    return Scan(engine, source, _columns(names or [name for name, _ in found], types))


def _columns(names: Sequence[str], types: Sequence[str]) -> list[Column]:
    return [Column(*parts) for parts in zip(names, distinct_names(names), types, strict=True)]
