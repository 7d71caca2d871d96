"""A SELECT as groupings and aggregates over a join, with an outer query that finishes it."""

import itertools
from collections.abc import Callable, Iterator

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.relational.joins import Join
from bjt_sql.relational.terms import CannotRewrite, NothingToRewrite, Term
from bjt_sql.rewrite.binding.from_clauses import FromClause
from bjt_sql.rewrite.binding.scopes import (
    brief,
    is_column,
    is_window_function,
    unbracketed,
    unlabelled,
)
from bjt_sql.rewrite.parsing import functions
from bjt_sql.rewrite.parsing.statement import Statement, has_only, walk_outside_subqueries
from bjt_sql.sql import Expr

# The clauses that a rewritten SELECT may have, by sqlglot's names.
_CLAUSES = """with_ distinct expressions from_ joins where group having windows qualify order limit
offset""".split()
_MOST_GROUPING_SETS = 4096
# The reasons why a SELECT has nothing to rewrite.
UNGROUPED = "it neither aggregates nor is DISTINCT, so it needs every row"
NO_JOIN = "it joins no tables, so rewriting would not help"
_ONE_TABLE = "its aggregates read a single table or subquery, so rewriting would not help"
Grouping = frozenset[Term]
"""One grouping set: the expressions that it groups by."""


def nodes_after_grouping(query: exp.Select) -> Iterator[Expr]:
    """Yield the nodes of a SELECT's items and of its clauses after GROUP BY, outside subqueries."""
    later = filter(None, map(query.args.get, ["having", "qualify", "order", "distinct"]))
    for clause in *query.expressions, *later, *(query.args.get("windows") or []):
        yield from walk_outside_subqueries(clause)


def calls_after_grouping(query: exp.Select) -> list[exp.Anonymous]:
    """Return the function calls in a SELECT's items and later clauses, outside subqueries."""
    return [node for node in nodes_after_grouping(query) if isinstance(node, exp.Anonymous)]


def unwindowed_names(query: exp.Select) -> set[str]:
    """Return the names, in capitals, of a SELECT's `calls_after_grouping` that have no OVER."""
    calls = calls_after_grouping(query)
    return {call.name.upper() for call in calls if not is_window_function(call)}


def groups_rows(query: exp.Select) -> bool:
    """Whether a SELECT has GROUP BY, HAVING, DISTINCT or a known aggregate.

    This goes by the syntax alone: a function that is not known may be an aggregate too.
    """
    has_clause = any(map(query.args.get, ["group", "having", "distinct"]))
    return has_clause or not functions.AGGREGATES.isdisjoint(unwindowed_names(query))


