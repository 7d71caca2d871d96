"""Writing tables as CSV, Parquet and JSON, either whole or as a stream."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any, TextIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as pacsv
import pyarrow.parquet as pq

from bjt_sql.engines.dialects import value_text
from bjt_sql.engines.threads import in_background
from bjt_sql.errors import InputError
from bjt_sql.files.atomic import replacing
from bjt_sql.model.names import distinct_names
from bjt_sql.tables.formulas import neutralise, neutralise_all
from bjt_sql.tables.frames import as_text_if_needed, python_values, server_type

OUTPUT_SUFFIXES = (".csv", ".parquet", ".json")
_ROW_GROUP = 100_000
"""The rows that are gathered for one row group of a Parquet file."""
_MOST_CELLS = 5_000_000
"""The cells at which a row group of a wide table is written, though it has fewer rows."""
_MOST_PLAIN_PLACES = 6
"""The most digits after the point at which Arrow always writes a decimal plainly. With more, it
writes a small one with an exponent, which is read back as a double.
"""


def rows_of(table: pa.Table | pa.RecordBatch, *, documents: bool = False) -> list[tuple[Any, ...]]:
    """Return the rows as tuples of exact Python values. `documents` is as for `python_values`."""
    columns = zip(table.schema, table.columns, strict=True)
    return list(zip(*(python_values(*pair, documents=documents) for pair in columns), strict=True))


def cell_text(value: object) -> str:
    """Return a value other than None as text that a database would read back.

    A Boolean is true or false, and a list, tuple or dict is JSON.
    """
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple | dict) and not isinstance(value, pa.MonthDayNano):
        return to_json(value)
    return value_text(value)


def write_csv(file: TextIO, names: Sequence[str], batches: Iterable[pa.RecordBatch]) -> None:
    """Write a header of `names` and the batches' rows as CSV. See `write_csv_rows`."""
    write_csv_rows(file, names, (row for batch in batches for row in rows_of(batch)))


