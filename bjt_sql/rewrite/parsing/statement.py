"""A user's whole statement as a tree: its CTEs, its views, and the types of its parts."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.dialects import DIALECTS
from bjt_sql.engines.query_engine import QueryEngine, UserText
from bjt_sql.relational.context import Context
from bjt_sql.relational.terms import CannotRewrite, Table, Term
from bjt_sql.rewrite.parsing.functions import SET_RETURNING
from bjt_sql.rewrite.parsing.parameters import literals
from bjt_sql.rewrite.parsing.spelling import parse
from bjt_sql.sql import Expr, unquoted
from bjt_sql.user_sql import ascii_lower

Columns = list[tuple[str, str]]
_MOST_VIEWS = 200


class Statement(Context):
    engine: QueryEngine

    def __init__(self, engine: QueryEngine, text: UserText) -> None:
        super().__init__(engine, text)
        self._text = text
        self._root = exp.Paren(this=parse(text, engine.dialect))
        self._spelling = str(text), self.render(self.tree)
        self._is_faithful: bool | None = None
        self._last_rendered: tuple[Expr | None, str] = None, ""
        self._described: dict[str, Columns | None] = {}
        self._types: dict[Term, str] = {}
        self._ctes: dict[str, exp.CTE] = {}
        self._taken: set[str] = set()
        """The names of tables, which no CTE of a view may hide."""
        if text.parameters is not None:
            values = literals(engine, text.parameters)
            for node in list(self.tree.find_all(exp.Placeholder)):
                node.replace(values[node.name.lower()].copy())
        self._adopt(self.tree)
        self._open_views(self.tree)

    @property
    def tree(self) -> Expr:
        tree: Expr = self._root.this
        return tree

    def fold(self, name: Expr | str) -> str:
        """Equal for two spellings of one name. Text is a name as the database gave it."""
        text = name if isinstance(name, str) else name.name
        if DIALECTS[self.engine.dialect].folds_names:
            is_exact = isinstance(name, str) or name.args.get("quoted")
            return text if is_exact else ascii_lower(text)
        return ascii_lower(text)

    def render(self, tree: Expr, *, pretty: bool = False) -> str:
        # DuckDB's engine may change the tree, which matters unless it was built to be asked once.
        is_shared = self.engine.changes_rendered_trees and tree.parent is not None
        return self.engine.render(tree.copy() if is_shared else tree, pretty=pretty)

    def text(self) -> UserText:
        """Of the statement as it now stands."""
        tree, text = self._last_rendered
        return UserText(text if tree is self.tree else self.render(self.tree))

    def check_round_trip(self) -> None:
        """That the database reads the tree, written out again, as it reads the user's text."""
        if self._is_faithful is None:
            try:
                self._is_faithful = self.engine.mean_the_same(*self._spelling)
            except Rejected:
                self._is_faithful = False
        if not self._is_faithful:
            raise CannotRewrite("sqlglot would not write it out again with the same meaning")

    def cte(self, table: Expr) -> exp.CTE | None:
        is_bare = isinstance(table, exp.Table) and isinstance(table.this, exp.Identifier)
        return (
            self._ctes.get(self.fold(table.this)) if is_bare and not table.args.get("db") else None
        )

    def named_tables(self, tree: Expr) -> list[exp.Table]:
        """Those that are no CTE and no function."""
        tables = tree.find_all(exp.Table)
        return [t for t in tables if isinstance(t.this, exp.Identifier) and not self.cte(t)]

    def _adopt(self, tree: Expr) -> None:
        """Rename each CTE that shares a name, so that any query can be moved under any other."""
        readers: dict[int, list[exp.Table]] = {}
        for table in tree.find_all(exp.Table):
            if not isinstance(table.this, exp.Identifier) or table.args.get("db"):
                continue
            name = self.fold(table.this)
            found = (c for c in _visible(table) if self.fold(c.args["alias"].this) == name)
            if cte := next(found, None):
                readers.setdefault(id(cte), []).append(table)
            elif name in self._ctes:
                raise CannotRewrite(f"a view reads {table.name}, which is also the name of a CTE")
            else:
                self._taken.add(name)
        for cte in tree.find_all(exp.CTE):
            alias = cte.args["alias"]
            if self.fold(alias.this) in (*self._taken, *self._ctes):
                alias.set("this", sql.identifier(self.new_name(alias.name)))
                for table in readers.get(id(cte), []):
                    keep_name(table)
                    table.set("this", alias.this.copy())
            self._ctes[self.fold(alias.this)] = cte

    def _open_views(self, tree: Expr) -> bool:
        """Put each view that may repeat rows in its name's place. Returns whether there was one."""
        opened = False
        for table in self.named_tables(tree):
            extras = {key for key, value in table.args.items() if value}
            if extras - {"this", "db", "catalog", "alias"} or next(self._numbers) > _MOST_VIEWS:
                continue
            earlier = dict(self._ctes)
            try:
                body = self._view(table)
            except (CannotRewrite, Rejected):
                body = None
            if body is None:
                self._ctes = earlier
                continue
            keep_name(table)
            table.replace(exp.Subquery(this=body, alias=table.args["alias"]))
            opened = True
        return opened

    def _view(self, table: exp.Table) -> Expr | None:
        if (found := self.engine.view_definition(table)) is None:
            return None
        text, home = found
        if self.prefix in text.lower() or not (body := _body(text)):
            return None
        root = exp.Paren(this=parse(body, self.engine.dialect))
        spelling = body, self.render(root.this)
        for inner in root.find_all(exp.Table) if home else ():
            if isinstance(inner.this, exp.Identifier):
                self._qualify(inner, home)
        self._adopt(root)
        if not (self._open_views(root) or _may_repeat_rows(root)):
            return None
        theirs, ours = self.describe(sql.star(unaliased(table))), self.describe(root.this)
        if theirs is None or ours is None or [k for _, k in theirs] != [k for _, k in ours]:
            return None
        if not self.engine.mean_the_same(*spelling):
            return None
        query: Expr = root.this
        if theirs == ours:
            return query
        return sql.star(sql.aliased(query, self.new_name("view"), [name for name, _ in theirs]))

    def _qualify(self, table: exp.Table, home: Sequence[str]) -> None:
        """A view looks in its own schema first."""
        name = self.fold(table.this)
        if table.catalog or (
            not table.db and any(self.fold(c.args["alias"].this) == name for c in _visible(table))
        ):
            return
        catalog, schema = map(sql.identifier, home)
        full = exp.Table(
            this=table.this.copy(), db=(table.args.get("db") or schema).copy(), catalog=catalog
        )
        if self.describe(sql.star(full.copy())) is not None:
            table.set("db", full.args["db"])
            table.set("catalog", catalog)

    def ctes_of(self, tree: Expr) -> list[exp.CTE]:
        """Those that it reads and does not define, each after those that it reads itself."""
        found: dict[str, exp.CTE] = {}
        seen: set[int] = set()

        def visit(part: Expr) -> None:
            nodes = list(part.find_all(exp.Table, exp.CTE))
            own = {self.fold(n.args["alias"].this) for n in nodes if isinstance(n, exp.CTE)}
            for table in nodes:
                if (
                    (cte := self.cte(table))
                    and self.fold(table.this) not in own
                    and id(cte) not in seen
                ):
                    seen.add(id(cte))
                    visit(cte)
                    found[self.fold(table.this)] = cte

        if self._ctes:
            visit(tree)
        return list(found.values())

    def in_order(self, ctes: Sequence[exp.CTE]) -> list[exp.CTE]:
        """Copies, each after those of them that it reads."""
        names = {self.fold(cte.args["alias"].this): cte for cte in ctes}
        needed = (one for cte in ctes for one in (*self.ctes_of(cte), cte))
        order = dict.fromkeys(self.fold(one.args["alias"].this) for one in needed)
        return [names[name].copy() for name in order if name in names]

    def replace(self, query: exp.Select, rewritten: exp.Query) -> None:
        # In a set operation, its WITH needs brackets.
        is_arm = isinstance(query.parent, exp.SetOperation)
        query.replace(exp.Subquery(this=rewritten) if is_arm else rewritten)
        ctes = rewritten.find_all(exp.CTE)
        self._ctes |= {self.fold(cte.args["alias"].this): cte for cte in ctes}
        if self._last_rendered[0] is not rewritten:
            self._last_rendered = None, ""

    def restore_column_names(self) -> None:
        """Those of the result's columns, which for an expression follow from its spelling."""
        first = self.tree
        while isinstance(first, exp.SetOperation | exp.Subquery):
            first = first.this
        names = [name for name, _ in self.engine.describe(self._text)]
        if (found := self.describe(self.tree)) is None:
            raise CannotRewrite("the database does not take its rewritten form")
        if names != [name for name, _ in found]:
            if (
                not isinstance(first, exp.Select)
                or first.is_star
                or len(first.expressions) != len(names)
            ):
                raise CannotRewrite("rewriting would change the name of a column")
            items = zip(first.expressions, names, strict=True)
            first.set("expressions", [sql.named(item.unalias(), name) for item, name in items])
            self._last_rendered = None, ""

    def holds(self, tree: Expr, *kinds: type[Expr]) -> bool:
        """Whether it or a CTE that it reads has such a node."""
        return any(part.find(*kinds) for part in (tree, *self.ctes_of(tree)))

    def scoped(self, query: Expr) -> Expr:
        """A query that can stand alone. It is a copy only if something had to be added."""
        if not (ctes := self.ctes_of(query)):
            return query
        query = query.copy()
        own = query.args.get("with_")
        is_recursive = any(map(is_in_recursion, [*ctes, *(own.expressions if own else [])]))
        tables = [*(cte.copy() for cte in ctes), *(own.expressions if own else [])]
        query.set("with_", exp.With(expressions=tables, recursive=is_recursive))
        return query

    def describe(self, query: Expr) -> Columns | None:
        """None if it means nothing on its own."""
        text = self.render(whole := self.scoped(query))
        self._last_rendered = whole, text
        if text not in self._described:
            try:
                self._described[text] = self.engine.describe(text)
            except Rejected:
                self._described[text] = None
        return self._described[text]

    def fetch_row(self, query: Expr) -> Sequence[Any]:
        return self.engine.row(self.render(self.scoped(query)))

    def over(self, tables: Iterable[Table], cells: Sequence[Expr]) -> exp.Select:
        """Some cells of the product of the tables, for the database to bind."""
        sources = [table.source.copy() for table in tables]
        return sql.select(cells, next(iter(sources), None), *map(sql.join, sources[1:]))

    def learn_types(self, terms: Iterable[Term], tables: Iterable[Table]) -> None:
        """In one statement."""
        new = [term for term in dict.fromkeys(terms) if self.known_type(term) is None]
        read = {table for term in new for table in term.tables}
        cells = [sql.named(term.sql(), unquoted(f"c{at}")) for at, term in enumerate(new)]
        if new and (found := self.describe(self.over((t for t in tables if t in read), cells))):
            self._types.update(zip(new, (kind for _, kind in found), strict=True))

    def known_type(self, term: Term) -> str | None:
        return super().known_type(term) or self._types.get(term)

    def type_of(self, term: Term) -> str:
        self.learn_types([term], sorted(term.tables, key=lambda table: table.alias))
        return super().type_of(term)


