"""Dempster's rule and the projection of focal sets, in SQL.

A message has one row for each focal set: its mass, and its configurations as a sorted list, so
that equal sets fall into one group. Joining two sets' configurations on their shared variables
gives the intersection of their vacuous extensions, and nothing beyond it is ever enumerated.
"""

from collections.abc import Mapping

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.inference.columnar.statements import POSITION, STATE, Statements
from bjt_sql.model.questions import Target
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr, unquoted

FOCAL, _SET, _MEMBER = unquoted("focal"), unquoted("focal_set"), unquoted("member")


def _set_of(keys: Mapping[str, Expr]) -> Expr:
    """An aggregate. The empty domain has one configuration."""
    fields = [exp.PropertyEQ(this=sql.identifier(n), expression=k) for n, k in sorted(keys.items())]
    member = exp.Struct(expressions=fields) if fields else sql.literal(0)
    return sql.call("LIST_SORT", sql.call("LIST_DISTINCT", sql.call("LIST", member)))


class BeliefStatements(Statements):
    def _merged(self, sets: exp.Select) -> exp.Query:
        rows = sql.select([], sql.aliased(sets, "sets"))
        return self.arithmetic.step(rows, sql.columns([_SET]), [unquoted("sets")], group=True)

    def _input(self, step: Step) -> exp.Query:
        table, keys, where = self._source(step)
        # Without a column of focal sets, each row is one.
        focal = table.focal.copy() if table.focal else sql.over(exp.RowNumber())
        rows = sql.select(
            keys | {FOCAL: focal, VALUE: table.value.copy()}, table.source.copy(), where=where
        )
        columns = {_SET: _set_of(sql.columns(keys))} | self.arithmetic.lift(
            exp.Max(this=sql.column(VALUE))
        )
        return self._merged(sql.select(columns, sql.aliased(rows, "cells"), group=[FOCAL]))

    def _members(self, source: Expr, step: Step | None, carried: list[str]) -> exp.Select:
        """A row for each configuration of each focal set."""
        member = {_MEMBER: sql.call("UNNEST", sql.column(_SET))}
        rows = sql.aliased(sql.select(sql.columns(carried) | member, source), "members")
        keys = self.columnar.keys(self.domains[step]) if step else []
        fields = {
            key: sql.call("STRUCT_EXTRACT", sql.column(_MEMBER), sql.literal(key)) for key in keys
        }
        return sql.select(sql.columns(carried) | fields, rows)

    def _step(self, step: Step) -> exp.Query:
        carried = [FOCAL, *self.arithmetic.columns]
        operands = []
        for operand, table in zip(step.operands, self.operands(step), strict=True):
            numbered = {
                FOCAL: sql.column(unquoted("rowid")),
                **sql.columns([_SET, *self.arithmetic.columns]),
            }
            source = sql.aliased(sql.select(numbered, table), "numbered")
            operands.append(self._members(source, operand, carried))
        rows, keys, aliases = self.columnar.joined(step, operands)
        product = self.arithmetic.product(aliases)
        sql.project(rows, {_SET: _set_of(keys)} | {n: exp.Max(this=v) for n, v in product.items()})
        rows.set("group", exp.Group(expressions=[sql.column(FOCAL, alias) for alias in aliases]))
        return self._merged(rows)

    def marginal(self, target: Target, step: Step | None) -> exp.Select:
        """With a column that numbers the focal sets, the smaller first."""
        assert step is not None or not self.conditioned.numbered(target)
        if step is None:
            sets = sql.select(
                {_SET: exp.Array(expressions=[sql.literal(0)]), VALUE: sql.literal(1.0)}
            )
        else:
            sets = self.arithmetic.finalize(self.result(step), [_SET], [])
        rank = sql.over(exp.RowNumber(), order=[sql.call("LEN", sql.column(_SET)), _SET])
        numbered = sql.select(
            {FOCAL: rank, **sql.columns([_SET, VALUE])}, sql.aliased(sets, "final")
        )
        members = self._members(sql.aliased(numbered, "numbered"), step, [FOCAL, VALUE])
        cells = {unquoted(f"s{index}"): self.cell(name) for index, name in enumerate(target)}
        rows = sql.select(cells | sql.columns([FOCAL, VALUE]), sql.aliased(members, "found"))
        position = sql.over(exp.RowNumber(), order=[FOCAL, *cells])
        columns = sql.columns([*cells, FOCAL, VALUE]) | {POSITION: position}
        return sql.select(columns, sql.aliased(rows, "marginal"))

    def measures(self, target: Target, step: Step | None) -> exp.Select:
        """The belief and plausibility of each configuration, from the marginal's masses."""
        keys = [unquoted(f"s{index}") for index in range(len(target))]
        size = sql.over(sql.count(), [FOCAL])
        rows: exp.Query = sql.select(
            sql.columns([*keys, VALUE]) | {unquoted("size"): size},
            sql.aliased(self.marginal(target, step), "masses"),
        )
        variable, order = self._variables[target[0]], list(map(sql.column, keys))
        source, joins = sql.aliased(rows, "sized"), []
        states = sql.columns(keys)
        if len(target) == 1 and variable.declared:
            state = sql.cast(sql.column(STATE), variable.type)
            joins = [sql.join(source, [sql.equal(state, sql.column(keys[0]))], side="LEFT")]
            source = self._states(variable.name, unquoted("states"))
            states, order = {keys[0]: state.copy()}, [sql.column(POSITION), sql.column(STATE)]
        alone = sql.when(sql.equal(sql.column(unquoted("size")), 1), sql.column(VALUE))
        sums = {
            name: sql.call("COALESCE", exp.Sum(this=mass), 0.0)
            for name, mass in [("bel", alone), ("pl", sql.column(VALUE))]
        }
        return sql.select(
            states | sums, source, *joins, group=order, order=[k.copy() for k in order]
        )
