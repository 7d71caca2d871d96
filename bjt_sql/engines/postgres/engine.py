"""Running statements on PostgreSQL."""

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
from bjt_sql.engines.base import Rejected, TempTable
from bjt_sql.engines.dialects import Dialect, PostgresDialect, value_text
from bjt_sql.engines.postgres import values
from bjt_sql.engines.postgres.client_tables import Held, with_rows
from bjt_sql.engines.postgres.session import Connection, Session, connect
from bjt_sql.engines.query_engine import PlanEstimate, QueryEngine, Semantics, UserText
from bjt_sql.engines.threads import closer
from bjt_sql.errors import InputError
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr, unquoted
from bjt_sql.user_sql import Unreadable, check_only_reads, without_semicolon

_NAME_BYTES = 63
BATCH_ROWS = 20_000
_ROWS_PER_COST = 50
_TYPE = """SELECT format_type(oid, {modifier}), typcollation <> 0
    FROM pg_catalog.pg_type WHERE oid = {oid}"""

# A view's owner may see rows that its reader may not.
_VIEW = """SELECT pg_get_viewdef(oid) FROM pg_catalog.pg_class
    WHERE oid = to_regclass({name}) AND relkind = 'v' AND reloptions IS NULL
    AND NOT EXISTS (SELECT FROM pg_catalog.pg_class WHERE relrowsecurity)"""
# A value's own collation if it is nondeterministic, and any such within its type, at any depth.
_LOOSE = """WITH RECURSIVE parts (kind, sorting) AS (
        SELECT to_regtype({kind})::oid, to_regcollation({own})::oid
        UNION SELECT part.* FROM parts JOIN pg_catalog.pg_type t ON t.oid = parts.kind, LATERAL (
            SELECT atttypid, attcollation FROM pg_catalog.pg_attribute WHERE attrelid = t.typrelid
            UNION ALL SELECT rngsubtype, rngcollation FROM pg_catalog.pg_range
                WHERE rngtypid = t.oid
            UNION ALL VALUES (t.typelem, t.typcollation), (t.typbasetype, t.typcollation)) part)
    SELECT collname FROM parts JOIN pg_catalog.pg_collation c ON c.oid = sorting
    WHERE NOT collisdeterministic"""
_AS_WRITTEN = {"enable_nestloop": "off", "join_collapse_limit": "1", "jit": "off"}


