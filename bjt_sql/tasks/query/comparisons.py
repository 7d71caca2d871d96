"""Comparisons and differences across tables, recast so that each side reads one table.

`b.t - a.t < INTERVAL 1 DAY` needs every pair of times, but `b.t < a.t + INTERVAL 1 DAY` is answered
by a running sum. Each step here keeps the exact value, NULLs included.
"""

import re

from sqlglot import exp

from bjt_sql.model import types
from bjt_sql.sql import Expr
from bjt_sql.tasks.query.joins import TypeOf, is_value
from bjt_sql.tasks.query.terms import (
    ONE,
    ORDERINGS,
    Term,
    binary,
    call,
    cast,
    number,
    text,
)

FLIPPED: dict[type[Expr], type[Expr]] = {
    exp.LT: exp.GT,
    exp.LTE: exp.GTE,
    exp.GT: exp.LT,
    exp.GTE: exp.LTE,
    exp.NEQ: exp.NEQ,
}
# Months differ in length, so an interval of them compares unlike it adds.
_FIXED_INTERVAL = re.compile(r"(?i)INTERVAL\s+'?\d+'?\s*(week|day|hour|minute|second)s?'?")
_UNITS = ("year", "month", "day", "hour", "minute", "second")
_EPOCH = cast(text("1970-01-01"), "DATE")


def separated(condition: Term, type_of: TypeOf) -> list[Term]:
    """Conditions that are all true exactly where this one is."""
    if len(condition.tables) < 2:
        return [condition]
    if condition.kind is exp.Between and not condition["symmetric"]:
        value, low, high = condition["this"], condition["low"], condition["high"]
        # BETWEEN casts all three to one type, and a pair of comparisons may not.
        kinds = {type_of(one) for one in (value, low, high) if not _is_small_number(one)}
        if is_value(value) and are_ordered_alike(kinds):
            halves = binary(exp.GTE, value, low), binary(exp.LTE, value, high)
            return [one for half in halves for one in separated(half, type_of)]
    if not condition.is_a(*ORDERINGS):
        return [condition]
    (value, bound), kind = condition.sides, condition.kind
    if not value.tables:
        value, bound, kind = bound, value, FLIPPED[kind]
    if bound.tables or not is_value(bound):
        return [condition]
    if value.function == "ABS" and kind in (exp.LT, exp.LTE):
        if (inner := value.arguments[0]).kind is exp.Sub:
            sides = inner, binary(exp.Sub, *inner.sides[::-1])
            found = [_moved(side, kind, bound, type_of) for side in sides]
            if found[0] and found[1]:  # Both as bounds on one cell, which makes them a band.
                later, earlier = inner.sides
                low = binary(exp.Sub, _widened(earlier, type_of), bound)
                return [*found[0], binary(FLIPPED[kind], later, low)]
        return [condition]
    return _moved(value, kind, bound, type_of) or [condition]


def are_ordered_alike(kinds: set[str]) -> bool:
    """Whether their values can be compared in any of these types with the same outcome."""
    is_exact = all(types.scale(kind) is not None for kind in kinds) and types.compare_safely(kinds)
    return len(kinds) <= 1 or is_exact or kinds == {"DATE", "TIMESTAMP"}


def _is_small_number(term: Term) -> bool:
    return (
        term.kind is exp.Literal
        and bool(re.fullmatch(r"\d{1,7}", term["this"]))
        and not term["is_string"]
    )


def _widened(term: Term, type_of: TypeOf) -> Term:
    return cast(term, "BIGINT") if type_of(term) in ("TINYINT", "SMALLINT", "INTEGER") else term


