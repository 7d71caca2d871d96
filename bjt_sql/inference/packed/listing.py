"""A run's marginals, from packed keys to tables of states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.inference.listing import Listing, listed_rows
from bjt_sql.inference.packed.keys import KeyLayout
from bjt_sql.model import types
from bjt_sql.model.variables import Variable
from bjt_sql.tables.small_frames import SmallFrames

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class PackedResults:
    """The final rows of all targets, as they were fetched."""

    conditioned: Conditioned
    layout: KeyLayout
    columns: Mapping[str, NDArray[Any]]
    rows: Sequence[slice]
    """Those of each target."""

    def is_as_declared(self, variable: Variable) -> bool:
        """Whether its codes are the positions of declared states, with none for NULL."""
        labels = self.conditioned.codebooks[variable.name].labels
        return variable.declared and tuple(labels) == variable.states

    def positions(self, variable: Variable, rows: slice) -> NDArray[np.int64]:
        """Of the variable's state in each of these rows."""
        conditioned, book = self.conditioned, self.conditioned.codebooks[variable.name]
        if (code := conditioned.fixed.get(variable.name)) is not None:
            codes = np.full(rows.stop - rows.start, code)
        else:
            key, shift, mask = self.layout.place(conditioned.numbers[variable.name])
            codes = self.columns[key][rows] >> shift & mask
        if self.is_as_declared(variable):
            return codes
        return np.minimum(book.positions(variable), len(variable.states))[codes]

    @cached_property
    def frames(self) -> SmallFrames:
        """For the targets of one variable whose states need no special care in pandas."""
        variables = self.conditioned.variables
        single = [variables[t[0]] for t in self.conditioned.query.targets if len(t) == 1]
        return SmallFrames([v for v in single if v.type in (types.TEXT, "BIGINT")], "value")


@dataclass(frozen=True)
class Unpacked(Listing):
    results: PackedResults
    index: int

    def _rows(self) -> tuple[list[Variable], list[NDArray[np.int64]], NDArray[np.float64]]:
        results, conditioned = self.results, self.results.conditioned
        variables = [conditioned.variables[name] for name in conditioned.query.targets[self.index]]
        rows, zero = results.rows[self.index], conditioned.algebra.zero
        positions = [results.positions(variable, rows) for variable in variables]
        return variables, *listed_rows(variables, positions, results.columns[VALUE][rows], zero)

    def table(self) -> pa.Table:
        variables, positions, values = self._rows()
        columns = [
            variable.typed([*variable.states, None]).take(at)
            for variable, at in zip(variables, positions, strict=True)
        ]
        shown = self.results.conditioned.algebra.checked(pa.chunked_array([values]))
        return pa.table([*columns, shown], names=[*(v.name for v in variables), "value"])

    def frame(self) -> "pd.DataFrame":
        results, algebra = self.results, self.results.conditioned.algebra
        name, *rest = results.conditioned.query.targets[self.index]
        if rest or name not in results.frames or algebra.shown_type != types.DOUBLE:
            return super().frame()
        variable, rows = results.conditioned.variables[name], results.rows[self.index]
        if results.is_as_declared(variable):
            values = np.full(len(variable.states), algebra.zero)
            values[results.positions(variable, rows)] = results.columns[VALUE][rows]
            return results.frames.frame(name, None, values)
        _, (positions,), values = self._rows()
        has_null = positions[-1] == len(variable.states)
        return super().frame() if has_null else results.frames.frame(name, positions, values)
