"""What both ways of scoring share. Each evidence column of the cases is one more valuation."""

from collections.abc import Callable, Iterable, Sequence

from bjt_sql.algebra.algebras import PROBABILITY
from bjt_sql.catalog.coded import CodedSnapshot
from bjt_sql.inference.conditioning import Conditioned, condition
from bjt_sql.model.questions import Query, Target
from bjt_sql.planner.steps import Schedule, Step
from bjt_sql.sql import unquoted

CASE, LOG_LIKELIHOOD = unquoted("case_number"), unquoted("log_likelihood")
Configuration = tuple[int, ...]
"""Positions of states."""


def code_column(index: int) -> str:
    """It holds the position of an evidence cell's state, and is negative if there is none."""
    return unquoted(f"e{index}")


def share_column(target: int, configuration: Configuration) -> str:
    return unquoted("_".join(map(str, [f"p{target}", *configuration])))


def condition_on_cases(
    snapshot: CodedSnapshot, evidence: Sequence[str], targets: Iterable[Target]
) -> Conditioned:
    blanks = {name: dict.fromkeys(snapshot.variables[name].states, 1.0) for name in evidence}
    return condition(
        snapshot, Query(tuple(targets), {}, blanks, frozenset(blanks), None), PROBABILITY
    )


def code_columns_of(conditioned: Conditioned) -> dict[int, str]:
    """Of each evidence variable, by its number."""
    names = conditioned.query.likelihoods
    return {conditioned.numbers[name]: code_column(index) for index, name in enumerate(names)}


def dependents(schedule: Schedule, differs: Callable[[Step], bool]) -> set[Step]:
    """The inputs that differ from case to case, and the messages that rest on them."""
    found = set(filter(differs, schedule.inputs))
    for step in schedule.steps:
        if not found.isdisjoint(step.operands):
            found.add(step)
    return found
