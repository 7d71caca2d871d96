"""Running a schedule in place, and fetching its results or leaving them as tables."""

import math
import time
from collections import Counter
from collections.abc import Sequence

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import LOG_TOTAL, VALUE
from bjt_sql.catalog.decoding import narrowed
from bjt_sql.engines.base import Scratch, WorkTable
from bjt_sql.errors import InputError, TooLarge
from bjt_sql.execution.answers import impossible
from bjt_sql.execution.run import Progress
from bjt_sql.inplace.beliefs import FOCAL
from bjt_sql.inplace.statements import POSITION, Statements
from bjt_sql.inplace.tables import InPlace
from bjt_sql.model import types
from bjt_sql.model.names import distinct_names
from bjt_sql.model.query import Target
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr


class InPlaceRun:
    def __init__(self, scratch: Scratch, statements: Statements) -> None:
        self._scratch, self.statements = scratch, statements
        self.timings: dict[Step, tuple[int, float]] = {}
        """The rows and seconds of each step."""
        self._wanted = dict(
            zip(statements.posed.query.targets, statements.schedule.marginals, strict=False)
        )

    def compute(self, progress: Progress | None, *, keep_all: bool = False) -> None:
        """Unless all are kept, a message is dropped once nothing needs it."""
        schedule, tables = self.statements.schedule, self.statements.tables
        readers = Counter([*schedule.results, *(o for s in schedule.steps for o in s.operands)])
        waiting: Counter[str] = Counter()
        made: dict[str, WorkTable] = {}

        def create(step: Step, query: exp.Query) -> exp.Table:
            start, table = time.perf_counter(), self._scratch.create(query)
            if table.rows >= 0:
                self.timings[step] = table.rows, time.perf_counter() - start
            made[table.name] = table
            return table.reference()

        whole, done = sum(step.cost for step in (*schedule.inputs, *schedule.steps)), 0.0
        for step in self.statements.define(create):
            waiting[tables[step].name] += readers[step]
            for name in (tables[operand].name for operand in step.operands):
                waiting[name] -= 1
                if not waiting[name] and not keep_all:
                    self._scratch.drop(made[name])
            if progress is not None:
                progress((done := done + step.cost) / whole)

    def total(self) -> dict[str, object]:
        """The marginal for the empty set, under VALUE and perhaps LOG_TOTAL."""
        statements, algebra = self.statements, self.statements.algebra
        query = sql.select([exp.Star()], statements.settled(statements.schedule.total))
        found = self._scratch.engine.fetch(query).to_pylist()
        if algebra.exact:
            total = _checked(
                pa.array([row[VALUE] for row in found if row[VALUE] is not None] or [0])
            )
            return {VALUE: total[0].as_py()}
        if not found or not (algebra.logarithmic or found[0][VALUE] != algebra.zero):
            raise impossible(statements.posed.query, algebra)
        return {name: found[0][name] for name in (VALUE, LOG_TOTAL) if name in found[0]}

    def trace(self) -> dict[str, Expr]:
        """A best state for each maximized variable, from the messages, which must all be kept."""
        statements, names = self.statements, self.statements.posed.names
        arithmetic, columns = statements.arithmetic.maximizing(), statements.columnar.names
        states: dict[str, Expr] = {}
        for step in reversed(statements.schedule.steps):
            if not step.maximizes or not (free := sorted(step.scope - step.domain)):
                continue
            rows, keys, aliases = statements.columnar.joined(
                step, statements.operands(step), step.scope
            )
            given = [
                sql.same(keys[columns[v]].copy(), states[names[v]].copy()) for v in step.domain
            ]
            rows.set("where", exp.Where(this=sql.all_of(given)))
            best = sql.select(
                {columns[v]: sql.cast(sql.column(columns[v]), types.TEXT) for v in free},
                sql.aliased(arithmetic.step(rows, keys, aliases, group=False), "combined"),
                order=[*arithmetic.best_first(), *(sql.column(columns[v]) for v in free)],
                limit=1,
            )
            for v, label in zip(
                free, self._scratch.engine.fetch(best).to_pylist()[0].values(), strict=True
            ):
                states[names[v]] = sql.cast(
                    sql.literal(label), statements.posed.snapshot.variables[names[v]].type
                )
        return states

    def _names(self, target: Target) -> list[str]:
        return [*target, *([FOCAL] if self.statements.algebra.focal else []), VALUE]

    def _query(self, target: Target, names: Sequence[str]) -> exp.Select:
        inner = self.statements.marginal(target, self._wanted[target])
        columns = dict(zip(names, map(sql.column, inner.named_selects), strict=False))
        return sql.select(
            columns, sql.aliased(inner, "ordered"), order=[sql.column(POSITION, "ordered")]
        )

    def fetch(self, target: Target) -> pa.Table:
        names = self._names(target)
        table = self._scratch.engine.fetch(
            self._query(target, [f"r{i}" for i in range(len(names))])
        )
        if self.statements.algebra.exact:
            table = table.set_column(len(names) - 1, VALUE, _checked(table.columns[-1]))
        return table.rename_columns(list(map(str, names)))

    def leave(self, schema: str) -> dict[Target, str]:
        """Replace a table for each target, all in one transaction, and return their names."""
        engine = self._scratch.engine
        names = distinct_names(engine.fit_name("_".join(target)) for target in self._wanted)
        self._spare_inputs(schema, names)
        queries = {}
        for name, target in zip(names, self._wanted, strict=True):
            # The value keeps its name, so a variable called "value" is numbered.
            *rest, value = self._names(target)
            value, *columns = distinct_names([value, *map(engine.fit_name, rest)])
            queries[name] = self._query(target, [*map(str, columns), str(value)])
            if self.statements.algebra.exact:
                self._as_integers(queries[name])
        engine.replace_tables(schema, queries)
        return {
            target: f"{schema}.{name}" for target, name in zip(self._wanted, names, strict=True)
        }

    def _as_integers(self, query: exp.Select) -> None:
        engine = self._scratch.engine
        if types.scale(engine.describe(query.copy())[-1][1]) == 0:
            value = query.expressions[-1]
            value.replace(sql.cast(value.unalias().copy(), engine.widest_integer).as_(VALUE))

    def _spare_inputs(self, schema: str, names: Sequence[str]) -> None:
        default, replaced = self._scratch.engine.current_schema(), {name.lower() for name in names}
        for valuation in self.statements.posed.snapshot.valuations:
            assert isinstance(valuation, InPlace)
            for table in valuation.readable.source.find_all(exp.Table):
                if (
                    table.name.lower() in replaced
                    and (table.db or default).lower() == schema.lower()
                ):
                    raise InputError(
                        f"{schema}.{table.name} is one of the network's own tables; "
                        "choose another schema for --into"
                    )


def _checked(values: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Sums with no overflow, and whole ones as 64-bit integers where they fit."""
    if pa.types.is_floating(values.type):
        if not all(math.isfinite(value) for value in values.drop_null().to_pylist()):
            raise TooLarge("a sum overflows a double; scale the values down")
        return values
    return narrowed(values)
