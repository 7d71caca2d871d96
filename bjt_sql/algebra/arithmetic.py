"""How the values of an algebra are held in columns, and kept within the range of a double."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.semirings import Semiring
from bjt_sql.sql import Expr, own

VALUE, EXPONENT = own("value"), own("exponent")
LOG_TOTAL = own("log_total")

# Above this, whatever the terms of a sum lost to underflow is far below its rounding error.
FLOOR = 2.0**-960


@dataclass(frozen=True)
class Plain:
    """One column, holding the value itself."""

    algebra: Semiring
    columns: ClassVar[tuple[str, ...]] = (VALUE,)

    def lift(self, value: Expr, scale: Expr | None = None) -> dict[str, Expr]:
        """The columns for a table's value, divided by two to the power of `scale`."""
        return {VALUE: value if scale is None else sql.divide(value, _power_of_two(scale))}

    def step(
        self, rows: exp.Select, keys: Mapping[str, Expr], operands: Sequence[str], *, group: bool
    ) -> exp.Select:
        """Finish a query that joins the operands: combine them, and marginalize to the keys."""
        value = reduce(self.algebra.combine, [sql.column(VALUE, name) for name in operands])
        if group:
            value = self.algebra.marginalize(value)
            _group(rows, list(keys.values()))
        return sql.project(rows, {**keys, VALUE: self.checked(value)})

    def checked(self, value: Expr) -> Expr:
        return value

    def normalise(self, source: Expr, keys: Sequence[str], by: Sequence[str]) -> exp.Select:
        """Each value as a share of its group's total, beside the logarithm of that total."""
        total = sql.over(exp.Sum(this=sql.column(VALUE)), map(sql.column, by))
        shares = {VALUE: sql.divide(sql.column(VALUE), total), LOG_TOTAL: exp.Ln(this=total.copy())}
        return sql.select({**sql.columns(keys), **shares}, source)


class Guarded(Plain):
    """Plain doubles, except that a value that may have lost digits becomes infinite.

    No stored value is zero or negative, so an infinity reaches every result that depends on it.
    A finite result is therefore right.
    """

    def lift(self, value: Expr, scale: Expr | None = None) -> dict[str, Expr]:
        return {VALUE: self.checked(super().lift(value, scale)[VALUE])}

    def checked(self, value: Expr) -> Expr:
        too_small = sql.less(value, sql.literal(FLOOR))
        return sql.case([(too_small, sql.literal(math.inf))], value.copy())


class Wide(Plain):
    """A mantissa near 1 and a binary exponent: the digits of a double, with no limit of range."""

    columns = (VALUE, EXPONENT)

    def lift(self, value: Expr, scale: Expr | None = None) -> dict[str, Expr]:
        # The logarithm of the largest double rounds up to 1024.
        shift = sql.call("LEAST", _magnitude(value), sql.literal(1023))
        return {
            VALUE: sql.divide(value.copy(), _power_of_two(shift)),
            EXPONENT: shift.copy() if scale is None else sql.subtract(shift.copy(), scale),
        }

    def step(
        self, rows: exp.Select, keys: Mapping[str, Expr], operands: Sequence[str], *, group: bool
    ) -> exp.Select:
        value = reduce(sql.multiply, [sql.column(VALUE, name) for name in operands])
        exponent = reduce(sql.add, [sql.column(EXPONENT, name) for name in operands])
        rows = sql.project(rows, {**keys, VALUE: value, EXPONENT: exponent})
        if group:
            aligned = _aligned(sql.aliased(rows, own("combined")), list(keys), list(keys))
            totals = {
                VALUE: self.algebra.marginalize(sql.column(VALUE)),
                EXPONENT: exp.Max(this=sql.column(EXPONENT)),
            }
            rows = sql.select({**sql.columns(keys), **totals}, aligned)
            _group(rows, list(map(sql.column, keys)))
        shift = _magnitude(sql.column(VALUE))
        settled = {
            VALUE: sql.divide(sql.column(VALUE), _power_of_two(shift)),
            EXPONENT: sql.add(sql.column(EXPONENT), shift.copy()),
        }
        return sql.select({**sql.columns(keys), **settled}, sql.aliased(rows, own("unsettled")))

    def normalise(self, source: Expr, keys: Sequence[str], by: Sequence[str]) -> exp.Select:
        query = super().normalise(_aligned(source, keys, by), keys, by)
        logarithm = query.expressions[-1]
        scale = sql.multiply(sql.column(EXPONENT), sql.literal(math.log(2)))
        logarithm.set("this", sql.add(logarithm.this, scale))
        return query


def _aligned(source: Expr, keys: Sequence[str], by: Sequence[str]) -> Expr:
    """Give the rows of each group its largest exponent, so that their mantissas can be added."""
    top = sql.over(exp.Max(this=sql.column(EXPONENT)), map(sql.column, by))
    factor = _power_of_two(sql.subtract(sql.column(EXPONENT), top.copy()))
    shifted = {VALUE: sql.multiply(sql.column(VALUE), factor), EXPONENT: top}
    return sql.aliased(sql.select({**sql.columns(keys), **shifted}, source), own("aligned"))


def _group(query: exp.Select, keys: list[Expr]) -> None:
    if keys:
        query.set("group", exp.Group(expressions=[key.copy() for key in keys]))
    else:  # An aggregate over no rows would still give a row.
        query.set("having", exp.Having(this=sql.less(sql.literal(0), sql.count())))


def _magnitude(value: Expr) -> Expr:
    return exp.Floor(this=sql.call("LOG2", value))


def _power_of_two(exponent: Expr) -> Expr:
    return sql.call("POWER", sql.literal(2), exponent)
