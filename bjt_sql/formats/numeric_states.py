"""The intervals or numbers that a model gives to a variable's states."""

import dataclasses
import math
import re
from collections.abc import Sequence

from bjt_sql.errors import InputError, listing
from bjt_sql.model.intervals import Interval, between, read_intervals
from bjt_sql.model.states import as_number, label_of
from bjt_sql.model.variables import Variable

# aGrUM's label for an interval. Round brackets mark the ends of an empirical variable.
AGRUM_LABEL = r"[\[(][-+.\de]++;[-+.\de]++[\[\])]"


def _reals(words: Sequence[str]) -> list[float]:
    """Empty unless all are numbers."""
    try:
        numbers = list(map(float, words))
    except ValueError:
        return []
    return [] if any(map(math.isnan, numbers)) else numbers


def from_ends(words: Sequence[str]) -> tuple[Interval, ...]:
    """Empty unless the words are numbers that rise or fall."""
    return between(_reals(words))


def from_points(words: Sequence[str]) -> tuple[Interval, ...]:
    """Empty unless the words are numbers that differ, and so can name their states."""
    numbers = _reals(words)
    if len(set(numbers)) < len(numbers) or not all(map(math.isfinite, numbers)):
        return ()
    return tuple(Interval(number, number, True, True) for number in numbers)


def unbounded(intervals: Sequence[Interval]) -> tuple[Interval, ...]:
    """Rising intervals, of which the outer two also take all numbers beyond them."""
    return between([-math.inf, *(one.low for one in intervals[1:]), math.inf])


def with_intervals(variable: Variable, intervals: Sequence[Interval] = ()) -> Variable:
    """Intervals are kept only where the labels do not already say as much."""
    labels, spelt = variable.states, read_intervals(variable.states)
    is_empirical = labels[0].startswith("(") and labels[-1].endswith(")")
    if not intervals and spelt and is_empirical and all(map(_is_agrums, labels)):
        intervals = unbounded(spelt)
    if not intervals or tuple(intervals) in (spelt, from_points(labels)):
        return variable
    if len(intervals) != len(labels):
        raise InputError(
            f"{variable.name!r} has {len(labels)} states, but numbers or intervals for "
            f"{len(intervals)}; give one for each state"
        )
    return dataclasses.replace(variable, given_intervals=tuple(intervals))


def _is_agrums(label: str) -> bool:
    return re.fullmatch(AGRUM_LABEL, label) is not None


def with_written_intervals(variable: Variable, written: Sequence[object]) -> Variable:
    """From a manifest, a store or BIF: for each state, an interval's text or a number."""
    texts = [label_of(one) for one in written]
    intervals = read_intervals([t if as_number(t) is None else f"[{t}, {t}]" for t in texts])
    if len(texts) != len(variable.states):
        raise InputError(
            f"{variable.name!r} has {len(variable.states)} states and {len(texts)} intervals; "
            "give one for each state"
        )
    if not intervals:
        raise InputError(
            f"the intervals of {variable.name!r} ({listing(texts)}) overlap or cannot be read; "
            'write them like "[0, 30)" and "[30, inf)"'
        )
    return dataclasses.replace(variable, given_intervals=intervals)
