"""Choosing a deletion sequence: try several, and keep the one whose schedule costs least."""

import gc
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from bjt_sql.planner.construction import JoinTree, binary_join_tree
from bjt_sql.planner.deletion_sequences import HAS_GOATD, decomposition, min_fill
from bjt_sql.planner.problem import Problem
from bjt_sql.planner.rules_1_and_2 import schedule
from bjt_sql.planner.steps import Schedule

# The search is timed by estimate, not by a clock, so that it always ends with the same plan.
_EFFORT_PER_STEP = 20_000.0
_EFFORT_PER_VARIABLE_IN_STEP = 1_500.0
_LEAST_EFFORT = 1e6
_SHARE_OF_COST = 0.15
_MOST_EFFORT = 4e9
# The search also ends once it has gone this many tries without a clear gain.
_PATIENCE = 16
# A plan of years will be refused, and the user should hear so soon.
_HOPELESS_COST = 1e17

Heuristic = Callable[[Problem], Sequence[int]]


@dataclass(frozen=True)
class Planned:
    sequence: Sequence[int]
    tree: JoinTree
    schedule: Schedule
    absorb: bool
    """Whether valuations of one variable were joined to others before any deletion."""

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


def plan(problem: Problem, start: Sequence[int] | None) -> Planned:
    return search(problem) if start is None else plan_from(problem, start)


@collector_paused()
def plan_from(problem: Problem, start: Sequence[int], *, absorb: bool = False) -> Planned:
    """Delete these variables first, and any others by weighted min-fill."""
    return planned_with(problem, min_fill(problem, first=start), absorb=absorb)


@collector_paused()
def search(problem: Problem, cost_of: Callable[[Schedule], float] = Schedule.cost) -> Planned:
    best = plan_from(problem, ())
    cost = cost_of(best.schedule)
    effort = best.effort()
    spent, fruitless = 0.0, 0
    # Absorbing valuations of one variable into larger ones matters only where there are many.
    absorb = 4 * sum(len(shape.domain) == 1 for shape in problem.valuations) > len(best.sequence)
    seen = set() if absorb else {tuple(best.sequence)}
    for heuristic, weight in _heuristics(best):
        spent += weight * effort
        fruitless += 1
        hopeless = cost > _HOPELESS_COST and spent > _MOST_EFFORT / 2
        budget = min(_SHARE_OF_COST * cost, _MOST_EFFORT)
        if spent >= budget or fruitless > _PATIENCE * max(cost / _MOST_EFFORT, 1) or hopeless:
            break
        if (sequence := tuple(heuristic(problem))) not in seen:
            seen.add(sequence)
            other = planned_with(problem, sequence, absorb=absorb)
            if (other_cost := cost_of(other.schedule)) < cost:
                fruitless = 0 if other_cost < 0.95 * cost else fruitless
                best, cost = other, other_cost
    return best


def planned_with(problem: Problem, sequence: Sequence[int], *, absorb: bool) -> Planned:
    if problem.maximized is not None:
        sequence = sorted(sequence, key=problem.maximized.__contains__)
    tree = binary_join_tree(problem, sequence, absorb=absorb)
    return Planned(sequence, tree, schedule(problem, tree), absorb)


def _heuristics(first: Planned) -> Iterator[tuple[Heuristic, float]]:
    """Each with its effort, as a multiple of min-fill's."""
    if first.schedule.cost() > 2 * sum(step.cost for step in first.schedule.steps):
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
