"""Opening a `.duckdb` store: plain tables, and a catalog that `schemas/store.sql` defines."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import sqlglot
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.duckdb import DuckDB, Limits, open_file
from bjt_sql.errors import InputError
from bjt_sql.model.names import distinct_names
from bjt_sql.model.types import is_state_type
from bjt_sql.model.variables import Variable
from bjt_sql.resources import schema_text
from bjt_sql.sources.contents import Contents
from bjt_sql.sources.relations import StoredTable
from bjt_sql.sources.tables import ColumnName, TableValuation

FORMAT_VERSION = 1
CATALOG = "bjt_catalog"


@dataclass(frozen=True)
class StoredNames:
    table: str
    columns: list[str]
    value: str


def stored_names(
    domains: dict[str, tuple[str, ...]], focal: Collection[str] = ()
) -> dict[str, StoredNames]:
    """What a store calls each valuation's table and columns. Some have a column "focal"."""
    result = {}
    for name, table in zip(domains, distinct_names(domains), strict=True):
        first = ["focal"] if name in focal else []
        *columns, value = distinct_names([*first, *domains[name], "value"])[len(first) :]
        result[name] = StoredNames(table, columns, value)
    return result


def catalog_statements() -> list[exp.Create]:
    statements = sqlglot.parse(schema_text("store.sql"), dialect="duckdb")
    return [statement for statement in statements if isinstance(statement, exp.Create)]


def read_store(path: Path, limits: Limits, host: DuckDB | None = None) -> Contents:
    with _opened(path, limits, host) as engine:
        return _contents(path, engine)


def foreign_objects(path: Path, limits: Limits) -> list[str]:
    """Whatever a store holds that `save` did not put there."""
    ours = {(CATALOG, table.name) for s in catalog_statements() for table in s.find_all(exp.Table)}
    with _opened(path, limits) as engine:
        _contents(path, engine)
        ours |= {("main", table) for (table,) in _rows(engine, "valuations", ["table_name"])}
        found = set()
        for kind in "table", "view", "function", "sequence", "type", "index":
            found |= _objects(engine, kind)
    return sorted(f"{schema}.{name}" for schema, name in found - ours)


@contextmanager
def _opened(path: Path, limits: Limits, host: DuckDB | None = None) -> Iterator[DuckDB]:
    with open_file(path, limits, host=host) as engine:
        try:
            yield engine
        except (Rejected, KeyError, TypeError, ValueError) as error:
            raise _damaged(path, str(error)) from error


def _damaged(path: Path, fault: str) -> InputError:
    return InputError(f"{path}: the store's catalog is damaged ({fault}); save the network again")


def _objects(engine: DuckDB, kind: str, *conditions: sql.Expr) -> set[tuple[str, str]]:
    where = [sql.equal(sql.column("database_name"), sql.literal(engine.catalog)), *conditions]
    if kind in ("view", "function", "type"):
        where.append(sql.negate(sql.column("internal")))
    plural = "indexes" if kind == "index" else f"{kind}s"
    return set(engine.listing(plural, "schema_name", f"{kind}_name", where=where))


def _rows(engine: DuckDB, table: str, names: Iterable[str]) -> list[tuple[Any, ...]]:
    source, columns = sql.table(engine.catalog, CATALOG, table), sql.columns(names)
    order = [] if table == "network" else [sql.column("position")]
    return engine.run(sql.select(columns, source, order=order))


def _contents(path: Path, engine: DuckDB) -> Contents:
    # Views and generated columns are SQL, and opening a store must run none that it holds.
    tables = _objects(engine, "table")
    if (CATALOG, "network") not in tables:
        raise InputError(
            f"{path}: is not a store that `bjt save` wrote; name its tables in a manifest"
        )
    tables -= engine.computed_tables()

    def rows(table: str, *names: str) -> list[tuple[Any, ...]]:
        if (CATALOG, table) not in tables:
            raise _damaged(path, f"{CATALOG}.{table} is not a plain table")
        return _rows(engine, table, names)

    ((version,),) = rows("network", "format_version")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: has format version {version}; upgrade bjt-sql to open it")
    states, domains = defaultdict(list), defaultdict[str, dict[str, str]](dict)
    for variable, state in rows("states", "variable", "state"):
        states[variable].append(state)
    for valuation, variable, column in rows("domains", "valuation", "variable", "column_name"):
        domains[valuation][variable] = column
    variables = {}
    for name, kind, auxiliary in rows("variables", "variable", "state_type", "auxiliary"):
        if not is_state_type(kind) or len(set(states[name])) < len(states[name]):
            raise _damaged(path, f"the states of {name!r}")
        variables[name] = Variable(name, tuple(states[name]), bool(states[name]), kind, auxiliary)
    valuations = []
    for name, table, value in rows("valuations", "valuation", "table_name", "value_column"):
        if ("main", table) not in tables:
            raise _damaged(path, f"{table!r} is not a plain table")
        relation = StoredTable(path.absolute(), table)
        place = f"{path}, table {table!r}"
        valuations.append(
            TableValuation(name, place, relation, domains[name], ColumnName(value), cache=True)
        )
    return Contents(variables, valuations, rows("network", "algebra")[0][0])
