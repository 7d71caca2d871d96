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
LOG_TOTAL = unquoted("log_total")
_UNSCALED = unquoted("whole")
_MAX_PRODUCT = Operations(Semiring("max-product", "a * b", "MAX(x)", 0, 1))
"""The operations of a step that maximizes, under an algebra that otherwise sums."""


@dataclass(frozen=True)
class Arithmetic:
    """A way to hold values in columns, and the queries that compute with them.

    This base class has one column of doubles, which holds the value itself.
    """

    operations: Operations
    columns: ClassVar[tuple[str, ...]] = (VALUE,)
    """The columns that hold a value."""
    note: ClassVar[str] = ""
    """A comment on those columns for the reader of a script, or nothing."""
    sets: ClassVar[tuple[str, ...]] = ()
    """The columns of a result that number its focal sets. Only `belief` has one."""

    def lift(self, value: Expr) -> dict[str, Expr]:
        """Return the expression for each of `columns` that together hold a plain number."""
        return {VALUE: value}

    def converted(self, value: Expr, exponent: Expr | None) -> dict[str, Expr]:
        """Return the expression for each of `columns` that together hold `value * 2^exponent`.

        An exponent of None stands for 0.
        """
        return {VALUE: value if exponent is None else sql.multiply(value, _power_of_two(exponent))}

    def identity(self) -> exp.Select:
        """Select the identity of combination: one row with no keys, and the value one."""
        return sql.select(self.lift(sql.literal(self.operations.one)))

    def valuation(self, rows: exp.Select, keys: Sequence[str], statistics: Statistics) -> exp.Query:
        """Return a table's rows as a message: grouped by the keys, with its values in `columns`."""
        total = self.guarded(self.operations.marginalize(sql.column(VALUE)))
        return marginalization_of(rows, keys, self.lift(total))

    def step(self, operands: Sequence[Operand], keys: Sequence[str]) -> exp.Query:
        """Return the query that combines one or two operands, and marginalizes to these keys."""
        joined = combination(operands)
        return self.finish(joined.only(keys), group=len(keys) < len(joined.keys))

    def finish(self, joined: Combination, *, group: bool) -> exp.Select:
        """Return the query for a join's keys and combined values. It changes `joined.rows`.

        With `group`, the rows that have the same keys are marginalized into one.
        """
        value = self.product(joined)[VALUE]
        if not group:
            return sql.project(joined.rows, {**joined.keys, VALUE: self.guarded(value)})
        total = self.guarded(self.operations.marginalize(value))
        return marginalization(joined.rows, joined.keys, {VALUE: total})

    def product(self, joined: Combination) -> dict[str, Expr]:
        """Return the expression for each of `columns` that combines the operands of a join."""
        return {VALUE: joined.product(self.operations.combine, VALUE)}

    def guarded(self, value: Expr) -> Expr:
        """Return the expression, marked to give 0 or infinity if it may leave a double's range."""
        return sql.ieee(value)

    def maximizing(self) -> Self:
        """Return the arithmetic for a step that picks a best value: max-product for a sum."""
        is_sum = self.operations.prefers_larger is None
        return dataclasses.replace(self, operations=_MAX_PRODUCT) if is_sum else self

    def best_first(self) -> list[Expr]:
        """Return the ORDER BY keys that put the row with the best value first."""
        descending = bool(self.operations.prefers_larger)
        return [exp.Ordered(this=sql.column(name), desc=descending) for name in self.columns[::-1]]

    def finalize(self, source: Expr, keys: Sequence[str], by: Sequence[Key] = ()) -> exp.Select:
        """Select a message's keys and its values as users see them, without its zeros.

        An arithmetic that normalises does so for each configuration of `by`.
        """
        where = [sql.unequal(sql.column(VALUE), self.operations.zero)]
        return sql.select([*keys, VALUE], source, where=where)

    def shares(self, rows: exp.Select, keys: Sequence[str], by: Sequence[str]) -> exp.Select:
        """Select the rows above zero, each with its share, as a double, of those alike in `by`."""
        value = sql.cast(sql.column(VALUE), types.DOUBLE)
        share = sql.ieee(sql.divide(value, sql.over(exp.Sum(this=value.copy()), by)))
        where = [sql.less(0, sql.column(VALUE))]
        return sql.select(sql.columns(keys) | {VALUE: share}, rows, where=where)

    @property
    def digits(self) -> int | None:
        """The digits after the point of an exact result, or None if results are doubles."""
        return None

    @property
    def may_overflow(self) -> bool:
        """Whether some step may fail because its numbers have too many digits."""
        return False

    def overflow_bound(self, query: exp.Query) -> exp.Query | None:
        """Return a query that bounds the partial sums of a step's query, in doubles.

        Return None if no step can overflow.
        """
        return None


