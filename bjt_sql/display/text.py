"""Aligned plain text."""

import math
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

from rich.cells import cell_len


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot steer the terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def show(value: object) -> str:
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.6g}" if 0 < abs(value) < 1e-4 or abs(value) >= 1e15 else f"{value:.6f}"
    return f"{value:f}" if isinstance(value, Decimal) else printable(str(value))


def largest(values: Iterable[Any]) -> float:
    """The largest finite size, or 1 if there is none but 0."""
    sizes = [abs(float(value)) for value in values if value is not None]
    return max(filter(math.isfinite, sizes), default=0) or 1.0


def full_scale(values: Iterable[Any]) -> float:
    """The value of a whole bar: 1, or else the largest finite one."""
    return max(largest(values), 1.0)


def bar(value: Any, scale: float, width: int = 20) -> str:
    size = abs(float(value or 0))
    whole, part = divmod(round(8 * width * size / scale) if size <= scale else 0, 8)
    return "█" * whole + " ▏▎▍▌▋▊▉"[part].strip()


def count(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"{Decimal(number):.2e}"


def from_logarithm(logarithm: float) -> str:
    """A number that may lie far outside the range of a double."""
    if abs(logarithm) < 700:
        return f"{math.exp(logarithm):.6g}"
    exponent, fraction = divmod(logarithm / math.log(10), 1)
    return f"{10**fraction:.6g}e{exponent:+.0f}"


def aligned(
    header: Sequence[str], rows: Sequence[Sequence[str]], right: Sequence[bool]
) -> list[str]:
    """A line for the header and for each row. `right` marks the columns of numbers."""
    lines = [[printable(name) for name in header], *rows]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

    def pad(cell: str, width: int, to_right: bool) -> str:
        padding = " " * (width - cell_len(cell))
        return padding + cell if to_right else cell + padding

    return ["  ".join(map(pad, line, widths, right)).rstrip() for line in lines]
