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
from bjt_sql.display.svg import shorten, text_width, tooltip
from bjt_sql.display.text import show
from bjt_sql.model.states import label_of
from bjt_sql.tables.writing import rows_of

# A card lists all of a variable's states if it has no more than this.
MOST_STATES = 7
# A card's measures, in pixels. Names and states are cut to their widths.
_HEAD_HEIGHT = 20
_LINE_HEIGHT = 15
_PADDING = 6
_LEAST_WIDTH = 104
_NAME_WIDTH = 240
_STATE_WIDTH = 120


@dataclass(frozen=True)
class Mark:
    """How a card shows a kind of evidence: by colours, and by a word for those who confuse them."""

    word: str
    border: str
    head: str
    """The colour behind the variable's name."""
    ink: str
    """The colour of that name."""
    bar: str


UNMARKED = Mark("", "#7d8ba0", "#e8eef7", "#1c2430", "#9cc3f2")
OBSERVED = Mark("observed", "#b4500a", "#b4500a", "#fff", "#fbc98b")
LIKELIHOOD = Mark("likelihood", "#b4500a", "#fde3bf", "#1c2430", "#fbc98b")
ONE_OF = Mark("restricted", "#b4500a", "#fde3bf", "#1c2430", "#fbc98b")
INTERVENED = Mark("do", "#6b35b8", "#6b35b8", "#fff", "#d3bcf5")


@dataclass(frozen=True)
class Line:
    """One line in a variable's box in a picture: usually a state, its value and a bar."""

    label: str
    figure: str = ""
    """The value as the line shows it."""
    exact: str = ""
    """The value with more digits, for the tooltip."""
    bars: Sequence[float] = ()
    """The length of each bar, as a share of the card's width. Under `belief`, a second, paler bar
    reaches the plausibility."""


@dataclass(frozen=True)
class Card:
    """The box that stands for one variable in a picture."""

    name: str
    mark: Mark = UNMARKED
    finding: str = ""
    """The evidence as it follows the name in the tooltip, such as " = yes"."""
    lines: Sequence[Line] = ()

    @cached_property
    def size(self) -> tuple[int, int]:
        """The card's width and height, in pixels."""
        head = text_width(shorten(self.name, _NAME_WIDTH, 13), 13)
        if self.mark.word:
            head += text_width(self.mark.word, 10) + _PADDING
        lines = (
            text_width(shorten(line.label, _STATE_WIDTH, 12) + line.figure, 12) + _PADDING
            for line in self.lines
        )
        width = 2 * math.ceil(max(_LEAST_WIDTH, 2 * _PADDING + max([head, *lines])) / 2)
        return width, _HEAD_HEIGHT + (_LINE_HEIGHT * len(self.lines) + 5 if self.lines else 0)

    def svg(self, x: int, y: int) -> str:
        """Draw the card as an SVG group, with its top left corner at this point."""
        width, height = self.size
        mark = self.mark
        parts = [
            f'<g data-variable="{tooltip(self.name)}" data-mark="{mark.word}" '
            f'transform="translate({x} {y})">'
            f"<title>{tooltip(self.name + self.finding)}</title>"
            f'<rect width="{width}" height="{height}" rx="3" fill="#fff" stroke="{mark.border}" '
            f'stroke-width="{2 if mark.word else 1}"/>'
            f'<rect x=".5" y=".5" width="{width - 1}" height="{_HEAD_HEIGHT - 1}" rx="2.5" '
            f'fill="{mark.head}"/>'
            f'<text x="{_PADDING}" y="14.5" font-size="12" font-weight="bold" fill="{mark.ink}">'
            f"{escape(shorten(self.name, _NAME_WIDTH, 13))}</text>"
        ]
        if mark.word:
            parts.append(
                f'<text x="{width - _PADDING}" y="14" text-anchor="end" font-size="10" '
                f'font-style="italic" fill="{mark.ink}">{mark.word}</text>'
            )
        for row, line in enumerate(self.lines):
            top = _HEAD_HEIGHT + 3 + _LINE_HEIGHT * row
            tip = ": ".join(filter(None, [line.label, line.exact]))
            label = escape(shorten(line.label, _STATE_WIDTH, 12))
            parts.append(f"<g><title>{tooltip(tip)}</title>")
            parts += (
                f'<rect x="3" y="{top}" width="{share * (width - 6):.1f}" '
                f'height="{_LINE_HEIGHT - 2}" fill="{mark.bar}"{paler}/>'
                for share, paler in zip(line.bars, ["", ' opacity=".4"'], strict=False)
            )
            parts.append(
                f'<text x="{_PADDING}" y="{top + 10.5}">{label}</text>'
                f'<text x="{width - _PADDING}" y="{top + 10.5}" text-anchor="end">'
                f"{escape(line.figure)}</text></g>"
            )
        return "".join(parts) + "</g>"


def state_lines(table: pa.Table, algebra: Algebra) -> list[Line]:
    """Return a card's lines for a variable's marginal. Of many states, it lists the leading few.

    The table has a column of states and one of values, or two for belief and plausibility.
    """
    values = table.columns[-1].cast(pa.float64(), safe=False).fill_null(0).to_numpy()
    shown = np.arange(len(values))
    if len(values) > MOST_STATES:
        worst_last = values if algebra.prefers_larger is False else -np.abs(values)
        shown = np.sort(np.argsort(worst_last, kind="stable")[: MOST_STATES - 2])
    # A length says nothing of a cost, of a truth, or of a sum that may be negative.
    has_bars = algebra.zero == 0 and algebra.shown_type != "BOOLEAN" and (values >= 0).all()
    scale = 1.0 if algebra.is_normalised else float(values.max(initial=0)) or 1.0
    lines = []
    for state, *cells in rows_of(table.take(shown)):
        figures = map(_percent if algebra.is_normalised else _short_number, cells)
        lines.append(
            Line(
                "NULL" if state is None else label_of(state),
                " to ".join(dict.fromkeys(figures)),
                " to ".join(map(show, cells)),
                [float(cell or 0) / scale for cell in cells] if has_bars else [],
            )
        )
    if more := len(values) - len(shown):
        adds_up = algebra.is_normalised and not algebra.has_focal_sets
        rest = _percent(float(np.delete(values, shown).sum())) if adds_up else ""
        lines.append(Line(f"… {more:,} more", rest))
    return lines


def _percent(value: float) -> str:
    """Format a probability. Only what is impossible or certain shows as 0% or 100%."""
    if value == 0 or value > 1 - 1e-12:
        return f"{value:.0%}"
    if value < 0.001:
        return "<0.1%"
    return ">99.9%" if value > 0.999 else f"{value:.1%}"


def _short_number(value: Any) -> str:
    """Format a value for a card, with six digits if it is a float or is long."""
    is_long = isinstance(value, float) or len(show(value)) > 14
    return f"{float(value):.6g}" if is_long else show(value)
