"""Conditioning on evidence: the observed variables leave the problem before it is planned."""

import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from bjt_sql.algebra.algebras import Algebra, Total
from bjt_sql.algebra.arithmetic import Arithmetic
from bjt_sql.algebra.ranges import Statistics
from bjt_sql.catalog.coded import Codebook, CodedSnapshot
from bjt_sql.catalog.snapshot import MeasuredValuation, Snapshot
from bjt_sql.errors import ImpossibleEvidence
from bjt_sql.model import types
from bjt_sql.model.names import working_name
from bjt_sql.model.questions import Query
from bjt_sql.model.states import as_number, label_of
from bjt_sql.model.variables import Variable
from bjt_sql.planner.problem import Domain, Problem, Shape
from bjt_sql.planner.steps import Step


@dataclass(frozen=True, eq=False)
class Finding(MeasuredValuation):
    """Evidence that leaves several states possible, as a valuation named after its variable."""

    weights: tuple[tuple[str, float], ...]
    """The label and the weight of each state that is possible."""
    is_set: bool
    """Whether the evidence was a list of states, rather than a weight for each."""

    @classmethod
    def of(cls, name: str, query: Query, algebra: Algebra) -> "Finding":
        """Return the finding for the query's evidence on the variable of this name."""
        weights, is_set = query.likelihoods[name], name in query.sets
        values = list(weights.values()) or [1.0]
        # Written out in full, a weight such as 0.1 keeps an exact sum exact.
        texts = list(map(label_of, set(values)))
        digits = max(len(text.partition(".")[2]) for text in texts)
        fits = digits <= 9 and all(as_number(t) is not None and len(t) < 28 for t in texts)
        value_type = algebra.value_type(types.exact(digits) if fits else types.DOUBLE)
        total = 1.0 if is_set else sum(values)
        statistics = Statistics(
            len(values), min(values), max(values), total, {}, value_type, is_set
        )
        return cls(name, (name,), statistics, tuple(sorted(weights.items())), is_set)


@dataclass(frozen=True)
class Conditioned:
    """A question with its evidence applied: the planner's problem, and what its numbers mean."""

    snapshot: Snapshot
    query: Query
    algebra: Algebra
    numbers: Mapping[str, int]
    """The planner's number for each variable that is not observed."""
    inputs: Sequence[MeasuredValuation]
    """The tables and findings that take part, in the order of the problem's valuations."""
    problem: Problem
    possible: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    """The codes that remain for each variable that has lost some. One with a single code is in no
    domain."""

    @cached_property
    def names(self) -> list[str]:
        """The name of each unobserved variable, by its number."""
        return list(self.numbers)

    @cached_property
    def columns(self) -> list[str]:
        """The name of each unobserved variable's column in the paper's form, by its number."""
        return [working_name(name, number) for number, name in enumerate(self.names)]

    @property
    def variables(self) -> Mapping[str, Variable]:
        return self.snapshot.variables

    @property
    def statistics(self) -> list[Statistics]:
        """The measurements of each valuation that the question reads."""
        return [valuation.statistics for valuation in self.inputs]

    def variable(self, number: int) -> Variable:
        """Return the variable that the planner knows by this number."""
        return self.variables[self.names[number]]

    def arithmetic(self) -> Arithmetic:
        """Return an arithmetic that is safe for this question's valuations."""
        return self.algebra.arithmetic(self.statistics, list(map(int, self.problem.sizes)))

    def input(self, step: Step) -> MeasuredValuation:
        """Return the valuation that a step without operands reads."""
        assert step.valuation is not None
        return self.inputs[step.valuation]

    def total(self, row: Mapping[str, Any]) -> Total:
        """Return the total from `row`, the only row of the final message for the empty set.

        An empty `row` raises ImpossibleEvidence, unless the algebra takes it for a total of 0.
        """
        if (total := self.algebra.total(row, self.statistics)) is not None:
            return total
        fault = self.algebra.impossibility
        if self.query.with_evidence:
            raise ImpossibleEvidence(
                f"the evidence is impossible: with it, {fault}; retract or correct an observation"
            )
        raise ImpossibleEvidence(
            f"the network is impossible: {fault}; check that no table is empty, "
            "and that the tables spell their states alike"
        )

    @property
    def codebooks(self) -> Mapping[str, Codebook]:
        """The codebook of each variable. Only coded tables have them."""
        assert isinstance(self.snapshot, CodedSnapshot)
        return self.snapshot.codebooks

    @cached_property
    def certain(self) -> dict[str, str | None]:
        """The label of each variable that is observed, or has only one state left."""
        only = {name: codes[0] for name, codes in self.possible.items() if len(codes) == 1}
        labels = {name: self.codebooks[name].labels[code] for name, code in only.items()}
        return {**self.query.observed, **labels}

    @cached_property
    def fixed(self) -> dict[str, int]:
        """The code of each variable that is observed, or has only one state left."""
        observed = {n: self.codebooks[n].codes[label] for n, label in self.query.observed.items()}
        return observed | {n: codes[0] for n, codes in self.possible.items() if len(codes) == 1}

    def codes(self, name: str) -> Sequence[int]:
        """Return the codes of a variable's states, less any that are known to be impossible."""
        if name in self.possible:
            return self.possible[name]
        book, variable = self.codebooks[name], self.variables[name]
        if len(book.labels) == self.snapshot.sizes[name]:
            return range(len(book.labels))
        return [code for code, position in enumerate(book.positions(variable)) if position >= 0]

    @property
    def start(self) -> list[int] | None:
        """The variables that the caller wants deleted first, in order, or None."""
        return None if self.query.order is None else self.numbered(self.query.order)

    @property
    def given(self) -> list[int]:
        """The variables that the marginals are conditional on, less those that are certain."""
        names = [name for name in self.query.given if name not in self.certain]
        return self.numbered(names) if self.query.targets else []

    def numbered(self, names: Sequence[str]) -> list[int]:
        """Return the planner's numbers for these variables, leaving out the observed ones."""
        return [self.numbers[name] for name in names if name in self.numbers]


