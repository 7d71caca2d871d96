"""SUM, COUNT, COUNT_IF and AVG, as totals of measures that are added and subtracted.

`SUM(CASE WHEN a.t < b.t THEN a.x - b.y END)` is the total of `a.x` less that of `b.y`, both over
the marginal that has the condition `a.t < b.t`. An average has the digits that the database would
give it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.relational import terms
from bjt_sql.relational.inequalities import FLIPPED
from bjt_sql.relational.measures import Measure
from bjt_sql.relational.terms import CannotRewrite, Term
from bjt_sql.rewrite.aggregates.products import Measures, Product
from bjt_sql.rewrite.aggregates.requests import Request, Requests
from bjt_sql.rewrite.binding.selects import Select
from bjt_sql.rewrite.comparisons.differences import interval_parts, split_off_divisors
from bjt_sql.rewrite.comparisons.splitting import Splitter, negated, null_source
from bjt_sql.rewrite.parsing import functions
from bjt_sql.sql import Expr


@dataclass(frozen=True)
class _Addend:
    """A share of a user's SUM: `products`, added up over the rows that meet `conditions`."""

    sign: int
    request: Request
    conditions: list[Term]
    products: list[Product]


class Sums:
    """Translates a SELECT's sums, counts and averages, and adds what they need to `requests`."""

    def __init__(
        self, select: Select, requests: Requests, measures: Measures, splitter: Splitter
    ) -> None:
        self._select, self._requests, self._measures = select, requests, measures
        self._splitter = splitter
        self._engine, self._type_of = select.statement.engine, select.statement.type_of
        across = (term for term in select.join.all_conditions() if len(term.tables) > 1)
        self._may_subtract = any(part.kind in FLIPPED for term in across for part in term.walk())
        """Whether the join compares across tables, so that a message may subtract running sums."""

    def value(self, aggregate: Term, sql_type: str, request: Request, where: list[Term]) -> Expr:
        """Return SQL for an aggregate of type `sql_type`, whose FILTER has the conditions `where`.

        Raises CannotRewrite if adding in another order would change more than a double's rounding.
        """
        call = functions.call_of(aggregate)
        name = call.function
        value = next((one for one in call.arguments if one.kind is not exp.Star), None)
        if name in ("COUNT_IF", "COUNTIF") and value:
            return self._count_if(request, where, value)
        if value is None or name == "COUNT":
            floats = dict(self._measures.floats)
            addends = self._addends(request, where, value)
            self._measures.floats = floats  # Values that are only counted need not be finite.
            return self._count(addends)
        if (types.scale(sql_type) or 0) > (most := self._engine.exact_digits):
            raise CannotRewrite(f"{aggregate} has over {most} digits after the point")
        value_type, is_average = self._type_of(value), name != "SUM"
        by_parts = self._engine.semantics.averages_intervals_by_parts
        if is_average and value_type == "INTERVAL" and by_parts:
            return self._interval_average(request, where, value)
        value, divisors = split_off_divisors(value, self._select.statement, is_summed=True)
        if not (types.is_number(value_type) or value_type == "BOOLEAN"):
            raise CannotRewrite(f"{aggregate} is not of a type whose sums can be regrouped exactly")
        total, addends = self._sum(request, where, value)
        for divisor in divisors:
            total = sql.divide(sql.cast(total, types.DOUBLE), divisor.sql())
        if is_average:
            digits = types.scale(value_type)
            exact_digits = digits if digits is not None and self._rounds_once(aggregate) else None
            total = self._average(total, self._count(addends), sql_type, exact_digits)
        return sql.cast(total, sql_type)

    def with_comparisons(self, request: Request, where: list[Term]) -> tuple[Request, list[Term]]:
        """Move the conditions that compare across tables into a request. Return it and the rest.

        In a marginal of its own, such a comparison can be answered by a running sum.
        """
        splitter = self._splitter
        moved = [t for t in where if splitter.is_separate(t) or len(splitter.disjuncts([t])) > 1]
        request = replace(request, conditions=tuple(dict.fromkeys([*request.conditions, *moved])))
        return request, [term for term in where if term not in moved]

    def _addends(self, request: Request, where: list[Term], value: Term | None) -> list[_Addend]:
        """Split `SUM(value) FILTER (where)` by the results of a CASE, and then into disjuncts.

        The addends cover the rows where the value is not NULL. With no value, they serve to count.
        """
        alternatives: Sequence[tuple[list[Term], Term | None]] = [([], value)]
        if value:
            results = self._splitter.alternatives(value)
            if not any(self._cast_may_change(result, value) for _, result in results):
                alternatives = results
        addends = []
        for required, result in alternatives:
            products, present = self._measures.expanded(result) if result else ([], [])
            for sign, conditions in self._without_negations(where + required, result):
                for disjunct in self._splitter.disjuncts(conditions):
                    marginal, rest = self.with_comparisons(request, disjunct)
                    addends.append(_Addend(sign, marginal, rest + present, products))
        return addends

    def _cast_may_change(self, result: Term, case: Term) -> bool:
        """Whether casting one result of a CASE to the type of the whole CASE may change it."""
        if result is case:
            return False
        both = {self._type_of(case), self._type_of(result)}
        is_text = result.kind is exp.Literal and result["is_string"]
        return is_text or (len(both) > 1 and ("FLOAT" in both or not types.compare_safely(both)))

    def _without_negations(
        self, conditions: list[Term], value: Term | None
    ) -> Iterator[tuple[int, list[Term]]]:
        """Yield signs and conditions, whose rows add up to the rows that meet `conditions`.

        The rows that fail a comparison across tables are all rows less those that pass. That is
        done only where it is exact: for a count, or a constant such as the ELSE 0 of a funnel.
        """
        if value is None or value.kind is exp.Literal:
            for term in conditions:
                passing = self._splitter.conditions(test) if (test := negated(term)) else []
                if self.with_comparisons(Request(), passing)[0].conditions and len(conditions) < 6:
                    rest = [one for one in conditions if one != term]
                    yield from self._without_negations(rest, value)
                    for sign, some in self._without_negations(rest + passing, value):
                        yield -sign, some
                    return
        yield 1, conditions

    def _signed_total(self, parts: list[tuple[int, Request, Measure]], *, or_zero: bool) -> Expr:
        """Return SQL that adds or subtracts the total of each (sign, marginal, measure).

        With `or_zero`, a total of no rows counts as 0, and does not make the result NULL.
        """
        value: Expr | None = None
        for sign, request, measure in parts:
            total = self._requests.measure_total(request, measure)
            total = sql.call("COALESCE", total, 0) if or_zero else total
            if value is None:
                value = total if sign > 0 else exp.Neg(this=total)
            else:
                value = sql.add(value, total) if sign > 0 else sql.subtract(value, total)
        assert value is not None
        return value

    def _count(self, addends: list[_Addend]) -> Expr:
        """Return SQL for the number of joined rows that the addends cover."""
        counts = [(one.sign, one.request, self._measures.count(one.conditions)) for one in addends]
        return self._signed_total(counts, or_zero=True)

    def _sum(self, request: Request, where: list[Term], value: Term) -> tuple[Expr, list[_Addend]]:
        """Return SQL for `SUM(value) FILTER (where)`, and its addends for `_count`."""
        inexact = types.is_float(self._type_of(value))
        addends, parts = self._addends(request, where, value), []
        for addend in addends:
            for sign, atoms in addend.products:
                measure = self._measures.product(addend.conditions, atoms, inexact=inexact)
                parts.append((addend.sign * sign, addend.request, measure))
        # A difference cannot tell a sum of nothing from a sum of zero, so the count must.
        if self._may_subtract or len(addends) > 1 or addends[0].request.conditions:
            has_values = sql.less(0, self._count(addends))
            return sql.when(has_values, self._signed_total(parts, or_zero=True)), addends
        return self._signed_total(parts, or_zero=False), addends

    def _count_if(self, request: Request, where: list[Term], test: Term) -> Expr:
        """Return SQL for `COUNT_IF(test) FILTER (where)`."""
        parts = self._splitter.conditions(test)
        count = self._count(self._addends(request, where + parts, None))
        if self._engine.semantics.counts_if_without_tests:
            return count
        # DuckDB's is NULL unless the test is true or false in some row. Comparisons of the same
        # two operands are so wherever neither operand is NULL, which needs no pairs of rows.
        operands, *others = {
            frozenset(map(null_source, part.sides)) if self._splitter.is_separate(part) else None
            for part in parts
        }
        required = sorted(operands, key=str) if operands and not others else [test]
        tested = self._addends(request, where + list(map(terms.not_null, required)), None)
        return sql.when(sql.less(0, self._count(tested)), count)

    def _rounds_once(self, average: Term) -> bool:
        """Whether the plain query would divide this average's exact sum, and only then round.

        DuckDB's AVG does, but its optimiser turns some averages into a quotient of doubles.
        """
        if not self._engine.semantics.rounds_averages_once:
            return False
        return average.kind is exp.Filter or len(self._select.sets) > 1 or self._plan_keeps_avg

    @cached_property
    def _plan_keeps_avg(self) -> bool:
        """Whether the database computes this SELECT's averages by an AVG that rounds once."""
        query = self._select.statement.scoped(self._select.query).copy()
        return self._engine.has_true_averages(query)

    def _average(self, total: Expr, count: Expr, sql_type: str, digits: int | None) -> Expr:
        """Return SQL for `total / count`, as an average of the type `sql_type`.

        `digits` is the scale of the exact values if the average `_rounds_once`, and else None.
        """
        both = [total.copy(), sql.call("NULLIF", count.copy(), 0)]
        is_float = types.is_float(sql_type)
        a, b = (sql.cast(one, types.DOUBLE) if is_float else sql.wrapped(one) for one in both)
        quotient = exp.Div(this=a, expression=b, typed=self._engine.semantics.division == "typed")
        if digits is None:
            return quotient
        # DuckDB divides in extended precision, so it is handed the sum and count to finish itself.
        value_type = types.exact(digits) if digits else "HUGEINT"
        if digits:  # Its state holds a decimal's digits as a whole number.
            text = sql.cast(sql.cast(total, value_type), types.TEXT)
            total = sql.call("REPLACE", text, sql.literal("."), sql.literal(""))
        fits = sql.all_of([sql.less(0, count.copy()), sql.less(count, 2**63)])
        exact = _duckdb_average(sql.cast(total, "HUGEINT"), count.copy(), value_type)
        return sql.when(fits, exact, quotient)

    def _interval_average(self, request: Request, where: list[Term], value: Term) -> Expr:
        """Return SQL for the AVG of an interval, from its summed months, days and microseconds."""
        sums = [self._sum(request, where, part) for part in interval_parts(value)]
        (months, addends), (days, _), (microseconds, _) = sums
        parts = [
            sql.call("TO_MONTHS", sql.cast(months, "INTEGER")),
            sql.call("TO_DAYS", sql.cast(days, "INTEGER")),
            sql.call("TO_MICROSECONDS", sql.cast(microseconds, "BIGINT")),
        ]
        count = self._count(addends)
        average = _duckdb_average(sql.balanced(sql.add, parts), count, "INTERVAL")
        return sql.when(sql.less(0, count.copy()), average)


def _duckdb_average(total: Expr, count: Expr, value_type: str) -> Expr:
    """Return SQL for what DuckDB's own AVG gives, from a sum and a positive count.

    `value_type` is the type of the averaged values. `total` is an INTERVAL for intervals, and
    otherwise a HUGEINT, which for decimals holds the sum's digits without the point.
    """
    fields = {"count": sql.cast(count, "UBIGINT", lenient=True), "value": total}
    pairs = [exp.PropertyEQ(this=sql.identifier(k), expression=v) for k, v in fields.items()]
    signature = sql.literal("avg"), exp.Array(expressions=[sql.literal(value_type)])
    state = sql.call("TO_AGGREGATE_STATE", exp.Struct(expressions=pairs), *signature)
    return sql.call("FINALIZE", state)
