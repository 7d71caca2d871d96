"""A user's table as a valuation: which columns are its variables, and which holds its value."""

import dataclasses
import os
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected, first_failing
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.errors import InputError, did_you_mean, errors_at, some_names
from bjt_sql.model.states import fold, variables_named
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr
from bjt_sql.tables.bins import Width, bin_start
from bjt_sql.tables.column_types import typed_column
from bjt_sql.tables.numbers import number_column
from bjt_sql.tables.relations import DatabaseTable, Frame, Relation, StoredTable, TableFile, is_path
from bjt_sql.tables.table_scans import Column, Scan, TextOptions
from bjt_sql.user_sql import parse_expression

VALUE_NAMES = ("value", "p", "prob", "probability", "weight")
"""The names by which a column is taken for the value, if the user names none."""
Variables = Mapping[str, str] | Iterable[str] | None
"""A user's `variables` argument: each variable's column or expression, or a list of columns."""


class ColumnName(str):
    """A `value` that is never read as SQL."""


@dataclass(frozen=True, eq=False)
class TableValuation:
    """A valuation that is given as a user's table, before the table is opened."""

    name: str
    place: str
    """What error messages call the valuation: its file, or its name."""
    relation: Relation
    variables: Mapping[str, str] | None = None
    """The column or SQL expression of each variable. If None, every column but the value's is a
    variable."""
    value: str | None = None
    """A column or an SQL expression."""
    value_column: str | None = None
    """A name to look for before VALUE_NAMES, if neither `variables` nor `value` is given."""
    cache: bool = False
    watermark: str | None = None
    """The column that is larger in each new row, if the table only gains rows."""
    where: Expr | None = None
    """A condition on the scan's columns, if only some of the table's rows are meant."""
    bin_widths: Mapping[str, Width] = dataclasses.field(default_factory=dict)
    """The variables whose states are replaced by the starts of their bins."""

    def scan(self, databases: OpenDatabases) -> Scan:
        """Open the table's rows. Raise InputError if it lacks the column of its watermark."""
        scan = self.relation.scan(databases)
        if self.watermark is not None:
            with errors_at("watermark"):
                find_column(self.watermark, scan.columns)
        if self.where is None:
            return scan
        rows = sql.star(scan.rows(), where=[self.where.copy()])
        return dataclasses.replace(scan, source=rows, own_names=[c.alias for c in scan.columns])

    def promising(self, *, cache: bool, watermark: str | None) -> "TableValuation":
        """Return this valuation with what its user says of how the table changes."""
        if not isinstance(watermark, str | None):
            raise InputError(f"{self.place}: `watermark` must be text: the name of one column")
        return dataclasses.replace(self, cache=cache, watermark=watermark)

    def replacing(self, earlier: "TableValuation", *, keep_cache: bool) -> "TableValuation":
        """Return this valuation as the replacement of `earlier`, with its choice of columns.

        This one's own `variables`, `value` and `watermark` prevail, and nothing is inherited from
        a StoredTable. With `keep_cache`, `cache` is inherited too.
        """
        if isinstance(earlier.relation, StoredTable):
            return self
        return dataclasses.replace(
            self,
            variables=earlier.variables if self.variables is None else self.variables,
            value=earlier.value if self.value is None else self.value,
            value_column=earlier.value_column,
            cache=earlier.cache if keep_cache else self.cache,
            watermark=earlier.watermark if self.watermark is None else self.watermark,
        )

    def stamp(self, databases: OpenDatabases) -> Hashable:
        """Return a value that changes whenever the valuation's contents do.

        A table on a server gets a new value each time, and so always counts as changed.
        """
        if not isinstance(self.relation, DatabaseTable):
            return self.relation.stamp(databases)
        if not databases.database(self.relation.database).is_embedded:
            return object()  # Hashing the table there would cost as much as reading it.
        # The bound columns are hashed rather than the table, since the value may read other tables.
        binding = bind(self, self.relation.scan(databases), {})
        columns = map(binding.scan.cell, binding.variables.values())
        row_hash = sql.call("HASH", *columns, binding.value or sql.literal(1))
        rows = sql.select({"hash": row_hash}, binding.scan.rows())
        # Each hash is hashed again, since a plain sum of them is too nearly linear in the cells.
        digest = sql.cast(exp.Sum(this=sql.call("HASH", sql.column("hash"))), TEXT)
        query = sql.select({"rows": sql.count(), "digest": digest}, rows)
        return tuple(binding.scan.columns), *binding.scan.engine.first_row(query).values()


@dataclass(frozen=True)
class Binding:
    """A valuation's variables and value, found among the columns of its table."""

    scan: Scan
    variables: Mapping[str, Column]
    value: Expr | None
    """The expression of a row's value. If None, each row counts 1."""
    written: Expr | None = None
    """The value before any text in it is read as a number."""
    value_type: str | None = None
    """The SQL type of `value`."""
    focal: Column | None = None
    """The column of focal sets, under an algebra that has them."""
    others: Mapping[str, Column] = dataclasses.field(default_factory=dict)
    """The further columns that measures read, by names of our own."""


