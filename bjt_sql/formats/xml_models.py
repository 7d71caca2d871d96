"""The XML formats: XMLBIF 0.2 and 0.3, Tetrad's own, and GeNIe's XDSL.

All three may have the suffix .xml, so the root element decides which reader applies.
"""

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import numpy as np
from defusedxml import DefusedXmlException, ElementTree
from numpy.typing import NDArray

from bjt_sql.errors import InputError, did_you_mean
from bjt_sql.files.text_files import decode, read_bytes
from bjt_sql.formats.builder import (
    Builder,
    conditional_table,
    count_configurations,
    warn_of_agrum_order,
)
from bjt_sql.formats.numeric_states import from_ends, from_points
from bjt_sql.model.states import label_of
from bjt_sql.model.valuations import Model
from bjt_sql.model.variables import Variable

# A noisy-MAX node whose table would have more cells becomes a chain of small tables.
MOST_EXPANDED_CELLS = 1 << 14


def read_xmlbif(path: Path, encoding: str | None = None) -> Model:
    """Read an XMLBIF file, or one of GeNIe or Tetrad if its root element says so."""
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
    """Build the model of an XMLBIF <NETWORK> element."""
    builder, location = Builder(path), str(path)
    for variable in _children(network, "variable"):
        name = "".join(_texts(variable, "name")[:1])
        for node_type in variable.get("type", "").strip(), *_texts(variable, "type"):
            if node_type.lower() not in ("", "nature", "chance", "discrete"):
                raise builder.unsupported_node(location, name, node_type.lower())
        builder.declare(location, name, _texts(variable, "outcome", "value"))
    for table in _children(network, "definition", "probability"):
        child = _texts(table, "for")
        if len(child) != 1:
            raise InputError(
                f"{path}: a <{table.tag.upper()}> has {len(child)} <FOR> elements; give it one"
            )
        family = [*child, *_texts(table, "given")]
        count = count_configurations(builder.find_variables(location, family))
        if any(map(len, _children(table, "table"))) or _children(table, "entry", "default", "list"):
            raise InputError(
                f"{path}: the table of {child[0]!r} is split into elements; list its numbers "
                "in one <TABLE>"
            )
        words = _number_words(table, "table", count)
        builder.add_words(location, family, words, child_slowest=table.tag == "probability")
    return builder.finish(is_whole=True)


def _tetrad_model(path: Path, root: Element) -> Model:
    """Build the model of Tetrad's <bayesNet> element."""
    builder, location = Builder(path), str(path)
    for variable in (one for group in _children(root, "bnvariables") for one in group):
        name = variable.get("name", "")
        if variable.tag != "discretevariable":
            raise builder.unsupported_node(location, name, variable.tag.removesuffix("variable"))
        states = [category.get("name", "") for category in _children(variable, "category")]
        builder.declare(location, name, states)
    tables = {table.get("variable", ""): _words(table, "row") for table in root.iter("cpt")}
    parents = {
        family.get("name", ""): [parent.get("name", "") for parent in _children(family, "parent")]
        for family in root.iter("parentsfor")
    }
    for name in parents | tables:
        builder.add_words(location, [name, *parents.get(name, [])], tables.get(name, []))
    return builder.finish(is_whole=True)


def read_xdsl(path: Path, encoding: str | None = None) -> Model:
    """Read a GeNIe XDSL file."""
    return _xdsl_model(path, _read_xml(path, encoding))


def _xdsl_model(path: Path, root: Element) -> Model:
    """Build the model of GeNIe's <smile> element, with its deterministic and noisy-MAX nodes."""
    if root.tag != "smile":
        raise InputError(f"{path}: is not XDSL; its root must be <smile>")
    builder, location = Builder(path), str(path)
    nodes = [node for group in _children(root, "nodes") for node in group]
    for node in nodes:
        name = node.get("id", "")
        node_type = "temporal" if node.get("dynamic") else node.tag
        if node_type == "equation":
            node_type = "continuous"
        if node_type not in ("cpt", "deterministic", "noisymax"):
            raise builder.unsupported_node(location, name, node_type)
        _declare_xdsl_node(builder, node)
    # aGrUM names itself in <genie>, and writes the first parent fastest.
    is_by_agrum = any(re.match("(?i)(py)?agrum", one.get("app", "")) for one in root.iter("genie"))
    reordered = []
    for node in nodes:
        names = [node.get("id", ""), *_words(node, "parents")]
        child, *parents = family = builder.find_variables(location, names)
        if node.tag == "deterministic":
            _add_deterministic(builder, node, child, parents)
        elif node.tag == "noisymax":
            _add_noisy_max(builder, node, child, parents)
        else:
            if is_by_agrum and len(parents) > 1:
                names[1:] = reversed(names[1:])
                reordered.append(child.name)
            words = _number_words(node, "probabilities", count_configurations(family))
            builder.add_words(location, names, words)
    warn_of_agrum_order(path, reordered)
    return builder.finish()


def _declare_xdsl_node(builder: Builder, node: Element) -> None:
    """Declare a node's variable. If its states have no ids, their intervals or values name them."""
    intervals = from_ends(_words(node, "intervals")) or from_points(_words(node, "pointvalues"))
    labels = [state.get("id", "") for state in _children(node, "state")]
    if intervals and not any(labels):
        labels = [label_of(one.low) if one.low == one.high else str(one) for one in intervals]
    builder.declare(builder.origin, node.get("id", ""), labels, intervals)


