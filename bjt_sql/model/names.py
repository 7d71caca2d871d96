"""Names for places that cannot take any text: tables, columns and files."""

import re
from collections.abc import Iterable

from bjt_sql.sql import unquoted


def distinct_names(wanted: Iterable[str]) -> list[str]:
    """Keep each name, but number those that repeat an earlier one in any letter case.

    DuckDB folds the case even of quoted names, and so do some file systems.
    """
    names = [name.replace("\0", "_") or "_" for name in wanted]
    reserved = {name.lower() for name in names}
    repeats: dict[str, int] = {}
    result = []
    for name in names:
        unique, folded = name, name.lower()
        if folded in repeats:
            while unique.lower() in reserved:
                repeats[folded] += 1
                unique = f"{name}_{repeats[folded]}"
            reserved.add(unique.lower())
        repeats.setdefault(folded, 1)
        result.append(unique)
    return result


def working_name(name: str, number: int) -> str:
    """A name that recalls the user's, but is short, distinct and safe in every database."""
    stem = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:24]
    return unquoted(f"{stem if stem[:1].isalpha() else f'v{stem}'}_{number}")
