"""Putting a Bayesian network together from the nodes and tables that a reader has parsed."""

import dataclasses
import graphlib
import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bjt_sql.errors import InputError, listing, nearest, warn, within
from bjt_sql.formats.blank_rows import BlankRows, describe_row, warn_of_blank_rows
from bjt_sql.formats.numeric_states import with_intervals
from bjt_sql.model.intervals import Interval
from bjt_sql.model.valuations import DenseValuation, Model
from bjt_sql.model.variables import Variable, declare

MAX_CELLS = 100_000_000
MAX_STATES = 10_000_000
ROW_TOLERANCE = 0.01
# As C, R and Netica write a number that is not there.
_UNDEFINED = re.compile(r"[+-]?nan(\(ind\))?|na|[*?]|@undef|@imposs", re.IGNORECASE)


def is_undefined(word: str) -> bool:
    return _UNDEFINED.fullmatch(word) is not None


def parse_numbers(words: Sequence[str]) -> list[float]:
    """With NaN for an undefined one. A ValueError holds the word that is no number."""
    try:
        return list(map(float, words))
    except ValueError:
        return [math.nan if is_undefined(word) else float(word) for word in words]


def is_blank(rows: NDArray[np.float64]) -> NDArray[np.bool_]:
    """For each row, whether it has only zeros and undefined numbers."""
    return np.asarray(((rows == 0) | np.isnan(rows)).all(axis=1))


def conditional(
    place: str, child: Variable, parents: Sequence[Variable], rows: NDArray[np.float64]
) -> DenseValuation:
    """Normalise a table that has one row for each configuration of the parents."""

    def culprit(row: np.intp) -> str:
        return f"{place}: {describe_row(parents, int(row))} of {child.name!r}"

    with np.errstate(over="ignore", invalid="ignore"):
        sums = rows.sum(axis=1)
    if not (good := np.isfinite(sums) & (rows.min(axis=1) >= 0)).all():
        raise InputError(
            f"{culprit(good.argmin())} has a negative or non-finite number; correct it"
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
            f"{path}: pyAgrum wrote this file, so the tables of {listing(tables)} were read in its "
            "order, with the first variable given changing fastest; other programs misread them, "
            "so prefer .bifxml"
        )


class Builder:
    """`place` is how an error names the part of the file that is being read."""

    def __init__(self, origin: Path | str) -> None:
        self.origin = str(origin)
        self.variables: dict[str, Variable] = {}
        self._tables: dict[str, DenseValuation] = {}
        self._blanks: list[BlankRows] = []
        self._cells = 0

    def refuse(self, place: str, name: str, kind: str) -> InputError:
        model = "an influence diagram" if kind in ("decision", "utility", "mau") else "this model"
        return InputError(
            f"{place}: {name!r} is a {kind} node, so {model} cannot be read; "
            "only networks of discrete chance nodes can"
        )

    def declare(
        self, place: str, name: str, states: Sequence[object], intervals: Sequence[Interval] = ()
    ) -> None:
        with within(place):
            if not name or name in self.variables:
                raise InputError(f"node {name!r} needs a name of its own; give it one")
            self.variables[name] = with_intervals(declare(name, states), intervals)

    def family(self, place: str, names: Sequence[str]) -> list[Variable]:
        for name in names:
            if name not in self.variables:
                raise InputError(
                    f"{place}: {name!r} is not declared; {nearest(name, self.variables)}"
                )
        if len(set(names)) < len(names):
            raise InputError(f"{place}: the table of {names[0]!r} names a node twice; name it once")
        return [self.variables[name] for name in names]

    def numbers(
        self, place: str, name: str, words: Sequence[str], count: int
    ) -> NDArray[np.float64]:
        if len(words) != count:
            raise InputError(
                f"{place}: the table of {name!r} has {len(words):,} numbers; give {count:,}"
            )
        try:
            return np.array(parse_numbers(words), np.float64)
        except ValueError as error:
            word = str(error).partition(": ")[2]
            raise InputError(
                f"{place}: in the table of {name!r}, {word} is not a number; correct it"
            ) from error

    def add_words(
        self, place: str, names: Sequence[str], words: Sequence[str], *, child_slowest: bool = False
    ) -> None:
        """`names` are the child and then its parents, of which the last changes fastest."""
        child, *parents = family = self.family(place, names)
        if not words:
            self.add_blank(place, child, parents)
            return
        cells = self.numbers(place, child.name, words, math.prod(len(v.states) for v in family))
        width = len(child.states)
        rows = cells.reshape(width, -1).T if child_slowest else cells.reshape(-1, width)
        self.add(place, child, parents, rows)

    def add_blank(self, place: str, child: Variable, parents: Sequence[Variable]) -> None:
        """For a node that has only its place in the structure."""
        height = math.prod(len(parent.states) for parent in parents)
        self.reserve(place, height * len(child.states))
        self.add(place, child, parents, np.zeros((height, len(child.states))))

    def reserve(self, place: str, cells: int) -> None:
        self._cells += cells
        if self._cells > MAX_CELLS:
            raise InputError(
                f"{place}: the tables have over {MAX_CELLS:,} cells; use sparse tables instead"
            )

    def add(
        self, place: str, child: Variable, parents: Sequence[Variable], rows: NDArray[np.float64]
    ) -> None:
        if child.name in self._tables:
            raise InputError(f"{place}: {child.name!r} has a second table; remove one")
        if (blank := is_blank(rows)).any():
            rows = np.where(blank[:, None], 1 / len(child.states), rows)
        table = self._tables[child.name] = conditional(place, child, parents, rows)
        if blank.any():
            table = self._tables[child.name] = dataclasses.replace(table, assumed=blank)
            self._blanks.append(BlankRows(place, table, blank))

    def model(self, *, is_whole: bool = False) -> Model:
        """With `is_whole`, the file was not cut off, so a node without a table is a blank root."""
        path, variables, tables = self.origin, self.variables, self._tables
        if not variables:
            raise InputError(f"{path}: declares no variables; check that it is a model")
        # A structure without any numbers has no reason to list its roots' tables.
        is_structure = sum(blank.rows.all() for blank in self._blanks) == len(tables)
        roots = {name for table in tables.values() for name in table.variables if is_structure}
        for name in [name for name in variables if name not in tables]:
            if not (is_whole or name in roots):
                raise InputError(
                    f"{path}: variable {name!r} has no table; add one (is the file cut off?)"
                )
            self.add_blank(path, variables[name], [])
        try:
            graphlib.TopologicalSorter({n: t.variables[:-1] for n, t in tables.items()}).prepare()
        except graphlib.CycleError as error:
            cycle = " -> ".join(error.args[1])
            raise InputError(f"{path}: the parents form a cycle, {cycle}; remove an arc") from error
        warn_of_blank_rows(variables, tables.values(), self._blanks, "was taken as uniform")
        return Model(variables, [tables[name] for name in variables])
