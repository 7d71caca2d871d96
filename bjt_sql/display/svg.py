"""A plan's join tree as SVG. It takes the document that `Plan.to_dict` gives."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from bjt_sql.display.text import printable

_COLUMN, _WIDTH, _LINE, _GAP, _MARGIN = 152, 142, 15, 34, 12
_MOST_LINES, _MOST_CHARACTERS = 4, 17
_STYLE = """
.bjt-tree text { font: 11px system-ui, sans-serif; text-anchor: middle; fill: #1c2430; }
.bjt-tree rect { fill: #fff; stroke: #66707f; }
.bjt-tree .held rect { fill: #e4eefb; stroke: #2563b0; }
.bjt-tree .valuation { font-style: italic; fill: #1d5196; }
.bjt-tree path { fill: none; stroke: #98a2b0; stroke-linecap: round; }
"""


def _short(text: str) -> str:
    """Cut in the middle, since long names tend to differ at their ends."""
    text, half = printable(text), _MOST_CHARACTERS // 2
    return escape(text if len(text) <= _MOST_CHARACTERS else f"{text[:half]}…{text[-half:]}")


def _lines(node: Mapping[str, Any]) -> list[tuple[str, str]]:
    names = list(map(_short, node["variables"])) or ["∅"]
    if len(names) > _MOST_LINES:
        names[_MOST_LINES - 1 :] = [f"and {len(names) - _MOST_LINES + 1} more"]
    held = node.get("valuation", "evidence" if "evidence" in node else None)
    return [(name, "") for name in names] + (
        [] if held is None else [(f"⊗ {_short(held)}", "valuation")]
    )


def _places(count: int, edges: Sequence[Sequence[int]]) -> list[tuple[float, int]]:
    """The column and depth of each node, with the tree hung from its centre."""
    near: list[list[int]] = [[] for _ in range(count)]
    for a, b in edges:
        near[a].append(b)
        near[b].append(a)
    degree = list(map(len, near))
    order, children = [n for n in range(count) if degree[n] <= 1], [list[int]() for _ in near]
    for node in order:  # Peeling the leaves ends at the centre.
        degree[node] = -1
        for parent in (other for other in near[node] if degree[other] >= 0):
            children[parent].append(node)
            degree[parent] -= 1
            order += [parent] if degree[parent] == 1 else []

    # A subtree's outline is its leftmost and rightmost column at each depth, from its own root.
    outlines: dict[int, list[tuple[float, float]]] = {}
    offsets = [0.0] * count
    for node in order:
        below: list[tuple[float, float]] = []
        for child in children[node]:
            outline = outlines.pop(child)
            shift = max(
                (r - left + 1 for (_, r), (left, _) in zip(below, outline, strict=False)), default=0
            )
            moved, offsets[child] = [(a + shift, b + shift) for a, b in outline], shift
            both = [(left, right) for (left, _), (_, right) in zip(below, moved, strict=False)]
            below = both + max(below, moved, key=len)[len(both) :]
        middle = sum(below[0]) / 2 if below else 0.0
        for child in children[node]:
            offsets[child] -= middle
        outlines[node] = [(0, 0), *((a - middle, b - middle) for a, b in below)]
    places = [(-min(left for left, _ in outlines[order[-1]]), 0)] * count
    for node in reversed(order):
        for child in children[node]:
            places[child] = places[node][0] + offsets[child], places[node][1] + 1
    return places


def tree_svg(plan: Mapping[str, Any]) -> str:
    """An edge is as thick as the logarithm of the configurations that its messages can hold."""
    places, lines = (
        _places(len(plan["nodes"]), plan["edges"]),
        [_lines(node) for node in plan["nodes"]],
    )
    heights = [len(some) * _LINE + 10 for some in lines]
    tops = [0] * (max(depth for _, depth in places) + 2)
    for (_, depth), height in zip(places, heights, strict=True):
        tops[depth + 1] = max(tops[depth + 1], height + _GAP)
    for depth in range(1, len(tops)):
        tops[depth] += tops[depth - 1]
    centres = [
        (_MARGIN + round(column * _COLUMN) + _WIDTH // 2, _MARGIN + tops[depth])
        for column, depth in places
    ]

    parts = []
    for edge, size in zip(plan["edges"], plan["edge_configurations"], strict=True):
        parent, child = sorted(edge, key=lambda node: places[node][1])
        (x, y), (to_x, to_y) = centres[parent], centres[child]
        bend = to_y - _GAP // 2
        parts.append(
            f'<path d="M{x} {y + heights[parent]}V{to_y - _GAP}C{x} {bend} {to_x} '
            f'{bend} {to_x} {to_y}" '
            f'stroke-width="{min(1 + 0.45 * math.log2(max(size, 1)), 10):.1f}">'
            f"<title>up to {size:,} configurations</title></path>"
        )
    for node, (x, y), some, height in zip(plan["nodes"], centres, lines, heights, strict=True):
        texts = "".join(
            f'<text x="{x}" y="{y + _LINE * row + 1}" class="{kind}">{text}</text>'
            for row, (text, kind) in enumerate(some, 1)
        )
        parts.append(
            f'<g data-node="{node["id"]}" class="{"held" if some[-1][1] else ""}">'
            f"<title>{escape(printable(', '.join(node['variables'])))}</title>"
            f'<rect x="{x - _WIDTH // 2}" y="{y}" width="{_WIDTH}" height="{height}" '
            f'rx="12"/>{texts}</g>'
        )
    width, height = (
        max(x for x, _ in centres) + _WIDTH // 2 + _MARGIN,
        tops[-1] - _GAP + 2 * _MARGIN,
    )
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" class="bjt-tree" role="img" '
        'aria-label="Join tree" '
        f'width="{width}" height="{height}" viewBox="0 0 {width} {height}" style="background:#fff">'
        f"<style>{_STYLE}</style>{''.join(parts)}</svg>"
    )
