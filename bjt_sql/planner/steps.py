"""Steps and schedules: how they are made, what they cost, and the passes that shorten them."""

from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

from bjt_sql.planner.cost_models import (
    HASHED_ROW,
    HUGE,
    JOINED_ROW,
    LEAST_PIVOTED_ROWS,
    ROUND,
    columnar_cost,
)
from bjt_sql.planner.estimates import capped_size, distinct_rows
from bjt_sql.planner.problem import EMPTY, Domain, Problem


@dataclass(eq=False, repr=False, slots=True)
class Step:
    """A valuation of the network, or at most two operands combined and then marginalized."""

    domain: Domain
    """The variables of the result."""
    rows: float
    """An estimate of the rows of the result."""
    valuation: int | None = None
    """The index of the problem's valuation that the step stands for. None if it has operands."""
    operands: tuple["Step", ...] = ()
    scope: Domain = EMPTY
    """The domain of the combination, before marginalization."""
    joined: float = 0.0
    """An estimate of the rows of the combination."""
    node: int = -1
    """The id of the node of the join tree that does the work."""
    child: Domain | None = None
    """The variables over which a conditional distribution sums to one. None for any other result.
    """
    maximizes: bool = False
    """Whether the step belongs to the search for a best configuration, rather than to a sum."""

    @property
    def cost(self) -> float:
        """The step's estimated nanoseconds in the paper's form."""
        return self.cost_in(None)

    def cost_in(self, problem: Problem | None) -> float:
        """Estimate the step's nanoseconds by the problem's cost model.

        With None, the cost model of the paper's form is used.
        """
        operands, groups = self.operands, self.domain != self.scope
        a = operands[0].rows if operands else 0.0
        b = operands[1].rows if len(operands) == 2 else 0.0
        if problem is None:
            return columnar_cost(a, b, self.joined, self.rows, groups)
        own_a = own_b = 1.0
        if b and groups and self.joined > LEAST_PIVOTED_ROWS:
            own_a = capped_size(problem, self.scope - operands[1].domain)
            own_b = capped_size(problem, self.scope - operands[0].domain)
        return problem.cost_model(a, b, self.joined, self.rows, groups, own_a, own_b)


class _HasOperands(Protocol):
    """A step, or a node of any other graph of computations."""

    @property
    def operands(self) -> Sequence[Self]: ...


_Node = TypeVar("_Node", bound=_HasOperands)


def needed(results: Iterable[_Node], known: Container[_Node] = ()) -> list[_Node]:
    """Return the results and all that they are computed from, each after its operands.

    Anything in `known` is left out, along with whatever is needed only for it.
    """
    ordered: dict[_Node, None] = {}
    stack: list[Any] = list(results)[::-1]
    while stack:
        if (step := stack.pop()) is None:  # The step under this marker has its operands.
            ordered[stack.pop()] = None
        elif step not in ordered and step not in known:
            stack += step, None, *step.operands
    return list(ordered)


def combine(
    problem: Problem, a: Step | None, b: Step | None, keep: Domain, node: int
) -> Step | None:
    """Return a step that combines two operands at `node`, and marginalizes to `keep`.

    None stands for the identity, as an operand and as the result. The result is the identity when
    it sums conditional tables over all their children, which prunes barren nodes.
    """
    if a is not None and b is not None:
        # What only one operand holds is summed out before the join, as the axioms allow.
        if not a.domain <= (wanted := keep | b.domain):
            return combine(problem, marginalize(problem, a, wanted, node), b, keep, node)
        if not b.domain <= (wanted := keep | a.domain):
            return combine(problem, a, marginalize(problem, b, wanted, node), keep, node)
    if a is None or b is None:
        return marginalize(problem, a or b, keep, node)
    child = None if a.child is None or b.child is None else (a.child | b.child) & keep
    if child == EMPTY:
        return None
    scope = a.domain | b.domain
    joined = min(max(a.rows * b.rows / capped_size(problem, a.domain & b.domain), 1.0), HUGE)
    domain = scope & keep
    rows = distinct_rows(problem, joined, scope, domain)
    return Step(domain, rows, None, (a, b), scope, joined, node, child, _maximizes(problem, scope))