@dataclass(frozen=True)
class Exact(Arithmetic):
    """The arithmetic of `sum`: numbers keep their types, and a zero is a row like any other."""

    inputs: Sequence[Statistics]

    @cached_property
    def digits(self) -> int | None:
        scales = [types.scale(table.value_type) for table in self.inputs]
        return None if None in scales else sum(filter(None, scales))

    @property
    def may_overflow(self) -> bool:
        if self.digits is None:
            return False
        sums = (max(table.total, table.rows * table.largest) for table in self.inputs)
        return exact_sum_may_overflow(self.digits, sums, spare_digits=1)

    def guarded(self, value: Expr) -> Expr:
        """Return the expression, marked for IEEE arithmetic only if results are doubles."""
        return sql.ieee(value) if self.digits is None else value

    def finalize(self, source: Expr, keys: Sequence[str], by: Sequence[Key] = ()) -> exp.Select:
        return sql.select([*keys, VALUE], source)

    def overflow_bound(self, query: exp.Query) -> exp.Query | None:
        if not self.may_overflow:
            return None
        doubles = query.copy()
        for column in list(doubles.selects[-1].find_all(exp.Column)):
            column.replace(absolute_double(column.copy()))
        return sql.select([exp.Max(this=sql.column(VALUE))], sql.aliased(doubles, "sums"))


