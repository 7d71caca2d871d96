"""The model and evidence formats of the UAI inference competitions."""

import dataclasses
import itertools
import math
import re
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bjt_sql.errors import InputError, some_names, warn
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

# aGrUM does not sign a UAI file, but these patterns know it by the comments that it writes.
_AGRUM_BAYES = re.compile(r"\s*+BAYES\s++(?:[\d ]++\n){3}((?:\d++(?: \d++)++   # .*+\n)++)\n")
_AGRUM_MARKOV = re.compile(r"\s*+MARKOV\s++\d++ # nbr Nodes\s[\d\s]++# nbr Factors")
_AGRUM_FACTOR = re.compile(r"^\d++ # \{([\d, ]*+)\}", re.MULTILINE)


class _Words:
    """The words of a file without its comments, to be taken in order.

    A method's `what` describes the expected words for an error message.
    """

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path = path
        self.with_comments = read_text(path, encoding)
        self.text = re.sub(r"#.*", "", self.with_comments)
        self.words = self.text.split()
        self.taken = 0

    def error(self, message: str, back: int = 1) -> InputError:
        """Return the error to raise, located `back` words before the next one to be taken."""
        words = re.finditer(r"\S+", self.text)
        word = next(itertools.islice(words, max(self.taken - back, 0), None), None)
        offset = word.start() if word else len(self.text)
        return InputError(f"{Locator(self.path, self.text)(offset)}: {message}")

    def take(self, count: int, what: str) -> list[str]:
        """Take the next `count` words, or raise InputError if the file ends first."""
        if self.taken + count > len(self.words):
            self.taken = len(self.words)
            raise self.error(f"the file ends before {what}; copy it again, whole", back=0)
        self.taken += count
        return self.words[self.taken - count : self.taken]

    def take_integer(self, what: str, low: int = 0, high: int = 10**18) -> int:
        """Take a whole number, which must be from `low` to `high`."""
        (word,) = self.take(1, what)
        if not (word.isdecimal() and len(word) < 20 and low <= int(word) <= high):
            limits = f"from {low} to {high:,}" if high < 10**18 else f"of at least {low}"
            raise self.error(f"expected {what}, a whole number {limits}, but found {word!r}")
        return int(word)

    def take_values(self, count: int, what: str, *, may_be_blank: bool) -> NDArray[np.float64]:
        """Take `count` finite numbers of 0 or more.

        With `may_be_blank`, words that are all undefined give zeros.
        """
        words = self.take(count, f"the end of {what}")
        if may_be_blank and all(map(is_undefined, words)):
            return np.zeros(count)
        values = np.fromiter(map(_number_or_nan, words), np.float64, count)
        is_valid = np.isfinite(values) & (values >= 0)
        if not is_valid.all():
            index = int(is_valid.argmin())
            raise self.error(
                f"entry {index + 1} of {what} is {words[index]!r}; give a finite number, 0 or more",
                back=count - index,
            )
        return values

    def expect_end(self) -> None:
        """Raise InputError if any word has not been taken."""
        if self.taken < len(self.words):
            raise self.error("expected the end of the file; check the counts above", back=0)


