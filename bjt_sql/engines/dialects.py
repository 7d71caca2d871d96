"""How each database spells our statements and values.

Nothing here needs a driver, so a script can be written for any database.
"""

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines import ieee
from bjt_sql.errors import InputError, did_you_mean
from bjt_sql.model.types import DOUBLE, TEXT
from bjt_sql.sql import Expr
from bjt_sql.user_sql import ascii_lower, without_semicolon

RANDOM_BITS = 52
"""The number of bits in a result of `Dialect.random_bits`."""
_NUMBER_PATTERN = (
    r"^\s*[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?|[iI]nf(inity)?|[nN]a[nN])\s*$"
)
"""The text that PostgreSQL can cast to a number."""
_NUMERIC = exp.DataType(this=exp.DType.DECIMAL)
_SERVER_TYPES = {
    exp.DType.UTINYINT: "SMALLINT",
    exp.DType.USMALLINT: "INTEGER",
    exp.DType.UINT: "BIGINT",
    exp.DType.UBIGINT: "DECIMAL(20,0)",
    exp.DType.INT128: "DECIMAL(38,0)",
    exp.DType.TIMESTAMP_S: "TIMESTAMP",
    exp.DType.TIMESTAMP_MS: "TIMESTAMP",
    exp.DType.TIMESTAMP_NS: "TIMESTAMP",
}
"""Replacements for DuckDB's types on the servers, which have no unsigned or 128-bit integers, and
one precision for timestamps."""


class Dialect:
    """The spelling and limits of a database's SQL. This base class is DuckDB's.

    All statements are written for DuckDB, and a subclass adapts them node by node.
    """

    name = "duckdb"
    reads_files = True
    """Whether a statement can name a store, or a file of this machine."""
    has_sets = True
    """Whether a statement can group by a sorted list of structs, as focal sets need."""
    most_columns = math.inf
    """The most columns in one SELECT."""
    most_stored_columns = math.inf
    """The most columns in a table."""
    most_layers = 400
    """The most CTEs in a chain, each of which reads the one before."""
    quote = '"'
    """The character that quotes a name."""
    folds_names = False
    """Whether an unquoted name is turned into lower case."""

    def parse_name(self, text: str) -> list[str] | None:
        """Return the unquoted parts of a name such as shop."My orders", or None for no name."""
        quote = self.quote
        part = rf"{quote}(?:[^{quote}]|{quote}{quote})+{quote}|\w[\w$]*"
        if not re.fullmatch(rf"\s*(?:{part})\s*(?:\.\s*(?:{part})\s*)*", text):
            return None
        fold = ascii_lower if self.folds_names else str
        return [
            word[1:-1].replace(quote * 2, quote) if word[0] == quote else fold(word)
            for word in re.findall(part, text)
        ]

    def adapt(self, node: Expr) -> Expr:
        """Return what this database needs in place of one node, whose children are adapted already.

        The node may be changed in place. Every dialect turns another database's own type into text.
        """
        type_name = node.args.get("kind") if isinstance(node, exp.DataType) else None
        is_foreign = isinstance(type_name, sql.Native) and type_name.dialect != self.name
        return sql.data_type(TEXT) if is_foreign else node

    def render(self, statement: Expr, *, pretty: bool = False) -> str:
        """Return a statement as SQL text in this dialect. The tree is left unchanged."""
        root = exp.Paren(this=statement.copy())
        for node in reversed(list(root.this.dfs())):
            # The position is noted first, since what replaces a node may adopt it as a child.
            parent, key, index = node.parent, node.arg_key, node.index
            assert parent is not None and key is not None
            if (adapted := self.adapt(node)) is not node:
                parent.set(key, adapted, index)
        return sql.render(root.this, self.name, pretty=pretty)

    def enclosed(self, text: str) -> exp.Select:
        """Return the tree `SELECT * FROM (text) AS written`, with a user's query left unparsed."""
        written = exp.Var(this=without_semicolon(text, self.name) + "\n")
        return sql.star(sql.aliased(exp.Subquery(this=written), "written"))

    def temporary_table(self, table: exp.Table, query: exp.Query) -> list[Expr]:
        """Return the statements with which a script stores a query in a temporary table.

        They replace any earlier table, since a script may be run again on the same connection.
        """
        statement = sql.create_table(table, query, temporary=True)
        statement.set("replace", True)
        return [statement]

    def failure(self, message: str) -> Expr:
        """Return an expression, usable as a number, that fails with this message when evaluated."""
        return sql.call("ERROR", sql.literal(message))

    def integer_range(self, column: str, start: int, stop: int) -> exp.Select:
        """Return a query with one column, and a row for each integer in range(start, stop)."""
        return sql.select(
            [column], sql.aliased(sql.call("RANGE", start, stop), "counted", [column])
        )

    def random_bits(self, number: Expr, key: tuple[int, int]) -> Expr:
        """Return an expression that hashes an integer to a BIGINT below 2^RANDOM_BITS.

        The results pass for uniform, and for independent under different keys.
        """
        for word in key:
            number = sql.call(
                "HASH", sql.call("XOR", sql.cast(number, "UBIGINT"), sql.cast(word, "UBIGINT"))
            )
        return sql.cast(sql.shift_right(number, 64 - RANDOM_BITS), "BIGINT")


