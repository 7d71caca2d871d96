"""Binding an expression's names as the database binds them.

Only syntax that is listed here becomes a term. Anything else leaves its SELECT unchanged.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.relational.terms import COMPARISONS, CannotRewrite, Term
from bjt_sql.rewrite.parsing import functions
from bjt_sql.rewrite.parsing.statement import Statement
from bjt_sql.sql import Expr
from bjt_sql.user_sql import ascii_lower

_KNOWN = {
    *COMPARISONS,
    *(exp.NullSafeEQ, exp.NullSafeNEQ, exp.Is, exp.In, exp.Between, exp.Any, exp.All, exp.Exists),
    *(exp.And, exp.Or, exp.Not, exp.Case, exp.If),
    *(exp.Add, exp.Sub, exp.Mul, exp.Div, exp.IntDiv, exp.Mod, exp.Pow, exp.Neg, exp.DPipe),
    *(exp.BitwiseAnd, exp.BitwiseOr, exp.BitwiseXor, exp.BitwiseNot),
    *(exp.BitwiseLeftShift, exp.BitwiseRightShift),
    *(exp.Like, exp.ILike, exp.SimilarTo, exp.Escape, exp.Glob),
    *(exp.RegexpLike, exp.RegexpILike, exp.RegexpFullMatch),
    *(exp.Literal, exp.Boolean, exp.Null, exp.Var, exp.Interval, exp.ByteString, exp.RawString),
    *(exp.Anonymous, exp.Cast, exp.TryCast, exp.Extract, exp.AtTimeZone, exp.Collate),
    *(exp.Substring, exp.Trim, exp.StrPosition, exp.Overlay),
    *(exp.Array, exp.Struct, exp.Tuple, exp.Bracket, exp.Slice, exp.Dot, exp.PropertyEQ, exp.Kwarg),
    *(exp.ArrayContainsAll, exp.ArrayContainedBy, exp.ArrayOverlaps, exp.Lambda, exp.Identifier),
    *(exp.JSONExtract, exp.JSONExtractScalar, exp.JSONPath, exp.JSONPathRoot, exp.JSONPathKey),
    *(exp.Filter, exp.Where, exp.WithinGroup, exp.Distinct, exp.Order, exp.Ordered),
    *(exp.Window, exp.WindowSpec, exp.IgnoreNulls, exp.RespectNulls, exp.Subquery, exp.Paren),
}
_IN_SUBQUERIES = {
    *(exp.Select, exp.Union, exp.Intersect, exp.Except, exp.Alias, exp.Star, exp.From, exp.Join),
    *(exp.Group, exp.Having, exp.Qualify, exp.Limit, exp.Offset, exp.PositionalColumn),
}
_VALUE_WORDS = {
    exp.CurrentDate: "current_date",
    exp.CurrentTime: "current_time",
    exp.CurrentTimestamp: "current_timestamp",
    exp.CurrentUser: "current_user",
    exp.Localtime: "localtime",
    exp.Localtimestamp: "localtimestamp",
}
# Their brackets are part of their syntax.
_BRACKETED = (exp.Any, exp.All, exp.Interval)

Named = list[tuple[str, Term | None]]
"""Columns by their folded names. One that cannot be used has None."""
Otherwise = Callable[[str, Term | None], Term | None]
"""Given a bare name and the column that has it, what the name means in some clause."""


@dataclass(frozen=True)
class Scope:
    tables: dict[str, Named] = field(default_factory=dict)
    columns: Named = field(default_factory=list)
    """What a bare name may mean, in the order of `*`."""

    def beside(self, other: "Scope") -> "Scope":
        if clash := self.tables.keys() & other.tables.keys():
            raise CannotRewrite(f"two of its tables are called {min(clash)}")
        return Scope(self.tables | other.tables, self.columns + other.columns)

    def within(self, outer: "Scope") -> "Scope":
        """As a subquery's own, which hides the names of the query around it."""
        own = {name for name, _ in self.columns}
        seen = [column for column in outer.columns if column[0] not in own]
        return Scope(outer.tables | self.tables, self.columns + seen)


def find(columns: Named, name: str) -> Term | None:
    found = [term for one, term in columns if one == name]
    if len(found) > 1 or None in found:
        raise CannotRewrite(f"the name {name} is ambiguous")
    return found[0] if found else None


def labelled(term: Term, label: str) -> Term:
    """A merged subquery's column, which equals no other column, whatever the two compute.

    That matters after GROUP BY: a subtotal makes a column NULL, and leaves its copy alone.
    """
    return Term(exp.Paren, this=term, label=label)


def unlabelled(term: Term) -> Term:
    """What a term computes from the tables of the join."""
    return term.replaced(lambda part: part["this"] if part["label"] else None)


def is_column(term: Term) -> bool:
    """Whether a term is a column as its SELECT sees it: a table's, or a merged subquery's."""
    return bool(term["of"] or term["label"])


