"""One variable as a card in SVG: its name, any evidence, and a bar for each state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pyarrow as pa

from bjt_sql.algebra.algebras import Algebra
from bjt_sql.display.lettering import fitted, text_width, tooltip
from bjt_sql.display.text import show
from bjt_sql.model.states import label_of
from bjt_sql.tables.writing import rows_of

MOST_STATES = 7
_HEAD, _LINE, _PAD = 20, 15, 6
_NARROWEST, _NAME_ROOM, _STATE_ROOM = 104, 240, 120


@dataclass(frozen=True)
class Mark:
    """A kind of evidence. It has a word as well as colours, which not everyone can tell apart."""

    word: str
    border: str
    head: str
    ink: str
    bar: str


UNMARKED = Mark("", "#7d8ba0", "#e8eef7", "#1c2430", "#9cc3f2")
OBSERVED = Mark("observed", "#b4500a", "#b4500a", "#fff", "#fbc98b")
LIKELIHOOD = Mark("likelihood", "#b4500a", "#fde3bf", "#1c2430", "#fbc98b")
ONE_OF = Mark("restricted", "#b4500a", "#fde3bf", "#1c2430", "#fbc98b")
INTERVENED = Mark("do", "#6b35b8", "#6b35b8", "#fff", "#d3bcf5")


@dataclass(frozen=True)
class Line:
    label: str
    figure: str = ""
    exact: str = ""
    bars: Sequence[float] = ()
    """As shares of the card's width. Under `belief`, a paler second reaches the plausibility."""


@dataclass(frozen=True)
class Card:
    name: str
    mark: Mark = UNMARKED
    finding: str = ""
    """The evidence, in words."""
    lines: Sequence[Line] = ()

    @cached_property
    def size(self) -> tuple[int, int]:
        head = text_width(fitted(self.name, _NAME_ROOM, 13), 13)
        head += text_width(self.mark.word, 10) + _PAD if self.mark.word else 0
        lines = (
            text_width(fitted(line.label, _STATE_ROOM, 12) + line.figure, 12) + _PAD
            for line in self.lines
        )
        width = 2 * math.ceil(max(_NARROWEST, 2 * _PAD + max([head, *lines])) / 2)
        return width, _HEAD + (_LINE * len(self.lines) + 5 if self.lines else 0)

    def svg(self, x: int, y: int) -> str:
        (width, height), mark = self.size, self.mark
        parts = [
            f'<g data-variable="{tooltip(self.name)}" data-mark="{mark.word}" '
            f'transform="translate({x} {y})">'
            f"<title>{tooltip(self.name + self.finding)}</title>"
            f'<rect width="{width}" height="{height}" rx="3" fill="#fff" stroke="{mark.border}" '
            f'stroke-width="{2 if mark.word else 1}"/>'
            f'<rect x=".5" y=".5" width="{width - 1}" height="{_HEAD - 1}" rx="2.5" '
            f'fill="{mark.head}"/>'
            f'<text x="{_PAD}" y="14.5" font-size="12" font-weight="bold" fill="{mark.ink}">'
            f"{escape(fitted(self.name, _NAME_ROOM, 13))}</text>"
        ]
        if mark.word:
            parts.append(
                f'<text x="{width - _PAD}" y="14" text-anchor="end" font-size="10" '
                f'font-style="italic" fill="{mark.ink}">{mark.word}</text>'
            )
        for row, line in enumerate(self.lines):
            top, tip = _HEAD + 3 + _LINE * row, ": ".join(filter(None, [line.label, line.exact]))
            parts.append(f"<g><title>{tooltip(tip)}</title>")
            parts += (
                f'<rect x="3" y="{top}" width="{share * (width - 6):.1f}" height="{_LINE - 2}" '
                f'fill="{mark.bar}"{paler}/>'
                for share, paler in zip(line.bars, ["", ' opacity=".4"'], strict=False)
            )
            parts.append(
                f'<text x="{_PAD}" y="{top + 10.5}">{escape(fitted(line.label, _STATE_ROOM, 12))}'
                f'</text><text x="{width - _PAD}" y="{top + 10.5}" text-anchor="end">'
                f"{escape(line.figure)}</text></g>"
            )
        return "".join(parts) + "</g>"


def state_lines(table: pa.Table, algebra: Algebra) -> list[Line]:
    """From a column of states and one of values, or two for belief and plausibility."""
    values = table.columns[-1].cast(pa.float64(), safe=False).fill_null(0).to_numpy()
    shown = np.arange(len(values))
    if len(values) > MOST_STATES:
        worst_last = values if algebra.prefers_larger is False else -np.abs(values)
        shown = np.sort(np.argsort(worst_last, kind="stable")[: MOST_STATES - 2])
    # A length says nothing of a cost, of a truth, or of a sum that may be negative.
    has_bars = algebra.zero == 0 and algebra.shown_type != "BOOLEAN" and (values >= 0).all()
    whole = 1.0 if algebra.is_normalised else float(values.max(initial=0)) or 1.0
    lines = []
    for state, *cells in rows_of(table.take(shown)):
        figures = map(_percent if algebra.is_normalised else _figure, cells)
        lines.append(
            Line(
                "NULL" if state is None else label_of(state),
                " to ".join(dict.fromkeys(figures)),
                " to ".join(map(show, cells)),
                [float(cell or 0) / whole for cell in cells] if has_bars else [],
            )
        )
    if more := len(values) - len(shown):
        adds_up = algebra.is_normalised and not algebra.has_focal_sets
        rest = _percent(float(np.delete(values, shown).sum())) if adds_up else ""
        lines.append(Line(f"… {more:,} more", rest))
    return lines


def _percent(value: float) -> str:
    """Only what is impossible or certain shows as 0% or 100%."""
    if value == 0 or value > 1 - 1e-12:
        return f"{value:.0%}"
    return "<0.1%" if value < 0.001 else ">99.9%" if value > 0.999 else f"{value:.1%}"


def _figure(value: Any) -> str:
    is_long = isinstance(value, float) or len(show(value)) > 14
    return f"{float(value):.6g}" if is_long else show(value)
