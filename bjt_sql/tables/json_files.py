"""JSON Lines, and JSON arrays of objects, as DuckDB scans."""

import dataclasses
import json
from pathlib import Path

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.open_databases import OpenDatabases
from bjt_sql.errors import InputError
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr
from bjt_sql.tables.byte_profiles import (
    ByteProfile,
    duckdb_unpacks,
    in_utf8,
    open_bytes,
    working_copy,
)
from bjt_sql.tables.table_scans import Scan, TextOptions, column_types, columns_named, file_function

JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
_USUAL_OBJECT_BYTES = 1 << 24
_UNQUOTED = "BIGINT", "UBIGINT", "HUGEINT", "DOUBLE", "BOOLEAN", "JSON", '"NULL"', "NULL"
_SHAPE = 'write one object on each line, such as {"id": 1, "a": "yes"}'


def json_scan(path: Path, options: TextOptions, databases: OpenDatabases) -> Scan:
    profile = in_utf8(path, options.encoding, databases, name=path)
    with open_bytes(profile.path) as start:
        is_marked = start.read(1) == b"\xef"
    source = profile.path
    if is_marked or not duckdb_unpacks(source):
        with profile.lines() as file:
            source = working_copy(path, file, databases)
    size = min(max(_USUAL_OBJECT_BYTES, profile.longest_chunk), 1 << 28)

    def reader(**settings: Expr | int) -> Expr:
        fixed = {"records": "true", "format": "auto"}
        return file_function("READ_JSON", [source], maximum_object_size=size, **fixed, **settings)

    # Every row is sampled, since a key may first appear in the last.
    sniffing = reader(sample_size=-1, map_inference_threshold=-1, field_appearance_threshold=0)
    try:
        found = dict(databases.work.describe(sql.star(exp.Table(this=sniffing))))
    except Rejected as error:
        raise _fault(path, profile) from error
    if all(kind.startswith("STRUCT") for kind in found.values()):
        raise InputError(f"{path}: holds no rows of cells; {_SHAPE}")
    for key in found:  # DuckDB renames the second of two such keys, and then finds no values.
        stem = key.removesuffix("_1")
        if stem not in found and stem.lower() in map(str.lower, found):
            raise InputError(
                f"{path}: the key {stem!r} differs from another only by case; rename it"
            )
    nested = {key: kind for key, kind in found.items() if kind.endswith(("]", ")"))}
    types = {key: nested.get(key, TEXT) for key in found}
    strings = frozenset(key for key, kind in found.items() if kind not in _UNQUOTED)
    return Scan(
        databases.work,
        reader(columns=column_types(types)),
        columns_named(list(types), list(types.values())),
        # A number in JSON has a point, whatever the option says.
        dataclasses.replace(options, decimal="."),
        is_in_place=source == path,
        strings=strings,
    )


def _fault(path: Path, profile: ByteProfile) -> InputError:
    with profile.lines() as file:
        is_array = file.read(1 << 10).lstrip().startswith("[")
    with profile.lines() as file:
        for number, text in enumerate([file.read()] if is_array else file, 1):
            try:
                if text.strip() and not isinstance(json.loads(text.rstrip()), dict):
                    return InputError(f"{path}, line {number}: is no JSON object; {_SHAPE}")
            except json.JSONDecodeError as error:
                line = number + error.lineno - 1
                return InputError(f"{path}, line {line}: is not JSON ({error.msg}); {_SHAPE}")
            except (RecursionError, ValueError):
                break
    return InputError(f"{path}: holds no rows of cells; {_SHAPE}")
