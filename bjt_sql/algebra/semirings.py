"""Semirings over numbers, defined in SQL."""

import math
from dataclasses import dataclass, field
from functools import cache

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.errors import InputError, errors_at
from bjt_sql.sql import Expr
from bjt_sql.user_sql import parse_expression

# The marginalizations that pick one of their values, and whether that is the largest.
_PREFERS_LARGER = {"MAX(X)": True, "MIN(X)": False}


@dataclass(frozen=True)
class Semiring:
    """An algebra over numbers, defined in SQL.

    `combine` is an expression in `a` and `b`, and `marginalize` an aggregate of `x`. Both must be
    associative and commutative, and the first must distribute over the second. `zero` is the value
    of a configuration without a row, and `one` the value that leaves a combination unchanged.
    Tables may hold `zero`, and any number within `bounds`.
    """

    name: str
    combine: str
    marginalize: str
    zero: float
    one: float
    bounds: tuple[float, float] = field(default=(-math.inf, math.inf), kw_only=True)

    def __post_init__(self) -> None:
        with errors_at(f"algebra {self.name!r}"):
            for text, names in (self.combine, {"a", "b"}), (self.marginalize, {"x"}):
                if {column.name for column in _template(text).find_all(exp.Column)} != names:
                    raise InputError(f"{text!r} must use just {' and '.join(sorted(names))}")


@cache
def _template(text: str) -> Expr:
    """Return the parsed expression, which is shared and must be copied before it is changed."""
    return parse_expression(text)


def _fill(text: str, **values: Expr) -> Expr:
    """Return an expression's tree, with each of its columns replaced by the value of that name."""
    filled = _template(text).copy()
    for column in list(filled.find_all(exp.Column)):
        value = values[column.name].copy()
        column.replace(value if isinstance(column.parent, exp.Anonymous) else sql.wrapped(value))
    return filled


def _normalized(text: str) -> str:
    """Return an expression in one standard spelling, in capitals, such as `SUM(X)`."""
    return sql.render(_template(text).copy()).upper()


class Operations:
    """A semiring's two operations as SQL trees, and the values that it takes."""

    def __init__(self, semiring: Semiring) -> None:
        self.semiring, self.name = semiring, semiring.name
        self.zero, self.one = float(semiring.zero), float(semiring.one)
        self.prefers_larger = _PREFERS_LARGER.get(_normalized(semiring.marginalize))
        """Whether marginalization is MAX rather than MIN. None if it is neither."""

    def combine(self, a: Expr, b: Expr) -> Expr:
        """Return the expression that combines two values, such as `a * b`."""
        return _fill(self.semiring.combine, a=a, b=b)

    def marginalize(self, value: Expr) -> Expr:
        """Return the aggregate that marginalizes a value, such as `SUM(value)`."""
        return _fill(self.semiring.marginalize, x=value)

    def skipping_nulls(self, a: Expr, b: Expr) -> Expr:
        """Return the aggregate of `a` combined with `b`, over the rows in which `b` is not NULL.

        With no such row, it is NULL. SQL does that unasked for SUM(a * b), but not in general:
        LEAST(a, NULL) is a.
        """
        combined, absent = self.combine(a, b), sql.is_null(b.copy())
        if _normalized(self.semiring.marginalize) in ("SUM(X)", *_PREFERS_LARGER):
            if _normalized(self.semiring.combine) not in ("A * B", "A + B"):
                combined = sql.when(sql.negate(absent), combined)
            return self.marginalize(combined)
        total = self.marginalize(sql.when(absent, self.zero, combined))
        return sql.when(sql.less(0, exp.Count(this=b.copy())), total)

    def accepts(self, value: float) -> bool:
        """Whether a table may hold this value: the zero, or a number within the bounds."""
        low, high = self.semiring.bounds
        return low <= value <= high or value == self.zero

    def is_allowed(self, value: Expr) -> Expr:
        """Return the SQL condition for `accepts`. It is false for NULL.

        It is false for NaN too, which in SQL is greater than infinity.
        """
        low, high = map(float, self.semiring.bounds)
        inside = sql.all_of([sql.at_most(low, value), sql.at_most(value.copy(), high)])
        allowed = sql.any_of([inside, sql.equal(value.copy(), float(self.zero))])
        return sql.call("COALESCE", allowed, False)
