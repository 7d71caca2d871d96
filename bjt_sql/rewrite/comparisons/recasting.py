"""Comparisons across tables, recast so that each side reads one table.

`b.t - a.t < INTERVAL 1 DAY` needs every pair of times, but `b.t < a.t + INTERVAL 1 DAY` is answered
by a running sum. Each step here keeps the exact value, NULLs included.
"""

import math
import re
from collections.abc import Sequence
from fractions import Fraction

from sqlglot import exp

from bjt_sql.model import types
from bjt_sql.relational.inequalities import (
    FLIPPED,
    OPPOSITE,
    are_ordered_alike,
    digits_of,
    is_fixed_interval,
    is_small_integer,
    sort_alike,
)
from bjt_sql.relational.joins import is_value
from bjt_sql.relational.terms import (
    COMPARISONS,
    ORDERINGS,
    Term,
    binary,
    call,
    cast,
    conjuncts,
    number,
    tables_of,
)
from bjt_sql.rewrite.comparisons import differences
from bjt_sql.rewrite.comparisons.differences import are_apart
from bjt_sql.rewrite.parsing.statement import Statement
from bjt_sql.sql import Expr

# Up to here, dividing two neighbouring whole numbers a few times gives different doubles.
_DISTINCT_QUOTIENTS = 2**48
_Signed = list[tuple[int, Term]]


def all_separated(term: Term | None, statement: Statement) -> list[Term]:
    """Conditions that are all true exactly where this one is, and one false where it is false."""
    return [one for part in conjuncts(term) for one in _separated(part, statement)]


def is_separate(term: Term, statement: Statement) -> bool:
    """Whether it is a comparison that a running sum can take."""
    if not (term.kind in FLIPPED and are_apart(*term.sides) and all(map(is_value, term.sides))):
        return False
    return sort_alike(set(map(statement.type_of, term.sides)))


def _separated(condition: Term, statement: Statement) -> list[Term]:
    if len(condition.tables) < 2:
        return [condition]
    if condition.kind is exp.Not:
        inner, *more = _separated(condition["this"], statement)
        if not more and is_separate(inner, statement):
            return [binary(OPPOSITE[inner.kind], *inner.sides)]
    if condition.kind is exp.Between and not condition["symmetric"]:
        value, low, high = _alike([condition[key] for key in ("this", "low", "high")], statement)
        # BETWEEN casts all three to one type, and a pair of comparisons may not.
        kinds = {statement.type_of(one) for one in (value, low, high) if not is_small_integer(one)}
        if is_value(value) and are_ordered_alike(kinds):
            halves = binary(exp.GTE, value, low), binary(exp.LTE, value, high)
            return [one for half in halves for one in _separated(half, statement)]
    if not condition.is_a(*COMPARISONS) or not all(map(is_value, condition.sides)):
        return [condition]
    (value, bound), kind = condition.sides, condition.kind
    if len(value.tables) < len(bound.tables):
        value, bound, kind = bound, value, FLIPPED.get(kind, kind)
    if len(value.tables) < 2:
        if condition.kind not in FLIPPED:
            return [condition]
        return [binary(condition.kind, *_alike(condition.sides, statement))]
    is_extreme = value.function in ("GREATEST", "LEAST") and kind in ORDERINGS and not bound.tables
    if is_extreme and len(set(map(statement.type_of, value.arguments))) == 1:
        needs_one = (value.function == "GREATEST") == (kind in (exp.GT, exp.GTE))
        tests = (binary(kind, one, bound) for one in value.arguments)
        return [call("GREATEST" if needs_one else "LEAST", *tests)]  # They skip NULLs as before.
    return _moved(value, kind, bound, statement) or [condition]


def _alike(cells: Sequence[Term], statement: Statement) -> Sequence[Term]:
    """Numbers that are compared with a double are cast to one."""
    if not all(map(is_value, cells)):
        return cells
    kinds = ["INTEGER" if is_small_integer(cell) else statement.type_of(cell) for cell in cells]
    if types.DOUBLE not in kinds or not all(map(types.is_number, kinds)):
        return cells
    pairs = zip(cells, kinds, strict=True)
    return [cell if kind == types.DOUBLE else cast(cell, types.DOUBLE) for cell, kind in pairs]


