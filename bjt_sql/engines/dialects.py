"""How each database spells our statements. This needs no driver, so scripts can be for any."""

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
from bjt_sql.errors import InputError, nearest
from bjt_sql.model.types import DOUBLE, TEXT
from bjt_sql.sql import Expr
from bjt_sql.user_sql import ascii_lower, without_semicolon

RANDOM_BITS = 52
_NUMBER = (
    r"^\s*[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?|[iI]nf(inity)?|[nN]a[nN])\s*$"
)
_NUMERIC = exp.DataType(this=exp.DType.DECIMAL)
# The servers have no unsigned integers, and one precision for timestamps.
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


class Dialect:
    """DuckDB's, in which all statements are written."""

    name = "duckdb"
    reads_files = True
    """Whether its SQL can name a store, or a file of this machine."""
    has_sets = True
    """Whether it can group by a sorted list of structs."""
    most_columns = math.inf
    most_stored_columns = math.inf
    most_layers = 400
    """Of CTEs, each of which reads the one before."""
    quote = '"'
    folds_names = False

    def parse_name(self, text: str) -> list[str] | None:
        """The parts of a name such as shop."My orders", or None if SQL would see no name."""
        quote = self.quote
        part = rf"{quote}(?:[^{quote}]|{quote}{quote})+{quote}|\w[\w$]*"
        if not re.fullmatch(rf"\s*(?:{part})\s*(?:\.\s*(?:{part})\s*)*", text):
            return None
        fold = ascii_lower if self.folds_names else str
        return [
            found[1:-1].replace(quote * 2, quote) if found[0] == quote else fold(found)
            for found in re.findall(part, text)
        ]

    def adapt(self, node: Expr) -> Expr:
        """What this database needs in place of one node, whose children are adapted already."""
        kind = node.args.get("kind") if isinstance(node, exp.DataType) else None
        is_foreign = isinstance(kind, sql.Native) and kind.dialect != self.name
        return sql.data_type(TEXT) if is_foreign else node

    def render(self, statement: Expr, *, pretty: bool = False) -> str:
        root = exp.Paren(this=statement.copy())
        for node in reversed(list(root.this.dfs())):
            # Noted first, since what replaces a node may hold it.
            parent, key, index = node.parent, node.arg_key, node.index
            assert parent is not None and key is not None
            if (adapted := self.adapt(node)) is not node:
                parent.set(key, adapted, index)
        return sql.render(root.this, self.name, pretty=pretty)

    def enclosed(self, text: str) -> exp.Select:
        """A user's query, as written, where a tree is needed."""
        written = exp.Var(this=without_semicolon(text, self.name) + "\n")
        return sql.star(sql.aliased(exp.Subquery(this=written), "written"))

    def temporary_table(self, table: exp.Table, query: exp.Query) -> list[Expr]:
        """For a script, which may be run again on the same connection."""
        statement = sql.create_table(table, query, temporary=True)
        statement.set("replace", True)
        return [statement]

    def refusal(self, message: str) -> Expr:
        """A number that stops the statement with this message if it is ever needed."""
        return sql.call("ERROR", sql.literal(message))

    def counting(self, column: str, start: int, stop: int) -> exp.Select:
        """A row for each whole number in that range."""
        return sql.select(
            [column], sql.aliased(sql.call("RANGE", start, stop), "counted", [column])
        )

    def random_bits(self, number: Expr, key: tuple[int, int]) -> Expr:
        """A hash that passes for uniform below 2^RANDOM_BITS, and independent under each key."""
        for word in key:
            number = sql.call(
                "HASH", sql.call("XOR", sql.cast(number, "UBIGINT"), sql.cast(word, "UBIGINT"))
            )
        return sql.cast(sql.shift_right(number, 64 - RANDOM_BITS), "BIGINT")


def _our_function(node: Expr) -> str | None:
    return node.name if isinstance(node, exp.Anonymous) and sql.is_ours(node.this) else None