def write_csv_rows(file: TextIO, names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a header of `names` and the rows as CSV, with formulas neutralised.

    NULL is an empty cell, and empty text a quoted one.
    """

    def csv_cell(value: object) -> str:
        if not isinstance(value, str):
            text = "" if value is None else cell_text(value)
            if not any(mark in text for mark in ',;"'):
                return text
        else:
            text = neutralise(value)
        if text and text == text.strip() and not any(mark in text for mark in ',;"\t\r\n'):
            return text
        return '"' + text.replace('"', '""') + '"'

    file.write(",".join(map(csv_cell, names)) + "\n")
    file.writelines(",".join(map(csv_cell, row)) + "\n" for row in rows)


def to_json(document: object) -> str:
    """Return a value as JSON, with floats at full precision, and integers and decimals exact.

    NaN and the infinities become strings, since JSON has no such numbers.
    """
    if isinstance(document, dict):
        items = (f"{to_json(str(key))}: {to_json(value)}" for key, value in document.items())
        return "{" + ", ".join(items) + "}"
    if isinstance(document, list | tuple) and not isinstance(document, pa.MonthDayNano):
        return "[" + ", ".join(map(to_json, document)) + "]"
    if isinstance(document, Decimal):
        return f"{document:f}" if document.is_finite() else json.dumps(str(document))
    if isinstance(document, float) and not math.isfinite(document):
        return json.dumps(str(document))
    if not isinstance(document, str | int | float | None):
        document = value_text(document)
    return json.dumps(document, ensure_ascii=False)


def as_texts(column: pa.ChunkedArray) -> pa.Array:
    """Return a column of any type as a column of each value's `cell_text`, keeping NULL."""
    cells = as_text_if_needed(column).to_pylist()
    return pa.array([None if cell is None else cell_text(cell) for cell in cells], pa.string())


def _suits_parquet(arrow_type: pa.DataType) -> bool:
    """Whether Parquet can store the type. It has no union, and no interval of months and days."""
    if pa.types.is_interval(arrow_type) or pa.types.is_union(arrow_type):
        return False
    return all(_suits_parquet(arrow_type.field(at).type) for at in range(arrow_type.num_fields))


def _for_parquet(table: pa.Table) -> pa.Table:
    """Return the table with text in place of each column whose type Parquet cannot store."""
    for position, field in enumerate(table.schema):
        if not _suits_parquet(field.type):
            table = table.set_column(position, field.name, as_texts(table.column(position)))
    return table


def check_output(path: Path) -> None:
    """Raise InputError unless the path's ending is one that `write_output` knows."""
    if path.suffix.lower() not in OUTPUT_SUFFIXES:
        raise InputError(f"{path}: an output's name must end in {', '.join(OUTPUT_SUFFIXES)}")


def write_output(path: Path, table: Callable[[], pa.Table], document: Callable[[], object]) -> None:
    """Write a result in the format that the path's ending asks for.

    Only one of the two functions is called: `document` for JSON, or `table` for CSV and Parquet.
    """
    with replacing(path) as draft:
        if path.suffix.lower() == ".json":
            draft.write_text(to_json(document()) + "\n", encoding="utf-8")
        elif path.suffix.lower() == ".parquet":
            rows = _for_parquet(table())
            pq.write_table(rows.rename_columns(distinct_names(rows.column_names)), draft)
        else:
            rows = table()
            with draft.open("w", encoding="utf-8", newline="") as file:
                write_csv(file, rows.column_names, rows.to_batches())


def check_stream_output(path: Path) -> None:
    """Raise InputError unless the path's ending is one that `write_stream` knows."""
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{path}: the output's name must end in .csv or .parquet")


def write_stream(
    path: Path,
    tables: Iterable[pa.Table],
    typed: Callable[[Iterable[pa.Table]], Iterable[pa.Table]],
) -> None:
    """Write the tables one after another to one CSV or Parquet file, in a background thread.

    There must be at least one table, if only an empty one. `typed` gives columns that a server sent
    as text their types. Only Parquet needs it: in CSV, a server's own text is the best there is.
    """
    as_csv = path.suffix.lower() == ".csv"
    parts = map(_for_csv, tables) if as_csv else _row_groups(typed(tables))
    with replacing(path) as draft:
        first = next(parts)
        schema = first.schema
        # Probabilities do not repeat, and trying a dictionary on them is slow.
        repeating = [field.name for field in schema if not pa.types.is_floating(field.type)]
        with (
            pacsv.CSVWriter(draft, schema)
            if as_csv
            else pq.ParquetWriter(draft, schema, use_dictionary=repeating) as writer,
            in_background() as submit,
        ):
            submit(partial(writer.write_table, first))
            del first
            for table in parts:
                submit(partial(writer.write_table, table))


def _row_groups(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Yield the tables in types that Parquet can store, joined to the size of a row group."""
    waiting = []
    for table in tables:
        waiting.append(_for_parquet(table))
        cells = sum(map(len, waiting)) * table.num_columns
        if cells >= min(_ROW_GROUP * table.num_columns, _MOST_CELLS):
            yield pa.concat_tables(waiting)
            waiting.clear()
    if waiting:
        yield pa.concat_tables(waiting)


def _for_csv(table: pa.Table) -> pa.Table:
    """Return the table in types that Arrow's CSV writer spells well, with formulas neutralised."""

    def csv_column(field: pa.Field, column: pa.ChunkedArray) -> pa.ChunkedArray:
        arrow_type = column.type
        # A value such as -infinity is no user's text, and so is not neutralised.
        if server_type(field) or (
            pa.types.is_temporal(arrow_type) and not pa.types.is_interval(arrow_type)
        ):
            return as_text_if_needed(column)
        if pa.types.is_decimal(arrow_type) and arrow_type.scale > _MOST_PLAIN_PLACES:
            texts = column.cast(pa.string())
            return as_texts(column) if pc.any(pc.match_substring(texts, "E")).as_py() else texts
        is_bytes = pa.types.is_binary(arrow_type) or pa.types.is_large_binary(arrow_type)
        if pa.types.is_nested(arrow_type) or is_bytes or pa.types.is_interval(arrow_type):
            column = as_texts(column)
        elif pa.types.is_dictionary(arrow_type):
            column = pc.cast(column, arrow_type.value_type)
        is_text = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
        return neutralise_all(column) if is_text else column

    return pa.table(
        list(map(csv_column, table.schema, table.columns)),
        names=list(map(neutralise, table.column_names)),
    )
