"""Estimates for stored tables and their joins, from rows, distinct counts and keys.

The tables of a Bayesian network are nearly dense, so `steps.py` estimates from the numbers of
states alone. A stored table is sparse: a million orders have one customer each, not every customer.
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
    size = math.prod(map(problem.sizes.__getitem__, domain))
    return HUGE if size > HUGE else size or 1


def groups_hit(rows: float, groups: float, cells: float) -> float:
    """How many groups of so many cells each are hit by rows that are spread evenly over them."""
    density = rows / groups / cells
    if density >= 1:
        return groups
    hit = -groups * math.expm1(cells * math.log1p(-density))
    return hit if hit > 1 else 1.0


def distinct_rows(problem: Problem, rows: float, scope: Domain, domain: Domain) -> float:
    """How many configurations of `domain` are hit by rows spread evenly over `scope`."""
    if len(domain) == len(scope):
        return rows
    return groups_hit(rows, capped_size(problem, domain), capped_size(problem, scope - domain))


@dataclass(frozen=True, eq=False)
class Estimate:
    """What is known of a table's size. It may choose a plan, but no answer depends on it."""

    rows: float
    distinct: Mapping[Hashable, float]
    """The number of values of each of its variables."""
    together: Mapping[Variables, float] = field(default_factory=dict)
    """For some sets of variables, at most how many configurations they take."""
    keys: frozenset[Variables] = frozenset()
    """The sets of variables that were counted and found unique, or were made so by grouping."""

    @cached_property
    def variables(self) -> Variables:
        return frozenset(self.distinct)

    def groups(self, variables: Iterable[Hashable]) -> float:
        """Estimate the rows that a GROUP BY on these variables leaves."""
        left, total = set(variables), 1.0
        if self.has_key(left):
            return self.rows
        for some, count in self.together.items():
            if len(part := left & some) > 1 and count < self._independent(part):
                total, left = total * count, left - part
        return max(min(total * self._independent(left), self.rows), 1.0)

    def _independent(self, variables: Iterable[Hashable]) -> float:
        # Sorted, so that rounding does not depend on the order of a set.
        return math.prod(sorted(float(self.distinct[variable]) for variable in variables))

    def has_key(self, variables: Iterable[Hashable]) -> bool:
        """Whether no two rows agree in these variables."""
        return any(map(frozenset(variables).issuperset, self.keys))

    def is_nearly_unique(self, variables: Iterable[Hashable]) -> bool:
        return self.groups(variables) >= SETTINGS.distinct_share_of_key * self.rows

    def joined(self, other: "Estimate") -> "Estimate":
        """Estimate the join on the shared variables. A look-up keeps the other side's keys."""
        shared = self.variables & other.variables
        rows = self.rows * other.rows / max(self.groups(shared), other.groups(shared))
        distinct = {**self.distinct, **other.distinct}
        distinct |= {v: min(self.distinct[v], other.distinct[v]) for v in shared}
        together = {**self.together, **other.together}
        together |= {one.variables: one.rows for one in (self, other)}
        keys = [a.keys for a, b in [(self, other), (other, self)] if b.has_key(shared)]
        return Estimate(min(max(rows, 1.0), HUGE), distinct, together, frozenset().union(*keys))

    def renamed(self, names: Mapping[Hashable, Hashable]) -> "Estimate":
        """Select variables, given as new name to old. One that is not known counts as unique."""
        new_names = {old: new for new, old in names.items()}

        def rename(some: Variables) -> Variables:
            return frozenset(new_names[variable] for variable in some if variable in new_names)

        distinct = {new: self.distinct.get(old, self.rows) for new, old in names.items()}
        together: dict[Variables, float] = {}
        for some, count in self.together.items():
            if len(part := rename(some)) > 1:
                together[part] = min(count, together.get(part, count))
        keys = frozenset(rename(key) for key in self.keys if key <= new_names.keys())
        return Estimate(self.rows, distinct, together, keys)

    def grouped(self, kept: Iterable[Hashable]) -> "Estimate":
        """Estimate the marginal for those of these variables that it has."""
        variables = self.variables.intersection(kept)
        part = self.renamed({variable: variable for variable in variables})
        return Estimate(
            part.groups(variables), part.distinct, part.together, part.keys | {variables}
        )
