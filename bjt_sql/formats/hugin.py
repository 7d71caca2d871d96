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

_TOKEN = re.compile(
    rf'%[^\n]*|("(?:[^"\\]|\\.)*+"|{AGRUM_LABEL}|[{{}}()=;|"]|[^\s{{}}()=;|"%]++)', re.DOTALL
)
_OTHER_KINDS = ("continuous", "decision", "utility", "function", "instance", "temporal")
Attributes = dict[str, list[str]]
"""The words of each, without the parentheses that group them."""


def read_net(path: Path, encoding: str | None = None) -> Model:
    return _NetReader(path, read_text(path, encoding)).read()


class _NetReader(TokenReader):
    def __init__(self, path: Path, text: str) -> None:
        super().__init__(path, text, _TOKEN)
        self._builder = Builder(path)

    def _expect(self, expected: str) -> None:
        if (token := self._next()) != expected:
            raise self._unexpected(token, f"`{expected}`")

    def _name(self) -> str:
        if (token := self._next()) in '{}()=;|"':
            raise self._unexpected(token, "a name")
        return unescaped(token)

    def read(self) -> Model:
        potentials, in_class = [], False
        while word := self._next():
            place = self._place()
            word = self._next() if word == "discrete" else word
            if word in _OTHER_KINDS:
                name = self._name()
                raise self._builder.refuse(place, self._name() if name == "node" else name, word)
            if word == "node":
                name, attributes = self._name(), self._block()
                states = self._states(attributes)
                intervals = self._intervals(place, name, attributes, len(states))
                self._builder.declare(place, name, states, intervals)
            elif word == "potential":
                potentials.append((place, self._family(), self._block()))
            elif word == "net":
                self._block()
            elif word == "class" and not in_class and not self._builder.variables:
                self._name()
                self._expect("{")
                in_class = True
            elif in_class and word == "}":
                in_class = False
            elif in_class:
                self._value()
            else:
                raise self._unexpected(word, "`node` or `potential`")
        if in_class:
            raise self._unexpected("", "`}`")
        for place, family, attributes in potentials:
            if attributes.get("model_data") and not attributes.get("data"):
                raise InputError(
                    f"{place}: {family[0]!r} has no `data`, and expressions are not evaluated; "
                    "have Hugin generate the table and save it"
                )
            self._builder.add_words(place, family, attributes.get("data", []))
        return self._builder.model()

    def _block(self) -> Attributes:
        self._expect("{")
        attributes = {}
        while (key := self._next()) != "}":
            if key in '{()=;|"':
                raise self._unexpected(key, "an attribute or `}`")
            attributes[key] = self._value()
        return attributes

    def _value(self) -> list[str]:
        self._expect("=")
        found, depth = [], 0
        while (token := self._next()) != ";" or depth:
            depth += (token == "(") - (token == ")")
            if token in ("", ";", "{", "}", '"') or depth < 0 or (token == "=" and not depth):
                raise self._unexpected(token, "`)`" if depth > 0 else "`;`")
            if token not in ("(", ")"):
                found.append(unescaped(token))
        return found

    def _family(self) -> list[str]:
        self._expect("(")
        names = [self._name()]
        if (token := self._next()) == "|":
            while (token := self._next()) not in '{}()=;|"':
                names.append(unescaped(token))
        if token != ")":
            raise self._unexpected(token, "one child, its parents after `|`, and `)`")
        return names

    def _intervals(
        self, place: str, name: str, attributes: Attributes, count: int
    ) -> tuple[Interval, ...]:
        subtype, values = attributes.get("subtype"), attributes.get("state_values")
        if not values or subtype not in (["interval"], ["number"]):
            return ()
        intervals = from_ends(values) if subtype == ["interval"] else from_points(values)
        if len(intervals) != count:
            warn(
                f"{place}: the `state_values` of {name!r} do not fit its {count} states, so "
                "numbers will not name them; correct the values"
            )
            return ()
        return intervals

    def _states(self, attributes: Attributes) -> list[str]:
        """Labels may all be empty, and then values, intervals or positions stand in."""
        states, values = attributes.get("states", []), attributes.get("state_values", [])
        if any(states):
            return states
        if attributes.get("subtype") == ["interval"] and values:
            return [f"{low} - {high}" for low, high in itertools.pairwise(values)]
        if attributes.get("subtype") == ["boolean"]:
            return ["false", "true"]
        return values or [str(position) for position in range(len(states))]
