"""Putting a Bayesian network together from the nodes and tables that a reader has parsed."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bjt_sql.errors import InputError, nearest, within
from bjt_sql.io.formats.conditionals import MAX_CELLS, bayesian_network, conditional
from bjt_sql.model.valuations import DenseValuation, Model
from bjt_sql.model.variables import Variable, declare


class Builder:
    """`place` is how an error names the part of the file that is being read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.variables: dict[str, Variable] = {}
        self._tables: dict[str, DenseValuation] = {}
        self._cells = 0

    def refuse(self, place: str, name: str, kind: str) -> InputError:
        model = "an influence diagram" if kind in ("decision", "utility", "mau") else "this model"
        return InputError(
            f"{place}: {name!r} is a {kind} node, so {model} cannot be read; "
            "only networks of discrete chance nodes can"
        )

    def declare(self, place: str, name: str, states: Sequence[str]) -> None:
        with within(place):
            if not name or name in self.variables:
                raise InputError(f"node {name!r} needs a name of its own; give it one")
            self.variables[name] = declare(name, states)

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
            return np.fromiter(map(float, words), np.float64, count)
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
        cells = self.numbers(place, child.name, words, math.prod(len(v.states) for v in family))
        width = len(child.states)
        rows = cells.reshape(width, -1).T if child_slowest else cells.reshape(-1, width)
        self.add(place, child, parents, rows)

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
        self._tables[child.name] = conditional(child, parents, rows, lambda: place)

    def model(self) -> Model:
        return bayesian_network(self.path, self.variables, self._tables)
