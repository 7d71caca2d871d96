"""Choosing the decimal mark of the numbers in a table of cases."""

from collections.abc import Iterable

from bjt_sql import sql
from bjt_sql.errors import warn
from bjt_sql.model import types
from bjt_sql.model.states import as_number
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr
from bjt_sql.tables.numbers import (
    ambiguous_mark_message,
    find_examples,
    is_strict_number,
    mixed_marks_message,
)
from bjt_sql.tables.table_scans import Column, Scan


def _contains(text: Expr, mark: str) -> Expr:
    return sql.call("CONTAINS", text.copy(), sql.literal(mark))


def has_marks(variable: Variable) -> bool:
    """Whether a number with a decimal mark or thousands separator could name one of the states."""
    numbers = (n for label in variable.states if (n := as_number(label)) is not None)
    return bool(variable.matcher.intervals) or (
        variable.matcher.is_numeric and any(abs(n) >= 1000 or n % 1 for n in numbers)
    )


def given_mark(scan: Scan, decimal: str | None) -> str | None:
    """Return the decimal mark that is known without reading any cell, or None.

    `decimal` is the user's option. A text file's own options overrule it, since JSON always has a
    point.
    """
    return scan.text.decimal if scan.text else decimal


def decimal_mark(
    place: str, scan: Scan, columns: Iterable[Column], is_rereadable: bool
) -> str | None:
    """Return the decimal mark with which to respell the text columns among `columns`.

    None means that the cells are read as they stand: they need no respelling, or cannot be looked
    at beforehand, or leave the mark in doubt. A doubt gets a warning, which starts with `place`.
    """
    texts = [sql.bytewise(sql.column(c.alias)) for c in columns if c.type == types.TEXT]
    if not (texts and is_rereadable and scan.engine.scans_cheaply):
        return None
    # Most tables have no comma, which is far quicker to see than what each cell could be.
    has_comma = sql.any_of(_contains(text, ",") for text in texts)
    if not scan.semicolons and not scan.has_row_where(has_comma):
        return None
    cell = sql.column("cell")
    point, comma = is_strict_number(cell, "."), is_strict_number(cell, ",")
    tests = {
        ".": sql.all_of([point.copy(), sql.negate(comma.copy())]),
        ",": sql.all_of([comma.copy(), sql.negate(point.copy())]),
        "grouped": sql.all_of([point.copy(), _contains(cell, ",")]),
        "either": sql.all_of([point, comma]),
    }
    cells = sql.select({"cell": sql.stacked(texts)}, scan.rows())
    has_mark = sql.any_of([_contains(cell, ","), _contains(cell, ".")])
    seen = find_examples(scan.engine, cells, cell, tests, where=[has_mark])
    if seen["."] and seen[","]:
        warn(f"{place}: {mixed_marks_message(seen['.'], seen[','])}")
    elif seen[","]:
        return ","
    elif seen["."]:
        return "." if seen["grouped"] else None
    elif seen["grouped"]:
        warn(f"{place}: {ambiguous_mark_message(seen['grouped'])}")
    elif seen["either"] and scan.semicolons:
        warn(f"{place}: {ambiguous_mark_message(seen['either'])}")
    return None
