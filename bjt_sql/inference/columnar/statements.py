"""The queries for marginals over valuations where they lie, to be run or printed as a script."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.belief import FOCAL, belief_and_plausibility
from bjt_sql.algebra.combination import Operand
from bjt_sql.catalog.in_place import TableExpression
from bjt_sql.catalog.snapshot import Measured
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.inference.listing import listed_query, state_columns
from bjt_sql.model import types
from bjt_sql.model.questions import Target
from bjt_sql.model.states import label_of
from bjt_sql.model.variables import Variable
from bjt_sql.planner.problem import Domain
from bjt_sql.planner.steps import Step, needed
from bjt_sql.sql import Expr

Keep = Callable[[Step, exp.Query], Expr]
"""Stores the rows of a step's query, as in a temporary table, and returns how to read them."""


def exactly(cell: Expr, variable: Variable, *, bytewise: bool) -> Expr:
    return sql.bytewise(cell) if bytewise and variable.type == types.TEXT else cell.copy()


class Statements:
    def __init__(
        self,
        conditioned: Conditioned,
        tables: Mapping[str, TableExpression],
        *,
        bytewise: bool = False,
    ) -> None:
        """With `bytewise`, text is compared by its bytes whatever the session's collation."""
        self.columns = conditioned.columns
        self.messages: dict[Step, Operand] = {}
        self.conditioned, self.algebra, self._tables = conditioned, conditioned.algebra, tables
        self.arithmetic, self.bytewise = conditioned.arithmetic(), bytewise
        self.lists_as_text = False
        """Whether states of a type that coded tables lack are listed as text, as they are there."""

    def keys(self, domain: Iterable[int]) -> list[str]:
        return [self.columns[variable] for variable in sorted(domain)]

    def walk(
        self, results: Sequence[Step], keep: Keep, drop: Callable[[Step], object] | None = None
    ) -> None:
        """Add what the results need to `messages`. `drop` is told when a kept step is done with."""
        steps = needed(results, known=self.messages)
        wanted = _variables_read(steps, results)
        readers = Counter([*results, *(operand for step in steps for operand in step.operands)])
        # A step with nothing to do passes its operand on, so reads are counted by message.
        makers: dict[Operand, Step] = {}
        waiting: Counter[Operand] = Counter()
        for step in steps:
            operands = [self.messages[operand] for operand in step.operands]
            message = self.messages[step] = self._message(step, operands, wanted[step], keep)
            if message not in operands:
                makers[message] = step
            waiting[message] += readers[step]
            for operand in operands:
                waiting[operand] -= 1
                if drop is not None and operand in makers and not waiting[operand]:
                    drop(makers[operand])

    def _message(self, step: Step, operands: list[Operand], wanted: Domain, keep: Keep) -> Operand:
        if not operands:
            valuation, keys = self.conditioned.input(step), self.keys(wanted)
            rows = self.cells(valuation, wanted)
            query = self.arithmetic.valuation(rows, keys, valuation.statistics)
            return Operand(keep(step, query), keys)
        keys = self.keys(step.domain)
        if len(operands) == 1 and operands[0].keys == keys:  # Reading it has marginalized it.
            return operands[0]
        return Operand(keep(step, self.compute(step, operands, keys)), keys)

    def _exactly(self, cell: Expr, variable: Variable) -> Expr:
        return exactly(cell, variable, bytewise=self.bytewise)

    def _observed(self, name: str) -> Expr:
        label = sql.literal(self.conditioned.query.observed[name])
        kind = self.conditioned.variables[name].type
        return label if kind == types.TEXT else sql.cast(label, kind)

    def cells(self, one: Measured, wanted: Domain, *, narrow: bool = False) -> exp.Select:
        """Select these variables and the value, from a valuation's rows that fit the evidence.

        With `narrow`, the value is multiplied by nothing but counts, and may keep its own type.
        """
        numbers = self.conditioned.numbers
        table = self._finding(one) if isinstance(one, Finding) else self._tables[one.name]
        if narrow and table.narrow_value is not None:
            table = dataclasses.replace(table, value=table.narrow_value)
        columns, where = {}, []
        for name, cell in table.columns.items():
            state = self._exactly(cell, self.conditioned.variables[name])
            if name not in numbers:
                where.append(sql.equal(state, self._observed(name)))
            elif numbers[name] in wanted:
                columns[self.columns[numbers[name]]] = state
        if table.focal is not None and self.arithmetic.sets:
            columns[FOCAL] = table.focal.copy()
        return table.select(columns, [*where, *self.algebra.nonzero(table.value)])

    def _finding(self, finding: Finding) -> TableExpression:
        rows = [(label, label_of(weight)) for label, weight in finding.weights]
        kinds = {finding.name: self.conditioned.variables[finding.name].type}
        table = TableExpression.from_rows(rows, kinds, finding.statistics.value_type)
        return dataclasses.replace(table, focal=sql.literal(1) if finding.is_set else None)

    def compute(self, step: Step, operands: Sequence[Operand], keys: Sequence[str]) -> exp.Query:
        arithmetic = self.arithmetic.maximizing() if step.maximizes else self.arithmetic
        return arithmetic.step(operands, keys)

    def final(self, step: Step | None) -> exp.Select:
        """A message, or the identity, with its values as users see them."""
        message = self.messages[step] if step else Operand(self.arithmetic.identity(), [])
        given = [key for key in self.keys(self.conditioned.given) if key in message.keys]
        return self.arithmetic.finalize(message.source.copy(), message.keys, given)

    def _rows(self, target: Target, step: Step | None, value: Expr) -> exp.Select:
        numbers = self.conditioned.numbers
        cells = [
            sql.column(self.columns[numbers[name]]) if name in numbers else self._observed(name)
            for name in target
        ]
        for at, name in enumerate(target):
            if self.lists_as_text and not types.is_state_type(
                self.conditioned.variables[name].type
            ):
                cells[at] = sql.cast(cells[at], types.TEXT)
        states = dict(zip(state_columns(len(target)), cells, strict=True))
        columns = states | sql.columns(self.arithmetic.sets) | {VALUE: value}
        return sql.select(columns, self.final(step))

    def marginal(self, target: Target, step: Step | None) -> exp.Select:
        """Its states, any focal set, its value, and each row's position."""
        variables = [self.conditioned.variables[name] for name in target]
        value, zero = map(self.algebra.shown, (sql.column(VALUE), sql.literal(self.algebra.zero)))
        rows = self._rows(target, step, value)
        return listed_query(rows, variables, {VALUE: zero}, self.arithmetic.sets, self._exactly)

    def measures(self, target: Target, step: Step | None) -> exp.Select:
        variables = [self.conditioned.variables[name] for name in target]
        rows = belief_and_plausibility(
            self._rows(target, step, sql.column(VALUE)), state_columns(len(target))
        )
        zeros = {name: sql.literal(0.0) for name in rows.named_selects[len(target) :]}
        return listed_query(rows, variables, zeros, (), self._exactly)


def _variables_read(steps: Sequence[Step], results: Sequence[Step]) -> dict[Step, Domain]:
    """So that a valuation is read without the variables that every step would sum out."""
    read = defaultdict(frozenset, {step: step.domain for step in results})
    for step in steps:
        for operand in step.operands:
            is_whole = len(step.operands) == 2 or step.maximizes
            read[operand] |= operand.domain if is_whole else step.domain
    return read
