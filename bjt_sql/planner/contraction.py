"""A binary join tree as a contraction tree: only which of its leaves meet, and in what order.

Any such tree is a join tree once each edge carries the variables that lie on both of its sides.
"""

from collections.abc import Hashable, Sequence

from bjt_sql.planner.construction import JoinTree, Node, make_binary, numbered
from bjt_sql.planner.problem import EMPTY, Domain, Problem
from bjt_sql.planner.rules_1_and_2 import separators

Pairs = list[tuple[int, int]]
"""The children of each inner node. Those are numbered on from the leaves, and the root is last."""


def leaves_of(problem: Problem) -> list[Domain]:
    """The valuations, and then the targets of several variables, which must meet somewhere."""
    joint = dict.fromkeys(target for target in problem.targets if len(target) > 1)
    return [*(shape.reach for shape in problem.valuations), *joint]


def pairs_of(problem: Problem, tree: JoinTree) -> Pairs:
    leaves, first = leaves_of(problem), len(problem.valuations)
    homes = dict(zip(problem.targets, tree.homes, strict=True))
    joint = {homes[target]: leaf for leaf, target in enumerate(leaves[first:], first)}
    pairs: Pairs = []
    tops: dict[Node, int | None] = {}
    for node in reversed(tree.nodes):
        parts = [*map(tops.pop, node.children), node.valuation, joint.get(node)]
        top = None
        for part in parts:
            top = _paired(pairs, len(leaves), top, part)
        tops[node] = top
    return pairs


def _paired(pairs: Pairs, leaves: int, a: int | None, b: int | None) -> int | None:
    if a is None or b is None:
        return b if a is None else a
    pairs.append((a, b))
    return leaves + len(pairs) - 1


def tree_of(problem: Problem, pairs: Pairs) -> JoinTree:
    count = len(problem.valuations)
    nodes = [Node(d, at if at < count else None) for at, d in enumerate(leaves_of(problem))]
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


def grafted(
    pairs: Pairs, earlier: Sequence[Hashable], later: Sequence[Hashable], domains: Sequence[Domain]
) -> Pairs:
    """The same tree for other leaves, which `earlier` and `later` name. `domains` are the later's.

    Those that have gone are cut off, and each new one goes beside the leaf that is most like it.
    So only the messages that come from a change are new.
    """
    numbers, known = {name: leaf for leaf, name in enumerate(later)}, set(earlier)
    holders: dict[int, list[int]] = {}
    hosts: dict[int, int | None] = {}
    for leaf in sorted(range(len(later)), key=lambda leaf: later[leaf] not in known):
        if later[leaf] not in known:
            # A few of each variable's will do, or a hub would make this quadratic.
            near = [other for v in domains[leaf] for other in holders.get(v, [])[-8:]]
            hosts[leaf] = max(near, key=lambda o: len(domains[o] & domains[leaf]), default=None)
        for variable in domains[leaf]:
            holders.setdefault(variable, []).append(leaf)

    new: Pairs = []
    grown: dict[int | None, int | None] = {leaf: leaf for leaf in range(len(later))}
    for leaf, host in reversed(hosts.items()):
        grown[host] = _paired(new, len(later), grown.get(host), grown[leaf])
    tops = [grown[numbers[name]] if name in numbers else None for name in earlier]
    for a, b in pairs:
        tops.append(_paired(new, len(later), tops[a], tops[b]))
    _paired(new, len(later), tops[-1] if tops else None, grown.get(None))
    return new
