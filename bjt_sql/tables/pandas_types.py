"""Columns that DuckDB would read as their storage, or not at all."""

import dataclasses
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from bjt_sql import sql
from bjt_sql.model.states import label_of
from bjt_sql.sql import Expr
from bjt_sql.tables.byte_profiles import working_path
from bjt_sql.tables.table_scans import Column

_EXTENSIONS = ("pandas.interval", "pandas.period")
_ROW = "file_row_number"


def from_pandas(series: Any) -> pa.Array:
    """Intervals and periods become their text, as in a CSV file."""
    import pandas as pd

    kind = series.dtype
    if isinstance(kind, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        levels = from_pandas(pd.Series(kind.categories))
        if isinstance(levels, pa.ChunkedArray):
            levels = levels.combine_chunks()
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), levels, ordered=True)
    if isinstance(kind, pd.SparseDtype):
        return from_pandas(series.sparse.to_dense())
    if not isinstance(kind, pd.IntervalDtype | pd.PeriodDtype):
        try:
            return readable(pa.array(series, from_pandas=True))
        except (pa.ArrowException, OverflowError):  # Such as 1, 2, "3+".
            pass
    texts = series.astype(object).map(label_of, na_action="ignore")
    return pa.array(texts.astype(object), pa.string(), from_pandas=True)


def is_pandas_type(field: pa.Field) -> bool:
    """Whether or not pandas has told Arrow of its types yet."""
    name = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    return getattr(field.type, "extension_name", name) in _EXTENSIONS


def readable(column: Any) -> Any:
    """An Arrow column as it is, unless DuckDB has no such type."""
    if getattr(column.type, "extension_name", None) in _EXTENSIONS:
        import pandas as pd

        return from_pandas(pd.Series(column.type.to_pandas_dtype().__from_arrow__(column)))
    if pa.types.is_float16(column.type):
        # By its shortest text, so that 0.1 stays 0.1.
        numbers = column.to_numpy(zero_copy_only=False).astype(str).astype("float32")
        return pa.array(numbers, from_pandas=True)
    return column


def levels_of(column: pa.ChunkedArray) -> tuple[str, ...]:
    """Those of a dictionary, as labels."""
    if not pa.types.is_dictionary(column.type):
        return ()
    values = (value for chunk in column.chunks for value in chunk.dictionary.to_pylist())
    return tuple(dict.fromkeys(label_of(value) for value in values if value is not None))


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
