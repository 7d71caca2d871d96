"""Which engines a network uses."""

import duckdb

from bjt_sql.engines.duckdb import Engine, Limits
from bjt_sql.errors import InputError


def connect(connection: object, limits: Limits) -> tuple[Engine, Engine | None]:
    """The engine for working tables and, if there is one, that of the caller's connection.

    Working tables never live on the caller's own connection: there they would be seen, and a
    rollback would take them away.
    """
    if connection is None:
        return Engine.in_memory(limits), None
    if not isinstance(connection, duckdb.DuckDBPyConnection):
        raise InputError(
            f"a {type(connection).__name__} is not a connection; pass one from duckdb.connect(), "
            "or open a file with bjt_sql.open()"
        )
    if limits != Limits():
        raise InputError(
            "memory_limit and threads would reconfigure your connection; set them on it yourself"
        )
    borrowed = Engine(connection, limits)
    return borrowed.sibling(), borrowed
