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
"""An expression, or a number that stands for its literal."""
Key = Expr | str
"""An expression, or a name that stands for its column."""
_T = TypeVar("_T")


class _Ours(str):
    """Text that the package put into the SQL, rather than a user."""


class Native(str):
    """A server's own name for a type that has no counterpart in DuckDB."""

    dialect: str

    @classmethod
    def of(cls, dialect: str, name: str) -> "Native":
        """Return the type that this dialect calls `name`."""
        native = cls(name)
        native.dialect = dialect
        return native


def unquoted(name: str) -> str:
    """Mark a name that we made up and know to need no quotes, which keeps scripts readable."""
    return _Ours(name)


def is_ours(text: object) -> bool:
    """Whether the text was marked as the package's own, by `unquoted`, `call` or `literal`."""
    return isinstance(text, _Ours)


def identifier(name: str) -> exp.Identifier:
    """Return a name as an identifier, which is quoted unless the name came from `unquoted`."""
    return exp.Identifier(this=str(name), quoted=not isinstance(name, _Ours))


def column(name: str, table: str | None = None) -> Expr:
    """Return a reference to a column, qualified by the alias `table` if one is given."""
    return exp.Column(this=identifier(name), table=_alias(table) if table else None)


def _alias(name: str) -> exp.Identifier:
    """Return a table's alias as an identifier, which is quoted only if it is not a plain word.

    We name every table that a column is taken from, and never by a keyword.
    """
    return exp.Identifier(this=str(name), quoted=not name.isidentifier())


def _as_column(key: Key) -> Expr:
    """Return the column that a string names, or an expression as it is."""
    return column(key) if isinstance(key, str) else key


def _as_expression(value: Value) -> Expr:
    """Return the literal for a number, or an expression as it is."""
    return value if isinstance(value, Expr) else literal(value)


def table(*parts: str) -> exp.Table:
    """Return a reference to a table, from its name after any catalog and schema."""
    names: list[Expr] = [*map(identifier, parts)]
    if len(names) > 3:  # DuckDB's schemas nest.
        names[2:] = [exp.Dot.build(names[2:])]
    return exp.Table(**dict(zip(("this", "db", "catalog"), reversed(names), strict=False)))


def aliased(source: Expr, name: str, columns: Sequence[str] = ()) -> Expr:
    """Return a table, table function, VALUES list or query under an alias, for FROM or JOIN.

    `columns` renames its columns. A table, VALUES list or bracketed subquery is changed in place.
    """
    if isinstance(source, exp.Query) and not isinstance(source, exp.Subquery):
        source = exp.Subquery(this=source)
    elif isinstance(source, exp.Func):
        source = exp.Table(this=source)
    source.set("alias", _table_alias(name, columns))
    return source


def _table_alias(name: str, columns: Sequence[str]) -> exp.TableAlias:
    return exp.TableAlias(this=_alias(name), columns=[identifier(c) for c in columns])


def literal(value: str | float | None) -> Expr:
    """Return the SQL for a Python value. None is NULL, and a float is always a DOUBLE."""
    if value is None:
        return exp.Null()
    if isinstance(value, bool):
        return exp.Boolean(this=value)
    if isinstance(value, str):
        if "\0" in value:  # SQL text cannot hold a NUL character.
            first, *rest = value.split("\0")
            parts = [literal(first)]
            for text in rest:
                parts += call("CHR", 0), literal(text)
            return call("CONCAT", *parts)
        # Text with a backslash is marked, so that no session setting decides what it means.
        return exp.Literal(this=_Ours(value) if "\\" in value else str(value), is_string=True)
    if isinstance(value, int):
        digits = str(abs(value))
    elif math.isfinite(value):
        digits = repr(abs(value))
        # Without an exponent, 0.1 would be a DECIMAL.
        digits = _Ours(digits if "e" in digits else f"{digits}e0")
    else:
        return cast(literal("Infinity" if value > 0 else "-Infinity"), "DOUBLE")
    number = exp.Literal(this=digits, is_string=False)
    return exp.Paren(this=exp.Neg(this=number)) if value < 0 else number


