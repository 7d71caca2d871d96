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
# These nodes may need brackets where they are operands.
_OPERATORS = (exp.Binary, exp.Unary, exp.In, exp.Between, exp.AtTimeZone)
# These nodes bind more tightly than any operator, or stand in brackets of their own.
_CLOSED = (exp.Paren, exp.Dot)
_TAKE_OPERANDS = (*_OPERATORS, exp.Bracket)
# These nodes are pieces of another node's syntax, and have no value by themselves.
_NO_VALUES = (
    *(exp.If, exp.Tuple, exp.Any, exp.All, exp.PropertyEQ, exp.Kwarg, exp.Slice, exp.Paren),
    *(exp.Distinct, exp.Order, exp.Ordered, exp.Where),
)
# These nodes bring in names of their own, so an expression inside may mean nothing outside.
_SCOPES = (exp.Query, exp.Lambda)
# These operators and functions give NULL if any operand is NULL.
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
    """One occurrence of a table or subquery in a join. A self-join has two, which are not equal."""

    source: Expr
    """The table or subquery for a FROM clause, under the name `alias`."""
    name: str
    """The name by which the user knows the table."""
    alias: str
    columns: Mapping[str, str] = field(repr=False)
    """The SQL type of each column, by its name."""
    is_stored: bool = False
    """Whether it can be scanned twice, cheaply and with the same rows."""
    is_costly: bool = False
    """Whether it is a query with joins or groups of its own."""


Tables = frozenset[Table]
NO_TABLES: Tables = frozenset()


class Term:
    """An immutable, hashable SQL expression whose columns are bound to `Table`s.

    It mirrors a sqlglot node: the operator is the node's class, and `term[key]` gives an argument
    or None. A column has its table in `term["of"]` and its name in `term["name"]`. A table's row
    number has "of" alone.
    """

    __slots__ = ("_hash", "args", "children", "kind", "tables")

    def __init__(self, kind: type[Expr], /, **args: Any) -> None:
        """Take a sqlglot node's class and arguments, with terms for nodes and tuples for lists."""
        self.kind = kind
        self.args = {key: value for key, value in args.items() if value is not None and value != ()}
        self.children = [
            child
            for value in self.args.values()
            for child in (value if isinstance(value, tuple) else (value,))
            if isinstance(child, Term)
        ]
        self.tables: Tables = NO_TABLES.union(*(child.tables for child in self.children))
        """The tables whose columns or row numbers the term reads."""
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
        """Return the term as SQL of at most 60 characters, for a message to the user."""

        def readable_column(term: Term) -> Expr | None:
            if term.kind is exp.RowNumber:
                return exp.Var(this=f"row of {term['of'].name}")
            if term.kind is exp.Column and term["of"]:
                return exp.Var(this=f"{term['of'].name}.{term['name']}")
            return None

        text = self.sql(readable_column).sql(
            "duckdb", normalize_functions="lower", unsupported_level=ErrorLevel.IGNORE
        )
        return text if len(text) <= 60 else f"{text[:57]}..."

    def is_a(self, *operators: type[Expr]) -> bool:
        """Whether the term's operator is one of these sqlglot classes, or a subclass of one."""
        return issubclass(self.kind, operators)

    @property
    def function(self) -> str | None:
        """The name, in capitals, of the function that the term calls, or None if it is no call."""
        name = self["this"] if self.kind is exp.Anonymous else None
        if isinstance(name, Term):  # It is quoted, as when a database prints "year"(d) in a view.
            name = name["this"].upper()
        return name if isinstance(name, str) else None

    @property
    def arguments(self) -> tuple["Term", ...]:
        """The arguments of a call, or the items of a list. Other terms have none."""
        return self["expressions"] or ()

    @property
    def sides(self) -> tuple["Term", "Term"]:
        """The left and right operands of a binary operator."""
        return self["this"], self["expression"]

    def walk(self, stop: Callable[["Term"], bool] | None = None) -> Iterator["Term"]:
        """Yield the term and all terms in it, parents first, but none below one where `stop`."""
        stack = [self]
        while stack:
            yield (term := stack.pop())
            if stop is None or not stop(term):
                stack += reversed(term.children)

    def has_subquery(self) -> bool:
        return any(term.is_a(exp.Query) for term in self.walk())

    def replaced(self, change: Callable[["Term"], "Term | None"]) -> "Term":
        """Return the term with each subterm replaced by what `change` returns for it.

        `change` is asked from the top down. Where it returns None, the subterm's children are next.
        """

        def replace_in(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(replace_in, value))
            return value.replaced(change) if isinstance(value, Term) else value

        if (replacement := change(self)) is not None:
            return replacement
        if not self.children:
            return self
        return Term(self.kind, **{key: replace_in(value) for key, value in self.args.items()})

    def sql(self, change: Callable[["Term"], Expr | None] | None = None) -> Expr:
        """Return the term as a new sqlglot tree, with brackets around operands that are operations.

        `change` is asked about each subterm from the top down. It returns the SQL to use in its
        place, or None to have the subterm written as usual.
        """
        if change is not None and (replacement := change(self)) is not None:
            return replacement
        if self.kind is exp.DataType:
            return sql.data_type(self["name"])
        if self["of"]:
            if self.kind is exp.RowNumber:
                return sql.over(exp.RowNumber())
            return sql.column(self["name"], self["of"].alias)

        def argument_sql(key: str, value: Any) -> Any:
            if isinstance(value, tuple):
                return [item.sql(change) if isinstance(item, Term) else item for item in value]
            if not isinstance(value, Term):
                return value
            node = value.sql(change)
            return exp.Paren(this=node) if needs_brackets(self.kind, key, node) else node

        return self.kind(**{key: argument_sql(key, value) for key, value in self.args.items()})