class Select:
    """A bound SELECT that groups the rows of a join: its join, groups and aggregates."""

    def __init__(self, statement: Statement, query: exp.Select) -> None:
        """Bind a SELECT. Raise CannotRewrite, or its subclass NothingToRewrite, to leave it."""
        self.statement = statement
        self.query = query
        self._check_clauses()
        self.sources = FromClause(statement, is_nested=_is_nested(query))
        first = query.args["from_"].this
        join, scope = self.sources.bind_joins(first, query.args.get("joins") or [])
        if len(join.tables) < 2 and not query.find(exp.Exists):
            raise NothingToRewrite(_ONE_TABLE)
        if (columns := statement.describe(query)) is None:
            raise CannotRewrite("it reads the query around it")
        self.columns = columns
        """The names and types of the plain SELECT's columns."""
        self._items, self._column_or_alias = self.sources.bind_items(query, scope, columns)
        self._binder_before_grouping = self.sources.binder(scope, self._column_or_alias)
        join = self.sources.add_where(join, query, self._binder_before_grouping)
        if len(join.tables) < 2:
            raise NothingToRewrite(_ONE_TABLE)

        self.written_groups: dict[Term, Term] = {}
        """Each group as the query names it, and what it computes. Two may compute the same."""
        self._spellings: dict[Term, set[str]] = {}
        """The texts by which GROUP BY names each written group."""
        self.written_sets = self._grouping_sets()
        """The grouping sets, of written groups. A simple GROUP BY has one."""
        self.groups = dict.fromkeys(self.written_groups.values())
        """The distinct expressions that the groups compute, in order."""
        self.sets = [frozenset(map(self.written_groups.__getitem__, s)) for s in self.written_sets]
        """What each of the `written_sets` computes, which is all that its marginals depend on."""

        self._binder_after_grouping = self.sources.binder(scope, self._resolve_after_grouping)
        self._clauses = self._bind_later_clauses()
        finishing = [*self._items, *(term for some in self._clauses.values() for term in some)]
        self.expressions = [*map(unlabelled, finishing), *self.groups, *join.all_conditions()]
        """The expressions of all clauses, over the tables of the join."""
        functions.check_pure(statement, self.expressions, join)
        if not self.sets:
            raise NothingToRewrite(UNGROUPED)
        if len(self.sets) > 1:
            self._check_subtotals(finishing, join)
        aggregates = (unlabelled(one) for term in finishing for one in _aggregates_in(term))
        self.aggregates = list(dict.fromkeys(aggregates))
        """The distinct aggregate calls of all clauses."""
        self.join = join.simplified(statement.type_of)

    def _check_clauses(self) -> None:
        """Raise CannotRewrite for a SELECT with no join, no grouping, or an unknown clause."""
        query = self.query
        if not query.args.get("from_") or not self.statement.holds(query, exp.Join, exp.Exists):
            raise NothingToRewrite(NO_JOIN)
        if not groups_rows(query) and functions.PURE.issuperset(unwindowed_names(query)):
            raise NothingToRewrite(UNGROUPED)
        for key, value in query.args.items():
            if value and key not in _CLAUSES:
                raise CannotRewrite(f"it has a {key.rstrip('s_').upper()} clause")
        if (distinct := query.args.get("distinct")) and distinct.args.get("on"):
            raise CannotRewrite("it has DISTINCT ON")

    def _register_group(self, term: Term) -> Term:
        """Add a term to `written_groups`, and return it."""
        self.written_groups.setdefault(term, unlabelled(term))
        return term

    def _check_subtotals(self, finishing: list[Term], join: Join) -> None:
        """Raise CannotRewrite if a subtotal may make other values NULL once it is rewritten.

        `finishing` holds the terms of the select items and of the clauses after GROUP BY.
        """
        statement, groups = self.statement, self.written_groups
        if constant := next((term for term in self.groups if not term.tables), None):
            raise CannotRewrite(f"it has the constant {constant} in a grouping set")
        has_commuted_groups = len(set(map(_unordered_parts, self.groups))) < len(self.groups)
        if has_commuted_groups and statement.engine.semantics.merges_commuted_groups:
            raise CannotRewrite("Spark may take two of its groups for one")
        for group, spellings in self._spellings.items():
            # A database may make a group of each, and give a select item to only one of them.
            if len(spellings) > 1:
                listed = " and as ".join(sorted(spellings))
                raise CannotRewrite(f"its grouping sets name {groups[group]} both as {listed}")

        inner = {part for group in groups for part in group.walk() if part is not group}
        for node in nodes_after_grouping(self.query):
            # Binding would expand the alias and find the larger group, where DuckDB does not.
            is_name = isinstance(node, exp.Column) and not (node.table or node.is_star)
            is_operand = not isinstance(node.parent, exp.Ordered | exp.Select | exp.Alias)
            if is_name and is_operand and self._aliased_item(statement.fold(node.this)) in inner:
                raise CannotRewrite(f"the alias {node.name} is also a part of a rolled-up group")
        self._check_no_lookalike_of_group(finishing, join)

    def _check_no_lookalike_of_group(self, finishing: list[Term], join: Join) -> None:
        """Raise CannotRewrite if the database may take another expression for one of the groups.

        A subtotal would then make that expression NULL too.
        """
        statement, groups = self.statement, self.written_groups
        confuses_copies = statement.engine.semantics.confuses_copied_groups

        def is_whole(part: Term) -> bool:
            return part in groups or is_column(part) or functions.is_aggregate(part)

        parts = [*groups, *(part for term in finishing for part in term.walk(stop=is_whole))]
        for part, group in itertools.product(dict.fromkeys(parts), groups):
            # Whether PostgreSQL takes a column for its copy depends on its version and its plan.
            if confuses_copies and part != group and unlabelled(part) == groups[group]:
                raise CannotRewrite(
                    f"its grouping sets have two columns that are both {groups[group]}"
                )
            # The database may read ifnull(x, 0) and coalesce(x, 0) alike. If it does, it accepts a
            # query that selects the one and groups by the other.
            if _may_respell(part, group):
                query = statement.over(join.ordered, [unlabelled(part).sql()])
                query.set("group", exp.Group(expressions=[groups[group].sql()]))
                if statement.describe(query) is not None:
                    raise CannotRewrite(f"it spells the group {groups[group]} in two ways")

    def _grouping_sets(self) -> list[Grouping]:
        """Bind the grouping sets, and fill in `written_groups`.

        An aggregate with no GROUP BY has one empty set. A SELECT that needs every row has no sets.
        """
        group = self.query.args.get("group")
        plain = [
            item
            for item in self._items
            if item.tables and not functions.has_aggregate_or_window(item)
        ]
        has_aggregate = any(True for item in self._items for _ in _aggregates_in(item))
        if group is None:
            if has_aggregate or self.query.args.get("having"):
                return [frozenset()]
            windows = (isinstance(node, exp.Window) for node in nodes_after_grouping(self.query))
            if not self.query.args.get("distinct") or any(windows):
                return []
        elif group.args.get("all") is False:
            raise CannotRewrite("it has GROUP BY DISTINCT")
        elif not has_only(group, {"expressions", "all"}):
            raise CannotRewrite(f"{brief(group)} is not standard SQL")
        elif group.expressions:
            return self._cross_product(group.expressions)
        # SELECT DISTINCT and GROUP BY ALL group by the items that have no aggregate.
        if not plain and not has_aggregate:
            raise CannotRewrite("it selects only constants")
        return [frozenset(map(self._register_group, plain))]

    def _cross_product(self, elements: list[Expr]) -> list[Grouping]:
        """Return the grouping sets of `GROUP BY a, b, ...`: unions of a set from each element."""
        sets: list[Grouping] = [frozenset()]
        for element in elements:
            sets = [a | b for a, b in itertools.product(sets, self._sets_of(element))]
            if len(sets) > _MOST_GROUPING_SETS:
                raise CannotRewrite(f"it has over {_MOST_GROUPING_SETS} grouping sets")
        return sets

    def _sets_of(self, element: Expr) -> list[Grouping]:
        """Return the grouping sets of one GROUP BY element, such as `a`, `2` or ROLLUP (a, b)."""
        element = unbracketed(element)
        if isinstance(element, exp.GroupingSets):
            return [one for part in element.expressions for one in self._sets_of(part)]
        if isinstance(element, exp.Tuple):
            return self._cross_product(element.expressions)
        if isinstance(element, exp.Rollup | exp.Cube):
            parts = [self._sets_of(part)[0] for part in element.expressions]
            if not parts or 2 ** len(parts) > _MOST_GROUPING_SETS:
                raise CannotRewrite(f"{brief(element)} has no parts, or too many")
            counts = range(len(parts), -1, -1)
            if isinstance(element, exp.Rollup):
                return [frozenset().union(*parts[:count]) for count in counts]
            subsets = (some for count in counts for some in itertools.combinations(parts, count))
            return [frozenset().union(*some) for some in subsets]
        if isinstance(element, exp.Literal) and element.is_int:
            term = self._items[int(element.name) - 1]
        else:
            term = self._binder_before_grouping.bind(element)
            if term.function == "ROW":
                raise CannotRewrite(f"{term} may be one group or several")
        self._spellings.setdefault(term, set()).add(element.sql("duckdb").lower())
        return [frozenset([self._register_group(term)])]

    def _aliased_item(self, name: str) -> Term | None:
        """Return the select item that has this folded alias, or None."""
        return self._column_or_alias(name, None)

    def _resolve_after_grouping(self, name: str, column: Term | None) -> Term | None:
        """Return what a bare name means after GROUP BY: an item's alias, or else this column.

        Raises CannotRewrite if it is both an alias and a grouped column, on which databases differ.
        """
        alias = self._aliased_item(name)
        if alias is None or column is None or alias == column:
            return alias or column
        if any(column in group.walk() for group in self.written_groups):
            raise CannotRewrite(f"{name} is both a column and an alias")
        return alias

    def _bind_later_clauses(self) -> dict[str, list[Term]]:
        """Bind HAVING, QUALIFY, WINDOW and ORDER BY, and return their terms by sqlglot's names."""
        args, bind = self.query.args, self._binder_after_grouping.bind
        clauses = {key: [bind(args[key].this)] for key in ("having", "qualify") if args.get(key)}
        clauses["windows"] = list(map(bind, args.get("windows") or []))
        sort_keys = args["order"].expressions if args.get("order") else []
        clauses["order"] = list(map(self._bind_sort_key, sort_keys))
        return clauses

    def _bind_sort_key(self, ordered: exp.Ordered) -> Term:
        """Bind an ORDER BY key. A select item becomes its position, as SELECT DISTINCT demands."""
        key = unbracketed(ordered.this)
        fold = self.statement.fold
        named = []
        if isinstance(key, exp.Column) and not key.table:
            pairs = zip(self._items, self.columns, strict=True)
            named = [item for item, (name, _) in pairs if fold(name) == fold(key.this)]
        if len(set(named)) > 1:
            raise CannotRewrite(f"two of its columns are called {key.name}")
        term = named[0] if named else self._binder_after_grouping.bind(key)
        if term in self._items and not isinstance(key, exp.Literal):
            term = Term(exp.Literal, this=str(self._items.index(term) + 1), is_string=False)
        elif self.query.args.get("distinct") and term.kind not in (exp.Literal, exp.Var):
            raise CannotRewrite(f"it is DISTINCT, and sorted by {term}, which it does not select")
        return Term(exp.Ordered, **{**ordered.args, "this": term})

    def finished(
        self, value_of: Callable[[Term], Expr], absent: Callable[[Term], Expr]
    ) -> exp.Select:
        """Build the SELECT's items and later clauses over a row for each group, with no FROM yet.

        `value_of` gives the SQL for a written group or an aggregate. `absent` gives SQL that is 1
        where a written group is rolled up. HAVING becomes WHERE.
        """

        def change(term: Term) -> Expr | None:
            """Return the SQL to put in a term's place, or None to keep it and look within it."""
            if term.tables and term in self.written_groups:
                return value_of(term)
            if functions.is_aggregate(term):
                return value_of(unlabelled(term))
            if term.function in functions.GROUPING:
                return self._grouping_bits(term, absent)
            if term.is_a(exp.Query):
                if term.tables:
                    return term.sql(lambda part: change(part) if is_column(part) else None)
                return term.sql()
            if term["of"]:
                raise CannotRewrite(
                    f"{term} is neither grouped nor in an aggregate that can be rewritten"
                )
            if term.kind is exp.Window and term["this"]:
                chain = _window_chain(term)
                return term.sql(lambda part: None if _is_among(part, chain) else change(part))
            return None

        items = zip(self._items, self.columns, strict=True)
        outer = sql.select([sql.named(item.sql(change), name) for item, (name, _) in items])
        clauses = {key: [term.sql(change) for term in some] for key, some in self._clauses.items()}
        for having in clauses.get("having", []):
            outer.set("where", exp.Where(this=having))
        for qualify in clauses.get("qualify", []):
            outer.set("qualify", exp.Qualify(this=qualify))
        outer.set("windows", clauses["windows"])
        outer.set("order", exp.Order(expressions=clauses["order"]) if clauses["order"] else None)
        for clause in "distinct", "limit", "offset":
            node = self.query.args.get(clause)
            outer.set(clause, node.copy() if node else None)
        return outer

    def _grouping_bits(self, call: Term, absent: Callable[[Term], Expr]) -> Expr:
        """Build GROUPING(a, b) as `2 * absent(a) + absent(b)`, in the database's type for it."""
        if not call.arguments or not all(one in self.written_groups for one in call.arguments):
            raise CannotRewrite(f"{call} does not name its groups")
        bits = [sql.multiply(absent(one), 1 << bit) for bit, one in enumerate(call.arguments[::-1])]
        return sql.cast(sql.balanced(sql.add, bits), self.statement.engine.semantics.grouping_type)


