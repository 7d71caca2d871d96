"""From PostgreSQL's text for a value to Arrow, and back.

A column gets an Arrow type only if that holds all its values. Otherwise it stays as the server
spelt it: a date column with 'infinity' in it, say.
"""

import datetime
import itertools
import json
import tempfile
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from typing import Any

import psycopg
import pyarrow as pa
import pyarrow.compute as pc
from psycopg.adapt import Transformer

from bjt_sql.engines.base import TEXT_OF
from bjt_sql.engines.dialects import array_text, value_text
from bjt_sql.errors import EngineError

# NUMERIC has no fixed scale. This stands for it, and is spelt NUMERIC again in statements.
NUMERIC = "DECIMAL(38,9)"
# Their names in DuckDB, and their types in Arrow.
COMMON = {
    "bool": ("BOOLEAN", pa.bool_()),
    "int2": ("SMALLINT", pa.int16()),
    "int4": ("INTEGER", pa.int32()),
    "int8": ("BIGINT", pa.int64()),
    "float4": ("FLOAT", pa.float32()),
    "float8": ("DOUBLE", pa.float64()),
    "text": ("VARCHAR", pa.string()),
    "varchar": ("VARCHAR", pa.string()),
    "date": ("DATE", pa.date32()),
    "timestamp": ("TIMESTAMP", pa.timestamp("us")),
    "timestamptz": ("TIMESTAMPTZ", pa.timestamp("us", "UTC")),
}
_ALWAYS_FIT = {"bool", "int2", "int4", "int8", "float4", "float8", "oid"}
_SPELT_OUT = {"date", "timestamp", "timestamptz", "time", "interval", "numeric", "bytea"}
_TYPE = b"postgres"
_ARRAY_OF_TEXT = psycopg.postgres.types["text"].array_oid


def built_in(oid: int) -> str | None:
    """The name of one of the server's own types, with [] for its array."""
    if (info := psycopg.postgres.types.get(oid)) is None:
        return None
    return info.name if oid == info.oid else f"{info.name}[]"


def text_field(name: str, oid: int, modifier: int) -> pa.Field:
    return pa.field(name, pa.string(), metadata={_TYPE: f"{oid} {modifier}"})


def type_of(field: pa.Field) -> tuple[int, int]:
    oid, modifier = map(int, field.metadata[_TYPE].split())
    return oid, modifier


def rows_of(table: pa.Table) -> list[tuple[Any, ...]]:
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def partly_typed(texts: pa.Table) -> pa.Table:
    """With the types that suit any value, so that all batches of a result agree."""
    fields, columns = [], []
    for field, column in zip(texts.schema, texts.columns, strict=True):
        kind = built_in(type_of(field)[0]) or ""
        if kind in _SPELT_OUT or kind in ("json", "jsonb") or kind.endswith("[]"):
            fields.append(field.with_metadata({**field.metadata, TEXT_OF: kind}))
        else:
            column = _parsed(column, kind, -1) if kind in _ALWAYS_FIT else column
            fields.append(pa.field(field.name, column.type))
        columns.append(column)
    return pa.table(columns, schema=pa.schema(fields))


def typed(table: pa.Table) -> pa.Table:
    for at, field in enumerate(table.schema):
        if (column := _converted(field, table.column(at))) is not None:
            table = table.set_column(at, field.name, column)
    return table


