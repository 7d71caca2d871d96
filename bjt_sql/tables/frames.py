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
"""The positions of a small frame's two columns, in the form that pandas' blocks take."""


def narrowed_table(table: pa.Table) -> pa.Table:
    """Return the table with columns of whole decimals as 64-bit integers, where all values fit."""
    columns = list(map(narrowed, table.columns))
    fields = (field.with_type(c.type) for field, c in zip(table.schema, columns, strict=True))
    return pa.table(columns, schema=pa.schema(fields))


def server_type(field: pa.Field) -> str:
    """Return the type of a column that a server has sent as text, or "" for any other column."""
    return str((field.metadata or {}).get(TEXT_OF, b"").decode())


def _is_beyond_python(column: pa.ChunkedArray) -> bool:
    """Whether Python has no value for one of the column's cells, however deeply nested.

    Examples are the date 'infinity', the time 24:00 or one with nanoseconds, and a union.
    """
    import pyarrow.compute as pc

    arrow_type = column.type
    if pa.types.is_struct(arrow_type):
        return any(map(_is_beyond_python, column.flatten()))
    if pa.types.is_map(arrow_type):
        return _is_beyond_python(column.cast(pa.list_(arrow_type.field(0))))
    if pa.types.is_nested(arrow_type) and not pa.types.is_union(arrow_type):
        return _is_beyond_python(pc.list_flatten(column))
    if pa.types.is_time(arrow_type):
        nanoseconds = column.cast(pa.time64("ns")).cast(pa.int64())
        rounded = pc.multiply(pc.divide(nanoseconds, 1000), 1000)
        is_late = pc.greater_equal(nanoseconds, 86_400 * 10**9)
        return bool(pc.any(pc.or_(is_late, pc.not_equal(nanoseconds, rounded))).as_py())
    if not (pa.types.is_date(arrow_type) or pa.types.is_timestamp(arrow_type)):
        return bool(pa.types.is_union(arrow_type))
    try:
        pc.min_max(column).as_py()
    except (ValueError, OverflowError):
        return True
    return False


def as_text_if_needed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return the column, cast to DuckDB's text if Python has no value for one of its cells."""
    if not _is_beyond_python(column):
        return column
    with (
        DuckDB.in_memory(Limits()) as engine,
        engine.register(pa.table({"cell": column})) as registered,
    ):
        return engine.fetch(sql.select([sql.cast(sql.column("cell"), TEXT)], registered)).column(0)


def python_values(
    field: pa.Field, column: pa.ChunkedArray, *, documents: bool = False
) -> list[Any]:
    """Return a column's cells as exact Python values.

    With `documents`, a column of JSON is parsed if all of it is objects and arrays.
    """
    if pa.types.is_float32(field.type):  # Going through the shortest text keeps 0.1 as 0.1.
        column = column.cast(pa.string()).cast(pa.float64())
    cells: list[Any] = as_text_if_needed(column).to_pylist()
    if server_type(field) == LONG_INTEGER:
        return [None if cell is None else int(cell) for cell in cells]
    if server_type(field) == "numeric":
        return [None if cell is None else Decimal(cell) for cell in cells]
    is_json = documents and server_type(field) in ("json", "jsonb")
    # A bare null or string could not be told from NULL or from text.
    if is_json and all(cell is None or cell.lstrip()[0] in "{[" for cell in cells):
        with suppress(ValueError, RecursionError):
            return [None if cell is None else _parse_json(cell) for cell in cells]
    return cells


def _parse_json(text: str) -> Any:
    """Parse JSON without losing a digit. Raise ValueError if an object repeats a key."""
    return json.loads(text, parse_float=_exact_number, object_pairs_hook=_dict_without_repeats)


def _exact_number(number: str) -> float | Decimal:
    """Return a JSON number as a float if that prints as the same number, or else as a Decimal."""
    return float(number) if Decimal(repr(float(number))) == Decimal(number) else Decimal(number)


