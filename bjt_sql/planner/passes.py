"""Rewrites of a schedule's steps, in place. Each leaves every result as it was."""

from collections import Counter

from bjt_sql.planner.estimates import distinct_rows
from bjt_sql.planner.problem import EMPTY, Problem
from bjt_sql.planner.steps import Step, needed


def share_combinations(problem: Problem, results: list[Step]) -> None:
    """Where several steps combine the same two operands, combine them once."""
    alike: dict[frozenset[Step], list[Step]] = {}
    for step in needed(results):
        if len(step.operands) == 2:
            alike.setdefault(frozenset(step.operands), []).append(step)
    for steps in alike.values():
        if len(steps) > 1:
            _share(problem, steps)


def _share(problem: Problem, steps: list[Step]) -> None:
    first, domain = steps[0], EMPTY.union(*(step.domain for step in steps))
    shared = next((step for step in steps if step.domain == domain), None)
    if shared is None:
        rows = distinct_rows(problem, first.joined, first.scope, domain)
        shared = Step(domain, rows, None, first.operands, first.scope, first.joined, first.node)
    rest = [step for step in steps if step is not shared]
    for step in rest:
        step.operands, step.scope, step.joined = (shared,), domain, shared.rows
    # By halves, so that a large table is scanned twice rather than once for each target.
    for half in rest[: len(rest) // 2], rest[len(rest) // 2 :]:
        if len(half) > 1 and EMPTY.union(*(step.domain for step in half)) != domain:
            _share(problem, half)


def fuse_marginalizations(_: Problem, results: list[Step]) -> None:
    """Let a step that only marginalizes take over the work of an operand that it alone reads."""
    steps = needed(results)
    readers = Counter([*results, *(operand for step in steps for operand in step.operands)])
    for step in steps:
        if len(step.operands) == 1 and (only := step.operands[0]).operands and readers[only] == 1:
            if step.maximizes != only.maximizes:
                continue
            step.operands, step.scope = only.operands, only.scope
            step.joined, step.node = only.joined, only.node


PASSES = (share_combinations, fuse_marginalizations)
