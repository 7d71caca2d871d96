"""States that stand for ranges of numbers."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

_END = r"[+-]?(?:inf(?:inity)?|(?:[0-9]+(?:[.][0-9]+)?|[.][0-9]+)(?:e[+-]?[0-9]{1,3})?)"
_SIGNS = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u2014": "-", "\u221e": "inf", "\u2264": "<=", "\u2265": ">="}
)
_BRACKETS = re.compile(rf"([(\[\]]) *({_END}) *(?:[,;-]|[.][.]) *({_END}) *([)\[\]])")
_RANGE = re.compile(rf"({_END}) *(?:-|to|[.][.]) *({_END})")
_BOUND = re.compile(rf"([<>])(=?) *({_END})")
_UPWARDS = re.compile(rf"({_END}) *[+]")


@dataclass(frozen=True)
class Interval:
    low: float
    high: float
    has_low: bool = True
    has_high: bool = False

    def __contains__(self, number: float) -> bool:
        is_above = self.low < number or (self.has_low and self.low == number)
        return is_above and (number < self.high or (self.has_high and number == self.high))

    def __str__(self) -> str:
        """As `read_intervals` reads it back."""
        low, high = (repr(float(end) + 0.0).removesuffix(".0") for end in (self.low, self.high))
        opening = "[" if self.has_low and math.isfinite(self.low) else "("
        return f"{opening}{low}, {high}{']' if self.has_high and math.isfinite(self.high) else ')'}"


# An end is None where the label does not say whether it belongs.
_Written = tuple[float, float, bool | None, bool | None]


def between(ends: Sequence[float]) -> tuple[Interval, ...]:
    """From n + 1 ends in either order, n intervals. Empty if they would overlap."""
    pairs = [(min(pair), max(pair)) for pair in itertools.pairwise(ends)]
    return _disjoint([(a, b, a == b or None, a == b or None) for a, b in pairs])


def read_intervals(labels: Sequence[str]) -> tuple[Interval, ...]:
    """One for each label, or none unless all read as intervals that do not overlap.

    A number among them, as in 0, 1, 2+, holds itself alone.
    """
    written = []
    for label in labels:
        if (one := _written(label)) is None:
            return ()
        written.append(one)
    are_numbers = all(re.fullmatch(_END, label.strip().lower()) for label in labels)
    return () if are_numbers else _disjoint(written)


def _written(label: str) -> _Written | None:
    text = label.translate(_SIGNS).lower().strip(" '\\")  # Weka quotes its labels twice.
    if re.fullmatch(_END, text):
        return float(text), float(text), True, True
    if found := _BRACKETS.fullmatch(text):
        return float(found[2]), float(found[3]), found[1] == "[", found[4] == "]"
    if found := _RANGE.fullmatch(text):
        low, high = float(found[1]), float(found[2])
        return low, high, low == high or None, low == high or None
    if found := _BOUND.fullmatch(text):
        end, has_end = float(found[3]), bool(found[2])
        is_upper = found[1] == "<"
        return (-math.inf, end, False, has_end) if is_upper else (end, math.inf, has_end, False)
    return (float(found[1]), math.inf, None, False) if (found := _UPWARDS.fullmatch(text)) else None


def _disjoint(written: Sequence[_Written]) -> tuple[Interval, ...]:
    """An end that may belong to either neighbour belongs to the upper one."""
    claimed = {low for low, _, has_low, _ in written if has_low}
    claimed |= {high for _, high, _, has_high in written if has_high}
    shared = claimed | {low for low, _, has_low, _ in written if has_low is None}
    intervals = tuple(
        Interval(
            low,
            high,
            math.isfinite(low) and (low not in claimed if has_low is None else has_low),
            math.isfinite(high) and (high not in shared if has_high is None else has_high),
        )
        for low, high, has_low, has_high in written
    )
    in_order = sorted(intervals, key=lambda one: (one.low, one.high))
    overlap = any(
        a.high > b.low or (a.high == b.low and a.has_high and b.has_low)
        for a, b in itertools.pairwise(in_order)
    )
    return () if overlap or not all(one.low <= one.high for one in intervals) else intervals
