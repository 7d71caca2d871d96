"""A warning for a column that was taken for a variable, and looks like the table's values."""

import math
import re
from collections.abc import Collection, Mapping, Sequence

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra
from bjt_sql.errors import listing, warn, within
from bjt_sql.model import types
from bjt_sql.model.states import fold, is_surely_blank
from bjt_sql.tables.binding import Binding, TableValuation
from bjt_sql.tables.numbers import number_or_nan
from bjt_sql.tables.table_scans import READ_FAULTS

# What R, pandas, Polars, SQL and their users call a column of counts or shares.
_VALUE_NAME = re.compile(
    r"counts?|count_star\(\)|count\(.*\)|(rel\w*[ ._])?freq(uency)?|prop(ortion)?|share"
    r"|frac(tion)?|per ?cent(age)?|pct|.*%.*|probs|probabilities|pr?\(.*\)|potential|phi|weights"
)
# These name variables as well, so they must also come last.
_SHORT_NAMES = ("n", "len")
_SAMPLE = 1000
_Rows = list[tuple[str | None, ...]]


def warn_of_fractions(
    algebra: Algebra,
    bound: Sequence[tuple[TableValuation, Binding]],
    declared: Collection[str],
    earlier: Collection[str] = (),
) -> None:
    """A column is surely a variable if it is declared, or if a table with values holds it too."""
    bare = [(v, b) for v, b in bound if b.value is None and v.variables is None]
    sure = {n for v, b in bound if b.value is not None or v.variables for n in b.variables}
    for valuation, binding in bare:
        names = [
            name
            for name, column in binding.variables.items()
            if name not in declared
            and (column.type == types.TEXT or types.is_number(column.type))
            and (_is_value_name(name, binding) or not (name in sure or name in earlier))
        ]
        with within(valuation.place, *READ_FAULTS):
            found = _value_like(binding, names, algebra.accepts(0.5)) if names else []
        if not found:
            continue
        if len(found) == 1:
            fault = f"the numbers in {found[0]!r} were taken for states; if they are the values,"
        else:
            fault = (
                f"the numbers in {listing(found)} were taken for states; if they are the values, "
                "put them in one column, with a row for each, and"
            )
        warn(
            f"{valuation.place}: each row counts 1, and {fault} name it with --value-column "
            "(in Python, value= or value_column=), or else name the variables"
        )


def _is_value_name(name: str, binding: Binding) -> bool:
    is_last = list(binding.variables)[1:][-1:] == [name]
    return bool(_VALUE_NAME.fullmatch(fold(name))) or (is_last and name in _SHORT_NAMES)


def _is_size(number: float) -> bool:
    return 0 <= number < 1e300


def _numbers(rows: _Rows, at: int) -> list[float]:
    return [number_or_nan(text) for row in rows if (text := row[at]) and not is_surely_blank(text)]


def _rows(binding: Binding, positions: Mapping[str, int]) -> _Rows:
    """The first rows and, if a column has only 0 and 1 there, the first in which it has more."""
    scan, columns = binding.scan, list(binding.variables.values())
    cells = [sql.cast(scan.cell(column), types.TEXT) for column in columns]

    def first(*where: sql.Expr) -> _Rows:
        named = {f"c{at}": cell.copy() for at, cell in enumerate(cells)}
        return list(scan.engine.run(sql.select(named, scan.rows(), where=where, limit=_SAMPLE)))

    rows = first()
    others = [
        sql.negate(sql.is_in(cells[at].copy(), sorted({row[at] or "" for row in rows})))
        for at in positions.values()
        if not types.is_whole(columns[at].type) and set(_numbers(rows, at)) <= {0, 1}
    ]
    return rows + first(sql.any_of(others)) if others and len(rows) == _SAMPLE else rows


def _value_like(binding: Binding, names: Collection[str], may_be_fractions: bool) -> list[str]:
    positions = {name: at for at, name in enumerate(binding.variables) if name in names}
    rows = _rows(binding, positions)
    columns = {name: _numbers(rows, at) for name, at in positions.items()}
    columns = {name: own for name, own in columns.items() if own and all(map(_is_size, own))}
    # Percentages without their sign show by their sums, along the rows or down a column.
    sums = [sum(row) for row in zip(*columns.values(), strict=False)]
    is_wide = len(columns) > 1 and all(abs(total - 100) < 0.5 for total in sums)

    def has_fractions(numbers: list[float]) -> bool:
        total = sum(numbers)
        are_shares = max(numbers) <= 1 or (total > 99 and abs(math.remainder(total, 100)) < 0.11)
        return are_shares and max(numbers) <= 100 and any(number % 1 for number in numbers)

    def is_function(at: int) -> bool:
        """In a relation of states, the other columns leave this one open."""
        return len({row[:at] + row[at + 1 :] for row in rows}) == len(set(rows))

    def is_value_like(name: str, numbers: list[float]) -> bool:
        """Any two of the three signs."""
        are_shares = may_be_fractions and (is_wide or has_fractions(numbers))
        return _is_value_name(name, binding) + are_shares + is_function(positions[name]) >= 2

    return [name for name, numbers in columns.items() if is_value_like(name, numbers)]
