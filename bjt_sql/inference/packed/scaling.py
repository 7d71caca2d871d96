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

# Within this, a double has all its digits.
_NORMAL_BITS = 1000
# Bounds that are further apart may be loose, and would mislead the choice of a shift.
_LOOSE_BITS = RANGE_BITS / 2


class Magnitudes(NamedTuple):
    """Of a message. Its true values are the stored ones times two to the power of `exponent`."""

    low: float = 0.0
    high: float = 0.0
    """Bounds on the binary logarithms of the stored values."""
    exponent: int = 0
    shift: int = 0
    """The power of two by which to divide them, for products that are likely to stay in range."""

    @classmethod
    def of_table(cls, found: Statistics) -> "Magnitudes":
        low, high = math.log2(found.smallest), math.log2(found.largest)
        # Products of conditional tables are probabilities, and stay in range best as they are.
        return cls(low, high, 0, 0 if found.children else _shift(low, high))

    @classmethod
    def between(cls, low: float, high: float, exponent: int) -> "Magnitudes":
        return cls(low, high, exponent, _shift(low, high))

    @property
    def middle(self) -> int:
        return round((self.low + self.high) / 2)

    def lie_within(self, bits: float) -> bool:
        return -bits < self.low and self.high < bits


def _shift(low: float, high: float) -> int:
    """The largest value goes to 1, unless the smallest needs the room."""
    return round(high if high - low < _LOOSE_BITS else (low + high) / 2)


@dataclass(frozen=True)
class Attempt:
    """One way to run some steps."""

    arithmetic: Arithmetic
    shifts: Mapping[Step, int]
    """The power of two by which each operand is divided, if any is."""
    expected: Mapping[Step, Magnitudes]
    is_measured: bool = False
    """Whether the results' magnitudes are to be asked of the database."""


def attempts(
    algebra: Algebra, operands: Mapping[Step, Magnitudes], deleted: Mapping[Step, int]
) -> Iterator[Attempt]:
    """To try in turn. `deleted` has the steps in order, and how many bits of its key each drops."""
    if not algebra.needs_bounds:
        yield Attempt(Arithmetic(algebra), {}, dict.fromkeys(deleted, Magnitudes()))
        return
    plain = Weights(algebra, algebra.is_normalised)
    unshifted = _expected(operands, deleted, {})
    if all(one.lie_within(RANGE_BITS) for one in unshifted.values()):
        is_loose = any(one.high - one.low > _LOOSE_BITS for one in unshifted.values())
        yield Attempt(plain, {}, unshifted, is_loose)
    # One step has the most room with each operand in the middle of the range.
    shifts = {
        step: one.middle if len(deleted) == 1 else one.shift for step, one in operands.items()
    }
    # Two to the power of the shift must be a double, unless rows have exponents to offset it.
    for step, shift in shifts.items():
        if operands[step].lie_within(1100):
            shifts[step] = max(-_NORMAL_BITS, min(shift, _NORMAL_BITS))
    shifted = _expected(operands, deleted, shifts)
    can_start = all(shifted[step].lie_within(_NORMAL_BITS) for step in operands)
    if can_start and all(m.high > -RANGE_BITS and m.low < RANGE_BITS for m in shifted.values()):
        yield Attempt(plain, shifts, shifted, is_measured=True)
    yield Attempt(ExtendedRange(algebra, algebra.is_normalised), {}, unshifted, is_measured=True)


def _expected(
    operands: Mapping[Step, Magnitudes], deleted: Mapping[Step, int], shifts: Mapping[Step, int]
) -> dict[Step, Magnitudes]:
    found = dict(operands)
    for step, shift in shifts.items():
        low, high, exponent, _ = found[step]
        found[step] = Magnitudes(low - shift, high - shift, exponent + shift)
    for step, bits in deleted.items():
        low, high, exponent, _ = found[step.operands[0]]
        if len(step.operands) == 2:
            other = found[step.operands[1]]
            low, high, exponent = low + other.low, high + other.high, exponent + other.exponent
        found[step] = Magnitudes.between(low, high + bits, exponent)
    return found


def holding(
    algebra: Algebra, messages: Iterable[Magnitudes], bits: float = RANGE_BITS
) -> Arithmetic:
    """The plainest arithmetic that can hold these as they are stored."""
    if not algebra.needs_bounds:
        return Arithmetic(algebra)
    fits = all(one.lie_within(bits) for one in messages)
    return (Weights if fits else ExtendedRange)(algebra, algebra.is_normalised)


def unshifted_product(result: Magnitudes, operands: Sequence[Magnitudes]) -> Magnitudes:
    """Those of a step's result, had it been computed from its operands as they are stored."""
    shift = result.exponent - sum(one.exponent for one in operands)
    return Magnitudes(result.low + shift, result.high + shift)
