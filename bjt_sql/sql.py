"""Short ways to build sqlglot trees.

sqlglot's own builders parse the strings that they are given and copy their arguments. These do
neither, so users' text cannot become SQL, and thousands of statements are built quickly.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeVar

from sqlglot import ParseError, exp
from sqlglot.generator import Generator
from sqlglot.generators.duckdb import DuckDBGenerator

Expr = exp.Expr
Value = Expr | float
"""A number stands for its literal."""
Key = Expr | str
"""A name stands for its column."""
_T = TypeVar("_T")


class _Ours(str):
    """Text that we put into the SQL, rather than a user."""


class Native(str):
    """A server's own name for a type that has no counterpart in DuckDB."""

    dialect: str

    @classmethod
    def of(cls, dialect: str, name: str) -> "Native":
        kind = cls(name)
        kind.dialect = dialect
        return kind


def unquoted(name: str) -> str:
    """Mark a name that we made up and know to need no quotes, which keeps scripts readable."""
    return _Ours(name)


def is_ours(text: object) -> bool:
    return isinstance(text, _Ours)


def identifier(name: str) -> exp.Identifier:
    return exp.Identifier(this=str(name), quoted=not isinstance(name, _Ours))


def column(name: str, table: str | None = None) -> Expr:
    return exp.Column(this=identifier(name), table=_alias(table) if table else None)


def _alias(name: str) -> exp.Identifier:
    """We name every table that a column is taken from, and never by a keyword."""
    return exp.Identifier(this=str(name), quoted=not name.isidentifier())


def _key(key: Key) -> Expr:
    return column(key) if isinstance(key, str) else key


def _value(value: Value) -> Expr:
    return value if isinstance(value, Expr) else literal(value)


def table(*parts: str) -> exp.Table:
    """A table by its name, after its catalog and schema if they are given."""
    names: list[Expr] = [*map(identifier, parts)]
    if len(names) > 3:  # DuckDB's schemas nest.
        names[2:] = [exp.Dot.build(names[2:])]
    return exp.Table(**dict(zip(("this", "db", "catalog"), reversed(names), strict=False)))


def aliased(source: Expr, name: str, columns: Sequence[str] = ()) -> Expr:
    """A table, table function, VALUES list or query under a name, for FROM or JOIN."""
    if isinstance(source, exp.Query) and not isinstance(source, exp.Subquery):
        source = exp.Subquery(this=source)
    elif isinstance(source, exp.Func):
        source = exp.Table(this=source)
    source.set("alias", _table_alias(name, columns))
    return source


def _table_alias(name: str, columns: Sequence[str]) -> exp.TableAlias:
    return exp.TableAlias(this=_alias(name), columns=[identifier(c) for c in columns])


def literal(value: str | float | None) -> Expr:
    if value is None:
        return exp.Null()
    if isinstance(value, bool):
        return exp.Boolean(this=value)
    if isinstance(value, str):
        if "\0" in value:  # No SQL text may hold one.
            parts = [
                p for text in value.split("\0") for p in (call("CHR", literal(0)), literal(text))
            ]
            return call("CONCAT", *parts[1:])
        # Marked, since a backslash in it must not be left to the session's reading.
        return exp.Literal(this=_Ours(value) if "\\" in value else str(value), is_string=True)
    if isinstance(value, int):
        number = exp.Literal(this=str(abs(value)), is_string=False)
        return exp.Paren(this=exp.Neg(this=number)) if value < 0 else number
    if not math.isfinite(value):
        return cast(literal("Infinity" if value > 0 else "-Infinity"), "DOUBLE")
    # Without an exponent, 0.1 would be a DECIMAL.
    text = repr(abs(value))
    number = exp.Literal(this=_Ours(text if "e" in text else f"{text}e0"), is_string=False)
    return exp.Paren(this=exp.Neg(this=number)) if value < 0 else number


def cast(value: Value | None, to: str, *, lenient: bool = False) -> Expr:
    value = exp.Null() if value is None else _value(value)
    if lenient:  # Without `safe`, sqlglot writes a plain CAST for Spark.
        return exp.TryCast(this=value, to=data_type(to), safe=True)
    return exp.Cast(this=value, to=data_type(to))


def enum(labels: Iterable[str]) -> exp.DataType:
    return exp.DataType(this=exp.DType.ENUM, expressions=list(map(literal, labels)))


_types: dict[str, exp.DataType] = {}


def data_type(name: str) -> exp.DataType:
    if isinstance(name, Native):
        return exp.DataType(this=exp.DType.USERDEFINED, kind=name)
    if name not in _types:
        try:
            kind = exp.DataType.build(name, dialect="duckdb")
        except ParseError:  # DuckDB has named a type that sqlglot does not know.
            return data_type(Native.of("duckdb", name))
        kind.meta["ours"] = True
        _types[name] = kind
    return _types[name].copy()


def call(name: str, *arguments: Value) -> Expr:
    """A function by its name in DuckDB, for those that sqlglot has no plain node for."""
    return exp.Anonymous(this=_Ours(name), expressions=list(map(_value, arguments)))