def _moved(value: Term, kind: type[Expr], bound: Term, statement: Statement) -> list[Term] | None:
    """A sum or difference and its bound, as a comparison between its two tables."""
    if value.function == "ABS" and kind in (exp.LT, exp.LTE):
        inner, low = value.arguments[0], Term(exp.Neg, this=bound)
        # An unsigned bound cannot be negated.
        if is_small_integer(bound) or statement.type_of(bound)[0] not in "UV":
            below = _moved(inner, kind, bound, statement)
            above = below and _moved(inner, FLIPPED[kind], low, statement)
            return below + above if below and above else None
    if is_fixed_interval(bound) and differences.types_subtracted(value, statement) == {"TIMESTAMP"}:
        return [binary(kind, value["this"], binary(exp.Add, value["expression"], bound))]
    if span := differences.microseconds_between(value, statement):
        is_text = bound.kind is exp.Literal and bound["is_string"]
        if not is_text and statement.type_of(bound) != "INTERVAL":
            return None
        value, bound = span, differences.microseconds_in(cast(bound, "INTERVAL"))
    else:
        value, bound = _unscaled(value, bound, statement)
    signed = _addends(value, 1, statement) + _addends(bound, -1, statement)
    return _balanced(signed, kind, statement)


def _unscaled(value: Term, bound: Term, statement: Statement) -> tuple[Term, Term]:
    """A quotient of a whole number, such as hours between times, as that number and its bound."""
    if (limit := _number_in(bound)) is None:
        return value, bound
    whole, divisors = differences.without_scale(value, statement, is_summed=False)
    scales = [Fraction(divisor["this"]) for divisor in divisors]
    scaled = limit * math.prod(scales)
    # A double must hold the limit exactly, as it does 1.5.
    is_exact = all(n.denominator == 1 for n in (2**10 * limit, scaled, *scales))
    is_exact &= whole is not value and abs(scaled) < _DISTINCT_QUOTIENTS
    if is_exact and types.is_whole(statement.type_of(whole)):
        return whole, number(int(scaled))
    return value, bound


def _addends(term: Term, sign: int, statement: Statement) -> _Signed:
    if len(term.tables) > 1:
        term = differences.as_difference(term, statement)
        if term.kind is exp.Neg:
            return _addends(term["this"], -sign, statement)
        if term.is_a(exp.Add, exp.Sub):
            second = -sign if term.kind is exp.Sub else sign
            return _addends(term["this"], sign, statement) + _addends(
                term["expression"], second, statement
            )
    return [(sign, term)]


def _balanced(signed: _Signed, kind: type[Expr], statement: Statement) -> list[Term] | None:
    """A sum compared with zero, with one table's addends on the left and the rest on the right."""
    cells = [cell for _, cell in signed]
    if len(tables_of(cells)) != 2 or any(len(c.tables) > 1 or not is_value(c) for c in cells):
        return None
    kinds = {statement.type_of(cell) for cell in cells if not is_small_integer(cell)}
    if any(types.scale(one) is None or one[0] == "U" for one in kinds):
        return None
    if not types.compare_safely({*kinds, "INTEGER"}):
        return None
    own = next((cell.tables for sign, cell in signed if sign > 0 and cell.tables), None)
    if own is None:
        return _balanced([(-s, cell) for s, cell in signed], FLIPPED.get(kind, kind), statement)
    left = [(sign, cell) for sign, cell in signed if cell.tables == own]
    right = [(-sign, cell) for sign, cell in signed if cell.tables != own]
    return [binary(kind, _total(left, statement), _total(right, statement))]


def _total(signed: _Signed, statement: Statement) -> Term:
    addends = (one for one in signed if one[1] != number(0))
    (sign, total), *rest = sorted(addends, key=lambda one: not one[1].tables)
    if (rest or sign < 0) and statement.type_of(total) in ("TINYINT", "SMALLINT", "INTEGER"):
        total = cast(total, "BIGINT")
    total = total if sign > 0 else Term(exp.Neg, this=total)
    for sign, cell in rest:
        total = binary(exp.Add if sign > 0 else exp.Sub, total, cell)
    return total


def _number_in(term: Term) -> Fraction | None:
    if not re.fullmatch(r"[\d.]+", digits := digits_of(term)):
        return None
    return -Fraction(digits) if term.kind is exp.Neg else Fraction(digits)