def _is_text(node: Expr | None) -> bool:
    return isinstance(node, exp.Literal) and node.is_string


def _branches(lookup: Expr) -> list[tuple[Expr, Expr]]:
    """The keys and values of the map that MAP_EXTRACT_VALUE reads, for a CASE."""
    keys, values = lookup.expressions[0].expressions
    return list(zip(keys.expressions, values.expressions, strict=True))


def _is_our_type(node: Expr) -> bool:
    return isinstance(node, exp.DataType) and bool(node.meta.get("ours"))


def postgres_text(text: str) -> str:
    """A literal that means the same whatever `standard_conforming_strings` is."""
    quoted = text.replace("'", "''")
    return "E'" + quoted.replace("\\", "\\\\") + "'" if "\\" in text else f"'{quoted}'"


class PostgresDialect(Dialect):
    name = "postgres"
    reads_files = has_sets = False
    most_columns = 1_664
    most_stored_columns = 1_600
    most_layers = 80  # Its planner copies all that lies below each, which at 400 takes gigabytes.
    folds_names = True

    def __init__(self, codec: str = "utf-8") -> None:
        """`codec` has the characters that the database knows: "ascii" if it takes any bytes."""
        self._codec = codec

    def adapt(self, node: Expr) -> Expr:
        if node.meta_get("ieee"):
            node = ieee.without_errors(node)
        if isinstance(node, exp.Literal):
            return self._literal(node)
        if _is_our_type(node):
            if node.is_type("decimal") and [p.name for p in node.expressions][:1] == ["38"]:
                return exp.DataType(this=node.this)  # Exact at any size and scale.
            if node.this in _SERVER_TYPES:
                return self.adapt(sql.data_type(_SERVER_TYPES[node.this]))
        if isinstance(node, exp.TryCast):
            return self._lenient(sql.cast(node.this, TEXT), node.args["to"])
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
            node = sql.case(_branches(node), of=node.expressions[1])
        if isinstance(node, exp.Case) or function in ("REPLACE", "TRANSLATE"):
            return self._text(node)
        if function == "LOG2":
            two = sql.cast(2, DOUBLE)
            return exp.Paren(this=sql.divide(exp.Ln(this=node.expressions[0]), exp.Ln(this=two)))
        if function == "NFC_NORMALIZE":
            text: Expr = node.expressions[0]
            return sql.call("NORMALIZE", text) if self._codec == "utf-8" else text
        return sql.call("ROW", *node.expressions) if function == "HASH" else super().adapt(node)

    def _literal(self, node: Expr) -> Expr:
        if not sql.is_ours(node.this):
            return node
        # Without the cast, 0.5e0 would be NUMERIC.
        return exp.Var(this=postgres_text(node.name)) if node.is_string else sql.cast(node, DOUBLE)

    def _knows(self, text: str) -> bool:
        return text.encode(self._codec, "ignore").decode(self._codec) == text

    def _text(self, node: Expr) -> Expr:
        """The server refuses a character that its encoding lacks, and no cell can hold one."""
        if _our_function(node) == "REPLACE":
            text, *literals = node.expressions
            if not self._knows("".join(literal.name for literal in literals)):
                return text  # type: ignore[no-any-return]
        if _our_function(node) == "TRANSLATE":
            text, old, new = node.expressions
            pairs = [a + b for a, b in zip(old.name, new.name, strict=True) if self._knows(a + b)]
            before, after = "".join(pair[0] for pair in pairs), "".join(pair[1] for pair in pairs)
            return sql.call("TRANSLATE", text, sql.literal(before), sql.literal(after))
        if isinstance(node, exp.Case) and node.this and self._codec not in ("utf-8", "ascii"):
            ifs = node.args["ifs"]
            kept = [one for one in ifs if not _is_text(one.this) or self._knows(one.this.name)]
            node.set("ifs", kept or [exp.If(this=exp.Null(), true=ifs[0].args["true"])])
        return node

    def _lenient(self, text: Expr, to: exp.DataType) -> Expr:
        """There is no TRY_CAST. Text that may be no number or truth value is looked at first."""
        value: Expr = exp.Cast(this=text, to=to)
        if to.is_type("boolean"):
            words = "true false t f yes no y n 1 0".split()
            return sql.when(sql.is_in(exp.Lower(this=text.copy()), words), value)
        if not to.is_type(*exp.DataType.NUMERIC_TYPES):
            return value
        if to.is_type("double"):
            value = ieee.from_numeric(exp.Cast(this=text, to=_NUMERIC.copy()))
        pattern = self._literal(sql.literal(_NUMBER))
        return sql.when(exp.RegexpLike(this=text.copy(), expression=pattern), value)

    def temporary_table(self, table: exp.Table, query: exp.Query) -> list[Expr]:
        whole = sql.table(sql.unquoted("pg_temp"), sql.unquoted(table.name))
        return [
            sql.drop_table(whole.copy()),
            sql.create_table(table, query, temporary=True),
            sql.analyze(whole),  # Autovacuum never sees a temporary table.
        ]

    def refusal(self, message: str) -> Expr:
        # CONCAT is not immutable, so the cast is not tried while planning.
        return sql.cast(sql.call("CONCAT", sql.literal(message)), DOUBLE)

    def counting(self, column: str, start: int, stop: int) -> exp.Select:
        return sql.select({column: sql.series(sql.cast(start, "BIGINT"), stop - 1)})

    def random_bits(self, number: Expr, key: tuple[int, int]) -> Expr:
        # Its hashes of integers first fold them to 32 bits.
        digest = sql.call("MD5", sql.call("CONCAT", sql.literal("{:x}:{:x}:".format(*key)), number))
        text = sql.call("CONCAT", sql.literal("x"), digest)
        return sql.cast(sql.cast(text, sql.Native.of(self.name, f"BIT({RANDOM_BITS})")), "BIGINT")


