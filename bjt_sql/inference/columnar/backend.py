"""Passing messages where the tables lie, on any engine, with a temporary table for each message."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Self

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Total
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.combination import Operand
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.export import InPlaceExport
from bjt_sql.catalog.in_place import (
    BoundTables,
    InPlaceSnapshot,
    InPlaceTable,
    bind_in_place,
    compares_bytewise,
    measure_in_place,
)
from bjt_sql.catalog.snapshot import MeasuredValuation
from bjt_sql.engines.base import Engine, Overflow, TempTable, TempTables
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.formats.contents import Export
from bjt_sql.inference.backend import Backend, Propagation, plan_for
from bjt_sql.inference.capacity import check_capacity
from bjt_sql.inference.columnar.rescaling import RescaledStatements
from bjt_sql.inference.columnar.statements import Statements, comparable
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.inference.listing import POSITION, Fetched, Listing, sorted_by_position
from bjt_sql.model import types
from bjt_sql.model.names import distinct_names
from bjt_sql.model.questions import Target
from bjt_sql.model.variables import Variable
from bjt_sql.planner.search import PlannedTree
from bjt_sql.planner.steps import Step
from bjt_sql.progress import progress_bar
from bjt_sql.sql import Expr


class ColumnarBackend(Backend):
    """The back end for the paper's form, on tables in place. It lasts for one call."""

    def __init__(
        self,
        catalog: Catalog,
        databases: OpenDatabases,
        temp_tables: TempTables,
        *,
        as_copied: bool,
    ) -> None:
        """Bind and measure the tables. `as_copied` is as for `measure_in_place`."""
        self.algebra, self.databases, self.engine = catalog.algebra, databases, temp_tables.engine
        self._catalog, self._as_copied = catalog, as_copied
        self._bound = bind_in_place(catalog, databases)
        is_sampled = self._is_sampled(self._bound)
        self._snapshot = measure_in_place(
            catalog, databases, temp_tables, self._bound, is_sampled=is_sampled, as_copied=as_copied
        )

    @classmethod
    @contextmanager
    def open(
        cls, catalog: Catalog, *, writing: bool = False, as_copied: bool = False
    ) -> Iterator[Self]:
        """Yield a back end on the catalog's tables, and drop its temporary tables afterwards.

        With `writing`, results can be left in the database. With `as_copied`, they have the states
        and types that coded copies would give.
        """
        with (
            catalog.open_databases() as databases,
            TempTables.on(catalog.home_engine(databases, writing=writing)) as temp_tables,
        ):
            yield cls(catalog, databases, temp_tables, as_copied=as_copied)

    def _is_sampled(self, bound: BoundTables) -> bool:
        """Whether a sample of each table is enough to plan by."""
        return False

    def snapshot(self) -> InPlaceSnapshot:
        return self._snapshot

    def export(self) -> Export:
        return InPlaceExport(self.engine, self.databases.work.limits, self._snapshot, self.algebra)

    def table_rows(self, table: MeasuredValuation, keys: Sequence[str]) -> exp.Select:
        assert isinstance(table, InPlaceTable)
        rows = table.expression
        bytewise = compares_bytewise(self.engine, self.algebra)
        columns = [
            comparable(column, self._snapshot.variables[name], bytewise=bytewise)
            for name, column in rows.columns.items()
        ]
        return rows.select(dict(zip(keys, columns, strict=True)), self.algebra.nonzero(rows.value))

    def stand_in(self, variable: Variable, label: str | None) -> Expr:
        return sql.cast(sql.literal(label), variable.type)

    def states(self, variable: Variable) -> None:
        return None

    @contextmanager
    def propagate(
        self, conditioned: Conditioned, *, force: bool, keep_all: bool = False
    ) -> Iterator["ColumnarPropagation"]:
        statements = self._statements(conditioned)
        self.algebra.check_engine(self.engine, conditioned.statistics)
        planned = plan_for(conditioned)
        if not force:
            check_capacity(self.engine, conditioned, planned.schedule.steps)
        with TempTables.on(self.engine) as temp_tables:
            yield ColumnarPropagation(temp_tables, statements, planned).run(keep_all=keep_all)

    def _statements(self, conditioned: Conditioned) -> Statements:
        """Return the writer of a question's queries over this back end's tables."""
        tables = {table.name: table.expression for table in self._snapshot.valuations}
        statements = RescaledStatements(self.engine, conditioned, tables)
        statements.lists_as_text = self._as_copied
        return statements


