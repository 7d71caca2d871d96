"""Steps over tables with a column for each variable: the paper's form."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.planner.problem import EMPTY, Domain
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr, unquoted

_OPERANDS = unquoted("a"), unquoted("b")


def working_name(name: str, number: int) -> str:
    """A name that recalls the user's, but is short, distinct and safe in every database."""
    stem = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:24]
    return unquoted(f"{stem if stem[:1].isalpha() else f'v{stem}'}_{number}")


def read_domains(
    inputs: Sequence[Step], steps: Sequence[Step], results: Sequence[Step]
) -> dict[Step, Domain]:
    """The variables of each table. An input keeps only those that some step reads."""
    domains = dict.fromkeys(inputs, EMPTY) | {step: step.domain for step in (*steps, *results)}
    for step in steps:
        for operand in step.operands:
            whole = len(step.operands) == 2 or step.maximizes
            domains[operand] |= operand.domain if whole else step.domain
    return domains


@dataclass(frozen=True)
class Columnar:
    names: Sequence[str]
    """The working name of each variable's column."""

    def keys(self, domain: Domain) -> list[str]:
        return [self.names[variable] for variable in sorted(domain)]

    def joined(
        self, step: Step, tables: Sequence[Expr], domain: Domain | None = None
    ) -> tuple[exp.Select, dict[str, Expr], Sequence[str]]:
        """A query that joins the step's operands, the keys of its domain, and their aliases."""
        aliases = _OPERANDS[: len(tables)]
        first, *rest = map(sql.aliased, tables, aliases)
        a, b = step.operands[0].domain, step.operands[-1].domain
        on = [sql.equal(*(sql.column(key, name) for name in _OPERANDS)) for key in self.keys(a & b)]
        keys = {
            self.names[v]: sql.column(self.names[v], aliases[0 if v in a else -1])
            for v in sorted(step.domain if domain is None else domain)
        }
        return sql.select([], first, *(sql.join(source, on) for source in rest)), keys, aliases
