"""A join tree as lines of text."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from bjt_sql.display.text import printable

_MOST_INDENT = 40


def domain(names: Iterable[str]) -> str:
    return "{" + ", ".join(map(printable, names)) + "}"


def draw_tree(
    count: int, edges: Iterable[Sequence[int]], label: Callable[[int], str]
) -> Iterator[str]:
    """Node 0 is the root. An only child stands under its parent, so that a chain stays narrow."""
    children: list[list[int]] = [[] for _ in range(count)]
    for parent, child in edges:
        children[parent].append(child)
    stack = [(0, "", "")]
    while stack:
        node, first, rest = stack.pop()
        if len(first) > _MOST_INDENT:
            first = f"…{first[-_MOST_INDENT:]}"
        yield first + label(node)
        rest = rest[-_MOST_INDENT - 1 :]
        *others, last = children[node] or [-1]
        if last >= 0:
            stack.append((last, rest + "└─ ", rest + "   ") if others else (last, rest, rest))
        stack += [(child, rest + "├─ ", rest + "│  ") for child in reversed(others)]
