"""Netica's DNET files: blocks within blocks, whose fields hold lists.

`_DnetParser` knows only that syntax. `read_dnet` and the functions after it make a network of it.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, repeat
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bjt_sql.errors import InputError, did_you_mean, some_names, warn
from bjt_sql.files.text_files import TokenReader, read_text
from bjt_sql.formats.builder import (
    MAX_STATES,
    ROW_TOLERANCE,
    Builder,
    count_configurations,
    is_undefined,
)
from bjt_sql.formats.numeric_states import from_ends, from_points
from bjt_sql.model.intervals import Interval
from bjt_sql.model.states import as_number, label_of
from bjt_sql.model.valuations import Model
from bjt_sql.model.variables import Variable

# A comment, or as group 1 a token. A string or comment that is left open takes the rest of the
# file, so that it is scanned once.
_TOKEN = re.compile(
    r'//[^\n]*|/\*.*?(?:\*/|\Z)|("(?:[^"\\]|\\.)*+"?|[{}(),;=]|(?:[^\s{}(),;="/]|/(?![/*]))++)',
    re.DOTALL,
)
# The tokens that are no words. The empty one is the end of the file.
_PUNCTUATION = ("", "{", "}", "(", ")", ",", ";", "=")
# A backslash at the end of a line continues the string after the next line's indent.
_ESCAPE = re.compile(r"\\(?:[ \t]*+\n[ \t]*+|(.))")
# The fields that hold a node's evidence, its table, and all else that it can inherit.
_FINDINGS = ("evidence", "value", "likelihood")
_TABLES = ("probs", "functable")
_INHERITED = "kind discrete states statetitles numstates levels parents delays equation".split()
# The types of node that are notes, the constants of equations, and the stubs of cut links.
_NO_VARIABLES = ("constant", "assume", "disconnected")

_Fields = dict[str, list[str]]
"""The entries of each field, by its lower-case name, without the parentheses that group them."""


@dataclass
class _Block:
    """A block such as `node Rain (Base) { states = (yes, no); }`, and its location for messages."""

    location: str
    keyword: str = ""
    """The word that says what the block is, in lower case, such as "bnet" or "node"."""
    name: str = ""
    is_class: bool = False
    """Whether the block is only defined, for others to inherit from."""
    bases: list[str] = field(default_factory=list)
    """The names of the blocks that it inherits from."""
    fields: _Fields = field(default_factory=dict)
    blocks: list["_Block"] = field(default_factory=list)


def _unquote(token: str) -> str:
    """Return a word as it is, or a string without its quotes and with its escapes resolved."""
    if not token.startswith('"'):
        return token
    return _ESCAPE.sub(lambda m: " " if m[1] in ("n", "r", "t") else m[1] or "", token[1:-1])


class _DnetParser(TokenReader):
    """A parser of the syntax of one DNET file."""

    def parse(self) -> list[_Block]:
        """Return the file's outermost blocks, each with its fields and the blocks within it."""
        stack = [_Block("")]
        while (word := self._next()) or len(stack) > 1:
            if word == "}" and len(stack) > 1:
                stack.pop()
            elif word in _PUNCTUATION and word != ";":
                raise self._unexpected(word, "a field or `}`" if len(stack) > 1 else "`bnet`")
            elif word != ";" and (block := self._read_statement(word, stack[-1])):
                stack[-1].blocks.append(block)
                stack.append(block)
        return stack[0].blocks

    def _read_statement(self, word: str, parent: _Block) -> _Block | None:
        """Parse the field or the head of a block that starts with `word`.

        A field is stored in `parent`. Return the block that has been opened, or None if none has.
        """
        location, token = self._place(), self._next()
        if token == "=":
            parent.fields[word.lower()], end = self._read_entries(";{")
            return _Block(location) if end == "{" else None  # A font's value is a block.
        block = _Block(location, word.lower(), is_class=word.lower() == "define")
        if block.is_class and token not in _PUNCTUATION:
            block.keyword, token = token.lower(), self._next()
        if token not in _PUNCTUATION:
            block.name, token = _unquote(token), self._next()
        if token == "(":
            block.bases, token = self._read_entries(")")[0], self._next()
        if token != "{":
            raise self._unexpected(token, "`=` or `{`")
        return block

    def _read_entries(self, ends: str) -> tuple[list[str], str]:
        """Parse up to one of the characters in `ends`, and return the entries and that character.

        Nested lists are flattened. An entry that is left out, as in `(, b)`, is the empty string.
        """
        entries: list[str] = []
        depth = 0
        last = "("
        while True:
            token = self._next()
            if token and token in ends and depth == 0:
                return entries, token
            if token not in _PUNCTUATION:
                entries.append(_unquote(token))
            elif token == ",":
                if last in ("(", ","):
                    entries.append("")
            elif token == "(" or (token == ")" and depth):
                depth += 1 if token == "(" else -1
            else:
                raise self._unexpected(token, "`)`" if depth else f"`{ends[0]}`")
            last = token


