"""Finding the header of a text file or a sheet, below its titles and comments."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bjt_sql.errors import InputError
from bjt_sql.model.states import NOT_OBSERVED
from bjt_sql.tables.delimiters import Record, Row, Splitting, extent, is_comment, is_rule
from bjt_sql.tables.formulas import restore
from bjt_sql.tables.numbers import rough_pattern, with_point

NAMELESS = re.compile(r"(Unnamed: \d+(\.\d+)?)?")
NUMERIC = re.compile(rf"\s*{rough_pattern(any_script=True)}\s*")
_DAY = r"\d{1,4}[-/]\d\d?([-/]\d{1,4})?"
_QUANTITY = re.compile(rf"{NUMERIC.pattern}%?|{_DAY}([ T]\d\d?:.*)?")
_TOTAL = re.compile(r"(?i)((grand |sub)?totals?|sum|summe|gesamt(ergebnis)?)\s*(:|\(.*\))?")
_NOTE = re.compile(
    r"(?i)(sources?|notes?):\s|(generated|exported|printed|created|downloaded)(:| on| by| at)\s"
    r"|page \d+ of |end of (report|file|data)|©|[(\[]?\d+ (rows?|records?)\b"
)


@dataclass(frozen=True)
class Layout:
    header: Row
    last_line: int
    """Where the last row before the data starts: the header, or a rule under it."""
    names: dict[int, str]
    """By position. Columns without a name are left out."""
    notes: list[str]
    """The guesses that were made."""
    may_be_data: bool = False
    """Whether the header looks like a row, so that rows which equal it are not repeated headers."""

    @property
    def width(self) -> int:
        return max(self.names) + 1

    @property
    def nameless(self) -> list[int]:
        return [position for position in range(self.width) if position not in self.names]


def filled(row: Row) -> list[int]:
    return [position for position, cell in enumerate(row) if cell.strip()]


def find_layout(
    path: Path, records: Sequence[Record], splitting: Splitting, lines: Sequence[str]
) -> Layout:
    rows = [[] if is_rule(row) else row for _, row in records]
    if not any(map(extent, rows)):
        raise InputError(f"{path}: is empty; give it a header and rows")
    _drop_comments(rows, splitting)
    start = header_row(rows)
    line, header = records[start][0], [cell.strip() for cell in rows[start]]
    body = [row for row in rows[start + 1 :] if extent(row) > 1 and not is_comment(row)]
    # A comment with a cell for each column might have been the header.
    titles = (
        " ".join(row).strip()
        for _, row in records[:start]
        if not (
            is_rule(row) or (is_comment(row) and extent(_unmarked(row, splitting)) != len(header))
        )
    )
    notes = []
    if title := next((text for text in titles if text and not text.startswith("sep=")), None):
        notes.append(f"{title[:40]!r} was taken for a title; the header is row {start + 1}")
    may_be_data = _looks_like_data(header, body or rows[start + 1 :])
    is_gap_below = [bool(extent(row)) for row in rows[start + 1 : start + 4]] == [False, True, True]
    stands_apart = is_gap_below and not is_rule(records[start + 1][1])
    if stands_apart and not may_be_data and _could_head(rows[start + 2], rows[start + 3 :]):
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


def _looks_like_data(header: Row, body: Sequence[Row]) -> bool:
    """Whether a row has numbers or dates like those below it, or values of its own columns."""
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
    """Whether numbers or dates, each given with the cells below it, could be their names."""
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
    """R gives them no place in the header. A trailing delimiter adds only a blank cell."""
    width = extent(header) + 1
    is_longer = all(len(row) > len(header) and extent(row) <= width for row in body)
    full = sum(extent(row) == width for row in body)
    labels = [row[0].strip() for row in body]
    is_counted = labels == [str(number + 1) for number in range(len(body))]
    is_used = full * 2 > len(body) or (is_counted and full > 1)
    return bool(header[0]) and is_longer and is_used and len(set(labels) - {""}) == len(body)


def _could_head(row: Row, below: Sequence[Row]) -> bool:
    """Names are no numbers, and do not recur in their columns."""
    cells = {(at, row[at]) for at in filled(row)}
    recurs = any(cell in cells for other in below for cell in enumerate(other))
    return not recurs and not any(NUMERIC.fullmatch(cell) for _, cell in cells)


def _unmarked(comment: Row, splitting: Splitting) -> Row:
    """NumPy writes its header as a comment."""
    return comment[1:] if splitting.delimiter == " " and comment[0] == "#" else comment


def _drop_comments(rows: list[Row], splitting: Splitting) -> None:
    """Those above the table. But one that fits it may be its header, as `# of rooms` is."""
    numbers = [number for number, row in enumerate(rows) if extent(row)]
    comments = list(itertools.takewhile(lambda number: is_comment(rows[number]), numbers))
    rest = [rows[number] for number in numbers[len(comments) :]]
    if not comments or not rest:
        return
    names = {number: _unmarked(rows[number], splitting) for number in comments}
    fitting = [n for n in comments if extent(rest[0]) <= extent(names[n]) <= max(map(len, rest))]
    is_commented = splitting.delimiter == " " or len(fitting) < len(comments)
    is_headed = _surely_heads(rest) or (is_commented and _could_head(rest[0], rest[1:]))
    for number in comments:
        if number in fitting and not is_headed:
            rows[number] = names[number]
            return
        rows[number] = []


def header_row(rows: Sequence[Row]) -> int:
    """The first row that is no title: a title has one cell, or is short and stands apart."""
    numbers = [number for number, row in enumerate(rows) if extent(row)]
    widest = max(len(filled(rows[number])) for number in numbers)
    full = next(number for number in numbers if len(filled(rows[number])) == widest)
    if full > numbers[0] and widest > 2 and _ends_a_preamble(rows, full):
        return full
    for index, (number, following) in enumerate(itertools.pairwise(numbers)):
        row, body = rows[number], [rows[later] for later in numbers[index + 1 :]]
        cells, below = filled(row), filled(rows[following])
        if widest == 1:
            # Longer rows show a title, unless they only end in a delimiter.
            is_longer = len(body[0]) > len(row) and (below[0] > 0 or len(body[0]) > len(row) + 1)
            is_title = row[0].startswith("sep=") or is_longer
        elif len(cells) == 1:
            # Over two columns, a lone name on the right heads a table with an unnamed index.
            is_title = cells[0] <= below[0] and not (widest == 2 and _is_index(body, below[0]))
            # A stray cell far down a single column starts no table.
            is_title = is_title and any(len(filled(later)) > 1 for later in body[:30])
        else:
            apart = not all(map(extent, rows[number : number + 6]))
            is_title = apart and len(cells) < widest and not _is_index(body, below[0])
            is_title = is_title and cells[0] <= below[0] and len(row) != len(body[-1])
            is_title = is_title and not _has_row_names(row, body)
            is_title = is_title or (following > number + 1 and _surely_heads(body))
        if not is_title:
            return number
    return numbers[-1]


def _surely_heads(rows: Sequence[Row]) -> bool:
    """Whether the first row is all names: over some numbers, or over columns of few states."""
    header, *body = rows
    names = [at for at in filled(header) if header[at].strip().lower() not in NOT_OBSERVED]
    columns = [[row[at] if at < len(row) else "" for row in body[:50]] for at in names]
    has_numbers = any(all(map(NUMERIC.fullmatch, column)) for column in columns)
    repeating = sum(len(set(column)) * 3 <= len(column) for column in columns)
    is_evident = (has_numbers and len(body) > 1) or (repeating > 1 and bool(body))
    return is_evident and len(names) == extent(header) and _could_head(header, body)


def _ends_a_preamble(rows: Sequence[Row], number: int) -> bool:
    """Whether it is a header under lines such as `Period,2024`."""
    row, above = rows[number], [other for other in rows[:number] if extent(other)]
    is_apart = not extent(rows[number - 1]) and number + 1 < len(rows) and extent(rows[number + 1])
    is_longer = all(len(other) + 1 < extent(row) for other in above)
    is_wider = all(extent(other) < extent(row) for other in above)
    is_clear = is_apart or _surely_heads(rows[number:])
    return bool(is_longer or (is_clear and is_wider)) and _could_head(row, rows[number + 1 :])


def _is_index(body: Sequence[Row], position: int) -> bool:
    cells = [row[position].strip() if position < len(row) else "" for row in body]
    return all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells)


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
