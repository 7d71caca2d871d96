"""Results as HTML, for a notebook or for a page of its own. All of a user's text is escaped."""

import json
import string
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib import resources
from typing import Any

import pyarrow as pa

from bjt_sql.display.pictures import Picture
from bjt_sql.display.svg import tree_svg
from bjt_sql.display.text import count, full_scale, largest, printable, show
from bjt_sql.model.states import label_of
from bjt_sql.tables.writing import rows_of

MOST_ROWS = 50
_MOST_NODES_IN_A_NOTEBOOK, MOST_NODES_ON_A_PAGE = 150, 15_000


def table_html(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """The header is text, and the cells are HTML."""
    head = "".join(f'<th style="text-align:left">{escape(printable(name))}</th>' for name in header)
    body = "".join(
        "<tr>" + "".join(f'<td style="text-align:left">{cell}</td>' for cell in row) + "</tr>"
        for row in rows
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _bar(value: Any, scale: float, colour: str) -> str:
    width = 80 * abs(float(value or 0)) / scale if abs(float(value or 0)) <= scale else 0
    bar = f'<span style="display:block;height:9px;width:{width:.1f}px;background:{colour}"></span>'
    track = f'<span style="display:inline-block;width:80px;background:#8882">{bar}</span>'
    return f'<span style="white-space:nowrap">{track} {escape(show(value))}</span>'


def marginal_html(
    table: pa.Table, marks: Mapping[str, tuple[str, str]], prior: pa.Table | None = None
) -> str:
    """`marks` has a state of some variables, and a word for how it is known."""

    def entries(one: pa.Table) -> dict[tuple[str, ...], Any]:
        return {
            tuple(show(s if s is None else label_of(s)) for s in row[:-1]): row[-1]
            for row in rows_of(one.slice(0, 100 * MOST_ROWS))
        }

    found, before = entries(table.slice(0, MOST_ROWS)), {} if prior is None else entries(prior)
    scale, names = full_scale([*found.values(), *before.values()]), table.column_names[:-1]
    rows = []
    for states, value in found.items():
        cells = [
            f"<b>{escape(state)}</b> ({marks[name][1]})"
            if name in marks and printable(marks[name][0]) == state
            else escape(state)
            for name, state in zip(names, states, strict=True)
        ]
        if prior is not None:
            cells.append(_bar(before[states], scale, "#98a2b0") if states in before else "")
        rows.append([*cells, _bar(value, scale, "#2563b0")])
    header = [*names, *(["value"] if prior is None else ["prior", "posterior"])]
    return table_html(header, rows) + _rest_of(len(table))


def _rest_of(rows: int) -> str:
    return f"<p>and {rows - MOST_ROWS:,} more rows</p>" if rows > MOST_ROWS else ""


def influence_html(frame: Any) -> str | None:
    """Bars against the largest. A frame whose columns have been changed shows as any other."""
    if list(frame.columns) != ["variable", "observed", "information"]:
        return type(frame)._repr_html_(frame)  # type: ignore[no-any-return]
    shown = list(frame.head(MOST_ROWS).itertuples(index=False))
    scale = largest(bits for *_, bits in shown)
    rows = [
        [
            escape(show(name)),
            "yes" * bool(seen),
            _bar(bits, scale, "#b4500c" if seen else "#2563b0"),
        ]
        for name, seen, bits in shown
    ]
    return table_html(["variable", "observed", "information, bits"], rows) + _rest_of(len(frame))


def plan_summary(plan: Mapping[str, Any]) -> str:
    other, rows = plan["non_binary"], max((s["estimated_rows"] for s in plan["steps"]), default=0)
    return (
        f"{len(plan['nodes']):,} nodes and {len(plan['steps']):,} steps; the largest "
        "table has about "
        f"{count(rows)} rows. {count(plan['combinations'])} combinations on "
        f"{count(plan['configurations'])} configurations, where a non-binary tree does "
        f"{count(other['combinations'])} on {count(other['configurations'])}."
    )


def plan_html(plan: Mapping[str, Any]) -> str:
    if len(plan["nodes"]) > _MOST_NODES_IN_A_NOTEBOOK:
        return f"<p>{plan_summary(plan)} To see so large a tree, pass html=FILE.</p>"
    return f'<p>{plan_summary(plan)}</p><div style="overflow:auto">{tree_svg(plan)}</div>'


def picture_html(picture: Picture) -> str:
    """It shrinks to fit the notebook for as long as it stays legible, and then scrolls."""
    note = f"<p>{picture.note}</p>" if picture.note else ""
    if not picture.svg:
        return note
    svg = picture.svg.replace("<svg ", '<svg style="display:block;width:100%;height:auto" ', 1)
    limits = f"max-width:{picture.width}px;min-width:{picture.width * 2 // 3}px"
    frame = f'<div style="overflow:auto;max-height:1200px"><div style="{limits}">{svg}</div></div>'
    return note + frame


def page(picture: Picture, plan: Mapping[str, Any], marginals: Sequence[str] = ()) -> str:
    """One page that needs nothing else. Each of the plan's steps must have its `sql`."""
    files, fits = resources.files(__package__), len(plan["nodes"]) <= MOST_NODES_ON_A_PAGE
    data = json.dumps({key: plan[key] for key in ("nodes", "edges", "steps") if fits})
    tables = "".join(f"<div>{one}</div>" for one in marginals)
    section = f'<h2>Marginals</h2><div id="marginals">{tables}</div>' if tables else ""
    parts = {
        "note": picture.note,
        "network": picture.svg,
        "summary": plan_summary(plan) + ("" if fits else " The tree is too large to draw."),
        "tree": tree_svg(plan) if fits else "",
        "marginals": section,
        "data": data.replace("<", "\\u003c"),
        "script": files.joinpath("page.js").read_text(encoding="utf-8"),
    }
    template = files.joinpath("page.html").read_text(encoding="utf-8")
    return string.Template(template).substitute(parts)
