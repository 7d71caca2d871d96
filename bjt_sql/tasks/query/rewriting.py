"""One SELECT as a query that passes messages, and then finishes its groups from the marginals."""

from collections.abc import Iterator, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.sql import Expr
from bjt_sql.tasks.query.aggregates import Aggregates
from bjt_sql.tasks.query.branches import Arranger
from bjt_sql.tasks.query.messages import JoinMessage, Messages, merged
from bjt_sql.tasks.query.requests import Request
from bjt_sql.tasks.query.scans import Scans
from bjt_sql.tasks.query.selects import Grouping, Select
from bjt_sql.tasks.query.sizes import Sizes
from bjt_sql.tasks.query.terms import Term, Unchanged, tables_of


class Rewriting:
    def __init__(self, select: Select, *, count_once: bool) -> None:
        self.select, self._statement = select, select.statement
        self.aggregates = Aggregates(select, count_once=count_once)
        self._requests = self.aggregates.requests
        self.scans = Scans(self._statement, select.join)
        self.sizes = Sizes(self._statement, self.scans)
        totals = self._requests.totals
        self._base = next((request for request in totals if not request.conditions), Request())
        """Its marginal has every group."""
        self._requests.of(self._base)
        self.marginals: dict[tuple[Request, Grouping], JoinMessage] = {}
        self.messages = Messages(
            self._statement,
            self.scans,
            self.sizes,
            self._requests.names,
            self._statement.engine.widest_integer,
        )
        self._queries: dict[str, exp.Query] = {}
        self._absent: dict[Term, str] = {}

    def factors(self) -> Iterator[Term]:
        for totals in self._requests.totals.values():
            yield from (factor.term for measure in totals.measures for factor in measure)

    def variables(self) -> list[Term]:
        """The expressions whose one-table parts a message may have to carry."""
        requests, join = self._requests.totals, self.select.join
        conditions = [*join.all_conditions(), *(c for one in requests for c in one.conditions)]
        across = [term for term in (*conditions, *self.factors()) if len(term.tables) > 1]
        return [*self.select.groups, *(v for one in requests for v in one.variables), *across]

    def _ordered(self, grouping: Grouping) -> list[Term]:
        return [term for term in self.select.groups if term in grouping]

    def plan(self) -> None:
        if self._statement.engine.dialect == "spark":
            for term in self.variables():
                if len(term.tables) > 1 and any(part.is_a(exp.Query) for part in term.walk()):
                    raise Unchanged(
                        f"Spark takes no subquery of two tables in a join, as in {term}"
                    )
        sets = list(dict.fromkeys(self.select.sets))
        for request, totals in self._requests.totals.items():
            # A grouping within another is summed from the other's marginal, if rows have weights.
            largest = [
                s for s in sets if request.unweighted or not any(s < other for other in sets)
            ]
            targets = [[*self._ordered(grouping), *request.variables] for grouping in largest]
            join = self.select.join.where(request.conditions).simplified(self._statement.type_of)
            factors = [factor for measure in totals.measures for factor in measure]
            if not any(not m or all(f.type for f in m) for m in totals.measures):
                read = tables_of(term for target in targets for term in target)
                join = join.pruned(read.union(*(factor.tables for factor in factors)))
            across = list(dict.fromkeys(f.term for f in factors if len(f.tables) > 1))
            arranger = Arranger(self.sizes, self._statement.type_of, request.unweighted)
            branches = dict(
                zip(
                    largest,
                    zip(arranger.arrange(join, targets, across), targets, strict=True),
                    strict=True,
                )
            )
            for grouping in sets:
                fitting = (one for one in largest if grouping <= one)
                branch, target = branches[
                    min(fitting, key=lambda one: (len(one), self.sizes.configurations(one)))
                ]
                message = self.messages.ask(branch, target, totals.measures)
                message.is_last = True
                self.marginals[request, grouping] = message
        self._queries = self.messages.queries()

    def query(self, most_rows: float) -> exp.Query:
        """`most_rows` bounds the size of the join, if that was measured."""
        select, requests = self.select, self._requests

        def value_of(term: Term) -> Expr:
            if term in select.groups:
                return requests.cell(term)
            return sql.wrapped(self.aggregates.value(term, most_rows=most_rows))

        def absent(term: Term) -> Expr:
            if term not in self._absent:
                self._absent[term] = self._statement.new_name("absent")
            return sql.column(self._absent[term])

        outer = select.finished(value_of, absent)
        groups = sql.union_all([self._groups(grouping) for grouping in select.sets])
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

    def _groups(self, grouping: Grouping) -> exp.Select:
        """One grouping set's rows. The empty one has a row even if the join has none."""
        requests = self._requests
        keys = requests.names.cells(self._ordered(grouping))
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
        for term in self.select.groups:
            name = requests.names.cell(term)
            columns[name] = sql.column(name, "m0") if term in grouping else self._null(term)
        columns |= {
            name: sql.literal(int(term not in grouping)) for term, name in self._absent.items()
        }
        columns |= sql.columns(
            name for totals in requests.totals.values() for name in totals.columns
        )
        return sql.select(columns or {"one": sql.literal(1)}, first, *joins)

    def _null(self, term: Term) -> Expr:
        if self._statement.engine.infers_null_types:
            return exp.Null()
        return sql.cast(None, self._statement.type_of(term))

    def _totals(self, request: Request, grouping: Grouping, keys: Sequence[str]) -> exp.Select:
        names, totals = self._requests.names, self._requests.totals[request]
        source: Expr = sql.table(self.marginals[request, grouping].name)
        if request.is_merged:
            kept = dict.fromkeys([*keys, *names.cells(request.variables)])
            source = merged(sql.star(source), kept, {names.measure(m): m for m in totals.measures})
        if totals.windows:
            windows = []
            for window, name in totals.windows.items():
                (window := window.copy()).set("partition_by", list(map(sql.column, keys)))
                windows.append(sql.named(window, name))
            source = sql.select([exp.Star(), *windows], source)
        if totals.cells:
            cells = [sql.named(cell.copy(), name) for cell, name in totals.cells.items()]
            source = sql.select([exp.Star(), *cells], source)
        columns = {name: total.copy() for name, total in totals.columns.items()}
        has_total = len(self.select.sets) == 1 or self._statement.engine.rolls_up_no_rows
        having = [] if has_total or request != self._base else [sql.less(0, sql.count())]
        selected = sql.columns(keys) | (columns or {"n": sql.count()})
        return sql.select(selected, source, group=keys, having=having)
