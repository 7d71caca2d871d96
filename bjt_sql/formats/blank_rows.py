"""Rows of a conditional table that hold no distribution, and whether they can occur."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bjt_sql.errors import listing, warn
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable

# Past these limits, some zeros are overlooked. That may cost a needless warning, never a lost one.
_MOST_ANCESTORS = 200
_MOST_CELLS = 1 << 20
_MOST_VARIABLES = 30

_Support = tuple[tuple[str, ...], NDArray[np.bool_]]
"""Some variables, and with an axis for each, which of their configurations are possible."""


@dataclass(frozen=True)
class BlankRows:
    place: str
    table: DenseValuation
    rows: NDArray[np.bool_]
    """For each configuration of the parents, whether its row is all zeros or undefined."""


def describe_row(parents: Sequence[Variable], row: int) -> str:
    states = []
    for parent in reversed(parents):
        row, code = divmod(row, len(parent.states))
        states.append(parent.states[code])
    return f"the row ({', '.join(reversed(states))})" if parents else "the table"


def warn_of_blank_rows(
    variables: Mapping[str, Variable],
    tables: Iterable[DenseValuation],
    blanks: Iterable[BlankRows],
    assumption: str,
) -> None:
    """One warning for all rows whose parents can occur. The others change no answer."""
    with_zeros = _with_zeros(tables)
    found = []
    for blank in blanks:
        rows = blank.rows
        if not rows.all():
            rows = rows & _possible(variables, with_zeros, blank.table.variables[:-1])
        if rows.any():
            found.append((blank, int(rows.argmax()), int(rows.sum())))
    if not found:
        return
    first, row, count = found[0]
    *parents, child = (variables[name] for name in first.table.variables)
    is_whole = bool(first.rows.all())
    culprit = describe_row([] if is_whole else parents, row)
    rest = found[1:] if is_whole or count == 1 else found
    others = [blank.table.variables[-1] for blank, _, _ in rest]
    warn(
        f"{first.place}: {culprit} of {child.name!r} is all zeros or not given, and {assumption}"
        + (f", as were other rows of {listing(others)}" if others else "")
        + "; give the probabilities, or learn them with `fit`"
    )


def warn_of_reached_rows(
    variables: Mapping[str, Variable], tables: Sequence[DenseValuation], do: Mapping[str, str]
) -> None:
    """Of blank rows that could not occur, and so had no warning, but can under an intervention."""
    blanks = [(t, t.assumed) for t in tables if t.assumed is not None and t.variables[-1] not in do]
    if not blanks:
        return
    before, certain = _with_zeros(tables), []
    for name, state in do.items():
        states = np.array([one == state for one in variables[name].states], np.float64)
        certain.append(DenseValuation(name, (name,), states))
    reached = [
        BlankRows(
            "under this intervention", t, rows & ~_possible(variables, before, t.variables[:-1])
        )
        for t, rows in blanks
    ]
    kept = [table for table in tables if table.variables[-1] not in do]
    warn_of_blank_rows(variables, [*kept, *certain], reached, "was taken as uniform")


def _with_zeros(tables: Iterable[DenseValuation]) -> dict[str, DenseValuation]:
    return {t.variables[-1]: t for t in tables if t.variables and not t.values.all()}


def _possible(
    variables: Mapping[str, Variable],
    with_zeros: Mapping[str, DenseValuation],
    parents: tuple[str, ...],
) -> NDArray[np.bool_]:
    """Flat, for each configuration. It deletes the ancestors whose zeros could rule one out."""
    sizes = {name: len(variables[name].states) for name in parents}
    supports: list[_Support] = []
    queue = list(parents)
    for name in queue:
        if (table := with_zeros.get(name)) and len(supports) < _MOST_ANCESTORS:
            own = {v: len(variables[v].states) for v in table.variables}
            queue += [v for v in own if v not in sizes]
            sizes |= own
            names = tuple(v for v in own if own[v] > 1)
            supports.append((names, table.values.reshape([own[v] for v in names]) > 0))
    for name in reversed(queue[len(parents) :]):
        holders = [one for one in supports if name in one[0]]
        supports = [one for one in supports if name not in one[0]]
        union = tuple(dict.fromkeys(v for names, _ in holders for v in names))
        if holders and len(union) <= _MOST_VARIABLES:
            is_small = math.prod(sizes[v] for v in union) <= _MOST_CELLS
            holders = [(union, _combined(holders, union, sizes))] if is_small else holders
        for names, cells in holders:
            rest = tuple(v for v in names if v != name)
            supports.append((rest, np.asarray(cells.any(axis=names.index(name)))))
    return _combined(supports, tuple(v for v in parents if sizes[v] > 1), sizes).ravel()


def _combined(
    supports: Iterable[_Support], union: tuple[str, ...], sizes: Mapping[str, int]
) -> NDArray[np.bool_]:
    result = np.ones([sizes[v] for v in union], bool)
    for names, cells in supports:
        ordered = cells.transpose([names.index(v) for v in union if v in names])
        result &= ordered.reshape([sizes[v] if v in names else 1 for v in union])
    return result
