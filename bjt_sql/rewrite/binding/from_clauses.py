"""From a SELECT's FROM and WHERE clauses to a join, into which plain subqueries are merged."""

from collections.abc import Iterator
from contextlib import suppress

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.relational import terms
from bjt_sql.relational.joins import Join, JoinType
from bjt_sql.relational.terms import CannotRewrite, Table, Tables, Term
from bjt_sql.rewrite.binding.scopes import (
    Binder,
    NamedColumns,
    NameResolver,
    Scope,
    brief,
    find_column,
    labelled,
    source_name,
    sources,
    unbracketed,
    unlabelled,
)
from bjt_sql.rewrite.comparisons.recasting import is_separate, separated_conjuncts
from bjt_sql.rewrite.parsing import functions
from bjt_sql.rewrite.parsing.statement import Columns, Statement, has_only, is_in_recursion
from bjt_sql.sql import Expr

# These list, by sqlglot's names, the parts that a node may have: a query that is merged, an EXISTS
# that becomes a join, a JOIN clause, and a source.
_PLAIN_CLAUSES = {"with_", "expressions", "from_", "joins", "where"}
_EXISTS_CLAUSES = {"expressions", "from_", "where"}
_JOIN_PARTS = {"this", "on", "using", "side", "kind", "method"}
_SOURCE_PARTS = {"this", "alias", "db", "catalog", "expressions", "joins"}
# A subquery or CTE with one of these nodes is costly to run just in order to measure it.
_COSTLY = (exp.Join, exp.Group, exp.Window, exp.Distinct)
# A SELECT with more sources than this runs unchanged.
_MOST_TABLES = 64


def _conjuncts(condition: Expr) -> list[Expr]:
    """Split a condition at its ANDs, through any brackets."""
    nodes = condition.dfs(prune=lambda node: not isinstance(node, exp.And | exp.Paren))
    return [node for node in nodes if not isinstance(node, exp.And | exp.Paren)]


def _using_columns(name: str, ours: Scope, theirs: Scope) -> tuple[Term, Term]:
    """Return the left and the right column that USING (name) compares."""
    left, right = find_column(ours.columns, name), find_column(theirs.columns, name)
    if left is None or right is None:
        raise CannotRewrite(f"USING ({name}) is ambiguous")
    return left, right


def _check_reads_no_keyword_column(source: Expr, earlier: Scope) -> None:
    """Raise CannotRewrite if a source may read an earlier column with a name such as `user`.

    A source that reads any other earlier column is caught because it fails on its own.
    """
    for word in functions.VALUE_WORDS.intersection(name for name, _ in earlier.columns):
        if word in source.sql().lower():
            raise CannotRewrite(f"{word} is both a column and a keyword")


def _check_null_without_match(join: Join, scope: Scope) -> None:
    """Raise CannotRewrite unless each column in scope is NULL where the join's tables have no row.

    Where an outer join finds no row in a subquery, its columns are NULL whatever they compute.
    """
    for columns in scope.tables.values():
        for name, term in columns:
            if term is not None and not terms.is_null_without(unlabelled(term), join.tables):
                raise CannotRewrite(f"{name} would not be NULL where an outer join finds no row")


