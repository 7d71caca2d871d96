"""Valuations as arrays, and a network of them, as a model file gives it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bjt_sql.model.variables import Variable


@dataclass(frozen=True, eq=False)
class DenseValuation:
    """A valuation as an array, with a value for every configuration, zeros included."""

    name: str
    variables: tuple[str, ...]
    """For a conditional table, the parents and then the child."""
    values: NDArray[np.float64]
    """One for each configuration, flat, with the last variable changing fastest."""
    assumed: NDArray[np.bool_] | None = None
    """For each configuration of the parents, whether its row was blank and was made uniform."""


@dataclass(frozen=True)
class Model:
    """A whole network in memory, as the reader of a model file returns it."""

    variables: Mapping[str, Variable]
    valuations: Sequence[DenseValuation]