def _dict_without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a JSON object as a dict, or raise ValueError if it repeats a key."""
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return found


def _has_null_numbers(values: pa.Array) -> bool:
    """Whether lists hold a NULL among numbers, which NumPy would turn into NaN."""
    if pa.types.is_list(values.type):
        return _has_null_numbers(values.flatten())
    return bool(values.null_count) and pa.types.is_primitive(values.type)


def to_frame(table: pa.Table, *, documents: bool = False) -> "pd.DataFrame":
    """Return an Arrow table as a pandas DataFrame, with every value kept exact.

    No integer becomes a float, however large and whether or not some are NULL. `documents` is as
    for `python_values`.
    """
    import pandas as pd

    def series(field: pa.Field, column: pa.ChunkedArray) -> "pd.Series[Any]":
        if pa.types.is_decimal(column.type) and not column.type.scale:
            whole = [None if value is None else int(value) for value in column.to_pylist()]
            return pd.Series(whole, dtype=object)
        if pa.types.is_integer(column.type) and column.null_count:
            return pd.Series(pd.array(column.to_pylist()))
        if server_type(field) or (
            pa.types.is_list(field.type) and any(map(_has_null_numbers, column.chunks))
        ):
            return pd.Series(python_values(field, column, documents=documents), dtype=object)
        return pd.Series(as_text_if_needed(column).to_pandas())

    # Columns go by position, since a variable may itself be called "value".
    frame = pd.DataFrame(dict(enumerate(map(series, table.schema, table.columns))))
    frame.columns = pd.Index(table.column_names)
    return frame


class SmallFrames:
    """A maker of many small DataFrames, each with the states of one variable and a number for each.

    pandas takes a hundred microseconds to convert a column or to make an index, however short. Here
    both are done once for all variables, and each frame gets slices. `value` names the column of
    numbers.
    """

    def __init__(self, variables: Sequence[Variable], value: str) -> None:
        import pandas as pd

        self._names = pd.Index([name for variable in variables for name in (variable.name, value)])
        self._offsets: dict[str, tuple[int, str, slice]] = {}
        """For each variable: its offset in `_names`, its type, and its slice of `_states[type]`."""
        labels: dict[str, list[str]] = {}
        for number, variable in enumerate(variables):
            of_type = labels.setdefault(variable.type, [])
            start = len(of_type)
            of_type += variable.states
            self._offsets[variable.name] = 2 * number, variable.type, slice(start, len(of_type))
        self._states: dict[str, Any] = {}
        for variable in {variable.type: variable for variable in variables}.values():
            series = variable.typed(labels[variable.type]).to_pandas()
            is_numpy = isinstance(series.dtype, np.dtype)
            self._states[variable.type] = series.to_numpy() if is_numpy else series.array

    def __contains__(self, name: str) -> bool:
        return name in self._offsets

    def frame(
        self, name: str, positions: NDArray[np.int64] | None, values: NDArray[np.float64]
    ) -> "pd.DataFrame":
        """Return the frame of the variable `name`, with a row for each of `values`.

        `positions` are those of the rows' states, or None for all states. The frame takes over
        `values` without a copy.
        """
        import pandas as pd

        offset, sql_type, state_slice = self._offsets[name]
        states, names = self._states[sql_type][state_slice], self._names[offset : offset + 2]
        states = states.copy() if positions is None else states.take(positions)
        if not hasattr(pd.api, "internals"):  # pandas has it from version 3.
            return pd.DataFrame({0: states, 1: values}).set_axis(names, axis="columns")
        first = states.reshape(1, -1) if isinstance(states, np.ndarray) else states
        blocks = [(first, _FIRST), (values.reshape(1, -1), _SECOND)]
        index = pd.RangeIndex(len(values))
        frame: pd.DataFrame = pd.api.internals.create_dataframe_from_blocks(blocks, index, names)
        return frame
