"""A network's variables, and what joins them, as its tables show it."""

import itertools
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from bjt_sql.catalog.snapshot import Measured, Snapshot

# Wide enough for tables typed with three digits. It decides only whether to draw arrowheads.
_ROUNDING = 2e-3


@dataclass(frozen=True)
class Graph:
    variables: Sequence[str]
    arcs: Sequence[tuple[str, str]]
    """From parent to child."""
    factors: Sequence[tuple[str, tuple[str, ...]]]
    """The name and variables of each table that joins several, and has no child."""

    @classmethod
    def of(cls, snapshot: Snapshot, intervened: Collection[str], *, mixed: bool) -> "Graph":
        """Unless `mixed`, only a wholly Bayesian network has arcs. None leads to `intervened`."""
        children = snapshot.defining(lambda *_: True) if intervened else _likely_children(snapshot)
        if len(children) < len(snapshot.variables):
            children = snapshot.children if mixed else {}
        others = (t for t in snapshot.valuations if t not in children and t.variables[1:])
        factors = [(table.name, table.variables) for table in others]
        # An auxiliary variable is none of the user's, so its parents pass to its children.
        hidden = {child for child in children.values() if snapshot.variables[child].auxiliary}
        hidden.difference_update(name for _, names in factors for name in names)
        parents: dict[str, list[str]] = {}
        for table, child in children.items():
            given = (parents[v] if v in hidden else [v] for v in table.variables if v != child)
            parents[child] = list(dict.fromkeys(itertools.chain(*given)))
        variables = [name for name in snapshot.variables if name not in hidden]
        arcs = [(parent, child) for child in variables for parent in parents.get(child, ())]
        return cls(variables, [arc for arc in arcs if arc[1] not in intervened], factors)

    def around(self, seeds: Iterable[str], most: int) -> "Graph":
        """The part that lies nearest to these variables."""
        groups: dict[str, list[Sequence[str]]] = {name: [] for name in self.variables}
        for group in [*self.arcs, *(names for _, names in self.factors)]:
            for name in group:
                groups[name].append(group)
        queue = list(dict.fromkeys(name for name in seeds if name in groups))[:most]
        kept = set(queue)
        unreached = (name for name in self.variables if name not in kept)
        for position in range(min(most, len(self.variables))):
            if position == len(queue):
                queue.append(next(unreached))
                kept.add(queue[-1])
            for name in itertools.chain(*groups[queue[position]]):
                if len(kept) == most:
                    break
                if name not in kept:
                    kept.add(name)
                    queue.append(name)
        cut = ((table, tuple(filter(kept.__contains__, names))) for table, names in self.factors)
        return Graph(
            [name for name in self.variables if name in kept],
            [arc for arc in self.arcs if kept.issuperset(arc)],
            [(table, names) for table, names in cut if names[1:]],
        )


def _likely_children(snapshot: Snapshot) -> dict[Measured, str]:
    """As `Snapshot.children`, but judged by totals, which are known for tables in place too."""

    def could_define(table: Measured, child: str) -> bool:
        given = math.prod(float(snapshot.sizes[v]) for v in table.variables if v != child)
        return math.isclose(table.statistics.total, given, rel_tol=_ROUNDING)

    return snapshot.defining(could_define)