def cast(value: Value | None, to: str, *, lenient: bool = False) -> Expr:
    """Return `CAST(value AS to)`, or with `lenient` a TRY_CAST, which gives NULL where it fails."""
    value = exp.Null() if value is None else _as_expression(value)
    if lenient:  # Without `safe`, sqlglot writes a plain CAST for Spark.
        return exp.TryCast(this=value, to=data_type(to), safe=True)
    return exp.Cast(this=value, to=data_type(to))


def enum(labels: Iterable[str]) -> exp.DataType:
    """Return the type `ENUM('a', 'b', ...)` of these labels."""
    return exp.DataType(this=exp.DType.ENUM, expressions=list(map(literal, labels)))


_parsed_types: dict[str, exp.DataType] = {}


def data_type(name: str) -> exp.DataType:
    """Return the type that DuckDB calls `name`. A `Native` name is written as it stands."""
    if isinstance(name, Native):
        return exp.DataType(this=exp.DType.USERDEFINED, kind=name)
    if name not in _parsed_types:
        try:
            sql_type = exp.DataType.build(name, dialect="duckdb")
        except ParseError:  # DuckDB has named a type that sqlglot does not know.
            return data_type(Native.of("duckdb", name))
        sql_type.meta["ours"] = True
        _parsed_types[name] = sql_type
    return _parsed_types[name].copy()


def call(name: str, *arguments: Value) -> Expr:
    """Return a call of a function by its name in DuckDB, where sqlglot has no plain node for it."""
    return exp.Anonymous(this=_Ours(name), expressions=list(map(_as_expression, arguments)))


def _operator(node: type[exp.Expression], *bare: type[Expr]) -> Callable[[Value, Value], Expr]:
    """Return a function that applies a binary operator, and brackets operands that need it.

    A left operand of one of the `bare` types is known to need no brackets.
    """

    def build(a: Value, b: Value) -> Expr:
        left = a if isinstance(a, bare) else wrapped(_as_expression(a))
        return node(this=left, expression=wrapped(_as_expression(b)))

    return build


def wrapped(value: Expr) -> Expr:
    """Return the expression, in brackets if it is an operation that an operator might split."""
    is_operation = isinstance(value, exp.Binary | exp.Not | exp.In | exp.Between)
    return exp.Paren(this=value) if is_operation else value


# Each of these takes two expressions or numbers. `quotient` is the division of integers, and
# `same` is IS NOT DISTINCT FROM.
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
    """Return the condition that two keys of one type are equal or both NULL, for a hash join.

    It is marked, so that PostgreSQL gets a spelling that it can hash.
    """
    condition = same(a, b)
    condition.meta["hashed"] = True
    return condition


def is_null(value: Expr) -> Expr:
    return exp.Is(this=wrapped(value), expression=exp.Null())


def not_null(value: Expr) -> Expr:
    return negate(is_null(value))


def matching(names: Iterable[str], a: str, b: str) -> list[Expr]:
    """Return the condition `a.name = b.name` for each of these column names."""
    return [equal(column(name, a), column(name, b)) for name in names]


def negate(condition: Expr) -> Expr:
    return exp.Not(this=wrapped(condition))


def is_in(value: Expr, options: Iterable[str | float] | exp.Query) -> Expr:
    """Return `value IN (...)` for a subquery or a list of constants. An empty list gives FALSE."""
    if isinstance(options, exp.Query):
        return exp.In(this=wrapped(value), query=exp.Subquery(this=options))
    listed = [literal(option) for option in options]
    return exp.In(this=wrapped(value), expressions=listed) if listed else literal(False)


def balanced(operator: Callable[[_T, _T], _T], items: Sequence[_T]) -> _T:
    """Fold one or more items as a balanced tree, so that a long list meets no limit on depth."""
    if len(items) == 1:
        return items[0]
    half = (len(items) + 1) // 2
    return operator(balanced(operator, items[:half]), balanced(operator, items[half:]))


