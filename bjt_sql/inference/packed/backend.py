"""The packed back end: it plans each query, and reuses the trees and messages of earlier ones."""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.coded import VALUATION, CodedSnapshot, CodedValuation, code_columns
from bjt_sql.catalog.export import CodedExport
from bjt_sql.catalog.snapshot import MeasuredValuation
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.formats.contents import Export
from bjt_sql.inference.backend import Backend, Evaluated, Propagation, plan_for
from bjt_sql.inference.capacity import check_capacity
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.inference.packed.cache import MessageCache
from bjt_sql.inference.packed.consistency import without_filtered_states, without_impossible_states
from bjt_sql.inference.packed.keys import lay_out
from bjt_sql.inference.packed.run import Run
from bjt_sql.inference.packed.unpacking import PackedPropagation, fetch_results, position_of_code
from bjt_sql.model.variables import Variable
from bjt_sql.planner.contraction import leaves_of, pairs_of, with_leaves
from bjt_sql.planner.cost_models import packed_cost
from bjt_sql.planner.planning import plan_of
from bjt_sql.planner.search import PlannedTree, collector_paused
from bjt_sql.planner.steps import Schedule, cost_of
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr

# Messages that are kept for later queries take at most this share of the database's memory.
_KEPT_SHARE_OF_MEMORY = 0.125
# An earlier tree can always take in this many new leaves.
_FEW_LEAVES = 16


@dataclasses.dataclass(frozen=True)
class _EarlierPlan:
    """The plan of an earlier query, with names for its numbered variables and leaves."""

    planned: PlannedTree
    variables: list[str]
    leaves: list[Hashable]
    searched_cost: float
    """The cost of the last plan that came from a search, rather than from adapting a tree."""


