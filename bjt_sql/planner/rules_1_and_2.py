"""Rules 1 and 2 (section 3.2): from a binary join tree to the steps that the targets need."""

from collections import Counter
from collections.abc import Sequence

from bjt_sql.planner.construction import JoinTree, Node
from bjt_sql.planner.problem import EMPTY, Domain, Problem
from bjt_sql.planner.steps import PASSES, Schedule, Step, combine, marginalize, meeting_cost, needed


def schedule(problem: Problem, tree: JoinTree) -> Schedule:
    """Return the steps that compute the problem's marginals and total on this tree."""
    messages = _Messages(problem, tree)
    marginals = messages.marginals()
    retractions = messages.retractions()
    total = messages.total(marginals)
    marginals += retractions
    results = [step for step in (*marginals, total) if step is not None]
    for rewrite in PASSES:
        rewrite(problem, results)
    steps = needed(results)
    inputs = [step for step in steps if not step.operands]
    return Schedule(inputs, [step for step in steps if step.operands], marginals, total)


def separators(problem: Problem, tree: JoinTree) -> list[Domain]:
    """Return for each node the variables that matter on both sides of the edge to its parent.

    That is the intersection of Rule 1, less the variables that nothing further on holds.
    """
    held = [
        EMPTY if node.valuation is None else problem.valuations[node.valuation].node_domain
        for node in tree.nodes
    ]
    for target, home in zip(problem.targets, tree.homes, strict=True):
        if len(target) > 1:
            held[home.id] = target
    holders = Counter(variable for domain in held for variable in domain)
    # A variable crosses an edge if some of its holders, but not all, are below the edge.
    below: dict[int, dict[int, int]] = {}
    result = [EMPTY] * len(tree.nodes)
    for node in reversed(tree.nodes):
        counts = dict.fromkeys(held[node.id], 1)
        for child in node.children:
            for variable, count in below.pop(child.id).items():
                counts[variable] = counts.get(variable, 0) + count
        below[node.id] = {v: count for v, count in counts.items() if count < holders[v]}
        result[node.id] = frozenset(below[node.id])
    return result


