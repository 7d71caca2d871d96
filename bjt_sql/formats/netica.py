"""Netica's DNET files."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bjt_sql.errors import InputError, listing, nearest, warn
from bjt_sql.files.text_files import TokenReader, read_text
from bjt_sql.formats.builder import MAX_STATES, ROW_TOLERANCE, Builder, is_undefined
from bjt_sql.formats.numeric_states import from_ends, from_points
from bjt_sql.model.intervals import Interval
from bjt_sql.model.states import as_number, label_of
from bjt_sql.model.valuations import Model
from bjt_sql.model.variables import Variable

# A string or comment that is left open takes the rest of the file, so that it is scanned once.
_TOKEN = re.compile(
    r'//[^\n]*|/\*.*?(?:\*/|\Z)|("(?:[^"\\]|\\.)*+"?|[{}(),;=]|(?:[^\s{}(),;="/]|/(?![/*]))++)',
    re.DOTALL,
)
_MARKS = ("", "{", "}", "(", ")", ",", ";", "=")
# A backslash at the end of a line continues the string after the next line's indent.
_ESCAPE = re.compile(r"\\(?:[ \t]*+\n[ \t]*+|(.))")
_FINDINGS = ("evidence", "value", "likelihood")
_TABLES = ("probs", "functable")
_INHERITED = "kind discrete states statetitles numstates levels parents delays equation".split()
# Notes, the constants of equations, and the stubs of links that were cut.
_NO_VARIABLES = ("constant", "assume", "disconnected")

_Fields = dict[str, list[str]]
"""By lower-case name, the entries of each, without the parentheses that group them."""


@dataclass
class _Block:
    place: str
    kind: str = ""
    name: str = ""
    is_class: bool = False
    """Whether it is only defined, for others to inherit from."""
    bases: list[str] = field(default_factory=list)
    fields: _Fields = field(default_factory=dict)
    blocks: list["_Block"] = field(default_factory=list)


def _entry(token: str) -> str:
    if not token.startswith('"'):
        return token
    return _ESCAPE.sub(lambda m: " " if m[1] in ("n", "r", "t") else m[1] or "", token[1:-1])


class _DnetParser(TokenReader):
    def parse(self) -> list[_Block]:
        stack = [_Block("")]
        while (word := self._next()) or len(stack) > 1:
            if word == "}" and len(stack) > 1:
                stack.pop()
            elif word in _MARKS and word != ";":
                raise self._unexpected(word, "a field or `}`" if len(stack) > 1 else "`bnet`")
            elif word != ";" and (block := self._statement(word, stack[-1])):
                stack[-1].blocks.append(block)
                stack.append(block)
        return stack[0].blocks

    def _statement(self, word: str, within: _Block) -> _Block | None:
        """Read a field, or the head of a block."""
        place, token = self._place(), self._next()
        if token == "=":
            within.fields[word.lower()], end = self._entries(";{")
            return _Block(place) if end == "{" else None  # Such as a font.
        block = _Block(place, word.lower(), is_class=word.lower() == "define")
        if block.is_class and token not in _MARKS:
            block.kind, token = token.lower(), self._next()
        if token not in _MARKS:
            block.name, token = _entry(token), self._next()
        if token == "(":
            block.bases, token = self._entries(")")[0], self._next()
        if token != "{":
            raise self._unexpected(token, "`=` or `{`")
        return block

    def _entries(self, ends: str) -> tuple[list[str], str]:
        """Up to one of the ends, which is returned too. An entry may be left out, as in (, b)."""
        found, depth, last = list[str](), 0, "("
        while not ((token := self._next()) and token in ends and depth == 0):
            if token not in _MARKS:
                found.append(_entry(token))
            elif token == ",":
                found += [""] if last in ("(", ",") else []
            elif token == "(" or (token == ")" and depth):
                depth += 1 if token == "(" else -1
            else:
                raise self._unexpected(token, "`)`" if depth else f"`{ends[0]}`")
            last = token
        return found, token


def read_dnet(path: Path, encoding: str | None = None) -> Model:
    blocks = _DnetParser(path, read_text(path, encoding), _TOKEN).parse()
    nodes = _nodes(path, blocks)
    builder = Builder(path)
    linked = {parent for node in nodes for parent in node.fields.get("parents", [])}
    nodes = [node for node in nodes if _kind(node) not in _NO_VARIABLES or node.name in linked]
    room = MAX_STATES
    for node in nodes:
        if _kind(node) != "nature":
            raise builder.refuse(node.place, node.name, _kind(node))
    for node in nodes:
        if any(as_number(delay or "0") != 0 for delay in node.fields.get("delays", [])):
            raise builder.refuse(node.place, node.name, "time-delayed")
        labels, intervals = _states(builder, node, room)
        builder.declare(node.place, node.name, labels, intervals)
        room -= len(labels)
    for node in nodes:
        _add_table(builder, node)
    model = builder.model()
    if found := [n.name for n in nodes if any(_is_given(n.fields, key) for key in _FINDINGS)]:
        warn(
            f"{path}: the findings stored for {listing(found)} were not applied; "
            "to use them, give them as evidence"
        )
    return model


def _word(node: _Block, key: str) -> str:
    return "".join(node.fields.get(key, [])).lower()


def _kind(node: _Block) -> str:
    return _word(node, "kind") or ("disconnected" if node.kind == "param" else "nature")


def _is_given(fields: _Fields, key: str) -> bool:
    states = set(fields.get("states", []))  # One may be called NA.
    return any(word and (word in states or not is_undefined(word)) for word in fields.get(key, []))


def _nodes(path: Path, blocks: list[_Block]) -> list[_Block]:
    """Those of the file's one network, with the fields that they inherit."""
    networks = [block for block in blocks if block.kind == "bnet" and not block.is_class]
    if len(networks) != 1:
        raise InputError(f"{path}: has {len(networks)} `bnet` blocks; give a DNET file with one")
    (network,) = networks
    if network.bases:
        raise InputError(
            f"{network.place}: the network inherits from {network.bases[0]!r}, which cannot be "
            "read; save it again with Netica"
        )
    known: dict[str, _Fields] = {}
    nodes = []
    for block in [*(block for block in blocks if block.is_class), *network.blocks]:
        if block.kind in ("node", "param"):
            block.fields = _inherited(block, known) | block.fields
            if block.is_class or block.name not in known:
                known[block.name] = block.fields
            nodes += [] if block.is_class else [block]
    return nodes


