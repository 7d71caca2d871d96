"""Each aggregate of a SELECT in terms of totals over marginals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.relational import terms
from bjt_sql.relational.inequalities import FLIPPED
from bjt_sql.relational.measures import Measure
from bjt_sql.relational.terms import CannotRewrite, Term
from bjt_sql.rewrite.aggregates.averages import average, average_interval
from bjt_sql.rewrite.aggregates.extremes import Extremes
from bjt_sql.rewrite.aggregates.identities import identities
from bjt_sql.rewrite.aggregates.moments import Moments
from bjt_sql.rewrite.aggregates.products import Measures
from bjt_sql.rewrite.aggregates.quantiles import Quantiles
from bjt_sql.rewrite.aggregates.requests import Request, Requests
from bjt_sql.rewrite.binding.selects import Select
from bjt_sql.rewrite.comparisons.differences import interval_parts, without_scale
from bjt_sql.rewrite.comparisons.splitting import Splitter, negated, null_with
from bjt_sql.rewrite.once import once
from bjt_sql.rewrite.parsing import functions
from bjt_sql.sql import Expr

_SKIP_NULLS = ("COUNT", "SUM", "AVG", "MEAN")
# The functions that we write ourselves, which a macro must not have replaced.
_OURS = ("SUM", "MIN", "MAX", "COUNT")
Signed = list[tuple[int, Request, Measure]]


@dataclass
class _Sum:
    values: Signed = field(default_factory=list)
    counts: Signed = field(default_factory=list)
    """Of the joined rows that have a value."""


class Aggregates:
    def __init__(
        self, select: Select, centres: Mapping[Term, float], splitter: Splitter, *, count_once: bool
    ) -> None:
        self._select, self._statement = select, select.statement
        self._engine, self._type_of = select.statement.engine, select.statement.type_of
        self.requests = Requests(select.statement)
        self.measures = Measures(select.statement, select.join.inner[0], centres)
        self._moments = Moments(select.statement, self.requests, self.measures)
        self._extremes = Extremes(select, self.requests, self.measures, splitter)
        self._splitter = splitter
        self._types = self._described()
        self._true_averages: bool | None = None
        across = (term for term in select.join.all_conditions() if len(term.tables) > 1)
        self._may_subtract = any(part.kind in FLIPPED for term in across for part in term.walk())
        self._values = {
            a: self._once(a) if count_once else self._value(a) for a in select.aggregates
        }

    def value(self, aggregate: Term, *, most_rows: float) -> Expr:
        """A count that may not fit its own type gets the widest."""
        value, kind = self._values[aggregate].copy(), self._types[aggregate]
        name = functions.call_of(aggregate).function
        if name not in ("COUNT", "COUNT_STAR", "REGR_COUNT", "COUNT_IF", "COUNTIF"):
            return value
        fits = most_rows < (2**32 if kind == "UINTEGER" else 2**62)
        return sql.cast(value, kind if fits else self._engine.widest_integer)

    def _described(self) -> dict[Term, str]:
        aggregates = self._select.aggregates
        calls = [aggregate.sql() for aggregate in aggregates]
        if self._engine.semantics.has_macros:
            # A macro takes no FILTER, so one of the same name shows up.
            calls += [sql.call(name, 1) for name in _OURS]
            every = exp.Where(this=sql.literal(True))
            calls = [
                call
                if isinstance(call, exp.Filter)
                else exp.Filter(this=call, expression=every.copy())
                for call in calls
            ]
        cells = [sql.named(call, f"c{at}") for at, call in enumerate(calls)]
        query = self._statement.over(self._select.join.ordered, cells)
        if (described := self._statement.describe(query) if calls else []) is None:
            raise CannotRewrite(
                "its aggregates mean nothing apart from it, or a macro has the name of one"
            )
        return dict(zip(aggregates, (kind for _, kind in described), strict=False))

    def _once(self, aggregate: Term) -> Expr:
        if not once.is_repeatable(aggregate):
            return self._value(aggregate)
        cases = identities(self._select, aggregate)
        numbered = aggregate.tables.union(*(case.numbered for case in cases))
        once.check_rows_are_known(self._statement, aggregate, numbered)
        others = once.unweighted(self._select, aggregate.tables)
        floats = dict(self.measures.floats)
        try:
            if others is not None:
                return self._value(aggregate, Request(unweighted=others))
        except CannotRewrite:
            self.measures.floats = floats
        numbers = tuple(terms.row_number(t) for t in self._select.join.ordered if t in numbered)
        return self._as_written(aggregate, Request(numbers, identities=cases, is_grouped=True))

    def _as_written(self, aggregate: Term, request: Request) -> Expr:
        """The user's own call, over the marginal for its arguments."""
        cells = values_in(aggregate)
        request = replace(request, variables=tuple(dict.fromkeys([*request.variables, *cells])))
        cell = self.requests.variable
        return self.requests.new_total(
            request, aggregate.sql(lambda t: cell(t) if t in cells else None)
        )

    def _value(self, aggregate: Term, request: Request = Request()) -> Expr:  # noqa: B008
        kind, call = self._types[aggregate], functions.call_of(aggregate)
        name, arguments, inner = call.function or "", call.arguments, aggregate
        conditions: list[Term] = []
        if inner.kind is exp.Filter:
            conditions, inner = (
                self._splitter.conditions(inner["expression"]["this"]),
                inner["this"],
            )
        is_plain = inner is call and not any(a.is_a(exp.Order, exp.Distinct) for a in arguments)
        if name in functions.IDEMPOTENT and is_plain and len(arguments) == 1:
            return self._extremes.value(name, arguments[0], conditions)
        if functions.ignores_repeats(aggregate):
            is_one = inner is call and len(arguments) == 1 and len(arguments[0].arguments) == 1
            if name in _SKIP_NULLS and is_one and arguments[0].kind is exp.Distinct:
                return self._distinct(name, arguments[0].arguments[0], conditions)
            return self._as_written(aggregate, Request())
        if name in functions.SUMS and is_plain and len(arguments) <= 1:
            return self._summed(aggregate, request, conditions)
        if name in functions.VARIANCES | functions.COVARIANCES and is_plain:
            return self._moments.value(call, kind, request, conditions)
        if name in functions.QUANTILES or name == "MODE":
            request, conditions = self._divided(request, conditions)
            quantiles = Quantiles(
                self._statement, self.requests, inner, request, self.measures.count(conditions)
            )
            return quantiles.value(kind)
        raise CannotRewrite(
            f"{aggregate} is an aggregate that cannot be built from sums and weights"
        )

    def _divided(self, request: Request, conditions: Sequence[Term]) -> tuple[Request, list[Term]]:
        """A comparison across tables gets a marginal of its own, where it can be a running sum."""
        own = [
            t
            for t in conditions
            if self._splitter.is_separate(t) or len(self._splitter.cases([t])) > 1
        ]
        request = replace(request, conditions=tuple(dict.fromkeys([*request.conditions, *own])))
        return request, [term for term in conditions if term not in own]

    def _distinct(self, name: str, value: Term, conditions: list[Term]) -> Expr:
        while (
            len(branches := self._splitter.alternatives(value)) == 1
            and branches[0][0]
            and branches[0][1].tables
        ):
            conditions, value = conditions + branches[0][0], branches[0][1]
        own = [
            term for term in conditions if term.tables <= value.tables and len(value.tables) == 1
        ]
        others = [term for term in conditions if term not in own]
        value = terms.only_if(own, value)
        outers = self._select.join.tables - set(self._select.join.inner)
        if terms.is_null_without(value, outers):  # The outer join can then be an inner one.
            others.append(terms.not_null(value))
        request = Request((value,), tuple(others))
        cell = exp.Distinct(expressions=[self.requests.variable(value)])
        total = self.requests.total(request, sql.call(name, cell))
        return sql.call("COALESCE", total, 0) if name == "COUNT" else total

    def _sum(
        self, request: Request, conditions: list[Term], value: Term | None, *, inexact: bool | None
    ) -> _Sum:
        """With no value it counts rows, and with `inexact` None only those that have the value."""
        result = _Sum()
        branches: Sequence[tuple[list[Term], Term | None]] = [([], value)]
        if value:
            branches = self._splitter.alternatives(value)
        if value and any(self._is_rounded_by(value, branch) for _, branch in branches if branch):
            branches = [([], value)]
        for own, branch in branches:
            signed = self._without_negations([*conditions, *own], branch)
            for sign, some in (
                (s, case) for s, one in signed for case in self._splitter.cases(one)
            ):
                marginal, rest = self._divided(request, some)
                products, present = self.measures.expanded(branch) if branch else ([], [])
                result.counts.append((sign, marginal, self.measures.count(rest + present)))
                for factor, atoms in products if inexact is not None else ():
                    measure = self.measures.product(rest + present, atoms, inexact=bool(inexact))
                    result.values.append((sign * factor, marginal, measure))
        return result

    def _is_rounded_by(self, case: Term, branch: Term) -> bool:
        """Whether casting a branch to the type of its CASE may change it."""
        if branch is case:
            return False
        kinds = {self._type_of(case), self._type_of(branch)}
        is_text = branch.kind is exp.Literal and branch["is_string"]
        return is_text or (len(kinds) > 1 and ("FLOAT" in kinds or not types.compare_safely(kinds)))

    def _without_negations(
        self, conditions: list[Term], value: Term | None
    ) -> list[tuple[int, list[Term]]]:
        """The rows that fail a comparison are all rows less those that pass. That is exact for a
        constant, such as the ELSE 0 of a funnel."""
        for term in conditions if value is None or value.kind is exp.Literal else ():
            if (inner := negated(term)) is not None:
                passing, rest = (
                    self._splitter.conditions(inner),
                    [one for one in conditions if one != term],
                )
                if self._divided(Request(), passing)[0].conditions and len(conditions) < 6:
                    fewer = self._without_negations(rest + passing, value)
                    return self._without_negations(rest, value) + [(-s, some) for s, some in fewer]
        return [(1, conditions)]

    def _added(self, parts: Signed, *, or_zero: bool) -> Expr:
        value: Expr | None = None
        for sign, request, measure in parts:
            total = self.requests.measure_total(request, measure)
            total = sql.call("COALESCE", total, 0) if or_zero else total
            if value is None:
                value = total if sign > 0 else exp.Neg(this=total)
            else:
                value = (sql.add if sign > 0 else sql.subtract)(value, total)
        assert value is not None
        return value

    def _summed(self, aggregate: Term, request: Request, conditions: list[Term]) -> Expr:
        call, kind = functions.call_of(aggregate), self._types[aggregate]
        name = call.function
        value = next((one for one in call.arguments if one.kind is not exp.Star), None)
        if name in ("COUNT_IF", "COUNTIF") and value:
            return self._count_if(request, conditions, value)
        if value is None or name == "COUNT":
            floats = dict(self.measures.floats)
            counts = self._sum(request, conditions, value, inexact=None).counts
            self.measures.floats = floats
            return self._added(counts, or_zero=True)
        if (types.scale(kind) or 0) > (most := self._engine.exact_digits):
            raise CannotRewrite(f"{aggregate} has over {most} digits after the point")
        if (
            self._engine.semantics.averages_intervals_by_parts
            and self._type_of(value) == "INTERVAL"
            and name != "SUM"
        ):
            parts = [self._total(request, conditions, part) for part in interval_parts(value)]
            months, days, time = (total for total, _ in parts)
            return average_interval(months, days, time, parts[0][1]())
        of = self._type_of(value)
        value, divisors = without_scale(value, self._statement, is_summed=True)
        if not (types.is_number(of) or of == "BOOLEAN"):
            raise CannotRewrite(f"{aggregate} is not of a type whose sums can be regrouped exactly")
        total, counted = self._total(request, conditions, value)
        for divisor in divisors:
            total = sql.divide(sql.cast(total, types.DOUBLE), divisor.sql())
        if name != "SUM":
            is_exact = types.scale(of) is not None and self._has_true_average(aggregate)
            total = average(self._engine, total, counted(), kind, of if is_exact else None)
        return sql.cast(total, kind)

    def _total(
        self, request: Request, conditions: list[Term], value: Term
    ) -> tuple[Expr, Callable[[], Expr]]:
        """The sum, and how to ask for the count of its values."""
        found = self._sum(request, conditions, value, inexact=types.is_float(self._type_of(value)))

        def count() -> Expr:
            return self._added(found.counts, or_zero=True)

        # A difference cannot tell a sum of nothing from a sum of zero.
        if self._may_subtract or len(found.counts) > 1 or found.counts[0][1].conditions:
            return sql.when(sql.less(0, count()), self._added(found.values, or_zero=True)), count
        return self._added(found.values, or_zero=False), count

    def _count_if(self, request: Request, conditions: list[Term], test: Term) -> Expr:
        parts = self._splitter.conditions(test)
        passing = self._sum(request, conditions + parts, None, inexact=None)
        count = self._added(passing.counts, or_zero=True)
        if self._engine.semantics.counts_if_without_tests:
            return count
        # DuckDB's is NULL unless the test is true or false in some row.
        cells = {
            frozenset(map(null_with, t.sides)) if self._splitter.is_separate(t) else None
            for t in parts
        }
        known = sorted(next(iter(cells)) or [test], key=str) if len(cells) == 1 else [test]
        tested = self._sum(
            request, conditions + list(map(terms.not_null, known)), None, inexact=None
        )
        return sql.when(sql.less(0, self._added(tested.counts, or_zero=True)), count)

    def _has_true_average(self, aggregate: Term) -> bool:
        """Whether DuckDB would call its AVG. Its optimiser makes some a quotient of doubles."""
        if not self._engine.semantics.rounds_averages_once:
            return False
        if aggregate.kind is exp.Filter or len(self._select.sets) > 1:
            return True
        if self._true_averages is None:
            query = self._statement.scoped(self._select.query).copy()
            assert isinstance(query, exp.Query)
            self._true_averages = self._engine.has_true_averages(query)
        return self._true_averages


def values_in(aggregate: Term) -> list[Term]:
    """The expressions that an aggregate takes from each row, in any of its clauses."""
    own = [aggregate]
    while own[-1] is not functions.call_of(aggregate):
        own.append(own[-1]["this"])
    outside = (c for part in own for c in part.children if not any(c is one for one in own))
    return [value for part in outside for value in _values_under(part)]


def _values_under(term: Term) -> list[Term]:
    """Under the DISTINCT, ORDER BY or WHERE of an aggregate."""
    if term.is_a(exp.Distinct, exp.Order, exp.Ordered, exp.Where):
        return [value for child in term.children for value in _values_under(child)]
    return [term] if term.tables else []
