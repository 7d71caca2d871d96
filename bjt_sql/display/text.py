"""Plain text for a terminal: values, bars, aligned tables and trees.

`bjt --help` imports this module, so it must import nothing heavy.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any

from rich.cells import cell_len

# A tree's line keeps only this many characters of its indentation.
_MOST_INDENT = 40


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot steer the terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def show(value: object) -> str:
    """Format a value for people. A float gets six decimals, or six digits if it is tiny or huge."""
    if value is None:
        return "NULL"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.6g}" if 0 < abs(value) < 1e-4 or abs(value) >= 1e15 else f"{value:.6f}"
    return f"{value:f}" if isinstance(value, Decimal) else printable(str(value))


def largest(values: Iterable[Any]) -> float:
    """Return the largest finite absolute value, or 1 if there is none but 0. None is skipped."""
    sizes = [abs(float(value)) for value in values if value is not None]
    return max(filter(math.isfinite, sizes), default=0) or 1.0


def full_scale(values: Iterable[Any]) -> float:
    """Return the value that fills a whole bar: 1, or the largest finite size if that is more."""
    return max(largest(values), 1.0)


def bar(value: Any, scale: float, width: int = 20) -> str:
    """Draw a value's size in block characters, `width` of them at `scale`, and none beyond it."""
    size = abs(float(value or 0))
    blocks, eighths = divmod(round(8 * width * size / scale) if size <= scale else 0, 8)
    return "█" * blocks + " ▏▎▍▌▋▊▉"[eighths].strip()


def count(number: int) -> str:
    """Format a whole number with commas, or in scientific notation from 10^15 on."""
    return f"{number:,}" if number < 10**15 else f"{Decimal(number):.2e}"


def from_logarithm(logarithm: float) -> str:
    """Format the number with this natural logarithm, even far outside the range of a double."""
    if abs(logarithm) < 700:
        return f"{math.exp(logarithm):.6g}"
    exponent, fraction = divmod(logarithm / math.log(10), 1)
    return f"{10**fraction:.6g}e{exponent:+.0f}"


def aligned(
    header: Sequence[str], rows: Sequence[Sequence[str]], right: Sequence[bool]
) -> list[str]:
    """Return a table as lines of padded columns. `right` marks those that align to the right."""
    lines = [[printable(name) for name in header], *rows]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

    def pad(cell: str, width: int, to_right: bool) -> str:
        padding = " " * (width - cell_len(cell))
        return padding + cell if to_right else cell + padding

    return ["  ".join(map(pad, line, widths, right)).rstrip() for line in lines]


def domain(names: Iterable[str]) -> str:
    """Format variables' names as a set, such as {rain, wet}."""
    return "{" + ", ".join(map(printable, names)) + "}"


def draw_tree(
    count: int, edges: Iterable[Sequence[int]], label: Callable[[int], str]
) -> Iterator[str]:
    """Yield a line of text for each node of a tree, given its edges from parent to child.

    The `count` nodes are numbered from 0, the root. An only child stands directly under its parent,
    so that a chain stays narrow.
    """
    children: list[list[int]] = [[] for _ in range(count)]
    for parent, child in edges:
        children[parent].append(child)
    # Each entry holds a node, what stands before its label, and what stands before those below it.
    stack = [(0, "", "")]
    while stack:
        node, prefix, indent = stack.pop()
        if len(prefix) > _MOST_INDENT:
            prefix = f"…{prefix[-_MOST_INDENT:]}"
        yield prefix + label(node)
        indent = indent[-_MOST_INDENT - 1 :]
        if len(children[node]) == 1:
            stack.append((children[node][0], indent, indent))
        elif children[node]:
            *others, last = children[node]
            stack.append((last, indent + "└─ ", indent + "   "))
            stack += [(child, indent + "├─ ", indent + "│  ") for child in reversed(others)]
