"""Finding where the table lies in a text file or a sheet: below titles and comments, above
notes.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bjt_sql.errors import InputError
from bjt_sql.model.states import NOT_OBSERVED
from bjt_sql.tables.delimiters import Record, Row, Splitting, is_comment, is_rule, used_width
from bjt_sql.tables.formulas import restore
from bjt_sql.tables.numbers import rough_pattern, with_point

NAMELESS = re.compile(r"(Unnamed: \d+(\.\d+)?)?")
"""A header cell that gives no name: it is empty, or pandas' stand-in for an empty one."""
NUMERIC = re.compile(rf"\s*{rough_pattern(any_script=True)}\s*")
_DAY = r"\d{1,4}[-/]\d\d?([-/]\d{1,4})?"
_QUANTITY = re.compile(rf"{NUMERIC.pattern}%?|{_DAY}([ T]\d\d?:.*)?")
"""A number, percentage or date."""
_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|gesamt(ergebnis)?)\s*(:|\(.*\))?")
"""The label of a row of totals."""
_NOTE = re.compile(
    r"(?i)(sources?|notes?):\s|(generated|exported|printed|created|downloaded)(:| on| by| at)\s"
    r"|page \d+ of |end of (report|file|data)|©|[(\[]?\d+ (rows?|records?)\b"
)
"""The start of a note under a table, such as "Source: " or "(12 rows)"."""


@dataclass(frozen=True)
class Layout:
    """Where a table starts in its file, and what its columns are called."""

    header: Row
    """The header's cells as the file has them."""
    last_line: int
    """The number of the line, from 1, on which the last row before the data starts: the header, or
    a rule under it.
    """
    names: dict[int, str]
    """The names of the columns by position. Columns without a name are left out."""
    notes: list[str]
    """Warnings for the user of the guesses that were made."""
    may_be_data: bool = False
    """Whether the header looks like a row, so that rows which equal it are not repeated headers."""

    @property
    def width(self) -> int:
        """The number of columns up to the last that has a name."""
        return max(self.names) + 1

    @property
    def nameless(self) -> list[int]:
        """The positions, within `width`, of the columns without a name."""
        return [position for position in range(self.width) if position not in self.names]


def filled_positions(row: Row) -> list[int]:
    """Return the positions of a row's cells that are not blank."""
    return [position for position, cell in enumerate(row) if cell.strip()]


def find_layout(
    path: Path, records: Sequence[Record], splitting: Splitting, lines: Sequence[str]
) -> Layout:
    """Find the header among a file's first `records`, which `splitting` has made of `lines`.

    Raise InputError if the file is empty, or no column has a name.
    """
    rows = [[] if is_rule(row) else row for _, row in records]
    if not any(map(used_width, rows)):
        raise InputError(f"{path}: is empty; give it a header and rows")
    _blank_leading_comments(rows, splitting)
    start = find_header_row(rows)
    line, header = records[start][0], [cell.strip() for cell in rows[start]]
    body = [row for row in rows[start + 1 :] if used_width(row) > 1 and not is_comment(row)]
    notes = []
    if title := _first_title(records[:start], splitting, len(header)):
        notes.append(f"{title[:40]!r} was taken for a title; the header is row {start + 1}")
    may_be_data = _looks_like_data(header, body or rows[start + 1 :])
    is_gap_below = [bool(used_width(row)) for row in rows[start + 1 : start + 4]] == [
        False,
        True,
        True,
    ]
    stands_apart = is_gap_below and not is_rule(records[start + 1][1])
    if stands_apart and not may_be_data and _could_be_header(rows[start + 2], rows[start + 3 :]):
        notes.append(f"line {line} was taken for the header; if it is a title, remove it")
    if _has_row_names(header, body):
        # Unquoted commas within cells also make rows too long.
        is_clear = splitting.delimiter != "," or lines[records[-1][0] - 1].startswith('"')
        if is_clear or _is_index(body, 0):
            header.insert(0, "")
            if not is_clear:
                notes.append(
                    "the header is one name short; the first column was taken for an index"
                )
    names = {at: restore(name) for at, name in enumerate(header) if not NAMELESS.fullmatch(name)}
    if not names:
        raise InputError(f"{path}, line {line}: no column has a name; name them")
    if start + 1 < len(records) and is_rule(records[start + 1][1]):
        line = records[start + 1][0]
    return Layout(records[start][1], line, names, notes, may_be_data)


