"""Finding the table in the first rows of a text file or a sheet."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bjt_sql.errors import InputError

Row = list[str]
_DELIMITERS = "\t;,|"
_NAMELESS = re.compile(r"(Unnamed: \d+(\.\d+)?)?")


@dataclass(frozen=True)
class Layout:
    header: int
    """How many rows come before the header."""
    width: int
    names: dict[int, str]
    """Of the columns that are read, by position."""
    index: frozenset[int]
    """Columns that only number the rows."""
    title: str | None


def find_delimiter(path: Path, start: str) -> str:
    """The one that gives most rows the same number of cells."""
    if declared := re.match(r'"?sep=(.)"?\s', start):
        return declared[1]

    def agreement(delimiter: str) -> int:
        text = io.StringIO(start, newline="")
        try:
            widths = [len(row) for row in csv.reader(text, delimiter=delimiter) if row]
        except csv.Error:
            return 0
        width, rows = max(Counter(widths).items(), key=lambda pair: pair[::-1], default=(1, 0))
        # Cells of a single column may hold any mark; then its header does not.
        return rows if width > 1 and (delimiter == "," or widths[0] > 1 or rows > 1) else 0

    best = max(_DELIMITERS, key=agreement)
    return best if agreement(best) else "\t" if path.suffix.lower() == ".tsv" else ","


def _filled(row: Row) -> list[int]:
    return [position for position, cell in enumerate(row) if cell.strip()]


def find_layout(path: Path, rows: Sequence[Row], *, name_index: bool) -> Layout:
    """With `name_index`, an unnamed first column that does more than count is kept as "index"."""
    numbers = [number for number, row in enumerate(rows) if _filled(row)]
    if not numbers:
        raise InputError(f"{path}: is empty; give it a header and rows")
    start = _header(rows, numbers)
    header, body = (
        [cell.strip() for cell in rows[start]],
        [r for r in rows[start + 1 :] if _filled(r)],
    )
    if body and all(len(row) == len(header) + 1 for row in body) and _is_index(body, 0):
        header.insert(0, "")  # As R writes it.
    names, index = {}, set()
    for position, name in enumerate(header):
        if not _NAMELESS.fullmatch(name):
            names[position] = name
        elif any(position in _filled(row) for row in body):
            if not names and _is_index(body, position, consecutive=name_index):
                index.add(position)
            elif name_index and not names:
                names[position] = "index"
            else:
                raise InputError(
                    f"{path}, row {start + 1}: column {position + 1} has no name; name or remove it"
                )
    skipped = [" ".join(rows[number]).strip() for number in numbers if number < start]
    title = next((text for text in skipped if not text.startswith("sep=")), None)
    return Layout(start, len(header), names, frozenset(index), title)


def _header(rows: Sequence[Row], numbers: list[int]) -> int:
    """The first row that is no title: a title has one cell, or is short and stands apart."""
    widest = max(len(_filled(rows[number])) for number in numbers)
    for number, following in itertools.pairwise(numbers):
        filled, below = _filled(rows[number]), _filled(rows[following])
        body = [rows[later] for later in numbers if later > number]
        if widest == 1:
            is_title = rows[number][0].startswith("sep=") or len(rows[number]) < len(body[0])
        elif len(filled) == 1:
            # Over two columns, a lone name on the right heads a table with an unnamed index.
            is_title = filled[0] <= below[0] and not (widest == 2 and _is_index(body, below[0]))
        else:
            apart = any(not _filled(row) for row in rows[number : number + 6])
            is_title = apart and len(filled) < widest and not _is_index(body, below[0])
            is_title = is_title and filled[0] <= below[0] and len(rows[number]) != len(body[-1])
        if not is_title:
            return number
    return numbers[-1]


def _is_index(body: Sequence[Row], position: int, *, consecutive: bool = False) -> bool:
    cells = [row[position].strip() if position < len(row) else "" for row in body]
    if consecutive:
        return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))
    return all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)
