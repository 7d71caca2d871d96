"""A network as SVG: a card for each variable, and the links between them.

It has no style sheet, script or id, and has its own background, so that it looks the same in a
page, a notebook and a file, and changes nothing around it.
"""

from collections.abc import Sequence

from bjt_sql.display.cards import Card
from bjt_sql.display.graphs import Graph
from bjt_sql.display.lettering import FONT, tooltip
from bjt_sql.display.sugiyama.coordinates import TooTangled, arrange, path_data

_MARGIN, _FACTOR, _ARROW, _GREY = 14, 10, 7, "#66707f"
_MOST_SEGMENTS = 30_000


def network_svg(graph: Graph, cards: Sequence[Card], most_links: int) -> tuple[str, int]:
    """The picture and its width. A table of two variables is a line, and one of more a square."""
    numbers = {name: number for number, name in enumerate(graph.variables)}
    arcs = [(numbers[parent], numbers[child]) for parent, child in graph.arcs]
    edges, squares = list[tuple[int, int]](), list[str]()
    for table, names in graph.factors:
        if len(names) == 2:
            edges.append((numbers[names[0]], numbers[names[1]]))
        else:
            edges += [(numbers[name], len(cards) + len(squares)) for name in names]
            squares.append(table)
    if len(arcs) + len(edges) > most_links:
        raise TooTangled
    sizes = [card.size for card in cards] + [(_FACTOR, _FACTOR)] * len(squares)
    drawing, directed = arrange(sizes, arcs, edges, _MOST_SEGMENTS), set(arcs)

    parts = [f'<g fill="none" stroke="{_GREY}" stroke-width="1.2">']
    parts += (
        f'<path data-link="{a} {b}" d="{path_data(route, _ARROW * ((a, b) in directed))}"/>'
        for (a, b), route in drawing.routes.items()
    )
    tips = (drawing.routes[arc][-1] for arc in arcs)
    heads = "".join(f"M{x} {y}l-3.5-{_ARROW}h7z" for x, y in tips)
    parts.append(f'</g><path d="{heads}" fill="{_GREY}"/>')
    parts += (card.svg(*drawing.corners[number]) for number, card in enumerate(cards))
    for number, table in enumerate(squares, len(cards)):
        x, y = drawing.corners[number]
        parts.append(
            f'<rect x="{x}" y="{y}" width="{_FACTOR}" height="{_FACTOR}" fill="{_GREY}">'
            f"<title>{tooltip(table)}</title></rect>"
        )
    width, height = (extent + 2 * _MARGIN for extent in drawing.size)
    body = "\n".join(parts)
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" role="img" aria-label="Network" width="{width}" '
        f'height="{height}" viewBox="0 0 {width} {height}" font-size="11.5" fill="#1c2430" '
        f'font-family="{FONT}">'
        f'<rect width="{width}" height="{height}" rx="6" fill="#fff"/>'
        f'<g transform="translate({_MARGIN} {_MARGIN})">\n{body}\n</g></svg>'
    ), width
