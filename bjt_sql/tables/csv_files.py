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
from bjt_sql.engines.open_databases import OpenDatabases
from bjt_sql.errors import InputError, warn
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr
from bjt_sql.tables.byte_profiles import (
    UTF8,
    ByteProfile,
    duckdb_unpacks,
    in_utf8,
    working_copy,
    working_file,
)
from bjt_sql.tables.delimiters import (
    Record,
    Row,
    Splitting,
    first_lines,
    is_comment,
    is_rule,
    long_cells,
    splittings,
)
from bjt_sql.tables.formulas import restored
from bjt_sql.tables.headers import find_footer, find_layout
from bjt_sql.tables.numbers import matches
from bjt_sql.tables.table_scans import Scan, column_types, columns_named, file_function
from bjt_sql.tables.table_scans import TextOptions as TextOptions  # moved
from bjt_sql.tables.workbooks import WORKBOOK_SUFFIXES, workbook_rows

INDEX = "index"
PADDING = " \t\xa0"
_USUAL_LINE_BYTES = 2_000_000


def text_scan(path: Path, options: TextOptions, databases: OpenDatabases, *, check: bool) -> Scan:
    """Without `check`, reading its rows may be `Rejected`, and then it takes a call with one."""
    with long_cells():
        if path.suffix.lower() in WORKBOOK_SUFFIXES:
            with working_file(path, databases) as (copy, file):
                csv.writer(file, lineterminator="\r\n").writerows(
                    workbook_rows(path, options.sheet)
                )
            profile = in_utf8(copy, UTF8, databases, name=path)
            lines, choices = first_lines(profile), [Splitting(",")]
        else:
            profile = in_utf8(path, options.encoding, databases, name=path)
            lines = first_lines(profile)
            choices = splittings(path, profile, lines)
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
    longest_line: int = 0
    # What it is known not to have is not looked for in each cell.
    has_padding: bool = True
    has_empty_quotes: bool = True
    has_apostrophes: bool = True
    has_blank_rows: bool = True

    def table(self) -> exp.Table:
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
        text = sql.column(f"c{position}")
        if trim and self.has_padding:
            text = sql.call("TRIM", text, sql.literal(PADDING))
        if trim and (self.has_padding or self.has_empty_quotes):
            text = sql.call("NULLIF", text, sql.literal(""))
        return text

    def rows(self, positions: Sequence[int], *, trim: bool, keep_blank: bool) -> exp.Select:
        cells = {f"t{position}": self.cell(position, trim=trim) for position in positions}
        # The test makes DuckDB read every column.
        filled = sql.any_of(sql.not_null(cell.copy()) for cell in cells.values())
        if self.has_apostrophes or not trim:  # The SQL of `score` may outlive the file.
            cells = {name: restored(cell) for name, cell in cells.items()}
        is_tested = self.has_blank_rows and not keep_blank
        return sql.select(cells, self.table(), where=[filled] if is_tested else [])


class _Attempt:
    """At reading a file with one delimiter."""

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
        if not records:  # It starts with a quote that is never closed, or is empty.
            records = list(splitting.records(path, lines))
        self._layout = layout = find_layout(path, records, splitting, lines)
        self._above = lines[: layout.last_line - 1]
        tail = list(io.StringIO(profile.tail.decode(errors="replace"), newline=""))
        tail = tail[layout.last_line if len(profile.tail) == profile.size else 1 :]
        count, notes = find_footer(tail, splitting, layout)
        self._footer, self._notes = tail[len(tail) - count :], layout.notes + notes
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
            columns_named(list(names.values()), [TEXT] * len(names)),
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
        """The file, or the lines of its table, unless DuckDB would misread them in silence."""
        profile, splitting, layout = self._profile, self._splitting, self._layout
        # Only DuckDB tells empty text from NULL, as what `save` wrote needs. It refuses uneven
        # line ends outside quotes, provided that it has learnt the right ones from the header.
        is_exact = not (self._options.trim or self._options.cases)
        is_exact = is_exact and "\r" not in "".join(layout.header) and not self._above
        is_exact = is_exact and not (profile.has_crlf and "\n" in "".join(layout.header))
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
        path, skipped = profile.path, len(self._above)
        if self._footer or '"' in "".join(self._above) or not duckdb_unpacks(path):
            path, skipped = self._excerpt(), 0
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

    def _excerpt(self) -> Path:
        with self._profile.lines() as file:
            for _ in self._above:
                file.readline()
            copy = working_copy(self._path, iter(lambda: file.read(1 << 20), ""), self._databases)
        os.truncate(copy, copy.stat().st_size - len("".join(self._footer).encode()))
        return copy

    def _records(self) -> Iterator[Record]:
        """Those of the table's body."""
        with self._profile.lines() as file:
            lines, ahead = itertools.tee(file)
            ahead = itertools.islice(ahead, len(self._footer), None)
            kept = (line for line, _ in zip(lines, ahead, strict=False))
            records = self._splitting.records(self._path, kept)
            yield from itertools.dropwhile(lambda one: one[0] <= self._layout.last_line, records)

    def _rewrite(self) -> CleanFile:
        width, longest = self._layout.width, 0
        header = self._layout.header if len(self._layout.names) > 1 else None
        with working_file(self._path, self._databases) as (path, file):
            write = csv.writer(file, lineterminator="\r\n").writerow
            write(range(width))
            for line, row in self._records():
                if row and row[0].startswith("\ufeff"):
                    row[0] = row[0][1:].strip('"')
                if len(row) != width or row == header or row[0].startswith(("---", "===")):
                    if (fitted := self._fitted(line, row)) is None:
                        continue
                    row = fitted
                if (length := write(row)) > longest:
                    longest = length
        return CleanFile(path, ",", width, longest_line=4 * longest)

    def _fitted(self, line: int, row: Row) -> Row | None:
        """A row at the width of the header, or None if it holds no data."""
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
        # With several cells, it may be a short row with a label such as #12.
        is_title = self._splitting.delimiter.join(row) in (one.strip() for one in self._above)
        if is_title or (is_comment(row) and (len(row) == 1 or not cells[0][1:2].isalnum())):
            return None
        if len(layout.header) >= len(row) > layout.width:
            raise self._nameless(line, max(at for at, cell in enumerate(cells) if cell))
        raise InputError(
            f"{self._path}, line {line}: has {len(row)} cells that do not fit the "
            f"{len(layout.names)} names of the header; correct or remove the line"
        )

    def _nameless(self, line: int, position: int) -> InputError:
        remedy = "add a header" if self._layout.may_be_data else "name or remove it"
        return InputError(f"{self._path}, line {line}: column {position + 1} has no name; {remedy}")

    def _read_names(self, clean: CleanFile) -> dict[int, str]:
        """Of the columns that are kept. This reads the whole file."""
        layout, engine, options = self._layout, self._databases.work, self._options
        counts = [exp.Count(this=clean.cell(at, trim=True)) for at in layout.nameless]
        ((_, *found),) = engine.run(sql.select([sql.count(), *counts], clean.table()))
        names = dict(layout.names)
        for position in itertools.compress(layout.nameless, found):
            is_first = position < min(names)
            if is_first and self._is_index(clean, position):
                continue
            if not (is_first and (options.cases or options.row_names)):
                lines = (n for n, row in self._records() if "".join(row[position:][:1]).strip())
                raise self._nameless(next(lines, layout.last_line), position)
            names = {position: INDEX, **names}
        return names

    def _is_index(self, clean: CleanFile, position: int) -> bool:
        """Whether a column only numbers the rows."""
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
