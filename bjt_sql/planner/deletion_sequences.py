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

# A shallow sequence first deletes variables whose cliques have at most this many configurations.
_SMALL_TABLE = 512


class _FillGraph:
    """A graph that knows each vertex's *fill*: the weight of the edges that deleting it would add.

    An edge weighs the product of its ends' weights. Fills are updated rather than recounted, or a
    variable with thousands of children would make each deletion cost as much as the whole.
    """

    def __init__(self, neighbours: dict[int, set[int]], weights: Sequence[float]) -> None:
        self.neighbours = neighbours
        self._weights = weights
        weight = weights.__getitem__
        self.around = {v: sum(map(weight, near)) for v, near in neighbours.items()}
        """For each vertex, the total weight of its neighbours."""
        self.fill = {
            v: sum(
                weights[u] * (self.around[v] - weights[u] - sum(map(weight, near & neighbours[u])))
                for u in near
            )
            // 2
            for v, near in neighbours.items()
        }
        """For each vertex, the total weight of the edges that its neighbours lack among them."""

    def delete(self, vertex: int) -> set[int]:
        """Connect the vertex's neighbours, remove it, and return the vertices with a new fill."""
        weights, near = self._weights, self.neighbours[vertex]
        changed = set(near)
        if self.fill[vertex]:
            for a in near:
                for b in near - self.neighbours[a]:
                    if a != b:
                        changed |= self._add_edge(a, b)
        for a in near:
            self.neighbours[a].remove(vertex)
            self.around[a] -= weights[vertex]
            self.fill[a] -= weights[vertex] * (self.around[a] - self.around[vertex] + weights[a])
        del self.neighbours[vertex]
        return changed - {vertex}

    def _add_edge(self, a: int, b: int) -> set[int]:
        """Connect two vertices, update the fills, and return their common neighbours."""
        weights, fill = self._weights, self.fill
        common = self.neighbours[a] & self.neighbours[b]
        edge_weight, common_weight = weights[a] * weights[b], sum(map(weights.__getitem__, common))
        for other in common:
            fill[other] -= edge_weight
        for end, other in (a, b), (b, a):
            fill[end] += weights[other] * (self.around[end] - common_weight)
            self.around[end] += weights[other]
            self.neighbours[end].add(other)
        return common


def min_fill(
    problem: Problem,
    *,
    weighted: bool = True,
    seed: int = 0,
    shallow: bool = False,
    first: Sequence[int] = (),
) -> list[int]:
    """Return a deletion sequence that always takes the variable that adds the fewest edges.

    The sequence begins with `first`, and otherwise maximized variables come last. With `weighted`,
    an edge counts as the product of its ends' numbers of states. A seed other than 0 perturbs the
    scores, to reach sequences that the greedy choice misses. With `shallow`, variables in small
    tables go first, and those that wait for the fewest others before the rest: a chain is then
    folded in halves rather than walked.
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

    deleted_last = problem.maximized or ()
    # The longest chain of earlier deletions that each variable waits for.
    height = dict.fromkeys(graph.neighbours, 0)

    def score(v: int) -> tuple[bool, float, float, float, int, int]:
        """Return the variable's sort key, which ends in the variable. The lowest goes next."""
        near = graph.neighbours[v]
        is_small = shallow and len(near) < 8 and problem.configurations([v, *near]) <= _SMALL_TABLE
        level = height[v] if is_small else math.inf
        return v in deleted_last, level, graph.fill[v] * noise[v], graph.around[v], touched[v], v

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
    """Return the deletion sequence that peels one of goatd's tree decompositions from its leaves.

    `order` names goatd's method, and `options` go to `goatd.decompose`.
    """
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
