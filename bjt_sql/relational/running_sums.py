"""Summing a variable out under a comparison, without forming its pairs.

For `a.t < b.t`, a's message becomes one over b.t: for each such time, the running sum of a's rows
that come before it. With a key k, and the count as the only measure:

    SELECT points.k, points.t, upto.rows
    FROM (SELECT DISTINCT k, t FROM b) AS points
    ASOF JOIN (SELECT k, t, SUM(rows) OVER (PARTITION BY k ORDER BY t) AS rows FROM a) AS upto
      ON points.k IS NOT DISTINCT FROM upto.k AND points.t > upto.t

Here a's is the *summed* message and b's the *probing* one. The *points* are the configurations for
which a sum is wanted. Of several bounds on one side, the tightest is that with the fewest rows.
A band is the difference of two running sums, or a window's frame. `<>` is all less the equal.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.relational.context import Context, Names
from bjt_sql.relational.inequalities import FLIPPED, OPPOSITE, Comparison, is_band, sort_key_of
from bjt_sql.relational.measures import COUNT, Measure, aggregate_of, is_exact
from bjt_sql.relational.terms import Term
from bjt_sql.sql import Expr

# These are the aliases of the points, of the sums at each point, and of the sums to subtract.
_POINTS, _UP_TO, _EXCESS = "points", "upto", "less"
# These columns give a row's rank in its partition, and how many ranks a point's frame looks back.
_RANK, _BACK = "place", "back"


@dataclass(frozen=True)
class RunningSums:
    """Writes the query that gives each point the summed message's measures under comparisons."""

    names: Names
    context: Context
    comparisons: tuple[Comparison, ...]
    """Some bounds, one `<>`, or both in that order."""
    summed: str
    """The name of the summed message."""
    kept: Sequence[Term]
    """The summed message's variables that stay, by which its sums are partitioned."""
    measures: Sequence[Measure]
    """The summed message's measures, among them COUNT."""
    keys: Sequence[tuple[Term, Term, type[Expr]]]
    """The join's equalities, each as the summed key, the probing key and the operator."""
    probing: str
    """The name of the probing message."""
    passed: Mapping[str, str] | None
    """The probing message's columns to pass on, as new name to old, if each of its rows is a point.

    With None, the points are its distinct values, and the result is joined to it later.
    """

    @property
    def probes(self) -> list[Term]:
        """The probing message's variables that are compared."""
        return list(dict.fromkeys(comparison.probe for comparison in self.comparisons))

    @property
    def _bounds(self) -> list[Comparison]:
        """The comparisons by order, which are all but those with `<>`."""
        return [comparison for comparison in self.comparisons if comparison.is_bound]

    @property
    def _may_subtract(self) -> bool:
        """Whether all measures are exact, so that one sum can be taken from another."""
        return all(map(is_exact, self.measures))

    def query(self) -> exp.Query:
        """Return the query for the measures at each point that some summed row matches."""
        first = self.comparisons[0]
        if is_band(self.comparisons):
            return self._in_band()
        if first.is_bound:
            return self._on_one_side(self._bounds)
        if self._may_subtract:
            return self._all_less_equal(first)
        below_and_above = (replace(first, operator=operator) for operator in (exp.LT, exp.GT))
        return sql.union_all([self._on_one_side([bound]) for bound in below_and_above])

    def _on_one_side(self, bounds: Sequence[Comparison]) -> exp.Select:
        """Select the measures at each point, under bounds that are all upper or all lower."""
        sums, joins = self._look_up(bounds, self._aggregates())
        if len(bounds) < len(self.comparisons):  # The rows that a `<>` takes out may be all.
            return self._difference(sums, {}, joins)
        return sql.select(self._point_columns() | sums, self._points(), *joins)

    def _all_less_equal(self, unequal: Comparison) -> exp.Select:
        """Select the measures at each point under a `<>`: all rows' less the equal rows'."""
        all_rows, equal_rows = self._grouped([]), self._grouped([unequal.summed])
        on = [*self._same_partition(_EXCESS), self._condition(unequal, exp.EQ, _EXCESS)]
        joins = [
            sql.join(sql.aliased(all_rows, _UP_TO), self._same_partition(_UP_TO)),
            sql.join(sql.aliased(equal_rows, _EXCESS), on, side="LEFT"),
        ]
        names = list(map(self.names.measure, self.measures))
        return self._difference(sql.columns(names, _UP_TO), sql.columns(names, _EXCESS), joins)

    def _in_band(self) -> exp.Select:
        """Select the measures at each point, between upper and lower bounds.

        Exact measures are the sums up to the upper bound, less those short of the lower bound. For
        other measures the rows are only counted in that way, which gives a window its frame.
        """
        count = self.names.measure(COUNT)
        aggregates = self._aggregates() if self._may_subtract else {count: sql.count()}
        upper = [bound for bound in self._bounds if bound.is_upper_bound]
        lower = [bound for bound in self._bounds if not bound.is_upper_bound]
        sums, upper_joins = self._look_up(upper, aggregates)
        excess, lower_joins = self._look_up(lower, aggregates, is_excess=True)
        joins = upper_joins + lower_joins
        if self._may_subtract:
            return self._difference(sums, excess, joins)
        return self._in_frame(sums[count], sql.call("COALESCE", excess[count], 0), joins)

    def _in_frame(self, last: Expr, before: Expr, joins: list[exp.Join]) -> exp.Select:
        """Select the measures at each point over the summed rows with `before < rank <= last`.

        `joins` supply those two ranks. Each point is put among the rows, at the last of its band,
        and a window looks back from there:

            SELECT ..., MIN(x) OVER (
              PARTITION BY k ORDER BY place RANGE BETWEEN back PRECEDING AND CURRENT ROW)
            FROM (<the ranked rows> UNION ALL BY NAME <the points>) QUALIFY back IS NOT NULL
        """
        partition = self.names.variables(self.kept)
        point_columns = self._point_columns()
        order = map(self._column, dict.fromkeys(one.summed for one in self.comparisons))
        rows = sql.columns([*partition, *self._aggregates()])
        rows |= {_RANK: sql.over(exp.RowNumber(), partition, order), _BACK: sql.literal(None)}
        back = sql.subtract(sql.subtract(last.copy(), before.copy()), 1)
        points = point_columns | {_RANK: last.copy(), _BACK: back}
        both = exp.Union(
            this=self._from_summed(rows),
            expression=sql.select(points, self._points(), *joins, where=[sql.less(before, last)]),
            distinct=False,
            by_name=True,
        )
        columns = sql.columns(point_columns)
        for name, aggregate in self._aggregates().items():
            start = sql.call("COALESCE", sql.column(_BACK), 0)
            frame = exp.WindowSpec(
                kind="RANGE", start=start, start_side="PRECEDING", end="CURRENT ROW"
            )
            columns[name] = sql.over(aggregate, partition, [_RANK])
            columns[name].set("spec", frame)
        query = sql.select(columns, sql.aliased(both, "placed"))
        query.set("qualify", exp.Qualify(this=sql.not_null(sql.column(_BACK))))
        return query

    def _difference(
        self, sums: Mapping[str, Expr], excess: Mapping[str, Expr], joins: list[exp.Join]
    ) -> exp.Select:
        """Select each measure of `sums` less its `excess`, at the points where some row is left.

        `joins` supply the columns of both. An empty `excess` subtracts nothing.
        """

        def remainder(name: str) -> Expr:
            return _minus(sums[name].copy(), excess[name].copy()) if excess else sums[name].copy()

        # Zero becomes NULL, since a count of nothing must not turn an infinity into NaN.
        values = {name: sql.call("NULLIF", remainder(name), 0) for name in sums}
        where = [sql.less(0, remainder(self.names.measure(COUNT)))]
        return sql.select(self._point_columns() | values, self._points(), *joins, where=where)

    def _look_up(
        self,
        bounds: Sequence[Comparison],
        aggregates: Mapping[str, Expr],
        *,
        is_excess: bool = False,
    ) -> tuple[dict[str, Expr], list[exp.Join]]:
        """Return each aggregate at a point under the tightest bound, and the joins that it reads.

        With `is_excess`, the aggregates are of the rows that fail the tightest bound instead, and
        NULL if there are none. If a `<>` follows the bounds, the equal rows are subtracted.
        """
        unequal = [comparison for comparison in self.comparisons[1:] if not comparison.is_bound]
        stem, side = (_EXCESS, "LEFT") if is_excess else (_UP_TO, None)
        sums_by_bound, joins = [], []
        for index, bound in enumerate(bounds):
            alias = sql.unquoted(f"{stem}{index or ''}")
            if is_excess:
                bound = replace(bound, operator=OPPOSITE[bound.operator])
            joins.append(self._asof_join(bound, [], aggregates, alias, side))
            sums = sql.columns(aggregates, alias)
            if unequal:
                alias = sql.unquoted(f"{alias}_equal")
                joins.append(self._asof_join(bound, unequal, aggregates, alias, "LEFT"))
                sums = {name: _minus(sums[name], sql.column(name, alias)) for name in sums}
            sums_by_bound.append(sums)
        counts = [sums[self.names.measure(COUNT)] for sums in sums_by_bound]
        tightest = sql.call("GREATEST" if is_excess else "LEAST", *(n.copy() for n in counts))

        def under_tightest(name: str) -> Expr:
            *others, last = (sums[name].copy() for sums in sums_by_bound)
            tests = (sql.equal(count.copy(), tightest.copy()) for count in counts)
            return sql.case(zip(tests, others, strict=False), last)

        return {name: under_tightest(name) for name in aggregates}, joins

    def _asof_join(
        self,
        bound: Comparison,
        equal: Sequence[Comparison],
        aggregates: Mapping[str, Expr],
        alias: str,
        side: str | None,
    ) -> exp.Join:
        """Return the ASOF JOIN that gives each point the aggregates of the rows within a bound.

        Only the rows count that equal the point in the operands of `equal`. `side` is "LEFT" to
        keep a point that has no such row, and None to drop it.
        """
        partition = self.names.variables([*self.kept, *(one.summed for one in equal)])
        sort_key = self._column(bound.summed)
        order = exp.Ordered(this=sort_key, desc=not bound.is_upper_bound, nulls_first=False)
        columns = sql.columns([*partition, sort_key.name])
        for name, aggregate in aggregates.items():
            columns[name] = sql.over(aggregate.copy(), partition, [order.copy()])
        running = sql.aliased(self._from_summed(columns), alias)
        on = self._same_partition(alias)
        on += [self._condition(comparison, exp.EQ, alias) for comparison in equal]
        on.append(self._condition(bound, bound.operator, alias))
        join = sql.join(running, on, side)
        join.set("method", "ASOF")
        return join

    def _points(self) -> Expr:
        """Return the subquery `points`, with the kept variables, the probes and the passed columns.

        If the kept variables are just the join's keys, the probing message has them all. Otherwise
        it is joined to the distinct configurations that the summed message has of them.
        """
        kept = self.names.variables(self.kept)
        columns = sql.columns(self.names.variables(self.probes), "other")
        columns |= {new: sql.column(old, "other") for new, old in (self.passed or {}).items()}
        not_null, joins = list(self.probes), []
        partners = {
            key: partner
            for key, partner, operator in self.keys
            if operator is exp.EQ and self.context.type_of(key) == self.context.type_of(partner)
        }
        if len(partners) == len(self.keys) == len(self.kept):
            for key, partner in partners.items():
                columns[self.names.variable(key)] = self._column(partner, "other")
            not_null += partners.values()
        else:
            columns |= sql.columns(kept, "kept")
            configurations = sql.select(kept, sql.table(self.summed), group=kept)
            on = [
                operator(this=self._column(key, "kept"), expression=self._column(partner, "other"))
                for key, partner, operator in self.keys
            ]
            joins.append(sql.join(sql.aliased(configurations, "kept"), on))
        where = [sql.not_null(self._column(term, "other")) for term in not_null]
        source = sql.aliased(sql.table(self.probing), "other")
        query = sql.select(columns, source, *joins, where=where)
        query.set("distinct", exp.Distinct() if self.passed is None else None)
        return sql.aliased(query, _POINTS)

    def _point_columns(self) -> dict[str, Expr]:
        """Return all columns of the subquery `points`, by name."""
        names = [*self.names.variables([*self.kept, *self.probes]), *(self.passed or ())]
        return sql.columns(names, _POINTS)

    def _grouped(self, more_keys: list[Term]) -> exp.Select:
        """Select the summed message's measures, grouped by the kept variables and these."""
        keys = self.names.variables([*self.kept, *more_keys])
        return self._from_summed(sql.columns(keys) | self._aggregates(), group=keys)

    def _from_summed(self, columns: Mapping[str, Expr], group: Sequence[str] = ()) -> exp.Select:
        """Select from those rows of the summed message that might match some point."""
        keys = (key for key, _, operator in self.keys if operator is exp.EQ)
        not_null = dict.fromkeys([*(comparison.summed for comparison in self.comparisons), *keys])
        where = [sql.not_null(self._column(term)) for term in not_null]
        ends = list(dict.fromkeys(bound.summed for bound in self._bounds))
        if len(ends) > 1 and len({sort_key_of(end, self.context) for end in ends}) > 1:
            # The rows are spans. One that ends before it starts must not be subtracted.
            is_closed = all(bound.operator in (exp.LTE, exp.GTE) for bound in self._bounds)
            precedes = sql.at_most if is_closed else sql.less
            where.append(precedes(*map(self._column, ends)))
        return sql.select(columns, sql.table(self.summed), where=where, group=group)

    def _aggregates(self) -> dict[str, Expr]:
        """Return the aggregate of each measure's column, such as `SUM(rows)`, by column name."""
        measures = {self.names.measure(measure): measure for measure in self.measures}
        return {name: sql.call(aggregate_of(m), sql.column(name)) for name, m in measures.items()}

    def _same_partition(self, alias: str) -> list[Expr]:
        """Return the conditions that a point and a row of `alias` agree in the kept variables."""
        return [sql.same_key(self._column(v, _POINTS), self._column(v, alias)) for v in self.kept]

    def _condition(self, comparison: Comparison, operator: type[Expr], alias: str) -> Expr:
        """Return `alias.summed <operator> points.probe`, but written with the point on the left."""
        return FLIPPED.get(operator, operator)(
            this=self._column(comparison.probe, _POINTS),
            expression=self._column(comparison.summed, alias),
        )

    def _column(self, variable: Term, alias: str | None = None) -> Expr:
        """Return the column that holds a variable, in the table `alias` if one is given."""
        return sql.column(self.names.variable(variable), alias)


def _minus(total: Expr, part: Expr) -> Expr:
    """Return `total - COALESCE(part, 0)`."""
    return sql.subtract(total, sql.call("COALESCE", part, 0))
