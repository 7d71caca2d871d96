"""What both layouts share: the names of their results, and the messages that no case changes."""

from collections.abc import Iterable

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE, ExtendedRange, Plain
from bjt_sql.catalog.coded import VALUATION, Coded, code_columns
from bjt_sql.engines.base import Engine, Scratch, WorkTable
from bjt_sql.inference.bounds import is_surely_in_range
from bjt_sql.inference.columnar.walker import Columnar, working_name
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr, unquoted

LOG_LIKELIHOOD = unquoted("log_likelihood")
"""NULL for an impossible case."""
Configuration = tuple[int, ...]
"""Positions of states."""


def code_column(index: int) -> str:
    return unquoted(f"e{index}")


def share_column(target: int, configuration: Configuration) -> str:
    return unquoted("_".join(map(str, [f"p{target}", *configuration])))


class Messages:
    """Tables with a column for each variable, which holds the position of its state."""

    def __init__(self, scratch: Scratch, work: Engine, conditioned: Conditioned) -> None:
        self.scratch, self._work, self.conditioned = scratch, work, conditioned
        self.arithmetic = (Plain if is_surely_in_range(conditioned) else ExtendedRange)(
            conditioned.algebra
        )
        self.columnar = Columnar([working_name(name, n) for name, n in conditioned.numbers.items()])
        self.tables: dict[Step, WorkTable] = {}
        self._pools: dict[WorkTable, WorkTable] = {}

    def valuation(self, step: Step) -> Coded:
        coded = self.conditioned.inputs[step.valuation or 0]
        assert isinstance(coded, Coded)
        return coded

    def positions(self, name: str) -> list[int]:
        """By code. A NULL state comes after all others, and matches no other table's."""
        known, labels = (
            self.conditioned.snapshot.variables[name].positions,
            self.conditioned.codebooks[name].labels,
        )
        return [
            len(known) + code if s is None else known.get(s, -1) for code, s in enumerate(labels)
        ]

    def compute(self, steps: Iterable[Step]) -> None:
        for step in steps:
            self.tables[step] = self.scratch.create(
                self.step(step) if step.operands else self._input(step)
            )

    def step(self, step: Step) -> exp.Select:
        rows, keys, aliases = self.columnar.joined(
            step, [self.tables[o].reference() for o in step.operands]
        )
        return self.arithmetic.step(rows, keys, aliases, group=step.domain != step.scope)

    def _input(self, step: Step) -> exp.Select:
        coded = self.valuation(step)
        if self.scratch.engine is not self._work and coded.table not in self._pools:
            whole = sql.star(coded.table.reference())
            self._pools[coded.table] = self.scratch.copy(self._work, whole)
        keys: dict[str, Expr] = {}
        for name, column in zip(coded.variables, code_columns(len(coded.variables)), strict=True):
            moved = [
                (sql.equal(sql.column(column), code), sql.literal(position))
                for code, position in enumerate(self.positions(name))
                if position != code
            ]
            keys[self.columnar.names[self.conditioned.numbers[name]]] = sql.case(
                moved, sql.column(column)
            )
        return sql.select(
            keys | self.arithmetic.lift(sql.column(VALUE)),
            self._pools.get(coded.table, coded.table).reference(),
            where=[sql.equal(sql.column(VALUATION), coded.id)],
        )
