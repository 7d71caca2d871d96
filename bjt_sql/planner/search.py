"""Choosing a deletion sequence: try several, and keep the one whose schedule costs least."""

import gc
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial

from bjt_sql.planner.construction import JoinTree, join_tree, make_binary
from bjt_sql.planner.cost_models import ROUND
from bjt_sql.planner.deletion_sequences import HAS_GOATD, decomposition, min_fill
from bjt_sql.planner.problem import Problem
from bjt_sql.planner.rules_1_and_2 import schedule
from bjt_sql.planner.steps import Schedule, cost_of, rounds_of

# The search is timed by estimate, not by a clock, so that it always ends with the same plan.
# Planning one sequence takes these nanoseconds: for each step, for each variable of each step's
# scope, and once in all.
_EFFORT_PER_STEP = 20_000.0
_EFFORT_PER_VARIABLE_IN_STEP = 1_500.0
_LEAST_EFFORT = 1e6
# By default, a search may take this share of the plan's cost, and at most these nanoseconds.
_SHARE_OF_COST = 0.15
_MOST_EFFORT = 4e9
# The search also ends after this many tries without a clear gain, or more for a costly plan.
_MOST_FRUITLESS_TRIES = 16
# A plan of more nanoseconds takes years and will be refused, and the user should hear so soon.
HOPELESS_COST = 1e17
# Up to this many variables, valuations of one variable are absorbed only on request.
_FEW_VARIABLES = 16

Heuristic = Callable[[Problem], Sequence[int]]


@dataclass(frozen=True)
class PlannedTree:
    """A plan: a problem with its deletion sequence, its binary join tree and its schedule."""

    problem: Problem
    sequence: Sequence[int]
    tree: JoinTree
    schedule: Schedule

    @cached_property
    def cost(self) -> float:
        """The schedule's estimated nanoseconds, by the problem's cost model."""
        return cost_of(self.schedule.steps, self.problem)

    def effort(self) -> float:
        """Estimate the nanoseconds that it takes to plan this problem with one sequence."""
        return _LEAST_EFFORT + sum(
            _EFFORT_PER_STEP + _EFFORT_PER_VARIABLE_IN_STEP * len(step.scope)
            for step in self.schedule.steps
        )

    def worth_improving(self, cost: float) -> bool:
        """Whether work that costs this many nanoseconds would repay a search for a better plan."""
        return 2 * self.effort() < _SHARE_OF_COST * cost


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause Python's garbage collector for a block or a function.

    Plans and their SQL are many objects, and collecting while they grow takes superlinear time.
    """
    if not gc.isenabled():  # Another thread may have paused it, and will then enable it.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@collector_paused()
def plan_from(problem: Problem, start: Sequence[int]) -> PlannedTree:
    """Return the plan that deletes `start` first, and the other variables by weighted min-fill."""
    return plan_for_sequence(problem, min_fill(problem, first=start))


@collector_paused()
def search(
    problem: Problem,
    judge: Callable[[Schedule], float] | None = None,
    limits: tuple[float, float] = (_SHARE_OF_COST, _MOST_EFFORT),
    *,
    shallow: bool = False,
) -> PlannedTree:
    """Try deletion sequences from several heuristics, and return the cheapest plan.

    `judge` gives a schedule's cost, in place of the problem's cost model. `limits` holds the share
    of that cost which the search may take, and its most nanoseconds. With `shallow`, the search
    starts from a sequence of few rounds.
    """

    def cost_by_judge(planned: PlannedTree) -> float:
        return planned.cost if judge is None else judge(planned.schedule)

    share, most = limits
    best = plan_for_sequence(problem, min_fill(problem, shallow=shallow))
    cost = cost_by_judge(best)
    effort = best.effort()
    spent, fruitless = 0.0, 0
    seen = {tuple(best.sequence)}
    for heuristic, weight in _heuristics(best, shallow):
        spent += weight * effort
        fruitless += 1
        is_hopeless = cost > HOPELESS_COST and spent > most / 2
        budget = min(share * cost, most)
        is_stuck = fruitless > _MOST_FRUITLESS_TRIES * max(cost / most, 1)
        if spent >= budget or is_stuck or is_hopeless:
            break
        if (sequence := tuple(heuristic(problem))) not in seen:
            seen.add(sequence)
            other = plan_for_sequence(problem, sequence)
            if (other_cost := cost_by_judge(other)) < cost:
                if other_cost < 0.95 * cost:
                    fruitless = 0
                best, cost = other, other_cost
    return best


def plan_for_sequence(
    problem: Problem, sequence: Sequence[int], *, absorb: bool = False
) -> PlannedTree:
    """Return the plan for a whole deletion sequence, with any maximized variables moved to its end.

    With `absorb`, valuations of one variable are joined to others before any deletion. That is also
    done unasked in a network that has many of them, unless it is small.
    """
    singletons = sum(len(shape.domain) == 1 for shape in problem.valuations)
    absorb = absorb or 4 * singletons > len(sequence) > _FEW_VARIABLES
    if problem.maximized is not None:
        sequence = sorted(sequence, key=problem.maximized.__contains__)
    tree = make_binary(problem, join_tree(problem, sequence, absorb=absorb))
    return PlannedTree(problem, sequence, tree, schedule(problem, tree))


def _heuristics(first: PlannedTree, was_shallow: bool) -> Iterator[tuple[Heuristic, float]]:
    """Yield heuristics to try after the plan `first`, without end.

    Each comes with its effort, as a multiple of min-fill's. `was_shallow` says whether `first` came
    from a shallow sequence.
    """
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
