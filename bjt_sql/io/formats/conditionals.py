"""What every reader of Bayesian networks does with the tables that it has parsed."""

import graphlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bjt_sql.errors import InputError, warn
from bjt_sql.model.valuations import DenseValuation, Model
from bjt_sql.model.variables import Variable

MAX_CELLS = 100_000_000
ROW_TOLERANCE = 0.01


def describe_row(parents: Sequence[Variable], row: int) -> str:
    if not parents:
        return "the table"
    codes = np.unravel_index(row, [len(parent.states) for parent in parents])
    states = (parent.states[int(code)] for parent, code in zip(parents, codes, strict=True))
    return f"the row ({', '.join(states)})"


def conditional(
    child: Variable,
    parents: Sequence[Variable],
    rows: NDArray[np.float64],
    where: Callable[[], str],
) -> DenseValuation:
    """Normalise a table that has one row for each configuration of the parents."""

    def culprit(row: np.intp) -> str:
        return f"{where()}: {describe_row(parents, int(row))} of {child.name!r}"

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


def bayesian_network(
    path: Path, variables: Mapping[str, Variable], tables: Mapping[str, DenseValuation]
) -> Model:
    if not variables:
        raise InputError(f"{path}: declares no variables; check that it is a model file")
    for name in variables:
        if name not in tables:
            raise InputError(
                f"{path}: variable {name!r} has no table; add one (is the file cut off?)"
            )
    try:
        parents = {name: table.variables[:-1] for name, table in tables.items()}
        graphlib.TopologicalSorter(parents).prepare()
    except graphlib.CycleError as error:
        cycle = " -> ".join(error.args[1])
        raise InputError(f"{path}: the parents form a cycle, {cycle}; remove an arc") from error
    return Model(variables, [tables[name] for name in variables])
