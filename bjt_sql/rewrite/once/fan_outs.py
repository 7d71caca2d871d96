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
    bare,
    is_windows_own,
    name_of,
    sources,
    stands_for_columns,
)
from bjt_sql.rewrite.binding.selects import groups_rows, own_calls
from bjt_sql.rewrite.parsing import functions
from bjt_sql.rewrite.parsing.statement import Statement, unaliased
from bjt_sql.sql import Expr

Read = frozenset[str]
"""The folded names of columns that an aggregate surely reads. Leaving some out is safe."""
IS_GROUPED = "is_grouped"
"""In the `meta` of a rewritten SELECT, whose rows are groups although it joins their totals."""


def joins(query: Expr) -> bool:
    """Whether a node has a join of its own that may repeat rows."""
    clauses = query.args.get("joins") or []
    return any(j.kind not in ("SEMI", "ANTI") for j in clauses) or bool(query.args.get("laterals"))


def rows_of(query: exp.Select, cells: Iterable[Expr]) -> exp.Select:
    """Select other cells from a SELECT's own FROM clause."""
    rows = sql.select([cell.copy() for cell in cells])
    rows.set("from_", (clause := query.args.get("from_")) and clause.copy())
    rows.set("joins", [join.copy() for join in query.args.get("joins") or []])
    return rows


def why_not_pure(statement: Statement, query: exp.Select, call: Expr) -> str | None:
    """What keeps a call in a SELECT from being a plain function of a row, if anything does."""
    rows = statement.scoped(rows_of(query, [sql.literal(1)]))
    assert isinstance(rows, exp.Select)
    return statement.engine.why_not_pure(call.copy(), rows)


