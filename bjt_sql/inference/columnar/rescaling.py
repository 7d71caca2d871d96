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
    """For an engine that has stored each step's operands by the time that the step is written."""

    def __init__(
        self, engine: Engine, conditioned: Conditioned, tables: Mapping[str, TableExpression]
    ) -> None:
        super().__init__(
            conditioned, tables, bytewise=compares_bytewise(engine, conditioned.algebra)
        )
        self._engine = engine

    def compute(self, step: Step, operands: Sequence[Operand], keys: Sequence[str]) -> exp.Query:
        statement, row = self._engine.slowness
        if (
            isinstance(self.arithmetic, ExtendedRange)
            and step.scope != step.domain
            and step.joined * row > SETTINGS.least_rescaled_products * statement
            and (shifts := exponent_shifts(self._engine, operands)) is not None
        ):
            plain = Weights(self.arithmetic.operations, normalised=False)
            scaled = [_scaled(plain, *pair) for pair in zip(operands, shifts, strict=True)]
            rows = (plain.maximizing() if step.maximizes else plain).step(scaled, keys)
            values = self.arithmetic.converted(sql.column(VALUE), sql.literal(sum(shifts)))
            return sql.select(sql.columns(keys) | values, rows)
        return super().compute(step, operands, keys)


def exponent_shifts(engine: Engine, operands: Sequence[Operand]) -> list[int] | None:
    """The middle of each operand's exponents, unless their products would still not fit."""
    shifts, span = [], 0
    for operand in operands:
        ends = {kind.key: kind(this=sql.column(EXPONENT)) for kind in (exp.Min, exp.Max)}
        ((low, high),) = engine.run(sql.select(ends, operand.source.copy()))
        if low is None:
            return None
        shifts.append(int(low + high) // 2)
        span += int(high - low)
    return shifts if span / 2 + _SUM_BITS < RANGE_BITS else None


def _scaled(plain: Arithmetic, operand: Operand, shift: int) -> Operand:
    values = plain.converted(sql.column(VALUE), sql.subtract(sql.column(EXPONENT), shift))
    rows = sql.select(sql.columns(operand.keys) | values, operand.source.copy())
    return Operand(sql.fenced(rows), operand.keys)
