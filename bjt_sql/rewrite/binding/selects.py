"""A SELECT as groupings and aggregates over a join, with an outer query that finishes it."""

import itertools
from collections.abc import Callable, Iterator

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.relational.joins import Join
from bjt_sql.relational.terms import CannotRewrite, NothingToRewrite, Term
from bjt_sql.rewrite.binding.from_clauses import Sources
from bjt_sql.rewrite.binding.scopes import bare, brief, is_column, is_windows_own, unlabelled
from bjt_sql.rewrite.parsing import functions
from bjt_sql.rewrite.parsing.statement import Statement
from bjt_sql.sql import Expr

_CLAUSES = """with_ distinct expressions from_ joins where group having windows qualify order limit
offset""".split()
_MOST_SETS = 4096
UNGROUPED = "it neither aggregates nor is DISTINCT, so it needs every row"
NO_JOIN = "it joins no tables, so rewriting would not help"
_ONE_TABLE = "its aggregates read a single table or subquery, so rewriting would not help"
Grouping = frozenset[Term]


def own_nodes(query: exp.Select) -> Iterator[Expr]:
    """Those of the clauses that follow GROUP BY, outside subqueries."""
    later = filter(None, map(query.args.get, ["having", "qualify", "order", "distinct"]))
    for clause in *query.expressions, *later, *(query.args.get("windows") or []):
        yield from clause.walk(prune=lambda part: isinstance(part, exp.Query))


def own_calls(query: exp.Select) -> list[exp.Anonymous]:
    return [node for node in own_nodes(query) if isinstance(node, exp.Anonymous)]


def groups_rows(query: exp.Select) -> bool:
    """As far as the syntax tells: a function that is not known may be an aggregate too."""
    calls = (call for call in own_calls(query) if not is_windows_own(call))
    has_clause = any(map(query.args.get, ["group", "having", "distinct"]))
    return has_clause or any(call.name.upper() in functions.AGGREGATES for call in calls)


