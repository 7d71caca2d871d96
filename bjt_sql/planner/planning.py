"""The plan for one query: search for a deletion sequence, and then anneal its tree.

A plan is a function of its sequence, so the sequence pins it. Only the search for a sequence may
look at a clock, and only for a plan that is still estimated at over `REPEATS_UP_TO`.
"""

import itertools
import time
from collections.abc import Sequence

from bjt_sql.planner import annealing
from bjt_sql.planner.contraction import Pairs, pairs_of, tree_of
from bjt_sql.planner.deletion_sequences import HAS_GOATD, decomposition, min_fill
from bjt_sql.planner.problem import Problem
from bjt_sql.planner.rules_1_and_2 import schedule
from bjt_sql.planner.search import (
    HOPELESS_COST,
    PlannedTree,
    collector_paused,
    plan_for_sequence,
    plan_from,
    search,
)
from bjt_sql.settings import SETTINGS

# A plan that costs up to this many nanoseconds is the same on every run.
REPEATS_UP_TO = 10e9
# Each budget is a share of the plan's cost, and at most so many nanoseconds.
_SEARCH_BUDGET = 0.06, 0.6e9
_ANNEALING_BUDGET = 0.1, 2.5e9
_FORCED_ANNEALING_BUDGET = 1e9, 2e6
_PORTFOLIO_BUDGET = 0.02, 2e9
# A plan is annealed only if it costs this many times the effort of making it.
# Annealing saves about a third, and the schedule must be made again.
_LEAST_COST_PER_EFFORT = 6
# Below this `rough_size`, in configurations, the rounds take longer than the rows.
_SMALL_SIZE = 5e4


@collector_paused()
def plan(problem: Problem, start: Sequence[int] | None = None) -> PlannedTree:
    """Return the cheapest plan that searching, annealing and restarting find within their budgets.

    If `start` is given, there is no search: the deletion sequence begins with those variables.
    """
    if start is not None:
        return _anneal_if_worthwhile(plan_from(problem, start))[0]
    began = time.perf_counter_ns()
    shallow = problem.rough_size < _SMALL_SIZE
    best, effort = _anneal_if_worthwhile(search(problem, limits=_SEARCH_BUDGET, shallow=shallow))
    spent, fruitless = effort, 0
    for seed in itertools.count(1):
        # The tree decides which of several best configurations is found, so no clock may.
        by_clock = (
            best.cost > REPEATS_UP_TO and problem.maximized is None and not problem.must_repeat
        )
        spent = time.perf_counter_ns() - began if by_clock else spent + best.effort()
        is_hopeless = best.cost > HOPELESS_COST and seed > 1
        if (
            spent + effort > _allowed_effort(SETTINGS.restart_budget, best)
            or fruitless >= SETTINGS.most_fruitless_restarts
            or is_hopeless
        ):
            break
        time_limit = _allowed_effort(_PORTFOLIO_BUDGET, best) if by_clock else None
        sequence = proposed_sequence(problem, seed, time_limit)
        other, effort = _anneal_if_worthwhile(plan_for_sequence(problem, sequence))
        spent += effort + 2.5 * other.effort()
        fruitless = 0 if other.cost < 0.9 * best.cost else fruitless + 1
        best = min(best, other, key=lambda planned: planned.cost)
    return best


def _allowed_effort(budget: tuple[float, float], planned: PlannedTree) -> float:
    """Return the nanoseconds that a budget of (share of the cost, limit) allows for this plan."""
    share, most = budget
    return min(share * planned.cost, most)


def proposed_sequence(problem: Problem, seed: int, budget: float | None) -> Sequence[int]:
    """Return another deletion sequence for a restart, from goatd's portfolio or from min-fill.

    `budget` is a time limit for the portfolio in nanoseconds. With None, no clock is consulted.
    """
    # goatd takes no account of the numbers of states, so min-fill has its turns too.
    if not HAS_GOATD or not seed % 3:
        return min_fill(problem, seed=seed)
    clock = {} if budget is None else {"budget_ms": int(budget / 1e6) + 1}
    return decomposition(problem, "portfolio", seed=seed, **clock)


def _anneal_if_worthwhile(planned: PlannedTree) -> tuple[PlannedTree, float]:
    """Return the cheaper of the plan and its annealed form, and the effort that annealing took.

    Where annealing is unsafe or would not pay, the plan is returned with an effort of 0.
    """
    problem, maximized = planned.problem, planned.problem.maximized
    # A rotation could move a maximization in front of a sum.
    sums_and_maximizes = maximized is not None and not maximized.issuperset(planned.sequence)
    pays = planned.cost > _LEAST_COST_PER_EFFORT * planned.effort()
    if (
        sums_and_maximizes
        or len(problem.valuations) < 3
        or len(problem.sizes) > annealing.MOST_VARIABLES
        or planned.cost >= 100 * HOPELESS_COST
        or not (pays or SETTINGS.always_anneal)
    ):
        return planned, 0.0
    limits = _FORCED_ANNEALING_BUDGET if SETTINGS.always_anneal else _ANNEALING_BUDGET
    pairs, effort = annealing.annealed(problem, pairs_of(problem, planned.tree), *limits)
    other = plan_of(problem, pairs, planned.sequence)
    return min(planned, other, key=lambda candidate: candidate.cost), effort + other.effort()


@collector_paused()
def plan_of(problem: Problem, pairs: Pairs, sequence: Sequence[int]) -> PlannedTree:
    """Return the plan for a contraction tree. `sequence` is only recorded as the tree's origin."""
    tree = tree_of(problem, pairs)
    return PlannedTree(problem, sequence, tree, schedule(problem, tree))
