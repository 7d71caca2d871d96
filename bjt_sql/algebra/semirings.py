"""Algebras whose valuations give one value to each configuration."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.errors import InputError, nearest
from bjt_sql.sql import Expr


@dataclass(frozen=True)
class Semiring:
    name: str
    combine: Callable[[Expr, Expr], Expr]
    marginalize: Callable[[Expr], Expr]
    """An aggregate."""
    zero: float
    """The value of a configuration that has no row."""
    one: float
    allows: Callable[[Expr], Expr]
    requirement: str
    """What `allows` asks of a value, in words."""


def _is_weight(value: Expr) -> Expr:
    # In SQL, NaN is greater than infinity.
    return sql.all_of(
        [sql.at_most(sql.literal(0), value), sql.less(value.copy(), sql.literal(math.inf))]
    )


PROBABILITY = Semiring(
    "probability",
    sql.multiply,
    lambda value: exp.Sum(this=value),
    zero=0.0,
    one=1.0,
    allows=_is_weight,
    requirement="a finite number, 0 or more",
)

ALGEBRAS = {algebra.name: algebra for algebra in [PROBABILITY]}


def find_algebra(name: str) -> Semiring:
    if name not in ALGEBRAS:
        raise InputError(f"there is no algebra {name!r}; {nearest(str(name), ALGEBRAS)}")
    return ALGEBRAS[name]
