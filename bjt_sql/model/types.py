"""SQL types, by their names in DuckDB."""

import re
from collections.abc import Collection
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache

import pyarrow as pa

TEXT, DOUBLE = "VARCHAR", "DOUBLE"
# States of any other type are shown as text.
_STATE_TYPE = re.compile(
    r"VARCHAR|BOOLEAN|U?(TINYINT|SMALLINT|INTEGER|BIGINT)|FLOAT|DOUBLE|DECIMAL\(\d+,\d+\)"
    r"|DATE|TIMESTAMP(_S|_MS|_NS)?"
)
_ARROW_NAMES = {"VARCHAR": "string", "BOOLEAN": "bool", "DATE": "date32"}
_INTEGER_BITS = {"TINYINT": 8, "SMALLINT": 16, "INTEGER": 32, "BIGINT": 64}


@lru_cache
def is_state_type(kind: str) -> bool:
    return bool(_STATE_TYPE.fullmatch(kind))


@lru_cache
def is_whole(kind: str) -> bool:
    return bool(re.fullmatch(r"U?(TINYINT|SMALLINT|INTEGER|BIGINT|HUGEINT)", kind))


def is_float(kind: str) -> bool:
    return kind in ("FLOAT", DOUBLE)


@lru_cache
def scale(kind: str) -> int | None:
    """The digits after the point of an exact number type, and None for any other type."""
    decimal = re.fullmatch(r"DECIMAL\(\d+,(\d+)\)", kind)
    return int(decimal[1]) if decimal else 0 if is_whole(kind) else None


def is_exact(kind: str) -> bool:
    """Whether a type is an integer or DECIMAL type."""
    return scale(kind) is not None


def is_number(kind: str) -> bool:
    return is_float(kind) or is_exact(kind)


def enum_labels(kind: str) -> tuple[str, ...]:
    """Empty for any other type."""
    quoted = re.findall("'((?:[^']|'')*)'", kind) if re.fullmatch(r"(?s)ENUM\(.*\)", kind) else []
    return tuple(label.replace("''", "'") for label in quoted)


def exact(digits: int) -> str:
    return f"DECIMAL(38,{digits})"


def whole_digits(kind: str) -> int:
    """At most how many an exact number has before the point."""
    if decimal := re.fullmatch(r"DECIMAL\((\d+),(\d+)\)", kind):
        return int(decimal[1]) - int(decimal[2])
    return 39 if "HUGE" in kind else 20


def holds(kind: str, number: Decimal) -> bool:
    """Whether a number type has room for it."""
    if is_float(kind):
        return kind == DOUBLE or abs(number) <= 1 << 24
    if (Fraction(number) * 10 ** (scale(kind) or 0)).denominator > 1:
        return False
    if (bits := _INTEGER_BITS.get(kind.removeprefix("U"))) is None:
        return number.adjusted() < whole_digits(kind)
    least = 0 if kind.startswith("U") else -(1 << bits - 1)
    return least <= number < least + (1 << bits)


def compare_safely(kinds: Collection[str]) -> bool:
    """Whether they are numbers that can all be cast to one type without overflow."""
    if not all(map(is_number, kinds)):
        return False
    if any(map(is_float, kinds)):
        return True
    return max(map(whole_digits, kinds)) + max(scale(kind) or 0 for kind in kinds) <= 38


def common_type(kinds: Collection[str]) -> str:
    """The type in which columns of these types are matched."""
    if len(set(kinds)) == 1:
        return next(iter(kinds))
    if not kinds or not all(map(is_number, kinds)):
        return TEXT
    if any(map(is_float, kinds)):
        return DOUBLE
    if all(is_whole(kind) and "HUGE" not in kind and kind != "UBIGINT" for kind in kinds):
        return "BIGINT"
    return exact(max(scale(kind) or 0 for kind in kinds))


def narrowed(values: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Whole decimals as 64-bit integers, if all fit."""
    if pa.types.is_decimal(values.type) and not values.type.scale:
        with suppress(pa.ArrowInvalid):
            return values.cast(pa.int64())
    return values


def arrow_type(kind: str) -> pa.DataType:
    """Of a state type."""
    if digits := re.findall(r"\d+", kind):
        return pa.decimal128(*map(int, digits))
    if kind.startswith("TIMESTAMP"):
        return pa.timestamp(kind.partition("_")[2].lower() or "us")
    if bits := _INTEGER_BITS.get(kind.removeprefix("U")):
        return pa.type_for_alias(f"{'u' * kind.startswith('U')}int{bits}")
    return pa.type_for_alias(_ARROW_NAMES.get(kind, kind.lower()))
