"""What a task asks of inference, whichever form the messages take."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra, Total
from bjt_sql.algebra.arithmetic import Arithmetic
from bjt_sql.algebra.combination import Operand, combination
from bjt_sql.catalog.snapshot import Snapshot
from bjt_sql.engines.base import Engine
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.io.export import Export
from bjt_sql.io.tables.writing import rows_of
from bjt_sql.model import types
from bjt_sql.model.names import working_name
from bjt_sql.planner.search import Planned
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr


class Propagation(ABC):
    """The messages of one schedule, computed. They last as long as its `with` block."""

    conditioned: Conditioned
    planned: Planned
    engine: Engine
    arithmetic: Arithmetic
    computed: int
    """How many of the schedule's steps were run. An earlier query had left the others."""

    @abstractmethod
    def total(self) -> Total:
        """It raises ImpossibleEvidence if nothing is possible."""

    @abstractmethod
    def marginal(self, index: int) -> Callable[[], pa.Table]:
        """That of a target, as `listing.py` has it. The function outlasts the messages."""

    def measures(self, index: int) -> pa.Table | None:
        """Under `belief`, the belief and the plausibility of a target's configurations."""
        return None

    @abstractmethod
    def message(self, step: Step) -> Operand:
        """After `keep_all`, any valuation or message in the paper's form, up to a factor."""

    def trace_back(self) -> dict[str, Any]:
        """A best state for each maximized variable, after `keep_all`.

        Going back through the steps, each picks the best row of its combination that agrees with
        the states chosen so far. A tie goes to the first row.
        """
        arithmetic, names = self.arithmetic.maximizing(), self.conditioned.names
        columns = [working_name(name, number) for number, name in enumerate(names)]
        states: dict[int, Expr] = {}
        for step in reversed(self.planned.schedule.steps):
            if not step.maximizes or not (free := sorted(step.scope - step.domain)):
                continue
            joined = combination(list(map(self.message, step.operands)))
            given = [
                sql.same(joined.keys[columns[v]].copy(), states[v].copy()) for v in step.domain
            ]
            joined.rows.set("where", exp.Where(this=sql.all_of(given)))
            best = sql.select(
                [sql.cast(sql.column(columns[v]), types.TEXT) for v in free],
                sql.aliased(arithmetic.finish(joined, group=False), "combined"),
                order=[
                    *arithmetic.best_first(),
                    *(sql.column(columns[v], "combined") for v in free),
                ],
                limit=1,
            )
            for v, label in zip(free, self.engine.run(best)[0], strict=True):
                states[v] = sql.cast(sql.literal(label), self.conditioned.variables[names[v]].type)
        chosen = {names[v]: state for v, state in states.items()}
        for name, label in self.conditioned.query.observed.items():
            chosen[name] = sql.cast(sql.literal(label), self.conditioned.variables[name].type)
        named = [name for target in self.conditioned.query.targets for name in target]
        typed = {f"s{index}": chosen[name].copy() for index, name in enumerate(named)}
        found = rows_of(self.engine.fetch(sql.select(typed)))[0] if named else ()
        return dict(zip(named, found, strict=True))


class Backend(ABC):
    """One network's tables, and a way of passing messages over them."""

    algebra: Algebra

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """The tables as they stand, checked and measured."""

    @abstractmethod
    def export(self) -> Export: ...

    @abstractmethod
    def propagate(
        self, conditioned: Conditioned, *, force: bool, keep_all: bool = False
    ) -> AbstractContextManager[Propagation]:
        """Plan and run. Without `force`, a plan that seems too large is refused.

        Without `keep_all`, a message may be dropped once the steps that read it are done.
        """
