"""In extended range, a large step on plain doubles, wherever its operands allow it.

Bounds for a whole network are loose, and adding in extended range takes a window function. So
the operands' exponents are measured, and if they lie close enough, each operand is divided by one
power of two. That loses no digit. Only the results, and not the products, get exponents again.
"""

from collections.abc import Mapping, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import EXPONENT, VALUE, Arithmetic, ExtendedRange, Weights
from bjt_sql.algebra.combination import Operand
from bjt_sql.algebra.ranges import RANGE_BITS
from bjt_sql.catalog.in_place import TableExpression, compares_bytewise
from bjt_sql.engines.base import Engine
from bjt_sql.inference.columnar.statements import Statements
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.planner.steps import Step
from bjt_sql.settings import SETTINGS

# A sum has fewer than 2^64 terms.
_SUM_BITS = 64


class RescaledStatements(Statements):
    """Statements that measure a large step's operands, and use plain doubles if they allow it.

    The engine must have stored each step's operands by the time that the step is written.
    """

    def __init__(
        self, engine: Engine, conditioned: Conditioned, tables: Mapping[str, TableExpression]
    ) -> None:
        super().__init__(
            conditioned, tables, bytewise=compares_bytewise(engine, conditioned.algebra)
        )
        self._engine = engine

    def compute(self, step: Step, operands: Sequence[Operand], keys: Sequence[str]) -> exp.Query:
        """Return a step's query. For a large sum in extended range, measure its operands first."""
        per_statement, per_row = self._engine.slowness
        is_large = step.joined * per_row > SETTINGS.least_rescaled_products * per_statement
        is_extended_sum = isinstance(self.arithmetic, ExtendedRange) and step.scope != step.domain
        shifts = exponent_shifts(self._engine, operands) if is_large and is_extended_sum else None
        if shifts is not None:
            plain = Weights(self.arithmetic.operations, normalised=False)
            scaled = [_as_doubles(plain, *pair) for pair in zip(operands, shifts, strict=True)]
            rows = (plain.maximizing() if step.maximizes else plain).step(scaled, keys)
            values = self.arithmetic.converted(sql.column(VALUE), sql.literal(sum(shifts)))
            return sql.select(sql.columns(keys) | values, rows)
        return super().compute(step, operands, keys)


def exponent_shifts(engine: Engine, operands: Sequence[Operand]) -> list[int] | None:
    """Return the middle of each operand's range of exponents, by which it can be divided.

    Return None if an operand is empty, or if their products would still not fit a double.
    """
    shifts, span = [], 0
    for operand in operands:
        ends = {end.key: end(this=sql.column(EXPONENT)) for end in (exp.Min, exp.Max)}
        ((low, high),) = engine.run(sql.select(ends, operand.source.copy()))
        if low is None:
            return None
        shifts.append(int(low + high) // 2)
        span += int(high - low)
    return shifts if span / 2 + _SUM_BITS < RANGE_BITS else None


def _as_doubles(plain: Arithmetic, operand: Operand, shift: int) -> Operand:
    """Return an operand in extended range as plain doubles, divided by 2^shift."""
    values = plain.converted(sql.column(VALUE), sql.subtract(sql.column(EXPONENT), shift))
    rows = sql.select(sql.columns(operand.keys) | values, operand.source.copy())
    return Operand(sql.fenced(rows), operand.keys)
