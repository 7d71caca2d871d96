"""PostgreSQL, through psycopg.

Each statement has a transaction of its own or, inside the caller's, a savepoint. So a failure
undoes only itself, and the caller's work is neither committed nor rolled back.
"""

import io
import re
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

import psycopg
import pyarrow as pa
import pyarrow.csv as pacsv
import sqlglot
from psycopg.conninfo import conninfo_to_dict
from psycopg.rows import tuple_row
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine, Rejected, WorkTable
from bjt_sql.errors import EngineError, InputError
from bjt_sql.sql import Expr, own

# NUMERIC has no fixed scale. This stands for it, and is spelt NUMERIC again in statements.
_NUMERIC = "DECIMAL(38,9)"
_TYPES = {
    "bool": ("BOOLEAN", pa.bool_()),
    "int2": ("SMALLINT", pa.int16()),
    "int4": ("INTEGER", pa.int32()),
    "int8": ("BIGINT", pa.int64()),
    "float4": ("FLOAT", pa.float32()),
    "float8": ("DOUBLE", pa.float64()),
    "text": ("VARCHAR", pa.string()),
    "varchar": ("VARCHAR", pa.string()),
    "date": ("DATE", pa.date32()),
    "timestamp": ("TIMESTAMP", pa.timestamp("us")),
    "timestamptz": ("TIMESTAMPTZ", pa.timestamp("us", "UTC")),
}
_NAME_BYTES, _BATCH_ROWS = 63, 20_000
# Compiling a longer statement to machine code takes far longer than running it.
_MOST_COMPILED_CHARACTERS = 10_000
_REJECTIONS = (psycopg.ProgrammingError, psycopg.DataError, psycopg.NotSupportedError)


