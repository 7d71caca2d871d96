"""Which reader a SOURCE needs."""

import json
from pathlib import Path
from typing import Any

import duckdb

from bjt_sql.engines.duckdb import DuckDB, Limits
from bjt_sql.errors import InputError
from bjt_sql.sources.bif import read_bif
from bjt_sql.sources.contents import Contents
from bjt_sql.sources.csv_files import TextOptions
from bjt_sql.sources.folders import table_files
from bjt_sql.sources.hugin import read_net
from bjt_sql.sources.manifest import MANIFEST_NAME, read_manifest
from bjt_sql.sources.relations import TableFile
from bjt_sql.sources.store import read_store
from bjt_sql.sources.tables import TableValuation
from bjt_sql.sources.text import format_suffix, read_text, unreadable
from bjt_sql.sources.uai import read_uai, read_uai_evidence
from bjt_sql.sources.xdsl import read_xdsl
from bjt_sql.sources.xmlbif import read_xmlbif

MODEL_READERS = {
    ".bif": read_bif,
    ".uai": read_uai,
    ".xml": read_xmlbif,
    ".bifxml": read_xmlbif,
    ".xmlbif": read_xmlbif,
    ".net": read_net,
    ".oobn": read_net,
    ".xdsl": read_xdsl,
}


def read_source(
    path: Path, limits: Limits, value_column: str | None, text: TextOptions, connection: object
) -> Contents:
    try:
        path.stat()
    except OSError as error:
        raise unreadable(path, error) from error
    if path.is_dir():
        if (path / MANIFEST_NAME).exists():
            return read_manifest(path / MANIFEST_NAME, value_column, text)
        valuations = [
            TableValuation(
                name, str(file), TableFile(file.absolute(), text), value_column=value_column
            )
            for name, file in table_files(path).items()
        ]
        return Contents({}, valuations)
    if reader := MODEL_READERS.get(format_suffix(path)):
        model = reader(path, text.encoding)
        return Contents(model.variables, model.valuations)
    if path.suffix.lower() == ".toml":
        return read_manifest(path, value_column, text)
    if path.suffix.lower() == ".duckdb":
        if isinstance(connection, duckdb.DuckDBPyConnection):  # It may have the file attached.
            return read_store(path, limits, DuckDB(connection, limits))
        return read_store(path, limits)
    raise InputError(
        f"{path}: is not a source; give a model file ({', '.join(MODEL_READERS)}), "
        "a folder of tables, a .toml manifest or a .duckdb store"
    )


def read_evidence(path: Path) -> dict[str, Any]:
    if format_suffix(path) == ".evid":
        return read_uai_evidence(path)

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise InputError(f"{path}: gives {key!r} twice; give it once")
            found[key] = value
        return found

    shape = 'write it as {"VAR": "STATE"}'
    try:
        evidence = json.loads(read_text(path), object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        where = f"{path}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{where}: is not JSON ({error.msg}); {shape}") from error
    except (ValueError, RecursionError):
        evidence = None
    if not isinstance(evidence, dict):
        raise InputError(f"{path}: is not a JSON object; {shape}")
    return evidence