class FromClause:
    """Binds one SELECT's FROM and WHERE clauses and its items, and those of merged queries."""

    def __init__(self, statement: Statement, *, is_nested: bool) -> None:
        """`is_nested` says that the SELECT may see the columns of a query around it."""
        self._statement = statement
        self._is_nested = is_nested
        self._source_count = 0
        self.ctes: list[exp.CTE] = []
        """The CTEs that merged queries defined for themselves."""
        self.preserved: dict[Table, Tables] = {}
        """For each table on the NULL side of an outer join, the tables on the preserved side that
        the join's condition reads. In `a LEFT JOIN b ON a.k = b.k`, it maps b to {a}."""

    def binder(self, scope: Scope, resolve_name: NameResolver | None = None) -> Binder:
        """Return a binder for expressions of this clause's SELECT that see the names in `scope`."""
        return Binder(self._statement, scope, self._is_nested, resolve_name)

    def _conditions(self, node: Expr | None, binder: Binder) -> list[Term]:
        """Bind a condition, if any, as conjuncts, with comparisons recast where possible."""
        return separated_conjuncts(unlabelled(binder.bind(node)) if node else None, self._statement)

    def bind_joins(self, first: Expr, clauses: list[exp.Join]) -> tuple[Join, Scope]:
        """Bind a FROM clause from its first source and its JOINs, and return its join and scope."""
        # A comma binds less tightly than JOIN, so each comma starts a new run of joins.
        runs: list[tuple[Expr, list[exp.Join]]] = [(first, [])]
        for clause in clauses:
            if has_only(clause, {"this"}):
                runs.append((clause.this, []))
            else:
                runs[-1][1].append(clause)
        after_comma = (clause for _, rest in runs[1:] for clause in rest)
        precedence_matters = any(c.side == "RIGHT" or c.method for c in after_comma)
        if precedence_matters and not self._statement.engine.semantics.has_fixed_comma_precedence:
            raise CannotRewrite("what its join after a comma means depends on Spark's settings")
        whole_join, whole_scope = Join(()), Scope()
        for source, rest in runs:
            sides = [clause.side for clause in rest]
            _check_reads_no_keyword_column(source, whole_scope)
            join, scope = self._bind_source(source, is_nullable="RIGHT" in sides)
            for index, clause in enumerate(rest):
                _check_reads_no_keyword_column(clause.this, whole_scope.beside(scope))
                is_nullable = clause.side == "LEFT" or "RIGHT" in sides[index + 1 :]
                join, scope = self._add_join(join, scope, clause, is_nullable=is_nullable)
            whole_join, whole_scope = whole_join.times(join), whole_scope.beside(scope)
        return whole_join, whole_scope

    def _add_join(
        self, join: Join, scope: Scope, clause: exp.Join, *, is_nullable: bool
    ) -> tuple[Join, Scope]:
        """Extend a join and its scope by one JOIN clause, and return both.

        `is_nullable` says that this or a later outer join may find no row in the clause's source.
        """
        side, kind, method = clause.side, clause.kind, clause.method
        if not has_only(clause, _JOIN_PARTS) or method not in ("", "NATURAL") or side == "FULL":
            if method or side or "NEAREST" in clause.sql("duckdb"):
                raise CannotRewrite(f"it has a {method or side or 'NEAREST'} join")
            raise CannotRewrite(f"it has the join {brief(clause)}")
        if kind in ("SEMI", "ANTI") and side != "RIGHT":
            return self._add_semi_join(join, scope, clause), scope
        if kind not in ("", "INNER", "CROSS", "OUTER"):
            raise CannotRewrite(f"it has a {side} {kind} join".replace("  ", " "))
        other, theirs = self._bind_source(clause.this, is_nullable=is_nullable)
        both = scope.beside(theirs)
        on = self._conditions(clause.args.get("on"), self.binder(both))
        columns = list(scope.columns)
        shared = self._using_names(clause, scope, theirs.columns)
        for name in shared:
            left, right = _using_columns(name, scope, theirs)
            equality = unlabelled(terms.binary(exp.EQ, left, right))
            on.append(equality)
            # Where the database widens the merged column, a side can stand for it only if both
            # sides have the same type.
            is_usable = not self._statement.engine.semantics.widens_using_columns or (
                len(set(map(self._statement.type_of, equality.sides))) == 1
            )
            kept_side = right if side == "RIGHT" else left
            merged = kept_side if is_usable else None
            columns = [(one, merged if one == name else term) for one, term in columns]
        both = Scope(both.tables, columns + [c for c in theirs.columns if c[0] not in shared])
        if side:
            kept, nullable = (join, other) if side == "LEFT" else (other, join)
            read = terms.tables_of(on) & kept.tables
            self.preserved |= dict.fromkeys(nullable.inner, read or frozenset(kept.inner))
            return kept.outer_join(nullable, on, JoinType.LEFT), both
        return join.times(other).where(on), both

    def _using_names(self, clause: exp.Join, scope: Scope, theirs: NamedColumns) -> list[str]:
        """Return the folded names of the columns that a USING or NATURAL join compares."""
        if clause.method == "NATURAL":
            ours = {name for name, _ in scope.columns}
            return [name for name, _ in theirs if name in ours]
        return [self._statement.fold(name) for name in clause.args.get("using") or []]

    def add_where(self, join: Join, query: exp.Select, binder: Binder) -> Join:
        """Return the join with a query's WHERE clause, whose EXISTS may become a semi join."""
        where = query.args.get("where")
        for node in _conjuncts(where.this) if where else ():
            semi_joined = None
            with suppress(CannotRewrite):
                semi_joined = self._exists_as_join(join, binder.scope, node)
            join = semi_joined or join.where(self._conditions(node, binder))
        return join

    def _exists_as_join(self, join: Join, scope: Scope, node: Expr) -> Join | None:
        """Return the join with a [NOT] EXISTS as a semi or anti join, if it needs a running sum.

        None means that the condition `node` is to stay a condition.
        """
        test = unbracketed(node.this) if isinstance(node, exp.Not) else node
        rows = test.this if isinstance(test, exp.Exists) else None
        if not isinstance(rows, exp.Select) or not has_only(rows, _EXISTS_CLAUSES):
            return None
        is_plain = all(isinstance(one, exp.Literal | exp.Star | exp.Column) for one in rows.selects)
        if not (is_plain and rows.args.get("from_") and rows.find(*terms.ORDERINGS, exp.Between)):
            return None
        source = rows.args["from_"].this
        if not isinstance(source, exp.Table) or not has_only(source, _SOURCE_PARTS - {"joins"}):
            return None
        other, theirs = self._bind_table(source)
        where = rows.args.get("where")
        on = self._conditions(where.this if where else None, self.binder(theirs.within(scope)))
        if not self._needs_running_sum(on, other):
            return None
        return join.outer_join(other, on, JoinType.SEMI if test is node else JoinType.ANTI)

    def _needs_running_sum(self, on: list[Term], other: Join) -> bool:
        """Whether the conditions bound a value of `other` in a way that a running sum can take.

        If not, the database's own semi join forms no pairs, or a rewritten one would form them too.
        """
        ordered = (
            term for term in on if term.is_a(*terms.ORDERINGS) and term.tables & other.tables
        )
        return self._statement.engine.has_asof_join and any(
            is_separate(term, self._statement) for term in ordered
        )

    def _add_semi_join(self, join: Join, scope: Scope, clause: exp.Join) -> Join:
        """Return the join with a SEMI or ANTI JOIN clause added.

        Unless it needs a running sum, the clause becomes the condition
        `[NOT] EXISTS (SELECT 1 FROM source WHERE ...)`.
        """
        if clause.this.args.get("joins"):
            raise CannotRewrite(f"it has the join {brief(clause)}")
        other, theirs = self._bind_table(clause.this)
        on = self._conditions(clause.args.get("on"), self.binder(scope.beside(theirs)))
        for name in self._using_names(clause, scope, theirs.columns):
            on.append(unlabelled(terms.binary(exp.EQ, *_using_columns(name, scope, theirs))))
        if self._needs_running_sum(on, other):
            return join.outer_join(other, on, JoinType[clause.kind])
        (table,) = other.inner
        binder = self.binder(Scope())

        def unbound(term: Term) -> Term | None:
            return binder.opaque(term.sql()) if term["of"] is table else None

        condition = terms.all_of(term.replaced(unbound) for term in on)
        source = Term(exp.From, this=binder.opaque(table.source))
        where = Term(exp.Where, this=condition)
        rows = Term(exp.Select, expressions=(terms.ONE,), from_=source, where=where)
        exists = Term(exp.Exists, this=rows)
        return join.where([exists if clause.kind == "SEMI" else Term(exp.Not, this=exists)])

    def _bind_source(self, source: Expr, *, is_nullable: bool) -> tuple[Join, Scope]:
        """Bind a source as a join and its scope: merged if it can be, and otherwise as one table.

        `is_nullable` says that an outer join may find no row in the source.
        """
        is_known = isinstance(source, exp.Table | exp.Subquery | exp.Values)
        if not (is_known and has_only(source, _SOURCE_PARTS)):
            raise CannotRewrite(f"{brief(source)} is not a plain table, subquery or CTE")
        if clauses := source.args.get("joins"):
            first = source.copy()
            first.set("joins", None)
            join, scope = self.bind_joins(first, clauses)
            if is_nullable:
                _check_null_without_match(join, scope)
            return join, scope
        if isinstance(source, exp.Subquery) and not isinstance(source.unnest(), exp.Query):
            if source.alias:
                raise CannotRewrite(f"{brief(source)} is not a plain table, subquery or CTE")
            return self._bind_source(source.this, is_nullable=is_nullable)
        with suppress(CannotRewrite):
            if (merged := self._merge(source)) is not None:
                if is_nullable:
                    _check_null_without_match(*merged)
                return merged
        return self._bind_table(source)

    def _columns_of(self, source: Expr) -> Columns:
        """Return a source's columns, or raise CannotRewrite if it cannot stand on its own."""
        copy = source.copy()
        if isinstance(copy.this, exp.Identifier) and not copy.alias_column_names:
            copy.set("alias", None)  # A table that is joined to itself is then described once.
        if (columns := self._statement.describe(sql.star(copy))) is None:
            raise CannotRewrite(
                f"{source.alias_or_name or brief(source)} refers to another of its tables"
            )
        return columns

    def _repeats_a_name(self, columns: Columns) -> bool:
        """Whether two of these columns have names that the engine takes for the same."""
        return len({self._statement.fold(name) for name, _ in columns}) < len(columns)

    def _scope(self, source: Expr, columns: NamedColumns) -> Scope:
        """Return the scope of one source. An unnamed source gets a name that no SQL can spell."""
        name = source_name(source, self._statement.fold) or f"\0{self._source_count}"
        return Scope({name: columns}, columns)

    def _bind_table(self, source: Expr) -> tuple[Join, Scope]:
        """Bind a source as a single table under a new alias, and return its join and scope."""
        statement = self._statement
        self._source_count += 1
        if self._source_count > _MOST_TABLES:
            raise CannotRewrite(f"it has over {_MOST_TABLES} tables")
        columns = self._columns_of(source)
        if self._repeats_a_name(columns):
            raise CannotRewrite(f"two columns of {source.alias_or_name} have the same name")
        name = source.alias_or_name or f"table {self._source_count}"
        alias = statement.new_name(name)
        renamed = source.copy()
        users_alias = renamed.args.get("alias")
        listed = users_alias.args.get("columns") if users_alias else None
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
        named: NamedColumns = [
            (statement.fold(one), terms.column(table, one)) for one, _ in columns
        ]
        return Join((table,)), self._scope(source, named)

    def _merge(self, source: Expr) -> tuple[Join, Scope] | None:
        """Bind a subquery or CTE as the join within it, so that it is part of its reader's join.

        The scope holds the source's columns as expressions over that join. Returns None unless the
        source has a join, and otherwise only filters and computes columns.
        """
        statement = self._statement
        cte = statement.cte(source)
        body = cte.this if cte else source.this
        while isinstance(body, exp.Subquery) and has_only(body, {"this"}):
            body = body.this  # Brackets may have a LIMIT of their own.
        if not isinstance(body, exp.Select) or not has_only(body, _PLAIN_CLAUSES):
            return None
        if not body.args.get("from_") or not statement.holds(body, exp.Join):
            return None
        if any(is_in_recursion(one) for one in body.ctes) or (cte and not self._can_merge_cte(cte)):
            return None
        columns = body_columns = statement.describe(body) or []
        is_renamed = source.alias_column_names or (cte and cte.alias_column_names)
        if not columns or is_renamed or self._repeats_a_name(columns):
            columns = self._columns_of(source)
        join, scope = self.bind_joins(body.args["from_"].this, body.args.get("joins") or [])
        items, resolve_name = self.bind_items(body, scope, body_columns)
        items = list(map(unlabelled, items))
        join = self.add_where(join, body, self.binder(scope, resolve_name))
        if len(items) != len(columns) or any(map(functions.has_aggregate_or_window, items)):
            return None
        functions.check_pure(statement, [*items, *join.all_conditions()], join)
        self._source_count += 1
        named: NamedColumns = []
        for item, (name, sql_type) in zip(items, columns, strict=True):
            # A literal takes the type that it meets, but a column does not.
            typed = item if item.tables else terms.cast(item, sql_type)
            named.append((statement.fold(name), labelled(typed, f"{self._source_count}.{name}")))
        self.ctes += [one for one in body.ctes if not any(one is other for other in self.ctes)]
        return join, self._scope(source, named)

    def _can_merge_cte(self, cte: exp.CTE) -> bool:
        """Whether a CTE is not recursive, and has one reader or always gives the same rows.

        All its readers must see the same rows, which a LIMIT, say, does not promise.
        """
        statement = self._statement
        if any(statement.cte(table) is cte for table in cte.this.find_all(exp.Table)):
            return False
        readers = sum(statement.cte(t) is cte for t in statement.tree.find_all(exp.Table))
        is_plain = all(
            isinstance(s, exp.Table) and isinstance(s.this, exp.Identifier)
            for s in sources(cte.this.unnest())
        )
        return readers == 1 or (is_plain and not cte.this.find(exp.Limit, exp.With))

    def bind_items(
        self, query: exp.Select, scope: Scope, columns: Columns
    ) -> tuple[list[Term], NameResolver]:
        """Bind a SELECT's items, with stars expanded, given its `columns` as described.

        Returns the items' terms, and the resolver for a clause that prefers columns to aliases.
        """
        items: list[Term] = []
        aliases: NamedColumns = []

        def resolve_name(name: str, column: Term | None) -> Term | None:
            if column is None and (name in scope.tables or name in functions.VALUE_WORDS):
                if any(one == name for one, _ in aliases):
                    raise CannotRewrite(f"the name {name} is ambiguous")
                return None
            return column or find_column(aliases, name)

        binder = self.binder(scope, resolve_name)
        for item in query.expressions:
            if isinstance(item, exp.Star) or (isinstance(item, exp.Column) and item.is_star):
                items += self._expand_star(item, scope, columns[len(items) :])
                continue
            items.append(binder.bind(item.unalias()))
            if isinstance(item, exp.Alias):
                aliases.append((self._statement.fold(item.args["alias"]), items[-1]))
        if len(items) != len(columns):
            raise CannotRewrite("one of its items stands for several columns")
        return items, resolve_name

    def _expand_star(self, item: Expr, scope: Scope, described: Columns) -> Iterator[Term]:
        """Yield the columns that `*` or `t.*` stands for, in the database's order.

        `described` holds the SELECT's columns from this item on. Their order need not be the
        scope's, since a server puts USING's columns first.
        """
        fold = self._statement.fold
        if isinstance(item, exp.Column):
            star, columns = item.this, scope.tables.get(fold(item.parts[-2]))
        else:
            star, columns = item, scope.columns
        left_out = star.args.get("except_") or []
        if columns is None or not has_only(star, {"except_"}) or any(c.table for c in left_out):
            raise CannotRewrite(f"{brief(item)} is not known to be safe to move")
        columns = [c for c in columns if c[0] not in {fold(one.this) for one in left_out}]
        names = [fold(name) for name, _ in described[: len(columns)]]
        if sorted(names) != sorted(name for name, _ in columns):
            raise CannotRewrite(f"{brief(item)} is not known to be safe to move")
        for name in names:
            _, term = columns.pop([other for other, _ in columns].index(name))
            if term is None:
                raise CannotRewrite(f"the name {name} is ambiguous")
            yield term
