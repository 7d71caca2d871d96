"""The model and evidence formats of the UAI inference competitions."""

import dataclasses
import itertools
import math
import re
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bjt_sql.errors import InputError, listing, warn
from bjt_sql.files.text_files import Locator, read_text, write_lines
from bjt_sql.formats.blank_rows import BlankRows, warn_of_blank_rows
from bjt_sql.formats.builder import (
    MAX_CELLS,
    MAX_STATES,
    ROW_TOLERANCE,
    is_blank,
    is_undefined,
    warn_of_agrum_order,
)
from bjt_sql.formats.contents import Export
from bjt_sql.model.valuations import DenseValuation, Model
from bjt_sql.model.variables import Variable

# aGrUM does not sign a UAI file, but its comments are its own.
_AGRUM_BAYES = re.compile(r"\s*+BAYES\s++(?:[\d ]++\n){3}((?:\d++(?: \d++)++   # .*+\n)++)\n")
_AGRUM_MARKOV = re.compile(r"\s*+MARKOV\s++\d++ # nbr Nodes\s[\d\s]++# nbr Factors")
_AGRUM_FACTOR = re.compile(r"^\d++ # \{([\d, ]*+)\}", re.MULTILINE)


class _Words:
    """The words of a file, to be taken in order."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path = path
        self.commented = read_text(path, encoding)
        self.text = re.sub(r"#.*", "", self.commented)
        self.words = self.text.split()
        self.taken = 0

    def error(self, message: str, back: int = 1) -> InputError:
        words = re.finditer(r"\S+", self.text)
        word = next(itertools.islice(words, max(self.taken - back, 0), None), None)
        offset = word.start() if word else len(self.text)
        return InputError(f"{Locator(self.path, self.text)(offset)}: {message}")

    def take(self, count: int, what: str) -> list[str]:
        if self.taken + count > len(self.words):
            self.taken = len(self.words)
            raise self.error(f"the file ends before {what}; copy it again, whole", back=0)
        self.taken += count
        return self.words[self.taken - count : self.taken]

    def integer(self, what: str, low: int = 0, high: int = 10**18) -> int:
        (word,) = self.take(1, what)
        if not (word.isdecimal() and len(word) < 20 and low <= int(word) <= high):
            limits = f"from {low} to {high:,}" if high < 10**18 else f"of at least {low}"
            raise self.error(f"expected {what}, a whole number {limits}, but found {word!r}")
        return int(word)

    def values(self, count: int, what: str, *, may_be_blank: bool) -> NDArray[np.float64]:
        words = self.take(count, f"the end of {what}")
        if may_be_blank and all(map(is_undefined, words)):
            return np.zeros(count)
        values = np.fromiter(map(_number, words), np.float64, count)
        if not (good := np.isfinite(values) & (values >= 0)).all():
            at = int(good.argmin())
            raise self.error(
                f"entry {at + 1} of {what} is {words[at]!r}; give a finite number, 0 or more",
                back=count - at,
            )
        return values

    def finish(self) -> None:
        if self.taken < len(self.words):
            raise self.error("expected the end of the file; check the counts above", back=0)


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return math.nan


def read_uai(path: Path, encoding: str | None = None) -> Model:
    words = _Words(path, encoding)
    (kind,) = words.take(1, "the word BAYES or MARKOV")
    if kind.upper() not in ("BAYES", "MARKOV"):
        raise words.error(f"expected BAYES or MARKOV, but found {kind!r}")
    sizes, room = [], MAX_STATES
    for index in range(words.integer("the number of variables")):
        sizes.append(words.integer(f"the size of variable {index}", 1, room))
        room -= sizes[-1]
    scopes = []
    for index in range(words.integer("the number of tables")):
        count = words.integer(f"the number of variables of table {index}", 0, len(sizes))
        scopes.append(
            [words.integer(f"a variable of table {index}", 0, len(sizes) - 1) for _ in range(count)]
        )
        if len(set(scopes[-1])) < count:
            raise words.error(f"table {index} names a variable twice; name it once")
    variables = {str(v): Variable(str(v), tuple(map(str, range(n)))) for v, n in enumerate(sizes)}
    tables, is_bayesian, room = [], kind.upper() == "BAYES", MAX_CELLS
    for index, scope in enumerate(scopes):
        count = words.integer(f"the length of table {index}")
        needed = math.prod(sizes[variable] for variable in scope)
        if is_bayesian and count == 0 and needed <= room:
            values, room = np.zeros(needed), room - needed
        elif count == needed:
            values = words.values(count, f"table {index}", may_be_blank=is_bayesian)
        else:
            shape = " x ".join(str(sizes[variable]) for variable in scope) or "1"
            raise words.error(
                f"table {index} declares {count:,} entries; its variables need {shape}"
            )
        tables.append(DenseValuation(f"table_{index}", tuple(map(str, scope)), values))
    words.finish()
    model = _in_uai_order(path, words.commented, Model(variables, tables), is_bayesian)
    if is_bayesian:
        _settle_blank_rows(path, model)
    return model


def _in_uai_order(path: Path, text: str, model: Model, is_bayesian: bool) -> Model:
    """With each table's variables listed as its numbers really run: the last fastest."""
    tables = model.valuations
    signed = _AGRUM_BAYES.match(text)
    if signed and signed[1].count("\n") == len(tables):
        scopes = [(*table.variables[-2::-1], *table.variables[-1:]) for table in tables]
    elif _AGRUM_MARKOV.match(text):
        # Only the comment before a table's numbers has its variables in their order.
        scopes = [tuple(re.findall(r"\d+", own)[::-1]) for own in _AGRUM_FACTOR.findall(text)]
        if list(map(sorted, scopes)) != [sorted(table.variables) for table in tables]:
            raise InputError(
                f"{path}: pyAgrum wrote this file, and the comments that give its tables' order "
                "are missing; write it again"
            )
    else:
        return _in_pgmpy_order(path, model) if is_bayesian else model
    pairs = list(zip(tables, scopes, strict=True))
    warn_of_agrum_order(path, [table.name for table, scope in pairs if table.variables != scope])
    return Model(model.variables, [dataclasses.replace(t, variables=scope) for t, scope in pairs])


