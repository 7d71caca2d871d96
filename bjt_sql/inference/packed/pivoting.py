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
_SORTED_ROWS_SAVED = 4


@dataclass(frozen=True)
class Pivot:
    operand: Step
    variables: tuple[int, ...]
    joined: float
    """The rows that are left to join."""


def _joined(problem: Problem, step: Step, rows: Mapping[Step, float]) -> float:
    a, b = step.operands
    shared = problem.configurations(a.domain & b.domain)
    return rows[a] * rows[b] / min(shared, max(rows[a], rows[b], 1))


def best_pivot(problem: Problem, step: Step, rows: Mapping[Step, float]) -> Pivot | None:
    """None if the plain form is cheaper. `rows` gives the operands' real sizes."""
    if SETTINGS.pivots is False or len(step.operands) < 2 or step.domain == step.scope:
        return None
    (a, b), size, joined = step.operands, problem.configurations, _joined(problem, step, rows)
    made = distinct_rows(problem, joined, step.scope, step.domain)
    best, least = None, unpivoted_cost(rows[a], rows[b], joined, made, True)
    if SETTINGS.pivots:
        least = math.inf
    for operand, other in (a, b), (b, a):
        own = sorted((operand.domain - other.domain) & step.domain, key=lambda v: (-size([v]), v))
        chosen: tuple[int, ...] = ()
        for variable in own:
            if not rows[operand] or (columns := size([*chosen, variable])) > MOST_COLUMNS:
                continue
            chosen += (variable,)
            left = distinct_rows(problem, rows[operand], operand.domain, operand.domain - {*chosen})
            hashed = joined * left / rows[operand]
            if (cost := pivoted_cost(rows[operand], rows[other], hashed, columns, made)) < least:
                best, least = Pivot(operand, chosen, hashed), cost
    return best


def should_sort(
    problem: Problem, step: Step, operand: Step, rows: Mapping[Step, float], pivot: Pivot | None
) -> bool:
    """Whether to sort the operand by the variables that are kept, so that few groups are open."""
    if len(step.operands) < 2 or not operand.domain & step.domain:
        return False
    if SETTINGS.always_sort:
        return True
    joined = _joined(problem, step, rows) if pivot is None else pivot.joined
    groups = rows[step] / problem.configurations(() if pivot is None else pivot.variables)
    return groups > _GROUPS_AT_HAND and joined > _SORTED_ROWS_SAVED * max(rows[operand], groups)
