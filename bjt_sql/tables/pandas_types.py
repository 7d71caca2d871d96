"""Columns that DuckDB would read as their storage, or not at all."""

from typing import Any

import pyarrow as pa

from bjt_sql.model.states import label_of

_EXTENSIONS = ("pandas.interval", "pandas.period")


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
