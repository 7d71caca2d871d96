"""Where each box lies, and the route of each link between the boxes."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from bjt_sql.display.sugiyama.crossings import order_layers
from bjt_sql.display.sugiyama.layering import Link, assign_layers, neighbours, parents_first

Point = tuple[int, int]

_BESIDE, _LANE, _BELOW, _APART, _PORT = 20, 12, 28, 36, 14
_MOST_ROUNDS, _NODES_FOR_ROUNDS = 30, 150_000


class TooTangled(Exception):
    """The links would take too long to route."""


@dataclass(frozen=True)
class Drawing:
    size: Point
    corners: dict[int, Point]
    """The top left of each box."""
    routes: dict[Link, list[Point]]
    """From the upper box to the lower. A route moves sideways only between layers."""


def arrange(
    sizes: Sequence[Point],
    arcs: Sequence[Link],
    edges: Sequence[Link] = (),
    budget: float = math.inf,
) -> Drawing:
    """Arcs, which must form no cycle, run downwards. Edges run either way.

    `budget` limits the segments, of which a link has one for each layer that it descends.
    """
    above, below = neighbours(len(sizes), [*arcs, *edges])
    parts = []
    for nodes in parents_first(len(sizes), arcs, edges):
        ranks = {node: rank for rank, node in enumerate(nodes)}
        pairs = ((ranks[a], ranks[b]) for a in nodes for b in above[a] + below[a])
        links = sorted({(a, b) for a, b in pairs if a < b})
        layers = assign_layers(len(nodes), links)
        lanes, segments = _lanes(layers, links, budget)
        budget -= len(segments)
        rows = order_layers(layers, segments, len(nodes) / len(sizes))
        parts.append((nodes, _connected([sizes[n] for n in nodes], rows, links, lanes, segments)))
    return _shelved(parts)


def path_data(route: Sequence[Point], short_by: int = 0) -> str:
    """A route as SVG curves, which may stop short to leave room for an arrowhead."""
    points = [*route[:-1], (route[-1][0], route[-1][1] - short_by)]
    moves = ["M{} {}".format(*points[0])]
    for (x, y), (to_x, to_y) in itertools.pairwise(points):
        bend = (to_y - y) * 3 // 5
        if x != to_x:
            moves.append(f"C{x} {y + bend} {to_x} {to_y - bend} {to_x} {to_y}")
        elif y != to_y:
            moves.append(f"V{to_y}")
    return "".join(moves)


def _lanes(
    layers: list[int], links: Sequence[Link], budget: float
) -> tuple[list[list[int]], list[Link]]:
    """Add a node to `layers` wherever a link passes through one.

    A node's links share one *lane* until they branch off, which keeps a hub's from filling the
    picture. Returns each node's lane, itself first, and the segments from layer to layer.
    """
    lanes, segments = [[node] for node in range(len(layers))], list[Link]()
    for a, b in links:
        while layers[lanes[a][-1]] < layers[b] - 1:
            segments.append((lanes[a][-1], len(layers)))
            layers.append(layers[lanes[a][-1]] + 1)
            lanes[a].append(len(layers) - 1)
        segments.append((lanes[a][layers[b] - layers[a] - 1], b))
        if len(segments) > budget:
            raise TooTangled
    return lanes, segments


def _connected(
    sizes: Sequence[Point],
    rows: Sequence[Sequence[int]],
    links: Sequence[Link],
    lanes: Sequence[Sequence[int]],
    segments: Sequence[Link],
) -> Drawing:
    layers = {node: layer for layer, row in enumerate(rows) for node in row}
    boxes = [*sizes, *[(0, 0)] * (len(layers) - len(sizes))]
    xs = _centres(rows, [width for width, _ in boxes], segments)
    above, _ = neighbours(len(layers), segments)
    tops, bottoms, ports = list[int](), list[int](), dict[Link, int]()
    for row in rows:
        # A link that travels far needs more height, or it would lie flat against the others.
        reach = max((abs(xs[node] - xs[other]) for node in row for other in above[node]), default=0)
        tops.append(bottoms[-1] + _BELOW + min(reach // 24, 4 * _BELOW) if bottoms else 0)
        bottoms.append(tops[-1] + max(boxes[node][1] for node in row))
        for node in row:
            step = min(_PORT, 0.7 * boxes[node][0] / (len(above[node]) or 1))
            for place, other in enumerate(sorted(above[node], key=xs.__getitem__)):
                ports[other, node] = xs[node] + round(step * (place - (len(above[node]) - 1) / 2))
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
    """Move each row in turn as near to its neighbours as its order allows."""
    pulls = [list[tuple[int, int]]() for _ in widths]
    for a, b in links:
        weight = 1 if widths[a] or widths[b] else 6  # Lanes should run straight.
        pulls[a].append((b, weight))
        pulls[b].append((a, weight))
    weights = [sum(weight for _, weight in some) or 1 for some in pulls]
    xs, packed = [0.0] * len(widths), [0.0] * len(widths)
    for row in rows:
        for a, b in itertools.pairwise(row):
            gap = _BESIDE if widths[a] and widths[b] else _LANE
            packed[b] = packed[a] + (widths[a] + widths[b]) / 2 + gap
        for node in row:
            xs[node] = packed[node] - packed[row[-1]] / 2
    rounds = max(1, min(_MOST_ROUNDS, len(widths), _NODES_FOR_ROUNDS // len(widths)))
    for row in [*rows, *reversed(rows)] * rounds:
        # Nodes that would collide move as one block, by the mean of their wishes.
        blocks: list[tuple[float, int, int]] = []
        for place, node in enumerate(row):
            weight, first = weights[node], place
            request = math.fsum(w * (xs[other] - packed[node]) for other, w in pulls[node])
            while blocks and blocks[-1][0] / blocks[-1][1] > request / weight:
                other_wish, other_weight, first = blocks.pop()
                request, weight = request + other_wish, weight + other_weight
            blocks.append((request, weight, first))
        end = len(row)
        for request, weight, first in reversed(blocks):
            for node in row[first:end]:
                xs[node] = packed[node] + request / weight
            end = first
    left = min(x - width / 2 for x, width in zip(xs, widths, strict=True))
    return [round(x - left) for x in xs]


def _shelved(parts: list[tuple[list[int], Drawing]]) -> Drawing:
    """Separate parts stand side by side, on as many shelves as fill a screen."""
    area = sum((part.size[0] + _APART) * (part.size[1] + _APART) for _, part in parts)
    room = max([800, math.sqrt(2 * area), *(part.size[0] for _, part in parts)])
    corners, routes = dict[int, Point](), dict[Link, list[Point]]()
    left = top = right = bottom = 0
    for nodes, part in sorted(parts, key=lambda one: -len(one[0])):
        if left + part.size[0] > room:
            left, top = 0, bottom + _APART
        corners |= {nodes[n]: (left + x, top + y) for n, (x, y) in part.corners.items()}
        for (a, b), route in part.routes.items():
            routes[nodes[a], nodes[b]] = [(left + x, top + y) for x, y in route]
        right, bottom = max(right, left + part.size[0]), max(bottom, top + part.size[1])
        left += part.size[0] + _APART
    return Drawing((right, bottom), corners, routes)
