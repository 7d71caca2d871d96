"""The PostgreSQL engine."""

import io
import json
import re
from collections.abc import Collection, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, Self

import psycopg
import pyarrow as pa
import pyarrow.csv as pacsv
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import ForeignKey, ListedTable, Rejected, TempTable
from bjt_sql.engines.dialects import Dialect, PostgresDialect, value_text
from bjt_sql.engines.postgres import values
from bjt_sql.engines.postgres.client_tables import ClientTable, inline_client_tables
from bjt_sql.engines.postgres.session import Connection, Session, connect
from bjt_sql.engines.query_engine import PlanEstimate, QueryEngine, Semantics, UserText
from bjt_sql.engines.threads import closer
from bjt_sql.errors import InputError
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr, unquoted
from bjt_sql.user_sql import Unreadable, check_only_reads, without_semicolon

_MOST_NAME_BYTES = 63
"""The length in bytes at which the server cuts a name."""
BATCH_ROWS = 20_000
"""The rows in each batch that is fetched from a cursor, or uploaded."""
_ROWS_PER_COST = 50
"""About how many rows a scan reads for one unit of the planner's cost."""
_TYPE_NAME = """SELECT format_type(oid, {modifier}), typcollation <> 0
    FROM pg_catalog.pg_type WHERE oid = {oid}"""

_VIEW_DEFINITION = """SELECT pg_get_viewdef(oid) FROM pg_catalog.pg_class
    WHERE oid = to_regclass({name}) AND relkind = 'v' AND reloptions IS NULL
    AND NOT EXISTS (SELECT FROM pg_catalog.pg_class WHERE relrowsecurity)"""
"""Gives a view's SQL, unless the view has options or any table has row security. A view's owner may
see rows that its reader may not."""
_COLLATIONS = """WITH RECURSIVE parts (kind, sorting) AS (
        SELECT to_regtype({kind})::oid, to_regcollation({own})::oid
        UNION SELECT part.* FROM parts JOIN pg_catalog.pg_type t ON t.oid = parts.kind, LATERAL (
            SELECT atttypid, attcollation FROM pg_catalog.pg_attribute WHERE attrelid = t.typrelid
            UNION ALL SELECT rngsubtype, rngcollation FROM pg_catalog.pg_range
                WHERE rngtypid = t.oid
            UNION ALL VALUES (t.typelem, t.typcollation), (t.typbasetype, t.typcollation)) part)
    SELECT collname FROM parts JOIN pg_catalog.pg_collation c ON c.oid = sorting
    WHERE NOT collisdeterministic"""
"""Gives a value's own collation if it is nondeterministic, and any such within its type."""
_TABLES = """SELECT n.nspname, c.relname, c.relkind IN ('v', 'm'), (
        SELECT json_agg(json_build_array(own, pn.nspname, p.relname, theirs) ORDER BY conname)
        FROM pg_catalog.pg_constraint JOIN pg_catalog.pg_class p ON p.oid = confrelid
        JOIN pg_catalog.pg_namespace pn ON pn.oid = p.relnamespace, LATERAL (
            SELECT json_agg(a.attname ORDER BY place), json_agg(b.attname ORDER BY place)
            FROM unnest(conkey, confkey) WITH ORDINALITY pair(child, parent, place)
            JOIN pg_catalog.pg_attribute a ON (a.attrelid, a.attnum) = (conrelid, child)
            JOIN pg_catalog.pg_attribute b ON (b.attrelid, b.attnum) = (confrelid, parent)
        ) names(own, theirs)
        WHERE conrelid = c.oid AND contype = 'f')
    FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
    WHERE c.relkind IN ('r', 'p', 'f', 'v', 'm') AND NOT c.relispartition
    AND n.nspname !~ '^(pg_|information_schema$)' AND has_schema_privilege(n.oid, 'USAGE')"""
"""Gives each table's schema and name, whether it is a view, and its foreign keys as JSON."""
_AS_WRITTEN = {"enable_nestloop": "off", "join_collapse_limit": "1", "jit": "off"}
"""The planner's settings under which joins run in written order, and not as nested loops."""


