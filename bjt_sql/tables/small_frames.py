"""Many small DataFrames, each with the states of one variable and a number for each.

pandas takes a hundred microseconds to convert a column or to make an index, however short. Here
both are done once for all variables, and each frame gets slices.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from bjt_sql.model.variables import Variable

if TYPE_CHECKING:
    import pandas as pd

_FIRST, _SECOND = np.array([0]), np.array([1])


class SmallFrames:
    def __init__(self, variables: Sequence[Variable], value: str) -> None:
        import pandas as pd

        self._names = pd.Index([name for variable in variables for name in (variable.name, value)])
        self._places: dict[str, tuple[int, str, slice]] = {}
        labels: dict[str, list[str]] = {}
        for number, variable in enumerate(variables):
            start = len(same := labels.setdefault(variable.type, []))
            same += variable.states
            self._places[variable.name] = 2 * number, variable.type, slice(start, len(same))
        self._states: dict[str, Any] = {}
        for variable in {variable.type: variable for variable in variables}.values():
            series = variable.typed(labels[variable.type]).to_pandas()
            is_numpy = isinstance(series.dtype, np.dtype)
            self._states[variable.type] = series.to_numpy() if is_numpy else series.array

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def frame(
        self, name: str, positions: NDArray[np.int64] | None, values: NDArray[np.float64]
    ) -> "pd.DataFrame":
        """`positions` are those of its states, or None for all. The frame takes over `values`."""
        import pandas as pd

        at, kind, own = self._places[name]
        states, names = self._states[kind][own], self._names[at : at + 2]
        states = states.copy() if positions is None else states.take(positions)
        if not hasattr(pd.api, "internals"):  # Before pandas 3.
            return pd.DataFrame({0: states, 1: values}).set_axis(names, axis="columns")
        first = states.reshape(1, -1) if isinstance(states, np.ndarray) else states
        blocks = [(first, _FIRST), (values.reshape(1, -1), _SECOND)]
        index = pd.RangeIndex(len(values))
        frame: pd.DataFrame = pd.api.internals.create_dataframe_from_blocks(blocks, index, names)
        return frame
