"""DuckDB: its connections, settings and errors."""

import math
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

import duckdb
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine, Overflow, Rejected, WorkTable
from bjt_sql.engines.interrupts import cancelling
from bjt_sql.errors import BjtError, EngineError, InputError, TooLarge
from bjt_sql.sql import Expr, own

ATTACHED = own("bjt_file")
_PARALLEL_ROWS = 100_000
_BATCH_ROWS = 16_384
_SET_RETURNING = ("UNNEST", "UNLIST", "GENERATE_SUBSCRIPTS", "REGEXP_SPLIT_TO_TABLE")
_T = TypeVar("_T")
_UNITS = {"bytes": 1, "KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30, "TiB": 1 << 40}
_REJECTIONS = (duckdb.ProgrammingError, duckdb.DataError, duckdb.NotSupportedError)


@dataclass(frozen=True)
class Limits:
    memory: str | None = None
    threads: int | None = None


class DuckDB(Engine):
    dialect = "duckdb"
    widest_integer = "HUGEINT"

    def __init__(self, connection: duckdb.DuckDBPyConnection, limits: Limits) -> None:
        super().__init__()
        self.connection, self.limits = connection, limits
        self.catalog: str = ATTACHED
        """The name of the database file that this engine reads or writes."""
        self._suppliers: list[Engine] = []
        self._threads: int | None = None
        self._is_attached = False
        self._serial = self._is_serial = False
        self._release: weakref.finalize[..., Self] | None = None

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
        engine = cls(connection, limits)._owning(folder)
        engine._threads = int(engine._setting("threads"))
        return engine

    @classmethod
    def on_file(cls, path: Path, limits: Limits, *, writing: bool = False) -> Self:
        """A connection to a user's database file. Unless `writing`, it is left exactly as it is."""
        if not path.is_file() and not (writing and path.absolute().parent.is_dir()):
            raise InputError(f"{path}: there is no such database file; check the path")
        engine = cls.in_memory(limits)
        try:
            engine.attach(path, ("READ_ONLY", not writing))
        except EngineError as error:
            engine.close()
            if "lock" in str(error).lower().replace("block", ""):
                raise EngineError(f"{path} is locked by another program; close it there") from error
            if not isinstance(error.__cause__, duckdb.ResourceInUseException):
                raise InputError(f"{path}: is damaged or not a DuckDB file ({error})") from error
            # This process has the file open already, and DuckDB allows it one instance.
            with _translated():
                engine = cls(duckdb.connect(path), limits)._owning(None)
            engine.catalog = engine.run(sql.select([sql.call("CURRENT_DATABASE")]))[0][0]
        return engine

    def sibling(self) -> Self:
        """Another connection to the database, with its own transaction and temporary tables."""
        with _translated():
            return type(self)(self.connection.cursor(), self.limits)._owning(None)

    def _owning(self, folder: str | None) -> Self:
        self._release = weakref.finalize(self, _close, self.connection, folder)
        with suppress(Rejected):  # The caller may have locked the configuration.
            self.run(sql.setting("enable_progress_bar", False))
        return self

    def close(self) -> None:
        """Close the connection if we opened it. The working tables go with it."""
        if self._release is not None:
            self._release()

    def attach(self, path: Path, *options: tuple[str, str | bool]) -> None:
        file = exp.Alias(this=sql.literal(str(path.absolute())), alias=sql.identifier(ATTACHED))
        settings = [
            exp.AttachOption(this=exp.Var(this=name), expression=sql.literal(value))
            for name, value in (("TYPE", "duckdb"), *options)
        ]
        self.run(exp.Attach(this=file, expressions=settings))
        self._is_attached = True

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
        self._set_threads()
        with cancelling(self._interrupt), _translated():
            return work()

    def run(self, statement: Expr) -> list[tuple[Any, ...]]:
        text = sql.render(statement)
        return self._interruptibly(lambda: self.connection.execute(text).fetchall())

    def relation(self, query: exp.Query | str, read: Callable[[Any], _T]) -> _T:
        """Unlike `run`, a query that fails to bind leaves the caller's transaction usable."""
        text = query if isinstance(query, str) else sql.render(query)
        return self._interruptibly(lambda: read(self.connection.sql(text)))

    def fetch(self, query: exp.Query | str) -> pa.Table:
        return self.relation(query, lambda relation: relation.to_arrow_table())

    @contextmanager
    def stream(self, query: exp.Query) -> Iterator[pa.RecordBatchReader]:
        with self.relation(query, lambda relation: relation.to_arrow_reader(_BATCH_ROWS)) as reader:
            yield reader

    def _next_batch(self, reader: pa.RecordBatchReader) -> pa.RecordBatch | None:
        try:
            return self._interruptibly(lambda: next(reader, None))
        except OSError as error:  # Arrow passes on only the text of DuckDB's error.
            text = _summary(error)
            if text.startswith("Out of Memory"):
                raise TooLarge(f"{text}; raise --memory-limit") from error
            raise (EngineError if text.startswith("IO Error") else Rejected)(text) from error

    @contextmanager
    def receive(self, supplier: Engine, query: exp.Query) -> Iterator[exp.Query]:
        """A query that gives, here, the rows of a query on another engine."""
        if supplier is self:
            yield query
            return
        with supplier.stream(query) as reader, self.lend(reader) as table:
            self._suppliers.append(supplier)
            try:
                yield sql.select([exp.Star()], table)
            finally:
                self._suppliers.pop()

    def describe(self, query: exp.Query | str) -> list[tuple[str, str]]:
        return self.relation(query, lambda r: list(zip(r.columns, map(str, r.types), strict=True)))

    def estimated_rows(self, query: exp.Query) -> float:
        plan = self.fetch(f"EXPLAIN (FORMAT JSON) {sql.render(query)}").column(1)[0].as_py()
        found = re.search(r'"Estimated Cardinality": "(\d+)"', plan)
        return float(found[1]) if found else 0.0

    def unusual_functions(self, names: Collection[str]) -> dict[str, str]:
        name = sql.call("UPPER", sql.column("function_name"))
        columns = [name, *map(sql.column, ["function_type", "stability", "internal"])]
        listing = exp.Table(this=sql.call("DUCKDB_FUNCTIONS"))
        found = self.run(sql.select(columns, listing, where=[sql.is_in(name.copy(), names)]))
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
        settings = (sql.cast(sql.call("CURRENT_SETTING", sql.literal(n)), "VARCHAR") for n in usual)
        for (name, value), found in zip(
            usual.items(), self.run(sql.select(list(settings)))[0], strict=True
        ):
            if found != value and not (name == "default_order" and found == "ASC"):
                return f"the connection has changed {name}"
        collated = sql.call(
            "CONTAINS", sql.call("UPPER", sql.column("sql")), sql.literal(" COLLATE ")
        )
        for listing in ("DUCKDB_TABLES", "DUCKDB_VIEWS") if text else ():
            ours = sql.negate(sql.column("internal"))
            source = exp.Table(this=sql.call(listing))
            if self.run(
                sql.select([sql.literal(1)], source, where=[ours, collated.copy()], limit=1)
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
        names, listing = sql.columns(["schema_name", "table_name"]), sql.call("DUCKDB_COLUMNS")
        return set(self.run(sql.select(names, exp.Table(this=listing), where=where)))

    def create(self, query: exp.Query) -> WorkTable:
        name = self.new_name()
        ((rows,),) = self.run(sql.create_table(sql.table(name), query, temporary=True))
        return WorkTable(name, rows)

    def upload(self, data: pa.Table | pa.RecordBatchReader) -> WorkTable:
        with self.lend(data) as lent:
            return self.create(sql.select([exp.Star()], lent))

    def replace_tables(self, schema: str | None, queries: Mapping[str, exp.Query]) -> None:
        transaction = sql.select([sql.call("TXID_CURRENT")])
        ours = self.run(transaction.copy()) != self.run(transaction)
        # In full, or a temporary table of the same name would be meant.
        current = self.run(sql.select([sql.call("CURRENT_DATABASE"), sql.call("CURRENT_SCHEMA")]))[
            0
        ]
        place = self.catalog if self._is_attached else current[0], schema or current[1]
        try:
            if ours:
                self.run(exp.Transaction())
            if schema is not None:
                self.run(sql.create_schema(*place))
            for name, query in queries.items():
                statement = sql.create_table(sql.table(*place, name), query)
                statement.set("replace", True)
                self.run(statement)
            if ours:
                self.run(exp.Commit())
        except BaseException as error:
            if ours:
                with suppress(BjtError):
                    self.run(exp.Rollback())
            if "read-only" in str(error):
                raise InputError("the database is read-only; open it for writing") from error
            raise

    def drop(self, table: WorkTable) -> None:
        with self.working_on(0 if self._is_serial else math.inf):
            self.run(sql.drop_table(sql.table(own("temp"), own("main"), table.name)))

    @contextmanager
    def lend(self, data: Any) -> Iterator[exp.Table]:
        """Let statements read an Arrow table or stream where it lies."""
        name = self.new_name()
        with _translated():
            self.connection.register(name, data)
        try:
            yield sql.table(name)
        finally:
            with suppress(duckdb.Error):
                self.connection.unregister(name)

    def _setting(self, name: str) -> str:
        return str(self.run(sql.select([sql.call("CURRENT_SETTING", sql.literal(name))]))[0][0])

    def memory_bytes(self) -> float:
        number, _, unit = self._setting("memory_limit").partition(" ")
        return float(number) * _UNITS[unit] if unit in _UNITS else float(1 << 50)

    def spill_bytes(self) -> float:
        """The free space where the database writes what does not fit in memory."""
        if not (setting := self._setting("temp_directory")):
            return 0.0
        folder = Path(setting).absolute()
        return shutil.disk_usage(next(p for p in (folder, *folder.parents) if p.exists())).free


def _close(connection: duckdb.DuckDBPyConnection, folder: str | None) -> None:
    with suppress(duckdb.Error):
        connection.close()
    if folder is not None:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except duckdb.Error as error:
        raise translate(error) from error
    except RuntimeError as error:
        if str(error) == "Query interrupted":  # DuckDB has swallowed the KeyboardInterrupt.
            raise KeyboardInterrupt from None
        raise


def _summary(error: Exception) -> str:
    return re.sub(r"\s+", " ", re.split(r"\n\s*\n|\nLINE \d|\nPossible", str(error))[0]).strip()


def translate(error: duckdb.Error) -> BjtError:
    summary = _summary(error)
    if isinstance(error, duckdb.OutOfMemoryException):
        return TooLarge(f"{summary}; raise --memory-limit, or free space in the temporary folder")
    if isinstance(error, duckdb.OutOfRangeException) and "Overflow" in summary:
        return Overflow(
            f"{summary.partition('. You might')[0]}; cast the values to DOUBLE to round them"
        )
    return (Rejected if isinstance(error, _REJECTIONS) else EngineError)(summary)
