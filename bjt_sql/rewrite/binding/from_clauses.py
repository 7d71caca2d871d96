"""From a SELECT's FROM and WHERE clauses to a join, into which plain subqueries are merged."""

from collections.abc import Iterator
from contextlib import suppress

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.relational import terms
from bjt_sql.relational.joins import Join
from bjt_sql.relational.terms import CannotRewrite, Table, Tables, Term
from bjt_sql.rewrite.binding.scopes import (
    Binder,
    Named,
    Otherwise,
    Scope,
    bare,
    brief,
    find,
    labelled,
    name_of,
    sources,
    unlabelled,
)
from bjt_sql.rewrite.comparisons.recasting import all_separated, is_separate
from bjt_sql.rewrite.parsing import functions
from bjt_sql.rewrite.parsing.statement import Columns, Statement, is_in_recursion
from bjt_sql.sql import Expr

_PLAIN_CLAUSES = {"with_", "expressions", "from_", "joins", "where"}
_EXISTS_CLAUSES = {"expressions", "from_", "where"}
_JOIN_PARTS = {"this", "on", "using", "side", "kind", "method"}
_SOURCE_PARTS = {"this", "alias", "db", "catalog", "expressions", "joins"}
_COSTLY = (exp.Join, exp.Group, exp.Window, exp.Distinct)
_MOST_TABLES = 64


def _has_only(node: Expr, parts: set[str]) -> bool:
    return all(key in parts for key, value in node.args.items() if value)


def _conjuncts(condition: Expr) -> list[Expr]:
    nodes = condition.dfs(prune=lambda node: not isinstance(node, exp.And | exp.Paren))
    return [node for node in nodes if not isinstance(node, exp.And | exp.Paren)]


def _using(name: str, ours: Scope, theirs: Scope) -> tuple[Term, Term]:
    """The two columns that USING (name) compares."""
    left, right = find(ours.columns, name), find(theirs.columns, name)
    if left is None or right is None:
        raise CannotRewrite(f"USING ({name}) is ambiguous")
    return left, right


