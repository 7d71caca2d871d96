"""Steps over tables with a column for each variable: the paper's form, and the reference."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import Plain
from bjt_sql.planner.problem import Domain
from bjt_sql.planner.steps import Step
from bjt_sql.sql import own

_OPERANDS = own("a"), own("b")


def working_name(name: str, number: int) -> str:
    """A name that recalls the user's, but is short, distinct and safe in every database."""
    stem = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:24]
    return own(f"{stem if stem[:1].isalpha() else f'v{stem}'}_{number}")


@dataclass(frozen=True)
class Columnar:
    names: Sequence[str]
    """The working name of each variable's column."""
    arithmetic: Plain

    def keys(self, domain: Domain) -> list[str]:
        return [self.names[variable] for variable in sorted(domain)]

    def step(self, step: Step, tables: Sequence[exp.Table]) -> exp.Select:
        """One JOIN, one product and one GROUP BY, over the tables of the step's operands."""
        aliases = _OPERANDS[: len(tables)]
        first, *rest = map(sql.aliased, tables, aliases)
        a, b = step.operands[0].domain, step.operands[-1].domain
        on = [sql.equal(*(sql.column(key, name) for name in _OPERANDS)) for key in self.keys(a & b)]
        keys: dict[str, sql.Expr] = {
            self.names[v]: sql.column(self.names[v], aliases[0 if v in a else -1])
            for v in sorted(step.domain)
        }
        rows = sql.select([], first, *(sql.join(source, on) for source in rest))
        return self.arithmetic.step(rows, keys, aliases, group=step.domain != step.scope)
