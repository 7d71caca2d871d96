"""Posing a query to the planner, with the evidence applied first."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bjt_sql.catalog.catalog import Snapshot
from bjt_sql.catalog.coded import Coded
from bjt_sql.model.query import Query
from bjt_sql.planner.problem import Domain, Problem, Shape


@dataclass(frozen=True)
class Finding:
    """Evidence that leaves several states possible, as a valuation."""

    variable: str
    weights: tuple[tuple[str, float], ...]

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.variable,)


Input = Coded | Finding


@dataclass(frozen=True)
class Posed:
    snapshot: Snapshot
    query: Query
    numbers: Mapping[str, int]
    """The planner's number for each variable that is not observed."""
    inputs: Sequence[Input]
    """In the order of the problem's valuations."""
    problem: Problem

    @property
    def names(self) -> list[str]:
        return list(self.numbers)

    def numbered(self, names: Sequence[str]) -> list[int]:
        return [self.numbers[name] for name in names if name in self.numbers]


def pose(snapshot: Snapshot, query: Query, *, skip_ones: bool) -> Posed:
    """With `skip_ones`, the plan may rely on the conditional tables summing to one."""
    free = [name for name in snapshot.variables if name not in query.observed]
    numbers = {name: number for number, name in enumerate(free)}
    heads = {c: v for c, v in snapshot.heads.items() if v in numbers} if skip_ones else {}

    def domain(names: Sequence[str]) -> Domain:
        return frozenset(numbers[name] for name in names if name in numbers)

    def shape(one: Input) -> Shape:
        if isinstance(one, Finding):
            return Shape(domain(one.variables), len(one.weights))
        rows = float(one.statistics.rows)
        for name in one.variables:
            rows /= 1 if name in numbers else snapshot.sizes[name]
        return Shape(domain(one.variables), rows, numbers[heads[one]] if one in heads else None)

    findings = [Finding(name, tuple(sorted(w.items()))) for name, w in query.likelihoods.items()]
    inputs = _without_barren([*snapshot.valuations, *findings], heads, query)
    problem = Problem(
        [snapshot.sizes[name] for name in free],
        [shape(one) for one in inputs],
        [domain(target) for target in query.targets],
        normalised=True,
    )
    return Posed(snapshot, query, numbers, inputs, problem)


def _without_barren(inputs: list[Input], heads: Mapping[Coded, str], query: Query) -> list[Input]:
    """Drop each conditional table whose head nothing else mentions, children first."""
    mentions = Counter(name for one in inputs for name in one.variables)
    mentions.update(name for target in query.targets for name in target)
    barren = set()
    for coded, head in reversed(list(heads.items())):
        if mentions[head] == 1:
            barren.add(coded)
            mentions.subtract(coded.variables)
    return [one for one in inputs if one not in barren]
