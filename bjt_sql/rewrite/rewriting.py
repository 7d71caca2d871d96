"""One SELECT as a query that passes messages, and then finishes its groups from the marginals."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.relational.join_trees import JoinOrderer
from bjt_sql.relational.measures import is_sum
from bjt_sql.relational.message_queries import grouped, message_queries
from bjt_sql.relational.messages import JoinMessage, Messages
from bjt_sql.relational.scans import Scans
from bjt_sql.relational.sizes import TINY, Sizes
from bjt_sql.relational.terms import CannotRewrite, Term, parts, tables_of
from bjt_sql.rewrite.aggregates.aggregates import Aggregates
from bjt_sql.rewrite.aggregates.requests import Request
from bjt_sql.rewrite.binding.selects import Grouping, Select
from bjt_sql.rewrite.comparisons.differences import with_differences
from bjt_sql.rewrite.comparisons.recasting import is_separate
from bjt_sql.rewrite.comparisons.splitting import Case, Splitter
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr

# Each case costs a statement some 20 ms, in which it could form this many pairs.
_FEW_PAIRS = 3e7


class Rewriting:
    def __init__(self, select: Select, *, count_once: bool, splits: bool) -> None:
        """Unless it `splits` the rows into cases at once, it does so if their sizes call for it."""
        self.select, self._statement = select, select.statement
        self._count_once, self._splits = count_once, splits
        self.scans = Scans(self._statement, select.join)
        self.sizes = Sizes(self._statement, self.scans)
        self._request()

    def measure(self, *, everything: bool) -> None:
        measures = self.aggregates.measures
        self.sizes.measure(
            self.variables(), measures.floats, measures.cancelling, everything=everything
        )
        must_split = not self._splits and any(map(self._has_many_pairs, self.variables()))
        self._splits |= must_split
        if self.sizes.centres or must_split:
            self._request()

    def _has_many_pairs(self, term: Term) -> bool:
        if len(term.tables) < 2 or term.kind is exp.EQ or is_separate(term, self._statement):
            return False
        sizes = self.sizes
        each = (sizes.configurations(parts([term], frozenset([t]))) for t in term.tables)
        values = sorted(each)[-2]
        rows = max(sizes.rows[table] for table in term.tables)
        return values >= SETTINGS.least_running_sum_values and (
            rows < TINY or values * rows > _FEW_PAIRS
        )

    def _request(self) -> None:
        self._splitter = Splitter(self._statement, is_wanted=self._splits)
        self.aggregates = Aggregates(
            self.select, self.sizes.centres, self._splitter, count_once=self._count_once
        )
        self._requests = self.aggregates.requests
        totals = self._requests.totals
        self._base = next((request for request in totals if not request.conditions), Request())
        """Its marginal has every group."""
        self._requests.add(self._base)
        self._cases = {request: self._cases_of(request) for request in totals}
        self.marginals: dict[tuple[Request, Grouping], list[tuple[Case, JoinMessage]]] = {}
        self._messages = Messages(self._statement, self.sizes)
        self.messages: list[JoinMessage] = []
        self._queries: dict[str, exp.Query] = {}
        self._absent: dict[Term, str] = {}

    def factors(self) -> Iterator[Term]:
        for totals in self._requests.totals.values():
            yield from (factor.term for measure in totals.measures for factor in measure)

    def _cases_of(self, request: Request) -> list[Case]:
        """Each with a value for every variable."""
        statement = self._statement
        variables = list(dict.fromkeys([*self.select.groups, *request.variables]))
        conditions = [*self.select.join.conditions, *request.conditions]
        # Each case numbers a table's rows in its own way, so repeats must stay within one case.
        cases = [
            Case([*conditions, *one.conditions()], {v: one.value(v) for v in variables})
            for one in request.identities
        ] or self._splitter.by_value(conditions, variables)
        return [
            replace(
                case,
                values={v: with_differences(case.values.get(v, v), statement) for v in variables},
            )
            for case in cases
        ]

    def variables(self) -> list[Term]:
        """The expressions whose one-table parts a message may have to carry."""
        cases = [case for some in self._cases.values() for case in some]
        conditions = [*self.select.join.all_conditions(), *(c for o in cases for c in o.conditions)]
        across = [term for term in (*conditions, *self.factors()) if len(term.tables) > 1]
        return list(dict.fromkeys([*(v for case in cases for v in case.values.values()), *across]))

    def conditions(self) -> list[Term]:
        """Beyond those of the query."""
        found = (term for some in self._cases.values() for case in some for term in case.conditions)
        return [term for term in dict.fromkeys(found) if term not in self.select.join.conditions]

    def _ordered(self, grouping: Grouping) -> list[Term]:
        return [term for term in self.select.groups if term in grouping]

    def plan(self) -> None:
        if not self._statement.engine.semantics.joins_on_subqueries:
            for term in self.variables():
                if len(term.tables) > 1 and any(part.is_a(exp.Query) for part in term.walk()):
                    raise CannotRewrite(
                        f"Spark takes no subquery of two tables in a join, as in {term}"
                    )
        for request, cases in self._cases.items():
            for case in cases:
                self._ask(request, case)
        self.messages, context = self._messages.plan(), self._statement
        self._queries = message_queries(
            self.messages, context, self.scans, self._requests.names, context.engine.widest_integer
        )

    def _ask(self, request: Request, case: Case) -> None:
        type_of, measures = self._statement.type_of, self._requests.totals[request].measures
        sets = list(dict.fromkeys(self.select.sets))
        # A grouping within another is summed from the other's marginal, if rows have weights.
        largest = [s for s in sets if request.unweighted or not any(s < other for other in sets)]
        targets = [
            list(filter(None, (case.carried(v) for v in (*self._ordered(s), *request.variables))))
            for s in largest
        ]
        join = replace(self.select.join, conditions=tuple(case.conditions)).simplified(type_of)
        factors = [factor for measure in measures for factor in measure]
        if not any(map(is_sum, measures)):
            read = tables_of(term for target in targets for term in target)
            join = join.pruned(read.union(*(factor.tables for factor in factors)))
        across = list(dict.fromkeys(f.term for f in factors if len(f.tables) > 1))
        branches = JoinOrderer(self.sizes, type_of, request.unweighted).arrange(
            join, targets, across
        )
        for grouping in sets:
            fitting = (at for at, one in enumerate(largest) if grouping <= one)
            at = min(
                fitting, key=lambda i: (len(largest[i]), self.sizes.configurations(targets[i]))
            )
            message = self._messages.ask(branches[at], targets[at], measures)
            message.is_last = True
            self.marginals.setdefault((request, grouping), []).append((case, message))

    def _marginal(self, request: Request, grouping: Grouping) -> Expr:
        """The rows of all its cases."""
        names, found = self._requests.names, self.marginals[request, grouping]
        variables = list(dict.fromkeys([*self._ordered(grouping), *request.variables]))
        if len(found) == 1 and all(found[0][0].carried(v) == v for v in variables):
            return sql.table(found[0][1].name)
        measures = list(map(names.measure, self._requests.totals[request].measures))
        selects = []
        for case, message in found:
            cells = {
                names.variable(v): self._requests.variable(c)
                if (c := case.carried(v))
                else case.values[v].sql()
                for v in variables
            }
            columns = cells | sql.columns(measures) or {"one": sql.literal(1)}
            selects.append(sql.select(columns, sql.table(message.name)))
        return sql.aliased(sql.union_all(selects), "cases")

    def query(self, most_rows: float) -> exp.Query:
        """`most_rows` bounds the size of the join, if that was measured."""
        select, requests = self.select, self._requests

        def value_of(term: Term) -> Expr:
            if term in select.written_groups:
                return requests.variable(term)
            return sql.wrapped(self.aggregates.value(term, most_rows=most_rows))

        def absent(term: Term) -> Expr:
            if term not in self._absent:
                self._absent[term] = self._statement.new_name("absent")
            return sql.column(self._absent[term])

        outer = select.finished(value_of, absent)
        groups = sql.union_all(list(map(self._groups, select.written_sets, select.sets)))
        for layer in requests.layers:
            values = [sql.named(value.copy(), name) for name, value in layer.items()]
            groups = sql.select([exp.Star(), *values], groups)
        outer.set("from_", exp.From(this=sql.aliased(groups, f"{self._statement.prefix}groups")))
        query = self.scans.whole(outer, self._queries)
        theirs = [*select.query.ctes, *select.sources.ctes]
        ours = query.args["with_"]
        ours.set("expressions", [*self._statement.in_order(theirs), *ours.expressions])
        ours.set(
            "recursive", bool((own := select.query.args.get("with_")) and own.args.get("recursive"))
        )
        return query

    def _groups(self, written: Grouping, grouping: Grouping) -> exp.Select:
        """One grouping set's rows. The empty one has a row even if the join has none."""
        requests = self._requests
        keys = requests.names.variables(self._ordered(grouping))
        order = sorted(requests.totals, key=lambda request: request != self._base)
        first, *rest = (
            sql.aliased(self._totals(r, grouping, keys), f"m{at}") for at, r in enumerate(order)
        )
        joins = [
            sql.join(
                source,
                [sql.same_key(sql.column(k, "m0"), sql.column(k, source.alias)) for k in keys],
                "LEFT" if keys else None,
            )
            for source in rest
        ]
        columns: dict[str, Expr] = {}
        for group, term in self.select.written_groups.items():
            cell = sql.column(requests.names.variable(term), "m0")
            columns[requests.names.variable(group)] = cell if group in written else self._null(term)
        columns |= {
            name: sql.literal(int(term not in written)) for term, name in self._absent.items()
        }
        columns |= sql.columns(
            name for totals in requests.totals.values() for name in totals.columns
        )
        return sql.select(columns or {"one": sql.literal(1)}, first, *joins)

    def _null(self, term: Term) -> Expr:
        if self._statement.engine.semantics.infers_null_types:
            return exp.Null()
        return sql.cast(None, self._statement.type_of(term))

    def _totals(self, request: Request, grouping: Grouping, keys: Sequence[str]) -> exp.Select:
        names, totals = self._requests.names, self._requests.totals[request]
        source = self._marginal(request, grouping)
        if request.is_grouped:
            kept = dict.fromkeys([*keys, *names.variables(request.variables)])
            source = grouped(sql.star(source), kept, {names.measure(m): m for m in totals.measures})
        if totals.windows:
            windows = []
            for window, name in totals.windows.items():
                (window := window.copy()).set("partition_by", list(map(sql.column, keys)))
                windows.append(sql.named(window, name))
            source = sql.select([exp.Star(), *windows], source)
        if totals.per_row:
            cells = [sql.named(cell.copy(), name) for cell, name in totals.per_row.items()]
            source = sql.select([exp.Star(), *cells], source)
        columns = {name: total.copy() for name, total in totals.columns.items()}
        has_total = len(self.select.sets) == 1 or self._statement.engine.semantics.rolls_up_no_rows
        having = [] if has_total or request != self._base else [sql.less(0, sql.count())]
        selected = sql.columns(keys) | (columns or {"n": sql.count()})
        return sql.select(selected, source, group=keys, having=having)
