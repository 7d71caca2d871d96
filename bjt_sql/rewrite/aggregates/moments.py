"""Variance, covariance, correlation and regression.

Each comes from the marginal for one argument. Its values are centred on their group's mean before
they are squared, so a large mean costs no more digits than it does in the database's own method.
"""

from dataclasses import dataclass, replace

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.relational import terms
from bjt_sql.relational.measures import Measure
from bjt_sql.relational.terms import CannotRewrite, Term
from bjt_sql.rewrite.aggregates.products import Measures
from bjt_sql.rewrite.aggregates.requests import Request, Requests
from bjt_sql.rewrite.parsing import functions
from bjt_sql.rewrite.parsing.statement import Statement
from bjt_sql.sql import Expr


@dataclass(frozen=True)
class _Spread:
    request: Request
    weight: Expr
    deviation: Expr
    """Both in each row of the marginal."""
    count: Expr
    centre: Expr
    shift: Expr
    """From the centre to the true mean."""
    squares: Expr


class Moments:
    def __init__(self, statement: Statement, requests: Requests, measures: Measures) -> None:
        self._statement, self._requests, self._measures = statement, requests, measures
        self._spreads: dict[tuple[Request, Measure], _Spread] = {}

    def value(self, call: Term, kind: str, request: Request, conditions: list[Term]) -> Expr:
        name, cells = call.function or "", call.arguments
        kinds = map(self._statement.type_of, cells)
        if not all(map(types.is_number, kinds)) or (kind != types.DOUBLE and name != "REGR_COUNT"):
            raise CannotRewrite(f"{call} is not computed in doubles")
        conditions = [*conditions, *map(terms.not_null, cells)]
        count = self._measures.count(conditions)
        if name == "REGR_COUNT":
            return sql.call("COALESCE", self._requests.measure_total(request, count), 0)
        x = self._spread(request, cells[-1], count)
        if name in functions.VARIANCES:
            variance = _per(x.squares.copy(), x.count.copy(), sample=not name.endswith("POP"))
            return sql.call("SQRT", variance) if name.startswith("STDDEV") else variance
        if name in ("REGR_AVGX", "REGR_SXX"):
            return self._average(x) if name == "REGR_AVGX" else x.squares.copy()
        y = self._spread(request, cells[0], count)
        if name in ("REGR_AVGY", "REGR_SYY"):
            return self._average(y) if name == "REGR_AVGY" else y.squares.copy()
        return self._of_both(name, x, y, self._products(x, y, cells[0], conditions))

    def _of_both(self, name: str, x: _Spread, y: _Spread, products: Expr) -> Expr:
        if name == "REGR_SXY" or name.startswith("COVAR"):
            return (
                products
                if name == "REGR_SXY"
                else _per(products, x.count.copy(), sample=name == "COVAR_SAMP")
            )
        is_flat = sql.equal(x.squares.copy(), 0)
        # Without any spread DuckDB has NaN for these two, and the others have NULL.
        undefined = sql.cast(
            sql.literal(self._statement.engine.semantics.flat_regression), types.DOUBLE
        )
        slope = _quotient(products.copy(), x.squares.copy())
        if name == "REGR_SLOPE":
            return sql.when(is_flat, undefined, slope)
        if name == "REGR_INTERCEPT":
            return sql.when(
                sql.negate(is_flat),
                sql.subtract(self._average(y), sql.multiply(slope, self._average(x))),
            )
        scale = sql.multiply(*(sql.call("SQRT", one.squares.copy()) for one in (x, y)))
        correlation = _quotient(products, scale)
        is_level = sql.equal(y.squares.copy(), 0)
        if name == "CORR":
            return sql.when(sql.any_of([is_flat, is_level]), undefined, correlation)
        squared = sql.multiply(correlation, correlation.copy())
        return sql.case([(is_flat, sql.literal(None)), (is_level, 1.0)], squared)

    def _spread(self, request: Request, cell: Term, count: Measure) -> _Spread:
        requests, request = self._requests, replace(request, variables=(cell,), is_grouped=True)
        if (request, count) not in self._spreads:
            self._spreads[request, count] = self._new_spread(
                request, requests.measure(request, count)
            )
        return self._spreads[request, count]

    def _new_spread(self, request: Request, count: Expr) -> _Spread:
        requests = self._requests
        value = sql.cast(requests.variable(*request.variables), types.DOUBLE)
        weight = sql.cast(count, types.DOUBLE)
        centre = self._mean(request, sql.multiply(weight.copy(), value.copy()), weight)
        deviation = requests.per_row(request, sql.subtract(value.copy(), centre.copy()))
        weighted = sql.multiply(weight.copy(), deviation.copy())

        def total(name: str, of: Expr) -> Expr:
            return requests.total(request, sql.call(name, of.copy()))

        rows, first = total("SUM", weight), total("SUM", weighted)
        second = total("SUM", sql.multiply(weighted.copy(), deviation.copy()))
        # The centre is rounded, and the sum of the deviations says by how much.
        shift = requests.per_group(_quotient(first.copy(), rows.copy()))
        squares = sql.subtract(second, sql.multiply(first, shift.copy()))
        present = sql.when(sql.less(0, count.copy()), deviation.copy())
        is_flat = sql.equal(sql.subtract(total("MIN", present), total("MAX", present)), 0)
        squares = sql.when(sql.any_of([is_flat, sql.less(squares.copy(), 0)]), 0.0, squares)
        return _Spread(request, weight, deviation, rows, centre, shift, requests.per_group(squares))

    def _average(self, spread: _Spread) -> Expr:
        centre = self._requests.total(spread.request, sql.call("MIN", spread.centre.copy()))
        return sql.add(centre, spread.shift.copy())

    def _mean(self, request: Request, total: Expr, weight: Expr) -> Expr:
        sums = (
            self._requests.window(request, sql.call("SUM", one.copy())) for one in (total, weight)
        )
        return _quotient(*sums)

    def _products(self, x: _Spread, y: _Spread, other: Term, conditions: list[Term]) -> Expr:
        """Each value of x comes with the sum of y, so no pair of them is ever formed."""
        adder = self._statement.engine.semantics.compensated_sum
        cells = self._measures.centred(other) if len(other.tables) == 1 else [other]
        measure = self._measures.product(conditions, cells, inexact=True, aggregate=adder)
        total = self._requests.measure(x.request, measure)
        expected = sql.multiply(x.weight.copy(), self._mean(x.request, total, x.weight))
        excess = self._requests.per_row(x.request, sql.subtract(total, expected))
        products, left = (
            self._requests.total(x.request, sql.call("SUM", one))
            for one in (sql.multiply(x.deviation.copy(), excess.copy()), excess)
        )
        is_flat = sql.any_of(sql.equal(one.squares.copy(), 0) for one in (x, y))
        value = sql.subtract(products, sql.multiply(x.shift.copy(), left))
        return self._requests.per_group(sql.when(is_flat, 0.0, value))


def _quotient(a: Expr, b: Expr) -> Expr:
    return sql.wrapped(sql.divide(a, sql.call("NULLIF", b, 0)))


def _per(total: Expr, count: Expr, *, sample: bool) -> Expr:
    return _quotient(total, sql.subtract(count, 1) if sample else count)
