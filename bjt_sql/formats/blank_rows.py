"""Rows of a conditional table that hold no distribution, and whether they can occur."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bjt_sql.errors import some_names, warn
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable

# Past these limits, some zeros are overlooked. That may cost a needless warning, never a lost one.
_MOST_ANCESTORS = 200  # Tables that are consulted for one family.
_MOST_CELLS = 1 << 20  # Cells of one combination.
_MOST_VARIABLES = 30  # Variables of one combination.

_Support = tuple[tuple[str, ...], NDArray[np.bool_]]
"""Some variables, and an array with an axis for each that says which configurations can occur."""


@dataclass(frozen=True)
class BlankRows:
    """The blank rows of one conditional table, and the location that a warning about them names."""

    location: str
    table: DenseValuation
    rows: NDArray[np.bool_]
    """For each configuration of the parents, whether its row is all zeros or undefined."""


def describe_row(parents: Sequence[Variable], row: int) -> str:
    """Name a row for a message by its parents' states: "the row (yes, low)", or "the table"."""
    states = []
    for parent in reversed(parents):
        row, code = divmod(row, len(parent.states))
        states.append(parent.states[code])
    return f"the row ({', '.join(reversed(states))})" if parents else "the table"


def warn_of_blank_rows(
    variables: Mapping[str, Variable],
    tables: Iterable[DenseValuation],
    blanks: Iterable[BlankRows],
    assumption: str = "was taken as uniform",
) -> None:
    """Give one warning for all the blank rows whose parents' states can occur.

    The other blank rows change no answer. `tables` are all those of the network, whose zeros say
    what can occur. `assumption` tells the user what was done with the rows.
    """
    with_zeros = _tables_with_zeros(tables)
    reachable = []  # An entry has a table's blanks, the first that can occur, and their count.
    for blank in blanks:
        rows = blank.rows
        if not rows.all():
            rows = rows & _possible_rows(variables, with_zeros, blank.table.variables[:-1])
        if rows.any():
            reachable.append((blank, int(rows.argmax()), int(rows.sum())))
    if not reachable:
        return
    first, row, count = reachable[0]
    *parents, child = (variables[name] for name in first.table.variables)
    is_whole = bool(first.rows.all())
    culprit = describe_row([] if is_whole else parents, row)
    rest = reachable[1:] if is_whole or count == 1 else reachable
    others = [blank.table.variables[-1] for blank, _, _ in rest]
    warn(
        f"{first.location}: {culprit} of {child.name!r} is all zeros or not given, and {assumption}"
        + (f", as were other rows of {some_names(others)}" if others else "")
        + "; give the probabilities, or learn them with `fit`"
    )


def warn_of_reached_rows(
    variables: Mapping[str, Variable], tables: Sequence[DenseValuation], do: Mapping[str, str]
) -> None:
    """Warn of blank rows that can occur only under an intervention, and so had no warning yet.

    `do` maps each variable that is set to its state.
    """
    blanks = [(t, t.assumed) for t in tables if t.assumed is not None and t.variables[-1] not in do]
    if not blanks:
        return
    with_zeros = _tables_with_zeros(tables)
    certain = []
    for name, state in do.items():
        states = np.array([one == state for one in variables[name].states], np.float64)
        certain.append(DenseValuation(name, (name,), states))
    reached = []
    for table, rows in blanks:
        was_possible = _possible_rows(variables, with_zeros, table.variables[:-1])
        reached.append(BlankRows("under this intervention", table, rows & ~was_possible))
    kept = [table for table in tables if table.variables[-1] not in do]
    warn_of_blank_rows(variables, [*kept, *certain], reached)


def _tables_with_zeros(tables: Iterable[DenseValuation]) -> dict[str, DenseValuation]:
    """Return the conditional tables that have a zero, by the names of their children."""
    return {t.variables[-1]: t for t in tables if t.variables and not t.values.all()}


def _possible_rows(
    variables: Mapping[str, Variable],
    with_zeros: Mapping[str, DenseValuation],
    parents: tuple[str, ...],
) -> NDArray[np.bool_]:
    """Return a flat array that says for each configuration of the parents whether it can occur.

    This is variable elimination on truth values, over the ancestors whose zeros could rule a
    configuration out. Where it meets a limit, it errs towards true.
    """
    sizes = {name: len(variables[name].states) for name in parents}
    supports: list[_Support] = []
    queue = list(parents)
    for name in queue:
        table = with_zeros.get(name)
        if table is not None and len(supports) < _MOST_ANCESTORS:
            family_sizes = {v: len(variables[v].states) for v in table.variables}
            queue += [v for v in family_sizes if v not in sizes]
            sizes |= family_sizes
            names = tuple(v for v in family_sizes if family_sizes[v] > 1)
            supports.append((names, table.values.reshape([family_sizes[v] for v in names]) > 0))
    for name in reversed(queue[len(parents) :]):
        holders = [support for support in supports if name in support[0]]
        supports = [support for support in supports if name not in support[0]]
        union = tuple(dict.fromkeys(v for names, _ in holders for v in names))
        is_narrow = len(union) <= _MOST_VARIABLES
        if holders and is_narrow and math.prod(sizes[v] for v in union) <= _MOST_CELLS:
            holders = [(union, _conjunction(holders, union, sizes))]
        for names, cells in holders:
            rest = tuple(v for v in names if v != name)
            supports.append((rest, np.asarray(cells.any(axis=names.index(name)))))
    return _conjunction(supports, tuple(v for v in parents if sizes[v] > 1), sizes).ravel()


def _conjunction(
    supports: Iterable[_Support], union: tuple[str, ...], sizes: Mapping[str, int]
) -> NDArray[np.bool_]:
    """Return the configurations that all supports allow, with an axis for each of `union`."""
    result = np.ones([sizes[v] for v in union], bool)
    for names, cells in supports:
        ordered = cells.transpose([names.index(v) for v in union if v in names])
        result &= ordered.reshape([sizes[v] if v in names else 1 for v in union])
    return result
