"""The folders `schemas/` and `datasets/`, which ship with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).parent


def folder(name: str) -> Path:
    """Return the path of the shipped folder `schemas` or `datasets`."""
    # A wheel holds the folder inside the package, and a checkout holds it beside the package.
    return next(parent / name for parent in (_PACKAGE, _PACKAGE.parent) if (parent / name).is_dir())


def schema_text(name: str) -> str:
    """Return the text of the file with this name in `schemas/`."""
    return (folder("schemas") / name).read_text(encoding="utf-8")