def _first_title(above: Sequence[Record], splitting: Splitting, width: int) -> str | None:
    """Return the first text above the header whose loss deserves a warning, or None.

    A comment does only if it has `width` cells, since it might then have been the header.
    """
    for _, row in above:
        is_remark = is_comment(row) and used_width(_without_comment_sign(row, splitting)) != width
        text = " ".join(row).strip()
        if text and not (is_rule(row) or is_remark or text.startswith("sep=")):
            return text
    return None


def _looks_like_data(header: Row, body: Sequence[Row]) -> bool:
    """Whether the header has numbers or dates like those below it, or values of its own columns."""
    # A row that equals the header may be the header again, and so proves nothing.
    others = [row for row in body if [cell.strip(' \t"\ufeff') for cell in row] != header]
    columns = [{row[at].strip() for row in others if at < len(row)} for at in range(len(header))]
    columns = [{cell for cell in cells if cell.lower() not in NOT_OBSERVED} for cells in columns]
    pairs = [(name, cells) for name, cells in zip(header, columns, strict=True) if name and cells]
    if quantities := [pair for pair in pairs if all(map(_QUANTITY.fullmatch, pair[1]))]:
        are_named = not all(_QUANTITY.fullmatch(name) for name, _ in quantities)
        return not (are_named or _are_headings(quantities, header))
    # Files that were joined repeat their header, but seldom in more than one row of four.
    is_frequent = len(body) - len(others) > max(len(body) / 4, 2)
    recurring = sum(name in cells for name, cells in pairs)
    return len(header) > 1 and recurring + is_frequent >= (2 if len(header) < 4 else 3)


def _are_headings(quantities: Sequence[tuple[str, set[str]]], header: Row) -> bool:
    """Whether numbers or dates in the header could be real names, such as years or a rising series.

    `quantities` has the header cell and the distinct cells of each column of numbers or dates.
    """
    names = [name for name, _ in quantities]
    if not header[0] or all(re.fullmatch(r"(19|20)\d\d", name) for name in names):
        return True
    if len(names) == len(header):
        return any(names == [str(n + start) for n in range(len(names))] for start in (0, 1))
    if dates := [cells for name, cells in quantities if re.match(_DAY, name)]:
        return not any(re.match(_DAY, cell) for cells in dates for cell in cells)
    if len(names) < 2 or header[0] in names:
        return False
    try:
        numbers = [float(with_point(name.rstrip("%"))) for name in names]
    except ValueError:
        return False
    is_series = sorted(set(numbers)) in (numbers, numbers[::-1])
    # Any two numbers are a series, so those must also be unlike their cells.
    are_alike = all(len(name) in map(len, cells) for name, cells in quantities)
    return is_series and (len(names) > 2 or not are_alike)


def _has_row_names(header: Row, body: Sequence[Row]) -> bool:
    """Whether each row starts with a distinct name for which the header has no cell, as R writes.

    A trailing delimiter also makes rows longer, but adds only a blank cell.
    """
    width = used_width(header) + 1
    is_longer = all(len(row) > len(header) and used_width(row) <= width for row in body)
    full = sum(used_width(row) == width for row in body)
    labels = [row[0].strip() for row in body]
    is_counted = labels == [str(number + 1) for number in range(len(body))]
    is_used = full * 2 > len(body) or (is_counted and full > 1)
    return bool(header[0]) and is_longer and is_used and len(set(labels) - {""}) == len(body)


