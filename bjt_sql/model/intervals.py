"""States that stand for ranges of numbers, with labels such as "[0, 5)", "5-10" or "10+"."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

# One end of an interval: a number or an infinity.
_END = r"[+-]?(?:inf(?:inity)?|(?:[0-9]+(?:[.][0-9]+)?|[.][0-9]+)(?:e[+-]?[0-9]{1,3})?)"
# Typographic minus signs, dashes, infinity and inequalities, and their ASCII spellings.
_SIGNS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2014": "-", "\u221e": "inf", "\u2264": "<=", "\u2265": ">="}
)
_BRACKETS = re.compile(rf"([(\[\]]) *({_END}) *(?:[,;-]|[.][.]) *({_END}) *([)\[\]])")  # [0, 5)
_RANGE = re.compile(rf"({_END}) *(?:-|to|[.][.]) *({_END})")  # 0 to 5
_BOUND = re.compile(rf"([<>])(=?) *({_END})")  # <= 5
_UPWARDS = re.compile(rf"({_END}) *[+]")  # 5+


@dataclass(frozen=True)
class Interval:
    """A range of numbers. `has_low` and `has_high` say whether each end belongs to it."""

    low: float
    high: float
    has_low: bool = True
    has_high: bool = False

    def __contains__(self, number: float) -> bool:
        is_above = self.low < number or (self.has_low and self.low == number)
        return is_above and (number < self.high or (self.has_high and number == self.high))

    def __str__(self) -> str:
        """Return a label such as "[0, 2.5)", which `read_intervals` can read back."""
        # Adding 0.0 turns -0.0 into 0.0.
        low, high = (repr(float(end) + 0.0).removesuffix(".0") for end in (self.low, self.high))
        opening = "[" if self.has_low and math.isfinite(self.low) else "("
        return f"{opening}{low}, {high}{']' if self.has_high and math.isfinite(self.high) else ')'}"


# The fields of an `Interval`, with None where a label does not say whether an end belongs to it.
_Parsed = tuple[float, float, bool | None, bool | None]


def between(ends: Sequence[float]) -> tuple[Interval, ...]:
    """Return the n intervals between n + 1 rising or falling ends, or none if they would overlap.

    The ends 0, 5 and 10 give [0, 5) and [5, 10].
    """
    return _disjoint([_plain_range(min(pair), max(pair)) for pair in itertools.pairwise(ends)])


def read_intervals(labels: Sequence[str]) -> tuple[Interval, ...]:
    """Return an interval for each label, or none unless all are intervals that do not overlap.

    A number among them, as in 0, 1, 2+, holds itself alone. Labels that are all numbers give none.
    """
    parsed = []
    for label in labels:
        if (one := _parse(label)) is None:
            return ()
        parsed.append(one)
    are_numbers = all(re.fullmatch(_END, label.strip().lower()) for label in labels)
    return () if are_numbers else _disjoint(parsed)


def _parse(label: str) -> _Parsed | None:
    """Return the ends of the interval that a label spells, or None if it spells none."""
    text = label.translate(_SIGNS).lower().strip(" '\\")  # Weka quotes its labels twice.
    if re.fullmatch(_END, text):
        return float(text), float(text), True, True
    if found := _BRACKETS.fullmatch(text):
        return float(found[2]), float(found[3]), found[1] == "[", found[4] == "]"
    if found := _RANGE.fullmatch(text):
        return _plain_range(float(found[1]), float(found[2]))
    if found := _BOUND.fullmatch(text):
        end, has_end = float(found[3]), bool(found[2])
        is_upper = found[1] == "<"
        return (-math.inf, end, False, has_end) if is_upper else (end, math.inf, has_end, False)
    found = _UPWARDS.fullmatch(text)
    return (float(found[1]), math.inf, None, False) if found else None


def _plain_range(low: float, high: float) -> _Parsed:
    """Return a range that leaves undecided whether its ends belong, unless it is one point."""
    return (low, high, True, True) if low == high else (low, high, None, None)


def _disjoint(parsed: Sequence[_Parsed]) -> tuple[Interval, ...]:
    """Return the intervals with all ends decided, or none if any overlap or run backwards.

    An undecided end belongs to its interval unless another has it. If it could belong to either of
    two neighbours, it goes to the upper one: 0-5 and 5-10 become [0, 5) and [5, 10].
    """
    claimed = {low for low, _, has_low, _ in parsed if has_low}
    claimed |= {high for _, high, _, has_high in parsed if has_high}
    taken = claimed | {low for low, _, has_low, _ in parsed if has_low is None}
    intervals = tuple(
        Interval(
            low,
            high,
            math.isfinite(low) and (low not in claimed if has_low is None else has_low),
            math.isfinite(high) and (high not in taken if has_high is None else has_high),
        )
        for low, high, has_low, has_high in parsed
    )
    in_order = sorted(intervals, key=lambda one: (one.low, one.high))
    overlap = any(
        a.high > b.low or (a.high == b.low and a.has_high and b.has_low)
        for a, b in itertools.pairwise(in_order)
    )
    return () if overlap or not all(one.low <= one.high for one in intervals) else intervals