def read_dnet(path: Path, encoding: str | None = None) -> Model:
    """Read a DNET file. Findings that it stores are not applied, and give a warning."""
    blocks = _DnetParser(path, read_text(path, encoding), _TOKEN).parse()
    nodes = _nodes(path, blocks)
    builder = Builder(path)
    linked = {parent for node in nodes for parent in node.fields.get("parents", [])}
    nodes = [node for node in nodes if _node_type(node) not in _NO_VARIABLES or node.name in linked]
    states_left = MAX_STATES
    for node in nodes:
        if _node_type(node) != "nature":
            raise builder.unsupported_node(node.location, node.name, _node_type(node))
    for node in nodes:
        if any(as_number(delay or "0") != 0 for delay in node.fields.get("delays", [])):
            raise builder.unsupported_node(node.location, node.name, "time-delayed")
        labels, intervals = _states(builder, node, states_left)
        builder.declare(node.location, node.name, labels, intervals)
        states_left -= len(labels)
    for node in nodes:
        _add_table(builder, node)
    model = builder.finish()
    observed = [n.name for n in nodes if any(_is_given(n.fields, key) for key in _FINDINGS)]
    if observed:
        warn(
            f"{path}: the findings stored for {some_names(observed)} were not applied; "
            "to use them, give them as evidence"
        )
    return model


def _field_text(node: _Block, key: str) -> str:
    """Return the entries of a field joined in lower case, or "" if the node lacks the field."""
    return "".join(node.fields.get(key, [])).lower()


def _node_type(node: _Block) -> str:
    """Return Netica's `kind` of a node, which is "nature" for a chance node."""
    return _field_text(node, "kind") or ("disconnected" if node.keyword == "param" else "nature")


def _is_given(fields: _Fields, key: str) -> bool:
    """Whether a field has an entry that is neither left out nor marked as undefined."""
    states = set(fields.get("states", []))  # A state may be called NA.
    return any(word and (word in states or not is_undefined(word)) for word in fields.get(key, []))


def _nodes(path: Path, blocks: list[_Block]) -> list[_Block]:
    """Return the nodes of the file's one network, with inherited fields added in place."""
    networks = [block for block in blocks if block.keyword == "bnet" and not block.is_class]
    if len(networks) != 1:
        raise InputError(f"{path}: has {len(networks)} `bnet` blocks; give a DNET file with one")
    (network,) = networks
    if network.bases:
        raise InputError(
            f"{network.location}: the network inherits from {network.bases[0]!r}, which cannot be "
            "read; save it again with Netica"
        )
    known: dict[str, _Fields] = {}
    nodes = []
    for block in [*(block for block in blocks if block.is_class), *network.blocks]:
        if block.keyword in ("node", "param"):
            block.fields = _inherited_fields(block, known) | block.fields
            if block.is_class or block.name not in known:
                known[block.name] = block.fields
            if not block.is_class:
                nodes.append(block)
    return nodes