def table_valuation(
    name: str,
    data: object,
    query: str | None,
    variables: Variables,
    value: str | None,
    *,
    text: TextOptions,
    has_table: Callable[[str], bool],
) -> TableValuation:
    """Return the valuation that the arguments of `Network.add` describe, without opening it.

    `data` is a path, a table's name or a frame; None means `query`, or else the table called
    `name`. `has_table` tells whether the database has a table of some name.
    """
    if not isinstance(name, str):
        raise InputError("a valuation's name comes first and is text, as in add('prior', frame)")
    place = f"valuation {name!r}"
    relation: Relation
    with errors_at(place):
        if not isinstance(value, str | None):
            raise InputError("`value` must be text: a column's name or a SQL expression")
        if query is not None:
            if data is not None:
                raise InputError("give a table or a query, not both")
            relation = DatabaseTable(query, is_query=True)
        elif isinstance(data, os.PathLike) or (isinstance(data, str) and is_path(data, has_table)):
            place, relation = os.fspath(data), TableFile(Path(data).absolute(), text)
        elif isinstance(data, str | None):
            relation = DatabaseTable(name if data is None else data)
        else:
            relation = Frame.of(data)
        return TableValuation(name, place, relation, variable_columns(variables), value)


def variable_columns(variables: Variables) -> dict[str, str] | None:
    """Return a `variables` argument as a dict from variable to column, or None if it is None."""
    if variables is None:
        return None
    if isinstance(variables, Mapping):
        return {str(name): str(column) for name, column in variables.items()}
    names = [variables] if isinstance(variables, str) else list(map(str, variables))
    if len(set(names)) < len(names):
        raise InputError(f"the variables {some_names(names)} repeat a name; give each once")
    return {name: name for name in names}


def bind(
    valuation: TableValuation,
    scan: Scan,
    declared: Collection[str],
    *,
    focal: bool = False,
    kept: Iterable[Column] = (),
) -> Binding:
    """Find a valuation's variables and value among the columns of `scan`, its open table.

    A file's column whose name differs only by case or Unicode form from that of a `declared`
    variable is that variable. With `focal`, a column named "focal" holds focal sets. If a variable
    is an expression, the binding's scan is a subquery that has it, and the `kept` columns.
    """
    names = [column.name for column in scan.columns]
    if repeated := [name for index, name in enumerate(names) if name in names[:index]]:
        raise InputError(f"two columns are named {repeated[0]!r}; rename one")
    written = _value_expression(valuation, scan.columns, scan.engine.dialect)
    focal_column = next(
        (column for column in scan.columns if focal and column.name == "focal"), None
    )
    if valuation.variables is not None:
        read = {name.name.lower() for name in written.find_all(exp.Identifier)} if written else ()
        kept = [*kept, *(c for c in scan.columns if c.alias.lower() in read or c is focal_column)]
        scan, variables = _variable_columns(valuation.variables, scan, kept, valuation.place)
    else:
        used = {c.name.lower() for c in written.find_all(exp.Column)} if written else set()
        unused = [c for c in scan.columns if c.alias.lower() not in used and c is not focal_column]
        has_undeclared = any(column.name not in declared for column in unused)
        is_file = isinstance(valuation.relation, TableFile)
        variable_of = variables_named(names, declared) if has_undeclared and is_file else {}
        variables = {variable_of.get(column.name, column.name): column for column in unused}
    for name, width in valuation.bin_widths.items():
        if name in variables:
            with errors_at(f"variable {name!r}"):
                scan, variables[name] = _binned(scan, variables[name], width, valuation.place)
    if written is None:
        return Binding(scan, variables, None, focal=focal_column)
    value, value_type = _value_with_type(scan, written)
    if scan.engine.aborts_on_error():
        check_evaluates(scan, value, "the value")
    return Binding(scan, variables, value, written, value_type, focal_column)


def _binned(scan: Scan, column: Column, width: Width, place: str) -> tuple[Scan, Column]:
    """Return a scan with a further column for the start of a column's bin, and that column."""
    value = typed_column(scan, column, place)
    sql_type = scan.selecting([], {"bin": value.copy()})[1]["bin"].type
    scan, new = scan.selecting(scan.columns, {"bin": bin_start(value, sql_type, width)})
    return scan, new["bin"]


def _variable_columns(
    variables: Mapping[str, str], scan: Scan, kept: Sequence[Column], place: str
) -> tuple[Scan, dict[str, Column]]:
    """Return a scan that has a column for each variable and the `kept` ones, and those columns.

    A variable's text is a column's name or, if no column has that name, a SQL expression.
    """
    found, computed = {}, {}
    for name, text in variables.items():
        expression = _variable_expression(text, scan, place)
        if expression is None:
            found[name] = find_column(text, scan.columns)
        else:
            computed[name] = expression
    if not computed:
        return scan, found
    try:
        extended, new = scan.selecting([*found.values(), *kept], computed)
    except Rejected:
        for name, expression in computed.items():
            with errors_at(f"{variables[name]!r} is no column, and as SQL it fails", Rejected):
                scan.selecting([], {name: expression})
        raise
    for name, expression in computed.items() if scan.engine.aborts_on_error() else ():
        check_evaluates(scan, expression, f"variable {name!r}:")
    return extended, {name: found.get(name) or new[name] for name in variables}


