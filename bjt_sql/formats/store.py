"""The `.duckdb` store: plain tables, and a catalog that `schemas/store.sql` defines."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
import sqlglot
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.duckdb import DuckDB, Limits, open_file
from bjt_sql.errors import InputError, errors_at, some_names
from bjt_sql.files.atomic import replacing
from bjt_sql.formats.contents import Contents, Export
from bjt_sql.formats.numeric_states import with_written_intervals
from bjt_sql.model.types import is_state_type
from bjt_sql.model.variables import Variable
from bjt_sql.resources import schema_text
from bjt_sql.tables.binding import ColumnName, TableValuation
from bjt_sql.tables.relations import StoredTable

# The newest version of a store that can be read. Version 2 added the table of intervals.
FORMAT_VERSION = 2
# The schema of a store that describes its network.
CATALOG = "bjt_catalog"
# This file format is older than DuckDB's default, so that older tools can read a store too.
_STORAGE_VERSION = "v1.2.0"
# Each table takes a block or more. But with small blocks, large tables take a third longer to scan.
_SMALL_BLOCK_BYTES = 1 << 14
_USUAL_BLOCK_BYTES = 1 << 18
_ROWS_OF_A_USUAL_BLOCK = 30_000


def _catalog_statements(version: int = FORMAT_VERSION) -> list[exp.Create]:
    """Return the CREATE statements of `schemas/store.sql` that a store of this version needs."""
    statements = sqlglot.parse(schema_text("store.sql"), dialect="duckdb")
    created = [statement for statement in statements if isinstance(statement, exp.Create)]
    return [one for one in created if version > 1 or not _creates(one, "intervals")]


def _creates(statement: exp.Create, name: str) -> bool:
    """Whether the statement names a table called `name`."""
    return any(table.name == name for table in statement.find_all(exp.Table))


def read_store(path: Path, limits: Limits, host: DuckDB | None = None) -> Contents:
    """Read a store's catalog. Its valuations refer to tables that stay in the file.

    `host` is the caller's DuckDB, which may have the file attached already.
    """
    with _open_store(path, limits, host) as engine:
        return _read_catalog(path, engine)


def _foreign_objects(path: Path, limits: Limits) -> list[str]:
    """Return `schema.name` for each table, view or other object that `save` did not put in a store.

    Raise InputError if the file is no sound store.
    """
    ours = {(CATALOG, table.name) for s in _catalog_statements() for table in s.find_all(exp.Table)}
    with _open_store(path, limits) as engine:
        _read_catalog(path, engine)
        ours |= {
            ("main", table) for (table,) in _catalog_rows(engine, "valuations", ["table_name"])
        }
        present = set()
        for object_type in "table", "view", "function", "sequence", "type", "index":
            present |= _list_objects(engine, object_type)
    return sorted(f"{schema}.{name}" for schema, name in present - ours)


@contextmanager
def _open_store(path: Path, limits: Limits, host: DuckDB | None = None) -> Iterator[DuckDB]:
    """Open a store to read it, and report a fault within the block as a damaged catalog."""
    with open_file(path, limits, host=host) as engine:
        try:
            yield engine
        except (Rejected, KeyError, TypeError, ValueError) as error:
            raise _damaged(path, str(error)) from error


def _damaged(path: Path, fault: str) -> InputError:
    """Return the error to raise for a store whose catalog has this fault."""
    return InputError(f"{path}: the store's catalog is damaged ({fault}); save the network again")


def _list_objects(engine: DuckDB, object_type: str) -> set[tuple[str, str]]:
    """Return the schema and name of each "table", "view", ... in the file, but no built-in ones."""
    where = [sql.equal(sql.column("database_name"), sql.literal(engine.catalog))]
    if object_type in ("view", "function", "type"):
        where.append(sql.negate(sql.column("internal")))
    plural = "indexes" if object_type == "index" else f"{object_type}s"
    return set(engine.system_rows(plural, "schema_name", f"{object_type}_name", where=where))


def _catalog_rows(engine: DuckDB, table: str, names: Iterable[str]) -> list[tuple[Any, ...]]:
    """Fetch the columns `names` from a table of the store's catalog, in order of position."""
    source, columns = sql.table(engine.catalog, CATALOG, table), sql.columns(names)
    order = [] if table == "network" else [sql.column("position")]
    return engine.run(sql.select(columns, source, order=order))


