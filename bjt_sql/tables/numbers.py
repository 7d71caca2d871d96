"""Numbers in text columns: decimal commas, thousands separators and percentages."""

from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.errors import InputError
from bjt_sql.model.types import DOUBLE, TEXT, exact
from bjt_sql.sql import Expr
from bjt_sql.tables.table_scans import Scan

# With more digits after the point, a product of a few tables would leave no room before it.
MOST_EXACT_DIGITS = 9
_GAP = "[ '\u2019\xa0\u202f]"


def number_pattern(mark: str) -> str:
    group = f"([{',' if mark == '.' else '.'}]|{_GAP})"
    whole = f"([1-9][0-9]{{0,2}}({group}[0-9]{{3}})+|[0-9]+)"
    digits = f"({whole}([{mark}][0-9]*)?|[{mark}][0-9]+)"
    return f"[+\u2212-]?{digits}([eE][+-]?[0-9]+)?({_GAP}?%)?"


def matches(text: Expr, pattern: str) -> Expr:
    return sql.call("REGEXP_FULL_MATCH", text.copy(), sql.literal(pattern))


@dataclass(frozen=True)
class NumberColumn:
    value: Expr
    """NULL where a cell is no number."""
    type: str
    complete: bool
    """Whether every cell is a number or blank."""


def number_column(scan: Scan, rows: Expr, text: Expr) -> NumberColumn:
    """The numbers of a text column, in an exact type if they have few digits after the point."""
    assert scan.text is not None
    engine, decimal = scan.engine, scan.text.decimal
    plain = _profile(engine, rows, sql.call("TRIM", text.copy()), text)
    if plain.complete and decimal != "," and (decimal or not scan.semicolons):
        return plain
    if decimal is None:
        point, comma = matches(text, number_pattern(".")), matches(text, number_pattern(","))
        kinds = {
            "point": [point.copy(), sql.negate(comma.copy())],
            "comma": [comma.copy(), sql.negate(point.copy())],
            "either": [point, comma, matches(text, ".*[.,].*")],
        }
        examples = {k: exp.Min(this=sql.when(sql.all_of(c), text.copy())) for k, c in kinds.items()}
        seen = engine.first(sql.select(examples, rows.copy()))
        if bool(seen["point"]) == bool(seen["comma"]) and any(seen.values()):
            fault = (
                f"{seen['point']!r} and {seen['comma']!r} have different decimal marks"
                if seen["point"]
                else f"{seen['either']!r} could have a decimal mark or a thousands separator"
            )
            raise InputError(f"{fault}; settle it with --decimal . or --decimal ,")
        decimal = "," if seen["comma"] else "."
    marks = sql.call("TRANSLATE", text.copy(), sql.literal(f"{decimal}\u2212"), sql.literal(".-"))
    if decimal == ",":
        marks.expressions[0].replace(
            sql.call("REPLACE", text.copy(), sql.literal("."), sql.literal(""))
        )
    bare = sql.call(
        "REGEXP_REPLACE", marks, sql.literal(f"{_GAP}|[,%]"), *map(sql.literal, ["", "g"])
    )
    percent = sql.call("ENDS_WITH", text.copy(), sql.literal("%"))
    shifted = sql.when(percent, sql.call("CONCAT", bare.copy(), sql.literal("e-2")), bare)
    word = matches(text, "[+-]?[A-Za-z]+")  # Such as inf and true.
    cleaned = sql.case([(matches(text, number_pattern(decimal)), shifted), (word, text.copy())])
    return _profile(engine, rows, cleaned, text)


def _profile(engine: Engine, rows: Expr, cleaned: Expr, text: Expr) -> NumberColumn:
    cell = sql.column("cell")
    number = sql.cast(cell.copy(), DOUBLE, lenient=True)
    point = sql.call("STRPOS", cell.copy(), sql.literal("."))
    is_plain = matches(cell, r"[+-]?[0-9]{0,28}(\.[0-9]*)?")
    places = sql.subtract(sql.call("LENGTH", cell), point.copy())
    digits = sql.case([(sql.negate(is_plain), 99), (sql.less(0, point), places)], 0)
    summary = {
        "faults": sql.subtract(exp.Count(this=sql.column("text")), exp.Count(this=number)),
        "digits": exp.Max(this=digits),
    }
    cells = sql.select({"cell": cleaned.copy(), "text": sql.cast(text.copy(), TEXT)}, rows.copy())
    faults, most = engine.first(sql.select(summary, sql.aliased(cells, "cells"))).values()
    kind = exact(most or 0) if (most or 0) <= MOST_EXACT_DIGITS else DOUBLE
    return NumberColumn(sql.cast(cleaned, kind, lenient=True), kind, not faults)
