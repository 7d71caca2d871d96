"""A binary join tree as a contraction tree: only which of its leaves meet, and in what order.

Any such tree is a join tree once each edge carries the variables that lie on both of its sides.
"""

from collections.abc import Hashable, Sequence

from bjt_sql.planner.construction import JoinTree, Node, make_binary, numbered
from bjt_sql.planner.problem import EMPTY, Domain, Problem
from bjt_sql.planner.rules_1_and_2 import separators

Pairs = list[tuple[int, int]]
"""A contraction tree, as the two children of each inner node.

The leaves are numbered from 0, the inner nodes follow in the order of the list, and the last is the
root.
"""


def leaves_of(problem: Problem) -> list[Domain]:
    """Return the domain of each leaf: the valuations, and then the targets of several variables.

    Such a target is a leaf because its variables must meet somewhere.
    """
    joint = dict.fromkeys(target for target in problem.targets if len(target) > 1)
    return [*(shape.node_domain for shape in problem.valuations), *joint]


def pairs_of(problem: Problem, tree: JoinTree) -> Pairs:
    """Return the contraction tree that combines the leaves in the same order as the join tree."""
    leaves, first = leaves_of(problem), len(problem.valuations)
    homes = dict(zip(problem.targets, tree.homes, strict=True))
    target_leaves = {homes[target]: leaf for leaf, target in enumerate(leaves[first:], first)}
    pairs: Pairs = []
    tops: dict[Node, int | None] = {}
    for node in reversed(tree.nodes):
        parts = [*map(tops.pop, node.children), node.valuation, target_leaves.get(node)]
        top = None
        for part in parts:
            top = _add_pair(pairs, len(leaves), top, part)
        tops[node] = top
    return pairs


def _add_pair(pairs: Pairs, leaf_count: int, a: int | None, b: int | None) -> int | None:
    """Append an inner node with these children to `pairs`, and return its number.

    If either child is None, nothing is appended and the other is returned.
    """
    if a is None or b is None:
        return b if a is None else a
    pairs.append((a, b))
    return leaf_count + len(pairs) - 1


def tree_of(problem: Problem, pairs: Pairs) -> JoinTree:
    """Return the binary join tree for a contraction tree, with a node for each target."""
    nodes = [Node(domain) for domain in leaves_of(problem)]
    for index in range(len(problem.valuations)):
        nodes[index].valuation = index
    homes = {node.domain: node for node in nodes}
    holders = {variable: node for node in nodes for variable in node.domain}
    inner = []
    for a, b in pairs:
        inner.append(Node(EMPTY, children=[nodes[a], nodes[b]]))
        nodes.append(inner[-1])
    root = nodes[-1] if nodes else Node(EMPTY)
    for target in problem.targets:
        if target not in homes:
            homes[target] = Node(target)
            (holders[min(target)] if target else root).children.append(homes[target])
    tree = numbered(root, [homes[target] for target in problem.targets])
    shared = separators(problem, tree)
    for node in inner:
        node.domain = EMPTY.union(*(shared[child.id] for child in node.children))
    return make_binary(problem, tree)


def with_leaves(
    pairs: Pairs, earlier: Sequence[Hashable], later: Sequence[Hashable], domains: Sequence[Domain]
) -> Pairs:
    """Adapt a contraction tree to another set of leaves, keeping as much of its shape as possible.

    `earlier` names the leaves of `pairs`, `later` names those of the result, and `domains` has the
    domains of the later ones. Leaves that have gone are cut off, and each new one goes beside the
    leaf that shares the most variables with it. So only the messages that come from a change are
    new.
    """
    numbers, known = {name: leaf for leaf, name in enumerate(later)}, set(earlier)
    holders: dict[int, list[int]] = {}
    # Each new leaf goes beside its host, or beside the root if the host is None.
    hosts: dict[int, int | None] = {}
    for leaf in sorted(range(len(later)), key=lambda leaf: later[leaf] not in known):
        if later[leaf] not in known:
            # Only a few leaves of each variable are tried, or a hub would make this quadratic.
            near = [other for v in domains[leaf] for other in holders.get(v, [])[-8:]]
            hosts[leaf] = max(near, key=lambda o: len(domains[o] & domains[leaf]), default=None)
        for variable in domains[leaf]:
            holders.setdefault(variable, []).append(leaf)

    new_pairs: Pairs = []
    # The node that stands for each leaf once the new leaves that it hosts hang from it.
    subtrees: dict[int | None, int | None] = {leaf: leaf for leaf in range(len(later))}
    for leaf, host in reversed(hosts.items()):
        subtrees[host] = _add_pair(new_pairs, len(later), subtrees.get(host), subtrees[leaf])
    tops = [subtrees[numbers[name]] if name in numbers else None for name in earlier]
    for a, b in pairs:
        tops.append(_add_pair(new_pairs, len(later), tops[a], tops[b]))
    _add_pair(new_pairs, len(later), tops[-1] if tops else None, subtrees.get(None))
    return new_pairs
