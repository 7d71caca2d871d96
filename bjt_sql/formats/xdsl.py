"""The XML formats."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree
from numpy.typing import NDArray

from bjt_sql.errors import InputError, nearest
from bjt_sql.files.text_files import decode, read_bytes
from bjt_sql.formats.builder import Builder, conditional, warn_of_agrum_order
from bjt_sql.formats.numeric_states import from_ends, from_points
from bjt_sql.model.states import label_of
from bjt_sql.model.valuations import Model
from bjt_sql.model.variables import Variable

# A noisy-MAX with a larger table becomes a chain of small ones.
MOST_EXPANDED_CELLS = 1 << 14


def read_xmlbif(path: Path, encoding: str | None = None) -> Model:
    root = _read_xml(path, encoding)
    if root.tag == "smile":  # GeNIe's files are sometimes named .xml too.
        return _xdsl_model(path, root)
    if root.tag == "bayesnet":
        return _tetrad_model(path, root)
    networks = [root] if root.tag == "network" else _children(root, "network")
    if root.tag not in ("bif", "xmlbif", "network") or len(networks) != 1:
        raise InputError(f"{path}: is not XMLBIF; it needs a <BIF> that holds one <NETWORK>")
    return _xmlbif_model(path, networks[0])


def _xmlbif_model(path: Path, network: Element) -> Model:
    builder, place = Builder(path), str(path)
    for variable in _children(network, "variable"):
        name = "".join(_texts(variable, "name")[:1])
        for kind in variable.get("type", "").strip(), *_texts(variable, "type"):
            if kind.lower() not in ("", "nature", "chance", "discrete"):
                raise builder.refuse(place, name, kind.lower())
        builder.declare(place, name, _texts(variable, "outcome", "value"))
    for table in _children(network, "definition", "probability"):
        if len(child := _texts(table, "for")) != 1:
            raise InputError(
                f"{path}: a <{table.tag.upper()}> has {len(child)} <FOR> elements; give it one"
            )
        family = [*child, *_texts(table, "given")]
        count = math.prod(len(variable.states) for variable in builder.family(place, family))
        if any(map(len, _children(table, "table"))) or _children(table, "entry", "default", "list"):
            raise InputError(
                f"{path}: the table of {child[0]!r} is split into elements; list its numbers "
                "in one <TABLE>"
            )
        words = _number_words(table, "table", count)
        builder.add_words(place, family, words, child_slowest=table.tag == "probability")
    return builder.model(is_whole=True)


def _tetrad_model(path: Path, root: Element) -> Model:
    builder, place = Builder(path), str(path)
    for variable in (one for group in _children(root, "bnvariables") for one in group):
        name = variable.get("name", "")
        if variable.tag != "discretevariable":
            raise builder.refuse(place, name, variable.tag.removesuffix("variable"))
        builder.declare(place, name, [c.get("name", "") for c in _children(variable, "category")])
    tables = {table.get("variable", ""): _words(table, "row") for table in root.iter("cpt")}
    parents = {
        family.get("name", ""): [parent.get("name", "") for parent in _children(family, "parent")]
        for family in root.iter("parentsfor")
    }
    for name in parents | tables:
        builder.add_words(place, [name, *parents.get(name, [])], tables.get(name, []))
    return builder.model(is_whole=True)


def read_xdsl(path: Path, encoding: str | None = None) -> Model:
    return _xdsl_model(path, _read_xml(path, encoding))


def _xdsl_model(path: Path, root: Element) -> Model:
    if root.tag != "smile":
        raise InputError(f"{path}: is not XDSL; its root must be <smile>")
    builder, place = Builder(path), str(path)
    nodes = [node for group in _children(root, "nodes") for node in group]
    for node in nodes:
        name, kind = node.get("id", ""), "temporal" if node.get("dynamic") else node.tag
        if kind not in ("cpt", "deterministic", "noisymax"):
            raise builder.refuse(place, name, "continuous" if kind == "equation" else kind)
        _declare(builder, node)
    # aGrUM names itself here, and writes the first parent fastest.
    is_agrums = any(re.match("(?i)(py)?agrum", one.get("app", "")) for one in root.iter("genie"))
    reordered = []
    for node in nodes:
        names = [node.get("id", ""), *_words(node, "parents")]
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
        builder.add_words(place, names, _number_words(node, "probabilities", count))
    warn_of_agrum_order(path, reordered)
    return builder.model()


def _declare(builder: Builder, node: Element) -> None:
    """States that have intervals or point values need no ids."""
    intervals = from_ends(_words(node, "intervals")) or from_points(_words(node, "pointvalues"))
    labels = [state.get("id", "") for state in _children(node, "state")]
    if intervals and not any(labels):
        labels = [label_of(one.low) if one.low == one.high else str(one) for one in intervals]
    builder.declare(builder.origin, node.get("id", ""), labels, intervals)


def _deterministic(
    builder: Builder, node: Element, child: Variable, parents: list[Variable]
) -> None:
    place, states = builder.origin, _words(node, "resultingstates")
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
    cells = builder.numbers(place, child.name, _words(node, "parameters"), (count + 1) * width)
    numbered = Variable("", tuple(f"parameters {n + 1}" for n in range(count + 1)))
    table = conditional(place, child, [numbered], cells.reshape(-1, width))
    *effects, leak = table.values.reshape(-1, width)
    strengths, start, by_state = _words(node, "strengths"), 0, []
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


def _read_xml(path: Path, encoding: str | None) -> Element:
    data = read_bytes(path)
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", data[:200], re.IGNORECASE)
    if declared and not re.match(rb"utf|us-ascii", declared[1], re.IGNORECASE):
        encoding = encoding or declared[1].decode()
    # Blanked rather than dropped, to keep places. XMLBIF 0.2 has it in capitals, which XML forbids.
    text = re.sub(
        r"(?i)\A\s*<\?xml[^>]*>",
        lambda found: re.sub(r"[^\n]", " ", found[0]),
        decode(path, data, encoding),
    )
    try:
        root = ElementTree.fromstring(text)
    except ParseError as error:
        line, column = error.position
        reason = str(error).partition(":")[0]
        raise InputError(
            f"{path}, line {line}, column {column + 1}: {reason}; correct the XML"
        ) from error
    except DefusedXmlException as error:
        raise InputError(
            f"{path}: declares XML entities, which are not read; spell them out"
        ) from error
    # Editors differ in their namespaces and their letter case, and mean nothing by either.
    for element in root.iter():
        element.tag = _plain(element.tag)
        element.attrib = {_plain(key): value for key, value in element.attrib.items()}
    return root


def _plain(name: str) -> str:
    return name.rpartition("}")[2].lower()


def _children(element: Element, *tags: str) -> list[Element]:
    return [child for child in element if child.tag in tags]


def _texts(element: Element, *tags: str) -> list[str]:
    return [(child.text or "").strip() for child in _children(element, *tags)]


def _words(element: Element, tag: str) -> list[str]:
    return " ".join(_texts(element, tag)).split()


def _number_words(element: Element, tag: str, count: int) -> list[str]:
    """Commas may part the numbers or be their decimal marks. The count tells which."""
    text = re.sub(r"[;|()\[\]{}]", " ", " ".join(_texts(element, tag)))
    parted = text.replace(",", " ").split()
    if len(parted) != count == len(text.split()):
        return text.replace(",", ".").split()
    return parted
