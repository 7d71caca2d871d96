"""Measuring and checking valuations where they lie."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.coded import VALUATION, code_columns, coded_rows, load_dense
from bjt_sql.catalog.fractions import warn_of_fractions
from bjt_sql.catalog.open_variables import (
    OpenVariable,
    VariableColumn,
    categorical_variable,
    in_place_variable,
)
from bjt_sql.catalog.profiles import (
    TypedKeys,
    check_focal_sets,
    sampled_profile,
    value_of,
    whole_profile,
)
from bjt_sql.catalog.snapshot import MeasuredValuation, Snapshot
from bjt_sql.engines.base import Engine, TempTables
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.errors import errors_at
from bjt_sql.model import types
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr
from bjt_sql.tables.binding import Binding, TableValuation, bind
from bjt_sql.tables.relations import DatabaseTable, StoredTable, TableFile
from bjt_sql.tables.table_scans import READ_FAULTS
from bjt_sql.user_sql import is_costly_or_random


@dataclass(frozen=True)
class TableExpression:
    """How SQL reads one valuation: a source for FROM, and expressions over its rows."""

    source: Expr
    columns: Mapping[str, Expr]
    """The expression for each variable."""
    value: Expr
    focal: Expr | None = None
    """The expression that tells its focal sets apart, if it has any."""
    where: tuple[Expr, ...] = ()
    """The conditions that pick its rows from the source."""
    narrow_value: Expr | None = None
    """An exact value in its own type, if SUM would widen it. A cast would cost time in each row."""
    others: tuple[tuple[str, Expr], ...] = ()
    """Our name and the expression for each further column that measures read."""

    @classmethod
    def from_rows(
        cls, rows: Sequence[Sequence[str | None]], sql_types: Mapping[str, str], value_type: str
    ) -> "TableExpression":
        """Return a valuation that is written out as a VALUES list.

        Each row has the text of a state for each variable of `sql_types`, and then of the value.
        """
        names = code_columns(len(sql_types) + 1)
        *columns, value = map(sql.cast, map(sql.column, names), [*sql_types.values(), value_type])
        source = sql.aliased(sql.values(rows or [[None] * len(names)]), "listed", names)
        where = () if rows else (sql.literal(False),)
        return cls(source, dict(zip(sql_types, columns, strict=True)), value, where=where)

    def select(self, keys: Mapping[str, Expr], where: Iterable[Expr] = ()) -> exp.Select:
        """Select `keys` and then the value, from the valuation's rows that also meet `where`."""
        conditions = [*(condition.copy() for condition in self.where), *where]
        return sql.select({**keys, VALUE: self.value.copy()}, self.source.copy(), where=conditions)


@dataclass(frozen=True, eq=False)
class InPlaceTable(MeasuredValuation):
    """A valuation that is read where it lies, or from a temporary copy that is not coded."""

    expression: TableExpression
    script_source: Expr | None = None
    """The source from which a script can read it after this call, if there is one."""


@dataclass(frozen=True)
class InPlaceSnapshot(Snapshot):
    """A snapshot of valuations in place. It lasts for one call."""

    valuations: list[InPlaceTable]
    is_sampled: bool = False
    """Whether the tables' distinct values were estimated from their first rows."""

    def with_checked_order(self, names: Collection[str]) -> Self:
        if not self.is_sampled:
            return self
        listed = (self.variables[name] for name in names)
        checked = {v.name: v.with_checked_order() for v in listed if isinstance(v, OpenVariable)}
        return dataclasses.replace(self, variables={**self.variables, **checked})


BoundTables = Sequence[tuple[TableValuation, Binding]]
"""Valuations, each with the columns that hold its variables and its value."""
_Draft = tuple[InPlaceTable, dict[str, VariableColumn]]
"""A table whose columns are not yet in their variables' types, and its column for each variable."""


def compares_bytewise(engine: Engine, algebra: Algebra) -> bool:
    """Whether text must be compared by its bytes, whatever its collation.

    That is so wherever coded tables could answer the same question, since the answers must agree.
    """
    return engine.is_embedded and algebra.is_codable


def bind_in_place(catalog: Catalog, databases: OpenDatabases) -> BoundTables:
    """Open each source that is a table, and return pairs of a valuation and its binding.

    A binding says which columns hold the variables and the value.
    """
    bound = []
    for source in catalog.table_valuations():
        with errors_at(source.place, *READ_FAULTS):
            scan = source.scan(databases)
            binding = bind(source, scan, catalog.listed, focal=catalog.algebra.has_focal_sets)
            bound.append((source, _with_value_column(binding)))
    return bound


