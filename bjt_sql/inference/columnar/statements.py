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
from bjt_sql.catalog.snapshot import MeasuredValuation
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.inference.listing import listing_query, state_columns
from bjt_sql.model import types
from bjt_sql.model.evidence_sql import fits_evidence, state_constant
from bjt_sql.model.questions import Target
from bjt_sql.model.states import label_of
from bjt_sql.model.variables import Variable
from bjt_sql.planner.problem import Domain
from bjt_sql.planner.steps import Step, needed
from bjt_sql.sql import Expr

Keep = Callable[[Step, exp.Query], Expr]
"""Stores the rows of a step's query, as in a temporary table, and returns how to read them."""


def comparable(column: Expr, variable: Variable, *, bytewise: bool) -> Expr:
    """Return a copy of a variable's column. With `bytewise`, text is collated by its bytes."""
    return sql.bytewise(column) if bytewise and variable.type == types.TEXT else column.copy()


class Statements:
    """The writer of one question's queries in the paper's form, over the given `tables`."""

    def __init__(
        self,
        conditioned: Conditioned,
        tables: Mapping[str, TableExpression],
        *,
        bytewise: bool = False,
    ) -> None:
        self.columns = conditioned.columns
        self.messages: dict[Step, Operand] = {}
        """How to read the message of each step that has been written so far."""
        self.conditioned, self.algebra, self._tables = conditioned, conditioned.algebra, tables
        self.arithmetic = conditioned.arithmetic()
        self.bytewise = bytewise
        """Whether text is compared by its bytes, whatever the session's collation."""
        self.lists_as_text = False
        """Whether states of a type that coded tables lack are listed as text, as they are there."""

    def keys(self, domain: Iterable[int]) -> list[str]:
        """Return the columns of these variables, in the order of their numbers."""
        return [self.columns[variable] for variable in sorted(domain)]

    def walk(
        self, results: Sequence[Step], keep: Keep, drop: Callable[[Step], object] | None = None
    ) -> None:
        """Write a query for each step that `results` need, operands first, and add to `messages`.

        `keep` stores each query. `drop` is called with a kept step once nothing will read it again.
        """
        steps = needed(results, known=self.messages)
        wanted = _variables_read(steps, results)
        readers = Counter([*results, *(operand for step in steps for operand in step.operands)])
        # A step with nothing to do passes its operand on, so reads are counted by message.
        made_by: dict[Operand, Step] = {}
        waiting: Counter[Operand] = Counter()
        for step in steps:
            operands = [self.messages[operand] for operand in step.operands]
            message = self.messages[step] = self._message(step, operands, wanted[step], keep)
            if message not in operands:
                made_by[message] = step
            waiting[message] += readers[step]
            for operand in operands:
                waiting[operand] -= 1
                if drop is not None and operand in made_by and not waiting[operand]:
                    drop(made_by[operand])

    def _message(self, step: Step, operands: list[Operand], wanted: Domain, keep: Keep) -> Operand:
        """Return a step's message, and have `keep` store its query unless it has nothing to do.

        A step without operands reads its valuation, with only the `wanted` variables:

            SELECT x, SUM(value) FROM (SELECT ... FROM a_table WHERE z = 'observed') GROUP BY x
        """
        if not operands:
            valuation, keys = self.conditioned.input(step), self.keys(wanted)
            rows = self.input_rows(valuation, wanted)
            query = self.arithmetic.valuation(rows, keys, valuation.statistics)
            return Operand(keep(step, query), keys)
        keys = self.keys(step.domain)
        if len(operands) == 1 and operands[0].keys == keys:  # Reading it has marginalized it.
            return operands[0]
        return Operand(keep(step, self.compute(step, operands, keys)), keys)

    def _comparable(self, column: Expr, variable: Variable) -> Expr:
        """Return a copy of a variable's column, collated by its bytes if `bytewise` asks it."""
        return comparable(column, variable, bytewise=self.bytewise)

    def _observed_state(self, name: str) -> Expr:
        """Return the state in which a variable was observed, as a constant of its type."""
        conditioned = self.conditioned
        return state_constant(conditioned.variables[name], conditioned.query.observed[name])

    def input_rows(
        self, valuation: MeasuredValuation, wanted: Domain, *, narrow: bool = False
    ) -> exp.Select:
        """Select the `wanted` variables and the value of a valuation's rows that fit the evidence.

        With `narrow`, the value is multiplied by nothing but counts, and may keep its own type.
        """
        numbers, query = self.conditioned.numbers, self.conditioned.query
        table = (
            self._finding_table(valuation)
            if isinstance(valuation, Finding)
            else self._tables[valuation.name]
        )
        if narrow and table.narrow_value is not None:
            table = dataclasses.replace(table, value=table.narrow_value)
        columns, where = {}, []
        for name, column in table.columns.items():
            variable = self.conditioned.variables[name]
            if name in query.observed or name in query.filters:
                where.append(fits_evidence(query, variable, self._comparable(column, variable)))
            if name in numbers and numbers[name] in wanted:
                columns[self.columns[numbers[name]]] = self._comparable(column, variable)
        if table.focal is not None and self.arithmetic.sets:
            columns[FOCAL] = table.focal.copy()
        return table.select(columns, [*where, *self.algebra.nonzero(table.value)])

    def _finding_table(self, finding: Finding) -> TableExpression:
        """Return a finding as a VALUES list. A list of states is one focal set."""
        rows = [(label, label_of(weight)) for label, weight in finding.weights]
        sql_types = {finding.name: self.conditioned.variables[finding.name].type}
        table = TableExpression.from_rows(rows, sql_types, finding.statistics.value_type)
        return dataclasses.replace(table, focal=sql.literal(1) if finding.is_set else None)

    def compute(self, step: Step, operands: Sequence[Operand], keys: Sequence[str]) -> exp.Query:
        """Return the query that combines a step's operands, and marginalizes to the keys."""
        arithmetic = self.arithmetic.maximizing() if step.maximizes else self.arithmetic
        return arithmetic.step(operands, keys)

    def final(self, step: Step | None) -> exp.Select:
        """Select a step's message, or for None the identity, with its values as users see them."""
        message = self.messages[step] if step else Operand(self.arithmetic.identity(), [])
        given = [key for key in self.keys(self.conditioned.given) if key in message.keys]
        return self.arithmetic.finalize(message.source.copy(), message.keys, given)

    def _target_rows(self, target: Target, step: Step | None, value: Expr) -> exp.Select:
        """Select a target's states, observed ones too, any focal set and `value`, from `final`."""
        numbers, states = self.conditioned.numbers, {}
        for key, name in zip(state_columns(len(target)), target, strict=True):
            if name in numbers:
                states[key] = sql.column(self.columns[numbers[name]])
            else:
                states[key] = self._observed_state(name)
            is_state_type = types.is_state_type(self.conditioned.variables[name].type)
            if self.lists_as_text and not is_state_type:
                states[key] = sql.cast(states[key], types.TEXT)
        columns = states | sql.columns(self.arithmetic.sets) | {VALUE: value}
        return sql.select(columns, self.final(step))

    def marginal(self, target: Target, step: Step | None) -> exp.Select:
        """Select a target's listing from its step: states, any focal set, value and POSITION."""
        variables = [self.conditioned.variables[name] for name in target]
        rows = self._target_rows(target, step, self.algebra.shown(sql.column(VALUE)))
        zero = self.algebra.shown(sql.literal(self.algebra.zero))
        return listing_query(rows, variables, {VALUE: zero}, self.arithmetic.sets, self._comparable)

    def beliefs(self, target: Target, step: Step | None) -> exp.Select:
        """Select the listing of a target's belief and plausibility from its step."""
        variables = [self.conditioned.variables[name] for name in target]
        rows = belief_and_plausibility(
            self._target_rows(target, step, sql.column(VALUE)), state_columns(len(target))
        )
        zeros = {name: sql.literal(0.0) for name in rows.named_selects[len(target) :]}
        return listing_query(rows, variables, zeros, (), self._comparable)


def _variables_read(steps: Sequence[Step], results: Sequence[Step]) -> dict[Step, Domain]:
    """Return, for each step, the variables that its readers need.

    A valuation can then be read without those that every reader would sum out at once.
    """
    read = defaultdict(frozenset, {step: step.domain for step in results})
    for step in steps:
        for operand in step.operands:
            is_whole = len(step.operands) == 2 or step.maximizes
            read[operand] |= operand.domain if is_whole else step.domain
    return read