def _inherited(block: _Block, known: dict[str, _Fields]) -> _Fields:
    # A node's own table, of either kind, hides any other.
    keys = [*_INHERITED, *_FINDINGS, *(() if block.fields.keys() & _TABLES else _TABLES)]
    fields: _Fields = {}
    for base in block.bases:
        if base not in known:
            raise InputError(
                f"{block.place}: {block.name!r} inherits from {base!r}, which is not defined "
                f"above it; {nearest(base, known)}"
            )
        for key in (key for key in keys if key in known[base] and key not in block.fields):
            if fields.setdefault(key, known[base][key]) != known[base][key]:
                raise InputError(
                    f"{block.place}: {block.name!r} inherits two values of `{key}`; give it its own"
                )
    return fields


def _states(builder: Builder, node: _Block, room: int) -> tuple[list[str], tuple[Interval, ...]]:
    """Each state is called by its name, or else by its title, its level or its position."""
    names, titles, levels = (node.fields.get(k, []) for k in ("states", "statetitles", "levels"))
    count = len(names) or _declared_count(node, room)
    discrete = _word(node, "discrete")
    if discrete == "false" or (not discrete and count and len(levels) == count + 1):
        if not levels:
            raise builder.refuse(node.place, node.name, "continuous")
        if not (intervals := from_ends(levels)):
            raise InputError(
                f"{node.place}: the levels of {node.name!r} must be numbers that rise or fall; "
                "correct them"
            )
        numbers = [_range(one) for one in intervals]
    else:
        intervals = from_points(levels)
        numbers = [label_of(one.low) for one in intervals]
    count = count or len(numbers) or len(levels) or len(titles)
    if len(numbers) != count:
        numbers = [f"state{position}" for position in range(count)]

    def over(labels: Sequence[str], others: Sequence[str]) -> list[str]:
        return [(labels[at] if at < len(labels) else "") or one for at, one in enumerate(others)]

    titled = over(titles, numbers)
    return over(names, titled if len(set(titled)) == count else numbers), intervals


