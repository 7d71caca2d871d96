"""Estimates of the rows that joins and GROUP BYs give.

The tables of a Bayesian network are nearly dense, so the functions here estimate from rows and
numbers of states alone. A stored table is sparse: a million orders have one customer each, not
every customer. So `Estimate` also keeps distinct counts and keys.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from bjt_sql.planner.cost_models import HUGE
from bjt_sql.planner.problem import Domain, Problem
from bjt_sql.settings import SETTINGS

Variables = frozenset[Hashable]


def capped_size(problem: Problem, domain: Domain) -> float:
    """Return the number of a domain's configurations, but 1 in place of 0, and at most HUGE."""
    size = math.prod(map(problem.sizes.__getitem__, domain))
    return HUGE if size > HUGE else size or 1


def groups_hit(rows: float, groups: float, group_size: float) -> float:
    """Estimate how many of `groups` groups get at least one of `rows` evenly spread rows.

    Each group has room for `group_size` rows.
    """
    density = rows / groups / group_size
    if density >= 1:
        return groups
    hit = -groups * math.expm1(group_size * math.log1p(-density))
    return hit if hit > 1 else 1.0


def distinct_rows(problem: Problem, rows: float, scope: Domain, domain: Domain) -> float:
    """Estimate the rows left when a table of `rows` rows over `scope` is grouped by `domain`."""
    if len(domain) == len(scope):
        return rows
    return groups_hit(rows, capped_size(problem, domain), capped_size(problem, scope - domain))


@dataclass(frozen=True, eq=False)
class Estimate:
    """What is known of a stored table's size. It may choose a plan, but no answer depends on it."""

    rows: float
    distinct: Mapping[Hashable, float]
    """The number of values of each of its variables."""
    joint_distinct: Mapping[Variables, float] = field(default_factory=dict)
    """For some sets of variables, at most how many configurations they take."""
    keys: frozenset[Variables] = frozenset()
    """The sets of variables that were counted and found unique, or were made so by grouping."""

    @cached_property
    def variables(self) -> Variables:
        return frozenset(self.distinct)

    def groups(self, variables: Iterable[Hashable]) -> float:
        """Estimate the rows that a GROUP BY on these variables leaves."""
        remaining, total = set(variables), 1.0
        if self.has_key(remaining):
            return self.rows
        for counted, count in self.joint_distinct.items():
            overlap = remaining & counted
            if len(overlap) > 1 and count < self._groups_if_independent(overlap):
                total *= count
                remaining -= overlap
        return max(min(total * self._groups_if_independent(remaining), self.rows), 1.0)

    def _groups_if_independent(self, variables: Iterable[Hashable]) -> float:
        """Return the product of these variables' distinct counts."""
        # Sorted, so that rounding does not depend on the order of a set.
        return math.prod(sorted(float(self.distinct[variable]) for variable in variables))

    def has_key(self, variables: Iterable[Hashable]) -> bool:
        """Whether these variables include a key, so that no two rows agree in them."""
        return any(map(frozenset(variables).issuperset, self.keys))

    def is_nearly_unique(self, variables: Iterable[Hashable]) -> bool:
        """Whether these variables have so many distinct configurations that they may be a key."""
        return self.groups(variables) >= SETTINGS.distinct_share_of_key * self.rows

    def joined(self, other: "Estimate") -> "Estimate":
        """Estimate the join of two tables on their shared variables.

        One side's keys remain keys if the shared variables include a key of the other side.
        """
        shared = self.variables & other.variables
        rows = self.rows * other.rows / max(self.groups(shared), other.groups(shared))
        distinct = {**self.distinct, **other.distinct}
        distinct |= {v: min(self.distinct[v], other.distinct[v]) for v in shared}
        joint_distinct = {**self.joint_distinct, **other.joint_distinct}
        joint_distinct |= {side.variables: side.rows for side in (self, other)}
        keys = [a.keys for a, b in [(self, other), (other, self)] if b.has_key(shared)]
        rows = min(max(rows, 1.0), HUGE)
        return Estimate(rows, distinct, joint_distinct, frozenset().union(*keys))

    def renamed(self, names: Mapping[Hashable, Hashable]) -> "Estimate":
        """Return the estimate for a SELECT of some variables. `names` maps new names to old ones.

        An old name that the table does not have is taken to be distinct in every row.
        """
        new_names = {old: new for new, old in names.items()}

        def rename(old_names: Variables) -> Variables:
            """Return the new names of those of these variables that are selected."""
            return frozenset(new_names[variable] for variable in old_names if variable in new_names)

        distinct = {new: self.distinct.get(old, self.rows) for new, old in names.items()}
        joint_distinct: dict[Variables, float] = {}
        for old_names, count in self.joint_distinct.items():
            if len(selected := rename(old_names)) > 1:
                joint_distinct[selected] = min(count, joint_distinct.get(selected, count))
        keys = frozenset(rename(key) for key in self.keys if key <= new_names.keys())
        return Estimate(self.rows, distinct, joint_distinct, keys)

    def grouped(self, kept: Iterable[Hashable]) -> "Estimate":
        """Estimate the result of a GROUP BY on those variables of `kept` that the table has."""
        variables = self.variables.intersection(kept)
        selected = self.renamed({variable: variable for variable in variables})
        return Estimate(
            selected.groups(variables),
            selected.distinct,
            selected.joint_distinct,
            selected.keys | {variables},
        )
