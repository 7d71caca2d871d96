"""Tables as CSV, Parquet and JSON."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, TextIO

import pyarrow as pa
import pyarrow.parquet as pq

from bjt_sql.engines.spelling import value_text
from bjt_sql.errors import InputError
from bjt_sql.files.atomic import replacing
from bjt_sql.model.names import distinct_names
from bjt_sql.tables.formulas import neutralise
from bjt_sql.tables.frames import cells_of, spelt_out

OUTPUT_SUFFIXES = (".csv", ".parquet", ".json")


def rows_of(table: pa.Table | pa.RecordBatch, *, documents: bool = False) -> list[tuple[Any, ...]]:
    columns = zip(table.schema, table.columns, strict=True)
    return list(zip(*(cells_of(*pair, documents=documents) for pair in columns), strict=True))


def cell_text(value: object) -> str:
    """As a database would read it back, rather than as Python shows it."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list | tuple | dict) and not isinstance(value, pa.MonthDayNano):
        return to_json(value)
    return value_text(value)


def write_csv(file: TextIO, names: Sequence[str], batches: Iterable[pa.RecordBatch]) -> None:
    """NULL is an empty cell, and empty text a quoted one."""

    def cell(value: object) -> str:
        if not isinstance(value, str):
            text = "" if value is None else cell_text(value)
            if not any(mark in text for mark in ',;"'):
                return text
        else:
            text = neutralise(value)
        if text and text == text.strip() and not any(mark in text for mark in ',;"\t\r\n'):
            return text
        return '"' + text.replace('"', '""') + '"'

    file.write(",".join(map(cell, names)) + "\n")
    for batch in batches:
        file.writelines(",".join(map(cell, row)) + "\n" for row in rows_of(batch))


def to_json(document: object) -> str:
    """Floats at full precision, integers and decimals exact, and never NaN."""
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
    cells = spelt_out(column).to_pylist()
    return pa.array([None if cell is None else cell_text(cell) for cell in cells], pa.string())


def _suits_parquet(kind: pa.DataType) -> bool:
    if pa.types.is_interval(kind) or pa.types.is_union(kind):
        return False
    return all(_suits_parquet(kind.field(at).type) for at in range(kind.num_fields))


def for_parquet(table: pa.Table) -> pa.Table:
    """It has no type for an interval of months and days, or for a union."""
    for at, field in enumerate(table.schema):
        if not _suits_parquet(field.type):
            table = table.set_column(at, field.name, as_texts(table.column(at)))
    return table


def check_output(path: Path) -> None:
    if path.suffix.lower() not in OUTPUT_SUFFIXES:
        raise InputError(f"{path}: an output's name must end in {', '.join(OUTPUT_SUFFIXES)}")


def write_output(path: Path, table: Callable[[], pa.Table], document: Callable[[], object]) -> None:
    """Write a result in the form that the path's ending asks for."""
    with replacing(path) as draft:
        if path.suffix.lower() == ".json":
            draft.write_text(to_json(document()) + "\n", encoding="utf-8")
        elif path.suffix.lower() == ".parquet":
            rows = for_parquet(table())
            pq.write_table(rows.rename_columns(distinct_names(rows.column_names)), draft)
        else:
            rows = table()
            with draft.open("w", encoding="utf-8", newline="") as file:
                write_csv(file, rows.column_names, rows.to_batches())
