"""Columns that DuckDB would read as their storage, or not at all, in frames and Parquet files.

Only the Arrow schema within a Parquet file knows pandas' types and a factor's levels.
"""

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
from bjt_sql.tables.byte_profiles import temporary_path
from bjt_sql.tables.table_scans import Column

_PANDAS_EXTENSIONS = ("pandas.interval", "pandas.period")
_ROW_NUMBER = "file_row_number"
"""The column in which DuckDB numbers the rows of a Parquet file."""


def from_pandas(series: Any) -> pa.Array:
    """Return a pandas Series as an Arrow array that DuckDB can read.

    Intervals, periods and mixed values become their text, as in a CSV file. A categorical becomes
    an ordered dictionary.
    """
    import pandas as pd

    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        levels = from_pandas(pd.Series(dtype.categories))
        if isinstance(levels, pa.ChunkedArray):
            levels = levels.combine_chunks()
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), levels, ordered=True)
    if isinstance(dtype, pd.SparseDtype):
        return from_pandas(series.sparse.to_dense())
    if not isinstance(dtype, pd.IntervalDtype | pd.PeriodDtype):
        try:
            return for_duckdb(pa.array(series, from_pandas=True))
        except (pa.ArrowException, OverflowError):  # The values are mixed, as 1, 2, "3+".
            pass
    texts = series.astype(object).map(label_of, na_action="ignore")
    return pa.array(texts.astype(object), pa.string(), from_pandas=True)


def for_duckdb(column: Any) -> Any:
    """Return an Arrow column in a type that DuckDB has.

    pandas' intervals and periods become text, 16-bit floats get 32 bits, and others are unchanged.
    """
    if getattr(column.type, "extension_name", None) in _PANDAS_EXTENSIONS:
        import pandas as pd

        return from_pandas(pd.Series(column.type.to_pandas_dtype().__from_arrow__(column)))
    if pa.types.is_float16(column.type):
        # Each number goes through its shortest text, so that 0.1 stays 0.1.
        numbers = column.to_numpy(zero_copy_only=False).astype(str).astype("float32")
        return pa.array(numbers, from_pandas=True)
    return column


def levels_of(column: pa.ChunkedArray) -> tuple[str, ...]:
    """Return the labels in a dictionary column's dictionary, in order, or () for another column."""
    if not pa.types.is_dictionary(column.type):
        return ()
    values = (value for chunk in column.chunks for value in chunk.dictionary.to_pylist())
    return tuple(dict.fromkeys(label_of(value) for value in values if value is not None))


def _is_misread(field: pa.Field) -> bool:
    """Whether DuckDB would see only the storage of a field: an interval, period or duration."""
    # Until pandas has told Arrow of its types, only the metadata names them.
    name = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    is_from_pandas = getattr(field.type, "extension_name", name) in _PANDAS_EXTENSIONS
    return is_from_pandas or bool(pa.types.is_duration(field.type))


def readable_parquet(file: Path, schema: pa.Schema, stack: ExitStack) -> Path:
    """Return the Parquet file or, if DuckDB would misread a column, a copy with that one as text.

    The copy lasts until `stack` closes.
    """
    if not any(map(_is_misread, schema)):
        return file
    import pandas as pd

    pa.array(pd.PeriodIndex([], freq="D").array)  # Only now does pandas tell Arrow of its types.

    def converted(table: pa.Table) -> pa.Table:
        """Return the table with its misread columns as text."""
        columns = list(map(_readable_in_parquet, table.columns))
        return pa.table(columns, names=table.column_names, metadata=schema.metadata)

    with temporary_path(file, stack) as copy, pq.ParquetFile(file) as source:
        shape = converted(source.schema_arrow.empty_table()).schema
        with pq.ParquetWriter(copy, shape) as writer:
            for batch in source.iter_batches():
                writer.write_table(converted(pa.Table.from_batches([batch])))
    return copy


def _readable_in_parquet(column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
    """Return a column of durations, intervals or periods as text, and any other unchanged."""
    if pa.types.is_duration(column.type):
        texts = column.to_pandas().map(str, na_action="ignore").astype(object)
        return pa.array(texts, pa.string(), from_pandas=True)
    return for_duckdb(column) if isinstance(column.type, pa.BaseExtensionType) else column


def range_index(file: Path, schema: pa.Schema) -> tuple[str, Expr] | None:
    """Return the name of a Parquet file's pandas RangeIndex, and SQL that computes it for a row.

    pandas stores only the ends and step of such an index. None if the file has no named one that
    fits its rows.
    """
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index.get("name") not in (None, *schema.names):
            numbers = range(index["start"], index["stop"], index["step"])
            # A partition repeats the metadata of its whole table.
            if len(numbers) == pq.read_metadata(file).num_rows and _ROW_NUMBER not in schema.names:
                steps = sql.multiply(sql.column(_ROW_NUMBER), numbers.step)
                return str(index["name"]), sql.add(steps, numbers.start)
    return None


def with_levels(columns: Collection[Column], file: Path) -> list[Column]:
    """Return the columns of a Parquet file with the levels of those that are categorical.

    A dictionary counts if it is ordered, or comes from pandas or R. Any other only saves space.
    """
    with pq.ParquetFile(file) as parquet:
        schema = parquet.schema_arrow
        has_factors = not {b"pandas", b"r"}.isdisjoint(schema.metadata or {})
        names = [
            field.name
            for field in schema
            if pa.types.is_dictionary(field.type) and (has_factors or field.type.ordered)
        ]
        batch = next(parquet.iter_batches(1, columns=names), None) if names else None
    if batch is None:
        return list(columns)
    table = pa.Table.from_batches([batch])
    levels = dict(zip(table.column_names, map(levels_of, table.columns), strict=True))
    return [dataclasses.replace(column, levels=levels.get(column.name, ())) for column in columns]
