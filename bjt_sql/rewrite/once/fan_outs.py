"""Finding the repeats that `once` cannot undo, since they arise outside the join that it sees.

A source that is not merged counts as a table. That is wrong if it has repeated rows itself: by a
join, or by an *expansion*, which makes several rows of one, as UNPIVOT and unnest() do. The columns
that an expansion makes are new in each row, so an aggregate that reads one sees no repeats.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.query_engine import PlanEstimate, UserText
from bjt_sql.rewrite.binding.scopes import (
    is_window_function,
    source_name,
    sources,
    stands_for_columns,
    unbracketed,
)
from bjt_sql.rewrite.binding.selects import calls_after_grouping, groups_rows
from bjt_sql.rewrite.parsing import functions
from bjt_sql.rewrite.parsing.statement import Statement, unaliased, walk_outside_subqueries
from bjt_sql.sql import Expr

ReadColumns = frozenset[str]
"""The folded names of columns that an aggregate surely reads. Leaving some out is safe."""
IS_GROUPED = "is_grouped"
"""The key in `meta` that marks a rewritten SELECT. Its rows are groups, though it joins totals."""


def has_own_join(query: Expr) -> bool:
    """Whether a node has a join of its own that may repeat rows."""
    clauses = query.args.get("joins") or []
    return any(j.kind not in ("SEMI", "ANTI") for j in clauses) or bool(query.args.get("laterals"))


def select_instead(query: exp.Select, expressions: Iterable[Expr]) -> exp.Select:
    """Build a query that selects these expressions from a SELECT's own FROM and JOIN clauses."""
    rows = sql.select([expression.copy() for expression in expressions])
    if clause := query.args.get("from_"):
        rows.set("from_", clause.copy())
    rows.set("joins", [join.copy() for join in query.args.get("joins") or []])
    return rows


def why_not_pure(statement: Statement, query: exp.Select, call: Expr) -> str | None:
    """Return what keeps a call in a SELECT from being pure, such as "an aggregate", or None."""
    rows = statement.scoped(select_instead(query, [sql.literal(1)]))
    return statement.engine.why_not_pure(call.copy(), rows)


