"""Bounds on a valuation's values, and proofs that products and sums of them fit their type."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.sql import Expr

# Doubles are trusted between 2^-RANGE_BITS and 2^RANGE_BITS. There, what the terms of a sum have
# lost to underflow is far below its rounding.
RANGE_BITS = 960
# A number whose natural logarithm is within this of zero fits a double with all its digits.
LOG_RANGE = 690
# The digits of the widest exact type, before and after the point together.
EXACT_DIGITS = 38


@dataclass(frozen=True)
class Statistics:
    """The measurements of one valuation.

    `smallest`, `largest` and `total` are of its values that are not zero. For a table in place they
    are of the absolute values, and are 1 where nothing needed them to be measured.
    """

    rows: int = 0
    smallest: float = 1.0
    largest: float = 1.0
    total: float = 1.0
    children: Mapping[str, int] = field(default_factory=dict)
    """The variables over which it sums to one, and for how many configurations of the others."""
    value_type: str = types.DOUBLE
    has_only_ones: bool = False
    """Whether each row is known to have the algebra's one for its value."""
    distinct: Mapping[str, float] = field(default_factory=dict)
    """For a table in place, an estimate of the number of values of each of its variables."""


def is_surely_in_range(inputs: Sequence[Statistics], sizes: Iterable[int]) -> bool:
    """Whether every message over these valuations is sure to stay within the range of a double.

    `sizes` counts the states of each variable.
    """
    low = sum(math.log2(min(table.smallest, 1)) for table in inputs)
    high = sum(math.log2(max(table.largest, 1)) for table in inputs)
    # A sum has at most a term for each configuration, and for each combination of rows.
    configurations = sum(math.log2(size or 1) for size in sizes)
    terms = min(configurations, sum(math.log2(table.rows or 1) for table in inputs))
    return max(-low, high + terms) < RANGE_BITS


def exact_sum_may_overflow(scale: int, bounds: Iterable[float], *, spare_digits: int) -> bool:
    """Whether an exact sum, or a partial sum of it, may not fit the widest exact type.

    The sum has `scale` digits after the point, and the absolute values of its terms add up to at
    most the product of `bounds`. A bound below 1 counts as 1, since a partial sum may lack that
    factor. `spare_digits` are kept free as a margin.
    """
    whole_digits = sum(math.log10(max(bound, 1)) for bound in bounds)
    return scale + whole_digits > EXACT_DIGITS - spare_digits


def absolute_double(value: Expr) -> Expr:
    """Return `ABS(CAST(value AS DOUBLE))`, in which values of any number type can be bounded."""
    return sql.call("ABS", sql.cast(value, types.DOUBLE))