def _could_be_header(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row could be names: no cell is a number, or recurs in its column below."""
    cells = {(at, row[at]) for at in filled_positions(row)}
    recurs = any(cell in cells for other in below for cell in enumerate(other))
    return not recurs and not any(NUMERIC.fullmatch(cell) for _, cell in cells)


def _without_comment_sign(comment: Row, splitting: Splitting) -> Row:
    """Return a comment's cells without the lone `#` that NumPy puts before its header."""
    return comment[1:] if splitting.delimiter == " " and comment[0] == "#" else comment


def _blank_leading_comments(rows: list[Row], splitting: Splitting) -> None:
    """Replace the comments above the table by empty rows, in place.

    A comment as wide as the table is kept as its header, as `# of rooms` is, unless the row after
    the comments looks like the header.
    """
    numbers = [number for number, row in enumerate(rows) if used_width(row)]
    comments = list(itertools.takewhile(lambda number: is_comment(rows[number]), numbers))
    rest = [rows[number] for number in numbers[len(comments) :]]
    if not comments or not rest:
        return
    names = {number: _without_comment_sign(rows[number], splitting) for number in comments}
    fitting = [
        n for n in comments if used_width(rest[0]) <= used_width(names[n]) <= max(map(len, rest))
    ]
    is_commented = splitting.delimiter == " " or len(fitting) < len(comments)
    is_headed = _starts_with_header(rest) or (is_commented and _could_be_header(rest[0], rest[1:]))
    for number in comments:
        if number in fitting and not is_headed:
            rows[number] = names[number]
            return
        rows[number] = []


def find_header_row(rows: Sequence[Row]) -> int:
    """Return the index of the first row that is no title. Some row must be filled.

    A title has one cell, or is short and stands apart.
    """
    numbers = [number for number, row in enumerate(rows) if used_width(row)]
    widest = max(len(filled_positions(rows[number])) for number in numbers)
    first_widest = next(
        number for number in numbers if len(filled_positions(rows[number])) == widest
    )
    if first_widest > numbers[0] and widest > 2 and _ends_a_preamble(rows, first_widest):
        return first_widest
    for index, (number, following) in enumerate(itertools.pairwise(numbers)):
        row, body = rows[number], [rows[later] for later in numbers[index + 1 :]]
        cells, below = filled_positions(row), filled_positions(rows[following])
        if widest == 1:
            # Longer rows show a title, unless they only end in a delimiter.
            is_longer = len(body[0]) > len(row) and (below[0] > 0 or len(body[0]) > len(row) + 1)
            is_title = row[0].startswith("sep=") or is_longer
        elif len(cells) == 1:
            # Over two columns, a lone name on the right heads a table with an unnamed index.
            is_title = cells[0] <= below[0] and not (widest == 2 and _is_index(body, below[0]))
            # A stray cell far down a single column starts no table.
            is_title = is_title and any(len(filled_positions(later)) > 1 for later in body[:30])
        else:
            is_near_gap = not all(map(used_width, rows[number : number + 6]))
            is_short = len(cells) < widest and cells[0] <= below[0] and len(row) != len(body[-1])
            # A header is short too, if it leaves an index or row names unnamed.
            is_title = (
                is_near_gap
                and is_short
                and not (_is_index(body, below[0]) or _has_row_names(row, body))
            ) or (following > number + 1 and _starts_with_header(body))
        if not is_title:
            return number
    return numbers[-1]


def _starts_with_header(rows: Sequence[Row]) -> bool:
    """Whether the first row is surely a header: all names, over numbers or repeating states."""
    header, *body = rows
    names = [
        at for at in filled_positions(header) if header[at].strip().lower() not in NOT_OBSERVED
    ]
    columns = [[row[at] if at < len(row) else "" for row in body[:50]] for at in names]
    has_numbers = any(all(map(NUMERIC.fullmatch, column)) for column in columns)
    repeating = sum(len(set(column)) * 3 <= len(column) for column in columns)
    is_evident = (has_numbers and len(body) > 1) or (repeating > 1 and bool(body))
    return is_evident and len(names) == used_width(header) and _could_be_header(header, body)


def _ends_a_preamble(rows: Sequence[Row], number: int) -> bool:
    """Whether `rows[number]` is a header under narrower lines such as `Period,2024`."""
    row, above = rows[number], [other for other in rows[:number] if used_width(other)]
    is_apart = (
        not used_width(rows[number - 1]) and number + 1 < len(rows) and used_width(rows[number + 1])
    )
    is_longer = all(len(other) + 1 < used_width(row) for other in above)
    is_wider = all(used_width(other) < used_width(row) for other in above)
    is_clear = is_apart or _starts_with_header(rows[number:])
    return bool(is_longer or (is_clear and is_wider)) and _could_be_header(row, rows[number + 1 :])


def _is_index(body: Sequence[Row], position: int) -> bool:
    """Whether the column at `position` holds distinct whole numbers, as an index does."""
    cells = [row[position].strip() if position < len(row) else "" for row in body]
    return all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)


