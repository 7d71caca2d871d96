"""IEEE arithmetic for the databases that raise an error where a double leaves its range.

DuckDB's doubles underflow to 0 and overflow to infinity. Elsewhere a CASE must look ahead.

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
"""The natural logarithm below which a result is taken to be 0."""
_LOG_LARGEST = math.log(_LARGEST) - 2e-13
"""The natural logarithm above which a result is taken to be infinite, with room for rounding."""
_POWERS = ("POWER", "POW")
_INTEGER_TYPES = exp.DataType.INTEGER_TYPES


def _double(value: float) -> Expr:
    """Return a constant as a cast from text, which also serves for the infinities."""
    return sql.cast(sql.literal(repr(value).replace("inf", "Infinity")), DOUBLE)


def _abs(value: Expr) -> Expr:
    return exp.Abs(this=value.copy())


def _between(value: Expr, low: float, high: float) -> Expr:
    return exp.Between(this=sql.wrapped(value), low=_double(low), high=_double(high))


def _is_special(value: Expr) -> Expr:
    """Return the condition that a value is zero, infinite or NaN, and so cannot leave the range."""
    return sql.negate(_between(_abs(value), math.ulp(0), _LARGEST))


def _signed_infinity(*values: Expr) -> Expr:
    """Return an expression for infinity times the signs of these values."""
    signs: list[Expr] = [exp.Sign(this=value.copy()) for value in values]
    return sql.balanced(sql.multiply, [*signs, _double(math.inf)])


def _guard_range(node: Expr, safe: Expr, logarithm: Expr, infinity: Expr) -> Expr:
    """Return a CASE that gives 0 or `infinity` where `node` would underflow or overflow.

    `logarithm` is that of the result's magnitude. It is not computed where the condition `safe`
    holds.
    """
    low = sql.less(logarithm, _double(_LOG_SMALLEST))
    high = sql.less(_double(_LOG_LARGEST), logarithm.copy())
    return sql.case([(safe, node.copy()), (low, _double(0.0)), (high, infinity)], node)


def _guard_product(node: Expr) -> Expr:
    """Return a product or a quotient, guarded against underflow and overflow."""
    a, b = node.this, node.expression
    ordinary = sql.all_of(_between(_abs(operand), 1e-150, 1e150) for operand in (a, b))
    logs = exp.Ln(this=_abs(a)), exp.Ln(this=_abs(b))
    logarithm = sql.add(*logs) if isinstance(node, exp.Mul) else sql.subtract(*logs)
    safe = sql.any_of([ordinary, _is_special(a), _is_special(b)])
    return _guard_range(node, safe, logarithm, _signed_infinity(a, b))


def _guard_sum(node: Expr) -> Expr:
    """Return a sum or a difference, guarded against overflow."""
    a, b = node.this, node.expression
    alike = sql.equal if isinstance(node, exp.Add) else sql.unequal
    overflows = [
        *(_between(_abs(operand), 1.0, _LARGEST) for operand in (a, b)),
        sql.less(sql.subtract(_double(_LARGEST), _abs(a)), _abs(b)),
        alike(exp.Sign(this=a.copy()), exp.Sign(this=b.copy())),
    ]
    return sql.when(sql.all_of(overflows), _signed_infinity(a), node)


def _guard_power(node: Expr, base: Expr, exponent: Expr) -> Expr:
    """Return the power `node`, guarded against underflow and overflow."""
    safe = sql.any_of([_is_special(base), sql.negate(_between(_abs(exponent), 1e-100, 1e300))])
    logarithm = sql.multiply(exponent.copy(), exp.Ln(this=_abs(base)))
    return _guard_range(node, safe, logarithm, _double(math.inf))


def _guard_zero(node: Expr, operand: Expr, value: Expr) -> Expr:
    """Return `CASE WHEN operand = 0 THEN value ELSE node END`."""
    return sql.when(sql.equal(operand.copy(), 0), value, node)


def _guard(node: Expr, *, only_zeros: bool) -> Expr:
    """Return one operation with the guard that it needs, if any. Its operands are left alone.

    An operation on a value that is cast to an integer gets none. See `without_errors` for
    `only_zeros`.
    """
    name = node.name.upper() if isinstance(node, exp.Anonymous) else None
    operands = node.expressions if name else list(node.iter_expressions())
    bare = (operand.unnest() for operand in operands)
    if any(isinstance(operand, exp.Cast) and operand.is_type(*_INTEGER_TYPES) for operand in bare):
        return node
    if name == "LN":
        return _guard_zero(node, operands[0], _double(-math.inf))
    if isinstance(node, exp.Div):
        infinity = _signed_infinity(node.this)
        return _guard_zero(node if only_zeros else _guard_product(node), node.expression, infinity)
    if only_zeros:
        return node
    if isinstance(node, exp.Mul):
        return _guard_product(node)
    if isinstance(node, exp.Add | exp.Sub):
        return _guard_sum(node)
    if name == "EXP":
        return _guard_range(node, _is_special(operands[0]), operands[0].copy(), _double(math.inf))
    return _guard_power(node, *operands) if name in _POWERS or isinstance(node, exp.Pow) else node


def without_errors(value: Expr, *, only_zeros: bool = False) -> Expr:
    """Return a copy of arithmetic on doubles that gives 0 or infinity in place of range errors.

    With `only_zeros`, only LN(0) and division by 0 are guarded, which is all that Spark needs.
    Casts and CASEs among the operands are not entered.
    """
    value = value.copy()
    value.meta.pop("ieee", None)
    for child in list(value.iter_expressions()):
        if not isinstance(child, exp.Column | exp.Literal | exp.Cast | exp.Case):
            child.replace(without_errors(child, only_zeros=only_zeros))
    return _guard(value, only_zeros=only_zeros)


def from_numeric(number: Expr) -> Expr:
    """Return a cast of a NUMERIC to DOUBLE that gives 0 or infinity if it is out of range."""
    low = sql.less(_abs(number), exp.Literal.number("2.5e-324")), _double(0.0)
    high = sql.less(exp.Literal.number(repr(_LARGEST)), _abs(number)), _signed_infinity(number)
    return sql.case([low, high], sql.cast(number, DOUBLE))
