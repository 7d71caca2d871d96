"""Doubles that underflow to 0 and overflow to infinity, as DuckDB's do, where that is an error.

A product on PostgreSQL becomes:

    CASE WHEN <both factors are ordinary> THEN a * b
         WHEN LN(ABS(a)) + LN(ABS(b)) < -745 THEN 0
         WHEN LN(ABS(a)) + LN(ABS(b)) > 709.78... THEN SIGN(a) * SIGN(b) * 'inf'
         ELSE a * b END
"""

import math
import sys

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model.types import DOUBLE
from bjt_sql.sql import Expr

_LARGEST = sys.float_info.max
_LOG_SMALLEST = -745.0
_LOG_LARGEST = math.log(_LARGEST) - 2e-13
_POWERS = ("POWER", "POW")
_WHOLE = exp.DataType.INTEGER_TYPES


def _double(value: float) -> Expr:
    return sql.cast(sql.literal(repr(value).replace("inf", "Infinity")), DOUBLE)


def _size(value: Expr) -> Expr:
    return exp.Abs(this=value.copy())


def _between(value: Expr, low: float, high: float) -> Expr:
    return exp.Between(this=sql.wrapped(value), low=_double(low), high=_double(high))


def _is_special(value: Expr) -> Expr:
    """Zero, infinite or NaN, whose results are never an error."""
    return sql.negate(_between(_size(value), math.ulp(0), _LARGEST))


def _signed_infinity(*values: Expr) -> Expr:
    signs: list[Expr] = [exp.Sign(this=value.copy()) for value in values]
    return sql.balanced(sql.multiply, [*signs, _double(math.inf)])


def _ranged(node: Expr, safe: Expr, logarithm: Expr, infinity: Expr) -> Expr:
    low = sql.less(logarithm, _double(_LOG_SMALLEST))
    high = sql.less(_double(_LOG_LARGEST), logarithm.copy())
    return sql.case([(safe, node.copy()), (low, _double(0.0)), (high, infinity)], node)


def _product(node: Expr) -> Expr:
    a, b = node.this, node.expression
    ordinary = sql.all_of(_between(_size(one), 1e-150, 1e150) for one in (a, b))
    logs = exp.Ln(this=_size(a)), exp.Ln(this=_size(b))
    logarithm = sql.add(*logs) if isinstance(node, exp.Mul) else sql.subtract(*logs)
    safe = sql.any_of([ordinary, _is_special(a), _is_special(b)])
    return _ranged(node, safe, logarithm, _signed_infinity(a, b))


def _sum(node: Expr) -> Expr:
    a, b = node.this, node.expression
    alike = sql.equal if isinstance(node, exp.Add) else sql.unequal
    overflows = [
        *(_between(_size(one), 1.0, _LARGEST) for one in (a, b)),
        sql.less(sql.subtract(_double(_LARGEST), _size(a)), _size(b)),
        alike(exp.Sign(this=a.copy()), exp.Sign(this=b.copy())),
    ]
    return sql.when(sql.all_of(overflows), _signed_infinity(a), node)


def _power(node: Expr, base: Expr, exponent: Expr) -> Expr:
    safe = sql.any_of([_is_special(base), sql.negate(_between(_size(exponent), 1e-100, 1e300))])
    logarithm = sql.multiply(exponent.copy(), exp.Ln(this=_size(base)))
    return _ranged(node, safe, logarithm, _double(math.inf))


def _at_zero(node: Expr, operand: Expr, value: Expr) -> Expr:
    return sql.when(sql.equal(operand.copy(), 0), value, node)


def _guarded(node: Expr, *, only_zeros: bool) -> Expr:
    name = node.name.upper() if isinstance(node, exp.Anonymous) else None
    operands = node.expressions if name else list(node.iter_expressions())
    bare = (operand.unnest() for operand in operands)
    if any(isinstance(operand, exp.Cast) and operand.is_type(*_WHOLE) for operand in bare):
        return node
    if name == "LN":
        return _at_zero(node, operands[0], _double(-math.inf))
    if isinstance(node, exp.Div):
        infinity = _signed_infinity(node.this)
        return _at_zero(node if only_zeros else _product(node), node.expression, infinity)
    if only_zeros:
        return node
    if isinstance(node, exp.Mul):
        return _product(node)
    if isinstance(node, exp.Add | exp.Sub):
        return _sum(node)
    if name == "EXP":
        return _ranged(node, _is_special(operands[0]), operands[0].copy(), _double(math.inf))
    return _power(node, *operands) if name in _POWERS or isinstance(node, exp.Pow) else node


def without_errors(value: Expr, *, only_zeros: bool = False) -> Expr:
    """With `only_zeros`, the database differs only in LN(0) and in division by 0."""
    value = value.copy()
    value.meta.pop("ieee", None)
    for child in list(value.iter_expressions()):
        if not isinstance(child, exp.Column | exp.Literal | exp.Cast | exp.Case):
            child.replace(without_errors(child, only_zeros=only_zeros))
    return _guarded(value, only_zeros=only_zeros)


def from_numeric(number: Expr) -> Expr:
    """An exact number of any size as a double."""
    low = sql.less(_size(number), exp.Literal.number("2.5e-324")), _double(0.0)
    high = sql.less(exp.Literal.number(repr(_LARGEST)), _size(number)), _signed_infinity(number)
    return sql.case([low, high], sql.cast(number, DOUBLE))