def _our_function(node: Expr) -> str | None:
    """Return the name of the function if the node is a call that we wrote, or else None."""
    return node.name if isinstance(node, exp.Anonymous) and sql.is_ours(node.this) else None


def _is_string_literal(node: Expr | None) -> bool:
    return isinstance(node, exp.Literal) and node.is_string


def _map_entries(lookup: Expr) -> list[tuple[Expr, Expr]]:
    """Return the (key, value) pairs of the map in MAP_EXTRACT_VALUE(MAP(keys, values), x)."""
    keys, values = lookup.expressions[0].expressions
    return list(zip(keys.expressions, values.expressions, strict=True))


def _is_our_type(node: Expr) -> bool:
    """Whether the node is a type that we wrote, and not one in a user's SQL."""
    return isinstance(node, exp.DataType) and bool(node.meta.get("ours"))


def postgres_text(text: str) -> str:
    """Return text as a PostgreSQL literal that `standard_conforming_strings` does not affect."""
    quoted = text.replace("'", "''")
    return "E'" + quoted.replace("\\", "\\\\") + "'" if "\\" in text else f"'{quoted}'"


class PostgresDialect(Dialect):
    """PostgreSQL's spelling, for a database with a given encoding."""

    name = "postgres"
    reads_files = has_sets = False
    most_columns = 1_664
    most_stored_columns = 1_600
    # The planner copies all that lies below each CTE, which at 400 takes gigabytes.
    most_layers = 80
    folds_names = True

    def __init__(self, codec: str = "utf-8") -> None:
        """Set the Python codec of the database's encoding, which is "ascii" for SQL_ASCII."""
        self._codec = codec

    def adapt(self, node: Expr) -> Expr:
        if node.meta_get("ieee"):
            node = ieee.without_errors(node)
        if isinstance(node, exp.Literal):
            return self._adapt_literal(node)
        if _is_our_type(node):
            if node.is_type("decimal") and [n.name for n in node.expressions[:1]] == ["38"]:
                return exp.DataType(this=node.this)  # NUMERIC is exact at any size and scale.
            if node.this in _SERVER_TYPES:
                return self.adapt(sql.data_type(_SERVER_TYPES[node.this]))
        if isinstance(node, exp.TryCast):
            return self._try_cast(sql.cast(node.this, TEXT), node.args["to"])
        if isinstance(node, exp.NullSafeEQ) and node.meta_get("hashed"):
            # IS NOT DISTINCT FROM would take a nested loop. In arrays, NULLs are equal.
            return sql.equal(*(exp.Array(expressions=[side]) for side in (node.left, node.right)))
        if isinstance(node, exp.Explode) and _our_function(node.this) == "GENERATE_SERIES":
            return node.this  # type: ignore[no-any-return]
        if isinstance(node, exp.ApproxDistinct):
            return exp.Count(this=exp.Distinct(expressions=[node.this]))
        if isinstance(node, exp.Select) and node.meta_get("fenced"):
            node.set("offset", exp.Offset(expression=sql.literal(0)))
        if (function := _our_function(node)) == "MAP_EXTRACT_VALUE":
            node = sql.case(_map_entries(node), of=node.expressions[1])
        if isinstance(node, exp.Case) or function in ("REPLACE", "TRANSLATE"):
            return self._without_unencodable(node)
        if function == "LOG2":
            two = sql.cast(2, DOUBLE)
            return exp.Paren(this=sql.divide(exp.Ln(this=node.expressions[0]), exp.Ln(this=two)))
        if function == "NFC_NORMALIZE":
            text: Expr = node.expressions[0]
            return sql.call("NORMALIZE", text) if self._codec == "utf-8" else text
        return sql.call("ROW", *node.expressions) if function == "HASH" else super().adapt(node)

    def _adapt_literal(self, node: Expr) -> Expr:
        """Return a marked literal of ours with its backslashes escaped, or cast to DOUBLE.

        `sql.literal` marks doubles, and strings with a backslash. Other literals are unchanged.
        """
        if not sql.is_ours(node.this):
            return node
        # Without the cast, 0.5e0 would be NUMERIC.
        return exp.Var(this=postgres_text(node.name)) if node.is_string else sql.cast(node, DOUBLE)

    def _can_encode(self, text: str) -> bool:
        """Whether the database's encoding has every character of the text."""
        return text.encode(self._codec, "ignore").decode(self._codec) == text

    def _without_unencodable(self, node: Expr) -> Expr:
        """Return a REPLACE, TRANSLATE or CASE without the literals that the encoding cannot hold.

        The server would refuse them, and no stored text can match them. A CASE is changed in place.
        """
        if _our_function(node) == "REPLACE":
            text, *literals = node.expressions
            if not self._can_encode("".join(literal.name for literal in literals)):
                return text  # type: ignore[no-any-return]
        if _our_function(node) == "TRANSLATE":
            text, old, new = node.expressions
            pairs = [
                a + b for a, b in zip(old.name, new.name, strict=True) if self._can_encode(a + b)
            ]
            before, after = "".join(pair[0] for pair in pairs), "".join(pair[1] for pair in pairs)
            return sql.call("TRANSLATE", text, sql.literal(before), sql.literal(after))
        if isinstance(node, exp.Case) and node.this and self._codec not in ("utf-8", "ascii"):
            ifs = node.args["ifs"]
            kept = [
                branch
                for branch in ifs
                if not _is_string_literal(branch.this) or self._can_encode(branch.this.name)
            ]
            node.set("ifs", kept or [exp.If(this=exp.Null(), true=ifs[0].args["true"])])
        return node

    def _try_cast(self, text: Expr, to: exp.DataType) -> Expr:
        """Return a stand-in for TRY_CAST of text, which PostgreSQL lacks.

        For numbers and truth values it is `CASE WHEN <the text looks right> THEN CAST(...) END`.
        For other types it is a plain cast, which may fail.
        """
        value: Expr = exp.Cast(this=text, to=to)
        if to.is_type("boolean"):
            words = "true false t f yes no y n 1 0".split()
            return sql.when(sql.is_in(exp.Lower(this=text.copy()), words), value)
        if not to.is_type(*exp.DataType.NUMERIC_TYPES):
            return value
        if to.is_type("double"):
            value = ieee.from_numeric(exp.Cast(this=text, to=_NUMERIC.copy()))
        pattern = self._adapt_literal(sql.literal(_NUMBER_PATTERN))
        return sql.when(exp.RegexpLike(this=text.copy(), expression=pattern), value)

    def temporary_table(self, table: exp.Table, query: exp.Query) -> list[Expr]:
        qualified = sql.table(sql.unquoted("pg_temp"), sql.unquoted(table.name))
        return [
            sql.drop_table(qualified.copy()),
            sql.create_table(table, query, temporary=True),
            sql.analyze(qualified),  # Autovacuum never sees a temporary table.
        ]

    def failure(self, message: str) -> Expr:
        # CONCAT is not immutable, so the cast is not tried while planning.
        return sql.cast(sql.call("CONCAT", sql.literal(message)), DOUBLE)

    def integer_range(self, column: str, start: int, stop: int) -> exp.Select:
        return sql.select({column: sql.series(sql.cast(start, "BIGINT"), stop - 1)})

    def random_bits(self, number: Expr, key: tuple[int, int]) -> Expr:
        # MD5 is used since the server's hashes of integers first fold them to 32 bits.
        digest = sql.call("MD5", sql.call("CONCAT", sql.literal("{:x}:{:x}:".format(*key)), number))
        text = sql.call("CONCAT", sql.literal("x"), digest)
        return sql.cast(sql.cast(text, sql.Native.of(self.name, f"BIT({RANDOM_BITS})")), "BIGINT")