def brief(node: Expr) -> str:
    text = node.sql("duckdb", normalize_functions="lower")
    return text if len(text) <= 60 else f"{text[:57]}..."


def bare(node: Expr) -> Expr:
    while isinstance(node, exp.Paren):
        node = node.this
    return node


@dataclass(frozen=True)
class Binder:
    statement: Statement
    scope: Scope
    is_nested: bool = False
    """Whether the SELECT may see the columns of one around it."""
    otherwise: Otherwise | None = None
    _inner: tuple[tuple[frozenset[str], dict[str, dict[str, str]]], ...] = ()
    """For each subquery that we are in, its aliases, and the columns of its tables."""
    _parameters: frozenset[str] = frozenset()
    """Of the lambdas that we are in."""

    def bind(self, node: Expr) -> Term:
        kind = type(node)
        if kind is exp.Paren and not isinstance(node.parent, _BRACKETED):
            return self.bind(node.this)
        is_collation = isinstance(node.parent, exp.Collate) and node.arg_key == "expression"
        if kind is exp.DataType or is_collation or self._is_subquerys_own(node):
            return self.opaque(node)
        if isinstance(node, exp.Column):
            return self._column(node)
        if kind in _VALUE_WORDS:
            self._check_hides_no_column([_VALUE_WORDS[kind]])
        elif not self._is_known(node):
            raise CannotRewrite(f"{brief(node)} is not known to be safe to move")
        term = _converted(node, self._within(node).bind)
        if self._inner and functions.is_aggregate(term) and term.tables:
            raise CannotRewrite(f"{term} in a subquery reads the query around it")
        return term

    def _is_known(self, node: Expr) -> bool:
        if isinstance(node, exp.Anonymous):
            is_naming = node.name.upper() in functions.NAMING
            named = (isinstance(one, exp.PropertyEQ) for one in node.expressions)
            # On PostgreSQL, "Sum" in quotes is another function than sum.
            is_usual = isinstance(node.this, str) or (
                self.statement.fold(node.this) == ascii_lower(node.name)
            )
            return is_usual and not stands_for_columns(node) and (not is_naming or all(named))
        if isinstance(node, exp.Dot):  # Not x.f(), where x may be a schema or a column.
            is_name = isinstance(node.this, exp.Identifier)
            return isinstance(node.expression, exp.Identifier) and (
                not is_name or self.statement.fold(node.this) in self._parameters
            )
        if isinstance(node, exp.Star) and isinstance(node.parent, exp.Anonymous):
            return node.parent.name.upper() == "COUNT" and not any(node.args.values())
        if isinstance(node, exp.Struct):
            return all(isinstance(one, exp.PropertyEQ) for one in node.expressions)
        is_inner = bool(self._inner) or isinstance(node, exp.Query)
        return type(node) in _KNOWN or (is_inner and type(node) in _IN_SUBQUERIES)

    def _is_subquerys_own(self, node: Expr) -> bool:
        is_source = isinstance(node.parent, exp.From | exp.Join) and node.arg_key == "this"
        return is_source or isinstance(node, exp.With)

    def opaque(self, node: Expr) -> Term:
        """A type, or a subquery's table, which has been seen to mean something on its own."""
        if isinstance(node, exp.DataType):
            name = node.args.get("kind") or node.sql(self.statement.engine.dialect)
            return Term(exp.DataType, name=sql.Native.of(self.statement.engine.dialect, str(name)))
        if isinstance(node, exp.TableSample):
            raise CannotRewrite(f"it draws a sample, {brief(node)}")
        if isinstance(node, exp.Column):
            self._check_hides_no_column([node.name.lower()])
        return _converted(node, self.opaque)

    def _check_hides_no_column(self, words: Iterable[str]) -> None:
        for word in functions.VALUE_WORDS.intersection(words):
            if any(name == word for name, _ in self.scope.columns):
                raise CannotRewrite(f"{word} is both a column and a keyword")

    def _within(self, node: Expr) -> "Binder":
        fold = self.statement.fold
        if isinstance(node, exp.Lambda):
            names = frozenset(fold(one) for one in node.expressions)
            if names & self.scope.tables.keys():
                raise CannotRewrite("a lambda's parameter has the name of a table")
            return replace(self, _parameters=self._parameters | names)
        if isinstance(node, exp.Query) and not isinstance(node, exp.Subquery):
            aliases = frozenset(
                fold(a.args["alias"]) for a in node.selects if isinstance(a, exp.Alias)
            )
            tables = dict(map(self._described, enumerate(sources(node))))
            for cte in node.ctes:
                if self.statement.describe(sql.star(sql.table(cte.alias))) is None:
                    raise CannotRewrite(f"the CTE {cte.alias} reads the query around it")
            return replace(self, _inner=(*self._inner, (aliases, tables)), otherwise=None)
        is_aggregate = isinstance(node, exp.Filter | exp.WithinGroup) or (
            isinstance(node, exp.Anonymous) and node.name.upper() in functions.AGGREGATES
        )
        if is_aggregate and self.otherwise and not is_windows_own(node):
            outer = self.otherwise  # Here a column comes before an alias in every clause.
            return replace(self, otherwise=lambda name, column: column or outer(name, None))
        return self

    def _described(self, numbered: tuple[int, Expr]) -> tuple[str, dict[str, str]]:
        position, source = numbered
        columns = self.statement.describe(sql.star(source.copy()))
        if columns is None or source.args.get("joins") or source.args.get("pivots"):
            raise CannotRewrite(f"{brief(source)} reads the query around it")
        fold = self.statement.fold
        return name_of(source, fold) or f"\0{position}", {fold(n): kind for n, kind in columns}

    def _column(self, node: exp.Column) -> Term:
        names = [self.statement.fold(part) for part in node.parts]
        if names[0] in self._parameters:
            raise CannotRewrite(f"{brief(node)} may be a lambda's parameter")
        if self._is_inners(node, names):
            return _converted(node, self.opaque)
        if node.is_star:
            raise CannotRewrite(f"{brief(node)} stands for several columns")
        # A table and its column, perhaps after a schema, and then a struct's fields.
        meanings = [
            (term, at + 2)
            for at in range(len(names) - 1)
            if (term := find(self.scope.tables.get(names[at], []), names[at + 1]))
        ]
        if not meanings or meanings[0][1] > 2:
            term = find(self.scope.columns, names[0])
            if len(names) == 1 and self.otherwise:
                term = self.otherwise(names[0], term)
            meanings += [(term, 1)] if term else []
        if len(meanings) == 1:
            term, used = meanings[0]
            for part in node.parts[used:]:
                term = Term(exp.Dot, this=term, expression=self.opaque(part))
            return term
        if meanings or self.is_nested or names not in ([w] for w in functions.VALUE_WORDS):
            raise CannotRewrite(f"{brief(node)} is not one of its tables' columns")
        return _converted(node, self.opaque)

    def _is_inners(self, node: exp.Column, names: list[str]) -> bool:
        """Whether it belongs to a subquery that we are in."""
        first, is_qualified = names[0], len(names) > 1
        names_our_table = first in self.scope.tables
        is_ours = names_our_table or any(name == first for name, _ in self.scope.columns)
        for aliases, tables in reversed(self._inner):
            if is_qualified and first in tables and (node.is_star or names[1] in tables[first]):
                return True
            is_column = any(first in columns for columns in tables.values())
            if is_column and not (is_qualified and names_our_table):
                return True
            kinds = (columns.get(first, types.TEXT) for columns in tables.values())
            is_column &= not all(map(types.is_state_type, kinds))  # Only a struct has fields.
            # A struct's field, a whole row, an alias, or a table after its schema.
            is_alias = first in aliases and not (is_qualified and names_our_table)
            if is_column or is_alias or not tables.keys().isdisjoint(names[:-1] or names):
                if is_ours or not self.scope.tables.keys().isdisjoint(names[:-1]):
                    raise CannotRewrite(f"{brief(node)} may belong to a subquery or to its query")
                return True
        return False


