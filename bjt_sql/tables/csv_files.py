"""CSV files and workbooks as DuckDB scans, with every cell as text.

The first rows only suggest how to read a file, and DuckDB's strict reader tries that on all of it.
What it refuses is split here, row by row, which gives a clean copy or names the line at fault.
"""

import csv
import io
import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.errors import InputError, warn
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr
from bjt_sql.tables.byte_profiles import (
    UTF8,
    ByteProfile,
    duckdb_can_decompress,
    profile_as_utf8,
    temporary_copy,
    temporary_file,
)
from bjt_sql.tables.delimiters import (
    Record,
    Row,
    Splitting,
    allowing_long_cells,
    choose_splittings,
    first_lines,
    is_comment,
    is_rule,
)
from bjt_sql.tables.formulas import restore_sql
from bjt_sql.tables.headers import filled_positions, find_footer, find_layout
from bjt_sql.tables.numbers import matches
from bjt_sql.tables.table_scans import Scan, TextOptions, column_types, file_function, make_columns
from bjt_sql.tables.workbooks import WORKBOOK_SUFFIXES, workbook_rows

INDEX = "index"
"""The name that an unnamed first column gets, if it is kept."""
PADDING = " \t\xa0"
"""The characters that are trimmed from the ends of a cell."""
_USUAL_LINE_BYTES = 2_000_000
"""The longest line that DuckDB reads without being told of it."""


def text_scan(path: Path, options: TextOptions, databases: OpenDatabases, *, check: bool) -> Scan:
    """Return the scan of a CSV file or workbook, trying each likely delimiter in turn.

    With `check`, the whole file is first shown to be readable. Without it, reading the rows may
    raise `Rejected`, and the caller must then call again with `check`.
    """
    with allowing_long_cells():
        if path.suffix.lower() in WORKBOOK_SUFFIXES:
            with temporary_file(path, databases) as (copy, file):
                csv.writer(file, lineterminator="\r\n").writerows(
                    workbook_rows(path, options.sheet)
                )
            profile = profile_as_utf8(copy, UTF8, databases, name=path)
            lines, choices = first_lines(profile), [Splitting(",")]
        else:
            profile = profile_as_utf8(path, options.encoding, databases, name=path)
            lines = first_lines(profile)
            choices = choose_splittings(path, profile, lines)
        faults = []
        for splitting in choices:
            try:
                attempt = _Attempt(path, options, databases, profile, splitting, lines)
                return attempt.scan(check=check or len(choices) > 1)
            except InputError as fault:
                faults.append(fault)
        raise faults[0]


@dataclass(frozen=True)
class CleanFile:
    """A file that DuckDB reads strictly, with every cell as text."""

    path: Path
    delimiter: str
    width: int
    skipped_lines: int = 0
    """How many lines come before the header."""
    longest_line: int = 0
    """A bound on the bytes in a line."""
    # These flags are as in ByteProfile. Each one that is false spares some work on every cell.
    has_padding: bool = True
    has_empty_quotes: bool = True
    has_apostrophes: bool = True
    has_blank_rows: bool = True

    def table(self) -> exp.Table:
        """Return the READ_CSV call for a FROM clause. Its columns are c0, c1 and so on."""
        options: dict[str, Expr | str | int] = {
            "columns": column_types({f"c{index}": TEXT for index in range(self.width)}),
            "header": True,
            "delim": self.delimiter,
            "quote": '"',
            "escape": '"',
            "auto_detect": False,
            "allow_quoted_nulls": False,
        }
        if self.skipped_lines:
            options["skip"] = self.skipped_lines
        if self.longest_line > _USUAL_LINE_BYTES:
            options["max_line_size"] = self.longest_line
            options["buffer_size"] = 2 * self.longest_line
        return exp.Table(this=file_function("READ_CSV", [self.path], **options))

    def cell(self, position: int, *, trim: bool) -> Expr:
        """Return SQL for the column at `position`. `trim` drops padding, and makes '' NULL."""
        text = sql.column(f"c{position}")
        if trim and self.has_padding:
            text = sql.call("TRIM", text, sql.literal(PADDING))
        if trim and (self.has_padding or self.has_empty_quotes):
            text = sql.call("NULLIF", text, sql.literal(""))
        return text

    def rows(self, positions: Sequence[int], *, trim: bool, keep_blank: bool) -> exp.Select:
        """Return a query of the columns at `positions`, with neutralised formulas restored.

        Unless `keep_blank`, rows in which all those columns are NULL are left out.
        """
        columns = {f"t{position}": self.cell(position, trim=trim) for position in positions}
        # This test makes DuckDB read every column, so it is applied only where it is needed.
        is_filled = sql.any_of(sql.not_null(column.copy()) for column in columns.values())
        if self.has_apostrophes or not trim:  # The SQL of `score` may outlive the file.
            columns = {name: restore_sql(column) for name, column in columns.items()}
        drops_blank_rows = self.has_blank_rows and not keep_blank
        return sql.select(columns, self.table(), where=[is_filled] if drops_blank_rows else [])


