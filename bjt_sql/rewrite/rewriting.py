"""One SELECT as a query that passes messages, and then finishes its groups from the marginals.

WITH <the user's CTEs>, <the messages>
SELECT <the user's items, over totals> FROM (
    SELECT ... FROM (<totals of one marginal>) m0 LEFT JOIN (<totals of another>) m1 ON <groups>
    UNION ALL <the same for each further grouping set>
) WHERE <the user's HAVING> ORDER BY ...
"""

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
from bjt_sql.rewrite.comparisons.splitting import Disjunct, Splitter
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr

# Each disjunct costs a statement some 20 ms, in which it could form this many pairs.
_FEW_PAIRS = 3e7


class Rewriting:
    """The rewriting of one SELECT. Call `measure`, `plan` and `query`, in that order."""

    def __init__(self, select: Select, *, count_once: bool, splits: bool) -> None:
        """Find the marginals that the SELECT's aggregates need, or raise CannotRewrite.

        With `splits`, comparisons under OR or CASE divide the rows into disjuncts at once.
        Otherwise they do so only if `measure` finds that they would form too many pairs.
        """
        self.select, self._statement = select, select.statement
        self._count_once, self._splits = count_once, splits
        self.scans = Scans(self._statement, select.join)
        self.sizes = Sizes(self._statement, self.scans)
        self.marginals: dict[tuple[Request, Grouping], list[tuple[Disjunct, JoinMessage]]] = {}
        """After `plan`, the message of each disjunct, for each request and grouping set."""
        self.messages: list[JoinMessage] = []
        """After `plan`, all the messages."""
        self._queries: dict[str, exp.Query] = {}
        self._rolled_up: dict[Term, str] = {}
        """For each group that GROUPING() names, a column that is 1 where it is rolled up."""
        self._translate_aggregates()

    def measure(self, *, everything: bool) -> None:
        """Measure the tables, and translate the aggregates again if they need centres or disjuncts.

        With `everything`, even costly subqueries are run to be measured.
        """
        measures = self.aggregates.measures
        self.sizes.measure(
            self.variables(), measures.floats, measures.cancelling, everything=everything
        )
        must_split = not self._splits and any(map(self._has_many_pairs, self.variables()))
        self._splits |= must_split
        if self.sizes.centres or must_split:
            self._translate_aggregates()
        # Splitting a CASE may have revealed more products, whose factors must be finite too.
        if must_split and not self.aggregates.measures.floats.keys() <= measures.floats.keys():
            self.measure(everything=everything)

    def _has_many_pairs(self, term: Term) -> bool:
        """Whether a term of several tables would pair so many values that disjuncts are cheaper."""
        if len(term.tables) < 2 or term.kind is exp.EQ or is_separate(term, self._statement):
            return False
        sizes = self.sizes
        per_table = (sizes.configurations(parts([term], frozenset([t]))) for t in term.tables)
        values = sorted(per_table)[-2]
        rows = max(sizes.rows[table] for table in term.tables)
        is_worthwhile = rows < TINY or values * rows > _FEW_PAIRS
        return values >= SETTINGS.least_running_sum_values and is_worthwhile

    def _translate_aggregates(self) -> None:
        """Set `aggregates` afresh, and divide each marginal that they request into disjuncts."""
        self._splitter = Splitter(self._statement, is_wanted=self._splits)
        self.aggregates = Aggregates(
            self.select, self.sizes.centres, self._splitter, count_once=self._count_once
        )
        self._requests = self.aggregates.requests
        totals = self._requests.totals
        self._base = next((request for request in totals if not request.conditions), Request())
        """A request whose marginal has every group. The others' totals are joined to its own."""
        self._requests.add(self._base)
        self._disjuncts = {request: list(self._disjuncts_of(request)) for request in totals}

    def _disjuncts_of(self, request: Request) -> Iterator[Disjunct]:
        """Yield the disjuncts of a marginal's joined rows, each with a value for every variable."""
        variables = self._variables_of(request, frozenset(self.select.groups))
        conditions = [*self.select.join.conditions, *request.conditions]
        # Each disjunct numbers a table's rows in its own way, so repeats must stay within one.
        disjuncts = [
            Disjunct([*conditions, *one.conditions()], {v: one.value(v) for v in variables})
            for one in request.identities
        ] or self._splitter.disjuncts_by_value(conditions, variables)
        for one in disjuncts:
            values = {v: with_differences(one.values.get(v, v), self._statement) for v in variables}
            yield replace(one, values=values)

    def factors(self) -> Iterator[Term]:
        """Yield the expression of each factor of each measure."""
        for totals in self._requests.totals.values():
            yield from (factor.term for measure in totals.measures for factor in measure)

    def variables(self) -> list[Term]:
        """Return the expressions whose one-table parts a message may have to carry."""
        disjuncts = [one for some in self._disjuncts.values() for one in some]
        values = [value for one in disjuncts for value in one.values.values()]
        conditions = [term for one in disjuncts for term in one.conditions]
        others = [*self.select.join.all_conditions(), *conditions, *self.factors()]
        return list(dict.fromkeys(values + [term for term in others if len(term.tables) > 1]))

    def conditions(self) -> list[Term]:
        """Return the conditions that requests and disjuncts add to those of the SELECT's join."""
        found = (t for some in self._disjuncts.values() for one in some for t in one.conditions)
        return [term for term in dict.fromkeys(found) if term not in self.select.join.conditions]

    def _in_order(self, grouping: Grouping) -> list[Term]:
        """Return a grouping set's expressions in the order of the SELECT's groups."""
        return [term for term in self.select.groups if term in grouping]

    def _variables_of(self, request: Request, grouping: Grouping) -> list[Term]:
        """Return a marginal's distinct variables: the groups, and then the request's own."""
        return list(dict.fromkeys([*self._in_order(grouping), *request.variables]))

    def plan(self) -> None:
        """Choose the join trees, fill in `marginals` and `messages`, and write their queries."""
        statement = self._statement
        if not statement.engine.semantics.joins_on_subqueries:
            for term in self.variables():
                if len(term.tables) > 1 and term.has_subquery():
                    raise CannotRewrite(
                        f"Spark takes no subquery of two tables in a join, as in {term}"
                    )
        messages = Messages(statement, self.sizes)
        for request, disjuncts in self._disjuncts.items():
            for disjunct in disjuncts:
                self._ask(messages, request, disjunct)
        self.messages = messages.plan()
        names, count_type = self._requests.names, statement.engine.widest_integer
        self._queries = message_queries(self.messages, statement, self.scans, names, count_type)

    def _ask(self, messages: Messages, request: Request, disjunct: Disjunct) -> None:
        """Ask `messages` for one disjunct's marginal for each grouping set, and record those."""
        type_of, measures = self._statement.type_of, self._requests.totals[request].measures
        sets = list(dict.fromkeys(self.select.sets))
        # A grouping within another is summed from the other's marginal, if rows have weights.
        largest = [s for s in sets if request.unweighted or not any(s < other for other in sets)]
        targets = [
            list(filter(None, map(disjunct.carried, (*self._in_order(s), *request.variables))))
            for s in largest
        ]
        join = replace(self.select.join, conditions=tuple(disjunct.conditions)).simplified(type_of)
        factors = [factor for measure in measures for factor in measure]
        if not any(map(is_sum, measures)):  # Repeats do not matter, so some joins may not either.
            read = tables_of(term for target in targets for term in target)
            join = join.pruned(read.union(*(factor.tables for factor in factors)))
        across = list(dict.fromkeys(f.term for f in factors if len(f.tables) > 1))
        sizes = self.sizes
        roots = JoinOrderer(sizes, type_of, request.unweighted).arrange(join, targets, across)
        for grouping in sets:
            covering = (at for at, one in enumerate(largest) if grouping <= one)
            at = min(covering, key=lambda i: (len(largest[i]), sizes.configurations(targets[i])))
            message = messages.ask(roots[at], targets[at], measures)
            message.is_last = True
            self.marginals.setdefault((request, grouping), []).append((disjunct, message))

    def query(self, most_rows: float) -> exp.Query:
        """Return the rewritten SELECT. `most_rows` bounds the join's rows, or is 0 if uncounted."""
        select, requests = self.select, self._requests

        def value_of(term: Term) -> Expr:
            if term in select.written_groups:
                return requests.variable(term)
            return sql.wrapped(self.aggregates.value(term, most_rows=most_rows))

        def is_rolled_up(term: Term) -> Expr:
            if term not in self._rolled_up:
                self._rolled_up[term] = self._statement.new_name("absent")
            return sql.column(self._rolled_up[term])

        outer = select.finished(value_of, is_rolled_up)
        groups = sql.union_all(list(map(self._group_rows, select.written_sets, select.sets)))
        for layer in requests.layers:
            values = [sql.named(value.copy(), name) for name, value in layer.items()]
            groups = sql.select([exp.Star(), *values], groups)
        outer.set("from_", exp.From(this=sql.aliased(groups, f"{self._statement.prefix}groups")))
        query = self.scans.whole(outer, self._queries)
        users_ctes = self._statement.in_order([*select.query.ctes, *select.sources.ctes])
        ours, theirs = query.args["with_"], select.query.args.get("with_")
        ours.set("expressions", [*users_ctes, *ours.expressions])
        ours.set("recursive", bool(theirs and theirs.args.get("recursive")))
        return query

    def _group_rows(self, written: Grouping, grouping: Grouping) -> exp.Select:
        """Select a row for each group of one grouping set, with the totals of all marginals.

        `written` is the set as the query names it, and `grouping` is what that computes. The empty
        set has a row even if the join has none.
        """
        requests = self._requests
        keys = requests.names.variables(self._in_order(grouping))
        base_first = sorted(requests.totals, key=lambda request: request != self._base)
        totals = [self._totals(request, grouping, keys) for request in base_first]
        first, *rest = (sql.aliased(query, f"m{at}") for at, query in enumerate(totals))
        joins = []
        for source in rest:
            on = [sql.same_key(sql.column(k, "m0"), sql.column(k, source.alias)) for k in keys]
            joins.append(sql.join(source, on, "LEFT" if keys else None))
        columns: dict[str, Expr] = {}
        for group, term in self.select.written_groups.items():
            key = sql.column(requests.names.variable(term), "m0")
            columns[requests.names.variable(group)] = key if group in written else self._null(term)
        for term, name in self._rolled_up.items():
            columns[name] = sql.literal(int(term not in written))
        columns |= sql.columns(name for one in requests.totals.values() for name in one.columns)
        return sql.select(columns or {"one": sql.literal(1)}, first, *joins)

    def _null(self, term: Term) -> Expr:
        """Return the NULL for a rolled-up group, cast to its type if a union cannot infer that."""
        if self._statement.engine.semantics.infers_null_types:
            return exp.Null()
        return sql.cast(None, self._statement.type_of(term))

    def _totals(self, request: Request, grouping: Grouping, keys: Sequence[str]) -> exp.Select:
        """Select one marginal's totals, grouped by `keys`, which are the grouping set's columns."""
        names, totals = self._requests.names, self._requests.totals[request]
        source = self._marginal(request, grouping)
        if request.is_grouped:
            kept = names.variables(self._variables_of(request, grouping))
            source = grouped(sql.star(source), kept, {names.measure(m): m for m in totals.measures})
        if totals.windows:
            windows = []
            for window, name in totals.windows.items():
                partitioned = window.copy()
                partitioned.set("partition_by", list(map(sql.column, keys)))
                windows.append(sql.named(partitioned, name))
            source = sql.select([exp.Star(), *windows], source)
        if totals.per_row:
            values = [sql.named(value.copy(), name) for value, name in totals.per_row.items()]
            source = sql.select([exp.Star(), *values], source)
        columns = {name: total.copy() for name, total in totals.columns.items()}
        # Where a ROLLUP of no rows has no grand total, HAVING removes ours.
        has_total = len(self.select.sets) == 1 or self._statement.engine.semantics.rolls_up_no_rows
        having = [] if has_total or request != self._base else [sql.less(0, sql.count())]
        selected = sql.columns(keys) | (columns or {"n": sql.count()})
        return sql.select(selected, source, group=keys, having=having)

    def _marginal(self, request: Request, grouping: Grouping) -> Expr:
        """Return a marginal for a FROM clause: its message, or the union of its disjuncts' ones."""
        requests, messages = self._requests, self.marginals[request, grouping]
        variables = self._variables_of(request, grouping)
        disjunct, message = messages[0]
        if len(messages) == 1 and all(disjunct.carried(v) == v for v in variables):
            return sql.table(message.name)
        measures = list(map(requests.names.measure, requests.totals[request].measures))
        selects = []
        for disjunct, message in messages:
            columns = {}
            for variable in variables:
                name, value = requests.names.variable(variable), disjunct.values[variable]
                is_carried = disjunct.carried(variable) is not None
                columns[name] = requests.variable(value) if is_carried else value.sql()
            columns |= sql.columns(measures)
            selects.append(sql.select(columns or {"one": sql.literal(1)}, sql.table(message.name)))
        return sql.aliased(sql.union_all(selects), "cases")
