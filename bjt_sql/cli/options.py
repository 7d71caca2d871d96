"""Decorators for the options that several commands share.

Commands pass most of their values on by name, to `open_network` or `open_question` in
`arguments.py`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

_F = TypeVar("_F", bound=Callable[..., Any])
# Paths are not checked here, since the library's messages say more.
PATH = click.Path(path_type=Path, readable=False)


def _together(*decorators: Callable[[_F], _F]) -> Callable[[_F], _F]:
    """Return one decorator that applies all of these, so that help lists them in this order."""

    def decorate(command: _F) -> _F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


limits = _together(
    click.option("--memory-limit", metavar="SIZE", help="Spill to disk past this, such as 1GB."),
    click.option("--threads", type=click.IntRange(1), metavar="N", help="Default: every core."),
)

text = _together(
    click.option("--encoding", metavar="NAME", help="Of text files that are not Unicode: cp1252."),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="The decimal mark in text files."
    ),
    click.option("--sheet", metavar="NAME", help="Of a workbook. Default: the largest."),
)

opening = _together(
    click.option("--algebra", metavar="NAME", help="Default: the source's own, or probability."),
    click.option("--value-column", metavar="NAME", help="The value's column in a folder's tables."),
    click.option(
        "--database", metavar="URL", help="A DuckDB file, postgresql://... or spark:MASTER."
    ),
    text,
    limits,
)

source = _together(click.argument("source", type=PATH), opening)

evidence = _together(
    click.option(
        "-e",
        "--evidence",
        "observations",
        multiple=True,
        metavar="VAR=STATE",
        help="An observation, or a bound such as 'age>=18'. Repeatable.",
    ),
    click.option(
        "--in",
        "lists",
        multiple=True,
        metavar="VAR=A,B",
        help="One of these states, written as CSV. NULL is the NULL group. Repeatable.",
    ),
    click.option("--evidence-file", type=PATH, help="Evidence as JSON, or a UAI .evid file."),
)

question = _together(
    evidence,
    click.option("--order", metavar="VAR,VAR,...", help="The start of the deletion sequence."),
)

do = click.option(
    "--do", multiple=True, metavar="VAR=STATE", help="Set it by intervention. Repeatable."
)

measures = click.option(
    "--measure",
    "measures",
    multiple=True,
    metavar="NAME[=SQL]",
    help="Such as 'revenue=sum(orders.amount)', or one of the manifest's. Repeatable. Under "
    "belief: mass, bel or pl.",
)

html = click.option(
    "--html", type=PATH, metavar="FILE", help="Also write a page with the network and the tree."
)

keep = click.option(
    "--keep", type=PATH, metavar="FILE", help="Keep the messages of stored tables in this cache."
)

force = click.option("--force", is_flag=True, help="Run a plan that seems too large.")

load = _together(
    click.option("--append", is_flag=True, help="Add to the rows of that table."),
    click.option(
        "--replace-by",
        multiple=True,
        metavar="COLUMN,...",
        help="Add to them, in place of those whose values in these columns occur in the result.",
    ),
)

summary = click.option(
    "--format",
    "form",
    type=click.Choice(["json"]),
    help="Print a summary of what was written.",
)

form = click.option(
    "--format",
    "form",
    type=click.Choice(["table", "csv", "json"]),
    help="What goes to standard output. Default: table. With -o or --into, json sums up the job.",
)

output = _together(
    form,
    click.option("-o", "--output", type=PATH, help="Write a .csv, .parquet or .json file."),
)
