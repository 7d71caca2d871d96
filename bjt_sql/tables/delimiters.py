"""How the lines of a text file are split into cells, and which delimiter a file has."""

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
"""The number of the line on which a row starts, from 1, and the row."""
_DELIMITERS = "\t;,|"
_START_CHARACTERS = 1 << 15
_START_LINES = 50
"""The sample of a file's first lines has more than this many characters, and this many lines."""
_MOST_CHARACTERS = 1 << 26
"""The size at which that sample ends, even if it has only a few lines."""
_RULE = re.compile(r"[-=_+:|~*,;\s─-╿]*")
_DECIMAL_COMMAS = re.compile(r'[^,;|\t"\r\n]+(?:[\r\n]+(?:-?[0-9.]+(?:,[0-9]+)?|NA|""))+[\r\n]*')
"""A single column of numbers with decimal commas, under its name. The numbers are not quoted, since
the delimiter of such a file is a semicolon.
"""
_LIMIT_LOCK = threading.RLock()


@contextmanager
def allowing_long_cells() -> Iterator[None]:
    """Lift the csv module's limit on the size of a cell, for the length of the block.

    The limit is shared by the whole process, so a lock is held meanwhile.
    """
    with _LIMIT_LOCK:
        limit = csv.field_size_limit(2**31 - 1)
        try:
            yield
        finally:
            csv.field_size_limit(limit)


@dataclass(frozen=True)
class Splitting:
    """One way to split lines into cells."""

    delimiter: str
    is_aligned: bool = False
    """Whether it takes two or more spaces to separate cells, which may then hold single ones."""
    has_backslashes: bool = False
    """Whether a quote in a cell has a backslash before it, as R and Spark write it."""

    def reader(self, lines: Iterable[str], *, strict: bool = False) -> "Reader":
        """Return a csv reader that splits the lines in this way."""
        if self.has_backslashes:
            lines = (re.sub(r'\\([\\"])', _unescape, line) for line in lines)
        if self.is_aligned:
            lines = (re.sub("  +", "\t", line.strip(" \r\n")) + "\n" for line in lines)
        delimiter = "\t" if self.is_aligned else self.delimiter
        return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)

    def records(
        self, path: Path, lines: Iterable[str], *, is_whole: bool = True
    ) -> Iterator[Record]:
        """Yield each row with the number of its first line.

        With `is_whole`, a stray or unclosed quote raises InputError, which names `path`. Otherwise
        the lines are only the start of the file, and a row that they cut short is dropped.
        """
        # Strict reading refuses padding after a closing quote, so a sentinel finds an open quote.
        sentinel = "\0end"
        line = 1
        row_lines: list[str] = []

        def recording_lines() -> Iterator[str]:
            """Yield the lines, and note in `row_lines` those that the current row has taken."""
            for text in lines:
                row_lines.append(text)
                yield text

        reader = self.reader(itertools.chain(recording_lines(), [sentinel]))
        for row in reader:
            if row and sentinel in row[-1]:
                if [cell.strip() for cell in row] != [sentinel] and is_whole:
                    raise InputError(f"{path}, line {line}: a quote is never closed; close it")
                return
            if len(row_lines) > 1 and is_whole and not self._is_well_quoted(row_lines):
                raise InputError(
                    f"{path}, line {line}: a quote opens a cell that would take in all up to "
                    f"line {reader.line_num}; close it, or remove it"
                )
            yield line, row
            line = reader.line_num + 1
            row_lines.clear()

    def _is_well_quoted(self, lines: list[str]) -> bool:
        """Whether the lines of one row parse strictly, if padding is ignored.

        Text after the closing quote shows that both quotes are strays, such as inch marks.
        """
        padding = "" if self.delimiter == " " else " "
        try:
            return bool(list(self.reader((t.replace(padding, "") for t in lines), strict=True)))
        except csv.Error:
            return False


def _unescape(match: re.Match[str]) -> str:
    """Return the standard CSV for a quote or backslash that has a backslash before it."""
    return '""' if match[1] == '"' else match[1]


def first_lines(profile: ByteProfile) -> list[str]:
    """Return enough first lines of a file to hold the header, ending outside quotes if possible."""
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
    """Whether the row is a drawn line such as `----+----`. A mere `-` or `--` may be a state."""
    text = " ".join(row)
    return bool(_RULE.fullmatch(text) and re.search(r"[-=_~*─━═]{3}|:--|--:", text))


def is_comment(row: Row) -> bool:
    """Whether the row starts as a comment does, with `#`, `//`, `-- ` or `% `."""
    return bool(row) and row[0].lstrip().startswith(("#", "//", "-- ", "% "))


def used_width(row: Row) -> int:
    """Return the number of cells in a row, without the blank ones at its end."""
    return next((n for n in range(len(row), 0, -1) if row[n - 1].strip()), 0)


def choose_splittings(path: Path, profile: ByteProfile, lines: list[str]) -> list[Splitting]:
    """Return the likeliest ways to split a file, given its first `lines`. There is at least one.

    A `sep=` line decides, or else the delimiter that gives most rows one length. Several are
    returned in a tie, which later rows must settle.
    """
    text = "".join(lines)
    if declared := re.match(r'"?sep=(.)"?\s', text):
        choices = [Splitting(declared[1])]
    elif _DECIMAL_COMMAS.fullmatch(text) and "," in text:
        choices = [Splitting(";")]
    else:
        choices = _likeliest_splittings(
            path, lines, [Splitting(delimiter) for delimiter in _DELIMITERS if delimiter in text]
        )
    if not profile.has_escaped_quotes:
        return choices
    escaped = [
        Splitting(choice.delimiter, choice.is_aligned, has_backslashes=True) for choice in choices
    ]
    return (
        escaped
        if not _parses_strictly(choices[0], profile) and _parses_strictly(escaped[0], profile)
        else choices
    )