def _inherited_fields(block: _Block, known: dict[str, _Fields]) -> _Fields:
    """Return the fields that a block lacks and its bases supply. `known` has those of each base."""
    # A node's own table, of either kind, hides any other.
    has_table = bool(block.fields.keys() & _TABLES)
    keys = [*_INHERITED, *_FINDINGS, *(() if has_table else _TABLES)]
    fields: _Fields = {}
    for base in block.bases:
        if base not in known:
            raise InputError(
                f"{block.location}: {block.name!r} inherits from {base!r}, which is not defined "
                f"above it; {did_you_mean(base, known)}"
            )
        for key in (key for key in keys if key in known[base] and key not in block.fields):
            if fields.setdefault(key, known[base][key]) != known[base][key]:
                raise InputError(
                    f"{block.location}: {block.name!r} inherits two values of `{key}`; "
                    "give it its own"
                )
    return fields


def _states(
    builder: Builder, node: _Block, states_left: int
) -> tuple[list[str], tuple[Interval, ...]]:
    """Return a node's state labels, and the intervals or points of its `levels` if it has any.

    A state is called by its name, or else by its title, its level or its position. `numstates` may
    declare at most `states_left` states.
    """
    names, titles, levels = (node.fields.get(k, []) for k in ("states", "statetitles", "levels"))
    count = len(names) or _declared_count(node, states_left)
    discrete = _field_text(node, "discrete")
    if discrete == "false" or (not discrete and count and len(levels) == count + 1):
        if not levels:
            raise builder.unsupported_node(node.location, node.name, "continuous")
        if not (intervals := from_ends(levels)):
            raise InputError(
                f"{node.location}: the levels of {node.name!r} must be numbers that rise or fall; "
                "correct them"
            )
        numbers = [_interval_label(interval) for interval in intervals]
    else:
        intervals = from_points(levels)
        numbers = [label_of(point.low) for point in intervals]
    count = count or len(numbers) or len(levels) or len(titles)
    if len(numbers) != count:
        numbers = [f"state{position}" for position in range(count)]

    def overlay(labels: Sequence[str], others: Sequence[str]) -> list[str]:
        """Return `others`, with each replaced by the label at its index unless that is empty."""
        padded = chain(labels, repeat(""))
        return [label or other for label, other in zip(padded, others, strict=False)]

    titled = overlay(titles, numbers)
    return overlay(names, titled if len(set(titled)) == count else numbers), intervals


def _declared_count(node: _Block, states_left: int) -> int:
    """Return a node's `numstates`, or 0 without one. Raise InputError past `states_left`."""
    word = _field_text(node, "numstates") or "0"
    if not (word.isdecimal() and len(word) < 10 and int(word) <= states_left):
        raise InputError(
            f"{node.location}: {node.name!r} has {word[:20]!r} states; give a whole number, "
            f"and at most {MAX_STATES:,} in all"
        )
    return int(word)


def _interval_label(interval: Interval) -> str:
    """Name an interval as Netica does: "0 to 10", or one number if its ends are equal."""
    low, high = label_of(interval.low), label_of(interval.high)
    return low if low == high else f"{low} to {high}"


def _add_table(builder: Builder, node: _Block) -> None:
    """Add a node's table from its `probs` or its `functable`, or a blank one if it has neither."""
    names = [node.name, *node.fields.get("parents", [])]
    if not all((name and not is_undefined(name)) or name in builder.variables for name in names):
        raise InputError(f"{node.location}: {node.name!r} has a disconnected link; connect it")
    child, *parents = builder.find_variables(node.location, names)
    height = count_configurations(parents)
    given = [key for key in _TABLES if _is_given(node.fields, key)]
    if not given:
        if _field_text(node, "equation").strip():
            raise InputError(
                f"{node.location}: {node.name!r} has an equation but no table, and equations are "
                "not evaluated; in Netica, choose Equation to Table and save"
            )
        builder.add_blank(node.location, child, parents)
        return
    builder.reserve(node.location, height * len(child.states))
    is_function = given == ["functable"] or (
        len(given) == 2 and _field_text(node, "chance") == "determin"
    )
    if is_function:
        rows = _function_rows(node, child, height)
    else:
        rows = _chance_rows(builder, node, child, height)
    builder.add_table(node.location, child, parents, rows)


