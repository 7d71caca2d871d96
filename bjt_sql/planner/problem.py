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
# `rough_size` stops counting once it has reached this many configurations.
_LARGE_SIZE = 1e10


@dataclass(frozen=True, slots=True)
class Shape:
    """The domain and the size of a valuation, without its values."""

    domain: Domain
    rows: float
    child: int | None = None
    """The variable over which a conditional table sums to one. None for any other table."""
    retracted: Domain | None = None
    """A domain whose marginal is also wanted with this valuation left out, or None."""

    @property
    def node_domain(self) -> Domain:
        """The domain of the valuation's node in the tree: its own variables and `retracted`."""
        return self.domain if self.retracted is None else self.domain | self.retracted


@dataclass(frozen=True)
class Problem:
    """Everything that a plan depends on. A variable is an index into `sizes`."""

    sizes: Sequence[float]
    """The number of states of each variable, or the mean of those that cases leave open."""
    valuations: Sequence[Shape]
    targets: Sequence[Domain]
    """The domains whose marginals are wanted."""
    normalised: bool = False
    """Whether marginals are wanted only up to a constant factor."""
    maximized: Domain | None = None
    """The variables of a best configuration, or None if marginals are wanted. All other variables
    are summed out first.
    """
    cost_model: CostModel = columnar_cost
    must_repeat: bool = False
    """Whether the answer depends on the plan, so that no clock may decide the plan."""

    def configurations(self, domain: Iterable[int]) -> float:
        """Return the size of a domain's state space, which the paper writes ||s||."""
        return math.prod(map(self.sizes.__getitem__, domain))

    def graph(self) -> dict[int, set[int]]:
        """Return a new map from each variable to the others in its valuations and targets."""
        neighbours: dict[int, set[int]] = {}
        for domain in (*(shape.node_domain for shape in self.valuations), *self.targets):
            for variable in domain:
                neighbours.setdefault(variable, set()).update(domain)
        return {variable: neighbours[variable] - {variable} for variable in sorted(neighbours)}

    @cached_property
    def rough_size(self) -> float:
        """A quick measure of how hard the problem is, in configurations, that needs no plan.

        It adds up the sizes of the cliques that deletion by minimum degree forms, except for
        cliques that lie within one valuation's domain. It stops once it reaches `_LARGE_SIZE`, so
        it cannot rank problems beyond that.
        """
        graph, total = self.graph(), 0.0
        domains_with: dict[int, list[Domain]] = {variable: [] for variable in graph}
        for shape in self.valuations:
            for variable in shape.domain:
                domains_with[variable].append(shape.domain)
        heap = sorted((len(neighbours), variable) for variable, neighbours in graph.items())
        while heap and total < _LARGE_SIZE:
            degree, variable = heapq.heappop(heap)
            if variable not in graph or degree != len(graph[variable]):
                continue  # The entry is out of date.
            neighbours = graph.pop(variable)
            if not any(map(neighbours.issubset, domains_with[variable])):
                total += min(self.configurations([variable, *neighbours]), _LARGE_SIZE)
            for other in neighbours:
                graph[other] |= neighbours
                graph[other] -= {other, variable}
                heapq.heappush(heap, (len(graph[other]), other))
        return total
