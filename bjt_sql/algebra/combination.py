"""Combination (section 2.4): a JOIN on the shared variables, and a product of the values.

SELECT a.x, a.y, b.z, a.value * b.value FROM ... AS a JOIN ... AS b ON a.y = b.y
"""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.sql import Expr, unquoted

OPERANDS = unquoted("a"), unquoted("b")
"""The aliases of a step's first and second operand."""


@dataclass(frozen=True, eq=False)
class Operand:
    """A table or a query with a column for each variable."""

    source: Expr
    keys: Sequence[str]


@dataclass(frozen=True)
class Combination:
    """The join of a step's operands, before anything is selected from it."""

    rows: exp.Select
    """A query that selects nothing yet."""
    keys: Mapping[str, Expr]
    """The column that gives each key, from the first operand that has it."""
    aliases: Sequence[str]
    """The aliases of the operands."""

    def only(self, keys: Iterable[str]) -> "Combination":
        """Return the same join with only these keys."""
        return Combination(self.rows, {key: self.keys[key] for key in keys}, self.aliases)

    def product(self, operator: Callable[[Expr, Expr], Expr], column: str) -> Expr:
        """Return the operator applied to this column of each operand, as in `a.value * b.value`."""
        return reduce(operator, [sql.column(column, alias) for alias in self.aliases])


def combination(operands: Sequence[Operand], *, nullable: Container[str] = ()) -> Combination:
    """Return the join of two operands on their shared keys, or one operand alone.

    NULL matches itself only in `nullable` keys.
    """
    aliases, a, b = OPERANDS[: len(operands)], operands[0].keys, operands[-1].keys
    first, *rest = map(sql.aliased, (operand.source.copy() for operand in operands), aliases)
    on = [
        (sql.same_key if key in nullable else sql.equal)(*(sql.column(key, o) for o in OPERANDS))
        for key in a
        if key in b
    ]
    rows = sql.select([], first, *(sql.join(source, on) for source in rest))
    return Combination(rows, sql.columns(b, aliases[-1]) | sql.columns(a, aliases[0]), aliases)