def condition(
    snapshot: Snapshot,
    query: Query,
    algebra: Algebra,
    *,
    prune_barren: bool = True,
    maximized: Collection[str] | None = None,
) -> Conditioned:
    """Return the planner's problem for a query, without the observed variables.

    A variable with a filter stays, and the back end drops its other states from every table.

    With `prune_barren`, the plan may rely on the conditional tables summing to one. `maximized`
    names the variables of a best configuration, and is None if marginals are wanted.
    """
    free = [name for name in snapshot.variables if name not in query.observed]
    numbers = {name: number for number, name in enumerate(free)}
    children = {}
    if prune_barren and algebra.has_conditionals:
        # A table no longer sums to one once a filter has dropped some of its child's states.
        summed = set(numbers).difference(maximized or (), query.filters)
        children = {table: child for table, child in snapshot.children.items() if child in summed}

    def domain(names: Sequence[str]) -> Domain:
        return frozenset(numbers[name] for name in names if name in numbers)

    def shape(valuation: MeasuredValuation) -> Shape:
        if isinstance(valuation, Finding):
            return Shape(domain(valuation.variables), len(valuation.weights))
        configurations = math.prod(snapshot.sizes[name] for name in valuation.variables)
        rows = float(min(valuation.statistics.rows, configurations))
        for name in valuation.variables:
            if name not in numbers:
                rows /= snapshot.sizes[name]
            elif name in query.filters:
                rows *= query.filters[name].share(snapshot.sizes[name])
        child = numbers[children[valuation]] if valuation in children else None
        return Shape(domain(valuation.variables), rows, child)

    findings = [Finding.of(name, query, algebra) for name in query.likelihoods]
    tables = (table for table in snapshot.valuations if table.name not in query.cut)
    inputs = _without_barren([*tables, *findings], children, query)
    problem = Problem(
        [snapshot.sizes[name] for name in free],
        [shape(valuation) for valuation in inputs],
        [domain(target) for target in query.targets if maximized is None],
        algebra.is_normalised and maximized is None,
        None if maximized is None else domain(list(maximized)),
    )
    return Conditioned(snapshot, query, algebra, numbers, inputs, problem)


def _without_barren(
    inputs: list[MeasuredValuation], children: Mapping[MeasuredValuation, str], query: Query
) -> list[MeasuredValuation]:
    """Return the inputs without the conditional tables whose child nothing else mentions.

    Children are dropped first, so their parents may become barren in turn.
    """
    mentions = Counter(name for valuation in inputs for name in valuation.variables)
    mentions.update(name for target in query.targets for name in target)
    barren = set()
    for table, child in reversed(list(children.items())):
        if mentions[child] == 1:
            barren.add(table)
            mentions.subtract(table.variables)
    return [valuation for valuation in inputs if valuation not in barren]