def _read_catalog(path: Path, engine: DuckDB) -> Contents:
    """Check the catalog of an open store, and return the network that it describes."""
    # Views and generated columns are SQL, and opening a store must run none that it holds.
    tables = _list_objects(engine, "table")
    if (CATALOG, "network") not in tables:
        raise InputError(
            f"{path}: is not a store that `bjt save` wrote; name its tables in a manifest, "
            "which `bjt init` can write for you"
        )
    tables -= engine.computed_tables()

    def rows(table: str, *names: str) -> list[tuple[Any, ...]]:
        """Fetch these columns of a catalog table, which must be a plain table."""
        if (CATALOG, table) not in tables:
            raise _damaged(path, f"{CATALOG}.{table} is not a plain table")
        return _catalog_rows(engine, table, names)

    ((version,),) = rows("network", "format_version")
    if version > FORMAT_VERSION:
        raise InputError(f"{path}: has format version {version}; upgrade bjt-sql to open it")
    states = defaultdict(list)
    for variable, state in rows("states", "variable", "state"):
        states[variable].append(state)
    domains = defaultdict[str, dict[str, str]](dict)
    for valuation, variable, column in rows("domains", "valuation", "variable", "column_name"):
        domains[valuation][variable] = column
    variables = {}
    for name, state_type, auxiliary in rows("variables", "variable", "state_type", "auxiliary"):
        labels = tuple(states[name])
        if not is_state_type(state_type) or len(set(labels)) < len(labels):
            raise _damaged(path, f"the states of {name!r}")
        variables[name] = Variable(name, labels, bool(labels), state_type, auxiliary)
    intervals = defaultdict(list)
    for name, text in rows("intervals", "variable", "bounds") if version > 1 else ():
        intervals[name].append(text)
    with errors_at(f"{path}, table {CATALOG}.intervals"):
        for name, texts in intervals.items():
            variables[name] = with_written_intervals(variables[name], texts)
    valuations = []
    for name, table, value in rows("valuations", "valuation", "table_name", "value_column"):
        if ("main", table) not in tables:
            raise _damaged(path, f"{table!r} is not a plain table")
        relation = StoredTable(path.absolute(), table)
        location = f"{path}, table {table!r}"
        valuations.append(
            TableValuation(name, location, relation, domains[name], ColumnName(value), cache=True)
        )
    return Contents(variables, valuations, rows("network", "algebra")[0][0], origin=path)


def write_store(export: Export, path: Path) -> None:
    """Write the network as a store, whole or not at all. Only an earlier store is replaced."""
    if path.exists():
        _check_replaceable(export, path)
    names, version = export.names, export.format_version
    is_small = export.row_count < _ROWS_OF_A_USUAL_BLOCK * (len(names) + 10)
    block = _SMALL_BLOCK_BYTES if is_small else _USUAL_BLOCK_BYTES
    with replacing(path) as draft, DuckDB.in_memory(export.limits) as store:
        store.attach(draft, ("STORAGE_VERSION", _STORAGE_VERSION), ("BLOCK_SIZE", block))
        store.using_file().run(exp.Transaction())
        for statement in _catalog_statements(version):
            store.run(statement)

        def fill(table: str, rows: Sequence[Sequence[object]]) -> None:
            """Insert these rows into a table of the catalog."""
            if rows:
                columns = {str(i): cells for i, cells in enumerate(zip(*rows, strict=True))}
                with store.register(pa.table(columns)) as registered:
                    store.run(sql.insert(sql.table(CATALOG, table), sql.star(registered)))

        variables = list(export.variables.values())
        fill("network", [(version, export.algebra)])
        fill("variables", [(i, v.name, v.type, v.auxiliary) for i, v in enumerate(variables)])
        fill("states", [(v.name, *s) for v in variables if v.declared for s in enumerate(v.states)])
        bounds = [
            (v.name, i, str(one)) for v in variables for i, one in enumerate(v.given_intervals)
        ]
        fill("intervals", bounds)
        fill("valuations", [(i, v, n.table, n.value) for i, (v, n) in enumerate(names.items())])
        domains = [
            (name, position, variable, names[name].columns[position])
            for name, domain in export.domains.items()
            for position, variable in enumerate(domain)
        ]
        fill("domains", domains)
        for name, stored in names.items():
            table = sql.table(store.catalog, "main", stored.table)
            with export.rows(name, as_text=False) as rows, store.register(rows) as registered:
                store.run(sql.create_table(table, sql.star(registered)))
        store.run(exp.Commit())
        # Closing would also empty the log into the file, but would not say if the disk was full.
        store.run(sql.star(exp.Table(this=sql.call("CHECKPOINT"))))


def _check_replaceable(export: Export, path: Path) -> None:
    """Raise InputError unless the file is a closed store that holds only what `save` wrote."""
    remedy = "remove it or choose another name"
    try:
        foreign = _foreign_objects(path, export.limits)
    except InputError as error:
        fault = str(error).rpartition("; ")[0] or error
        raise InputError(f"{fault}, so it was not replaced; {remedy}") from error
    if foreign:
        raise InputError(f"{path}: also holds {some_names(foreign)}, which would be lost; {remedy}")
    # DuckDB would replay the old store's log into the new one.
    if path.with_name(f"{path.name}.wal").exists():
        raise InputError(f"{path}: is open elsewhere or was not closed; close it with DuckDB first")