def _operator(kind: type[exp.Expression], *alike: type[Expr]) -> Callable[[Value, Value], Expr]:
    def build(a: Value, b: Value) -> Expr:
        left = a if isinstance(a, alike) else wrapped(_value(a))
        return kind(this=left, expression=wrapped(_value(b)))

    return build


def wrapped(value: Expr) -> Expr:
    loose = isinstance(value, exp.Binary | exp.Not | exp.In | exp.Between)
    return exp.Paren(this=value) if loose else value


add = _operator(exp.Add, exp.Add, exp.Mul)
subtract = _operator(exp.Sub, exp.Add, exp.Mul)
multiply = _operator(exp.Mul, exp.Mul)
divide = _operator(exp.Div, exp.Mul)
quotient = _operator(exp.IntDiv)
remainder = _operator(exp.Mod)
bit_and = _operator(exp.BitwiseAnd)
bit_or = _operator(exp.BitwiseOr)
shift_left = _operator(exp.BitwiseLeftShift)
shift_right = _operator(exp.BitwiseRightShift)
equal = _operator(exp.EQ)
unequal = _operator(exp.NEQ)
same = _operator(exp.NullSafeEQ)
less = _operator(exp.LT, exp.Add, exp.Mul)
at_most = _operator(exp.LTE, exp.Add, exp.Mul)


def same_key(a: Expr, b: Expr) -> Expr:
    """That two cells of one type are equal or both NULL, as the condition of a hash join."""
    condition = same(a, b)
    condition.meta["hashed"] = True
    return condition


def is_null(value: Expr) -> Expr:
    return exp.Is(this=wrapped(value), expression=exp.Null())


def not_null(value: Expr) -> Expr:
    return negate(is_null(value))


def matching(names: Iterable[str], a: str, b: str) -> list[Expr]:
    """That two tables agree in these columns."""
    return [equal(column(name, a), column(name, b)) for name in names]


def negate(condition: Expr) -> Expr:
    return exp.Not(this=wrapped(condition))


def is_in(value: Expr, options: Iterable[str | float] | exp.Query) -> Expr:
    if isinstance(options, exp.Query):
        return exp.In(this=wrapped(value), query=exp.Subquery(this=options))
    listed = [literal(option) for option in options]
    return exp.In(this=wrapped(value), expressions=listed) if listed else literal(False)


def balanced(operator: Callable[[_T, _T], _T], items: Sequence[_T]) -> _T:
    """Fold as a tree, so that a long list meets no limit on depth."""
    if len(items) == 1:
        return items[0]
    half = (len(items) + 1) // 2
    return operator(balanced(operator, items[:half]), balanced(operator, items[half:]))


def all_of(conditions: Iterable[Expr]) -> Expr:
    terms = [exp.Paren(this=c) if isinstance(c, exp.Or) else c for c in conditions]
    return balanced(lambda a, b: exp.And(this=a, expression=b), terms or [literal(True)])


def any_of(conditions: Iterable[Expr]) -> Expr:
    return balanced(lambda a, b: exp.Or(this=a, expression=b), list(conditions) or [literal(False)])


def case(
    branches: Iterable[tuple[Value, Value]], otherwise: Value | None = None, of: Expr | None = None
) -> Expr:
    """With `of`, each branch has a value to compare it with, in place of a condition."""
    ifs = [exp.If(this=_value(key), true=_value(value)) for key, value in branches]
    default = None if otherwise is None else _value(otherwise)
    return exp.Case(this=of, ifs=ifs, default=default) if ifs else default or exp.Null()


def when(condition: Expr, value: Value, otherwise: Value | None = None) -> Expr:
    return case([(condition, value)], otherwise)


def stacked(values: Iterable[Expr]) -> Expr:
    """A column of a SELECT that gives each row once for each of these values."""
    return exp.Explode(this=exp.Array(expressions=list(values)))


def series(first: Value, last: Value) -> Expr:
    """A column of a SELECT that gives each row once for each of these whole numbers."""
    return exp.Explode(this=call("GENERATE_SERIES", first, last))


def count() -> Expr:
    return exp.Count(this=exp.Star())


def over(aggregate: Expr, partition: Iterable[Key] = (), order: Iterable[Key] = ()) -> Expr:
    return exp.Window(
        this=aggregate, partition_by=list(map(_key, partition)), order=_ordering(order), over="OVER"
    )


def ascending(key: Expr) -> exp.Ordered:
    """With ASC spelt out, since a DuckDB session may sort the other way by default."""
    return exp.Ordered(this=key, desc=False, nulls_first=False)


def _ordering(keys: Iterable[Key]) -> exp.Order | None:
    ordered = [k if isinstance(k, exp.Ordered) else ascending(k) for k in map(_key, keys)]
    return exp.Order(expressions=ordered) if ordered else None


def values(rows: Iterable[Sequence[str | float | None]]) -> exp.Values:
    return exp.Values(expressions=[exp.Tuple(expressions=list(map(literal, row))) for row in rows])


def join(source: Expr, on: Iterable[Expr] = (), side: str | None = None) -> exp.Join:
    if (conditions := list(on)) or side:
        return exp.Join(this=source, on=all_of(conditions), side=side)
    return exp.Join(this=source, kind="CROSS")


