"""The picture of a network under a query: which variables it shows, their cards, and their links.

The SVG has no style sheet, script or id, and has its own background, so that it looks the same in a
page, a notebook and a file, and changes nothing around it.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa

from bjt_sql.algebra.algebras import Algebra
from bjt_sql.catalog.snapshot import MeasuredValuation, Snapshot
from bjt_sql.display import cards
from bjt_sql.display.cards import Card, Line
from bjt_sql.display.layout import Point, TooTangled, arrange, path_data
from bjt_sql.display.svg import FONT, tooltip
from bjt_sql.model.questions import Query

# The most variables that are drawn.
ON_A_PAGE, IN_A_NOTEBOOK = 3000, 80
# A picture may have this many links for each variable that it may have.
LINKS_FOR_EACH = 6
# A picture whose links have more segments, one for each layer that they descend, is not drawn.
_MOST_SEGMENTS = 30_000
# The relative error that a conditional table's total may have, enough for values typed with three
# digits. It decides only whether to draw arrowheads.
_ROUNDING = 2e-3
# In pixels: the margin around a picture, the side of a table's square, and an arrowhead's length.
_MARGIN = 14
SQUARE = 10
_ARROW = 7
_GREY = "#66707f"


@dataclass(frozen=True)
class Graph:
    """A network's variables and what joins them, as its tables show it."""

    variables: Sequence[str]
    arcs: Sequence[tuple[str, str]]
    """Each arc's parent and child."""
    factors: Sequence[tuple[str, tuple[str, ...]]]
    """The name and variables of each table that joins several, and has no child."""

    @classmethod
    def of(cls, snapshot: Snapshot, intervened: Collection[str], *, mixed: bool) -> "Graph":
        """Derive the graph from a network's tables. No arc leads to an `intervened` variable.

        Unless `mixed`, only a wholly Bayesian network has arcs.
        """
        children = (
            snapshot.assign_children(lambda *_: True) if intervened else _likely_children(snapshot)
        )
        if len(children) < len(snapshot.variables):
            children = snapshot.children if mixed else {}
        others = (t for t in snapshot.valuations if t not in children and len(t.variables) > 1)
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
        """Return the part with the `most` variables that lie nearest to the seeds.

        The search is breadth-first, and goes on in another connected part once its own is used up.
        """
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
        factors = ((table, tuple(n for n in names if n in kept)) for table, names in self.factors)
        return Graph(
            [name for name in self.variables if name in kept],
            [arc for arc in self.arcs if kept.issuperset(arc)],
            [(table, names) for table, names in factors if len(names) > 1],
        )


def _likely_children(snapshot: Snapshot) -> dict[MeasuredValuation, str]:
    """Return the child of each table whose total is about that of a conditional table.

    Unlike `Snapshot.children`, this needs only totals, which are known for tables in place too.
    """

    def could_define(table: MeasuredValuation, child: str) -> bool:
        given = math.prod(float(snapshot.sizes[v]) for v in table.variables if v != child)
        return math.isclose(table.statistics.total, given, rel_tol=_ROUNDING)

    return snapshot.assign_children(could_define)


@dataclass(frozen=True)
class Subject:
    """What was asked of which network. Its snapshot must hold no connection."""

    snapshot: Snapshot
    query: Query
    algebra: Algebra


@dataclass(frozen=True)
class Picture:
    """A drawing of a network, with the cards that it shows."""

    svg: str
    """The drawing, which is empty if there is nothing to draw, or too much."""
    width: int
    """The drawing's width in pixels."""
    note: str
    """A sentence on what was left out, if anything was."""
    cards: Collection[Card] = ()


def draw(
    subject: Subject,
    most: int,
    values: Callable[[str], pa.Table | None] = lambda _: None,
) -> Picture:
    """Draw a network with its evidence, or the `most` variables that lie nearest to the query.

    `values` gives a variable's table of states and values, or None if that is not known.
    """
    intervened = subject.query.intervened
    graph = Graph.of(subject.snapshot, intervened, mixed=subject.algebra.has_conditionals)
    count = len(graph.variables)
    note = ""
    if not count:
        return Picture("", 0, "The network has no variables.")
    if count > most:
        graph = graph.around(_seeds(subject.query, most), most)
        note = f"Only {most:,} of the {count:,} variables are drawn."
    drawn = [_card(subject, name, values(name)) for name in graph.variables]
    try:
        return Picture(*_network_svg(graph, drawn, LINKS_FOR_EACH * most), note, drawn)
    except TooTangled:
        return Picture("", 0, "The network has too many links to draw.")


