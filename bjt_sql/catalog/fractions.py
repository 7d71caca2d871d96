"""A warning for a column that was taken for a variable, and looks like the table's values."""

import math
import re
from collections.abc import Collection, Mapping, Sequence

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra
from bjt_sql.errors import errors_at, some_names, warn
from bjt_sql.model import types
from bjt_sql.model.states import fold, is_surely_blank
from bjt_sql.tables.binding import Binding, TableValuation
from bjt_sql.tables.numbers import number_or_nan
from bjt_sql.tables.table_scans import READ_FAULTS

_VALUE_NAME = re.compile(
    r"counts?|count_star\(\)|count\(.*\)|(rel\w*[ ._])?freq(uency)?|prop(ortion)?|share"
    r"|frac(tion)?|per ?cent(age)?|pct|.*%.*|probs|probabilities|pr?\(.*\)|potential|phi|weights"
)
"""What R, pandas, Polars, SQL and their users call a column of counts or shares."""
_SHORT_NAMES = ("n", "len")
"""Names for counts that name variables as well, so that their column must also come last."""
_SAMPLE_ROWS = 1000
"""How many of a table's first rows are looked at."""
_Rows = list[tuple[str | None, ...]]


def warn_of_fractions(
    algebra: Algebra,
    bound: Sequence[tuple[TableValuation, Binding]],
    declared: Collection[str],
    earlier: Collection[str] = (),
) -> None:
    """Warn of each table without a value in which a variable's column looks like the values.

    A column is surely a variable if it is `declared`. Unless it is named like a value, it also is
    if it is among the `earlier` variables, or in a table whose value or variables are known.
    """
    without_value = [(v, b) for v, b in bound if b.value is None and v.variables is None]
    sure_variables: set[str] = set()
    for valuation, binding in bound:
        if binding.value is not None or valuation.variables:
            sure_variables.update(binding.variables)
    for valuation, binding in without_value:
        names = [
            name
            for name, column in binding.variables.items()
            if name not in declared
            and (column.type == types.TEXT or types.is_number(column.type))
            and (_is_value_name(name, binding) or not (name in sure_variables or name in earlier))
        ]
        with errors_at(valuation.place, *READ_FAULTS):
            flagged = _value_like_columns(binding, names, algebra.accepts(0.5)) if names else []
        if not flagged:
            continue
        if len(flagged) == 1:
            fault = f"the numbers in {flagged[0]!r} were taken for states; if they are the values,"
        else:
            fault = (
                f"the numbers in {some_names(flagged)} were taken for states; if they are the "
                "values, put them in one column, with a row for each, and"
            )
        warn(
            f"{valuation.place}: each row counts 1, and {fault} name it with --value-column "
            "(in Python, value= or value_column=), or else name the variables"
        )


def _is_value_name(name: str, binding: Binding) -> bool:
    """Whether a column's name, such as `count` or `pct`, suggests that it holds values."""
    is_last = len(binding.variables) > 1 and list(binding.variables)[-1] == name
    return bool(_VALUE_NAME.fullmatch(fold(name))) or (is_last and name in _SHORT_NAMES)


def _could_be_value(number: float) -> bool:
    """Whether a number is neither negative, huge nor NaN."""
    return 0 <= number < 1e300


def _column_numbers(rows: _Rows, position: int) -> list[float]:
    """Return the numbers at one position of the rows, with NaN for a word. Blanks are left out."""
    return [
        number_or_nan(text) for row in rows if (text := row[position]) and not is_surely_blank(text)
    ]


def _sample_rows(binding: Binding, positions: Mapping[str, int]) -> _Rows:
    """Return the table's first rows, with the cells of its variables as text.

    If a column at one of `positions` has only 0 and 1 there, and could hold fractions, the first
    rows in which it has other values follow.
    """
    scan, columns = binding.scan, list(binding.variables.values())
    texts = [sql.cast(scan.cell(column), types.TEXT) for column in columns]

    def first(*where: sql.Expr) -> _Rows:
        """Return the first rows that meet these conditions."""
        named = {f"c{position}": text.copy() for position, text in enumerate(texts)}
        return list(
            scan.engine.run(sql.select(named, scan.rows(), where=where, limit=_SAMPLE_ROWS))
        )

    rows = first()
    has_new_value = [
        sql.negate(sql.is_in(texts[position].copy(), sorted({row[position] or "" for row in rows})))
        for position in positions.values()
        if not types.is_integer(columns[position].type)
        and set(_column_numbers(rows, position)) <= {0, 1}
    ]
    return (
        rows + first(sql.any_of(has_new_value))
        if has_new_value and len(rows) == _SAMPLE_ROWS
        else rows
    )


def _value_like_columns(
    binding: Binding, names: Collection[str], may_be_fractions: bool
) -> list[str]:
    """Return those of the columns `names` that look like values in a sample of the rows.

    Such a column holds numbers that are not negative, and has two of three signs: a value's name,
    shares that look like probabilities or percentages, and being determined by the other columns.
    Shares count only if `may_be_fractions`.
    """
    positions = {name: position for position, name in enumerate(binding.variables) if name in names}
    rows = _sample_rows(binding, positions)
    columns = {name: _column_numbers(rows, position) for name, position in positions.items()}
    columns = {
        name: numbers
        for name, numbers in columns.items()
        if numbers and all(map(_could_be_value, numbers))
    }
    # Percentages without their sign show by their sums, along the rows or down a column.
    sums = [sum(row) for row in zip(*columns.values(), strict=False)]
    is_wide = len(columns) > 1 and all(abs(total - 100) < 0.5 for total in sums)

    def has_fractions(numbers: list[float]) -> bool:
        """Whether some numbers are not whole, and all look like probabilities or percentages."""
        total = sum(numbers)
        are_shares = max(numbers) <= 1 or (total > 99 and abs(math.remainder(total, 100)) < 0.11)
        return are_shares and max(numbers) <= 100 and any(number % 1 for number in numbers)

    def is_function(position: int) -> bool:
        """Whether the other columns determine this one. In a relation of states they do not."""
        return len({row[:position] + row[position + 1 :] for row in rows}) == len(set(rows))

    def is_value_like(name: str, numbers: list[float]) -> bool:
        are_shares = may_be_fractions and (is_wide or has_fractions(numbers))
        signs = [_is_value_name(name, binding), are_shares, is_function(positions[name])]
        return signs.count(True) >= 2

    return [name for name, numbers in columns.items() if is_value_like(name, numbers)]
