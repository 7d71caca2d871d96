"""Evidence that picks rows as a WHERE does: a range, or a list that has the NULL group."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bjt_sql.errors import InputError
from bjt_sql.model import types
from bjt_sql.model.intervals import Interval, read_intervals
from bjt_sql.model.points import COMPARISONS, Line, Point, line_of_type, read_point
from bjt_sql.model.points_sql import is_off_line
from bjt_sql.model.states import NO_POINT, PADDING, is_missing, label_of
from bjt_sql.model.variables import Variable

# Each bound of a range is guessed to keep this share of the states.
_SHARE_OF_A_BOUND = 0.5


@dataclass(frozen=True)
class Bound:
    """One end of a range: the states must be `sign` the point, which the user wrote as `text`."""

    sign: str
    point: Point
    text: str

    def __str__(self) -> str:
        return f"{self.sign} {self.text}"

    def admits(self, state: Point) -> bool:
        """Whether a state meets this bound. A bound without a zone goes by the state's clock."""
        shift = 0 if self.point.offset is None else self.point.offset - (state.offset or 0)
        return bool(COMPARISONS[self.sign](state.value + shift, self.point.value))


@dataclass(frozen=True)
class Filter:
    """The states of one variable that the evidence leaves, none of which it weighs."""

    labels: tuple[str, ...] | None
    """Those states, or None if they stay in the database, and only `bounds` describes them."""
    bounds: tuple[Bound, ...] = ()
    """The ends of a range. A list has none."""
    has_null: bool = False
    """Whether it leaves the NULL group too."""

    def share(self, size: float) -> float:
        """Estimate the share of a variable's states that it leaves, out of `size`."""
        if self.labels is None:
            return _SHARE_OF_A_BOUND ** len(self.bounds)
        return min(max(len(self.labels) + self.has_null, 1) / max(size, 1), 1)

    def __str__(self) -> str:
        if self.bounds:
            return " and ".join(map(str, self.bounds))
        return " or ".join([*(self.labels or ()), *["NULL"] * self.has_null])


def line_of(variable: Variable) -> Line | None:
    """Return the line on which a variable's states lie, or None if they are plain text.

    Of text in the database, only a sample is looked at.
    """
    if (line := line_of_type(variable.type)) is not None:
        return line
    if _intervals(variable):
        return Line.NUMBERS
    points = list(map(read_point, _without_blanks(variable.sample)))
    # Dates may be infinite too.
    lines = {p.line if p else None for p in points if not (p and isinstance(p.value, float))}
    return lines.pop() if len(lines) == 1 else None


def is_range(variable: Variable, finding: Any) -> bool:
    """Whether evidence is a range, and not the likelihood of a state such as "<"."""
    keys = [key for key, _ in finding.items()] if hasattr(finding, "items") else []
    if not keys or not all(isinstance(key, str) and key in COMPARISONS for key in keys):
        return False
    may_be_states = not variable.is_open or line_of(variable) is None
    return not (may_be_states and any(variable.find_all(keys)))


def range_filter(variable: Variable, finding: Mapping[str, object]) -> Filter | None:
    """Return the filter for a range, or None if it has no bound. Raise InputError if it is unfit.

    A bound of None or NaN leaves that end open.
    """
    given = {sign: value for sign, value in finding.items() if not is_missing(value)}
    if not given:
        return None
    if (line := line_of(variable)) is None:
        if labels := _without_blanks(variable.sample):
            words = [label for label in labels if read_point(label) is None]
            raise _plain_text(variable, (words or labels)[0])
        return Filter(())
    bounds = tuple(_bound(variable, line, s, given[s]) for s in COMPARISONS if s in given)
    zoned = next((bound for bound in bounds if bound.point.offset is not None), None)
    if line_of_type(variable.type) is None:
        if intervals := _intervals(variable):
            return Filter(_intervals_within(variable, intervals, bounds), bounds)
        _check_text(variable, line, zoned)
    elif zoned and not types.has_zone(variable.type):
        raise _no_zone(variable, zoned)
    return Filter(None if variable.is_open else _labels_within(variable, bounds), bounds)


def _bound(variable: Variable, line: Line, sign: str, value: object) -> Bound:
    """Return a user's bound on a variable, or raise InputError unless it lies on this line."""
    point, text = read_point(value), label_of(value).strip(PADDING)
    if point is None or point.line is not line:
        raise InputError(f"{variable.name!r} cannot be compared with {text!r}; give {line.value}")
    return Bound(sign, point, text)


def _without_blanks(labels: Sequence[str]) -> list[str]:
    """Return the labels that are no words for a missing value, such as NA."""
    return [label for label in labels if label.strip(PADDING).lower() not in NO_POINT]


def _check_text(variable: Variable, line: Line, zoned: Bound | None) -> None:
    """Raise InputError unless all of a variable's text lies on the line, with any zone needed."""
    for label in variable.labels_where(lambda text: is_off_line(text, line, zoned=bool(zoned))):
        raise _no_zone(variable, zoned) if zoned else _plain_text(variable, label)
    if zoned and not variable.is_open:
        points = filter(None, map(read_point, variable.states))
        if any(point.line is line and point.offset is None for point in points):
            raise _no_zone(variable, zoned)


def _plain_text(variable: Variable, label: str) -> InputError:
    """Return the error for a range on a variable that has this label."""
    return InputError(
        f"a range needs states that are all numbers, all dates, all times or all intervals, but "
        f"{variable.name!r} has {label!r}; list the states instead (--in), or make the variable "
        "an expression that casts its column"
    )


def _no_zone(variable: Variable, bound: Bound) -> InputError:
    """Return the error for a bound with a time zone, on states without one."""
    return InputError(
        f"the bound {bound.text!r} has a time zone, but {variable.name!r} has states without one; "
        "leave the zone out"
    )


def _labels_within(variable: Variable, bounds: Sequence[Bound]) -> tuple[str, ...]:
    """Return those of a variable's listed states that meet all the bounds."""

    def is_within(label: str) -> bool:
        if (point := read_point(label)) is not None:
            return all(bound.admits(point) for bound in bounds)
        # As in SQL, a NaN among numbers is the largest. In text it is a blank.
        is_nan = types.is_number(variable.type)
        return is_nan and all(bound.sign.startswith(">") for bound in bounds)

    return tuple(filter(is_within, variable.states))


def _intervals(variable: Variable) -> dict[str, Interval]:
    """Return the interval of each state that is no blank, or nothing unless all have one."""
    if variable.given_intervals:
        return variable.matcher.intervals
    labels = _without_blanks(variable.sample) if variable.is_sample_whole else []
    return dict(zip(labels, read_intervals(labels), strict=False))


def _intervals_within(
    variable: Variable, intervals: Mapping[str, Interval], bounds: Sequence[Bound]
) -> tuple[str, ...]:
    """Return the labels of the intervals that meet all the bounds, or raise if one is split."""

    def meets(label: str, bound: Bound) -> bool:
        interval, compare = intervals[label], COMPARISONS[bound.sign]
        limit = float(bound.text)
        least = interval.low if interval.has_low else math.nextafter(interval.low, math.inf)
        greatest = interval.high if interval.has_high else math.nextafter(interval.high, -math.inf)
        if compare(least, limit) != compare(greatest, limit):
            raise InputError(
                f"{variable.name} {bound} holds for only a part of the state {label!r}, which is "
                f"{interval}; put the bound between two states, and mind which has their shared end"
            )
        return bool(compare(least, limit))

    kept = [{label for label in intervals if meets(label, bound)} for bound in bounds]
    return tuple(label for label in intervals if all(label in labels for labels in kept))