class _Attempt:
    """An attempt to read a file with one way of splitting its lines.

    Making one finds the header and footer. `lines` are the file's first lines.
    """

    def __init__(
        self,
        path: Path,
        options: TextOptions,
        databases: OpenDatabases,
        profile: ByteProfile,
        splitting: Splitting,
        lines: list[str],
    ) -> None:
        self._path, self._options, self._databases = path, options, databases
        self._profile, self._splitting = profile, splitting
        records = list(splitting.records(path, lines, is_whole=False))
        if not records:  # The file starts with a quote that is never closed, or is empty.
            records = list(splitting.records(path, lines))
        self._layout = layout = find_layout(path, records, splitting, lines)
        self._lines_above = lines[: layout.last_line - 1]
        tail = list(io.StringIO(profile.tail.decode(errors="replace"), newline=""))
        # The tail of a small file includes the header, and that of a large one starts mid-line.
        tail = tail[layout.last_line if len(profile.tail) == profile.size else 1 :]
        footer_lines, notes = find_footer(tail, splitting, layout)
        self._footer = tail[len(tail) - footer_lines :]
        self._notes = layout.notes + notes
        if layout.may_be_data and options.needs_header:
            self._notes.append(
                f"the names of line {layout.last_line} look like data; if they are, add a header"
            )

    def scan(self, *, check: bool) -> Scan:
        """Return the table's scan, and warn of the guesses made. See `text_scan` for `check`."""
        options, names = self._options, None
        if clean := self._without_rewriting():
            with suppress(Rejected):
                must_read = self._must_read(clean, check=check)
                names = self._read_names(clean) if must_read else self._layout.names
        if clean is None or names is None:
            clean = self._rewrite()
            names = self._read_names(clean)
        for note in self._notes:
            warn(f"{self._path}: {note}")
        return Scan(
            self._databases.work,
            clean.rows(list(names), trim=options.trim, keep_blank=options.cases),
            make_columns(list(names.values()), [TEXT] * len(names)),
            options,
            self._splitting.delimiter,
            is_in_place=clean.path == self._path,
        )

    def _must_read(self, clean: CleanFile, *, check: bool) -> bool:
        """Whether DuckDB must read the whole file now, to check it or to judge unnamed columns."""
        if nameless := self._layout.nameless:
            return check or nameless != [0] or self._options.row_names
        if check and self._profile.ends_lines_alike:
            return not self._profile.is_rectangular(clean.delimiter, clean.width)
        return check

    def _without_rewriting(self) -> CleanFile | None:
        """Return the file, or a copy of just its table's lines, for DuckDB to split into cells.

        None if DuckDB might misread the lines in silence, so that they must be rewritten.
        """
        profile, splitting, layout = self._profile, self._splitting, self._layout
        # Only DuckDB tells empty text from NULL, as what `save` wrote needs. It refuses uneven
        # line ends outside quotes, provided that it has learnt the right ones from the header.
        header = "".join(layout.header)
        hides_line_ends = "\r" in header or (profile.has_crlf and "\n" in header)
        is_exact = not (
            self._options.trim or self._options.cases or self._lines_above or hides_line_ends
        )
        is_even = profile.ends_lines_alike and not profile.has_padded_quotes
        is_spaced = splitting.delimiter == " "
        has_dividers = profile.repeats_first_line or profile.has_rules
        if (
            not (is_even or is_exact)
            or (is_spaced and profile.has_runs)
            or splitting.has_backslashes
            or (has_dividers and len(layout.names) > 1 and not is_exact)
        ):
            return None
        path, skipped = profile.path, len(self._lines_above)
        if self._footer or '"' in "".join(self._lines_above) or not duckdb_can_decompress(path):
            path, skipped = self._copy_table_lines(), 0
        has_tabs = profile.has_tabs and (splitting.delimiter != "\t" or profile.has_quotes)
        return CleanFile(
            path,
            splitting.delimiter,
            layout.width,
            skipped,
            2 * profile.longest_chunk,
            has_padding=profile.has_padding or has_tabs,
            has_empty_quotes=profile.has_empty_quotes,
            has_apostrophes=profile.has_apostrophes,
            has_blank_rows=profile.has_blank_rows or layout.width == 1 or bool(layout.nameless),
        )

    def _copy_table_lines(self) -> Path:
        """Return a temporary, uncompressed copy of the file without its titles and footer."""
        with self._profile.lines() as file:
            for _ in self._lines_above:
                file.readline()
            copy = temporary_copy(self._path, iter(lambda: file.read(1 << 20), ""), self._databases)
        os.truncate(copy, copy.stat().st_size - len("".join(self._footer).encode()))
        return copy

    def _body_records(self) -> Iterator[Record]:
        """Yield the records between the header and the footer."""
        with self._profile.lines() as file:
            # A second iterator runs ahead by the length of the footer, and so ends the zip early.
            lines, ahead = itertools.tee(file)
            ahead = itertools.islice(ahead, len(self._footer), None)
            kept = (line for line, _ in zip(lines, ahead, strict=False))
            records = self._splitting.records(self._path, kept)
            header_line = self._layout.last_line
            yield from itertools.dropwhile(lambda record: record[0] <= header_line, records)

    def _rewrite(self) -> CleanFile:
        """Split the body's rows in Python, and return a temporary copy of them as regular CSV."""
        width, longest = self._layout.width, 0
        header = self._layout.header if len(self._layout.names) > 1 else None
        with temporary_file(self._path, self._databases) as (path, file):
            write = csv.writer(file, lineterminator="\r\n").writerow
            write(range(width))
            for line, row in self._body_records():
                if row and row[0].startswith("\ufeff"):
                    row[0] = row[0][1:].strip('"')
                if len(row) != width or row == header or row[0].startswith(("---", "===")):
                    if (fitted := self._fit_row(line, row)) is None:
                        continue
                    row = fitted
                if (length := write(row)) > longest:
                    longest = length
        return CleanFile(path, ",", width, longest_line=4 * longest)

    def _fit_row(self, line: int, row: Row) -> Row | None:
        """Return an irregular row at the width of the header, or None if it holds no data.

        Rules, comments and repeated headers or titles hold none. A row that cannot be fitted raises
        InputError, which names `line`.
        """
        layout, cells = self._layout, [cell.strip(PADDING + "\x1a") for cell in row]
        if not any(cells):
            is_row = len(row) >= layout.width or len(layout.names) == 1
            return [""] * layout.width if is_row else None
        if len(layout.names) > 1 and is_rule(row):
            return None
        if row == layout.header and len(layout.names) > 1 and not layout.may_be_data:
            if not any("repeats the header" in note for note in self._notes):
                self._notes.append(f"line {line} repeats the header; such lines were skipped")
            return None
        if len(row) >= layout.width and not any(cells[layout.width :]):
            return row[: layout.width]
        is_title = self._splitting.delimiter.join(row) in map(str.strip, self._lines_above)
        # What looks like a comment of several cells may be a short row with a label such as #12.
        if is_title or (is_comment(row) and (len(row) == 1 or not cells[0][1:2].isalnum())):
            return None
        if len(layout.header) >= len(row) > layout.width:
            raise self._nameless_error(line, max(n for n, cell in enumerate(cells) if cell))
        raise InputError(
            f"{self._path}, line {line}: has {len(row)} cells that do not fit the "
            f"{len(layout.names)} names of the header; correct or remove the line"
        )

    def _nameless_error(self, line: int, position: int) -> InputError:
        """Return the error for a line that has data at `position`, where the header has no name."""
        remedy = "add a header" if self._layout.may_be_data else "name or remove it"
        return InputError(f"{self._path}, line {line}: column {position + 1} has no name; {remedy}")

    def _read_names(self, clean: CleanFile) -> dict[int, str]:
        """Have DuckDB read the whole file, and return the kept columns' names by position.

        An unnamed column is dropped if it is empty or a leading index. Another leading one is named
        INDEX if the options allow that, and any other raises InputError.
        """
        layout, engine, options = self._layout, self._databases.work, self._options
        counts = [exp.Count(this=clean.cell(at, trim=True)) for at in layout.nameless]
        ((_, *filled_counts),) = engine.run(sql.select([sql.count(), *counts], clean.table()))
        names = dict(layout.names)
        for position in itertools.compress(layout.nameless, filled_counts):
            is_first = position < min(names)
            if is_first and self._is_index(clean, position):
                continue
            if not (is_first and (options.cases or options.row_names)):
                lines = (n for n, row in self._body_records() if position in filled_positions(row))
                raise self._nameless_error(next(lines, layout.last_line), position)
            names = {position: INDEX, **names}
        return names

    def _is_index(self, clean: CleanFile, position: int) -> bool:
        """Whether the column at `position` only numbers the rows.

        Among cases it must count them in order from 0 or 1. Elsewhere any distinct whole numbers
        will do.
        """
        cell, engine = sql.column("cell"), self._databases.work
        filled = sql.any_of(sql.not_null(clean.cell(at, trim=True)) for at in range(clean.width))
        cells = {"cell": clean.cell(position, trim=True), "row": sql.over(sql.call("ROW_NUMBER"))}
        rows = sql.select(cells, clean.table(), where=[filled])
        number = sql.when(matches(cell, "[0-9]+"), sql.cast(cell.copy(), "BIGINT", lenient=True))
        if not self._options.cases:
            distinct = exp.Count(this=exp.Distinct(expressions=[number]))
            return bool(engine.run(sql.select([sql.equal(distinct, sql.count())], rows))[0][0])
        lag = sql.subtract(sql.column("row"), number)
        return engine.run(sql.select([lag], rows, limit=2).distinct()) in ([(0,)], [(1,)])