class Select:
    def __init__(self, statement: Statement, query: exp.Select) -> None:
        self.statement, self.query = statement, query
        self._check_clauses()
        self.sources = Sources(statement, is_nested=_is_nested(query))
        join, scope = self.sources.joined(query.args["from_"].this, query.args.get("joins") or [])
        if len(join.tables) < 2 and not query.find(exp.Exists):
            raise NothingToRewrite(_ONE_TABLE)
        if (columns := statement.describe(query)) is None:
            raise CannotRewrite("it reads the query around it")
        self.columns = columns
        self._items, self._aliases = self.sources.items(query, scope, columns)
        self._early = self.sources.binder(scope, self._aliases)
        join = self.sources.filtered(join, query, self._early)
        if len(join.tables) < 2:
            raise NothingToRewrite(_ONE_TABLE)
        self.written_groups: dict[Term, Term] = {}
        """Each group as the query names it, and what it computes. Two may compute the same."""
        self._spellings: dict[Term, set[str]] = {}
        self.written_sets = self._grouping_sets()
        self.groups = dict.fromkeys(self.written_groups.values())
        self.sets = [frozenset(map(self.written_groups.__getitem__, s)) for s in self.written_sets]
        """What each of the `written_sets` computes, which is all that its marginals depend on."""
        self._late = self.sources.binder(scope, self._after_grouping)
        self._clauses = self._later_clauses()
        finishing = [*self._items, *(term for some in self._clauses.values() for term in some)]
        self.expressions = [*map(unlabelled, finishing), *self.groups, *join.all_conditions()]
        functions.check_pure(statement, self.expressions, join)
        if not self.sets:
            raise NothingToRewrite(UNGROUPED)
        if len(self.sets) > 1:
            self._check_subtotals(finishing, join)
        aggregates = (unlabelled(one) for term in finishing for one in _aggregates(term))
        self.aggregates = list(dict.fromkeys(aggregates))
        self.join = join.simplified(statement.type_of)

    def _check_clauses(self) -> None:
        query = self.query
        if not query.args.get("from_") or not self.statement.holds(query, exp.Join, exp.Exists):
            raise NothingToRewrite(NO_JOIN)
        calls = (call.name.upper() for call in own_calls(query) if not is_windows_own(call))
        if not groups_rows(query) and functions.PURE.issuperset(calls):
            raise NothingToRewrite(UNGROUPED)
        for key in (key for key, value in query.args.items() if value and key not in _CLAUSES):
            raise CannotRewrite(f"it has a {key.rstrip('s_').upper()} clause")
        if (distinct := query.args.get("distinct")) and distinct.args.get("on"):
            raise CannotRewrite("it has DISTINCT ON")

    def _group(self, term: Term) -> Term:
        self.written_groups.setdefault(term, unlabelled(term))
        return term

    def _check_subtotals(self, finishing: list[Term], join: Join) -> None:
        """Refuse grouping sets in which the database might make other cells NULL than we would."""
        statement, groups = self.statement, self.written_groups
        if constant := next((term for term in self.groups if not term.tables), None):
            raise CannotRewrite(f"it has the constant {constant} in a grouping set")
        semantics = statement.engine.semantics
        unlike = set(map(_operands, self.groups))
        if semantics.merges_commuted_groups and len(unlike) < len(self.groups):
            raise CannotRewrite("Spark may take two of its groups for one")
        for group, spellings in self._spellings.items():
            # A database may make a group of each, and give a select item to only one of them.
            if len(spellings) > 1:
                listed = " and as ".join(sorted(spellings))
                raise CannotRewrite(f"its grouping sets name {groups[group]} both as {listed}")

        inner = {part for group in groups for part in group.walk() if part is not group}
        for node in own_nodes(self.query):
            # We would expand the alias and find the larger group, where DuckDB does not.
            is_name = isinstance(node, exp.Column) and not (node.table or node.is_star)
            is_operand = not isinstance(node.parent, exp.Ordered | exp.Select | exp.Alias)
            if is_name and is_operand and self._aliases(statement.fold(node.this), None) in inner:
                raise CannotRewrite(f"the alias {node.name} is also a part of a rolled-up group")

        def is_whole(part: Term) -> bool:
            return part in groups or is_column(part) or functions.is_aggregate(part)

        cells = [*groups, *(part for term in finishing for part in term.walk(stop=is_whole))]
        for cell, group in itertools.product(dict.fromkeys(cells), groups):
            # Whether PostgreSQL takes a column for its copy depends on its version and its plan.
            if (
                semantics.confuses_copied_groups
                and cell != group
                and unlabelled(cell) == groups[group]
            ):
                raise CannotRewrite(
                    f"its grouping sets have two columns that are both {groups[group]}"
                )
            # The database may read ifnull(x, 0) and coalesce(x, 0) alike. Then it takes this query.
            if _may_be_spelling(cell, group):
                query = statement.over(join.ordered, [unlabelled(cell).sql()])
                query.set("group", exp.Group(expressions=[groups[group].sql()]))
                if statement.describe(query) is not None:
                    raise CannotRewrite(f"it spells the group {groups[group]} in two ways")

    def _grouping_sets(self) -> list[Grouping]:
        """None at all if it does not aggregate."""
        group = self.query.args.get("group")
        plain = [
            item
            for item in self._items
            if item.tables and not functions.has_aggregate_or_window(item)
        ]
        aggregates = any(True for item in self._items for _ in _aggregates(item))
        if group is None:
            if aggregates or self.query.args.get("having"):
                return [frozenset()]
            if not self.query.args.get("distinct") or any(
                isinstance(node, exp.Window) for node in own_nodes(self.query)
            ):
                return []
        elif group.args.get("all") is False:
            raise CannotRewrite("it has GROUP BY DISTINCT")
        elif any(value for key, value in group.args.items() if key not in ("expressions", "all")):
            raise CannotRewrite(f"{brief(group)} is not standard SQL")
        elif group.expressions:
            return self._crossed(group.expressions)
        if not plain and not aggregates:
            raise CannotRewrite("it selects only constants")
        return [frozenset(map(self._group, plain))]

    def _crossed(self, elements: list[Expr]) -> list[Grouping]:
        sets: list[Grouping] = [frozenset()]
        for element in elements:
            sets = [a | b for a, b in itertools.product(sets, self._sets_of(element))]
            if len(sets) > _MOST_SETS:
                raise CannotRewrite(f"it has over {_MOST_SETS} grouping sets")
        return sets

    def _sets_of(self, element: Expr) -> list[Grouping]:
        element = bare(element)
        if isinstance(element, exp.GroupingSets):
            return [one for part in element.expressions for one in self._sets_of(part)]
        if isinstance(element, exp.Tuple):
            return self._crossed(element.expressions)
        if isinstance(element, exp.Rollup | exp.Cube):
            parts = [self._sets_of(part)[0] for part in element.expressions]
            if not parts or 2 ** len(parts) > _MOST_SETS:
                raise CannotRewrite(f"{brief(element)} has no parts, or too many")
            counts = range(len(parts), -1, -1)
            rolled = isinstance(element, exp.Rollup)
            chosen = (
                [parts[:n] for n in counts]
                if rolled
                else [list(c) for n in counts for c in itertools.combinations(parts, n)]
            )
            return [frozenset().union(*some) for some in chosen]
        if isinstance(element, exp.Literal) and element.is_int:
            term = self._items[int(element.name) - 1]
        elif (term := self._early.bind(element)).function == "ROW":
            raise CannotRewrite(f"{term} may be one group or several")
        self._spellings.setdefault(term, set()).add(element.sql("duckdb").lower())
        return [frozenset([self._group(term)])]

    def _after_grouping(self, name: str, column: Term | None) -> Term | None:
        """Databases differ on a name that is both a select item's and a grouped column's."""
        alias = self._aliases(name, None)
        if alias is None or column is None or alias == column:
            return alias or column
        if any(column in group.walk() for group in self.written_groups):
            raise CannotRewrite(f"{name} is both a column and an alias")
        return alias

    def _later_clauses(self) -> dict[str, list[Term]]:
        args, bind = self.query.args, self._late.bind
        clauses = {key: [bind(args[key].this)] for key in ("having", "qualify") if args.get(key)}
        clauses["windows"] = list(map(bind, args.get("windows") or []))
        clauses["order"] = list(
            map(self._sort_key, args["order"].expressions if args.get("order") else [])
        )
        return clauses

    def _sort_key(self, ordered: exp.Ordered) -> Term:
        """By position where it can be, as SELECT DISTINCT demands."""
        key, fold = bare(ordered.this), self.statement.fold
        named = []
        if isinstance(key, exp.Column) and not key.table:
            pairs = zip(self._items, self.columns, strict=True)
            named = [item for item, (name, _) in pairs if fold(name) == fold(key.this)]
        if len(set(named)) > 1:
            raise CannotRewrite(f"two of its columns are called {key.name}")
        term = named[0] if named else self._late.bind(key)
        if term in self._items and not isinstance(key, exp.Literal):
            term = Term(exp.Literal, this=str(self._items.index(term) + 1), is_string=False)
        elif self.query.args.get("distinct") and term.kind not in (exp.Literal, exp.Var):
            raise CannotRewrite(f"it is DISTINCT, and sorted by {term}, which it does not select")
        return Term(exp.Ordered, **{**ordered.args, "this": term})

    def finished(
        self, value_of: Callable[[Term], Expr], absent: Callable[[Term], Expr]
    ) -> exp.Select:
        """The query over a row for each group. It still lacks its FROM clause.

        `value_of` is asked for written groups and for aggregates. `absent` is 1 where a written
        group is rolled up.
        """

        def change(term: Term) -> Expr | None:
            if term.tables and term in self.written_groups:
                return value_of(term)
            if functions.is_aggregate(term):
                return value_of(unlabelled(term))
            if term.function in functions.GROUPING:
                return self._grouping(term, absent)
            if term.is_a(exp.Query):
                if term.tables:
                    return term.sql(lambda part: change(part) if is_column(part) else None)
                return term.sql()
            if term["of"]:
                raise CannotRewrite(
                    f"{term} is neither grouped nor in an aggregate that can be rewritten"
                )
            if term.kind is exp.Window and term["this"]:
                own = _windows_own(term)
                return term.sql(
                    lambda part: None if any(part is one for one in own) else change(part)
                )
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
            outer.set(clause, part.copy() if (part := self.query.args.get(clause)) else None)
        return outer

    def _grouping(self, call: Term, absent: Callable[[Term], Expr]) -> Expr:
        if not call.arguments or not all(one in self.written_groups for one in call.arguments):
            raise CannotRewrite(f"{call} does not name its groups")
        bits = [sql.multiply(absent(one), 1 << at) for at, one in enumerate(call.arguments[::-1])]
        return sql.cast(sql.balanced(sql.add, bits), self.statement.engine.semantics.grouping_type)


