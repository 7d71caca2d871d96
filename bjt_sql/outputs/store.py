"""Writing a `.duckdb` store."""

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.errors import InputError, listing
from bjt_sql.outputs.atomic import replacing
from bjt_sql.outputs.export import Export
from bjt_sql.sources.store import (
    CATALOG,
    FORMAT_VERSION,
    catalog_statements,
    foreign_objects,
)

# An older file format than DuckDB's default, so that older tools can read a store too.
_STORAGE_VERSION = "v1.2.0"


def write_store(export: Export, path: Path) -> None:
    if path.exists():
        _check_replaceable(export, path)
    names = export.names
    with replacing(path) as draft, DuckDB.in_memory(export.limits) as store:
        store.attach(draft, ("STORAGE_VERSION", _STORAGE_VERSION))
        store.using_file().run(exp.Transaction())
        for statement in catalog_statements():
            store.run(statement)

        def fill(table: str, rows: Sequence[Sequence[object]]) -> None:
            if rows:
                columns = {str(i): cells for i, cells in enumerate(zip(*rows, strict=True))}
                with store.lend(pa.table(columns)) as lent:
                    store.run(sql.insert(sql.table(CATALOG, table), sql.select([exp.Star()], lent)))

        variables = list(export.variables.values())
        fill("network", [(FORMAT_VERSION, export.algebra.name)])
        fill("variables", [(i, v.name, v.type, v.auxiliary) for i, v in enumerate(variables)])
        fill("states", [(v.name, *s) for v in variables if v.declared for s in enumerate(v.states)])
        fill("valuations", [(i, v, n.table, n.value) for i, (v, n) in enumerate(names.items())])
        fill(
            "domains",
            [
                (coded.name, position, variable, names[coded.name].columns[position])
                for coded in export.valuations
                for position, variable in enumerate(coded.variables)
            ],
        )
        for coded in export.valuations:
            stored = names[coded.name]
            table = sql.table(store.catalog, "main", stored.table)
            with (
                export.rows(coded) as rows,
                store.lend(rows) as lent,
            ):
                store.run(sql.create_table(table, sql.select([exp.Star()], lent)))
        store.run(exp.Commit())
        # Closing would also empty the log into the file, but would not say if the disk was full.
        store.run(sql.select([exp.Star()], exp.Table(this=sql.call("CHECKPOINT"))))


def _check_replaceable(export: Export, path: Path) -> None:
    remedy = "remove it or choose another name"
    try:
        foreign = foreign_objects(path, export.limits)
    except InputError as error:
        fault = str(error).rpartition("; ")[0] or error
        raise InputError(f"{fault}, so it was not replaced; {remedy}") from error
    if foreign:
        raise InputError(f"{path}: also holds {listing(foreign)}, which would be lost; {remedy}")
    # DuckDB would replay the old store's log into the new one.
    if path.with_name(f"{path.name}.wal").exists():
        raise InputError(f"{path}: is open elsewhere or was not closed; close it with DuckDB first")
