"""`bjt explore`: opening the network, printing its page's address, and serving until stopped."""

import threading
import webbrowser
from collections.abc import Sequence
from typing import Any

import click

from bjt_sql.cli.arguments import open_network, parse_measures
from bjt_sql.explore.calls import source_words
from bjt_sql.explore.server import start, work
from bjt_sql.measures.definitions import chosen_measures


def serve(
    measures: Sequence[str], port: int | None, opening: dict[str, Any], *, opens_browser: bool
) -> None:
    """Serve the page of the network that `opening`, the arguments of `open_network`, describes."""
    words = source_words(opening)
    if any("=" in word for word in measures):
        opening["algebra"] = opening["algebra"] or "sum"
    with open_network(**opening) as net:
        if measures:
            offered = chosen_measures(parse_measures(measures), net.measures)
        else:
            offered = net.measures if net.algebra == "sum" else {}
        with start(net, words, offered, port) as explorer:
            click.echo(explorer.url)
            if opens_browser:  # Some browsers do not return until they are closed.
                threading.Thread(target=webbrowser.open, args=[explorer.url], daemon=True).start()
            work(explorer)
