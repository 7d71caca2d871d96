"""Join tree construction by binary combination (section 4.2.1), and making it binary (4.3)."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field

from bjt_sql.planner.problem import EMPTY, Domain, Problem

# The best pair is sought among this many of the smallest subsets; among all, it would be cubic.
PAIR_WINDOW = 32


@dataclass(eq=False, repr=False, slots=True)
class Node:
    """A subset of the variables. It has an identity, since a tree holds copies of one subset."""

    domain: Domain
    valuation: int | None = None
    children: list["Node"] = field(default_factory=list)
    id: int = -1


@dataclass(frozen=True)
class JoinTree:
    nodes: Sequence[Node]
    """By id: the root first, and every node before its children."""
    homes: Sequence[Node]
    """For each target, a node whose domain is that target."""

    def edges(self) -> list[tuple[int, int]]:
        return [(node.id, child.id) for node in self.nodes for child in node.children]


def binary_join_tree(
    problem: Problem, sequence: Sequence[int], *, absorb: bool = False
) -> JoinTree:
    """A join tree in which each node has at most two inputs on the way to the root."""
    return make_binary(problem, join_tree(problem, sequence, absorb=absorb))


def join_tree(
    problem: Problem, sequence: Sequence[int], *, pairwise: bool = True, absorb: bool = False
) -> JoinTree:
    """Arrange the valuations' domains and the targets by deleting each variable in turn.

    Without `pairwise`, all subsets that hold the variable meet in a single node, as in the
    paper's Figures 2 and 4.
    """
    subsets = [Node(shape.reach, index) for index, shape in enumerate(problem.valuations)]
    by_domain = {node.domain: node for node in subsets}
    for target in problem.targets:
        if target not in by_domain:
            by_domain[target] = Node(target)
            subsets.append(by_domain[target])

    turn = {variable: index for index, variable in enumerate(sequence)}
    waiting: list[list[Node]] = [[] for _ in range(len(sequence) + 1)]

    def wait(node: Node) -> None:
        waiting[min(map(turn.__getitem__, node.domain), default=-1)].append(node)

    for node in _absorb_singletons(problem, subsets) if absorb else subsets:
        wait(node)
    for variable, holders in zip(sequence, waiting, strict=False):
        if holders:
            top = _combine_in_pairs(problem, holders) if pairwise else _combine_at_once(holders)
            wait(Node(top.domain - {variable}, children=[top]))

    parts = waiting[-1]
    if len(parts) != 1:
        root = Node(EMPTY, children=parts)
    else:  # The empty domain is needed only where separate parts meet.
        root = parts[0].children[0] if parts[0].children else parts[0]
    return numbered(root, [by_domain[target] for target in problem.targets])


def _absorb_singletons(problem: Problem, subsets: list[Node]) -> list[Node]:
    """Join each valuation of one variable to the smallest other that holds it.

    By the time that the variable is deleted, only large messages may be left to join it to.
    """
    larger = [node for node in subsets if node.valuation is not None and len(node.domain) > 1]
    larger.sort(key=lambda node: -problem.valuations[node.valuation or 0].rows)
    smallest = {variable: node for node in larger for variable in node.domain}
    rest = []
    for node in subsets:
        if node.valuation is not None and len(node.domain) == 1 and min(node.domain) in smallest:
            smallest[min(node.domain)].children.append(node)
        else:
            rest.append(node)
    return rest


def _combine_at_once(holders: list[Node]) -> Node:
    domain = EMPTY.union(*(node.domain for node in holders))
    top = next((node for node in holders if node.domain == domain), Node(domain))
    top.children += [node for node in holders if node is not top]
    return top


def _combine_in_pairs(problem: Problem, holders: list[Node]) -> Node:
    """Keep joining the two subsets whose union has the fewest configurations."""
    distinct: dict[Domain, Node] = {}
    for node in holders:
        if distinct.setdefault(node.domain, node) is not node:
            distinct[node.domain].children.append(node)
    if len(distinct) <= 2:
        first, *rest = distinct.values()
        return _join(first, rest[0]) if rest else first

    queue = [(problem.configurations(d), -i, node) for i, (d, node) in enumerate(distinct.items())]
    heapq.heapify(queue)
    window: dict[int, Node] = {}
    pairs: list[tuple[float, int, int]] = []
    admitted = 0
    while len(queue) + len(window) > 1:
        while queue and len(window) < PAIR_WINDOW:
            node = heapq.heappop(queue)[-1]
            admitted += 1
            for key, other in window.items():
                size = problem.configurations(node.domain | other.domain)
                heapq.heappush(pairs, (size, admitted, key))
            window[admitted] = node
        size, later, earlier = heapq.heappop(pairs)
        if later in window and earlier in window:
            joined = _join(window.pop(earlier), window.pop(later))
            heapq.heappush(queue, (size, len(distinct) + later, joined))
    return queue[0][-1]


def _join(a: Node, b: Node) -> Node:
    for small, large in (a, b), (b, a):
        if small.domain <= large.domain:
            large.children.append(small)
            return large
    return Node(a.domain | b.domain, children=[a, b])


def make_binary(problem: Problem, tree: JoinTree) -> JoinTree:
    """Copy each node until every copy does one binary combination. The tree is used up.

    The paper chains the copies. Here the smallest and shallowest inputs pair up first: that
    takes as many combinations, on smaller domains, and far fewer rounds.
    """
    height = [0] * len(tree.nodes)
    for node in reversed(tree.nodes):
        room = 2 if node.valuation is None else 1
        if len(node.children) > room:
            inputs = [
                (problem.configurations(shared), height[child.id], child.id, shared, child)
                for child in node.children
                for shared in [child.domain & node.domain]
            ]
            heapq.heapify(inputs)
            while len(inputs) > room:
                _, height_a, key, domain_a, a = heapq.heappop(inputs)
                _, height_b, _, domain_b, b = heapq.heappop(inputs)
                domain, copy = domain_a | domain_b, Node(node.domain, children=[a, b])
                size = problem.configurations(domain)
                heapq.heappush(inputs, (size, max(height_a, height_b) + 1, key, domain, copy))
            node.children = [entry[-1] for entry in inputs]
            height[node.id] = 1 + max(entry[1] for entry in inputs)
        elif node.children:
            height[node.id] = 1 + max(height[child.id] for child in node.children)
    return numbered(tree.nodes[0], tree.homes)


def numbered(root: Node, homes: Sequence[Node]) -> JoinTree:
    nodes = [root]
    for index, node in enumerate(nodes):
        node.id = index
        nodes += node.children
    return JoinTree(nodes, homes)