def _parses_strictly(splitting: Splitting, profile: ByteProfile) -> bool:
    """Whether the csv module's strict reader accepts the whole file."""
    with profile.lines() as file:
        try:
            return all(row is not None for row in splitting.reader(file, strict=True))
        except csv.Error:
            return False


def _split_lines(path: Path, lines: list[str], splitting: Splitting) -> list[Row]:
    """Return the rows in the first `lines` of a file, without rules."""
    return [row for _, row in splitting.records(path, lines, is_whole=False) if not is_rule(row)]


def _without_comments(rows: list[Row]) -> list[Row]:
    """Return the rows that are no comments, or all the rows if that would leave fewer than two."""
    plain = [row for row in rows if not is_comment(row)]
    return plain if len(plain) > 1 else rows


def _likeliest_splittings(
    path: Path, lines: list[str], candidates: list[Splitting]
) -> list[Splitting]:
    """Return the candidates that give the most rows one length, unless spaces do better.

    If nothing splits the lines, return the delimiter that the file's ending suggests.
    """
    # A score is the number of rows of one length, and whether the header is clear: it has no stray
    # quote, and is no row of numbers with decimal commas.
    scores: dict[Splitting, tuple[int, bool]] = {}
    for candidate in candidates:
        rows = [row for row in _split_lines(path, lines, candidate) if row]
        # A row that starts with # counts only if it is as long as others.
        lengths = {len(row) for row in _without_comments(rows)} - {1}
        if not (widths := Counter(len(row) for row in rows if len(row) in lengths)):
            continue
        count = max(widths.values())
        header = next(row for row in rows if widths[len(row)] == count)
        # Cells of a single column may hold any delimiter, but then its header does not.
        if len(rows[0]) > 1 or (widths.total() > 1 and _fills_a_block(rows)):
            joined = candidate.delimiter.join(header)
            is_clear = '"' not in joined and not re.fullmatch(r"([^,]*\d,\d)+[^,]*", joined)
            scores[candidate] = count, is_clear
    best = max(scores.values(), default=(0, False))
    best_count, best_is_clear = best
    is_quoted = re.match(r'\s*"[^"]*" +"', lines[0]) if lines else None
    # Spaces must do far better than a clear delimiter, since names and titles are full of them.
    rows_to_beat = 2 * best_count if best_is_clear and not is_quoted else 0
    if rows_to_beat < len(lines):
        count, by_spaces = _space_splitting(path, lines)
        if by_spaces and count > rows_to_beat:
            return [by_spaces]
    default = Splitting("\t" if table_suffix(path) in (".tsv", ".tab") else ",")
    return [candidate for candidate in scores if scores[candidate] == best] or [default]


def _fills_a_block(rows: list[Row]) -> bool:
    """Whether the rows with several cells lie together, like a table between title and footer."""
    split = [number for number, row in enumerate(rows) if len(row) > 1]
    block = _without_comments(rows[split[0] : split[-1] + 1])
    return len(split) * 4 > len(block) * 3 and len(split) * 8 > len(_without_comments(rows))


def _space_splitting(path: Path, lines: list[str]) -> tuple[int, Splitting | None]:
    """Choose between splitting a file's first lines at single spaces and at runs of them.

    Return how many rows then have the usual length, and the splitting. The result is (0, None) if
    neither gives a table, as in a file with one column of text. A `path` that ends in .csv or .tsv
    calls for stronger evidence.
    """
    scored: list[tuple[int, Splitting | None]] = []
    for splitting in Splitting(" "), Splitting(" ", is_aligned=True):
        # Blank lines part a table from its titles and footers.
        blocks = itertools.groupby(
            _without_comments(_split_lines(path, lines, splitting)), lambda row: used_width(row) > 0
        )
        tables = [list(rows) for is_filled, rows in blocks if is_filled]
        rows = max(reversed(tables), key=len, default=[])
        if splitting.is_aligned:
            split = [row for row in rows if used_width(row) > 1]
            rows = split if len(split) * 2 > len(rows) else []
        if len(rows) < 2:
            continue
        width, count = Counter(map(used_width, rows[1:])).most_common(1)[0]
        is_quoted = any(re.match(r'("[^"]*"|[^"\s,]+) +"|"[^"]*" +[^\s,]', line) for line in lines)
        is_numbered = is_quoted or (rows[1][0] in ("0", "1") and rows[-1][0].isdecimal())
        is_headed = used_width(rows[0]) == width or (
            used_width(rows[0]) == width - 1 and (is_numbered or width > 3)
        )
        # A name that promises commas or tabs is doubted only on good evidence.
        has_fractions = all(
            re.fullmatch(r"-?\d*\.\d+", row[used_width(row) - 1]) for row in rows[1:]
        )
        is_evident = is_quoted or splitting.is_aligned or width > 3 or has_fractions
        has_neutral_suffix = table_suffix(path) not in (".csv", ".tsv")
        share = count / (len(rows) - 1)
        if (
            width > 1
            and is_headed
            and share >= 0.9
            and (has_neutral_suffix or (is_evident and share == 1))
        ):
            scored.append((count + 1, splitting))
    return max(scored, key=lambda pair: pair[0], default=(0, None))