def all_of(conditions: Iterable[Expr]) -> Expr:
    """Return the AND of the conditions, or TRUE if there are none."""
    terms = [exp.Paren(this=c) if isinstance(c, exp.Or) else c for c in conditions]
    return balanced(lambda a, b: exp.And(this=a, expression=b), terms or [literal(True)])


def any_of(conditions: Iterable[Expr]) -> Expr:
    """Return the OR of the conditions, or FALSE if there are none."""
    return balanced(lambda a, b: exp.Or(this=a, expression=b), list(conditions) or [literal(False)])


def case(
    branches: Iterable[tuple[Value, Value]], otherwise: Value | None = None, of: Expr | None = None
) -> Expr:
    """Return a CASE with a WHEN for each (condition, result), or `otherwise` if there are none.

    With `of`, each branch has a value to compare `of` with, in place of a condition.
    """
    ifs = [exp.If(this=_as_expression(key), true=_as_expression(value)) for key, value in branches]
    default = None if otherwise is None else _as_expression(otherwise)
    if not ifs:
        return default or exp.Null()
    return exp.Case(this=of, ifs=ifs, default=default)


def when(condition: Expr, value: Value, otherwise: Value | None = None) -> Expr:
    """Return `CASE WHEN condition THEN value ELSE otherwise END`."""
    return case([(condition, value)], otherwise)


def stacked(values: Iterable[Expr]) -> Expr:
    """Return `UNNEST([...])`: a column that repeats each row once for each of these values."""
    return exp.Explode(this=exp.Array(expressions=list(values)))


def series(first: Value, last: Value) -> Expr:
    """Return a column that repeats each row once for each integer from `first` through `last`."""
    return exp.Explode(this=call("GENERATE_SERIES", first, last))


def count() -> Expr:
    """Return `COUNT(*)`."""
    return exp.Count(this=exp.Star())


def over(aggregate: Expr, partition: Iterable[Key] = (), order: Iterable[Key] = ()) -> Expr:
    """Return `aggregate OVER (PARTITION BY ... ORDER BY ...)`."""
    return exp.Window(
        this=aggregate,
        partition_by=list(map(_as_column, partition)),
        order=_ordering(order),
        over="OVER",
    )


def ascending(key: Expr) -> exp.Ordered:
    """Return the sort key `key ASC NULLS LAST`.

    ASC is spelt out, since a DuckDB session may sort the other way by default.
    """
    return exp.Ordered(this=key, desc=False, nulls_first=False)


def _ordering(keys: Iterable[Key]) -> exp.Order | None:
    """Return an ORDER BY, ascending for keys that have no direction, or None without keys."""
    ordered = [k if isinstance(k, exp.Ordered) else ascending(k) for k in map(_as_column, keys)]
    return exp.Order(expressions=ordered) if ordered else None


def values(rows: Iterable[Sequence[str | float | None]]) -> exp.Values:
    """Return a VALUES list of these rows of constants."""
    return exp.Values(expressions=[exp.Tuple(expressions=list(map(literal, row))) for row in rows])


def join(source: Expr, on: Iterable[Expr] = (), side: str | None = None) -> exp.Join:
    """Return a JOIN on all the conditions. `side` is "LEFT" or the like for an outer join.

    With neither conditions nor a side, it is a CROSS JOIN.
    """
    conditions = list(on)
    if conditions or side:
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
    """Return a SELECT with these clauses.

    `columns` is a list, or maps each output name to its value. The conditions of `where`, and those
    of `having`, are joined by AND.
    """
    if isinstance(source, exp.Query) and not source.alias:  # PostgreSQL insists on a name.
        source = aliased(source, "subquery")
    query = exp.Select(from_=exp.From(this=source) if source else None, joins=list(joins))
    project(query, columns)
    if conditions := list(where):
        query.set("where", exp.Where(this=all_of(conditions)))
    if keys := list(map(_as_column, group)):
        query.set("group", exp.Group(expressions=keys))
    if conditions := list(having):
        query.set("having", exp.Having(this=all_of(conditions)))
    query.set("order", _ordering(order))
    if limit is not None:
        query.set("limit", exp.Limit(expression=literal(limit)))
    return query


