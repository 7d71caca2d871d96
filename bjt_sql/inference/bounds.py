"""Whether a query's products stay within the range of a double."""

import math

from bjt_sql.algebra.arithmetic import FLOOR
from bjt_sql.catalog.snapshot import Measured, Statistics
from bjt_sql.inference.conditioning import Conditioned, Input

_RANGE = -math.log2(FLOOR)


def statistics_of(one: Input) -> Statistics:
    if isinstance(one, Measured):
        return one.statistics
    weights = [weight for _, weight in one.weights] or [1.0]
    return Statistics(len(weights), min(weights), max(weights), 1.0 if one.is_set else sum(weights))


def scale_of(conditioned: Conditioned, one: Input) -> int:
    """The power of two that brings a valuation's largest value near 1, and changes no digit.

    A table that may be conditional stays as it is, since a skipped message is taken to be 1.
    """
    statistics = statistics_of(one)
    if statistics.children or not conditioned.algebra.logarithmic:
        return 0
    return min(round(math.log2(statistics.largest)), 1023)


def is_surely_in_range(conditioned: Conditioned) -> bool:
    """A proof for the valuations as they are, unscaled."""
    found = [statistics_of(one) for one in conditioned.inputs]
    low = sum(math.log2(min(one.smallest, 1)) for one in found)
    high = sum(math.log2(max(one.largest, 1)) for one in found)
    high += sum(math.log2(size or 1) for size in conditioned.problem.sizes)
    return max(-low, high) < _RANGE


def looks_out_of_range(conditioned: Conditioned) -> bool:
    """A guess at the scaled total, as if each table held its mean everywhere."""
    bits = {name: math.log2(size or 1) for name, size in conditioned.snapshot.sizes.items()}
    held = {
        name for one in conditioned.inputs for name in one.variables if name in conditioned.numbers
    }
    magnitude = math.fsum(bits[name] for name in held)
    for one in conditioned.inputs:
        magnitude += math.log2(statistics_of(one).total) - scale_of(conditioned, one)
        magnitude -= sum(bits[name] for name in one.variables)
    return abs(magnitude) > _RANGE
