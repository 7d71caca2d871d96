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
"""An axis has at most this many steps, unless they are years, for there is no wider step."""
_MOST_YEARS = 400
# Numbers that need bins get about this many, or up to two and a half times fewer.
_BINS = 50
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
# Dates outside these years, such as 9999-12-31, stand for never or always.
_YEARS = range(1001, 9000)
# So do dates such as 1900-01-01 that lie some years from all the rest, if they are few.
_GAP_YEARS, _MOST_OUTLIERS = 10, 16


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
    is_zoned: bool = False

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
            # East of Greenwich, the end of 9999 in UTC lies in a year that no bound can name.
            end = {} if self.is_zoned else {"<=": label_of(dt.datetime.max)}
            return {">=": label_of(time), **end}


def _is_left_out(state: Any, years: range) -> bool:
    if isinstance(state, dt.date):
        return state.year not in years
    # A date that Python cannot hold, such as infinity or one in the year 10000, comes as text.
    return state is None or isinstance(state, str)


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
    has_nanoseconds = any(getattr(state, "nanosecond", 0) for state in states)
    for unit in own[-1:] if are_all and not (is_zoned or has_nanoseconds) else ():
        if edges := _time_edges(low, high, unit):
            return Axis(unit, edges, False, years)
    for unit in units:
        if edges := _time_edges(low, high, unit):
            return Axis(unit, edges, True, years, is_zoned)
    return None


def _years_for(dates: Sequence[dt.date]) -> range:
    """Return the years around the median that no long gap parts, if few dates lie outside them."""
    years = sorted(date.year for date in dates)
    first = last = statistics.median_low(years)
    for year in years:
        last = year if last < year <= last + _GAP_YEARS else last
    for year in reversed(years):
        first = year if first - _GAP_YEARS <= year < first else first
    near = range(max(first - _GAP_YEARS, _YEARS.start), min(last + _GAP_YEARS + 1, _YEARS.stop))
    outliers = sum(year not in near for year in years)
    return near if outliers <= min(_MOST_OUTLIERS, len(years) // 5) else _YEARS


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
        if len(edges) > (_MOST_YEARS if unit == "year" else MOST_STEPS):
            return None
        time = _next(time, unit)
        edges.append(label_of(time))
    return edges