class FanOuts:
    """One search through sources for the *cause* of repeated rows.

    A cause is a word for a message, such as "join", "UNPIVOT" or "unnest()". None means that no row
    is repeated. `read` holds the columns of the source that the aggregate reads.
    """

    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        self._seen: set[tuple[int, ReadColumns]] = set()
        """The CTEs that have been searched, which ends the search of a recursive one."""

    def cause_below(self, query: exp.Select, expressions: Iterable[Expr]) -> str | None:
        """Return what may have repeated the rows that expressions read of a SELECT's source."""
        source = next(iter(sources(query)), None)
        return self.cause_in(source, self._columns_read(expressions, source)) if source else None

    def cause_in(self, source: Expr, read: ReadColumns) -> str | None:
        """Return what may have repeated a source's rows, or None. A group counts as a new row."""
        if source.meta_get(IS_GROUPED):
            return None
        if isinstance(source, exp.Select):
            return self._cause_in_select(source, read)
        if has_own_join(source):
            return "join"
        read = self._read_before_renaming(source, read)
        if source.args.get("pivots") or isinstance(source, exp.Pivot):
            return self._cause_in_pivot(source, read)
        if cte := self._statement.cte(source):
            is_new = (id(cte), read) not in self._seen
            self._seen.add((id(cte), read))
            return self.cause_in(cte, read) if is_new else None
        if isinstance(source, exp.SetOperation):
            if source.args.get("distinct"):
                return None
            return self.cause_in(source.this, read) or self.cause_in(
                source.expression, self._read_in_second_arm(source, read)
            )
        if isinstance(source, exp.Subquery | exp.CTE | exp.Lateral):
            return self.cause_in(source.this, read)
        if isinstance(source, exp.Describe | exp.Summarize):
            return None
        if isinstance(source, exp.Table):
            return "join or unnest()" if self.plan_estimate(source).joins else None
        return self._cause_in_arrays([source])

    def _read_before_renaming(self, source: Expr, read: ReadColumns) -> ReadColumns:
        """Translate the columns `read` into their names before an alias such as t(a, b)."""
        alias = source.args.get("alias")
        if not (read and alias and alias.columns):
            return read
        plain = source.copy()
        plain.set("alias", None)
        old = self._column_names(source.this if isinstance(source, exp.CTE) else sql.star(plain))
        new = [*map(self._statement.fold, alias.columns), *old[len(alias.columns) :]]
        return frozenset(name for name, shown in zip(old, new, strict=False) if shown in read)

    def _read_in_second_arm(self, union: exp.SetOperation, read: ReadColumns) -> ReadColumns:
        """Translate the columns `read` into their names in a set operation's second arm."""
        if union.args.get("by_name") or not read:
            return read
        pairs = zip(
            self._column_names(union.this), self._column_names(union.expression), strict=False
        )
        return frozenset(second for first, second in pairs if first in read)

    def _cause_in_pivot(self, source: Expr, read: ReadColumns) -> str | None:
        """Return what may have repeated the rows of a source with PIVOT or UNPIVOT, or None.

        UNPIVOT itself is no cause if one of the columns that it makes is read.
        """
        is_statement = isinstance(source, exp.Pivot)
        if is_statement and not source.args.get("unpivot"):
            return None
        before = (source.this if is_statement else source).copy()
        if not is_statement:
            before.set("pivots", before.args["pivots"][:-1])
        if cause := self.cause_in(before, frozenset()):
            return cause
        after = sql.aliased(exp.Subquery(this=source.copy()), "rows") if is_statement else source
        old, new = (set(self._column_names(sql.star(one.copy()))) for one in (before, after))
        return None if old and read & (new - old) else "UNPIVOT"

    def _cause_in_select(self, query: exp.Select, read: ReadColumns) -> str | None:
        """Return what may have repeated a SELECT's rows: an expansion, its join, or its source."""
        fold = self._statement.fold
        is_grouped = groups_rows(query)
        calls = [] if query.args.get("distinct") else self.expansions(query, is_grouped=False)
        if calls and query.args.get("from_"):
            computed = (part for item in query.expressions for part in _computed_by(item))
            items = [item for item in computed if any(_contains(item, call) for call in calls)]
            new = {fold(item.args["alias"]) for item in items if isinstance(item, exp.Alias)}
            new |= set(self._column_names(select_instead(query, items)))
            if not read & new and items != query.expressions:
                return f"{calls[0].name.lower()}()"
        if is_grouped:
            return None
        if has_own_join(query):
            return "join"
        named = {fold(name): item for item in query.expressions if (name := _item_name(item))}
        stars = (
            star for item in query.expressions if item.is_star for star in item.find_all(exp.Star)
        )
        passes_all = any(not (s.args.get("replace") or s.args.get("rename")) for s in stars)
        inputs = [item for name, item in named.items() if name in read]
        if passes_all:
            inputs += map(sql.column, read - named.keys())
        return self._cause_in_arrays(calls) or self.cause_below(query, inputs)

    def _cause_in_arrays(self, nodes: Iterable[Expr]) -> str | None:
        """Return what may have repeated the rows of an ARRAY(SELECT ...) within these nodes."""
        calls = (call for node in nodes for call in node.find_all(exp.Anonymous, exp.Array))
        arrays = (c for c in calls if isinstance(c, exp.Array) or c.name.upper() == "ARRAY")
        queries = (
            one for array in arrays for one in array.expressions if isinstance(one, exp.Query)
        )
        return next(filter(None, (self.cause_in(query, frozenset()) for query in queries)), None)

    def expansions(self, query: exp.Select, *, is_grouped: bool) -> list[exp.Anonymous]:
        """Return a SELECT's set-returning calls: those that it groups by, or else the others."""
        statement, fold = self._statement, self._statement.fold
        group = query.args.get("group")
        if is_grouped and not group:
            return []
        parts = list(walk_outside_subqueries(group)) if group else []
        names = {fold(part.this) for part in parts if isinstance(part, exp.Column)}
        grouped = [
            item
            for position, item in enumerate(query.expressions, 1)
            if sql.literal(position) in parts
            or item.unalias() in parts
            or (isinstance(item, exp.Alias) and fold(item.args["alias"]) in names)
        ]
        calls = [
            call
            for call in calls_after_grouping(query)
            if any(_contains(item, call) for item in grouped) == is_grouped
        ]
        if is_grouped:
            calls += [part for part in parts if isinstance(part, exp.Anonymous)]
        calls = [call for call in calls if self._returns_set(query, call)]
        if calls and statement.engine.plans_show_unnesting and statement.describe(query):
            # Only the plan tells whether unnest() reads a struct, of which it makes no rows.
            text = UserText(statement.render(statement.scoped(query)))
            return calls if statement.engine.unnests(text) else []
        return calls

    def _returns_set(self, query: exp.Select, call: exp.Anonymous) -> bool:
        """Whether a call in a SELECT makes several rows of one, by its name or by the database."""
        name = call.name.upper()
        is_known = name in functions.PURE | functions.AGGREGATES or name in functions.GROUPING
        if not (is_known or is_window_function(call) or name in functions.SET_RETURNING):
            if call.find(exp.Query):  # What returns a set in there does not repeat our rows.
                return self._statement.engine.unusual_functions([name]).get(name) == "set-returning"
            with suppress(Rejected):
                return why_not_pure(self._statement, query, call) == "set-returning"
        return name in functions.SET_RETURNING

    def plan_estimate(self, table: exp.Table) -> PlanEstimate:
        """Find out whether a table macro or an unopened view joins, and whether it aggregates.

        An expansion counts as a join. A stored table does neither.
        """
        statement, engine = self._statement, self._statement.engine
        query = sql.star(unaliased(table))
        nothing = PlanEstimate(joins=False, aggregates=False)
        if engine.is_stored(table):
            return nothing
        if statement.describe(query.copy()) is None:
            # The call reads an earlier table or a CTE, so only the whole statement has a plan.
            name = table.this.name.upper()
            is_query = name in ("QUERY", "QUERY_TABLE") or bool(engine.macros(name, "table_macro"))
            return engine.plan_estimate(statement.text()) if is_query else nothing
        if engine.has_column_privileges:
            # The user may not be allowed to read every column.
            query = sql.project(query, [sql.literal(1)])
        text = UserText(statement.render(statement.scoped(query)))
        plan = engine.plan_estimate(text)
        return PlanEstimate(joins=plan.joins or engine.unnests(text), aggregates=plan.aggregates)

    def _column_names(self, query: Expr) -> list[str]:
        """Return the folded names of a query's columns, or none if the database rejects it."""
        columns = self._statement.describe(query.copy())
        return [self._statement.fold(name) for name, _ in columns or []]

    def _columns_read(self, expressions: Iterable[Expr], source: Expr) -> ReadColumns:
        """Return the columns of a source that these expressions name, outside subqueries."""
        fold = self._statement.fold
        table = source_name(source, fold)
        columns = (column for one in expressions for column in columns_outside_subqueries(one))
        paths = (list(map(fold, column.parts)) for column in columns if not column.is_star)
        return frozenset(path[1] if path[1:] and path[0] == table else path[0] for path in paths)


def columns_outside_subqueries(expression: Expr) -> Iterator[exp.Column]:
    return (node for node in walk_outside_subqueries(expression) if isinstance(node, exp.Column))


def _contains(item: Expr, call: Expr) -> bool:
    """Whether this very call node lies within the item."""
    return any(node is call for node in item.walk())


def _item_name(item: Expr) -> Expr | None:
    """Return the identifier that names a select item's column, or None if none does."""
    if any(map(stands_for_columns, item.walk())):
        return None
    column = unbracketed(item)
    name: Expr | None = column.this if isinstance(column, exp.Column) else item.args.get("alias")
    return name


def _computed_by(item: Expr) -> list[Expr]:
    """Return the expressions that a select item computes: itself, or those in a star's REPLACE."""
    star = item.find(exp.Star) if item.is_star else None
    return (star.args.get("replace") or []) if star else [item]