def _in_pgmpy_order(path: Path, model: Model) -> Model:
    """pgmpy writes the child slowest. It shows if the rows sum to one (or zero) only that way."""

    def sizes(table: DenseValuation) -> list[int]:
        return [n for v in table.variables if (n := len(model.variables[v].states)) > 1]

    def is_conditional(table: DenseValuation) -> bool:
        width = len(model.variables[table.variables[-1]].states) if table.variables else 1
        with np.errstate(over="ignore"):
            sums = table.values.reshape(-1, width).sum(axis=1)
        return bool(((abs(sums - 1) <= ROW_TOLERANCE / 10) | (sums == 0)).all())

    if all(map(is_conditional, model.valuations)):
        return model
    turned = [
        dataclasses.replace(table, values=table.values.reshape(sizes(table)[::-1]).T.ravel())
        for table in model.valuations
    ]
    if not all(map(is_conditional, turned)):
        return model
    warn(
        f"{path}: its rows sum to one only with the child changing slowest, as pgmpy writes them, "
        "and were read so; other programs misread them, so prefer .bif"
    )
    return Model(model.variables, turned)


def _settle_blank_rows(path: Path, model: Model) -> None:
    """A table of zeros is a placeholder. Rows of zeros stay, since they may encode evidence."""
    placeholders, zeros = list[BlankRows](), list[BlankRows]()
    for table in (table for table in model.valuations if table.variables):
        width = len(model.variables[table.variables[-1]].states)
        if (rows := is_blank(table.values.reshape(-1, width))).all():
            table.values[:] = 1 / width
        if rows.any():
            (placeholders if rows.all() else zeros).append(BlankRows(str(path), table, rows))
    for blanks, assumption in (
        (placeholders, "was taken as uniform"),
        (zeros, "was taken to rule out those states of its parents"),
    ):
        warn_of_blank_rows(model.variables, model.valuations, blanks, assumption)


def read_uai_evidence(path: Path) -> dict[str, str]:
    words = _Words(path)
    # Older files begin with a count of samples, which makes the count of words even.
    if len(words.words) % 2 == 0 and words.integer("the number of samples") != 1:
        raise words.error(
            "expected one sample: a count, then that many variables with their states"
        )
    evidence: dict[str, str] = {}
    for _ in range(words.integer("the number of observed variables")):
        variable, state = str(words.integer("a variable")), str(words.integer("its state"))
        if evidence.setdefault(variable, state) != state:
            raise words.error(f"variable {variable} is observed in two states; remove one")
    words.finish()
    return evidence


def write_uai(export: Export, path: Path) -> None:
    write_lines(path, _lines(*export.model("UAI")))


def _lines(model: Model, conditional: Collection[str]) -> Iterator[str]:
    variables, tables = list(model.variables.values()), list(model.valuations)
    numbers = {variable.name: number for number, variable in enumerate(variables)}
    labels = [(v.name, *v.states) for v in variables]
    numbered = [(str(n), *map(str, range(len(v.states)))) for n, v in enumerate(variables)]
    ranged = [variable.name for variable in variables if variable.matcher.intervals]
    if labels != numbered or ranged:
        warn(
            "UAI has no names: variables and states were numbered from 0, in their order"
            + (f", and the intervals of {listing(ranged)} were lost" if ranged else "")
        )
    if bayesian := len(conditional) == len(tables):
        tables.sort(key=lambda table: numbers[table.variables[-1]])  # As some readers expect.
    yield "BAYES" if bayesian else "MARKOV"
    yield str(len(variables))
    yield " ".join(str(len(variable.states)) for variable in variables)
    yield str(len(tables))
    for table in tables:
        yield " ".join(map(str, [len(table.variables), *map(numbers.get, table.variables)]))
    for table in tables:
        yield f"\n{table.values.size}"
        width = len(model.variables[table.variables[-1]].states) if table.variables else 1
        for row in table.values.reshape(-1, width):
            yield " ".join(map(repr, row.tolist()))
