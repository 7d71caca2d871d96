"""Choosing between a circuit and case-keyed tables, by their cost."""

import dataclasses
import math

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.inference.cases import code_columns_of
from bjt_sql.inference.circuit.unrolling import operations
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.planner.problem import Problem, Shape
from bjt_sql.planner.search import search
from bjt_sql.planner.steps import Schedule

# Nanoseconds.
_OPERATION, _COMPILING_AN_OPERATION = 0.6, 120_000.0
_CASE_KEYED_ROW, _STATEMENT = 120.0, 5e6
# A layer of a circuit holds about this many messages at a time.
_MESSAGES_IN_A_LAYER = 3.3
_SAMPLE = 2000


def circuit_plan(conditioned: Conditioned, cases: float) -> tuple[Schedule, float]:
    """A schedule, and its operations for each case."""
    unit = _OPERATION * cases + _COMPILING_AN_OPERATION
    planned = search(
        conditioned.problem, lambda schedule: unit * min(operations(conditioned, schedule), 1e6)
    )
    return planned.schedule, operations(conditioned, planned.schedule)


def choose_form(
    conditioned: Conditioned, engine: Engine, count: float, holder: Engine, coded: exp.Query
) -> tuple[Schedule, bool]:
    """For about `count` coded cases on `holder`: a schedule, and whether it is for a circuit."""

    def case_keyed_cost(schedule: Schedule) -> float:
        return sum(_STATEMENT + _CASE_KEYED_ROW * count * step.joined for step in schedule.steps)

    schedule, gates = circuit_plan(conditioned, count)
    cost = gates * (_OPERATION * count + _COMPILING_AN_OPERATION)
    widest = max((step.rows for step in schedule.steps), default=0)
    fits = gates <= engine.most_gates and _MESSAGES_IN_A_LAYER * widest <= engine.most_columns
    least = len(schedule.steps) * (_STATEMENT + _CASE_KEYED_ROW * count)
    if fits and (cost <= least or engine.shuffles):
        return schedule, True
    other = search(_typical_problem(conditioned, holder, coded), case_keyed_cost).schedule
    return (schedule, True) if fits and cost <= case_keyed_cost(other) else (other, False)


def _typical_problem(conditioned: Conditioned, holder: Engine, coded: exp.Query) -> Problem:
    """That of one case, which leaves each column blank as often as the first cases do."""
    codes, problem = code_columns_of(conditioned), conditioned.problem
    blanks = {
        c: exp.Avg(this=sql.when(sql.less(sql.column(c), 0), 1.0, 0.0)) for c in codes.values()
    }
    rates = holder.first(sql.select(blanks, sql.star(coded.copy(), limit=_SAMPLE)))
    sizes = list(problem.sizes)
    for variable, code in codes.items():
        sizes[variable] = math.ceil(1 + (rates[code] or 0) * (sizes[variable] - 1))

    def typical(shape: Shape) -> Shape:
        kept = math.prod(sizes[v] / problem.sizes[v] for v in shape.domain)
        return dataclasses.replace(shape, rows=shape.rows * kept)

    return dataclasses.replace(problem, sizes=sizes, valuations=[*map(typical, problem.valuations)])
