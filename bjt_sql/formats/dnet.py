"""The syntax of Netica's DNET files: blocks within blocks, whose fields hold lists."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from bjt_sql.files.text_files import TokenReader

# A string or comment that is left open takes the rest of the file, so that it is scanned once.
_TOKEN = re.compile(
    r'//[^\n]*|/\*.*?(?:\*/|\Z)|("(?:[^"\\]|\\.)*+"?|[{}(),;=]|(?:[^\s{}(),;="/]|/(?![/*]))++)',
    re.DOTALL,
)
_MARKS = ("", "{", "}", "(", ")", ",", ";", "=")
# A backslash at the end of a line continues the string after the next line's indent.
_ESCAPE = re.compile(r"\\(?:[ \t]*+\n[ \t]*+|(.))")
Fields = dict[str, list[str]]
"""By lower-case name, the entries of each, without the parentheses that group them."""


@dataclass
class DnetBlock:
    place: str
    kind: str = ""
    name: str = ""
    is_class: bool = False
    """Whether it is only defined, for others to inherit from."""
    bases: list[str] = field(default_factory=list)
    fields: Fields = field(default_factory=dict)
    blocks: list["DnetBlock"] = field(default_factory=list)


def parse_dnet(path: Path, text: str) -> list[DnetBlock]:
    return _DnetParser(path, text, _TOKEN).parse()


def _entry(token: str) -> str:
    if not token.startswith('"'):
        return token
    return _ESCAPE.sub(lambda m: " " if m[1] in ("n", "r", "t") else m[1] or "", token[1:-1])


class _DnetParser(TokenReader):
    def parse(self) -> list[DnetBlock]:
        stack = [DnetBlock("")]
        while (word := self._next()) or len(stack) > 1:
            if word == "}" and len(stack) > 1:
                stack.pop()
            elif word in _MARKS and word != ";":
                raise self._unexpected(word, "a field or `}`" if len(stack) > 1 else "`bnet`")
            elif word != ";" and (block := self._statement(word, stack[-1])):
                stack[-1].blocks.append(block)
                stack.append(block)
        return stack[0].blocks

    def _statement(self, word: str, within: DnetBlock) -> DnetBlock | None:
        """Read a field, or the head of a block."""
        place, token = self._place(), self._next()
        if token == "=":
            within.fields[word.lower()], end = self._entries(";{")
            return DnetBlock(place) if end == "{" else None  # Such as a font.
        block = DnetBlock(place, word.lower(), is_class=word.lower() == "define")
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
