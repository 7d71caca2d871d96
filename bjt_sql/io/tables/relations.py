"""The places where a user's table can be: a database or a file."""

import hashlib
import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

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
from bjt_sql.model.types import TEXT, enum_labels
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
    levels: tuple[str, ...] = ()
    """Of a categorical column, in their order, whether or not a row has them."""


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
                return described(engine, source)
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
        return described(engine, sql.table(engine.catalog, "main", self.name))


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
        scan = described(reading.work, file_function("READ_PARQUET", self.path), schema.names)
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


def described(engine: Engine, source: Expr, names: Sequence[str] | None = None) -> Scan:
    found = engine.describe(sql.star(sql.aliased(source.copy(), "source")))
    types = [kind for _, kind in found]
    return Scan(engine, source, _columns(names or [name for name, _ in found], types))


def _columns(names: Sequence[str], types: Sequence[str]) -> list[Column]:
    parts = zip(names, distinct_names(names), types, map(enum_labels, types), strict=True)
    return [Column(*part) for part in parts]
