"""The picture of a query: which variables it shows, and what stands on their cards."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import pyarrow as pa

from bjt_sql.algebra.algebras import Algebra
from bjt_sql.catalog.snapshot import Snapshot
from bjt_sql.display import cards
from bjt_sql.display.cards import Card, Line
from bjt_sql.display.diagram import network_svg
from bjt_sql.display.graphs import Graph
from bjt_sql.display.sugiyama.coordinates import TooTangled
from bjt_sql.model.questions import Query

# The most variables that are drawn.
ON_A_PAGE, IN_A_NOTEBOOK = 3000, 80
LINKS_FOR_EACH = 6


@dataclass(frozen=True)
class Subject:
    """What was asked of which network. Its snapshot must hold no connection."""

    snapshot: Snapshot
    query: Query
    algebra: Algebra


@dataclass(frozen=True)
class Picture:
    svg: str
    """Empty if there is nothing to draw, or too much."""
    width: int
    note: str
    """What was left out, if anything was."""
    cards: Collection[Card] = ()


def draw(
    subject: Subject,
    most: int,
    values: Callable[[str], pa.Table | None] = lambda _: None,
) -> Picture:
    """`values` gives a variable's states and their values, if they are known."""
    intervened = subject.query.intervened
    graph = Graph.of(subject.snapshot, intervened, mixed=subject.algebra.has_conditionals)
    count, note = len(graph.variables), ""
    if not count:
        return Picture("", 0, "The network has no variables.")
    if count > most:
        graph = graph.around(_seeds(subject.query, most), most)
        note = f"Only {most:,} of the {count:,} variables are drawn."
    drawn = [_card(subject, name, values(name)) for name in graph.variables]
    try:
        return Picture(*network_svg(graph, drawn, LINKS_FOR_EACH * most), note, drawn)
    except TooTangled:
        return Picture("", 0, "The network has too many links to draw.")


def _seeds(query: Query, most: int) -> list[str]:
    """The targets if they fit, and the evidence, whose neighbours are those that it moves most."""
    targets = list(dict.fromkeys(name for target in query.targets for name in target))
    evidence = [*query.observed, *query.likelihoods][: most // 4]
    return targets + evidence if len(targets) <= most else evidence or targets[:1]


def _card(subject: Subject, name: str, table: pa.Table | None) -> Card:
    query = subject.query
    lines = [] if table is None else cards.state_lines(table, subject.algebra)
    if name in query.observed:
        mark = cards.INTERVENED if name in query.intervened else cards.OBSERVED
        state = query.observed[name]
        # Of many states, all but one are now beside the point.
        if table is not None and len(table) > cards.MOST_STATES:
            lines = [line for line in lines if line.label == state]
        return Card(name, mark, f" = {state}", lines or [Line(f"= {state}")])
    if name not in query.likelihoods:
        return Card(name, lines=lines)
    weights = query.likelihoods[name]
    if name in query.sets:
        mark, words = cards.ONE_OF, " or ".join(weights)
    else:
        mark, words = cards.LIKELIHOOD, ", ".join(f"{s}: {w:g}" for s, w in weights.items())
    return Card(name, mark, f" = {words}", lines or [Line(words)])
