"""The layer of each node, such that every link runs downwards."""

import heapq
import math
from collections.abc import Iterable, Iterator, Sequence

Link = tuple[int, int]

_FAN = 6


def neighbours(count: int, links: Iterable[Link]) -> tuple[list[list[int]], list[list[int]]]:
    """Those above each node, and those below."""
    above, below = [list[int]() for _ in range(count)], [list[int]() for _ in range(count)]
    for a, b in links:
        above[b].append(a)
        below[a].append(b)
    return above, below


def connected_parts(count: int, links: Iterable[Link]) -> Iterator[list[int]]:
    """Each in breadth-first order."""
    (above, below), seen = neighbours(count, links), set[int]()
    for first in (node for node in range(count) if node not in seen):
        part = [first]
        seen.add(first)
        for node in part:
            fresh = [n for n in dict.fromkeys(above[node] + below[node]) if n not in seen]
            seen.update(fresh)
            part += fresh
        yield part


def parents_first(count: int, arcs: Sequence[Link], edges: Sequence[Link]) -> list[list[int]]:
    """The connected parts, each as near to breadth-first order as its arcs allow."""
    above, below = neighbours(count, arcs)
    waiting, parts = list(map(len, above)), []
    for part in connected_parts(count, [*arcs, *edges]):
        ranks = {node: rank for rank, node in enumerate(part)}
        ready, order = [ranks[node] for node in part if not waiting[node]], []
        while ready:
            order.append(node := part[heapq.heappop(ready)])
            for child in below[node]:
                waiting[child] -= 1
                if not waiting[child]:
                    heapq.heappush(ready, ranks[child])
        parts.append(order)
    return parts


def depth_first(count: int, links: Sequence[Link], first: int) -> list[int]:
    """Each node's rank in a walk of a connected graph, which keeps its clusters together."""
    above, below = neighbours(count, links)
    near = [a + b for a, b in zip(above, below, strict=True)]
    ranks, stack = dict[int, int](), [first]
    while stack:
        if (node := stack.pop()) not in ranks:
            ranks[node] = len(ranks)
            # Hubs come last, since they lead out of the cluster.
            fresh = [other for other in reversed(near[node]) if other not in ranks]
            fresh.sort(key=lambda other: -len(near[other]))
            if len(fresh) > _FAN:  # Through its middle, or fan after fan would drift to one side.
                fresh.insert(len(fresh) // 2, fresh.pop(0))
            stack += fresh
    return [ranks[node] for node in range(count)]


def assign_layers(count: int, links: Sequence[Link]) -> list[int]:
    """For a connected graph whose links all lead to a larger number."""
    (above, below), layers = neighbours(count, links), [0] * count
    for node in range(count):
        layers[node] = max((layers[parent] + 1 for parent in above[node]), default=0)
    # Links are shortest with a node next to the side on which it has more of them.
    for node in reversed(range(count)):
        layers[node] = min((layers[child] - 1 for child in below[node]), default=layers[node])
    for node in range(count):
        if above[node] and len(above[node]) >= len(below[node]):
            layers[node] = max(layers[parent] for parent in above[node]) + 1
    return _folded(layers, depth_first(count, links, 0))


def _folded(layers: Sequence[int], ranks: Sequence[int]) -> list[int]:
    """Deal a long layer into several, or the whole would be too thin a strip to see."""
    most, rows = max(10, round(1.5 * math.sqrt(len(layers)))), dict[int, list[int]]()
    for node in sorted(range(len(layers)), key=ranks.__getitem__):
        rows.setdefault(layers[node], []).append(node)
    folded, top = [0] * len(layers), 0
    for _, row in sorted(rows.items()):
        folds = math.ceil(len(row) / most)
        for position, node in enumerate(row):
            folded[node] = top + position % folds
        top += folds
    return folded