def _variable_expression(text: str, scan: Scan, place: str) -> Expr | None:
    """Return a variable's SQL, with a text file's columns in their types.

    Return None if the text is a column's name, or can only have been meant for one.
    """
    if matching_columns(text, scan.columns):
        return None
    try:
        expression = exp.Paren(this=parse_expression(text, scan.engine.dialect))
    except InputError:
        return None
    is_name = isinstance(expression.this, exp.Column) and not expression.this.table
    if is_name or expression.this.is_number:
        return None
    for column in scan.columns if scan.text else ():
        alias = column.alias.lower()
        uses = [use for use in expression.find_all(exp.Column) if use.name.lower() == alias]
        typed = typed_column(scan, column, place) if uses else exp.Null()
        for use in uses:
            use.replace(exp.Paren(this=typed.copy()))
    return expression


def check_evaluates(scan: Scan, value: Expr, what: str) -> None:
    """Raise InputError if an expression fails on some row. `what` introduces it in the message.

    This is done beforehand where a failure would abort the caller's transaction.
    """
    with suppress(Rejected):
        if first_failing(scan.engine, [value], lambda columns: sql.select(columns, scan.rows())):
            raise InputError(
                f"{what} {sql.render(value.copy())} fails on some row; correct the row, "
                "or use TRY_CAST"
            )


def _value_with_type(scan: Scan, written: Expr) -> tuple[Expr, str]:
    """Return the value's expression, with a text file's numbers read as numbers, and its SQL type.

    Within a larger expression, a column of text is converted only if all its cells are numbers.
    """
    value = exp.Paren(this=written.copy())
    types = {column.alias.lower(): column.type for column in scan.columns}
    for column in list(value.find_all(exp.Column)):
        if scan.text is not None and types.get(column.name.lower()) == TEXT:
            with errors_at(f"column {column.name!r}"):
                numbers = number_column(scan, scan.rows(), column)
            if isinstance(written, exp.Column):
                return numbers.value, numbers.type
            if numbers.complete:
                column.replace(numbers.value)
    if isinstance(written, exp.Column) and written.name.lower() in types:
        return written.copy(), types[written.name.lower()]
    return value, scan.engine.describe(sql.select({"value": value.copy()}, scan.rows()))[0][1]


def check_value_column(databases: OpenDatabases, valuations: Iterable[object], name: str) -> None:
    """Raise InputError unless some valuation's table has the column that --value-column names.

    A misspelt name would silently turn the values into the states of a variable.
    """
    tables = (table for table in valuations if isinstance(table, TableValuation))
    if not any(matching_columns(name, table.relation.scan(databases).columns) for table in tables):
        raise InputError(f"no table has a column {name!r}; correct --value-column")


def matching_columns(name: str, columns: Sequence[Column]) -> list[Column]:
    """Return the column of this name or else, as in SQL, all that differ only by case or form."""
    exact = [column for column in columns if column.name == name]
    return exact or [column for column in columns if fold(column.name) == fold(name)]


def find_column(name: str, columns: Sequence[Column]) -> Column:
    """Return the one column that matches the name, or raise InputError."""
    if len(found := matching_columns(name, columns)) != 1:
        raise InputError(
            f"there is no column {name!r}; {did_you_mean(name, [c.name for c in columns])}"
        )
    return found[0]


def _value_expression(
    valuation: TableValuation, columns: Sequence[Column], dialect: str
) -> Expr | None:
    """Return the valuation's value as SQL over the columns, or None if it has no value.

    If the user has named neither a value nor variables, the column is sought by `value_column` and
    then by VALUE_NAMES.
    """
    if valuation.value is not None:
        if isinstance(valuation.value, ColumnName) or matching_columns(valuation.value, columns):
            return sql.column(find_column(valuation.value, columns).alias)
        expression = parse_expression(valuation.value, dialect)
        if isinstance(expression, exp.Column) and not expression.table:
            find_column(expression.name, columns)  # This raises if the name is misspelt.
        return expression
    if valuation.variables is not None:
        return None
    candidates = matching_columns(valuation.value_column, columns) if valuation.value_column else []
    candidates = candidates or [column for column in columns if column.name in VALUE_NAMES]
    # A lone capital P is a common name for a variable, so it must also come last.
    candidates = candidates or [
        c for c in columns if fold(c.name) in VALUE_NAMES and (c.name != "P" or c is columns[-1])
    ]
    if len(candidates) > 1:
        raise InputError(
            f"columns {candidates[0].name!r} and {candidates[1].name!r} could each hold the value; "
            "choose one with --value-column (in Python, value_column= or value=)"
        )
    return sql.column(candidates[0].alias) if candidates else None
