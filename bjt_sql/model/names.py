"""Names for places that cannot take any text: tables, columns and files."""

from collections.abc import Iterable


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
