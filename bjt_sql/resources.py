"""The folders `schemas/` and `datasets/`, which ship with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).parent


def folder(name: str) -> Path:
    # A wheel holds it inside the package; a checkout holds it beside the package.
    return next(place / name for place in (_PACKAGE, _PACKAGE.parent) if (place / name).is_dir())


def schema_text(name: str) -> str:
    return (folder("schemas") / name).read_text(encoding="utf-8")
