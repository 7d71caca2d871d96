"""How each database spells our statements. This needs no driver, so scripts can be for any."""

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.errors import InputError, nearest
from bjt_sql.model.types import DOUBLE, TEXT
from bjt_sql.sql import Expr

_NUMBER = r"^\s*[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?|[iI]nf(inity)?)\s*$"


class Dialect:
    """DuckDB's, in which all statements are written."""

    name = "duckdb"

    def render(self, statement: Expr, *, pretty: bool = False) -> str:
        return sql.render(statement, self.name, pretty=pretty)

    def temporary_table(self, table: exp.Table, query: exp.Query) -> list[Expr]:
        """For a script, which may be run again on the same connection."""
        statement = sql.create_table(table, query, temporary=True)
        statement.set("replace", True)
        return [statement]

    def refusal(self, message: str) -> Expr:
        """A number that stops the statement with this message if it is ever needed."""
        return sql.call("ERROR", sql.literal(message))


class _Adapted(Dialect):
    def adapt(self, node: Expr) -> Expr:
        """What this database needs in place of one node, whose children are adapted already."""
        raise NotImplementedError

    def render(self, statement: Expr, *, pretty: bool = False) -> str:
        root = exp.Paren(this=statement.copy())
        for node in reversed(list(root.this.dfs())):
            if (adapted := self.adapt(node)) is not node:
                node.replace(adapted)
        return super().render(root.this, pretty=pretty)


def _our_function(node: Expr) -> str | None:
    return node.name if isinstance(node, exp.Anonymous) and sql.is_own(node.this) else None


class PostgresDialect(_Adapted):
    name = "postgres"

    def adapt(self, node: Expr) -> Expr:
        function = _our_function(node)
        if isinstance(node, exp.Literal) and sql.is_own(node.this):  # 0.5e0 would be NUMERIC.
            return sql.cast(node.copy(), DOUBLE)
        if (
            isinstance(node, exp.DataType)
            and node.is_type("decimal")
            and [p.name for p in node.expressions][:1] == ["38"]
        ):
            return exp.DataType(this=node.this)  # Exact at any size and scale.
        if isinstance(node, exp.TryCast):
            return self._lenient(sql.cast(node.this, TEXT), node.args["to"])
        if isinstance(node, exp.ApproxDistinct):
            return exp.Count(this=exp.Distinct(expressions=[node.this]))
        if isinstance(node, exp.Select) and node.meta.get("fenced"):
            node.set("offset", exp.Offset(expression=sql.literal(0)))
        if function == "LOG2":
            return exp.Paren(
                this=sql.divide(
                    exp.Ln(this=node.expressions[0]), exp.Ln(this=sql.cast(sql.literal(2), DOUBLE))
                )
            )
        renamed = {"HASH": "ROW", "NFC_NORMALIZE": "NORMALIZE"}.get(function or "")
        return sql.call(renamed, *node.expressions) if renamed else node

    def _lenient(self, text: Expr, to: exp.DataType) -> Expr:
        """There is no TRY_CAST. Text that may be no number or truth value is looked at first."""
        value = exp.Cast(this=text, to=to)
        if to.is_type("boolean"):
            return sql.case(
                [(sql.is_in(exp.Lower(this=text.copy()), "true false t f yes no".split()), value)]
            )
        if to.is_type(*exp.DataType.NUMERIC_TYPES):
            return sql.case(
                [(exp.RegexpLike(this=text.copy(), expression=sql.literal(_NUMBER)), value)]
            )
        return value

    def temporary_table(self, table: exp.Table, query: exp.Query) -> list[Expr]:
        whole = sql.table(sql.own("pg_temp"), sql.own(table.name))
        return [
            sql.drop_table(whole.copy()),
            sql.create_table(table, query, temporary=True),
            sql.analyze(whole),  # Autovacuum never sees a temporary table.
        ]

    def refusal(self, message: str) -> Expr:
        # CONCAT is not immutable, so the cast is not tried while planning.
        return sql.cast(sql.call("CONCAT", sql.literal(message)), DOUBLE)


class SparkDialect(_Adapted):
    name = "spark"

    def adapt(self, node: Expr) -> Expr:
        function = _our_function(node)
        if isinstance(node, exp.Literal) and node.is_string and "${" in node.name:
            # Spark would put a setting or an environment variable in its place.
            first, *rest = node.name.split("${")
            return sql.call(
                "CONCAT",
                *map(sql.literal, [first, *(p for part in rest for p in ("$", "{" + part))]),
            )
        if isinstance(node, exp.Identifier) and "${" in node.name:
            raise InputError(f"Spark cannot take the name {node.name!r}; rename it without ${{")
        if isinstance(node, exp.RegexpReplace) and node.text("replacement") == r"\1":
            node.set("replacement", sql.literal("$1"))
        if (
            isinstance(node, exp.Window)
            and isinstance(node.this, exp.RowNumber)
            and not node.args.get("order")
        ):
            return sql.over(node.this, order=[sql.call("MONOTONICALLY_INCREASING_ID")])
        if function == "NFC_NORMALIZE":  # Spark has no such function.
            return node.expressions[0]  # type: ignore[no-any-return]
        return sql.call("XXHASH64", *node.expressions) if function == "HASH" else node

    def temporary_table(self, table: exp.Table, query: exp.Query) -> list[Expr]:
        view = sql.create_table(table, query, temporary=True)
        view.set("kind", "VIEW")
        view.set("replace", True)
        return [view, exp.Cache(this=table.copy(), lazy=True)]

    def refusal(self, message: str) -> Expr:
        return sql.call("RAISE_ERROR", sql.literal(message))


DIALECTS = {dialect.name: dialect for dialect in [Dialect(), PostgresDialect(), SparkDialect()]}


def find_dialect(name: str) -> Dialect:
    if name not in DIALECTS:
        raise InputError(f"there is no dialect {name!r}; {nearest(str(name), DIALECTS)}")
    return DIALECTS[name]
