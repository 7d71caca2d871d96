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
from bjt_sql.catalog.coded import VALUATION, code_columns, dense_rows, load_dense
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
from bjt_sql.catalog.snapshot import Measured, Snapshot
from bjt_sql.engines.base import Engine, TempTables
from bjt_sql.engines.open_databases import OpenDatabases
from bjt_sql.errors import within
from bjt_sql.formats.contents import Source
from bjt_sql.model import types
from bjt_sql.model.names import distinct_names
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr
from bjt_sql.tables.binding import Binding, TableValuation, bind
from bjt_sql.tables.relations import DatabaseTable, StoredTable, TableFile
from bjt_sql.tables.table_scans import READ_FAULTS, Column
from bjt_sql.user_sql import is_costly_or_random


@dataclass(frozen=True)
class TableExpression:
    """How SQL reads one valuation."""

    source: Expr
    cells: Mapping[str, Expr]
    value: Expr
    focal: Expr | None = None
    where: tuple[Expr, ...] = ()
    narrow_value: Expr | None = None
    """An exact value in its own type, if SUM would widen it. A cast would cost time in each row."""

    @classmethod
    def of_texts(
        cls, rows: Sequence[Sequence[str | None]], kinds: Mapping[str, str], value_type: str
    ) -> "TableExpression":
        """Rows written out in the SQL itself: a state for each variable, and then the value."""
        names = code_columns(len(kinds) + 1)
        *cells, value = map(sql.cast, map(sql.column, names), [*kinds.values(), value_type])
        source = sql.aliased(sql.values(rows or [[None] * len(names)]), "listed", names)
        where = () if rows else (sql.literal(False),)
        return cls(source, dict(zip(kinds, cells, strict=True)), value, where=where)

    def select(self, keys: Mapping[str, Expr], where: Iterable[Expr] = ()) -> exp.Select:
        """These columns, then its value."""
        conditions = [*(condition.copy() for condition in self.where), *where]
        return sql.select({**keys, VALUE: self.value.copy()}, self.source.copy(), where=conditions)


@dataclass(frozen=True, eq=False)
class InPlaceTable(Measured):
    readable: TableExpression
    lasting: Expr | None = None
    """Its table as a script would name it, if it is in a database."""


@dataclass(frozen=True)
class InPlaceSnapshot(Snapshot):
    valuations: list[InPlaceTable]
    is_sampled: bool = False
    """Whether the tables' distinct values were estimated from their first rows."""

    def listing(self, names: Collection[str]) -> Self:
        if not self.is_sampled:
            return self
        listed = (self.variables[name] for name in names)
        checked = {v.name: v.with_checked_order() for v in listed if isinstance(v, OpenVariable)}
        return dataclasses.replace(self, variables={**self.variables, **checked})


Bound = Sequence[tuple[TableValuation, Binding]]
"""Valuations, each with the columns that hold its variables and its value."""
_Draft = tuple[InPlaceTable, dict[str, VariableColumn]]
"""A table whose cells are not yet in their variables' types, and its column for each variable."""


def matches_text(engine: Engine, algebra: Algebra) -> bool:
    """Whether collations are to be ignored, since coded tables would answer the same question."""
    return engine.is_embedded and algebra.is_codable


def bind_in_place(
    databases: OpenDatabases,
    algebra: Algebra,
    listed: Mapping[str, Variable],
    sources: Iterable[Source],
) -> Bound:
    """Find the columns of each valuation that is a table."""
    bound = []
    for source in sources:
        if isinstance(source, TableValuation):
            with within(source.place, *READ_FAULTS):
                scan = source.relation.scan(databases)
                binding = bind(source, scan, listed, focal=algebra.has_focal_sets)
                bound.append((source, _with_plain_value(binding)))
    return bound