def _declared_count(node: _Block, room: int) -> int:
    word = _word(node, "numstates") or "0"
    if not (word.isdecimal() and len(word) < 10 and int(word) <= room):
        raise InputError(
            f"{node.place}: {node.name!r} has {word[:20]!r} states; give a whole number, "
            f"and at most {MAX_STATES:,} in all"
        )
    return int(word)


def _range(interval: Interval) -> str:
    low, high = label_of(interval.low), label_of(interval.high)
    return low if low == high else f"{low} to {high}"


def _add_table(builder: Builder, node: _Block) -> None:
    names = [node.name, *node.fields.get("parents", [])]
    if not all((name and not is_undefined(name)) or name in builder.variables for name in names):
        raise InputError(f"{node.place}: {node.name!r} has a disconnected link; connect it")
    child, *parents = builder.family(node.place, names)
    height = math.prod(len(parent.states) for parent in parents)
    given = [key for key in _TABLES if _is_given(node.fields, key)]
    if not given:
        if _word(node, "equation").strip():
            raise InputError(
                f"{node.place}: {node.name!r} has an equation but no table, and equations are not "
                "evaluated; in Netica, choose Equation to Table and save"
            )
        builder.add_blank(node.place, child, parents)
        return
    builder.reserve(node.place, height * len(child.states))
    is_function = given == ["functable"] or (
        len(given) == 2 and _word(node, "chance") == "determin"
    )
    rows = (_function_rows if is_function else _chance_rows)(builder, node, child, height)
    builder.add(node.place, child, parents, rows)


def _function_rows(
    builder: Builder, node: _Block, child: Variable, height: int
) -> NDArray[np.float64]:
    words = node.fields["functable"]
    if len(words) != height:
        raise InputError(
            f"{node.place}: the function table of {child.name!r} has {len(words):,} entries; "
            f"give {height:,}"
        )
    positions = {word: _position(node, child, word) for word in dict.fromkeys(words)}
    rows = np.zeros((height, len(child.states)))
    for row, word in enumerate(words):
        if (position := positions[word]) is not None:
            rows[row, position] = 1
    return rows


def _position(node: _Block, child: Variable, word: str) -> int | None:
    """Of the state that an entry gives: by its name, as #2, or by a real value."""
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
        f"{node.place}: {child.name!r} has no state for {word!r}; {nearest(word, child.states)}"
    )


def _chance_rows(
    builder: Builder, node: _Block, child: Variable, height: int
) -> NDArray[np.float64]:
    words, width = node.fields["probs"], len(child.states)
    if len(words) < height * width:
        words = _whole_rows(node, child, height, words)
    rows = builder.numbers(node.place, child.name, words, height * width).reshape(-1, width)
    # Undefined entries are zeros if the others sum to one. If not, the row is not known.
    is_unknown = np.isnan(rows).any(axis=1) & (abs(np.nansum(rows, axis=1) - 1) > ROW_TOLERANCE)
    rows[np.isnan(rows) | is_unknown[:, None]] = 0
    return rows


def _whole_rows(node: _Block, child: Variable, height: int, words: list[str]) -> list[str]:
    """One word may stand for a row: a state that is certain, or the mark of an undefined one."""
    width, cells = len(child.states), list[str]()
    is_state = [w.startswith("#") or (w in child.positions and as_number(w) is None) for w in words]
    are_marks_rows = len(words) + sum(is_state) * (width - 1) < height * width
    for word, is_certain in zip(words, is_state, strict=True):
        if len(cells) > height * width:
            break
        if len(cells) % width == 0 and (is_certain or (are_marks_rows and is_undefined(word))):
            position = _position(node, child, word)
            cells += ["1" if at == position else "0" for at in range(width)]
        else:
            cells.append(word)
    return cells
