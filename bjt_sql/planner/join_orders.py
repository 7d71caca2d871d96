"""The order in which to join stored tables for one marginal.

One binary join tree cannot serve every marginal of a star: the message to one dimension would
combine the others before the facts, as a cross product. So each marginal gets a tree of its own.
The choices are greedy and depend only on what is kept, so the trees share most of their messages.
"""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache

from bjt_sql.planner.cost_models import columnar_cost
from bjt_sql.planner.estimates import Estimate, Variables

Order = int | tuple["Order", "Order"]
"""A table by its position, or the join of two such orders."""


@dataclass(frozen=True)
class CrossTableTerm:
    """An expression over several tables, whose variables are kept until all those are joined."""

    tables: frozenset[int]
    variables: Variables


@dataclass(frozen=True, eq=False)
class _Subtree:
    """Some of the tables, joined."""

    order: Order
    tables: frozenset[int]
    message: Estimate
    """The estimate of their join, grouped by the variables that are still needed."""


def join_order(
    tables: Sequence[Estimate],
    target: Variables,
    meetings: Sequence[CrossTableTerm] = (),
    start: Iterable[Hashable] = (),
) -> Order:
    """Return a greedy order in which to join the tables, for the marginal on `target`.

    The cheapest pair is always joined next, and many-to-many joins come last. The variables of
    `start` are deleted first.
    """

    def subtree(order: Order, inside: frozenset[int], rows: Estimate) -> _Subtree:
        """Return the subtree for the tables `inside`, whose join is estimated by `rows`."""
        outside = (table.variables for index, table in enumerate(tables) if index not in inside)
        awaited = (meeting.variables for meeting in meetings if not meeting.tables <= inside)
        return _Subtree(order, inside, rows.grouped(target.union(*outside, *awaited)))

    @cache
    def try_join(a: _Subtree, b: _Subtree) -> tuple[tuple[bool, float], _Subtree]:
        """Return a sort key that is lower for a better join, and the joined subtree."""
        rows = a.message.joined(b.message)
        both = subtree((a.order, b.order), a.tables | b.tables, rows)
        # Skew can make the estimate of a many-to-many step far too low, so it waits for all others.
        is_many_to_many = not (_is_bounded(both, a, b) or _is_bounded(both, b, a))
        cost = columnar_cost(a.message.rows, b.message.rows, rows.rows, both.message.rows, True)
        return (is_many_to_many, cost), both

    subtrees = [subtree(index, frozenset([index]), table) for index, table in enumerate(tables)]
    start = [variable for variable in start if variable not in target]
    while len(subtrees) > 1:
        a, b = min(_next_pairs(subtrees, start), key=lambda pair: try_join(*pair)[0])
        subtrees = [try_join(a, b)[1] if tree is a else tree for tree in subtrees if tree is not b]
    return subtrees[0].order


def _next_pairs(subtrees: list[_Subtree], start: list[Hashable]) -> list[tuple[_Subtree, _Subtree]]:
    """Return the pairs that may be joined next.

    Those are the pairs that share the first variable of `start` that any two share. Failing that
    they are the pairs that share any variable, and failing that all pairs.
    """
    for variable in start:
        holders = [tree for tree in subtrees if variable in tree.message.variables]
        if len(holders) > 1:
            return list(itertools.combinations(holders, 2))
    pairs = list(itertools.combinations(subtrees, 2))
    return [(a, b) for a, b in pairs if a.message.variables & b.message.variables] or pairs


def _is_bounded(result: _Subtree, probe: _Subtree, other: _Subtree) -> bool:
    """Whether `result`, the grouped join of `probe` and `other`, has no more rows than `probe`.

    The answer does not depend on how skewed the keys are.
    """
    probe_variables = probe.message.variables
    shared = probe_variables & other.message.variables
    return result.message.variables <= probe_variables or other.message.is_nearly_unique(shared)
