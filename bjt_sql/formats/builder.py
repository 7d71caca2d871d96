"""Putting a Bayesian network together from the nodes and tables that a reader has parsed."""

import dataclasses
import graphlib
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bjt_sql.errors import InputError, did_you_mean, errors_at, some_names, warn
from bjt_sql.formats.blank_rows import BlankRows, describe_row, warn_of_blank_rows
from bjt_sql.formats.numeric_states import with_intervals
from bjt_sql.model.intervals import Interval
from bjt_sql.model.valuations import DenseValuation, Model
from bjt_sql.model.variables import Variable, declare

# The most cells that a network's dense tables may have in all.
MAX_CELLS = 100_000_000
# The most states in all that a file may declare by a mere count, without listing them.
MAX_STATES = 10_000_000
# How far from one a conditional table's row may sum, and still count as a rounded distribution.
ROW_TOLERANCE = 0.01
# The words that C, R and Netica write for a number that is not there.
_UNDEFINED = re.compile(r"[+-]?nan(\(ind\))?|na|[*?]|@undef|@imposs", re.IGNORECASE)


def count_configurations(variables: Sequence[Variable]) -> int:
    """Return the product of the variables' numbers of states."""
    return math.prod(len(variable.states) for variable in variables)


def is_undefined(word: str) -> bool:
    """Whether a word marks a missing number, as `nan`, `NA`, `*` and `@undef` do."""
    return _UNDEFINED.fullmatch(word) is not None


def parse_numbers(words: Sequence[str]) -> list[float]:
    """Convert words to floats, with NaN for each that is undefined.

    Any other word that is no number raises float's ValueError, whose message quotes it.
    """
    try:
        return list(map(float, words))
    except ValueError:
        return [math.nan if is_undefined(word) else float(word) for word in words]


