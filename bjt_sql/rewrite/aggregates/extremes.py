"""MIN and MAX of an expression of several tables, and BOOL_AND and BOOL_OR, without its pairs.

The largest `b.t - a.t` is the largest, over a's times, of MAX(b.t) less that time.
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

_IS_LARGEST = {"MAX": True, "BOOL_OR": True, "MIN": False, "BOOL_AND": False, "EVERY": False}
# Whether each rises with its left operand, and with its right one.
_RISES: dict[type[Expr], tuple[bool, bool]] = {
    exp.Add: (True, True),
    **dict.fromkeys([exp.Sub, exp.GT, exp.GTE], (True, False)),
    **dict.fromkeys([exp.LT, exp.LTE], (False, True)),
}


class Extremes:
    def __init__(
        self, select: Select, requests: Requests, measures: Measures, splitter: Splitter
    ) -> None:
        self._select, self._requests, self._measures = select, requests, measures
        self._type_of, self._splitter = select.statement.type_of, splitter

    def value(self, name: str, cell: Term, conditions: list[Term]) -> Expr:
        is_across = len(terms.tables_of([cell, *conditions])) > 1
        # A server's type has no exact name here, for a cast.
        if not (
            is_across
            and name in _IS_LARGEST
            and self._select.statement.engine.semantics.has_exact_type_names
        ):
            return self._whole(name, cell, Request(), conditions)
        kind, found = self._type_of(cell), list[Expr]()
        for own, value in self._splitter.alternatives(cell):
            value = value if value is cell else terms.cast(value, kind)
            found += (
                self._in_case(name, value, case) for case in self._splitter.cases(conditions + own)
            )
        combined = "GREATEST" if _IS_LARGEST[name] else "LEAST"
        return sql.call(combined, *found) if len(found) > 1 else found[0]

    def _whole(self, name: str, cell: Term, request: Request, conditions: list[Term]) -> Expr:
        measure = self._measures.extreme(name, terms.only_if(conditions, cell))
        return self._requests.measure_total(request, measure)

    def _in_case(self, name: str, value: Term, conditions: list[Term]) -> Expr:
        statement, requests = self._select.statement, self._requests
        value = differences.with_differences(value, statement)
        if value.is_a(*terms.ORDERINGS) and len(moved := self._splitter.conditions(value)) == 1:
            value = moved[0]
        if (operation := self._operation(value)) is None:
            own = [term for term in conditions if term.tables <= value.tables and term.tables]
            own = [term for term in own if not self._splitter.is_separate(term)]
            others = tuple(term for term in conditions if term not in own)
            return self._whole(name, value, Request(conditions=others), own)
        # The side of an outer join comes last, and only that can be a running minimum.
        order = self._select.join.ordered.index
        at = max((0, 1), key=lambda at: max(map(order, operation.sides[at].tables)))
        inner, other = operation.sides[at], operation.sides[1 - at]
        request = Request((other,), tuple(conditions))
        is_largest = _RISES[operation.kind][at] == _IS_LARGEST[name]
        measure = self._measures.extreme("MAX" if is_largest else "MIN", inner)
        cells = {inner: requests.measure(request, measure), other: requests.variable(other)}
        return requests.new_total(request, sql.call(name, value.sql(cells.get)))

    def _operation(self, term: Term) -> Term | None:
        """The one where its tables meet, if the term never decreases as that increases."""
        if len(term.tables) < 2:
            return None
        if term.is_a(exp.Div, exp.Mul) and differences.is_positive(term["expression"]):
            return self._operation(term["this"]) if self._is_number(term) else None
        if term.kind is exp.Cast:
            is_kept = self._type_of(term) == self._type_of(inner := term["this"])
            is_number = self._is_number(term) and self._is_number(inner)
            return self._operation(inner) if is_kept or is_number else None
        if (span := differences.seconds_of(term)) and span.kind is exp.Sub:
            return self._operation(span)
        if term.kind not in _RISES or not differences.are_apart(*term.sides):
            return None
        if term.is_a(*terms.ORDERINGS):
            return term if self._splitter.is_separate(term) else None
        if all(map(self._is_number, term.sides)):
            floats = [side for side in term.sides if types.is_float(self._type_of(side))]
            if any(len(side.tables) > 1 for side in floats):
                return None
            self._measures.floats |= dict.fromkeys(floats)
            return term
        statement = self._select.statement
        kinds = differences.types_subtracted(term, statement)
        return term if kinds and all(map(statement.is_plain_time, kinds)) else None

    def _is_number(self, term: Term) -> bool:
        return types.is_number(self._type_of(term))
