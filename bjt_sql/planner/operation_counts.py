"""What a binary join tree saves over a join tree that is not binary (sections 4.1 and 4.3)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from bjt_sql.planner.construction import Node, join_tree
from bjt_sql.planner.problem import Domain, Problem
from bjt_sql.planner.steps import Schedule


@dataclass(frozen=True)
class Work:
    """The number of combinations that a propagation does, and their total size."""

    combinations: int
    configurations: int
    """The sizes of the combinations' domains, added up."""

    @classmethod
    def of(cls, problem: Problem, counts: Iterable[tuple[Domain, int]]) -> "Work":
        """Add up pairs of a domain and the number of combinations that are done on it."""
        sized = [(int(problem.configurations(domain)), count) for domain, count in counts]
        return cls(sum(count for _, count in sized), sum(size * count for size, count in sized))


def binary_combinations(schedule: Schedule) -> list[tuple[Domain, int]]:
    """Return the pair (domain of the combination, 1) for each step that combines two operands."""
    return [(step.scope, 1) for step in schedule.steps if len(step.operands) == 2]


def non_binary_combinations(problem: Problem, sequence: Sequence[int]) -> list[tuple[Domain, int]]:
    """Return each node's domain and number of combinations in the sequence's non-binary tree.

    That tree has just one node for each deletion. Such a node combines on its whole domain, and
    starts afresh for every message.
    """
    tree = join_tree(problem, sequence, pairwise=False)
    parent = {child: node for node in tree.nodes for child in node.children}
    marginal_nodes = {
        parent.get(home, home) if home.valuation is None and not home.children else home
        for home in tree.homes
    }
    # For each node's subtree: how many valuations it holds, and whether it computes a marginal.
    below: dict[Node, int] = {}
    is_wanted: dict[Node, bool] = {}
    for node in reversed(tree.nodes):
        below[node] = (node.valuation is not None) + sum(below[c] for c in node.children)
        is_wanted[node] = node in marginal_nodes or any(is_wanted[child] for child in node.children)

    counts = []
    # A node's inputs are its valuation and the messages that are not the identity.
    for node in tree.nodes:
        inward = (node.valuation is not None) + sum(below[child] > 0 for child in node.children)
        hears_from_parent = node in parent and bool(parent[node].domain or not problem.normalised)
        inputs = inward + (hears_from_parent and below[node] < len(problem.valuations))
        # The number of operands of each message that the node sends.
        sent = [inward] if node in parent else []
        if node.domain or not problem.normalised:
            sent += [inputs - (below[child] > 0) for child in node.children if is_wanted[child]]
        count = sum(max(operands - 1, 0) for operands in sent)
        if not sent:
            count += max(inputs - 1, 0)
        elif node in marginal_nodes and inputs > max(sent) > 0:
            count += 1  # Rule 2 can start from a message's combination.
        counts.append((node.domain, count))
    return counts
