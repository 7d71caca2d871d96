"""A network as it stood when its tables were read: all that planning needs to know."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from bjt_sql.algebra.ranges import Statistics
from bjt_sql.model.variables import Variable


@dataclass(frozen=True, eq=False)
class MeasuredValuation:
    """A valuation whose table has been checked and measured."""

    name: str
    variables: tuple[str, ...]
    statistics: Statistics


@dataclass(frozen=True)
class Snapshot:
    """A network's valuations with their statistics, and its variables with their states."""

    valuations: Sequence[MeasuredValuation]
    variables: Mapping[str, Variable]
    sizes: Mapping[str, int]
    """How many states each variable has, NULL included."""

    @property
    def domains(self) -> dict[str, tuple[str, ...]]:
        """The variables of each valuation, by its name."""
        return {table.name: table.variables for table in self.valuations}

    def detached(self) -> "Snapshot":
        """Return a copy that refers to no database, and so outlasts the call."""
        tables = [
            MeasuredValuation(table.name, table.variables, table.statistics)
            for table in self.valuations
        ]
        return Snapshot(tables, {n: v.detached() for n, v in self.variables.items()}, self.sizes)

    def with_checked_order(self, names: Collection[str]) -> Self:
        """Return a snapshot in which it is certain how these variables' states are sorted.

        Only one that was made from samples has anything to check.
        """
        return self

    @cached_property
    def children(self) -> dict[MeasuredValuation, str]:
        """The child of each table that is proved conditional, parents before children.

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
        return self.assign_children(lambda table, child: child in possible[table], defined)

    def assign_children(
        self, could_define: Callable[[MeasuredValuation, str], bool], known: Iterable[str] = ()
    ) -> dict[MeasuredValuation, str]:
        """Return a child variable for as many tables as possible, parents before children.

        A table gets a child once all its variables but one are `known` or are the children of
        earlier tables, and `could_define` accepts the table with that last variable.
        """
        tables_of: dict[str, list[MeasuredValuation]] = {}
        for table in self.valuations:
            for variable in table.variables:
                tables_of.setdefault(variable, []).append(table)
        children, defined, queue = {}, set(known), list(self.valuations)
        for table in queue:
            undefined = [variable for variable in table.variables if variable not in defined]
            if len(undefined) == 1 and could_define(table, undefined[0]):
                (child,) = undefined
                children[table] = child
                defined.add(child)
                queue += tables_of[child]
        return children