def _may_be_spelling(cell: Term, group: Term) -> bool:
    """Whether a cell reads just the columns of a computed group, and is not built on that group."""
    if is_column(group) or group in cell.walk() or functions.has_aggregate_or_window(cell):
        return False
    ours, theirs = (set(filter(is_column, term.walk(stop=is_column))) for term in (cell, group))
    return ours == theirs


def _operands(term: Term) -> object:
    """Equal for expressions that differ only in the order of their parts, as a + b and b + a do."""
    named = (part for part in term.walk() if part.function or not part.children)
    return frozenset(part.function or part for part in named) if term.children else term


def _windows_own(window: Term) -> list[Term]:
    """It, its function, and that one's FILTER or the like."""
    own = [window, window["this"]]
    while own[-1] is not functions.call_of(own[-1]):
        own.append(own[-1]["this"])
    return own


def _aggregates(term: Term) -> Iterator[Term]:
    if functions.is_aggregate(term):
        yield term
    elif not term.is_a(exp.Query):
        own = _windows_own(term) if term.kind is exp.Window and term["this"] else [term]
        for child in (child for part in own for child in part.children):
            if not any(child is part for part in own):
                yield from _aggregates(child)


def _is_nested(query: Expr) -> bool:
    """Whether it stands in an expression, or after another table, and so may see other columns."""
    node: Expr = query
    while (parent := node.parent) is not None and parent.parent is not None:
        if not isinstance(parent, exp.Query | exp.From | exp.CTE | exp.With) or (
            isinstance(parent, exp.Select) and node.arg_key == "expressions"
        ):
            return True
        node = parent
    return False
