"""JSON Lines, and JSON arrays of objects, as DuckDB scans."""

import dataclasses
import json
from pathlib import Path

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.errors import InputError
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr
from bjt_sql.tables.byte_profiles import (
    ByteProfile,
    duckdb_can_decompress,
    open_bytes,
    profile_as_utf8,
    temporary_copy,
)
from bjt_sql.tables.table_scans import Scan, TextOptions, column_types, file_function, make_columns

JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_USUAL_OBJECT_BYTES = 1 << 24
"""The least limit on the size of one object that DuckDB is given."""
_UNQUOTED = "BIGINT", "UBIGINT", "HUGEINT", "DOUBLE", "BOOLEAN", "JSON", '"NULL"', "NULL"
"""The types that DuckDB infers for a key whose values are not all strings."""
_REMEDY = 'write one object on each line, such as {"id": 1, "a": "yes"}'


def json_scan(path: Path, options: TextOptions, databases: OpenDatabases) -> Scan:
    """Return the scan of a JSON file, in which all cells but lists and objects are text."""
    profile = profile_as_utf8(path, options.encoding, databases, name=path)
    with open_bytes(profile.path) as start:
        has_byte_order_mark = start.read(1) == b"\xef"
    source = profile.path
    if has_byte_order_mark or not duckdb_can_decompress(source):
        with profile.lines() as file:
            source = temporary_copy(path, file, databases)
    size = min(max(_USUAL_OBJECT_BYTES, profile.longest_chunk), 1 << 28)

    def reader(**settings: Expr | int) -> Expr:
        """Return the call of READ_JSON, with these further settings."""
        fixed = {"records": "true", "format": "auto"}
        return file_function("READ_JSON", [source], maximum_object_size=size, **fixed, **settings)

    # Every row is sampled, since a key may first appear in the last.
    sniffing = reader(sample_size=-1, map_inference_threshold=-1, field_appearance_threshold=0)
    try:
        inferred = dict(databases.work.describe(sql.star(exp.Table(this=sniffing))))
    except Rejected as error:
        raise _diagnose(path, profile) from error
    if all(sql_type.startswith("STRUCT") for sql_type in inferred.values()):
        raise InputError(f"{path}: holds no rows of cells; {_REMEDY}")
    for key in inferred:  # DuckDB renames the second of two such keys, and then finds no values.
        stem = key.removesuffix("_1")
        if stem not in inferred and stem.lower() in map(str.lower, inferred):
            raise InputError(
                f"{path}: the key {stem!r} differs from another only by case; rename it"
            )
    nested = {key: sql_type for key, sql_type in inferred.items() if sql_type.endswith(("]", ")"))}
    types = {key: nested.get(key, TEXT) for key in inferred}
    strings = frozenset(key for key, sql_type in inferred.items() if sql_type not in _UNQUOTED)
    return Scan(
        databases.work,
        reader(columns=column_types(types)),
        make_columns(list(types), list(types.values())),
        # A number in JSON has a point, whatever the option says.
        dataclasses.replace(options, decimal="."),
        is_in_place=source == path,
        strings=strings,
    )


def _diagnose(path: Path, profile: ByteProfile) -> InputError:
    """Return the error for a JSON file that DuckDB has refused, naming the line if possible."""
    with profile.lines() as file:
        is_array = file.read(1 << 10).lstrip().startswith("[")
    with profile.lines() as file:
        for number, text in enumerate([file.read()] if is_array else file, 1):
            try:
                if text.strip() and not isinstance(json.loads(text.rstrip()), dict):
                    return InputError(f"{path}, line {number}: is no JSON object; {_REMEDY}")
            except json.JSONDecodeError as error:
                line = number + error.lineno - 1
                return InputError(f"{path}, line {line}: is not JSON ({error.msg}); {_REMEDY}")
            except (RecursionError, ValueError):
                break
    return InputError(f"{path}: holds no rows of cells; {_REMEDY}")
