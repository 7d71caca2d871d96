"""Finding where the table in a text file or a sheet ends, above its notes."""

import itertools
import re
from collections.abc import Sequence

from bjt_sql.tables.delimiters import Row, Splitting, extent, is_comment, is_rule
from bjt_sql.tables.headers import NUMERIC, Layout, filled

_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|gesamt(ergebnis)?)\s*(:|\(.*\))?")
_NOTE = re.compile(
    r"(?i)(sources?|notes?):\s|(generated|exported|printed|created|downloaded)(:| on| by| at)\s"
    r"|page \d+ of |end of (report|file|data)|©|[(\[]?\d+ (rows?|records?)\b"
)


def find_footer(
    lines: Sequence[str], splitting: Splitting, layout: Layout
) -> tuple[int, list[str]]:
    """How many of the last lines are not the table's, and the guesses that were made."""
    rows: list[Row] = []
    for line in reversed(lines[-60:]):
        if line.count('"') % 2:  # It may lie within a cell.
            break
        rows.insert(0, next(splitting.reader([line.replace("\x1a", "")]), []))
    start = len(rows)
    for number in reversed(range(len(rows))):
        if extent(rows[number]):
            if not _is_footer(rows, number, layout):
                break
            start = number
    # A blank row that only parts the footer from the table is no case.
    while 0 < start < len(rows) and not extent(rows[start - 1]):
        start -= 1
    prose = (row for row in rows[start:] if not (is_rule(row) or is_comment(row)))
    texts = filter(None, (" ".join(row).strip() for row in prose))
    notes = [f"{text[:40]!r} was taken for a footer" for text in itertools.islice(texts, 1)]
    for row in itertools.islice(filter(extent, reversed(rows[:start])), 1):
        label = row[filled(row)[0]].strip()
        if _TOTAL.fullmatch(label) and label not in layout.names.values():
            notes.append(
                f"the last row, {label.rstrip(':')!r}, is read as data; remove it if it adds up "
                "the others"
            )
    return len(rows) - start, notes


def _is_footer(rows: Sequence[Row], number: int, layout: Layout) -> bool:
    row, width = rows[number], layout.width
    text, cells = " ".join(row).strip(), filled(row)
    fits = len(row) >= width >= extent(row)
    if len(layout.names) == 1:
        return bool(re.fullmatch(r"\(\d+ rows?( affected)?\)", text))
    if is_rule(row) or (is_comment(row) and not fits):
        return True
    is_apart = _is_apart(rows[:number], width)
    is_note = bool(_NOTE.match(text))
    if fits:
        is_lone = len(cells) == 1 and cells[0] <= min(layout.names)
        return (is_note and (is_lone or is_apart)) or (is_lone and is_apart and text.count(" ") > 1)
    is_prose = bool(re.search(r"[^\W\d].*[ :]", row[cells[0]].strip())) and len(cells) == 1
    is_total = len(row) < width and bool(_TOTAL.fullmatch(row[cells[0]].strip()))
    return is_note or is_total or is_prose or (is_apart and not NUMERIC.fullmatch(row[0]))


def _is_apart(above: Sequence[Row], width: int) -> bool:
    """Whether a gap comes between a row and the data. Where all rows have one, none counts."""
    for number in reversed(range(len(above))):
        row = above[number]
        if not extent(row) or is_rule(row):
            is_spaced = number > 1 and extent(above[number - 1]) >= width and not above[number - 2]
            return not is_spaced
        if len(filled(row)) > 1 and len(row) >= width >= extent(row) and not _NOTE.match(row[0]):
            break
    return False