def _function_rows(node: _Block, child: Variable, height: int) -> NDArray[np.float64]:
    """Return the `height` rows of a `functable`: each has a single 1, or is zeros if undefined."""
    words = node.fields["functable"]
    if len(words) != height:
        raise InputError(
            f"{node.location}: the function table of {child.name!r} has {len(words):,} entries; "
            f"give {height:,}"
        )
    positions = {word: _state_position(node, child, word) for word in dict.fromkeys(words)}
    rows = np.zeros((height, len(child.states)))
    for row, word in enumerate(words):
        if (position := positions[word]) is not None:
            rows[row, position] = 1
    return rows


def _state_position(node: _Block, child: Variable, word: str) -> int | None:
    """Return the position of the state that a table's entry gives, or None if it is undefined.

    The entry may be the state's name, an index such as #2, or a real value among the levels.
    """
    if word and word in node.fields.get("states", []):
        return child.positions[word]
    if not word or is_undefined(word):
        return None
    is_number = as_number(word) is not None or word.lower().lstrip("+-") == "infinity"
    if is_number and (levels := node.fields.get("levels")):
        # An infinite end belongs to no interval, but Netica counts it in the outermost.
        value = float(np.nan_to_num(float(word)))
        if len(levels) == len(child.states):
            holds = [as_number(level) == as_number(word) for level in levels]
        else:
            holds = [value in one for one in from_ends(levels)]
        if any(holds):
            return holds.index(True)
    elif word in child.positions:
        return child.positions[word]
    elif (digits := word.removeprefix("#")).isdecimal() and float(digits) < len(child.states):
        return int(float(digits))
    raise InputError(
        f"{node.location}: {child.name!r} has no state for {word!r}; "
        f"{did_you_mean(word, child.states)}"
    )


def _chance_rows(
    builder: Builder, node: _Block, child: Variable, height: int
) -> NDArray[np.float64]:
    """Return the `height` rows of a node's `probs`, with zeros for rows that are not known."""
    words, width = node.fields["probs"], len(child.states)
    if len(words) < height * width:
        words = _expand_shorthand(node, child, height, words)
    rows = builder.parse_cells(node.location, child.name, words, height * width).reshape(-1, width)
    # Undefined entries are zeros if the others sum to one. If not, the row is not known.
    is_unknown = np.isnan(rows).any(axis=1) & (abs(np.nansum(rows, axis=1) - 1) > ROW_TOLERANCE)
    rows[np.isnan(rows) | is_unknown[:, None]] = 0
    return rows


def _expand_shorthand(node: _Block, child: Variable, height: int, words: list[str]) -> list[str]:
    """Return the words of `probs`, with each that stands for a whole row written out as cells.

    Such a word is a state that is certain, or the mark of an undefined row.
    """
    width = len(child.states)
    cells: list[str] = []
    is_state = [w.startswith("#") or (w in child.positions and as_number(w) is None) for w in words]
    # A mark stands for a whole row only if the table would otherwise be short of cells.
    are_marks_rows = len(words) + sum(is_state) * (width - 1) < height * width
    for word, is_certain in zip(words, is_state, strict=True):
        if len(cells) > height * width:
            break
        if len(cells) % width == 0 and (is_certain or (are_marks_rows and is_undefined(word))):
            position = _state_position(node, child, word)
            cells += ["1" if at == position else "0" for at in range(width)]
        else:
            cells.append(word)
    return cells
