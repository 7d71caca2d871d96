"""Writing a folder of CSV files with a manifest."""

import re
from pathlib import Path
from typing import Any

import tomli_w

from bjt_sql.catalog.decoding import typed_states
from bjt_sql.errors import InputError, listing
from bjt_sql.model.names import distinct_names
from bjt_sql.model.variables import Variable
from bjt_sql.outputs.atomic import replacing
from bjt_sql.outputs.export import Export
from bjt_sql.outputs.tables import write_csv
from bjt_sql.sources.manifest import FORMAT_VERSION, MANIFEST_NAME, manifest_document

# By this line, a later save knows that the files are its own to replace.
_SIGNATURE = "# Written by `bjt save`, which may replace this file and the tables that it names.\n"


def write_folder(export: Export, path: Path) -> None:
    if path.is_dir():
        _check_replaceable(path)
    names = export.names
    stems = distinct_names(re.sub(r"[^\w-]+", "_", name)[:60] for name in names)
    entries: dict[str, Any] = {}
    with replacing(path) as draft:
        draft.mkdir()
        for coded, stem in zip(export.valuations, stems, strict=True):
            stored = names[coded.name]
            columns = dict(zip(coded.variables, stored.columns, strict=True))
            entries[coded.name] = {
                "file": f"{stem}.csv",
                "variables": stored.columns if list(columns) == stored.columns else columns,
                "value": stored.value,
                "trim": False,
            }
            with (
                export.rows(coded, as_text=True) as rows,
                (draft / f"{stem}.csv").open("w", encoding="utf-8", newline="") as file,
            ):
                write_csv(file, export.header(coded), rows)
        document = {
            "format_version": FORMAT_VERSION,
            "algebra": export.algebra.name,
            "variables": {v.name: _states(v) for v in export.variables.values() if v.declared},
            "valuations": entries,
        }
        if auxiliary := [v.name for v in export.variables.values() if v.auxiliary]:
            document["auxiliary"] = auxiliary
        (draft / MANIFEST_NAME).write_text(_SIGNATURE + tomli_w.dumps(document), encoding="utf-8")


def _states(variable: Variable) -> list[Any]:
    if variable.type in ("BIGINT", "DOUBLE", "BOOLEAN"):
        return list(typed_states(variable).to_pylist())
    return list(variable.states)


def _check_replaceable(path: Path) -> None:
    found = {file.name for file in path.iterdir()}
    manifest = path / MANIFEST_NAME
    if manifest.is_file() and manifest.read_bytes().startswith(_SIGNATURE.encode()):
        entries = manifest_document(manifest).get("valuations", {}).values()
        found -= {MANIFEST_NAME, *(entry.get("file") for entry in entries)}
    if found:
        raise InputError(
            f"{path}: holds {listing(sorted(found))}, which `save` did not write; "
            "choose a new or empty folder"
        )
