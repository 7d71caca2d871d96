"""Checking a table's values where it lies, and profiling its variables for the planner.

A `location` says where a table is, for errors and warnings.
"""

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

# Larger values are added up as this one, so that their total cannot overflow a double.
_LARGEST_SUMMED = 1e295
# A sample is this many of a table's first rows.
_SAMPLE_ROWS = 4096
# The sample is compared with this many of its own first rows, to see how fast new values appear.
_START_ROWS = 512
# The profile of a sampled column keeps at most this many of its texts.
_MOST_LABELS = 100
# Masses whose sum is further from one than this get a warning.
_MASS_TOLERANCE = 0.01


@dataclass(frozen=True)
class ColumnProfile:
    """What a scan or a sample has shown of one variable's column."""

    distinct: float = 1
    """An estimate of the number of its distinct values."""
    is_numeric: bool = False
    """Whether the text of every cell that was looked at is a number."""
    labels: frozenset[str] = frozenset()
    """Some of the texts that a column of text is known to hold."""


TypedKeys = Mapping[str, tuple[Expr, str]]
"""For each variable, the expression by which its column is grouped and joined, and its type."""
Profile = tuple[Statistics, dict[str, ColumnProfile]]
"""A table's statistics, and the profile of each variable's column."""


def whole_profile(algebra: Algebra, location: str, binding: Binding, keys: TypedKeys) -> Profile:
    """Check a table's values and profile its variables, in one scan of the whole table."""
    aggregates = _value_aggregates(algebra, binding, may_be_invalid=True)
    for index, (key, sql_type) in enumerate(keys.values()):
        aggregates[f"distinct{index}"] = exp.ApproxDistinct(this=key.copy())
        if _is_read_as_text(sql_type):
            aggregates[f"words{index}"] = count_if(is_word(key, sql_type))
    summary = binding.scan.engine.first_row(sql.select(aggregates, binding.scan.rows()))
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


def sampled_profile(algebra: Algebra, location: str, binding: Binding, keys: TypedKeys) -> Profile:
    """Profile a table's variables from its first rows, and count its rows.

    Its values are all checked, unless their type shows that none can be invalid.
    """
    scan = binding.scan
    is_exact = scan.text is None and types.scale(binding.value_type or "") is not None
    is_safe = binding.value is None or (is_exact and algebra.takes_any_number)
    aggregates = _value_aggregates(algebra, binding, may_be_invalid=not is_safe)
    sampled = {
        name: key.copy() if types.is_state_type(sql_type) else sql.cast(key.copy(), types.TEXT)
        for name, (key, sql_type) in zip(code_columns(len(keys)), keys.values(), strict=True)
    }
    # With nothing else to ask, the count of rows comes along with the sample.
    is_only_counted = list(aggregates) == ["rows"]
    whole = sql.select(aggregates, scan.rows())
    sampled["rows"] = exp.Subquery(this=whole) if is_only_counted else sql.literal(0)
    sample = scan.engine.fetch(sql.select(sampled, scan.rows(), limit=_SAMPLE_ROWS))
    if is_only_counted:
        summary = {"rows": sample["rows"][0].as_py() if len(sample) else 0}
    else:
        summary = scan.engine.first_row(whole)
    columns = {
        name: _profile_from_sample(sample.column(index), sql_type, summary["rows"])
        for index, (name, (_, sql_type)) in enumerate(keys.items())
    }
    return _checked_statistics(algebra, location, binding, summary, columns), columns


def count_if(condition: Expr) -> Expr:
    """Return the aggregate that counts the rows which meet a condition. It is never NULL."""
    return exp.Count(this=sql.when(condition, 1))


def clamp_distinct(estimate: float, rows: float) -> float:
    """Return an estimate of a column's distinct values, kept between 1 and the table's rows."""
    return max(min(estimate, rows), 1)


def _value_aggregates(
    algebra: Algebra, binding: Binding, *, may_be_invalid: bool
) -> dict[str, Expr]:
    """Return the aggregates, by name, that count a table's rows, and check and bound its values.

    "rows" is always among them. "faults" counts the invalid values and "live" those that are not
    zero. The bounds are added only if the algebra or an open transaction needs them.
    """
    value, aggregates = value_of(algebra, binding), {"rows": sql.count()}
    if may_be_invalid:
        aggregates["faults"] = count_if(sql.negate(is_valid_row(algebra, binding)))
    if conditions := algebra.nonzero(value):
        aggregates["live"] = count_if(sql.all_of(conditions))
    if algebra.needs_bounds or binding.scan.engine.aborts_on_error():
        size = sql.call("NULLIF", absolute_double(value.copy()), 0)
        # Past the cap only the total's magnitude matters, and an overflow fails on PostgreSQL.
        capped = sql.when(sql.less(_LARGEST_SUMMED, size.copy()), _LARGEST_SUMMED, size.copy())
        aggregates |= {"smallest": exp.Min(this=size), "largest": exp.Max(this=size.copy())}
        aggregates["total"] = exp.Sum(this=capped)
    return aggregates


def _checked_statistics(
    algebra: Algebra,
    location: str,
    binding: Binding,
    summary: Mapping[str, Any],
    columns: Mapping[str, ColumnProfile],
) -> Statistics:
    """Return a table's statistics from `summary`, the results of its `_value_aggregates`.

    Raise InputError if they have counted an invalid value.
    """
    if summary.get("faults"):
        raise bad_value_error(algebra, location, binding)
    return Statistics(
        rows=summary.get("live", summary["rows"]),
        smallest=summary.get("smallest") or 1.0,
        largest=summary.get("largest") or 1.0,
        total=summary.get("total") or 1.0,
        value_type=algebra.value_type(binding.value_type),
        has_only_ones=binding.value is None,
        distinct={name: column.distinct for name, column in columns.items()},
    )