def _with_value_column(binding: Binding) -> Binding:
    """Return the binding with any expression for its value computed in a subquery, as a column.

    Evidence then cannot change the rows that a window function in the expression sees.
    """
    if binding.value is None or isinstance(binding.written, exp.Column):
        return binding
    used = filter(None, [*binding.variables.values(), binding.focal])
    scan, computed = binding.scan.selecting(used, {VALUE: binding.value.copy()})
    name = computed[VALUE].alias
    return dataclasses.replace(binding, scan=scan, value=sql.column(name), written=sql.column(name))


def check_tables(algebra: Algebra, bound: BoundTables) -> None:
    """Scan each table in full, and raise the error that names the first with a fault."""
    for valuation, binding in bound:
        with errors_at(valuation.place, *READ_FAULTS):
            whole_profile(algebra, valuation.place, binding, _typed_keys(algebra, binding))


def measure_in_place(
    catalog: Catalog,
    databases: OpenDatabases,
    temp_tables: TempTables,
    bound: BoundTables,
    *,
    is_sampled: bool,
    as_copied: bool,
) -> InPlaceSnapshot:
    """Check and measure a catalog's valuations where they lie, and return their snapshot.

    `bound` has the valuations that are tables. Any that the engine of `temp_tables` cannot
    reach is copied to it. With `is_sampled`, distinct values are estimated from samples. With
    `as_copied`, variables get the states that they would have in coded copies of the tables.
    """
    algebra, listed, sources = catalog.algebra, catalog.listed, catalog.sources.values()
    dense = [source for source in sources if isinstance(source, DenseValuation)]
    drafts = _upload_dense(catalog, databases, temp_tables, dense) if dense else {}
    for valuation, binding in bound:
        with errors_at(valuation.place, *READ_FAULTS):
            draft = _measure_table(temp_tables, algebra, valuation, binding, is_sampled)
        drafts[valuation.name] = draft
    warn_of_fractions(algebra, bound, listed)
    in_order = [drafts[source.name] for source in sources]
    return _snapshot(temp_tables.engine, algebra, listed, in_order, is_sampled, as_copied)


def sample_in_place(
    temp_tables: TempTables, algebra: Algebra, listed: Mapping[str, Variable], bound: BoundTables
) -> InPlaceSnapshot:
    """Return a snapshot of these tables alone, from a sample of each.

    `listed` has the network's declared variables. A table that the engine of `temp_tables` cannot
    reach is copied to it.
    """
    drafts = []
    for valuation, binding in bound:
        with errors_at(valuation.place, *READ_FAULTS):
            drafts.append(_measure_table(temp_tables, algebra, valuation, binding, True))
    return _snapshot(temp_tables.engine, algebra, listed, drafts, is_sampled=True, as_copied=False)


def _snapshot(
    engine: Engine,
    algebra: Algebra,
    listed: Mapping[str, Variable],
    drafts: Sequence[_Draft],
    is_sampled: bool,
    as_copied: bool,
) -> InPlaceSnapshot:
    """Return the snapshot of these tables, with each variable's columns cast to one type."""
    columns_of: dict[str, list[VariableColumn]] = {name: [] for name in listed}
    for _, table_columns in drafts:
        for name, column in table_columns.items():
            columns_of.setdefault(name, []).append(column)
    variables, sizes = {}, {}
    typed: dict[tuple[str, str], Expr] = {}  # By valuation and variable.
    as_text = compares_bytewise(engine, algebra)
    for name, columns in columns_of.items():
        if not columns:
            continue
        known = listed.get(name)
        if as_copied and not (known and known.declared):
            known = categorical_variable(engine, name, columns)
        variables[name], casts = in_place_variable(engine, name, known, columns, as_text=as_text)
        typed |= {(c.valuation, name): cast for c, cast in zip(columns, casts, strict=True)}
        distinct = max(math.ceil(column.profile.distinct) for column in columns)
        sizes[name] = max(len(variables[name].states), distinct)

    tables = []
    for table, _ in drafts:
        keys = {name: typed[table.name, name] for name in table.variables}
        expression = dataclasses.replace(table.expression, columns=keys)
        tables.append(dataclasses.replace(table, expression=expression))
    return InPlaceSnapshot(tables, variables, sizes, is_sampled)


def _upload_dense(
    catalog: Catalog, databases: OpenDatabases, temp_tables: TempTables, dense: list[DenseValuation]
) -> dict[str, _Draft]:
    """Upload a model file's arrays to one temporary table with text for states.

    Return the draft of each, by its name.
    """
    algebra, listed = catalog.algebra, catalog.listed
    data = coded_rows(algebra, listed, dict(enumerate(dense)))
    numbers, names = data[VALUATION].to_numpy(), code_columns(data.num_columns - 2)
    for position, name in enumerate(names):
        states_of = [
            listed[v.variables[position]].states if position < len(v.variables) else [""]
            for v in dense
        ]
        offsets = np.cumsum([0, *map(len, states_of)])[numbers]
        labels = pa.array([label for states in states_of for label in states], pa.string())
        data = data.set_column(position + 1, name, labels.take(data[name].to_numpy() + offsets))
    uploaded = temp_tables.upload(data)

    drafts = {}
    measured = load_dense(databases.work, algebra, listed, dict(enumerate(dense)))
    databases.work.drop(measured[0].table)
    for coded in measured:
        keys = dict(zip(coded.variables, map(sql.column, names), strict=False))
        where = sql.equal(sql.column(VALUATION), coded.id)
        rows = TableExpression(uploaded.reference(), keys, sql.column(VALUE), where=(where,))
        columns = {
            v: VariableColumn(coded.name, "", rows.source, keys[v], types.TEXT) for v in keys
        }
        table = InPlaceTable(coded.name, coded.variables, coded.statistics, rows)
        drafts[coded.name] = table, columns
    return drafts