def select(
    columns: Mapping[str, Expr] | Sequence[Key],
    source: Expr | None = None,
    *joins: exp.Join,
    where: Iterable[Expr] = (),
    group: Iterable[Key] = (),
    having: Iterable[Expr] = (),
    order: Iterable[Key] = (),
    limit: int | None = None,
) -> exp.Select:
    if isinstance(source, exp.Query) and not source.alias:  # PostgreSQL insists on a name.
        source = aliased(source, "subquery")
    query = exp.Select(from_=source and exp.From(this=source), joins=list(joins))
    project(query, columns)
    if conditions := list(where):
        query.set("where", exp.Where(this=all_of(conditions)))
    if keys := list(map(_key, group)):
        query.set("group", exp.Group(expressions=keys))
    if conditions := list(having):
        query.set("having", exp.Having(this=all_of(conditions)))
    query.set("order", _ordering(order))
    if limit is not None:
        query.set("limit", exp.Limit(expression=literal(limit)))
    return query


def named(value: Expr, name: str) -> Expr:
    has_it = isinstance(value, exp.Column) and value.name == name
    return value if has_it else exp.Alias(this=value, alias=identifier(name))


def star(source: Expr, where: Iterable[Expr] = (), limit: int | None = None) -> exp.Select:
    return select([exp.Star()], source, where=where, limit=limit)


def project(query: exp.Select, columns: Mapping[str, Expr] | Sequence[Key]) -> exp.Select:
    """Set what a query selects."""
    if isinstance(columns, Mapping):
        columns = [named(value, name) for name, value in columns.items()]
    query.set("expressions", list(map(_key, columns)))
    return query


def fenced(query: exp.Select) -> exp.Select:
    """Mark a subquery whose columns must not be recomputed wherever they are used."""
    query.meta["fenced"] = True
    return query


def bytewise(text: Expr) -> Expr:
    collated = exp.Collate(this=text.copy(), expression=identifier("C"))
    collated.meta["ours"] = True
    return exp.Paren(this=collated)


def ieee(value: Expr) -> Expr:
    """Mark arithmetic on doubles that may leave their range, and must then give 0 or infinity."""
    value.meta["ieee"] = True
    return value


def columns(names: Iterable[str], table: str | None = None) -> dict[str, Expr]:
    return {name: column(name, table) for name in names}


def union_all(queries: Sequence[exp.Query]) -> exp.Query:
    def union(a: exp.Query, b: exp.Query) -> exp.Query:
        return exp.Union(this=a, expression=b, distinct=False)

    return balanced(union, queries)


def with_tables(
    query: exp.Query,
    bodies: Mapping[str, exp.Query],
    *,
    recursive: bool = False,
    materialized: bool | None = None,
) -> exp.Query:
    tables = [
        exp.CTE(this=body, alias=_table_alias(name, ()), materialized=materialized)
        for name, body in bodies.items()
    ]
    if earlier := query.args.get("with_"):
        tables += earlier.expressions
    if tables:
        query.set("with_", exp.With(expressions=tables, recursive=recursive))
    return query


def create_table(name: exp.Table, query: exp.Query, *, temporary: bool = False) -> exp.Create:
    properties = exp.Properties(expressions=[exp.TemporaryProperty()]) if temporary else None
    return exp.Create(this=name, kind="TABLE", expression=query, properties=properties)


def create_schema(*parts: str) -> exp.Create:
    *outer, last = map(identifier, parts)
    catalog = exp.Dot.build(outer) if len(outer) > 1 else outer[0] if outer else None
    return exp.Create(this=exp.Table(db=last, catalog=catalog), kind="SCHEMA", exists=True)


def drop_table(name: exp.Table) -> exp.Drop:
    return exp.Drop(tables=[name], kind="TABLE", exists=True)


def analyze(name: exp.Table) -> exp.Analyze:
    return exp.Analyze(tables=[name])


def insert(name: exp.Table, query: exp.Query | exp.Values) -> exp.Insert:
    return exp.Insert(this=name, expression=query)


def setting(name: str, value: str | float, scope: str | None = None) -> exp.Set:
    assignment = exp.EQ(this=column(unquoted(name)), expression=literal(value))
    return exp.Set(expressions=[exp.SetItem(this=assignment, kind=scope)])


class _DuckDBWriter(DuckDBGenerator):
    """Without some translations that are meant for other databases' queries."""

    MULTI_ARG_DISTINCT = True
    withingroup_sql = Generator.withingroup_sql
    extract_sql = Generator.extract_sql
    join_sql = Generator.join_sql
    ignorenulls_sql = Generator.ignorenulls_sql
    respectnulls_sql = Generator.respectnulls_sql


def render(statement: Expr, dialect: str = "duckdb", *, pretty: bool = False) -> str:
    """It may change the statement."""
    if dialect == "duckdb":
        return _DuckDBWriter(dialect=dialect, pretty=pretty).generate(statement, copy=False)
    return statement.sql(dialect=dialect, copy=False, pretty=pretty)
