"""Measures: the values that messages carry, each an aggregate of a product of factors."""

from dataclasses import dataclass

from bjt_sql.model import types
from bjt_sql.relational.terms import Tables, Term


@dataclass(frozen=True)
class Factor:
    """It enters its measure at the first step that has all its tables."""

    term: Term
    tables: Tables
    aggregate: str = "SUM"
    type: str | None = None
    """To which its sum is widened. An aggregate that ignores repeats, such as MIN, has none."""


Measure = frozenset[Factor]
"""The sum over the join of the factors' product, or one MIN or the like. With none, the count."""
COUNT: Measure = frozenset()


def aggregate_of(measure: Measure) -> str:
    return next((factor.aggregate for factor in measure if factor.aggregate != "SUM"), "SUM")


def is_sum(measure: Measure) -> bool:
    return all(factor.type for factor in measure)


def is_exact(measure: Measure) -> bool:
    """Whether a part can be taken out of it again by subtraction."""
    return all(factor.type and factor.type != types.DOUBLE for factor in measure)


def within(measure: Measure, tables: Tables) -> Measure:
    return frozenset(factor for factor in measure if factor.tables <= tables)
