"""Choosing a deletion sequence: try several, and keep the one whose schedule costs least."""

import gc
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial

from bjt_sql.planner.construction import JoinTree, binary_join_tree
from bjt_sql.planner.cost_models import ROUND
from bjt_sql.planner.deletion_sequences import HAS_GOATD, decomposition, min_fill
from bjt_sql.planner.problem import Problem
from bjt_sql.planner.rules_1_and_2 import schedule
from bjt_sql.planner.steps import Schedule, cost_of, rounds_of

# The search is timed by estimate, not by a clock, so that it always ends with the same plan.
_EFFORT_PER_STEP = 20_000.0
_EFFORT_PER_VARIABLE_IN_STEP = 1_500.0
_LEAST_EFFORT = 1e6
_SHARE_OF_COST = 0.15
_MOST_EFFORT = 4e9
# The search also ends once it has gone this many tries without a clear gain.
_PATIENCE = 16
# A plan of years will be refused, and the user should hear so soon.
HOPELESS_COST = 1e17
_FEW_VARIABLES = 16

Heuristic = Callable[[Problem], Sequence[int]]


@dataclass(frozen=True)
class PlannedTree:
    problem: Problem
    sequence: Sequence[int]
    tree: JoinTree
    schedule: Schedule

    @cached_property
    def cost(self) -> float:
        return cost_of(self.schedule.steps, self.problem)

    def effort(self) -> float:
        """Roughly the nanoseconds that it takes to plan with one sequence."""
        return _LEAST_EFFORT + sum(
            _EFFORT_PER_STEP + _EFFORT_PER_VARIABLE_IN_STEP * len(step.scope)
            for step in self.schedule.steps
        )

    def worth_improving(self, cost: float) -> bool:
        return 2 * self.effort() < _SHARE_OF_COST * cost


@contextmanager
def collector_paused() -> Iterator[None]:
    """Plans and their SQL are many objects; collecting while they grow is superlinear."""
    if not gc.isenabled():  # Perhaps by another thread, which will enable it.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@collector_paused()
def plan_from(problem: Problem, start: Sequence[int]) -> PlannedTree:
    """Delete these variables first, and any others by weighted min-fill."""
    return planned_with(problem, min_fill(problem, first=start))


@collector_paused()
def search(
    problem: Problem,
    judge: Callable[[Schedule], float] | None = None,
    limits: tuple[float, float] = (_SHARE_OF_COST, _MOST_EFFORT),
    *,
    shallow: bool = False,
) -> PlannedTree:
    """`judge` replaces the model of costs. The search takes a share of the cost, up to a limit.

    With `shallow`, it starts from a sequence of few rounds.
    """

    def judged(planned: PlannedTree) -> float:
        return planned.cost if judge is None else judge(planned.schedule)

    (share, most), best = limits, planned_with(problem, min_fill(problem, shallow=shallow))
    cost = judged(best)
    effort = best.effort()
    spent, fruitless = 0.0, 0
    seen = {tuple(best.sequence)}
    for heuristic, weight in _heuristics(best, shallow):
        spent += weight * effort
        fruitless += 1
        hopeless = cost > HOPELESS_COST and spent > most / 2
        budget = min(share * cost, most)
        if spent >= budget or fruitless > _PATIENCE * max(cost / most, 1) or hopeless:
            break
        if (sequence := tuple(heuristic(problem))) not in seen:
            seen.add(sequence)
            other = planned_with(problem, sequence)
            if (other_cost := judged(other)) < cost:
                fruitless = 0 if other_cost < 0.95 * cost else fruitless
                best, cost = other, other_cost
    return best


def planned_with(problem: Problem, sequence: Sequence[int], *, absorb: bool = False) -> PlannedTree:
    """With `absorb`, valuations of one variable are joined to others before any deletion.

    So they are in any network that has many of them, unless it is small.
    """
    singletons = sum(len(shape.domain) == 1 for shape in problem.valuations)
    absorb = absorb or 4 * singletons > len(sequence) > _FEW_VARIABLES
    if problem.maximized is not None:
        sequence = sorted(sequence, key=problem.maximized.__contains__)
    tree = binary_join_tree(problem, sequence, absorb=absorb)
    return PlannedTree(problem, sequence, tree, schedule(problem, tree))


def _heuristics(first: PlannedTree, was_shallow: bool) -> Iterator[tuple[Heuristic, float]]:
    """Each with its effort, as a multiple of min-fill's."""
    if not was_shallow and 2 * ROUND * rounds_of(first.schedule.steps) > first.cost:
        yield partial(min_fill, shallow=True), 0.5
    if HAS_GOATD:
        # On a smaller graph, FlowCutter takes most of a second whatever its budget.
        if len(first.sequence) >= 100:
            yield partial(decomposition, order="flowcutter", steps=100), 1.2
        yield partial(decomposition, order="portfolio"), 2.5
    yield partial(min_fill, weighted=False), 1
    for seed in itertools.count(1):
        yield partial(min_fill, seed=seed), 1
        if HAS_GOATD:
            yield partial(decomposition, order="minfill", ties="sample", seed=seed), 1
            if seed % 4 == 0:
                yield partial(decomposition, order="portfolio", seed=seed), 2.5
