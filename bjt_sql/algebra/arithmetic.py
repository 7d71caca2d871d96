"""How values are held in columns, and so how a step computes them.

With plain doubles, a step is the paper's combination and marginalization in one query:

    SELECT a.x, SUM(a.value * b.value) AS value FROM a JOIN b ON a.y = b.y GROUP BY a.x
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.combination import Combination, Operand, combination
from bjt_sql.algebra.marginalization import marginalization, marginalization_of
from bjt_sql.algebra.ranges import LOG_RANGE, Statistics, absolute_double, exact_sum_may_overflow
from bjt_sql.algebra.semirings import Operations, Semiring
from bjt_sql.model import types
from bjt_sql.sql import Expr, Key, unquoted

VALUE, EXPONENT = unquoted("value"), unquoted("exponent")
LOG_TOTAL, _WHOLE = unquoted("log_total"), unquoted("whole")
_MAX_PRODUCT = Operations(Semiring("max-product", "a * b", "MAX(x)", 0, 1))


@dataclass(frozen=True)
class Arithmetic:
    """One column of doubles, holding the value itself."""

    operations: Operations
    columns: ClassVar[tuple[str, ...]] = (VALUE,)
    note: ClassVar[str] = ""
    """What the reader of a script needs to know."""
    sets: ClassVar[tuple[str, ...]] = ()
    """The columns of a result that number its sets of rows."""

    def lift(self, value: Expr) -> dict[str, Expr]:
        """The columns for a table's value."""
        return {VALUE: value}

    def converted(self, value: Expr, exponent: Expr | None) -> dict[str, Expr]:
        """The columns for a value times two to the power of an exponent."""
        return {VALUE: value if exponent is None else sql.multiply(value, _power_of_two(exponent))}

    def identity(self) -> exp.Select:
        return sql.select(self.lift(sql.literal(self.operations.one)))

    def valuation(self, cells: exp.Select, keys: Sequence[str], found: Statistics) -> exp.Query:
        """A table's rows, with each configuration once."""
        total = self.guarded(self.operations.marginalize(sql.column(VALUE)))
        return marginalization_of(cells, keys, self.lift(total))

    def step(self, operands: Sequence[Operand], keys: Sequence[str]) -> exp.Query:
        """Combine one or two operands, and marginalize to these of their keys."""
        joined = combination(operands)
        return self.finish(joined.only(keys), group=len(keys) < len(joined.keys))

    def finish(self, joined: Combination, *, group: bool) -> exp.Select:
        """Give a join its keys and values. With `group`, several rows may have the same keys."""
        value = self.product(joined)[VALUE]
        if not group:
            return sql.project(joined.rows, {**joined.keys, VALUE: self.guarded(value)})
        total = self.guarded(self.operations.marginalize(value))
        return marginalization(joined.rows, joined.keys, {VALUE: total})

    def product(self, joined: Combination) -> dict[str, Expr]:
        return {VALUE: joined.product(self.operations.combine, VALUE)}

    def guarded(self, value: Expr) -> Expr:
        return sql.ieee(value)

    def maximizing(self) -> Self:
        """The arithmetic of the steps that pick a best value."""
        is_sum = self.operations.prefers_larger is None
        return dataclasses.replace(self, operations=_MAX_PRODUCT) if is_sum else self

    def best_first(self) -> list[Expr]:
        descending = bool(self.operations.prefers_larger)
        return [exp.Ordered(this=sql.column(name), desc=descending) for name in self.columns[::-1]]

    def finalize(self, source: Expr, keys: Sequence[str], by: Sequence[Key] = ()) -> exp.Select:
        """The rows that users see, of a message for each value of `by`."""
        where = [sql.unequal(sql.column(VALUE), self.operations.zero)]
        return sql.select([*keys, VALUE], source, where=where)

    def shares(self, rows: exp.Select, keys: Sequence[str], by: Sequence[str]) -> exp.Select:
        """The rows above zero, each with its share, as a double, of those alike in `by`."""
        value = sql.cast(sql.column(VALUE), types.DOUBLE)
        share = sql.ieee(sql.divide(value, sql.over(exp.Sum(this=value.copy()), by)))
        where = [sql.less(0, sql.column(VALUE))]
        return sql.select(sql.columns(keys) | {VALUE: share}, rows, where=where)

    @property
    def digits(self) -> int | None:
        """Those of a result after the point, unless it is a double."""
        return None

    @property
    def may_overflow(self) -> bool:
        """Whether some step may fail because its numbers have too many digits."""
        return False

    def overflow_bound(self, query: exp.Query) -> exp.Query | None:
        """If a step may fail by overflow, a query for a bound on its partial sums."""
        return None


