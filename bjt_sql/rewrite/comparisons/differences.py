"""Differences of times across tables, as differences of integers that each read one table.

Each integer can then be summed or compared within its own table, before the join.
"""

from sqlglot import exp

from bjt_sql.model import types
from bjt_sql.relational.terms import EPOCH, Term, binary, call, cast, chain, number, text
from bjt_sql.rewrite.parsing.statement import Statement

# The units in which `date_diff` counts the boundaries crossed. Weeks are not among them, since
# DuckDB counts those from the first date rather than between Mondays.
_UNITS = ("year", "quarter", "month", "day", "hour", "minute", "second")
_DAY = 86_400 * 10**6  # In microseconds.


def as_difference(term: Term, statement: Statement) -> Term:
    """Return a `date_diff` or a difference of dates across tables as a difference of integers.

    So `b.d - a.d` becomes `(b.d - EPOCH) - (a.d - EPOCH)`. Any other term is returned as it is.
    """
    if term.function in ("DATE_DIFF", "DATEDIFF") and len(term.arguments) == 3:
        unit, start, end = term.arguments
        name = unit["this"].lower().removesuffix("s") if unit.kind is exp.Literal else ""
        if name in _UNITS and (times := _subtractable_times(end, start, statement)):
            return binary(exp.Sub, *(call("DATE_DIFF", text(name), EPOCH, one) for one in times))
    elif types_subtracted(term, statement) == {"DATE"}:
        return binary(exp.Sub, *(binary(exp.Sub, side, EPOCH) for side in term.sides))
    return term


def with_differences(term: Term, statement: Statement) -> Term:
    """Return the term with `as_difference` applied to each `date_diff` across tables in it.

    A message then carries days, say, and not the far more numerous times.
    """

    def change(part: Term) -> Term | None:
        if len(part.tables) < 2 or part.is_a(exp.Query, exp.Lambda):
            return part
        found = as_difference(part, statement) if part.function else part
        return None if found is part else found

    return term.replaced(change)


def read_different_tables(a: Term, b: Term) -> bool:
    """Whether both terms read tables, and no table is read by both."""
    return bool(a.tables and b.tables) and a.tables.isdisjoint(b.tables)


def types_subtracted(term: Term, statement: Statement) -> set[str]:
    """Return the types of x and y if the term is `x - y` across tables, or else an empty set."""
    is_across = term.kind is exp.Sub and read_different_tables(*term.sides)
    return set(map(statement.type_of, term.sides if is_across else ()))


def _subtractable_times(a: Term, b: Term, statement: Statement) -> list[Term]:
    """Return two tables' times, each as the DATE or TIMESTAMP that DuckDB subtracts.

    The list is empty unless their difference on this engine equals that of their microseconds.
    """
    if not (statement.engine.semantics.subtracts_times_as_integers and read_different_tables(a, b)):
        return []
    sql_types = {one: statement.type_of(one) for one in (a, b)}
    if not all(map(statement.is_plain_time, sql_types.values())):
        return []
    return [t if sql_types[t] in ("DATE", "TIMESTAMP") else cast(t, "TIMESTAMP") for t in (a, b)]


def microseconds_between(span: Term, statement: Statement) -> Term | None:
    """Return `epoch_us(b.t) - epoch_us(a.t)` for the interval `b.t - a.t`, or else None.

    A difference of two dates gives None too, since it is an integer and no interval.
    """
    times = _subtractable_times(*span.sides, statement) if span.kind is exp.Sub else []
    if not times or set(map(statement.type_of, span.sides)) == {"DATE"}:
        return None
    return binary(exp.Sub, *(call("EPOCH_US", time) for time in times))


def interval_parts(interval: Term) -> list[Term]:
    """Return terms for an interval's months, days and microseconds, which DuckDB keeps apart."""

    def total(**weights: int) -> Term:
        """Return the sum of the named fields of the interval, each times its weight."""
        fields = ((call("DATE_PART", text(name), interval), n) for name, n in weights.items())
        addends = (binary(exp.Mul, field, number(n)) if n > 1 else field for field, n in fields)
        # Under a cast, the sum is one factor of a measure rather than several.
        return cast(chain(exp.Add, addends), "BIGINT")

    time = total(hour=3600 * 10**6, minute=60 * 10**6, microsecond=1)
    return [total(year=12, month=1), total(day=1), time]


def microseconds_in(interval: Term) -> Term:
    """Return an interval's length in microseconds, with 30 days to a month as in a comparison."""
    months, days, time = interval_parts(interval)
    days = binary(exp.Add, binary(exp.Mul, months, number(30)), days)
    return cast(binary(exp.Add, binary(exp.Mul, days, number(_DAY)), time), "BIGINT")


def split_off_divisors(
    term: Term, statement: Statement, *, is_summed: bool
) -> tuple[Term, list[Term]]:
    """Split a DOUBLE across tables into a numerator that may be exact, and its constant divisors.

    `epoch(b.t - a.t) / 60` gives the microseconds between the times, with the divisors 10^6 and 60.
    A term that cannot be split is returned with no divisors.

    `epoch(b.t) - epoch(a.t)` rounds unlike those microseconds. Only a sum can ignore that, so it is
    split only if `is_summed`.
    """
    if len(term.tables) < 2 or not statement.engine.semantics.subtracts_times_as_integers:
        return term, []
    if statement.type_of(term) != types.DOUBLE:
        return term, []
    if term.kind is exp.Div and is_positive_literal(term["expression"]):
        inner, divisors = split_off_divisors(term["this"], statement, is_summed=is_summed)
        return inner, [*divisors, term["expression"]]
    if term.kind is exp.Cast and types.is_exact(statement.type_of(term["this"])):
        return term["this"], []
    span = epoch_argument(term)
    if is_summed and term.kind is exp.Sub:
        times = list(filter(None, map(epoch_argument, term.sides)))
        if len(times) == 2 and set(map(statement.type_of, times)) == {"TIMESTAMP"}:
            span = binary(exp.Sub, *times)
    found = span and microseconds_between(span, statement)
    return (found, [number(10**6)]) if found else (term, [])


def is_positive_literal(term: Term) -> bool:
    """Whether a term is a numeric literal above zero."""
    return term.kind is exp.Literal and not term["is_string"] and float(term["this"]) > 0


def epoch_argument(term: Term) -> Term | None:
    """Return x from `epoch(x)`, `date_part('epoch', x)` or `EXTRACT(epoch FROM x)`, else None."""
    unit, value = term["this"], term["expression"]
    if term.function == "EPOCH" and len(term.arguments) == 1:
        return term.arguments[0]
    if term.function == "DATE_PART" and len(term.arguments) == 2:
        unit, value = term.arguments
    elif term.kind is not exp.Extract:
        return None
    return value if str(unit["this"]).strip("'").lower() == "epoch" else None
