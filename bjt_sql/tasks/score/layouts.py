"""Choosing between the two layouts by their cost."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from bjt_sql.engines.base import Engine
from bjt_sql.inference.circuit.unrolling import operations
from bjt_sql.inference.columnar.case_keyed import typical_problem
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.planner.search import Planned, search
from bjt_sql.planner.steps import Schedule

# Nanoseconds.
_OPERATION, _COMPILING_AN_OPERATION = 0.6, 120_000.0
_CASE_KEYED_ROW, _STATEMENT = 120.0, 5e6
# A layer of a circuit holds about this many messages at a time.
_MESSAGES_IN_A_LAYER = 3.3


@dataclass(frozen=True)
class Choice:
    planned: Planned
    is_circuit: bool


def circuit_plan(conditioned: Conditioned, cases: float) -> tuple[Planned, float]:
    """The plan, and its operations for each case."""
    unit = _OPERATION * cases + _COMPILING_AN_OPERATION
    planned = search(
        conditioned.problem, lambda schedule: unit * min(operations(conditioned, schedule), 1e6)
    )
    return planned, operations(conditioned, planned.schedule)


def choose_layout(
    conditioned: Conditioned,
    cases: float,
    blanks: Callable[[], Mapping[str, float]],
    engine: Engine,
) -> Choice:
    """`blanks` gives the share of blank cells in each evidence column."""

    def case_keyed_cost(schedule: Schedule) -> float:
        return sum(_STATEMENT + _CASE_KEYED_ROW * cases * step.joined for step in schedule.steps)

    planned, count = circuit_plan(conditioned, cases)
    circuit = count * (_OPERATION * cases + _COMPILING_AN_OPERATION)
    widest = max((step.rows for step in planned.schedule.steps), default=0)
    fits = count <= engine.most_gates and _MESSAGES_IN_A_LAYER * widest <= engine.most_columns
    least = len(planned.schedule.steps) * (_STATEMENT + _CASE_KEYED_ROW * cases)
    if fits and (circuit <= least or engine.shuffles):
        return Choice(planned, is_circuit=True)
    other = search(typical_problem(conditioned, blanks()), case_keyed_cost)
    if fits and circuit <= case_keyed_cost(other.schedule):
        return Choice(planned, is_circuit=True)
    return Choice(other, is_circuit=False)
