"""A network as it stood when its tables were read: all that planning needs to know."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from bjt_sql.algebra.ranges import Statistics
from bjt_sql.model.variables import Variable


@dataclass(frozen=True, eq=False)
class Measured:
    """A valuation whose table has been checked and measured."""

    name: str
    variables: tuple[str, ...]
    statistics: Statistics


@dataclass(frozen=True)
class Snapshot:
    valuations: Sequence[Measured]
    variables: Mapping[str, Variable]
    sizes: Mapping[str, int]
    """How many states each variable has, NULL included."""

    @property
    def domains(self) -> dict[str, tuple[str, ...]]:
        return {table.name: table.variables for table in self.valuations}

    def detached(self) -> "Snapshot":
        """Without any tie to a database."""
        tables = [Measured(one.name, one.variables, one.statistics) for one in self.valuations]
        return Snapshot(tables, {n: v.detached() for n, v in self.variables.items()}, self.sizes)

    def listing(self, names: Collection[str]) -> Self:
        """Return it ready to list the states of these variables in their order."""
        return self

    @cached_property
    def children(self) -> dict[Measured, str]:
        """The child of each table of a Bayesian network, parents before children.

        Summing to one is not enough: P(A | B) P(B | A) does not. So a table counts only once each
        of its other variables is the child of an earlier table, or lies in a table without a child.
        """
        possible = {
            table: [
                child
                for child, count in table.statistics.children.items()
                if count == math.prod(self.sizes[v] for v in table.variables if v != child)
            ]
            for table in self.valuations
        }
        defined = {v for table in self.valuations if not possible[table] for v in table.variables}
        defined -= {child for candidates in possible.values() for child in candidates}
        return self.defining(lambda table, child: child in possible[table], defined)

    def defining(
        self, could_define: Callable[[Measured, str], bool], known: Iterable[str] = ()
    ) -> dict[Measured, str]:
        """In turn, each table that has just one variable left that no earlier one has defined."""
        holders: dict[str, list[Measured]] = {}
        for table in self.valuations:
            for variable in table.variables:
                holders.setdefault(variable, []).append(table)
        children, defined, queue = {}, set(known), list(self.valuations)
        for table in queue:
            undefined = [variable for variable in table.variables if variable not in defined]
            if len(undefined) == 1 and could_define(table, child := undefined[0]):
                children[table] = child
                defined.add(child)
                queue += holders[child]
        return children
