"""Pivoting part of an operand, so that a large step hashes fewer rows.

Variables that only one operand holds, and that the step keeps, become columns: one for each of
their configurations. The join and the GROUP BY then see that many times fewer rows, and the
products and sums, which DuckDB does far faster than hashing, run across the columns.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from bjt_sql.planner.cost_models import MOST_COLUMNS, pivoted_cost, unpivoted_cost
from bjt_sql.planner.estimates import distinct_rows
from bjt_sql.planner.problem import Problem
from bjt_sql.planner.steps import Step
from bjt_sql.settings import SETTINGS

# DuckDB keeps about this many groups at hand. Past that, it writes out those that it has and
# starts again, so rows that come in no order are all written out, which can take gigabytes.
_GROUPS_AT_HAND = 16_000
# Sorting pays only if the join has this many times the rows of the operand, and of the result.
_LEAST_JOIN_GROWTH = 4


@dataclass(frozen=True)
class Pivot:
    """The operand of a step to pivot, and the variables whose configurations become columns."""

    operand: Step
    variables: tuple[int, ...]
    joined: float
    """An estimate of the rows that are left to join."""


def _joined_rows(problem: Problem, step: Step, rows: Mapping[Step, float]) -> float:
    """Estimate the rows of a step's combination from the real `rows` of its two operands."""
    a, b = step.operands
    shared = problem.configurations(a.domain & b.domain)
    return rows[a] * rows[b] / min(shared, max(rows[a], rows[b], 1))


def best_pivot(problem: Problem, step: Step, rows: Mapping[Step, float]) -> Pivot | None:
    """Return the cheapest way to pivot the step, or None if it should not be pivoted.

    `rows` gives the operands' real sizes.
    """
    if SETTINGS.pivots is False or len(step.operands) < 2 or step.domain == step.scope:
        return None
    a, b = step.operands
    size = problem.configurations
    joined = _joined_rows(problem, step, rows)
    result_rows = distinct_rows(problem, joined, step.scope, step.domain)
    best = None
    plain_cost = unpivoted_cost(rows[a], rows[b], joined, result_rows, True)
    least_cost = math.inf if SETTINGS.pivots else plain_cost
    for operand, other in (a, b), (b, a):
        pivotable = (operand.domain - other.domain) & step.domain
        chosen: tuple[int, ...] = ()
        for variable in sorted(pivotable, key=lambda v: (-size([v]), v)):
            columns = size([*chosen, variable])
            if not rows[operand] or columns > MOST_COLUMNS:
                continue
            chosen += (variable,)
            unpivoted = operand.domain - {*chosen}
            rows_left = distinct_rows(problem, rows[operand], operand.domain, unpivoted)
            hashed = joined * rows_left / rows[operand]
            cost = pivoted_cost(rows[operand], rows[other], hashed, columns, result_rows)
            if cost < least_cost:
                best, least_cost = Pivot(operand, chosen, hashed), cost
    return best


def should_sort(
    problem: Problem, step: Step, operand: Step, rows: Mapping[Step, float], pivot: Pivot | None
) -> bool:
    """Whether to sort the operand by the variables that are kept, so that few groups are open."""
    if len(step.operands) < 2 or not operand.domain & step.domain:
        return False
    if SETTINGS.always_sort:
        return True
    joined = _joined_rows(problem, step, rows) if pivot is None else pivot.joined
    groups = rows[step] / problem.configurations(() if pivot is None else pivot.variables)
    return groups > _GROUPS_AT_HAND and joined > _LEAST_JOIN_GROWTH * max(rows[operand], groups)
