"""Tables as CSV, Parquet and JSON."""

import json
import math
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any, TextIO

import pyarrow as pa
import pyarrow.parquet as pq

from bjt_sql.errors import InputError
from bjt_sql.model.names import distinct_names
from bjt_sql.outputs.atomic import check_destination, replacing
from bjt_sql.sources.cells import neutralise

OUTPUT_SUFFIXES = (".csv", ".parquet", ".json")


def rows_of(table: pa.Table | pa.RecordBatch) -> list[tuple[Any, ...]]:
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def write_csv(file: TextIO, names: Sequence[str], batches: Iterable[pa.RecordBatch]) -> None:
    """NULL is an empty cell, and empty text a quoted one."""

    def cell(value: object) -> str:
        if not isinstance(value, str):
            return (
                ""
                if value is None
                else str(value).lower()
                if isinstance(value, bool)
                else str(value)
            )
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
        items = (f"{to_json(key)}: {to_json(value)}" for key, value in document.items())
        return "{" + ", ".join(items) + "}"
    if isinstance(document, list | tuple):
        return "[" + ", ".join(map(to_json, document)) + "]"
    if isinstance(document, Decimal):
        return f"{document:f}"
    if isinstance(document, float) and not math.isfinite(document):
        return json.dumps(str(document))
    return json.dumps(document, default=str, ensure_ascii=False)


def check_output(path: Path) -> None:
    if path.suffix.lower() not in OUTPUT_SUFFIXES:
        raise InputError(f"{path}: an output's name must end in {', '.join(OUTPUT_SUFFIXES)}")
    check_destination(path)


def write_output(path: Path, table: Callable[[], pa.Table], document: Callable[[], object]) -> None:
    """Write a result in the form that the path's ending asks for."""
    with replacing(path) as draft:
        if path.suffix.lower() == ".json":
            draft.write_text(to_json(document()) + "\n", encoding="utf-8")
        elif path.suffix.lower() == ".parquet":
            rows = table()
            pq.write_table(rows.rename_columns(distinct_names(rows.column_names)), draft)
        else:
            rows = table()
            with draft.open("w", encoding="utf-8", newline="") as file:
                write_csv(file, rows.column_names, rows.to_batches())