def typed_for_file(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Only the last row can settle a type, so the rows wait in a temporary file until then."""
    tables = iter(tables)
    first = next(tables)
    kinds: dict[int, set[pa.DataType | None]] = {
        at: set() for at, field in enumerate(first.schema) if _suits_parquet(field)
    }
    if not kinds:
        yield first
        yield from tables
        return
    try:
        with tempfile.TemporaryFile(prefix="bjt-") as file:
            with pa.ipc.new_stream(file, first.schema) as writer:
                for table in itertools.chain([first], tables):
                    writer.write_table(table)
                    for at, seen in kinds.items():
                        if table.column(at).null_count < len(table):
                            found = _converted(table.field(at), table.column(at))
                            seen.add(None if found is None else found.type)
            file.seek(0)
            settled = {at: seen for at, seen in kinds.items() if len(seen) < 2 and None not in seen}
            yield _cast(first.schema.empty_table(), settled)
            for batch in pa.ipc.open_stream(file):
                yield _cast(pa.Table.from_batches([batch]), settled)
    except OSError as error:
        raise EngineError(f"cannot write a temporary file ({error}); set TMPDIR") from error


def _cast(table: pa.Table, kinds: dict[int, set[Any]]) -> pa.Table:
    for at, seen in kinds.items():
        field = table.field(at)
        column = _converted(field, table.column(at))
        if seen and table.column(at).null_count == len(table):
            column = pa.nulls(len(table), *seen)
        table = table.set_column(at, field.name, column)
    return table


def _pending_type(field: pa.Field) -> str:
    """Return the server's name for the type of a column that `partly_typed` left as text, or ""."""
    return str((field.metadata or {}).get(TEXT_OF, b"").decode())


def _suits_parquet(field: pa.Field) -> bool:
    """It has no type for an interval, or for a number without a fixed scale."""
    if not (kind := _pending_type(field)):
        return False
    if kind.startswith("numeric"):
        digits = _declared_digits(type_of(field)[1])
        return digits is not None and digits[0] <= 38
    return kind not in ("interval", "interval[]", "json", "jsonb")


def _converted(field: pa.Field, texts: pa.ChunkedArray) -> pa.Array | None:
    kind = _pending_type(field)
    # An array of boxes has another delimiter.
    if kind not in _SPELT_OUT and (not kind.endswith("[]") or kind == "box[]"):
        return None
    try:
        return _parsed(texts, kind, type_of(field)[1])
    except (ValueError, TypeError, OverflowError):  # Arrow's errors are among these.
        return None


def _each(texts: pa.Array, parse: Callable[[str], Any], kind: pa.DataType | None) -> pa.Array:
    return pa.array([None if text is None else parse(text) for text in texts.to_pylist()], kind)


def _parsed(texts: pa.Array, kind: str, modifier: int) -> pa.Array:
    """It raises an error if a value does not fit."""
    if kind.endswith("[]"):
        return _lists(texts, kind[:-2], modifier)
    if kind == "bool":
        return pc.equal(texts, "t")
    if kind == "oid":
        return texts.cast(pa.int64())
    if kind == "timestamptz":  # An offset may have seconds, which Arrow does not read.
        return _each(texts, _in_utc, COMMON[kind][1])
    if kind in COMMON:
        return texts.cast(COMMON[kind][1])
    if kind == "numeric":
        return _decimals(texts, modifier)
    if kind == "time":
        return _each(texts, _time, pa.time64("us"))
    if kind == "interval":
        return _each(texts, _duration, pa.duration("us"))
    if kind == "bytea":
        return _each(texts, lambda text: bytes.fromhex(text[2:]), pa.binary())
    return texts


def _in_utc(text: str) -> datetime.datetime:
    if text.endswith("BC"):
        raise ValueError(text)
    return datetime.datetime.fromisoformat(text).astimezone(datetime.UTC)


def _time(text: str) -> datetime.time:
    if text.startswith("24"):  # Some Pythons take it for 00:00.
        raise ValueError(text)
    return datetime.time.fromisoformat(text)


def _duration(text: str) -> datetime.timedelta:
    """Months have no fixed length, so an interval with any is no duration."""
    words = text.split()
    clock = words.pop() if ":" in words[-1] else "0:0:0"
    if words and (len(words) > 2 or not words[1].startswith("day")):
        raise ValueError(text)
    hours, minutes, seconds = map(Decimal, clock.lstrip("+-").split(":"))
    micros = int(((hours * 60 + minutes) * 60 + seconds) * 10**6) * (-1 if clock[0] == "-" else 1)
    return datetime.timedelta(days=int(words[0]) if words else 0, microseconds=micros)


def _declared_digits(modifier: int) -> tuple[int, int] | None:
    precision, scale = divmod(modifier - 4, 1 << 16)
    return (precision, scale) if modifier >= 0 and scale <= precision else None


def _decimals(texts: pa.Array, modifier: int) -> pa.Array:
    if (digits := _declared_digits(modifier)) is None or digits[0] > 38:
        parts = [text.lstrip("-").partition(".") for text in texts.drop_null().to_pylist()]
        scale = max((len(after) for _, _, after in parts), default=0)
        digits = max((len(before) for before, _, _ in parts), default=38) + scale, scale
    return texts.cast((pa.decimal128 if digits[0] <= 38 else pa.decimal256)(*digits))


def _lists(texts: pa.Array, element: str, modifier: int) -> pa.Array:
    loader = Transformer().get_loader(_ARRAY_OF_TEXT, psycopg.pq.Format.TEXT)

    def load(text: str) -> Any:
        if not text.startswith("{"):  # It does not count from 1.
            raise ValueError(text)
        return loader.load(text.encode())

    def filled(values: pa.Array) -> pa.Array:
        if not pa.types.is_list(values.type):
            return _parsed(values.cast(pa.string()), element, modifier)
        return pa.ListArray.from_arrays(
            values.offsets, filled(values.values), mask=values.is_null()
        )

    lists = _each(texts, load, None)
    return filled(lists if pa.types.is_list(lists.type) else lists.cast(pa.list_(pa.string())))


def server_type(kind: pa.DataType) -> str:
    """The type of the column that an Arrow column is sent to."""
    types = pa.types
    if types.is_dictionary(kind):
        return server_type(kind.value_type)
    if _is_list(kind):
        return "jsonb" if types.is_nested(kind.value_type) else f"{server_type(kind.value_type)}[]"
    if types.is_timestamp(kind):
        return "timestamptz" if kind.tz else "timestamp"
    tests = {
        "numeric": types.is_decimal(kind) or kind == pa.uint64(),
        "int8": types.is_integer(kind),
        "time": types.is_time(kind),
        "interval": types.is_duration(kind) or types.is_interval(kind),
        "bytea": types.is_binary(kind) or types.is_large_binary(kind),
        "jsonb": types.is_nested(kind),
    }
    same = (name for name, (_, arrow) in COMMON.items() if arrow == kind)
    return next(same, None) or next((name for name, holds in tests.items() if holds), "text")


def _is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType) and (
        not pa.types.is_map(kind)
    )


def server_texts(column: pa.Array) -> pa.Array:
    """Each cell as text that the server reads back as the same value."""
    kind = server_type(column.type)
    if kind.endswith("[]"):
        rows = (row.values for row in column)
        return pa.array(
            [None if r is None else array_text(server_texts(r)) for r in rows], "string"
        )
    if kind == "timestamptz":  # Arrow would need the zone's rules.
        return column.cast(pa.timestamp(column.type.unit, "UTC")).cast(pa.string())
    if kind in ("interval", "bytea", "jsonb"):
        return _each(column, value_text if kind != "jsonb" else _json, pa.string())
    return column.cast(pa.string())


def _json(value: Any) -> str:
    return json.dumps(value, default=value_text, ensure_ascii=False)
