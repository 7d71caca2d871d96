"""Layered drawing of graphs, after Sugiyama. Start at `arrange`.

Nodes are numbers, and lengths are pixels. A *link* is an *arc*, which must run downwards, or an
*edge*, which may run either way. Each connected part of the graph is drawn in three stages:

1. Each node gets a *layer*. A long link passes through a *lane* of extra nodes, one in each layer
   between its ends, and so is cut into *segments* that join one layer to the next.
2. The nodes of each layer are put in a *row*, in an order that leaves few crossings.
3. The rows get coordinates, and the links get routes.

Effort is counted, never timed, so that a graph is always drawn alike.
"""

import bisect
import heapq
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

Point = tuple[int, int]
Link = tuple[int, int]
_Neighbours = Sequence[Sequence[int]]

# The gaps, in pixels: between boxes, beside a lane, between layers, between connected parts, and
# between the links that enter one box.
_BOX_GAP, _LANE_GAP, _LAYER_GAP, _PART_GAP, _PORT_GAP = 20, 12, 28, 36, 14
# A node with more unvisited neighbours than this is a fan.
_FAN = 6
# Ordering sweeps over the rows this often from each start.
_SWEEPS = 8
# The starts are at most this many, and together may handle this many segments.
_MOST_STARTS, _LINKS_FOR_STARTS = 40, 4000
# A start's order is smoothed in at most this many passes.
_MOST_SMOOTHINGS = 30
# The rounds that centre the rows are at most this many, and together may move this many nodes.
_MOST_ROUNDS, _NODES_FOR_ROUNDS = 30, 150_000


class TooTangled(Exception):
    """The links would take too long to route."""


@dataclass(frozen=True)
class Drawing:
    """The geometry of a graph: its width and height, its boxes' corners, and its links' routes."""

    size: Point
    corners: dict[int, Point]
    """The top left corner of each box."""
    routes: dict[Link, list[Point]]
    """Each link's points, from the upper box down. A route moves sideways only between layers."""


def arrange(
    sizes: Sequence[Point],
    arcs: Sequence[Link],
    edges: Sequence[Link] = (),
    budget: float = math.inf,
) -> Drawing:
    """Lay out boxes of these widths and heights, and route the links between them.

    The arcs must form no cycle. Raises TooTangled if the links have more than `budget` segments.
    """
    above, below = _neighbours(len(sizes), [*arcs, *edges])
    parts = []
    for nodes in _parts_with_parents_first(len(sizes), arcs, edges):
        ranks = {node: rank for rank, node in enumerate(nodes)}
        pairs = ((ranks[a], ranks[b]) for a in nodes for b in above[a] + below[a])
        links = sorted({(a, b) for a, b in pairs if a < b})
        layers = _assign_layers(len(nodes), links)
        lanes, segments = _add_lanes(layers, links, budget)
        budget -= len(segments)
        rows = _order_layers(layers, segments, len(nodes) / len(sizes))
        parts.append((nodes, _draw_part([sizes[n] for n in nodes], rows, links, lanes, segments)))
    return _put_on_shelves(parts)


def path_data(route: Sequence[Point], short_by: int = 0) -> str:
    """Return a route as an SVG path, which stops `short_by` pixels early for an arrowhead."""
    points = [*route[:-1], (route[-1][0], route[-1][1] - short_by)]
    moves = ["M{} {}".format(*points[0])]
    for (x, y), (to_x, to_y) in itertools.pairwise(points):
        bend = (to_y - y) * 3 // 5
        if x != to_x:
            moves.append(f"C{x} {y + bend} {to_x} {to_y - bend} {to_x} {to_y}")
        elif y != to_y:
            moves.append(f"V{to_y}")
    return "".join(moves)


def _neighbours(count: int, links: Iterable[Link]) -> tuple[list[list[int]], list[list[int]]]:
    """Return, for each node, the nodes that link to it (above) and that it links to (below)."""
    above = [list[int]() for _ in range(count)]
    below = [list[int]() for _ in range(count)]
    for a, b in links:
        above[b].append(a)
        below[a].append(b)
    return above, below


def _connected_parts(count: int, links: Iterable[Link]) -> Iterator[list[int]]:
    """Yield the nodes of each connected part, in breadth-first order."""
    above, below = _neighbours(count, links)
    seen: set[int] = set()
    for first in (node for node in range(count) if node not in seen):
        part = [first]
        seen.add(first)
        for node in part:
            fresh = [n for n in dict.fromkeys(above[node] + below[node]) if n not in seen]
            seen.update(fresh)
            part += fresh
        yield part