class Postgres(QueryEngine):
    """The engine for a psycopg connection.

    With `owned`, closing the engine closes the connection.
    """

    dialect = "postgres"
    exact_digits = 16_383
    types_literals_by_context = True
    semantics = Semantics(grouping_type="INTEGER", infers_null_types=False)
    slowness = 2.0, 10.0
    rewriting_seconds = 0.05, 500e-9

    def __init__(self, connection: Connection, *, owned: bool = False) -> None:
        super().__init__(connection)
        self.session = Session(connection)
        if owned:
            self._release = closer(self, connection, connection.close)
        self._client_tables: dict[str, ClientTable] = {}
        self._type_names: dict[tuple[int, int], tuple[str, bool]] = {}
        self._key_types: dict[str, str] = {}

    @classmethod
    def at(cls, url: str) -> Self:
        """Connect to a URL, and return an engine that owns the connection."""
        return cls(connect(url), owned=True)

    def _end_call(self) -> None:
        self.session.forget_state()
        self._type_names.clear()
        self._key_types.clear()

    def language(self) -> Dialect:
        return PostgresDialect(self.session.state.server_codec)

    def render(self, statement: Expr, *, pretty: bool = False) -> str:
        if self._client_tables:
            statement = inline_client_tables(statement, self._client_tables)
        return super().render(statement, pretty=pretty)

    def _fetch_text(self, statement: Expr | str) -> pa.Table:
        """Run a statement, and return its rows as the server's text."""
        text = statement if isinstance(statement, str) else self.render(statement)
        with self.session.configured_transaction(len(text)):
            return self.session.text_table(self.session.execute(text))

    def run(self, statement: Expr) -> list[tuple[Any, ...]]:
        return values.rows_of(self.typed(values.partly_typed(self._fetch_text(statement))))

    def fetch(self, query: exp.Query | str) -> pa.Table:
        has_overrides = isinstance(query, str) and self.session.state.text_overrides
        with self.session.time_limited(getattr(query, "time_limits", None)):
            texts = self._fetch_user_text(str(query)) if has_overrides else self._fetch_text(query)
        return self.typed(values.partly_typed(texts))

    @contextmanager
    def joining_as_written(self) -> Iterator[None]:
        # Correlated keys make the planner expect one row, and so join cases to cases in a loop.
        earlier, self.session.hints = self.session.hints, _AS_WRITTEN
        try:
            yield
        finally:
            self.session.hints = earlier

    def can_time_out(self) -> bool:
        return True

    def _fetch_user_text(self, query: str) -> pa.Table:
        """Run a user's query under the caller's settings, and return its rows as text under ours.

        A cast to text within the query must follow the caller's DateStyle and the like. So a cursor
        makes all the rows first, and our settings apply only while they are fetched.
        """
        session, name = self.session, self.new_name()
        rows = f"WITH {name} AS MATERIALIZED ({_without_semicolon(query)}\n) SELECT * FROM {name}"
        with session.configured_transaction(len(query), exact_text=False):
            session.execute(f"DECLARE {name} SCROLL CURSOR FOR {rows}")
            session.execute(f"MOVE ALL IN {name}; MOVE ABSOLUTE 0 IN {name}")
            with session.changing_settings(session.state.text_overrides):
                texts = session.text_table(session.execute(f"FETCH ALL FROM {name}"))
            session.execute(f"CLOSE {name}")
        return texts

    def _text_batches(self, query: exp.Query) -> Generator[pa.Table]:
        """Yield a query's rows as the server's text, in at least one batch, through a cursor."""
        session, name = self.session, self.new_name()
        text = self.render(query)
        with session.configured_transaction(len(text)):
            session.execute(f"DECLARE {name} NO SCROLL CURSOR FOR {text}")
            while True:
                texts = session.text_table(session.execute(f"FETCH {BATCH_ROWS} FROM {name}"))
                yield texts
                if len(texts) < BATCH_ROWS:
                    break
            session.execute(f"CLOSE {name}")

    def batches(self, query: exp.Query) -> Generator[pa.Table]:
        with closing(self._text_batches(query)) as parts:
            yield from map(values.partly_typed, parts)

    def typed(self, table: pa.Table) -> pa.Table:
        return values.typed(table)

    def typed_for_file(self, tables: Iterable[pa.Table]) -> Iterable[pa.Table]:
        return values.typed_for_file(tables)

    def _without_rows(self, query: exp.Query) -> exp.Select:
        """Return the query under LIMIT 0, and with its client tables empty."""
        hollow = inline_client_tables(query, self._client_tables, empty=True)
        return sql.star(sql.aliased(hollow, "described"), limit=0)

    def fields(self, query: exp.Query | str) -> pa.Schema:
        """Return a query's columns as fields of text that record their server types.

        No row is read.
        """
        if isinstance(query, str):
            text = f"SELECT * FROM ({_without_semicolon(query)}\n) AS described LIMIT 0"
        else:
            text = self.render(self._without_rows(query))
        transaction = partial(
            self.session.configured_transaction, len(text), exact_text=not isinstance(query, str)
        )
        try:
            with transaction():
                return self.session.text_table(self.session.execute(text)).schema
        except Rejected as error:
            if not isinstance(error.__cause__, psycopg.errors.InsufficientPrivilege):
                raise
        with transaction():  # The role may still read those columns that the work will name.
            return self.session.text_table(self.session.describe(text)).schema

    def type_name(self, oid: int, modifier: int = -1) -> tuple[str, bool]:
        """Return (a type's name as this session spells it, whether the type has a collation)."""
        if (oid, modifier) not in self._type_names:
            ((name, collates),) = self.session.ask(_TYPE_NAME, oid=str(oid), modifier=str(modifier))
            self._type_names[oid, modifier] = name, collates == "t"
        return self._type_names[oid, modifier]

    def describe(self, query: exp.Query | str) -> list[tuple[str, str]]:
        def our_type(oid: int) -> str:
            """Return DuckDB's name for a server type, or the server's own as a `sql.Native`."""
            if (name := values.built_in_name(oid)) in values.COMMON_TYPES:
                return values.COMMON_TYPES[name][0]
            if name == "numeric":
                return values.NUMERIC
            return sql.Native.of(self.dialect, self.type_name(oid)[0])

        return [(field.name, our_type(values.type_of(field)[0])) for field in self.fields(query)]

    def key_type(self, sql_type: str) -> str:
        """Return the type itself, or text if it cannot be grouped and sorted, as json cannot."""
        if isinstance(sql_type, sql.Native) and sql_type not in self._key_types:
            first = sql.literal(1)
            probe = sql.select([sql.cast(None, sql_type)], group=[first], order=[first.copy()])
            try:
                self.describe(probe)
                self._key_types[sql_type] = sql_type
            except Rejected:
                self._key_types[sql_type] = TEXT
        return self._key_types.get(sql_type, sql_type)

    def merges_unlike_values(self, sql_type: str) -> bool:
        return sql_type == values.NUMERIC or super().merges_unlike_values(sql_type)

    def castable_text(self, value: object) -> str:
        return value_text(value) if isinstance(value, bytes) else super().castable_text(value)

    def keeps_tables(self) -> bool:
        return self.session.state.can_create_temp_tables

    def create(self, query: exp.Query) -> TempTable:
        if not self.keeps_tables():
            return self.hold_in_memory(query)
        name = self.new_name()
        text = self.render(sql.create_table(sql.table(name), query, temporary=True))
        with self.session.configured_transaction(len(text)):
            rows = self.session.execute(text).command_tuples
            self._analyze(name)
        return TempTable(name, rows)

    def create_from(self, query: UserText) -> TempTable:
        if not self.keeps_tables():
            return super().create_from(query)
        name = self.new_name()
        statement = self._create_statement(name, query)
        with (
            self.session.time_limited(query.time_limits),
            self.session.configured_transaction(exact_text=False),
        ):
            return TempTable(name, self.session.execute(self.render(statement)).command_tuples)

    def _analyze(self, name: str) -> None:
        """Gather a temporary table's statistics, since autovacuum never sees such a table."""
        self.session.execute(self.render(sql.analyze(sql.table(unquoted("pg_temp"), name))))

    def hold_in_memory(self, query: exp.Query) -> TempTable:
        """Run a query, and keep its rows, types and collations in Python, as a client table."""
        texts = self._fetch_text(query)  # A cursor would rule out a parallel plan.
        types = [self.type_name(*values.type_of(field)) for field in texts.schema]
        collated = [position for position, (_, collates) in enumerate(types) if collates]
        collations: dict[int, str] = {}
        if collated:
            columns = (sql.column(texts.field(position).name) for position in collated)
            calls = [sql.call("PG_COLLATION_FOR", column) for column in columns]
            one_row = sql.aliased(sql.select([sql.literal(1)]), "one")
            nulls = sql.join(sql.aliased(self._without_rows(query), "nulls"), side="LEFT")
            names = self.run(sql.select(calls, one_row, nulls))[0]
            collations = dict(zip(collated, names, strict=True))
        # To name the default would be to insist on it, where another column's should prevail.
        named = {position: name for position, name in collations.items() if name != '"default"'}
        return self._add_client_table(ClientTable(texts, [name for name, _ in types], named))

    def _add_client_table(self, table: ClientTable) -> TempTable:
        """Give a client table a new name, by which statements can read it."""
        name = self.new_name()
        self._client_tables[name] = table
        return TempTable(name, table.texts.num_rows)

    def upload(self, data: pa.Table | pa.RecordBatchReader) -> TempTable:
        names, types = data.schema.names, list(map(values.server_type, data.schema.types))
        parts = (
            pa.table(list(map(values.server_texts, batch.columns)), names=names)
            for batch in (data.to_batches(BATCH_ROWS) if isinstance(data, pa.Table) else data)
        )
        if not self.keeps_tables():
            empty = pa.schema([(name, pa.string()) for name in names]).empty_table()
            return self._add_client_table(ClientTable(pa.concat_tables([empty, *parts]), types, {}))
        nulls = (sql.cast(None, sql.Native.of(self.dialect, type_name)) for type_name in types)
        with self.session.configured_transaction():
            table = self.create(sql.select(dict(zip(names, nulls, strict=True)), limit=0))
            rows = self._copy(table, parts)
            self._analyze(table.name)
        return TempTable(table.name, rows)

    def _copy(self, table: TempTable, parts: Iterable[pa.Table]) -> int:
        """Send batches of text to a temporary table by COPY, and return the number of rows."""
        statement = f"COPY pg_temp.{table.name} FROM STDIN (FORMAT CSV)".encode()
        rows = 0
        with psycopg.Cursor(self.session.connection) as cursor, cursor.copy(statement) as copy:
            for part in parts:
                rows += part.num_rows
                text = io.BytesIO()
                pacsv.write_csv(part, text, pacsv.WriteOptions(include_header=False))
                copy.write(self.session.encode(text.getvalue().decode()))
        return rows

    def drop(self, table: TempTable) -> None:
        if self._client_tables.pop(table.name, None) is None:
            statement = sql.drop_table(sql.table(unquoted("pg_temp"), table.name))
            self.session.drop(self.render(statement))

    def _name_bytes(self, name: str) -> int:
        """Return the length of a name in bytes, as the server would store it."""
        state = self.session.state
        codec = state.server_codec if state.converts_encoding else state.codec
        return len(name.encode(codec, "replace"))

    def check_name(self, name: str) -> None:
        if self._name_bytes(name) > _MOST_NAME_BYTES:
            raise InputError(
                f"PostgreSQL would cut the name {name!r} at {_MOST_NAME_BYTES} bytes; shorten it"
            )

    def fit_name(self, name: str) -> str:
        """Return the name, cut if it is too long, and then with room left for a numeric suffix."""
        fits = len(name.encode()) <= _MOST_NAME_BYTES
        return name if fits else name.encode()[: _MOST_NAME_BYTES - 5].decode(errors="ignore")

    def estimated_rows(self, query: exp.Query) -> float:
        result = self._fetch_text(f"EXPLAIN (VERBOSE, FORMAT JSON) {self.render(query)}")
        return float(json.loads(result[0][0].as_py())[0]["Plan"]["Plan Rows"])

    def list_tables(self) -> list[ListedTable]:
        tables = []
        for schema, name, is_view, declared in self.session.ask(_TABLES):
            keys = [
                ForeignKey(own, tuple(parent), theirs)
                for own, *parent, theirs in json.loads(declared or "[]")
            ]
            tables.append(ListedTable((schema, name), is_view == "t", keys))
        return tables

    def unusual_functions(self, names: Collection[str]) -> dict[str, str]:
        name = sql.call("UPPER", sql.column("proname"))
        columns = [name, *map(sql.column, ["provolatile", "prokind", "proretset"])]
        listing = sql.table("pg_catalog", "pg_proc")
        rows = self.run(sql.select(columns, listing, where=[sql.is_in(name.copy(), names)]))
        unusual = {function: "set-returning" for function, _, _, is_set in rows if is_set}
        unusual |= {function: "volatile" for function, stability, _, _ in rows if stability == "v"}
        unusual |= {function: "an aggregate" for function, _, prokind, _ in rows if prokind == "a"}
        return unusual

    def check_only_reads(self, text: str) -> None:
        try:
            check_only_reads(text, self.dialect)
        except InputError as error:
            is_table = re.match(r"(?i)\s*TABLE\b", text)
            if not (isinstance(error, Unreadable) or is_table) or not self._is_one_query(text):
                raise

    def _is_one_query(self, text: str) -> bool:
        """Whether the server itself takes the text for one query that only reads.

        It lets nothing else stand in brackets, not even a CTE that writes.
        """
        if text[len(_without_semicolon(text)) :].strip("; \t\r\n"):
            return False
        try:
            self.fields(text)
        except Rejected:
            return False
        return True

    def _explain(self, query: str) -> str:
        """Return the plan of a user's query as JSON text, made under the caller's settings."""
        text = f"EXPLAIN (VERBOSE, FORMAT JSON) {_without_semicolon(query)}"
        with self.session.configured_transaction(len(text), exact_text=False):
            return str(self.session.text_table(self.session.execute(text))[0][0].as_py())

    def plan_estimate(self, query: UserText) -> PlanEstimate:
        plan = self._explain(query)
        nodes = [json.loads(plan)[0]["Plan"]]
        for node in nodes:  # The list grows, until it holds the whole tree.
            nodes += node.get("Plans", [])
        names = " ".join(node["Node Type"] for node in nodes)
        # A scan's estimate is of the rows that pass its filter, but its cost is of them all.
        rows = sum(_ROWS_PER_COST * node["Total Cost"] for node in nodes if "Plans" not in node)
        return PlanEstimate(
            rows,
            joins=bool(re.search("Join|Nested Loop|Foreign", names)),
            aggregates=bool(re.search("Aggregate|Group|Unique|Foreign", names)),
            has_effects=bool(re.search(r"\b(next|set)val\(", plan)),
        )

    def mean_the_same(self, a: str, b: str) -> bool:
        first, second = (json.loads(self._explain(text))[0]["Plan"] for text in (a, b))
        return bool(first == second)

    def view_definition(self, table: exp.Table) -> tuple[str, Sequence[str]] | None:
        name = ".".join(part.sql(self.dialect) for part in table.parts)
        return next(((text, ()) for (text,) in self.session.ask(_VIEW_DEFINITION, name=name)), None)

    def unusual_comparisons(self, queries: Collection[str] = ()) -> str | None:
        if self.session.state.settings["standard_conforming_strings"] != "on":
            return "the connection has changed standard_conforming_strings"
        nondeterministic = sql.negate(sql.column("collisdeterministic"))
        listing = sql.table("pg_catalog", "pg_collation")
        any_exists = sql.select([sql.literal(1)], listing, where=[nondeterministic], limit=1)
        if not queries or not self.run(any_exists):
            return None
        for query in queries:
            rows = self.language().enclosed(query).limit(0)
            for name, _ in self.describe(query):
                column = exp.Subquery(this=rows.select(sql.column(name), append=False))
                as_text = sql.cast(column.copy(), TEXT)
                calls = sql.call("PG_COLLATION_FOR", as_text), sql.call("PG_TYPEOF", column)
                probe = sql.select([sql.cast(call, TEXT) for call in calls])
                ((collation, type_name),) = self.run(probe)
                collation = collation or '"default"'
                for (culprit,) in self.session.ask(_COLLATIONS, own=collation, kind=type_name):
                    return f"it reads text with the nondeterministic collation {culprit}"
        return None


def _without_semicolon(query: str) -> str:
    return without_semicolon(query, "postgres")
