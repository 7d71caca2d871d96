"""How the values of an algebra are held in columns, and kept within the range of a double."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, Self

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.semirings import MAX_PRODUCT, Algebra
from bjt_sql.sql import Expr, unquoted

VALUE, EXPONENT = unquoted("value"), unquoted("exponent")
LOG_TOTAL, _WHOLE = unquoted("log_total"), unquoted("whole")

# Above this, whatever the terms of a sum lost to underflow is far below its rounding error.
FLOOR = 2.0**-960
# A number whose logarithm is smaller than this fits a double with all its digits.
LOG_RANGE = 690


@dataclass(frozen=True)
class Plain:
    """One column, holding the value itself."""

    algebra: Algebra
    columns: ClassVar[tuple[str, ...]] = (VALUE,)

    def lift(self, value: Expr, scale: Expr | None = None) -> dict[str, Expr]:
        """The columns for a table's value, divided by two to the power of `scale`."""
        return {VALUE: value if scale is None else sql.divide(value, _power_of_two(scale))}

    def step(
        self, rows: exp.Select, keys: Mapping[str, Expr], operands: Sequence[str], *, group: bool
    ) -> exp.Select:
        """Finish a query that joins the operands: combine them, and marginalize to the keys."""
        value = self.product(operands)[VALUE]
        if group:
            value = self.algebra.marginalize(value)
            _group(rows, list(keys.values()))
        return sql.project(rows, {**keys, VALUE: self.checked(value)})

    def product(self, operands: Sequence[str]) -> dict[str, Expr]:
        return {VALUE: reduce(self.algebra.combine, [sql.column(VALUE, name) for name in operands])}

    def checked(self, value: Expr) -> Expr:
        return value

    def maximizing(self) -> Self:
        """The arithmetic of the steps that pick a best value."""
        return self if self.algebra.prefers_larger is not None else type(self)(MAX_PRODUCT)

    def best_first(self) -> list[Expr]:
        descending = bool(self.algebra.prefers_larger)
        return [
            exp.Ordered(this=sql.column(name), desc=descending) for name in reversed(self.columns)
        ]

    def finalize(
        self, source: Expr, keys: Sequence[str], by: Sequence[str], scale: int = 0
    ) -> exp.Select:
        """Values as users see them and, for weights, the logarithm of each group's total.

        The values are to be multiplied by two to the power of `scale`.
        """
        power = sql.literal(scale) if scale else None
        return self._final(source, keys, by, power, _scaled(sql.column(VALUE), power))

    def _final(
        self, source: Expr, keys: Sequence[str], by: Sequence[str], scale: Expr | None, whole: Expr
    ) -> exp.Select:
        """`whole` is a row's value in full, which is used only where the total fits a double."""
        if not self.algebra.logarithmic:
            return sql.select([*keys, VALUE], source)
        total = sql.over(self.algebra.marginalize(sql.column(VALUE)), by)
        logarithm: Expr = exp.Ln(this=total.copy())
        if scale is not None:
            logarithm = sql.add(logarithm, sql.multiply(scale, math.log(2)))
        value = sql.ieee(sql.divide(sql.column(VALUE), total))
        if not self.algebra.normalised:
            fits = sql.less(sql.call("ABS", logarithm.copy()), LOG_RANGE)
            value = sql.when(fits, whole, value)
        return sql.select({**sql.columns(keys), VALUE: value, LOG_TOTAL: logarithm}, source)


class Guarded(Plain):
    """Plain doubles, except that a value that may have lost digits becomes infinite.

    No stored value is zero or negative, so an infinity reaches every result that depends on it.
    A finite result is therefore right.
    """

    def lift(self, value: Expr, scale: Expr | None = None) -> dict[str, Expr]:
        return {VALUE: self.checked(super().lift(value, scale)[VALUE])}

    def checked(self, value: Expr) -> Expr:
        too_small = sql.less(value, FLOOR)
        return sql.when(too_small, math.inf, value.copy())


