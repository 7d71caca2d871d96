"""Binding an expression's names as the database binds them.

Only syntax that is listed here becomes a term. Anything else leaves its SELECT unchanged.
"""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.relational.terms import COMPARISONS, CannotRewrite, Term
from bjt_sql.rewrite.parsing import functions
from bjt_sql.rewrite.parsing.statement import Statement
from bjt_sql.sql import Expr
from bjt_sql.user_sql import ascii_lower

# The nodes that may stand in an expression.
_KNOWN_SYNTAX = {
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
# The further nodes that may stand in an expression's subquery.
_SUBQUERY_SYNTAX = {
    *(exp.Select, exp.Union, exp.Intersect, exp.Except, exp.Alias, exp.Star, exp.From, exp.Join),
    *(exp.Group, exp.Having, exp.Qualify, exp.Limit, exp.Offset, exp.PositionalColumn),
}
# The keyword that each of these nodes was parsed from, which may also be a column's name.
_VALUE_WORDS = {
    exp.CurrentDate: "current_date",
    exp.CurrentTime: "current_time",
    exp.CurrentTimestamp: "current_timestamp",
    exp.CurrentUser: "current_user",
    exp.Localtime: "localtime",
    exp.Localtimestamp: "localtimestamp",
}
# The brackets under these nodes are part of their syntax.
_BRACKETED = (exp.Any, exp.All, exp.Interval)

NamedColumns = list[tuple[str, Term | None]]
"""Columns by their folded names. One that cannot be used has None."""
NameResolver = Callable[[str, Term | None], Term | None]
"""Says what a bare name means in some clause, where it may be a select item's alias. It is given
the name and the column that has it, or None, and returns None if the name means nothing."""


@dataclass(frozen=True)
class Scope:
    """The tables and columns that the names in a clause may mean."""

    tables: dict[str, NamedColumns] = field(default_factory=dict)
    """The columns of each table, by its folded name."""
    columns: NamedColumns = field(default_factory=list)
    """What a bare name may mean, in the order of `*`."""

    def has_column(self, name: str) -> bool:
        return any(other == name for other, _ in self.columns)

    def beside(self, other: "Scope") -> "Scope":
        """Return the scope of a join of the two. Their tables must have different names."""
        if clash := self.tables.keys() & other.tables.keys():
            raise CannotRewrite(f"two of its tables are called {min(clash)}")
        return Scope(self.tables | other.tables, self.columns + other.columns)

    def within(self, outer: "Scope") -> "Scope":
        """Return this scope as a subquery's: with the `outer` names that it does not hide."""
        hidden = {name for name, _ in self.columns}
        visible = [(name, term) for name, term in outer.columns if name not in hidden]
        return Scope(outer.tables | self.tables, self.columns + visible)


def find_column(columns: NamedColumns, name: str) -> Term | None:
    """Return the column called `name`, or None. Raise CannotRewrite if that is ambiguous.

    The name must already be folded, as by `Statement.fold`.
    """
    matches = [term for other, term in columns if other == name]
    if len(matches) > 1 or None in matches:
        raise CannotRewrite(f"the name {name} is ambiguous")
    return matches[0] if matches else None


def labelled(term: Term, label: str) -> Term:
    """Wrap a term as a merged subquery's column, which equals no column with another label.

    That matters after GROUP BY: a subtotal makes a column NULL, and leaves its copy alone.
    """
    return Term(exp.Paren, this=term, label=label)


def unlabelled(term: Term) -> Term:
    """Remove the labels of merged columns, leaving what a term computes from the join's tables."""
    return term.replaced(lambda part: part["this"] if part["label"] else None)


def is_column(term: Term) -> bool:
    """Whether a term is a column as its SELECT sees it: a table's, or a merged subquery's."""
    return bool(term["of"] or term["label"])


def brief(node: Expr) -> str:
    """Return a node's SQL for a message, cut to 60 characters."""
    text = node.sql("duckdb", normalize_functions="lower")
    return text if len(text) <= 60 else f"{text[:57]}..."


def unbracketed(node: Expr) -> Expr:
    """Return an expression without the brackets around it."""
    while isinstance(node, exp.Paren):
        node = node.this
    return node


class _Subquery(NamedTuple):
    """The names that a subquery in an expression defines for itself, all folded."""

    aliases: frozenset[str]
    tables: dict[str, dict[str, str]]
    """For each of its tables, the type of each column."""


@dataclass(frozen=True)
class Binder:
    """Turns the expressions of one clause into terms."""

    statement: Statement
    scope: Scope
    is_nested: bool = False
    """Whether the SELECT may see the columns of one around it."""
    resolve_name: NameResolver | None = None
    """None where a bare name can only mean a column."""
    _subqueries: tuple[_Subquery, ...] = ()
    """The subqueries around the node that is being bound, the outermost first."""
    _lambda_parameters: frozenset[str] = frozenset()
    """The folded parameters of the lambdas around that node."""

    def bind(self, node: Expr) -> Term:
        """Return an expression's term, or raise CannotRewrite if its syntax or a name is unsafe."""
        node_type = type(node)
        if node_type is exp.Paren and not isinstance(node.parent, _BRACKETED):
            return self.bind(node.this)
        is_collation = isinstance(node.parent, exp.Collate) and node.arg_key == "expression"
        if node_type is exp.DataType or is_collation or _is_table_or_with(node):
            return self.opaque(node)
        if isinstance(node, exp.Column):
            return self._bind_column(node)
        if node_type in _VALUE_WORDS:
            self._check_hides_no_column([_VALUE_WORDS[node_type]])
        elif not self._is_known(node):
            raise CannotRewrite(f"{brief(node)} is not known to be safe to move")
        term = _to_term(node, self._binder_inside(node).bind)
        if self._subqueries and functions.is_aggregate(term) and term.tables:
            raise CannotRewrite(f"{term} in a subquery reads the query around it")
        return term

    def _is_known(self, node: Expr) -> bool:
        """Whether a node's own syntax is known to be safe to move. Its children are not checked."""
        if isinstance(node, exp.Anonymous):
            if node.name.upper() in functions.NAMING and not _names_its_arguments(node):
                return False
            # On PostgreSQL, "Sum" in quotes is another function than sum.
            is_usual = isinstance(node.this, str) or (
                self.statement.fold(node.this) == ascii_lower(node.name)
            )
            return is_usual and not stands_for_columns(node)
        if isinstance(node, exp.Dot):
            # A call such as x.f() is refused, since x may be a schema or a column.
            is_name = isinstance(node.this, exp.Identifier)
            return isinstance(node.expression, exp.Identifier) and (
                not is_name or self.statement.fold(node.this) in self._lambda_parameters
            )
        if isinstance(node, exp.Star) and isinstance(node.parent, exp.Anonymous):
            return node.parent.name.upper() == "COUNT" and not any(node.args.values())
        if isinstance(node, exp.Struct):
            return _names_its_arguments(node)
        is_inner = bool(self._subqueries) or isinstance(node, exp.Query)
        return type(node) in _KNOWN_SYNTAX or (is_inner and type(node) in _SUBQUERY_SYNTAX)

    def opaque(self, node: Expr) -> Term:
        """Turn a node into a term as it is written, without binding any name in it.

        This is for a type, or for what belongs to a subquery and has been seen to stand on its own.
        """
        if isinstance(node, exp.DataType):
            name = node.args.get("kind") or node.sql(self.statement.engine.dialect)
            return Term(exp.DataType, name=sql.Native.of(self.statement.engine.dialect, str(name)))
        if isinstance(node, exp.TableSample):
            raise CannotRewrite(f"it draws a sample, {brief(node)}")
        if isinstance(node, exp.Column):
            self._check_hides_no_column([node.name.lower()])
        return _to_term(node, self.opaque)

    def _check_hides_no_column(self, words: Iterable[str]) -> None:
        """Raise CannotRewrite if one of the words is both a keyword, like `user`, and a column."""
        for word in functions.VALUE_WORDS.intersection(words):
            if self.scope.has_column(word):
                raise CannotRewrite(f"{word} is both a column and a keyword")

    def _binder_inside(self, node: Expr) -> "Binder":
        """Return the binder for a node's children.

        Names have other meanings within a lambda, a subquery or an aggregate.
        """
        fold = self.statement.fold
        if isinstance(node, exp.Lambda):
            names = frozenset(fold(one) for one in node.expressions)
            if names & self.scope.tables.keys():
                raise CannotRewrite("a lambda's parameter has the name of a table")
            return replace(self, _lambda_parameters=self._lambda_parameters | names)
        if isinstance(node, exp.Query) and not isinstance(node, exp.Subquery):
            aliases = frozenset(
                fold(a.args["alias"]) for a in node.selects if isinstance(a, exp.Alias)
            )
            tables = {
                source_name(source, fold) or f"\0{position}": self._source_columns(source)
                for position, source in enumerate(sources(node))
            }
            for cte in node.ctes:
                if self.statement.describe(sql.star(sql.table(cte.alias))) is None:
                    raise CannotRewrite(f"the CTE {cte.alias} reads the query around it")
            subqueries = (*self._subqueries, _Subquery(aliases, tables))
            return replace(self, _subqueries=subqueries, resolve_name=None)
        is_aggregate = isinstance(node, exp.Filter | exp.WithinGroup) or (
            isinstance(node, exp.Anonymous) and node.name.upper() in functions.AGGREGATES
        )
        if is_aggregate and self.resolve_name and not is_window_function(node):
            # Within an aggregate, a column comes before an alias in every clause.
            outer = self.resolve_name
            return replace(self, resolve_name=lambda name, column: column or outer(name, None))
        return self

    def _source_columns(self, source: Expr) -> dict[str, str]:
        """Return the types of a subquery's source, by the columns' folded names.

        Raises CannotRewrite unless the source is a single table that stands on its own.
        """
        columns = self.statement.describe(sql.star(source.copy()))
        if columns is None or source.args.get("joins") or source.args.get("pivots"):
            raise CannotRewrite(f"{brief(source)} reads the query around it")
        return {self.statement.fold(name): sql_type for name, sql_type in columns}

    def _bind_column(self, node: exp.Column) -> Term:
        """Return the term for a name such as `x`, `t.x` or `t.x.field`, if it has one meaning.

        Otherwise this raises CannotRewrite.
        """
        names = [self.statement.fold(part) for part in node.parts]
        if names[0] in self._lambda_parameters:
            raise CannotRewrite(f"{brief(node)} may be a lambda's parameter")
        if self._belongs_to_subquery(node, names):
            return _to_term(node, self.opaque)
        if node.is_star:
            raise CannotRewrite(f"{brief(node)} stands for several columns")
        # Each meaning is a column, and the number of names that it uses up: a table's and its own,
        # perhaps after a schema's, or its own alone. Any further names are a struct's fields.
        meanings = []
        for used, (table, column) in enumerate(itertools.pairwise(names), 2):
            if term := find_column(self.scope.tables.get(table, []), column):
                meanings.append((term, used))
        if not meanings or meanings[0][1] > 2:
            term = find_column(self.scope.columns, names[0])
            if len(names) == 1 and self.resolve_name:
                term = self.resolve_name(names[0], term)
            if term:
                meanings.append((term, 1))
        if len(meanings) == 1:
            term, used = meanings[0]
            for part in node.parts[used:]:
                term = Term(exp.Dot, this=term, expression=self.opaque(part))
            return term
        is_keyword = len(names) == 1 and names[0] in functions.VALUE_WORDS
        if meanings or self.is_nested or not is_keyword:
            raise CannotRewrite(f"{brief(node)} is not one of its tables' columns")
        return _to_term(node, self.opaque)

    def _belongs_to_subquery(self, node: exp.Column, names: list[str]) -> bool:
        """Whether a column means something of an enclosing subquery, not of the SELECT itself.

        `names` are the column's folded parts. Raises CannotRewrite if it could mean either.
        """
        first, is_qualified = names[0], len(names) > 1
        names_our_table = first in self.scope.tables
        is_ours = names_our_table or self.scope.has_column(first)
        may_be_our_table = is_qualified and names_our_table
        for aliases, tables in reversed(self._subqueries):
            if is_qualified and first in tables and (node.is_star or names[1] in tables[first]):
                return True
            is_column = any(first in columns for columns in tables.values())
            if is_column and not may_be_our_table:
                return True
            # The name may still be a struct's field, an alias, a whole row, or a table after its
            # schema. A column of a simple type has no fields.
            sql_types = (columns.get(first, types.TEXT) for columns in tables.values())
            may_be_field = is_column and not all(map(types.is_state_type, sql_types))
            is_alias = first in aliases and not may_be_our_table
            if may_be_field or is_alias or not tables.keys().isdisjoint(names[:-1] or names):
                if is_ours or not self.scope.tables.keys().isdisjoint(names[:-1]):
                    raise CannotRewrite(f"{brief(node)} may belong to a subquery or to its query")
                return True
        return False


def _is_table_or_with(node: Expr) -> bool:
    """Whether a node is a source in a FROM or JOIN clause, or is a WITH clause."""
    is_source = isinstance(node.parent, exp.From | exp.Join) and node.arg_key == "this"
    return is_source or isinstance(node, exp.With)


def _names_its_arguments(node: Expr) -> bool:
    """Whether each argument of a call or a struct has an explicit name, as in `a := x`."""
    return all(isinstance(argument, exp.PropertyEQ) for argument in node.expressions)


def stands_for_columns(node: Expr) -> bool:
    """Whether a node reads columns that it does not name, as `*`, COLUMNS() and `#1` do.

    The star in COUNT(*) reads none.
    """
    if isinstance(node, exp.Anonymous):
        return node.name.upper() in ("COLUMNS", "UNPACK")
    is_count = isinstance(node.parent, exp.Anonymous) and node.parent.name.upper() == "COUNT"
    return isinstance(node, exp.Columns | exp.PositionalColumn) or (
        isinstance(node, exp.Star) and not is_count
    )


def is_window_function(node: Expr) -> bool:
    """Whether a call is the function that OVER applies, and so no aggregate of the groups."""
    while node.arg_key == "this" and isinstance(
        node.parent, exp.Filter | exp.WithinGroup | exp.IgnoreNulls | exp.RespectNulls
    ):
        node = node.parent
    return isinstance(node.parent, exp.Window) and node.arg_key == "this"


def sources(query: Expr) -> list[Expr]:
    """Return the tables, subqueries and the like that a query's FROM and JOIN clauses list."""
    clauses = [query.args.get("from_"), *(query.args.get("joins") or [])]
    return [clause.this for clause in clauses if clause]


def source_name(source: Expr, fold: Callable[[Expr], str]) -> str | None:
    """Return the folded name by which a query refers to a source, or None if it has none."""
    alias = source.args.get("alias")
    if not (alias or isinstance(source, exp.Table)):
        return None
    name = (alias or source).this
    return fold(name) if isinstance(name, exp.Identifier | exp.Anonymous) else None


def _to_term(node: Expr, convert: Callable[[Expr], Term]) -> Term:
    """Build a term of a node's own type, with `convert` applied to each child."""

    def converted(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(converted, value))
        return convert(value) if isinstance(value, Expr) else value

    args = {key: converted(value) for key, value in node.args.items()}
    if isinstance(node, exp.Anonymous) and isinstance(node.this, str):
        args["this"] = node.this.upper()
    return Term(type(node), **args)
