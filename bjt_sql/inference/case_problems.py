"""Many cases at once. A column with blanks is one more valuation; one without is an observation."""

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

CASE, LOG_LIKELIHOOD = unquoted("case_number"), unquoted("log_likelihood")
Configuration = tuple[int, ...]
"""Positions of states."""


def code_column(index: int) -> str:
    """It holds the position of an evidence cell's state, or BLANK."""
    return unquoted(f"e{index}")


def share_column(target: int, configuration: Configuration) -> str:
    return unquoted("_".join(map(str, [f"p{target}", *configuration])))


@dataclass(frozen=True)
class CaseQuestion:
    """What is asked of each case."""

    snapshot: CodedSnapshot
    evidence: Sequence[str]
    """The variables that have a column, in the order of the codes."""
    targets: Sequence[Target]
    adds_up: bool = False
    """Whether the marginals are summed over the cases, rather than given for each."""
    force: bool = False

    @cached_property
    def codes(self) -> dict[str, str]:
        return {name: code_column(index) for index, name in enumerate(self.evidence)}

    def given(self, blanks: Mapping[str, float] | None = None) -> "CaseProblem":
        """For cases that leave each column blank this often. By default, for any cases."""
        return CaseProblem(self, dict.fromkeys(self.evidence, 0.5) if blanks is None else blanks)


@dataclass(frozen=True)
class CaseProblem:
    """A job's problem. A share of 0 or 1 in `blanks` is relied on; any other is an estimate."""

    job: CaseQuestion
    blanks: Mapping[str, float]

    def of(self, job: CaseQuestion) -> "CaseProblem":
        """For the same tables with other values, as in the next iteration of EM."""
        return self if job is self.job else job.given(self.blanks)

    @cached_property
    def conditioned(self) -> Conditioned:
        job, variables = self.job, self.job.snapshot.variables
        # Which state is observed makes no difference to a plan.
        observed = {name: "" for name, share in self.blanks.items() if not share}
        findings = {
            name: dict.fromkeys(variables[name].states, 1.0)
            for name, share in self.blanks.items()
            if 0 < share < 1
        }
        query = Query(tuple(job.targets), observed, findings, frozenset(findings), None)
        found = condition(job.snapshot, query, PROBABILITY)
        # Unless normalised, every marginal sums to the total, which then divides them all.
        problem = dataclasses.replace(found.problem, normalised=not job.adds_up)
        return dataclasses.replace(found, problem=problem)

    @cached_property
    def findings(self) -> dict[int, str]:
        """The column of codes of each variable that is sometimes blank, by its number."""
        numbers, names = self.conditioned.numbers, self.conditioned.query.likelihoods
        return {numbers[name]: self.job.codes[name] for name in names}

    def is_finding(self, step: Step) -> bool:
        return not step.operands and isinstance(self.conditioned.input(step), Finding)

    def columns_read(self, step: Step) -> list[str]:
        """The evidence variables whose cells decide the values of a valuation."""
        one, observed = self.conditioned.input(step), self.conditioned.query.observed
        return [name for name in one.variables if name in observed or isinstance(one, Finding)]

    def positions(self, name: str) -> list[int]:
        """By code."""
        return self.job.snapshot.codebooks[name].positions(self.job.snapshot.variables[name])

    def held(self, name: str) -> list[int]:
        """The positions that a table may hold."""
        return sorted(set(self.positions(name)) - {-1})

    @cached_property
    def typical(self) -> Problem:
        """With the number of states that a case leaves open, on average, as each size."""
        problem = self.conditioned.problem
        sizes = [
            1 + self.blanks.get(name, 1) * (size - 1)
            for name, size in zip(self.conditioned.numbers, problem.sizes, strict=True)
        ]

        def cut(shape: Shape) -> Shape:
            kept = math.prod(sizes[v] / (problem.sizes[v] or 1) for v in shape.domain)
            # A case's own states are seldom among the zeros, so the fewer left, the denser.
            whole = problem.configurations(shape.domain)
            power = math.log(max(shape.rows, 1)) / math.log(whole) if whole > 1 else 1
            return dataclasses.replace(shape, rows=(whole * kept) ** power)

        return dataclasses.replace(problem, sizes=sizes, valuations=[*map(cut, problem.valuations)])