class Postgres(QueryEngine):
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
        self._held: dict[str, Held] = {}
        self._types: dict[tuple[int, int], tuple[str, bool]] = {}
        self._key_types: dict[str, str] = {}

    @classmethod
    def at(cls, url: str) -> Self:
        return cls(connect(url), owned=True)

    def _end_call(self) -> None:
        self.session.forget()
        self._types.clear()
        self._key_types.clear()

    def language(self) -> Dialect:
        return PostgresDialect(self.session.state.repertoire)

    def render(self, statement: Expr, *, pretty: bool = False) -> str:
        whole = with_rows(statement, self._held) if self._held else statement
        return super().render(whole, pretty=pretty)

    def _texts(self, statement: Expr | str) -> pa.Table:
        text = statement if isinstance(statement, str) else self.render(statement)
        with self.session.statements(len(text)):
            return self.session.texts(self.session.execute(text))

    def run(self, statement: Expr) -> list[tuple[Any, ...]]:
        return values.rows_of(self.typed(values.partly_typed(self._texts(statement))))

    def fetch(self, query: exp.Query | str) -> pa.Table:
        is_styled = isinstance(query, str) and self.session.state.styles
        with self.session.within(getattr(query, "time_limits", None)):
            texts = self._as_the_session_would(str(query)) if is_styled else self._texts(query)
        return self.typed(values.partly_typed(texts))

    @contextmanager
    def joining_as_written(self) -> Iterator[None]:
        # Keys that go together make it expect one row, and so join cases to cases in a loop.
        earlier, self.session.hints = self.session.hints, _AS_WRITTEN
        try:
            yield
        finally:
            self.session.hints = earlier

    def can_time_out(self) -> bool:
        return True

    def _as_the_session_would(self, query: str) -> pa.Table:
        """A cast to text follows the caller's settings. Ours apply only once all rows are made."""
        session, name = self.session, self.new_name()
        rows = f"WITH {name} AS MATERIALIZED ({_one_statement(query)}\n) SELECT * FROM {name}"
        with session.statements(len(query), styled=False):
            session.execute(f"DECLARE {name} SCROLL CURSOR FOR {rows}")
            session.execute(f"MOVE ALL IN {name}; MOVE ABSOLUTE 0 IN {name}")
            with session.changing(session.state.styles):
                found = session.texts(session.execute(f"FETCH ALL FROM {name}"))
            session.execute(f"CLOSE {name}")
        return found

    def _text_batches(self, query: exp.Query) -> Generator[pa.Table]:
        session, name = self.session, self.new_name()
        text = self.render(query)
        with session.statements(len(text)):
            session.execute(f"DECLARE {name} NO SCROLL CURSOR FOR {text}")
            while True:
                texts = session.texts(session.execute(f"FETCH {BATCH_ROWS} FROM {name}"))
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
        hollow = with_rows(query, self._held, empty=True)
        return sql.star(sql.aliased(hollow, "described"), limit=0)

    def fields(self, query: exp.Query | str) -> pa.Schema:
        if isinstance(query, str):
            text = f"SELECT * FROM ({_one_statement(query)}\n) AS described LIMIT 0"
        else:
            text = self.render(self._without_rows(query))
        statements = partial(self.session.statements, len(text), styled=not isinstance(query, str))
        try:
            with statements():
                return self.session.texts(self.session.execute(text)).schema
        except Rejected as error:
            if not isinstance(error.__cause__, psycopg.errors.InsufficientPrivilege):
                raise
        with statements():  # The role may still read those columns that the work will name.
            return self.session.texts(self.session.prepared(text)).schema

    def type_name(self, oid: int, modifier: int = -1) -> tuple[str, bool]:
        """As the server spells it in this session, and whether it has a collation."""
        if (oid, modifier) not in self._types:
            ((name, collates),) = self.session.ask(_TYPE, oid=str(oid), modifier=str(modifier))
            self._types[oid, modifier] = name, collates == "t"
        return self._types[oid, modifier]

    def describe(self, query: exp.Query | str) -> list[tuple[str, str]]:
        def kind(oid: int) -> str:
            if (name := values.built_in(oid)) in values.COMMON:
                return values.COMMON[name][0]
            if name == "numeric":
                return values.NUMERIC
            return sql.Native.of(self.dialect, self.type_name(oid)[0])

        return [(field.name, kind(values.type_of(field)[0])) for field in self.fields(query)]

    def key_type(self, kind: str) -> str:
        """Such types as json and point have no equality, so their text stands for them."""
        if isinstance(kind, sql.Native) and kind not in self._key_types:
            first = sql.literal(1)
            probe = sql.select([sql.cast(None, kind)], group=[first], order=[first.copy()])
            try:
                self.describe(probe)
                self._key_types[kind] = kind
            except Rejected:
                self._key_types[kind] = TEXT
        return self._key_types.get(kind, kind)

    def merges_unlike_values(self, kind: str) -> bool:
        return kind == values.NUMERIC or super().merges_unlike_values(kind)

    def label(self, value: object) -> str:
        return value_text(value) if isinstance(value, bytes) else super().label(value)

    def keeps_tables(self) -> bool:
        return self.session.state.makes_tables

    def create(self, query: exp.Query) -> TempTable:
        if not self.keeps_tables():
            return self.hold_in_memory(query)
        name = self.new_name()
        text = self.render(sql.create_table(sql.table(name), query, temporary=True))
        with self.session.statements(len(text)):
            rows = self.session.execute(text).command_tuples
            self._analyze(name)
        return TempTable(name, rows)

    def create_from(self, query: UserText) -> TempTable:
        if not self.keeps_tables():
            return super().create_from(query)
        name = self.new_name()
        statement = self._create_statement(name, query)
        with self.session.within(query.time_limits), self.session.statements(styled=False):
            return TempTable(name, self.session.execute(self.render(statement)).command_tuples)

    def _analyze(self, name: str) -> None:
        """Autovacuum never sees a temporary table."""
        self.session.execute(self.render(sql.analyze(sql.table(unquoted("pg_temp"), name))))

    def hold_in_memory(self, query: exp.Query) -> TempTable:
        texts = self._texts(query)  # Not through a cursor, which would rule out a parallel plan.
        kinds = [self.type_name(*values.type_of(field)) for field in texts.schema]
        collated = [at for at, (_, collates) in enumerate(kinds) if collates]
        collations: dict[int, str] = {}
        if collated:
            calls = [
                sql.call("PG_COLLATION_FOR", sql.column(texts.field(at).name)) for at in collated
            ]
            one = sql.aliased(sql.select([sql.literal(1)]), "one")
            nulls = sql.join(sql.aliased(self._without_rows(query), "nulls"), side="LEFT")
            names = self.run(sql.select(calls, one, nulls))[0]
            collations = dict(zip(collated, names, strict=True))
        # To name the default would be to insist on it, where another column's should prevail.
        named = {at: name for at, name in collations.items() if name != '"default"'}
        return self._keep(Held(texts, [kind for kind, _ in kinds], named))

    def _keep(self, held: Held) -> TempTable:
        name = self.new_name()
        self._held[name] = held
        return TempTable(name, held.texts.num_rows)

    def upload(self, data: pa.Table | pa.RecordBatchReader) -> TempTable:
        names, kinds = data.schema.names, list(map(values.server_type, data.schema.types))
        parts = (
            pa.table(list(map(values.server_texts, batch.columns)), names=names)
            for batch in (data.to_batches(BATCH_ROWS) if isinstance(data, pa.Table) else data)
        )
        if not self.keeps_tables():
            empty = pa.schema([(name, pa.string()) for name in names]).empty_table()
            return self._keep(Held(pa.concat_tables([empty, *parts]), kinds, {}))
        nulls = (sql.cast(None, sql.Native.of(self.dialect, kind)) for kind in kinds)
        with self.session.statements():
            table = self.create(sql.select(dict(zip(names, nulls, strict=True)), limit=0))
            rows = self._copy(table, parts)
            self._analyze(table.name)
        return TempTable(table.name, rows)

    def _copy(self, table: TempTable, parts: Iterable[pa.Table]) -> int:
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
        if self._held.pop(table.name, None) is None:
            statement = sql.drop_table(sql.table(unquoted("pg_temp"), table.name))
            self.session.drop(self.render(statement))

    def _name_bytes(self, name: str) -> int:
        state = self.session.state
        return len(name.encode(state.repertoire if state.converts else state.codec, "replace"))

    def check_name(self, name: str) -> None:
        if self._name_bytes(name) > _NAME_BYTES:
            raise InputError(
                f"PostgreSQL would cut the name {name!r} at {_NAME_BYTES} bytes; shorten it"
            )

    def fit_name(self, name: str) -> str:
        """With room left for a number that tells two apart."""
        fits = len(name.encode()) <= _NAME_BYTES
        return name if fits else name.encode()[: _NAME_BYTES - 5].decode(errors="ignore")

    def estimated_rows(self, query: exp.Query) -> float:
        plan = self._texts(f"EXPLAIN (VERBOSE, FORMAT JSON) {self.render(query)}")[0][0].as_py()
        return float(json.loads(plan)[0]["Plan"]["Plan Rows"])

    def unusual_functions(self, names: Collection[str]) -> dict[str, str]:
        name = sql.call("UPPER", sql.column("proname"))
        columns = [name, *map(sql.column, ["provolatile", "prokind", "proretset"])]
        listing = sql.table("pg_catalog", "pg_proc")
        found = self.run(sql.select(columns, listing, where=[sql.is_in(name.copy(), names)]))
        unusual = {function: "set-returning" for function, _, _, is_set in found if is_set}
        unusual |= {function: "volatile" for function, stability, _, _ in found if stability == "v"}
        return unusual | {function: "an aggregate" for function, _, kind, _ in found if kind == "a"}

    def check_only_reads(self, text: str) -> None:
        try:
            check_only_reads(text, self.dialect)
        except InputError as error:
            is_table = re.match(r"(?i)\s*TABLE\b", text)
            if not (isinstance(error, Unreadable) or is_table) or not self._is_one_query(text):
                raise

    def _is_one_query(self, text: str) -> bool:
        """The server lets nothing else stand in brackets, not even a CTE that writes."""
        if text[len(_one_statement(text)) :].strip("; \t\r\n"):
            return False
        try:
            self.fields(text)
        except Rejected:
            return False
        return True

    def _explained(self, query: str) -> str:
        text = f"EXPLAIN (VERBOSE, FORMAT JSON) {_one_statement(query)}"
        with self.session.statements(len(text), styled=False):
            return str(self.session.texts(self.session.execute(text))[0][0].as_py())

    def plan_estimate(self, query: UserText) -> PlanEstimate:
        plan = self._explained(query)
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
        first, second = (json.loads(self._explained(text))[0]["Plan"] for text in (a, b))
        return bool(first == second)

    def view_definition(self, table: exp.Table) -> tuple[str, Sequence[str]] | None:
        name = ".".join(part.sql(self.dialect) for part in table.parts)
        return next(((text, ()) for (text,) in self.session.ask(_VIEW, name=name)), None)

    def unusual_comparisons(self, queries: Collection[str] = ()) -> str | None:
        if self.session.state.settings["standard_conforming_strings"] != "on":
            return "the connection has changed standard_conforming_strings"
        loose = sql.negate(sql.column("collisdeterministic"))
        listing = sql.table("pg_catalog", "pg_collation")
        any_loose = sql.select([sql.literal(1)], listing, where=[loose], limit=1)
        if not queries or not self.run(any_loose):
            return None
        for query in queries:
            rows = self.language().enclosed(query).limit(0)
            for name, _ in self.describe(query):
                cell = exp.Subquery(this=rows.select(sql.column(name), append=False))
                as_text = sql.cast(cell.copy(), TEXT)
                probes = sql.call("PG_COLLATION_FOR", as_text), sql.call("PG_TYPEOF", cell)
                ((own, kind),) = self.run(sql.select([sql.cast(one, TEXT) for one in probes]))
                for (found,) in self.session.ask(_LOOSE, own=own or '"default"', kind=kind):
                    return f"it reads text with the nondeterministic collation {found}"
        return None


def _one_statement(query: str) -> str:
    return without_semicolon(query, "postgres")
