"""Opening all the tables of a folder or database, and measuring their columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.discovery.conventions import Words, without_prefix
from bjt_sql.engines.base import Engine, ListedTable
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.errors import InputError, errors_at
from bjt_sql.model.names import distinct_names
from bjt_sql.model.types import TEXT, is_date_or_timestamp, is_integer, is_number
from bjt_sql.sql import Expr
from bjt_sql.tables.byte_profiles import table_suffix, without_compression
from bjt_sql.tables.column_types import load_typed
from bjt_sql.tables.folder_tables import database_files
from bjt_sql.tables.partitions import TABLE_SUFFIXES, VAGUE_SUFFIXES
from bjt_sql.tables.relations import TableFile
from bjt_sql.tables.table_scans import READ_FAULTS, Column, Scan, TextOptions, describe_source

FEW_VALUES = 60
"""The most values that a column may have, to become a variable."""
_SAMPLE_ROWS = 10_000
"""The first rows, which show cheaply that a column has many values, or repeats one."""
_COLUMNS_AT_ONCE = 200
"""The most columns that one statement measures, since PostgreSQL limits a SELECT's width."""
_UNUSABLE_TYPE = re.compile(
    r"(?i)(?!enum\()(.*[\[<].*|(struct|map|union|json|xml|blob|bytea|binary|bit|variant|void"
    r"|interval|time|geometry|geography|tsvector)(b|tz)?\b.*)",
    re.DOTALL,
)
"""Matches the types that make neither a variable, a key nor a sum."""


@dataclass(eq=False)
class Field:
    """A column of a surveyed table, with what is known of its values."""

    column: Column
    words: Words
    is_first: bool
    present: int = 0
    """The number of rows in which it is not NULL, or a lower bound where `distinct` is one."""
    distinct: int = 0
    """The number of its values, or only a lower bound if they are more than FEW_VALUES."""
    least: Any = None
    most: Any = None
    """The largest integer, or the length of the longest label."""

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def joined_words(self) -> str:
        """The words of its name run together, so that customer_id and CustomerID are equal."""
        return "".join(self.words)

    @property
    def is_number(self) -> bool:
        return is_number(self.column.type) or self.is_money

    @property
    def is_money(self) -> bool:
        """Whether the column has PostgreSQL's type for amounts of a currency."""
        return self.column.type == "money"

    @property
    def is_date(self) -> bool:
        return is_date_or_timestamp(self.column.type)

    @property
    def is_label(self) -> bool:
        """Whether the column holds text, or something that is shown as text."""
        return not (self.is_number or self.is_date)

    def cell(self, sql_type: str | None = None) -> Expr:
        """Return the column in this type, or by default in one that any database can group."""
        sql_type = sql_type or (TEXT if self.is_label else self.column.type)
        cell = sql.column(self.column.alias)
        return cell if sql_type == self.column.type else sql.cast(cell, sql_type)


@dataclass(eq=False)
class Table:
    """A user's table that has been opened and measured."""

    name: str
    """The name of its valuation."""
    listed: ListedTable
    scan: Scan
    """The open table or, for a text file, a copy whose columns have types."""
    file: Path | None = None
    is_text: bool = False
    rows: int = 0
    fields: list[Field] = field(default_factory=list)
    """The columns whose types are of use."""
    _uniqueness: dict[tuple[Field, ...], bool] = field(default_factory=dict)

    def is_unique(self, fields: tuple[Field, ...]) -> bool:
        """Whether no two rows agree in these columns. Rows with a NULL there do not count."""

        def repeats(limit: int | None) -> bool:
            keys = {f"k{index}": one.cell() for index, one in enumerate(fields)}
            present = [sql.not_null(one.cell()) for one in fields]
            rows = sql.select(keys, self.scan.rows(), where=present, limit=limit)
            repeated = sql.less(1, sql.count())
            query = sql.select([sql.count()], rows, group=keys, having=[repeated], limit=1)
            return bool(self.scan.engine.run(query))

        if fields not in self._uniqueness:
            limits = [_SAMPLE_ROWS, None] if self.rows > _SAMPLE_ROWS else [None]
            self._uniqueness[fields] = not any(map(repeats, limits))
        return self._uniqueness[fields]

    def count_repeats(self, fields: tuple[Field, ...]) -> int:
        """Count the rows that agree with an earlier row in these columns, none of them NULL."""
        keys = {f"k{index}": one.cell() for index, one in enumerate(fields)}
        present = [sql.not_null(one.cell()) for one in fields]
        rows = sql.select(keys, self.scan.rows(), where=present)
        groups = sql.select({"n": sql.count()}, rows, group=keys)
        counts = {"keys": sql.count(), "total": exp.Sum(this=sql.column("n"))}
        distinct, total = self.scan.engine.run(sql.select(counts, groups))[0]
        return int((total or 0) - distinct)


