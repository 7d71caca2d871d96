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
    """The SQL for how one argument varies within a group."""

    request: Request
    """The marginal that has a row for each of the argument's values."""
    weight: Expr
    """In each row of the marginal, the number of joined rows that have its value."""
    centre: Expr
    """In each row of the marginal, the group's mean as a window computes it, with rounding."""
    deviation: Expr
    """In each row of the marginal, its value less the centre."""
    count: Expr
    """The number of joined rows in each of the query's groups."""
    shift: Expr
    """The rounding error of `centre` in each group: adding it gives the accurate mean."""
    squares: Expr
    """The sum of (value - mean)^2 over each group's joined rows."""


class Moments:
    """Translates a SELECT's variances and covariances, and adds what they need to `requests`."""

    def __init__(self, statement: Statement, requests: Requests, measures: Measures) -> None:
        self._statement, self._requests, self._measures = statement, requests, measures
        self._spreads: dict[tuple[Request, Measure], _Spread] = {}

    def value(self, call: Term, sql_type: str, request: Request, where: list[Term]) -> Expr:
        """Return SQL for `call FILTER (where)`, such as `STDDEV(x)` or `CORR(y, x)`.

        Raises CannotRewrite unless the call's type, `sql_type`, shows that it works in doubles.
        """
        name, arguments = call.function or "", call.arguments
        has_numbers = all(types.is_number(self._statement.type_of(one)) for one in arguments)
        if not has_numbers or (sql_type != types.DOUBLE and name != "REGR_COUNT"):
            raise CannotRewrite(f"{call} is not computed in doubles")
        where = [*where, *map(terms.not_null, arguments)]
        count = self._measures.count(where)
        if name == "REGR_COUNT":
            return sql.call("COALESCE", self._requests.measure_total(request, count), 0)
        x = self._spread(request, arguments[-1], count)
        if name in functions.VARIANCES:
            variance = _per(x.squares.copy(), x.count.copy(), sample=not name.endswith("POP"))
            return sql.call("SQRT", variance) if name.startswith("STDDEV") else variance
        if name in ("REGR_AVGX", "REGR_SXX"):
            return self._average(x) if name == "REGR_AVGX" else x.squares.copy()
        y = self._spread(request, arguments[0], count)
        if name in ("REGR_AVGY", "REGR_SYY"):
            return self._average(y) if name == "REGR_AVGY" else y.squares.copy()
        return self._of_both(name, x, y, self._cross_products(x, y, arguments[0], where))

    def _of_both(self, name: str, x: _Spread, y: _Spread, products: Expr) -> Expr:
        """Return SQL for a covariance, correlation or regression, from its `_cross_products`."""
        if name == "REGR_SXY":
            return products
        if name.startswith("COVAR"):
            return _per(products, x.count.copy(), sample=name == "COVAR_SAMP")
        x_is_flat, y_is_flat = (sql.equal(one.squares.copy(), 0) for one in (x, y))
        # Without any spread, DuckDB has NaN for REGR_SLOPE and CORR. Other databases have NULL.
        nan_or_null = sql.literal(self._statement.engine.semantics.flat_regression)
        undefined = sql.cast(nan_or_null, types.DOUBLE)
        slope = _quotient(products.copy(), x.squares.copy())
        if name == "REGR_SLOPE":
            return sql.when(x_is_flat, undefined, slope)
        if name == "REGR_INTERCEPT":
            intercept = sql.subtract(self._average(y), sql.multiply(slope, self._average(x)))
            return sql.when(sql.negate(x_is_flat), intercept)
        scale = sql.multiply(*(sql.call("SQRT", one.squares.copy()) for one in (x, y)))
        correlation = _quotient(products, scale)
        if name == "CORR":
            return sql.when(sql.any_of([x_is_flat, y_is_flat]), undefined, correlation)
        r_squared = sql.multiply(correlation, correlation.copy())
        return sql.case([(x_is_flat, sql.literal(None)), (y_is_flat, 1.0)], r_squared)

    def _spread(self, request: Request, argument: Term, count: Measure) -> _Spread:
        """Return an argument's spread over the rows that `count` counts. Aggregates share it."""
        requests = self._requests
        request = replace(request, variables=(argument,), is_grouped=True)
        if (request, count) in self._spreads:
            return self._spreads[request, count]
        rows = requests.measure(request, count)
        value = sql.cast(requests.variable(argument), types.DOUBLE)
        weight = sql.cast(rows, types.DOUBLE)
        centre = self._window_mean(request, sql.multiply(weight.copy(), value.copy()), weight)
        deviation = requests.per_row(request, sql.subtract(value.copy(), centre.copy()))
        weighted = sql.multiply(weight.copy(), deviation.copy())

        def total(name: str, of: Expr) -> Expr:
            return requests.total(request, sql.call(name, of.copy()))

        weights, first = total("SUM", weight), total("SUM", weighted)
        second = total("SUM", sql.multiply(weighted.copy(), deviation.copy()))
        # The centre is rounded, and the sum of the deviations says by how much.
        shift = requests.per_group(_quotient(first.copy(), weights.copy()))
        squares = sql.subtract(second, sql.multiply(first, shift.copy()))
        # Rounding must not give equal values a spread, nor any values a negative one.
        present = sql.when(sql.less(0, rows.copy()), deviation.copy())
        is_flat = sql.equal(sql.subtract(total("MIN", present), total("MAX", present)), 0)
        is_zero = sql.any_of([is_flat, sql.less(squares.copy(), 0)])
        squares = requests.per_group(sql.when(is_zero, 0.0, squares))
        spread = _Spread(request, weight, centre, deviation, weights, shift, squares)
        self._spreads[request, count] = spread
        return spread

    def _average(self, spread: _Spread) -> Expr:
        """Return SQL for a group's true mean: its centre, which all rows share, plus the shift."""
        centre = self._requests.total(spread.request, sql.call("MIN", spread.centre.copy()))
        return sql.add(centre, spread.shift.copy())

    def _window_mean(self, request: Request, total: Expr, weight: Expr) -> Expr:
        """Return `SUM(total) OVER group / SUM(weight) OVER group`, for each row of a marginal."""
        sums = (sql.call("SUM", one.copy()) for one in (total, weight))
        return _quotient(*(self._requests.window(request, one) for one in sums))

    def _cross_products(self, x: _Spread, y: _Spread, y_term: Term, where: list[Term]) -> Expr:
        """Return SQL for a group's sum of `(x - mean of x) * (y - mean of y)`.

        The marginal for x carries the sum of y as a measure, so no pair of values is ever formed.
        """
        requests, request = self._requests, x.request
        adder = self._statement.engine.semantics.compensated_sum
        atoms = self._measures.centred(y_term) if len(y_term.tables) == 1 else [y_term]
        measure = self._measures.product(where, atoms, inexact=True, aggregate=adder)
        y_sum = requests.measure(request, measure)
        expected = sql.multiply(x.weight.copy(), self._window_mean(request, y_sum, x.weight))
        excess = requests.per_row(request, sql.subtract(y_sum, expected))
        product = sql.multiply(x.deviation.copy(), excess.copy())
        products = requests.total(request, sql.call("SUM", product))
        residue = requests.total(request, sql.call("SUM", excess))  # It is 0 but for rounding.
        is_flat = sql.any_of(sql.equal(one.squares.copy(), 0) for one in (x, y))
        corrected = sql.subtract(products, sql.multiply(x.shift.copy(), residue))
        # A constant's covariance is 0, but NaN if the other argument has an infinity or NaN.
        zero_or_nan = (sql.subtract(one.shift.copy(), one.shift.copy()) for one in (x, y))
        return requests.per_group(sql.when(is_flat, sql.add(*zero_or_nan), corrected))


def _quotient(a: Expr, b: Expr) -> Expr:
    """Return `(a / NULLIF(b, 0))`."""
    return sql.wrapped(sql.divide(a, sql.call("NULLIF", b, 0)))


def _per(total: Expr, count: Expr, *, sample: bool) -> Expr:
    """Return `total / count`, or for a sample `total / (count - 1)`."""
    return _quotient(total, sql.subtract(count, 1) if sample else count)