class FanOuts:
    def __init__(self, statement: Statement) -> None:
        self._statement = statement
        self._seen: set[tuple[int, Read]] = set()
        """The CTEs that have been searched, which ends the search of a recursive one."""

    def below(self, query: exp.Select, cells: Iterable[Expr]) -> str | None:
        """What, in a SELECT's only source, may have repeated the rows that these cells read."""
        source = next(iter(sources(query)), None)
        return self.within(source, self._read(cells, source)) if source else None

    def within(self, source: Expr, read: Read) -> str | None:
        """The word for what may have repeated a source's rows. Groups count as rows."""
        if source.meta_get(IS_GROUPED):
            return None
        if isinstance(source, exp.Select):
            return self._in_select(source, read)
        if joins(source):
            return "join"
        read = self._before_renaming(source, read)
        if source.args.get("pivots") or isinstance(source, exp.Pivot):
            return self._in_unpivot(source, read)
        if cte := self._statement.cte(source):
            is_new = (id(cte), read) not in self._seen
            self._seen.add((id(cte), read))
            return self.within(cte, read) if is_new else None
        if isinstance(source, exp.SetOperation) and source.args.get("distinct"):
            return None
        if isinstance(source, exp.SetOperation):
            return self.within(source.this, read) or self.within(
                source.expression, self._in_second_arm(source, read)
            )
        if isinstance(source, exp.Subquery | exp.CTE | exp.Lateral):
            return self.within(source.this, read)
        if isinstance(source, exp.Describe | exp.Summarize):
            return None
        if isinstance(source, exp.Table):
            return "join or unnest()" if self.plan_estimate(source).joins else None
        return self._in_arrays([source])

    def _before_renaming(self, source: Expr, read: Read) -> Read:
        """The same columns as they are called under an alias such as t(a, b)."""
        if not (read and (alias := source.args.get("alias")) and alias.columns):
            return read
        (plain := source.copy()).set("alias", None)
        old = self._names(source.this if isinstance(source, exp.CTE) else sql.star(plain))
        new = [*map(self._statement.fold, alias.columns), *old[len(alias.columns) :]]
        return frozenset(name for name, shown in zip(old, new, strict=False) if shown in read)

    def _in_second_arm(self, union: exp.SetOperation, read: Read) -> Read:
        if union.args.get("by_name") or not read:
            return read
        pairs = zip(self._names(union.this), self._names(union.expression), strict=False)
        return frozenset(second for first, second in pairs if first in read)

    def _in_unpivot(self, source: Expr, read: Read) -> str | None:
        is_statement = isinstance(source, exp.Pivot)
        if is_statement and not source.args.get("unpivot"):
            return None
        before = (source.this if is_statement else source).copy()
        if not is_statement:
            before.set("pivots", before.args["pivots"][:-1])
        if cause := self.within(before, frozenset()):
            return cause
        after = sql.aliased(exp.Subquery(this=source.copy()), "rows") if is_statement else source
        old, new = (set(self._names(sql.star(one.copy()))) for one in (before, after))
        return None if old and read & (new - old) else "UNPIVOT"

    def _in_select(self, query: exp.Select, read: Read) -> str | None:
        fold = self._statement.fold
        is_grouped = groups_rows(query)
        calls = [] if query.args.get("distinct") else self.expansions(query, is_grouped=False)
        if calls and query.args.get("from_"):
            cells = (cell for item in query.expressions for cell in _cells_of(item))
            items = [cell for cell in cells if any(_holds(cell, call) for call in calls)]
            new = {fold(item.args["alias"]) for item in items if isinstance(item, exp.Alias)}
            new |= set(self._names(rows_of(query, items)))
            if not read & new and items != query.expressions:
                return f"{calls[0].name.lower()}()"
        if is_grouped:
            return None
        if joins(query):
            return "join"
        named = {fold(name): item for item in query.expressions if (name := _name(item))}
        stars = (
            star for item in query.expressions if item.is_star for star in item.find_all(exp.Star)
        )
        passes_all = any(not (s.args.get("replace") or s.args.get("rename")) for s in stars)
        below = [item for name, item in named.items() if name in read]
        below += [sql.column(name) for name in read - named.keys() if passes_all]
        return self._in_arrays(calls) or self.below(query, below)

    def _in_arrays(self, nodes: Iterable[Expr]) -> str | None:
        """Return what may have repeated the rows of an ARRAY(SELECT ...) within these nodes."""
        calls = (call for node in nodes for call in node.find_all(exp.Anonymous, exp.Array))
        arrays = (c for c in calls if isinstance(c, exp.Array) or c.name.upper() == "ARRAY")
        queries = (
            one for array in arrays for one in array.expressions if isinstance(one, exp.Query)
        )
        return next(filter(None, (self.within(query, frozenset()) for query in queries)), None)

    def expansions(self, query: exp.Select, *, is_grouped: bool) -> list[exp.Anonymous]:
        """A SELECT's set-returning calls: those that it groups by, or else the others."""
        group, fold = query.args.get("group"), self._statement.fold
        if is_grouped and not group:
            return []
        parts = list(group.walk(prune=lambda node: isinstance(node, exp.Query))) if group else []
        names = {fold(part.this) for part in parts if isinstance(part, exp.Column)}
        grouped = [
            item
            for at, item in enumerate(query.expressions, 1)
            if sql.literal(at) in parts
            or item.unalias() in parts
            or (isinstance(item, exp.Alias) and fold(item.args["alias"]) in names)
        ]
        calls = [c for c in own_calls(query) if any(_holds(i, c) for i in grouped) == is_grouped]
        calls += [part for part in parts if is_grouped and isinstance(part, exp.Anonymous)]
        found = [call for call in calls if self._returns_set(query, call)]
        if (
            found
            and self._statement.engine.plans_show_unnesting
            and self._statement.describe(query)
        ):
            text = UserText(self._statement.render(self._statement.scoped(query)))
            return found if self._statement.engine.unnests(text) else []  # Not for a struct.
        return found

    def _returns_set(self, query: exp.Select, call: exp.Anonymous) -> bool:
        name = call.name.upper()
        is_known = name in functions.PURE | functions.AGGREGATES or name in functions.GROUPING
        if not (is_known or is_windows_own(call) or name in functions.SET_RETURNING):
            if call.find(exp.Query):  # What returns a set in there does not repeat our rows.
                return self._statement.engine.unusual_functions([name]).get(name) == "set-returning"
            with suppress(Rejected):
                return why_not_pure(self._statement, query, call) == "set-returning"
        return name in functions.SET_RETURNING

    def plan_estimate(self, table: exp.Table) -> PlanEstimate:
        """The plan of a table macro or an unopened view, with an expansion taken for a join."""
        statement, engine = self._statement, self._statement.engine
        query, nothing = sql.star(unaliased(table)), PlanEstimate(joins=False, aggregates=False)
        if engine.is_stored(table):
            return nothing
        if statement.describe(query.copy()) is None:
            # It reads an earlier table or a CTE, so only the whole statement has a plan.
            name = table.this.name.upper()
            is_query = name in ("QUERY", "QUERY_TABLE") or (
                bool(engine.macros(name, "table_macro"))
            )
            return engine.plan_estimate(statement.text()) if is_query else nothing
        if engine.has_column_privileges:
            query = sql.project(query, [sql.literal(1)])
        found = engine.plan_estimate(text := UserText(statement.render(statement.scoped(query))))
        return PlanEstimate(joins=found.joins or engine.unnests(text), aggregates=found.aggregates)

    def _names(self, query: Expr) -> list[str]:
        columns = self._statement.describe(query.copy())
        return [self._statement.fold(name) for name, _ in columns or []]

    def _read(self, cells: Iterable[Expr], source: Expr) -> Read:
        """The columns of a source that these cells name, outside subqueries."""
        fold = self._statement.fold
        own = name_of(source, fold)
        columns = (column for cell in cells for column in own_columns(cell) if not column.is_star)
        paths = ([fold(part) for part in column.parts] for column in columns)
        return frozenset(path[1] if path[1:] and path[0] == own else path[0] for path in paths)


def own_columns(cell: Expr) -> Iterator[exp.Column]:
    """The columns that an expression names outside its subqueries."""
    nodes = cell.walk(prune=lambda node: isinstance(node, exp.Query))
    return (node for node in nodes if isinstance(node, exp.Column))


def _holds(item: Expr, call: Expr) -> bool:
    return any(node is call for node in item.walk())


def _name(item: Expr) -> Expr | None:
    """The identifier that names a select item's column, if one does."""
    if any(map(stands_for_columns, item.walk())):
        return None
    column = bare(item)
    name: Expr | None = column.this if isinstance(column, exp.Column) else item.args.get("alias")
    return name


def _cells_of(item: Expr) -> list[Expr]:
    """The expressions that a select item computes: itself, or those in a star's REPLACE."""
    star = item.find(exp.Star) if item.is_star else None
    return (star.args.get("replace") or []) if star else [item]
