"""From codes back to states, in the types that users gave them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from bjt_sql.model.variables import Variable

if TYPE_CHECKING:
    import pandas as pd

_ARROW_NAMES = {
    "VARCHAR": "string",
    "BOOLEAN": "bool",
    "TINYINT": "int8",
    "SMALLINT": "int16",
    "INTEGER": "int32",
    "BIGINT": "int64",
    "UTINYINT": "uint8",
    "USMALLINT": "uint16",
    "UINTEGER": "uint32",
    "UBIGINT": "uint64",
    "FLOAT": "float32",
    "DOUBLE": "float64",
    "DATE": "date32",
    "TIMESTAMP": "timestamp[us]",
    "TIMESTAMP_S": "timestamp[s]",
    "TIMESTAMP_MS": "timestamp[ms]",
    "TIMESTAMP_NS": "timestamp[ns]",
}


def typed_states(variable: Variable, labels: Sequence[str | None] | None = None) -> pa.Array:
    """The given labels, or else all the variable's, as values of its type."""
    texts = pa.array(variable.states if labels is None else labels, pa.string())
    if digits := re.findall(r"\d+", variable.type):
        kind = pa.decimal128(*map(int, digits))
    else:
        kind = pa.type_for_alias(_ARROW_NAMES[variable.type])
    try:
        return texts.cast(kind)
    except pa.ArrowInvalid:  # Such as the date "infinity".
        return texts


def narrowed(values: pa.Array | pa.ChunkedArray) -> pa.Array | pa.ChunkedArray:
    """Whole decimals as 64-bit integers, if all fit."""
    if pa.types.is_decimal(values.type) and not values.type.scale:
        with suppress(pa.ArrowInvalid):
            return values.cast(pa.int64())
    return values


def to_frame(table: pa.Table) -> "pd.DataFrame":
    """With no integer turned into a float, however large and whether or not some are NULL."""
    import pandas as pd

    def series(column: pa.ChunkedArray) -> "pd.Series[Any]":
        if pa.types.is_decimal(column.type) and not column.type.scale:
            whole = [None if value is None else int(value) for value in column.to_pylist()]
            return pd.Series(whole, dtype=object)
        if pa.types.is_integer(column.type) and column.null_count:
            return pd.Series(pd.array(column.to_pylist()))
        return pd.Series(column.to_pandas())

    # By position, since a variable may itself be called "value".
    frame = pd.DataFrame(dict(enumerate(map(series, table.columns))))
    return frame.set_axis(table.column_names, axis="columns")