def needs_brackets(parent: type[Expr], key: str | None, node: Expr) -> bool:
    """Whether a node is put in brackets as the argument `key` of a node of the class `parent`.

    Precedence is not relied on, so nearly every operation that is an operand gets brackets.
    """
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
    """Return a term for the number of a table's row, which tells equal rows apart.

    The numbers hold only within one scan.
    """
    return Term(exp.RowNumber, of=table)


def number(value: int) -> Term:
    """Return the literal for a whole number."""
    digits = Term(exp.Literal, this=str(abs(value)), is_string=False)
    return Term(exp.Neg, this=digits) if value < 0 else digits


def text(value: str) -> Term:
    """Return the literal for a string of our own, such as "day". It is not for users' text."""
    return Term(exp.Literal, this=value, is_string=True)


def cast(term: Term, sql_type: str) -> Term:
    return Term(exp.Cast, this=term, to=Term(exp.DataType, name=sql_type))


def call(name: str, *arguments: Term) -> Term:
    """Return a call of the function that has this name in DuckDB."""
    return Term(exp.Anonymous, this=name, expressions=arguments)


def binary(operator: type[Expr], a: Term, b: Term) -> Term:
    """Return the term that applies an operator, such as `exp.Mul`, to two terms."""
    return Term(operator, this=a, expression=b)


NULL = Term(exp.Null)
TRUE = Term(exp.Boolean, this=True)
ONE = number(1)
EPOCH = cast(text("1970-01-01"), "DATE")


def not_null(term: Term) -> Term:
    return Term(exp.Is, this=term, expression=NULL, negate=True)


def is_null(term: Term) -> Term:
    return binary(exp.Is, term, NULL)


def chain(operator: type[Expr], terms: Iterable[Term]) -> Term:
    """Return one or more terms joined by a binary operator, as in `a * b * c`."""
    return reduce(lambda a, b: binary(operator, a, b), terms)


def all_of(conditions: Iterable[Term]) -> Term:
    """Return the AND of the conditions, or TRUE if there are none."""
    return chain(exp.And, list(conditions) or [TRUE])


def only_if(conditions: Sequence[Term], value: Term) -> Term:
    """Return `CASE WHEN <all conditions> THEN value END`, or the value if there are none."""
    branch = Term(exp.If, this=all_of(conditions), true=value)
    return Term(exp.Case, ifs=(branch,)) if conditions else value


def conjuncts(term: Term | None) -> list[Term]:
    """Split a condition at its ANDs. None, for no condition, gives an empty list."""
    return operands(term, exp.And) if term else []


def operands(term: Term, connector: type[Expr]) -> list[Term]:
    """Flatten a chain of one connector: with OR, `a OR (b OR c)` gives a, b and c."""
    nodes = term.walk(stop=lambda node: node.kind is not connector)
    return [node for node in nodes if node.kind is not connector]


def tables_of(terms: Iterable[Term]) -> Tables:
    """Return the tables that any of the terms reads."""
    return NO_TABLES.union(*(term.tables for term in terms))


def parts(terms: Iterable[Term], tables: Tables) -> list[Term]:
    """Return the distinct largest expressions within the terms that read only these tables.

    For `a.x + 1 < b.y * a.z` and the table a, they are `a.x + 1` and `a.z`. Constants are left out.
    """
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
    """Whether a term is surely NULL where an outer join has found no row in these tables."""
    if term.tables.isdisjoint(tables):
        return False
    if term["of"]:
        return True
    if term.kind is exp.Between or (term.kind is exp.In and term.arguments):
        return is_null_without(term["this"], tables)
    if term.kind is exp.Case and not (term["this"] or term["default"]):
        return all(
            fails_without(branch["this"], tables) or is_null_without(branch["true"], tables)
            for branch in term["ifs"]
        )
    if term.kind in _STRICT or term.function in _STRICT_FUNCTIONS:
        # Compared with no values at all, even NULL gives true or false.
        is_quantified = any(
            child.is_a(exp.Any, exp.All) or child.function in ("ALL", "SOME")
            for child in term.children
        )
        return not is_quantified and any(is_null_without(child, tables) for child in term.children)
    return False


def fails_without(condition: Term, tables: Tables) -> bool:
    """Whether a condition is surely not true where an outer join found no row in these tables."""
    if condition.is_a(exp.And, exp.Or):
        sides_fail = (fails_without(side, tables) for side in condition.sides)
        return any(sides_fail) if condition.kind is exp.And else all(sides_fail)
    is_not_null = condition.kind is exp.Is and condition["negate"] and condition.sides[1] == NULL
    tested = condition["this"] if is_not_null or condition.kind is exp.In else condition
    return is_null_without(tested, tables)


def without_rows(term: Term, tables: Tables) -> Term:
    """Return the term with a typed NULL for each column and row number of these tables.

    That is the term's value where an outer join has found no row in them.
    """

    def null(part: Term) -> Term | None:
        if part["of"] not in tables:
            return None
        return cast(NULL, part["of"].columns[part["name"]] if part["name"] else "BIGINT")

    return term.replaced(null)
