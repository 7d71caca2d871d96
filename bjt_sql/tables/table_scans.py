"""A user's table, ready to be read by SQL, and the options for reading it from a text file."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import duckdb
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine, Rejected
from bjt_sql.errors import InputError
from bjt_sql.model.names import distinct_names, safe_stem
from bjt_sql.model.types import TEXT, enum_labels
from bjt_sql.sql import Expr, unquoted

READ_FAULTS = (Rejected, duckdb.Error, pa.ArrowException)
"""The errors that reading a user's table raises when the fault is the table's."""


@dataclass(frozen=True)
class TextOptions:
    """How to read a text file or workbook. What is left as None is inferred from the file."""

    encoding: str | None = None
    decimal: str | None = None
    """The decimal mark, "." or ","."""
    sheet: str | None = None
    trim: bool = True
    """Whether padding is dropped, and a cell of nothing else is NULL."""
    cases: bool = False
    """Whether the file holds cases. Then a row of blank cells is kept, and so is an unnamed first
    column, unless it counts the rows in order from 0 or 1.
    """
    row_names: bool = False
    """Whether an unnamed first column that is no index is kept, as it is among cases."""
    needs_header: bool = True
    """Whether a first row that looks like data deserves a warning."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark is {self.decimal!r}; give '.' or ','")


@dataclass(frozen=True)
class Column:
    """A column of a Scan."""

    name: str
    """The name as the user wrote it."""
    alias: str
    """The name in SQL, which differs where two columns' names differ only by case."""
    type: str
    levels: tuple[str, ...] = ()
    """The labels of a categorical column, in their order, whether or not a row has them."""


@dataclass(frozen=True)
class Scan:
    """An open table: the engine that reads it, the SQL that does so, and its columns."""

    engine: Engine
    source: Expr
    """A table, table function or query. Select from `rows()`, which names its columns."""
    columns: Sequence[Column]
    text: TextOptions | None = None
    """How a text file or workbook was read, or None for any other table. The cells of such a file
    are all text, but for the lists and objects of JSON.
    """
    delimiter: str | None = None
    """The character between cells, for a CSV file or workbook."""
    is_in_place: bool = True
    """Whether `source` reads the user's own table, rather than a temporary copy of a file."""
    strings: frozenset[str] = frozenset()
    """The names of the columns that a JSON file gives in quotes."""
    own_names: Sequence[str] = ()
    """What `source` itself calls its columns, if that is known."""

    @property
    def semicolons(self) -> bool:
        """Whether semicolons separate the cells, as in files with decimal commas."""
        return self.delimiter == ";"

    def key(self, column: Column) -> tuple[Expr, str]:
        """Return the expression by which a column is grouped and joined, and its SQL type."""
        key, key_type = sql.column(column.alias), self.engine.key_type(column.type)
        if isinstance(column.type, sql.Native):
            # A domain over an enum has no equality until it is cast to that enum.
            key = sql.cast(key, key_type)
        return key, key_type

    def cell(self, column: Column) -> Expr:
        """Return an expression for the column whose values are equal only if their text is.

        Text is compared bytewise, whatever its collation, and a server's own type is cast to text.
        """
        reference = sql.column(column.alias)
        if isinstance(column.type, sql.Native):
            return sql.bytewise(sql.cast(reference, TEXT))
        return sql.bytewise(reference) if column.type == TEXT else reference

    def rows(self) -> Expr:
        """Return the table for a FROM clause, with its columns under their aliases."""
        aliases = [column.alias for column in self.columns]
        has_aliases = aliases == list(self.own_names) and all(map(str.isidentifier, aliases))
        return sql.aliased(self.source.copy(), "source", () if has_aliases else aliases)

    def has_row_where(self, condition: Expr) -> bool:
        """Whether some row meets a condition on the columns' aliases. This may read every row."""
        query = sql.select([sql.literal(1)], self.rows(), where=[condition], limit=1)
        return bool(self.engine.run(query))

    def selecting(
        self, kept: Iterable[Column], computed: Mapping[str, Expr]
    ) -> tuple["Scan", dict[str, Column]]:
        """Return a scan of a subquery with only the `kept` columns, and the `computed` ones.

        The second result has the new column for each key of `computed`. Its name is that key.
        """
        columns = list(dict.fromkeys(kept))
        aliases = distinct_names([*(c.alias for c in columns), *map(safe_stem, computed)])
        values = [*(sql.column(column.alias) for column in columns), *computed.values()]
        rows = sql.select(dict(zip(aliases, values, strict=True)) or [sql.literal(1)], self.rows())
        described = self.engine.describe(rows.copy())[len(columns) :] if computed else []
        new = {
            name: Column(name, alias, sql_type, enum_labels(sql_type))
            for name, alias, (_, sql_type) in zip(
                computed, aliases[len(columns) :], described, strict=True
            )
        }
        return replace(self, source=rows, columns=[*columns, *new.values()], own_names=aliases), new


def describe_source(engine: Engine, source: Expr, names: Sequence[str] | None = None) -> Scan:
    """Return the scan of a table or query, asking the engine for its columns.

    `names`, if given, replace the engine's names for the columns.
    """
    columns = engine.describe(sql.star(sql.aliased(source.copy(), "source")))
    own_names, types = [name for name, _ in columns], [sql_type for _, sql_type in columns]
    return Scan(engine, source, make_columns(names or own_names, types), own_names=own_names)


def make_columns(names: Sequence[str], types: Sequence[str]) -> list[Column]:
    """Return columns with these names and SQL types, distinct aliases, and any ENUM's levels."""
    parts = zip(names, distinct_names(names), types, map(enum_labels, types), strict=True)
    return [Column(*part) for part in parts]


def file_function(name: str, paths: Sequence[Path], **options: Expr | str | int) -> Expr:
    """Return a call of one of DuckDB's file readers, such as READ_CSV('a.csv', header = TRUE)."""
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
    """Return the `columns` option of DuckDB's file readers, such as {'c0': 'VARCHAR'}."""
    fields = [
        exp.PropertyEQ(this=sql.identifier(name), expression=sql.literal(sql_type))
        for name, sql_type in types.items()
    ]
    return exp.Struct(expressions=fields)
