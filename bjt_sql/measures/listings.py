"""Each target's measures side by side, from the rows of all the parts.

Those lie in one table, with NULL in the columns that a part lacks. A target's listing groups the
rows of one joint for each set of own tables, so it has every group that any measure has:

    SELECT region, SUM(amount) / SUM(visits) FROM parts WHERE joint IN (0, 2) GROUP BY 1
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import TempTable
from bjt_sql.measures.definitions import Aggregate, Definitions
from bjt_sql.measures.parts import Part
from bjt_sql.measures.queries import JOINT, merged
from bjt_sql.model.evidence_sql import state_constant
from bjt_sql.model.questions import Target
from bjt_sql.model.states_sql import sort_keys
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr


@dataclass(frozen=True)
class Listings:
    """The writer of each target's query over `rows`, the union of the parts."""

    rows: TempTable
    parts: Sequence[Part]
    definitions: Definitions
    variables: Mapping[str, Variable]
    names: Mapping[str, str]
    """The name of each variable's column."""

    def select(self, target: Target, columns: Sequence[str], top: int | None = None) -> exp.Select:
        """Select a target's variables and then the measures, under the names `columns`.

        The rows are in the order of their states or, with `top`, are the largest by the first
        measure. The empty target has exactly one row.
        """
        states = [sql.column(self.names[name], "groups") for name in target]
        measures = [measure.copy() for measure in self.definitions.expressions.values()]
        order = [key for name in target for key in self._sort_keys(name)]
        if top is not None:
            order.insert(0, exp.Ordered(this=measures[0].copy(), desc=True, nulls_first=False))
        selected = dict(zip(columns, [*states, *measures], strict=True))
        groups = sql.aliased(self.groups(target), "groups")
        return sql.select(selected, groups, order=order, limit=top)

    def groups(self, target: Target) -> exp.Select:
        """Select a row for each of a target's groups, with its variables and every aggregate."""
        aggregates: dict[str, Expr] = {}
        reached: set[str] = set()
        joints, first_joint = [], 0
        for part in self.parts:
            if target in part.sources:
                joints.append(first_joint + part.joints.index(part.sources[target]))
                aggregates |= {one.name: _value(one, part) for one in part.aggregates}
                reached.update(part.sources[target])
            first_joint += len(part.joints)
        keys = [self.names[name] for name in target if name in reached]
        nulls = {self.names[name]: sql.cast(None, self.variables[name].type) for name in target}
        return sql.select(
            nulls | sql.columns(keys) | aggregates,
            self.rows.reference(),
            where=[sql.is_in(sql.column(JOINT), joints)],
            group=keys,
            having=[sql.less(0, sql.count())] if target and not keys else [],
        )

    def _sort_keys(self, name: str) -> list[Expr]:
        """Return the ORDER BY keys that put a variable's states in their order."""
        variable, column = self.variables[name], sql.column(self.names[name], "groups")
        if not variable.declared:
            return sort_keys(column, variable)
        states = (state_constant(variable, label) for label in variable.states)
        return [sql.case(((state, n) for n, state in enumerate(states)), of=column)]


def _value(aggregate: Aggregate, part: Part) -> Expr:
    """Return the SQL for an aggregate's value in a group, from the rows that its part has there."""
    function = aggregate.function
    if not part.is_decomposed:
        # The part has at most one row in the group, and PostgreSQL has no MAX of truths.
        pick = "BOOL_OR" if function in ("BOOL_AND", "BOOL_OR", "EVERY") else "MAX"
        value = sql.call(pick, sql.column(aggregate.name))
    elif function == "AVG":
        value = sql.divide(merged(aggregate, "SUM"), merged(aggregate, "COUNT"))
    else:
        value = merged(aggregate, function)
    return sql.cast(sql.call("COALESCE", value, 0), "BIGINT") if aggregate.is_count else value
