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
from bjt_sql.relational import terms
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
from bjt_sql.relational.terms import Term, binary, call, cast, number
from bjt_sql.rewrite.comparisons import differences
from bjt_sql.rewrite.comparisons.differences import read_different_tables
from bjt_sql.rewrite.parsing.statement import Statement
from bjt_sql.sql import Expr

# Below this, neighbouring integers still give different doubles after a few divisions.
_DISTINCT_QUOTIENTS = 2**48
_Addends = list[tuple[int, Term]]
"""The terms of a sum, each with its sign, 1 or -1."""


def separated_conjuncts(term: Term | None, statement: Statement) -> list[Term]:
    """Split a condition at its ANDs, and make each comparison in it separate where possible.

    The AND of the results is true where the condition is true, and false where it is false. None,
    for no condition, gives an empty list.
    """
    return [one for part in terms.conjuncts(term) for one in _separated(part, statement)]


def is_separate(term: Term, statement: Statement) -> bool:
    """Whether a term is an inequality that a running sum can take, such as `a.x < b.y + 1`.

    Its sides must be single values that read different tables, and whose types sort alike.
    """
    if not (
        term.kind in FLIPPED
        and read_different_tables(*term.sides)
        and all(map(is_value, term.sides))
    ):
        return False
    return sort_alike(set(map(statement.type_of, term.sides)))


def _separated(condition: Term, statement: Statement) -> list[Term]:
    """Return conditions whose AND equals this one, with separate comparisons where possible.

    A NOT goes into its comparison, BETWEEN becomes two comparisons, and a sum across tables is
    rearranged. A condition that cannot be recast is returned alone.
    """
    if len(condition.tables) < 2:
        return [condition]
    if condition.kind is exp.Not:
        inner, *more = _separated(condition["this"], statement)
        if not more and is_separate(inner, statement):
            return [binary(OPPOSITE[inner.kind], *inner.sides)]
    if condition.kind is exp.Between and not condition["symmetric"]:
        operands = [condition[key] for key in ("this", "low", "high")]
        value, low, high = _cast_to_double(operands, statement)
        # BETWEEN casts all three to one type, and a pair of comparisons may not.
        if is_value(value) and are_ordered_alike(_types_of([value, low, high], statement)):
            halves = binary(exp.GTE, value, low), binary(exp.LTE, value, high)
            return [one for half in halves for one in _separated(half, statement)]
    if not condition.is_a(*terms.COMPARISONS) or not all(map(is_value, condition.sides)):
        return [condition]
    value, bound = condition.sides
    operator = condition.kind
    if len(value.tables) < len(bound.tables):
        value, bound, operator = bound, value, FLIPPED.get(operator, operator)
    if len(value.tables) < 2:
        if condition.kind not in FLIPPED:
            return [condition]
        return [binary(condition.kind, *_cast_to_double(condition.sides, statement))]
    is_extreme = value.function in ("GREATEST", "LEAST") and operator in terms.ORDERINGS
    if is_extreme and not bound.tables and len(set(map(statement.type_of, value.arguments))) == 1:
        # Over truth values, GREATEST is an OR and LEAST an AND, and they still skip NULLs.
        needs_one = (value.function == "GREATEST") == (operator in (exp.GT, exp.GTE))
        tests = (binary(operator, one, bound) for one in value.arguments)
        return [call("GREATEST" if needs_one else "LEAST", *tests)]
    return _rearranged(value, operator, bound, statement) or [condition]


def _cast_to_double(operands: Sequence[Term], statement: Statement) -> Sequence[Term]:
    """Cast all operands to DOUBLE if all are numbers and one is a DOUBLE, as a comparison does."""
    if not all(map(is_value, operands)):
        return operands
    sql_types = ["INTEGER" if is_small_integer(t) else statement.type_of(t) for t in operands]
    if types.DOUBLE not in sql_types or not all(map(types.is_number, sql_types)):
        return operands
    pairs = zip(operands, sql_types, strict=True)
    return [t if sql_type == types.DOUBLE else cast(t, types.DOUBLE) for t, sql_type in pairs]


def _types_of(operands: Sequence[Term], statement: Statement) -> set[str]:
    """Return the operands' types, leaving out small integer literals, which suit any number."""
    return {statement.type_of(term) for term in operands if not is_small_integer(term)}


