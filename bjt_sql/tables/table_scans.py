"""A user's table, ready to be read by SQL."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import duckdb
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine, Rejected
from bjt_sql.errors import InputError
from bjt_sql.model.names import distinct_names
from bjt_sql.model.types import TEXT, enum_labels
from bjt_sql.sql import Expr, unquoted

# What reading a user's table raises when the fault is the table's.
READ_FAULTS = (Rejected, duckdb.Error, pa.ArrowException)


@dataclass(frozen=True)
class TextOptions:
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    trim: bool = True
    """Whether padding is dropped, and a cell of nothing else is NULL."""
    cases: bool = False
    """Whether a row of blank cells is a row, and an index in any other order is a column."""
    row_names: bool = False
    """Whether an unnamed first column that is no index is kept, as it is among cases."""
    needs_header: bool = True
    """Whether a first row that looks like data deserves a warning."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark is {self.decimal!r}; give '.' or ','")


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
    """For a text file, whose cells are all text but for the lists and objects of JSON."""
    delimiter: str | None = None
    is_in_place: bool = True
    """False where it reads a cleaned copy of a file."""
    strings: frozenset[str] = frozenset()
    """The names of the columns that a JSON file gives in quotes."""
    own_names: Sequence[str] = ()
    """What `source` itself calls its columns, if that is known."""

    @property
    def semicolons(self) -> bool:
        """Whether they part the cells, as in files with decimal commas."""
        return self.delimiter == ";"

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
        aliases = [column.alias for column in self.columns]
        needs_none = aliases == list(self.own_names) and all(map(str.isidentifier, aliases))
        return sql.aliased(self.source.copy(), "source", () if needs_none else aliases)


def described(engine: Engine, source: Expr, names: Sequence[str] | None = None) -> Scan:
    found = engine.describe(sql.star(sql.aliased(source.copy(), "source")))
    own, types = [name for name, _ in found], [kind for _, kind in found]
    return Scan(engine, source, columns_named(names or own, types), own_names=own)


def columns_named(names: Sequence[str], types: Sequence[str]) -> list[Column]:
    parts = zip(names, distinct_names(names), types, map(enum_labels, types), strict=True)
    return [Column(*part) for part in parts]


def file_function(name: str, paths: Sequence[Path], **options: Expr | str | int) -> Expr:
    # DuckDB would take these characters for a pattern, and any folder's name for a column.
    patterns = [
        sql.literal("".join(f"[{c}]" if c in "*?[" else c for c in str(path.absolute())))
        for path in paths
    ]
    named = [
        sql.equal(sql.column(unquoted(key)), v if isinstance(v, Expr) else sql.literal(v))
        for key, v in {**options, "hive_partitioning": False}.items()
    ]
    files = patterns[0] if len(patterns) == 1 else exp.Array(expressions=patterns)
    return sql.call(name, files, *named)


def column_types(types: dict[str, str]) -> Expr:
    fields = [
        exp.PropertyEQ(this=sql.identifier(name), expression=sql.literal(kind))
        for name, kind in types.items()
    ]
    return exp.Struct(expressions=fields)