def find_footer(
    lines: Sequence[str], splitting: Splitting, layout: Layout
) -> tuple[int, list[str]]:
    """Return how many of a file's last `lines` are not the table's, and warnings for the user.

    The warnings name the text that was taken for a footer, and a last row that looks like totals.
    """
    rows: list[Row] = []
    for line in reversed(lines[-60:]):
        if line.count('"') % 2:  # The line may lie within a quoted cell.
            break
        rows.insert(0, next(splitting.reader([line.replace("\x1a", "")]), []))
    start = len(rows)
    for number in reversed(range(len(rows))):
        if used_width(rows[number]):
            if not _is_footer(rows, number, layout):
                break
            start = number
    # A blank row that only parts the footer from the table is no case.
    while 0 < start < len(rows) and not used_width(rows[start - 1]):
        start -= 1
    notes = []
    prose = (" ".join(row).strip() for row in rows[start:] if not (is_rule(row) or is_comment(row)))
    if text := next(filter(None, prose), None):
        notes.append(f"{text[:40]!r} was taken for a footer")
    if last_row := next(filter(used_width, reversed(rows[:start])), None):
        label = last_row[filled_positions(last_row)[0]].strip()
        if _TOTAL.fullmatch(label) and label not in layout.names.values():
            notes.append(
                f"the last row, {label.rstrip(':')!r}, is read as data; remove it if it adds up "
                "the others"
            )
    return len(rows) - start, notes


def _is_footer(rows: Sequence[Row], number: int, layout: Layout) -> bool:
    """Whether `rows[number]`, which is not blank, is no data but a rule, comment, note or total."""
    row, width = rows[number], layout.width
    text, cells = " ".join(row).strip(), filled_positions(row)
    fits = len(row) >= width >= used_width(row)
    if len(layout.names) == 1:
        return bool(re.fullmatch(r"\(\d+ rows?( affected)?\)", text))
    if is_rule(row) or (is_comment(row) and not fits):
        return True
    is_apart = _follows_gap(rows[:number], width)
    is_note = bool(_NOTE.match(text))
    if fits:
        is_lone = len(cells) == 1 and cells[0] <= min(layout.names)
        return (is_note and (is_lone or is_apart)) or (is_lone and is_apart and text.count(" ") > 1)
    is_prose = bool(re.search(r"[^\W\d].*[ :]", row[cells[0]].strip())) and len(cells) == 1
    is_total = len(row) < width and bool(_TOTAL.fullmatch(row[cells[0]].strip()))
    return is_note or is_total or is_prose or (is_apart and not NUMERIC.fullmatch(row[0]))


def _follows_gap(above: Sequence[Row], width: int) -> bool:
    """Whether a blank row or rule comes between the data and the row that follows those `above`.

    Where the rows of data have blank lines between them too, a gap does not count.
    """
    for number in reversed(range(len(above))):
        row = above[number]
        if not used_width(row) or is_rule(row):
            is_spaced = (
                number > 1 and used_width(above[number - 1]) >= width and not above[number - 2]
            )
            return not is_spaced
        if (
            len(filled_positions(row)) > 1
            and len(row) >= width >= used_width(row)
            and not _NOTE.match(row[0])
        ):
            break
    return False
