"""Checking a table's values where it lies, and measuring its variables for the planner."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra
from bjt_sql.algebra.ranges import Statistics, absolute_double
from bjt_sql.catalog.coded import code_columns
from bjt_sql.engines.base import Engine
from bjt_sql.errors import InputError, warn
from bjt_sql.model import types
from bjt_sql.model.states import as_number
from bjt_sql.model.states_sql import is_word
from bjt_sql.sql import Expr
from bjt_sql.tables.binding import Binding

_LARGEST_SUMMED = 1e295
# A sample is a table's first rows. Its own start shows how quickly new values still appear.
_SAMPLE_ROWS, _START_ROWS = 4096, 512
_MOST_LABELS = 100
_MASS_TOLERANCE = 0.01


@dataclass(frozen=True)
class ColumnProfile:
    distinct: float = 1
    """An estimate of the number of its values."""
    is_numeric: bool = False
    """Whether the text of every cell that was looked at is a number."""
    labels: frozenset[str] = frozenset()
    """Some of the texts that a column of text is known to hold."""


TypedKeys = Mapping[str, tuple[Expr, str]]
"""Each variable's column as it is grouped and joined, and its type then."""
Profile = tuple[Statistics, dict[str, ColumnProfile]]


def whole_profile(algebra: Algebra, location: str, binding: Binding, keys: TypedKeys) -> Profile:
    """Check a table's values and profile its variables, in one scan of the whole table."""
    aggregates = _value_aggregates(algebra, binding, may_be_invalid=True)
    for index, (key, sql_type) in enumerate(keys.values()):
        aggregates[f"distinct{index}"] = exp.ApproxDistinct(this=key.copy())
        if _is_read_as_text(sql_type):
            aggregates[f"words{index}"] = count_if(is_word(key, sql_type))
    summary = binding.scan.engine.first(sql.select(aggregates, binding.scan.rows()))
    columns = {}
    for index, (name, (_, sql_type)) in enumerate(keys.items()):
        distinct = clamp_distinct(summary[f"distinct{index}"], summary["rows"])
        if _is_read_as_text(sql_type):
            columns[name] = ColumnProfile(distinct, is_numeric=not summary[f"words{index}"])
        else:
            columns[name] = ColumnProfile(distinct, types.is_number(sql_type))
    return _checked_statistics(algebra, location, binding, summary, columns), columns


def _is_read_as_text(sql_type: str) -> bool:
    """Whether a column of this type has text for states, which must be read to tell numbers."""
    return sql_type == types.TEXT or not types.is_state_type(sql_type)


def sampled_profile(algebra: Algebra, place: str, binding: Binding, cells: TypedKeys) -> Profile:
    """Measure a table's variables by its first rows. Values are all checked, if any can be bad."""
    scan = binding.scan
    is_exact = scan.text is None and types.scale(binding.value_type or "") is not None
    is_safe = binding.value is None or (is_exact and algebra.takes_any_number)
    summary = _value_aggregates(algebra, binding, may_be_invalid=not is_safe)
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
        name: _profile_from_sample(sample.column(at), kind, found["rows"])
        for at, (name, (_, kind)) in enumerate(cells.items())
    }
    return _checked_statistics(algebra, place, binding, found, columns), columns


def count_if(condition: Expr) -> Expr:
    """Return the aggregate that counts the rows which meet a condition. It is never NULL."""
    return exp.Count(this=sql.when(condition, 1))


def clamp_distinct(estimate: float, rows: float) -> float:
    """Return an estimate of a column's distinct values, kept between 1 and the table's rows."""
    return max(min(estimate, rows), 1)


def _value_aggregates(
    algebra: Algebra, binding: Binding, *, may_be_invalid: bool
) -> dict[str, Expr]:
    """Return the aggregates that count a table's rows, and check and bound its values."""
    value, summary = value_of(algebra, binding), {"rows": sql.count()}
    if may_be_invalid:
        summary["faults"] = count_if(sql.negate(is_valid_row(algebra, binding)))
    if conditions := algebra.nonzero(value):
        summary["live"] = count_if(sql.all_of(conditions))
    if algebra.needs_bounds or binding.scan.engine.aborts_on_error():
        size = sql.call("NULLIF", absolute_double(value.copy()), 0)
        # Only its magnitude matters past this, and an overflow is an error on PostgreSQL.
        capped = sql.when(sql.less(_LARGEST_SUMMED, size.copy()), _LARGEST_SUMMED, size.copy())
        summary |= {"smallest": exp.Min(this=size), "largest": exp.Max(this=size.copy())}
        summary["total"] = exp.Sum(this=capped)
    return summary