def _parts_with_parents_first(
    count: int, arcs: Sequence[Link], edges: Sequence[Link]
) -> list[list[int]]:
    """Return the nodes of each connected part, as near to breadth-first order as its arcs allow."""
    above, below = _neighbours(count, arcs)
    waiting = list(map(len, above))
    parts = []
    for part in _connected_parts(count, [*arcs, *edges]):
        ranks = {node: rank for rank, node in enumerate(part)}
        ready = [ranks[node] for node in part if not waiting[node]]
        order = []
        while ready:
            node = part[heapq.heappop(ready)]
            order.append(node)
            for child in below[node]:
                waiting[child] -= 1
                if not waiting[child]:
                    heapq.heappush(ready, ranks[child])
        parts.append(order)
    return parts


def _depth_first_ranks(count: int, links: Sequence[Link], first: int) -> list[int]:
    """Return each node's rank in a walk of a connected graph, which keeps its clusters together."""
    above, below = _neighbours(count, links)
    near = [a + b for a, b in zip(above, below, strict=True)]
    ranks: dict[int, int] = {}
    stack = [first]
    while stack:
        if (node := stack.pop()) not in ranks:
            ranks[node] = len(ranks)
            # Hubs come last, since they lead out of the cluster.
            fresh = [other for other in reversed(near[node]) if other not in ranks]
            fresh.sort(key=lambda other: -len(near[other]))
            if len(fresh) > _FAN:
                # The walk leaves a fan through its middle, or fan after fan would drift sideways.
                fresh.insert(len(fresh) // 2, fresh.pop(0))
            stack += fresh
    return [ranks[node] for node in range(count)]


def _assign_layers(count: int, links: Sequence[Link]) -> list[int]:
    """Return each node's layer, such that every link runs downwards.

    The graph must be connected, and each link must lead to a larger number.
    """
    above, below = _neighbours(count, links)
    layers = [0] * count
    for node in range(count):
        layers[node] = max((layers[parent] + 1 for parent in above[node]), default=0)
    # Links are shortest with a node next to the side on which it has more of them.
    for node in reversed(range(count)):
        layers[node] = min((layers[child] - 1 for child in below[node]), default=layers[node])
    for node in range(count):
        if above[node] and len(above[node]) >= len(below[node]):
            layers[node] = max(layers[parent] for parent in above[node]) + 1
    return _fold_long_layers(layers, _depth_first_ranks(count, links, 0))


def _fold_long_layers(layers: Sequence[int], ranks: Sequence[int]) -> list[int]:
    """Return each node's new layer, after dealing a long layer into several in order of rank.

    Otherwise the whole would be too thin a strip to see.
    """
    most = max(10, round(1.5 * math.sqrt(len(layers))))
    rows: dict[int, list[int]] = {}
    for node in sorted(range(len(layers)), key=ranks.__getitem__):
        rows.setdefault(layers[node], []).append(node)
    folded = [0] * len(layers)
    top = 0
    for _, row in sorted(rows.items()):
        folds = math.ceil(len(row) / most)
        for position, node in enumerate(row):
            folded[node] = top + position % folds
        top += folds
    return folded


def _add_lanes(
    layers: list[int], links: Sequence[Link], budget: float
) -> tuple[list[list[int]], list[Link]]:
    """Append a node to `layers` wherever a link passes through a layer.

    A node's links share one lane until they branch off, which keeps a hub's from filling the
    picture. Returns each node's lane, itself first, and the segments from layer to layer. Raises
    TooTangled for more than `budget` segments.
    """
    lanes = [[node] for node in range(len(layers))]
    segments: list[Link] = []
    for a, b in links:
        while layers[lanes[a][-1]] < layers[b] - 1:
            segments.append((lanes[a][-1], len(layers)))
            layers.append(layers[lanes[a][-1]] + 1)
            lanes[a].append(len(layers) - 1)
        segments.append((lanes[a][layers[b] - layers[a] - 1], b))
        if len(segments) > budget:
            raise TooTangled
    return lanes, segments


def _order_layers(layers: Sequence[int], links: Sequence[Link], share: float) -> list[list[int]]:
    """Return each layer's nodes from the left, in the order with the fewest crossings found.

    Every link joins a layer to the next. `share` is this graph's part of the whole picture, and so
    of the effort.
    """
    count = len(layers)
    above, below = _neighbours(count, links)
    starts = max(1, min(_MOST_STARTS, count, int(share * _LINKS_FOR_STARTS / (len(links) + 1))))
    fewest = len(links) ** 2 + 1
    best: list[list[int]] = []
    for start in range(starts):
        ranks = _depth_first_ranks(count, links, start * count // starts)
        if start % 3 == 0 and len(links) >= count:  # A tree's walk is in order already.
            ranks = _smooth_ranks(ranks, links)
        rows = [list[int]() for _ in range(max(layers) + 1)]
        positions = [0] * count
        for node in sorted(range(count), key=ranks.__getitem__):
            positions[node] = len(rows[layers[node]])
            rows[layers[node]].append(node)
        for sweep in range(_SWEEPS + 1):
            crossings = sum(_count_crossings(row, below, positions) for row in rows)
            if crossings < fewest:
                fewest, best = crossings, [row.copy() for row in rows]
            if not fewest:
                return best
            if sweep == _SWEEPS:
                break
            is_upward = sweep % 2 == 1
            for row in rows[::-1] if is_upward else rows:
                _sort_by_neighbours(row, below if is_upward else above, positions)
            for row in rows * 2:
                _swap_pairs(row, above, below, positions)
    return best


def _smooth_ranks(ranks: list[int], links: Sequence[Link]) -> list[int]:
    """Return new ranks, in which linked nodes have been drawn together.

    Sweeps see only two layers at a time, and so cannot part whole clusters.
    """
    ends, others = np.array([*links, *((b, a) for a, b in links)]).T
    degrees = np.bincount(ends)
    positions = np.array(ranks)
    for _ in range(min(_MOST_SMOOTHINGS, 1 + len(ranks) // 50)):
        for _ in range(50):
            positions = (positions + np.bincount(ends, positions[others]) / degrees) / 2
        positions = np.argsort(np.argsort(positions, kind="stable"))
    return list(positions.tolist())


def _sort_by_neighbours(row: list[int], near: _Neighbours, positions: list[int]) -> None:
    """Sort a row in place by its neighbours' mean positions, and update `positions`.

    A node with no neighbour in `near` stays where it is.
    """
    means = {n: sum(positions[other] for other in near[n]) / len(near[n]) for n in row if near[n]}
    moved = iter(sorted(means, key=means.__getitem__))
    for position, node in enumerate(row):
        row[position] = next(moved) if near[node] else node
        positions[row[position]] = position


def _swap_pairs(
    row: list[int], above: _Neighbours, below: _Neighbours, positions: list[int]
) -> None:
    """Swap adjacent nodes of a row in place wherever that saves crossings. Update `positions`."""
    ends = {
        n: [sorted(positions[other] for other in near[n]) for near in (above, below)] for n in row
    }
    for position in range(len(row) - 1):
        a, b = row[position : position + 2]
        gain = sum(
            len(left) - bisect.bisect_right(left, end) - bisect.bisect_left(left, end)
            for left, right in zip(ends[a], ends[b], strict=True)
            for end in right
        )
        if gain > 0:
            row[position : position + 2] = b, a
            positions[a], positions[b] = position + 1, position


def _count_crossings(row: Sequence[int], below: _Neighbours, positions: Sequence[int]) -> int:
    """Count the crossings among the links from a row to the row below it."""
    crossings = 0
    ends: list[int] = []
    for node in row:
        for end in sorted(positions[child] for child in below[node]):
            crossings += len(ends) - bisect.bisect_right(ends, end)
            bisect.insort(ends, end)
    return crossings


def _draw_part(
    sizes: Sequence[Point],
    rows: Sequence[Sequence[int]],
    links: Sequence[Link],
    lanes: Sequence[Sequence[int]],
    segments: Sequence[Link],
) -> Drawing:
    """Give coordinates to the ordered rows of one connected part, and route its links.

    `sizes` are those of the boxes. The other nodes in `rows` belong to lanes, and have no size.
    """
    layers = {node: layer for layer, row in enumerate(rows) for node in row}
    boxes = [*sizes, *[(0, 0)] * (len(layers) - len(sizes))]
    xs = _centres(rows, [width for width, _ in boxes], segments)
    above, _ = _neighbours(len(layers), segments)
    tops, bottoms, ports = list[int](), list[int](), dict[Link, int]()
    for row in rows:
        # A link that travels far needs more height, or it would lie flat against the others.
        reach = max((abs(xs[node] - xs[other]) for node in row for other in above[node]), default=0)
        tops.append(bottoms[-1] + _LAYER_GAP + min(reach // 24, 4 * _LAYER_GAP) if bottoms else 0)
        bottoms.append(tops[-1] + max(boxes[node][1] for node in row))
        for node in row:
            step = min(_PORT_GAP, 0.7 * boxes[node][0] / (len(above[node]) or 1))
            for position, other in enumerate(sorted(above[node], key=xs.__getitem__)):
                ports[other, node] = xs[node] + round(
                    step * (position - (len(above[node]) - 1) / 2)
                )
    routes = {}
    for a, b in links:
        lane = lanes[a][: layers[b] - layers[a]]
        route = [(xs[node], ends[layers[node]]) for node in lane for ends in (tops, bottoms)]
        route[0] = xs[a], tops[layers[a]] + sizes[a][1]
        routes[a, b] = [*route, (ports[lane[-1], b], tops[layers[b]])]
    corners = {n: (xs[n] - width // 2, tops[layers[n]]) for n, (width, _) in enumerate(sizes)}
    right = max(x + (width + 1) // 2 for x, (width, _) in zip(xs, boxes, strict=True))
    return Drawing((right, bottoms[-1]), corners, routes)


def _centres(
    rows: Sequence[Sequence[int]], widths: Sequence[int], links: Sequence[Link]
) -> list[int]:
    """Return the x of each node's centre, as near to its neighbours as its row's order allows."""
    pulls = [list[tuple[int, int]]() for _ in widths]
    for a, b in links:
        weight = 1 if widths[a] or widths[b] else 6  # Lanes should run straight.
        pulls[a].append((b, weight))
        pulls[b].append((a, weight))
    weights = [sum(weight for _, weight in some) or 1 for some in pulls]
    xs = [0.0] * len(widths)
    packed = [0.0] * len(widths)  # Each node's centre if its row had no slack.
    for row in rows:
        for a, b in itertools.pairwise(row):
            gap = _BOX_GAP if widths[a] and widths[b] else _LANE_GAP
            packed[b] = packed[a] + (widths[a] + widths[b]) / 2 + gap
        for node in row:
            xs[node] = packed[node] - packed[row[-1]] / 2
    rounds = max(1, min(_MOST_ROUNDS, len(widths), _NODES_FOR_ROUNDS // len(widths)))
    for row in [*rows, *reversed(rows)] * rounds:
        # Nodes that would collide move as one block, by the weighted mean of the shifts that they
        # are pulled to. Each block holds its total pull, its total weight, and its first position.
        blocks: list[tuple[float, int, int]] = []
        for position, node in enumerate(row):
            weight = weights[node]
            first = position
            pull = math.fsum(w * (xs[other] - packed[node]) for other, w in pulls[node])
            while blocks and blocks[-1][0] / blocks[-1][1] > pull / weight:
                other_pull, other_weight, first = blocks.pop()
                pull, weight = pull + other_pull, weight + other_weight
            blocks.append((pull, weight, first))
        end = len(row)
        for pull, weight, first in reversed(blocks):
            for node in row[first:end]:
                xs[node] = packed[node] + pull / weight
            end = first
    left = min(x - width / 2 for x, width in zip(xs, widths, strict=True))
    return [round(x - left) for x in xs]


def _put_on_shelves(parts: list[tuple[list[int], Drawing]]) -> Drawing:
    """Combine the drawings of separate parts side by side, on as many shelves as fill a screen.

    Each part comes with its nodes' numbers in the whole graph, which the result uses.
    """
    area = sum((part.size[0] + _PART_GAP) * (part.size[1] + _PART_GAP) for _, part in parts)
    room = max([800, math.sqrt(2 * area), *(part.size[0] for _, part in parts)])
    corners, routes = dict[int, Point](), dict[Link, list[Point]]()
    left = top = right = bottom = 0
    for nodes, part in sorted(parts, key=lambda one: -len(one[0])):
        if left + part.size[0] > room:
            left, top = 0, bottom + _PART_GAP
        corners |= {nodes[n]: (left + x, top + y) for n, (x, y) in part.corners.items()}
        for (a, b), route in part.routes.items():
            routes[nodes[a], nodes[b]] = [(left + x, top + y) for x, y in route]
        right, bottom = max(right, left + part.size[0]), max(bottom, top + part.size[1])
        left += part.size[0] + _PART_GAP
    return Drawing((right, bottom), corners, routes)
