"""The inference problem for many cases at once.

An evidence column with no blanks is an observation, and its variable leaves the problem. A column
with some blanks is one more valuation, called a *finding*.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from bjt_sql.algebra.algebras import PROBABILITY
from bjt_sql.catalog.coded import CodedSnapshot
from bjt_sql.inference.conditioning import Conditioned, Finding, condition
from bjt_sql.model.questions import Query, Target
from bjt_sql.planner.problem import Problem, Shape
from bjt_sql.planner.steps import Step
from bjt_sql.sql import unquoted

CASE = unquoted("case_number")
"""The column that numbers the cases."""
LOG_LIKELIHOOD = unquoted("log_likelihood")
"""The column with the natural logarithm of the probability of a case's evidence."""
Configuration = tuple[int, ...]
"""A state for each of some variables, given by its position among the variable's states."""


def code_column(index: int) -> str:
    """Return the name of the column that codes the evidence variable with this index.

    A code is the position of the observed state, or BLANK.
    """
    return unquoted(f"e{index}")


def probability_column(target: int, configuration: Configuration) -> str:
    """Return the name of the column for one probability of a target, such as `p0_2`."""
    return unquoted("_".join(map(str, [f"p{target}", *configuration])))


@dataclass(frozen=True)
class CaseQuestion:
    """The marginals that are asked of each case, and the variables that cases may observe."""

    snapshot: CodedSnapshot
    evidence: Sequence[str]
    """The variables that have a column in the cases, in the order of their code columns."""
    targets: Sequence[Target]
    sums_over_cases: bool = False
    """Whether the marginals are summed over the cases, rather than given for each."""
    force: bool = False
    """Whether to run even a plan that seems too large."""

    @cached_property
    def codes(self) -> dict[str, str]:
        """The name of each evidence variable's code column."""
        return {name: code_column(index) for index, name in enumerate(self.evidence)}

    def problem(self, blank_rates: Mapping[str, float] | None = None) -> "CaseProblem":
        """Return the problem for cases in which each evidence variable is blank at these rates.

        With None, the problem is right for any cases.
        """
        if blank_rates is None:
            blank_rates = dict.fromkeys(self.evidence, 0.5)
        return CaseProblem(self, blank_rates)


@dataclass(frozen=True)
class CaseProblem:
    """A question, with what is known about the blanks of the cases that it is planned for."""

    question: CaseQuestion
    blank_rates: Mapping[str, float]
    """The fraction of cases that leave each evidence variable blank.

    A plan relies on a rate of exactly 0 or 1. Any other rate is only an estimate.
    """

    def for_question(self, question: CaseQuestion) -> "CaseProblem":
        """Return this problem for a question whose tables differ only in values, as in EM."""
        return self if question is self.question else question.problem(self.blank_rates)

    @cached_property
    def conditioned(self) -> Conditioned:
        """The network, with never-blank columns observed and sometimes-blank ones as findings."""
        question = self.question
        # Which state is observed makes no difference to a plan.
        observed = {name: "" for name, rate in self.blank_rates.items() if not rate}
        findings = {
            name: dict.fromkeys(question.snapshot.variables[name].states, 1.0)
            for name, rate in self.blank_rates.items()
            if 0 < rate < 1
        }
        query = Query(tuple(question.targets), observed, findings, frozenset(findings), None)
        conditioned = condition(question.snapshot, query, PROBABILITY)
        # Unnormalised marginals each sum to the total, so EM can divide them all by it.
        problem = dataclasses.replace(conditioned.problem, normalised=not question.sums_over_cases)
        return dataclasses.replace(conditioned, problem=problem)

    @cached_property
    def findings(self) -> dict[int, str]:
        """The code column of each variable that is only sometimes blank, by variable number."""
        numbers, names = self.conditioned.numbers, self.conditioned.query.likelihoods
        return {numbers[name]: self.question.codes[name] for name in names}

    def is_finding(self, step: Step) -> bool:
        """Whether the step is the valuation for the evidence of a sometimes-blank column."""
        return not step.operands and isinstance(self.conditioned.input(step), Finding)

    def columns_read(self, step: Step) -> list[str]:
        """Return the evidence variables whose cells decide the values of a valuation's step."""
        valuation = self.conditioned.input(step)
        if isinstance(valuation, Finding):
            return list(valuation.variables)
        return [name for name in valuation.variables if name in self.conditioned.query.observed]

    def positions_by_code(self, name: str) -> list[int]:
        """Return the position of the state for each code that the network's tables use.

        Those are the codes of the variable's `Codebook`, not of the cases. A NULL comes after all
        the states, and a state that the variable no longer has is -1.
        """
        return self.question.snapshot.codebooks[name].positions(
            self.question.snapshot.variables[name]
        )

    def table_positions(self, name: str) -> list[int]:
        """Return, in order, the positions of a variable that the network's tables may hold."""
        return sorted(set(self.positions_by_code(name)) - {-1})

    @cached_property
    def typical(self) -> Problem:
        """The planner's problem for an average case: a size is the states that it leaves open."""
        problem = self.conditioned.problem
        sizes = [
            1 + self.blank_rates.get(name, 1) * (size - 1)
            for name, size in zip(self.conditioned.numbers, problem.sizes, strict=True)
        ]

        def reduced(shape: Shape) -> Shape:
            """Return the shape with the rows that an average case's evidence leaves."""
            kept = math.prod(sizes[v] / (problem.sizes[v] or 1) for v in shape.domain)
            # A case's states are seldom among the zeros, so a table gets denser as it shrinks.
            configurations = problem.configurations(shape.domain)
            power = (
                math.log(max(shape.rows, 1)) / math.log(configurations) if configurations > 1 else 1
            )
            return dataclasses.replace(shape, rows=(configurations * kept) ** power)

        return dataclasses.replace(
            problem, sizes=sizes, valuations=[*map(reduced, problem.valuations)]
        )