class SparkDialect(Dialect):
    """Spark SQL's spelling."""

    name = "spark"
    reads_files = has_sets = False
    most_layers = 80
    quote = "`"

    def adapt(self, node: Expr) -> Expr:
        function = _our_function(node)
        if node.meta_get("ieee"):
            return ieee.without_errors(node, only_zeros=True)
        if _is_our_type(node) and node.this in _SERVER_TYPES:
            return sql.data_type(_SERVER_TYPES[node.this])
        if isinstance(node, exp.Literal) and node.is_string and "${" in node.name:
            # Spark would put a setting or an environment variable in its place.
            first, *rest = node.name.split("${")
            pieces = [first]
            for part in rest:
                pieces += ["$", "{" + part]
            return sql.call("CONCAT", *map(sql.literal, pieces))
        if isinstance(node, exp.Identifier) and "${" in node.name:
            raise InputError(f"Spark cannot take the name {node.name!r}; rename it without ${{")
        if isinstance(node, exp.RegexpReplace) and node.text("replacement") == r"\1":
            node.set("replacement", sql.literal("$1"))
        numbers_rows = isinstance(node, exp.Window) and isinstance(node.this, exp.RowNumber)
        if numbers_rows and not node.args.get("order"):
            return sql.over(node.this, order=[sql.call("MONOTONICALLY_INCREASING_ID")])
        if function == "MAP_EXTRACT_VALUE":
            branches = _map_entries(node)
            for key, value in _map_entries(node):
                if (decomposed := unicodedata.normalize("NFD", key.name)) != key.name:
                    branches.append((self.adapt(sql.literal(decomposed)), value.copy()))
            return sql.case(branches, of=node.expressions[1])
        if function == "NFC_NORMALIZE":  # Spark has none, so the CASE above lists both forms.
            return node.expressions[0]  # type: ignore[no-any-return]
        if isinstance(node, exp.Collate) and node.meta_get("ours"):
            return exp.Collate(this=node.this, expression=exp.Var(this="UTF8_BINARY"))
        if function == "GENERATE_SERIES":
            return sql.call("SEQUENCE", *node.expressions)
        if function == "HASH":
            return sql.call("XXHASH64", *node.expressions)
        return super().adapt(node)

    def temporary_table(self, table: exp.Table, query: exp.Query) -> list[Expr]:
        view = sql.create_table(table, query, temporary=True)
        view.set("kind", "VIEW")
        view.set("replace", True)
        return [view, exp.Cache(this=table.copy(), lazy=True)]

    def failure(self, message: str) -> Expr:
        return sql.call("RAISE_ERROR", sql.literal(message))

    def random_bits(self, number: Expr, key: tuple[int, int]) -> Expr:
        return sql.bit_and(sql.call("XXHASH64", key[0], number, key[1]), 2**RANDOM_BITS - 1)


