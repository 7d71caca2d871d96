"""Summing a variable out under a comparison, without forming its pairs.

For `a.t < b.t`, a's message becomes one over b.t: for each such time, the running sum of a's rows
that come before it. A band is the difference of two running sums, and `<>` is all less the equal.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.sql import Expr
from bjt_sql.tasks.query.branches import Pair
from bjt_sql.tasks.query.comparisons import FLIPPED, are_ordered_alike
from bjt_sql.tasks.query.joins import TypeOf
from bjt_sql.tasks.query.measures import COUNT, Measure, aggregate_of
from bjt_sql.tasks.query.requests import Names
from bjt_sql.tasks.query.terms import Term

_BELOW = (exp.LT, exp.LTE)
_OPPOSITE: dict[type[Expr], type[Expr]] = {exp.GT: exp.LTE, exp.GTE: exp.LT}
_POINTS, _FIRST, _SECOND = "points", "upto", "less"


@dataclass(frozen=True)
class Comparison:
    """`summed <kind> probe`."""

    term: Term
    summed: Term
    kind: type[Expr]
    probe: Term


def choices(
    pair: Pair, type_of: TypeOf, *, side: int, may_subtract: bool, may_sort: bool
) -> Iterator[tuple[Comparison, ...]]:
    """The comparisons under which the branch on this side could be summed."""
    found = []
    for term in (term for term in pair.on if term.kind in FLIPPED):
        if (cells := pair.split(term)) and _sort_alike(set(map(type_of, cells))):
            summed, probe = cells[side], cells[1 - side]
            kind = term.kind if summed is term["this"] else FLIPPED[term.kind]
            found.append(Comparison(term, summed, kind, probe))
    yield from ((one,) for one in found if may_sort or (one.kind is exp.NEQ and may_subtract))
    for upper, lower in itertools.permutations(found if may_subtract and may_sort else [], 2):
        is_band = upper.kind in _BELOW and lower.kind in _OPPOSITE
        if is_band and (upper.summed == lower.summed or upper.probe == lower.probe):
            cells_of_both = upper.summed, upper.probe, lower.summed, lower.probe
            if _sort_alike(set(map(type_of, cells_of_both))):
                yield upper, lower


def _sort_alike(kinds: set[str]) -> bool:
    is_plain = all(
        types.is_state_type(kind) or types.is_number(kind) or kind.startswith("TIME")
        for kind in kinds
    )
    return is_plain and are_ordered_alike(kinds)


@dataclass(frozen=True)
class RunningSums:
    names: Names
    type_of: TypeOf
    comparisons: tuple[Comparison, ...]
    summed: str
    """The name of the message that is summed."""
    kept: Sequence[Term]
    """Its variables that stay."""
    measures: Sequence[Measure]
    may_subtract: bool
    keys: Sequence[tuple[Term, Term, type[Expr]]]
    """The equalities between its cells and the other message's."""
    other: str
    passed: Mapping[str, str] | None
    """The other's columns by their new names, if the result is to have a row for each of its rows.

    Otherwise the result has one for each value that is compared, and is joined to the other later.
    """

    @property
    def probes(self) -> list[Term]:
        return list(dict.fromkeys(one.probe for one in self.comparisons))

    def query(self) -> exp.Query:
        first = self.comparisons[0]
        if first.kind is not exp.NEQ:
            return self._under(self._points(), first, first.kind)
        if not self.may_subtract:
            halves = (self._under(self._points(), first, k) for k in (exp.LT, exp.GT))
            return sql.union_all(list(halves))
        everything, equal = self._totals(first, []), self._totals(first, [first.summed])
        on = [*self._same(_SECOND), self._compare(first, exp.EQ, _SECOND)]
        joins = [
            sql.join(sql.aliased(everything, _FIRST), self._same(_FIRST)),
            sql.join(sql.aliased(equal, _SECOND), on, side="LEFT"),
        ]
        return self._difference(self._points(), joins)

    def _cell(self, term: Term, table: str | None = None) -> Expr:
        return sql.column(self.names.cell(term), table)

    def _points(self) -> Expr:
        """The configurations for which a sum is wanted."""
        kept, joins = self.names.cells(self.kept), []
        columns = sql.columns(self.names.cells(self.probes), "other")
        columns |= {new: sql.column(old, "other") for new, old in (self.passed or {}).items()}
        present = list(self.probes)
        partners = {
            a: b
            for a, b, kind in self.keys
            if kind is exp.EQ and self.type_of(a) == self.type_of(b)
        }
        if len(partners) == len(self.keys) == len(self.kept):
            columns |= {self.names.cell(a): self._cell(b, "other") for a, b in partners.items()}
            present += partners.values()
        else:
            columns |= sql.columns(kept, "kept")
            values = sql.select(kept, sql.table(self.summed), group=kept)
            on = [
                kind(this=self._cell(a, "kept"), expression=self._cell(b, "other"))
                for a, b, kind in self.keys
            ]
            joins.append(sql.join(sql.aliased(values, "kept"), on))
        where = [sql.not_null(self._cell(cell, "other")) for cell in present]
        if len(self.probes) == 2:
            high, low = (self._cell(one.probe, "other") for one in self.comparisons)
            where.append(self._is_open(low, high))
        source = sql.aliased(sql.table(self.other), "other")
        query = sql.select(columns, source, *joins, where=where)
        query.set("distinct", exp.Distinct() if self.passed is None else None)
        return sql.aliased(query, _POINTS)

    def _is_open(self, low: Expr, high: Expr) -> Expr:
        """Only of a band that is not empty is the difference of two running sums the sum."""
        is_closed = all(one.kind in (exp.LTE, exp.GTE) for one in self.comparisons)
        return (sql.at_most if is_closed else sql.less)(low, high)

    def _same(self, table: str) -> list[Expr]:
        return [
            sql.same_key(self._cell(term, _POINTS), self._cell(term, table)) for term in self.kept
        ]

    def _compare(self, comparison: Comparison, kind: type[Expr], table: str) -> Expr:
        cells = self._cell(comparison.probe, _POINTS), self._cell(comparison.summed, table)
        return FLIPPED.get(kind, kind)(this=cells[0], expression=cells[1])

    def _each(self, finish: Callable[[Expr], Expr]) -> dict[str, Expr]:
        names = {self.names.measure(measure): measure for measure in self.measures}
        return {
            name: finish(sql.call(aggregate_of(m), sql.column(name))) for name, m in names.items()
        }

    def _totals(self, comparison: Comparison, more: list[Term]) -> exp.Select:
        keys = self.names.cells([*self.kept, *more])
        columns = sql.columns(keys) | self._each(lambda total: total)
        where = [sql.not_null(self._cell(comparison.summed))]
        return sql.select(columns, sql.table(self.summed), where=where, group=keys)

    def _look_up(
        self, comparison: Comparison, kind: type[Expr], alias: str, side: str | None
    ) -> exp.Join:
        kept, cell = self.names.cells(self.kept), self._cell(comparison.summed)
        order = exp.Ordered(this=cell.copy(), desc=kind not in _BELOW, nulls_first=False)
        columns = sql.columns([*kept, cell.name]) | self._each(
            lambda t: sql.over(t, kept, [order.copy()])
        )
        where = [sql.not_null(cell)]
        if len({one.summed for one in self.comparisons}) == 2:
            where.append(self._is_open(*(self._cell(one.summed) for one in self.comparisons)))
        running = sql.aliased(sql.select(columns, sql.table(self.summed), where=where), alias)
        join = sql.join(running, [*self._same(alias), self._compare(comparison, kind, alias)], side)
        join.set("method", "ASOF")
        return join

    def _under(self, points: Expr, first: Comparison, kind: type[Expr]) -> exp.Select:
        joins = [self._look_up(first, kind, _FIRST, None)]
        if len(self.comparisons) == 2:
            lower = self.comparisons[1]
            return self._difference(
                points, [*joins, self._look_up(lower, _OPPOSITE[lower.kind], _SECOND, "LEFT")]
            )
        values = sql.columns(map(self.names.measure, self.measures), _FIRST)
        return sql.select(self._keys() | values, points, *joins)

    def _keys(self) -> dict[str, Expr]:
        names = [*self.names.cells([*self.kept, *self.probes]), *(self.passed or ())]
        return sql.columns(names, _POINTS)

    def _difference(self, points: Expr, joins: list[exp.Join]) -> exp.Select:
        def less(name: str) -> Expr:
            return sql.subtract(
                sql.column(name, _FIRST), sql.call("COALESCE", sql.column(name, _SECOND), 0)
            )

        # NULL rather than zero, since a count of nothing must not turn an infinity into NaN.
        values = {n: sql.call("NULLIF", less(n), 0) for n in map(self.names.measure, self.measures)}
        where = [sql.less(0, less(self.names.measure(COUNT)))]
        return sql.select(self._keys() | values, points, *joins, where=where)
