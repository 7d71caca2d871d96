"""Simulated annealing of a contraction tree.

A rotation turns ((a, b), c) into ((c, b), a). That changes one separator and at most six messages,
so it is judged without a look at the rest of the tree. A *sweep* tries rotations at all the costly
edges. Domains are bit masks here, and messages are tuples, since a search makes a million of them:
`_Tree._combine` is `steps.combine` in that form.
"""

import itertools
import math
import random
from collections.abc import Iterable

from bjt_sql.planner.contraction import Pairs, leaves_of
from bjt_sql.planner.cost_models import HUGE, LEAST_PIVOTED_ROWS, STEP
from bjt_sql.planner.estimates import groups_hit
from bjt_sql.planner.problem import Problem
from bjt_sql.settings import SETTINGS

# A problem with more variables is not annealed, since the masks of all edges together grow with
# the square of the variables.
MOST_VARIABLES = 10_000

# Effort is counted in estimated nanoseconds, not by a clock, so that the outcome repeats.
_EFFORT_PER_ROTATION = 15_000.0
_EFFORT_PER_NODE = 300.0
# A rotation may cost about this share more than what it replaces, at first. Any hotter, and
# a dense network loses what was good in its tree.
_HEAT = 0.2
# With effort for fewer sweeps than this, there would be no time to cool from that.
_SWEEPS_TO_COOL = 30
# Nodes that hold less of the cost than this are left as they are.
_LEAST_SHARE = 1e-4
# After this many sweeps, all messages are estimated afresh.
_SWEEPS_TO_REFRESH = 8
# Estimates of rows are capped here, so that their products do not overflow.
_MOST_ROWS = float(HUGE)

_Message = tuple[int, float, int | None] | None
"""A message's domain, rows, and child variables if it is conditional. None is the identity."""


def annealed(problem: Problem, pairs: Pairs, share: float, most: float) -> tuple[Pairs, float]:
    """Anneal a contraction tree, and return the cheapest tree seen and the effort that was spent.

    The effort is limited to about `share` of the tree's cost, and to `most` nanoseconds.
    """
    tree = _Tree(problem, pairs)
    rng = random.Random(0)
    spent = sweep_effort = heat = 0.0
    sweeps = 0
    least_cost = cost = sum(tree.costs)
    while spent < (budget := min(share * least_cost, most)):
        if sweeps:  # The first sweep, and the last few, only go downhill.
            starting_heat = _HEAT * min(budget / sweep_effort / _SWEEPS_TO_COOL, 1)
            heat = starting_heat * max(1 - 1.1 * spent / budget, 0)
        if not (tried := tree.sweep(cost, heat, rng)):
            break
        sweep_effort = _EFFORT_PER_ROTATION * tried + _EFFORT_PER_NODE * len(pairs)
        spent += sweep_effort
        sweeps += 1
        if not sweeps % _SWEEPS_TO_REFRESH:
            tree.refresh()
            spent += _EFFORT_PER_ROTATION * len(pairs) / 2
        if (cost := sum(tree.costs)) < least_cost:
            least_cost, pairs = cost, tree.pairs()
    return pairs, spent


def _mask(domain: Iterable[int]) -> int:
    """Return the integer that has bit v set for each variable v of the domain."""
    return sum(1 << variable for variable in domain)


class _Sizes(dict[int, float]):
    """A map from a domain's mask to its number of configurations, filled as masks are looked up."""

    def __init__(self, problem: Problem) -> None:
        by_size: dict[float, int] = {}
        for variable, size in enumerate(problem.sizes):
            if size > 1:
                by_size[size] = by_size.get(size, 0) | 1 << variable
        self._bits_and_variables = [(math.log2(size), mask) for size, mask in by_size.items()]

    def __missing__(self, mask: int) -> float:
        bits = 0.0
        for bits_each, variables in self._bits_and_variables:
            bits += bits_each * (variables & mask).bit_count()
        self[mask] = size = 2.0**bits if bits < 332 else _MOST_ROWS
        return size


