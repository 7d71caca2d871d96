"""Choosing between the two layouts by their cost."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from bjt_sql.inference.circuit.compiler import operations
from bjt_sql.inference.columnar.case_keyed import typical_problem
from bjt_sql.inference.conditioning import Posed
from bjt_sql.planner.rules_1_and_2 import Schedule
from bjt_sql.planner.search import Planned, search

# Nanoseconds.
_OPERATION, _COMPILING_AN_OPERATION = 0.6, 120_000.0
_UPRIGHT_ROW, _STATEMENT = 120.0, 5e6
# A statement's memory grows with its operations, whatever the number of cases.
MOST_OPERATIONS = {"duckdb": 55_000, "postgres": 12_000, "spark": 12_000}
# PostgreSQL selects at most 1,664 columns, and about three messages are held at a time.
_MOST_POSTGRES_ROWS = 500


@dataclass(frozen=True)
class Layout:
    planned: Planned
    is_sideways: bool


def sideways_plan(posed: Posed, cases: float) -> tuple[Planned, float]:
    """The plan, and its operations for each case."""
    unit = _OPERATION * cases + _COMPILING_AN_OPERATION
    planned = search(posed.problem, lambda schedule: unit * min(operations(posed, schedule), 1e6))
    return planned, operations(posed, planned.schedule)


def choose_layout(
    posed: Posed, cases: float, blanks: Callable[[], Mapping[str, float]], dialect: str
) -> Layout:
    """`blanks` gives the share of blank cells in each evidence column."""

    def upright_cost(schedule: Schedule) -> float:
        return sum(_STATEMENT + _UPRIGHT_ROW * cases * step.joined for step in schedule.steps)

    planned, count = sideways_plan(posed, cases)
    sideways = count * (_OPERATION * cases + _COMPILING_AN_OPERATION)
    fits = count <= MOST_OPERATIONS[dialect]
    if dialect == "postgres":
        fits = fits and all(step.rows <= _MOST_POSTGRES_ROWS for step in planned.schedule.steps)
    least = len(planned.schedule.steps) * (_STATEMENT + _UPRIGHT_ROW * cases)
    if fits and (sideways <= least or dialect == "spark"):  # There, each step would shuffle.
        return Layout(planned, is_sideways=True)
    other = search(typical_problem(posed, blanks()), upright_cost)
    if fits and sideways <= upright_cost(other.schedule):
        return Layout(planned, is_sideways=True)
    return Layout(other, is_sideways=False)
