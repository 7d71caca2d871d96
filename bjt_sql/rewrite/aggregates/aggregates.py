"""Choosing how each aggregate of a SELECT is computed from totals over marginals."""

from collections.abc import Mapping
from dataclasses import replace

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.relational import terms
from bjt_sql.relational.terms import CannotRewrite, Term
from bjt_sql.rewrite.aggregates.extremes import Extremes
from bjt_sql.rewrite.aggregates.identities import identities
from bjt_sql.rewrite.aggregates.moments import Moments
from bjt_sql.rewrite.aggregates.products import Measures
from bjt_sql.rewrite.aggregates.quantiles import Quantiles
from bjt_sql.rewrite.aggregates.requests import Request, Requests, unsupported
from bjt_sql.rewrite.aggregates.sums import Sums
from bjt_sql.rewrite.binding.selects import Select
from bjt_sql.rewrite.comparisons.splitting import Splitter
from bjt_sql.rewrite.once import once
from bjt_sql.rewrite.parsing import functions
from bjt_sql.sql import Expr

_COUNTS = ("COUNT", "COUNT_STAR", "REGR_COUNT", "COUNT_IF", "COUNTIF")
_SKIP_NULLS = ("COUNT", "SUM", "AVG", "MEAN")
# The functions that we write ourselves, which a macro must not have replaced.
_OURS = ("SUM", "MIN", "MAX", "COUNT")