class ColumnarPropagation(Propagation):
    """Messages in the paper's form, each in a temporary table once `run` has been called."""

    def __init__(
        self, temp_tables: TempTables, statements: Statements, planned: PlannedTree
    ) -> None:
        self.engine, self.planned, self._statements = temp_tables.engine, planned, statements
        self._temp_tables = temp_tables
        self.conditioned, self.arithmetic = statements.conditioned, statements.arithmetic
        self.computed = len(planned.schedule.steps)
        self.timings: dict[Step, tuple[int, float]] = {}
        """The rows and the seconds of each step, where the engine counts rows."""

    def run(self, *, keep_all: bool) -> Self:
        """Compute the messages, with a statement for each step, and return this propagation."""
        schedule = self.planned.schedule
        steps = [*schedule.inputs, *schedule.steps]
        tables: dict[Step, TempTable] = {}
        with progress_bar("Passing messages", sum(step.cost for step in steps)) as advance:

            def keep(step: Step, query: exp.Query) -> Expr:
                self._check_size(step)
                self._check_digits(query)
                start = time.perf_counter()
                tables[step] = self._temp_tables.create(query)
                self._record_timing(step, tables[step], start)
                advance(step.cost)
                return tables[step].reference()

            def drop(step: Step) -> None:
                self._temp_tables.drop(tables.pop(step))

            if keep_all:
                self._statements.walk(steps, keep)
            else:
                self._statements.walk(schedule.results, keep, drop)
        return self

    def _record_timing(self, step: Step, table: TempTable, start: float) -> None:
        """Add to `timings` a step that began at `start`, if the engine has counted its rows."""
        if table.rows >= 0:
            self.timings[step] = table.rows, time.perf_counter() - start

    def _check_size(self, step: Step) -> None:
        """Raise TooLarge if a step, whose operands are ready, cannot fit.

        Here it does nothing, since the whole plan has been checked already.
        """

    def _check_digits(self, query: exp.Query) -> None:
        """Raise Overflow if a step's exact sums would overflow, and abort the caller's transaction.

        The sums are bounded in doubles, which cannot fail, before the step runs.
        """
        if self.engine.aborts_on_error() and (bound := self.arithmetic.overflow_bound(query)):
            digits = types.scale(self.engine.describe(query.copy())[-1][1]) or 0
            if (self.engine.run(bound)[0][0] or 0) * 10.0**digits > 0.999999e38:
                raise Overflow(
                    "a sum needs over 38 digits; cast the values to DOUBLE to round them"
                )

    def message(self, step: Step) -> Operand:
        return self._statements.messages[step]

    def with_stand_ins(self, step: Step) -> Operand:
        """Return a step's message, with each variable's text in one type and collation.

        The text then groups as it joins, whichever table it came from.
        """
        message = self.message(step)
        unified = {}
        for variable in step.domain:
            key = self._statements.columns[variable]
            if (union := self._empty_unions.get(variable)) is not None:
                typed_null = exp.Subquery(this=sql.star(union.reference()))
                unified[key] = sql.call("COALESCE", typed_null, sql.column(key))
        if not unified:
            return message
        columns = sql.columns([*message.keys, *self.arithmetic.columns]) | unified
        return Operand(sql.select(columns, message.source.copy()), message.keys)

    @cached_property
    def _empty_unions(self) -> dict[int, TempTable]:
        """An empty union of the columns of each variable whose text comes from several tables.

        Its one column has the type and the collation that they have in common.
        """
        columns: dict[int, list[exp.Query]] = {}
        for step in self.planned.schedule.inputs:
            for number in step.domain:
                variable = self.conditioned.variable(number)
                if variable.type == types.TEXT and not variable.declared:
                    key, source = self._statements.columns[number], self.message(step).source
                    columns.setdefault(number, []).append(sql.select([key], source.copy()))
        return {
            number: self._temp_tables.create(sql.star(sql.union_all(parts), limit=0))
            for number, parts in columns.items()
            if len(parts) > 1
        }

    def total(self) -> Total:
        final = self._statements.final(self.planned.schedule.total)
        return self.conditioned.total(self.engine.first_row(final))

    def _target_and_step(self, index: int) -> tuple[Target, Step | None]:
        """Return the target at this index, and its marginal's step, or None if it needs none."""
        return self.conditioned.query.targets[index], self.planned.schedule.marginals[index]

    def _fetch(self, target: Target, listed: exp.Select) -> pa.Table:
        """Fetch a listing in order, with its state columns named after the target's variables."""
        table = self.engine.fetch(sorted_by_position(listed))
        return table.rename_columns([*target, *table.column_names[len(target) :]])

    def _listed(self, index: int) -> pa.Table:
        """Fetch the listing of the target at this index, with values in the database's type."""
        target, step = self._target_and_step(index)
        return self._fetch(target, self._statements.marginal(target, step))

    def marginal(self, index: int) -> Listing:
        table = self._listed(index)
        values = self.conditioned.algebra.in_users_type(table.columns[-1])
        field = table.field(-1).with_type(values.type)
        table = table.set_column(table.num_columns - 1, field, values)
        return Fetched(table)

    def beliefs(self, index: int) -> pa.Table | None:
        if not self.arithmetic.sets:
            return None
        target, step = self._target_and_step(index)
        return self._fetch(target, self._statements.beliefs(target, step))

    def query(self, index: int, columns: Mapping[str, str]) -> exp.Select:
        """Select the marginal at this index, in order, under the names and types of `columns`."""
        listed = self._statements.marginal(*self._target_and_step(index))
        selected = {}
        for (name, sql_type), source in zip(columns.items(), listed.named_selects, strict=False):
            selected[name] = sql.cast(sql.column(source, "listed"), sql_type)
            # The user's table must not inherit our collation.
            if self._statements.bytewise and sql_type == types.TEXT:
                selected[name] = sql.call("DECODE", sql.call("ENCODE", selected[name]))
        order = [sql.column(POSITION, "listed")]
        return sql.select(selected, sql.aliased(listed, "listed"), order=order)


def table_columns(engine: Engine, conditioned: Conditioned, target: Target) -> dict[str, str]:
    """Return the name and type of each column of a table that would hold a target's marginal.

    They do not depend on the plan.
    """
    arithmetic = conditioned.arithmetic()
    # The value keeps its name, so a variable called "value" is numbered.
    value, *names = distinct_names([VALUE, *map(engine.fit_name, target), *arithmetic.sets])
    sql_types = [conditioned.variables[name].type for name in target]
    sql_types += ["BIGINT"] * len(arithmetic.sets)
    if (digits := arithmetic.digits) is None:
        sql_types.append(conditioned.algebra.shown_type)
    else:
        sql_types.append(types.exact(digits) if digits else engine.widest_integer)
    return dict(zip(map(str, [*names, value]), sql_types, strict=True))
