"""Keeping products within the range of a double, at no cost to the statements that are.

Each message has bounds on its values and one binary exponent for all its rows. A statement runs

1. on plain doubles, if the bounds prove that safe;
2. else on plain doubles whose operands are first divided by powers of two. That loses no digit,
   and the results are measured: they are right if they all lie well within range;
3. else in extended range, with an exponent for each row.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bjt_sql.algebra.algebras import Algebra
from bjt_sql.algebra.arithmetic import Arithmetic, ExtendedRange, Weights
from bjt_sql.algebra.ranges import RANGE_BITS, Statistics
from bjt_sql.planner.steps import Step

# Between two to the minus this and two to this, a double has all its digits.
_NORMAL_BITS = 1000
# Bounds that are more bits apart may be loose, and would mislead the choice of a shift.
_LOOSE_BITS = RANGE_BITS / 2


class Magnitudes(NamedTuple):
    """The range of a message's values. The true values are the stored ones times 2^exponent."""

    low: float = 0.0
    high: float = 0.0
    """`low` and `high` bound the binary logarithms of the stored values."""
    exponent: int = 0
    shift: int = 0
    """The power of two by which to divide the values, so that products likely stay in range."""

    @classmethod
    def of_table(cls, statistics: Statistics) -> "Magnitudes":
        """Return the magnitudes of a valuation, from its smallest and largest values."""
        low, high = math.log2(statistics.smallest), math.log2(statistics.largest)
        # Products of conditional tables are probabilities, and stay in range best as they are.
        return cls(low, high, 0, 0 if statistics.children else _preferred_shift(low, high))

    @classmethod
    def between(cls, low: float, high: float, exponent: int) -> "Magnitudes":
        """Return magnitudes with these bounds and exponent, and the shift that suits the bounds."""
        return cls(low, high, exponent, _preferred_shift(low, high))

    @property
    def middle(self) -> int:
        """The binary logarithm midway between the bounds, rounded."""
        return round((self.low + self.high) / 2)

    def lie_within(self, bits: float) -> bool:
        """Whether the bounds put every stored value between 2^-bits and 2^bits."""
        return -bits < self.low and self.high < bits


def _preferred_shift(low: float, high: float) -> int:
    """Return the shift that takes the largest value to 1, or that centres widely spread bounds."""
    return round(high if high - low < _LOOSE_BITS else (low + high) / 2)


@dataclass(frozen=True)
class Attempt:
    """One way to run the steps of a statement."""

    arithmetic: Arithmetic
    shifts: Mapping[Step, int]
    """The power of two by which each operand is divided, if any is."""
    expected: Mapping[Step, Magnitudes]
    """The magnitudes that follow from the bounds, for the operands and the results."""
    is_measured: bool = False
    """Whether the results' magnitudes are to be asked of the database."""


def attempts(
    algebra: Algebra, operands: Mapping[Step, Magnitudes], deleted: Mapping[Step, int]
) -> Iterator[Attempt]:
    """Yield the ways to run a statement, cheapest first, to be tried until one loses no digit.

    `operands` has the magnitudes of the stored messages that it reads. `deleted` has its steps in
    order, each with the number of bits that it drops from its key.
    """
    if not algebra.needs_bounds:
        yield Attempt(Arithmetic(algebra), {}, dict.fromkeys(deleted, Magnitudes()))
        return
    plain = Weights(algebra, algebra.is_normalised)
    unshifted = _expected_magnitudes(operands, deleted, {})
    if all(bounds.lie_within(RANGE_BITS) for bounds in unshifted.values()):
        is_loose = any(bounds.high - bounds.low > _LOOSE_BITS for bounds in unshifted.values())
        yield Attempt(plain, {}, unshifted, is_loose)
    # One step has the most room with each operand in the middle of the range.
    shifts = {
        step: bounds.middle if len(deleted) == 1 else bounds.shift
        for step, bounds in operands.items()
    }
    # Two to the power of the shift must be a double, unless rows have exponents to offset it.
    for step, shift in shifts.items():
        if operands[step].lie_within(1100):
            shifts[step] = max(-_NORMAL_BITS, min(shift, _NORMAL_BITS))
    shifted = _expected_magnitudes(operands, deleted, shifts)
    can_start = all(shifted[step].lie_within(_NORMAL_BITS) for step in operands)
    if can_start and all(m.high > -RANGE_BITS and m.low < RANGE_BITS for m in shifted.values()):
        yield Attempt(plain, shifts, shifted, is_measured=True)
    yield Attempt(ExtendedRange(algebra, algebra.is_normalised), {}, unshifted, is_measured=True)


def _expected_magnitudes(
    operands: Mapping[Step, Magnitudes], deleted: Mapping[Step, int], shifts: Mapping[Step, int]
) -> dict[Step, Magnitudes]:
    """Return bounds for the operands, once divided by 2^shift, and for each step's result.

    A step that drops n bits of its key, as `deleted` gives them, adds up at most 2^n products.
    """
    magnitudes = dict(operands)
    for step, shift in shifts.items():
        low, high, exponent, _ = magnitudes[step]
        magnitudes[step] = Magnitudes(low - shift, high - shift, exponent + shift)
    for step, bits in deleted.items():
        low, high, exponent, _ = magnitudes[step.operands[0]]
        if len(step.operands) == 2:
            other = magnitudes[step.operands[1]]
            low, high, exponent = low + other.low, high + other.high, exponent + other.exponent
        magnitudes[step] = Magnitudes.between(low, high + bits, exponent)
    return magnitudes


def plainest_arithmetic(
    algebra: Algebra, messages: Iterable[Magnitudes], bits: float = RANGE_BITS
) -> Arithmetic:
    """Return the cheapest arithmetic that can hold these messages as they are stored.

    Extended range is chosen if the algebra needs bounds, and some lie outside 2^-bits to 2^bits.
    """
    if not algebra.needs_bounds:
        return Arithmetic(algebra)
    fits = all(bounds.lie_within(bits) for bounds in messages)
    return (Weights if fits else ExtendedRange)(algebra, algebra.is_normalised)


def unshifted_product(result: Magnitudes, operands: Sequence[Magnitudes]) -> Magnitudes:
    """Return the magnitudes that a step's result would have without shifts of its operands."""
    shift = result.exponent - sum(operand.exponent for operand in operands)
    return Magnitudes(result.low + shift, result.high + shift)
