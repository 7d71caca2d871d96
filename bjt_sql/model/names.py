"""Names for tables, columns and files, which cannot be just any text."""

import re
from collections.abc import Iterable

from bjt_sql.sql import unquoted


def distinct_names(wanted: Iterable[str]) -> list[str]:
    """Return the names, with a number after each that repeats an earlier one in any letter case.

    So x, X and x become x, X_2 and x_3. DuckDB folds the case even of quoted names, and so do some
    file systems. An empty name, and a NUL in a name, become an underscore.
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
    """Return an identifier that recalls a user's name, such as `wet_grass_3` for "Wet grass".

    It is short, needs no quotes in any database, and is made distinct by `number`.
    """
    stem = safe_stem(name)
    return unquoted(f"{stem}_{number}" if stem[:1].isalpha() else f"v{stem}_{number}")


def safe_stem(name: str) -> str:
    """Return a name cut down to at most 24 lower-case ASCII letters, digits and underscores."""
    return re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:24]
