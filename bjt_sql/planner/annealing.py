"""Simulated annealing of a contraction tree.

A rotation turns ((a, b), c) into ((c, b), a). That changes one separator and at most six messages,
so it is judged without a look at the rest of the tree. Domains are bit masks here, and messages
are tuples, since a search makes a million of them: `_Tree._sent` is `steps.combine` in that form.
"""

import math
import random
from collections.abc import Iterable

from bjt_sql.planner.contraction import Pairs, leaves_of
from bjt_sql.planner.cost_models import HUGE, LEAST_PIVOTED_ROWS, STEP
from bjt_sql.planner.estimates import groups_hit
from bjt_sql.planner.problem import Problem
from bjt_sql.settings import SETTINGS

# The masks of all edges together grow with the square of the variables.
MOST_VARIABLES = 10_000

# Effort is counted in estimated nanoseconds, not by a clock, so that the outcome repeats.
_EFFORT_PER_ROTATION, _EFFORT_PER_NODE = 15_000.0, 300.0
# A rotation may cost about this share more than what it replaces, at first. Any hotter, and
# a dense network loses what was good in its tree.
_HEAT = 0.2
# With effort for fewer sweeps than this, there would be no time to cool from that.
_SWEEPS_TO_COOL = 30
# Nodes that hold less of the cost than this are left as they are.
_LEAST_SHARE = 1e-4
_SWEEPS_TO_REFRESH = 8
_MOST_ROWS = float(HUGE)

_Message = tuple[int, float, int | None] | None
"""Its domain, its rows, and its child variables if it is conditional. None is the identity."""


def annealed(problem: Problem, pairs: Pairs, share: float, most: float) -> tuple[Pairs, float]:
    """A tree that is likely to cost less, and the effort: that share of its cost, up to `most`."""
    tree, draw = _Tree(problem, pairs), random.Random(0)
    spent, sweeps, last, heat = 0.0, 0, 0.0, 0.0
    least = cost = sum(tree.costs)
    while spent < (budget := min(share * least, most)):
        if sweeps:  # The first sweep, and the last few, only go downhill.
            heat = (
                _HEAT * min(budget / last / _SWEEPS_TO_COOL, 1) * max(1 - 1.1 * spent / budget, 0)
            )
        if not (tried := tree.sweep(cost, heat, draw)):
            break
        last = _EFFORT_PER_ROTATION * tried + _EFFORT_PER_NODE * len(pairs)
        spent, sweeps = spent + last, sweeps + 1
        if not sweeps % _SWEEPS_TO_REFRESH:
            tree.refresh()
            spent += _EFFORT_PER_ROTATION * len(pairs) / 2
        if (cost := sum(tree.costs)) < least:
            least, pairs = cost, tree.pairs()
    return pairs, spent


def _mask(domain: Iterable[int]) -> int:
    return sum(1 << variable for variable in domain)


class _Sizes(dict[int, float]):
    """The number of configurations of each mask."""

    def __init__(self, problem: Problem) -> None:
        alike: dict[float, int] = {}
        for variable, size in enumerate(problem.sizes):
            if size > 1:
                alike[size] = alike.get(size, 0) | 1 << variable
        self._alike = [(math.log2(size), mask) for size, mask in alike.items()]

    def __missing__(self, mask: int) -> float:
        bits = 0.0
        for each, alike in self._alike:
            bits += each * (alike & mask).bit_count()
        self[mask] = size = 2.0**bits if bits < 332 else _MOST_ROWS
        return size


