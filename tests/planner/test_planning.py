"""Annealing, the search by the clock, and a tree that is kept for another problem."""

import dataclasses
import itertools
import random

import pytest

from bjt_sql.planner import annealing, planning
from bjt_sql.planner.contraction import leaves_of, pairs_of, with_leaves
from bjt_sql.planner.cost_models import packed_cost
from bjt_sql.planner.deletion_sequences import HAS_GOATD
from bjt_sql.planner.planning import plan, plan_of
from bjt_sql.planner.search import plan_from
from tests.inference import passes
from tests.planner.test_planner import assert_binary_join_tree, grid, problem_of, random_problem


def outline(planned):
    return [(step.scope, step.domain) for step in planned.schedule.steps]


@pytest.mark.parametrize("seed", range(60))
def test_rotated_and_grafted_trees_are_binary_join_trees(monkeypatch, seed):
    passes.apply(monkeypatch, passes.ALWAYS_ANNEAL)
    rng = random.Random(seed)
    problem, other = random_problem(rng), random_problem(rng)
    pairs = pairs_of(problem, plan_from(problem, ()).tree)
    if pairs:
        pairs, _ = annealing.annealed(problem, pairs, 1e9, 2e6)
    assert_binary_join_tree(problem, plan_of(problem, pairs, ()).tree)
    earlier, later = (rng.sample(range(60), len(leaves_of(p))) for p in (problem, other))
    pairs = with_leaves(pairs, earlier, later, leaves_of(other))
    assert_binary_join_tree(other, plan_of(other, pairs, ()).tree)


def test_annealing_estimates_messages_as_the_schedule_does():
    problem = dataclasses.replace(grid(12), targets=[], cost_model=packed_cost)
    sparse = [dataclasses.replace(shape, rows=3) for shape in problem.valuations]
    problem = dataclasses.replace(problem, valuations=sparse)
    planned = plan_from(problem, ())
    own = sum(annealing._Tree(problem, pairs_of(problem, planned.tree)).costs)
    assert own == pytest.approx(sum(s.cost_in(problem) for s in planned.schedule.steps), rel=0.01)


def test_annealing_pays_repeats_and_is_pinned_by_the_sequence(monkeypatch):
    problem = dataclasses.replace(grid(16), cost_model=packed_cost)
    monkeypatch.setattr(planning.time, "perf_counter_ns", lambda: random.getrandbits(60))
    first = plan(problem)
    assert first.cost < 0.8 * plan_from(problem, first.sequence).cost
    assert outline(first) == outline(plan(problem)) == outline(plan(problem, first.sequence))


@pytest.mark.skipif(not HAS_GOATD, reason="goatd has no wheel here")
@pytest.mark.parametrize("is_best", [False, True])
def test_only_a_long_plan_for_marginals_is_sought_by_the_clock(monkeypatch, is_best):
    problem = problem_of([9] * 14, itertools.combinations(range(14), 2), [])
    if is_best:
        problem = dataclasses.replace(problem, maximized=frozenset(range(14)))
    budgets, decomposition = [], planning.decomposition

    def watched(problem, order, **options):
        budgets.append(options.pop("budget_ms", None))
        return decomposition(problem, order, **options)

    passes.apply(monkeypatch, (planning, "decomposition", watched), passes.ALWAYS_ANNEAL)
    planned = plan(problem)
    assert planned.cost > planning.REPEATS_UP_TO
    assert {budget is None for budget in budgets} == {is_best}
    assert outline(plan(problem, planned.sequence)) == outline(planned)