@dataclass
class Survey:
    """The tables that could be read, and a message for each of the others."""

    tables: list[Table] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)


def holds_table_files(path: Path) -> bool:
    """Whether a path is a folder or, by its ending, one table's file, and so no database."""
    return path.is_dir() or table_suffix(path) in (*TABLE_SUFFIXES, *VAGUE_SUFFIXES)


def survey_files(databases: OpenDatabases, path: Path, options: TextOptions) -> Survey:
    """Open and measure a folder's tables, or one file. Text is loaded into `databases.work`."""
    survey = Survey()
    files = database_files(path) if path.is_dir() else [(without_compression(path).stem, path)]
    names = distinct_names(stem for stem, _ in files)
    for name, (stem, file) in zip(names, files, strict=True):
        try:
            with errors_at(str(file), UnicodeError, *READ_FAULTS):
                scan = TableFile(file.absolute(), options).scan(databases)
                table = Table(name, ListedTable((stem,)), scan, file, scan.text is not None)
                if table.is_text:
                    copy = sql.table(scan.engine.new_name())
                    load_typed(scan, scan.columns, copy, str(file))
                    table.scan = describe_source(scan.engine, copy, [c.name for c in scan.columns])
                survey.tables.append(_measured(table))
        except InputError as error:
            survey.left_out.append(str(error))
    return survey


def survey_database(engine: Engine) -> Survey:
    """Open and measure the tables of a database, or its views if it has no tables."""
    survey, listed = Survey(), sorted(engine.list_tables(), key=lambda table: table.name)
    if not all(table.is_view for table in listed):
        # A view usually repeats a table's rows, and would compete for its links and names.
        survey.left_out += [
            f"{'.'.join(view.name)}: is a view; add it by hand" for view in listed if view.is_view
        ]
        listed = [table for table in listed if not table.is_view]
    bare = [table.name[-1].lower() for table in listed]
    names = distinct_names(
        "_".join(table.name) if bare.count(table.name[-1].lower()) > 1 else table.name[-1]
        for table in listed
    )
    for name, table in zip(names, listed, strict=True):
        try:
            with errors_at(f"table {'.'.join(table.name)!r}", *READ_FAULTS):
                scan = describe_source(engine, sql.table(*table.name))
                survey.tables.append(_measured(Table(name, table, scan)))
        except InputError as error:
            survey.left_out.append(str(error))
    return survey


def _measured(table: Table) -> Table:
    """Fill in a table's rows and fields, and return it."""
    scan, names = table.scan, [column.name for column in table.scan.columns]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two columns are named {repeated[0]!r}; rename one")
    table.rows = scan.engine.run(sql.select([sql.count()], scan.rows()))[0][0]
    table.fields = [
        Field(column, words, is_first=column is scan.columns[0])
        for column, words in zip(scan.columns, without_prefix(names), strict=True)
        if not _UNUSABLE_TYPE.fullmatch(column.type)
    ]
    for start in range(0, len(table.fields), _COLUMNS_AT_ONCE):
        fields = table.fields[start : start + _COLUMNS_AT_ONCE]
        first = sql.select([one.column.alias for one in fields], scan.rows(), limit=_SAMPLE_ROWS)
        _measure(scan.engine, first, fields)
        if table.rows > _SAMPLE_ROWS:
            _measure(scan.engine, scan.rows(), fields)
    return table


def _measure(engine: Engine, rows: Expr, fields: Sequence[Field]) -> None:
    """Set the fields' statistics to those of `rows`, in one statement."""
    wanted = [(one, *statistic) for one in fields for statistic in _statistics(one)]
    if wanted:
        query = sql.select({f"s{index}": value for index, (*_, value) in enumerate(wanted)}, rows)
        for (one, attribute, _), result in zip(wanted, engine.run(query)[0], strict=True):
            setattr(one, attribute, result)


def _statistics(one: Field) -> Iterator[tuple[str, Expr]]:
    """Yield the attributes of a field that are still worth measuring, each with its aggregate."""
    has_few = one.distinct <= FEW_VALUES
    if has_few:
        yield "present", exp.Count(this=one.cell())
        yield "distinct", exp.Count(this=exp.Distinct(expressions=[one.cell()]))
    if is_integer(one.column.type):
        yield "least", exp.Min(this=one.cell())
        yield "most", exp.Max(this=one.cell())
    elif one.is_label and has_few:
        yield "most", exp.Max(this=sql.call("LENGTH", one.cell()))
