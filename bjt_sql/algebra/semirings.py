"""Algebras whose valuations give one value to each configuration."""

import math
import sys
from dataclasses import dataclass, field
from functools import cache
from typing import ClassVar

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.errors import InputError, nearest, within
from bjt_sql.sql import Expr
from bjt_sql.user_sql import parse_expression

_LARGEST = sys.float_info.max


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
        with within(f"algebra {self.name!r}"):
            for text, names in (self.combine, {"a", "b"}), (self.marginalize, {"x"}):
                if {column.name for column in _template(text).find_all(exp.Column)} != names:
                    raise InputError(f"{text!r} must use just {' and '.join(sorted(names))}")


@cache
def _template(text: str) -> Expr:
    return parse_expression(text)


def _fill(text: str, **values: Expr) -> Expr:
    filled = _template(text).copy()
    for column in list(filled.find_all(exp.Column)):
        value = values[column.name].copy()
        column.replace(value if isinstance(column.parent, exp.Anonymous) else sql.wrapped(value))
    return filled


def _spelt(text: str) -> str:
    return sql.render(_template(text).copy()).upper()


@dataclass(frozen=True)
class Algebra:
    """A semiring, and what the rest of the package needs to know of it."""

    semiring: Semiring
    requirement: str = "a number"
    """What a table's value must be, in words."""
    logarithmic: bool = False
    """Its values are products of weights: they are kept in range, and totals are logarithms."""
    normalised: bool = False
    exact: bool = False
    """Values keep their own types, NULL is skipped, and a zero is a row like any other."""
    truth: bool = False
    """Values are true and false, held as 1 and 0."""
    focal: bool = False
    """Values are the masses of sets of configurations."""

    _CHOOSERS: ClassVar = {"MAX(X)": True, "MIN(X)": False}

    @property
    def name(self) -> str:
        return self.semiring.name

    @property
    def zero(self) -> float:
        return float(self.semiring.zero)

    @property
    def one(self) -> float:
        return float(self.semiring.one)

    @property
    def prefers_larger(self) -> bool | None:
        """None unless marginalization picks one of its values, as `best` needs."""
        return self._CHOOSERS.get(_spelt(self.semiring.marginalize))

    def combine(self, a: Expr, b: Expr) -> Expr:
        return _fill(self.semiring.combine, a=a, b=b)

    def marginalize(self, value: Expr) -> Expr:
        return _fill(self.semiring.marginalize, x=value)

    def over_present(self, a: Expr, b: Expr) -> Expr:
        """Combine and marginalize the rows in which `b` is not NULL. With none, it is NULL.

        SQL does that unasked for SUM(a * b), but not in general: LEAST(a, NULL) is a.
        """
        combined, absent = self.combine(a, b), sql.is_null(b.copy())
        if _spelt(self.semiring.marginalize) in ("SUM(X)", *self._CHOOSERS):
            if _spelt(self.semiring.combine) not in ("A * B", "A + B"):
                combined = sql.when(sql.negate(absent), combined)
            return self.marginalize(combined)
        total = self.marginalize(sql.when(absent, self.zero, combined))
        return sql.when(sql.less(0, exp.Count(this=b.copy())), total)

    def accepts(self, value: float) -> bool:
        low, high = self.semiring.bounds
        return low <= value <= high or value == self.zero

    def allows(self, value: Expr) -> Expr:
        """As `accepts`, in SQL, where NaN is greater than infinity."""
        low, high = (sql.literal(float(bound)) for bound in self.semiring.bounds)
        inside = sql.all_of([sql.at_most(low, value), sql.at_most(value.copy(), high)])
        return sql.any_of([inside, sql.equal(value.copy(), self.zero)])


_WEIGHTS, _FINITE, _UNIT = (0, _LARGEST), (-_LARGEST, _LARGEST), (0, 1)
_WEIGHT = "a finite number, 0 or more"

PROBABILITY = Algebra(
    Semiring("probability", "a * b", "SUM(x)", 0, 1, bounds=_WEIGHTS),
    _WEIGHT,
    logarithmic=True,
    normalised=True,
)
SUM = Algebra(
    Semiring("sum", "a * b", "SUM(x)", 0, 1, bounds=_FINITE), "a finite number", exact=True
)
MAX_PRODUCT = Algebra(
    Semiring("max-product", "a * b", "MAX(x)", 0, 1, bounds=_WEIGHTS), _WEIGHT, logarithmic=True
)
MIN_SUM = Algebra(
    Semiring("min-sum", "a + b", "MIN(x)", math.inf, 0, bounds=_FINITE), "a number, or inf"
)
BOOLEAN = Algebra(
    Semiring("boolean", "LEAST(a, b)", "MAX(x)", 0, 1, bounds=_UNIT), "true or false", truth=True
)
POSSIBILITY = Algebra(
    Semiring("possibility", "LEAST(a, b)", "MAX(x)", 0, 1, bounds=_UNIT), "a number from 0 to 1"
)
BELIEF = Algebra(
    Semiring("belief", "a * b", "SUM(x)", 0, 1, bounds=_WEIGHTS),
    _WEIGHT,
    logarithmic=True,
    normalised=True,
    focal=True,
)

ALGEBRAS = {
    a.name: a for a in [PROBABILITY, SUM, MAX_PRODUCT, MIN_SUM, BOOLEAN, POSSIBILITY, BELIEF]
}


def find_algebra(algebra: str | Semiring) -> Algebra:
    if isinstance(algebra, Semiring):
        if algebra.name in ALGEBRAS:
            raise InputError(f"{algebra.name!r} is built in; give your algebra another name")
        return Algebra(algebra, "a number from {} to {}".format(*algebra.bounds))
    if algebra not in ALGEBRAS:
        raise InputError(f"there is no algebra {algebra!r}; {nearest(str(algebra), ALGEBRAS)}")
    return ALGEBRAS[algebra]