def _seeds(query: Query, most: int) -> list[str]:
    """Return the variables around which to cut a network down to `most` variables.

    They are the targets if those fit, and the evidence, whose neighbours it moves most.
    """
    targets = list(dict.fromkeys(name for target in query.targets for name in target))
    evidence = query.with_evidence[: most // 4]
    if len(targets) <= most:
        return targets + evidence
    return evidence or targets[:1]


def _card(subject: Subject, name: str, table: pa.Table | None) -> Card:
    """Make a variable's card from its evidence and, if known, its table of states and values."""
    query = subject.query
    lines = [] if table is None else cards.state_lines(table, subject.algebra)
    if name in query.observed:
        mark = cards.INTERVENED if name in query.intervened else cards.OBSERVED
        state = query.observed[name]
        # Of many states, all but one are now beside the point.
        if table is not None and len(table) > cards.MOST_STATES:
            lines = [line for line in lines if line.label == state]
        return Card(name, mark, f" = {state}", lines or [Line(f"= {state}")])
    if (kept := query.filters.get(name)) is not None:
        detail = f" {kept}" if kept.bounds else f" = {kept}"
        return Card(name, cards.ONE_OF, detail, lines or [Line(str(kept))])
    if name not in query.likelihoods:
        return Card(name, lines=lines)
    weights = query.likelihoods[name]
    if name in query.sets:
        mark, words = cards.ONE_OF, " or ".join(weights)
    else:
        mark, words = cards.LIKELIHOOD, ", ".join(f"{s}: {w:g}" for s, w in weights.items())
    return Card(name, mark, f" = {words}", lines or [Line(words)])


@dataclass(frozen=True)
class Layout:
    """Where a graph's parts go. Boxes are numbered: first the variables, and then the squares."""

    size: Point
    corners: Mapping[int, Point]
    links: Mapping[tuple[int, int], str]
    """The SVG path of each link, by the numbers of its ends."""
    arrowheads: Mapping[tuple[int, int], str]
    """The SVG path of each arc's head."""
    squares: Sequence[str]
    """The names of the tables that are drawn as squares."""


def lay_out(graph: Graph, sizes: Sequence[Point], most_links: int) -> Layout:
    """Place a graph whose variables' cards have these sizes.

    A table with no child is a line if it has two variables, and a square if it has more. Raises
    TooTangled for more than `most_links` links, or for links that would take too long to route.
    """
    numbers = {name: number for number, name in enumerate(graph.variables)}
    arcs = [(numbers[parent], numbers[child]) for parent, child in graph.arcs]
    edges: list[tuple[int, int]] = []
    squares: list[str] = []
    for table, names in graph.factors:
        if len(names) == 2:
            edges.append((numbers[names[0]], numbers[names[1]]))
        else:
            edges += [(numbers[name], len(sizes) + len(squares)) for name in names]
            squares.append(table)
    if len(arcs) + len(edges) > most_links:
        raise TooTangled
    drawing = arrange([*sizes, *[(SQUARE, SQUARE)] * len(squares)], arcs, edges, _MOST_SEGMENTS)
    heads = {arc: "M{} {}l-3.5-{}h7z".format(*drawing.routes[arc][-1], _ARROW) for arc in arcs}
    links = {
        link: path_data(route, _ARROW if link in heads else 0)
        for link, route in drawing.routes.items()
    }
    return Layout(drawing.size, drawing.corners, links, heads, squares)


def _network_svg(graph: Graph, cards: Sequence[Card], most_links: int) -> tuple[str, int]:
    """Draw a graph with a card for each of its variables, and return the SVG and its width.

    Raises TooTangled as `lay_out` does.
    """
    drawing = lay_out(graph, [card.size for card in cards], most_links)
    parts = [f'<g fill="none" stroke="{_GREY}" stroke-width="1.2">']
    parts += (f'<path data-link="{a} {b}" d="{path}"/>' for (a, b), path in drawing.links.items())
    parts.append(f'</g><path d="{"".join(drawing.arrowheads.values())}" fill="{_GREY}"/>')
    parts += (card.svg(*drawing.corners[number]) for number, card in enumerate(cards))
    for number, table in enumerate(drawing.squares, len(cards)):
        x, y = drawing.corners[number]
        parts.append(
            f'<rect x="{x}" y="{y}" width="{SQUARE}" height="{SQUARE}" fill="{_GREY}">'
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