def _number_or_nan(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return math.nan


def read_uai(path: Path, encoding: str | None = None) -> Model:
    """Read a UAI model. Variables and states are named "0", "1", ..., and tables "table_0", ..."""
    words = _Words(path, encoding)
    (network_type,) = words.take(1, "the word BAYES or MARKOV")
    if network_type.upper() not in ("BAYES", "MARKOV"):
        raise words.error(f"expected BAYES or MARKOV, but found {network_type!r}")
    sizes = []
    states_left = MAX_STATES
    for index in range(words.take_integer("the number of variables")):
        sizes.append(words.take_integer(f"the size of variable {index}", 1, states_left))
        states_left -= sizes[-1]
    scopes = []
    for index in range(words.take_integer("the number of tables")):
        count = words.take_integer(f"the number of variables of table {index}", 0, len(sizes))
        what = f"a variable of table {index}"
        scopes.append([words.take_integer(what, 0, len(sizes) - 1) for _ in range(count)])
        if len(set(scopes[-1])) < count:
            raise words.error(f"table {index} names a variable twice; name it once")
    variables = {str(v): Variable(str(v), tuple(map(str, range(n)))) for v, n in enumerate(sizes)}
    is_bayesian = network_type.upper() == "BAYES"
    tables = []
    blank_cells_left = MAX_CELLS
    for index, scope in enumerate(scopes):
        count = words.take_integer(f"the length of table {index}")
        needed = math.prod(sizes[variable] for variable in scope)
        if is_bayesian and count == 0 and needed <= blank_cells_left:
            values = np.zeros(needed)
            blank_cells_left -= needed
        elif count == needed:
            values = words.take_values(count, f"table {index}", may_be_blank=is_bayesian)
        else:
            shape = " x ".join(str(sizes[variable]) for variable in scope) or "1"
            raise words.error(
                f"table {index} declares {count:,} entries; its variables need {shape}"
            )
        tables.append(DenseValuation(f"table_{index}", tuple(map(str, scope)), values))
    words.expect_end()
    model = _in_uai_order(path, words.with_comments, Model(variables, tables), is_bayesian)
    if is_bayesian:
        _settle_blank_rows(path, model)
    return model


def _as_rows(model: Model, table: DenseValuation) -> NDArray[np.float64]:
    """Return a table's values with a column for each state of its last variable."""
    width = len(model.variables[table.variables[-1]].states) if table.variables else 1
    return table.values.reshape(-1, width)


def _in_uai_order(path: Path, text: str, model: Model, is_bayesian: bool) -> Model:
    """Return the model with each table's last variable changing fastest, as the format requires.

    pyAgrum and pgmpy write the numbers in other orders, which are undone with a warning. `text` is
    the file with its comments, by which pyAgrum is known.
    """
    tables = model.valuations
    agrum_scopes = _AGRUM_BAYES.match(text)
    if agrum_scopes and agrum_scopes[1].count("\n") == len(tables):
        scopes = [(*table.variables[-2::-1], *table.variables[-1:]) for table in tables]
    elif _AGRUM_MARKOV.match(text):
        # Only the comment before a table's numbers has its variables in their order.
        comments = _AGRUM_FACTOR.findall(text)
        scopes = [tuple(re.findall(r"\d+", comment)[::-1]) for comment in comments]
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
    """Return the model with its tables transposed if pgmpy seems to have written them.

    pgmpy writes the child slowest. That shows if all rows sum to one (or zero) only when read so.
    """

    def sizes(table: DenseValuation) -> list[int]:
        """Return the number of states of each of the table's variables that has several."""
        return [n for v in table.variables if (n := len(model.variables[v].states)) > 1]

    def is_conditional(table: DenseValuation) -> bool:
        """Whether each row over the table's last variable sums to about one, or to zero."""
        with np.errstate(over="ignore"):
            sums = _as_rows(model, table).sum(axis=1)
        return bool(((abs(sums - 1) <= ROW_TOLERANCE / 10) | (sums == 0)).all())

    if all(map(is_conditional, model.valuations)):
        return model
    transposed = [
        dataclasses.replace(table, values=table.values.reshape(sizes(table)[::-1]).T.ravel())
        for table in model.valuations
    ]
    if not all(map(is_conditional, transposed)):
        return model
    warn(
        f"{path}: its rows sum to one only with the child changing slowest, as pgmpy writes them, "
        "and were read so; other programs misread them, so prefer .bif"
    )
    return Model(model.variables, transposed)


def _settle_blank_rows(path: Path, model: Model) -> None:
    """Make each table that is all zeros uniform, in place, and warn of blank rows.

    Such a table is a placeholder. Rows of zeros in other tables stay, as they may encode evidence.
    """
    placeholders, zeros = list[BlankRows](), list[BlankRows]()
    for table in (table for table in model.valuations if table.variables):
        rows = _as_rows(model, table)
        blank = is_blank(rows)
        if blank.all():
            table.values[:] = 1 / rows.shape[1]
            placeholders.append(BlankRows(str(path), table, blank))
        elif blank.any():
            zeros.append(BlankRows(str(path), table, blank))
    warn_of_blank_rows(model.variables, model.valuations, placeholders)
    assumption = "was taken to rule out those states of its parents"
    warn_of_blank_rows(model.variables, model.valuations, zeros, assumption)


def read_uai_evidence(path: Path) -> dict[str, str]:
    """Read a UAI `.evid` file: the number of each observed variable and of its state, as text."""
    words = _Words(path)
    # Older files begin with a count of samples, which makes the count of words even.
    if len(words.words) % 2 == 0 and words.take_integer("the number of samples") != 1:
        raise words.error(
            "expected one sample: a count, then that many variables with their states"
        )
    evidence: dict[str, str] = {}
    for _ in range(words.take_integer("the number of observed variables")):
        variable = str(words.take_integer("a variable"))
        state = str(words.take_integer("its state"))
        if evidence.setdefault(variable, state) != state:
            raise words.error(f"variable {variable} is observed in two states; remove one")
    words.expect_end()
    return evidence


def write_uai(export: Export, path: Path) -> None:
    """Write the network as a UAI model, with a warning if that loses names or intervals."""
    write_lines(path, _uai_lines(*export.model("UAI")))


def _uai_lines(model: Model, conditional: Collection[str]) -> Iterator[str]:
    """Yield the lines of a UAI file: BAYES if `conditional` names every table, or else MARKOV."""
    variables, tables = list(model.variables.values()), list(model.valuations)
    numbers = {variable.name: number for number, variable in enumerate(variables)}
    labels = [(v.name, *v.states) for v in variables]
    numbered = [(str(n), *map(str, range(len(v.states)))) for n, v in enumerate(variables)]
    numeric = [variable.name for variable in variables if variable.matcher.intervals]
    if labels != numbered or numeric:
        warn(
            "UAI has no names: variables and states were numbered from 0, in their order"
            + (f", and the intervals of {some_names(numeric)} were lost" if numeric else "")
        )
    is_bayesian = len(conditional) == len(tables)
    if is_bayesian:  # Some readers expect the tables in the order of their children.
        tables.sort(key=lambda table: numbers[table.variables[-1]])
    yield "BAYES" if is_bayesian else "MARKOV"
    yield str(len(variables))
    yield " ".join(str(len(variable.states)) for variable in variables)
    yield str(len(tables))
    for table in tables:
        yield " ".join(map(str, [len(table.variables), *map(numbers.get, table.variables)]))
    for table in tables:
        yield f"\n{table.values.size}"
        for row in _as_rows(model, table):
            yield " ".join(map(repr, row.tolist()))
