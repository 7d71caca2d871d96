"""The one grammar of numbers with decimal marks and thousands separators, and how they are read.

A *mark* is the decimal mark, "." or ",". The other of the two may then separate thousands. The
patterns suit both Python and DuckDB, and accept different texts on purpose:

    pattern          also accepts          for
    strict_pattern   1.234,5               cells of cases, where other text may be a state
    lenient_pattern  1 234,5  1'234  12 %  a column that should hold numbers
    rough_pattern    1.2,3.4               telling numbers from words, without reading them
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.errors import InputError
from bjt_sql.model.states import as_number
from bjt_sql.model.types import DOUBLE, TEXT, exact
from bjt_sql.sql import Expr
from bjt_sql.tables.table_scans import Scan

MOST_EXACT_DIGITS = 9
"""The most digits after the point that are read as a DECIMAL. With more, a product of a few tables
would leave no room before the point.
"""
_OTHER_MARK = {".": ",", ",": "."}
_GAP = "[ '\u2019\xa0\u202f]"
"""A space or an apostrophe, which may separate thousands under either mark."""
_FIRST_GROUP = "[1-9][0-9]{0,2}"
"""The digits before the first thousands separator."""
_EXPONENT = "([eE][+-]?[0-9]+)?"
AMBIGUOUS_NUMBER = f"-?{_FIRST_GROUP}[.,][0-9]{{3}}"
"""A number such as 1,234, whose one mark could as well be a thousands separator."""
COMMA_FRACTION = "[0-9]+,([0-9]{1,2}|[0-9]{4,})"
"""A number such as 1,5, whose comma cannot be a thousands separator."""
_REMEDY = "settle it with --decimal . or --decimal ,"


def _thousands(separator: str) -> str:
    """Return the pattern of a whole number in groups of three digits, such as 12,345,678."""
    return f"{_FIRST_GROUP}({separator}[0-9]{{3}})+"


def strict_pattern(mark: str) -> str:
    """Return the pattern of a number with this mark, and only the other mark between thousands.

    Every part is optional, so the empty text matches too.
    """
    whole = _thousands(f"[{_OTHER_MARK[mark]}]")
    return f"[+-]?({whole}|[0-9]*)([{mark}][0-9]+)?{_EXPONENT}"


def lenient_pattern(mark: str) -> str:
    """Return the pattern of a number with this mark, as a spreadsheet may show it.

    It allows spaces and apostrophes between thousands, Unicode's minus, a mark with no digit after
    it, and a percent sign.
    """
    whole = _thousands(f"([{_OTHER_MARK[mark]}]|{_GAP})")
    digits = f"(({whole}|[0-9]+)([{mark}][0-9]*)?|[{mark}][0-9]+)"
    return f"[+\u2212-]?{digits}{_EXPONENT}({_GAP}?%)?"


def rough_pattern(*, any_script: bool = False) -> str:
    """Return the pattern of a number with any points and commas before its last digit.

    With `any_script`, Python also accepts digits other than 0 to 9.
    """
    pattern = f"[+-]?[0-9.,]*[0-9]{_EXPONENT}"
    return pattern.replace("0-9", r"\d") if any_script else pattern


def with_point(text: str, *, drop_points: bool = False) -> str:
    """Return the text with a point for its decimal comma.

    With `drop_points`, its own points are thousands separators, and are removed first.
    """
    return (text.replace(".", "") if drop_points else text).replace(",", ".")


def number_or_nan(text: str) -> float:
    """Return the value of a number or percentage with either mark, or NaN for any other text.

    Thousands separators are not understood.
    """
    number = as_number(with_point(text.strip().removesuffix("%").strip()))
    return math.nan if number is None else float(number) / (100 if "%" in text else 1)


def matches(text: Expr, pattern: str) -> Expr:
    """Return DuckDB's condition that the whole of `text` matches a regular expression."""
    return sql.call("REGEXP_FULL_MATCH", text.copy(), sql.literal(pattern))


def is_strict_number(text: Expr, mark: str) -> Expr:
    """Return the condition, for any engine, that `text` less its padding fits `strict_pattern`."""
    pattern = f"^ *{strict_pattern(mark)} *$"
    return exp.RegexpLike(this=text.copy(), expression=sql.literal(pattern))


def without_marks(text: Expr, mark: str) -> Expr:
    """Return SQL that respells a number with this mark as SQL spells it, and keeps other text.

    With a comma as the mark, '1.234,5' becomes '1234.5'.
    """
    marks = sql.literal(mark + _OTHER_MARK[mark])
    plain = sql.call("TRANSLATE", text.copy(), marks, sql.literal("."))
    return sql.when(is_strict_number(text, mark), plain, text)


def find_examples(
    engine: Engine, rows: Expr, text: Expr, tests: Mapping[str, Expr], where: Iterable[Expr] = ()
) -> dict[str, str | None]:
    """Return, for each named test, the least `text` among the rows that pass it, or None.

    SELECT MIN(CASE WHEN <test> THEN <text> END) AS <name>, ... FROM <rows> WHERE <where>
    """
    examples = {name: exp.Min(this=sql.when(test, text.copy())) for name, test in tests.items()}
    return engine.first_row(sql.select(examples, rows.copy(), where=where))


