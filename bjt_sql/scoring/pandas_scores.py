"""The scores of a pandas frame, made to fit it."""

import functools
import uuid
from typing import TYPE_CHECKING, Any

from bjt_sql.cases.columns import ScoreColumns
from bjt_sql.model.states import Matcher, label_of
from bjt_sql.model.types import TEXT
from bjt_sql.tables.data_frames import with_index_columns
from bjt_sql.tables.table_scans import Column, Scan

if TYPE_CHECKING:
    import pandas as pd


def aligned(
    scores: "pd.DataFrame", cases: "pd.DataFrame", scan: Scan, columns: ScoreColumns
) -> "pd.DataFrame":
    """With the cases' index, and their own columns in their own types."""
    given, positions = with_index_columns(cases), {c: n for n, c in enumerate(scan.columns)}
    carried = set(columns.carried)
    for position, column in enumerate(columns.kept):
        own = given.iloc[:, positions[column]].reset_index(drop=True)
        cells = own if column in carried else _imputed(own, scores.iloc[:, position], column)
        scores.isetitem(position, cells.array.copy())
    for name, column in columns.answers.items():
        own, position = given.iloc[:, positions[column]], columns.predicted[name]
        scores.isetitem(position, _comparable(own, scores.iloc[:, position], column).array)
    # pandas refuses to sort, group or merge by a name that is both a column's and an index's.
    names = [None if name in scores.columns else name for name in cases.index.names]
    scores.index = cases.index.set_names(names)
    return scores


def _comparable(own: Any, predicted: Any, column: Column) -> Any:
    """Turn predictions into the durations, UUIDs or intervals of pd.cut that the cases have."""
    import pandas as pd

    def duration(cell: Any) -> Any:
        is_offset = isinstance(cell, pd.DateOffset)
        return pd.Timedelta(days=cell.days, nanoseconds=cell.nanoseconds) if is_offset else cell

    if own.dtype == "category" and isinstance(own.cat.categories, pd.IntervalIndex):
        return _imputed(own, predicted, column)
    if column.type == "UUID":
        return predicted.map(uuid.UUID, na_action="ignore") if own.dtype == object else predicted
    if column.type != "INTERVAL":
        return predicted
    durations = predicted.map(duration)
    # pandas finds a plain column of durations unequal to a categorical of the same ones.
    is_held = own.dtype == "category" and durations.dropna().isin(own.cat.categories).all()
    return durations.astype(own.dtype) if is_held else durations


def _imputed(own: Any, filled: Any, column: Column) -> Any:
    """In the column's own type, if that can hold what was filled in."""
    if own.dtype == "category":
        levels = {label_of(level): level for level in own.cat.categories}
        match = functools.cache(Matcher(levels, TEXT).match)
        found = filled.astype(object).map(match, na_action="ignore")
        # A level such as "?" is a blank too, so every cell is looked up.
        is_held = found.isna().equals(filled.isna())
        return found.map(levels.get, na_action="ignore").astype(own.dtype) if is_held else filled
    if column.type != TEXT and not own.isna().any():
        return own
    is_nullable = str(getattr(own.dtype, "numpy_dtype", "")) == str(filled.dtype)
    return filled.astype(own.dtype) if is_nullable else filled
