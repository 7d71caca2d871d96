"""One statement that computes a SELECT by passing messages: a CTE for each step.

A message has a column for each measure:

    SELECT a.x, SUM(a.bjt_rows * b.bjt_rows), SUM(a.bjt_measure_1 * b.bjt_rows)
    FROM a JOIN b ON a.y = b.y GROUP BY a.x
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.combination import Operand, combination
from bjt_sql.algebra.marginalization import marginalization, marginalization_of
from bjt_sql.inference.columnar.walker import Walker
from bjt_sql.model import types
from bjt_sql.model.names import working_name
from bjt_sql.planner.problem import Domain
from bjt_sql.planner.search import search
from bjt_sql.planner.steps import Step, needed
from bjt_sql.sql import Expr, unquoted
from bjt_sql.tasks.query import sizes
from bjt_sql.tasks.query.joins import Table, Unchanged, brief
from bjt_sql.tasks.query.measures import COUNT, Aggregate, Factor, Measure, Measures
from bjt_sql.tasks.query.selects import (
    Grouping,
    Select,
    absent_column,
    aggregate_column,
    group_column,
)
from bjt_sql.tasks.query.transactions import check_measures

_BIGINT_LIMIT = 2**63


class Rewriting(Walker):
    def __init__(self, select: Select) -> None:
        super().__init__(select.join.names)
        self.select, self._join = select, select.join
        measures = Measures(self._join)
        self._aggregates = [
            measures.aggregate(node, kind)
            for node, kind in zip(select.aggregates.values(), self._aggregate_types(), strict=True)
        ]
        wanted = [m for one in self._aggregates for m in (*(m for _, m in one.terms), one.count)]
        self._measures = list(dict.fromkeys([COUNT, *(m for m in wanted if m is not None)]))
        self._check_digits()
        if self._join.engine.aborts_on_error():
            check_measures(self._join, self._measures, measures.floats)
        # A grouping within another is summed from the other's marginal.
        sets = list(dict.fromkeys(select.sets))
        self._targets = [one for one in sets if not any(one < other for other in sets)]
        problem, rows = sizes.measure(self._join, self._targets, measures.floats)
        self.may_overflow = math.prod(rows) >= _BIGINT_LIMIT
        """Whether a count might not fit the type that the database gives it."""
        self.planned = search(problem)
        self._results = [step for step in self.planned.schedule.marginals if step is not None]
        self._names: dict[Measure, str] = {}
        self._reach: dict[Step, frozenset[Table]] = {}
        """The tables that each message sums over."""
        for step in needed(self._results):
            own = [] if step.valuation is None else [self._join.tables[step.valuation]]
            self._reach[step] = frozenset(own).union(*(self._reach[one] for one in step.operands))
        self._named: dict[str, exp.Query] = {}
        self.walk(self._results, self._keep)

    def _aggregate_types(self) -> list[str]:
        if not self.select.aggregates:
            return []
        query = self.select.query
        probe = sql.select([node.copy() for node in self.select.aggregates.values()])
        probe.set("from_", query.args["from_"].copy())
        probe.set("joins", [join.copy() for join in query.args["joins"]])
        if (described := self._join.describe(probe)) is None:
            raise Unchanged("the types of its aggregates are not known apart from the query")
        return [kind for _, kind in described]

    def _check_digits(self) -> None:
        most = self._join.engine.exact_digits
        for node, one in zip(self.select.aggregates.values(), self._aggregates, strict=True):
            if one.function in ("SUM", "AVG") and (types.scale(one.type) or 0) > most:
                raise Unchanged(f"{brief(node)} has over {most} digits after the point")

    def _keep(self, step: Step, query: exp.Query) -> Expr:
        name = f"step_{len(self._named) + 1}"
        if step.valuation is not None:
            name = working_name(self._join.tables[step.valuation].name, step.valuation)
        self._named[f"bjt_{name}"] = query
        return sql.table(unquoted(f"bjt_{name}"))

    def statement(self, *, wide_counts: bool = False) -> exp.Query:
        marginals = dict(zip(self._targets, self._results, strict=True))
        parts = []
        for grouping in self.select.sets:
            source = min((s for t, s in marginals.items() if grouping <= t), key=lambda s: s.rows)
            table = self.messages[source].source.copy()
            parts.append(self._grouping(grouping, table, wide_counts=wide_counts))
        outer = self.select.outer.copy()
        outer.set("from_", exp.From(this=sql.aliased(sql.union_all(parts), "bjt_groups")))
        named = {name: query.copy() for name, query in self._named.items()}
        return self._join.scoped(sql.with_tables(outer, named))

    def _within(self, tables: frozenset[Table]) -> Iterator[Measure]:
        """The columns of a message from these tables: each measure, less others' factors."""
        return iter(
            dict.fromkeys(frozenset(f for f in m if f.table in tables) for m in self._measures)
        )

    def _name(self, measure: Measure) -> str:
        name = "bjt_rows" if measure == COUNT else f"bjt_measure_{len(self._names)}"
        return self._names.setdefault(measure, unquoted(name))

    def read(self, step: Step, wanted: Domain) -> tuple[exp.Query, Sequence[str]]:
        (table,) = self._reach[step]
        keys = {self.columns[v]: table.cells[v].copy() for v in sorted(wanted)}
        factors = {self._name(m): next(iter(m)) for m in self._within(frozenset([table])) if m}
        cells = table.select(
            keys | {n: f.cell.copy() for n, f in factors.items()}
            or {unquoted("one"): sql.literal(1)}
        )
        totals = {self._name(COUNT): sql.cast(sql.count(), self._join.engine.widest_integer)}
        for name, factor in factors.items():
            total = sql.call(factor.aggregate, sql.column(name))
            totals[name] = sql.cast(total, factor.type) if factor.type else total
        return marginalization_of(cells, keys, totals), list(keys)

    def compute(self, step: Step, operands: Sequence[Operand], keys: Sequence[str]) -> exp.Query:
        joined, columns = combination(operands).only(keys), {}
        for measure in self._within(self._reach[step]):
            parts = [
                sql.column(self._name(part), alias)
                for alias, operand in zip(joined.aliases, step.operands, strict=True)
                if (part := frozenset(f for f in measure if f.table in self._reach[operand]))
                or _aggregate(measure) == "SUM"
            ]
            value = reduce(sql.multiply, parts)
            total = sql.call(_aggregate(measure), value) if step.domain != step.scope else value
            columns[self._name(measure)] = total
        if step.domain == step.scope:
            return sql.project(joined.rows, {**joined.keys, **columns})
        return marginalization(joined.rows, joined.keys, columns)

    def _grouping(self, grouping: Grouping, source: Expr, *, wide_counts: bool) -> exp.Select:
        """One grouping set's rows. The empty one has a row even if the join has none."""
        columns: dict[str, Expr] = {}
        for variable in self.select.groups.values():
            key = sql.column(self.columns[variable])
            columns[group_column(variable)] = key if variable in grouping else self._null(variable)
            if len(self.select.sets) > 1 or self.select.outer.find(exp.Cast):
                columns[absent_column(variable)] = sql.literal(int(variable not in grouping))
        for index, aggregate in enumerate(self._aggregates):
            columns[aggregate_column(index)] = self._finished(aggregate, wide_counts=wide_counts)
        keys = self.keys(grouping)
        return sql.select(
            columns | ({} if self._aggregates else {unquoted("bjt_one"): sql.count()}),
            source,
            group=keys,
        )

    def _null(self, variable: int) -> Expr:
        if self._join.engine.infers_null_types:
            return exp.Null()
        table = next(table for table in self._join.tables if variable in table.cells)
        return sql.cast(None, self._join.type_of(table, table.cells[variable]))

    def _finished(self, aggregate: Aggregate, *, wide_counts: bool) -> Expr:
        def total(measure: Measure) -> Expr:
            return sql.call(_aggregate(measure), sql.column(self._name(measure)))

        if aggregate.function == "COUNT":
            count = sql.call("COALESCE", total(aggregate.count or COUNT), 0)
            return sql.cast(
                count, self._join.engine.widest_integer if wide_counts else aggregate.type
            )
        (sign, first), *rest = aggregate.terms
        value = total(first) if sign > 0 else exp.Neg(this=total(first))
        for sign, measure in rest:
            value = (sql.add if sign > 0 else sql.subtract)(value, total(measure))
        if aggregate.function == "AVG":
            count = total(aggregate.count or COUNT)
            if types.is_float(aggregate.type):
                value, count = sql.cast(value, types.DOUBLE), sql.cast(count, types.DOUBLE)
            value = exp.Div(
                this=sql.wrapped(value),
                expression=count,
                typed=self._join.engine.division == "typed",
            )
        return value if aggregate.function in ("MIN", "MAX") else sql.cast(value, aggregate.type)


def _aggregate(measure: Measure) -> str:
    factor: Factor | None = next(iter(measure), None)
    return "SUM" if factor is None else factor.aggregate