def mixed_marks_message(with_a_point: str, with_a_comma: str) -> str:
    """Return the complaint about two cells, each of which can have only one of the two marks."""
    return f"{with_a_point!r} and {with_a_comma!r} have different decimal marks; {_REMEDY}"


def ambiguous_mark_message(number: str) -> str:
    """Return the complaint about a cell such as 1,234, which either mark would explain."""
    return f"{number!r} could have a decimal mark or a thousands separator; {_REMEDY}"


@dataclass(frozen=True)
class NumberColumn:
    """A column of text, read as numbers."""

    value: Expr
    """The number in each cell, or NULL where the cell is no number."""
    type: str
    """The SQL type of `value`: a DECIMAL if no cell has many digits after the mark, else DOUBLE."""
    complete: bool
    """Whether every cell is a number or blank."""


def number_column(scan: Scan, rows: Expr, text: Expr) -> NumberColumn:
    """Read `text`, a column of `rows` that came from the text file of `scan`, as numbers.

    Unless the scan's options give the mark, the cells decide it, and InputError is raised if they
    cannot.
    """
    assert scan.text is not None
    engine, mark = scan.engine, scan.text.decimal
    plain = _cast_to_numbers(engine, rows, sql.call("TRIM", text.copy()), text)
    expects_points = mark == "." or (mark is None and not scan.semicolons)
    if plain.complete and expects_points:
        return plain
    mark = mark or _infer_mark(engine, rows, text)
    return _cast_to_numbers(engine, rows, _respell_leniently(text, mark), text)


def _infer_mark(engine: Engine, rows: Expr, text: Expr) -> str:
    """Return the mark that a column's cells show, or "." if they have none.

    Raise InputError if they show both, or if their marks could all be thousands separators.
    """
    point, comma = matches(text, lenient_pattern(".")), matches(text, lenient_pattern(","))
    tests = {
        "point": sql.all_of([point.copy(), sql.negate(comma.copy())]),
        "comma": sql.all_of([comma.copy(), sql.negate(point.copy())]),
        "either": sql.all_of([point, comma, matches(text, ".*[.,].*")]),
    }
    seen = find_examples(engine, rows, text, tests)
    if seen["point"] and seen["comma"]:
        raise InputError(mixed_marks_message(seen["point"], seen["comma"]))
    if seen["either"] and not (seen["point"] or seen["comma"]):
        raise InputError(ambiguous_mark_message(seen["either"]))
    return "," if seen["comma"] else "."


def _respell_leniently(text: Expr, mark: str) -> Expr:
    """Return SQL that respells a number of `lenient_pattern` for a cast: '1 234,5%' as '1234.5e-2'.

    A word such as inf or true is kept, and any other text becomes NULL.
    """
    digits = text.copy()
    if mark == ",":
        digits = sql.call("REPLACE", digits, sql.literal("."), sql.literal(""))
    digits = sql.call("TRANSLATE", digits, sql.literal(f"{mark}\u2212"), sql.literal(".-"))
    digits = sql.call("REGEXP_REPLACE", digits, *map(sql.literal, [f"{_GAP}|[,%]", "", "g"]))
    is_percentage = sql.call("ENDS_WITH", text.copy(), sql.literal("%"))
    number = sql.when(is_percentage, sql.call("CONCAT", digits.copy(), sql.literal("e-2")), digits)
    is_word = matches(text, "[+-]?[A-Za-z]+")
    return sql.case([(matches(text, lenient_pattern(mark)), number), (is_word, text.copy())])


def _cast_to_numbers(engine: Engine, rows: Expr, respelt: Expr, original: Expr) -> NumberColumn:
    """Cast `respelt` to a number type that suits all the rows, which takes one query.

    The result is complete if the cast gives a number wherever `original` is not NULL.
    """
    cell = sql.column("cell")
    number = sql.cast(cell.copy(), DOUBLE, lenient=True)
    point = sql.call("STRPOS", cell.copy(), sql.literal("."))
    fits_decimal = matches(cell, r"[+-]?[0-9]{0,28}(\.[0-9]*)?")
    after_point = sql.subtract(sql.call("LENGTH", cell), point.copy())
    # A cell that no DECIMAL can hold counts as 99 digits, and so forces DOUBLE.
    digits = sql.case([(sql.negate(fits_decimal), 99), (sql.less(0, point), after_point)], 0)
    summary = {
        "faults": sql.subtract(exp.Count(this=sql.column("text")), exp.Count(this=number)),
        "digits": exp.Max(this=digits),
    }
    both = {"cell": respelt.copy(), "text": sql.cast(original.copy(), TEXT)}
    cells = sql.aliased(sql.select(both, rows.copy()), "cells")
    faults, most_digits = engine.first_row(sql.select(summary, cells)).values()
    scale = most_digits or 0
    sql_type = exact(scale) if scale <= MOST_EXACT_DIGITS else DOUBLE
    return NumberColumn(sql.cast(respelt, sql_type, lenient=True), sql_type, not faults)
