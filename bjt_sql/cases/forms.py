"""Choosing, by cost, how the marginals of some cases are computed."""

import dataclasses
import math
from dataclasses import dataclass

from bjt_sql.inference.case_problems import CaseProblem
from bjt_sql.inference.circuit.layouts import (
    CaseLayout,
    Estimates,
    Prices,
    improved,
    with_keys,
    without_joins,
)
from bjt_sql.inference.conditioning import Finding
from bjt_sql.planner.deletion_sequences import min_fill
from bjt_sql.planner.problem import EMPTY, Problem
from bjt_sql.planner.search import PlannedTree, collector_paused, planned_with, search
from bjt_sql.planner.steps import Schedule, marginalize, needed

# Nanoseconds.
_BATCH, _STEP, _ROW, _CUT_CELL = 40e6, 80_000.0, 250.0, 12.0
# What a better schedule may save, for each row and of a layout's cost. It sets the search's length.
_SAVED_ROW, _SAVED_SHARE = 10.0, 0.12
_LAYING_OUT = 1e6  # For each step.
_MOST_JOINT_CELLS = 200
_LEAST_FOR_A_VALUATION = 300_000.0
# Cases stay on their server, unless fetching their codes saves this much.
_FETCHING = 10e9
_ROWS_IN_A_BATCH = 2_000_000
# A search for a schedule of columns seldom closes a wider gap than this.
_WITHIN_REACH = 30


@dataclass(frozen=True)
class Batches:
    """The cases are one more variable, and go to the evaluator some at a time.

    Nothing is compiled for a step, so this is for few cases.
    """

    planned: PlannedTree
    size: int
    cost: float


def in_batches(problem: CaseProblem, cases: float) -> Batches:
    def rows(schedule: Schedule) -> float:
        return sum(step.joined for step in schedule.steps) + 1

    planned = search(
        _without_findings(problem), lambda found: found.cost() + _SAVED_ROW * cases * rows(found)
    )
    schedule, cells = planned.schedule, sum(s.rows for s in problem.conditioned.statistics)
    size = max(int(_ROWS_IN_A_BATCH / (rows(schedule) + len(schedule.inputs))), 1)
    fixed = math.ceil(cases / size) * (_BATCH + _STEP * len(schedule.steps))
    return Batches(planned, size, fixed + cases * (_ROW * rows(schedule) + _CUT_CELL * cells))


def _without_findings(problem: CaseProblem) -> Problem:
    """Each valuation is cut by the evidence instead, and then no longer sums to one."""
    shapes = [
        dataclasses.replace(shape, child=None) if shape.child in problem.findings else shape
        for shape, one in zip(problem.typical.valuations, problem.conditioned.inputs, strict=True)
        if not isinstance(one, Finding)
    ]
    return dataclasses.replace(problem.typical, valuations=shapes)


@collector_paused()
def choose_form(problem: CaseProblem, prices: Prices) -> CaseLayout | Batches:
    batches = in_batches(problem, max(prices.cases, 1))
    if not prices.engine.is_embedded:
        batches = dataclasses.replace(batches, cost=batches.cost + _FETCHING)
    least = prices.statement + _LEAST_FOR_A_VALUATION * len(problem.conditioned.inputs)
    if batches.cost <= least + _BATCH:
        return batches
    layout = best_layout(problem, prices, batches.planned)
    return batches if batches.cost < layout.cost else layout


def best_layout(problem: CaseProblem, prices: Prices, typical: PlannedTree) -> CaseLayout:
    """Rows favour a tree for a typical case, and columns one for a case that is all blank."""

    def estimates(planned: Problem, schedule: Schedule) -> Estimates:
        return Estimates(problem, planned, _for_each_target(problem, schedule), prices)

    def first(planned: Problem) -> Estimates:
        return estimates(planned, planned_with(planned, min_fill(planned), absorb=True).schedule)

    everything, unit = range(len(problem.typical.sizes)), prices.work(1, 1, 0) + prices.compiling(1)
    schedule = planned_with(problem.typical, typical.sequence, absorb=True).schedule
    best = improved(in_rows := estimates(problem.typical, schedule), everything)
    for joint in _alternatives(problem, problem.typical)[1:]:
        if _SAVED_SHARE * best.cost > _LAYING_OUT * len(schedule.steps):
            best = min(best, improved(first(joint), everything), key=_cost)
    if with_keys(in_rows, EMPTY).gates * unit > _WITHIN_REACH * best.cost:
        return best
    whole = min(
        _alternatives(problem, problem.conditioned.problem), key=lambda one: _in_columns(first(one))
    )

    def cost_of(schedule: Schedule) -> float:
        return _SAVED_SHARE * _in_columns(estimates(whole, schedule))

    scale = min(best.cost / _in_columns(first(whole)), 1)
    found = search(whole, lambda schedule: scale * cost_of(schedule)).schedule
    return min(best, improved(estimates(whole, found), ()), key=_cost)


def _cost(layout: CaseLayout) -> float:
    return layout.cost


def _in_columns(estimates: Estimates) -> float:
    layout, prices = with_keys(estimates, EMPTY), estimates.prices
    # Where it does not fit, its gates tell which schedule comes nearest.
    return min(layout.cost, 2 * layout.gates * (prices.work(1, 1, 0) + prices.compiling(1)) + 1)


def _alternatives(problem: CaseProblem, planned: Problem) -> list[Problem]:
    """The joint marginal of a few targets needs no messages outward, and gives each of theirs."""
    joint = EMPTY.union(*planned.targets)
    is_small = problem.conditioned.problem.configurations(joint) <= _MOST_JOINT_CELLS
    if len(planned.targets) < 2 or not is_small:
        return [planned]
    return [planned, dataclasses.replace(planned, targets=[joint])]


def _for_each_target(problem: CaseProblem, schedule: Schedule) -> Schedule:
    whole = problem.conditioned.problem
    if len(schedule.marginals) == len(whole.targets):
        return schedule
    (joint,) = schedule.marginals
    if joint is not None:
        joint.child = None  # Each marginal is wanted, even one that is surely all ones.
    marginals = [marginalize(whole, joint, target, -1) for target in whole.targets]
    steps = needed(step for step in (*marginals, schedule.total) if step)
    return Schedule(schedule.inputs, [s for s in steps if s.operands], marginals, schedule.total)


def one_statement(problem: CaseProblem, prices: Prices, *, shallow: bool = False) -> CaseLayout:
    """With `shallow`, a chain is folded in halves, which takes more gates but fewer layers."""
    whole = problem.conditioned.problem

    def layout(schedule: Schedule) -> CaseLayout:
        return without_joins(Estimates(problem, whole, schedule, prices))

    if shallow:
        return layout(planned_with(whole, min_fill(whole, shallow=True), absorb=True).schedule)
    unit = prices.work(1, 1, 0) + prices.compiling(1)
    return layout(search(whole, lambda schedule: unit * min(layout(schedule).gates, 1e6)).schedule)
