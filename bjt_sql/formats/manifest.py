"""The TOML manifest, which names tables, and the folder of CSV files saved with one."""

import dataclasses
import json
import re
import tomllib
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import tomli_w

from bjt_sql.engines.connecting import is_url
from bjt_sql.errors import InputError, did_you_mean, errors_at, some_names
from bjt_sql.files.atomic import replacing
from bjt_sql.files.text_files import read_text
from bjt_sql.formats.contents import Contents, Export
from bjt_sql.formats.numeric_states import with_written_intervals
from bjt_sql.model.names import distinct_names
from bjt_sql.model.variables import Variable, declare, find_variable
from bjt_sql.resources import schema_text
from bjt_sql.tables.binding import TableValuation, variable_columns
from bjt_sql.tables.headers import NAMELESS
from bjt_sql.tables.relations import DatabaseTable, Relation, TableFile
from bjt_sql.tables.table_scans import TextOptions
from bjt_sql.tables.writing import write_csv

# The manifest's name within a folder of tables.
MANIFEST_NAME = "network.toml"
# The newest version of a manifest that can be read. Version 2 added intervals.
FORMAT_VERSION = 2
# By this line, a later save knows that the files are its own to replace.
_SIGNATURE = "# Written by `bjt save`, which may replace this file and the tables that it names.\n"


def read_manifest(path: Path, value_column: str | None, text: TextOptions) -> Contents:
    """Read a manifest's variables, and where its tables are. Paths start from its folder.

    `value_column` and `text` are the caller's defaults, which a valuation's own entry overrides.
    """
    document = _parse_manifest(path)
    address = document.get("database")
    url = address if is_url(address) else None
    database = path.parent.absolute() / address if address and not url else None
    with errors_at(str(path)):
        variables = {v: declare(v, states) for v, states in document.get("variables", {}).items()}
        for name in document.get("auxiliary", []):
            variables[name] = dataclasses.replace(find_variable(variables, name), auxiliary=True)
    with errors_at(f"{path}, at intervals"):
        for name, written in document.get("intervals", {}).items():
            if name not in variables:
                raise InputError(f"{name!r} has no declared states; list them under [variables]")
            variables[name] = with_written_intervals(variables[name], written)
    valuations = []
    for name, entry in document.get("valuations", {}).items():
        location = f"{path}, valuation {name!r}"
        relation: Relation
        if "file" in entry:
            location = str(path.parent / entry["file"])
            overrides = {
                key: entry[key] for key in entry.keys() & {"encoding", "decimal", "sheet", "trim"}
            }
            relation = TableFile(Path(location).absolute(), dataclasses.replace(text, **overrides))
        else:
            relation = DatabaseTable(
                entry.get("table") or entry["query"], database, "query" in entry
            )
        columns, cache = variable_columns(entry.get("variables")), entry.get("cache", False)
        value, watermark = entry.get("value"), entry.get("watermark")
        valuations.append(
            TableValuation(name, location, relation, columns, value, value_column, cache, watermark)
        )
    measures, keys = document.get("measures", {}), document.get("keys", ())
    algebra = document.get("algebra", "sum" if measures else None)
    return Contents(variables, valuations, algebra, url, path, measures, keys)


def _parse_manifest(path: Path) -> dict[str, Any]:
    """Parse a manifest's TOML, and raise InputError unless it fits the manifest's JSON schema."""
    import jsonschema  # This import is slow, and most sources do without it.

    try:
        document = tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not TOML: {error}; correct it") from error
    if type(version := document.get("format_version")) is int and version > FORMAT_VERSION:
        raise InputError(f"{path}: has format version {version}; upgrade bjt-sql to read it")
    validator = jsonschema.Draft202012Validator(json.loads(schema_text("manifest.schema.json")))
    # A misspelt key also breaks other rules, but it is the fault to report.
    faults = sorted(validator.iter_errors(document), key=lambda f: f.validator == "oneOf")
    if faults:
        where = ".".join(map(str, faults[0].absolute_path)) or "the top level"
        raise InputError(f"{path}, at {where}: {_describe_fault(faults[0])}")
    return document


