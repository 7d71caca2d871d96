"""MIN, MAX, BOOL_AND and the other aggregates that neither repeats nor regrouping change.

Of an expression of several tables, an extreme may need no pairs of rows: the largest `b.t - a.t` is
the largest, over a's times, of MAX(b.t) less that time.
"""

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.relational import terms
from bjt_sql.relational.terms import Term
from bjt_sql.rewrite.aggregates.products import Measures
from bjt_sql.rewrite.aggregates.requests import Request, Requests
from bjt_sql.rewrite.binding.selects import Select
from bjt_sql.rewrite.comparisons import differences
from bjt_sql.rewrite.comparisons.splitting import Splitter
from bjt_sql.sql import Expr

# Whether each aggregate takes the largest value, or else the smallest.
_IS_LARGEST = {"MAX": True, "BOOL_OR": True, "MIN": False, "BOOL_AND": False, "EVERY": False}
# Whether each operator rises with its left operand, and with its right one. Otherwise it falls.
_RISES: dict[type[Expr], tuple[bool, bool]] = {
    exp.Add: (True, True),
    **dict.fromkeys([exp.Sub, exp.GT, exp.GTE], (True, False)),
    **dict.fromkeys([exp.LT, exp.LTE], (False, True)),
}


class Extremes:
    """Translates a SELECT's MINs, MAXes and the like, and adds what they need to `requests`."""

    def __init__(
        self, select: Select, requests: Requests, measures: Measures, splitter: Splitter
    ) -> None:
        self._select, self._requests, self._measures = select, requests, measures
        self._statement, self._splitter = select.statement, splitter
        self._type_of = select.statement.type_of

    def value(self, name: str, argument: Term, where: list[Term]) -> Expr:
        """Return SQL for `name(argument) FILTER (where)`.

        Across tables, each result of a CASE and each disjunct has an extreme of its own, and
        GREATEST or LEAST combines them.
        """
        is_across = len(terms.tables_of([argument, *where])) > 1
        # Each result is cast to the argument's type, and a server's type has no exact name here.
        can_cast = self._statement.engine.semantics.has_exact_type_names
        if not (is_across and name in _IS_LARGEST and can_cast):
            return self._as_measure(name, argument, Request(), where)
        sql_type = self._type_of(argument)
        extremes = []
        for required, result in self._splitter.alternatives(argument):
            value = result if result is argument else terms.cast(result, sql_type)
            for disjunct in self._splitter.disjuncts(where + required):
                extremes.append(self._in_disjunct(name, value, disjunct))
        combine = "GREATEST" if _IS_LARGEST[name] else "LEAST"
        return sql.call(combine, *extremes) if len(extremes) > 1 else extremes[0]

    def _as_measure(self, name: str, value: Term, request: Request, where: list[Term]) -> Expr:
        """Return the total of one measure, `name(CASE WHEN where THEN value END)`."""
        measure = self._measures.extreme(name, terms.only_if(where, value))
        return self._requests.measure_total(request, measure)

    def _in_disjunct(self, name: str, value: Term, where: list[Term]) -> Expr:
        """Return SQL for `name(value)` over the rows of the disjunct with the conditions `where`.

        If the value is monotonic in two operands, one becomes a variable of the marginal, and only
        the MIN or MAX of the other is carried.
        """
        requests, splitter = self._requests, self._splitter
        value = differences.with_differences(value, self._statement)
        if value.is_a(*terms.ORDERINGS) and len(recast := splitter.conditions(value)) == 1:
            value = recast[0]
        if (operation := self._monotonic_operation(value)) is None:
            local = [term for term in where if term.tables <= value.tables and term.tables]
            local = [term for term in local if not splitter.is_separate(term)]
            others = tuple(term for term in where if term not in local)
            return self._as_measure(name, value, Request(conditions=others), local)
        # The NULL side of an outer join comes last, and only that can be a running minimum.
        left, right = (max(map(self._select.join.ordered.index, s.tables)) for s in operation.sides)
        later = int(right > left)
        aggregated, kept = operation.sides[later], operation.sides[1 - later]
        request = Request((kept,), tuple(where))
        is_largest = _RISES[operation.kind][later] == _IS_LARGEST[name]
        measure = self._measures.extreme("MAX" if is_largest else "MIN", aggregated)
        columns = {aggregated: requests.measure(request, measure), kept: requests.variable(kept)}
        return requests.new_total(request, sql.call(name, value.sql(columns.get)))

    def _monotonic_operation(self, term: Term) -> Term | None:
        """Return the sum, difference or comparison in which a term's tables meet, or None.

        The term must never decrease as that operation increases, as `(b.t - a.t) / 60` does not
        with `b.t - a.t`. Operands that are floats are recorded as having to be finite.
        """
        if len(term.tables) < 2:
            return None
        if term.is_a(exp.Div, exp.Mul) and differences.is_positive_literal(term["expression"]):
            return self._monotonic_operation(term["this"]) if self._is_number(term) else None
        if term.kind is exp.Cast:
            inner = term["this"]
            keeps_type = self._type_of(term) == self._type_of(inner)
            is_number = self._is_number(term) and self._is_number(inner)
            return self._monotonic_operation(inner) if keeps_type or is_number else None
        if (span := differences.epoch_argument(term)) and span.kind is exp.Sub:
            return self._monotonic_operation(span)
        if term.kind not in _RISES or not differences.read_different_tables(*term.sides):
            return None
        if term.is_a(*terms.ORDERINGS):
            return term if self._splitter.is_separate(term) else None
        if all(map(self._is_number, term.sides)):
            floats = [side for side in term.sides if types.is_float(self._type_of(side))]
            if any(len(side.tables) > 1 for side in floats):
                return None
            self._measures.floats |= dict.fromkeys(floats)
            return term
        subtracted = differences.types_subtracted(term, self._statement)
        return term if subtracted and all(map(self._statement.is_plain_time, subtracted)) else None

    def _is_number(self, term: Term) -> bool:
        return types.is_number(self._type_of(term))
