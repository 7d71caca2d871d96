"""Running statements on DuckDB."""

import json
import math
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

import duckdb
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine, Rejected, WorkTable
from bjt_sql.engines.duckdb import plans
from bjt_sql.engines.duckdb.errors import of_stream, translated
from bjt_sql.engines.interrupts import cancelling
from bjt_sql.engines.sharing import closer
from bjt_sql.errors import BjtError, EngineError, InputError
from bjt_sql.sql import Expr, own

ATTACHED = own("bjt_file")
_PARALLEL_ROWS = 100_000
_BATCH_ROWS = 16_384
_SET_RETURNING = ("UNNEST", "UNLIST", "GENERATE_SUBSCRIPTS", "REGEXP_SPLIT_TO_TABLE")
_T = TypeVar("_T")
_UNITS = {"bytes": 1, "KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30, "TiB": 1 << 40}
# These change how a result is handed over, and not what it is.
_ARROW_SETTINGS = {
    "arrow_lossless_conversion": "false",
    "arrow_output_list_view": "false",
    "arrow_output_version": "1.0",
}
# A second connection to the caller's database inherits whatever was set for all of it.
_OWN_SETTINGS = {
    **_ARROW_SETTINGS,
    "default_collation": "",
    "enable_progress_bar": "false",
    "ieee_floating_point_ops": "true",
    "preserve_identifier_case": "true",
    "preserve_insertion_order": "true",
}
_ABORTED = "DuckDB has aborted your transaction, so roll it back and do its work again"


@dataclass(frozen=True)
class Limits:
    memory: str | None = None
    threads: int | None = None


@dataclass
class _Visit:
    """What one call has learnt of the caller's connection, and what it must undo there."""

    in_transaction: bool | None = None
    settings: ExitStack | None = None


class DuckDB(Engine):
    dialect = "duckdb"
    widest_integer = "HUGEINT"

    def __init__(self, connection: duckdb.DuckDBPyConnection, limits: Limits) -> None:
        super().__init__(connection)
        self.connection, self.limits = connection, limits
        self.catalog: str = ATTACHED
        """The name of the database file that this engine reads or writes."""
        self.file: Path | None = None
        """That file, if it is all that users know of this database."""
        self.folder: Path | None = None
        self._suppliers: list[Engine] = []
        self._threads: int | None = None
        self._serial = self._is_serial = False
        self._release: Callable[[], object] | None = None
        self._visit: _Visit | None = None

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

    def owned(self, afterwards: Callable[[], object] | None = None) -> Self:
        """Take the connection for our own, to set up and to close."""
        connection = self.connection

        def close() -> None:
            with suppress(duckdb.Error):
                connection.close()
            if afterwards is not None:
                afterwards()

        self._release = closer(self, connection, close)
        self._change(_OWN_SETTINGS)
        return self

    def close(self) -> None:
        """Close the connection if we opened it. The working tables go with it."""
        if self._release is not None:
            self._release()

    def begin_visit(self) -> None:
        """Before a call's first statement on the caller's connection, and no sooner."""
        if self._release is None and self._calls and self._visit is None:
            self._visit = _Visit()
            self._is_aborted()  # Like any execute(), it ends a result that was not read to its end.

    def _end_call(self) -> None:
        visit, self._visit = self._visit, None
        if visit is not None and visit.settings is not None:
            visit.settings.close()

    def is_fragile(self) -> bool:
        self.begin_visit()
        if self._visit is not None and self._visit.in_transaction is None:
            number = sql.select([sql.call("TXID_CURRENT")])
            self._visit.in_transaction = self.run(number.copy()) == self.run(number)
        return self._visit is not None and bool(self._visit.in_transaction)

    def expect_arrow(self) -> None:
        """For the rest of the call, have results handed over in Arrow's usual types."""
        self.begin_visit()
        if self._visit is not None and self._visit.settings is None:
            self._visit.settings = ExitStack()
            self._visit.settings.enter_context(self._changed(_ARROW_SETTINGS))

    def _change(self, settings: Mapping[str, str]) -> dict[str, str] | None:
        """For this connection alone. Returns what they were, or None if they are locked."""
        *values, locked = self._settings([*settings, "lock_configuration"])
        earlier = {n: v for n, v in zip(settings, values, strict=True) if v != settings[n]}
        if earlier and locked == "true":
            return None
        for name in earlier:
            self.run(sql.setting(name, settings[name], "SESSION"))
        return earlier

    @contextmanager
    def _changed(self, settings: Mapping[str, str]) -> Iterator[bool]:
        earlier = self._change(settings)
        try:
            yield earlier is not None
        finally:
            with suppress(BjtError):  # An aborted transaction takes no statement.
                for name in earlier or ():
                    self.run(exp.Command(this="RESET", expression=f"SESSION {name}"))
                if earlier:  # For those that the caller had set for this connection alone.
                    self._change(earlier)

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
        """The name under which this database has attached a file, if it has."""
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
    def working_on(self, rows: float) -> Iterator[None]:
        """Say how many rows the statements here touch at a time.

        With few, waking other threads takes longer than the work. The setting is the whole
        database's, so a caller's database is left as it is.
        """
        earlier, self._serial = self._serial, rows < _PARALLEL_ROWS
        try:
            yield
        finally:
            self._serial = earlier

    def _set_threads(self) -> None:
        if self._threads is not None and self._is_serial != self._serial:
            self._is_serial = self._serial
            self.run(sql.setting("threads", 1 if self._serial else self._threads))

    def _interrupt(self) -> None:
        for engine in (self, *self._suppliers):
            with suppress(duckdb.Error):
                if isinstance(engine, DuckDB):
                    engine.connection.interrupt()

    def _interruptibly(self, work: Callable[[], _T]) -> _T:
        self.begin_visit()
        self._set_threads()
        try:
            with cancelling(self._interrupt), translated():
                return work()
        except BjtError as error:
            if self._visit and self._visit.in_transaction is not False and self._is_aborted():
                error.args = (f"{error}; {_ABORTED}",)
            raise

    def _is_aborted(self) -> bool:
        try:
            self.connection.execute("SELECT 1").fetchall()
        except duckdb.Error as error:
            return isinstance(error, duckdb.TransactionException)
        return False

    def run(self, statement: Expr) -> list[tuple[Any, ...]]:
        text = sql.render(statement)
        return self._interruptibly(lambda: self.connection.execute(text).fetchall())

    def relation(self, query: exp.Query | str, read: Callable[[Any], _T]) -> _T:
        """Unlike `run`, a query that fails to bind leaves the caller's transaction usable."""
        text = query if isinstance(query, str) else sql.render(query)
        return self._interruptibly(lambda: read(self.connection.sql(text)))

    def fetch(self, query: exp.Query | str) -> pa.Table:
        self.expect_arrow()
        return self.relation(query, lambda relation: relation.to_arrow_table())

    @contextmanager
    def stream(self, query: exp.Query) -> Iterator[pa.RecordBatchReader]:
        self.expect_arrow()
        with self.relation(query, lambda relation: relation.to_arrow_reader(_BATCH_ROWS)) as reader:
            yield reader

    def _next_batch(self, reader: pa.RecordBatchReader) -> pa.RecordBatch | None:
        def read() -> pa.RecordBatch | None:
            try:
                return next(reader, None)
            except OSError as error:
                raise of_stream(error) from error

        return self._interruptibly(read)

    @contextmanager
    def receive(self, supplier: Engine, query: exp.Query) -> Iterator[exp.Query]:
        """A query that gives, here, the rows of a query on another engine."""
        if supplier is self:
            yield query
            return
        with supplier.supply(query, self) as reader, self.lend(reader) as table:
            self._suppliers.append(supplier)
            try:
                yield sql.select([exp.Star()], table)
            finally:
                self._suppliers.pop()

    def describe(self, query: exp.Query | str) -> list[tuple[str, str]]:
        return self.relation(query, lambda r: list(zip(r.columns, map(str, r.types), strict=True)))

    def _bind(self, query: exp.Query) -> None:
        """Ahead of a statement that would abort the transaction if its query did not bind."""
        if self.is_fragile():
            self.describe(query.copy())

    def _plans(self, query: exp.Query) -> dict[str, str]:
        self._bind(query)
        found = self.fetch(f"EXPLAIN (FORMAT JSON) {sql.render(query)}")
        return dict(zip(*(column.to_pylist() for column in found.columns), strict=True))

    def estimated_rows(self, query: exp.Query) -> float:
        *_, plan = self._plans(query).values()
        found = re.search(r'"Estimated Cardinality": "(\d+)"', plan)
        return float(found[1]) if found else 0.0

    def logical_plan(self, query: exp.Query) -> Any:
        """With all names bound and nothing optimized away. None if the settings are locked."""
        with self._changed({"explain_output": "ALL"}) as done:
            return json.loads(self._plans(query)["logical_plan"]) if done else None

    def table_names(self, query: exp.Query) -> set[str]:
        return self._interruptibly(lambda: self.connection.get_table_names(sql.render(query)))

    def cannot_fail(self, query: exp.Query) -> bool:
        optimized = exp.PropertyEQ(
            this=sql.identifier(own("optimize")), expression=sql.literal(True)
        )
        call = sql.call("JSON_SERIALIZE_PLAN", sql.literal(sql.render(query.copy())), optimized)
        try:
            found = json.loads(self.fetch(sql.select([call]))[0][0].as_py())
            if not found["error"]:
                return plans.is_total(found["plans"])
            *_, plan = self._plans(query).values()  # Not every scan can be serialized.
        except Rejected:
            return False
        return plans.is_bare_scan(json.loads(plan))

    def unusual_functions(self, names: Collection[str]) -> dict[str, str]:
        wanted = sql.is_in(sql.call("UPPER", sql.column("function_name")), names)
        columns = "function_name", "function_type", "stability", "internal"
        found = [
            (n.upper(), *rest) for n, *rest in self.listing("functions", *columns, where=[wanted])
        ]
        unusual = {name: "set-returning" for name in names if name in _SET_RETURNING}
        for function, kind, stability, internal in found:
            if stability == "VOLATILE":
                unusual[function] = "volatile"
            elif kind == "aggregate":
                unusual[function] = "an aggregate"
            elif kind == "macro" and not internal:
                unusual[function] = "a macro, which may be volatile"
        return unusual

    def unusual_comparisons(self, *, text: bool) -> str | None:
        usual = {"default_order": "ASCENDING", "default_null_order": "NULLS_LAST"}
        usual |= {"default_collation": "", "integer_division": "false"}
        for (name, value), found in zip(usual.items(), self._settings(usual), strict=True):
            if found != value and not (name == "default_order" and found == "ASC"):
                return f"the connection has changed {name}"
        collated = sql.call(
            "CONTAINS", sql.call("UPPER", sql.column("sql")), sql.literal(" COLLATE ")
        )
        for what in ("tables", "views") if text else ():
            if self.listing(
                what, "sql", where=[sql.negate(sql.column("internal")), collated.copy()]
            ):
                return "it compares text, and a table of the database has a collation"
        return None

    def is_one_select(self, text: str) -> bool:
        with suppress(duckdb.Error):
            kinds = [statement.type for statement in self.connection.extract_statements(text)]
            return kinds == [duckdb.StatementType.SELECT]
        return False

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

    def upload(self, data: pa.Table | pa.RecordBatchReader) -> WorkTable:
        with self.lend(data) as lent:
            return self.create(sql.select([exp.Star()], lent))

    def drop(self, table: WorkTable) -> None:
        with self.working_on(0 if self._is_serial else math.inf):
            self.run(sql.drop_table(sql.table(own("temp"), own("main"), table.name)))

    @contextmanager
    def lend(self, data: Any) -> Iterator[exp.Table]:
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

    def _settings(self, names: Iterable[str]) -> list[str]:
        calls = [sql.cast(sql.call("CURRENT_SETTING", sql.literal(n)), "VARCHAR") for n in names]
        return list(self.run(sql.select(calls))[0])

    def _setting(self, name: str) -> str:
        return self._settings([name])[0]

    def render(self, statement: Expr, *, pretty: bool = False) -> str:
        return sql.render(statement, pretty=pretty)

    def memory_bytes(self) -> float:
        number, _, unit = self._setting("memory_limit").partition(" ")
        return float(number) * _UNITS[unit] if unit in _UNITS else float(1 << 50)

    def spill_bytes(self) -> float:
        """The free space where the database writes what does not fit in memory."""
        if not (setting := self._setting("temp_directory")):
            return 0.0
        folder = Path(setting).absolute()
        return shutil.disk_usage(next(p for p in (folder, *folder.parents) if p.exists())).free
