"""Numbers, dates and times as exact points on a line, whatever their types or spellings."""

import datetime
import math
import operator
import re
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum
from fractions import Fraction

import numpy as np

from bjt_sql.model import types
from bjt_sql.model.states import PADDING, as_number, label_of

COMPARISONS = {">=": operator.ge, ">": operator.gt, "<=": operator.le, "<": operator.lt}
"""The keys of a range, each with what it asks of a state and its bound."""

# These patterns also run in the databases, so they keep to what all of those understand.
TIME_OF_DAY = "([01][0-9]|2[0-3]):([0-5][0-9])(:([0-5][0-9]([.][0-9]{1,9})?))?"
ZONE = "Z|[+-][0-9]{2}(:?[0-9]{2}){0,2}"
DATE_AND_TIME = f"([0-9]{{4}})-([0-9]{{2}})(-([0-9]{{2}})([ T]({TIME_OF_DAY}) ?({ZONE})?)?)?"

_DAY = 86_400
# The digits after the seconds that each type keeps, where those are not six.
_SECOND_DIGITS = {"TIMESTAMP_S": 0, "TIMESTAMP_MS": 3, "TIMESTAMP_NS": 9}
_EPOCH = datetime.date(1970, 1, 1).toordinal() * _DAY
# TIMESTAMP_NS counts nanoseconds from 1970 in 64 bits, and keeps the last counts for infinities.
_NANOSECOND_SPAN = (
    Fraction(datetime.date(1677, 9, 22).toordinal() * _DAY),
    _EPOCH + Fraction(2**63 - 2, 10**9),
)


class Line(Enum):
    """What a point measures. Only points on one line can be compared. The value is for errors."""

    NUMBERS = "a number"
    DATES = "a date or a timestamp, such as 2024-01-31 or 2024-01-31 09:30"
    TIMES = "a time of day, such as 09:30"


@dataclass(frozen=True)
class Point:
    """A number, a timestamp or a time of day. A date is its midnight, and a month its first."""

    line: Line
    value: Fraction | float
    """The number, or the seconds by the clock. Only an infinity is a float."""
    offset: int | None = None
    """The seconds by which a timestamp's zone is ahead of UTC, or None if it has no zone."""


def read_point(value: object) -> Point | None:
    """Return the point that a label or a user's value spells, or None if it spells none."""
    text = label_of(value).strip(PADDING)
    if (number := as_number(text)) is not None:
        return Point(Line.NUMBERS, Fraction(number))
    if re.fullmatch("(?i)[+-]?inf(inity)?", text):
        return Point(Line.NUMBERS, float(text))
    if re.fullmatch(TIME_OF_DAY, text):
        return Point(Line.TIMES, _seconds(text))
    if not (found := re.fullmatch(DATE_AND_TIME, text)):
        return None
    try:
        day = datetime.date(int(found[1]), int(found[2]), int(found[4] or 1))
    except ValueError:
        return None
    seconds = day.toordinal() * _DAY + _seconds(found[6] or "0")
    return Point(Line.DATES, seconds, _offset(found[12]) if found[12] else None)


def _seconds(time: str) -> Fraction:
    """Return the seconds in hours, minutes and seconds with colons between, such as "09:30"."""
    parts = zip(time.split(":"), (3600, 60, 1), strict=False)
    return sum((Fraction(part) * unit for part, unit in parts), Fraction())


def _offset(zone: str) -> int:
    """Return the seconds by which a match of `ZONE` is ahead of UTC."""
    seconds = int(_seconds(":".join(re.findall("[0-9]{2}", zone)) or "0"))
    return -seconds if zone.startswith("-") else seconds


def line_of_type(sql_type: str) -> Line | None:
    """Return the line on which a SQL type's values lie, or None for text and any other type."""
    if types.is_number(sql_type):
        return Line.NUMBERS
    if sql_type == "DATE" or types.is_timestamp(sql_type):
        return Line.DATES
    return Line.TIMES if sql_type == "TIME" else None


def neighbour(point: Point, sql_type: str) -> str:
    """Return the label of a value of this type that has no other between itself and the point.

    It is the point itself if the type can hold that. A timestamp's label lacks the point's zone.
    """
    value = point.value
    if types.is_float(sql_type):
        number = float(decimal_text(value))  # Unlike a Fraction, text may overflow to infinity.
        with np.errstate(over="ignore"):
            return label_of(np.float32(number) if sql_type == "FLOAT" else number)
    if (digits := types.scale(sql_type)) is not None:
        least, greatest = types.extremes(sql_type)
        return label_of(Decimal(decimal_text(_floor(min(max(value, least), greatest), digits))))
    if sql_type == "TIMESTAMP_NS":
        value = min(max(value, _NANOSECOND_SPAN[0]), _NANOSECOND_SPAN[1])
    text = clock_text(Point(point.line, _floor(value, _SECOND_DIGITS.get(sql_type, 6))))
    text = text.rstrip("0").removesuffix(".").removesuffix(" 00:00:00")
    return text.partition(" ")[0] if sql_type == "DATE" else text


def _floor(value: Fraction | float, digits: int) -> Fraction:
    """Return a finite number, rounded down to so many digits after the point."""
    return Fraction(math.floor(value * 10**digits), 10**digits)


def decimal_text(value: Fraction | float) -> str:
    """Return all the digits of a point's value, without an exponent, or "inf" or "-inf"."""
    if isinstance(value, float):
        return str(value)
    digits = 0
    while (value * 10**digits).denominator > 1:
        digits += 1
    return f"{Decimal(f'{value * 10**digits}e-{digits}'):f}"


def clock_text(point: Point) -> str:
    """Return a timestamp or a time of day down to the nanoseconds, without any zone.

    Such texts sort as their points do.
    """
    seconds, nanoseconds = divmod(int(point.value * 10**9), 10**9)
    day, second = divmod(seconds, _DAY)
    time = f"{second // 3600:02}:{second // 60 % 60:02}:{second % 60:02}.{nanoseconds:09}"
    return f"{datetime.date.fromordinal(day)} {time}" if point.line is Line.DATES else time
