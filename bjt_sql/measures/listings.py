"""Each target's measures side by side, from the rows of all the parts.

Those lie in one table, with NULL in the columns that a part lacks. A target's listing groups the
rows of one joint for each set of own tables, so it has every group that any measure has:

    SELECT region, SUM(amount) / SUM(visits) FROM parts WHERE joint IN (0, 2) GROUP BY 1
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import TempTable
from bjt_sql.measures.definitions import Aggregate
from bjt_sql.measures.parts import Part
from bjt_sql.measures.queries import JOINT, merged
from bjt_sql.model.evidence_sql import state_constant
from bjt_sql.model.questions import Target
from bjt_sql.model.states_sql import sort_keys
from bjt_sql.model.variables import Variable
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr


class Groups(Protocol):
    """The aggregates of each target's groups, which were just computed or were kept."""

    @property
    def variables(self) -> Mapping[str, Variable]: ...

    @property
    def names(self) -> Mapping[str, str]:
        """The name of each variable's column."""

    @property
    def may_be_huge(self) -> bool:
        """Whether the groups should be counted before they are fetched."""

    def select(self, target: Target) -> exp.Select:
        """Select a row for each of a target's groups, with its variables and every aggregate."""


@dataclass(frozen=True)
class PartRows:
    """The `Groups` that lie in `rows`, the union of the parts."""

    rows: TempTable
    parts: Sequence[Part]
    variables: Mapping[str, Variable]
    names: Mapping[str, str]

    @property
    def may_be_huge(self) -> bool:
        return not 0 <= self.rows.rows <= SETTINGS.most_uncounted_rows

    def select(self, target: Target) -> exp.Select:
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


def listing(
    groups: Groups,
    measures: Mapping[str, Expr],
    target: Target,
    columns: Sequence[str],
    top: int | None = None,
) -> exp.Select:
    """Select a target's variables and then the measures, under the names `columns`.

    `measures` are expressions over the aggregates. The rows are in the order of their states or,
    with `top`, are the largest by the first measure. The empty target has exactly one row.
    """
    states = {name: sql.column(groups.names[name], "groups") for name in target}
    values = [measure.copy() for measure in measures.values()]
    order = [key for n in target for key in _sort_keys(states[n].copy(), groups.variables[n])]
    if top is not None:
        order.insert(0, exp.Ordered(this=values[0].copy(), desc=True, nulls_first=False))
    selected = dict(zip(columns, [*states.values(), *values], strict=True))
    rows = sql.aliased(groups.select(target), "groups")
    return sql.select(selected, rows, order=order, limit=top)


def _sort_keys(column: Expr, variable: Variable) -> list[Expr]:
    """Return the ORDER BY keys that put a variable's states in their order."""
    if not variable.declared:
        return sort_keys(column, variable)
    states = (state_constant(variable, label) for label in variable.states)
    return [sql.case(((state, n) for n, state in enumerate(states)), of=column)]


def only_value(aggregate: Aggregate, column: Expr) -> Expr:
    """Return the SQL that picks an aggregate's value from a group in which one row has it."""
    # PostgreSQL has no MAX of truths.
    is_truth = aggregate.function in ("BOOL_AND", "BOOL_OR", "EVERY")
    return sql.call("BOOL_OR" if is_truth else "MAX", column)


def zero_if_count(aggregate: Aggregate, value: Expr) -> Expr:
    """Return an aggregate's value, with 0 in place of NULL if it is a count."""
    return sql.cast(sql.call("COALESCE", value, 0), "BIGINT") if aggregate.is_count else value


def _value(aggregate: Aggregate, part: Part) -> Expr:
    """Return the SQL for an aggregate's value in a group, from the rows that its part has there."""
    if not part.is_decomposed:
        value = only_value(aggregate, sql.column(aggregate.name))
    elif aggregate.function == "AVG":
        value = sql.divide(merged(aggregate, "SUM"), merged(aggregate, "COUNT"))
    else:
        value = merged(aggregate, aggregate.function)
    return zero_if_count(aggregate, value)
