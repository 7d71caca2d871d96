"""Median, quantiles and mode, from how often the join holds each value.

The marginal for the argument has a row for each value, whose *weight* counts the joined rows that
have it. A running sum of the weights gives the ranks that each value would take if all were sorted.
"""

import itertools
import re
from dataclasses import replace

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.relational.measures import Measure
from bjt_sql.relational.terms import CannotRewrite, Term
from bjt_sql.rewrite.aggregates.requests import Request, Requests, unsupported
from bjt_sql.rewrite.parsing import functions
from bjt_sql.rewrite.parsing.statement import Statement
from bjt_sql.sql import Expr

_HALF = Term(exp.Literal, this="0.5", is_string=False)
_DISCRETE = ("QUANTILE", "QUANTILE_DISC", "PERCENTILE_DISC")
# This factor splits a double into halves whose products are exact.
_SPLITTER = 2.0**27 + 1


class Quantiles:
    """Translates one median, quantile or mode, and adds what it needs to `requests`."""

    def __init__(
        self, statement: Statement, requests: Requests, call: Term, request: Request, count: Measure
    ) -> None:
        """Take a call with any WITHIN GROUP. `count` counts the rows that pass its FILTER."""
        self._engine, self._requests, self._call = statement.engine, requests, call
        self._is_fused = statement.engine.semantics.quantiles == "fused"
        argument, self._fraction, self._descends = _arguments(call)
        self._request = replace(request, variables=(argument,), is_grouped=True)
        self._value = requests.variable(argument)
        rows = requests.measure(self._request, count)
        self._weight = sql.when(sql.not_null(self._value.copy()), rows)

    def value(self, sql_type: str) -> Expr:
        """Return SQL for the call, whose type is `sql_type`, or raise CannotRewrite."""
        name = functions.call_of(self._call).function
        if name == "MODE":
            return self._first_where(sql.equal(self._weight.copy(), self._over_weights("MAX")))
        is_list, is_discrete = self._fraction.kind is exp.Array, name in _DISCRETE
        fractions = self._fraction.arguments if is_list else [self._fraction]
        are_constant = fractions and all(map(_is_fraction, fractions))
        if not are_constant or (is_discrete and self._engine.shuffles):
            raise unsupported(self._call)
        item_type = sql_type.removesuffix("[]") if is_list else sql_type
        items = [
            self._discrete(fraction) if is_discrete else self._continuous(fraction, item_type)
            for fraction in fractions
        ]
        if not is_list:
            return items[0]
        return sql.when(sql.not_null(items[0].copy()), exp.Array(expressions=items))

    def _over_weights(self, name: str, *, running: bool = False) -> Expr:
        """Return the window `name(weight)` over a group, or if `running` up to each row's value."""
        key = exp.Ordered(this=self._value.copy(), desc=self._descends, nulls_first=False)
        aggregate = sql.call(name, self._weight.copy())
        return self._requests.window(self._request, aggregate, [key] if running else [])

    def _first_where(self, condition: Expr) -> Expr:
        """Return SQL for a group's first value, in the call's order, that meets a condition."""
        present = sql.all_of([sql.less(0, self._weight.copy()), condition])
        first = sql.call("MAX" if self._descends else "MIN", sql.when(present, self._value.copy()))
        return self._requests.total(self._request, first)

    def _at_rank(self, rank: Expr) -> Expr:
        """Return SQL for the value at a rank among a group's joined rows, counting from 0."""
        return self._first_where(sql.less(rank, self._over_weights("SUM", running=True)))

    def _discrete(self, fraction: Term) -> Expr:
        """Return SQL for the first value by which this fraction of a group's rows is reached."""
        rows = self._over_weights("SUM")
        if self._is_fused:  # This is exact for a decimal fraction, as DuckDB is.
            above = sql.subtract(rows.copy(), sql.multiply(rows.copy(), fraction.sql()))
            return self._at_rank(sql.subtract(sql.subtract(rows, sql.call("FLOOR", above)), 1))
        share = sql.multiply(*(sql.cast(one, types.DOUBLE) for one in (rows, fraction.sql())))
        return self._at_rank(sql.subtract(sql.call("CEIL", share), 1))

    def _continuous(self, fraction: Term, sql_type: str) -> Expr:
        """Return SQL that interpolates between the values around the rank `fraction * (rows - 1)`.

        It rounds as the database does, and raises CannotRewrite for a type where it could not.
        """
        let = self._requests.per_group
        last = sql.cast(sql.subtract(self._over_weights("SUM"), 1), types.DOUBLE)
        rank = sql.multiply(last, sql.cast(fraction.sql(), types.DOUBLE))
        low, high = (self._at_rank(sql.call(name, rank.copy())) for name in ("FLOOR", "CEIL"))
        past_low = sql.subtract(rank.copy(), sql.call("FLOOR", rank))
        share = self._requests.total(self._request, sql.call("MIN", past_low))
        is_whole = sql.equal(share.copy(), 0)
        if self._is_fused and fraction == _HALF:  # DuckDB's own median of the two suits any type.
            pair = exp.Array(expressions=[low, sql.when(sql.negate(is_whole), high)])
            return sql.call("LIST_AGGREGATE", pair, sql.literal("median"))
        # DuckDB interpolates a decimal of up to 18 digits as a whole number, without its point.
        decimal = self._is_fused and re.fullmatch(r"DECIMAL\((\d|1[0-8]),(\d+)\)", sql_type)
        if not (decimal or types.is_float(sql_type)):
            raise CannotRewrite(f"{self._call} interpolates between values of the type {sql_type}")
        digits = int(decimal[2]) if decimal else 0
        ends = [low.copy(), high.copy()]
        if digits:
            ends = [sql.multiply(sql.cast(end, types.exact(digits)), 10**digits) for end in ends]
        a, b = (let(sql.cast(end, types.DOUBLE)) for end in ends)
        if decimal:
            value = self._multiply_add(share, let(sql.subtract(b, a.copy())), a)
            unit = exp.Literal.number(f"{10**-digits:.{digits}f}")
            value = sql.multiply(sql.cast(sql.call("TRUNC", value), types.exact(0)), unit)
        elif self._is_fused:
            rest = let(sql.subtract(1, share.copy()))
            value = self._multiply_add(a, rest, let(sql.multiply(b, share)))
        else:
            between = sql.add(a.copy(), sql.multiply(share, sql.subtract(b.copy(), a.copy())))
            value = sql.when(sql.equal(a, b), a.copy(), between)
        return sql.when(is_whole, sql.cast(low, sql_type), sql.cast(value, sql_type))

    def _multiply_add(self, a: Expr, b: Expr, c: Expr) -> Expr:
        """Return SQL for `a * b + c`, rounded only once, by Dekker's product and Knuth's sum.

        DuckDB interpolates so, and then truncates a decimal, so the last bit can decide a cent.
        """
        let = self._requests.per_group
        add, subtract, multiply = sql.add, sql.subtract, sql.multiply

        def halves(x: Expr) -> tuple[Expr, Expr]:
            spread = multiply(x.copy(), _SPLITTER)
            high = let(subtract(spread.copy(), sql.wrapped(subtract(spread, x.copy()))))
            return high, subtract(x.copy(), high.copy())

        product = let(multiply(a.copy(), b.copy()))
        product_error: Expr = exp.Neg(this=product.copy())
        for x, y in itertools.product(halves(a), halves(b)):
            product_error = add(product_error, multiply(x.copy(), y.copy()))
        total = let(add(product.copy(), c.copy()))
        taken = subtract(total.copy(), product.copy())
        sum_error = add(subtract(product, subtract(total.copy(), taken.copy())), subtract(c, taken))
        correction = let(add(sum_error, product_error))
        return add(total, sql.when(sql.call("ISFINITE", correction.copy()), correction, 0.0))