class Sources:
    """The tables of one SELECT."""

    def __init__(self, statement: Statement, *, is_nested: bool) -> None:
        self._statement, self._is_nested = statement, is_nested
        self._count = 0
        self.ctes: list[exp.CTE] = []
        """Those that merged queries defined for themselves."""
        self.preserved: dict[Table, Tables] = {}
        """For each table on the NULL side of an outer join, the tables on the preserved side that
        the join's condition reads. In `a LEFT JOIN b ON a.k = b.k`, it maps b to {a}."""

    def binder(self, scope: Scope, otherwise: Otherwise | None = None) -> Binder:
        return Binder(self._statement, scope, self._is_nested, otherwise)

    def conditions(self, node: Expr | None, binder: Binder) -> list[Term]:
        return all_separated(unlabelled(binder.bind(node)) if node else None, self._statement)

    def joined(self, first: Expr, clauses: list[exp.Join]) -> tuple[Join, Scope]:
        """A comma binds less tightly than JOIN."""
        runs: list[tuple[Expr, list[exp.Join]]] = [(first, [])]
        for clause in clauses:
            if _has_only(clause, {"this"}):
                runs.append((clause.this, []))
            else:
                runs[-1][1].append(clause)
        later = (clause for _, rest in runs[1:] for clause in rest)
        if not self._statement.engine.semantics.has_fixed_comma_precedence and any(
            c.side == "RIGHT" or c.method for c in later
        ):
            raise CannotRewrite("what its join after a comma means depends on Spark's settings")
        whole, names = Join(()), Scope()
        for source, rest in runs:
            self._check_sees_no_keyword(source, names)
            join, scope = self._source(source, may_lack=any(c.side == "RIGHT" for c in rest))
            for at, clause in enumerate(rest):
                self._check_sees_no_keyword(clause.this, names.beside(scope))
                may_lack = clause.side == "LEFT" or any(c.side == "RIGHT" for c in rest[at + 1 :])
                join, scope = self._with(join, scope, clause, may_lack=may_lack)
            whole, names = whole.times(join), names.beside(scope)
        return whole, names

    def _check_sees_no_keyword(self, source: Expr, scope: Scope) -> None:
        """A source that reads an earlier one fails on its own, unless by a name such as `user`."""
        for word in functions.VALUE_WORDS.intersection(name for name, _ in scope.columns):
            if word in source.sql().lower():
                raise CannotRewrite(f"{word} is both a column and a keyword")

    def _with(
        self, join: Join, scope: Scope, clause: exp.Join, *, may_lack: bool
    ) -> tuple[Join, Scope]:
        side, kind, method = clause.side, clause.kind, clause.method
        if not _has_only(clause, _JOIN_PARTS) or method not in ("", "NATURAL") or side == "FULL":
            name = method or side or "NEAREST" * ("NEAREST" in clause.sql("duckdb"))
            raise CannotRewrite(
                f"it has a {name} join" if name else f"it has the join {brief(clause)}"
            )
        if kind in ("SEMI", "ANTI") and side != "RIGHT":
            return self._semi_joined(join, scope, clause), scope
        if kind not in ("", "INNER", "CROSS", "OUTER"):
            raise CannotRewrite(f"it has a {side} {kind} join".replace("  ", " "))
        other, theirs = self._source(clause.this, may_lack=may_lack)
        both = scope.beside(theirs)
        on = self.conditions(clause.args.get("on"), self.binder(both))
        columns, shared = list(scope.columns), self._shared(clause, scope, theirs.columns)
        for name in shared:
            left, right = _using(name, scope, theirs)
            on.append(equality := unlabelled(terms.binary(exp.EQ, left, right)))
            # A server gives the merged column a type common to both.
            is_usable = not self._statement.engine.semantics.widens_using_columns or (
                len(set(map(self._statement.type_of, equality.sides))) == 1
            )
            merged = (right if side == "RIGHT" else left) if is_usable else None
            columns = [(one, merged if one == name else term) for one, term in columns]
        both = Scope(both.tables, columns + [c for c in theirs.columns if c[0] not in shared])
        if side:
            kept, lacking = (join, other) if side == "LEFT" else (other, join)
            looking = terms.tables_of(on) & kept.tables or frozenset(kept.inner)
            self.preserved |= dict.fromkeys(lacking.inner, looking)
            return kept.left_join(lacking, on), both
        return join.times(other).where(on), both

    def _shared(self, clause: exp.Join, scope: Scope, theirs: Named) -> list[str]:
        if clause.method == "NATURAL":
            ours = {name for name, _ in scope.columns}
            return [name for name, _ in theirs if name in ours]
        return [self._statement.fold(name) for name in clause.args.get("using") or []]

    def filtered(self, join: Join, query: exp.Select, binder: Binder) -> Join:
        """By the query's WHERE clause."""
        where = query.args.get("where")
        for node in _conjuncts(where.this) if where else ():
            found = None
            with suppress(CannotRewrite):
                found = self._exists(join, binder.scope, node)
            join = found or join.where(self.conditions(node, binder))
        return join

    def _exists(self, join: Join, scope: Scope, node: Expr) -> Join | None:
        """A semi or anti join in place of [NOT] EXISTS, if that makes a running sum of it."""
        test = bare(node.this) if isinstance(node, exp.Not) else node
        rows = test.this if isinstance(test, exp.Exists) else None
        if not isinstance(rows, exp.Select) or not _has_only(rows, _EXISTS_CLAUSES):
            return None
        is_plain = all(isinstance(one, exp.Literal | exp.Star | exp.Column) for one in rows.selects)
        if not (is_plain and rows.args.get("from_") and rows.find(*terms.ORDERINGS, exp.Between)):
            return None
        if not isinstance(source := rows.args["from_"].this, exp.Table) or not _has_only(
            source, _SOURCE_PARTS - {"joins"}
        ):
            return None
        other, theirs = self._table(source)
        binder = self.binder(theirs.within(scope))
        on = self.conditions((where := rows.args.get("where")) and where.this, binder)
        return join.left_join(other, on, test is node) if self._compares(on, other) else None

    def _compares(self, on: list[Term], other: Join) -> bool:
        """Otherwise the database's own semi join forms no pairs, or ours would too."""
        ordered = (
            term for term in on if term.is_a(*terms.ORDERINGS) and term.tables & other.tables
        )
        return self._statement.engine.has_asof_join and any(
            is_separate(term, self._statement) for term in ordered
        )

    def _semi_joined(self, join: Join, scope: Scope, clause: exp.Join) -> Join:
        if clause.this.args.get("joins"):
            raise CannotRewrite(f"it has the join {brief(clause)}")
        other, theirs = self._table(clause.this)
        on = self.conditions(clause.args.get("on"), self.binder(scope.beside(theirs)))
        for name in self._shared(clause, scope, theirs.columns):
            on.append(unlabelled(terms.binary(exp.EQ, *_using(name, scope, theirs))))
        if self._compares(on, other):
            return join.left_join(other, on, clause.kind == "SEMI")
        (table,), binder = other.inner, self.binder(Scope())

        def unbound(term: Term) -> Term | None:
            return binder.opaque(term.sql()) if term["of"] is table else None

        condition = terms.all_of(term.replaced(unbound) for term in on)
        source, where = (
            Term(exp.From, this=binder.opaque(table.source)),
            Term(exp.Where, this=condition),
        )
        rows = Term(exp.Select, expressions=(terms.ONE,), from_=source, where=where)
        exists = Term(exp.Exists, this=rows)
        return join.where([exists if clause.kind == "SEMI" else Term(exp.Not, this=exists)])

    def _source(self, source: Expr, *, may_lack: bool) -> tuple[Join, Scope]:
        """`may_lack` says that an outer join may find no row in it."""
        if not isinstance(source, exp.Table | exp.Subquery | exp.Values) or not _has_only(
            source, _SOURCE_PARTS
        ):
            raise CannotRewrite(f"{brief(source)} is not a plain table, subquery or CTE")
        if clauses := source.args.get("joins"):
            (first := source.copy()).set("joins", None)
            return self._checked(self.joined(first, clauses), may_lack=may_lack)
        if isinstance(source, exp.Subquery) and not isinstance(source.unnest(), exp.Query):
            if source.alias:
                raise CannotRewrite(f"{brief(source)} is not a plain table, subquery or CTE")
            return self._source(source.this, may_lack=may_lack)
        with suppress(CannotRewrite):
            if (merged := self._merged(source)) is not None:
                return self._checked(merged, may_lack=may_lack)
        return self._table(source)

    def _checked(self, found: tuple[Join, Scope], *, may_lack: bool) -> tuple[Join, Scope]:
        """Where a subquery has no row its columns are NULL, whatever they would compute."""
        join, scope = found
        for columns in scope.tables.values() if may_lack else ():
            for name, term in columns:
                if term is not None and not terms.is_null_without(unlabelled(term), join.tables):
                    raise CannotRewrite(
                        f"{name} would not be NULL where an outer join finds no row"
                    )
        return found

    def _described(self, source: Expr) -> Columns:
        copy = source.copy()
        if isinstance(copy.this, exp.Identifier) and not copy.alias_column_names:
            copy.set("alias", None)  # A table that is joined to itself is then described once.
        if (columns := self._statement.describe(sql.star(copy))) is None:
            raise CannotRewrite(
                f"{source.alias_or_name or brief(source)} refers to another of its tables"
            )
        return columns

    def _scope(self, source: Expr, columns: Named) -> Scope:
        name = name_of(source, self._statement.fold) or f"\0{self._count}"
        return Scope({name: columns}, columns)

    def _table(self, source: Expr) -> tuple[Join, Scope]:
        statement, self._count = self._statement, self._count + 1
        if self._count > _MOST_TABLES:
            raise CannotRewrite(f"it has over {_MOST_TABLES} tables")
        columns = self._described(source)
        if len({statement.fold(name) for name, _ in columns}) < len(columns):
            raise CannotRewrite(f"two columns of {source.alias_or_name} have the same name")
        name = source.alias_or_name or f"table {self._count}"
        alias, renamed = statement.new_name(name), source.copy()
        listed = given.args.get("columns") if (given := renamed.args.get("alias")) else None
        renamed.set("alias", exp.TableAlias(this=sql.identifier(alias), columns=listed))
        # A table function's column may be named after its alias.
        if not isinstance(source.this, exp.Identifier | exp.Query) and not listed:
            renamed = sql.aliased(sql.star(source.copy()), alias)
        is_named = isinstance(source.this, exp.Identifier) and not statement.cte(source)
        is_stored = (
            is_named and isinstance(source, exp.Table) and statement.engine.is_stored(source)
        )
        is_costly = not is_named and statement.holds(source, *_COSTLY)
        table = Table(renamed, name, alias, dict(columns), is_stored, is_costly)
        named: Named = [(statement.fold(one), terms.column(table, one)) for one, _ in columns]
        return Join((table,)), self._scope(source, named)

    def _merged(self, source: Expr) -> tuple[Join, Scope] | None:
        """A query that only joins, filters and computes columns is part of its reader's join."""
        statement = self._statement
        cte = statement.cte(source)
        body = cte.this if cte else source.this
        while isinstance(body, exp.Subquery) and _has_only(body, {"this"}):
            body = body.this  # Brackets may have a LIMIT of their own.
        if not isinstance(body, exp.Select) or not _has_only(body, _PLAIN_CLAUSES):
            return None
        if not body.args.get("from_") or not statement.holds(body, exp.Join):
            return None
        if any(is_in_recursion(one) for one in body.ctes) or (cte and not self._may_repeat(cte)):
            return None
        own = statement.describe(body)
        is_renamed = source.alias_column_names or (cte and cte.alias_column_names)
        is_unique = own and len({statement.fold(name) for name, _ in own}) == len(own)
        columns = own if own and is_unique and not is_renamed else self._described(source)
        join, scope = self.joined(body.args["from_"].this, body.args.get("joins") or [])
        items, aliases = self.items(body, scope, own or [])
        items = list(map(unlabelled, items))
        join = self.filtered(join, body, self.binder(scope, aliases))
        if len(items) != len(columns) or any(map(functions.has_aggregate_or_window, items)):
            return None
        functions.check_pure(statement, [*items, *join.all_conditions()], join)
        # A literal takes the type that it meets, but a column does not.
        typed = (
            t if t.tables else terms.cast(t, k) for t, (_, k) in zip(items, columns, strict=True)
        )
        self._count += 1
        named: Named = [
            (statement.fold(name), labelled(term, f"{self._count}.{name}"))
            for term, (name, _) in zip(typed, columns, strict=True)
        ]
        self.ctes += [one for one in body.ctes if not any(one is other for other in self.ctes)]
        return join, self._scope(source, named)

    def _may_repeat(self, cte: exp.CTE) -> bool:
        """All its readers must see the same rows, which a LIMIT, say, does not promise."""
        statement = self._statement
        if any(statement.cte(table) is cte for table in cte.this.find_all(exp.Table)):
            return False
        readers = sum(statement.cte(t) is cte for t in statement.tree.find_all(exp.Table))
        is_plain = all(
            isinstance(s, exp.Table) and isinstance(s.this, exp.Identifier)
            for s in sources(cte.this.unnest())
        )
        return readers == 1 or (is_plain and not cte.this.find(exp.Limit, exp.With))

    def items(
        self, query: exp.Select, scope: Scope, columns: Columns
    ) -> tuple[list[Term], Otherwise]:
        """What it selects, and how a clause that prefers columns to aliases reads a name."""
        items: list[Term] = []
        aliases: Named = []

        def otherwise(name: str, column: Term | None) -> Term | None:
            if column is None and (name in scope.tables or name in functions.VALUE_WORDS):
                if any(one == name for one, _ in aliases):
                    raise CannotRewrite(f"the name {name} is ambiguous")
                return None
            return column or find(aliases, name)

        binder = self.binder(scope, otherwise)
        for item in query.expressions:
            if isinstance(item, exp.Star) or (isinstance(item, exp.Column) and item.is_star):
                items += self._starred(item, scope, columns[len(items) :])
                continue
            items.append(binder.bind(item.unalias()))
            if isinstance(item, exp.Alias):
                aliases.append((self._statement.fold(item.args["alias"]), items[-1]))
        if len(items) != len(columns):
            raise CannotRewrite("one of its items stands for several columns")
        return items, otherwise

    def _starred(self, item: Expr, scope: Scope, described: Columns) -> Iterator[Term]:
        fold, star = self._statement.fold, item if isinstance(item, exp.Star) else item.this
        columns = scope.columns if item is star else scope.tables.get(fold(item.parts[-2]))  # type: ignore[attr-defined]
        left_out = star.args.get("except_") or []
        if columns is None or not _has_only(star, {"except_"}) or any(c.table for c in left_out):
            raise CannotRewrite(f"{brief(item)} is not known to be safe to move")
        columns = [c for c in columns if c[0] not in {fold(one.this) for one in left_out}]
        names = [fold(name) for name, _ in described[: len(columns)]]
        if sorted(names) != sorted(name for name, _ in columns):
            raise CannotRewrite(f"{brief(item)} is not known to be safe to move")
        for name in names:  # In the database's order: a server puts USING's columns first.
            _, term = columns.pop(next(at for at, one in enumerate(columns) if one[0] == name))
            if term is None:
                raise CannotRewrite(f"the name {name} is ambiguous")
            yield term
