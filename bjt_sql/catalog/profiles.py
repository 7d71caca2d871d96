"""Checking a table's values where it lies, and measuring its variables for the planner."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra
from bjt_sql.algebra.ranges import Statistics
from bjt_sql.catalog.coded import code_columns
from bjt_sql.catalog.validation import bad_value, is_valid_row, value_of
from bjt_sql.model import types
from bjt_sql.model.states import as_number
from bjt_sql.model.states_sql import is_word
from bjt_sql.sql import Expr
from bjt_sql.tables.binding import Binding

_LARGEST_SUMMED = 1e295
# A sample is a table's first rows. Its own start shows how quickly new values still appear.
_SAMPLE_ROWS, _START_ROWS = 4096, 512
_MOST_LABELS = 100


@dataclass(frozen=True)
class ColumnProfile:
    distinct: float = 1
    """An estimate of the number of its values."""
    is_numeric: bool = False
    """Whether the text of every cell that was looked at is a number."""
    labels: frozenset[str] = frozenset()
    """Some of the texts that a column of text is known to hold."""


Cells = Mapping[str, tuple[Expr, str]]
"""Each variable's column as it is grouped and joined, and its type then."""
Profile = tuple[Statistics, dict[str, ColumnProfile]]


def whole_profile(algebra: Algebra, place: str, binding: Binding, cells: Cells) -> Profile:
    """Check and measure a table in one scan of all its cells."""
    summary = _value_summary(algebra, binding, may_fail=True)
    for at, (cell, kind) in enumerate(cells.values()):
        summary[f"distinct{at}"] = exp.ApproxDistinct(this=cell.copy())
        if kind == types.TEXT or not types.is_state_type(kind):
            summary[f"words{at}"] = _count_if(is_word(cell, kind))
    found = binding.scan.engine.first(sql.select(summary, binding.scan.rows()))
    columns = {
        name: ColumnProfile(
            max(min(found[f"distinct{at}"], found["rows"]), 1),
            not found.get(f"words{at}", not types.is_number(kind)),
        )
        for at, (name, (_, kind)) in enumerate(cells.items())
    }
    return _statistics(algebra, place, binding, found, columns), columns


def sampled_profile(algebra: Algebra, place: str, binding: Binding, cells: Cells) -> Profile:
    """Measure a table's variables by its first rows. Values are all checked, if any can be bad."""
    scan = binding.scan
    is_exact = scan.text is None and types.scale(binding.value_type or "") is not None
    is_safe = binding.value is None or (is_exact and algebra.takes_any_number)
    summary = _value_summary(algebra, binding, may_fail=not is_safe)
    sampled = {
        name: cell.copy() if types.is_state_type(kind) else sql.cast(cell.copy(), types.TEXT)
        for name, (cell, kind) in zip(code_columns(len(cells)), cells.values(), strict=True)
    }
    # With nothing else to ask, the count of rows comes along with the sample.
    is_only_counted = list(summary) == ["rows"]
    whole = sql.select(summary, scan.rows())
    sampled["rows"] = exp.Subquery(this=whole) if is_only_counted else sql.literal(0)
    sample = scan.engine.fetch(sql.select(sampled, scan.rows(), limit=_SAMPLE_ROWS))
    if is_only_counted:
        found = {"rows": sample["rows"][0].as_py() if len(sample) else 0}
    else:
        found = scan.engine.first(whole)
    columns = {
        name: _of_sample(sample.column(at), kind, found["rows"])
        for at, (name, (_, kind)) in enumerate(cells.items())
    }
    return _statistics(algebra, place, binding, found, columns), columns


def _count_if(condition: Expr) -> Expr:
    return exp.Count(this=sql.when(condition, 1))


def _value_summary(algebra: Algebra, binding: Binding, *, may_fail: bool) -> dict[str, Expr]:
    """Return the aggregates that count a table's rows, and check and bound its values."""
    value, summary = value_of(algebra, binding), {"rows": sql.count()}
    if may_fail:
        summary["faults"] = _count_if(sql.negate(is_valid_row(algebra, binding)))
    if conditions := algebra.nonzero(value):
        summary["live"] = _count_if(sql.all_of(conditions))
    if algebra.needs_bounds or binding.scan.engine.aborts_on_error():
        size = sql.call("NULLIF", sql.call("ABS", sql.cast(value.copy(), types.DOUBLE)), 0)
        # Only its magnitude matters past this, and an overflow is an error on PostgreSQL.
        capped = sql.when(sql.less(_LARGEST_SUMMED, size.copy()), _LARGEST_SUMMED, size.copy())
        summary |= {"smallest": exp.Min(this=size), "largest": exp.Max(this=size.copy())}
        summary["total"] = exp.Sum(this=capped)
    return summary


def _statistics(
    algebra: Algebra,
    place: str,
    binding: Binding,
    found: Mapping[str, Any],
    columns: Mapping[str, ColumnProfile],
) -> Statistics:
    if found.get("faults"):
        raise bad_value(algebra, place, binding)
    return Statistics(
        rows=found.get("live", found["rows"]),
        smallest=found.get("smallest") or 1.0,
        largest=found.get("largest") or 1.0,
        total=found.get("total") or 1.0,
        value_type=algebra.value_type(binding.value_type),
        only_ones=binding.value is None,
        distinct={name: column.distinct for name, column in columns.items()},
    )


def _of_sample(cells: pa.ChunkedArray, kind: str, rows: int) -> ColumnProfile:
    values = cells.unique()
    distinct: float = len(values)
    if rows > _SAMPLE_ROWS:
        distinct = _extrapolated(len(cells.slice(0, _START_ROWS).unique()), len(values), rows)
    if types.is_state_type(kind) and kind != types.TEXT:
        return ColumnProfile(max(distinct, 1), types.is_number(kind))
    texts = [text for text in values.slice(0, _MOST_LABELS).to_pylist() if text is not None]
    is_numeric = all(as_number(text) is not None for text in texts)
    return ColumnProfile(max(distinct, 1), is_numeric, frozenset(texts))


def _extrapolated(early: int, sampled: int, rows: int) -> float:
    """Estimate a column's distinct values, which are taken to go on growing as in the sample."""
    if sampled == 1:  # The table may be sorted by it.
        return rows / _SAMPLE_ROWS
    power = math.log(max(sampled / max(early, 1), 1), _SAMPLE_ROWS / _START_ROWS)
    return sampled * math.pow(rows / _SAMPLE_ROWS, min(power, 1))