def _arguments(aggregate: Term) -> tuple[Term, Term, bool]:
    """Return what an aggregate sorts, its fraction, and whether the order is descending.

    Both `QUANTILE_CONT(x, 0.9)` and `PERCENTILE_CONT(0.9) WITHIN GROUP (ORDER BY x)` are read.
    MEDIAN and MODE get the fraction 0.5. Other forms raise CannotRewrite.
    """
    call = functions.call_of(aggregate)
    values, descends = call.arguments, False
    if aggregate.kind is exp.WithinGroup and len(keys := aggregate["expression"].arguments) == 1:
        values, descends = (keys[0]["this"], *values), bool(keys[0]["desc"])
    elif aggregate is not call:
        raise unsupported(aggregate)
    if call.function in ("MEDIAN", "MODE"):
        values = (*values, _HALF)
    if len(values) != 2 or any(value.kind is exp.Order for value in values):
        raise unsupported(aggregate)
    return values[0], values[1], descends


def _is_fraction(term: Term) -> bool:
    """Whether a term is a literal number, or a parameter's value, which is a cast literal.

    A negative one does not pass, since it would count from the other end.
    """
    is_cast = term.kind is exp.Cast
    literal = term["this"] if is_cast else term
    is_number = literal.kind is exp.Literal and (is_cast or not literal["is_string"])
    return is_number and not literal["this"].startswith("-")
