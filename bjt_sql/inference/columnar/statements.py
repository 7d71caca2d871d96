"""The queries of a schedule in the paper's form, for a script or for running."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, reduce
from typing import Any

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE, ExtendedRange, Plain
from bjt_sql.algebra.semirings import Algebra
from bjt_sql.catalog.in_place import InPlaceTable, Readable
from bjt_sql.catalog.open_variables import state_literal
from bjt_sql.inference.bounds import is_surely_in_range, statistics_of
from bjt_sql.inference.columnar.walker import Columnar, read_domains, working_name
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.model import types
from bjt_sql.model.questions import Target
from bjt_sql.model.states import as_number, label_of
from bjt_sql.planner.steps import Schedule, Step
from bjt_sql.sql import Expr, unquoted

STATE, POSITION = unquoted("state"), unquoted("position")


class Statements:
    def __init__(
        self,
        conditioned: Conditioned,
        schedule: Schedule,
        algebra: Algebra,
        tables: Mapping[str, Readable],
    ) -> None:
        self.conditioned, self.schedule, self.algebra, self._readable = (
            conditioned,
            schedule,
            algebra,
            tables,
        )
        self._variables = conditioned.snapshot.variables
        wide = algebra.logarithmic and not is_surely_in_range(conditioned)
        self.arithmetic = (ExtendedRange if wide else Plain)(algebra)
        names = [working_name(name, number) for name, number in conditioned.numbers.items()]
        self.columnar = Columnar(names)
        self.domains = read_domains(schedule.inputs, schedule.steps, schedule.results)
        self.tables: dict[Step, exp.Table] = {}
        self.matches_text = False
        """Whether to override a collation that the session may have set for all text."""

    def _state(self, cell: Expr, name: str) -> Expr:
        is_text = self.matches_text and self._variables[name].type == types.TEXT
        return sql.bytewise(cell) if is_text else cell.copy()

    @cached_property
    def digits(self) -> int | None:
        """Of an exact product, after the point. None if the values are doubles."""
        if not self.algebra.exact:
            return None
        scales = [
            types.scale(one.value_type if isinstance(one, InPlaceTable) else self._weight_type(one))
            for one in self.conditioned.inputs
            if isinstance(one, InPlaceTable | Finding)
        ]
        return None if None in scales else sum(filter(None, scales))

    def mark_range(self, query: exp.Query) -> None:
        """Say if a step's value may leave the range of a double. Weights are kept within it."""
        if not self.algebra.logarithmic and self.digits is None:
            sql.ieee(query.selects[-1])

    def define(self, create: Callable[[Step, exp.Query], exp.Table]) -> Iterator[Step]:
        """Have a table made for each input and step in turn, and yield it."""
        for step in (*self.schedule.inputs, *self.schedule.steps):
            only = step.operands[0] if len(step.operands) == 1 else None
            if only is not None and self.domains[only] == step.domain:
                self.tables[step] = self.tables[only]
            else:
                query = self._step(step) if step.operands else self._input(step)
                self.mark_range(query)
                self.tables[step] = create(step, query)
            yield step

    def _step(self, step: Step) -> exp.Query:
        rows, keys, aliases = self.columnar.joined(step, self.operands(step))
        arithmetic = self.arithmetic.maximizing() if step.maximizes else self.arithmetic
        return arithmetic.step(rows, keys, aliases, group=step.domain != step.scope)

    def operands(self, step: Step) -> list[exp.Table]:
        return [self.tables[operand].copy() for operand in step.operands]

    def _source(self, step: Step) -> tuple[Readable, dict[str, Expr], list[Expr]]:
        """An input's table, its keys, and the conditions that apply the evidence."""
        assert step.valuation is not None
        one, numbers = self.conditioned.inputs[step.valuation], self.conditioned.numbers
        table = self._finding(one) if isinstance(one, Finding) else self._readable[one.name]
        where = [condition.copy() for condition in table.where]
        where += [
            sql.equal(self._state(cell, name), self.observed(name))
            for name, cell in table.cells.items()
            if name not in numbers
        ]
        if not self.algebra.exact:
            where.append(sql.unequal(table.value.copy(), self.algebra.zero))
        keys = {
            self.columnar.names[numbers[name]]: self._state(cell, name)
            for name, cell in table.cells.items()
            if numbers.get(name) in self.domains[step]
        }
        return table, keys, where

    def _input(self, step: Step) -> exp.Query:
        """A valuation with the evidence applied, and each configuration once."""
        table, keys, where = self._source(step)
        rows = sql.select(keys | {VALUE: table.value.copy()}, table.source.copy(), where=where)
        found = statistics_of(self.conditioned.inputs[step.valuation or 0])
        if isinstance(self.arithmetic, ExtendedRange) and found.rows * found.largest > 1e308:
            # As doubles, its own rows might not add up.
            lifted = sql.columns(keys) | self.arithmetic.lift(sql.column(VALUE))
            wide = sql.select(lifted, sql.aliased(rows, "cells"))
            source = sql.select([], sql.aliased(wide, "wide"))
            return self.arithmetic.step(source, sql.columns(keys), [unquoted("wide")], group=True)
        total = self.algebra.marginalize(sql.column(VALUE))
        return sql.select(
            sql.columns(keys) | self.arithmetic.lift(total),
            sql.aliased(rows, "cells"),
            group=keys,
            having=[] if keys else [sql.less(0, sql.count())],
        )

    def magnitude(self, step: Step) -> exp.Query:
        """As a double, a bound on every partial sum of an exact step."""
        if step.operands:
            rows, keys, aliases = self.columnar.joined(step, self.operands(step))
            factors = [sql.column(VALUE, alias) for alias in aliases]
        else:
            table, keys, where = self._source(step)
            rows, factors = sql.select([], table.source.copy(), where=where), [table.value.copy()]
        sizes = [sql.call("ABS", sql.cast(factor, types.DOUBLE)) for factor in factors]
        sql.project(rows, keys | {VALUE: reduce(sql.multiply, sizes)})
        total = {VALUE: exp.Sum(this=sql.column(VALUE))}
        sums = sql.select(total, sql.aliased(rows, "terms"), group=keys)
        return sql.select([exp.Max(this=sql.column(VALUE))], sql.aliased(sums, "sums"))

    def observed(self, name: str) -> Expr:
        return state_literal(self._variables[name], self.conditioned.query.observed[name])

    def _weight_type(self, finding: Finding) -> str:
        texts = [label_of(value) for _, value in finding.weights]
        digits = max((len(text.partition(".")[2]) for text in texts), default=0)
        fits = digits <= 9 and all(as_number(t) is not None and len(t) < 28 for t in texts)
        return types.exact(digits) if self.algebra.exact and fits else types.DOUBLE

    def _finding(self, finding: Finding) -> Readable:
        variable, weight = self._variables[finding.variable], unquoted("likelihood")
        # Written out in full, a weight such as 0.1 keeps an exact sum exact.
        rows: list[tuple[Any, str]] = [(label, label_of(value)) for label, value in finding.weights]
        source = sql.aliased(sql.values(rows or [(None, "0")]), "evidence", [STATE, weight])
        return Readable(
            source,
            {variable.name: sql.cast(sql.column(STATE), variable.type)},
            sql.cast(sql.column(weight), self._weight_type(finding)),
            sql.literal(1) if finding.is_set else None,
            () if rows else (sql.literal(False),),
        )

    def result(self, step: Step | None) -> Expr:
        """A table that holds a message, which may be the identity."""
        if step is not None:
            return self.tables[step].copy()
        one = sql.literal(1 if self.algebra.exact else self.algebra.one)
        return sql.aliased(sql.select(self.arithmetic.lift(one)), "one")

    def final(self, step: Step | None) -> Expr:
        """A message with its values as users see them."""
        keys = self.columnar.keys(step.domain) if step else []
        return sql.aliased(self.arithmetic.finalize(self.result(step), keys, []), "final")

    def cell(self, name: str) -> Expr:
        """A target's variable, among the columns of its marginal."""
        number = self.conditioned.numbers.get(name)
        return self.observed(name) if number is None else sql.column(self.columnar.names[number])

    def marginal(self, target: Target, step: Step | None) -> exp.Select:
        """The columns s0, s1, ... for the states, then the value and the row's position."""
        variables, algebra = [self._variables[name] for name in target], self.algebra
        cells = {unquoted(f"s{index}"): self.cell(name) for index, name in enumerate(target)}
        value, where = sql.column(VALUE), []
        if not algebra.exact and not algebra.logarithmic:
            where = [sql.unequal(sql.column(VALUE), algebra.zero)]
        rows = sql.select(cells | {VALUE: value}, self.final(step), where=where)
        if len(variables) == 1 and variables[0].declared:
            rows = self._with_zeros(rows, target[0])
        source, joins, order = sql.aliased(rows, "marginal"), [], []
        for key, variable in zip(cells, variables, strict=True):
            if variable.declared:
                name = unquoted(f"{key}_states")
                state = sql.cast(sql.column(STATE, name), variable.type)
                on = sql.equal(self._state(state, variable.name), sql.column(key))
                joins.append(sql.join(self._states(variable.name, name), [on], side="LEFT"))
                order.append(sql.column(POSITION, name))
            else:
                if variable.type == types.TEXT:  # As numbers first, so that 10 follows 9.
                    order.append(sql.cast(sql.column(key), types.DOUBLE, lenient=True))
                order.append(sql.column(key))
        shown = sql.unequal(value.copy(), 0) if algebra.truth else value.copy()
        last = {VALUE: shown, POSITION: sql.over(exp.RowNumber(), order=order)}
        return sql.select(sql.columns(cells) | last, source, *joins)

    def _states(self, name: str, alias: str) -> Expr:
        return sql.aliased(
            sql.values(enumerate(self._variables[name].states)), alias, [POSITION, STATE]
        )

    def _with_zeros(self, rows: exp.Select, name: str) -> exp.Select:
        """Add the declared states that have no row."""
        state, key = (
            sql.cast(sql.column(STATE), self._variables[name].type),
            sql.column(unquoted("s0")),
        )
        zero = sql.literal(0 if self.algebra.exact else self.algebra.zero)
        return sql.select(
            {
                unquoted("s0"): sql.call("COALESCE", state, key),
                VALUE: sql.when(
                    sql.all_of(
                        [
                            sql.is_null(key.copy()),
                            sql.not_null(sql.column(STATE)),
                        ]
                    ),
                    zero,
                    sql.column(VALUE),
                ),
            },
            self._states(name, unquoted("states")),
            sql.join(
                sql.aliased(rows, "found"),
                [sql.equal(self._state(state, name), key.copy())],
                "FULL",
            ),
        )