DIALECTS = {dialect.name: dialect for dialect in [Dialect(), PostgresDialect(), SparkDialect()]}


def find_dialect(name: str) -> Dialect:
    """Return the dialect with this name, or raise InputError."""
    if name not in DIALECTS:
        raise InputError(f"there is no dialect {name!r}; {did_you_mean(str(name), DIALECTS)}")
    return DIALECTS[name]


def value_text(value: object) -> str:
    """Return a value as text that PostgreSQL reads back.

    It is `str(value)`, except for bytes, decimals and Arrow's intervals.
    """
    if isinstance(value, bytes):
        return f"\\x{value.hex()}"
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, pa.MonthDayNano):
        return f"{value.months} months {value.days} days {value.nanoseconds // 1000} microseconds"
    return str(value)


def interval_text(value: dt.timedelta) -> str:
    """Return a duration as text, with its days apart, since a day need not have 24 hours."""
    return f"{value.days} days {value.seconds}.{value.microseconds:06} seconds"


def array_text(texts: Sequence[str | None] | pa.Array | pa.ChunkedArray) -> str:
    """Return texts as the text of a PostgreSQL array, such as {"a",NULL}."""
    strings = pa.array(texts, pa.string()) if isinstance(texts, Sequence) else texts
    escaped = pc.replace_substring(pc.replace_substring(strings, "\\", "\\\\"), '"', '\\"')
    quoted = pc.binary_join_element_wise('"', escaped, '"', "").fill_null("NULL")
    return "{" + ",".join(quoted.to_pylist()) + "}"