@dataclass(frozen=True)
class Exact(Arithmetic):
    """Numbers in their own types. A zero is a row like any other."""

    inputs: Sequence[Statistics]

    @cached_property
    def digits(self) -> int | None:
        scales = [types.scale(one.value_type) for one in self.inputs]
        return None if None in scales else sum(filter(None, scales))

    @property
    def may_overflow(self) -> bool:
        if self.digits is None:
            return False
        sums = (max(table.total, table.rows * table.largest) for table in self.inputs)
        return exact_sum_may_overflow(self.digits, sums, spare_digits=1)

    def guarded(self, value: Expr) -> Expr:
        return sql.ieee(value) if self.digits is None else value

    def finalize(self, source: Expr, keys: Sequence[str], by: Sequence[Key] = ()) -> exp.Select:
        return sql.select([*keys, VALUE], source)

    def overflow_bound(self, query: exp.Query) -> exp.Query | None:
        if not self.may_overflow:
            return None
        doubles = query.copy()
        for cell in list(doubles.selects[-1].find_all(exp.Column)):
            cell.replace(absolute_double(cell.copy()))
        return sql.select([exp.Max(this=sql.column(VALUE))], sql.aliased(doubles, "sums"))


@dataclass(frozen=True)
class Weights(Arithmetic):
    """Doubles above zero, whose products are known to stay in range. Totals are logarithms."""

    normalised: bool

    def guarded(self, value: Expr) -> Expr:
        return value

    def finalize(self, source: Expr, keys: Sequence[str], by: Sequence[Key] = ()) -> exp.Select:
        """Also LOG_TOTAL."""
        return self._final(source, keys, by, None, sql.column(VALUE))

    def _final(
        self, source: Expr, keys: Sequence[str], by: Sequence[Key], scale: Expr | None, whole: Expr
    ) -> exp.Select:
        """`whole` is a row's value in full, which is used only where the total fits a double."""
        total = sql.over(self.operations.marginalize(sql.column(VALUE)), by)
        logarithm: Expr = exp.Ln(this=total.copy())
        if scale is not None:
            logarithm = sql.add(logarithm, sql.multiply(scale, math.log(2)))
        value = sql.ieee(sql.divide(sql.column(VALUE), total))
        if not self.normalised:
            value = sql.when(sql.less(sql.call("ABS", logarithm.copy()), LOG_RANGE), whole, value)
        return sql.select({**sql.columns(keys), VALUE: value, LOG_TOTAL: logarithm}, source)