def _add_deterministic(
    builder: Builder, node: Element, child: Variable, parents: list[Variable]
) -> None:
    """Add a table of zeros and ones for a node that lists its state for each row of parents."""
    location, states = builder.origin, _words(node, "resultingstates")
    if not states:
        builder.add_blank(location, child, parents)
        return
    count = count_configurations(parents)
    if len(states) != count:
        raise InputError(
            f"{location}: {child.name!r} has {len(states):,} resulting states; give {count:,}"
        )
    if unknown := [state for state in states if state not in child.positions]:
        hint = did_you_mean(unknown[0], child.states)
        raise InputError(f"{location}: {child.name!r} has no state {unknown[0]!r}; {hint}")
    builder.reserve(location, count * len(child.states))
    rows = np.zeros((count, len(child.states)))
    rows[np.arange(count), [child.positions[state] for state in states]] = 1
    builder.add_table(location, child, parents, rows)


def _add_noisy_max(
    builder: Builder, node: Element, child: Variable, parents: list[Variable]
) -> None:
    """Add a noisy-MAX node as one table or, if that would be large, as a chain of small ones.

    Each parent has an effect on the child, and so has the leak. The child takes the strongest,
    which is the state with the least index. A chain has an auxiliary variable after each parent but
    the last, for the strongest effect so far.
    """
    location, width = builder.origin, len(child.states)
    effects, leak = _noisy_max_effects(builder, node, child, parents)
    is_chain = width * count_configurations(parents) > MOST_EXPANDED_CELLS
    rows = leak[None]
    given: list[Variable] = []
    for index, (parent, effect) in enumerate(zip(parents, effects, strict=True), 1):
        builder.reserve(location, rows.size * len(effect))
        rows = _strongest(rows[:, None], effect[None]).reshape(-1, width)
        given = [*given, parent]
        if is_chain and index < len(parents):
            name = f"{child.name} (first {index} of its causes)"
            builder.declare(location, name, child.states)
            builder.variables[name] = so_far = Variable(name, child.states, auxiliary=True)
            builder.add_table(location, so_far, given, rows)
            rows, given = np.eye(width), [so_far]
    builder.add_table(location, child, given, rows)


def _noisy_max_effects(
    builder: Builder, node: Element, child: Variable, parents: list[Variable]
) -> tuple[list[NDArray[np.float64]], NDArray[np.float64]]:
    """Return each parent's effect, and the leak's, as distributions over the child's states.

    A parent's effect has a row for each of its states, in their order. The file lists those rows
    in the order of the node's <strengths>.
    """
    location, width = builder.origin, len(child.states)
    count = sum(len(parent.states) for parent in parents)
    words = _words(node, "parameters")
    cells = builder.parse_cells(location, child.name, words, (count + 1) * width)
    # This stand-in for a parent only gives the rows names in messages.
    numbered = Variable("", tuple(f"parameters {n + 1}" for n in range(count + 1)))
    table = conditional_table(location, child, [numbered], cells.reshape(-1, width))
    *rows, leak = table.values.reshape(-1, width)
    strengths = _words(node, "strengths")
    effects = []
    start = 0
    for parent in parents:
        end = start + len(parent.states)
        positions = [str(n) for n in range(len(parent.states))]
        order = strengths[start:end] if strengths else positions
        if sorted(order) != sorted(positions) or len(strengths) not in (0, count):
            raise InputError(
                f"{location}: the strengths of {child.name!r} must order each parent's states"
            )
        effects.append(np.array(rows[start:end])[np.argsort(list(map(int, order)))])
        start = end
    return effects, leak


def _strongest(a: NDArray[np.float64], b: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the distribution of the smaller of two independent indices, along the last axis.

    `a` and `b` are their distributions. Nothing is subtracted, since that would lose small masses.
    """

    def beyond(rows: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return for each index the total mass of the larger indices."""
        tails = np.cumsum(rows[..., :0:-1], axis=-1)[..., ::-1]
        return np.concatenate([tails, np.zeros_like(rows[..., :1])], axis=-1)

    return a * (b + beyond(b)) + b * beyond(a)


def _read_xml(path: Path, encoding: str | None) -> Element:
    """Parse a file into its root element, with tags and attribute names in lower case.

    Namespaces are dropped. A file that declares entities is refused, since they are unsafe.
    """
    data = read_bytes(path)
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", data[:200], re.IGNORECASE)
    if declared and not re.match(rb"utf|us-ascii", declared[1], re.IGNORECASE):
        encoding = encoding or declared[1].decode()
    # XMLBIF 0.2 has the declaration in capitals, which XML forbids. It is blanked rather than
    # dropped, so that errors name the right line and column.
    text = re.sub(
        r"(?i)\A\s*<\?xml[^>]*>",
        lambda match: re.sub(r"[^\n]", " ", match[0]),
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
        element.tag = _local_name(element.tag)
        element.attrib = {_local_name(key): value for key, value in element.attrib.items()}
    return root


def _local_name(name: str) -> str:
    """Return a tag or an attribute's name in lower case, without its namespace."""
    return name.rpartition("}")[2].lower()


def _children(element: Element, *tags: str) -> list[Element]:
    """Return the element's direct children that have one of these tags."""
    return [child for child in element if child.tag in tags]


def _texts(element: Element, *tags: str) -> list[str]:
    """Return the stripped text of each direct child that has one of these tags."""
    return [(child.text or "").strip() for child in _children(element, *tags)]


def _words(element: Element, tag: str) -> list[str]:
    """Return the words in all the direct children that have this tag."""
    return " ".join(_texts(element, tag)).split()


def _number_words(element: Element, tag: str, count: int) -> list[str]:
    """Split the text of the children with this tag into numbers, of which `count` are expected.

    Commas may separate the numbers or be their decimal marks. The count tells which.
    """
    text = re.sub(r"[;|()\[\]{}]", " ", " ".join(_texts(element, tag)))
    separated = text.replace(",", " ").split()
    if len(separated) != count and len(text.split()) == count:
        return text.replace(",", ".").split()
    return separated
