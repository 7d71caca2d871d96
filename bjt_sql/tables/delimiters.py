"""How the lines of a text file are split into cells."""

import csv
import itertools
import re
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from bjt_sql.errors import InputError
from bjt_sql.tables.byte_profiles import ByteProfile, table_suffix

if TYPE_CHECKING:
    from _csv import Reader

Row = list[str]
Record = tuple[int, Row]
"""A row, after the line on which it starts."""
_MARKS = "\t;,|"
_START_CHARACTERS, _START_LINES, _MOST_CHARACTERS = 1 << 15, 50, 1 << 26
_RULE = re.compile(r"[-=_+:|~*,;\s─-╿]*")
# One column under its name. Nothing in such a file is quoted, since its delimiter is a semicolon.
_DECIMAL_COMMAS = re.compile(r'[^,;|\t"\r\n]+(?:[\r\n]+(?:-?[0-9.]+(?:,[0-9]+)?|NA|""))+[\r\n]*')
_LIMIT_LOCK = threading.RLock()


@contextmanager
def long_cells() -> Iterator[None]:
    """The csv module has one limit for the whole process."""
    with _LIMIT_LOCK:
        limit = csv.field_size_limit(2**31 - 1)
        try:
            yield
        finally:
            csv.field_size_limit(limit)


@dataclass(frozen=True)
class Splitting:
    delimiter: str
    is_aligned: bool = False
    """Whether it takes two spaces to part cells, which may then hold single ones."""
    has_backslashes: bool = False
    """Whether a quote in a cell has a backslash before it, as R and Spark write it."""

    def reader(self, lines: Iterable[str], *, strict: bool = False) -> "Reader":
        if self.has_backslashes:
            lines = (re.sub(r'\\([\\"])', _unescaped, line) for line in lines)
        if self.is_aligned:
            lines = (re.sub("  +", "\t", line.strip(" \r\n")) + "\n" for line in lines)
        delimiter = "\t" if self.is_aligned else self.delimiter
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)

    def records(
        self, path: Path, lines: Iterable[str], *, is_whole: bool = True
    ) -> Iterator[Record]:
        # Strict reading refuses padding after a closing quote, so a sentinel finds an open quote.
        end, line, held = "\0end", 1, list[str]()

        def watched() -> Iterator[str]:
            for text in lines:
                held.append(text)
                yield text

        reader = self.reader(itertools.chain(watched(), [end]))
        for row in reader:
            if row and end in row[-1]:
                if [cell.strip() for cell in row] != [end] and is_whole:
                    raise InputError(f"{path}, line {line}: a quote is never closed; close it")
                return
            if len(held) > 1 and is_whole and not self._is_well_quoted(held):
                raise InputError(
                    f"{path}, line {line}: a quote opens a cell that would take in all up to "
                    f"line {reader.line_num}; close it, or remove it"
                )
            yield line, row
            line = reader.line_num + 1
            held.clear()

    def _is_well_quoted(self, lines: list[str]) -> bool:
        """Text after the closing quote shows two stray ones, such as inch marks."""
        padding = "" if self.delimiter == " " else " "
        try:
            return bool(list(self.reader((t.replace(padding, "") for t in lines), strict=True)))
        except csv.Error:
            return False


def _unescaped(match: re.Match[str]) -> str:
    return '""' if match[1] == '"' else match[1]


def first_lines(profile: ByteProfile) -> list[str]:
    """Enough to find the header in, and if possible not ending within a cell."""
    lines: list[str] = []
    size = quotes = 0
    with profile.lines() as file:
        for line in file:
            lines.append(line)
            size, quotes = size + len(line), quotes + line.count('"')
            is_enough = size > _START_CHARACTERS and len(lines) > _START_LINES
            if is_enough and (not quotes % 2 or len(lines) > 100 * _START_LINES):
                break
            if size > _MOST_CHARACTERS and len(lines) > 2:
                break
    return lines


def is_rule(row: Row) -> bool:
    """A line such as `----+----`. But `-` and `--` may be states."""
    text = " ".join(row)
    return bool(_RULE.fullmatch(text) and re.search(r"[-=_~*─━═]{3}|:--|--:", text))


def is_comment(row: Row) -> bool:
    return bool(row) and row[0].lstrip().startswith(("#", "//", "-- ", "% "))


def extent(row: Row) -> int:
    """How many cells it has, without the blank ones at its end."""
    return next((n for n in range(len(row), 0, -1) if row[n - 1].strip()), 0)