def _with_plain_value(binding: Binding) -> Binding:
    """Make a value's expression a column, so that evidence cannot change what a window sees."""
    if binding.value is None or isinstance(binding.written, exp.Column):
        return binding
    used = list(dict.fromkeys(filter(None, [*binding.variables.values(), binding.focal])))
    *_, name = distinct_names([*(column.alias for column in used), "value"])
    cells = sql.columns(column.alias for column in used) | {name: binding.value.copy()}
    rows = sql.select(cells, binding.scan.rows())
    columns = [*used, Column(name, name, binding.value_type or "")]
    scan = dataclasses.replace(binding.scan, source=rows, columns=columns, own_names=list(cells))
    return dataclasses.replace(binding, scan=scan, value=sql.column(name), written=sql.column(name))


def check_values(algebra: Algebra, bound: Bound) -> None:
    """Read every cell, and raise the error that names the first table with a fault."""
    for valuation, binding in bound:
        with within(valuation.place, *READ_FAULTS):
            whole_profile(algebra, valuation.place, binding, _cells(algebra, binding))


def measure_in_place(
    temp_tables: TempTables,
    databases: OpenDatabases,
    algebra: Algebra,
    listed: Mapping[str, Variable],
    sources: Iterable[Source],
    bound: Bound,
    *,
    is_sampled: bool,
    as_copied: bool,
) -> InPlaceSnapshot:
    """Tables that the scratch's engine cannot reach are first copied to it.

    With `as_copied`, variables get the states that they would have in coded copies of the tables.
    """
    sources = list(sources)
    drafts = _uploaded(
        temp_tables,
        databases,
        algebra,
        listed,
        [s for s in sources if isinstance(s, DenseValuation)],
    )
    for valuation, binding in bound:
        with within(valuation.place, *READ_FAULTS):
            drafts[valuation.name] = _measured(temp_tables, algebra, valuation, binding, is_sampled)
    warn_of_fractions(algebra, bound, listed)

    holders: dict[str, list[VariableColumn]] = {name: [] for name in listed}
    for source in sources:
        for name, holder in drafts[source.name][1].items():
            holders.setdefault(name, []).append(holder)
    variables, sizes, cells = {}, {}, dict[tuple[str, str], Expr]()
    as_text = matches_text(temp_tables.engine, algebra)
    for name, held in ((name, held) for name, held in holders.items() if held):
        known = listed.get(name)
        if as_copied and not (known and known.declared):
            known = categorical_variable(temp_tables.engine, name, held)
        variables[name], typed = in_place_variable(
            temp_tables.engine, name, known, held, as_text=as_text
        )
        cells |= {(one.valuation, name): cell for one, cell in zip(held, typed, strict=True)}
        sizes[name] = max(
            len(variables[name].states), *(math.ceil(h.profile.distinct) for h in held)
        )

    def finished(table: InPlaceTable) -> InPlaceTable:
        typed = {name: cells[table.name, name] for name in table.variables}
        return dataclasses.replace(table, readable=dataclasses.replace(table.readable, cells=typed))

    return InPlaceSnapshot(
        [finished(drafts[s.name][0]) for s in sources], variables, sizes, is_sampled
    )


def _uploaded(
    temp_tables: TempTables,
    databases: OpenDatabases,
    algebra: Algebra,
    listed: Mapping[str, Variable],
    dense: list[DenseValuation],
) -> dict[str, _Draft]:
    """A model file's tables, in one working table whose states are text."""
    if not dense:
        return {}
    data = dense_rows(algebra, listed, dict(enumerate(dense)))
    numbers, names = data[VALUATION].to_numpy(), code_columns(data.num_columns - 2)
    for position, name in enumerate(names):
        held = [
            listed[v.variables[position]].states if position < len(v.variables) else [""]
            for v in dense
        ]
        offsets = np.cumsum([0, *map(len, held)])[numbers]
        labels = pa.array([label for states in held for label in states], pa.string())
        data = data.set_column(position + 1, name, labels.take(data[name].to_numpy() + offsets))
    pool = temp_tables.upload(data)

    drafts, measured = {}, load_dense(databases.work, algebra, listed, dict(enumerate(dense)))
    databases.work.drop(measured[0].table)
    for one in measured:
        cells = dict(zip(one.variables, map(sql.column, names), strict=False))
        where = sql.equal(sql.column(VALUATION), one.id)
        rows = TableExpression(pool.reference(), cells, sql.column(VALUE), where=(where,))
        holders = {
            v: VariableColumn(one.name, "", rows.source, cells[v], types.TEXT) for v in cells
        }
        drafts[one.name] = InPlaceTable(one.name, one.variables, one.statistics, rows), holders
    return drafts