class ExtendedRange(Plain):
    """A mantissa near 1 and a binary exponent: the digits of a double, with no limit of range."""

    columns = (VALUE, EXPONENT)

    def product(self, operands: Sequence[str]) -> dict[str, Expr]:
        exponent = reduce(sql.add, [sql.column(EXPONENT, name) for name in operands])
        return {**super().product(operands), EXPONENT: exponent}

    def lift(self, value: Expr, scale: Expr | None = None) -> dict[str, Expr]:
        # At either end of the range, the logarithm may round to a power that is out of it.
        shift = sql.call("LEAST", _magnitude(value), 1023)
        shift = sql.call("GREATEST", shift, -1074)
        return {
            VALUE: sql.divide(value.copy(), _power_of_two(shift)),
            EXPONENT: shift.copy() if scale is None else sql.subtract(shift.copy(), scale),
        }

    def step(
        self, rows: exp.Select, keys: Mapping[str, Expr], operands: Sequence[str], *, group: bool
    ) -> exp.Select:
        rows = sql.project(rows, {**keys, **self.product(operands)})
        if group:
            aligned = _aligned(sql.aliased(rows, "combined"), list(keys))
            totals = {
                VALUE: self.algebra.marginalize(sql.column(VALUE)),
                EXPONENT: exp.Max(this=sql.column(EXPONENT)),
            }
            rows = sql.select({**sql.columns(keys), **totals}, aligned)
            _group(rows, list(map(sql.column, keys)))
        shift = _magnitude(sql.column(VALUE))
        normal = {
            VALUE: sql.divide(sql.column(VALUE), _power_of_two(shift)),
            EXPONENT: sql.add(sql.column(EXPONENT), shift.copy()),
        }
        return sql.select({**sql.columns(keys), **normal}, sql.aliased(rows, "unnormalised"))

    def finalize(
        self, source: Expr, keys: Sequence[str], by: Sequence[str], scale: int = 0
    ) -> exp.Select:
        def exponent() -> Expr:
            return sql.add(sql.column(EXPONENT), scale)

        top = sql.over(exp.Max(this=sql.column(EXPONENT)), by)
        gap = sql.subtract(sql.column(EXPONENT), top)
        columns = {
            VALUE: _as_double(gap),
            EXPONENT: top.copy(),
        }
        if not self.algebra.normalised:  # Beside the largest, a value that fits may come to 0.
            columns[_WHOLE] = _as_double(exponent())
        aligned = sql.aliased(sql.select(sql.columns(keys) | columns, source), "aligned")
        return self._final(aligned, keys, by, exponent(), sql.column(_WHOLE))


def _scaled(value: Expr, exponent: Expr | None) -> Expr:
    """In two halves, since the whole factor may not fit a double when the product does."""
    if exponent is None:
        return value
    half = exp.Floor(this=sql.divide(exponent.copy(), 2.0))
    for part in half, sql.subtract(exponent.copy(), half.copy()):
        value = sql.multiply(value, _power_of_two(part))
    return value


def _as_double(exponent: Expr) -> Expr:
    """A mantissa under this exponent. Leaving the range would be an error in PostgreSQL."""
    outside = [
        (sql.less(exponent, -1073), sql.literal(0.0)),
        (sql.less(1022, exponent.copy()), sql.literal(math.inf)),
    ]
    return sql.case(outside, sql.multiply(sql.column(VALUE), _power_of_two(exponent.copy())))


def _aligned(source: Expr, keys: Sequence[str]) -> Expr:
    """Give the rows of each group its largest exponent, so that their mantissas can be added."""
    top = sql.over(exp.Max(this=sql.column(EXPONENT)), keys)
    # Bounded, since a product that underflows is an error in PostgreSQL.
    gap = sql.call("GREATEST", sql.subtract(sql.column(EXPONENT), top.copy()), -1020)
    factor = _power_of_two(gap)
    shifted = {VALUE: sql.multiply(sql.column(VALUE), factor), EXPONENT: top}
    return sql.aliased(sql.select({**sql.columns(keys), **shifted}, source), "aligned")


def _group(query: exp.Select, keys: list[Expr]) -> None:
    if keys:
        query.set("group", exp.Group(expressions=[key.copy() for key in keys]))
    else:  # An aggregate over no rows would still give a row.
        query.set("having", exp.Having(this=sql.less(0, sql.count())))


def _magnitude(value: Expr) -> Expr:
    return exp.Floor(this=sql.call("LOG2", value))


def _power_of_two(exponent: Expr) -> Expr:
    return sql.call("POWER", 2.0, exponent)
