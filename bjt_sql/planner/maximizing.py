"""The steps for a best configuration: messages towards the root only, summing before maximizing."""

from bjt_sql.planner.problem import Domain, Problem
from bjt_sql.planner.steps import Step, combine, marginalize


def collect(
    problem: Problem, a: Step | None, b: Step | None, separator: Domain, node: int
) -> Step | None:
    """Rule 1, except that no variable is maximized while one that is to be summed remains."""
    assert problem.maximized is not None
    held = (a.domain if a else frozenset()) | (b.domain if b else frozenset())
    if held <= problem.maximized:
        return combine(problem, a, b, separator, node)
    summed = combine(problem, a, b, separator | (held & problem.maximized), node)
    if summed is not None and summed.domain <= problem.maximized:
        return marginalize(problem, summed, separator, node)
    return summed
