"""A network as it stood when its tables were read: all that planning needs to know."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from bjt_sql.model.variables import Variable


@dataclass(frozen=True)
class Statistics:
    rows: int = 0
    smallest: float = 1.0
    largest: float = 1.0
    total: float = 1.0
    heads: Mapping[str, int] = field(default_factory=dict)
    """The variables over which it sums to one, and for how many configurations of the others."""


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

    @cached_property
    def heads(self) -> dict[Measured, str]:
        """The head of each table of a Bayesian network, parents before children.

        Summing to one is not enough: P(A | B) P(B | A) does not. So a table counts only once each
        of its other variables is the head of an earlier table, or lies in a table without a head.
        """
        possible = {
            table: [
                head
                for head, count in table.statistics.heads.items()
                if count == math.prod(self.sizes[v] for v in table.variables if v != head)
            ]
            for table in self.valuations
        }
        holders: dict[str, list[Measured]] = {}
        for table in self.valuations:
            for variable in table.variables:
                holders.setdefault(variable, []).append(table)
        settled = {v for table in self.valuations if not possible[table] for v in table.variables}
        settled -= {head for candidates in possible.values() for head in candidates}
        heads: dict[Measured, str] = {}
        queue = list(self.valuations)
        for table in queue:
            unsettled = [variable for variable in table.variables if variable not in settled]
            if len(unsettled) == 1 and (head := unsettled[0]) in possible[table]:
                heads[table] = head
                settled.add(head)
                queue += holders[head]
        return heads
