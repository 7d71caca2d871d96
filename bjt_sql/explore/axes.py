"""The axis of a histogram or a time line: equal steps that cover a variable's states."""

import datetime as dt
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from bjt_sql.model.states import label_of
from bjt_sql.tables.bins import UNITS, Width

MOST_STEPS = 120
"""An axis has at most this many steps."""
# Numbers that need bins get about this many, or up to two and a half times fewer.
_BINS = 50
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
# Dates outside these years, such as 9999-12-31, stand for never or always.
_YEARS = range(1001, 9000)
# So do dates such as 1900-01-01 that lie far from the rest, if there are no more than this.
_MOST_OUTLIERS = 5


@dataclass(frozen=True)
class Axis:
    """Equal steps over numbers or dates."""

    width: Width
    edges: Sequence[str]
    """The label of each step's start, and then that of the last one's end."""
    needs_bins: bool
    """Whether some states lie within a step, and not at its start."""
    years: range = _YEARS
    """The years whose dates belong on the axis."""

    def leaves_out(self, state: Any) -> bool:
        """Whether a state is NULL, or a date that stands for never or always."""
        return _is_left_out(state, self.years)

    def range_of(self, start: dt.date) -> dict[str, str]:
        """Return the range of the step of time that starts at a date, as evidence."""
        assert isinstance(self.width, str)
        time = _clock_time(start)
        try:
            return {">=": label_of(time), "<": label_of(_next(time, self.width))}
        except (OverflowError, ValueError):
            return {">=": label_of(time), "<=": label_of(dt.datetime.max)}


def _is_left_out(state: Any, years: range) -> bool:
    if isinstance(state, dt.date):
        return state.year not in years
    return state is None or state in ("infinity", "-infinity")


def axis_for(states: Sequence[Any], *, are_all: bool) -> Axis | None:
    """Return an axis for some states, or None if they are not numbers or dates that can have one.

    Unless they `are_all` the variable's states, the axis needs bins.
    """
    states = [state for state in states if not _is_left_out(state, _YEARS)]
    if states and all(isinstance(state, dt.date) for state in states):
        return _time_axis(states, are_all=are_all)
    if states and all(type(state) in (int, float, Decimal) for state in states):
        numbers = [Decimal(str(state)) for state in states]
        finite = [number for number in numbers if number.is_finite()]
        is_moderate = finite and all(abs(number) < 10**15 for number in finite)
        return _number_axis(finite, are_all=are_all and finite == numbers) if is_moderate else None
    return None


def _number_axis(numbers: Sequence[Decimal], *, are_all: bool) -> Axis:
    """Return the numbers' own steps if they have few, and otherwise bins of a round width."""
    low, high = min(numbers), max(numbers)
    digits = max(-int(number.normalize().as_tuple().exponent) for number in numbers)
    unit = Decimal(1).scaleb(-min(max(digits, 0), 12))
    if are_all and digits <= 12:
        step = unit * (math.gcd(*(int((number - low) / unit) for number in numbers)) or 1)
        if (count := int((high - low) / step) + 1) <= MOST_STEPS:
            return Axis(step, [label_of(low + n * step) for n in range(count + 1)], False)
    least = max((high - low) / _BINS, unit)
    power = Decimal(1).scaleb(least.adjusted())
    width = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    first, last = math.floor(low / width), math.floor(high / width)
    return Axis(width, [label_of(n * width) for n in range(first, last + 2)], True)


def _time_axis(states: Sequence[dt.date], *, are_all: bool) -> Axis | None:
    """Return the dates' own steps if they have few, and otherwise the narrowest bins that do."""
    has_times = isinstance(states[0], dt.datetime)
    is_zoned = has_times and any(getattr(state, "tzinfo", None) for state in states)
    years = _years_for(states)
    times = [_clock_time(state) for state in states if state.year in years]
    low, high = min(times), max(times)
    # In a zone, an hour may come twice.
    units = UNITS if has_times and not is_zoned else UNITS[UNITS.index("day") :]
    own = [unit for unit in units if all(_start(time, unit) == time for time in times)]
    for unit in own[-1:] if own and are_all and not is_zoned else ():
        if edges := _time_edges(low, high, unit):
            return Axis(unit, edges, False, years)
    for unit in units:
        if edges := _time_edges(low, high, unit):
            return Axis(unit, edges, True, years)
    return None


def _years_for(dates: Sequence[dt.date]) -> range:
    """Return the years that an axis can reach around the median, if few dates lie outside them."""
    middle, reach = statistics.median_low(date.year for date in dates), MOST_STEPS // 2
    near = range(max(middle - reach, _YEARS.start), min(middle + reach, _YEARS.stop))
    outliers = sum(date.year not in near for date in dates)
    return near if outliers <= min(_MOST_OUTLIERS, len(dates) // 5) else _YEARS


def _clock_time(state: dt.date) -> dt.datetime:
    """Return a date or a timestamp as the time that a clock shows, without a zone."""
    # A pandas Timestamp is rebuilt too, since its arithmetic does not reach the year 1.
    return dt.datetime.combine(state, state.time() if isinstance(state, dt.datetime) else dt.time())


def _start(time: dt.datetime, unit: str) -> dt.datetime:
    """Return the start of the step that holds a time, as SQL's DATE_TRUNC does."""
    if unit in _MONTHS:
        return dt.datetime(time.year, time.month - (time.month - 1) % _MONTHS[unit], 1)
    step = dt.timedelta(**{f"{unit}s": 1})
    return time - (time - dt.datetime.min) % step  # That first day is a Monday.


def _next(start: dt.datetime, unit: str) -> dt.datetime:
    """Return the start of the next step."""
    if unit in _MONTHS:
        years, month = divmod(start.month - 1 + _MONTHS[unit], 12)
        return start.replace(year=start.year + years, month=month + 1)
    return start + dt.timedelta(**{f"{unit}s": 1})


def _time_edges(low: dt.datetime, high: dt.datetime, unit: str) -> list[str] | None:
    """Return the edges of the steps from `low` to `high`, or None if they would be too many."""
    time = _start(low, unit)
    edges = [label_of(time)]
    while time <= high:
        if len(edges) > MOST_STEPS:
            return None
        time = _next(time, unit)
        edges.append(label_of(time))
    return edges
