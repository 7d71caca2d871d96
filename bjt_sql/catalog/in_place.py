"""Measuring and checking valuations where they lie."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.ranges import Statistics
from bjt_sql.catalog.coded import VALUATION, code_columns
from bjt_sql.catalog.dense import dense_rows, load_dense
from bjt_sql.catalog.focal_sets import check_focal_sets
from bjt_sql.catalog.fractions import warn_of_fractions
from bjt_sql.catalog.open_variables import Holder, in_place_variable
from bjt_sql.catalog.snapshot import Measured, Snapshot
from bjt_sql.catalog.validation import bad_value, is_valid_row, value_of
from bjt_sql.engines.base import Engine, Scratch
from bjt_sql.engines.reading import Reading
from bjt_sql.errors import within
from bjt_sql.io.contents import Source
from bjt_sql.io.tables.binding import Binding, TableValuation, bind
from bjt_sql.io.tables.relations import DatabaseTable, StoredTable
from bjt_sql.io.tables.table_scans import READ_FAULTS
from bjt_sql.model import types
from bjt_sql.model.states_sql import label_of_cell, spells_number
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr

_LARGEST_SUMMED = 1e295


@dataclass(frozen=True)
class Readable:
    """How SQL reads one valuation."""

    source: Expr
    cells: Mapping[str, Expr]
    value: Expr
    focal: Expr | None = None
    where: tuple[Expr, ...] = ()

    @classmethod
    def of_texts(
        cls, rows: Sequence[Sequence[str | None]], kinds: Mapping[str, str], value_type: str
    ) -> "Readable":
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
    readable: Readable
    lasting: Expr | None = None
    """Its table as a script would name it, if it is in a database."""


@dataclass(frozen=True)
class InPlaceSnapshot(Snapshot):
    valuations: list[InPlaceTable]


_Draft = tuple[InPlaceTable, dict[str, Holder]]
"""A table whose cells are not yet in their variables' types, and its column for each variable."""


def matches_text(engine: Engine, algebra: Algebra) -> bool:
    """Whether collations are to be ignored, since coded tables would answer the same question."""
    return engine.is_embedded and algebra.is_codable


def measure_in_place(
    scratch: Scratch,
    reading: Reading,
    algebra: Algebra,
    listed: Mapping[str, Variable],
    sources: Iterable[Source],
) -> InPlaceSnapshot:
    """Tables that the scratch's engine cannot reach are first copied to it."""
    sources = list(sources)
    drafts = _uploaded(
        scratch, reading, algebra, listed, [s for s in sources if isinstance(s, DenseValuation)]
    )
    bound = []
    for source in sources:
        if isinstance(source, TableValuation):
            with within(source.place, *READ_FAULTS):
                scan = source.relation.scan(reading)
                binding = bind(source, scan, listed, focal=algebra.has_focal_sets)
                drafts[source.name] = _measured(scratch, algebra, source, binding)
            bound.append((source, binding))
    warn_of_fractions(algebra, bound, listed)

    holders: dict[str, list[Holder]] = {name: [] for name in listed}
    for source in sources:
        for name, holder in drafts[source.name][1].items():
            holders.setdefault(name, []).append(holder)
    variables, sizes, cells = {}, {}, dict[tuple[str, str], Expr]()
    as_text = matches_text(scratch.engine, algebra)
    for name, held in ((name, held) for name, held in holders.items() if held):
        variables[name], typed = in_place_variable(
            scratch.engine, name, listed.get(name), held, as_text=as_text
        )
        cells |= {(one.valuation, name): cell for one, cell in zip(held, typed, strict=True)}
        sizes[name] = max(len(variables[name].states), *(one.distinct for one in held))

    def finished(table: InPlaceTable) -> InPlaceTable:
        typed = {name: cells[table.name, name] for name in table.variables}
        return dataclasses.replace(table, readable=dataclasses.replace(table.readable, cells=typed))

    return InPlaceSnapshot([finished(drafts[s.name][0]) for s in sources], variables, sizes)


