"""A user's table as a valuation: which columns are its variables, and which holds its value."""

import dataclasses
import os
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.open_databases import OpenDatabases
from bjt_sql.engines.probes import first_failing
from bjt_sql.errors import InputError, listing, nearest, within
from bjt_sql.model.states import fold, variables_named
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr
from bjt_sql.tables.numbers import number_column
from bjt_sql.tables.relations import DatabaseTable, Frame, Relation, StoredTable, TableFile, is_path
from bjt_sql.tables.table_scans import Column, Scan, TextOptions
from bjt_sql.user_sql import parse_expression

VALUE_NAMES = ("value", "p", "prob", "probability", "weight")
Variables = Mapping[str, str] | Iterable[str] | None


class ColumnName(str):
    """A `value` that is never read as SQL."""


@dataclass(frozen=True, eq=False)
class TableValuation:
    name: str
    place: str
    """What messages call it."""
    relation: Relation
    variables: Mapping[str, str] | None = None
    """Variable to column. Without it, every column but the value's is a variable."""
    value: str | None = None
    """A column or an SQL expression."""
    value_column: str | None = None
    """Where neither of those is given, a name to look for before the usual ones."""
    cache: bool = False

    def succeeding(self, earlier: "TableValuation", *, keep_cache: bool) -> "TableValuation":
        """With the columns that were named for an earlier table, unless it names its own."""
        if isinstance(earlier.relation, StoredTable):
            return self
        return dataclasses.replace(
            self,
            variables=earlier.variables if self.variables is None else self.variables,
            value=earlier.value if self.value is None else self.value,
            value_column=earlier.value_column,
            cache=earlier.cache if keep_cache else self.cache,
        )

    def stamp(self, databases: OpenDatabases) -> Hashable:
        """Something that differs whenever the valuation does."""
        if not isinstance(self.relation, DatabaseTable):
            return self.relation.stamp(databases)
        if not databases.database(self.relation.database).is_embedded:
            return object()  # Hashing it there would cost as much as reading it.
        # Of the bound cells rather than the table, since the value may read other tables.
        binding = bind(self, self.relation.scan(databases), {})
        cells = map(binding.scan.cell, binding.variables.values())
        row = sql.call("HASH", *cells, binding.value or sql.literal(1))
        rows = sql.select({"hash": row}, binding.scan.rows())
        # Hashed again, since a sum of the rows' own hashes is too nearly linear in their cells.
        digest = sql.cast(exp.Sum(this=sql.call("HASH", sql.column("hash"))), TEXT)
        query = sql.select({"rows": sql.count(), "digest": digest}, rows)
        return tuple(binding.scan.columns), *binding.scan.engine.first(query).values()


@dataclass(frozen=True)
class Binding:
    """A valuation's variables and value, found among the columns of its table."""

    scan: Scan
    variables: Mapping[str, Column]
    value: Expr | None
    """Without one, each row counts 1."""
    written: Expr | None = None
    """The value before any text in it is read as a number."""
    value_type: str | None = None
    focal: Column | None = None


def table_valuation(
    name: str,
    data: object,
    query: str | None,
    variables: Variables,
    value: str | None,
    *,
    cache: bool,
    text: TextOptions,
    has_table: Callable[[str], bool],
) -> TableValuation:
    """A valuation from the arguments of `Network.add`."""
    if not isinstance(name, str):
        raise InputError("a valuation's name comes first and is text, as in add('prior', frame)")
    place = f"valuation {name!r}"
    relation: Relation
    with within(place):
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
        return TableValuation(
            name, place, relation, variable_columns(variables), value, cache=cache
        )


def variable_columns(variables: Variables) -> dict[str, str] | None:
    if variables is None:
        return None
    if isinstance(variables, Mapping):
        return {str(name): str(column) for name, column in variables.items()}
    names = [variables] if isinstance(variables, str) else list(map(str, variables))
    if len(set(names)) < len(names):
        raise InputError(f"the variables {listing(names)} repeat a name; give each once")
    return {name: name for name in names}


