"""Choosing the reader for a SOURCE or a file of evidence, and the writer for a DEST."""

import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import duckdb

from bjt_sql.engines.duckdb import DuckDB, Limits
from bjt_sql.errors import InputError
from bjt_sql.files.text_files import format_suffix, read_text, unreadable
from bjt_sql.formats.bif import read_bif, write_bif
from bjt_sql.formats.contents import Contents, Export
from bjt_sql.formats.hugin import read_net
from bjt_sql.formats.in_memory import read_object
from bjt_sql.formats.manifest import MANIFEST_NAME, read_manifest, write_folder
from bjt_sql.formats.netica import read_dnet
from bjt_sql.formats.store import read_store, write_store
from bjt_sql.formats.uai import read_uai, read_uai_evidence, write_uai
from bjt_sql.formats.xml_models import read_xdsl, read_xmlbif
from bjt_sql.tables.binding import TableValuation
from bjt_sql.tables.folder_tables import table_files
from bjt_sql.tables.relations import TableFile
from bjt_sql.tables.table_scans import TextOptions

MODEL_READERS = {
    ".bif": read_bif,
    ".uai": read_uai,
    ".xml": read_xmlbif,
    ".bifxml": read_xmlbif,
    ".xmlbif": read_xmlbif,
    ".net": read_net,
    ".oobn": read_net,
    ".xdsl": read_xdsl,
    ".dne": read_dnet,
    ".dnet": read_dnet,
}
"""The reader of each kind of model file, by its suffix under any `.gz`."""
_MODEL_WRITERS = {".bif": write_bif, ".uai": write_uai}


def read_source(
    source: object, limits: Limits, value_column: str | None, text: TextOptions, connection: object
) -> Contents:
    """Read what a path, or a network of pgmpy or pyAgrum, lists. Tables are not read yet.

    `value_column` and `text` apply to the tables of a folder or manifest, and the encoding in
    `text` also to a model file. `limits` and the caller's `connection`, which may be None, serve
    only to open a store.
    """
    if not isinstance(source, str | os.PathLike):
        model = read_object(source)
        return Contents(model.variables, model.valuations)
    path = Path(source)
    try:
        path.stat()
    except OSError as error:
        if re.match(r"postgres(ql)?:|spark:", str(path)):  # It may hold a password.
            raise InputError(
                "a database's URL is not a source; give a manifest, which `bjt init` can write"
            ) from None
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
        return Contents({}, valuations, origin=path)
    if reader := MODEL_READERS.get(format_suffix(path)):
        model = reader(path, text.encoding)
        return Contents(model.variables, model.valuations, origin=path)
    if path.suffix.lower() == ".toml":
        return read_manifest(path, value_column, text)
    if path.suffix.lower() == ".duckdb":
        # The caller's connection may have the file attached already.
        if isinstance(connection, duckdb.DuckDBPyConnection):
            return read_store(path, limits, DuckDB(connection, limits))
        return read_store(path, limits)
    if format_suffix(path) == ".neta":
        raise InputError(f"{path}: Netica's binary .neta cannot be read; save it there as .dne")
    raise InputError(
        f"{path}: is not a source; give a model file ({', '.join(MODEL_READERS)}), "
        "a folder of tables, a .toml manifest or a .duckdb store. "
        "For a database, `bjt init` writes a manifest"
    )


def read_evidence(path: Path) -> dict[str, Any]:
    """Read a UAI `.evid` file, or a JSON object in the shape of Python's `evidence`."""
    if format_suffix(path) == ".evid":
        return read_uai_evidence(path)

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        """Build one JSON object, and raise InputError if it has a key twice."""
        members: dict[str, Any] = {}
        for key, value in pairs:
            if key in members:
                raise InputError(f"{path}: gives {key!r} twice; give it once")
            members[key] = value
        return members

    remedy = 'write it as {"VAR": "STATE"}'
    try:
        evidence = json.loads(read_text(path), object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        location = f"{path}, line {error.lineno}, column {error.colno}"
        raise InputError(f"{location}: is not JSON ({error.msg}); {remedy}") from error
    except (ValueError, RecursionError):
        evidence = None
    if not isinstance(evidence, dict):
        raise InputError(f"{path}: is not a JSON object; {remedy}")
    return evidence


def _writer_for(path: Path) -> Callable[[Export, Path], None]:
    """Return the writer for a path's suffix, or raise InputError if there is none.

    An existing folder, or a name such as `out` or `out.2024`, gets a folder of CSV files.
    """
    if writer := _MODEL_WRITERS.get(format_suffix(path)):
        return writer
    if path.suffix.lower() == ".duckdb":
        return write_store
    if path.is_dir() or not path.suffix[1:].isalpha():
        return write_folder
    raise InputError(
        f"{path}: cannot save as {path.suffix}; give x.duckdb, x.bif, x.uai or a folder's name"
    )


def check_format(path: Path) -> None:
    """Raise InputError unless a network can be saved under this name. Nothing is written."""
    _writer_for(path)


def write_network(export: Export, path: Path) -> None:
    """Write a network in the format that the path's name asks for."""
    _writer_for(path)(export, path)
