"""The Bayesian Interchange Format, as JavaBayes, bnlearn, pgmpy and aGrUM write it."""

import itertools
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bjt_sql.errors import InputError, did_you_mean, errors_at
from bjt_sql.files.text_files import Locator, read_text, unescaped, write_lines
from bjt_sql.formats.blank_rows import describe_row
from bjt_sql.formats.builder import Builder, count_configurations, parse_numbers
from bjt_sql.formats.contents import Export
from bjt_sql.formats.numeric_states import with_intervals, with_written_intervals
from bjt_sql.formats.xml_models import read_xmlbif
from bjt_sql.model.valuations import Model
from bjt_sql.model.variables import Variable, declare

_QUOTED = r'"(?:[^"\\\n]|\\.)*+"'
# A comment, or a string, within which none starts. An open quote takes the rest of its line, which
# would otherwise be scanned again and again.
_COMMENT = re.compile(rf"{_QUOTED}?|//[^\n]*|/\*(?s:.*?)(?:\*/|\Z)")
# The head of a block. Groups: `network` or `variable`, its quoted name, its bare name; or else
# the names in the head of a `probability` block.
_BLOCK = re.compile(
    rf"(?<![^\s;}}])(?:(network|variable)(?:\s*+({_QUOTED})|\s++([^{{}};\n]{{0,500}}+))?\s*+\{{"
    rf"|probability\s*+\(((?:{_QUOTED}|[^{{}};\"(])*)\)\s*+\{{)"
)
# The remains of a block whose head is malformed.
_KEYWORD = re.compile(r"[{}]|^[ \t]*+(?:probability\s*+\(|variable\s++\S++\s*+\Z)", re.MULTILINE)
_PROPERTY = rf"property\b(?:{_QUOTED}|[^;])*+;"
# An entry of a variable block: a property, or a type with groups for its count and its states.
_TYPE = re.compile(
    rf"\s*+(?:{_PROPERTY}|type\s++discrete\s*+\[\s*+(\d{{1,9}})\s*+\]\s*+"
    rf"\{{((?:{_QUOTED}|[^{{}}\"])*+)\}}\s*+;?)"
)
# An entry of a probability block: a property, or groups for a row's states, for `table` or
# `default`, and for the numbers.
_ENTRY = re.compile(
    rf"\s*+(?:\(((?:{_QUOTED}|[^\";{{}}])*)\)|(table|default)\b)([^;(){{}}]*+);"
    rf"|\s*+{_PROPERTY}"
)
# The commonest entry, a row without quotes. Groups: its states, its numbers.
_PLAIN_ROW = re.compile(r'\s*+\(([^"();{}]*+)\)([^;(){}]*+);')
_NETWORK_ENTRY = re.compile(rf"\s*+{_PROPERTY}")
_END = re.compile(r"\s*+\}")
_NAME = re.compile(rf'{_QUOTED}|[^\s,"]++')
_INTERVAL = r"[(\[][^,()\[\]]{1,40}+,[^,()\[\]]{1,40}+[)\]]"
# pgmpy leaves a label such as (0, 5] bare, with its comma.
_BARE_NAME = re.compile(rf"\s*+({_INTERVAL}(?=\s*+(?:,|\Z))|[^,]++)")
# The property in which `write_bif` keeps a variable's intervals.
_INTERVALS = re.compile(rf'\s*+property\s++"?intervals\s*+=\s*+"?((?:{_INTERVAL}[\s,]*+)++)"?\s*+;')
_HEADER_NAME = re.compile(rf'{_QUOTED}|[^\s,|"]++')


@dataclass
class _Block:
    """A probability block, which starts at `offset`, kept as text until all variables are known."""

    offset: int
    header: str
    """The text that names the child and its parents."""
    rows: list[tuple[int, str, str]] = field(default_factory=list)
    """The offset, the parents' states and the numbers of each row."""
    keywords: dict[str, tuple[int, str]] = field(default_factory=dict)
    """The offset and the numbers of a "table" or "default" entry, by that keyword."""


def read_bif(path: Path, encoding: str | None = None) -> Model:
    """Read a BIF file, or an XMLBIF file that has the suffix .bif."""
    text = read_text(path, encoding)
    if re.match(r"(?i)\s*+<(\?xml|!doctype|!--|bif\b)", text):  # Weka calls XMLBIF .bif too.
        return read_xmlbif(path, encoding)
    return _BifReader(path, text).read()


def _split_states(text: str, count: int) -> list[str]:
    """Split a list of states that should have `count` of them. The caller checks that it has.

    Commas are optional, yet where they give the right count a bare name may hold spaces.
    """
    if '"' not in text:
        names = [name.strip() for name in text.split(",")]
        if len(names) > count:
            names = [name.strip() for name in _BARE_NAME.findall(text)]
        if len(names) == count and all(names):
            return names
    return [unescaped(name) for name in _NAME.findall(text)]


