"""Running a schedule in place, and its results as Arrow tables or as queries."""

import math
import time
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import LOG_TOTAL, VALUE
from bjt_sql.engines.base import Overflow, Scratch, WorkTable
from bjt_sql.errors import TooLarge
from bjt_sql.inference.bounds import statistics_of
from bjt_sql.inference.columnar.beliefs import FOCAL
from bjt_sql.inference.columnar.statements import POSITION, Statements
from bjt_sql.inference.packed.answers import impossible
from bjt_sql.inference.packed.run import Progress
from bjt_sql.io.tables.frames import narrowed
from bjt_sql.model import types
from bjt_sql.model.names import distinct_names
from bjt_sql.model.questions import Target
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr


class InPlaceRun:
    def __init__(self, scratch: Scratch, statements: Statements) -> None:
        self._scratch, self.statements = scratch, statements
        self.timings: dict[Step, tuple[int, float]] = {}
        """The rows and seconds of each step."""
        self._wanted = dict(
            zip(statements.conditioned.query.targets, statements.schedule.marginals, strict=False)
        )

    def compute(self, progress: Progress | None, *, keep_all: bool = False) -> None:
        """Unless all are kept, a message is dropped once nothing needs it."""
        schedule, tables = self.statements.schedule, self.statements.tables
        readers = Counter([*schedule.results, *(o for s in schedule.steps for o in s.operands)])
        waiting: Counter[str] = Counter()
        made: dict[str, WorkTable] = {}
        may_abort = self._scratch.engine.is_fragile() and self._may_overflow()

        def create(step: Step, query: exp.Query) -> exp.Table:
            if may_abort:
                self._check_fits(step, query)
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

    def _may_overflow(self) -> bool:
        if (digits := self.statements.digits) is None:
            return False
        totals = (statistics_of(one) for one in self.statements.conditioned.inputs)
        return digits + sum(math.log10(max(s.total, s.rows * s.largest, 1)) for s in totals) > 37

    def _check_fits(self, step: Step, query: exp.Query) -> None:
        """In doubles, beforehand, since the overflow would abort the caller's transaction."""
        engine = self._scratch.engine
        digits = types.scale(engine.describe(query.copy())[-1][1]) or 0
        ((size,),) = engine.run(self.statements.magnitude(step))
        if (size or 0) * 10.0**digits > 0.999999e38:
            raise Overflow("a sum needs over 38 digits; cast the values to DOUBLE to round them")

    def total(self) -> dict[str, object]:
        """The marginal for the empty set, under VALUE and perhaps LOG_TOTAL."""
        statements, algebra = self.statements, self.statements.algebra
        query = sql.star(statements.final(statements.schedule.total))
        found = self._scratch.engine.fetch(query).to_pylist()
        if algebra.exact:
            total = next((row[VALUE] for row in found if row[VALUE] is not None), 0)
            if isinstance(total, str):  # It has more digits than Arrow holds.
                return {VALUE: Decimal(total)}
            return {VALUE: _checked(pa.array([total]))[0].as_py()}
        if not found or not (algebra.logarithmic or found[0][VALUE] != algebra.zero):
            raise impossible(statements.conditioned.query, algebra)
        return {name: found[0][name] for name in (VALUE, LOG_TOTAL) if name in found[0]}

    def trace(self) -> dict[str, Expr]:
        """A best state for each maximized variable, from the messages, which must all be kept."""
        statements, names = self.statements, self.statements.conditioned.names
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
            combined = arithmetic.step(rows, keys, aliases, group=False)
            statements.mark_range(combined)
            best = sql.select(
                {columns[v]: sql.cast(sql.column(columns[v]), types.TEXT) for v in free},
                sql.aliased(combined, "combined"),
                order=[*arithmetic.best_first(), *(sql.column(columns[v]) for v in free)],
                limit=1,
            )
            for v, label in zip(
                free, self._scratch.engine.fetch(best).to_pylist()[0].values(), strict=True
            ):
                states[names[v]] = sql.cast(
                    sql.literal(label), statements.conditioned.snapshot.variables[names[v]].type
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
            values = _checked(table.columns[-1])
            table = table.set_column(len(names) - 1, table.field(-1).with_type(values.type), values)
        return table.rename_columns(list(map(str, names)))

    def table_names(self) -> dict[Target, str]:
        """Of the tables in which the marginals can be left."""
        names = (self._scratch.engine.fit_name("_".join(target)) for target in self._wanted)
        return dict(zip(self._wanted, distinct_names(names), strict=True))

    def _columns(self, target: Target) -> dict[str, str]:
        """The names and types in such a table, which do not depend on the plan."""
        engine, statements = self._scratch.engine, self.statements
        # The value keeps its name, so a variable called "value" is numbered.
        *rest, value = self._names(target)
        value, *names = distinct_names([value, *map(engine.fit_name, rest)])
        kinds = [statements.conditioned.snapshot.variables[name].type for name in target]
        kinds += ["BIGINT"] if statements.algebra.focal else []
        if statements.digits is None:
            kinds.append("BOOLEAN" if statements.algebra.truth else types.DOUBLE)
        else:
            kinds.append(
                types.exact(statements.digits) if statements.digits else engine.widest_integer
            )
        return dict(zip(map(str, [*names, value]), kinds, strict=True))

    def shape(self, target: Target) -> exp.Query:
        """A query with that table's columns, which needs no message."""
        return sql.select({n: sql.cast(exp.Null(), k) for n, k in self._columns(target).items()})

    def table(self, target: Target) -> exp.Query:
        columns = self._columns(target)
        query = self._query(target, list(columns))
        cells = {}
        for (name, kind), cell in zip(columns.items(), query.expressions, strict=True):
            cells[name] = sql.cast(cell.unalias(), kind)
            if self.statements.matches_text and kind == types.TEXT:  # It must shed our collation.
                cells[name] = sql.call("DECODE", sql.call("ENCODE", cells[name]))
        return sql.project(query, cells)


def _checked(values: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Sums with no overflow, and whole ones as 64-bit integers where they fit."""
    if pa.types.is_floating(values.type):
        if not all(math.isfinite(value) for value in values.drop_null().to_pylist()):
            raise TooLarge("a sum overflows a double; scale the values down")
        return values
    return narrowed(values)
