"""A user's whole statement as a tree: its CTEs, its views, and the types of its parts."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, TypeVar

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.dialects import DIALECTS
from bjt_sql.engines.query_engine import QueryEngine, UserText
from bjt_sql.relational.context import Context
from bjt_sql.relational.terms import CannotRewrite, Table, Term
from bjt_sql.rewrite.parsing.functions import SET_RETURNING
from bjt_sql.rewrite.parsing.parameters import typed_literals
from bjt_sql.rewrite.parsing.spelling import parse
from bjt_sql.sql import Expr, unquoted
from bjt_sql.user_sql import ascii_lower

Columns = list[tuple[str, str]]
"""The name and the type of each column of a query."""
_Query = TypeVar("_Query", bound=Expr)
# No more views are opened once this many tables have been looked at, or names made up.
_MOST_VIEWS = 200


class Statement(Context):
    """A user's query as a tree that is rewritten in place, and a way to ask about its parts.

    In the tree, parameters are literals, each CTE has a name of its own, and each view that may
    repeat rows is *opened*: replaced by its query.
    """

    engine: QueryEngine

    def __init__(self, engine: QueryEngine, text: UserText) -> None:
        super().__init__(engine, text)
        self._text = text
        self._root = exp.Paren(this=parse(text, engine.dialect))
        """A parent for the tree, so that even its top node can be replaced."""
        self._reprinted = self.render(self.tree)
        self._last_rendered: tuple[Expr | None, str] = None, ""
        """The tree that `describe` printed last, and its text, which `text` can reuse."""
        self._described: dict[str, Columns | None] = {}
        self._types: dict[Term, str] = {}
        self._ctes: dict[str, exp.CTE] = {}
        self._table_names: set[str] = set()
        """The names of tables, which no CTE of a view may hide."""
        if text.parameters is not None:
            values = typed_literals(engine, text.parameters)
            for node in list(self.tree.find_all(exp.Placeholder)):
                node.replace(values[node.name.lower()].copy())
        self._register_ctes(self.tree)
        self._open_views(self.tree)

    @property
    def tree(self) -> Expr:
        """The whole query as it now stands."""
        tree: Expr = self._root.this
        return tree

    def fold(self, name: Expr | str) -> str:
        """Return a name in the form that is equal for all spellings that the database takes for it.

        A `str` is a name as the database gave it, and a node is an identifier of the query.
        """
        text = name if isinstance(name, str) else name.name
        if DIALECTS[self.engine.dialect].folds_names:
            is_exact = isinstance(name, str) or name.args.get("quoted")
            return text if is_exact else ascii_lower(text)
        return ascii_lower(text)

    def render(self, tree: Expr, *, pretty: bool = False) -> str:
        """Print a tree as the engine's SQL, without changing any part of the statement."""
        # A tree with no parent was built for one question, so the engine is free to change it.
        is_shared = self.engine.changes_rendered_trees and tree.parent is not None
        return self.engine.render(tree.copy() if is_shared else tree, pretty=pretty)

    def text(self) -> UserText:
        """Return the SQL of the statement as it now stands."""
        tree, text = self._last_rendered
        return UserText(text if tree is self.tree else self.render(self.tree))

    def check_round_trip(self) -> None:
        """Raise CannotRewrite unless the database reads the reprinted query as the user's own."""
        if not self._survives_round_trip:
            raise CannotRewrite("sqlglot would not write it out again with the same meaning")

    @cached_property
    def _survives_round_trip(self) -> bool:
        """Whether the database reads the user's text and the reprinted tree as one query."""
        try:
            return self.engine.mean_the_same(str(self._text), self._reprinted)
        except Rejected:
            return False

    def cte(self, table: Expr) -> exp.CTE | None:
        return self._ctes.get(self.fold(table.this)) if _is_bare_name(table) else None

    def _cte_name(self, cte: Expr) -> str:
        """Return a CTE's folded name."""
        return self.fold(cte.args["alias"].this)

    def _visible_cte(self, table: exp.Table) -> exp.CTE | None:
        """Return the nearest CTE in scope that has this table's name, or None."""
        name = self.fold(table.this)
        return next((cte for cte in _ctes_in_scope(table) if self._cte_name(cte) == name), None)

    def named_tables(self, tree: Expr) -> list[exp.Table]:
        """Return the tables and views that a tree names, leaving out CTEs and table functions."""
        tables = tree.find_all(exp.Table)
        return [t for t in tables if isinstance(t.this, exp.Identifier) and not self.cte(t)]

    def _register_ctes(self, tree: Expr) -> None:
        """Record a tree's CTEs, and rename in place each whose name a table or another CTE has.

        Any query can then be moved under any other.
        """
        readers: dict[int, list[exp.Table]] = {}
        for table in filter(_is_bare_name, tree.find_all(exp.Table)):
            name = self.fold(table.this)
            if cte := self._visible_cte(table):
                readers.setdefault(id(cte), []).append(table)
            elif name in self._ctes:
                raise CannotRewrite(f"a view reads {table.name}, which is also the name of a CTE")
            else:
                self._table_names.add(name)
        for cte in tree.find_all(exp.CTE):
            alias = cte.args["alias"]
            if self._cte_name(cte) in (*self._table_names, *self._ctes):
                alias.set("this", sql.identifier(self.new_name(alias.name)))
                for table in readers.get(id(cte), []):
                    keep_name(table)
                    table.set("this", alias.this.copy())
            self._ctes[self._cte_name(cte)] = cte

    def _open_views(self, tree: Expr) -> bool:
        """Replace each view that may repeat rows by its query. Return whether there was one."""
        opened = False
        for table in self.named_tables(tree):
            is_plain = has_only(table, {"this", "db", "catalog", "alias"})
            if not is_plain or next(self._numbers) > _MOST_VIEWS:
                continue
            earlier_ctes = dict(self._ctes)
            try:
                body = self._view_query(table)
            except (CannotRewrite, Rejected):
                body = None
            if body is None:
                self._ctes = earlier_ctes
                continue
            keep_name(table)
            table.replace(exp.Subquery(this=body, alias=table.args["alias"]))
            opened = True
        return opened

    def _view_query(self, table: exp.Table) -> Expr | None:
        """Return the query to put in place of a view's name, with its own views opened too.

        None means that the table is no view, repeats no rows, or would not keep its meaning.
        """
        if (view := self.engine.view_definition(table)) is None:
            return None
        definition, home = view
        body = view_body(definition)
        if self.prefix in definition.lower() or not body:
            return None
        root = exp.Paren(this=parse(body, self.engine.dialect))
        reprinted = self.render(root.this)
        for inner in root.find_all(exp.Table):
            if home and isinstance(inner.this, exp.Identifier):
                self._qualify(inner, home)
        self._register_ctes(root)
        if not (self._open_views(root) or _may_repeat_rows(root)):
            return None
        theirs, ours = self.describe(sql.star(unaliased(table))), self.describe(root.this)
        if theirs is None or ours is None or [t for _, t in theirs] != [t for _, t in ours]:
            return None
        if not self.engine.mean_the_same(body, reprinted):
            return None
        query: Expr = root.this
        if theirs == ours:
            return query
        return sql.star(sql.aliased(query, self.new_name("view"), [name for name, _ in theirs]))

    def _qualify(self, table: exp.Table, home: Sequence[str]) -> None:
        """Qualify a table in a view by the view's own catalog and schema, if it is found there.

        `home` names the two, in which a view looks first. The table is changed in place.
        """
        if table.catalog or (not table.db and self._visible_cte(table)):
            return
        catalog, schema = map(sql.identifier, home)
        full = exp.Table(
            this=table.this.copy(), db=(table.args.get("db") or schema).copy(), catalog=catalog
        )
        # The catalog is asked first, since DuckDB takes a name such as "a.csv" for a file's.
        is_listed = self.engine.is_stored(full) or self.engine.view_definition(full)
        if is_listed and self.describe(sql.star(full.copy())) is not None:
            table.set("db", full.args["db"])
            table.set("catalog", catalog)

    def _needed_ctes(self, tree: Expr) -> list[exp.CTE]:
        """Return the CTEs that a tree reads but does not define, each after those that it reads."""
        needed: dict[str, exp.CTE] = {}
        seen: set[int] = set()

        def visit(part: Expr) -> None:
            nodes = list(part.find_all(exp.Table, exp.CTE))
            defined = {self._cte_name(node) for node in nodes if isinstance(node, exp.CTE)}
            for table in nodes:
                cte = self.cte(table)
                if cte and self.fold(table.this) not in defined and id(cte) not in seen:
                    seen.add(id(cte))
                    visit(cte)
                    needed[self.fold(table.this)] = cte

        if self._ctes:
            visit(tree)
        return list(needed.values())

    def in_order(self, ctes: Sequence[exp.CTE]) -> list[exp.CTE]:
        """Return copies of these CTEs, each after those of them that it reads."""
        names = {self._cte_name(cte): cte for cte in ctes}
        needed = (one for cte in ctes for one in (*self._needed_ctes(cte), cte))
        order = dict.fromkeys(self._cte_name(one) for one in needed)
        return [names[name].copy() for name in order if name in names]

    def replace(self, query: exp.Select, rewritten: exp.Query) -> None:
        """Put a rewritten query in a SELECT's place in the tree, and record its CTEs."""
        # In a set operation, the rewritten query's WITH clause needs brackets.
        is_arm = isinstance(query.parent, exp.SetOperation)
        query.replace(exp.Subquery(this=rewritten) if is_arm else rewritten)
        ctes = rewritten.find_all(exp.CTE)
        self._ctes |= {self._cte_name(cte): cte for cte in ctes}
        if self._last_rendered[0] is not rewritten:
            self._last_rendered = None, ""

    def restore_column_names(self) -> None:
        """Alias the result's columns as in the plain query, or raise CannotRewrite if that fails.

        An expression's column is named after its spelling, which rewriting may have changed.
        """
        first = self.tree
        while isinstance(first, exp.SetOperation | exp.Subquery):
            first = first.this
        names = [name for name, _ in self.engine.describe(self._text)]
        if (columns := self.describe(self.tree)) is None:
            raise CannotRewrite("the database does not take its rewritten form")
        if names == [name for name, _ in columns]:
            return
        if not isinstance(first, exp.Select) or first.is_star or len(first.selects) != len(names):
            raise CannotRewrite("rewriting would change the name of a column")
        items = zip(first.selects, names, strict=True)
        first.set("expressions", [sql.named(item.unalias(), name) for item, name in items])
        self._last_rendered = None, ""

    def holds(self, tree: Expr, *node_types: type[Expr]) -> bool:
        """Whether a tree, or a CTE that it reads, has a node of one of these types."""
        return any(part.find(*node_types) for part in (tree, *self._needed_ctes(tree)))

    def scoped(self, query: _Query) -> _Query:
        """Return a query with the CTEs that it needs to stand alone: a copy, if any were added."""
        if not (ctes := self._needed_ctes(query)):
            return query
        query = query.copy()
        clause = query.args.get("with_")
        own_ctes = clause.expressions if clause else []
        is_recursive = any(map(is_in_recursion, [*ctes, *own_ctes]))
        tables = [*(cte.copy() for cte in ctes), *own_ctes]
        query.set("with_", exp.With(expressions=tables, recursive=is_recursive))
        return query

    def describe(self, query: Expr) -> Columns | None:
        """Return a query's columns, or None if the database rejects it when it stands alone.

        The CTEs that the query needs are added, and the database is asked once for each text.
        """
        whole = self.scoped(query)
        text = self.render(whole)
        self._last_rendered = whole, text
        if text not in self._described:
            try:
                self._described[text] = self.engine.describe(text)
            except Rejected:
                self._described[text] = None
        return self._described[text]

    def fetch_row(self, query: Expr) -> Sequence[Any]:
        return self.engine.only_row(self.render(self.scoped(query)))

    def over(self, tables: Iterable[Table], expressions: Sequence[Expr]) -> exp.Select:
        """Return `SELECT expressions FROM a, b, ...` over these tables, to describe and not run."""
        sources = [table.source.copy() for table in tables]
        return sql.select(expressions, next(iter(sources), None), *map(sql.join, sources[1:]))

    def known_type(self, term: Term) -> str | None:
        return super().known_type(term) or self._types.get(term)

    def type_of(self, term: Term) -> str:
        """Return a term's type, or raise CannotRewrite if the database cannot bind it alone."""
        if self.known_type(term) is None:
            tables = sorted(term.tables, key=lambda table: table.alias)
            if columns := self.describe(self.over(tables, [sql.named(term.sql(), unquoted("c0"))])):
                ((_, sql_type),) = columns
                self._types[term] = sql_type
        return super().type_of(term)


