"""The files of `schemas/`, which define the manifest and the store."""

from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


def schema_text(name: str) -> str:
    # A wheel holds the folder inside the package; a checkout holds it beside the package.
    folder = next(f for f in (_PACKAGE / "schemas", _PACKAGE.parent / "schemas") if f.is_dir())
    return (folder / name).read_text(encoding="utf-8")
