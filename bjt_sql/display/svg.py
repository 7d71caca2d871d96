"""A plan's join tree as SVG. It takes the document that `Plan.to_dict` gives."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from bjt_sql.display.lettering import FONT, fitted, text_width
from bjt_sql.display.sugiyama.coordinates import arrange, path_data
from bjt_sql.display.text import printable

_LINE, _MARGIN, _TEXT_ROOM, _MOST_LINES = 14, 12, 170, 4
_STYLE = f"""
.bjt-tree text {{ font: 12px {FONT}; text-anchor: middle; fill: #1c2430; }}
.bjt-tree rect {{ fill: #fff; stroke: #66707f; }}
.bjt-tree .held rect {{ fill: #e4eefb; stroke: #2563b0; }}
.bjt-tree .valuation {{ font-style: italic; fill: #1d5196; }}
.bjt-tree path {{ fill: none; stroke: #98a2b0; stroke-linecap: round; }}
"""


def _lines(node: Mapping[str, Any]) -> list[tuple[str, str]]:
    names = list(node["variables"]) or ["∅"]
    if len(names) > _MOST_LINES:
        names[_MOST_LINES - 1 :] = [f"and {len(names) - _MOST_LINES + 1} more"]
    held = node.get("valuation", "evidence" if "evidence" in node else None)
    return [(fitted(name, _TEXT_ROOM, 12), "") for name in names] + (
        [] if held is None else [(f"⊗ {fitted(held, _TEXT_ROOM, 12)}", "valuation")]
    )


def _hung_from_centre(count: int, edges: Sequence[Sequence[int]]) -> list[tuple[int, int]]:
    """Each edge with its upper node first."""
    near: list[list[int]] = [[] for _ in range(count)]
    for a, b in edges:
        near[a].append(b)
        near[b].append(a)
    degree = list(map(len, near))
    order, arcs = [n for n in range(count) if degree[n] <= 1], set()
    for node in order:  # Peeling the leaves ends at the centre.
        degree[node] = -1
        for parent in (other for other in near[node] if degree[other] >= 0):
            arcs.add((parent, node))
            degree[parent] -= 1
            order += [parent] if degree[parent] == 1 else []
    return [(a, b) if (a, b) in arcs else (b, a) for a, b in edges]


def tree_svg(plan: Mapping[str, Any]) -> str:
    """An edge is as thick as the logarithm of the configurations that its messages can hold."""
    lines = [_lines(node) for node in plan["nodes"]]
    sizes = [
        (2 * round(max(text_width(text, 12) for text, _ in some) / 2 + 8), len(some) * _LINE + 10)
        for some in lines
    ]
    arcs = _hung_from_centre(len(lines), plan["edges"])
    drawing = arrange(sizes, arcs)
    parts = [
        f'<path d="{path_data(drawing.routes[arc])}" '
        f'stroke-width="{min(1 + 0.45 * math.log2(max(size, 1)), 10):.1f}">'
        f"<title>up to {size:,} configurations</title></path>"
        for arc, size in zip(arcs, plan["edge_configurations"], strict=True)
    ]
    for node, some, (width, height) in zip(plan["nodes"], lines, sizes, strict=True):
        x, y = drawing.corners[node["id"]]
        texts = "".join(
            f'<text x="{x + width // 2}" y="{y + _LINE * row + 2}" class="{kind}">'
            f"{escape(text)}</text>"
            for row, (text, kind) in enumerate(some, 1)
        )
        parts.append(
            f'<g data-node="{node["id"]}" class="{"held" if some[-1][1] else ""}">'
            f"<title>{escape(printable(', '.join(node['variables'])))}</title>"
            f'<rect x="{x}" y="{y}" width="{width}" height="{height}" rx="10"/>{texts}</g>'
        )
    width, height = (extent + 2 * _MARGIN for extent in drawing.size)
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" class="bjt-tree" role="img" '
        f'aria-label="Join tree" width="{width}" height="{height}" '
        f'viewBox="-{_MARGIN} -{_MARGIN} {width} {height}" style="background:#fff">'
        f"<style>{_STYLE}</style>{''.join(parts)}</svg>"
    )