class Postgres(Engine):
    dialect = "postgres"
    grouping_type = "INTEGER"

    def __init__(self, connection: "psycopg.Connection[Any]", *, owned: bool = False) -> None:
        super().__init__()
        self._connection, self._owned = connection, owned

    @classmethod
    def at(cls, url: str) -> Self:
        # The driver's errors may quote the URL, password and all, so none is chained.
        try:
            secrets = [
                str(conninfo_to_dict(url).get("password") or ""),
                *re.findall(r"//[^:/]*:(.*)@", url),
            ]
        except psycopg.Error:
            raise InputError(
                "the database's URL is malformed; write postgresql://USER@HOST/NAME"
            ) from None
        try:
            return cls(psycopg.connect(url, autocommit=True), owned=True)
        except (psycopg.Error, UnicodeError) as error:
            message = str(error).partition("\n")[0]
            for secret in sorted(
                {part for s in secrets for part in (s, *re.split("[@/:]", s)) if part},
                key=len,
                reverse=True,
            ):
                message = message.replace(secret, "***")
            raise EngineError(f"cannot connect to PostgreSQL: {message}") from None

    def close(self) -> None:
        if self._owned:
            self._connection.close()

    @contextmanager
    def _cursor(self, name: str = "") -> Iterator[Any]:
        try:
            with (
                self._connection.transaction(),
                self._connection.cursor(name, row_factory=tuple_row) as cursor,
            ):
                yield cursor
        except psycopg.Error as error:
            message = error.diag.message_primary or str(error).partition("\n")[0]
            raise (Rejected if isinstance(error, _REJECTIONS) else EngineError)(
                f"PostgreSQL: {message}"
            ) from error

    @contextmanager
    def _executed(self, statement: Expr | str, name: str = "") -> Iterator[Any]:
        text = statement if isinstance(statement, str) else self.render(statement)
        with self._cursor(name) as cursor:
            earlier = self._set_jit("off") if len(text) > _MOST_COMPILED_CHARACTERS else None
            yield cursor.execute(text.encode(self._connection.info.encoding))
            if earlier is not None:
                self._set_jit(earlier)

    def _set_jit(self, value: str) -> str:
        """Until the transaction ends. Returns what it was."""
        name = sql.literal("jit")
        change = sql.call("SET_CONFIG", name.copy(), sql.literal(value), sql.literal(True))
        return str(self.run(sql.select([sql.call("CURRENT_SETTING", name), change]))[0][0])

    def run(self, statement: Expr) -> list[tuple[Any, ...]]:
        with self._executed(statement) as cursor:
            return list(cursor.fetchall()) if cursor.description else []

    def fetch(self, query: exp.Query | str) -> pa.Table:
        with self._executed(query) as cursor:
            return _table(cursor.description, cursor.fetchall())

    def batches(self, query: exp.Query) -> Generator[pa.Table]:
        with self._executed(query, self.new_name()) as cursor:
            rows = cursor.fetchmany(_BATCH_ROWS)
            yield (first := _table(cursor.description, rows, wide=True))
            while rows := cursor.fetchmany(_BATCH_ROWS):
                yield _table(cursor.description, rows, wide=True).cast(first.schema)

    def describe(self, query: exp.Query | str) -> list[tuple[str, str]]:
        if isinstance(query, str):
            ends = [
                t.start
                for t in sqlglot.tokenize(query, self.dialect)
                if t.token_type is sqlglot.TokenType.SEMICOLON
            ]
            statement: Expr | str = (
                f"SELECT * FROM ({query[: min(ends, default=len(query))]}\n) AS described LIMIT 0"
            )
        else:
            statement = sql.select(
                [exp.Star()], sql.aliased(query.copy(), own("described")), limit=0
            )
        with self._executed(statement) as cursor:
            kinds = [(column.name, _type_name(column)) for column in cursor.description]
        return [
            (n, _NUMERIC if k == "numeric" else _TYPES[k][0] if k in _TYPES else k.upper())
            for n, k in kinds
        ]

    def create(self, query: exp.Query) -> WorkTable:
        name = self.new_name()
        with self._cursor():
            with self._executed(sql.create_table(sql.table(name), query, temporary=True)) as cursor:
                table = WorkTable(name, cursor.rowcount)
            self.run(sql.analyze(table.reference()))  # Autovacuum never sees a temporary table.
        return table

    def upload(self, data: pa.Table | pa.RecordBatchReader) -> WorkTable:
        columns = {field.name: sql.cast(exp.Null(), _sql_type(field)) for field in data.schema}
        with self._cursor() as cursor:
            table, rows = self.create(sql.select(columns, limit=0)), 0
            with cursor.copy(f"COPY {table.name} FROM STDIN (FORMAT CSV, ENCODING 'UTF8')") as copy:
                for batch in data.to_batches(_BATCH_ROWS) if isinstance(data, pa.Table) else data:
                    text, rows = io.BytesIO(), rows + batch.num_rows
                    pacsv.write_csv(batch, text, pacsv.WriteOptions(include_header=False))
                    copy.write(text.getvalue())
            self.run(sql.analyze(table.reference()))
        return WorkTable(table.name, rows)

    def drop(self, table: WorkTable) -> None:
        self.run(sql.drop_table(sql.table(own("pg_temp"), table.name)))

    def replace_tables(self, schema: str | None, queries: Mapping[str, exp.Query]) -> None:
        for name in schema or "", *queries:
            self.check_name(name)
        schema = schema or self.current_schema()
        exists = sql.equal(sql.column("nspname"), sql.literal(schema))
        with self._cursor():
            # Even IF NOT EXISTS would need the right to create schemas.
            if not self.run(
                sql.select([sql.literal(1)], sql.table("pg_namespace"), where=[exists])
            ):
                self.run(sql.create_schema(schema))
            for name, query in queries.items():
                self.run(sql.drop_table(sql.table(schema, name)))
                self.run(sql.create_table(sql.table(schema, name), query))

    def check_name(self, name: str) -> None:
        if len(name.encode()) > _NAME_BYTES:
            raise InputError(
                f"PostgreSQL would cut the name {name!r} at {_NAME_BYTES} bytes; shorten it"
            )

    def fit_name(self, name: str) -> str:
        """With room left for a number that tells two apart."""
        fits = len(name.encode()) <= _NAME_BYTES
        return name if fits else name.encode()[: _NAME_BYTES - 5].decode(errors="ignore")

    def folded(self, name: Expr | None) -> str:
        return "" if name is None else name.name if name.args.get("quoted") else name.name.lower()

    def estimated_rows(self, query: exp.Query) -> float:
        with self._executed(f"EXPLAIN (FORMAT JSON) {self.render(query)}") as cursor:
            return float(cursor.fetchone()[0][0]["Plan"]["Plan Rows"])

    def unusual_functions(self, names: Collection[str]) -> dict[str, str]:
        name = sql.call("UPPER", sql.column("proname"))
        columns = [name, *map(sql.column, ["provolatile", "prokind", "proretset"])]
        found = self.run(
            sql.select(columns, sql.table("pg_proc"), where=[sql.is_in(name.copy(), names)])
        )
        return {
            function: "an aggregate"
            if kind == "a"
            else "volatile"
            if stability == "v"
            else "set-returning"
            for function, stability, kind, is_set in found
            if kind == "a" or stability == "v" or is_set
        }

    def unusual_comparisons(self, *, text: bool) -> str | None:
        loose = sql.negate(sql.column("collisdeterministic"))
        if text and self.run(
            sql.select([sql.literal(1)], sql.table("pg_collation"), where=[loose], limit=1)
        ):
            return "it compares text, and the database has a nondeterministic collation"
        return None


def _type_name(column: Any) -> str:
    return str(re.sub(r"\(.*\)", "", column.type_display))


def _table(
    description: Sequence[Any], rows: Sequence[Sequence[Any]], *, wide: bool = False
) -> pa.Table:
    """With `wide`, the type of a NUMERIC column does not depend on the rows at hand."""

    def array(position: int, column: Any) -> pa.Array:
        kind, cells = _type_name(column), [row[position] for row in rows]
        if kind in _TYPES:
            return pa.array(cells, _TYPES[kind][1])
        if kind == "numeric" and column.scale is not None and column.precision <= 38:
            return pa.array(cells, pa.decimal128(column.precision, column.scale))
        if not wide and kind != "uuid":
            try:
                found = pa.array(cells)
                return (
                    found.cast(pa.decimal128(38, 0))
                    if pa.types.is_null(found.type) and kind == "numeric"
                    else found
                )
            except (pa.ArrowException, TypeError):
                pass
        return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())

    arrays = [array(position, column) for position, column in enumerate(description)]
    return pa.table(arrays, names=[column.name for column in description])


def _sql_type(field: pa.Field) -> str:
    kind = field.type
    if known := next((name for name, arrow in _TYPES.values() if arrow == kind), None):
        return known
    if pa.types.is_decimal(kind) or kind == pa.uint64():
        return _NUMERIC
    if pa.types.is_nested(kind) or pa.types.is_binary(kind):
        raise InputError(f"a column of type {kind} cannot be sent to PostgreSQL; make it text")
    return (
        "BIGINT"
        if pa.types.is_integer(kind)
        else "TIMESTAMP"
        if pa.types.is_timestamp(kind)
        else "VARCHAR"
    )