def is_blank(rows: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Return for each row whether it has only zeros and undefined numbers."""
    return np.asarray(((rows == 0) | np.isnan(rows)).all(axis=1))


def conditional_table(
    location: str, child: Variable, parents: Sequence[Variable], rows: NDArray[np.float64]
) -> DenseValuation:
    """Return the child's valuation, with each row divided by its sum.

    `rows` has a row for each configuration of the parents. One that is all zeros, or has a negative
    or non-finite number, raises InputError. A sum that is far from one gives a warning.
    """

    def culprit(row: np.intp) -> str:
        """Return the start of a message about this row."""
        return f"{location}: {describe_row(parents, int(row))} of {child.name!r}"

    with np.errstate(over="ignore", invalid="ignore"):
        sums = rows.sum(axis=1)
    is_valid = np.isfinite(sums) & (rows.min(axis=1) >= 0)
    if not is_valid.all():
        raise InputError(
            f"{culprit(is_valid.argmin())} has a negative or non-finite number; correct it"
        )
    if not sums.all():
        raise InputError(f"{culprit(sums.argmin())} is all zeros; give it a distribution")
    worst = np.abs(sums - 1).argmax()
    if abs(sums[worst] - 1) > ROW_TOLERANCE + 1e-12:
        warn(f"{culprit(worst)} sums to {sums[worst]:.6g}; the table's rows were normalised")
    names = (*(parent.name for parent in parents), child.name)
    return DenseValuation(child.name, names, (rows / sums[:, None]).ravel())


def warn_of_agrum_order(path: Path, tables: Sequence[str]) -> None:
    """Warn that these tables, if there are any, were read in pyAgrum's order of numbers.

    The order may be wrong: a file that pyAgrum only read and wrote again has the usual one.
    """
    if tables:
        warn(
            f"{path}: pyAgrum wrote this file, so the tables of {some_names(tables)} were read in "
            "its order, with the first variable given changing fastest; other programs misread "
            "them, so prefer .bifxml"
        )


class Builder:
    """Collects and checks the nodes and tables of a Bayesian network, and makes a `Model` of them.

    A reader declares the variables, adds a table for each, and calls `finish`. `origin` names the
    file or object. Each `location` starts a message, as in "asia.bif, line 3, column 1".
    """

    def __init__(self, origin: Path | str) -> None:
        self.origin = str(origin)
        self.variables: dict[str, Variable] = {}
        self._tables: dict[str, DenseValuation] = {}
        self._blanks: list[BlankRows] = []
        self._cells = 0

    def unsupported_node(self, location: str, name: str, node_type: str) -> InputError:
        """Return the error to raise for a node that is no discrete chance node."""
        is_diagram = node_type in ("decision", "utility", "mau")
        model = "an influence diagram" if is_diagram else "this model"
        return InputError(
            f"{location}: {name!r} is a {node_type} node, so {model} cannot be read; "
            "only networks of discrete chance nodes can"
        )

    def declare(
        self, location: str, name: str, states: Sequence[object], intervals: Sequence[Interval] = ()
    ) -> None:
        """Add a variable with these states, and with any intervals that they stand for."""
        with errors_at(location):
            if not name or name in self.variables:
                raise InputError(f"node {name!r} needs a name of its own; give it one")
            self.variables[name] = with_intervals(declare(name, states), intervals)

    def find_variables(self, location: str, names: Sequence[str]) -> list[Variable]:
        """Return the variables that a table names. Each must be declared, and named only once."""
        for name in names:
            if name not in self.variables:
                raise InputError(
                    f"{location}: {name!r} is not declared; {did_you_mean(name, self.variables)}"
                )
        if len(set(names)) < len(names):
            raise InputError(
                f"{location}: the table of {names[0]!r} names a node twice; name it once"
            )
        return [self.variables[name] for name in names]

    def parse_cells(
        self, location: str, name: str, words: Sequence[str], count: int
    ) -> NDArray[np.float64]:
        """Parse the table of the node `name` into a flat array, which must have `count` numbers."""
        if len(words) != count:
            raise InputError(
                f"{location}: the table of {name!r} has {len(words):,} numbers; give {count:,}"
            )
        try:
            return np.array(parse_numbers(words), np.float64)
        except ValueError as error:
            word = str(error).partition(": ")[2]
            raise InputError(
                f"{location}: in the table of {name!r}, {word} is not a number; correct it"
            ) from error

    def add_words(
        self,
        location: str,
        names: Sequence[str],
        words: Sequence[str],
        *,
        child_slowest: bool = False,
    ) -> None:
        """Add a conditional table from the text of its numbers, or a blank one if there are none.

        `names` are the child and then its parents, of which the last changes fastest. The child
        changes faster still, unless `child_slowest`.
        """
        child, *parents = family = self.find_variables(location, names)
        if not words:
            self.add_blank(location, child, parents)
            return
        cells = self.parse_cells(location, child.name, words, count_configurations(family))
        width = len(child.states)
        rows = cells.reshape(width, -1).T if child_slowest else cells.reshape(-1, width)
        self.add_table(location, child, parents, rows)

    def add_blank(self, location: str, child: Variable, parents: Sequence[Variable]) -> None:
        """Add a table of blank rows, for a node whose parents are given but not its numbers."""
        height = count_configurations(parents)
        self.reserve(location, height * len(child.states))
        self.add_table(location, child, parents, np.zeros((height, len(child.states))))

    def reserve(self, location: str, cells: int) -> None:
        """Count cells before they are allocated, and raise InputError past MAX_CELLS in all."""
        self._cells += cells
        if self._cells > MAX_CELLS:
            raise InputError(
                f"{location}: the tables have over {MAX_CELLS:,} cells; use sparse tables instead"
            )

    def add_table(
        self, location: str, child: Variable, parents: Sequence[Variable], rows: NDArray[np.float64]
    ) -> None:
        """Add the child's table, which has a row for each configuration of the parents.

        Rows are normalised. Blank ones are made uniform, and noted for the warning of `finish`.
        """
        if child.name in self._tables:
            raise InputError(f"{location}: {child.name!r} has a second table; remove one")
        blank = is_blank(rows)
        if blank.any():
            rows = np.where(blank[:, None], 1 / len(child.states), rows)
        table = conditional_table(location, child, parents, rows)
        if blank.any():
            table = dataclasses.replace(table, assumed=blank)
            self._blanks.append(BlankRows(location, table, blank))
        self._tables[child.name] = table

    def finish(self, *, is_whole: bool = False) -> Model:
        """Return the model, after checking for missing tables and cycles and warning of blank rows.

        `is_whole` says that the file cannot have been cut off. A node without a table is then a
        root with a blank one, and no error.
        """
        path, variables, tables = self.origin, self.variables, self._tables
        if not variables:
            raise InputError(f"{path}: declares no variables; check that it is a model")
        # A structure without any numbers has no reason to list its roots' tables.
        is_structure = sum(blank.rows.all() for blank in self._blanks) == len(tables)
        mentioned = {name for table in tables.values() for name in table.variables}
        for name in [name for name in variables if name not in tables]:
            if not (is_whole or (is_structure and name in mentioned)):
                raise InputError(
                    f"{path}: variable {name!r} has no table; add one (is the file cut off?)"
                )
            self.add_blank(path, variables[name], [])
        try:
            graphlib.TopologicalSorter({n: t.variables[:-1] for n, t in tables.items()}).prepare()
        except graphlib.CycleError as error:
            cycle = " -> ".join(error.args[1])
            raise InputError(f"{path}: the parents form a cycle, {cycle}; remove an arc") from error
        warn_of_blank_rows(variables, tables.values(), self._blanks)
        return Model(variables, [tables[name] for name in variables])
