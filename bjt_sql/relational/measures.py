"""Measures: the values that messages carry, each an aggregate of a product of factors.

`SUM(a.x * b.y)` is a measure with the factors `a.x` and `b.y`. The message from a carries
`SUM(a.x)`, that from b carries `SUM(b.y)`, and their join multiplies the two.
"""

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
    """One factor of a measure. It is multiplied in at the first message with all its tables."""

    term: Term
    tables: Tables
    """The tables that the term reads. A constant is given one table, at which it enters."""
    aggregate: str = "SUM"
    """The function that aggregates the measure over rows."""
    type: str | None = None
    """The SQL type of its sum, or None for an aggregate that ignores repeats, such as MIN."""
    arithmetic: Arithmetic | None = field(default=None, compare=False)
    """If the factor is a network's value, how its algebra combines and marginalizes it."""


Measure = frozenset[Factor]
"""The sum over the join of the factors' product, or one MIN or the like. With none, the count."""
COUNT: Measure = frozenset()
"""The number of joined rows that a row of a message stands for."""


def aggregate_of(measure: Measure) -> str:
    """Return the name of the function that aggregates a measure, such as "SUM" or "MIN"."""
    return next((factor.aggregate for factor in measure if factor.aggregate != "SUM"), "SUM")


def _arithmetic_of(measure: Measure) -> Arithmetic | None:
    """Return the arithmetic of a measure of valuations, or None for a measure of plain SQL."""
    return next((factor.arithmetic for factor in measure), None)


def combined(measure: Measure, values: Sequence[Expr]) -> Expr:
    """Return the product of several shares of a measure, under its algebra if it has one."""
    if (arithmetic := _arithmetic_of(measure)) is None or len(values) == 1:
        return reduce(sql.multiply, values)
    return arithmetic.guarded(reduce(arithmetic.operations.combine, values))


def aggregated(measure: Measure, value: Expr) -> Expr:
    """Return the aggregate that merges a measure's values over the rows of a group."""
    if (arithmetic := _arithmetic_of(measure)) is None:
        return sql.call(aggregate_of(measure), value)
    return arithmetic.guarded(arithmetic.operations.marginalize(value))


def is_sum(measure: Measure) -> bool:
    """Whether repeated rows change a measure, as they do a sum or count but not a MIN."""
    return all(factor.type for factor in measure)


def is_exact(measure: Measure) -> bool:
    """Whether a measure is a count or an exact sum, so that subtraction can take rows out again."""
    return all(factor.type and factor.type != types.DOUBLE for factor in measure)


def within(measure: Measure, tables: Tables) -> Measure:
    """Return the share of a measure that these tables can compute: the factors that read no others.

    If there are no such factors, the share is COUNT.
    """
    return frozenset(factor for factor in measure if factor.tables <= tables)


def new_factors(measure: Measure, left: Tables, right: Tables) -> list[Factor]:
    """Return the factors that enter at a join of two sets of tables: those that read both."""
    return sorted_factors(measure - within(measure, left) - within(measure, right))


def sorted_factors(measure: Measure) -> list[Factor]:
    """Return a measure's factors in the order of their tables' aliases, so that the SQL repeats."""
    return sorted(measure, key=lambda factor: sorted(table.alias for table in factor.tables))
