"""Hugin's NET language, as Hugin, SamIam and aGrUM write it."""

import itertools
import math
import re
from pathlib import Path

from bjt_sql.errors import InputError, warn
from bjt_sql.io.formats.builder import Builder
from bjt_sql.io.text_files import Locator, read_text, unescaped
from bjt_sql.model.valuations import Model

_TOKEN = re.compile(r'%[^\n]*|("(?:[^"\\]|\\.)*+"|[{}()=;|"]|[^\s{}()=;|"%]++)', re.DOTALL)
_OTHER_KINDS = ("continuous", "decision", "utility", "function", "instance", "temporal")
Attributes = dict[str, list[str]]
"""The words of each, without the parentheses that group them."""


def read_net(path: Path, encoding: str | None = None) -> Model:
    return _NetReader(path, read_text(path, encoding)).read()


class _NetReader:
    def __init__(self, path: Path, text: str) -> None:
        self._locate, self._builder = Locator(path, text), Builder(path)
        self._tokens = (match for match in _TOKEN.finditer(text) if match[1])
        self._offset, self._end = 0, len(text)

    def _next(self) -> str:
        """Empty at the end of the file."""
        match = next(self._tokens, None)
        self._offset = match.start() if match else self._end
        return match[1] if match else ""

    def _unexpected(self, token: str, expected: str) -> InputError:
        found = f"found {token[:20]!r}" if token else "the file ends"
        return InputError(
            f"{self._locate(self._offset)}: expected {expected}, but {found}; correct it"
        )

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
            place = self._locate(self._offset)
            word = self._next() if word == "discrete" else word
            if word in _OTHER_KINDS:
                name = self._name()
                raise self._builder.refuse(place, self._name() if name == "node" else name, word)
            if word == "node":
                self._builder.declare(place, self._name(), self._states(self._block()))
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
            if "data" in attributes:
                self._builder.add_words(place, family, attributes["data"])
            elif attributes.get("model_data"):
                raise InputError(
                    f"{place}: {family[0]!r} has no `data`, and expressions are not evaluated; "
                    "have Hugin generate the table and save it"
                )
            else:
                warn(f"{place}: {family[0]!r} has no `data`, so it is uniform, as in Hugin")
                cells = math.prod(len(v.states) for v in self._builder.family(place, family))
                self._builder.reserve(place, cells)
                share = 1 / len(self._builder.variables[family[0]].states)
                self._builder.add_words(place, family, [repr(share)] * cells)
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
