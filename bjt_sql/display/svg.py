"""Text in SVG, which neither measures nor cuts it, and a plan's join tree as SVG."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from html import escape
from typing import Any

from rich.cells import cell_len

from bjt_sql.display.layout import arrange, path_data
from bjt_sql.display.text import printable

FONT = "Helvetica, Arial, sans-serif"
# In pixels: the height of a line of text, the margin around a tree, and the widest name in a node.
_LINE_HEIGHT = 14
_MARGIN = 12
_NAME_WIDTH = 170
# A node lists its variables on at most this many lines.
_MOST_LINES = 4
_STYLE = f"""
.bjt-tree text {{ font: 12px {FONT}; text-anchor: middle; fill: #1c2430; }}
.bjt-tree rect {{ fill: #fff; stroke: #66707f; }}
.bjt-tree .held rect {{ fill: #e4eefb; stroke: #2563b0; }}
.bjt-tree .valuation {{ font-style: italic; fill: #1d5196; }}
.bjt-tree path {{ fill: none; stroke: #98a2b0; stroke-linecap: round; }}
"""


def tooltip(text: str) -> str:
    """Return up to 1,000 characters of a text, escaped for an SVG title or attribute."""
    return escape(printable(text[:1000]))


@lru_cache(4096)
def text_width(text: str, font_size: int) -> float:
    """Estimate a text's width in pixels, generously, since the font is the reader's."""

    def ems(letter: str) -> float:
        if not letter.isascii():
            # In a terminal, an accent takes no cell, most letters take one, and wide ones two.
            return 1.0 if letter == "…" else {0: 0.0, 1: 0.72}.get(cell_len(letter), 1.1)
        if letter in "MWmw@%":
            return 0.92
        if letter in "ijlftI.,:;!|' ":
            return 0.3
        return 0.7 if letter.isupper() else 0.57

    return font_size * math.fsum(map(ems, text))


def shorten(text: str, width: int, font_size: int) -> str:
    """Make a text printable, and cut it to 61 characters and to `width` pixels.

    The cut is in the middle, since long names tend to differ at their ends.
    """
    text = short = printable(text)
    half = min(len(text) // 2, 30)
    while len(short) > 61 or text_width(short, font_size) > width:
        short = f"{text[:half]}…{text[-half:]}"
        half -= 1
    return short


def _node_lines(node: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Return the text and CSS class of each line of a node: its variables, and any valuation."""
    names = list(node["variables"]) or ["∅"]
    if len(names) > _MOST_LINES:
        names[_MOST_LINES - 1 :] = [f"and {len(names) - _MOST_LINES + 1} more"]
    lines = [(shorten(name, _NAME_WIDTH, 12), "") for name in names]
    valuation = node.get("valuation", "evidence" if "evidence" in node else None)
    if valuation is not None:
        lines.append((f"⊗ {shorten(valuation, _NAME_WIDTH, 12)}", "valuation"))
    return lines


def _arcs_from_centre(count: int, edges: Sequence[Sequence[int]]) -> list[tuple[int, int]]:
    """Return a tree's edges, each with the node that is nearer to the tree's centre first."""
    neighbours: list[list[int]] = [[] for _ in range(count)]
    for a, b in edges:
        neighbours[a].append(b)
        neighbours[b].append(a)
    degree = list(map(len, neighbours))
    leaves = [node for node in range(count) if degree[node] <= 1]
    arcs = set()
    for node in leaves:  # Peeling the leaves ends at the centre.
        degree[node] = -1
        for parent in (other for other in neighbours[node] if degree[other] >= 0):
            arcs.add((parent, node))
            degree[parent] -= 1
            if degree[parent] == 1:
                leaves.append(parent)
    return [(a, b) if (a, b) in arcs else (b, a) for a, b in edges]


def tree_svg(plan: Mapping[str, Any]) -> str:
    """Draw the join tree of a plan, in the form that `Plan.to_dict` gives, as SVG.

    An edge is as thick as the logarithm of the configurations that its messages can hold.
    """
    lines = [_node_lines(node) for node in plan["nodes"]]
    sizes = [
        (
            2 * round(max(text_width(text, 12) for text, _ in texts) / 2 + 8),
            len(texts) * _LINE_HEIGHT + 10,
        )
        for texts in lines
    ]
    arcs = _arcs_from_centre(len(lines), plan["edges"])
    drawing = arrange(sizes, arcs)
    parts = [
        f'<path d="{path_data(drawing.routes[arc])}" '
        f'stroke-width="{min(1 + 0.45 * math.log2(max(size, 1)), 10):.1f}">'
        f"<title>up to {size:,} configurations</title></path>"
        for arc, size in zip(arcs, plan["edge_configurations"], strict=True)
    ]
    for node, texts, (width, height) in zip(plan["nodes"], lines, sizes, strict=True):
        x, y = drawing.corners[node["id"]]
        labels = "".join(
            f'<text x="{x + width // 2}" y="{y + _LINE_HEIGHT * row + 2}" class="{css_class}">'
            f"{escape(text)}</text>"
            for row, (text, css_class) in enumerate(texts, 1)
        )
        parts.append(
            f'<g data-node="{node["id"]}" class="{"held" if texts[-1][1] else ""}">'
            f"<title>{escape(printable(', '.join(node['variables'])))}</title>"
            f'<rect x="{x}" y="{y}" width="{width}" height="{height}" rx="10"/>{labels}</g>'
        )
    width, height = (extent + 2 * _MARGIN for extent in drawing.size)
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" class="bjt-tree" role="img" '
        f'aria-label="Join tree" width="{width}" height="{height}" '
        f'viewBox="-{_MARGIN} -{_MARGIN} {width} {height}" style="background:#fff">'
        f"<style>{_STYLE}</style>{''.join(parts)}</svg>"
    )
