"""Pivoting part of an operand, so that a large step hashes fewer rows.

Variables that only one operand holds, and that the step keeps, become columns: one for each of
their configurations. The join and the GROUP BY then see that many times fewer rows, and the
products and sums, which DuckDB does far faster than hashing, run across the columns.
"""

from dataclasses import dataclass

from bjt_sql.planner.problem import Problem
from bjt_sql.planner.steps import Step, distinct_rows

MOST_COLUMNS = 32
_GROUPED_ROW, _CELL, _COLUMN, _UNNESTED_ROW = 25.0, 2.0, 250_000.0, 8.0
# The statement is longer, and takes longer to plan.
_LEAST_GAIN = 1e6


@dataclass(frozen=True)
class Pivot:
    operand: Step
    variables: tuple[int, ...]
    cost: float


def best_pivot(problem: Problem, step: Step, rows: dict[Step, float]) -> Pivot | None:
    """None if the plain form is cheaper. `rows` gives the operands' real sizes."""
    if len(step.operands) < 2 or step.domain == step.scope:
        return None
    a, b = step.operands
    size = problem.configurations
    joined = rows[a] * rows[b] / min(size(a.domain & b.domain), max(rows[a], rows[b], 1))
    best = Pivot(a, (), _GROUPED_ROW * joined - _LEAST_GAIN)
    for operand, other in (a, b), (b, a):
        own = sorted((operand.domain - other.domain) & step.domain, key=lambda v: (-size([v]), v))
        chosen: tuple[int, ...] = ()
        for variable in own:
            if not rows[operand] or (columns := size([*chosen, variable])) > MOST_COLUMNS:
                continue
            chosen += (variable,)
            left = distinct_rows(problem, rows[operand], operand.domain, operand.domain - {*chosen})
            hashed = joined * left / rows[operand]
            cost = (_GROUPED_ROW + _CELL * columns) * (rows[operand] + hashed) + _COLUMN * columns
            cost += _UNNESTED_ROW * min(hashed * columns, size(step.domain))
            if cost < best.cost:
                best = Pivot(operand, chosen, cost)
    return best if best.variables else None
