"""The files of one table as one scan, whatever their formats."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.open_databases import OpenDatabases
from bjt_sql.errors import InputError, listing, within
from bjt_sql.files.text_files import unreadable
from bjt_sql.model.states import fold
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr
from bjt_sql.tables.byte_profiles import open_bytes, packing, table_suffix
from bjt_sql.tables.csv_files import text_scan
from bjt_sql.tables.json_files import JSON_SUFFIXES, json_scan
from bjt_sql.tables.pandas_types import counted_index, readable_file, with_levels
from bjt_sql.tables.partitions import Partition
from bjt_sql.tables.table_scans import (
    READ_FAULTS,
    Scan,
    TextOptions,
    columns_named,
    described,
    file_function,
)

_FILE_INDEX = "file_index"
_PARTITION_TYPES = {"BIGINT": r"0|-?[1-9][0-9]{0,17}", "DATE": r"\d{4}-\d\d-\d\d"}


def files_scan(
    databases: OpenDatabases, files: Mapping[Path, Partition], options: TextOptions, *, check: bool
) -> Scan:
    """Their rows follow each other, with the columns of their partitions last."""
    # Spark leaves an empty file for a task without rows.
    formats = {file: kind for file in files if (kind := _format(file))} or {
        next(iter(files)): "csv"
    }
    if set(formats.values()) == {"parquet"}:
        return _parquet_scan(databases, {file: files[file] for file in formats})
    scans = {}
    for file, kind in formats.items():
        with within(str(file), *READ_FAULTS):
            if kind == "parquet":
                scan = _parquet_scan(databases, {file: {}})
            elif kind == "json":
                scan = json_scan(file, options, databases)
            else:
                scan = text_scan(file, options, databases, check=check)
        scans[file] = _partitioned(scan, files[file])
    if set(formats.values()) != {"json"}:  # There, a key that is left out is NULL.
        _check_alike({file: [c.name for c in scan.columns] for file, scan in scans.items()})
    return _stacked(list(scans.values()))


def _format(file: Path) -> str | None:
    """By its name or, where that does not tell, by how it starts. None if it is empty."""
    suffix = table_suffix(file)
    with open_bytes(file) as opened:
        start = opened.read(64)
    if file.suffix.lower() == ".parquet" or (start.startswith(b"PAR1\x15") and not packing(file)):
        return "parquet"
    if start.startswith((b"\xd0\xcf\x11\xe0", b"PAR1\x15")) or suffix in (".ods", ".xlsb"):
        raise InputError(f"{file}: cannot be read in this form; save it as .xlsx, CSV or Parquet")
    is_json = suffix not in (".csv", ".tsv") and re.match(rb'\s*(\[\s*)?\{\s*"', start)
    return None if not start else "json" if suffix in JSON_SUFFIXES or is_json else "csv"


def _parquet_scan(databases: OpenDatabases, files: Mapping[Path, Partition]) -> Scan:
    schemas = {file: _parquet_schema(file) for file in files}
    copies = {readable_file(file, schemas[file], databases): keys for file, keys in files.items()}
    if copies.keys() != files.keys():
        return dataclasses.replace(_parquet_scan(databases, copies), is_in_place=False)
    # pandas stores an unnamed index as a last column.
    names = {
        file: [name for name in schema.names if not re.fullmatch(r"__index_level_\d+__", name)]
        for file, schema in schemas.items()
    }
    _check_alike(names)
    first = next(iter(files))
    if files[first] and _FILE_INDEX in map(fold, names[first]):  # It hides DuckDB's own.
        return _stacked([_partitioned(_parquet_scan(databases, {f: {}}), files[f]) for f in files])
    is_alike = all(schema.equals(schemas[first]) for schema in schemas.values())
    reader = file_function(
        "READ_PARQUET", list(files), **{} if is_alike else {"union_by_name": True}
    )
    scan = described(databases.work, reader)
    stored = list(zip(schemas[first].names, scan.columns, strict=False))
    cells = [(name, sql.column(c.name), c.type) for name, c in stored if name in names[first]]
    if len(files) == 1 and (index := counted_index(first, schemas[first])):
        cells.append((*index, "BIGINT"))
    for key in _new_keys(files[first], names[first]):
        cells.append((key, *_partition_cell([partition[key] for partition in files.values()])))
    columns = columns_named([name for name, _, _ in cells], [kind for _, _, kind in cells])
    columns = with_levels(columns, first)
    if [name for name, _, _ in cells] == schemas[first].names and is_alike:
        return dataclasses.replace(scan, columns=columns)
    kept = {column.alias: cell for column, (_, cell, _) in zip(columns, cells, strict=True)}
    return Scan(databases.work, sql.select(kept, exp.Table(this=reader)), columns)


def _parquet_schema(file: Path) -> pa.Schema:
    try:
        return pq.read_schema(file)
    except pa.ArrowInvalid as error:
        raise InputError(f"{file}: is not a whole Parquet file; write it again") from error
    except OSError as error:
        raise unreadable(file, error) from error


def _partition_cell(values: Sequence[str | None]) -> tuple[Expr, str]:
    """The value for the Parquet file that a row is from, and its type."""
    texts = set(filter(None, values))
    kinds = (k for k, form in _PARTITION_TYPES.items() if all(re.fullmatch(form, t) for t in texts))
    kind = next(kinds, TEXT) if texts else TEXT
    listed = sql.cast(exp.Array(expressions=list(map(sql.literal, values))), f"{kind}[]")
    position = sql.add(sql.cast(sql.column(_FILE_INDEX), "BIGINT"), 1)
    return sql.call("LIST_EXTRACT", listed, position), kind


def _new_keys(partition: Partition, names: Sequence[str]) -> list[str]:
    """Some programs also keep the column in the files."""
    return [key for key in partition if fold(key) not in map(fold, names)]


def _partitioned(scan: Scan, partition: Partition) -> Scan:
    names, types = [c.name for c in scan.columns], [c.type for c in scan.columns]
    if not (keys := _new_keys(partition, names)):
        return scan
    columns = columns_named([*names, *keys], types + [TEXT] * len(keys))
    cells = [sql.column(column.alias) for column in scan.columns]
    cells += [sql.cast(sql.literal(partition[key]), TEXT) for key in keys]
    rows = sql.select({c.alias: cell for c, cell in zip(columns, cells, strict=True)}, scan.rows())
    return dataclasses.replace(scan, source=rows, columns=columns)


def _check_alike(names: Mapping[Path, Sequence[str]]) -> None:
    first = set(next(iter(names.values())))
    for file, own in names.items():
        if odd := first ^ set(own):
            raise InputError(
                f"{file}: differs from the first file in {listing(sorted(odd))}; give every file "
                "the same header"
            )
        if len(names) > 1 and len(own) > len(first):
            raise InputError(f"{file}: two columns have one name; rename one")


def _stacked(scans: Sequence[Scan]) -> Scan:
    if len(scans) == 1:
        return scans[0]
    names = list(dict.fromkeys(column.name for scan in scans for column in scan.columns))
    columns = columns_named(names, [TEXT] * len(names))
    parts = []
    for scan in scans:
        own = {column.name: sql.column(column.alias) for column in scan.columns}
        cells = {column.alias: own.get(column.name, exp.Null()) for column in columns}
        parts.append(sql.select(cells, scan.rows()))
    whole = sql.union_all(parts)
    unquoted = {c.name for scan in scans for c in scan.columns if c.name not in scan.strings}
    return dataclasses.replace(
        scans[0],
        source=whole,
        columns=columns_named(names, [kind for _, kind in scans[0].engine.describe(whole.copy())]),
        is_in_place=all(scan.is_in_place for scan in scans),
        strings=frozenset(names) - unquoted,
    )