class ExtendedRange(Weights):
    """A mantissa near 1 and a binary exponent: the digits of a double, with no limit of range.

        SELECT a.x, a.value * b.value AS value, a.exponent + b.exponent AS exponent FROM ...
        SELECT x, value * POWER(2, exponent - MAX(exponent) OVER (PARTITION BY x)), ...
        SELECT x, SUM(value), MAX(exponent) FROM ... GROUP BY x

    A last SELECT moves the sum's magnitude into its exponent.
    """

    columns = (VALUE, EXPONENT)
    note = "A number is value * 2^exponent, since products may not fit a double."

    def product(self, joined: Combination) -> dict[str, Expr]:
        return {**super().product(joined), EXPONENT: joined.product(sql.add, EXPONENT)}

    def lift(self, value: Expr) -> dict[str, Expr]:
        # At either end of the range, the logarithm may round to a power that is out of it.
        shift = sql.call("GREATEST", sql.call("LEAST", _magnitude(value), 1023), -1074)
        return {VALUE: sql.divide(value.copy(), _power_of_two(shift)), EXPONENT: shift.copy()}

    def converted(self, value: Expr, exponent: Expr | None) -> dict[str, Expr]:
        lifted = self.lift(value)
        if exponent is not None:
            lifted[EXPONENT] = sql.add(lifted[EXPONENT], exponent)
        return lifted

    def valuation(self, cells: exp.Select, keys: Sequence[str], found: Statistics) -> exp.Query:
        if found.rows * found.largest <= 1e308:
            return super().valuation(cells, keys, found)
        # As doubles, its own rows might not add up.
        columns = sql.columns(keys) | self.lift(sql.column(VALUE))
        lifted = sql.select(columns, sql.aliased(cells, "cells"))
        return self.finish(combination([Operand(lifted, keys)]), group=True)

    def finish(self, joined: Combination, *, group: bool) -> exp.Select:
        keys = list(joined.keys)
        rows = sql.project(joined.rows, {**joined.keys, **self.product(joined)})
        if group:
            total = self.operations.marginalize(sql.column(VALUE))
            totals = {VALUE: total, EXPONENT: exp.Max(this=sql.column(EXPONENT))}
            rows = marginalization_of(_aligned(rows, keys, keys), keys, totals)
        shift = _magnitude(sql.column(VALUE))
        normal = {
            VALUE: sql.divide(sql.column(VALUE), _power_of_two(shift)),
            EXPONENT: sql.add(sql.column(EXPONENT), shift.copy()),
        }
        return sql.select(sql.columns(keys) | normal, sql.aliased(rows, "unnormalised"))

    def finalize(self, source: Expr, keys: Sequence[str], by: Sequence[Key] = ()) -> exp.Select:
        exponent = sql.column(EXPONENT)
        top = sql.over(exp.Max(this=sql.column(EXPONENT)), by)
        columns = {VALUE: _as_double(sql.subtract(sql.column(EXPONENT), top)), EXPONENT: top.copy()}
        if not self.normalised:  # Beside the largest, a value that fits may come to 0.
            columns[_WHOLE] = _as_double(exponent.copy())
        aligned = sql.aliased(sql.select(sql.columns(keys) | columns, source), "aligned")
        return self._final(aligned, keys, by, exponent, sql.column(_WHOLE))

    def shares(self, rows: exp.Select, keys: Sequence[str], by: Sequence[str]) -> exp.Select:
        return super().shares(_aligned(rows, keys, by), keys, by)


def _aligned(rows: exp.Select, keys: Sequence[str], by: Sequence[str]) -> exp.Select:
    """Give the rows of each group its largest exponent, so that their mantissas can be added."""
    top = sql.over(exp.Max(this=sql.column(EXPONENT)), by)
    # Bounded, since a product that underflows is an error in PostgreSQL.
    gap = sql.call("GREATEST", sql.subtract(sql.column(EXPONENT), top.copy()), -1020)
    shifted = {VALUE: sql.multiply(sql.column(VALUE), _power_of_two(gap)), EXPONENT: top}
    return sql.select(sql.columns(keys) | shifted, sql.aliased(rows, "combined"))


def _as_double(exponent: Expr) -> Expr:
    """A mantissa under this exponent. Leaving the range would be an error in PostgreSQL."""
    outside = [
        (sql.less(exponent, -1073), sql.literal(0.0)),
        (sql.less(1022, exponent.copy()), sql.literal(math.inf)),
    ]
    return sql.case(outside, sql.multiply(sql.column(VALUE), _power_of_two(exponent.copy())))


def _magnitude(value: Expr) -> Expr:
    return exp.Floor(this=sql.call("LOG2", value))


def _power_of_two(exponent: Expr) -> Expr:
    return sql.call("POWER", 2.0, exponent)