def splittings(path: Path, profile: ByteProfile, lines: list[str]) -> list[Splitting]:
    """The delimiters that give most of the first rows one length. Later rows settle a tie."""
    text = "".join(lines)
    if declared := re.match(r'"?sep=(.)"?\s', text):
        found = [Splitting(declared[1])]
    elif _DECIMAL_COMMAS.fullmatch(text) and "," in text:
        found = [Splitting(";")]
    else:
        found = _likeliest(path, lines, [Splitting(mark) for mark in _MARKS if mark in text])
    if not profile.has_escaped_quotes:
        return found
    escaped = [Splitting(one.delimiter, one.is_aligned, has_backslashes=True) for one in found]
    return escaped if not _parses(found[0], profile) and _parses(escaped[0], profile) else found


def _parses(splitting: Splitting, profile: ByteProfile) -> bool:
    with profile.lines() as file:
        try:
            return all(row is not None for row in splitting.reader(file, strict=True))
        except csv.Error:
            return False


def _rows(path: Path, lines: list[str], splitting: Splitting) -> list[Row]:
    return [row for _, row in splitting.records(path, lines, is_whole=False) if not is_rule(row)]


def _uncommented(rows: list[Row]) -> list[Row]:
    plain = [row for row in rows if not is_comment(row)]
    return plain if len(plain) > 1 else rows


def _likeliest(path: Path, lines: list[str], marks: list[Splitting]) -> list[Splitting]:
    agreement: dict[Splitting, tuple[int, bool]] = {}
    for mark in marks:
        rows = [row for row in _rows(path, lines, mark) if row]
        # A row that starts with # counts only if it is as long as others.
        lengths = {len(row) for row in _uncommented(rows)} - {1}
        if not (widths := Counter(len(row) for row in rows if len(row) in lengths)):
            continue
        count = max(widths.values())
        header = next(row for row in rows if widths[len(row)] == count)
        # Cells of a single column may hold any mark; then its header does not.
        if len(rows[0]) > 1 or (widths.total() > 1 and _fills_a_block(rows)):
            joined = mark.delimiter.join(header)
            is_clear = '"' not in joined and not re.fullmatch(r"([^,]*\d,\d)+[^,]*", joined)
            agreement[mark] = count, is_clear
    best = max(agreement.values(), default=(0, False))
    is_quoted = re.match(r'\s*"[^"]*" +"', lines[0]) if lines else None
    # Spaces must do far better than a clear mark, since names and titles are full of them.
    needed = 2 * best[0] if best[1] and not is_quoted else 0
    if needed < len(lines) and (spaces := _spaces(path, lines)) and spaces[0] > needed:
        return [spaces[1]]
    default = Splitting("\t" if table_suffix(path) in (".tsv", ".tab") else ",")
    return [mark for mark in agreement if agreement[mark] == best] or [default]


def _fills_a_block(rows: list[Row]) -> bool:
    """Whether the rows that it splits lie together, as a table's do between titles and footers."""
    split = [number for number, row in enumerate(rows) if len(row) > 1]
    block = _uncommented(rows[split[0] : split[-1] + 1])
    return len(split) * 4 > len(block) * 3 and len(split) * 8 > len(_uncommented(rows))


def _spaces(path: Path, lines: list[str]) -> tuple[int, Splitting] | None:
    """How many rows they part alike, unless the file is one column of text."""
    found = []
    for splitting in Splitting(" "), Splitting(" ", is_aligned=True):
        # Blank lines part a table from its titles and footers.
        blocks = itertools.groupby(
            _uncommented(_rows(path, lines, splitting)), lambda row: extent(row) > 0
        )
        tables = [list(rows) for is_filled, rows in blocks if is_filled]
        rows = max(reversed(tables), key=len, default=[])
        if splitting.is_aligned:
            rows = [row for row in rows if extent(row) > 1] if _is_split(rows) else []
        if len(rows) < 2:
            continue
        width, count = Counter(map(extent, rows[1:])).most_common(1)[0]
        is_quoted = any(re.match(r'("[^"]*"|[^"\s,]+) +"|"[^"]*" +[^\s,]', line) for line in lines)
        is_numbered = is_quoted or (rows[1][0] in ("0", "1") and rows[-1][0].isdecimal())
        is_headed = extent(rows[0]) == width or (
            extent(rows[0]) == width - 1 and (is_numbered or width > 3)
        )
        # A name that promises commas or tabs is doubted only on good evidence.
        has_fractions = all(re.fullmatch(r"-?\d*\.\d+", row[extent(row) - 1]) for row in rows[1:])
        is_evident = is_quoted or splitting.is_aligned or width > 3 or has_fractions
        is_free = table_suffix(path) not in (".csv", ".tsv")
        share = count / (len(rows) - 1)
        if width > 1 and is_headed and share >= 0.9 and (is_free or (is_evident and share == 1)):
            found.append((count + 1, splitting))
    return max(found, key=lambda pair: pair[0], default=None)


def _is_split(rows: list[Row]) -> bool:
    return sum(extent(row) > 1 for row in rows) * 2 > len(rows)
