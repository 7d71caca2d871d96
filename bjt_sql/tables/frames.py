"""Arrow tables as Python values and pandas frames, with every value kept exact."""

import json
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bjt_sql import sql
from bjt_sql.engines.base import LONG_INTEGER, TEXT_OF
from bjt_sql.engines.duckdb import DuckDB, Limits
from bjt_sql.model.types import TEXT, narrowed
from bjt_sql.model.variables import Variable

if TYPE_CHECKING:
    import pandas as pd
_FIRST, _SECOND = np.array([0]), np.array([1])


def narrowed_table(table: pa.Table) -> pa.Table:
    columns = list(map(narrowed, table.columns))
    fields = (field.with_type(c.type) for field, c in zip(table.schema, columns, strict=True))
    return pa.table(columns, schema=pa.schema(fields))


def spelt_type(field: pa.Field) -> str:
    """The type that a server has spelt out in a column of text, if it has."""
    return str((field.metadata or {}).get(TEXT_OF, b"").decode())


def _is_beyond_python(column: pa.ChunkedArray) -> bool:
    """Such as the date 'infinity', the time 24:00 or with nanoseconds, or a union."""
    import pyarrow.compute as pc

    kind = column.type
    if pa.types.is_struct(kind):
        return any(map(_is_beyond_python, column.flatten()))
    if pa.types.is_map(kind):
        return _is_beyond_python(column.cast(pa.list_(kind.field(0))))
    if pa.types.is_nested(kind) and not pa.types.is_union(kind):
        return _is_beyond_python(pc.list_flatten(column))
    if pa.types.is_time(kind):
        nanoseconds = column.cast(pa.time64("ns")).cast(pa.int64())
        rounded = pc.multiply(pc.divide(nanoseconds, 1000), 1000)
        is_late = pc.greater_equal(nanoseconds, 86_400 * 10**9)
        return bool(pc.any(pc.or_(is_late, pc.not_equal(nanoseconds, rounded))).as_py())
    if not (pa.types.is_date(kind) or pa.types.is_timestamp(kind)):
        return bool(pa.types.is_union(kind))
    try:
        pc.min_max(column).as_py()
    except (ValueError, OverflowError):
        return True
    return False


def spelt_out(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """As DuckDB's text, if Python has no value for one of its cells."""
    if not _is_beyond_python(column):
        return column
    with (
        DuckDB.in_memory(Limits()) as engine,
        engine.register(pa.table({"cell": column})) as registered,
    ):
        return engine.fetch(sql.select([sql.cast(sql.column("cell"), TEXT)], registered)).column(0)


def cells_of(field: pa.Field, column: pa.ChunkedArray, *, documents: bool = False) -> list[Any]:
    """Python's values. With `documents`, JSON is parsed if all of it is objects and arrays."""
    if pa.types.is_float32(field.type):  # By its shortest text, so that 0.1 stays 0.1.
        column = column.cast(pa.string()).cast(pa.float64())
    cells: list[Any] = spelt_out(column).to_pylist()
    if spelt_type(field) == LONG_INTEGER:
        return [None if cell is None else int(cell) for cell in cells]
    if spelt_type(field) == "numeric":
        return [None if cell is None else Decimal(cell) for cell in cells]
    is_json = documents and spelt_type(field) in ("json", "jsonb")
    # A bare null or string could not be told from NULL or from text.
    if is_json and all(cell is None or cell.lstrip()[0] in "{[" for cell in cells):
        with suppress(ValueError, RecursionError):
            return [
                cell and json.loads(cell, parse_float=_exactly, object_pairs_hook=_object)
                for cell in cells
            ]
    return cells


def _exactly(number: str) -> float | Decimal:
    return float(number) if Decimal(repr(float(number))) == Decimal(number) else Decimal(number)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return found


def _has_gaps(values: pa.Array) -> bool:
    """Whether lists hold a NULL among numbers, which NumPy would turn into NaN."""
    if pa.types.is_list(values.type):
        return _has_gaps(values.flatten())
    return bool(values.null_count) and pa.types.is_primitive(values.type)


def to_frame(table: pa.Table, *, documents: bool = False) -> "pd.DataFrame":
    """With no integer turned into a float, however large and whether or not some are NULL."""
    import pandas as pd

    def series(field: pa.Field, column: pa.ChunkedArray) -> "pd.Series[Any]":
        if pa.types.is_decimal(column.type) and not column.type.scale:
            whole = [None if value is None else int(value) for value in column.to_pylist()]
            return pd.Series(whole, dtype=object)
        if pa.types.is_integer(column.type) and column.null_count:
            return pd.Series(pd.array(column.to_pylist()))
        if spelt_type(field) or (
            pa.types.is_list(field.type) and any(map(_has_gaps, column.chunks))
        ):
            return pd.Series(cells_of(field, column, documents=documents), dtype=object)
        return pd.Series(spelt_out(column).to_pandas())

    # By position, since a variable may itself be called "value".
    frame = pd.DataFrame(dict(enumerate(map(series, table.schema, table.columns))))
    return frame.set_axis(table.column_names, axis="columns")


class SmallFrames:
    def __init__(self, variables: Sequence[Variable], value: str) -> None:
        import pandas as pd

        self._names = pd.Index([name for variable in variables for name in (variable.name, value)])
        self._places: dict[str, tuple[int, str, slice]] = {}
        labels: dict[str, list[str]] = {}
        for number, variable in enumerate(variables):
            start = len(same := labels.setdefault(variable.type, []))
            same += variable.states
            self._places[variable.name] = 2 * number, variable.type, slice(start, len(same))
        self._states: dict[str, Any] = {}
        for variable in {variable.type: variable for variable in variables}.values():
            series = variable.typed(labels[variable.type]).to_pandas()
            is_numpy = isinstance(series.dtype, np.dtype)
            self._states[variable.type] = series.to_numpy() if is_numpy else series.array

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def frame(
        self, name: str, positions: NDArray[np.int64] | None, values: NDArray[np.float64]
    ) -> "pd.DataFrame":
        """`positions` are those of its states, or None for all. The frame takes over `values`."""
        import pandas as pd

        at, kind, own = self._places[name]
        states, names = self._states[kind][own], self._names[at : at + 2]
        states = states.copy() if positions is None else states.take(positions)
        if not hasattr(pd.api, "internals"):  # Before pandas 3.
            return pd.DataFrame({0: states, 1: values}).set_axis(names, axis="columns")
        first = states.reshape(1, -1) if isinstance(states, np.ndarray) else states
        blocks = [(first, _FIRST), (values.reshape(1, -1), _SECOND)]
        index = pd.RangeIndex(len(values))
        frame: pd.DataFrame = pd.api.internals.create_dataframe_from_blocks(blocks, index, names)
        return frame
