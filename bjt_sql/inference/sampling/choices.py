"""What a draw chooses, in order.

Each step that deleted variables gives their distribution, given those that it kept: its
combination, in proportion. So from the last step to the first, a draw has always chosen the kept
ones already. Barren variables had no steps, and follow from their own tables, parents first.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE, Arithmetic
from bjt_sql.algebra.combination import OPERANDS, Operand, combination
from bjt_sql.catalog.snapshot import Snapshot
from bjt_sql.inference.backend import Backend, Propagation
from bjt_sql.inference.conditioning import Conditioned, condition
from bjt_sql.model.names import working_name
from bjt_sql.model.questions import Query
from bjt_sql.sql import unquoted

_REACHED = unquoted("reached")


@dataclass(frozen=True, eq=False)
class Choice(ABC):
    """Of a configuration of the `new` columns, for each one of the `given`."""

    given: Sequence[str]
    new: Sequence[str]
    groups: float
    rows: float
    """Estimates, for the configurations of `given` and for those of both."""
    widest: float
    """The configurations of `new`."""

    @abstractmethod
    def shares(self, reached: exp.Query | None = None) -> exp.Select:
        """The probability of each row in its group, for all groups or those `reached`."""


@dataclass(frozen=True, eq=False)
class _Combined(Choice):
    operands: Sequence[Operand]
    arithmetic: Arithmetic
    has_repeated_rows: bool

    def shares(self, reached: exp.Query | None = None) -> exp.Select:
        if reached is None:
            rows = self.arithmetic.finish(combination(self.operands), group=False)
        else:
            rows = self._within(reached)
        if self.has_repeated_rows:
            repeated = combination([Operand(rows, [*self.given, *self.new])])
            rows = self.arithmetic.finish(repeated, group=True)
        return self.arithmetic.shares(rows, [*self.given, *self.new], self.given)

    def _within(self, reached: exp.Query) -> exp.Select:
        """The groups are joined to one operand first, so that others' rows are never combined."""
        first, *rest = sorted(
            self.operands, key=lambda one: len({*one.keys}.difference(self.given))
        )
        joined = combination([first, Operand(reached, self.given)], nullable=self.given)
        cells = {**joined.keys, **sql.columns(self.arithmetic.columns, OPERANDS[0])}
        rows = sql.project(joined.rows, cells)
        if not rest:
            return rows
        narrowed = Operand(sql.table(_REACHED), list(joined.keys))
        joined = combination([rest[0], narrowed], nullable=self.given)
        combined = self.arithmetic.finish(joined, group=False)
        sql.with_tables(combined, {_REACHED: rows}, materialized=True)
        return combined


@dataclass(frozen=True, eq=False)
class _Conditional(Choice):
    table: exp.Select

    def shares(self, reached: exp.Query | None = None) -> exp.Select:
        if reached is None:
            return self.table.copy()
        own = Operand(self.table, [*self.given, *self.new])
        joined = combination([own, Operand(reached, self.given)])
        return sql.project(joined.rows, {**joined.keys, **sql.columns([VALUE], OPERANDS[0])})


def for_sampling(snapshot: Snapshot, query: Query, backend: Backend) -> Conditioned:
    """The problem of the total alone, in which no step is skipped for summing to one."""
    conditioned = condition(snapshot, dataclasses.replace(query, targets=()), backend.algebra)
    shapes = [dataclasses.replace(shape, child=None) for shape in conditioned.problem.valuations]
    problem = dataclasses.replace(conditioned.problem, valuations=shapes, must_repeat=True)
    return dataclasses.replace(conditioned, problem=problem)


def column_of(conditioned: Conditioned, name: str) -> str:
    return working_name(name, conditioned.numbers[name])


def choices(backend: Backend, found: Propagation, wanted: Collection[str]) -> list[Choice]:
    """Those that the wanted variables rest on. Every message must still be stored."""
    conditioned = found.conditioned
    needed = {column_of(conditioned, name) for name in wanted if name not in conditioned.certain}
    chosen = []
    for choice in reversed([*_of_steps(found), *_of_barren_tables(backend, conditioned)]):
        if not needed.isdisjoint(choice.new):
            needed.update(choice.given)
            chosen.append(choice)
    return chosen[::-1]


def _of_steps(found: Propagation) -> Iterator[Choice]:
    conditioned, size = found.conditioned, found.conditioned.problem.configurations
    columns = [column_of(conditioned, name) for name in conditioned.names]
    for step in reversed(found.planned.schedule.steps):
        if deleted := step.scope - step.domain:
            given, new = ([columns[v] for v in sorted(one)] for one in (step.domain, deleted))
            operands = list(map(found.with_stand_ins, step.operands))
            sizes = step.rows, step.joined, size(deleted)
            yield _Combined(given, new, *sizes, operands, found.arithmetic, found.has_repeated_rows)


def _of_barren_tables(backend: Backend, conditioned: Conditioned) -> Iterator[Choice]:
    snapshot, certain, planned = conditioned.snapshot, conditioned.certain, {*conditioned.inputs}
    for table, child in snapshot.children.items():
        if table in planned or child in certain:
            continue
        keys, where, groups = {}, [], 1.0
        for position, name in enumerate(table.variables):
            if name in certain:
                keys[name] = unquoted(f"certain{position}")
                state = backend.stand_in(snapshot.variables[name], certain[name])
                where.append(sql.equal(sql.column(keys[name]), state))
            else:
                keys[name] = column_of(conditioned, name)
                groups *= 1 if name == child else snapshot.sizes[name]
        free = [key for name, key in keys.items() if name not in certain]
        rows = backend.cells(table, [*keys.values()])
        yield _Conditional(
            [key for key in free if key != keys[child]],
            [keys[child]],
            groups,
            min(groups * snapshot.sizes[child], table.statistics.rows),
            snapshot.sizes[child],
            sql.select([*free, VALUE], rows, where=where) if where else rows,
        )