def is_in_recursion(cte: exp.CTE) -> bool:
    return bool(cte.parent and cte.parent.args.get("recursive"))


def _may_repeat_rows(query: Expr) -> bool:
    """Whether a query has a join, an UNPIVOT or a call such as unnest()."""
    calls = (call.name.upper() for call in query.find_all(exp.Anonymous))
    unpivots = any(pivot.args.get("unpivot") for pivot in query.find_all(exp.Pivot))
    return bool(query.find(exp.Join)) or unpivots or not SET_RETURNING.isdisjoint(calls)


def _visible(node: Expr) -> Iterator[exp.CTE]:
    """The CTEs that a name may mean here, the nearest first."""
    while (parent := node.parent) is not None:
        if isinstance(parent, exp.With):
            yield from parent.expressions[: None if parent.args.get("recursive") else node.index]
        elif (ctes := parent.args.get("with_")) and ctes is not node:
            yield from ctes.expressions
        node = parent


def unaliased(table: exp.Table) -> exp.Table:
    parts = (key for key in ("this", "db", "catalog") if table.args.get(key))
    return exp.Table(**{key: table.args[key].copy() for key in parts})


def keep_name(table: exp.Table) -> None:
    if not table.args.get("alias"):
        table.set("alias", exp.TableAlias(this=table.this.copy()))


def _body(definition: str) -> str | None:
    """The query of a CREATE VIEW, as text."""
    if not definition.startswith("CREATE "):
        return definition
    found = re.match(r'(?s)(?:"[^"]*"|[^"])*? AS (.*)', definition)
    return found[1] if found else None
