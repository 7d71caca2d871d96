"""Expressions whose columns are bound to tables, and which are equal if they mean the same.

Brackets, comments and the spelling of names are gone. What is left is the tree, so two terms are
compared without regard to their text, and a term is never changed once it is made.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from sqlglot import ErrorLevel, exp

from bjt_sql import sql
from bjt_sql.sql import Expr

ORDERINGS = (exp.LT, exp.LTE, exp.GT, exp.GTE)
COMPARISONS = (exp.EQ, exp.NEQ, *ORDERINGS)
_OPERATORS = (exp.Binary, exp.Unary, exp.In, exp.Between, exp.AtTimeZone)
# They bind more tightly than any operator, or stand in brackets of their own.
_CLOSED = (exp.Paren, exp.Dot)
_TAKE_OPERANDS = (*_OPERATORS, exp.Bracket)
# Parts of another node's syntax, which have no value by themselves.
_NO_VALUES = (
    *(exp.If, exp.Tuple, exp.Any, exp.All, exp.PropertyEQ, exp.Kwarg, exp.Slice, exp.Paren),
    *(exp.Distinct, exp.Order, exp.Ordered, exp.Where),
)
_SCOPES = (exp.Query, exp.Lambda)
_STRICT = (
    *(*COMPARISONS, exp.Add, exp.Sub, exp.Mul, exp.Div, exp.IntDiv, exp.Mod, exp.Neg, exp.Not),
    *(exp.Cast, exp.TryCast, exp.Like, exp.ILike, exp.Extract),
)
_STRICT_FUNCTIONS = set(
    """ABS CEIL DATE_DIFF DATE_TRUNC DAY EPOCH EPOCH_US FLOOR ISFINITE LENGTH LOWER MONTH ROUND
    UPPER YEAR""".split()
)


class CannotRewrite(Exception):
    """A SELECT is to run as it stands. The message says why."""


class NothingToRewrite(CannotRewrite):
    """There is no aggregate over a join to rewrite."""


@dataclass(eq=False)
class Table:
    source: Expr
    """Under the name `alias`."""
    name: str
    """As the user knows it."""
    alias: str
    columns: Mapping[str, str] = field(repr=False)
    """The type of each."""
    is_stored: bool = False
    """Whether it can be scanned twice, cheaply and with the same rows."""
    is_costly: bool = False
    """Whether it is a query with joins or groups of its own."""


Tables = frozenset[Table]
NO_TABLES: Tables = frozenset()


class Term:
    __slots__ = ("_hash", "args", "children", "kind", "tables")

    def __init__(self, kind: type[Expr], /, **args: Any) -> None:
        """`args` are those of the sqlglot node, with terms for nodes and tuples for lists."""
        self.kind = kind
        self.args = {key: value for key, value in args.items() if value is not None and value != ()}
        values = (one for v in self.args.values() for one in (v if isinstance(v, tuple) else (v,)))
        self.children = [value for value in values if isinstance(value, Term)]
        self.tables: Tables = NO_TABLES.union(*(child.tables for child in self.children))
        if "of" in args:
            self.tables = frozenset([args["of"]])
        self._hash = hash((kind, frozenset(self.args.items())))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Term)
            and (self._hash, self.kind) == (other._hash, other.kind)
            and self.args == other.args
        )

    def __getitem__(self, key: str) -> Any:
        return self.args.get(key)

    def __str__(self) -> str:
        """Briefly, for a message."""

        def shown(term: Term) -> Expr | None:
            if term.kind is exp.RowNumber:
                return exp.Var(this=f"row of {term['of'].name}")
            if term.kind is exp.Column and term["of"]:
                return exp.Var(this=f"{term['of'].name}.{term['name']}")
            return None

        text = self.sql(shown).sql(
            "duckdb", normalize_functions="lower", unsupported_level=ErrorLevel.IGNORE
        )
        return text if len(text) <= 60 else f"{text[:57]}..."

    def is_a(self, *kinds: type[Expr]) -> bool:
        return issubclass(self.kind, kinds)

    @property
    def function(self) -> str | None:
        """The name, in capitals, of the function that it calls."""
        name = self["this"] if self.kind is exp.Anonymous else None
        if isinstance(name, Term):  # In quotes, as a database prints "year"(d) in a view.
            name = name["this"].upper()
        return name if isinstance(name, str) else None

    @property
    def arguments(self) -> tuple["Term", ...]:
        return self["expressions"] or ()

    @property
    def sides(self) -> tuple["Term", "Term"]:
        return self["this"], self["expression"]

    def walk(self, stop: Callable[["Term"], bool] | None = None) -> Iterator["Term"]:
        stack = [self]
        while stack:
            yield (term := stack.pop())
            if stop is None or not stop(term):
                stack += reversed(term.children)

    def replaced(self, change: Callable[["Term"], "Term | None"]) -> "Term":
        """`change` is asked from the top down, and None means to look further."""

        def inner(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(inner, value))
            return value.replaced(change) if isinstance(value, Term) else value

        if (found := change(self)) is not None:
            return found
        if not self.children:
            return self
        return Term(self.kind, **{key: inner(value) for key, value in self.args.items()})

    def sql(self, change: Callable[["Term"], Expr | None] | None = None) -> Expr:
        """With brackets around every operand that is an operation, whatever their precedence."""
        if change is not None and (found := change(self)) is not None:
            return found
        if self.kind is exp.DataType:
            return sql.data_type(self["name"])
        if self["of"]:
            if self.kind is exp.RowNumber:
                return sql.over(exp.RowNumber())
            return sql.column(self["name"], self["of"].alias)

        def inner(key: str, value: Any) -> Any:
            if isinstance(value, tuple):
                return [one.sql(change) if isinstance(one, Term) else one for one in value]
            if not isinstance(value, Term):
                return value
            node = value.sql(change)
            return exp.Paren(this=node) if needs_brackets(self.kind, key, node) else node

        return self.kind(**{key: inner(key, value) for key, value in self.args.items()})


def needs_brackets(parent: type[Expr], key: str | None, node: Expr) -> bool:
    if parent is exp.Dot:
        return key == "this" and not isinstance(node, (exp.Identifier, *_CLOSED))
    if not isinstance(node, _OPERATORS) or isinstance(node, _CLOSED):
        return False
    if issubclass(parent, exp.Connector):
        return isinstance(node, exp.Connector) and type(node) is not parent
    return issubclass(parent, _TAKE_OPERANDS) and parent not in (exp.Paren, exp.Escape)


def column(table: Table, name: str) -> Term:
    return Term(exp.Column, of=table, name=name)


def row_number(table: Table) -> Term:
    """Tells equal rows apart. It holds only within one scan."""
    return Term(exp.RowNumber, of=table)


def number(value: int) -> Term:
    digits = Term(exp.Literal, this=str(abs(value)), is_string=False)
    return Term(exp.Neg, this=digits) if value < 0 else digits


def text(value: str) -> Term:
    """For words of our own."""
    return Term(exp.Literal, this=value, is_string=True)


def cast(term: Term, kind: str) -> Term:
    return Term(exp.Cast, this=term, to=Term(exp.DataType, name=kind))


def call(name: str, *arguments: Term) -> Term:
    return Term(exp.Anonymous, this=name, expressions=arguments)


def binary(kind: type[Expr], a: Term, b: Term) -> Term:
    return Term(kind, this=a, expression=b)


NULL, TRUE, ONE = Term(exp.Null), Term(exp.Boolean, this=True), number(1)
EPOCH = cast(text("1970-01-01"), "DATE")


def not_null(term: Term) -> Term:
    return Term(exp.Is, this=term, expression=NULL, negate=True)


def all_of(conditions: Iterable[Term]) -> Term:
    return reduce(lambda a, b: binary(exp.And, a, b), list(conditions) or [TRUE])


def only_if(conditions: Sequence[Term], value: Term) -> Term:
    branch = Term(exp.If, this=all_of(conditions), true=value)
    return Term(exp.Case, ifs=(branch,)) if conditions else value


def conjuncts(term: Term | None) -> list[Term]:
    found = term.walk(stop=lambda one: one.kind is not exp.And) if term else ()
    return [one for one in found if one.kind is not exp.And]


def tables_of(terms: Iterable[Term]) -> Tables:
    return NO_TABLES.union(*(term.tables for term in terms))


def parts(terms: Iterable[Term], tables: Tables) -> list[Term]:
    """The largest expressions within these that read the tables and no others."""
    found: dict[Term, None] = {}

    def visit(term: Term, *, is_whole: bool = False, in_scope: bool = False) -> None:
        if term.tables.isdisjoint(tables):
            return
        in_scope |= term.is_a(*_SCOPES)
        has_value = not (in_scope or term.is_a(*_NO_VALUES) or term.function in ("ALL", "SOME"))
        if term.tables <= tables and (is_whole or has_value or term["of"]):
            found[term] = None
            return
        for child in term.children:
            visit(child, in_scope=in_scope or term.kind is exp.Escape)

    for term in terms:
        visit(term, is_whole=True)
    return list(found)


def is_null_without(term: Term, tables: Tables) -> bool:
    """Whether it is sure to be NULL where an outer join has found no row in these tables."""
    if term.tables.isdisjoint(tables):
        return False
    if term["of"]:
        return True
    if term.kind is exp.Between or (term.kind is exp.In and term.arguments):
        return is_null_without(term["this"], tables)
    if term.kind is exp.Case and not (term["this"] or term["default"]):
        return all(
            fails_without(one["this"], tables) or is_null_without(one["true"], tables)
            for one in term["ifs"]
        )
    if term.kind in _STRICT or term.function in _STRICT_FUNCTIONS:
        # Compared with no values at all, even NULL gives true or false.
        is_quantified = any(
            c.is_a(exp.Any, exp.All) or c.function in ("ALL", "SOME") for c in term.children
        )
        return not is_quantified and any(is_null_without(c, tables) for c in term.children)
    return False


def fails_without(condition: Term, tables: Tables) -> bool:
    """Whether it is sure not to be true there."""
    if condition.is_a(exp.And, exp.Or):
        found = (fails_without(side, tables) for side in condition.sides)
        return any(found) if condition.kind is exp.And else all(found)
    is_not_null = condition.kind is exp.Is and condition["negate"] and condition.sides[1] == NULL
    tested = condition["this"] if is_not_null or condition.kind is exp.In else condition
    return is_null_without(tested, tables)


def without_rows(term: Term, tables: Tables) -> Term:
    """Its value there."""

    def null(part: Term) -> Term | None:
        if part["of"] not in tables:
            return None
        return cast(NULL, part["of"].columns[part["name"]] if part["name"] else "BIGINT")

    return term.replaced(null)