class _Tree:
    """Each list has an entry for each node. Those for an edge are at its lower end."""

    def __init__(self, problem: Problem, pairs: Pairs) -> None:
        leaves = list(map(_mask, leaves_of(problem)))
        self._sizes, self._cost, self._first = _Sizes(problem), problem.cost_model, len(leaves)
        self._children = dict(enumerate(pairs, len(leaves)))
        self._root = len(leaves) + len(pairs) - 1
        self._parents = {child: node for node, pair in self._children.items() for child in pair}
        self._is_wanted = _sites(problem)
        below = [*leaves]
        for a, b in pairs:
            below.append(below[a] | below[b])
            self._is_wanted.append(self._is_wanted[a] or self._is_wanted[b])
        self._separators = shared = [0] * len(below)
        for node, (a, b) in reversed(self._children.items()):
            shared[a] = below[a] & (below[b] | shared[node])
            shared[b] = below[b] & (below[a] | shared[node])
        self._up: list[_Message] = [None] * len(below)
        self._down: list[_Message] = [None] * len(below)
        for leaf, shape in enumerate(problem.valuations):
            child = None if shape.child is None else 1 << shape.child
            self._up[leaf] = leaves[leaf], max(shape.rows, 1.0), child
        self.costs = [0.0] * len(below)
        """Of the messages that each node sends."""
        self.refresh()

    def _inner(self) -> list[int]:
        """The nodes that have children, each before them."""
        nodes = [self._root]
        for node in nodes:
            nodes += [child for child in self._children[node] if child >= self._first]
        return nodes

    def pairs(self) -> Pairs:
        order = self._inner()[::-1]
        numbers = {node: number for number, node in enumerate(order, self._first)}
        return [
            (numbers.get(a, a), numbers.get(b, b))
            for a, b in map(self._children.__getitem__, order)
        ]

    def refresh(self) -> None:
        """Estimate every message again. A rotation leaves those further off as they were."""
        up, down, shared, nodes = self._up, self._down, self._separators, self._inner()
        self._sizes.clear()
        for node in reversed(nodes):
            a, b = self._children[node]
            up[node], self.costs[node] = self._sent(up[a], up[b], shared[node])
        for node in nodes:
            pair = self._children[node]
            for a, b in pair, pair[::-1]:
                if self._is_wanted[a]:
                    down[a], cost = self._sent(down[node], up[b], shared[a])
                    self.costs[node] += cost

    def sweep(self, whole: float, heat: float, draw: random.Random) -> int:
        """Try rotations at each edge whose ends matter to the whole cost. Returns how many."""
        floor = 0 if SETTINGS.always_anneal else 10 * STEP
        tried, least = 0, max(_LEAST_SHARE * whole, floor)
        for node in self._inner()[1:]:
            if (cost := self.costs[node] + self.costs[self._parents[node]]) >= least:
                pair = self._children[node]
                for a, b in (pair, pair[::-1]) if draw.random() < 0.5 else (pair[::-1], pair):
                    tried += 1
                    if self._rotate(node, a, b, cost * (1 - heat * math.log(1 - draw.random()))):
                        break
        return tried

    def _rotate(self, node: int, a: int, b: int, limit: float) -> bool:
        """Swap the node's child `a` with its sibling `c`, if both ends then cost under `limit`."""
        up, down, shared, wanted = self._up, self._down, self._separators, self._is_wanted
        sent, parent = self._sent, self._parents[node]
        c = sum(self._children[parent]) - node
        separator = (shared[c] | shared[b]) & (shared[a] | shared[parent])
        from_node, lower = sent(up[c], up[b], separator)
        from_parent, upper = sent(from_node, up[a], shared[parent])
        if lower + upper >= limit:
            return False
        to_a = to_b = to_c = to_node = None
        if wanted[a]:
            to_a, cost = sent(down[parent], from_node, shared[a])
            upper += cost
        if wanted[b] or wanted[c]:
            to_node, cost = sent(down[parent], up[a], separator)
            if lower + (upper := upper + cost) >= limit:
                return False
        if wanted[b]:
            to_b, cost = sent(to_node, up[c], shared[b])
            lower += cost
        if wanted[c]:
            to_c, cost = sent(to_node, up[b], shared[c])
            lower += cost
        if lower + upper >= limit:
            return False
        self._children[node], self._children[parent] = (c, b), (node, a)
        self._parents[c], self._parents[a] = node, parent
        shared[node], wanted[node] = separator, wanted[b] or wanted[c]
        up[node], up[parent] = from_node, from_parent
        down[a], down[b], down[c], down[node] = to_a, to_b, to_c, to_node
        self.costs[node], self.costs[parent] = lower, upper
        return True

    def _sent(self, a: _Message, b: _Message, keep: int) -> tuple[_Message, float]:
        """The message that combines two others and keeps these variables, and its cost."""
        if a is None or b is None:
            return self._marginal(a or b, keep)
        (in_a, rows_a, child_a), (in_b, rows_b, child_b) = a, b
        if (own := in_a ^ in_b) & keep != own:  # What only one holds is summed out first.
            a, first = self._marginal(a, keep | in_b)
            b, second = self._marginal(b, keep | in_a)
            message, third = self._sent(a, b, keep)
            return message, first + second + third
        child = None if child_a is None or child_b is None else (child_a | child_b) & keep
        if child == 0:
            return None, 0.0
        sizes, both, scope = self._sizes, in_a & in_b, in_a | in_b
        if not 1 <= (joined := rows_a * rows_b / sizes[both]) <= _MOST_ROWS:
            joined = min(max(joined, 1.0), _MOST_ROWS)
        domain = scope & keep
        groups = domain != scope
        rows = groups_hit(joined, sizes[domain], sizes[scope ^ domain]) if groups else joined
        own_a = own_b = 1.0
        if groups and joined > LEAST_PIVOTED_ROWS:
            own_a, own_b = sizes[in_a ^ both], sizes[in_b ^ both]
        return (domain, rows, child), self._cost(rows_a, rows_b, joined, rows, groups, own_a, own_b)

    def _marginal(self, message: _Message, keep: int) -> tuple[_Message, float]:
        if message is None or not message[0] & ~keep:
            return message, 0.0
        scope, read, child = message
        if child is not None and not (child := child & keep):
            return None, 0.0
        rows = groups_hit(read, self._sizes[scope & keep], self._sizes[scope & ~keep])
        return (scope & keep, rows, child), self._cost(read, 0.0, read, rows, True, 1.0, 1.0)


def _sites(problem: Problem) -> list[bool]:
    """For each leaf, whether a marginal is drawn there, so that messages must come down to it."""
    leaves = leaves_of(problem)
    is_site = [leaf >= len(problem.valuations) for leaf in range(len(leaves))]
    left = {min(target) for target in problem.targets if len(target) == 1}
    for leaf, shape in enumerate(problem.valuations):
        is_site[leaf] = shape.child in left or shape.retracted is not None
    left.difference_update(*(domain for domain, has in zip(leaves, is_site, strict=True) if has))
    for leaf in sorted(range(len(leaves)), key=lambda leaf: -len(leaves[leaf])):
        if leaves[leaf] & left:
            is_site[leaf] = True
            left -= leaves[leaf]
    return is_site