def _typed_keys(algebra: Algebra, binding: Binding) -> TypedKeys:
    """Return the expression by which each variable's column is grouped and joined, and its type."""
    scan, columns = binding.scan, binding.variables.items()
    if compares_bytewise(scan.engine, algebra):
        return {name: (scan.cell(column), column.type) for name, column in columns}
    return {name: scan.key(column) for name, column in columns}


def _measure_table(
    temp_tables: TempTables,
    algebra: Algebra,
    valuation: TableValuation,
    binding: Binding,
    is_sampled: bool,
) -> _Draft:
    """Check and profile one table, and return its draft.

    It is copied to a temporary table if it lies on another engine, or if `is_sampled` and it is a
    query that must run only once.
    """
    engine, typed = binding.scan.engine, _typed_keys(algebra, binding)
    keys = {name: key for name, (key, _) in typed.items()}
    focal = sql.column(binding.focal.alias) if binding.focal else None
    value, narrow = value_of(algebra, binding), _narrow_value(algebra, binding)
    others = tuple((name, sql.column(column.alias)) for name, column in binding.others.items())
    expression = TableExpression(binding.scan.rows(), keys, value, focal, (), narrow, others)
    # The relational core may read a table several times.
    is_run_once = is_sampled and is_costly_or_random(binding.scan.source)
    profile = sampled_profile if is_sampled and not is_run_once else whole_profile
    statistics, profiles = profile(algebra, valuation.place, binding, typed)
    if algebra.has_focal_sets:
        statistics = check_focal_sets(engine, valuation.place, binding, value, statistics)

    script_source = _script_source(valuation, binding) if engine is temp_tables.engine else None
    if engine is not temp_tables.engine or is_run_once:
        rows, expression = _copy_table(temp_tables, engine, expression)
        if script_source is not None:
            script_source = sql.aliased(rows, "source")
    table = InPlaceTable(valuation.name, tuple(keys), statistics, expression, script_source)
    return table, {
        name: VariableColumn(
            table.name,
            valuation.place,
            expression.source,
            key,
            typed[name][1],
            profiles[name],
            binding.variables[name].levels,
            binding.value is not None,
        )
        for name, key in expression.columns.items()
    }


def _narrow_value(algebra: Algebra, binding: Binding) -> Expr | None:
    """Return a table's exact value in its own type, or None unless SUM would widen it anyway."""
    sql_type = binding.value_type or ""
    is_narrow = types.scale(sql_type) is not None and "HUGE" not in sql_type
    widens = algebra.takes_any_number and binding.scan.engine.widens_sums
    return binding.value if is_narrow and widens else None


def _script_source(valuation: TableValuation, binding: Binding) -> Expr | None:
    """Return the source from which a script can read a table after this call, if there is one."""
    if isinstance(valuation.relation, StoredTable):
        return sql.table(valuation.relation.name)
    is_file = isinstance(valuation.relation, TableFile) and binding.scan.is_in_place
    return binding.scan.rows() if is_file or isinstance(valuation.relation, DatabaseTable) else None


def _copy_table(
    temp_tables: TempTables, origin: Engine, table: TableExpression
) -> tuple[exp.Select, TableExpression]:
    """Copy the columns that a valuation uses from `origin` to a temporary table.

    Return the query that selected them, and the expression that reads the copy.
    """
    names = dict(zip(table.columns, code_columns(len(table.columns)), strict=True))
    selected = {names[name]: key.copy() for name, key in table.columns.items()}
    selected[VALUE] = table.value.copy()
    if table.focal is not None:
        selected["focal"] = table.focal.copy()
    selected |= {name: column.copy() for name, column in table.others}
    rows = sql.select(selected, table.source.copy())
    copy = temp_tables.copy(origin, rows.copy()).reference()
    keys = {name: sql.column(column) for name, column in names.items()}
    focal = sql.column("focal") if table.focal else None
    others = tuple((name, sql.column(name)) for name, _ in table.others)
    return rows, TableExpression(copy, keys, sql.column(VALUE), focal, others=others)
