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
    """A distribution over the `new` columns, for each configuration of the `given` columns."""

    given: Sequence[str]
    new: Sequence[str]
    groups: float
    """An estimate of the configurations of `given`."""
    rows: float
    """An estimate of the configurations of `given` and `new` together."""
    new_configurations: float
    """The size of the state space of `new`, which bounds the rows of a group."""

    @abstractmethod
    def shares(self, reached: exp.Query | None = None) -> exp.Select:
        """Return a query for the `given` and `new` columns, with each row's share as its value.

        `reached` is a query for the groups that are wanted. With None, all groups are.
        """


@dataclass(frozen=True, eq=False)
class _StepChoice(Choice):
    """The choice of the variables that a step deleted, in proportion to the step's combination."""

    operands: Sequence[Operand]
    arithmetic: Arithmetic
    has_repeated_rows: bool
    """Whether an operand may have several rows for a configuration, which must be added up."""

    def shares(self, reached: exp.Query | None = None) -> exp.Select:
        if reached is None:
            rows = self.arithmetic.finish(combination(self.operands), group=False)
        else:
            rows = self._combination_within(reached)
        if self.has_repeated_rows:
            repeated = combination([Operand(rows, [*self.given, *self.new])])
            rows = self.arithmetic.finish(repeated, group=True)
        return self.arithmetic.shares(rows, [*self.given, *self.new], self.given)

    def _combination_within(self, reached: exp.Query) -> exp.Select:
        """Return the combination of the operands, for only the groups in `reached`.

        The groups are joined to one operand first, so that other groups' rows are never combined.
        """
        first, *rest = sorted(
            self.operands, key=lambda operand: len({*operand.keys}.difference(self.given))
        )
        joined = combination([first, Operand(reached, self.given)], nullable=self.given)
        columns = {**joined.keys, **sql.columns(self.arithmetic.columns, OPERANDS[0])}
        rows = sql.project(joined.rows, columns)
        if not rest:
            return rows
        narrowed = Operand(sql.table(_REACHED), list(joined.keys))
        joined = combination([rest[0], narrowed], nullable=self.given)
        combined = self.arithmetic.finish(joined, group=False)
        sql.with_tables(combined, {_REACHED: rows}, materialized=True)
        return combined


@dataclass(frozen=True, eq=False)
class _TableChoice(Choice):
    """The choice of a barren variable given its parents, straight from its conditional table."""

    table: exp.Select

    def shares(self, reached: exp.Query | None = None) -> exp.Select:
        if reached is None:
            return self.table.copy()
        table = Operand(self.table, [*self.given, *self.new])
        joined = combination([table, Operand(reached, self.given)])
        return sql.project(joined.rows, {**joined.keys, **sql.columns([VALUE], OPERANDS[0])})


def for_sampling(snapshot: Snapshot, query: Query, backend: Backend) -> Conditioned:
    """Condition on the query's evidence, and return the problem of computing only the total.

    No step of its plan is skipped for summing to one, and the plan is the same on every run.
    """
    conditioned = condition(snapshot, dataclasses.replace(query, targets=()), backend.algebra)
    shapes = [dataclasses.replace(shape, child=None) for shape in conditioned.problem.valuations]
    problem = dataclasses.replace(conditioned.problem, valuations=shapes, must_repeat=True)
    return dataclasses.replace(conditioned, problem=problem)


def column_of(conditioned: Conditioned, name: str) -> str:
    """Return the name of the column in which draws hold this variable."""
    return working_name(name, conditioned.numbers[name])


def choices(backend: Backend, found: Propagation, wanted: Collection[str]) -> list[Choice]:
    """Return the choices that the `wanted` variables depend on, in the order in which to make them.

    Every message of the propagation must still be stored.
    """
    conditioned = found.conditioned
    needed = {column_of(conditioned, name) for name in wanted if name not in conditioned.certain}
    chosen = []
    for choice in reversed([*_step_choices(found), *_barren_table_choices(backend, conditioned)]):
        if not needed.isdisjoint(choice.new):
            needed.update(choice.given)
            chosen.append(choice)
    return chosen[::-1]


def _step_choices(propagation: Propagation) -> Iterator[Choice]:
    """Yield a choice for each step that deleted variables, from the last step to the first."""
    conditioned, size = propagation.conditioned, propagation.conditioned.problem.configurations
    columns = [column_of(conditioned, name) for name in conditioned.names]
    for step in reversed(propagation.planned.schedule.steps):
        if deleted := step.scope - step.domain:
            given = [columns[variable] for variable in sorted(step.domain)]
            new = [columns[variable] for variable in sorted(deleted)]
            operands = list(map(propagation.with_stand_ins, step.operands))
            sizes = step.rows, step.joined, size(deleted)
            yield _StepChoice(
                given, new, *sizes, operands, propagation.arithmetic, propagation.has_repeated_rows
            )


def _barren_table_choices(backend: Backend, conditioned: Conditioned) -> Iterator[Choice]:
    """Yield a choice for each conditional table that was pruned from the plan, parents first."""
    snapshot, certain = conditioned.snapshot, conditioned.certain
    planned = set(conditioned.inputs)
    for table, child in snapshot.children.items():
        if table in planned or child in certain:
            continue
        keys, where = {}, []
        groups = 1.0
        for position, name in enumerate(table.variables):
            if name in certain:
                keys[name] = unquoted(f"certain{position}")
                state = backend.stand_in(snapshot.variables[name], certain[name])
                where.append(sql.equal(sql.column(keys[name]), state))
            else:
                keys[name] = column_of(conditioned, name)
                if name != child:
                    groups *= snapshot.sizes[name]
        free = [key for name, key in keys.items() if name not in certain]
        rows = backend.table_rows(table, [*keys.values()])
        yield _TableChoice(
            given=[key for key in free if key != keys[child]],
            new=[keys[child]],
            groups=groups,
            rows=min(groups * snapshot.sizes[child], table.statistics.rows),
            new_configurations=snapshot.sizes[child],
            table=sql.select([*free, VALUE], rows, where=where) if where else rows,
        )
