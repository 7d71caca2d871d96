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

NUMERIC = "DECIMAL(38,9)"
"""The type that stands for NUMERIC, which has no fixed scale. Statements spell it NUMERIC again."""
COMMON_TYPES = {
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
"""The name in DuckDB and the type in Arrow of each server type that all three have."""
_ALWAYS_FIT = {"bool", "int2", "int4", "int8", "float4", "float8", "oid"}
"""The server types of which every value fits the Arrow type."""
_MAY_NOT_FIT = {"date", "timestamp", "timestamptz", "time", "interval", "numeric", "bytea"}
"""The server types that are converted only once all of a column's values are known to fit."""
_TYPE_KEY = b"postgres"
"""The key of Arrow metadata under which a field has its server type's oid and modifier."""
_ARRAY_OF_TEXT = psycopg.postgres.types["text"].array_oid


def built_in_name(oid: int) -> str | None:
    """Return the name of a built-in type, with [] for an array, or None for any other oid."""
    if (info := psycopg.postgres.types.get(oid)) is None:
        return None
    return info.name if oid == info.oid else f"{info.name}[]"


def text_field(name: str, oid: int, modifier: int) -> pa.Field:
    """Return a field of text that records its server type, for `type_of` to read."""
    return pa.field(name, pa.string(), metadata={_TYPE_KEY: f"{oid} {modifier}"})


def type_of(field: pa.Field) -> tuple[int, int]:
    """Return the (oid, modifier) of a `text_field`.

    A modifier holds a length or precision, or -1.
    """
    oid, modifier = map(int, field.metadata[_TYPE_KEY].split())
    return oid, modifier


def rows_of(table: pa.Table) -> list[tuple[Any, ...]]:
    """Return a table's rows as tuples of Python values."""
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def partly_typed(texts: pa.Table) -> pa.Table:
    """Return a table of the server's text with the columns converted whose type suits any value.

    So all batches of a result agree. Columns that must wait for `typed` are marked with `TEXT_OF`.
    """
    fields, columns = [], []
    for field, column in zip(texts.schema, texts.columns, strict=True):
        type_name = built_in_name(type_of(field)[0]) or ""
        if type_name in _MAY_NOT_FIT or type_name in ("json", "jsonb") or type_name.endswith("[]"):
            fields.append(field.with_metadata({**field.metadata, TEXT_OF: type_name}))
        else:
            column = _parse(column, type_name, -1) if type_name in _ALWAYS_FIT else column
            fields.append(pa.field(field.name, column.type))
        columns.append(column)
    return pa.table(columns, schema=pa.schema(fields))


def typed(table: pa.Table) -> pa.Table:
    """Return a whole `partly_typed` result, with each marked column converted if it all fits."""
    for position, field in enumerate(table.schema):
        if (column := _try_convert(field, table.column(position))) is not None:
            table = table.set_column(position, field.name, column)
    return table


def typed_for_file(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Yield a result's `partly_typed` batches, converted where all values fit a type of Parquet's.

    Only the last row can settle a type, so the rows wait in a temporary file until then.
    """
    tables = iter(tables)
    first = next(tables)
    types_seen: dict[int, set[pa.DataType | None]] = {
        position: set() for position, field in enumerate(first.schema) if _suits_parquet(field)
    }
    if not types_seen:
        yield first
        yield from tables
        return
    try:
        with tempfile.TemporaryFile(prefix="bjt-") as file:
            with pa.ipc.new_stream(file, first.schema) as writer:
                for table in itertools.chain([first], tables):
                    writer.write_table(table)
                    for position, seen in types_seen.items():
                        if table.column(position).null_count < len(table):
                            converted = _try_convert(table.field(position), table.column(position))
                            seen.add(None if converted is None else converted.type)
            file.seek(0)
            settled = {
                position: seen
                for position, seen in types_seen.items()
                if len(seen) < 2 and None not in seen
            }
            yield _cast_settled(first.schema.empty_table(), settled)
            for batch in pa.ipc.open_stream(file):
                yield _cast_settled(pa.Table.from_batches([batch]), settled)
    except OSError as error:
        raise EngineError(f"cannot write a temporary file ({error}); set TMPDIR") from error


def _cast_settled(table: pa.Table, settled: dict[int, set[Any]]) -> pa.Table:
    """Return a batch with the columns converted whose types are settled.

    `settled` has, by position, the set of the column's one type, which is empty if all is NULL.
    """
    for position, seen in settled.items():
        field = table.field(position)
        column = _try_convert(field, table.column(position))
        if seen and table.column(position).null_count == len(table):
            column = pa.nulls(len(table), *seen)
        table = table.set_column(position, field.name, column)
    return table


def _pending_type(field: pa.Field) -> str:
    """Return the server's name for the type of a column that `partly_typed` left as text, or ""."""
    return str((field.metadata or {}).get(TEXT_OF, b"").decode())


def _suits_parquet(field: pa.Field) -> bool:
    """Whether a column that is still text would convert to a type that Parquet has.

    Parquet has none for an interval, or for a number without a fixed scale.
    """
    if not (type_name := _pending_type(field)):
        return False
    if type_name.startswith("numeric"):
        digits = _declared_digits(type_of(field)[1])
        return digits is not None and digits[0] <= 38
    return type_name not in ("interval", "interval[]", "json", "jsonb")


def _try_convert(field: pa.Field, texts: pa.ChunkedArray) -> pa.Array | None:
    """Return a marked column of text in its Arrow type, or None if no such type holds it all."""
    type_name = _pending_type(field)
    # An array of boxes has another delimiter.
    if type_name not in _MAY_NOT_FIT and (not type_name.endswith("[]") or type_name == "box[]"):
        return None
    try:
        return _parse(texts, type_name, type_of(field)[1])
    except (ValueError, TypeError, OverflowError):  # Arrow's errors are among these.
        return None


def _map_values(
    texts: pa.Array, parse: Callable[[str], Any], arrow_type: pa.DataType | None
) -> pa.Array:
    """Return an array of `parse(value)` for each value but NULL. A type of None is inferred."""
    values = [None if text is None else parse(text) for text in texts.to_pylist()]
    return pa.array(values, arrow_type)


def _parse(texts: pa.Array, type_name: str, modifier: int) -> pa.Array:
    """Return the server's text for a type as Arrow values, or raise an error if one does not fit.

    Text of a type that is not known here is returned as it is.
    """
    if type_name.endswith("[]"):
        return _parse_arrays(texts, type_name[:-2], modifier)
    if type_name == "bool":
        return pc.equal(texts, "t")
    if type_name == "oid":
        return texts.cast(pa.int64())
    if type_name == "timestamptz":  # An offset may have seconds, which Arrow does not read.
        return _map_values(texts, _parse_instant, COMMON_TYPES[type_name][1])
    if type_name in COMMON_TYPES:
        return texts.cast(COMMON_TYPES[type_name][1])
    if type_name == "numeric":
        return _parse_decimals(texts, modifier)
    if type_name == "time":
        return _map_values(texts, _parse_time, pa.time64("us"))
    if type_name == "interval":
        return _map_values(texts, _parse_duration, pa.duration("us"))
    if type_name == "bytea":
        return _map_values(texts, lambda text: bytes.fromhex(text[2:]), pa.binary())
    return texts


def _parse_instant(text: str) -> datetime.datetime:
    """Return the text of a timestamptz as a datetime in UTC, or raise if Python cannot hold it."""
    if text.endswith("BC"):
        raise ValueError(text)
    return datetime.datetime.fromisoformat(text).astimezone(datetime.UTC)


def _parse_time(text: str) -> datetime.time:
    """Return the text of a time as Python's, or raise ValueError for 24:00."""
    if text.startswith("24"):  # Some Pythons take 24:00 for 00:00.
        raise ValueError(text)
    return datetime.time.fromisoformat(text)


def _parse_duration(text: str) -> datetime.timedelta:
    """Return the text of an interval as a duration.

    Raises ValueError if it has months or years, which have no fixed length.
    """
    words = text.split()
    clock = words.pop() if ":" in words[-1] else "0:0:0"
    if words and (len(words) > 2 or not words[1].startswith("day")):
        raise ValueError(text)
    hours, minutes, seconds = map(Decimal, clock.lstrip("+-").split(":"))
    micros = int(((hours * 60 + minutes) * 60 + seconds) * 10**6) * (-1 if clock[0] == "-" else 1)
    return datetime.timedelta(days=int(words[0]) if words else 0, microseconds=micros)


def _declared_digits(modifier: int) -> tuple[int, int] | None:
    """Return (precision, scale) from a NUMERIC's modifier, or None if it has none for Arrow."""
    precision, scale = divmod(modifier - 4, 1 << 16)
    return (precision, scale) if modifier >= 0 and scale <= precision else None


def _parse_decimals(texts: pa.Array, modifier: int) -> pa.Array:
    """Return NUMERIC text as decimals, with its declared digits up to 38, or else those needed."""
    if (digits := _declared_digits(modifier)) is None or digits[0] > 38:
        parts = [text.lstrip("-").partition(".") for text in texts.drop_null().to_pylist()]
        scale = max((len(after) for _, _, after in parts), default=0)
        digits = max((len(before) for before, _, _ in parts), default=38) + scale, scale
    return texts.cast((pa.decimal128 if digits[0] <= 38 else pa.decimal256)(*digits))


def _parse_arrays(texts: pa.Array, element: str, modifier: int) -> pa.Array:
    """Return the text of arrays as Arrow lists, nested as deep, of the server type `element`."""
    loader = Transformer().get_loader(_ARRAY_OF_TEXT, psycopg.pq.Format.TEXT)

    def load(text: str) -> Any:
        if not text.startswith("{"):  # The array does not count from 1.
            raise ValueError(text)
        return loader.load(text.encode())

    def parse_elements(values: pa.Array) -> pa.Array:
        """Return lists of text, at any depth, with their innermost values parsed."""
        if not pa.types.is_list(values.type):
            return _parse(values.cast(pa.string()), element, modifier)
        elements = parse_elements(values.values)
        return pa.ListArray.from_arrays(values.offsets, elements, mask=values.is_null())

    lists = _map_values(texts, load, None)
    if not pa.types.is_list(lists.type):  # Every row is NULL.
        lists = lists.cast(pa.list_(pa.string()))
    return parse_elements(lists)


def server_type(arrow_type: pa.DataType) -> str:
    """Return the name of the server type in which an Arrow column of this type is uploaded."""
    types = pa.types
    if types.is_dictionary(arrow_type):
        return server_type(arrow_type.value_type)
    if _is_list(arrow_type):
        element = arrow_type.value_type
        return "jsonb" if types.is_nested(element) else f"{server_type(element)}[]"
    if types.is_timestamp(arrow_type):
        return "timestamptz" if arrow_type.tz else "timestamp"
    tests = {
        "numeric": types.is_decimal(arrow_type) or arrow_type == pa.uint64(),
        "int8": types.is_integer(arrow_type),
        "time": types.is_time(arrow_type),
        "interval": types.is_duration(arrow_type) or types.is_interval(arrow_type),
        "bytea": types.is_binary(arrow_type) or types.is_large_binary(arrow_type),
        "jsonb": types.is_nested(arrow_type),
    }
    same = (name for name, (_, arrow) in COMMON_TYPES.items() if arrow == arrow_type)
    return next(same, None) or next((name for name, holds in tests.items() if holds), "text")


def _is_list(arrow_type: pa.DataType) -> bool:
    """Whether an Arrow type is any kind of list. A map, which Arrow derives from one, is not."""
    is_list = isinstance(arrow_type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
    return is_list and not pa.types.is_map(arrow_type)


def server_texts(column: pa.Array) -> pa.Array:
    """Return each value as text that the server reads back as the same value."""
    type_name = server_type(column.type)
    if type_name.endswith("[]"):
        rows = (row.values for row in column)
        texts = [None if row is None else array_text(server_texts(row)) for row in rows]
        return pa.array(texts, "string")
    if type_name == "timestamptz":  # Arrow would need the zone's rules.
        return column.cast(pa.timestamp(column.type.unit, "UTC")).cast(pa.string())
    if type_name in ("interval", "bytea", "jsonb"):
        return _map_values(column, value_text if type_name != "jsonb" else _json, pa.string())
    return column.cast(pa.string())


def _json(value: Any) -> str:
    return json.dumps(value, default=value_text, ensure_ascii=False)
