"""The rows of an Excel workbook, as the text that a CSV file would hold."""

import itertools
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bjt_sql.errors import InputError, some_names, warn
from bjt_sql.files.text_files import MAX_TEXT_BYTES, unreadable
from bjt_sql.model.states import fold, label_of
from bjt_sql.tables.delimiters import Row, used_width
from bjt_sql.tables.headers import NUMERIC, filled_positions, find_header_row

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_START_ROWS = 2000
"""How many of a sheet's first rows decide its width and header."""
_VALUE = re.compile(rb"[<:](?:v|t|t xml:space=\"preserve\")>[^<\s]")
"""The XML of a filled cell."""
_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f>[^<]*</f>(?:<v ?/>|<v></v>|</c>)')
"""The XML of a cell with a formula and no value."""
_CONTROL = re.compile("_x(00[01][0-9A-Fa-f])_")
"""Excel's escape for a control character, which openpyxl leaves. Others, such as _x0020_,
are text.
"""
_MERGE = re.compile(rb"[<:]mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
"""The XML of a range of merged cells."""


@dataclass(frozen=True)
class _Merge:
    """A range of merged cells, with rows and columns counted from 0."""

    rows: range
    columns: range


def workbook_rows(path: Path, name: str | None) -> Iterator[Row]:
    """Yield the rows of the sheet `name`, or if that is None of the fullest visible sheet."""
    import openpyxl  # This library is slow to import.

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > 4 * MAX_TEXT_BYTES:
                raise InputError(f"{path}: is too large a workbook; save it as CSV or Parquet")
        book = openpyxl.load_workbook(path, read_only=True, data_only=True)
        try:
            sheet, merges = _choose_sheet(path, book.worksheets, name)
            with sheet._get_source() as source:
                if any(map(_UNCALCULATED.search, iter(lambda: source.read(1 << 22), b""))):
                    warn(f"{path}: has formulas without values; save it from a spreadsheet first")
            sheet.reset_dimensions()  # Some programs record a sheet's size wrongly.
            cells = sheet.iter_rows(values_only=True)
            rows = (list(map(_cell_text, row)) for row in cells)
            yield from _unmerge(rows, merges)
        finally:
            book.close()
    except (InputError, Warning):
        raise
    except FileNotFoundError as error:
        raise unreadable(path, error) from error
    except Exception as error:  # openpyxl has no error class of its own for a damaged file.
        raise InputError(f"{path}: is not a whole workbook ({error}); save it again") from error


def _cell_text(cell: object) -> str:
    """Return the value that openpyxl gives for a cell as text, which is empty for None."""
    if isinstance(cell, str) and "_x00" in cell:
        return _CONTROL.sub(lambda found: chr(int(found[1], 16)), cell)
    return "" if cell is None else label_of(cell)


def _choose_sheet(path: Path, sheets: list[Any], name: str | None) -> tuple[Any, list[_Merge]]:
    """Return the sheet to read, and its merged ranges.

    Without a `name`, that is the visible sheet with the most cells filled, and a warning says if
    there are others.
    """
    if name is not None:
        if not (named := [sheet for sheet in sheets if fold(sheet.title) == fold(str(name))]):
            titles = some_names([sheet.title for sheet in sheets], 50)
            raise InputError(f"{path}: has no sheet {name!r}; choose from {titles}")
        return named[0], _inspect_sheet(named[0])[1]
    contents = {sheet: _inspect_sheet(sheet) for sheet in sheets}
    used = [sheet for sheet in sheets if contents[sheet][0]] or sheets[:1]
    visible = [sheet for sheet in used if sheet.sheet_state == "visible"] or used
    largest = max(visible, key=lambda sheet: contents[sheet][0])
    if len(visible) > 1:
        warn(
            f"{path}: has {len(visible)} sheets; only {largest.title!r} was read, and --sheet "
            "chooses another"
        )
    return largest, contents[largest][1]


def _inspect_sheet(sheet: Any) -> tuple[int, list[_Merge]]:
    """Return how many of a sheet's cells are filled, and its merged ranges.

    This searches the XML, since openpyxl would load every cell to tell.
    """
    from openpyxl.utils import range_boundaries

    count, merges, rest = 0, [], b""
    with sheet._get_source() as source:
        while chunk := source.read(1 << 22):
            text, mark, after = (rest + chunk).rpartition(b"<")
            count, rest = count + len(_VALUE.findall(text)), mark + after
            for cells in _MERGE.findall(text):
                left, top, right, bottom = (n or 1 for n in range_boundaries(cells.decode()))
                merges.append(_Merge(range(top - 1, bottom), range(left - 1, right)))
    return count, merges


def _padded(row: Row, width: int) -> Row:
    """Return a row with empty cells added, up to `width`."""
    return row + [""] * (width - len(row))


def _unmerge(rows: Iterator[Row], merges: list[_Merge]) -> Iterator[Row]:
    """Yield a sheet's rows without merged cells: padded to one width, under a header of one row."""
    first_rows = list(itertools.islice(rows, _START_ROWS))
    width = max(map(len, first_rows), default=0)
    first_rows = [_padded(row, width) if row else [] for row in first_rows]
    body_start = 0
    names: Row = []
    if merges and any(map(used_width, first_rows)):
        top, body_start, names = _join_header(first_rows, merges)
        # Empty lines stand in for the header's other rows, so that rows keep their numbers.
        yield from first_rows[:top]
        yield from ([] for _ in range(body_start - top - 1))
        yield names
    body = (
        _padded(row, width) if row else [] for row in itertools.chain(first_rows[body_start:], rows)
    )
    yield from _fill_merges(enumerate(body, body_start), merges, names)


def _join_header(rows: list[Row], merges: list[_Merge]) -> tuple[int, int, Row]:
    """Join a header of several rows into one, with names such as `sales_2024` under a merged cell.

    Return the index of the header's first row, that of the first row below it, and the names.
    """
    merges_by_row = defaultdict(list)
    for merge in merges:
        merges_by_row[merge.rows.start].append(merge)

    def leaves_room_for_index(merge: _Merge) -> bool:
        """Whether the columns left of the merge are blank in the next row, and then filled."""
        under, *later = (row[: merge.columns.start] for row in rows[merge.rows.stop :][:3])
        return not used_width(under) and any(map(used_width, later))

    def group_headings(number: int) -> list[_Merge]:
        """Return the merged cells that start in row `number` and have several names under them."""
        return [
            merge
            for merge in merges_by_row[number]
            if merge.rows.stop < len(rows)
            and len(set(filled_positions(rows[merge.rows.stop])) & set(merge.columns)) > 1
            # A lone cell is a title, unless it leaves room for an index that is not yet named.
            and (len(filled_positions(rows[number])) > 1 or leaves_room_for_index(merge))
        ]

    top = find_header_row(rows)
    top = next(
        (n for n in range(top) if group_headings(n) and all(map(used_width, rows[n:top]))), top
    )
    below = number = top
    while number <= below:
        ends = [merge.rows.stop - 1 for merge in merges_by_row[number]]
        below = max([below, *ends, *(merge.rows.stop for merge in group_headings(number))])
        number += 1
    levels = [_padded(row, len(rows[top])) for row in rows[top : below + 1]]
    for number, level in enumerate(levels, top):
        for merge in group_headings(number):
            for position in merge.columns[: len(level) - merge.columns.start]:
                level[position] = level[merge.columns.start]
    names = ["_".join(filter(None, parts)) for parts in zip(*levels, strict=True)]
    if group_headings(top) and below + 1 < len(rows):
        # pandas gives the names of the index a row of their own, even if there are none.
        index, first = rows[below + 1], min(merge.columns.start for merge in group_headings(top))
        has_flat_merges = all(len(merge.rows) == 1 for merge in merges_by_row[top])
        if (
            has_flat_merges
            and used_width(index) <= first
            and not any(map(NUMERIC.fullmatch, index))
        ):
            below += 1
            for position, name in enumerate(_padded(index, first)[:first]):
                # The names of the levels stand over the first column.
                is_levels = position == 0 and all(level[position] for level in levels)
                names[position] = name if name or is_levels else names[position]
    return top, below + 1, names


def _fill_merges(
    rows: Iterable[tuple[int, Row]], merges: list[_Merge], names: Row
) -> Iterator[Row]:
    """Yield the rows, each given after its index, with a merged range's value in all its cells.

    A note across the table stays one cell, and no value spreads sideways into a column without a
    name.
    """
    waiting = sorted(merges, key=lambda merge: -merge.rows.start)
    active: list[tuple[_Merge, str]] = []
    for number, row in rows:
        active = [(merge, value) for merge, value in active if number in merge.rows]
        while waiting and waiting[-1].rows.start <= number:
            if (merge := waiting.pop()).rows.start == number and merge.columns.start < len(row):
                active.append((merge, row[merge.columns.start]))
        if active:
            row = _padded(row, len(names))
        for merge, value in active:
            is_note = len(merge.columns) > 1 and len(filled_positions(row)) <= 1
            if not is_note:
                for position in filter(merge.columns.__contains__, range(len(names))):
                    if names[position] or position == merge.columns.start:
                        row[position] = value
        yield row
