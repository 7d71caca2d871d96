"""Measures: the values that messages carry, each an aggregate of a product of factors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import Arithmetic
from bjt_sql.model import types
from bjt_sql.relational.terms import Tables, Term
from bjt_sql.sql import Expr


@dataclass(frozen=True)
class Factor:
    """It enters its measure at the first step that has all its tables."""

    term: Term
    tables: Tables
    aggregate: str = "SUM"
    type: str | None = None
    """To which its sum is widened. An aggregate that ignores repeats, such as MIN, has none."""
    arithmetic: Arithmetic | None = field(default=None, compare=False)
    """That of a valuation, whose two operations replace the product and the aggregate."""


Measure = frozenset[Factor]
"""The sum over the join of the factors' product, or one MIN or the like. With none, the count."""
COUNT: Measure = frozenset()


def aggregate_of(measure: Measure) -> str:
    return next((factor.aggregate for factor in measure if factor.aggregate != "SUM"), "SUM")


def _arithmetic_of(measure: Measure) -> Arithmetic | None:
    return next((factor.arithmetic for factor in measure), None)


def combined(measure: Measure, values: Sequence[Expr]) -> Expr:
    """Return the product of several parts of a measure."""
    if (arithmetic := _arithmetic_of(measure)) is None or len(values) == 1:
        return reduce(sql.multiply, values)
    return arithmetic.guarded(reduce(arithmetic.operations.combine, values))


def aggregated(measure: Measure, value: Expr) -> Expr:
    """Return the aggregate that merges a measure's values over the rows of a group."""
    if (arithmetic := _arithmetic_of(measure)) is None:
        return sql.call(aggregate_of(measure), value)
    return arithmetic.guarded(arithmetic.operations.marginalize(value))


def is_sum(measure: Measure) -> bool:
    return all(factor.type for factor in measure)


def is_exact(measure: Measure) -> bool:
    """Whether a part can be taken out of it again by subtraction."""
    return all(factor.type and factor.type != types.DOUBLE for factor in measure)


def within(measure: Measure, tables: Tables) -> Measure:
    return frozenset(factor for factor in measure if factor.tables <= tables)
