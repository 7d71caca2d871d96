"""The TOML manifest, which names tables that the user already has."""

import dataclasses
import json
import tomllib
from pathlib import Path
from typing import Any

from bjt_sql.engines.connecting import is_url
from bjt_sql.errors import InputError, nearest, within
from bjt_sql.model.variables import declare, find_variable
from bjt_sql.resources import schema_text
from bjt_sql.sources.contents import Contents
from bjt_sql.sources.csv_files import TextOptions
from bjt_sql.sources.relations import DatabaseTable, Relation, TableFile
from bjt_sql.sources.tables import TableValuation, variable_columns
from bjt_sql.sources.text import read_text

MANIFEST_NAME = "network.toml"
FORMAT_VERSION = 1


def read_manifest(path: Path, value_column: str | None, text: TextOptions) -> Contents:
    document = manifest_document(path)
    address = document.get("database")
    url = address if is_url(address) else None
    database = path.parent.absolute() / address if address and not url else None
    with within(str(path)):
        variables = {v: declare(v, states) for v, states in document.get("variables", {}).items()}
        for name in document.get("auxiliary", []):
            variables[name] = dataclasses.replace(find_variable(variables, name), auxiliary=True)
    valuations = []
    for name, entry in document.get("valuations", {}).items():
        place = f"{path}, valuation {name!r}"
        relation: Relation
        if "file" in entry:
            place = str(path.parent / entry["file"])
            own = {key: entry[key] for key in ("encoding", "decimal", "trim") if key in entry}
            relation = TableFile(Path(place).absolute(), dataclasses.replace(text, **own))
        else:
            relation = DatabaseTable(
                entry.get("table") or entry["query"], database, "query" in entry
            )
        columns, cache = variable_columns(entry.get("variables")), entry.get("cache", False)
        valuations.append(
            TableValuation(name, place, relation, columns, entry.get("value"), value_column, cache)
        )
    return Contents(variables, valuations, document.get("algebra"), url)


def manifest_document(path: Path) -> dict[str, Any]:
    import jsonschema  # It is slow to import, and most sources do without it.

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
        raise InputError(f"{path}, at {where}: {_explain(faults[0])}")
    return document


def _explain(fault: Any) -> str:
    if fault.validator == "oneOf":
        return "give exactly one of `table`, `file` and `query`"
    if fault.validator == "additionalProperties":
        known = list(fault.schema["properties"])
        key = next(key for key in fault.instance if key not in known)
        return f"there is no key {key!r}; {nearest(key, known)}"
    return f"{fault.message}; correct it"