def _rearranged(
    value: Term, operator: type[Expr], bound: Term, statement: Statement
) -> list[Term] | None:
    """Recast `value <operator> bound`, where the value is a sum or difference of two tables.

    Return comparisons with one table on each side, or None if that would not be exact. So
    `b.x - a.x < 5` gives `b.x < a.x + 5`, and `abs(b.x - a.x) < 5` gives a bound from each side.
    """
    if value.function == "ABS" and operator in (exp.LT, exp.LTE):
        inner, low = value.arguments[0], Term(exp.Neg, this=bound)
        # A bound of an unsigned type or of VARCHAR cannot be negated.
        if is_small_integer(bound) or statement.type_of(bound)[0] not in "UV":
            below = _rearranged(inner, operator, bound, statement)
            above = below and _rearranged(inner, FLIPPED[operator], low, statement)
            return below + above if below and above else None
    if is_fixed_interval(bound) and differences.types_subtracted(value, statement) == {"TIMESTAMP"}:
        return [binary(operator, value["this"], binary(exp.Add, value["expression"], bound))]
    if span := differences.microseconds_between(value, statement):
        is_text = bound.kind is exp.Literal and bound["is_string"]
        if not is_text and statement.type_of(bound) != "INTERVAL":
            return None
        value, bound = span, differences.microseconds_in(cast(bound, "INTERVAL"))
    else:
        value, bound = _without_divisors(value, bound, statement)
    addends = _addends(value, 1, statement) + _addends(bound, -1, statement)
    return _one_table_a_side(addends, operator, statement)


def _without_divisors(value: Term, bound: Term, statement: Statement) -> tuple[Term, Term]:
    """Multiply out a comparison of an integer's quotient with a literal, and return its sides.

    `(b.n - a.n) / 60 < 1.5` gives `b.n - a.n` and 90. Where rounding might change the answer, the
    sides are returned as they are.
    """
    if (limit := _literal_value(bound)) is None:
        return value, bound
    whole, divisors = differences.split_off_divisors(value, statement, is_summed=False)
    scales = [Fraction(divisor["this"]) for divisor in divisors]
    scaled = limit * math.prod(scales)
    # A double must hold the limit exactly, as it does 1.5.
    is_exact = all(n.denominator == 1 for n in (2**10 * limit, scaled, *scales))
    is_exact &= whole is not value and abs(scaled) < _DISTINCT_QUOTIENTS
    if is_exact and types.is_integer(statement.type_of(whole)):
        return whole, number(int(scaled))
    return value, bound


def _addends(term: Term, sign: int, statement: Statement) -> _Addends:
    """Flatten a sum across tables, times `sign`: `a.x - (b.y + a.z)` gives +a.x, -b.y and -a.z.

    An expression that reads only one table stays whole.
    """
    if len(term.tables) > 1:
        term = differences.as_difference(term, statement)
        if term.kind is exp.Neg:
            return _addends(term["this"], -sign, statement)
        if term.is_a(exp.Add, exp.Sub):
            left, right = term.sides
            right_sign = -sign if term.kind is exp.Sub else sign
            return _addends(left, sign, statement) + _addends(right, right_sign, statement)
    return [(sign, term)]


def _one_table_a_side(
    addends: _Addends, operator: type[Expr], statement: Statement
) -> list[Term] | None:
    """Recast `sum <operator> 0` with one table's addends on the left, and the rest on the right.

    Return that one comparison in a list. Return None unless the sum reads two tables, each addend
    at most one, and all are signed, exact numbers that fit a common type.
    """
    operands = [term for _, term in addends]
    are_simple = all(len(term.tables) <= 1 and is_value(term) for term in operands)
    if len(terms.tables_of(operands)) != 2 or not are_simple:
        return None
    sql_types = _types_of(operands, statement)
    is_signed_exact = all(types.is_exact(name) and name[0] != "U" for name in sql_types)
    if not is_signed_exact or not types.compare_safely({*sql_types, "INTEGER"}):
        return None
    left_table = next((term.tables for sign, term in addends if sign > 0 and term.tables), None)
    if left_table is None:
        negated = [(-sign, term) for sign, term in addends]
        return _one_table_a_side(negated, FLIPPED.get(operator, operator), statement)
    left = [(sign, term) for sign, term in addends if term.tables == left_table]
    right = [(-sign, term) for sign, term in addends if term.tables != left_table]
    return [binary(operator, _sum_of(left, statement), _sum_of(right, statement))]


def _sum_of(addends: _Addends, statement: Statement) -> Term:
    """Return the addends as one term, with constants last and zeros left out.

    A narrow integer is cast to BIGINT first, lest arithmetic that the user did not write overflow.
    """
    nonzero = [(sign, term) for sign, term in addends if term != number(0)]
    (sign, total), *rest = sorted(nonzero, key=lambda addend: not addend[1].tables)
    if (rest or sign < 0) and statement.type_of(total) in ("TINYINT", "SMALLINT", "INTEGER"):
        total = cast(total, "BIGINT")
    total = total if sign > 0 else Term(exp.Neg, this=total)
    for sign, term in rest:
        total = binary(exp.Add if sign > 0 else exp.Sub, total, term)
    return total


def _literal_value(term: Term) -> Fraction | None:
    """Return the value of a literal such as -1.5, or None for an exponent or any other term."""
    if not re.fullmatch(r"[\d.]+", digits := digits_of(term)):
        return None
    return -Fraction(digits) if term.kind is exp.Neg else Fraction(digits)
