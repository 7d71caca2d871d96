"""DuckDB: its connections, settings and errors."""

import itertools
import math
import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

import duckdb
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.interrupts import cancelling
from bjt_sql.errors import BjtError, EngineError, InputError, TooLarge
from bjt_sql.sql import Expr, own

ATTACHED = own("bjt_file")
_PARALLEL_ROWS = 100_000
_T = TypeVar("_T")
_UNITS = {"bytes": 1, "KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30, "TiB": 1 << 40}
_REJECTIONS = (duckdb.ProgrammingError, duckdb.DataError, duckdb.NotSupportedError)


class Rejected(EngineError):
    """The database could not make sense of a statement or of the data that it read."""


@dataclass(frozen=True)
class Limits:
    memory: str | None = None
    threads: int | None = None


@dataclass(frozen=True, eq=False)
class WorkTable:
    name: str
    rows: int

    def reference(self) -> exp.Table:
        return sql.table(self.name)


class Engine:
    """One DuckDB connection."""

    def __init__(self, connection: duckdb.DuckDBPyConnection, limits: Limits) -> None:
        self.connection, self.limits = connection, limits
        self.catalog: str = ATTACHED
        """The name of the database file that this engine reads or writes."""
        self._suppliers: list[Engine] = []
        self._threads: int | None = None
        self._serial = self._is_serial = False
        self._numbers = itertools.count(1)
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
    def reading(cls, path: Path, limits: Limits) -> Self:
        """A connection to a user's database file, which is left exactly as it is."""
        if not path.is_file():
            raise InputError(f"{path}: there is no such database file; check the path")
        engine = cls.in_memory(limits)
        try:
            engine.attach(path, ("READ_ONLY", True))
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
        self.run(sql.setting("enable_progress_bar", False))
        return self

    def close(self) -> None:
        """Close the connection if we opened it. The working tables go with it."""
        if self._release is not None:
            self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def attach(self, path: Path, *options: tuple[str, str | bool]) -> None:
        file = exp.Alias(this=sql.literal(str(path.absolute())), alias=sql.identifier(ATTACHED))
        settings = [
            exp.AttachOption(this=exp.Var(this=name), expression=sql.literal(value))
            for name, value in (("TYPE", "duckdb"), *options)
        ]
        self.run(exp.Attach(this=file, expressions=settings))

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
                engine.connection.interrupt()

    def _interruptibly(self, work: Callable[[], _T]) -> _T:
        self._set_threads()
        with cancelling(self._interrupt), _translated():
            return work()

    def run(self, statement: Expr) -> list[tuple[Any, ...]]:
        text = sql.render(statement)
        return self._interruptibly(lambda: self.connection.execute(text).fetchall())

    def fetch(self, query: exp.Query) -> pa.Table:
        """Unlike `run`, a query that fails to bind leaves the caller's transaction usable."""
        text = sql.render(query)
        return self._interruptibly(lambda: self.connection.sql(text).to_arrow_table())

    @contextmanager
    def stream(self, query: exp.Query) -> Iterator[pa.RecordBatchReader]:
        text = sql.render(query)
        with self._interruptibly(lambda: self.connection.sql(text).to_arrow_reader()) as reader:
            yield reader

    @contextmanager
    def receive(self, supplier: "Engine", query: exp.Query) -> Iterator[exp.Query]:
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

    def describe(self, query: exp.Query) -> list[tuple[str, str]]:
        """The name and type of each column, without running the query."""
        with _translated():
            relation = self.connection.sql(sql.render(query))
            return list(zip(relation.columns, map(str, relation.types), strict=True))

    def computed_tables(self) -> set[tuple[str, str]]:
        """The tables of the file, by schema and name, that have a generated column."""
        where = [
            sql.equal(sql.column("database_name"), sql.literal(self.catalog)),
            sql.column("is_generated"),
        ]
        names, listing = sql.columns(["schema_name", "table_name"]), sql.call("DUCKDB_COLUMNS")
        return set(self.run(sql.select(names, exp.Table(this=listing), where=where)))

    def _new_name(self) -> str:
        return own(f"bjt_work_{next(self._numbers)}")

    def create(self, query: exp.Query) -> WorkTable:
        name = self._new_name()
        ((rows,),) = self.run(sql.create_table(sql.table(name), query, temporary=True))
        return WorkTable(name, rows)

    def drop(self, table: WorkTable) -> None:
        with self.working_on(0 if self._is_serial else math.inf):
            self.run(sql.drop_table(sql.table(own("temp"), own("main"), table.name)))

    @contextmanager
    def lend(self, data: Any) -> Iterator[exp.Table]:
        """Let statements read an Arrow table or stream where it lies."""
        name = self._new_name()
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


def arrow_table(rows: Sequence[Sequence[object]], types: Mapping[str, pa.DataType]) -> pa.Table:
    """Rows of Python values as a table that an engine can be lent."""
    columns = list(zip(*rows, strict=True)) if rows else [() for _ in types]
    return pa.table(list(map(list, columns)), schema=pa.schema(types))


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


def translate(error: duckdb.Error) -> BjtError:
    summary = re.sub(r"\s+", " ", re.split(r"\n\s*\n|\nLINE \d|\nPossible", str(error))[0]).strip()
    if isinstance(error, duckdb.OutOfMemoryException):
        return TooLarge(f"{summary}; raise --memory-limit, or free space in the temporary folder")
    return (Rejected if isinstance(error, _REJECTIONS) else EngineError)(summary)
