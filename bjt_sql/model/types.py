"""Facts about SQL types, each of which is given by its name in DuckDB, such as "DECIMAL(9,2)"."""

import re
from collections.abc import Collection
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache

import pyarrow as pa

TEXT, DOUBLE = "VARCHAR", "DOUBLE"
_STATE_TYPE = re.compile(
    r"VARCHAR|BOOLEAN|U?(TINYINT|SMALLINT|INTEGER|BIGINT)|FLOAT|DOUBLE|DECIMAL\(\d+,\d+\)"
    r"|DATE|TIMESTAMP(_S|_MS|_NS)?"
)
_DECIMAL = re.compile(r"DECIMAL\((\d+),(\d+)\)")
_ARROW_NAMES = {"VARCHAR": "string", "BOOLEAN": "bool", "DATE": "date32"}
_INTEGER_BITS = {"TINYINT": 8, "SMALLINT": 16, "INTEGER": 32, "BIGINT": 64, "HUGEINT": 128}


@lru_cache
def is_state_type(sql_type: str) -> bool:
    """Whether results can show states in this type. Those of any other are shown as text."""
    return bool(_STATE_TYPE.fullmatch(sql_type))


@lru_cache
def is_integer(sql_type: str) -> bool:
    """Whether a type is an integer type, signed or not. No DECIMAL is."""
    return bool(re.fullmatch(r"U?(TINYINT|SMALLINT|INTEGER|BIGINT|HUGEINT)", sql_type))


def is_float(sql_type: str) -> bool:
    return sql_type in ("FLOAT", DOUBLE)


@lru_cache
def scale(sql_type: str) -> int | None:
    """Return the digits after the point: 2 for DECIMAL(9,2), 0 for an integer type, else None."""
    if decimal := _DECIMAL.fullmatch(sql_type):
        return int(decimal[2])
    return 0 if is_integer(sql_type) else None


def is_exact(sql_type: str) -> bool:
    """Whether a type is an integer or DECIMAL type."""
    return scale(sql_type) is not None


def is_number(sql_type: str) -> bool:
    return is_float(sql_type) or is_exact(sql_type)


def is_timestamp(sql_type: str) -> bool:
    """Whether a type is a timestamp of any precision, with a time zone or without."""
    return has_zone(sql_type) or bool(re.fullmatch("TIMESTAMP(_S|_MS|_NS)?", sql_type))


def is_date_or_timestamp(sql_type: str) -> bool:
    """Whether a type is DATE, or any whose name starts with TIMESTAMP."""
    return bool(re.fullmatch("DATE|TIMESTAMP.*", sql_type))


def common_timestamp(sql_types: Collection[str]) -> str | None:
    """Return the type in which different date and timestamp types are matched.

    Returns None if the types are all the same, or if one is of another kind.
    """
    if len(set(sql_types)) < 2 or not all(map(is_date_or_timestamp, sql_types)):
        return None
    widest = "TIMESTAMP WITH TIME ZONE", "TIMESTAMP_NS"
    return next((one for one in widest if one in sql_types), "TIMESTAMP")


def has_zone(sql_type: str) -> bool:
    """Whether a type is the timestamp with a time zone."""
    return sql_type in ("TIMESTAMPTZ", "TIMESTAMP WITH TIME ZONE")


def may_be_unbounded(sql_type: str) -> bool:
    """Whether a type may stand for PostgreSQL's NUMERIC, which holds any number of digits."""
    return sql_type.startswith("DECIMAL(38,") and (scale(sql_type) or 0) >= 9


def enum_labels(sql_type: str) -> tuple[str, ...]:
    """Return the labels of a type such as `ENUM('a', 'b')`. Any other type has none."""
    if not re.fullmatch(r"(?s)ENUM\(.*\)", sql_type):
        return ()
    return tuple(label.replace("''", "'") for label in re.findall("'((?:[^']|'')*)'", sql_type))


def exact(digits: int) -> str:
    """Return the widest DECIMAL type with this many digits after the point."""
    return f"DECIMAL(38,{digits})"


def integer_digits(sql_type: str) -> int:
    """Return an upper bound on the digits before the point in an integer or DECIMAL type."""
    if decimal := _DECIMAL.fullmatch(sql_type):
        return int(decimal[1]) - int(decimal[2])
    return 39 if "HUGE" in sql_type else 20


def extremes(sql_type: str) -> tuple[Fraction, Fraction]:
    """Return the least and the greatest value of an integer or DECIMAL type."""
    if (bits := _INTEGER_BITS.get(sql_type.removeprefix("U"))) is None:
        greatest = 10 ** integer_digits(sql_type) - Fraction(1, 10 ** (scale(sql_type) or 0))
        return -greatest, greatest
    least = Fraction(0 if sql_type.startswith("U") else -(1 << bits - 1))
    return least, least + (1 << bits) - 1


def holds(sql_type: str, number: Decimal) -> bool:
    """Whether a numeric type can store this number.

    An integer or DECIMAL type must store it exactly. A DOUBLE takes any number, and a FLOAT any up
    to 2^24, beyond which it skips integers.
    """
    if is_float(sql_type):
        return sql_type == DOUBLE or abs(number) <= 1 << 24
    if (Fraction(number) * 10 ** (scale(sql_type) or 0)).denominator > 1:
        return False
    least, greatest = extremes(sql_type)
    return least <= Fraction(number) <= greatest


def compare_safely(sql_types: Collection[str]) -> bool:
    """Whether these types are all numeric, and can be cast to one type without overflow."""
    if not all(map(is_number, sql_types)):
        return False
    if any(map(is_float, sql_types)):
        return True
    return max(map(integer_digits, sql_types)) + max(scale(name) or 0 for name in sql_types) <= 38


def common_type(sql_types: Collection[str]) -> str:
    """Return the type in which to match columns of these types.

    That is their own if they agree, a wide numeric type if all are numeric, and otherwise text.
    """
    if len(set(sql_types)) == 1:
        return next(iter(sql_types))
    if not sql_types or not all(map(is_number, sql_types)):
        return TEXT
    if any(map(is_float, sql_types)):
        return DOUBLE
    if all(is_integer(name) and "HUGE" not in name and name != "UBIGINT" for name in sql_types):
        return "BIGINT"
    return exact(max(scale(sql_type) or 0 for sql_type in sql_types))


def narrowed(values: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Return decimals of scale 0 as 64-bit integers if all fit, and any other array as it is."""
    if pa.types.is_decimal(values.type) and not values.type.scale:
        with suppress(pa.ArrowInvalid):
            return values.cast(pa.int64())
    return values


def arrow_type(sql_type: str) -> pa.DataType:
    """Return the Arrow type for a SQL type that passes `is_state_type`."""
    if digits := re.findall(r"\d+", sql_type):
        return pa.decimal128(*map(int, digits))
    if sql_type.startswith("TIMESTAMP"):
        return pa.timestamp(sql_type.partition("_")[2].lower() or "us")
    if bits := _INTEGER_BITS.get(sql_type.removeprefix("U")):
        return pa.type_for_alias(f"uint{bits}" if sql_type.startswith("U") else f"int{bits}")
    return pa.type_for_alias(_ARROW_NAMES.get(sql_type, sql_type.lower()))
