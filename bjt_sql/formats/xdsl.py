"""GeNIe's XDSL, with its deterministic and noisy-MAX nodes."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from bjt_sql.errors import InputError, nearest
from bjt_sql.formats.builder import Builder, conditional, warn_of_agrum_order
from bjt_sql.formats.markup import children, number_words, read_xml, words
from bjt_sql.formats.numeric_states import from_ends, from_points
from bjt_sql.model.states import label_of
from bjt_sql.model.valuations import Model
from bjt_sql.model.variables import Variable

# A noisy-MAX with a larger table becomes a chain of small ones.
MOST_EXPANDED_CELLS = 1 << 14


def read_xdsl(path: Path, encoding: str | None = None) -> Model:
    return xdsl_model(path, read_xml(path, encoding))


def xdsl_model(path: Path, root: Element) -> Model:
    if root.tag != "smile":
        raise InputError(f"{path}: is not XDSL; its root must be <smile>")
    builder, place = Builder(path), str(path)
    nodes = [node for group in children(root, "nodes") for node in group]
    for node in nodes:
        name, kind = node.get("id", ""), "temporal" if node.get("dynamic") else node.tag
        if kind not in ("cpt", "deterministic", "noisymax"):
            raise builder.refuse(place, name, "continuous" if kind == "equation" else kind)
        _declare(builder, node)
    # aGrUM names itself here, and writes the first parent fastest.
    is_agrums = any(re.match("(?i)(py)?agrum", one.get("app", "")) for one in root.iter("genie"))
    reordered = []
    for node in nodes:
        names = [node.get("id", ""), *words(node, "parents")]
        child, *parents = family = builder.family(place, names)
        if node.tag != "cpt":
            (_deterministic if node.tag == "deterministic" else _noisy_max)(
                builder, node, child, parents
            )
            continue
        if is_agrums and len(parents) > 1:
            names[1:] = names[:0:-1]
            reordered.append(child.name)
        count = math.prod(len(variable.states) for variable in family)
        builder.add_words(place, names, number_words(node, "probabilities", count))
    warn_of_agrum_order(path, reordered)
    return builder.model()


def _declare(builder: Builder, node: Element) -> None:
    """States that have intervals or point values need no ids."""
    intervals = from_ends(words(node, "intervals")) or from_points(words(node, "pointvalues"))
    labels = [state.get("id", "") for state in children(node, "state")]
    if intervals and not any(labels):
        labels = [label_of(one.low) if one.low == one.high else str(one) for one in intervals]
    builder.declare(builder.origin, node.get("id", ""), labels, intervals)


def _deterministic(
    builder: Builder, node: Element, child: Variable, parents: list[Variable]
) -> None:
    place, states = builder.origin, words(node, "resultingstates")
    if not states:
        builder.add_blank(place, child, parents)
        return
    count = math.prod(len(parent.states) for parent in parents)
    if len(states) != count:
        raise InputError(
            f"{place}: {child.name!r} has {len(states):,} resulting states; give {count:,}"
        )
    if odd := [state for state in states if state not in child.positions]:
        raise InputError(
            f"{place}: {child.name!r} has no state {odd[0]!r}; {nearest(odd[0], child.states)}"
        )
    builder.reserve(place, count * len(child.states))
    rows = np.zeros((count, len(child.states)))
    rows[np.arange(count), [child.positions[state] for state in states]] = 1
    builder.add(place, child, parents, rows)


def _noisy_max(builder: Builder, node: Element, child: Variable, parents: list[Variable]) -> None:
    """The child's first state is the strongest, so the child is the least index of all effects."""
    place, width = builder.origin, len(child.states)
    count = sum(len(parent.states) for parent in parents)
    cells = builder.numbers(place, child.name, words(node, "parameters"), (count + 1) * width)
    numbered = Variable("", tuple(f"parameters {n + 1}" for n in range(count + 1)))
    table = conditional(place, child, [numbered], cells.reshape(-1, width))
    *effects, leak = table.values.reshape(-1, width)
    strengths, start, by_state = words(node, "strengths"), 0, []
    for parent in parents:
        size, natural = len(parent.states), [str(n) for n in range(len(parent.states))]
        owners = strengths[start : start + size] if strengths else natural
        if sorted(owners) != sorted(natural) or len(strengths) not in (0, count):
            raise InputError(
                f"{place}: the strengths of {child.name!r} must order each parent's states"
            )
        by_state.append(np.array(effects[start : start + size])[np.argsort(list(map(int, owners)))])
        start += size

    rows, given = leak[None], list[Variable]()
    whole = width * math.prod(len(parent.states) for parent in parents) <= MOST_EXPANDED_CELLS
    for index, (parent, effect) in enumerate(zip(parents, by_state, strict=True), 1):
        builder.reserve(place, rows.size * len(effect))
        rows, given = _strongest(rows[:, None], effect[None]).reshape(-1, width), [*given, parent]
        if not whole and index < len(parents):
            name = f"{child.name} (first {index} of its causes)"
            builder.declare(place, name, child.states)
            builder.variables[name] = so_far = Variable(name, child.states, auxiliary=True)
            builder.add(place, so_far, given, rows)
            rows, given = np.eye(width), [so_far]
    builder.add(place, child, given, rows)


def _strongest(a: NDArray[np.float64], b: NDArray[np.float64]) -> NDArray[np.float64]:
    """The distribution of the smaller of two indices, with no subtraction to lose small masses."""

    def beyond(rows: NDArray[np.float64]) -> NDArray[np.float64]:
        tails = np.cumsum(rows[..., :0:-1], axis=-1)[..., ::-1]
        return np.concatenate([tails, np.zeros_like(rows[..., :1])], axis=-1)

    return a * (b + beyond(b)) + b * beyond(a)