class PackedBackend(Backend):
    """The back end that works on coded copies of the tables. It lasts as long as the network.

    Its stand-in for a state is the state's position. Unlike a code, that does not depend on what
    was loaded earlier.
    """

    engine: DuckDB
    _snapshot: CodedSnapshot

    def __init__(self, catalog: Catalog) -> None:
        self._catalog, self.engine, self.algebra = catalog, catalog.work, catalog.algebra
        self._memory = self.engine.memory_bytes()
        budget = min(_KEPT_SHARE_OF_MEMORY * self._memory, SETTINGS.most_cached_bytes)
        self._cache = MessageCache(self.engine, budget)
        # Messages can be reused only in a tree of the same shape, with keys of the same layout.
        self._last: _EarlierPlan | None = None
        self._offsets: dict[str, int] = {}

    def snapshot(self) -> CodedSnapshot:
        self._snapshot = self._catalog.snapshot()
        return self._snapshot

    def table_rows(self, table: MeasuredValuation, keys: Sequence[str]) -> exp.Select:
        assert isinstance(table, CodedValuation)
        codes = map(sql.column, code_columns(len(keys)))
        positions = map(partial(position_of_code, self._snapshot), table.variables, codes)
        return sql.select(
            {**dict(zip(keys, positions, strict=True)), VALUE: sql.column(VALUE)},
            table.table.reference(),
            where=[sql.equal(sql.column(VALUATION), table.id)],
        )

    def stand_in(self, variable: Variable, label: str | None) -> Expr:
        return sql.literal(len(variable.states) if label is None else variable.positions[label])

    def states(self, variable: Variable) -> pa.Array:
        # The positions after the last state stand for NULL.
        last = max(self._snapshot.codebooks[variable.name].positions(variable), default=0)
        return variable.typed([*variable.states, *[None] * (last + 1 - len(variable.states))])

    def export(self) -> Export:
        return CodedExport(self.engine, self.snapshot(), self.algebra)

    def evaluate(
        self, conditioned: Conditioned, schedule: Schedule, *, force: bool
    ) -> list[Evaluated]:
        """Run a schedule that was planned elsewhere, and return its results unnormalised.

        No message is kept. Without `force`, a schedule that seems too large is refused.
        """
        if not force:
            check_capacity(self.engine, conditioned, schedule.steps)
        steps = [*schedule.inputs, *schedule.steps]
        deleted = [variable for step in steps for variable in sorted(step.scope - step.domain)]
        layout = lay_out(
            [step.scope or step.domain for step in steps],
            list(dict.fromkeys([*deleted, *conditioned.numbers.values()])),
            [len(conditioned.codebooks[name].labels) for name in conditioned.numbers],
            {},
        )
        cache = MessageCache(self.engine, 0)
        # Nothing is pivoted: the problem's sizes may be estimates, but columns would be real.
        run = Run(self.engine, cache, conditioned, schedule, layout, pivots=False)
        try:
            run.compute()
            return fetch_results(self.engine, run)
        finally:
            cache.discard(run.tables)

    @contextmanager
    def propagate(
        self, conditioned: Conditioned, *, force: bool, keep_all: bool = False
    ) -> Iterator[Propagation]:
        problem = dataclasses.replace(conditioned.problem, cost_model=packed_cost)
        conditioned = dataclasses.replace(conditioned, problem=problem)
        conditioned = without_impossible_states(self.engine, without_filtered_states(conditioned))
        if keep_all:  # The plan is fresh, since the tree and the keys decide what a trace finds.
            planned = plan_for(conditioned)
            run = self._prepare_run(conditioned, planned, keep_all=True)
        else:
            planned, run, searched_cost = self._reuse_or_plan(conditioned)
        if not force:
            check_capacity(self.engine, conditioned, run.steps)
        if not keep_all:
            names = conditioned.names
            self._offsets.update({names[v]: offset for v, offset in run.layout.offsets.items()})
            if conditioned.start is None:
                self._last = _EarlierPlan(planned, names, _leaf_names(conditioned), searched_cost)
        try:
            # A tie between two sums must be broken in the same way on every run.
            may_vary = not keep_all or all(step.maximizes for step in run.steps)
            run.compute(memory=self._memory if may_vary else 0)
            yield PackedPropagation(self.engine, planned, run)
        except BaseException:
            # An empty round ends a batch early, so after impossible evidence, too, messages
            # may lack their rows.
            self._cache.discard(run.tables)
            raise
        finally:
            self._cache.release_all()

    @collector_paused()
    def _reuse_or_plan(self, conditioned: Conditioned) -> tuple[PlannedTree, Run, float]:
        """Return a plan, its run, and the cost of the last plan that came from a search.

        The last query's tree is kept, adapted if need be, unless a fresh plan is worth searching
        for and costs less than what is left to compute on that tree, or adapting has widened it.
        """
        problem, last = conditioned.problem, self._last
        if last is None or conditioned.start is not None or _has_outgrown(last, conditioned):
            planned = plan_for(conditioned)
        elif (last.variables, last.planned.problem) == (conditioned.names, problem):
            return last.planned, self._prepare_run(conditioned, last.planned), last.searched_cost
        else:
            planned = _adapt_plan(last, conditioned)
            run = self._prepare_run(conditioned, planned)
            remaining = cost_of(run.steps, problem)
            # With the same variables, the tree was chosen for much the same problem.
            is_alike = last.variables == conditioned.names and planned.cost < 2 * last.searched_cost
            # A wide step of sparse tables can have many times its estimated rows.
            is_widened = _width(planned) > max(_width(last.planned), SETTINGS.large_step_rows)
            if is_alike or not (is_widened or planned.worth_improving(remaining)):
                return planned, run, last.searched_cost
            fresh = plan_for(conditioned)
            if fresh.cost >= remaining and not (is_widened and _width(fresh) < _width(planned)):
                return planned, run, fresh.cost
            planned = fresh
        return planned, self._prepare_run(conditioned, planned), planned.cost

    def _prepare_run(
        self, conditioned: Conditioned, planned: PlannedTree, *, keep_all: bool = False
    ) -> Run:
        """Lay out the keys for a plan, and return its run, which has computed nothing yet.

        Variables keep the bits that they had in earlier queries, except with `keep_all`.
        """
        schedule, numbers = planned.schedule, conditioned.numbers
        offsets = {} if keep_all else self._offsets
        layout = lay_out(
            [*(step.domain for step in schedule.inputs), *(step.scope for step in schedule.steps)],
            planned.sequence,
            [len(conditioned.codebooks[name].labels) for name in numbers],
            {numbers[name]: offset for name, offset in offsets.items() if name in numbers},
        )
        return Run(self.engine, self._cache, conditioned, schedule, layout, keep_all=keep_all)


def _leaf_names(conditioned: Conditioned) -> list[Hashable]:
    """Return a name for each leaf of the contraction tree that stays the same between queries."""
    names, inputs = conditioned.names, conditioned.inputs
    joint = leaves_of(conditioned.problem)[len(inputs) :]
    return [
        *((type(valuation), valuation.name) for valuation in inputs),
        *(frozenset(names[variable] for variable in target) for target in joint),
    ]


def _has_outgrown(earlier: _EarlierPlan, conditioned: Conditioned) -> bool:
    """Whether the query has too many new leaves for the earlier tree to be worth adapting.

    With many new leaves there is little to reuse, and they would hang in long chains.
    """
    new = len(set(_leaf_names(conditioned)).difference(earlier.leaves))
    return new > max(_FEW_LEAVES, len(earlier.leaves) / 4)


def _width(planned: PlannedTree) -> float:
    """Return the most rows that a step of the plan could join: its configurations."""
    scopes = (step.scope for step in planned.schedule.steps)
    return max(map(planned.problem.configurations, scopes), default=0)


def _adapt_plan(earlier: _EarlierPlan, conditioned: Conditioned) -> PlannedTree:
    """Return a plan for the new query whose tree differs as little as possible from the earlier."""
    problem, before = conditioned.problem, earlier.planned
    pairs = with_leaves(
        pairs_of(before.problem, before.tree),
        earlier.leaves,
        _leaf_names(conditioned),
        leaves_of(problem),
    )
    sequence = dict.fromkeys([*(earlier.variables[v] for v in before.sequence), *conditioned.names])
    return plan_of(problem, pairs, conditioned.numbered(list(sequence)))