class Aggregates:
    """The SQL for each of a SELECT's aggregates, and the `requests` that this SQL relies on."""

    def __init__(
        self, select: Select, centres: Mapping[Term, float], splitter: Splitter, *, count_once: bool
    ) -> None:
        """Translate every aggregate, or raise CannotRewrite. `centres` is as in `Measures`."""
        self._select, self._statement, self._splitter = select, select.statement, splitter
        self.requests = Requests(select.statement)
        self.measures = Measures(select.statement, select.join.inner[0], centres)
        self._sums = Sums(select, self.requests, self.measures, splitter)
        self._extremes = Extremes(select, self.requests, self.measures, splitter)
        self._moments = Moments(select.statement, self.requests, self.measures)
        self._types = self._result_types()
        translate = self._counting_once if count_once else self._translate
        self._values = {aggregate: translate(aggregate) for aggregate in select.aggregates}

    def value(self, aggregate: Term, *, most_rows: float) -> Expr:
        """Return an aggregate's SQL, which reads a group's totals.

        A count keeps its own type if a join of `most_rows` fits that, and else gets the widest.
        """
        value, sql_type = self._values[aggregate].copy(), self._types[aggregate]
        if functions.call_of(aggregate).function not in _COUNTS:
            return value
        fits = most_rows < (2**32 if sql_type == "UINTEGER" else 2**62)
        return sql.cast(value, sql_type if fits else self._statement.engine.widest_integer)

    def _result_types(self) -> dict[Term, str]:
        """Ask the database for each aggregate's type. Raise CannotRewrite if one is a macro."""
        aggregates = self._select.aggregates
        calls = [aggregate.sql() for aggregate in aggregates]
        if self._statement.engine.semantics.has_macros:
            # A macro takes no FILTER, so one with an aggregate's name makes the query fail.
            calls += [sql.call(name, 1) for name in _OURS]
            for at, call in enumerate(calls):
                if not isinstance(call, exp.Filter):
                    calls[at] = exp.Filter(this=call, expression=exp.Where(this=sql.literal(True)))
        columns = [sql.named(call, f"c{at}") for at, call in enumerate(calls)]
        query = self._statement.over(self._select.join.ordered, columns)
        described = self._statement.describe(query) if calls else []
        if described is None:
            raise CannotRewrite(
                "its aggregates mean nothing apart from it, or a macro has the name of one"
            )
        return dict(zip(aggregates, (sql_type for _, sql_type in described), strict=False))

    def _counting_once(self, aggregate: Term) -> Expr:
        """Return SQL for an aggregate that takes each row of its own tables once in each group.

        If it can, it lets the other tables only filter those rows, and not repeat them. Otherwise
        the rows are numbered, and the user's call runs over a marginal that has one row for each.
        """
        if not once.is_repeatable(aggregate):
            return self._translate(aggregate)
        ways = identities(self._select, aggregate)
        numbered = aggregate.tables.union(*(identity.numbered for identity in ways))
        once.check_rows_are_known(self._statement, aggregate, numbered)
        if (others := once.unweighted(self._select, aggregate.tables)) is not None:
            floats = dict(self.measures.floats)
            try:
                return self._translate(aggregate, Request(unweighted=others))
            except CannotRewrite:  # What the failed attempt needed to be finite no longer matters.
                self.measures.floats = floats
        numbers = tuple(terms.row_number(t) for t in self._select.join.ordered if t in numbered)
        return self._as_written(aggregate, Request(numbers, identities=ways, is_grouped=True))

    def _as_written(self, aggregate: Term, request: Request) -> Expr:
        """Return a total that is the user's own call, over the marginal for its arguments.

        The marginal's counts are ignored, so this suits only a call that is not to see repeats.
        """
        values = values_in(aggregate)
        request = replace(request, variables=tuple(dict.fromkeys([*request.variables, *values])))
        call = aggregate.sql(lambda term: self.requests.variable(term) if term in values else None)
        return self.requests.new_total(request, call)

    def _translate(self, aggregate: Term, request: Request = Request()) -> Expr:  # noqa: B008
        """Return SQL for an aggregate by the method that suits it, or raise CannotRewrite.

        An aggregate that repeats would change builds its requests on `request`.
        """
        sql_type, call = self._types[aggregate], functions.call_of(aggregate)
        name, arguments = call.function or "", call.arguments
        unfiltered = aggregate
        conditions: list[Term] = []
        if aggregate.kind is exp.Filter:
            unfiltered = aggregate["this"]
            conditions = self._splitter.conditions(aggregate["expression"]["this"])
        is_bare = unfiltered is call  # It has no WITHIN GROUP, IGNORE NULLS or the like.
        is_plain = is_bare and not any(a.is_a(exp.Order, exp.Distinct) for a in arguments)
        if name in functions.IDEMPOTENT and is_plain and len(arguments) == 1:
            return self._extremes.value(name, arguments[0], conditions)
        if functions.ignores_repeats(aggregate):
            has_one_value = is_bare and len(arguments) == 1 and len(arguments[0].arguments) == 1
            if name in _SKIP_NULLS and has_one_value and arguments[0].kind is exp.Distinct:
                return self._distinct(name, arguments[0].arguments[0], conditions)
            return self._as_written(aggregate, Request())
        if name in functions.SUMS and is_plain and len(arguments) <= 1:
            return self._sums.value(aggregate, sql_type, request, conditions)
        if name in functions.VARIANCES | functions.COVARIANCES and is_plain:
            return self._moments.value(call, sql_type, request, conditions)
        if name in functions.QUANTILES or name == "MODE":
            request, conditions = self._sums.with_comparisons(request, conditions)
            count = self.measures.count(conditions)
            quantiles = Quantiles(self._statement, self.requests, unfiltered, request, count)
            return quantiles.value(sql_type)
        raise unsupported(aggregate)

    def _distinct(self, name: str, value: Term, conditions: list[Term]) -> Expr:
        """Return SQL for `name(DISTINCT value) FILTER (conditions)`, where `name` skips NULLs."""
        # CASE WHEN c THEN x END is x under the condition c, so the marginal needs only x.
        while True:
            (required, result), *more = self._splitter.alternatives(value)
            if more or not required or not result.tables:
                break
            conditions, value = conditions + required, result
        local = [c for c in conditions if c.tables <= value.tables and len(value.tables) == 1]
        others = [c for c in conditions if c not in local]
        value = terms.only_if(local, value)
        outers = self._select.join.tables - set(self._select.join.inner)
        if terms.is_null_without(value, outers):  # The outer join can then be an inner one.
            others.append(terms.not_null(value))
        argument = exp.Distinct(expressions=[self.requests.variable(value)])
        total = self.requests.total(Request((value,), tuple(others)), sql.call(name, argument))
        return sql.call("COALESCE", total, 0) if name == "COUNT" else total


def values_in(aggregate: Term) -> list[Term]:
    """Return the expressions that an aggregate takes from each row, in any of its clauses.

    For `LIST(DISTINCT x ORDER BY y) FILTER (z > 0)`, they are `z > 0`, x and y.
    """
    inner = None if aggregate is functions.call_of(aggregate) else aggregate["this"]
    own = [v for child in aggregate.children if child is not inner for v in _values_under(child)]
    return own + values_in(inner) if inner else own


def _values_under(term: Term) -> list[Term]:
    """Return the term, or what is under its DISTINCT, ORDER BY or WHERE, but no constants."""
    if term.is_a(exp.Distinct, exp.Order, exp.Ordered, exp.Where):
        return [value for child in term.children for value in _values_under(child)]
    return [term] if term.tables else []
