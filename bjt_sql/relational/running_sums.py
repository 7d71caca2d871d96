"""Summing a variable out under a comparison, without forming its pairs.

For `a.t < b.t`, a's message becomes one over b.t: for each such time, the running sum of a's rows
that come before it. Of several bounds on one side, the tightest is that with the fewest rows.
A band is the difference of two running sums, or a window's frame. `<>` is all less the equal.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.relational.context import Context, Names
from bjt_sql.relational.join_trees import BinaryJoin
from bjt_sql.relational.measures import COUNT, Measure, aggregate_of
from bjt_sql.relational.orderings import FLIPPED, OPPOSITE, ordered_by, sort_alike
from bjt_sql.relational.terms import Term
from bjt_sql.sql import Expr

_BELOW = (exp.LT, exp.LTE)
_POINTS, _FIRST, _SECOND = "points", "upto", "less"
_PLACE, _BACK = "place", "back"


@dataclass(frozen=True)
class Comparison:
    """`summed <kind> probe`."""

    term: Term
    summed: Term
    kind: type[Expr]
    probe: Term


def choices(
    pair: BinaryJoin, context: Context, *, side: int, may_subtract: bool
) -> Iterator[tuple[Comparison, ...]]:
    """The comparisons under which the branch on this side could be summed."""
    found = []
    for term in (term for term in pair.on if term.kind in FLIPPED):
        if (cells := pair.split(term)) and sort_alike(set(map(context.type_of, cells))):
            summed, probe = cells[side], cells[1 - side]
            kind = term.kind if summed is term["this"] else FLIPPED[term.kind]
            found.append(Comparison(term, summed, kind, probe))
    if not context.engine.has_asof_join:
        yield from ((one,) for one in found if one.kind is exp.NEQ and may_subtract)
        return
    unequal = [one for one in found if one.kind is exp.NEQ]
    yield from ((one,) for one in unequal)
    bounds = [one for one in found if one not in unequal]
    for some in _bounds(bounds, context, may_subtract=may_subtract):
        yield some
        yield from ((*some, one) for one in unequal if may_subtract)


def _bounds(
    bounds: list[Comparison], context: Context, *, may_subtract: bool
) -> Iterator[tuple[Comparison, ...]]:
    """Each alone, those that sort the rows alike, and spans that must hold one point."""
    yield from ((one,) for one in bounds)
    orders = {one: ordered_by(one.summed, context) for one in bounds if len(bounds) > 1}
    for order in dict.fromkeys(orders.values()):
        if len(alike := tuple(one for one in orders if orders[one] == order)) > 1:
            yield alike
    for upper, lower in itertools.permutations(orders if may_subtract else [], 2):
        is_around = upper.kind in _BELOW and lower.kind not in _BELOW and upper.probe == lower.probe
        kinds = map(context.type_of, [upper.summed, lower.summed, upper.probe])
        if is_around and orders[upper] != orders[lower] and sort_alike(set(kinds)):
            yield upper, lower


def is_band(comparisons: Sequence[Comparison]) -> bool:
    return len({one.kind in _BELOW for one in comparisons if one.kind is not exp.NEQ}) == 2


@dataclass(frozen=True)
class RunningSums:
    names: Names
    context: Context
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

    @property
    def _bounds(self) -> list[Comparison]:
        return [one for one in self.comparisons if one.kind is not exp.NEQ]

    def query(self) -> exp.Query:
        first = self.comparisons[0]
        if first.kind is not exp.NEQ:
            return self._in_band() if is_band(self.comparisons) else self._under(self._bounds)
        if not self.may_subtract:
            return sql.union_all([self._under([replace(first, kind=k)]) for k in (exp.LT, exp.GT)])
        everything, equal = self._totals([]), self._totals([first.summed])
        on = [*self._same(_SECOND), self._compare(first, exp.EQ, _SECOND)]
        joins = [
            sql.join(sql.aliased(everything, _FIRST), self._same(_FIRST)),
            sql.join(sql.aliased(equal, _SECOND), on, side="LEFT"),
        ]
        names = list(map(self.names.measure, self.measures))
        return self._difference(sql.columns(names, _FIRST), sql.columns(names, _SECOND), joins)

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
            if kind is exp.EQ and self.context.type_of(a) == self.context.type_of(b)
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
        source = sql.aliased(sql.table(self.other), "other")
        query = sql.select(columns, source, *joins, where=where)
        query.set("distinct", exp.Distinct() if self.passed is None else None)
        return sql.aliased(query, _POINTS)

    def _same(self, table: str) -> list[Expr]:
        return [
            sql.same_key(self._cell(term, _POINTS), self._cell(term, table)) for term in self.kept
        ]

    def _compare(self, comparison: Comparison, kind: type[Expr], table: str) -> Expr:
        cells = self._cell(comparison.probe, _POINTS), self._cell(comparison.summed, table)
        return FLIPPED.get(kind, kind)(this=cells[0], expression=cells[1])

    def _each(self) -> dict[str, Expr]:
        names = {self.names.measure(measure): measure for measure in self.measures}
        return {name: sql.call(aggregate_of(m), sql.column(name)) for name, m in names.items()}

    def _totals(self, more: list[Term]) -> exp.Select:
        keys = self.names.cells([*self.kept, *more])
        columns = sql.columns(keys) | self._each()
        return sql.select(columns, sql.table(self.summed), where=self._rows(), group=keys)

    def _rows(self) -> list[Expr]:
        """Those that may have a match, and be within all the bounds."""
        cells = list(dict.fromkeys(one.summed for one in self._bounds))
        keys = (cell for cell, _, kind in self.keys if kind is exp.EQ)
        present = dict.fromkeys([*(one.summed for one in self.comparisons), *keys])
        where = [sql.not_null(self._cell(cell)) for cell in present]
        if len(cells) > 1 and len({ordered_by(cell, self.context) for cell in cells}) > 1:
            # Spans around a point. One that ends before it starts must not be subtracted.
            is_closed = all(one.kind in (exp.LTE, exp.GTE) for one in self._bounds)
            where.append((sql.at_most if is_closed else sql.less)(*map(self._cell, cells)))
        return where

    def _look_up(
        self, bounds: Sequence[Comparison], totals: Mapping[str, Expr], *, is_excess: bool = False
    ) -> tuple[dict[str, Expr], list[exp.Join]]:
        """Running totals up to the tightest bound, or of the rows that fall short of it."""
        unequal = [one for one in self.comparisons[1:] if one.kind is exp.NEQ]
        found, joins = list[dict[str, Expr]](), []
        for at, bound in enumerate(bounds):
            alias = sql.unquoted(f"{_SECOND if is_excess else _FIRST}{at or ''}")
            bound = replace(bound, kind=OPPOSITE[bound.kind]) if is_excess else bound
            joins.append(self._running(bound, [], totals, alias, "LEFT" if is_excess else None))
            found.append(sql.columns(totals, alias))
            if unequal:
                alias = sql.unquoted(f"{alias}_equal")
                joins.append(self._running(bound, unequal, totals, alias, "LEFT"))
                found[-1] = {n: _less(found[-1][n], sql.column(n, alias)) for n in totals}
        counts = [one[self.names.measure(COUNT)] for one in found]
        tightest = sql.call("GREATEST" if is_excess else "LEAST", *(n.copy() for n in counts))

        def chosen(name: str) -> Expr:
            *others, last = (one[name].copy() for one in found)
            tests = (sql.equal(count.copy(), tightest.copy()) for count in counts)
            return sql.case(list(zip(tests, others, strict=False)), last) if others else last

        return {name: chosen(name) for name in totals}, joins

    def _running(
        self,
        bound: Comparison,
        equal: Sequence[Comparison],
        totals: Mapping[str, Expr],
        alias: str,
        side: str | None,
    ) -> exp.Join:
        """Finds the totals of the rows within the bound whose cells of `equal` are the point's."""
        kept = self.names.cells([*self.kept, *(one.summed for one in equal)])
        cell = self._cell(bound.summed)
        order = exp.Ordered(this=cell.copy(), desc=bound.kind not in _BELOW, nulls_first=False)
        columns = sql.columns([*kept, cell.name])
        columns |= {n: sql.over(total.copy(), kept, [order.copy()]) for n, total in totals.items()}
        running = sql.select(columns, sql.table(self.summed), where=self._rows())
        on = [*self._same(alias), *(self._compare(one, exp.EQ, alias) for one in equal)]
        join = sql.join(
            sql.aliased(running, alias), [*on, self._compare(bound, bound.kind, alias)], side
        )
        join.set("method", "ASOF")
        return join

    def _under(self, bounds: Sequence[Comparison]) -> exp.Select:
        values, joins = self._look_up(bounds, self._each())
        if len(bounds) < len(self.comparisons):
            return self._difference(values, {}, joins)
        return sql.select(self._keys() | values, self._points(), *joins)

    def _in_band(self) -> exp.Select:
        count = self.names.measure(COUNT)
        totals = self._each() if self.may_subtract else {count: sql.count()}
        first, joins = self._look_up([one for one in self._bounds if one.kind in _BELOW], totals)
        lower = [one for one in self._bounds if one.kind not in _BELOW]
        second, more = self._look_up(lower, totals, is_excess=True)
        if self.may_subtract:
            return self._difference(first, second, joins + more)
        return self._framed(first[count], sql.call("COALESCE", second[count], 0), joins + more)

    def _framed(self, last: Expr, before: Expr, joins: list[exp.Join]) -> exp.Select:
        """Each point is put among the rows, after the last of its band, and a window looks back."""
        kept, keys = self.names.cells(self.kept), self._keys()
        cells = map(self._cell, dict.fromkeys(one.summed for one in self.comparisons))
        rows = sql.columns([*kept, *self._each()])
        rows |= {_PLACE: sql.over(exp.RowNumber(), kept, cells), _BACK: sql.literal(None)}
        back = sql.subtract(sql.subtract(last.copy(), before.copy()), 1)
        points = keys | {_PLACE: last.copy(), _BACK: back}
        both = exp.Union(
            this=sql.select(rows, sql.table(self.summed), where=self._rows()),
            expression=sql.select(points, self._points(), *joins, where=[sql.less(before, last)]),
            distinct=False,
            by_name=True,
        )
        values = {name: sql.over(total, kept, [_PLACE]) for name, total in self._each().items()}
        for window in values.values():
            start = sql.call("COALESCE", sql.column(_BACK), 0)
            frame = {"start": start, "start_side": "PRECEDING", "end": "CURRENT ROW"}
            window.set("spec", exp.WindowSpec(kind="RANGE", **frame))
        query = sql.select(sql.columns(keys) | values, sql.aliased(both, "placed"))
        query.set("qualify", exp.Qualify(this=sql.not_null(sql.column(_BACK))))
        return query

    def _keys(self) -> dict[str, Expr]:
        names = [*self.names.cells([*self.kept, *self.probes]), *(self.passed or ())]
        return sql.columns(names, _POINTS)

    def _difference(
        self, first: Mapping[str, Expr], second: Mapping[str, Expr], joins: list[exp.Join]
    ) -> exp.Select:
        def less(name: str) -> Expr:
            return _less(first[name].copy(), second[name].copy()) if second else first[name].copy()

        # NULL rather than zero, since a count of nothing must not turn an infinity into NaN.
        values = {name: sql.call("NULLIF", less(name), 0) for name in first}
        where = [sql.less(0, less(self.names.measure(COUNT)))]
        return sql.select(self._keys() | values, self._points(), *joins, where=where)


def _less(total: Expr, part: Expr) -> Expr:
    return sql.subtract(total, sql.call("COALESCE", part, 0))