def _blank_comment(match: re.Match[str]) -> str:
    """Return spaces for a comment, so that lines and columns stay, but a string as it is."""
    text = match[0]
    return text if text.startswith('"') else re.sub(r"[^\n]", " ", text)


class _BifReader:
    """A parser of one BIF file. Its methods pass on offsets into the text."""

    def __init__(self, path: Path, text: str) -> None:
        self.text = text
        if "//" in self.text or "/*" in self.text:
            self.text = _COMMENT.sub(_blank_comment, self.text)
        self.builder = Builder(path)
        self.locator = Locator(path, self.text)

    def location(self, offset: int) -> str:
        """Name the file, line and column of the first non-space at or after `offset`."""
        rest = re.compile(r"\s*+").match(self.text, offset)
        return self.locator(rest.end() if rest else offset)

    def error(self, offset: int, message: str) -> InputError:
        """Return the error to raise for a fault at this offset."""
        return InputError(f"{self.location(offset)}: {message}")

    def read(self) -> Model:
        """Parse every block, and only then build the tables, which may precede their variables."""
        blocks = []
        offset = 0
        while True:
            match = _BLOCK.search(self.text, offset)
            # Stray text between blocks is legal, but not the remains of a block.
            gap_end = match.start() if match else len(self.text)
            if stray := _KEYWORD.search(self.text, offset, gap_end):
                raise self.error(
                    stray.start(), "expected `variable NAME {` or `probability ( NAMES ) {`"
                )
            if match is None:
                break
            if match[1] == "variable":
                offset = self._read_variable(match)
            elif match[1] == "network":
                offset = match.end()
                while entry := _NETWORK_ENTRY.match(self.text, offset):
                    offset = entry.end()
                offset = self._close_block(offset, "`property ...;`")
            else:
                blocks.append(_Block(match.start(), match[4]))
                offset = self._read_entries(blocks[-1], match.end())
        for block in blocks:
            self._add_table(block)
        return self.builder.finish()

    def _close_block(self, offset: int, expected: str) -> int:
        """Return the offset after the `}` that must come next, or raise InputError.

        `expected` says in that message what else could have come.
        """
        if end := _END.match(self.text, offset):
            return end.end()
        if "}" not in self.text[offset:]:
            raise self.error(offset, "the file ends inside a block; copy it again, whole")
        raise self.error(offset, f"expected {expected} or `}}`")

    def _read_variable(self, header: re.Match[str]) -> int:
        """Declare the variable of the block that `header` opens, and return the offset after it."""
        name = unescaped((header[2] or header[3] or "").strip())
        offset = header.end()
        variables = self.builder.variables
        # `Builder.declare` will not do: here a name may be empty, and the last `type` holds.
        if name in variables:
            raise self.error(header.start(), f"variable {name!r} is declared twice; remove one")
        intervals: list[str] = []
        while entry := _TYPE.match(self.text, offset):
            if entry[1]:
                count = int(entry[1])
                states = _split_states(entry[2], count)
                if len(states) != count:
                    raise self.error(
                        offset, f"{name!r} lists {len(states)} states, not {count}; correct either"
                    )
                with errors_at(self.location(offset)):
                    variables[name] = with_intervals(declare(name, states))
            elif written := _INTERVALS.fullmatch(entry[0]):
                intervals = re.findall(_INTERVAL, written[1])
            offset = entry.end()
        expected = f"`type discrete [ N ] {{ STATES }};` for {name!r}"
        if name not in variables:
            raise self.error(offset, f"expected {expected}")
        if intervals:
            with errors_at(self.location(header.start())):
                variables[name] = with_written_intervals(variables[name], intervals)
        return self._close_block(offset, expected)

    def _read_entries(self, block: _Block, offset: int) -> int:
        """Collect a probability block's entries in `block`, and return the offset after it."""
        while True:
            if entry := _PLAIN_ROW.match(self.text, offset):
                block.rows.append((offset, entry[1], entry[2]))
            elif not (entry := _ENTRY.match(self.text, offset)):
                return self._close_block(
                    offset, "`(STATES) NUMBERS;`, `table NUMBERS;`, `default NUMBERS;`"
                )
            elif entry[1] is not None:
                block.rows.append((offset, entry[1], entry[3]))
            elif entry[2] in block.keywords:
                raise self.error(offset, f"the block has a second `{entry[2]}`; remove one")
            elif entry[2]:
                block.keywords[entry[2]] = offset, entry[3]
            offset = entry.end()

    def _add_table(self, block: _Block) -> None:
        """Add a block's table: its `default` row, overwritten by its `table`, then by its own rows.

        A block without any entry gives a blank table. Otherwise a missing row is an error.
        """
        location = self.location(block.offset)
        names = [name.strip() for name in re.split(r"[,|]", block.header)]
        if not all(name in self.builder.variables for name in names):
            names = [unescaped(name) for name in _HEADER_NAME.findall(block.header)]
        child, *parents = self.builder.find_variables(location, names or [""])
        before, bar, _ = re.sub(_QUOTED, "x", block.header).partition("|")
        if bar and "," in before:
            raise InputError(f"{location}: the block has several children; give each its own")
        width, height = len(child.states), count_configurations(parents)
        self.builder.reserve(location, width * height)
        rows = np.zeros((height, width))
        is_given = np.full(height, bool(block.keywords) or not block.rows)
        if "default" in block.keywords:
            rows[:] = self._parse_rows([block.keywords["default"]], width)
        if "table" in block.keywords:  # Here alone, the child changes slowest.
            cells = self._parse_rows([block.keywords["table"]], width * height)
            rows[:] = cells.reshape(width, -1).T
        if block.rows:
            index = self._row_indices(block, parents)
            rows[index] = self._parse_rows([(at, text) for at, _, text in block.rows], width)
            is_given[index] = True
        if not is_given.all():
            missing = describe_row(parents, int(is_given.argmin()))
            raise InputError(
                f"{location}: {missing} of {child.name!r} is missing; add it or a `default` row"
            )
        self.builder.add_table(location, child, parents, rows)

    def _row_indices(self, block: _Block, parents: list[Variable]) -> list[int]:
        """Return the index in the table of each row of the block, from the states that it names."""
        index: dict[int, None] = {}
        positions = [parent.positions for parent in parents]
        for offset, text, _ in block.rows:
            states = _split_states(text, len(parents))
            if len(states) != len(parents):
                raise self.error(offset, f"the row must name {len(parents)} states, one per parent")
            row = 0
            try:
                for position, state in zip(positions, states, strict=False):
                    row = row * len(position) + position[state]
            except KeyError:
                parent = next(p for p, s in zip(parents, states, strict=True) if s not in p.states)
                hint = did_you_mean(state, parent.states)
                raise self.error(
                    offset, f"{parent.name!r} has no state {state!r}; {hint}"
                ) from None
            if row in index:
                raise self.error(offset, f"the row ({text.strip()}) is given twice; remove one")
            index[row] = None
        return list(index)

    def _parse_rows(self, entries: list[tuple[int, str]], count: int) -> NDArray[np.float64]:
        """Parse each (offset, text) into a row of `count` numbers, or of NaN if it has none."""
        numbers: list[float] = []
        for offset, text in entries:
            words = text.replace(",", " ").split()
            try:
                numbers += parse_numbers(words) or [math.nan] * count
            except ValueError as error:
                word = str(error).partition(": ")[2]
                raise self.error(offset, f"{word} is not a number; is a `;` missing?") from error
            if words and len(words) != count:
                raise self.error(offset, f"found {len(words):,} numbers; give {count:,}")
        return np.array(numbers).reshape(-1, count)


