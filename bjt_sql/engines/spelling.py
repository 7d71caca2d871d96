"""Text for the values that Python shows in a way that databases read wrongly or not at all."""

import datetime as dt
from collections.abc import Sequence
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc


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


def array_text(texts: Sequence[str | None] | pa.Array | pa.ChunkedArray) -> str:
    """Spell texts as a PostgreSQL array, such as {"a",NULL}."""
    cells = pa.array(texts, pa.string()) if isinstance(texts, Sequence) else texts
    escaped = pc.replace_substring(pc.replace_substring(cells, "\\", "\\\\"), '"', '\\"')
    quoted = pc.binary_join_element_wise('"', escaped, '"', "").fill_null("NULL")
    return "{" + ",".join(quoted.to_pylist()) + "}"
