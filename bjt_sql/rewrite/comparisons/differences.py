"""Differences of times across tables, as differences of whole numbers that each read one table."""

from functools import reduce

from sqlglot import exp

from bjt_sql.model import types
from bjt_sql.relational.terms import EPOCH, Term, binary, call, cast, number, text
from bjt_sql.rewrite.parsing.statement import Statement

# Not weeks, which DuckDB counts from the first date rather than between Mondays.
_UNITS = ("year", "quarter", "month", "day", "hour", "minute", "second")
_DAY = 86_400 * 10**6


def as_difference(term: Term, statement: Statement) -> Term:
    """Of `date_diff` and of a difference of dates. Any other term is itself."""
    if term.function in ("DATE_DIFF", "DATEDIFF") and len(term.arguments) == 3:
        unit, start, end = term.arguments
        name = unit["this"].lower().removesuffix("s") if unit.kind is exp.Literal else ""
        if name in _UNITS and (times := _times(end, start, statement)):
            return binary(exp.Sub, *(call("DATE_DIFF", text(name), EPOCH, one) for one in times))
    elif types_subtracted(term, statement) == {"DATE"}:
        return binary(exp.Sub, *(binary(exp.Sub, side, EPOCH) for side in term.sides))
    return term


def with_differences(term: Term, statement: Statement) -> Term:
    """Throughout, so that a message carries days, say, and not times."""

    def change(part: Term) -> Term | None:
        if len(part.tables) < 2 or part.is_a(exp.Query, exp.Lambda):
            return part
        found = as_difference(part, statement) if part.function else part
        return None if found is part else found

    return term.replaced(change)


def are_apart(a: Term, b: Term) -> bool:
    return bool(a.tables and b.tables) and a.tables.isdisjoint(b.tables)


def types_subtracted(term: Term, statement: Statement) -> set[str]:
    """There are none unless it is a difference between tables."""
    is_across = term.kind is exp.Sub and are_apart(*term.sides)
    return set(map(statement.type_of, term.sides if is_across else ()))


def _times(a: Term, b: Term, statement: Statement) -> list[Term]:
    """As DuckDB subtracts them, or nothing."""
    if not (statement.engine.semantics.subtracts_times_as_integers and are_apart(a, b)):
        return []
    kinds = [statement.type_of(a), statement.type_of(b)]
    if not all(map(statement.is_plain_time, kinds)):
        return []
    return [
        one if kind in ("DATE", "TIMESTAMP") else cast(one, "TIMESTAMP")
        for one, kind in zip((a, b), kinds, strict=True)
    ]


def microseconds_between(span: Term, statement: Statement) -> Term | None:
    """Of an interval that is the difference of two tables' times."""
    times = _times(*span.sides, statement) if span.kind is exp.Sub else []
    if not times or set(map(statement.type_of, span.sides)) == {"DATE"}:
        return None
    return binary(exp.Sub, *(call("EPOCH_US", time) for time in times))


def interval_parts(interval: Term) -> list[Term]:
    """Its months, days and microseconds, which DuckDB keeps apart."""

    def total(**worth: int) -> Term:
        found = ((call("DATE_PART", text(name), interval), n) for name, n in worth.items())
        each = (binary(exp.Mul, part, number(n)) if n > 1 else part for part, n in found)
        # Under a cast, it is one factor of a measure rather than several.
        return cast(reduce(lambda a, b: binary(exp.Add, a, b), each), "BIGINT")

    time = total(hour=3600 * 10**6, minute=60 * 10**6, microsecond=1)
    return [total(year=12, month=1), total(day=1), time]


def microseconds_in(interval: Term) -> Term:
    """As intervals are compared, with 30 days to a month."""
    months, days, time = interval_parts(interval)
    days = binary(exp.Add, binary(exp.Mul, months, number(30)), days)
    return cast(binary(exp.Add, binary(exp.Mul, days, number(_DAY)), time), "BIGINT")


def without_scale(term: Term, statement: Statement, *, is_summed: bool) -> tuple[Term, list[Term]]:
    """A double of several tables as a number that may be exact, and the constants that divide it.

    A difference of two epochs is rounded unlike that number, which only a sum can ignore.
    """
    if len(term.tables) < 2 or not statement.engine.semantics.subtracts_times_as_integers:
        return term, []
    if statement.type_of(term) != types.DOUBLE:
        return term, []
    if term.kind is exp.Div and is_positive(by := term["expression"]):
        inner, divisors = without_scale(term["this"], statement, is_summed=is_summed)
        return inner, [*divisors, by]
    if term.kind is exp.Cast and types.scale(statement.type_of(term["this"])) is not None:
        return term["this"], []
    span = seconds_of(term)
    if is_summed and term.kind is exp.Sub:
        times = list(filter(None, map(seconds_of, term.sides)))
        if len(times) == 2 and set(map(statement.type_of, times)) == {"TIMESTAMP"}:
            span = binary(exp.Sub, *times)
    found = span and microseconds_between(span, statement)
    return (found, [number(10**6)]) if found else (term, [])


def is_positive(term: Term) -> bool:
    return term.kind is exp.Literal and not term["is_string"] and float(term["this"]) > 0


def seconds_of(term: Term) -> Term | None:
    """The argument of epoch(), however that is spelt."""
    unit, value = term["this"], term["expression"]
    if term.function == "EPOCH" and len(term.arguments) == 1:
        return term.arguments[0]
    if term.function == "DATE_PART" and len(term.arguments) == 2:
        unit, value = term.arguments
    elif term.kind is not exp.Extract:
        return None
    return value if str(unit["this"]).strip("'").lower() == "epoch" else None