def _cells(algebra: Algebra, binding: Binding) -> TypedKeys:
    scan, columns = binding.scan, binding.variables.items()
    if matches_text(scan.engine, algebra):
        return {name: (scan.cell(column), column.type) for name, column in columns}
    return {name: scan.key(column) for name, column in columns}


def _measured(
    temp_tables: TempTables,
    algebra: Algebra,
    valuation: TableValuation,
    binding: Binding,
    is_sampled: bool,
) -> _Draft:
    engine, typed = binding.scan.engine, _cells(algebra, binding)
    cells = {name: cell for name, (cell, _) in typed.items()}
    focal = sql.column(binding.focal.alias) if binding.focal else None
    value, narrow = value_of(algebra, binding), _narrow_value(algebra, binding)
    readable = TableExpression(binding.scan.rows(), cells, value, focal, narrow_value=narrow)
    # The relational core may read a table several times.
    is_run_once = is_sampled and is_costly_or_random(binding.scan.source)
    profile = sampled_profile if is_sampled and not is_run_once else whole_profile
    statistics, columns = profile(algebra, valuation.place, binding, typed)
    if algebra.has_focal_sets:
        statistics = check_focal_sets(engine, valuation.place, binding, readable.value, statistics)

    lasting = _lasting(valuation, binding) if engine is temp_tables.engine else None
    if engine is not temp_tables.engine or is_run_once:
        rows, readable = _copied(temp_tables, engine, readable)
        lasting = lasting and sql.aliased(rows, "source")
    table = InPlaceTable(valuation.name, tuple(binding.variables), statistics, readable, lasting)
    return table, {
        name: VariableColumn(
            table.name,
            valuation.place,
            readable.source,
            cell,
            typed[name][1],
            columns[name],
            binding.variables[name].levels,
            binding.value is not None,
        )
        for name, cell in readable.cells.items()
    }


def _narrow_value(algebra: Algebra, binding: Binding) -> Expr | None:
    kind = binding.value_type or ""
    is_narrow = types.scale(kind) is not None and "HUGE" not in kind
    widens = algebra.takes_any_number and binding.scan.engine.widens_sums
    return binding.value if is_narrow and widens else None


def _lasting(valuation: TableValuation, binding: Binding) -> Expr | None:
    """Return the source from which a script can read a table after this call, if there is one."""
    if isinstance(valuation.relation, StoredTable):
        return sql.table(valuation.relation.name)
    is_file = isinstance(valuation.relation, TableFile) and binding.scan.is_in_place
    return binding.scan.rows() if is_file or isinstance(valuation.relation, DatabaseTable) else None


def _copied(
    temp_tables: TempTables, origin: Engine, table: TableExpression
) -> tuple[exp.Select, TableExpression]:
    """Copy the cells that are used to a working table. Returns the query for them, and the copy."""
    names = dict(zip(table.cells, code_columns(len(table.cells)), strict=True))
    columns = {names[name]: cell.copy() for name, cell in table.cells.items()}
    columns |= {VALUE: table.value.copy()} | ({"focal": table.focal.copy()} if table.focal else {})
    rows = sql.select(columns, table.source.copy())
    copy = temp_tables.copy(origin, rows.copy()).reference()
    cells = {name: sql.column(column) for name, column in names.items()}
    return rows, TableExpression(
        copy, cells, sql.column(VALUE), table.focal and sql.column("focal")
    )
