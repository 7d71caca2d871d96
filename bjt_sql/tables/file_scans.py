"""The files of one table as one scan, whatever their formats."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.errors import InputError, errors_at, some_names
from bjt_sql.files.text_files import unreadable
from bjt_sql.model.states import fold
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr
from bjt_sql.tables.byte_profiles import compression_suffix, open_bytes, table_suffix
from bjt_sql.tables.csv_files import text_scan
from bjt_sql.tables.json_files import JSON_SUFFIXES, json_scan
from bjt_sql.tables.pandas_types import range_index, readable_parquet, with_levels
from bjt_sql.tables.partitions import Partition
from bjt_sql.tables.table_scans import (
    READ_FAULTS,
    Scan,
    TextOptions,
    describe_source,
    file_function,
    make_columns,
)

_FILE_INDEX = "file_index"
"""The column in which DuckDB numbers the files that one reader is given."""
_PARTITION_TYPES = {"BIGINT": r"0|-?[1-9][0-9]{0,17}", "DATE": r"\d{4}-\d\d-\d\d"}
"""The types that a partition column of Parquet files may have, with the pattern of each."""


def files_scan(
    databases: OpenDatabases, files: Mapping[Path, Partition], options: TextOptions, *, check: bool
) -> Scan:
    """Return one scan of the rows of all the files, with the columns of their partitions last.

    Without `check`, a fault deep in a text file shows only as `Rejected` when rows are read.
    """
    # Spark leaves an empty file for a task without rows.
    formats = {file: file_format for file in files if (file_format := _file_format(file))}
    if not formats:  # All are empty, and the reader of text reports that.
        formats = {next(iter(files)): "csv"}
    if set(formats.values()) == {"parquet"}:
        return _parquet_scan(databases, {file: files[file] for file in formats})
    scans = {}
    for file, file_format in formats.items():
        with errors_at(str(file), *READ_FAULTS):
            if file_format == "parquet":
                scan = _parquet_scan(databases, {file: {}})
            elif file_format == "json":
                scan = json_scan(file, options, databases)
            else:
                scan = text_scan(file, options, databases, check=check)
        scans[file] = _with_partition(scan, files[file])
    if set(formats.values()) != {"json"}:  # In JSON, a key that is left out is NULL.
        _check_same_columns({file: [c.name for c in scan.columns] for file, scan in scans.items()})
    return _union(list(scans.values()))


def _file_format(file: Path) -> str | None:
    """Return "parquet", "json" or "csv", by the file's name or else its first bytes.

    "csv" stands for workbooks too, and None for an empty file. A format that cannot be read raises
    InputError.
    """
    suffix = table_suffix(file)
    with open_bytes(file) as opened:
        start = opened.read(64)
    starts_as_parquet = start.startswith(b"PAR1\x15")
    if file.suffix.lower() == ".parquet" or (starts_as_parquet and not compression_suffix(file)):
        return "parquet"
    is_old_office = start.startswith(b"\xd0\xcf\x11\xe0")
    if starts_as_parquet or is_old_office or suffix in (".ods", ".xlsb"):
        raise InputError(f"{file}: cannot be read in this form; save it as .xlsx, CSV or Parquet")
    if not start:
        return None
    is_json = suffix not in (".csv", ".tsv") and re.match(rb'\s*(\[\s*)?\{\s*"', start)
    return "json" if suffix in JSON_SUFFIXES or is_json else "csv"


def _parquet_scan(databases: OpenDatabases, files: Mapping[Path, Partition]) -> Scan:
    """Return one scan of Parquet files, with any pandas index and partition keys as columns."""
    schemas = {file: _parquet_schema(file) for file in files}
    copies = {
        readable_parquet(file, schemas[file], databases): keys for file, keys in files.items()
    }
    if copies.keys() != files.keys():
        return dataclasses.replace(_parquet_scan(databases, copies), is_in_place=False)
    # pandas stores an unnamed index as a last column.
    names = {
        file: [name for name in schema.names if not re.fullmatch(r"__index_level_\d+__", name)]
        for file, schema in schemas.items()
    }
    _check_same_columns(names)
    first = next(iter(files))
    if files[first] and _FILE_INDEX in map(fold, names[first]):  # This column hides DuckDB's.
        return _union([_with_partition(_parquet_scan(databases, {f: {}}), files[f]) for f in files])
    is_alike = all(schema.equals(schemas[first]) for schema in schemas.values())
    reader = file_function(
        "READ_PARQUET", list(files), **{} if is_alike else {"union_by_name": True}
    )
    scan = describe_source(databases.work, reader)
    stored = list(zip(schemas[first].names, scan.columns, strict=False))
    selected = [(name, sql.column(c.name), c.type) for name, c in stored if name in names[first]]
    if len(files) == 1 and (index := range_index(first, schemas[first])):
        selected.append((*index, "BIGINT"))
    for key in _new_keys(files[first], names[first]):
        selected.append((key, *_partition_column([partition[key] for partition in files.values()])))
    selected_names = [name for name, _, _ in selected]
    types = [sql_type for _, _, sql_type in selected]
    columns = with_levels(make_columns(selected_names, types), first)
    if selected_names == schemas[first].names and is_alike:
        return dataclasses.replace(scan, columns=columns)
    kept = {column.alias: value for column, (_, value, _) in zip(columns, selected, strict=True)}
    return Scan(databases.work, sql.select(kept, exp.Table(this=reader)), columns)


def _parquet_schema(file: Path) -> pa.Schema:
    try:
        return pq.read_schema(file)
    except pa.ArrowInvalid as error:
        raise InputError(f"{file}: is not a whole Parquet file; write it again") from error
    except OSError as error:
        raise unreadable(file, error) from error


def _partition_column(values: Sequence[str | None]) -> tuple[Expr, str]:
    """Return SQL for a partition column, and its type, given its value in each Parquet file.

    LIST_EXTRACT(CAST(['2023', '2024'] AS BIGINT[]), CAST(file_index AS BIGINT) + 1)
    """
    texts = set(filter(None, values))
    sql_type = TEXT
    for candidate, pattern in _PARTITION_TYPES.items():
        if texts and all(re.fullmatch(pattern, text) for text in texts):
            sql_type = candidate
    listed = sql.cast(exp.Array(expressions=list(map(sql.literal, values))), f"{sql_type}[]")
    position = sql.add(sql.cast(sql.column(_FILE_INDEX), "BIGINT"), 1)
    return sql.call("LIST_EXTRACT", listed, position), sql_type


def _new_keys(partition: Partition, names: Sequence[str]) -> list[str]:
    """Return the partition's keys that are not among a file's column `names`.

    Some programs also keep the column in the files.
    """
    return [key for key in partition if fold(key) not in map(fold, names)]


def _with_partition(scan: Scan, partition: Partition) -> Scan:
    """Return the scan of one file with a constant column of text for each new partition key."""
    names, types = [c.name for c in scan.columns], [c.type for c in scan.columns]
    if not (keys := _new_keys(partition, names)):
        return scan
    columns = make_columns([*names, *keys], types + [TEXT] * len(keys))
    values = [sql.column(column.alias) for column in scan.columns]
    values += [sql.cast(sql.literal(partition[key]), TEXT) for key in keys]
    rows = sql.select({c.alias: v for c, v in zip(columns, values, strict=True)}, scan.rows())
    return dataclasses.replace(scan, source=rows, columns=columns)


def _check_same_columns(names: Mapping[Path, Sequence[str]]) -> None:
    """Raise InputError unless all files have the same column names, in any order.

    If there are several files, none may repeat a name.
    """
    first_names = set(next(iter(names.values())))
    for file, file_names in names.items():
        if odd := first_names ^ set(file_names):
            raise InputError(
                f"{file}: differs from the first file in {some_names(sorted(odd))}; give every "
                "file the same header"
            )
        if len(names) > 1 and len(file_names) > len(first_names):
            raise InputError(f"{file}: two columns have one name; rename one")


def _union(scans: Sequence[Scan]) -> Scan:
    """Return the UNION ALL of the scans, matching columns by name. A missing column is NULL."""
    if len(scans) == 1:
        return scans[0]
    names = list(dict.fromkeys(column.name for scan in scans for column in scan.columns))
    columns = make_columns(names, [TEXT] * len(names))
    selects = []
    for scan in scans:
        present = {column.name: sql.column(column.alias) for column in scan.columns}
        selected = {column.alias: present.get(column.name, exp.Null()) for column in columns}
        selects.append(sql.select(selected, scan.rows()))
    union = sql.union_all(selects)
    unquoted = {c.name for scan in scans for c in scan.columns if c.name not in scan.strings}
    types = [sql_type for _, sql_type in scans[0].engine.describe(union.copy())]
    return dataclasses.replace(
        scans[0],
        source=union,
        columns=make_columns(names, types),
        is_in_place=all(scan.is_in_place for scan in scans),
        strings=frozenset(names) - unquoted,
    )
