"""An order within each layer that leaves few crossings."""

import bisect
from collections.abc import Sequence

import numpy as np

from bjt_sql.display.sugiyama.layering import Link, depth_first, neighbours

_SWEEPS, _MOST_STARTS, _LINKS_FOR_STARTS, _MOST_SMOOTHINGS = 8, 40, 4000, 30

_Near = Sequence[Sequence[int]]


def order_layers(layers: Sequence[int], links: Sequence[Link], share: float) -> list[list[int]]:
    """The nodes of each layer, from the left. Every link joins a layer to the next.

    `share` is this graph's part of the whole picture, and so of the effort.
    """
    count = len(layers)
    above, below = neighbours(count, links)
    starts = max(1, min(_MOST_STARTS, count, int(share * _LINKS_FOR_STARTS / (len(links) + 1))))
    fewest, best = len(links) ** 2 + 1, list[list[int]]()
    for start in range(starts):
        ranks = depth_first(count, links, start * count // starts)
        if start % 3 == 0 and len(links) >= count:  # A tree's walk is in order already.
            ranks = _smoothed(ranks, links)
        rows, places = [list[int]() for _ in range(max(layers) + 1)], [0] * count
        for node in sorted(range(count), key=ranks.__getitem__):
            places[node] = len(rows[layers[node]])
            rows[layers[node]].append(node)
        for sweep in range(_SWEEPS + 1):
            if (found := sum(_crossings(row, below, places) for row in rows)) < fewest:
                fewest, best = found, [row.copy() for row in rows]
            if not fewest:
                return best
            if sweep == _SWEEPS:
                break
            for row in rows[::-1] if sweep % 2 else rows:
                _sort_by_neighbours(row, below if sweep % 2 else above, places)
            for row in rows * 2:
                _swap_pairs(row, above, below, places)
    return best


def _smoothed(ranks: list[int], links: Sequence[Link]) -> list[int]:
    """Draw neighbours together. Sweeps see two layers at a time, and cannot part whole clusters."""
    ends, others = np.array([*links, *((b, a) for a, b in links)]).T
    degrees, places = np.bincount(ends), np.array(ranks)
    for _ in range(min(_MOST_SMOOTHINGS, 1 + len(ranks) // 50)):
        for _ in range(50):
            places = (places + np.bincount(ends, places[others]) / degrees) / 2
        places = np.argsort(np.argsort(places, kind="stable"))
    return list(places.tolist())


def _sort_by_neighbours(row: list[int], near: _Near, places: list[int]) -> None:
    """By their mean place. A node with none stays where it is."""
    means = {n: sum(places[other] for other in near[n]) / len(near[n]) for n in row if near[n]}
    moved = iter(sorted(means, key=means.__getitem__))
    for place, node in enumerate(row):
        row[place] = next(moved) if near[node] else node
        places[row[place]] = place


def _swap_pairs(row: list[int], above: _Near, below: _Near, places: list[int]) -> None:
    ends = {n: [sorted(places[other] for other in near[n]) for near in (above, below)] for n in row}
    for place in range(len(row) - 1):
        a, b = row[place : place + 2]
        gain = sum(
            len(left) - bisect.bisect_right(left, end) - bisect.bisect_left(left, end)
            for left, right in zip(ends[a], ends[b], strict=True)
            for end in right
        )
        if gain > 0:
            row[place : place + 2] = b, a
            places[a], places[b] = place + 1, place


def _crossings(row: Sequence[int], below: _Near, places: Sequence[int]) -> int:
    found, ends = 0, list[int]()
    for node in row:
        for end in sorted(places[child] for child in below[node]):
            found += len(ends) - bisect.bisect_right(ends, end)
            bisect.insort(ends, end)
    return found
