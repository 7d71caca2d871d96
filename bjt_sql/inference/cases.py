"""The planner's problem for a table of cases, in which each evidence column is a valuation."""

from collections.abc import Sequence
from dataclasses import dataclass

from bjt_sql.algebra.semirings import PROBABILITY
from bjt_sql.catalog.coded import CodedSnapshot
from bjt_sql.inference.conditioning import Conditioned, Finding, condition
from bjt_sql.model.questions import Query, Target
from bjt_sql.planner.steps import Schedule, Step


@dataclass(frozen=True)
class Scoring:
    """What is asked of each case."""

    snapshot: CodedSnapshot
    evidence: Sequence[str]
    targets: Sequence[Target]

    def condition(self) -> Conditioned:
        variables = self.snapshot.variables
        blanks = {name: dict.fromkeys(variables[name].states, 1.0) for name in self.evidence}
        query = Query(tuple(self.targets), {}, blanks, frozenset(blanks), None)
        return condition(self.snapshot, query, PROBABILITY, prune_barren=True)


def case_dependent(conditioned: Conditioned, schedule: Schedule) -> set[Step]:
    """The messages that differ from case to case. All others are computed once."""
    found = {
        s for s in schedule.inputs if isinstance(conditioned.inputs[s.valuation or 0], Finding)
    }
    for step in schedule.steps:
        if not found.isdisjoint(step.operands):
            found.add(step)
    return found
