"""What a task asks of inference, whichever form the messages take."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra, Total
from bjt_sql.algebra.arithmetic import Arithmetic
from bjt_sql.algebra.combination import Operand, combination
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.snapshot import MeasuredValuation, Snapshot
from bjt_sql.engines.base import Engine
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.formats.contents import Export, Source
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.inference.listing import Listing
from bjt_sql.model import types
from bjt_sql.model.variables import Variable
from bjt_sql.planner.planning import plan
from bjt_sql.planner.search import PlannedTree
from bjt_sql.planner.steps import Schedule, Step
from bjt_sql.progress import progress_bar
from bjt_sql.sql import Expr
from bjt_sql.tables.writing import rows_of


def plan_for(conditioned: Conditioned) -> PlannedTree:
    """Search for a join tree and its schedule, with a progress bar."""
    with progress_bar("Searching for a plan", 1):
        return plan(conditioned.problem, conditioned.start)


class Propagation(ABC):
    """The computed messages of one schedule. They last as long as their `with` block."""

    conditioned: Conditioned
    planned: PlannedTree
    engine: Engine
    arithmetic: Arithmetic
    computed: int
    """How many steps were run."""
    reused = 0
    """How many more an earlier query had made unnecessary."""
    has_repeated_rows = False
    """Whether a `message` may have several rows for a configuration, which are yet to be added."""

    @abstractmethod
    def total(self) -> Total:
        """Return the marginal for the empty set, or raise ImpossibleEvidence."""

    @abstractmethod
    def marginal(self, index: int) -> Listing:
        """Return the marginal for the query's target at this index."""

    def beliefs(self, index: int) -> pa.Table | None:
        """Return the belief and plausibility of the configurations of the target at this index.

        Return None under any algebra but `belief`.
        """
        return None

    @abstractmethod
    def message(self, step: Step) -> Operand:
        """Return a step's valuation or message in the paper's form, up to a constant factor.

        It needs `keep_all`.
        """

    def with_stand_ins(self, step: Step) -> Operand:
        """Return `message`, with the stand-ins of `Backend.table_rows`, which join faster."""
        return self.message(step)

    def trace_back(self) -> dict[str, Any]:
        """Return each target variable's state in a best configuration. It needs `keep_all`.

        From the last maximizing step to the first, each takes the rows of its combination that
        agree with the states chosen so far, and chooses the best. The packed form has a faster way.
        """
        conditioned, arithmetic = self.conditioned, self.arithmetic.maximizing()
        names, columns = conditioned.names, conditioned.columns
        labels = dict(conditioned.certain)

        def state(name: str) -> Expr:
            return sql.cast(sql.literal(labels[name]), conditioned.variables[name].type)

        for step in reversed(self.planned.schedule.steps):
            deleted = sorted(step.scope - step.domain)
            if not (step.maximizes and deleted):
                continue
            joined = combination(list(map(self.message, step.operands)))
            given = [sql.same(joined.keys[columns[v]].copy(), state(names[v])) for v in step.domain]
            joined.rows.set("where", exp.Where(this=sql.all_of(given)))
            ties = [sql.column(columns[v], "combined") for v in deleted]
            best = sql.select(
                [sql.cast(sql.column(columns[v]), types.TEXT) for v in deleted],
                sql.aliased(arithmetic.finish(joined, group=False), "combined"),
                order=[*arithmetic.best_first(), *ties],
                limit=1,
            )
            labels.update(zip((names[v] for v in deleted), self.engine.run(best)[0], strict=True))
        typed = {f"s{index}": state(name) for index, name in enumerate(labels)}
        row = rows_of(self.engine.fetch(sql.select(typed)))[0] if typed else ()
        states = dict(zip(labels, row, strict=True))
        return {name: states[name] for target in conditioned.query.targets for name in target}


@dataclass(frozen=True)
class Evaluated:
    """The rows of a message, as arrays. Each row has the value mantissa * 2^exponent."""

    codes: Mapping[int, NDArray[np.int64]]
    """The code of each row's state, by the variable's number."""
    mantissas: NDArray[np.float64]
    exponents: NDArray[np.int64]


class Evaluator(Protocol):
    """A back end that runs a schedule which was planned elsewhere, over coded tables."""

    @property
    def engine(self) -> DuckDB: ...

    def evaluate(
        self, conditioned: Conditioned, schedule: Schedule, *, force: bool
    ) -> list[Evaluated]:
        """Run a schedule, and return the rows of its results, with no constant factor left out.

        Without `force`, raise TooLarge if it seems too large.
        """


class Backend(ABC):
    """One network's tables, and a way of passing messages over them."""

    algebra: Algebra
    engine: Engine
    _catalog: Catalog

    @property
    def sources(self) -> Collection[Source]:
        """The source of each of the network's valuations."""
        return self._catalog.sources.values()

    @abstractmethod
    def snapshot(self) -> Snapshot:
        """Return the tables as they stand, checked and measured."""

    @abstractmethod
    def export(self) -> Export:
        """Return the valuations with their states, in the form that the writers of files take."""

    @abstractmethod
    def table_rows(self, table: MeasuredValuation, keys: Sequence[str]) -> exp.Select:
        """Select a table's rows: a stand-in for each variable, named by `keys`, and then its value.

        A *stand-in* is the value by which this back end holds a state. They sort alike on each run.
        """

    @abstractmethod
    def stand_in(self, variable: Variable, label: str | None) -> Expr:
        """Return the SQL constant that stands in for a state. A label of None means NULL."""

    @abstractmethod
    def states(self, variable: Variable) -> pa.Array | None:
        """Return a variable's states as users get them, indexed by their stand-ins.

        Return None if each state stands for itself.
        """

    def plan(self, conditioned: Conditioned) -> PlannedTree:
        """Return the join tree and the schedule for a question, without passing any message."""
        return plan_for(conditioned)

    @abstractmethod
    def propagate(
        self, conditioned: Conditioned, *, force: bool, keep_all: bool = False
    ) -> AbstractContextManager[Propagation]:
        """Plan and pass the messages. Without `force`, raise TooLarge if the plan seems too large.

        Without `keep_all`, a message may be dropped once the steps that read it are done.
        """