def _checked_statistics(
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


def _profile_from_sample(cells: pa.ChunkedArray, kind: str, rows: int) -> ColumnProfile:
    values = cells.unique()
    distinct: float = len(values)
    if rows > _SAMPLE_ROWS:
        distinct = _extrapolate_distinct(
            len(cells.slice(0, _START_ROWS).unique()), len(values), rows
        )
    if not _is_read_as_text(kind):
        return ColumnProfile(max(distinct, 1), types.is_number(kind))
    texts = [text for text in values.slice(0, _MOST_LABELS).to_pylist() if text is not None]
    is_numeric = all(as_number(text) is not None for text in texts)
    return ColumnProfile(max(distinct, 1), is_numeric, frozenset(texts))


def _extrapolate_distinct(early: int, sampled: int, rows: int) -> float:
    """Estimate a column's distinct values, which are taken to go on growing as in the sample."""
    if sampled == 1:  # The table may be sorted by it.
        return rows / _SAMPLE_ROWS
    power = math.log(max(sampled / max(early, 1), 1), _SAMPLE_ROWS / _START_ROWS)
    return sampled * math.pow(rows / _SAMPLE_ROWS, min(power, 1))


def value_of(algebra: Algebra, binding: Binding) -> Expr:
    """NULL where a cell is no number."""
    if binding.value is None or binding.written is None:
        return sql.cast(algebra.one, algebra.value_type(None))
    return algebra.read(binding.value.copy(), binding.written.copy(), binding.value_type or "")


def is_valid_row(algebra: Algebra, binding: Binding) -> Expr:
    value = value_of(algebra, binding)
    return algebra.is_valid(value, (binding.written or value).copy())


def bad_value(
    algebra: Algebra, place: str, binding: Binding, is_valid: Expr | None = None
) -> InputError:
    """Return the error that names the first row which is not valid, by default in the algebra."""
    cells = [sql.column(column.alias) for column in binding.variables.values()]
    written = exp.Null() if binding.written is None else binding.written.copy()
    names = code_columns(len(cells) + 1)
    columns = {
        "row": sql.over(exp.RowNumber()),
        **{n: sql.cast(cell, types.TEXT) for n, cell in zip(names, [*cells, written], strict=True)},
        "valid": is_valid or is_valid_row(algebra, binding),
    }
    query = sql.select(
        ["row", *names],
        sql.select(columns, binding.scan.rows()),
        where=[sql.negate(sql.column("valid"))],
        order=["row"],
        limit=1,
    )
    for found in binding.scan.engine.fetch(query).to_pylist():
        row, *states, text = found.values()
        cells_of_row = f" ({describe_states(binding, states)})" if states else ""
        return InputError(
            f"{place}, row {row:,}{cells_of_row}: the value is "
            f"{'missing' if text is None else repr(text)}; give {algebra.requirement}"
        )
    return InputError(f"{place}: the rows of one configuration add up to too much; scale them down")


def describe_states(binding: Binding, states: Sequence[str | None]) -> str:
    return ", ".join(
        f"{name}={'NULL' if state is None else repr(state)}"
        for name, state in zip(binding.variables, states, strict=True)
    )


def check_focal_sets(
    engine: Engine, place: str, binding: Binding, mass: Expr, of_rows: Statistics
) -> Statistics:
    """The statistics of the masses, each counted once."""
    if binding.focal is None:
        return of_rows
    cells = [sql.column(column.alias) for column in (binding.focal, *binding.variables.values())]
    columns = {
        "focal": sql.cast(cells[0].copy(), "VARCHAR"),
        "low": exp.Min(this=mass.copy()),
        "high": exp.Max(this=mass.copy()),
        "blank": sql.call("BOOL_OR", sql.any_of(sql.is_null(cell.copy()) for cell in cells)),
    }
    sets = sql.aliased(sql.select(columns, binding.scan.rows(), group=cells[:1]), "sets")
    faulty = sql.any_of([sql.column("blank"), sql.unequal(sql.column("low"), sql.column("high"))])
    first = sql.select([exp.Star()], sets.copy(), where=[faulty], order=["focal"], limit=1)
    for found in engine.fetch(first).to_pylist():
        if found["blank"]:
            raise InputError(
                f"focal set {found['focal']!r} has a blank cell; list each of its configurations"
            )
        raise InputError(
            f"focal set {found['focal']!r} has the masses {found['low']} and {found['high']}; "
            "repeat one mass on all its rows"
        )
    summed = sql.select({"total": exp.Sum(this=sql.column("low"))}, sets)
    total = engine.fetch(summed)["total"][0].as_py() or 0.0
    if abs(total - 1) > _MASS_TOLERANCE:
        warn(f"{place}: the masses sum to {total:.6g}; they were taken in proportion")
    return Statistics(of_rows.rows, of_rows.smallest, of_rows.largest, total or 1.0)