def _moved(value: Term, kind: type[Expr], bound: Term, type_of: TypeOf) -> list[Term] | None:
    """A difference compared with a constant, as a comparison of its two ends."""
    if (found := _date_diff(value, type_of)) and _is_count(bound, type_of):
        unit, start, end = found
        steps = binary(exp.Add, bound, ONE) if kind in (exp.GT, exp.LTE) else bound
        span = binary(exp.Mul, Term(exp.Var, this=f"INTERVAL '1 {unit}'"), steps)
        edge = binary(exp.Add, call("DATE_TRUNC", text(unit), start), span)
        reached = binary(exp.GTE if kind in (exp.GT, exp.GTE) else exp.LT, end, edge)
        return [reached, call("ISFINITE", start), call("ISFINITE", end)]
    if value.kind is not exp.Sub:
        return None
    later, earlier = value.sides
    if not (later.tables and earlier.tables and later.tables.isdisjoint(earlier.tables)):
        return None
    kinds = {type_of(later), type_of(earlier)}
    if kinds == {"TIMESTAMP"}:
        is_exact = bound.kind is exp.Var and bool(_FIXED_INTERVAL.fullmatch(bound["this"]))
    else:
        is_signed = all(types.scale(one) is not None and one[0] != "U" for one in kinds)
        is_exact = is_signed and _is_count(bound, type_of)
        is_exact |= kinds == {"DATE"} and _is_small_number(bound)
    if not is_exact:
        return None
    return [binary(kind, later, binary(exp.Add, _widened(earlier, type_of), bound))]


def _is_count(term: Term, type_of: TypeOf) -> bool:
    return _is_small_number(term) or (term.kind is not exp.Literal and type_of(term) == "INTEGER")


def _date_diff(term: Term, type_of: TypeOf) -> tuple[str, Term, Term] | None:
    """DuckDB's, which counts the boundaries between two times of different tables."""
    if term.function not in ("DATE_DIFF", "DATEDIFF") or len(term.arguments) != 3:
        return None
    unit, start, end = term.arguments
    name = unit["this"].lower().removesuffix("s") if unit.kind is exp.Literal else ""
    if name not in _UNITS or not (start.tables and end.tables) or start.tables & end.tables:
        return None
    return (name, start, end) if {type_of(start), type_of(end)} <= {"DATE", "TIMESTAMP"} else None


def as_difference(term: Term, type_of: TypeOf) -> Term:
    """A difference of dates as one of two numbers, each of which reads its own table."""
    if found := _date_diff(term, type_of):
        unit, start, end = found
        return binary(
            exp.Sub, *(call("DATE_DIFF", text(unit), _EPOCH, one) for one in (end, start))
        )
    is_across = term.kind is exp.Sub and len(term.tables) > 1 and all(s.tables for s in term.sides)
    if is_across and set(map(type_of, term.sides)) == {"DATE"}:
        return binary(exp.Sub, *(binary(exp.Sub, side, _EPOCH) for side in term.sides))
    return term


def without_scale(term: Term, type_of: TypeOf) -> tuple[Term, list[Term]]:
    """A double of several tables as a number that may be exact, and the constants that divide it.

    Summed as doubles, the times of two tables would cancel to a few digits.
    """
    if len(term.tables) < 2 or type_of(term) != types.DOUBLE:
        return term, []
    if term.kind is exp.Div and (by := term["expression"]).kind is exp.Literal:
        if not by["is_string"] and float(by["this"]):
            inner, divisors = without_scale(term["this"], type_of)
            return inner, [*divisors, by]
    elif term.kind is exp.Cast and types.scale(type_of(term["this"])) is not None:
        return term["this"], []
    times = list[Term]()
    if term.kind is exp.Sub:
        times += filter(None, map(_seconds_of, term.sides))
    elif (span := _seconds_of(term)) and span.kind is exp.Sub:
        times += span.sides
    if len(times) == 2 and set(map(type_of, times)) == {"TIMESTAMP"}:
        return binary(exp.Sub, *(call("EPOCH_US", time) for time in times)), [number(10**6)]
    return term, []


def _seconds_of(term: Term) -> Term | None:
    """The argument of DuckDB's epoch(), however that is spelt."""
    unit, value = term["this"], term["expression"]
    if term.function == "EPOCH" and len(term.arguments) == 1:
        return term.arguments[0]
    if term.function == "DATE_PART" and len(term.arguments) == 2:
        unit, value = term.arguments
    elif term.kind is not exp.Extract:
        return None
    return value if str(unit["this"]).strip("'").lower() == "epoch" else None
