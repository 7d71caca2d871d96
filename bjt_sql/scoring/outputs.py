"""Delivering the scores, counted by status: as Arrow tables, a stored table, or a DataFrame."""

import functools
import logging
import uuid
from collections import Counter
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine, TempTables
from bjt_sql.errors import ImpossibleEvidence, InputError
from bjt_sql.model.states import Matcher, label_of
from bjt_sql.model.types import TEXT
from bjt_sql.scoring.columns import IMPOSSIBLE, OK, STATUS, ScoreColumns
from bjt_sql.scoring.routes import Route
from bjt_sql.tables.relations import with_index_columns
from bjt_sql.tables.table_scans import Column, Scan

if TYPE_CHECKING:
    import pandas as pd

_log = logging.getLogger("bjt_sql")


class Tally:
    """Counts the scored cases by status. If `strict`, it raises at the first that is not OK."""

    def __init__(self, location: str, *, strict: bool) -> None:
        """Start with no cases counted. `location` names the cases in an error."""
        self._location, self._strict = location, strict
        self._counts: Counter[str] = Counter()

    def _add(self, status: str, count: int, row: int | None) -> None:
        """Count cases with one status. `row` is the first one's number from 1, if that is known."""
        if self._strict and status != OK:
            where = f"{self._location}, " + (f"row {row:,}" if row else f"{count:,} rows")
            fault = ImpossibleEvidence if status == IMPOSSIBLE else InputError
            raise fault(f"{where}: {status}; correct the case, or drop --strict to flag it")
        self._counts[status if status in (OK, IMPOSSIBLE) else "unknown"] += count

    def add_rows(self, table: pa.Table) -> None:
        """Count the next scores in order, whose last column is the status."""
        statuses = table.column(table.num_columns - 1)
        before = self._counts.total()
        for group in pc.value_counts(statuses).to_pylist():
            row = before + 1 + pc.index(statuses, group["values"]).as_py() if self._strict else None
            self._add(group["values"], group["counts"], row)

    def add_table(self, engine: Engine, table: exp.Table) -> int:
        """Count the scores in a table of the database, and return how many there are."""
        # An unknown state's status quotes its cell, so whole statuses are too many to fetch.
        prefix = sql.call("LEFT", sql.column(STATUS), len(IMPOSSIBLE))
        query = sql.select([exp.Min(this=sql.column(STATUS)), sql.count()], table, group=[prefix])
        groups = engine.run(query)
        for status, count in groups:
            self._add(status, count, None)
        return sum(count for _, count in groups)

    def report(self) -> list[int]:
        """Log and return how many cases were OK, were impossible, and had an unknown state."""
        counts = [self._counts[status] for status in (OK, IMPOSSIBLE, "unknown")]
        text = "{:,} cases: {:,} ok, {:,} impossible, {:,} with an unknown state"
        _log.info(text.format(sum(counts), *counts))
        return counts


def score_tables(route: Route, tally: Tally, advance: Callable[[int], None]) -> Generator[pa.Table]:
    """Yield the scores as Arrow tables, counting their rows in `tally` and with `advance`."""
    with closing(route.tables()) as tables:
        for table in tables:
            tally.add_rows(table)
            advance(table.num_rows)
            yield table.rename_columns(route.columns.names)


def store_scores(
    temp_tables: TempTables,
    queries: Iterable[exp.Query],
    tally: Tally,
    advance: Callable[[int], None],
) -> exp.Query:
    """Store and count each query's scores in a temporary table, and return a query for them all.

    The destination of the scores then needs to be held only for a copy.
    """
    stored: list[exp.Query] = []
    for query in queries:
        table = temp_tables.create(query)
        advance(tally.add_table(temp_tables.engine, table.reference()))
        stored.append(sql.star(table.reference()))
    return sql.union_all(stored)


def spark_frame(route: Route, queries: Iterable[exp.Query], tally: Tally | None) -> Any:
    """Return the scores as a Spark DataFrame. Given a `tally`, also compute and count them."""
    engine: Any = route.temp_tables.engine
    frame = engine.frame_of(queries, lazy=route.whole is not None)
    if tally is not None:
        with engine.register(frame) as table:
            tally.add_table(engine, table)
    return frame


def align_with_pandas(
    scores: "pd.DataFrame", cases: "pd.DataFrame", scan: Scan, columns: ScoreColumns
) -> "pd.DataFrame":
    """Give the scores the index and the dtypes of the pandas cases, in place, and return them."""
    given = with_index_columns(cases)
    positions = {c: n for n, c in enumerate(scan.columns)}
    carried = set(columns.carried)
    for position, column in enumerate(columns.coder.kept):
        original = given.iloc[:, positions[column]].reset_index(drop=True)
        cells = (
            original
            if column in carried
            else _in_original_dtype(original, scores.iloc[:, position], column)
        )
        scores.isetitem(position, cells.array.copy())
    for name, column in columns.answers.items():
        original, position = given.iloc[:, positions[column]], columns.predicted[name]
        scores.isetitem(position, _comparable(original, scores.iloc[:, position], column).array)
    # pandas refuses to sort, group or merge by a name that is both a column's and an index's.
    names = [None if name in scores.columns else name for name in cases.index.names]
    scores.index = cases.index.set_names(names)
    return scores


def _comparable(original: Any, predicted: Any, column: Column) -> Any:
    """Return the predictions as the durations, UUIDs or pd.cut intervals that the cases have.

    Both are pandas Series, and `original` is the cases' column for the target.
    """
    import pandas as pd

    def duration(cell: Any) -> Any:
        is_offset = isinstance(cell, pd.DateOffset)
        return pd.Timedelta(days=cell.days, nanoseconds=cell.nanoseconds) if is_offset else cell

    if original.dtype == "category" and isinstance(original.cat.categories, pd.IntervalIndex):
        return _in_original_dtype(original, predicted, column)
    if column.type == "UUID":
        return (
            predicted.map(uuid.UUID, na_action="ignore") if original.dtype == object else predicted
        )
    if column.type != "INTERVAL":
        return predicted
    durations = predicted.map(duration)
    # pandas finds a plain column of durations unequal to a categorical of the same ones.
    fits = original.dtype == "category" and durations.dropna().isin(original.cat.categories).all()
    return durations.astype(original.dtype) if fits else durations


def _in_original_dtype(original: Any, filled: Any, column: Column) -> Any:
    """Return the Series `filled` in the dtype of the cases' column, if that can hold it."""
    if original.dtype == "category":
        levels = {label_of(level): level for level in original.cat.categories}
        match = functools.cache(Matcher(levels, TEXT).match)
        labels = filled.astype(object).map(match, na_action="ignore")
        # A level such as "?" is a blank too, so every cell is looked up.
        fits = labels.isna().equals(filled.isna())
        return labels.map(levels.get, na_action="ignore").astype(original.dtype) if fits else filled
    if column.type != TEXT and not original.isna().any():
        return original
    is_nullable = str(getattr(original.dtype, "numpy_dtype", "")) == str(filled.dtype)
    return filled.astype(original.dtype) if is_nullable else filled