def _uploaded(
    scratch: Scratch,
    reading: Reading,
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
    pool = scratch.upload(data)

    drafts, measured = {}, load_dense(reading.work, algebra, listed, dict(enumerate(dense)))
    reading.work.drop(measured[0].table)
    for one in measured:
        cells = dict(zip(one.variables, map(sql.column, names), strict=False))
        where = sql.equal(sql.column(VALUATION), one.id)
        rows = Readable(pool.reference(), cells, sql.column(VALUE), where=(where,))
        holders = {v: Holder(one.name, "", rows.source, cells[v], types.TEXT) for v in cells}
        drafts[one.name] = InPlaceTable(one.name, one.variables, one.statistics, rows), holders
    return drafts


def _measured(
    scratch: Scratch, algebra: Algebra, valuation: TableValuation, binding: Binding
) -> _Draft:
    engine = binding.scan.engine
    scan, cells, kinds = binding.scan, {}, {}
    for name, column in binding.variables.items():
        as_text = matches_text(engine, algebra)
        cells[name], kinds[name] = (scan.cell(column), column.type) if as_text else scan.key(column)
    focal = sql.column(binding.focal.alias) if binding.focal else None
    readable = Readable(scan.rows(), cells, value_of(algebra, binding), focal)
    faults, statistics, surveyed = _survey(algebra, binding, readable, kinds)
    if faults:
        raise bad_value(algebra, valuation.place, binding)
    if algebra.has_focal_sets:
        statistics = check_focal_sets(engine, valuation.place, binding, readable.value, statistics)

    lasting: Expr | None = None
    if isinstance(valuation.relation, StoredTable):
        lasting = sql.table(valuation.relation.name)
    elif isinstance(valuation.relation, DatabaseTable):
        lasting = binding.scan.rows()
    if engine is not scratch.engine:
        readable, lasting = _copied(scratch, engine, readable), None
    statistics = dataclasses.replace(statistics, value_type=algebra.value_type(binding.value_type))
    table = InPlaceTable(valuation.name, tuple(binding.variables), statistics, readable, lasting)
    return table, {
        name: Holder(
            table.name, valuation.place, readable.source, cell, kinds[name], *surveyed[name]
        )
        for name, cell in readable.cells.items()
    }


def _survey(
    algebra: Algebra, binding: Binding, table: Readable, kinds: Mapping[str, str]
) -> tuple[bool, Statistics, dict[str, tuple[int, bool]]]:
    """In one scan: whether a value is bad, the statistics, and each Holder's last two fields."""
    engine = binding.scan.engine

    def count_unless(condition: Expr) -> Expr:
        return exp.Count(this=sql.when(sql.negate(condition), 1))

    summary = {"faults": count_unless(is_valid_row(algebra, binding)), "rows": sql.count()}
    summary["live"] = exp.Count(this=sql.when(sql.all_of(algebra.nonzero(table.value)), 1))
    for at, (name, cell) in enumerate(table.cells.items()):
        summary[f"distinct{at}"] = exp.ApproxDistinct(this=cell.copy())
        if kinds[name] == types.TEXT or not types.is_state_type(kinds[name]):
            number = spells_number(label_of_cell(cell, kinds[name]))
            summary[f"words{at}"] = count_unless(sql.any_of([sql.is_null(cell.copy()), number]))
    if algebra.needs_bounds or engine.aborts_on_error():
        size = sql.call("NULLIF", sql.call("ABS", sql.cast(table.value.copy(), types.DOUBLE)), 0)
        # Only its magnitude matters past this, and an overflow is an error on PostgreSQL.
        capped = sql.when(sql.less(_LARGEST_SUMMED, size.copy()), _LARGEST_SUMMED, size.copy())
        summary |= {"smallest": exp.Min(this=size), "largest": exp.Max(this=size.copy())}
        summary["total"] = exp.Sum(this=capped)
    found = engine.first(sql.select(summary, table.source.copy()))
    low, high, total = (found.get(name) or 1.0 for name in ("smallest", "largest", "total"))
    columns = {
        name: (
            max(min(found[f"distinct{at}"], found["rows"]), 1),
            not found.get(f"words{at}", not types.is_number(kinds[name])),
        )
        for at, name in enumerate(table.cells)
    }
    return bool(found["faults"]), Statistics(found["live"], low, high, total), columns


def _copied(scratch: Scratch, origin: Engine, table: Readable) -> Readable:
    names = dict(zip(table.cells, code_columns(len(table.cells)), strict=True))
    columns = {names[name]: cell.copy() for name, cell in table.cells.items()}
    columns |= {VALUE: table.value.copy()} | ({"focal": table.focal.copy()} if table.focal else {})
    copy = scratch.copy(origin, sql.select(columns, table.source.copy()))
    cells = {name: sql.column(column) for name, column in names.items()}
    return Readable(copy.reference(), cells, sql.column(VALUE), table.focal and sql.column("focal"))
