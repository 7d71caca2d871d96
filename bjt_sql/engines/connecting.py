"""From a caller's connection, or a database's address, to an engine."""

import os
from pathlib import Path

import duckdb

from bjt_sql.engines.base import Engine
from bjt_sql.engines.duckdb import DuckDB, Limits
from bjt_sql.errors import InputError


def open_database(database: object, limits: Limits, *, writing: bool = False) -> Engine:
    """Closing the engine closes only a connection that was opened here."""
    if isinstance(database, Engine):
        return database
    if isinstance(database, str | os.PathLike):
        return DuckDB.on_file(Path(database), limits, writing=writing).using_file()
    if not isinstance(database, duckdb.DuckDBPyConnection):
        raise InputError(f"a {type(database).__name__} is not a connection; pass one of DuckDB")
    if limits != Limits():
        raise InputError(
            "memory_limit and threads would reconfigure your connection; set them on it yourself"
        )
    return DuckDB(database, limits)


def connect(connection: object, limits: Limits) -> tuple[DuckDB, Engine | None]:
    """The engine for the tuned path and, if there is one, that of the caller's connection.

    Tables that outlast a call never live on the caller's own connection: there they would be
    seen, and a rollback would take them away.
    """
    if connection is None:
        return DuckDB.in_memory(limits), None
    if isinstance(connection, str | os.PathLike):
        raise InputError("give a connection here, not its address; bjt_sql.open() takes a path")
    borrowed = open_database(connection, limits)
    return borrowed.sibling() if isinstance(borrowed, DuckDB) else DuckDB.in_memory(
        limits
    ), borrowed
