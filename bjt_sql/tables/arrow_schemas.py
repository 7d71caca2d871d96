"""What only the Arrow schema in a Parquet file knows: pandas' types, and a factor's levels."""

import dataclasses
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from bjt_sql import sql
from bjt_sql.sql import Expr
from bjt_sql.tables.byte_profiles import working_path
from bjt_sql.tables.pandas_types import is_pandas_type, levels_of, readable
from bjt_sql.tables.table_scans import Column

_ROW = "file_row_number"


def _is_misread(field: pa.Field) -> bool:
    return is_pandas_type(field) or bool(pa.types.is_duration(field.type))


def readable_file(file: Path, schema: pa.Schema, held: ExitStack) -> Path:
    """The file, or a copy with text where DuckDB would see only storage."""
    if not any(map(_is_misread, schema)):
        return file
    import pandas as pd

    pa.array(pd.PeriodIndex([], freq="D").array)  # Only now does pandas tell Arrow of its types.

    def converted(table: pa.Table) -> pa.Table:
        columns = list(map(_as_text, table.columns))
        return pa.table(columns, names=table.column_names, metadata=schema.metadata)

    with working_path(file, held) as copy, pq.ParquetFile(file) as source:
        shape = converted(source.schema_arrow.empty_table()).schema
        with pq.ParquetWriter(copy, shape) as writer:
            for batch in source.iter_batches():
                writer.write_table(converted(pa.Table.from_batches([batch])))
    return copy


def _as_text(column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
    if pa.types.is_duration(column.type):
        texts = column.to_pandas().map(str, na_action="ignore").astype(object)
        return pa.array(texts, pa.string(), from_pandas=True)
    return readable(column) if isinstance(column.type, pa.BaseExtensionType) else column


def counted_index(file: Path, schema: pa.Schema) -> tuple[str, Expr] | None:
    """A named index of evenly spaced numbers, of which pandas stores only the ends."""
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index.get("name") not in (None, *schema.names):
            numbers = range(index["start"], index["stop"], index["step"])
            # A partition repeats the metadata of its whole table.
            if len(numbers) == pq.read_metadata(file).num_rows and _ROW not in schema.names:
                steps = sql.multiply(sql.column(_ROW), numbers.step)
                return str(index["name"]), sql.add(steps, numbers.start)
    return None


def with_levels(columns: Collection[Column], file: Path) -> list[Column]:
    """Any dictionary but an ordered one, or one from pandas or R, only saves space."""
    with pq.ParquetFile(file) as first:
        schema = first.schema_arrow
        has_factors = not {b"pandas", b"r"}.isdisjoint(schema.metadata or {})
        names = [
            field.name
            for field in schema
            if pa.types.is_dictionary(field.type) and (has_factors or field.type.ordered)
        ]
        batch = next(first.iter_batches(1, columns=names), None) if names else None
    if batch is None:
        return list(columns)
    table = pa.Table.from_batches([batch])
    levels = dict(zip(table.column_names, map(levels_of, table.columns), strict=True))
    return [dataclasses.replace(one, levels=levels.get(one.name, ())) for one in columns]
