"""Dempster's rule and the projection of focal sets.

A message has one row for each focal set: its mass, and its configurations as a sorted list, so
that equal sets fall into one group. Joining two sets' configurations on their shared variables
gives the intersection of their vacuous extensions, and nothing beyond it is ever enumerated.

    SELECT LIST_SORT(LIST_DISTINCT(LIST({'x': a.x}))) AS focal_set, MAX(a.value * b.value) AS value
    FROM <members> AS a JOIN <members> AS b ON a.y = b.y GROUP BY a.focal, b.focal
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import LOG_TOTAL, VALUE, Arithmetic
from bjt_sql.algebra.combination import Operand, combination
from bjt_sql.algebra.marginalization import marginalization_of
from bjt_sql.algebra.ranges import Statistics
from bjt_sql.sql import Expr, unquoted

FOCAL, _SET, _MEMBER = unquoted("focal"), unquoted("focal_set"), unquoted("member")


@dataclass(frozen=True)
class FocalSets(Arithmetic):
    """The arithmetic of `belief`, in which a message has a row for each focal set."""

    masses: Arithmetic
    """The arithmetic that holds each set's mass."""
    sets = (FOCAL,)

    def identity(self) -> exp.Select:
        """Select the vacuous belief function: all the mass on the empty domain's only set."""
        whole = {_SET: exp.Array(expressions=[sql.literal(0)])}
        return sql.select(whole | self.masses.lift(sql.literal(1.0)))

    def valuation(self, rows: exp.Select, keys: Sequence[str], statistics: Statistics) -> exp.Query:
        """Return a table as a message, with each focal set's configurations in one row."""
        if FOCAL not in rows.named_selects:  # Then each row is a set.
            rows.append("expressions", sql.over(exp.RowNumber()).as_(FOCAL))
        mass = self.masses.lift(exp.Max(this=sql.column(VALUE)))
        columns = {_SET: _set_of(sql.columns(keys))} | mass
        return self._add_equal_sets(sql.select(columns, sql.aliased(rows, "cells"), group=[FOCAL]))

    def step(self, operands: Sequence[Operand], keys: Sequence[str]) -> exp.Query:
        """Return the query that intersects each pair of focal sets, and projects to the keys."""
        number = sql.column(unquoted("rowid"))
        members = [_members(o.source.copy(), o.keys, number, self.masses.columns) for o in operands]
        joined = combination(members).only(keys)
        masses = {name: exp.Max(this=mass) for name, mass in self.masses.product(joined).items()}
        pairs = [sql.column(FOCAL, alias) for alias in joined.aliases]
        joined.rows.set("group", exp.Group(expressions=pairs))
        return self._add_equal_sets(sql.project(joined.rows, {_SET: _set_of(joined.keys)} | masses))

    def _add_equal_sets(self, sets: exp.Select) -> exp.Query:
        """Return a query with one row for each distinct focal set, and the sum of its masses."""
        return self.masses.finish(combination([Operand(sets, [_SET])]), group=True)

    def finalize(self, source: Expr, keys: Sequence[str], by: Sequence[sql.Key] = ()) -> exp.Select:
        """Select a row for each configuration of each focal set, with the set's number and mass.

        The smaller sets are numbered first, and `by` is not used.
        """
        sets = sql.aliased(self.masses.finalize(source, [_SET]), "final")
        rank = sql.over(exp.RowNumber(), order=[sql.call("LEN", sql.column(_SET)), _SET])
        return _members(sets, keys, rank, [VALUE, LOG_TOTAL]).source.assert_is(exp.Select)


def belief_and_plausibility(masses: exp.Select, keys: Sequence[str]) -> exp.Select:
    """Select the belief and the plausibility of each configuration of a final marginal."""
    size = {unquoted("size"): sql.over(sql.count(), [FOCAL])}
    sized = sql.select(sql.columns([*keys, VALUE]) | size, sql.aliased(masses, "masses"))
    alone = sql.when(sql.equal(sql.column("size"), 1), sql.column(VALUE), 0.0)
    sums = {"bel": exp.Sum(this=alone), "pl": exp.Sum(this=sql.column(VALUE))}
    return marginalization_of(sized, keys, sums)


def _set_of(keys: Mapping[str, Expr]) -> Expr:
    """Return the aggregate that gathers a group's configurations into a sorted, distinct list.

    The empty domain has one configuration, which is written as 0.
    """
    fields = [exp.PropertyEQ(this=sql.identifier(n), expression=k) for n, k in sorted(keys.items())]
    member = exp.Struct(expressions=fields) if fields else sql.literal(0)
    return sql.call("LIST_SORT", sql.call("LIST_DISTINCT", sql.call("LIST", member)))


def _members(sets: Expr, keys: Sequence[str], number: Expr, carried: Sequence[str]) -> Operand:
    """Return an operand with a row for each configuration of each focal set.

    Each row also has its set's `number` in the column FOCAL, and its set's `carried` columns.
    """
    numbered = sql.select({FOCAL: number} | sql.columns([_SET, *carried]), sets)
    kept, member = [FOCAL, *carried], {_MEMBER: sql.call("UNNEST", sql.column(_SET))}
    rows = sql.select(sql.columns(kept) | member, sql.aliased(numbered, "numbered"))
    fields = {k: sql.call("STRUCT_EXTRACT", sql.column(_MEMBER), sql.literal(k)) for k in keys}
    return Operand(sql.select(fields | sql.columns(kept), sql.aliased(rows, "members")), keys)
