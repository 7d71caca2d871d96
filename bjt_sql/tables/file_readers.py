"""DuckDB's readers of files, as SQL."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr, unquoted
from bjt_sql.tables.formulas import restored

PADDING = " \t\xa0"
_USUAL_LINE_BYTES = 2_000_000


def file_function(name: str, paths: Sequence[Path], **options: Expr | str | int) -> Expr:
    # DuckDB would take these characters for a pattern, and any folder's name for a column.
    patterns = [
        sql.literal("".join(f"[{c}]" if c in "*?[" else c for c in str(path.absolute())))
        for path in paths
    ]
    named = [
        sql.equal(sql.column(unquoted(key)), v if isinstance(v, Expr) else sql.literal(v))
        for key, v in {**options, "hive_partitioning": False}.items()
    ]
    files = patterns[0] if len(patterns) == 1 else exp.Array(expressions=patterns)
    return sql.call(name, files, *named)


def column_types(types: dict[str, str]) -> Expr:
    fields = [
        exp.PropertyEQ(this=sql.identifier(name), expression=sql.literal(kind))
        for name, kind in types.items()
    ]
    return exp.Struct(expressions=fields)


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