def named(value: Expr, name: str) -> Expr:
    """Return `value AS name`, or just the value if it is a column of that name."""
    has_name = isinstance(value, exp.Column) and value.name == name
    return value if has_name else exp.Alias(this=value, alias=identifier(name))


def star(source: Expr, where: Iterable[Expr] = (), limit: int | None = None) -> exp.Select:
    """Return `SELECT * FROM source`, with any conditions and limit."""
    return select([exp.Star()], source, where=where, limit=limit)


def project(query: exp.Select, columns: Mapping[str, Expr] | Sequence[Key]) -> exp.Select:
    """Replace what a query selects, in place, and return the query."""
    if isinstance(columns, Mapping):
        columns = [named(value, name) for name, value in columns.items()]
    query.set("expressions", list(map(_as_column, columns)))
    return query


def fenced(query: exp.Select) -> exp.Select:
    """Mark a subquery, in place, so that its columns are not recomputed wherever they are used."""
    query.meta["fenced"] = True
    return query


def bytewise(text: Expr) -> Expr:
    """Return a copy of the text expression with a collation that compares its bytes."""
    collated = exp.Collate(this=text.copy(), expression=identifier("C"))
    collated.meta["ours"] = True
    return exp.Paren(this=collated)


def ieee(value: Expr) -> Expr:
    """Mark arithmetic on doubles, in place, so that out of range it gives 0 or infinity.

    Some databases would otherwise raise an error or give NULL.
    """
    value.meta["ieee"] = True
    return value


def columns(names: Iterable[str], table: str | None = None) -> dict[str, Expr]:
    """Map each name to a reference to that column, qualified by `table` if it is given."""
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
    """Add CTEs with these names and bodies before any that the query has, and return the query.

    The query is changed in place. With `materialized` None, the database decides whether to store
    them.
    """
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
    """Return `CREATE [TEMPORARY] TABLE name AS query`."""
    properties = exp.Properties(expressions=[exp.TemporaryProperty()]) if temporary else None
    return exp.Create(this=name, kind="TABLE", expression=query, properties=properties)


def create_schema(*parts: str) -> exp.Create:
    """Return `CREATE SCHEMA IF NOT EXISTS` for the name with these parts, outermost first."""
    *outer, last = map(identifier, parts)
    catalog = exp.Dot.build(outer) if len(outer) > 1 else next(iter(outer), None)
    return exp.Create(this=exp.Table(db=last, catalog=catalog), kind="SCHEMA", exists=True)


def drop_table(name: exp.Table) -> exp.Drop:
    """Return `DROP TABLE IF EXISTS name`."""
    return exp.Drop(tables=[name], kind="TABLE", exists=True)


def analyze(name: exp.Table) -> exp.Analyze:
    """Return the statement that has the database gather a table's statistics."""
    return exp.Analyze(tables=[name])


def insert(name: exp.Table, query: exp.Query | exp.Values) -> exp.Insert:
    """Return the statement that appends a query's rows to a table."""
    return exp.Insert(this=name, expression=query)


def setting(name: str, value: str | float, scope: str | None = None) -> exp.Set:
    """Return `SET name = value`, with a scope such as LOCAL if one is given."""
    assignment = exp.EQ(this=column(unquoted(name)), expression=literal(value))
    return exp.Set(expressions=[exp.SetItem(this=assignment, kind=scope)])


class _DuckDBWriter(DuckDBGenerator):
    """sqlglot's writer for DuckDB, less some translations meant for other databases' queries."""

    MULTI_ARG_DISTINCT = True
    withingroup_sql = Generator.withingroup_sql
    extract_sql = Generator.extract_sql
    join_sql = Generator.join_sql
    ignorenulls_sql = Generator.ignorenulls_sql
    respectnulls_sql = Generator.respectnulls_sql


def render(statement: Expr, dialect: str = "duckdb", *, pretty: bool = False) -> str:
    """Return the statement as SQL text in the dialect. Rendering may change the tree."""
    if dialect == "duckdb":
        return _DuckDBWriter(dialect=dialect, pretty=pretty).generate(statement, copy=False)
    return statement.sql(dialect=dialect, copy=False, pretty=pretty)