def write_bif(export: Export, path: Path) -> None:
    """Write the network as BIF. It must be a Bayesian network."""
    write_lines(path, _bif_lines(*export.model("BIF")))


def _spell(name: str) -> str:
    """Return a name as BIF writes it: bare where it can be, since some readers know no quotes."""
    if re.fullmatch(r'[^\s\0,;|"(){}\\]+', name) and "//" not in name and "/*" not in name:
        return name
    if re.search(r"[\n\r\0]", name):
        raise InputError(
            f"BIF cannot hold the line break or NUL in {name!r}; save it as a .duckdb store"
        )
    return '"' + re.sub(r'(["\\])', r"\\\1", name) + '"'


def _bif_lines(model: Model, conditional: Collection[str]) -> Iterator[str]:
    """Yield the lines of a BIF file, or raise InputError unless `conditional` names each table."""
    for table in model.valuations:
        if table.name not in conditional:
            raise InputError(
                f"BIF holds only Bayesian networks, and {table.name!r} is not a conditional table "
                "of one; save it as .uai, a .duckdb store or a folder"
            )
    yield "network unknown {\n}"
    for variable in model.variables.values():
        yield f"variable {_spell(variable.name)} {{"
        states = ", ".join(map(_spell, variable.states))
        yield f"  type discrete [ {len(variable.states)} ] {{ {states} }};"
        if variable.given_intervals:
            yield f'  property intervals = "{" ".join(map(str, variable.given_intervals))}";'
        yield "}"
    for table in model.valuations:
        *parents, child = (model.variables[name] for name in table.variables)
        given = " | " + ", ".join(_spell(parent.name) for parent in parents) if parents else ""
        yield f"probability ( {_spell(child.name)}{given} ) {{"
        labels = itertools.product(*(map(_spell, parent.states) for parent in parents))
        for row, numbers in zip(labels, table.values.reshape(-1, len(child.states)), strict=True):
            start = f"({', '.join(row)})" if parents else "table"
            yield f"  {start} {', '.join(map(repr, numbers.tolist()))};"
        yield "}"
