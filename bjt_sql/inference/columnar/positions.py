"""Messages over coded tables. A variable's column holds the position of its state."""

from collections.abc import Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.combination import Operand
from bjt_sql.catalog.coded import VALUATION, Coded, code_columns
from bjt_sql.engines.base import Engine, Scratch, WorkTable
from bjt_sql.inference.columnar.walker import Walker
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.planner.problem import Domain
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr


class PositionWalker(Walker):
    def __init__(self, scratch: Scratch, work: Engine, conditioned: Conditioned) -> None:
        """`work` holds the coded tables, which are copied if the scratch is elsewhere."""
        super().__init__(conditioned.names)
        self._scratch, self._work, self.conditioned = scratch, work, conditioned
        self.arithmetic = conditioned.arithmetic()
        self._copies: dict[WorkTable, WorkTable] = {}

    def positions(self, name: str) -> list[int]:
        return self.conditioned.codebooks[name].positions(self.conditioned.variables[name])

    def read(self, step: Step, wanted: Domain) -> tuple[exp.Query, Sequence[str]]:
        coded = self.conditioned.input(step)
        assert isinstance(coded, Coded)
        if self._scratch.engine is not self._work and coded.table not in self._copies:
            rows = sql.star(coded.table.reference())
            self._copies[coded.table] = self._scratch.copy(self._work, rows)
        keys: dict[str, Expr] = {}
        for name, column in zip(coded.variables, code_columns(len(coded.variables)), strict=True):
            moved = [pair for pair in enumerate(self.positions(name)) if pair[0] != pair[1]]
            key = self.columns[self.conditioned.numbers[name]]
            keys[key] = sql.case(moved, sql.column(column), of=sql.column(column))
        query = sql.select(
            keys | self.arithmetic.lift(sql.column(VALUE)),
            self._copies.get(coded.table, coded.table).reference(),
            where=[sql.equal(sql.column(VALUATION), coded.id)],
        )
        return query, self.keys(step.domain)

    def compute(self, step: Step, operands: Sequence[Operand], keys: Sequence[str]) -> exp.Query:
        return self.arithmetic.step(operands, keys)