class _Messages:
    """Every message of a tree as a step, whether or not a target needs it. None is the identity."""

    def __init__(self, problem: Problem, tree: JoinTree) -> None:
        self.problem, self.tree = problem, tree
        self.separators = separators(problem, tree)
        self.parent = {child: node for node in tree.nodes for child in node.children}
        self.valuations = [self._valuation_step(node) for node in tree.nodes]
        self.sites: list[Node] = []
        """The node at which each target's marginal is computed, once `marginals` has chosen."""
        # The messages towards the root and away from it are indexed by the lower end of the edge.
        self.up: list[Step | None] = [None] * len(tree.nodes)
        self.down: list[Step | None] = [None] * len(tree.nodes)
        for node in reversed(tree.nodes):
            self.up[node.id] = self._send(node, None, self.separators[node.id])
        if not problem.targets:
            return
        for node in tree.nodes:
            for child in node.children:
                separator = self.separators[child.id]
                # Across an empty separator comes a constant, which normalising would cancel.
                if separator or not problem.normalised:
                    self.down[child.id] = self._send(node, child, separator)

    def _valuation_step(self, node: Node) -> Step | None:
        """Return a step that stands for the node's valuation, or None if it has none."""
        if node.valuation is None:
            return None
        shape = self.problem.valuations[node.valuation]
        child = None if shape.child is None else frozenset([shape.child])
        return Step(shape.domain, max(shape.rows, 1.0), node.valuation, node=node.id, child=child)

    def _send(self, node: Node, child: Node | None, keep: Domain) -> Step | None:
        """Rule 1: return the node's message to `child`, or for None to its parent, on `keep`."""
        operands = [self.up[other.id] for other in node.children if other is not child]
        if node.valuation is not None:
            operands.append(self.valuations[node.id])
        if child is not None:
            operands.append(self.down[node.id])
        a, b = (*operands, None, None)[:2]
        rule = combine if self.problem.maximized is None else _sum_before_maximizing
        return rule(self.problem, a, b, keep, node.id)

    def marginals(self) -> list[Step | None]:
        """Rule 2: return each target's marginal, computed where it adds the least work.

        The nodes that are chosen are recorded in `sites`.
        """
        # For each variable: the deepest valuation that holds it, and the edges that carry it.
        lowest: dict[int, Node] = {}
        crossing: dict[int, list[Node]] = {}
        for node in self.tree.nodes:
            if valuation := self.valuations[node.id]:
                for variable in valuation.domain:
                    lowest[variable] = node
            for variable in self.separators[node.id]:
                crossing.setdefault(variable, []).append(node)

        def candidates(index: int) -> list[Node]:
            """Return the nodes whose upward edge carries the target, or else one that holds it."""
            target = self.problem.targets[index]
            edges = min((crossing.get(variable, []) for variable in target), key=len, default=[])
            if carrying := [node for node in edges if target <= self.separators[node.id]]:
                return carrying
            return [lowest[min(target)] if len(target) == 1 else self.tree.homes[index]]

        # Many targets are alike once their observed variables have left them.
        distinct = {target: index for index, target in enumerate(self.problem.targets)}
        options = {target: candidates(index) for target, index in distinct.items()}
        sites: dict[Domain, Node] = {}
        reached: set[Node] = set()
        # Deep targets choose first: the messages sent down to them serve those on the way.
        for target in sorted(options, key=lambda target: -options[target][0].id):
            sites[target] = node = self._cheapest_site(options[target], reached)
            while node not in reached and node in self.parent:
                reached.add(node)
                node = self.parent[node]
        self.sites = [sites[target] for target in self.problem.targets]
        by_target = {target: self._marginal(sites[target], target) for target in options}
        return [by_target[target] for target in self.problem.targets]

    def _cheapest_site(self, nodes: list[Node], reached: set[Node]) -> Node:
        """Return the one of `nodes` at whose upward edge a marginal adds the least cost.

        `reached` holds the nodes to which messages already come down for other targets.
        """
        if len(nodes) == 1:
            return nodes[0]
        descent: dict[Node, float] = {}
        costs = []
        for node in nodes:
            up, down, parent = self.up[node.id], self.down[node.id], self.parent[node]
            descent[node] = 0.0 if node in reached else descent.get(parent, 0.0)
            if node not in reached and down and down is not self.down[parent.id]:
                descent[node] += down.cost
            costs.append(descent[node] + meeting_cost(up, down))
        # On a tie the lower edge wins: a message up from a higher one may serve nothing else.
        return nodes[min(reversed(range(len(nodes))), key=costs.__getitem__)]

    def _marginal(self, node: Node, target: Domain) -> Step | None:
        """Return the target's marginal, from the node's inputs and its parent's message to it."""
        # The message to the parent already holds the node's other inputs.
        inward = self.up[node.id]
        if not target <= self.separators[node.id]:
            inward = self._send(node, None, self.separators[node.id] | target)
        # Either end of the edge has both messages.
        above = self.parent.get(node, node)
        end = above if inward is self.up[node.id] and above.domain < node.domain else node
        return combine(self.problem, inward, self.down[node.id], target, end.id)

    def retractions(self) -> list[Step | None]:
        """Return the marginal for each `Shape.retracted`, by Rule 2 without that valuation."""
        nodes = {node.valuation: node for node in self.tree.nodes}
        marginals = []
        for index, shape in enumerate(self.problem.valuations):
            if shape.retracted is not None:
                node = nodes[index]
                below = self.up[node.children[0].id] if node.children else None
                marginals.append(
                    combine(self.problem, below, self.down[node.id], shape.retracted, node.id)
                )
        return marginals

    def total(self, marginals: Sequence[Step | None]) -> Step | None:
        """Return the marginal for the empty domain, summed from a target's wherever there is one.

        For a normalised problem, this replaces the upward messages across empty separators.
        """
        if not self.problem.normalised:
            return marginalize(self.problem, marginals[0] if marginals else self.up[0], EMPTY, 0)
        # No constant was sent down, so a marginal sums only to the total of its component.
        tops = self._component_tops()
        by_top = {tops[site]: step for site, step in zip(self.sites, marginals, strict=True)}
        for node in reversed(self.tree.nodes):
            if tops[node] is node and self.up[node.id] is not None:
                self.up[node.id] = self._total_below(node, by_top.get(node))
        return self.up[0]

    def _component_tops(self) -> dict[Node, Node]:
        """Map each node to the top of its component, when the tree is cut at empty separators."""
        tops: dict[Node, Node] = {}
        for node in self.tree.nodes:
            tops[node] = tops[self.parent[node]] if self.separators[node.id] else node
        return tops

    def _total_below(self, top: Node, marginal: Step | None) -> Step | None:
        """Return the total of the component under `top`, from its `marginal` if it has one."""
        if marginal is not None:
            return marginalize(self.problem, marginal, EMPTY, marginal.node)
        if any(self.separators[child.id] for child in top.children):
            return self.up[top.id]
        return self._send(top, None, EMPTY)  # It joins components, whose totals have changed.


def _sum_before_maximizing(
    problem: Problem, a: Step | None, b: Step | None, separator: Domain, node: int
) -> Step | None:
    """Combine and marginalize like `combine`, but maximize nothing while a summed variable remains.

    The result may therefore keep more variables than `separator`.
    """
    assert problem.maximized is not None
    scope = (a.domain if a else frozenset()) | (b.domain if b else frozenset())
    if scope <= problem.maximized:
        return combine(problem, a, b, separator, node)
    summed = combine(problem, a, b, separator | (scope & problem.maximized), node)
    if summed is not None and summed.domain <= problem.maximized:
        return marginalize(problem, summed, separator, node)
    return summed