def stands_for_columns(node: Expr) -> bool:
    """Whether it reads columns that it does not name."""
    if isinstance(node, exp.Anonymous):
        return node.name.upper() in ("COLUMNS", "UNPACK")
    is_count = isinstance(node.parent, exp.Anonymous) and node.parent.name.upper() == "COUNT"
    return isinstance(node, exp.Columns | exp.PositionalColumn) or (
        isinstance(node, exp.Star) and not is_count
    )


def is_windows_own(node: Expr) -> bool:
    """Whether it is the function that OVER applies, and so no aggregate of the groups."""
    while node.arg_key == "this" and isinstance(
        node.parent, exp.Filter | exp.WithinGroup | exp.IgnoreNulls | exp.RespectNulls
    ):
        node = node.parent
    return isinstance(node.parent, exp.Window) and node.arg_key == "this"


def sources(query: Expr) -> list[Expr]:
    clauses = [query.args.get("from_"), *(query.args.get("joins") or [])]
    return [clause.this for clause in clauses if clause]


def name_of(source: Expr, fold: Callable[[Expr], str]) -> str | None:
    alias = source.args.get("alias")
    name = alias.this if alias else source.this if isinstance(source, exp.Table) else None
    return fold(name) if isinstance(name, exp.Identifier | exp.Anonymous) else None


def _converted(node: Expr, convert: Callable[[Expr], Term]) -> Term:
    def inner(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(inner, value))
        return convert(value) if isinstance(value, Expr) else value

    args = {key: inner(value) for key, value in node.args.items()}
    if isinstance(node, exp.Anonymous) and isinstance(node.this, str):
        args["this"] = node.this.upper()
    return Term(type(node), **args)