class _Tree:
    """A contraction tree that is rotated in place, with an estimate of each message.

    Each list has an entry for each node. An edge's separator and messages are at its lower end.
    """

    def __init__(self, problem: Problem, pairs: Pairs) -> None:
        leaves = list(map(_mask, leaves_of(problem)))
        self._sizes = _Sizes(problem)
        self._cost = problem.cost_model
        self._first_inner = len(leaves)
        self._children = dict(enumerate(pairs, len(leaves)))
        self._root = len(leaves) + len(pairs) - 1
        self._parents = {child: node for node, pair in self._children.items() for child in pair}
        self._is_wanted = _marginal_sites(problem)
        """Whether a marginal is computed at or below each node, so that a message goes down."""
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
        """The cost of all the messages that each node sends."""
        self.refresh()

    def _inner_nodes(self) -> list[int]:
        """Return the nodes that have children, the root first and each before its children."""
        nodes = [self._root]
        for node in nodes:
            nodes += [child for child in self._children[node] if child >= self._first_inner]
        return nodes

    def pairs(self) -> Pairs:
        """Return the tree as it now stands, with its inner nodes renumbered from the bottom up."""
        order = self._inner_nodes()[::-1]
        numbers = {node: number for number, node in enumerate(order, self._first_inner)}
        return [
            (numbers.get(a, a), numbers.get(b, b))
            for a, b in map(self._children.__getitem__, order)
        ]

    def refresh(self) -> None:
        """Estimate every message and cost afresh, since a rotation updates only those beside it."""
        up, down, shared, nodes = self._up, self._down, self._separators, self._inner_nodes()
        self._sizes.clear()
        for node in reversed(nodes):
            a, b = self._children[node]
            up[node], self.costs[node] = self._combine(up[a], up[b], shared[node])
        for node in nodes:
            pair = self._children[node]
            for a, b in pair, pair[::-1]:
                if self._is_wanted[a]:
                    down[a], cost = self._combine(down[node], up[b], shared[a])
                    self.costs[node] += cost

    def sweep(self, total_cost: float, heat: float, rng: random.Random) -> int:
        """Try rotations at each edge whose ends matter to the total cost, and return how many.

        A rotation is kept if it costs less than before, or more by a random share whose mean is
        `heat`.
        """
        floor = 0 if SETTINGS.always_anneal else 10 * STEP
        least_cost = max(_LEAST_SHARE * total_cost, floor)
        tried = 0
        for node in self._inner_nodes()[1:]:
            if (cost := self.costs[node] + self.costs[self._parents[node]]) >= least_cost:
                pair = self._children[node]
                for a, b in (pair, pair[::-1]) if rng.random() < 0.5 else (pair[::-1], pair):
                    tried += 1
                    limit = cost * (1 - heat * math.log(1 - rng.random()))
                    if self._rotate(node, a, b, limit):
                        break
        return tried

    def _rotate(self, node: int, a: int, b: int, limit: float) -> bool:
        """Swap the node's child `a` with the node's sibling, if that is cheap enough.

        `b` is the other child. Return whether the swap was made, which is when the node and its
        parent would together cost less than `limit`.
        """
        up, down, shared, wanted = self._up, self._down, self._separators, self._is_wanted
        combine = self._combine
        parent = self._parents[node]
        c = sum(self._children[parent]) - node  # This is the parent's other child.
        separator = (shared[c] | shared[b]) & (shared[a] | shared[parent])
        from_node, node_cost = combine(up[c], up[b], separator)
        from_parent, parent_cost = combine(from_node, up[a], shared[parent])
        if node_cost + parent_cost >= limit:
            return False
        to_a = to_b = to_c = to_node = None
        if wanted[a]:
            to_a, cost = combine(down[parent], from_node, shared[a])
            parent_cost += cost
        if wanted[b] or wanted[c]:
            to_node, cost = combine(down[parent], up[a], separator)
            parent_cost += cost
            if node_cost + parent_cost >= limit:
                return False
        if wanted[b]:
            to_b, cost = combine(to_node, up[c], shared[b])
            node_cost += cost
        if wanted[c]:
            to_c, cost = combine(to_node, up[b], shared[c])
            node_cost += cost
        if node_cost + parent_cost >= limit:
            return False
        self._children[node], self._children[parent] = (c, b), (node, a)
        self._parents[c], self._parents[a] = node, parent
        shared[node], wanted[node] = separator, wanted[b] or wanted[c]
        up[node], up[parent] = from_node, from_parent
        down[a], down[b], down[c], down[node] = to_a, to_b, to_c, to_node
        self.costs[node], self.costs[parent] = node_cost, parent_cost
        return True

    def _combine(self, a: _Message, b: _Message, keep: int) -> tuple[_Message, float]:
        """Return the combination of two messages, marginalized to the mask `keep`, and its cost."""
        if a is None or b is None:
            return self._marginalize(a or b, keep)
        (in_a, rows_a, child_a), (in_b, rows_b, child_b) = a, b
        unshared = in_a ^ in_b
        if unshared & keep != unshared:  # What only one holds is summed out first.
            a, first = self._marginalize(a, keep | in_b)
            b, second = self._marginalize(b, keep | in_a)
            message, third = self._combine(a, b, keep)
            return message, first + second + third
        child = None if child_a is None or child_b is None else (child_a | child_b) & keep
        if child == 0:
            return None, 0.0
        sizes, both, scope = self._sizes, in_a & in_b, in_a | in_b
        joined = rows_a * rows_b / sizes[both]
        if not 1 <= joined <= _MOST_ROWS:
            joined = min(max(joined, 1.0), _MOST_ROWS)
        domain = scope & keep
        groups = domain != scope
        rows = groups_hit(joined, sizes[domain], sizes[scope ^ domain]) if groups else joined
        own_a = own_b = 1.0
        if groups and joined > LEAST_PIVOTED_ROWS:
            own_a, own_b = sizes[in_a ^ both], sizes[in_b ^ both]
        return (domain, rows, child), self._cost(rows_a, rows_b, joined, rows, groups, own_a, own_b)

    def _marginalize(self, message: _Message, keep: int) -> tuple[_Message, float]:
        """Return the message marginalized to the mask `keep`, and the cost of doing so."""
        if message is None or not message[0] & ~keep:
            return message, 0.0
        scope, rows_read, child = message
        if child is not None:
            child &= keep
            if not child:
                return None, 0.0
        rows = groups_hit(rows_read, self._sizes[scope & keep], self._sizes[scope & ~keep])
        cost = self._cost(rows_read, 0.0, rows_read, rows, True, 1.0, 1.0)
        return (scope & keep, rows, child), cost


def _marginal_sites(problem: Problem) -> list[bool]:
    """Return for each leaf whether a marginal is computed there, and needs a message down."""
    leaves = leaves_of(problem)
    is_site = [leaf >= len(problem.valuations) for leaf in range(len(leaves))]
    unplaced = {min(target) for target in problem.targets if len(target) == 1}
    for leaf, shape in enumerate(problem.valuations):
        is_site[leaf] = shape.child in unplaced or shape.retracted is not None
    unplaced.difference_update(*itertools.compress(leaves, is_site))
    for leaf in sorted(range(len(leaves)), key=lambda leaf: -len(leaves[leaf])):
        if leaves[leaf] & unplaced:
            is_site[leaf] = True
            unplaced -= leaves[leaf]
    return is_site
