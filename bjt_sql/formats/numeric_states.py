"""The intervals or numbers that a model gives to a variable's states."""

import dataclasses
import math
import re
from collections.abc import Sequence

from bjt_sql.errors import InputError, some_names
from bjt_sql.model.intervals import Interval, between, read_intervals
from bjt_sql.model.states import as_number, label_of
from bjt_sql.model.variables import Variable

# aGrUM's label for an interval. Round brackets mark the ends of an empirical variable.
AGRUM_LABEL = r"[\[(][-+.\de]++;[-+.\de]++[\[\])]"


def _numbers(words: Sequence[str]) -> list[float]:
    """Return the words as floats, or an empty list if any is no number or is NaN."""
    try:
        numbers = list(map(float, words))
    except ValueError:
        return []
    return [] if any(map(math.isnan, numbers)) else numbers


def from_ends(words: Sequence[str]) -> tuple[Interval, ...]:
    """Return the n intervals between n + 1 ends, or none unless they are numbers in order.

    The ends may rise or fall.
    """
    return between(_numbers(words))


def from_points(words: Sequence[str]) -> tuple[Interval, ...]:
    """Return a one-point interval for each word, or none unless all are distinct finite numbers."""
    numbers = _numbers(words)
    if len(set(numbers)) < len(numbers) or not all(map(math.isfinite, numbers)):
        return ()
    return tuple(Interval(number, number, True, True) for number in numbers)


def with_infinite_ends(intervals: Sequence[Interval]) -> tuple[Interval, ...]:
    """Return rising intervals with the outer two extended to take all numbers beyond them."""
    return between([-math.inf, *(one.low for one in intervals[1:]), math.inf])


def with_intervals(variable: Variable, intervals: Sequence[Interval] = ()) -> Variable:
    """Return the variable with an interval for each state, unless its labels already say as much.

    If none are given and the labels are those of an empirical variable of aGrUM, the intervals are
    read from the labels, and the outer two are extended to infinity.
    """
    labels = variable.states
    in_labels = read_intervals(labels)
    is_empirical = labels[0].startswith("(") and labels[-1].endswith(")")
    if not intervals and in_labels and is_empirical and all(map(_is_agrum_label, labels)):
        intervals = with_infinite_ends(in_labels)
    if not intervals or tuple(intervals) in (in_labels, from_points(labels)):
        return variable
    if len(intervals) != len(labels):
        raise InputError(
            f"{variable.name!r} has {len(labels)} states, but numbers or intervals for "
            f"{len(intervals)}; give one for each state"
        )
    return dataclasses.replace(variable, given_intervals=tuple(intervals))


def _is_agrum_label(label: str) -> bool:
    """Whether a label spells an interval as pyAgrum does."""
    return re.fullmatch(AGRUM_LABEL, label) is not None


def with_written_intervals(variable: Variable, written: Sequence[object]) -> Variable:
    """Return the variable with the intervals that a manifest, a store or a BIF property gives.

    `written` has an entry for each state: a text such as "[0, 30)", or a single number.
    """
    texts = [label_of(one) for one in written]
    intervals = read_intervals([t if as_number(t) is None else f"[{t}, {t}]" for t in texts])
    if len(texts) != len(variable.states):
        raise InputError(
            f"{variable.name!r} has {len(variable.states)} states and {len(texts)} intervals; "
            "give one for each state"
        )
    if not intervals:
        raise InputError(
            f"the intervals of {variable.name!r} ({some_names(texts)}) overlap or cannot be read; "
            'write them like "[0, 30)" and "[30, inf)"'
        )
    return dataclasses.replace(variable, given_intervals=intervals)
