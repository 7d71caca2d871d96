"""Comparing a column with a point in SQL, so that the point is never rounded to the column."""

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model import states, types
from bjt_sql.model.points import (
    COMPARISONS,
    DATE_AND_TIME,
    TIME_OF_DAY,
    ZONE,
    Line,
    Point,
    clock_text,
    decimal_text,
    line_of_type,
    neighbour,
    read_point,
)
from bjt_sql.model.states_sql import keep_first_group, lower_trimmed, matches, trimmed
from bjt_sql.sql import Expr

_OPERATORS = {"<": exp.LT, "<=": exp.LTE, ">": exp.GT, ">=": exp.GTE}
_PATTERNS = {
    Line.NUMBERS: states.NUMBER,
    Line.DATES: f"^{DATE_AND_TIME}$",
    Line.TIMES: f"^{TIME_OF_DAY}$",
}
# A text that stops short, such as a date, is filled up from the end of one of these.
_EARLIEST = {Line.DATES: "0001-01-01 00:00:00.000000000", Line.TIMES: "00:00:00.000000000"}
_INFINITIES = "inf", "+inf", "-inf", "infinity", "+infinity", "-infinity"


def compared(column: Expr, sql_type: str, sign: str, point: Point) -> Expr:
    """Return the condition `column sign point`, for a sign such as "<=".

    A column of numbers, dates or times is left bare, so that the database can skip rows by its
    statistics or an index. Any other is read as text, and a blank in it meets no bound.
    """
    if line_of_type(sql_type) is not None:
        # A store holds any other type as text. Elsewhere the database drops the cast.
        typed = column if types.is_state_type(sql_type) else sql.cast(column.copy(), sql_type)
        return _compared_in_type(typed, sql_type, sign, point)
    text = _text_of(column)
    infinite = [w for w in _INFINITIES if COMPARISONS[sign](float(w), point.value)]
    return sql.when(
        _is_on_line(text, point.line, zoned=point.offset is not None),
        _compared_as_text(text, sign, point),
        sql.is_in(lower_trimmed(text.copy()), infinite),
    )


def is_off_line(column: Expr, line: Line, *, zoned: bool) -> Expr:
    """Return the condition that a column's text is no blank, and no point that `compared` reads.

    With `zoned`, a timestamp must have a time zone.
    """
    text = _text_of(column)
    is_word = sql.is_in(lower_trimmed(text.copy()), [*states.NO_POINT, *_INFINITIES])
    return sql.when(_is_on_line(text, line, zoned=zoned), False, sql.negate(is_word))


def _text_of(column: Expr) -> Expr:
    """Return a column as text without padding, in a collation that compares its bytes."""
    text = sql.bytewise(sql.cast(column.copy(), types.TEXT))
    # Trimming costs several times as much as this test, and few cells need it.
    return sql.when(matches(text, "^[0-9].*[0-9]$"), text.copy(), trimmed(text.copy()))


def _is_on_line(text: Expr, line: Line, *, zoned: bool) -> Expr:
    """Return the condition that text spells a finite point on the line, with a zone if `zoned`."""
    return matches(text, states.ZONED_TIMESTAMP if zoned else _PATTERNS[line])


def _comparison(left: Expr, sign: str, right: Expr) -> Expr:
    """Return the comparison of two expressions by a sign such as "<="."""
    return _OPERATORS[sign](this=sql.wrapped(left.copy()), expression=right)


def _compared_in_type(column: Expr, sql_type: str, sign: str, point: Point) -> Expr:
    """Return `compared` with a constant of the column's own type: x < 2.5 becomes x <= 2."""
    if types.may_be_unbounded(sql_type) and not isinstance(point.value, float):
        return _comparison(column, sign, exp.Literal.number(decimal_text(point.value)))
    label = neighbour(point, sql_type)
    held = read_point(label)
    assert held is not None
    if held.value < point.value:
        sign = "<=" if sign.startswith("<") else ">"
    elif held.value > point.value:
        sign = "<" if sign.startswith("<") else ">="
    if point.offset is not None:
        # The clock is moved to UTC, since not every database reads an offset that has seconds.
        label = clock_text(Point(held.line, held.value - point.offset))[:-3] + "+00:00"
    return _comparison(column, sign, sql.cast(sql.literal(label), sql_type))


def _compared_as_text(text: Expr, sign: str, point: Point) -> Expr:
    """Return `compared` for text that spells a finite point on the same line."""

    def as_type(sql_type: str) -> Expr:
        value = sql.cast(text.copy(), sql_type, lenient=True)
        return _compared_in_type(value, sql_type, sign, point)

    if point.line is Line.NUMBERS:
        # Beyond 2^53 a double skips integers, such as long keys.
        if not isinstance(point.value, float) and 2**53 <= abs(point.value) < 10**37:
            return sql.call("COALESCE", as_type(types.exact(0)), as_type(types.DOUBLE))
        return as_type(types.DOUBLE)
    if point.offset is not None:
        return as_type("TIMESTAMPTZ")
    # Filled up to one length, the texts sort as their times do, and no cast can fail.
    clock = keep_first_group(text.copy(), f"(:[0-9.]+) ?({ZONE})$")
    rest = exp.Substring(
        this=sql.literal(_EARLIEST[point.line]), start=sql.add(sql.call("LENGTH", clock), 1)
    )
    spaced = sql.call("REPLACE", clock.copy(), sql.literal("T"), sql.literal(" "))
    whole = sql.bytewise(sql.call("CONCAT", spaced, rest))
    bound = sql.literal(clock_text(point))
    # That is slow, so a text that does not start as the bound does is compared as it stands.
    is_near = exp.StartsWith(this=bound.copy(), expression=sql.call("LEFT", text.copy(), 10))
    return _comparison(sql.when(is_near, whole, text.copy()), sign, bound)
