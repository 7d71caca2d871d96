"""Hugin's NET language, as Hugin, SamIam and aGrUM write it."""

import itertools
import re
from pathlib import Path

from bjt_sql.errors import InputError, warn
from bjt_sql.files.text_files import TokenReader, read_text, unescaped
from bjt_sql.formats.builder import Builder
from bjt_sql.formats.numeric_states import AGRUM_LABEL, from_ends, from_points
from bjt_sql.model.intervals import Interval
from bjt_sql.model.valuations import Model

# A comment, or as group 1 a token: a string, an aGrUM label, a punctuation mark or a word.
_TOKEN = re.compile(
    rf'%[^\n]*|("(?:[^"\\]|\\.)*+"|{AGRUM_LABEL}|[{{}}()=;|"]|[^\s{{}}()=;|"%]++)', re.DOTALL
)
_UNSUPPORTED_NODE_TYPES = ("continuous", "decision", "utility", "function", "instance", "temporal")
_Attributes = dict[str, list[str]]
"""The words of each attribute of a block, by its name, without the parentheses that group them."""


def read_net(path: Path, encoding: str | None = None) -> Model:
    """Read a Hugin NET file, whose nodes may be wrapped in a `class`."""
    return _NetReader(path, read_text(path, encoding)).read()


class _NetReader(TokenReader):
    """A parser of one NET file."""

    def __init__(self, path: Path, text: str) -> None:
        super().__init__(path, text, _TOKEN)
        self._builder = Builder(path)

    def _expect(self, expected: str) -> None:
        """Take the next token, and raise InputError unless it is this one."""
        if (token := self._next()) != expected:
            raise self._unexpected(token, f"`{expected}`")

    def _read_name(self) -> str:
        """Take the next token, which must be a name, and return it without any quotes."""
        if (token := self._next()) in '{}()=;|"':
            raise self._unexpected(token, "a name")
        return unescaped(token)

    def read(self) -> Model:
        """Parse the whole file, and only then build the tables, which may precede their nodes."""
        potentials = []
        in_class = False
        while word := self._next():
            location = self._place()
            word = self._next() if word == "discrete" else word
            if word in _UNSUPPORTED_NODE_TYPES:
                name = self._read_name()
                if name == "node":
                    name = self._read_name()
                raise self._builder.unsupported_node(location, name, word)
            if word == "node":
                name, attributes = self._read_name(), self._read_block()
                states = self._states(attributes)
                intervals = self._intervals(location, name, attributes, len(states))
                self._builder.declare(location, name, states, intervals)
            elif word == "potential":
                potentials.append((location, self._read_family(), self._read_block()))
            elif word == "net":
                self._read_block()
            elif word == "class" and not in_class and not self._builder.variables:
                self._read_name()
                self._expect("{")
                in_class = True
            elif in_class and word == "}":
                in_class = False
            elif in_class:
                self._read_value()
            else:
                raise self._unexpected(word, "`node` or `potential`")
        if in_class:
            raise self._unexpected("", "`}`")
        for location, family, attributes in potentials:
            if attributes.get("model_data") and not attributes.get("data"):
                raise InputError(
                    f"{location}: {family[0]!r} has no `data`, and expressions are not evaluated; "
                    "have Hugin generate the table and save it"
                )
            self._builder.add_words(location, family, attributes.get("data", []))
        return self._builder.finish()

    def _read_block(self) -> _Attributes:
        """Parse `{ name = value; ... }`, and return its attributes."""
        self._expect("{")
        attributes = {}
        while (key := self._next()) != "}":
            if key in '{()=;|"':
                raise self._unexpected(key, "an attribute or `}`")
            attributes[key] = self._read_value()
        return attributes

    def _read_value(self) -> list[str]:
        """Parse `= value;`, and return the value's words as one flat list."""
        self._expect("=")
        words, depth = [], 0
        while (token := self._next()) != ";" or depth:
            depth += (token == "(") - (token == ")")
            if token in ("", ";", "{", "}", '"') or depth < 0 or (token == "=" and not depth):
                raise self._unexpected(token, "`)`" if depth > 0 else "`;`")
            if token not in ("(", ")"):
                words.append(unescaped(token))
        return words

    def _read_family(self) -> list[str]:
        """Parse `(child | parent ...)`, and return the names with the child first."""
        self._expect("(")
        names = [self._read_name()]
        if (token := self._next()) == "|":
            while (token := self._next()) not in '{}()=;|"':
                names.append(unescaped(token))
        if token != ")":
            raise self._unexpected(token, "one child, its parents after `|`, and `)`")
        return names

    def _intervals(
        self, location: str, name: str, attributes: _Attributes, count: int
    ) -> tuple[Interval, ...]:
        """Return the intervals or points that a node's `state_values` give to its `count` states.

        There are none if the node is not numeric or, with a warning, if the values do not fit.
        """
        subtype, values = attributes.get("subtype"), attributes.get("state_values")
        if not values or subtype not in (["interval"], ["number"]):
            return ()
        intervals = from_ends(values) if subtype == ["interval"] else from_points(values)
        if len(intervals) != count:
            warn(
                f"{location}: the `state_values` of {name!r} do not fit its {count} states, so "
                "numbers will not name them; correct the values"
            )
            return ()
        return intervals

    def _states(self, attributes: _Attributes) -> list[str]:
        """Return a node's state labels. If all are empty, intervals, values or positions serve."""
        states, values = attributes.get("states", []), attributes.get("state_values", [])
        if any(states):
            return states
        if attributes.get("subtype") == ["interval"] and values:
            return [f"{low} - {high}" for low, high in itertools.pairwise(values)]
        if attributes.get("subtype") == ["boolean"]:
            return ["false", "true"]
        return values or [str(position) for position in range(len(states))]