def has_only(node: Expr, parts: set[str]) -> bool:
    """Whether a node has no clauses or other arguments than these, by sqlglot's names for them."""
    return all(key in parts for key, value in node.args.items() if value)


def walk_outside_subqueries(node: Expr) -> Iterator[Expr]:
    """Yield a node and its descendants. A query is yielded, but nothing within it."""
    return node.walk(prune=lambda part: isinstance(part, exp.Query))


def _is_bare_name(table: Expr) -> bool:
    """Whether a node is a table's name with no schema, and so may mean a CTE."""
    is_named = isinstance(table, exp.Table) and isinstance(table.this, exp.Identifier)
    return is_named and not table.args.get("db")


def is_in_recursion(cte: exp.CTE) -> bool:
    """Whether a CTE stands in a WITH RECURSIVE clause."""
    return bool(cte.parent and cte.parent.args.get("recursive"))


def _may_repeat_rows(query: Expr) -> bool:
    """Whether a query has a join, an UNPIVOT or a call such as unnest()."""
    calls = (call.name.upper() for call in query.find_all(exp.Anonymous))
    unpivots = any(pivot.args.get("unpivot") for pivot in query.find_all(exp.Pivot))
    return bool(query.find(exp.Join)) or unpivots or not SET_RETURNING.isdisjoint(calls)


