"""The files that a job reads, and the check that none of its outputs would replace one."""

import glob
import itertools
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.errors import BjtError, InputError, warn
from bjt_sql.files.atomic import check_destination
from bjt_sql.formats.manifest import MANIFEST_NAME
from bjt_sql.tables.partitions import PLAIN_SUFFIXES
from bjt_sql.tables.relations import (
    DatabaseTable,
    Frame,
    Relation,
    SparkFrame,
    StoredTable,
    TableFile,
)
from bjt_sql.user_sql import parse_select

if TYPE_CHECKING:
    from bjt_sql.catalog.catalog import Catalog


def check_network_outputs(
    catalog: "Catalog", outputs: Sequence[Path | None], *others: Relation
) -> None:
    """Raise InputError if an output would replace a file of the network or of `others`.

    Warn of an output that would be read as a valuation when the network's folder is next opened.
    """
    check_outputs(outputs, _network_files(catalog, *others))
    for path in filter(None, outputs):
        if path.resolve().parent == catalog.origin and path.suffix.lower() in PLAIN_SUFFIXES:
            warn(f"{path}: will be read as a valuation of its folder; move it elsewhere")


def check_saving(catalog: "Catalog", destination: Path, others: Iterable[Relation] = ()) -> None:
    """Raise InputError if saving a network here would replace a file of its own or of `others`.

    A network may, however, replace the model file, store or manifest that it was opened from.
    """
    target = destination.resolve()
    is_update = catalog.origin in (target, target / MANIFEST_NAME) and catalog.origin.is_file()
    with catalog.open_databases() as databases:
        inputs = list(_files_of(databases, others))
    if not is_update:
        inputs += _network_files(catalog)
    check_outputs([destination], inputs, may_be_folders=True)


def check_outputs(
    outputs: Iterable[Path | None], inputs: Iterable[Path], *, may_be_folders: bool = False
) -> None:
    """Raise InputError if an output has no folder, or overlaps an input or another output.

    None stands for an output that was not asked for, and `inputs` is not read if all are None. With
    `may_be_folders`, an output may be an existing folder.
    """
    paths = [path for path in outputs if path is not None]
    for path in paths:
        check_destination(path)
        if path.exists() and not (path.is_file() or may_be_folders):
            raise InputError(f"{path}: is in the way; remove it or choose another name")
    for first, second in itertools.combinations(paths, 2):
        if first.resolve() == second.resolve():
            raise InputError(f"{second}: is named for two outputs; give each a name of its own")
    for file in inputs if paths else ():
        for path in paths:
            both_exist = path.exists() and file.exists()
            if path.samefile(file) if both_exist else path.resolve() == file.resolve():
                raise InputError(f"{path}: is also an input; choose another name for the output")
            if path.is_dir() and file.resolve().is_relative_to(path.resolve()):
                raise InputError(f"{path}: holds the input {file}; choose another name")
            if file.is_dir() and path.resolve().is_relative_to(file.resolve()):
                raise InputError(
                    f"{path}: would become a part of the input {file}; put it elsewhere"
                )


def _network_files(catalog: "Catalog", *others: Relation) -> Iterator[Path]:
    """Yield the files that a network and `others` read, and those of a caller's DuckDB."""
    if catalog.origin is not None and catalog.origin.is_file():
        yield catalog.origin
    yield from filter(None, [catalog.cache_file])
    tables = catalog.table_valuations()
    # An expression may read a file too, through a subquery or a macro.
    texts = [text for t in tables for text in (t.value or "", *(t.variables or {}).values())]
    values = [DatabaseTable(f"SELECT {text}", is_query=True) for text in texts if "(" in text]
    with catalog.open_databases() as databases:
        files = list(_files_of(databases, [*(t.relation for t in tables), *values, *others]))
    yield from files
    if isinstance(catalog.borrowed, DuckDB):
        yield from (Path(path) for (path,) in catalog.work.system_rows("databases", "path") if path)


