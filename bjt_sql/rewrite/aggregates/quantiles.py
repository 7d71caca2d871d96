"""Median, quantiles and mode, from how often the join holds each value."""

import re
from dataclasses import replace

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.relational.measures import Measure
from bjt_sql.relational.terms import CannotRewrite, Term
from bjt_sql.rewrite.aggregates.requests import Request, Requests
from bjt_sql.rewrite.parsing import functions
from bjt_sql.rewrite.parsing.statement import Statement
from bjt_sql.sql import Expr

_HALF = Term(exp.Literal, this="0.5", is_string=False)
_DISCRETE = ("QUANTILE", "QUANTILE_DISC", "PERCENTILE_DISC")
# Splits a double into halves whose products are exact.
_SPLITTER = 2.0**27 + 1


class Quantiles:
    def __init__(
        self, statement: Statement, requests: Requests, request: Request, count: Measure
    ) -> None:
        self._engine, self._requests = statement.engine, requests
        self._is_fused = statement.engine.semantics.quantiles == "fused"
        self._request, self._count = request, count

    def value(self, aggregate: Term, kind: str) -> Expr:
        name = functions.call_of(aggregate).function
        cell, fraction, self._descends = self._arguments(aggregate)
        self._request = replace(self._request, variables=(cell,), is_grouped=True)
        self._cell = self._requests.variable(cell)
        weight = self._requests.measure(self._request, self._count)
        self._weight = sql.when(sql.not_null(self._cell.copy()), weight)
        if name == "MODE":
            return self._first(sql.equal(self._weight.copy(), self._over("MAX")))
        fractions = fraction.arguments if fraction.kind is exp.Array else [fraction]
        is_supported = not (name in _DISCRETE and self._engine.shuffles)
        if not (fractions and all(map(_is_fraction, fractions)) and is_supported):
            raise CannotRewrite(
                f"{aggregate} is an aggregate that cannot be built from sums and weights"
            )
        element = kind.removesuffix("[]") if fraction.kind is exp.Array else kind
        found = [
            self._discrete(one) if name in _DISCRETE else self._continuous(aggregate, one, element)
            for one in fractions
        ]
        if fraction.kind is not exp.Array:
            return found[0]
        return sql.when(sql.not_null(found[0].copy()), exp.Array(expressions=found))

    def _arguments(self, aggregate: Term) -> tuple[Term, Term, bool]:
        """The cell, the fraction, and whether the order is descending."""
        call = functions.call_of(aggregate)
        cells, descends = call.arguments, False
        if (
            aggregate.kind is exp.WithinGroup
            and len(keys := aggregate["expression"].arguments) == 1
        ):
            cells, descends = (keys[0]["this"], *cells), bool(keys[0]["desc"])
        elif aggregate is not call:
            cells = ()
        is_alone = call.function in ("MEDIAN", "MODE")
        if len(cells) != 2 - is_alone or cells[0].kind is exp.Order or cells[-1].kind is exp.Order:
            raise CannotRewrite(
                f"{aggregate} is an aggregate that cannot be built from sums and weights"
            )
        return cells[0], _HALF if is_alone else cells[1], descends

    def _over(self, name: str, *, running: bool = False) -> Expr:
        key = exp.Ordered(this=self._cell.copy(), desc=self._descends, nulls_first=False)
        return self._requests.window(
            self._request, sql.call(name, self._weight.copy()), [key] * running
        )

    def _first(self, condition: Expr) -> Expr:
        present = sql.all_of([sql.less(0, self._weight.copy()), condition])
        first = sql.call("MAX" if self._descends else "MIN", sql.when(present, self._cell.copy()))
        return self._requests.total(self._request, first)

    def _at(self, rank: Expr) -> Expr:
        """Counting from 0."""
        return self._first(sql.less(rank, self._over("SUM", running=True)))

    def _discrete(self, fraction: Term) -> Expr:
        whole = self._over("SUM")
        if self._is_fused:  # Exact for a decimal fraction, as DuckDB is.
            above = sql.call(
                "FLOOR", sql.subtract(whole.copy(), sql.multiply(whole.copy(), fraction.sql()))
            )
            return self._at(sql.subtract(sql.subtract(whole, above), 1))
        share = sql.multiply(*(sql.cast(one, types.DOUBLE) for one in (whole, fraction.sql())))
        return self._at(sql.subtract(sql.call("CEIL", share), 1))

    def _continuous(self, aggregate: Term, fraction: Term, kind: str) -> Expr:
        let = self._requests.per_group
        last = sql.cast(sql.subtract(self._over("SUM"), 1), types.DOUBLE)
        position = sql.multiply(last, sql.cast(fraction.sql(), types.DOUBLE))
        low, high = (self._at(sql.call(name, position.copy())) for name in ("FLOOR", "CEIL"))
        rest = sql.subtract(position.copy(), sql.call("FLOOR", position))
        part = self._requests.total(self._request, sql.call("MIN", rest))
        is_whole = sql.equal(part.copy(), 0)
        if self._is_fused and fraction == _HALF:  # DuckDB's own way, for any type.
            pair = exp.Array(expressions=[low, sql.when(sql.negate(is_whole), high)])
            return sql.call("LIST_AGGREGATE", pair, sql.literal("median"))
        narrow = re.fullmatch(r"DECIMAL\((\d|1[0-8]),(\d+)\)", kind) if self._is_fused else None
        if not (narrow or types.is_float(kind)):
            raise CannotRewrite(f"{aggregate} interpolates between values of the type {kind}")
        digits = int(narrow[2]) if narrow else 0
        unscaled = (
            sql.multiply(sql.cast(one.copy(), types.exact(digits)), 10**digits)
            if digits
            else one.copy()
            for one in (low, high)
        )
        a, b = (let(sql.cast(one, types.DOUBLE)) for one in unscaled)
        if narrow:
            value = self._fused(part, let(sql.subtract(b, a.copy())), a)
        elif self._is_fused:
            value = self._fused(a, let(sql.subtract(1, part.copy())), let(sql.multiply(b, part)))
        else:
            between = sql.add(a.copy(), sql.multiply(part, sql.subtract(b.copy(), a.copy())))
            value = sql.when(sql.equal(a, b), a.copy(), between)
        if narrow:
            unit = exp.Literal.number(f"{10**-digits:.{digits}f}")
            value = sql.multiply(sql.cast(sql.call("TRUNC", value), types.exact(0)), unit)
        return sql.when(is_whole, sql.cast(low, kind), sql.cast(value, kind))

    def _fused(self, a: Expr, b: Expr, c: Expr) -> Expr:
        """a * b + c, rounded once (Dekker, Knuth). DuckDB interpolates so, and then cuts a
        decimal's digits off, so that the last bit can decide a cent."""
        let, add, subtract, multiply = self._requests.per_group, sql.add, sql.subtract, sql.multiply

        def halves(x: Expr) -> tuple[Expr, Expr]:
            spread = multiply(x.copy(), _SPLITTER)
            high = let(subtract(spread.copy(), sql.wrapped(subtract(spread, x.copy()))))
            return high, subtract(x.copy(), high.copy())

        product = let(multiply(a.copy(), b.copy()))
        lost: Expr = exp.Neg(this=product.copy())
        ours, theirs = halves(a), halves(b)
        for x, y in ((x, y) for x in ours for y in theirs):
            lost = add(lost, multiply(x.copy(), y.copy()))
        total = let(add(product.copy(), c.copy()))
        taken = subtract(total.copy(), product.copy())
        left = add(subtract(product, subtract(total.copy(), taken.copy())), subtract(c, taken))
        correction = let(add(left, lost))
        return add(total, sql.when(sql.call("ISFINITE", correction.copy()), correction, 0.0))


def _is_fraction(term: Term) -> bool:
    """A literal, or a parameter's value. A negative one would count from the other end."""
    inner = term["this"] if term.kind is exp.Cast else term
    return (
        inner.kind is exp.Literal
        and inner["this"][:1] != "-"
        and (inner is not term or not inner["is_string"])
    )
