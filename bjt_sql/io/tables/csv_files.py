"""CSV files and workbooks as DuckDB scans, with every cell as text.

DuckDB reads a clean file where it lies. Any other is first written again as a clean one.
"""

import csv
import io
import itertools
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.errors import EngineError, InputError, warn
from bjt_sql.io.encodings import file_encoding
from bjt_sql.io.tables.formulas import restore, restored
from bjt_sql.io.tables.headers import Layout, Row, find_delimiter, find_layout
from bjt_sql.io.tables.workbooks import workbook_rows
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr, unquoted

_START_CHARACTERS, _START_ROWS = 1 << 18, 2000
_PADDING = " \t\xa0"


@dataclass(frozen=True)
class TextOptions:
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    trim: bool = True
    """Whether padding is dropped, and a cell of nothing else is NULL."""
    cases: bool = False
    """Whether a row of blank cells is a row."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark is {self.decimal!r}; give '.' or ','")


@dataclass(frozen=True)
class CleanFile:
    path: Path
    delimiter: str
    width: int
    names: dict[int, str]
    semicolons: bool = False
    """Whether the original had them, as files with decimal commas do."""

    def scan(self, options: TextOptions) -> exp.Select:
        fields = [
            exp.PropertyEQ(this=sql.identifier(f"c{index}"), expression=sql.literal(TEXT))
            for index in range(self.width)
        ]
        fixed: dict[str, str | bool] = {
            "header": True,
            "delim": self.delimiter,
            "quote": '"',
            "escape": '"',
            "auto_detect": False,
            "allow_quoted_nulls": False,
        }
        named = {name: sql.literal(value) for name, value in fixed.items()}
        reader = file_function(
            "READ_CSV", self.path, columns=exp.Struct(expressions=fields), **named
        )

        def cell(position: int) -> Expr:
            text = sql.column(f"c{position}")
            if options.trim:
                trimmed = sql.call("TRIM", text, sql.literal(_PADDING))
                text = sql.call("NULLIF", trimmed, sql.literal(""))
            return text

        filled = sql.any_of(sql.not_null(cell(position)) for position in self.names)
        return sql.select(
            {f"t{position}": restored(cell(position)) for position in self.names},
            exp.Table(this=reader),
            where=[] if options.cases else [filled],
        )


def file_function(name: str, path: Path, **options: Expr) -> Expr:
    # DuckDB would take these characters for a pattern, and a folder's name for a column.
    pattern = "".join(f"[{c}]" if c in "*?[" else c for c in str(path.absolute()))
    options["hive_partitioning"] = sql.literal(False)
    named = [sql.equal(sql.column(unquoted(key)), value) for key, value in options.items()]
    return sql.call(name, sql.literal(pattern), *named)


def clean_file(path: Path, options: TextOptions, held: ExitStack) -> CleanFile:
    if path.suffix.lower() == ".xlsx":
        sheet = workbook_rows(path)
        start = list(itertools.islice(sheet, _START_ROWS))
        width = max(map(len, start), default=0)
        layout = _layout(path, [_padded(row, width) for row in start], options)
        rows = (_padded(row, width) if row else [] for row in itertools.chain(start, sheet))
        return _rewritten(path, enumerate(rows, 1), layout, options, held, semicolons=False)

    encoding, even = file_encoding(path, options.encoding)
    with path.open(encoding=encoding, newline="") as file:
        text = file.read(_START_CHARACTERS)
        whole = len(text) < _START_CHARACTERS
        delimiter = find_delimiter(path, text)
        records = _records(path, io.StringIO(text, newline=""), delimiter, strict=whole)
        start = [row for _, row in records][: None if whole else -1]
        layout = _layout(path, start[:_START_ROWS], options)
        if (
            encoding == "utf-8-sig"
            and even
            and layout.header == 0
            and len(layout.names) + len(layout.index) == layout.width
            and all(len(row) == layout.width for row in start if row)
            and not re.search(rf'(^|[{delimiter}]) +"|" +([{delimiter}]|\r?$)', text, re.MULTILINE)
        ):
            return CleanFile(path, delimiter, layout.width, layout.names, delimiter == ";")
        file.seek(0)
        records = _records(path, file, delimiter, strict=True)
        return _rewritten(path, records, layout, options, held, semicolons=delimiter == ";")


def _padded(row: Row, width: int) -> Row:
    return row + [""] * (width - len(row))


def _layout(path: Path, start: list[Row], options: TextOptions) -> Layout:
    layout = find_layout(path, start, name_index=options.cases)
    if layout.title is not None:
        warn(
            f"{path}: {layout.title[:40]!r} was taken for a title; the header is row "
            f"{layout.header + 1}"
        )
    last = next(([c.strip() for c in row] for row in reversed(start) if "".join(row).strip()), [])
    label = next(filter(None, last), "").rstrip(":")
    if (
        label.lower() in ("total", "totals", "grand total", "sum")
        and label not in layout.names.values()
    ):
        warn(
            f"{path}: the last row, {label!r}, is read as data; remove it if it adds up the others"
        )
    layout.names.update({position: restore(name) for position, name in layout.names.items()})
    return layout


def _records(
    path: Path, lines: Iterable[str], delimiter: str, *, strict: bool
) -> Iterator[tuple[int, Row]]:
    """Each row with its line."""
    # Strict reading refuses padding after a closing quote, so an open quote is found by a sentinel.
    end = "\0end"
    reader = csv.reader(itertools.chain(lines, [end]), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if row == [end]:
                return
            if row and row[-1].endswith(end) and strict:
                raise InputError(f"{path}, line {line}: a quote is never closed; close it")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}; is a quote left open?") from error


def _rewritten(
    path: Path,
    records: Iterable[tuple[int, Row]],
    layout: Layout,
    options: TextOptions,
    held: ExitStack,
    *,
    semicolons: bool,
) -> CleanFile:
    known = {*layout.names, *layout.index}
    try:
        clean = Path(held.enter_context(tempfile.TemporaryDirectory(prefix="bjt-"))) / "clean.csv"
        with clean.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\r\n")
            writer.writerow(layout.names.values())
            for line, row in itertools.islice(records, layout.header + 1, None):
                cells = [cell.strip(_PADDING + "\x1a") for cell in row]
                if not any(cells):
                    if options.cases and (len(row) >= layout.width or len(layout.names) == 1):
                        file.write("," * (len(layout.names) - 1) + "\r\n")
                    continue
                stray = any(cell and position not in known for position, cell in enumerate(cells))
                if stray or len(row) <= max(known):
                    raise InputError(
                        f"{path}, line {line}: has {len(row)} cells that do not fit the "
                        f"{len(layout.names)} names of the header; correct or remove the line"
                    )
                kept = cells if options.trim else row
                writer.writerow([kept[position] for position in layout.names])
    except OSError as error:
        raise EngineError(f"{path}: no room for a working copy ({error}); set TMPDIR") from error
    names = dict(enumerate(layout.names.values()))
    return CleanFile(clean, ",", len(names), names, semicolons)
