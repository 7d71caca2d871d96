"""What a binary join tree saves over a join tree that is not binary (sections 4.1 and 4.3)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from bjt_sql.planner.construction import Node, join_tree
from bjt_sql.planner.problem import Domain, Problem
from bjt_sql.planner.steps import Schedule


@dataclass(frozen=True)
class Work:
    combinations: int
    configurations: int
    """The sizes of the combinations' domains, added up."""

    @classmethod
    def of(cls, problem: Problem, counts: Iterable[tuple[Domain, int]]) -> "Work":
        sized = [(int(problem.configurations(domain)), count) for domain, count in counts]
        return cls(sum(count for _, count in sized), sum(size * count for size, count in sized))


def binary_combinations(schedule: Schedule) -> list[tuple[Domain, int]]:
    return [(step.scope, 1) for step in schedule.steps if len(step.operands) == 2]


def non_binary_combinations(problem: Problem, sequence: Sequence[int]) -> list[tuple[Domain, int]]:
    """Each node's domain and how often it combines, when each deletion has just one node.

    Such a node combines on its whole domain, and starts afresh for every message.
    """
    tree = join_tree(problem, sequence, pairwise=False)
    parent = {child: node for node in tree.nodes for child in node.children}
    asked = {
        parent.get(home, home) if home.valuation is None and not home.children else home
        for home in tree.homes
    }
    below: dict[Node, int] = {}
    wanted: dict[Node, bool] = {}
    for node in reversed(tree.nodes):
        below[node] = (node.valuation is not None) + sum(below[c] for c in node.children)
        wanted[node] = node in asked or any(wanted[child] for child in node.children)

    counts = []
    for node in tree.nodes:
        inward = (node.valuation is not None) + sum(below[child] > 0 for child in node.children)
        linked = node in parent and bool(parent[node].domain or not problem.normalised)
        inputs = inward + (linked and below[node] < len(problem.valuations))
        sent = [inward] if node in parent else []
        if node.domain or not problem.normalised:
            sent += [inputs - (below[child] > 0) for child in node.children if wanted[child]]
        count = sum(max(operands - 1, 0) for operands in sent)
        if node in asked or not sent:  # Rule 2 can start from a message's combination.
            count += max(inputs - 1, 0) if not sent else int(inputs > max(sent) > 0)
        counts.append((node.domain, count))
    return counts
