"""Choosing, by cost, how the marginals of some cases are computed."""

import dataclasses
import math
from dataclasses import dataclass

from bjt_sql.inference.case_problems import CaseProblem
from bjt_sql.inference.circuit.layouts import (
    CaseLayout,
    Estimates,
    Prices,
    improved_layout,
    with_keys,
)
from bjt_sql.inference.conditioning import Finding
from bjt_sql.planner.deletion_sequences import min_fill
from bjt_sql.planner.problem import EMPTY, Problem
from bjt_sql.planner.search import PlannedTree, collector_paused, plan_for_sequence, search
from bjt_sql.planner.steps import Schedule, marginalize, needed

# Costs are in nanoseconds. These four are those of the packed form.
_RUN = 40e6  # One run of the evaluator.
_STEP = 80_000.0  # One step in a run.
_ROW = 250.0  # One joined row.
_FILTERED_ROW = 12.0  # Testing one row of a valuation against one case.
# A run of the packed form takes as many cases as give about this many joined rows.
_ROWS_IN_A_RUN = 2_000_000
# Cases stay on their server, unless fetching their codes saves this much.
_FETCHING = 10e9
# Any layout costs at least this much for each valuation.
_LEAST_FOR_A_VALUATION = 300_000.0
# Finding a layout costs this much for each step.
_LAYING_OUT = 1e6
# A better schedule may save this much for each row of the packed form, and this fraction of a
# layout's cost. They set how long the search goes on.
_SAVED_ROW, _SAVED_SHARE = 10.0, 0.12
# Targets may be computed as one joint marginal if it has at most this many configurations.
_MOST_JOINT_CELLS = 200
# A search for a schedule of columns seldom gains more than this factor.
_WITHIN_REACH = 30


@dataclass(frozen=True)
class PackedForm:
    """A plan in which the packed back end takes the case as one more variable.

    Nothing is compiled for a step, so this form suits few cases.
    """

    planned: PlannedTree
    cases_per_run: int
    cost: float
    """The estimated nanoseconds for all the cases."""


def in_batches(problem: CaseProblem, cases: float) -> PackedForm:
    """Plan the packed form for this many cases."""

    def rows(schedule: Schedule) -> float:
        """Estimate the rows that the schedule joins for one case."""
        return sum(step.joined for step in schedule.steps) + 1

    planned = search(
        _without_findings(problem),
        lambda schedule: schedule.cost() + _SAVED_ROW * cases * rows(schedule),
    )
    schedule = planned.schedule
    input_rows = sum(table.rows for table in problem.conditioned.statistics)
    size = max(int(_ROWS_IN_A_RUN / (rows(schedule) + len(schedule.inputs))), 1)
    fixed = math.ceil(cases / size) * (_RUN + _STEP * len(schedule.steps))
    for_a_case = _ROW * rows(schedule) + _FILTERED_ROW * input_rows
    return PackedForm(planned, size, fixed + cases * for_a_case)


def _without_findings(problem: CaseProblem) -> Problem:
    """Return the typical problem without its findings, for a form that filters by the evidence.

    A table whose child is filtered no longer sums to one, so it loses its `child`.
    """
    shapes = [
        dataclasses.replace(shape, child=None) if shape.child in problem.findings else shape
        for shape, valuation in zip(
            problem.typical.valuations, problem.conditioned.inputs, strict=True
        )
        if not isinstance(valuation, Finding)
    ]
    return dataclasses.replace(problem.typical, valuations=shapes)


@collector_paused()
def choose_form(problem: CaseProblem, prices: Prices) -> CaseLayout | PackedForm:
    """Return the cheaper plan for these cases: a circuit's layout, or the packed form."""
    packed = in_batches(problem, max(prices.cases, 1))
    if not prices.engine.is_embedded:
        packed = dataclasses.replace(packed, cost=packed.cost + _FETCHING)
    least = prices.statement + _LEAST_FOR_A_VALUATION * len(problem.conditioned.inputs)
    if packed.cost <= least + _RUN:
        return packed
    layout = _best_layout(problem, prices, packed.planned)
    return packed if packed.cost < layout.cost else layout


def _best_layout(problem: CaseProblem, prices: Prices, typical: PlannedTree) -> CaseLayout:
    """Return the cheapest layout found, starting both from all rows and from all columns.

    Rows favour a tree that was planned for a typical case, as `typical` was. Columns favour a tree
    for a case that is all blank.
    """

    def estimates(planned: Problem, schedule: Schedule) -> Estimates:
        return Estimates(problem, planned, _for_each_target(problem, schedule), prices)

    def by_min_fill(planned: Problem) -> Estimates:
        """Return the estimates for a quick schedule of this problem, found without a search."""
        return estimates(
            planned, plan_for_sequence(planned, min_fill(planned), absorb=True).schedule
        )

    everything = range(len(problem.typical.sizes))
    schedule = plan_for_sequence(problem.typical, typical.sequence, absorb=True).schedule
    in_rows = estimates(problem.typical, schedule)
    best = improved_layout(in_rows, everything)
    for joint in _alternatives(problem, problem.typical)[1:]:
        if _SAVED_SHARE * best.cost > _LAYING_OUT * len(schedule.steps):
            best = min(best, improved_layout(by_min_fill(joint), everything), key=_cost)
    if with_keys(in_rows, EMPTY).gates * prices.gate_cost > _WITHIN_REACH * best.cost:
        return best
    all_blank = min(
        _alternatives(problem, problem.conditioned.problem),
        key=lambda one: _cost_in_columns(by_min_fill(one)),
    )

    def cost_of(schedule: Schedule) -> float:
        return _SAVED_SHARE * _cost_in_columns(estimates(all_blank, schedule))

    scale = min(best.cost / _cost_in_columns(by_min_fill(all_blank)), 1)
    searched = search(all_blank, lambda schedule: scale * cost_of(schedule)).schedule
    return min(best, improved_layout(estimates(all_blank, searched), ()), key=_cost)


def _cost(layout: CaseLayout) -> float:
    return layout.cost


def _cost_in_columns(estimates: Estimates) -> float:
    """Return the cost of a schedule with no variable keyed, for comparing schedules."""
    layout = with_keys(estimates, EMPTY)
    # Where the layout does not fit, its gates tell which schedule comes nearest.
    return min(layout.cost, 2 * layout.gates * estimates.prices.gate_cost + 1)


def _alternatives(problem: CaseProblem, planned: Problem) -> list[Problem]:
    """Return `planned` and, if the targets' joint is small, a problem that asks for that joint.

    The joint marginal needs no messages outward, and gives each target's own marginal.
    """
    joint = EMPTY.union(*planned.targets)
    is_small = problem.conditioned.problem.configurations(joint) <= _MOST_JOINT_CELLS
    if len(planned.targets) < 2 or not is_small:
        return [planned]
    return [planned, dataclasses.replace(planned, targets=[joint])]


def _for_each_target(problem: CaseProblem, schedule: Schedule) -> Schedule:
    """Return the schedule with a marginal for each target, if it computes only their joint."""
    original = problem.conditioned.problem
    if len(schedule.marginals) == len(original.targets):
        return schedule
    (joint,) = schedule.marginals
    if joint is not None:
        joint.child = None  # Each marginal is wanted, even one that is surely all ones.
    marginals = [marginalize(original, joint, target, -1) for target in original.targets]
    steps = needed(step for step in (*marginals, schedule.total) if step)
    return Schedule(schedule.inputs, [s for s in steps if s.operands], marginals, schedule.total)
