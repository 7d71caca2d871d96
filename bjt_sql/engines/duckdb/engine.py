"""DuckDB's databases, working tables, catalog and plans."""

import json
import math
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import duckdb
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine, Outlook, Rejected, TimedOut, UserText, WorkTable
from bjt_sql.engines.duckdb import plans, syntax
from bjt_sql.engines.duckdb.exceptions import translated
from bjt_sql.engines.duckdb.session import Session
from bjt_sql.errors import EngineError, InputError
from bjt_sql.sql import Expr, unquoted
from bjt_sql.user_sql import ascii_lower, not_a_select, not_one_statement

ATTACHED = unquoted("bjt_file")
_SET_RETURNING = ("UNNEST", "UNLIST", "GENERATE_SUBSCRIPTS", "REGEXP_SPLIT_TO_TABLE")
_TABLES_AND_VIEWS = """
    SELECT database_name, schema_name, table_name, NULL, estimated_size FROM duckdb_tables()
    UNION ALL SELECT database_name, schema_name, view_name, view_oid, NULL FROM duckdb_views()
    WHERE NOT internal"""
_ODDITIES = {
    "volatile": "volatile, or a macro for something that is",
    "aggregates": "an aggregate",
    "UNNEST": "set-returning",
}
# DuckDB guesses that a filter keeps one row of a file in this many.
_FILTERED = 5
_UNITS = {"bytes": 1, "KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30, "TiB": 1 << 40}


@dataclass(frozen=True)
class Limits:
    memory: str | None = None
    threads: int | None = None


class DuckDB(Session):
    dialect = "duckdb"
    is_embedded = True
    widest_integer = "HUGEINT"
    most_gates = 55_000
    binds_parameters = has_asof_join = True
    rewriting_seconds = 0.022, 40e-9

    def __init__(self, connection: duckdb.DuckDBPyConnection, limits: Limits) -> None:
        super().__init__(connection)
        self.limits = limits
        self.catalog: str = ATTACHED
        """The name of the database file that this engine reads or writes."""
        self.folder: Path | None = None
        self._named: list[tuple[Any, ...]] | None = None
        self._ordering: list[str] | None = None

    @classmethod
    def in_memory(cls, limits: Limits) -> Self:
        """A database of our own, which spills to a temporary folder."""
        if limits.threads is not None and (type(limits.threads) is not int or limits.threads < 1):
            raise InputError(f"threads is {limits.threads!r}; give a whole number, 1 or more")
        try:
            folder = tempfile.mkdtemp(prefix="bjt-")
        except OSError as error:
            raise EngineError(f"cannot make a temporary folder ({error}); set TMPDIR") from error
        config: dict[str, Any] = {
            "temp_directory": folder,
            "python_enable_replacements": False,
            "autoinstall_known_extensions": False,
        }
        if limits.threads is not None:
            config["threads"] = limits.threads
        if limits.memory is not None:
            config["memory_limit"] = str(limits.memory)
        try:
            connection = duckdb.connect(config=config)
        except duckdb.Error as error:
            shutil.rmtree(folder, ignore_errors=True)
            raise InputError(
                f"the memory limit {limits.memory!r} cannot be used; give one such as 500MB or 4GB"
            ) from error
        engine = cls(connection, limits).owned(lambda: shutil.rmtree(folder, ignore_errors=True))
        engine.folder = Path(folder)
        engine._threads = int(engine._setting("threads"))
        return engine

    def sibling(
        self, catalog: str = ATTACHED, afterwards: Callable[[], object] | None = None
    ) -> Self:
        """Another connection to the database, with its own transaction and temporary tables."""
        with translated():
            engine = type(self)(self.connection.cursor(), self.limits).owned(afterwards)
        engine.catalog = catalog
        return engine

    @contextmanager
    def twin(self, query: str) -> Iterator[Self | None]:
        if not self._is_shared(query) or re.search("(?i)(next|set)val", query):
            yield None
            return
        with translated():
            twin = type(self)(self.connection.cursor(), self.limits)
        try:
            yield twin
        finally:
            twin.abandon()

    def attach(self, path: Path, *options: tuple[str, str | bool], name: str = ATTACHED) -> None:
        file = exp.Alias(this=sql.literal(str(path.absolute())), alias=sql.identifier(name))
        settings = [
            exp.AttachOption(this=exp.Var(this=option), expression=sql.literal(value))
            for option, value in (("TYPE", "duckdb"), *options)
        ]
        self.run(exp.Attach(this=file, expressions=settings))
        self.catalog = name

    def detach(self) -> None:
        self.run(exp.Detach(this=sql.identifier(self.catalog)))

    def listing(self, what: str, *names: str, where: Iterable[Expr] = ()) -> list[tuple[Any, ...]]:
        """Some columns of duckdb_tables(), duckdb_views() or the like."""
        source = exp.Table(this=sql.call(f"DUCKDB_{what.upper()}"))
        return self.run(sql.select(list(map(sql.column, names)), source, where=where))

    def schemas(self) -> dict[int, tuple[str, ...]]:
        """Each by its number, after its catalog and the schemas that it is nested in."""
        names = "oid", "database_name", "schema_name", "parent_schema_oid"
        rows = {number: rest for number, *rest in self.listing("schemas", *names)}

        def path(number: int) -> tuple[str, ...]:
            catalog, name, parent = rows[number]
            return *((catalog,) if parent is None else path(parent)), name

        return {number: path(number) for number in rows}

    def catalog_of(self, path: Path) -> str | None:
        with self.sibling() as other:  # The caller may be in the middle of a result.
            for name, file in other.listing("databases", "database_name", "path"):
                with suppress(OSError):
                    if file and path.samefile(file):
                        return str(name)
        return None

    def using_file(self) -> Self:
        """Let bare names mean the file's tables and macros."""
        self.run(exp.Use(this=sql.table(self.catalog)))
        return self

    @contextmanager
    def receive(self, supplier: Engine, query: exp.Query) -> Iterator[exp.Query]:
        if supplier is self:
            yield query
            return
        with supplier.supply(query, self) as reader, self.register(reader) as table:
            self._suppliers.append(supplier)
            try:
                yield sql.star(table)
            finally:
                self._suppliers.pop()

    def describe(self, query: exp.Query | str) -> list[tuple[str, str]]:
        return self.relation(query, lambda r: list(zip(r.columns, map(str, r.types), strict=True)))

    def _bind(self, query: exp.Query) -> None:
        """Ahead of a statement that would abort the transaction if its query did not bind."""
        if self.aborts_on_error():
            self.describe(query.copy())

    def _plans(self, query: exp.Query) -> dict[str, str]:
        self._bind(query)
        found = self.fetch(f"EXPLAIN (FORMAT JSON) {sql.render(query)}")
        return dict(zip(*(column.to_pylist() for column in found.columns), strict=True))

    def estimated_rows(self, query: exp.Query) -> float:
        *_, plan = self._plans(query).values()
        found = re.search(r'"Estimated Cardinality": "(\d+)"', plan)
        return float(found[1]) if found else 0.0

    def _serialized(self, query: exp.Query, *, optimize: bool) -> Any:
        """None for a plan with a scan that cannot be serialized, such as a frame's or a file's."""
        option = exp.PropertyEQ(
            this=sql.identifier(unquoted("optimize")), expression=sql.literal(optimize)
        )
        call = sql.call("JSON_SERIALIZE_PLAN", sql.literal(sql.render(query.copy())), option)
        return json.loads(self.fetch(sql.select([call]))[0][0].as_py()).get("plans")

    def _is_bare_scan(self, query: exp.Query) -> bool:
        *_, plan = self._plans(query).values()
        return plans.is_bare_scan(json.loads(plan))

    def scans(self, query: exp.Query) -> list[plans.PlanScan]:
        """With all names bound, and nothing optimized away."""
        with self._changed({"explain_output": "ALL"}) as done:
            if done:
                return list(plans.explained_scans(json.loads(self._plans(query)["logical_plan"])))
        if (plan := self._serialized(query, optimize=False)) is not None:
            return list(plans.serialized_scans(plan))
        return [] if self._is_bare_scan(query) else [("a plan that lock_configuration hides", None)]

    def cannot_fail(self, query: exp.Query) -> bool:
        try:
            plan = self._serialized(query, optimize=True)
            return self._is_bare_scan(query) if plan is None else plans.is_total(plan)
        except Rejected:
            return False

    def unusual_functions(self, names: Collection[str]) -> dict[str, str]:
        wanted = sql.is_in(sql.call("UPPER", sql.column("function_name")), names)
        columns = "function_name", "function_type", "stability", "internal", "macro_definition"
        found = [
            (n.upper(), *rest) for n, *rest in self.listing("functions", *columns, where=[wanted])
        ]
        unusual = {name: "set-returning" for name in names if name in _SET_RETURNING}
        for function, kind, stability, internal, definition in found:
            if stability == "VOLATILE":
                unusual[function] = "volatile"
            elif kind == "aggregate":
                unusual[function] = "an aggregate"
            elif kind == "macro" and not internal:
                unusual[function] = "a macro, which may be volatile"
            elif kind == "macro" and "SELECT" not in definition:  # Such as weighted_avg.
                called = {name.upper() for name in re.findall(r'(\w+)"?\(', definition)} - {
                    function
                }
                for what in self.unusual_functions(called).values() if called else ():
                    unusual[function] = what
        return unusual

    def oddity_of(self, call: Expr, rows: exp.Select) -> str | None:
        """The binder sees through macros, and answers far sooner than duckdb_functions()."""
        if call.find(exp.Query):
            return super().oddity_of(call, rows)
        rows.set("where", exp.Where(this=sql.is_null(exp.Try(this=call))))
        try:
            self.describe(rows)
        except Rejected as error:
            found = (what for word, what in _ODDITIES.items() if word in str(error))
            return next(found, "no plain function of one row")
        return None

    def unusual_comparisons(self, *, text: bool, tables: Collection[str] | None) -> str | None:
        usual = {"default_order": "ASCENDING", "default_null_order": "NULLS_LAST"}
        usual |= {"default_collation": "", "integer_division": "false"}
        self._ordering = self._ordering or self._settings(usual)
        for (name, value), found in zip(usual.items(), self._ordering, strict=True):
            if found != value and not (name == "default_order" and found == "ASC"):
                return f"the connection has changed {name}"
        collated = sql.call(
            "CONTAINS", sql.call("UPPER", sql.column("sql")), sql.literal(" COLLATE ")
        )
        for what in ("table", "view") if text else ():
            where = [sql.negate(sql.column("internal")), collated.copy()]
            for (name,) in self.listing(f"{what}s", f"{what}_name", where=where):
                if tables is None or ascii_lower(name) in map(ascii_lower, tables):
                    return f"it reads text, and the {what} {name} has a collation"
        return None

    def is_in_utc(self) -> bool:
        zone, calendar = self._settings(["TimeZone", "Calendar"])
        return zone.removeprefix("Etc/") in ("UTC", "GMT") and calendar == "gregorian"

    def _statement_types(self, text: str) -> list[str]:
        return [statement.type.name for statement in self._parse(text)]

    def check_only_reads(self, text: str) -> None:
        self.begin_visit()
        if len(kinds := self._statement_types(text)) != 1:
            raise not_one_statement(text, len(kinds))
        if kinds == ["MULTI"]:  # A PIVOT that looks for its columns first, or else anything.
            # Only a query can stand in brackets.
            with suppress(Rejected):
                self._statement_types(self.render(self.language().enclosed(text)))
                kinds = ["SELECT"]
        if kinds != ["SELECT"] or (
            syntax.may_write(text)
            and syntax.writes(text, self.ask("SELECT json_serialize_sql($1)", [str(text)])[0][0])
        ):
            raise not_a_select(text)

    def outlook(self, query: UserText) -> Outlook:
        if self.aborts_on_error():
            self.describe(query)
        explain = f"EXPLAIN (FORMAT JSON) {query.lstrip('; ')}"
        if not (found := self.ask(explain, query.parameters)):
            return Outlook()
        return plans.outlook(found[-1][1])

    def scanned_rows(self, outlook: Outlook) -> float:
        sizes = (
            {(row[0], row[1], row[2]): row[4] for row in self._names()} if outlook.filtered else {}
        )
        rows = outlook.rows
        for name, kept in outlook.filtered:
            place = tuple(self.language().parse_name(name or "") or ())
            rows += max((sizes.get(place) or _FILTERED * kept) - kept, 0)  # type: ignore[arg-type]
        return rows

    def finds_its_columns(self, text: str) -> bool:
        """Whether it is a PIVOT that runs a query even to be described."""
        return "pivot" in text.lower() and self._statement_types(text) == ["MULTI"]

    def has_true_averages(self, query: exp.Query) -> bool:
        """Whether AVG stays in the plan. Otherwise it is a quotient of doubles, rounded thrice."""
        *_, plan = self._plans(query).values()
        return bool(re.search(r'"avg\(#\d+\)( EXPORT_STATE)?"', plan))

    def mean_the_same(self, a: str, b: str) -> bool:
        trees = self.ask("SELECT json_serialize_sql($1), json_serialize_sql($2)", [str(a), str(b)])
        return syntax.are_alike(*trees[0])

    def _end_call(self) -> None:
        self._named = self._ordering = None
        super()._end_call()

    def _names(self) -> list[tuple[Any, ...]]:
        if self._named is None:
            self._named = self.ask(_TABLES_AND_VIEWS)
        return self._named

    def _candidates(self, table: exp.Table) -> list[tuple[Any, ...]]:
        """The tables and views that a name might mean, whatever the search path."""
        *qualifiers, name = (ascii_lower(part.name) for part in table.parts)
        return [
            row
            for row in self._names()
            if ascii_lower(row[2]) == name and set(map(ascii_lower, row[:2])).issuperset(qualifiers)
        ]

    def is_stored(self, table: exp.Table) -> bool:
        return {row[3] for row in self._candidates(table)} == {None}

    def view_definition(self, table: exp.Table) -> tuple[str, Sequence[str]] | None:
        if len(found := self._candidates(table)) != 1 or found[0][3] is None:
            return None
        catalog, schema, _, number, _ = found[0]
        ((text, is_found),) = self.ask(
            "SELECT sql, in_search_path(database_name, schema_name) FROM duckdb_views() "
            "WHERE view_oid = $1 AND database_name = $2",
            [number, catalog],
        )
        if not text or not (is_found or table.db):
            return None
        return text, () if catalog == "temp" else (catalog, schema)

    def computed_tables(self) -> set[tuple[str, str]]:
        """The tables of the file, by schema and name, that have a generated column."""
        where = [
            sql.equal(sql.column("database_name"), sql.literal(self.catalog)),
            sql.column("is_generated"),
        ]
        return set(self.listing("columns", "schema_name", "table_name", where=where))

    def create(self, query: exp.Query) -> WorkTable:
        self._bind(query)
        name = self.new_name()
        ((rows,),) = self.run(sql.create_table(sql.table(name), query, temporary=True))
        return WorkTable(name, rows)

    def create_from(self, query: UserText) -> WorkTable:
        name = self.new_name()
        statement = sql.create_table(
            sql.table(name), self.language().enclosed(query), temporary=True
        )
        try:
            self.ask(sql.render(statement), query.parameters, query.waits)
        except TimedOut:  # Perhaps just after it was made.
            self.drop(WorkTable(name, 0))
            raise
        return WorkTable(name, -1)

    def upload(self, data: pa.Table | pa.RecordBatchReader) -> WorkTable:
        with self.register(data) as registered:
            return self.create(sql.star(registered))

    def drop(self, table: WorkTable) -> None:
        with self.working_on(0 if self._is_serial else math.inf):
            self.run(sql.drop_table(sql.table(unquoted("temp"), unquoted("main"), table.name)))

    @contextmanager
    def register(self, data: Any) -> Iterator[exp.Table]:
        """Let statements read an Arrow table or stream where it lies."""
        name = self.new_name()
        self.begin_visit()
        with translated():
            self.connection.register(name, data)
        try:
            yield sql.table(name)
        finally:
            with suppress(duckdb.Error):
                self.connection.unregister(name)

    def render(self, statement: Expr, *, pretty: bool = False) -> str:
        return sql.render(statement, pretty=pretty)

    def memory_bytes(self) -> float:
        number, _, unit = self._setting("memory_limit").partition(" ")
        return float(number) * _UNITS[unit] if unit in _UNITS else float(1 << 50)

    def room(self) -> float:
        if not (setting := self._setting("temp_directory")):
            return self.memory_bytes()
        folder = next(p for p in (Path(setting).absolute() / "_").parents if p.exists())
        return self.memory_bytes() + shutil.disk_usage(folder).free