def _profile_from_sample(column: pa.ChunkedArray, sql_type: str, rows: int) -> ColumnProfile:
    """Return the profile of a column from a sample of it. `rows` counts the whole table."""
    values = column.unique()
    distinct: float = len(values)
    if rows > _SAMPLE_ROWS:
        distinct = _extrapolate_distinct(
            len(column.slice(0, _START_ROWS).unique()), len(values), rows
        )
    if not _is_read_as_text(sql_type):
        return ColumnProfile(max(distinct, 1), types.is_number(sql_type))
    texts = [text for text in values.slice(0, _MOST_LABELS).to_pylist() if text is not None]
    is_numeric = all(as_number(text) is not None for text in texts)
    return ColumnProfile(max(distinct, 1), is_numeric, frozenset(texts))


def _extrapolate_distinct(early: int, sampled: int, rows: int) -> float:
    """Estimate the distinct values in a column of `rows` rows, by a power law.

    The sample has `sampled` distinct values, and its first `_START_ROWS` rows have `early`.
    """
    if sampled == 1:  # The table may be sorted by it.
        return rows / _SAMPLE_ROWS
    power = math.log(max(sampled / max(early, 1), 1), _SAMPLE_ROWS / _START_ROWS)
    return sampled * math.pow(rows / _SAMPLE_ROWS, min(power, 1))


def value_of(algebra: Algebra, binding: Binding) -> Expr:
    """Return the expression for a row's value in the algebra, which is NULL if it is no number.

    In a table without a value column, it is the algebra's one.
    """
    if binding.value is None or binding.written is None:
        return sql.cast(algebra.one, algebra.value_type(None))
    return algebra.read(binding.value.copy(), binding.written.copy(), binding.value_type or "")


def is_valid_row(algebra: Algebra, binding: Binding) -> Expr:
    """Return the condition that a row's value is one that the algebra allows."""
    value = value_of(algebra, binding)
    return algebra.is_valid(value, (binding.written or value).copy())


def bad_value_error(
    algebra: Algebra, location: str, binding: Binding, is_valid: Expr | None = None
) -> InputError:
    """Return the error that names a table's first row for which `is_valid` is false.

    By default, that is the first value that the algebra does not allow. If there is no such row,
    the error says that a sum of rows is too large.
    """
    keys = [sql.column(column.alias) for column in binding.variables.values()]
    written = exp.Null() if binding.written is None else binding.written.copy()
    names = code_columns(len(keys) + 1)
    columns = {
        "row": sql.over(exp.RowNumber()),
        **{
            n: sql.cast(column, types.TEXT)
            for n, column in zip(names, [*keys, written], strict=True)
        },
        "valid": is_valid or is_valid_row(algebra, binding),
    }
    query = sql.select(
        ["row", *names],
        sql.select(columns, binding.scan.rows()),
        where=[sql.negate(sql.column("valid"))],
        order=["row"],
        limit=1,
    )
    if first := binding.scan.engine.first_row(query):
        row, *states, text = first.values()
        configuration = f" ({describe_configuration(binding, states)})" if states else ""
        return InputError(
            f"{location}, row {row:,}{configuration}: the value is "
            f"{'missing' if text is None else repr(text)}; give {algebra.requirement}"
        )
    return InputError(
        f"{location}: the rows of one configuration add up to too much; scale them down"
    )


def describe_configuration(binding: Binding, states: Sequence[str | None]) -> str:
    """Return one state for each of a table's variables as text, such as `rain='no', wet=NULL`."""
    return ", ".join(
        f"{name}={'NULL' if state is None else repr(state)}"
        for name, state in zip(binding.variables, states, strict=True)
    )


def check_focal_sets(
    engine: Engine, location: str, binding: Binding, mass: Expr, statistics: Statistics
) -> Statistics:
    """Check a table's focal sets, and return its statistics with each set's mass counted once.

    Raise InputError if a set has a blank cell or two masses, and warn if the masses do not sum to
    one. A table without a column of focal sets keeps its statistics.
    """
    if binding.focal is None:
        return statistics
    keys = [sql.column(column.alias) for column in (binding.focal, *binding.variables.values())]
    columns = {
        "focal": sql.cast(keys[0].copy(), "VARCHAR"),
        "low": exp.Min(this=mass.copy()),
        "high": exp.Max(this=mass.copy()),
        "blank": sql.call("BOOL_OR", sql.any_of(sql.is_null(key.copy()) for key in keys)),
    }
    sets = sql.aliased(sql.select(columns, binding.scan.rows(), group=keys[:1]), "sets")
    faulty = sql.any_of([sql.column("blank"), sql.unequal(sql.column("low"), sql.column("high"))])
    first = sql.select([exp.Star()], sets.copy(), where=[faulty], order=["focal"], limit=1)
    if fault := engine.first_row(first):
        if fault["blank"]:
            raise InputError(
                f"focal set {fault['focal']!r} has a blank cell; list each of its configurations"
            )
        raise InputError(
            f"focal set {fault['focal']!r} has the masses {fault['low']} and {fault['high']}; "
            "repeat one mass on all its rows"
        )
    summed = sql.select({"total": exp.Sum(this=sql.column("low"))}, sets)
    total = engine.first_row(summed)["total"] or 0.0
    if abs(total - 1) > _MASS_TOLERANCE:
        warn(f"{location}: the masses sum to {total:.6g}; they were taken in proportion")
    return Statistics(statistics.rows, statistics.smallest, statistics.largest, total or 1.0)