def _ctes_in_scope(node: Expr) -> Iterator[exp.CTE]:
    """Yield the CTEs that a name may mean at this node, the nearest first."""
    while (parent := node.parent) is not None:
        if isinstance(parent, exp.With):
            is_recursive = parent.args.get("recursive")
            yield from parent.expressions if is_recursive else parent.expressions[: node.index]
        elif (ctes := parent.args.get("with_")) and ctes is not node:
            yield from ctes.expressions
        node = parent


def unaliased(table: exp.Table) -> exp.Table:
    """Return a copy of a table's qualified name, without its alias or any other clause."""
    parts = (key for key in ("this", "db", "catalog") if table.args.get(key))
    return exp.Table(**{key: table.args[key].copy() for key in parts})


def keep_name(table: exp.Table) -> None:
    """Give a table its own name as an alias, unless it has one, so that it can be replaced."""
    if not table.args.get("alias"):
        table.set("alias", exp.TableAlias(this=table.this.copy()))


def view_body(definition: str) -> str | None:
    """Return the query's text from a view's definition, or None if a CREATE VIEW has no AS."""
    if not definition.startswith("CREATE "):
        return definition
    match = re.match(r'(?s)(?:"[^"]*"|[^"])*? AS (.*)', definition)
    return match[1] if match else None