def _files_of(databases: OpenDatabases, relations: Iterable[Relation]) -> Iterator[Path]:
    """Yield the files and folders that hold these tables, or that their SQL reads."""
    queries: defaultdict[Path | None, list[str]] = defaultdict(list)
    for relation in relations:
        if isinstance(relation, TableFile):
            yield from relation.parts or [relation.path]
        elif isinstance(relation, StoredTable):
            yield relation.database
        elif isinstance(relation, DatabaseTable):
            text = relation.text if relation.is_query else f"SELECT * FROM {relation.text}"
            queries[relation.database].append(text)
        elif isinstance(relation, SparkFrame):
            yield from relation.local_files()
        elif isinstance(relation, Frame) and (query := relation.query()):
            yield from _files_named(query, "duckdb")
    for database, texts in queries.items():
        yield from filter(None, [database])
        with suppress(BjtError):  # A database that cannot be opened is reported when it is read.
            yield from files_read(databases.database(database), texts)


def files_read(engine: Engine, queries: Iterable[str]) -> Iterator[Path]:
    """Yield the files that these queries name, in DuckDB also through views and macros.

    DuckDB's plans do not name their files, so a name that a query computes is not found.
    """
    texts = list(queries)
    if isinstance(engine, DuckDB):
        texts += _definitions_used(engine, texts)
    for text in texts:
        yield from _files_named(text, engine.dialect)


def _definitions_used(engine: DuckDB, queries: list[str]) -> list[str]:
    """Return the query of each view and macro that these queries mention, however indirectly."""
    is_users = sql.negate(sql.column("internal"))
    views = engine.system_rows("views", "view_name", "sql", where=[is_users.copy()])
    unused = [(name, text.partition(" AS ")[2]) for name, text in views if text]
    # Listing the macros takes 30 ms, so it is done only if something may call one.
    if any("(" in text for text in [*queries, *(text for _, text in unused)]):
        macros = engine.system_rows(
            "functions", "function_name", "macro_definition", where=[is_users]
        )
        unused += [(name, f"SELECT ({text})") for name, text in macros if text]
    reached = list(queries)
    for text in reached:
        mentioned = [
            (name, definition)
            for name, definition in unused
            if re.search(rf"(?i)(?<!\w){re.escape(name)}(?!\w)", text.replace('""', '"'))
        ]
        unused = [pair for pair in unused if pair not in mentioned]
        reached += (definition for _, definition in mentioned)
    return reached[len(queries) :]


def _files_named(query: str, dialect: str) -> Iterator[Path]:
    """Yield the existing files that a query names as tables, or passes to table functions.

    If the query cannot be parsed, each of its string literals is tried as a path.
    """
    tables: list[str] = []
    arguments: list[str] = []
    try:
        for table in parse_select(query, dialect).find_all(exp.Table):
            if isinstance(table.this, exp.Identifier):
                tables += [table.name, ".".join(part.name for part in table.parts)]
            elif table.this is not None:
                arguments += _patterns_of(table.this)
    except InputError:
        tables = [text.replace("''", "'") for text in re.findall("'((?:[^']|'')*)'", query)]
    # A bare word is a table, even if a file or folder has that name too.
    for name in [*arguments, *(name for name in tables if re.search(r"\w[./\\]|/\w|\*\.", name))]:
        local = os.path.expanduser(re.sub("^file:(//(localhost)?)?", "", name))  # noqa: PTH111
        with suppress(OSError, ValueError):
            matches = [local, *glob.glob(local, recursive=True)] if local else []  # noqa: PTH207
            yield from [path for path in map(Path, matches) if path.is_file()]


def _patterns_of(call: sql.Expr) -> list[str]:
    """Return the patterns of the files that a table function's first argument may stand for."""
    if (first := next(call.iter_expressions(), None)) is None:
        return []
    names = [node.name for node in first.find_all(exp.Literal, exp.Identifier) if node.name]
    # Given a folder, a reader takes the files of its own format.
    formats = re.findall("csv|json|parquet", call.name.lower())
    return names + [f"{name}/**/*.{suffix}*" for name in names for suffix in formats]
