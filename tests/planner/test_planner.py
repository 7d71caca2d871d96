"""The planner alone, with no database."""

import random
from collections import Counter

import pytest

from bjt_sql.planner import search as searching
from bjt_sql.planner.deletion_sequences import HAS_GOATD, decomposition, min_fill
from bjt_sql.planner.operation_counts import binary_combinations, non_binary_combinations
from bjt_sql.planner.problem import Problem, Shape
from bjt_sql.planner.search import plan_from, search


def problem_of(sizes, domains, targets):
    shapes = Problem(sizes, [], [])
    valuations = [Shape(frozenset(d), shapes.configurations(d)) for d in domains]
    return Problem(sizes, valuations, [frozenset(t) for t in targets], normalised=True)


def random_problem(rng):
    count = rng.randint(1, 14)

    def subset(pool, least):
        return rng.sample(pool, rng.randint(least, min(3, len(pool))))

    domains = [subset(range(count), 0) for _ in range(rng.randint(0, 45))]
    held = sorted(set().union(*domains))
    targets = [subset(held, 1) for _ in range(rng.randint(0, 6))] if held else []
    return problem_of([rng.randint(1, 4) for _ in range(count)], domains, targets)


def grid(side):
    edges = [(v, v + 1) for v in range(side * side) if (v + 1) % side]
    edges += [(v, v + side) for v in range(side * (side - 1))]
    return problem_of([2] * side * side, edges, [[v] for v in range(side * side)])


def test_example_1_combines_alpha_and_beta_on_24_configurations_not_120():
    w, x, y, z = range(4)
    domains = [(w, x), (w, y), (w, z), (x, y, z)]
    problem = problem_of([2, 3, 4, 5], domains, domains)
    planned = plan_from(problem, [w])
    alpha_beta = [s for s in planned.schedule.steps if {o.valuation for o in s.operands} == {0, 1}]
    assert [problem.configurations(step.scope) for step in alpha_beta] == [24]

    # Otherwise they meet, like all else that holds W, only in the node for every variable.
    others = non_binary_combinations(problem, planned.sequence)
    meeting = [domain for domain, count in others if {w, x, y} <= domain and count]
    assert [problem.configurations(domain) for domain in meeting] == [120]


def test_example_2_does_9_combinations_at_d_not_13():
    d, *symptoms = range(5)
    domains = [[d], *([d, s] for s in symptoms), [1], [2]]
    problem = problem_of([2] * 5, domains, [[v] for v in range(5)])
    planned = plan_from(problem, symptoms)
    at_d = [s for s in planned.schedule.steps if planned.tree.nodes[s.node].domain == {d}]
    assert sum(len(step.operands) == 2 for step in at_d) == 9
    assert sum(n for domain, n in binary_combinations(planned.schedule) if domain == {d}) == 9
    others = non_binary_combinations(problem, planned.sequence)
    assert sum(count for domain, count in others if domain == {d}) == 13


@pytest.mark.parametrize("seed", range(200))
def test_the_tree_is_a_binary_join_tree(seed):
    rng = random.Random(seed)
    problem = random_problem(rng)
    variables = list(problem.graph())
    planned = plan_from(problem, rng.sample(variables, rng.randint(0, len(variables))))
    assert_binary_join_tree(problem, planned.tree)


def assert_binary_join_tree(problem, tree):
    nodes, edges = tree.nodes, tree.edges()
    assert sorted(child for _, child in edges) == list(range(1, len(nodes)))
    assert max(Counter(end for edge in edges for end in edge).values(), default=0) <= 3
    assert all(len(node.children) + (node.valuation is not None) <= 2 for node in nodes)
    for variable in problem.graph():  # In a tree, n nodes with n - 1 edges are connected.
        holders = {node.id for node in nodes if variable in node.domain}
        assert sum(set(edge) <= holders for edge in edges) == len(holders) - 1
    placed = sorted((n.valuation, n.domain) for n in nodes if n.valuation is not None)
    assert placed == list(enumerate(shape.domain for shape in problem.valuations))
    assert [home.domain for home in tree.homes] == problem.targets


@pytest.mark.parametrize("seed", range(200))
def test_each_step_is_pairwise_needed_and_done_once(seed):
    problem = random_problem(random.Random(seed))
    planned = search(problem)
    schedule = planned.schedule
    done = set(schedule.inputs)
    for step in schedule.steps:
        assert len(step.operands) in (1, 2)
        assert set(step.operands) <= done
        assert step.domain <= step.scope <= planned.tree.nodes[step.node].domain
        done.add(step)
    assert done == {*schedule.results, *(o for step in schedule.steps for o in step.operands)}
    pairs = [frozenset(step.operands) for step in schedule.steps if len(step.operands) == 2]
    assert len(set(pairs)) == len(pairs)
    assert [step.domain for step in schedule.marginals] == problem.targets


def test_one_target_needs_only_the_messages_towards_it():
    chain = [(v, v + 1) for v in range(20)]
    for target in range(21):
        schedule = search(problem_of([2] * 21, chain, [[target]])).schedule
        assert len(binary_combinations(schedule)) == 19


@pytest.mark.parametrize("seed", range(30))
def test_min_fill_always_deletes_a_variable_of_least_fill(seed):
    problem = random_problem(random.Random(seed))
    graph, sizes = problem.graph(), problem.sizes

    def fill(v):
        return sum(sizes[a] * sizes[b] for a in graph[v] for b in graph[v] - graph[a] if a < b)

    for variable in min_fill(problem):
        assert fill(variable) == min(map(fill, graph))
        for other in (near := graph.pop(variable)):
            graph[other] = (graph[other] | near) - {other, variable}
    assert not graph


@pytest.mark.sweep(3)
@pytest.mark.skipif(not HAS_GOATD, reason="goatd has no wheel here")
@pytest.mark.parametrize("seed", range(30))
def test_goatd_gives_a_whole_sequence(seed):
    problem = random_problem(random.Random(seed))
    for order, options in [("flowcutter", {"steps": 100}), ("portfolio", {})]:
        assert sorted(decomposition(problem, order, **options)) == list(problem.graph())


@pytest.mark.slow
@pytest.mark.parametrize("with_goatd", [False, HAS_GOATD])
def test_the_search_beats_min_fill_and_repeats_itself(monkeypatch, with_goatd):
    monkeypatch.setattr(searching, "HAS_GOATD", with_goatd)
    first, second = search(grid(19)), search(grid(19))
    assert first.sequence == second.sequence
    assert first.schedule.cost() < plan_from(grid(19), []).schedule.cost()


def test_a_long_chain_is_folded_into_few_rounds():
    chain = problem_of([2] * 501, [(v, v + 1) for v in range(500)], [[v] for v in range(501)])
    assert rounds(search(chain).schedule.steps) < 60


def rounds(steps):
    depth = {}
    for step in steps:
        depth[step] = 1 + max(depth.get(operand, 0) for operand in step.operands)
    return max(depth.values())


def test_a_star_has_linearly_many_steps_in_few_rounds():
    star = problem_of([2] * 2001, [(0, v) for v in range(1, 2001)], [[v] for v in range(2001)])
    steps = search(star).schedule.steps
    assert len(steps) <= 5 * 2001
    assert rounds(steps) < 30
