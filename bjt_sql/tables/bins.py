"""`bin_width`: the SQL that replaces a number or a date by the start of its bin."""

from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal, InvalidOperation

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.errors import InputError, some_names
from bjt_sql.model import types
from bjt_sql.sql import Expr

UNITS = ("second", "minute", "hour", "day", "week", "month", "quarter", "year")
"""The widths that a bin of dates may have, from the narrowest."""
Width = Decimal | str
"""A number above zero, or one of UNITS."""
# A float is rounded to this many more digits than its width has, so that 0.3 is not just below 0.3.
_SPARE_DIGITS = 6
# A width has at most this many digits before its point, and after it.
_MOST_DIGITS = 18


def read_widths(given: object) -> dict[str, Width]:
    """Return a user's `bin_width` argument by variable, or raise InputError."""
    if not isinstance(given, Mapping):
        raise InputError("bin_width must map variables to widths, as in {'age': 5, 'day': 'month'}")
    return {str(name): _width(str(name), width) for name, width in given.items()}


def _width(name: str, given: object) -> Width:
    if (text := str(given).lower()) in UNITS:
        return text
    with suppress(InvalidOperation):
        width = Decimal(text).normalize()
        if 0 < width < 10**_MOST_DIGITS and _scale(width) <= _MOST_DIGITS:
            return width
    raise InputError(
        f"the bin width of {name!r} is {given!r}; give a number above 0, or one of "
        f"{some_names(UNITS)}"
    )


def _scale(width: Decimal) -> int:
    """Return the digits after a width's point."""
    return len(f"{width:f}".partition(".")[2])


def bin_start(value: Expr, sql_type: str, width: Width) -> Expr:
    """Return the SQL for the start of a value's bin, or raise InputError if the width is unfit.

    A float that is not finite, or has over 30 digits or so, gives NULL.
    """
    if isinstance(width, str):
        if not types.is_date_or_timestamp(sql_type):
            raise InputError(f"is {sql_type}, and only dates have bins of a {width}")
        start = sql.call("DATE_TRUNC", sql.literal(width), value)
        return start if width in UNITS[: UNITS.index("day")] else sql.cast(start, "DATE")
    if not types.is_number(sql_type):
        raise InputError(f"is {sql_type}, and only numbers have bins of width {width:f}")
    scale = _scale(width)
    if (digits := types.scale(sql_type)) is None:
        digits = scale + _SPARE_DIGITS
    is_whole = sql_type in ("TINYINT", "SMALLINT", "INTEGER", "BIGINT") and not scale
    common = "BIGINT" if is_whole else types.exact(max(digits, scale))
    if sql_type == "FLOAT":  # Widened directly, the FLOAT 123.7 would be 123.699997.
        value = sql.cast(sql.cast(value, types.TEXT), types.DOUBLE)
    number = sql.cast(value, common, lenient=types.is_float(sql_type))
    step = sql.cast(sql.literal(f"{width:f}"), common)

    def modulo(dividend: Expr) -> Expr:
        return exp.Mod(this=sql.wrapped(dividend), expression=step.copy())

    # SQL's remainder has the sign of its dividend.
    start = sql.subtract(number, modulo(sql.add(modulo(number.copy()), step.copy())))
    return start if is_whole else sql.cast(start, types.exact(scale))
