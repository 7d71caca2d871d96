"""Join tree construction by binary combination (section 4.2.1), and making it binary (4.3)."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field

from bjt_sql.planner.problem import EMPTY, Domain, Problem

# The best pair is sought among this many of the smallest subsets; among all, it would be cubic.
PAIR_WINDOW = 32


@dataclass(eq=False, repr=False, slots=True)
class Node:
    """A node of a join tree. Nodes compare by identity, since a tree holds copies of one subset."""

    domain: Domain
    valuation: int | None = None
    """The index of the problem's valuation that the node holds, or None."""
    children: list["Node"] = field(default_factory=list)
    id: int = -1
    """The node's index in `JoinTree.nodes`, which `numbered` sets."""


@dataclass(frozen=True)
class JoinTree:
    """A rooted join tree."""

    nodes: Sequence[Node]
    """The nodes in the order of their ids: the root first, and each before its children."""
    homes: Sequence[Node]
    """For each target, a node whose domain is that target."""

    def edges(self) -> list[tuple[int, int]]:
        """Return each edge as the ids of a parent and its child."""
        return [(node.id, child.id) for node in self.nodes for child in node.children]


def join_tree(
    problem: Problem, sequence: Sequence[int], *, pairwise: bool = True, absorb: bool = False
) -> JoinTree:
    """Build a join tree of the valuations' domains and the targets by deleting each variable.

    Without `pairwise`, all subsets that hold the variable meet in a single node, as in the paper's
    Figures 2 and 4. With `absorb`, valuations of one variable are attached to larger ones before
    any deletion.
    """
    subsets = [Node(shape.node_domain, index) for index, shape in enumerate(problem.valuations)]
    by_domain = {node.domain: node for node in subsets}
    for target in problem.targets:
        if target not in by_domain:
            by_domain[target] = Node(target)
            subsets.append(by_domain[target])

    turn = {variable: index for index, variable in enumerate(sequence)}
    # A subset waits for the turn of its first variable. The last list is for empty subsets.
    waiting: list[list[Node]] = [[] for _ in range(len(sequence) + 1)]

    def enqueue(node: Node) -> None:
        """List the node under whichever of its variables is deleted first."""
        waiting[min(map(turn.__getitem__, node.domain), default=-1)].append(node)

    for node in _absorb_singletons(problem, subsets) if absorb else subsets:
        enqueue(node)
    for variable, holders in zip(sequence, waiting, strict=False):
        if holders:
            top = _combine_in_pairs(problem, holders) if pairwise else _combine_at_once(holders)
            enqueue(Node(top.domain - {variable}, children=[top]))

    parts = waiting[-1]
    if len(parts) != 1:
        root = Node(EMPTY, children=parts)
    else:  # The empty domain is needed only where separate parts meet.
        root = parts[0].children[0] if parts[0].children else parts[0]
    return numbered(root, [by_domain[target] for target in problem.targets])


def _absorb_singletons(problem: Problem, subsets: list[Node]) -> list[Node]:
    """Make each valuation of one variable a child of the smallest wider one that holds it.

    Return the nodes that did not become children. This is done early since, by the time that the
    variable is deleted, only large messages may be left to join the valuation to.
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
    """Return a node for the union of these nodes, with all the others as its children."""
    domain = EMPTY.union(*(node.domain for node in holders))
    top = next((node for node in holders if node.domain == domain), Node(domain))
    top.children += [node for node in holders if node is not top]
    return top


def _combine_in_pairs(problem: Problem, holders: list[Node]) -> Node:
    """Join these nodes into one subtree, and return its top.

    The two subsets whose union has the fewest configurations are joined first.
    """
    distinct: dict[Domain, Node] = {}
    for node in holders:
        if distinct.setdefault(node.domain, node) is not node:
            distinct[node.domain].children.append(node)
    if len(distinct) <= 2:
        first, *rest = distinct.values()
        return _join_pair(first, rest[0]) if rest else first

    queue = [(problem.configurations(d), -i, node) for i, (d, node) in enumerate(distinct.items())]
    heapq.heapify(queue)
    window: dict[int, Node] = {}
    pairs: list[tuple[float, int, int]] = []  # Each holds a union's size and two window keys.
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
            joined = _join_pair(window.pop(earlier), window.pop(later))
            heapq.heappush(queue, (size, len(distinct) + later, joined))
    return queue[0][-1]


def _join_pair(a: Node, b: Node) -> Node:
    """Make one node a child of the other if its domain is a subset, or else both of a new node.

    Return the parent.
    """
    for small, large in (a, b), (b, a):
        if small.domain <= large.domain:
            large.children.append(small)
            return large
    return Node(a.domain | b.domain, children=[a, b])


def make_binary(problem: Problem, tree: JoinTree) -> JoinTree:
    """Return a binary join tree, in which nodes are copied until each does one combination.

    The nodes of `tree` are changed in place, so `tree` is no longer valid.

    The paper chains the copies. Here the smallest and shallowest inputs pair up first: that takes
    as many combinations, on smaller domains, and far fewer rounds.
    """
    height = [0] * len(tree.nodes)
    for node in reversed(tree.nodes):
        most_children = 2 if node.valuation is None else 1
        if len(node.children) > most_children:
            inputs = []
            for child in node.children:
                shared = child.domain & node.domain
                size = problem.configurations(shared)
                inputs.append((size, height[child.id], child.id, shared, child))
            heapq.heapify(inputs)
            while len(inputs) > most_children:
                _, height_a, id_a, domain_a, a = heapq.heappop(inputs)
                _, height_b, _, domain_b, b = heapq.heappop(inputs)
                copy = Node(node.domain, children=[a, b])
                domain = domain_a | domain_b
                size = problem.configurations(domain)
                heapq.heappush(inputs, (size, max(height_a, height_b) + 1, id_a, domain, copy))
            node.children = [entry[-1] for entry in inputs]
            height[node.id] = 1 + max(entry[1] for entry in inputs)
        elif node.children:
            height[node.id] = 1 + max(height[child.id] for child in node.children)
    return numbered(tree.nodes[0], tree.homes)


def numbered(root: Node, homes: Sequence[Node]) -> JoinTree:
    """Set the id of every node, breadth first from the root, and return the nodes as a tree."""
    nodes = [root]
    for index, node in enumerate(nodes):
        node.id = index
        nodes += node.children
    return JoinTree(nodes, homes)