def _may_respell(term: Term, group: Term) -> bool:
    """Whether a term reads just the columns of a computed group, and is not built on that group."""
    if is_column(group) or group in term.walk() or functions.has_aggregate_or_window(term):
        return False
    ours, theirs = (set(filter(is_column, one.walk(stop=is_column))) for one in (term, group))
    return ours == theirs


def _unordered_parts(term: Term) -> object:
    """Return a key that is equal for terms with the same leaves and calls, like a + b and b + a."""
    named = (part for part in term.walk() if part.function or not part.children)
    return frozenset(part.function or part for part in named) if term.children else term


def _window_chain(window: Term) -> list[Term]:
    """Return a window, any FILTER or the like around its function, and that function's call."""
    chain = [window, window["this"]]
    while chain[-1] is not functions.call_of(chain[-1]):
        chain.append(chain[-1]["this"])
    return chain


def _is_among(term: Term, terms: list[Term]) -> bool:
    """Whether this very object is in the list. An equal term elsewhere in the tree is not."""
    return any(term is other for other in terms)


def _aggregates_in(term: Term) -> Iterator[Term]:
    """Yield the aggregates in a term, but none of a subquery, and no function that OVER applies."""
    if functions.is_aggregate(term):
        yield term
    elif not term.is_a(exp.Query):
        chain = _window_chain(term) if term.kind is exp.Window and term["this"] else [term]
        for child in (child for part in chain for child in part.children):
            if not _is_among(child, chain):
                yield from _aggregates_in(child)


def _is_nested(query: Expr) -> bool:
    """Whether a query stands in an expression or after another table, and may see their columns."""
    node: Expr = query
    while (parent := node.parent) is not None and parent.parent is not None:
        is_item = isinstance(parent, exp.Select) and node.arg_key == "expressions"
        if is_item or not isinstance(parent, exp.Query | exp.From | exp.CTE | exp.With):
            return True
        node = parent
    return False
