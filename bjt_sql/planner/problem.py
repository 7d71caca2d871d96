"""What the planner is told: the shapes of the valuations and the domains that are wanted."""

import heapq
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from bjt_sql.planner.cost_models import CostModel, columnar_cost

# Variables are numbers here, so that sets of them iterate alike on every run.
Domain = frozenset[int]
EMPTY: Domain = frozenset()
_LARGE_SIZE = 1e10


@dataclass(frozen=True, slots=True)
class Shape:
    """A valuation without its values."""

    domain: Domain
    rows: float
    child: int | None = None
    """For a conditional table, the variable over which it sums to one."""
    retracted: Domain | None = None
    """A domain whose marginal is also wanted without this valuation."""

    @property
    def reach(self) -> Domain:
        """The variables that must come together at its node."""
        return self.domain if self.retracted is None else self.domain | self.retracted


@dataclass(frozen=True)
class Problem:
    sizes: Sequence[float]
    """The number of states of each variable, or the mean of those that cases leave open."""
    valuations: Sequence[Shape]
    targets: Sequence[Domain]
    normalised: bool = False
    """Whether marginals are wanted only up to a constant factor."""
    maximized: Domain | None = None
    """For a best configuration, its variables. All others are summed out first."""
    cost_model: CostModel = columnar_cost
    must_repeat: bool = False
    """Whether the answer depends on the plan, which no clock may then decide."""

    def configurations(self, domain: Iterable[int]) -> float:
        """The size of a domain's state space, which the paper writes ||s||."""
        return math.prod(map(self.sizes.__getitem__, domain))

    def graph(self) -> dict[int, set[int]]:
        """Each variable with those that share a valuation or a target with it."""
        neighbours: dict[int, set[int]] = {}
        for domain in (*(shape.reach for shape in self.valuations), *self.targets):
            for variable in domain:
                neighbours.setdefault(variable, set()).update(domain)
        return {variable: neighbours[variable] - {variable} for variable in sorted(neighbours)}

    @cached_property
    def rough_size(self) -> float:
        """The configurations of min-degree's cliques, less those that a valuation covers."""
        graph, total = self.graph(), 0.0
        holders: dict[int, list[Domain]] = {variable: [] for variable in graph}
        for shape in self.valuations:
            for variable in shape.domain:
                holders[variable].append(shape.domain)
        heap = sorted((len(near), variable) for variable, near in graph.items())
        while heap and total < _LARGE_SIZE:
            degree, variable = heapq.heappop(heap)
            if variable in graph and degree == len(near := graph[variable]):
                del graph[variable]
                if not any(map(near.issubset, holders[variable])):
                    total += min(self.configurations([variable, *near]), _LARGE_SIZE)
                for other in near:
                    graph[other] |= near
                    graph[other] -= {other, variable}
                    heapq.heappush(heap, (len(graph[other]), other))
        return total