def _describe_fault(fault: Any) -> str:
    """Word one of jsonschema's validation errors for the user, with its remedy."""
    if fault.validator == "oneOf":
        return "give exactly one of `table`, `file` and `query`"
    if fault.validator == "additionalProperties":
        known = list(fault.schema["properties"])
        key = next(key for key in fault.instance if key not in known)
        return f"there is no key {key!r}; {did_you_mean(key, known)}"
    return f"{fault.message}; correct it"


def write_folder(export: Export, path: Path) -> None:
    """Write a CSV file for each valuation and a manifest, as a folder that appears whole."""
    if path.is_dir():
        _check_replaceable(path)
    stems = distinct_names(re.sub(r"[^\w-]+", "_", name)[:60] for name in export.names)
    entries: dict[str, Any] = {}
    with replacing(path) as draft:
        draft.mkdir()
        for name, stem in zip(export.names, stems, strict=True):
            header = distinct_names(map(_heading, export.header(name)))
            columns = dict(zip(export.domains[name], header, strict=False))
            entries[name] = {
                "file": f"{stem}.csv",
                "variables": columns if list(columns) != list(columns.values()) else list(columns),
                "value": f"{header[-1]}::DOUBLE" if name in export.inexact else header[-1],
                "trim": False,
            }
            with (
                export.rows(name, as_text=True) as rows,
                (draft / f"{stem}.csv").open("w", encoding="utf-8", newline="") as file,
            ):
                write_csv(file, header, (_refuse_nul(name, batch) for batch in rows))
        document = {
            "format_version": export.format_version,
            "algebra": export.algebra,
            "variables": {v.name: _toml_states(v) for v in export.variables.values() if v.declared},
            "valuations": entries,
        }
        if numeric := [v for v in export.variables.values() if v.given_intervals]:
            document["intervals"] = {v.name: list(map(str, v.given_intervals)) for v in numeric}
        if auxiliary := [v.name for v in export.variables.values() if v.auxiliary]:
            document["auxiliary"] = auxiliary
        (draft / MANIFEST_NAME).write_text(_SIGNATURE + tomli_w.dumps(document), encoding="utf-8")


def _heading(column: str) -> str:
    """Return the column's name, or "state" if it would not be read back from a CSV header.

    That is so if it is unprintable, padded or like a missing name. The manifest keeps the true one.
    """
    is_plain = column.isprintable() and column == column.strip() and not NAMELESS.fullmatch(column)
    return column if is_plain else "state"


def _refuse_nul(valuation: str, batch: pa.RecordBatch) -> pa.RecordBatch:
    """Return the batch as it is, or raise InputError if a state in it has a NUL character."""
    for column in batch.columns:
        if column.type in (pa.string(), pa.large_string()):
            for state in column.filter(pc.match_substring(column, "\0")).to_pylist():
                raise InputError(
                    f"valuation {valuation!r}: a CSV file cannot hold the NUL in {state!r}; "
                    "save the network as a .duckdb store"
                )
    return batch


def _toml_states(variable: Variable) -> list[Any]:
    """Return a variable's states for the manifest: numbers and booleans as such, others as text."""
    if variable.type in ("BIGINT", "DOUBLE", "BOOLEAN"):
        return list(variable.typed(variable.states).to_pylist())
    return list(variable.states)


def _check_replaceable(path: Path) -> None:
    """Raise InputError if the folder holds anything that an earlier `save` did not write."""
    foreign = {file.name for file in path.iterdir()}
    manifest = path / MANIFEST_NAME
    if manifest.is_file() and manifest.read_bytes().startswith(_SIGNATURE.encode()):
        entries = _parse_manifest(manifest).get("valuations", {}).values()
        foreign -= {MANIFEST_NAME, *(entry.get("file") for entry in entries)}
    if foreign:
        raise InputError(
            f"{path}: holds {some_names(sorted(foreign))}, which `save` did not write; "
            "choose a new or empty folder"
        )