class SparkDialect(Dialect):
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
            branches = _branches(node)
            for key, value in _branches(node):
                if (parts := unicodedata.normalize("NFD", key.name)) != key.name:
                    branches.append((self.adapt(sql.literal(parts)), value.copy()))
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

    def refusal(self, message: str) -> Expr:
        return sql.call("RAISE_ERROR", sql.literal(message))

    def random_bits(self, number: Expr, key: tuple[int, int]) -> Expr:
        return sql.bit_and(sql.call("XXHASH64", key[0], number, key[1]), 2**RANDOM_BITS - 1)


DIALECTS = {dialect.name: dialect for dialect in [Dialect(), PostgresDialect(), SparkDialect()]}


def find_dialect(name: str) -> Dialect:
    if name not in DIALECTS:
        raise InputError(f"there is no dialect {name!r}; {nearest(str(name), DIALECTS)}")
    return DIALECTS[name]


def value_text(value: object) -> str:
    if isinstance(value, bytes):
        return f"\\x{value.hex()}"
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, pa.MonthDayNano):
        return f"{value.months} months {value.days} days {value.nanoseconds // 1000} microseconds"
    return str(value)


def interval_text(value: dt.timedelta) -> str:
    """Spell a duration with its days apart, since a day need not have 24 hours."""
    return f"{value.days} days {value.seconds}.{value.microseconds:06} seconds"


def array_text(texts: Sequence[str | None] | pa.Array | pa.ChunkedArray) -> str:
    """Spell texts as a PostgreSQL array, such as {"a",NULL}."""
    cells = pa.array(texts, pa.string()) if isinstance(texts, Sequence) else texts
    escaped = pc.replace_substring(pc.replace_substring(cells, "\\", "\\\\"), '"', '\\"')
    quoted = pc.binary_join_element_wise('"', escaped, '"', "").fill_null("NULL")
    return "{" + ",".join(quoted.to_pylist()) + "}"
