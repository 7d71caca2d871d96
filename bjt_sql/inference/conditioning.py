"""Posing a query to the planner, with the evidence applied first."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from bjt_sql.algebra.semirings import Algebra
from bjt_sql.catalog.coded import Codebook, CodedSnapshot
from bjt_sql.catalog.snapshot import Measured, Snapshot
from bjt_sql.errors import InputError
from bjt_sql.model.questions import Query
from bjt_sql.planner.problem import Domain, Problem, Shape


@dataclass(frozen=True)
class Finding:
    """Evidence that leaves several states possible, as a valuation."""

    variable: str
    weights: tuple[tuple[str, float], ...]
    is_set: bool

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.variable,)


Input = Measured | Finding


@dataclass(frozen=True)
class Conditioned:
    snapshot: Snapshot
    query: Query
    algebra: Algebra
    numbers: Mapping[str, int]
    """The planner's number for each variable that is not observed."""
    inputs: Sequence[Input]
    """In the order of the problem's valuations."""
    problem: Problem

    @property
    def names(self) -> list[str]:
        return list(self.numbers)

    @property
    def codebooks(self) -> Mapping[str, Codebook]:
        assert isinstance(self.snapshot, CodedSnapshot)
        return self.snapshot.codebooks

    @property
    def start(self) -> list[int] | None:
        """Of the deletion sequence, if the caller chose it."""
        return None if self.query.order is None else self.numbered(self.query.order)

    def numbered(self, names: Sequence[str]) -> list[int]:
        return [self.numbers[name] for name in names if name in self.numbers]


def condition(
    snapshot: Snapshot,
    query: Query,
    algebra: Algebra,
    *,
    prune_barren: bool,
    maximized: Collection[str] | None = None,
) -> Conditioned:
    """With `prune_barren`, the plan may rely on the conditional tables summing to one."""
    free = [name for name in snapshot.variables if name not in query.observed]
    numbers = {name: number for number, name in enumerate(free)}
    children = {}
    if prune_barren and algebra.normalised and not algebra.focal:
        summed = set(numbers).difference(maximized or ())
        children = {table: child for table, child in snapshot.children.items() if child in summed}

    def domain(names: Sequence[str]) -> Domain:
        return frozenset(numbers[name] for name in names if name in numbers)

    def shape(one: Input) -> Shape:
        if isinstance(one, Finding):
            return Shape(domain(one.variables), len(one.weights))
        rows = float(min(one.statistics.rows, math.prod(snapshot.sizes[v] for v in one.variables)))
        for name in one.variables:
            rows /= 1 if name in numbers else snapshot.sizes[name]
        return Shape(
            domain(one.variables), rows, numbers[children[one]] if one in children else None
        )

    findings = [
        Finding(name, tuple(sorted(w.items())), name in query.sets)
        for name, w in query.likelihoods.items()
    ]
    inputs = _without_barren([*snapshot.valuations, *findings], children, query)
    problem = Problem(
        [snapshot.sizes[name] for name in free],
        [shape(one) for one in inputs],
        [domain(target) for target in query.targets if maximized is None],
        algebra.normalised and maximized is None,
        None if maximized is None else domain(list(maximized)),
    )
    return Conditioned(snapshot, query, algebra, numbers, inputs, problem)


def condition_for_best(snapshot: Snapshot, query: Query, algebra: Algebra) -> Conditioned:
    """Under `probability`, the variables that are no target are summed out."""
    if (
        algebra.exact
        or algebra.focal
        or not (algebra.normalised or algebra.prefers_larger is not None)
    ):
        raise InputError(
            f"no configuration is best under {algebra.name!r}, whose marginalization does not pick "
            "one value; use probability, max-product, min-sum, boolean or possibility"
        )
    named = [name for target in query.targets for name in target]
    chosen = named if algebra.normalised else snapshot.variables
    return condition(snapshot, query, algebra, prune_barren=True, maximized=chosen)


def _without_barren(
    inputs: list[Input], children: Mapping[Measured, str], query: Query
) -> list[Input]:
    """Drop each conditional table whose child nothing else mentions, children first."""
    mentions = Counter(name for one in inputs for name in one.variables)
    mentions.update(name for target in query.targets for name in target)
    barren = set()
    for coded, child in reversed(list(children.items())):
        if mentions[child] == 1:
            barren.add(coded)
            mentions.subtract(coded.variables)
    return [one for one in inputs if one not in barren]
