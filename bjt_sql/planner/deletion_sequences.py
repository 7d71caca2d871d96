"""Heuristics that propose a deletion sequence."""

import heapq
import math
import random
from collections.abc import Sequence
from typing import Any

from bjt_sql.planner.problem import Problem

try:
    import goatd
except ImportError:  # It has no wheel for some platforms.
    HAS_GOATD = False
else:
    HAS_GOATD = True

_SMALL_TABLE = 512


class _FillGraph:
    """A graph that knows, for each vertex, the weight of the edges that deleting it would add.

    The weights are updated rather than recounted, or a variable with thousands of children
    would make each deletion cost as much as the whole.
    """

    def __init__(self, neighbours: dict[int, set[int]], weights: Sequence[float]) -> None:
        self.neighbours = neighbours
        self._weights = weights
        weight = weights.__getitem__
        self._around = {v: sum(map(weight, near)) for v, near in neighbours.items()}
        self.fill = {
            v: sum(
                weights[u] * (self._around[v] - weights[u] - sum(map(weight, near & neighbours[u])))
                for u in near
            )
            // 2
            for v, near in neighbours.items()
        }

    def delete(self, vertex: int) -> set[int]:
        """Join the vertex's neighbours, remove it, and return those whose fill has changed."""
        weights, near = self._weights, self.neighbours[vertex]
        changed = set(near)
        if self.fill[vertex]:
            for a in near:
                for b in near - self.neighbours[a]:
                    if a != b:
                        changed |= self._join(a, b)
        for a in near:
            self.neighbours[a].remove(vertex)
            self._around[a] -= weights[vertex]
            self.fill[a] -= weights[vertex] * (self._around[a] - self._around[vertex] + weights[a])
        del self.neighbours[vertex]
        return changed - {vertex}

    def _join(self, a: int, b: int) -> set[int]:
        weights, fill = self._weights, self.fill
        common = self.neighbours[a] & self.neighbours[b]
        edge, shared = weights[a] * weights[b], sum(map(weights.__getitem__, common))
        for other in common:
            fill[other] -= edge
        for one, other in (a, b), (b, a):
            fill[one] += weights[other] * (self._around[one] - shared)
            self._around[one] += weights[other]
            self.neighbours[one].add(other)
        return common

    def weight_around(self, vertex: int) -> float:
        return self._around[vertex]


def min_fill(
    problem: Problem,
    *,
    weighted: bool = True,
    seed: int = 0,
    shallow: bool = False,
    first: Sequence[int] = (),
) -> list[int]:
    """After `first`, always delete the variable that adds the fewest (or lightest) edges.

    A seed other than 0 perturbs the scores, to reach sequences that the greedy choice misses.
    With `shallow`, variables in small tables go first, and those that wait for the fewest
    others before the rest: a chain is then folded in halves rather than walked.
    """
    weights = [max(size, 1) if weighted else 1 for size in problem.sizes]
    graph = _FillGraph(problem.graph(), weights)
    sequence = [variable for variable in first if variable in graph.neighbours]
    for variable in sequence:
        graph.delete(variable)
    draw = random.Random(seed).random
    noise = {v: 1 + 0.5 * draw() if seed else 1.0 for v in graph.neighbours}
    # Ties go to the variable that has waited longest: a chain is eaten from both ends, which
    # halves its rounds.
    touched = dict.fromkeys(graph.neighbours, 0)

    last = problem.maximized or ()
    height = dict.fromkeys(graph.neighbours, 0)

    def score(v: int) -> tuple[bool, float, float, float, int, int]:
        near = graph.neighbours[v]
        small = shallow and len(near) < 8 and problem.configurations([v, *near]) <= _SMALL_TABLE
        level = height[v] if small else math.inf
        return v in last, level, graph.fill[v] * noise[v], graph.weight_around(v), touched[v], v

    heap = sorted(map(score, graph.neighbours))
    while heap:
        entry = heapq.heappop(heap)
        variable = entry[-1]
        if variable in graph.neighbours and entry == score(variable):
            sequence.append(variable)
            for other in graph.delete(variable):
                touched[other] = len(sequence)
                height[other] = max(height[other], height[variable] + 1)
                heapq.heappush(heap, score(other))
    return sequence


def decomposition(problem: Problem, order: str, **options: Any) -> list[int]:
    """The sequence that peels one of goatd's tree decompositions from its leaves."""
    graph = problem.graph()
    variables = list(graph)
    number = {variable: index for index, variable in enumerate(variables)}
    edges = sorted((number[a], number[b]) for a, near in graph.items() for b in near if a < b)
    tree = goatd.decompose(goatd.Graph(len(variables), edges), order=order, **options)
    bags: list[set[int]] = [set(bag) for bag in tree.bags]
    adjacent: list[set[int]] = [set() for _ in bags]
    for a, b in tree.edges:
        adjacent[a].add(b)
        adjacent[b].add(a)
    sequence: list[int] = []
    leaves = [bag for bag, near in enumerate(adjacent) if len(near) <= 1]
    for leaf in leaves:
        parent = adjacent[leaf].pop() if adjacent[leaf] else None
        sequence += sorted(bags[leaf] if parent is None else bags[leaf] - bags[parent])
        if parent is not None:
            adjacent[parent].remove(leaf)
            if len(adjacent[parent]) == 1:
                leaves.append(parent)
    return [variables[index] for index in sequence]
