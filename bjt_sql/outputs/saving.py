"""Which writer a DEST needs."""

from collections.abc import Callable
from pathlib import Path

from bjt_sql.errors import InputError
from bjt_sql.outputs.atomic import check_destination
from bjt_sql.outputs.export import Export
from bjt_sql.outputs.folder import write_folder
from bjt_sql.outputs.models import write_bif, write_uai
from bjt_sql.outputs.store import write_store
from bjt_sql.sources.text import format_suffix

_MODEL_WRITERS = {".bif": write_bif, ".uai": write_uai}


def _writer(path: Path) -> Callable[[Export, Path], None]:
    if writer := _MODEL_WRITERS.get(format_suffix(path)):
        return writer
    if path.suffix.lower() == ".duckdb":
        return write_store
    if path.is_dir() or not path.suffix[1:].isalpha():
        return write_folder
    raise InputError(
        f"{path}: cannot save as {path.suffix}; give x.duckdb, x.bif, x.uai or a folder's name"
    )


def check_saving(path: Path) -> None:
    """Find a bad destination before the work that leads up to saving."""
    _writer(path)
    check_destination(path)


def save(export: Export, path: Path) -> None:
    _writer(path)(export, path)
