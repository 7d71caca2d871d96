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
"""A table by its position, or two parts that are joined."""


@dataclass(frozen=True)
class Meeting:
    """Variables that an expression reads, and that stay until all these tables have been joined."""

    tables: frozenset[int]
    variables: Variables


@dataclass(frozen=True, eq=False)
class _Part:
    order: Order
    tables: frozenset[int]
    message: Estimate


def join_order(
    tables: Sequence[Estimate],
    target: Variables,
    meetings: Sequence[Meeting] = (),
    start: Iterable[Hashable] = (),
) -> Order:
    """Join two parts at a time until one is left. The variables of `start` are deleted first."""

    def part(order: Order, inside: frozenset[int], rows: Estimate) -> _Part:
        outside = (table.variables for at, table in enumerate(tables) if at not in inside)
        awaited = (meeting.variables for meeting in meetings if not meeting.tables <= inside)
        return _Part(order, inside, rows.grouped(target.union(*outside, *awaited)))

    @cache
    def joined(a: _Part, b: _Part) -> tuple[tuple[bool, float], _Part]:
        rows = a.message.joined(b.message)
        both = part((a.order, b.order), a.tables | b.tables, rows)
        # Skew can make the estimate of a many-to-many step far too low, so it waits for all others.
        is_many_to_many = not (_is_bounded(both, a, b) or _is_bounded(both, b, a))
        cost = columnar_cost(a.message.rows, b.message.rows, rows.rows, both.message.rows, True)
        return (is_many_to_many, cost), both

    parts = [part(at, frozenset([at]), table) for at, table in enumerate(tables)]
    start = [variable for variable in start if variable not in target]
    while len(parts) > 1:
        a, b = min(_candidates(parts, start), key=lambda pair: joined(*pair)[0])
        parts = [joined(a, b)[1] if one is a else one for one in parts if one is not b]
    return parts[0].order


def _candidates(parts: list[_Part], start: list[Hashable]) -> list[tuple[_Part, _Part]]:
    """The pairs that may be joined next. They share a variable, unless no two parts do."""
    for variable in start:
        if len(holders := [one for one in parts if variable in one.message.variables]) > 1:
            return list(itertools.combinations(holders, 2))
    pairs = list(itertools.combinations(parts, 2))
    return [(a, b) for a, b in pairs if a.message.variables & b.message.variables] or pairs


def _is_bounded(result: _Part, probe: _Part, other: _Part) -> bool:
    """Whether the result has no more rows than `probe`, in whatever way the keys are spread."""
    own = probe.message.variables
    shared = own & other.message.variables
    return result.message.variables <= own or other.message.is_nearly_unique(shared)