def bind(
    valuation: TableValuation, scan: Scan, declared: Collection[str], *, focal: bool = False
) -> Binding:
    """A file's header may differ from a declared variable's name by case or form."""
    names = [column.name for column in scan.columns]
    if repeated := [name for index, name in enumerate(names) if name in names[:index]]:
        raise InputError(f"two columns are named {repeated[0]!r}; rename one")
    written = _value(valuation, scan.columns, scan.engine.dialect)
    sets = next((column for column in scan.columns if focal and column.name == "focal"), None)
    if valuation.variables is not None:
        variables = {v: _column(name, scan.columns) for v, name in valuation.variables.items()}
    else:
        used = {c.name.lower() for c in written.find_all(exp.Column)} if written else set()
        free = [c for c in scan.columns if c.alias.lower() not in used and c is not sets]
        is_odd = any(column.name not in declared for column in free)
        is_file = isinstance(valuation.relation, TableFile)
        named = variables_named(names, declared) if is_odd and is_file else {}
        variables = {named.get(column.name, column.name): column for column in free}
    if written is None:
        return Binding(scan, variables, None, focal=sets)
    value, kind = _typed(scan, written)
    if scan.engine.aborts_on_error():
        _check_evaluates(scan, value)
    return Binding(scan, variables, value, written, kind, sets)


def _check_evaluates(scan: Scan, value: Expr) -> None:
    """Beforehand, where a failure would abort the caller's transaction."""
    with suppress(Rejected):
        if first_failing(scan.engine, [value], lambda columns: sql.select(columns, scan.rows())):
            raise InputError(
                f"the value {sql.render(value.copy())} fails on some row; correct the row, "
                "or use TRY_CAST"
            )


def _typed(scan: Scan, written: Expr) -> tuple[Expr, str]:
    """The value with a text file's numbers read as numbers, and its type."""
    value, types = exp.Paren(this=written.copy()), {c.alias.lower(): c.type for c in scan.columns}
    for column in list(value.find_all(exp.Column)):
        if scan.text is not None and types.get(column.name.lower()) == TEXT:
            with within(f"column {column.name!r}"):
                found = number_column(scan, scan.rows(), column)
            if isinstance(written, exp.Column):
                return found.value, found.type
            if found.complete:
                column.replace(found.value)
    if isinstance(written, exp.Column) and written.name.lower() in types:
        return written.copy(), types[written.name.lower()]
    return value, scan.engine.describe(sql.select({"value": value.copy()}, scan.rows()))[0][1]


def check_value_column(databases: OpenDatabases, valuations: Iterable[object], name: str) -> None:
    """A misspelt name would silently turn the values into the states of a variable."""
    tables = (one for one in valuations if isinstance(one, TableValuation))
    if not any(_matching(name, one.relation.scan(databases).columns) for one in tables):
        raise InputError(f"no table has a column {name!r}; correct --value-column")


def _matching(name: str, columns: Sequence[Column]) -> list[Column]:
    """The column of that name or, as in SQL, those that differ from it only by case or form."""
    exact = [column for column in columns if column.name == name]
    return exact or [column for column in columns if fold(column.name) == fold(name)]


def _column(name: str, columns: Sequence[Column]) -> Column:
    if len(found := _matching(name, columns)) != 1:
        raise InputError(f"there is no column {name!r}; {nearest(name, [c.name for c in columns])}")
    return found[0]


def _value(valuation: TableValuation, columns: Sequence[Column], dialect: str) -> Expr | None:
    if valuation.value is not None:
        if isinstance(valuation.value, ColumnName) or _matching(valuation.value, columns):
            return sql.column(_column(valuation.value, columns).alias)
        expression = parse_expression(valuation.value, dialect)
        if isinstance(expression, exp.Column) and not expression.table:
            _column(expression.name, columns)
        return expression
    if valuation.variables is not None:
        return None
    found = _matching(valuation.value_column, columns) if valuation.value_column else []
    found = found or [column for column in columns if column.name in VALUE_NAMES]
    # A lone capital P is a common name for a variable, so it must also come last.
    found = found or [
        c for c in columns if fold(c.name) in VALUE_NAMES and (c.name != "P" or c is columns[-1])
    ]
    if len(found) > 1:
        raise InputError(
            f"columns {found[0].name!r} and {found[1].name!r} could each hold the value; "
            "choose one with --value-column (in Python, value_column= or value=)"
        )
    return sql.column(found[0].alias) if found else None
