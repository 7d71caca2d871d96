"""Results as HTML, for a notebook or for a page of its own. All of a user's text is escaped."""

import json
import string
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from typing import Any

import pyarrow as pa

from bjt_sql.display.cells import is_number, show_measure, state_text
from bjt_sql.display.pictures import Picture
from bjt_sql.display.svg import tree_svg
from bjt_sql.display.text import (
    count,
    full_scale,
    largest,
    printable,
    show,
)
from bjt_sql.model.states import label_of
from bjt_sql.tables.writing import rows_of

# The rows of a table that are shown.
MOST_ROWS = 50
# A join tree with more nodes is not drawn.
_MOST_NODES_IN_A_NOTEBOOK, MOST_NODES_ON_A_PAGE = 150, 15_000


def table_html(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return an HTML table. The header is text and gets escaped, but the cells must be HTML."""
    head = "".join(f'<th style="text-align:left">{escape(printable(name))}</th>' for name in header)
    body = "".join(
        "<tr>" + "".join(f'<td style="text-align:left">{cell}</td>' for cell in row) + "</tr>"
        for row in rows
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _bar_html(value: Any, scale: float, colour: str) -> str:
    """Return a value beside a bar that is full at `scale`, and empty for a value beyond that."""
    size = abs(float(value or 0))
    width = 80 * size / scale if size <= scale else 0
    bar = f'<span style="display:block;height:9px;width:{width:.1f}px;background:{colour}"></span>'
    track = f'<span style="display:inline-block;width:80px;background:#8882">{bar}</span>'
    return f'<span style="white-space:nowrap">{track} {escape(show(value))}</span>'


def marginal_html(
    table: pa.Table, marks: Mapping[str, tuple[str, str]], prior: pa.Table | None = None
) -> str:
    """Return a marginal's first rows as a table with bars, beside the prior's if that is given.

    `marks` maps a variable to its known state and a word for how that is known. The state is shown
    in bold.
    """

    def by_states(marginal: pa.Table) -> dict[tuple[str, ...], Any]:
        """Map the states of each row, as they are shown, to its value."""
        return {
            tuple(show(s if s is None else label_of(s)) for s in row[:-1]): row[-1]
            for row in rows_of(marginal.slice(0, 100 * MOST_ROWS))
        }

    shown = by_states(table.slice(0, MOST_ROWS))
    before = {} if prior is None else by_states(prior)
    scale = full_scale([*shown.values(), *before.values()])
    names = table.column_names[:-1]
    rows = []
    for states, value in shown.items():
        cells = [
            f"<b>{escape(state)}</b> ({marks[name][1]})"
            if name in marks and printable(marks[name][0]) == state
            else escape(state)
            for name, state in zip(names, states, strict=True)
        ]
        if prior is not None:
            cells.append(_bar_html(before[states], scale, "#98a2b0") if states in before else "")
        rows.append([*cells, _bar_html(value, scale, "#2563b0")])
    header = [*names, *(["value"] if prior is None else ["prior", "posterior"])]
    return table_html(header, rows) + _more_rows_note(len(table))


def measures_html(table: pa.Table, variables: int) -> str:
    """Return the first rows of a table that has so many variables, and then measures.

    Beside states, a measure of numbers gets bars.
    """
    columns = []
    for index, values in enumerate(zip(*rows_of(table.slice(0, MOST_ROWS)), strict=True)):
        if index < variables:
            columns.append([escape(show(state_text(state))) for state in values])
        elif variables and is_number(table.field(index).type):
            columns.append([_bar_html(value, largest(values), "#2563b0") for value in values])
        else:
            columns.append([escape(show_measure(value)) for value in values])
    return table_html(table.column_names, zip(*columns, strict=True)) + _more_rows_note(len(table))


def _more_rows_note(rows: int) -> str:
    """Return "and N more rows" for a table with more `rows` than are shown, or else ""."""
    return f"<p>and {rows - MOST_ROWS:,} more rows</p>" if rows > MOST_ROWS else ""


def influence_html(frame: Any) -> str | None:
    """Return the DataFrame of `influence` as a table with bars, scaled to its largest value.

    A frame whose columns have been changed shows as any other does.
    """
    if list(frame.columns) != ["variable", "observed", "information"]:
        return type(frame)._repr_html_(frame)  # type: ignore[no-any-return]
    shown = list(frame.head(MOST_ROWS).itertuples(index=False))
    scale = largest(bits for *_, bits in shown)
    rows = [
        [
            escape(show(name)),
            "yes" if is_observed else "",
            _bar_html(bits, scale, "#b4500c" if is_observed else "#2563b0"),
        ]
        for name, is_observed, bits in shown
    ]
    return table_html(["variable", "observed", "information, bits"], rows) + _more_rows_note(
        len(frame)
    )


def _plan_summary(plan: Mapping[str, Any]) -> str:
    """Describe a plan's size, and its work beside that of a non-binary tree, in two sentences."""
    non_binary = plan["non_binary"]
    rows = max((step["estimated_rows"] for step in plan["steps"]), default=0)
    return (
        f"{len(plan['nodes']):,} nodes and {len(plan['steps']):,} steps; the largest "
        f"table has about {count(rows)} rows. {count(plan['combinations'])} combinations on "
        f"{count(plan['configurations'])} configurations, where a non-binary tree does "
        f"{count(non_binary['combinations'])} on {count(non_binary['configurations'])}."
    )


def plan_html(plan: Mapping[str, Any]) -> str:
    """Return a plan's summary and, unless it is too large for a notebook, its join tree."""
    if len(plan["nodes"]) > _MOST_NODES_IN_A_NOTEBOOK:
        return f"<p>{_plan_summary(plan)} To see so large a tree, pass html=FILE.</p>"
    return f'<p>{_plan_summary(plan)}</p><div style="overflow:auto">{tree_svg(plan)}</div>'


def picture_html(picture: Picture) -> str:
    """Return a network's picture and note for a notebook.

    The picture shrinks to fit for as long as it stays legible, and then scrolls.
    """
    note = f"<p>{picture.note}</p>" if picture.note else ""
    if not picture.svg:
        return note
    svg = picture.svg.replace("<svg ", '<svg style="display:block;width:100%;height:auto" ', 1)
    limits = f"max-width:{picture.width}px;min-width:{picture.width * 2 // 3}px"
    frame = f'<div style="overflow:auto;max-height:1200px"><div style="{limits}">{svg}</div></div>'
    return note + frame


def measures_page(
    picture: Picture,
    totals: pa.Table,
    marginals: Mapping[tuple[str, ...], pa.Table],
    statements: Sequence[str],
) -> str:
    """Return a self-contained HTML page with measures' totals, their marginals and their SQL."""
    tables = (measures_html(table, len(target)) for target, table in marginals.items())
    parts = {
        "totals": measures_html(totals, 0),
        "marginals": "".join(f"<div>{table}</div>" for table in tables),
        "network": picture_html(picture),
        "statements": "".join(f"<pre>{escape(text)}</pre>" for text in statements),
    }
    template = resources.files(__package__).joinpath("measures.html").read_text(encoding="utf-8")
    return string.Template(template).substitute(parts)


def page(picture: Picture, plan: Mapping[str, Any], marginals: Sequence[str] = ()) -> str:
    """Return a self-contained HTML page with a network's picture, its plan and any marginals.

    Each of the plan's steps must have its `sql`. The `marginals` are HTML.
    """
    files = resources.files(__package__)
    fits = len(plan["nodes"]) <= MOST_NODES_ON_A_PAGE
    data = json.dumps({key: plan[key] for key in ("nodes", "edges", "steps")} if fits else {})
    tables = "".join(f"<div>{one}</div>" for one in marginals)
    section = f'<h2>Marginals</h2><div id="marginals">{tables}</div>' if tables else ""
    parts = {
        "note": picture.note,
        "network": picture.svg,
        "summary": _plan_summary(plan) + ("" if fits else " The tree is too large to draw."),
        "tree": tree_svg(plan) if fits else "",
        "marginals": section,
        "data": data.replace("<", "\\u003c"),
        "script": files.joinpath("page.js").read_text(encoding="utf-8"),
    }
    template = files.joinpath("page.html").read_text(encoding="utf-8")
    return string.Template(template).substitute(parts)
