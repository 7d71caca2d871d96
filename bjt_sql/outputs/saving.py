"""Which writer a DEST needs."""

from pathlib import Path

from bjt_sql.errors import InputError
from bjt_sql.outputs.export import Export
from bjt_sql.outputs.folder import write_folder
from bjt_sql.outputs.models import write_bif, write_uai
from bjt_sql.outputs.store import write_store
from bjt_sql.sources.text import format_suffix

_MODEL_WRITERS = {".bif": write_bif, ".uai": write_uai}


def save(export: Export, path: Path) -> None:
    if writer := _MODEL_WRITERS.get(format_suffix(path)):
        writer(export, path)
    elif path.suffix.lower() == ".duckdb":
        write_store(export, path)
    elif path.is_dir() or not path.suffix[1:].isalpha():
        write_folder(export, path)
    else:
        raise InputError(
            f"{path}: cannot save as {path.suffix}; give x.duckdb, x.bif, x.uai or a folder's name"
        )
