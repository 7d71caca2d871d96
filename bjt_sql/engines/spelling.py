"""Text for the values that Python shows in a way that databases read wrongly or not at all."""

import datetime as dt
from decimal import Decimal

import pyarrow as pa


def value_text(value: object) -> str:
    if isinstance(value, bytes):
        return f"\\x{value.hex()}"
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, pa.MonthDayNano):
        return f"{value.months} months {value.days} days {value.nanoseconds // 1000} microseconds"
    return str(value)


def interval_text(value: dt.timedelta) -> str:
    """Spell a duration with its days apart, since a day need not have 24 hours."""
    return f"{value.days} days {value.seconds}.{value.microseconds:06} seconds"
