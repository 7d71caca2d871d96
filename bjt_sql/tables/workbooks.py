"""The rows of an Excel workbook, as the text that a CSV file would hold."""

import itertools
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bjt_sql.errors import InputError, listing, warn
from bjt_sql.files.text_files import MAX_TEXT_BYTES, unreadable
from bjt_sql.model.states import fold, label_of
from bjt_sql.tables.delimiters import Row, extent
from bjt_sql.tables.headers import NUMERIC, filled, header_row

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
_START_ROWS = 2000
_VALUE = re.compile(rb"[<:](?:v|t|t xml:space=\"preserve\")>[^<\s]")
_UNCALCULATED = re.compile(rb'<c (?![^>]*t="str")[^>]*><f>[^<]*</f>(?:<v ?/>|<v></v>|</c>)')
# Excel's escape for a control character, which openpyxl leaves. Others, such as _x0020_, are text.
_CONTROL = re.compile("_x(00[01][0-9A-Fa-f])_")
_MERGE = re.compile(rb"[<:]mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")


@dataclass(frozen=True)
class _Merge:
    rows: range
    columns: range


def workbook_rows(path: Path, name: str | None) -> Iterator[Row]:
    """Those of the named sheet, or else of the visible one with the most cells filled."""
    import openpyxl  # It is slow to import.

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > 4 * MAX_TEXT_BYTES:
                raise InputError(f"{path}: is too large a workbook; save it as CSV or Parquet")
        book = openpyxl.load_workbook(path, read_only=True, data_only=True)
        try:
            sheet, merges = _chosen(path, book.worksheets, name)
            with sheet._get_source() as source:
                if any(map(_UNCALCULATED.search, iter(lambda: source.read(1 << 22), b""))):
                    warn(f"{path}: has formulas without values; save it from a spreadsheet first")
            sheet.reset_dimensions()  # Some programs record them wrongly.
            cells = sheet.iter_rows(values_only=True)
            rows = (list(map(_cell_text, row)) for row in cells)
            yield from _unmerged(rows, merges)
        finally:
            book.close()
    except (InputError, Warning):
        raise
    except FileNotFoundError as error:
        raise unreadable(path, error) from error
    except Exception as error:  # openpyxl has no error class of its own for a damaged file.
        raise InputError(f"{path}: is not a whole workbook ({error}); save it again") from error


def _cell_text(cell: object) -> str:
    if isinstance(cell, str) and "_x00" in cell:
        return _CONTROL.sub(lambda found: chr(int(found[1], 16)), cell)
    return "" if cell is None else label_of(cell)


def _chosen(path: Path, sheets: list[Any], name: str | None) -> tuple[Any, list[_Merge]]:
    if name is not None:
        if not (named := [sheet for sheet in sheets if fold(sheet.title) == fold(str(name))]):
            titles = listing([sheet.title for sheet in sheets], 50)
            raise InputError(f"{path}: has no sheet {name!r}; choose from {titles}")
        return named[0], _contents(named[0])[1]
    contents = {sheet: _contents(sheet) for sheet in sheets}
    used = [sheet for sheet in sheets if contents[sheet][0]] or sheets[:1]
    visible = [sheet for sheet in used if sheet.sheet_state == "visible"] or used
    largest = max(visible, key=lambda sheet: contents[sheet][0])
    if len(visible) > 1:
        warn(
            f"{path}: has {len(visible)} sheets; only {largest.title!r} was read, and --sheet "
            "chooses another"
        )
    return largest, contents[largest][1]


def _contents(sheet: Any) -> tuple[int, list[_Merge]]:
    """How many cells are filled, and which are merged. openpyxl would load them all to tell."""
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
    return row + [""] * (width - len(row))


def _unmerged(rows: Iterator[Row], merges: list[_Merge]) -> Iterator[Row]:
    """Rows of one length, under a header of one row."""
    start = list(itertools.islice(rows, _START_ROWS))
    width = max(map(len, start), default=0)
    start = [_padded(row, width) if row else [] for row in start]
    below = 0
    names: Row = []
    if merges and any(map(extent, start)):
        top, below, names = _joined_header(start, merges)
        # Empty lines stand in for the header's other rows, so that rows keep their numbers.
        yield from (*start[:top], *[[]] * (below - top - 1), names)
    body = (_padded(row, width) if row else [] for row in itertools.chain(start[below:], rows))
    yield from _spread(enumerate(body, below), merges, names)


def _joined_header(rows: list[Row], merges: list[_Merge]) -> tuple[int, int, Row]:
    """Its first row, the row below it, and names such as `sales_2024` for cells under a group."""
    starting = defaultdict(list)
    for merge in merges:
        starting[merge.rows.start].append(merge)

    def is_indexed(merge: _Merge) -> bool:
        under, *later = (row[: merge.columns.start] for row in rows[merge.rows.stop :][:3])
        return not extent(under) and any(map(extent, later))

    def groups(number: int) -> list[_Merge]:
        """The merged cells of a row that have several names under them."""
        return [
            merge
            for merge in starting[number]
            if merge.rows.stop < len(rows)
            and len(set(filled(rows[merge.rows.stop])) & set(merge.columns)) > 1
            # One alone is a title, unless it leaves room for an index that is not yet named.
            and (len(filled(rows[number])) > 1 or is_indexed(merge))
        ]

    top = header_row(rows)
    top = next((n for n in range(top) if groups(n) and all(map(extent, rows[n:top]))), top)
    below = number = top
    while number <= below:
        ends = [merge.rows.stop - 1 for merge in starting[number]]
        below = max([below, *ends, *(merge.rows.stop for merge in groups(number))])
        number += 1
    levels = [_padded(row, len(rows[top])) for row in rows[top : below + 1]]
    for number, level in enumerate(levels, top):
        for merge in groups(number):
            for at in merge.columns[: len(level) - merge.columns.start]:
                level[at] = level[merge.columns.start]
    names = ["_".join(filter(None, parts)) for parts in zip(*levels, strict=True)]
    if groups(top) and below + 1 < len(rows):
        # pandas gives the names of the index a row of their own, even if there are none.
        index, first = rows[below + 1], min(merge.columns.start for merge in groups(top))
        is_own = all(len(merge.rows) == 1 for merge in starting[top])
        if is_own and extent(index) <= first and not any(map(NUMERIC.fullmatch, index)):
            below += 1
            for at, name in enumerate(_padded(index, first)[:first]):
                # The names of the levels stand over the first column.
                is_levels = at == 0 and all(level[at] for level in levels)
                names[at] = name if name or is_levels else names[at]
    return top, below + 1, names


def _spread(rows: Iterable[tuple[int, Row]], merges: list[_Merge], names: Row) -> Iterator[Row]:
    """Each cell of a merged range has its value. But a note across the table stays one cell."""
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
            is_note = len(merge.columns) > 1 and len(filled(row)) <= 1
            if not is_note:
                for at in filter(merge.columns.__contains__, range(len(names))):
                    row[at] = value if names[at] or at == merge.columns.start else row[at]
        yield row