@dataclass(frozen=True)
class Weights(Arithmetic):
    """Doubles above zero, whose products are known to stay in range. Totals are logarithms."""

    normalised: bool
    """Whether final values are always divided by their total."""

    def guarded(self, value: Expr) -> Expr:
        """Return the expression as it is, since it is known to stay in range."""
        return value

    def finalize(self, source: Expr, keys: Sequence[str], by: Sequence[Key] = ()) -> exp.Select:
        """Select a message's keys, final values, and LOG_TOTAL for each configuration of `by`."""
        return self._with_log_total(source, keys, by, None, sql.column(VALUE))

    def _with_log_total(
        self,
        source: Expr,
        keys: Sequence[str],
        by: Sequence[Key],
        exponent: Expr | None,
        unscaled: Expr,
    ) -> exp.Select:
        """Select the keys, final value and LOG_TOTAL, from values that lack a factor 2^exponent.

        The final value is the row's share of the total for its `by`. But if values are not
        normalised and that total fits a double, it is `unscaled`, the row's value in full.
        """
        total = sql.over(self.operations.marginalize(sql.column(VALUE)), by)
        logarithm: Expr = exp.Ln(this=total.copy())
        if exponent is not None:
            logarithm = sql.add(logarithm, sql.multiply(exponent, math.log(2)))
        value = sql.ieee(sql.divide(sql.column(VALUE), total))
        if not self.normalised:
            fits = sql.less(sql.call("ABS", logarithm.copy()), LOG_RANGE)
            value = sql.when(fits, unscaled, value)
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
        """Return the product of the operands' mantissas, and the sum of their exponents."""
        return {**super().product(joined), EXPONENT: joined.product(sql.add, EXPONENT)}

    def lift(self, value: Expr) -> dict[str, Expr]:
        """Return a plain number as a mantissa and an exponent."""
        # At either end of the range, the logarithm may round to a power that is out of it.
        shift = sql.call("GREATEST", sql.call("LEAST", _binary_exponent(value), 1023), -1074)
        return {VALUE: sql.divide(value.copy(), _power_of_two(shift)), EXPONENT: shift.copy()}

    def converted(self, value: Expr, exponent: Expr | None) -> dict[str, Expr]:
        """Return `value * 2^exponent` as a mantissa and an exponent. None stands for 0."""
        lifted = self.lift(value)
        if exponent is not None:
            lifted[EXPONENT] = sql.add(lifted[EXPONENT], exponent)
        return lifted

    def valuation(self, rows: exp.Select, keys: Sequence[str], statistics: Statistics) -> exp.Query:
        if statistics.rows * statistics.largest <= 1e308:
            return super().valuation(rows, keys, statistics)
        # The sum of the table's own rows might overflow a double.
        columns = sql.columns(keys) | self.lift(sql.column(VALUE))
        lifted = sql.select(columns, sql.aliased(rows, "cells"))
        return self.finish(combination([Operand(lifted, keys)]), group=True)

    def finish(self, joined: Combination, *, group: bool) -> exp.Select:
        """Return the query for a join's keys and values, with each mantissa brought near 1."""
        keys = list(joined.keys)
        rows = sql.project(joined.rows, {**joined.keys, **self.product(joined)})
        if group:
            total = self.operations.marginalize(sql.column(VALUE))
            totals = {VALUE: total, EXPONENT: exp.Max(this=sql.column(EXPONENT))}
            rows = marginalization_of(_align_exponents(rows, keys, keys), keys, totals)
        shift = _binary_exponent(sql.column(VALUE))
        normal = {
            VALUE: sql.divide(sql.column(VALUE), _power_of_two(shift)),
            EXPONENT: sql.add(sql.column(EXPONENT), shift.copy()),
        }
        return sql.select(sql.columns(keys) | normal, sql.aliased(rows, "unnormalised"))

    def finalize(self, source: Expr, keys: Sequence[str], by: Sequence[Key] = ()) -> exp.Select:
        """Select a message's keys, its final values as plain doubles, and LOG_TOTAL."""
        exponent = sql.column(EXPONENT)
        top = sql.over(exp.Max(this=sql.column(EXPONENT)), by)
        columns = {VALUE: _as_double(sql.subtract(sql.column(EXPONENT), top)), EXPONENT: top.copy()}
        if not self.normalised:  # Beside the largest, a value that fits may come to 0.
            columns[_UNSCALED] = _as_double(exponent.copy())
        aligned = sql.aliased(sql.select(sql.columns(keys) | columns, source), "aligned")
        return self._with_log_total(aligned, keys, by, exponent, sql.column(_UNSCALED))

    def shares(self, rows: exp.Select, keys: Sequence[str], by: Sequence[str]) -> exp.Select:
        return super().shares(_align_exponents(rows, keys, by), keys, by)


def _align_exponents(rows: exp.Select, keys: Sequence[str], by: Sequence[str]) -> exp.Select:
    """Select the rows, rescaled to the largest exponent among those alike in `by`.

    Their mantissas can then be added.
    """
    top = sql.over(exp.Max(this=sql.column(EXPONENT)), by)
    # The gap is bounded, since a product that underflows is an error in PostgreSQL.
    gap = sql.call("GREATEST", sql.subtract(sql.column(EXPONENT), top.copy()), -1020)
    shifted = {VALUE: sql.multiply(sql.column(VALUE), _power_of_two(gap)), EXPONENT: top}
    return sql.select(sql.columns(keys) | shifted, sql.aliased(rows, "combined"))


def _as_double(exponent: Expr) -> Expr:
    """Return the column `value` times 2^exponent, or 0 or infinity if that is out of range.

    Leaving the range would be an error in PostgreSQL.
    """
    outside = [
        (sql.less(exponent, -1073), sql.literal(0.0)),
        (sql.less(1022, exponent.copy()), sql.literal(math.inf)),
    ]
    return sql.case(outside, sql.multiply(sql.column(VALUE), _power_of_two(exponent.copy())))


def _binary_exponent(value: Expr) -> Expr:
    """Return `FLOOR(LOG2(value))`."""
    return exp.Floor(this=sql.call("LOG2", value))


def _power_of_two(exponent: Expr) -> Expr:
    return sql.call("POWER", 2.0, exponent)