def marginalize(problem: Problem, a: Step | None, keep: Domain, node: int) -> Step | None:
    """Return a step that marginalizes `a` to `keep` at `node`, or `a` if it has nothing to delete.

    None stands for the identity, which is also what a conditional table sums to over its children.
    """
    if a is None or a.domain <= keep:
        return a
    child = None if a.child is None else a.child & keep
    if child == EMPTY:
        return None
    domain = a.domain & keep
    rows = distinct_rows(problem, a.rows, a.domain, domain)
    return Step(
        domain, rows, None, (a,), a.domain, a.rows, node, child, _maximizes(problem, a.domain)
    )


def _maximizes(problem: Problem, scope: Domain) -> bool:
    """Whether a step on this scope maximizes: all its variables belong to a best configuration."""
    return problem.maximized is not None and scope <= problem.maximized


def meeting_cost(a: Step | None, b: Step | None) -> float:
    """Estimate the cost of computing a small marginal from the two messages on an edge."""
    small, large = sorted((a.rows if a else 0.0, b.rows if b else 0.0))
    return JOINED_ROW * large + HASHED_ROW * small


@dataclass(frozen=True)
class Schedule:
    """The steps that compute a problem's marginals and its total."""

    inputs: Sequence[Step]
    """The valuations that the steps read."""
    steps: Sequence[Step]
    """The steps that have operands, each after its operands."""
    marginals: Sequence[Step | None]
    """The marginal for each target, and then for each `Shape.retracted`. None is the identity."""
    total: Step | None
    """The marginal for the empty domain. None is the identity."""

    @property
    def results(self) -> list[Step]:
        """The marginals and the total, without those that are the identity."""
        return [step for step in (*self.marginals, self.total) if step is not None]

    def cost(self) -> float:
        """Estimate the schedule's nanoseconds in the paper's form."""
        return cost_of(self.steps)


def cost_of(steps: Sequence[Step], problem: Problem | None = None) -> float:
    """Add up the steps' own costs, and that of the rounds in which they wait for each other.

    The problem's cost model is used, or without a problem that of the paper's form.
    """
    return sum([step.cost_in(problem) for step in steps]) + ROUND * rounds_of(steps)


def rounds_of(steps: Iterable[Step]) -> int:
    """Return the length of the longest chain of steps in which each reads the one before."""
    depth: dict[Step, int] = {}
    for step in steps:
        first, last = depth.get(step.operands[0], 0), depth.get(step.operands[-1], 0)
        depth[step] = 1 + (first if first > last else last)
    return max(depth.values(), default=0)


def share_combinations(problem: Problem, results: list[Step]) -> None:
    """Where several steps behind the results combine the same two operands, combine them once."""
    by_operands: dict[frozenset[Step], list[Step]] = {}
    for step in needed(results):
        if len(step.operands) == 2:
            by_operands.setdefault(frozenset(step.operands), []).append(step)
    for steps in by_operands.values():
        if len(steps) > 1:
            _combine_once(problem, steps)


def _combine_once(problem: Problem, steps: list[Step]) -> None:
    """Change steps with the same two operands so that they marginalize one shared combination."""
    first = steps[0]
    domain = EMPTY.union(*(step.domain for step in steps))
    shared = next((step for step in steps if step.domain == domain), None)
    if shared is None:
        rows = distinct_rows(problem, first.joined, first.scope, domain)
        shared = Step(domain, rows, None, first.operands, first.scope, first.joined, first.node)
    rest = [step for step in steps if step is not shared]
    for step in rest:
        step.operands, step.scope, step.joined = (shared,), domain, shared.rows
    # Each half shares again, so that a large table is scanned twice, not once for each target.
    for half in rest[: len(rest) // 2], rest[len(rest) // 2 :]:
        if len(half) > 1 and EMPTY.union(*(step.domain for step in half)) != domain:
            _combine_once(problem, half)


def fuse_marginalizations(_: Problem, results: list[Step]) -> None:
    """Let a step that only marginalizes take over the work of an operand that it alone reads."""
    steps = needed(results)
    readers = Counter([*results, *(operand for step in steps for operand in step.operands)])
    for step in steps:
        if len(step.operands) != 1:
            continue
        operand = step.operands[0]
        if operand.operands and readers[operand] == 1 and step.maximizes == operand.maximizes:
            step.operands, step.scope = operand.operands, operand.scope
            step.joined, step.node = operand.joined, operand.node


# Each pass rewrites the steps in place, and leaves every result as it was.
PASSES = (share_combinations, fuse_marginalizations)
