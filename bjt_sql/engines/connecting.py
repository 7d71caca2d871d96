"""Making an engine from a caller's connection or a database's address, and holding it open."""

import importlib
import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self, cast
from urllib.parse import unquote

import duckdb

from bjt_sql.engines.base import Engine
from bjt_sql.engines.destinations import Destinations
from bjt_sql.engines.duckdb import DuckDB, DuckDBDestinations, Limits, open_file
from bjt_sql.engines.query_engine import QueryEngine
from bjt_sql.errors import InputError


def is_url(address: object) -> bool:
    """Whether a value is text such as "postgresql://..." or "spark:local", and so no path."""
    return isinstance(address, str) and bool(re.match(r"spark:|[\w+]{2,}://", address))


def without_password(url: str) -> str:
    """Return a database's URL without the password, be it after the user or among the options."""
    address, _, options = re.sub(r"^(\w+://[^:@/]*):[^@/]*@", r"\1@", url).partition("?")
    kept = [
        option
        for option in options.split("&")
        if option and not re.match(r"\w*(password|secret|_key)=", unquote(option))
    ]
    return f"{address}?{'&'.join(kept)}" if kept else address


def _import_engine(extra: str) -> Any:
    """Import the folder of an optional engine, or raise InputError if its driver is missing."""
    try:
        return importlib.import_module(f"bjt_sql.engines.{extra}")
    except ImportError as error:
        raise InputError(
            f"this database needs {error.name or 'its driver'}; install bjt-sql with "
            f"the extra [{extra}]"
        ) from error


def _without_proxy(database: Any) -> Any:
    """Return the DuckDB connection behind a proxy, or else the argument itself.

    dbt hands its Python models such a proxy, whose methods are those of the connection.
    """
    if hasattr(type(database), "__getattr__"):
        owner = getattr(getattr(database, "extract_statements", None), "__self__", None)
        if isinstance(owner, duckdb.DuckDBPyConnection):
            return owner
    return database


def open_database(database: Any, limits: Limits, *, writing: bool = False) -> QueryEngine:
    """Return an engine for a connection, a SparkSession, a URL, or the path of a DuckDB file.

    An engine is returned as it is. A file is opened read-only unless `writing`. Closing the engine
    closes only a connection that was opened here.
    """
    engine: QueryEngine
    database = _without_proxy(database)
    packages = {base.__module__.partition(".")[0] for base in type(database).__mro__}
    if isinstance(database, QueryEngine):
        engine = database
    elif is_url(database) and database.startswith("spark:"):
        master = database if database.startswith("spark://") else database.removeprefix("spark:")
        engine = _import_engine("spark").Spark.at(master)
    elif is_url(database):
        if (scheme := database.partition(":")[0]) not in ("postgresql", "postgres"):
            raise InputError(
                f"{scheme}:// is not a database; give postgresql://... or spark:MASTER"
            )
        engine = _import_engine("postgres").Postgres.at(database)
    elif isinstance(database, str | os.PathLike):
        if "password=" in os.fspath(database):
            raise InputError("give a PostgreSQL database as a URL: postgresql://USER@HOST/NAME")
        engine = open_file(Path(database), limits, writing=writing).using_file()
    elif isinstance(database, duckdb.DuckDBPyConnection):
        if limits != Limits():
            raise InputError(
                "memory_limit and threads would reconfigure your connection; set them on it"
            )
        engine = DuckDB(database, limits)
    elif (
        "psycopg" in packages
        and hasattr(database, "__enter__")
        and hasattr(database, "transaction")
    ):
        engine = _import_engine("postgres").Postgres(database)
    elif "pyspark" in packages and hasattr(type(database), "catalog"):
        engine = _import_engine("spark").Spark(database)
    else:
        raise InputError(
            f"a {type(database).__name__} is not a connection; "
            "pass one of DuckDB or psycopg 3, or a SparkSession"
        )
    return engine


def connect(connection: object, limits: Limits) -> tuple[DuckDB, QueryEngine | None]:
    """Return (the DuckDB for coded tables, the engine of the caller's connection or URL).

    The second is None if `connection` is. Tables that outlast a call never live on the caller's own
    connection: there they would be seen, and a rollback would take them away.
    """
    if connection is None:
        return DuckDB.in_memory(limits), None
    if isinstance(connection, str | os.PathLike) and not is_url(connection):
        raise InputError("give a connection here, not a file; bjt_sql.open() takes a path")
    borrowed = open_database(connection, limits)
    work = borrowed.sibling() if isinstance(borrowed, DuckDB) else DuckDB.in_memory(limits)
    return work, borrowed


def destinations_in(engine: Engine) -> Destinations[Engine]:
    """Return the object that resolves and writes the tables of `--into` on this engine."""
    if isinstance(engine, DuckDB):
        return DuckDBDestinations(engine)
    driver = _import_engine(engine.dialect)
    is_postgres = engine.dialect == "postgres"
    subclass = driver.PostgresDestinations if is_postgres else driver.SparkDestinations
    return cast(Destinations[Engine], subclass(engine))


class OpenDatabases(ExitStack):
    """The databases that one call has open while it reads users' tables.

    `borrowed` is the engine of the caller's connection, if there is one. When the block ends, each
    file is closed and each lock released.
    """

    def __init__(self, work: DuckDB, borrowed: Engine | None = None) -> None:
        super().__init__()
        self.work = work
        """The DuckDB in which files and frames are read."""
        self._borrowed = borrowed
        self._files: dict[Path, DuckDB] = {}

    def __enter__(self) -> Self:
        if self._borrowed is not None:
            self.enter_context(self._borrowed.locked())
        return self

    def database(self, path: Path | None, *, use: bool = True, writing: bool = False) -> Engine:
        """Return the engine of a DuckDB file, which is opened the first time that it is asked for.

        A path of None means the caller's connection, or else `work`. With `use`, bare names on a
        newly opened engine mean the file's own tables and macros.
        """
        if path is None:
            return self._borrowed or self.work
        if path not in self._files:
            host = self._borrowed if isinstance(self._borrowed, DuckDB) else None
            if host is not None and host.file and host.catalog_of(path):
                self._files[path] = host
                return host
            engine = open_file(path, self.work.limits, writing=writing, host=host)
            self._files[path] = self.enter_context(engine)
            if use:
                engine.using_file()
        return self._files[path]

    def spark(self, session: Any) -> Any:
        """Return the engine of a DataFrame's SparkSession, reusing the caller's if it matches."""
        if getattr(self._borrowed, "session", None) is session:
            return self._borrowed
        return open_database(session, self.work.limits)

    def set_up_caller(self) -> None:
        """Run the caller's engine's set-up statements now, before a DuckDB relation is read.

        They end any unfinished result on the connection, and a relation cannot run beside one.
        """
        if self._borrowed is not None:
            self._borrowed.use_standard_arrow()

    def work_in_place(self, file: Path | None, *, use: bool = True, writing: bool) -> Engine:
        """Return the engine that does all the work: the caller's, else the file's, else `work`.

        If that engine is a DuckDB, `work` becomes a connection to the same database. Raises
        InputError if `writing` and there is neither a caller's engine nor a file. `use` is as in
        `OpenDatabases.database`.
        """
        if writing and not (self._borrowed or file):
            raise InputError("there is no database to leave tables in; give one with --database")
        home = self._borrowed or self.database(file, use=use, writing=writing)
        if isinstance(home, DuckDB):
            # A fault in a file must not abort the caller's transaction.
            self.work = self.enter_context(home.sibling()) if home.aborts_on_error() else home
        return home
