"""EM's maximization step: conditional tables from counts.

The cells of all the tables follow each other in one array, family after family.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.marginalization import marginalization_of
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.learning.training import CELL, FAMILY, N
from bjt_sql.sql import Expr

Cells = NDArray[np.float64]
"""A number for every cell of every family."""
# EM keeps each probability that is not zero at about this or above.
_FLOOR = 1e-10


@dataclass(frozen=True)
class Maximum:
    """The conditional tables that are most likely for some counts."""

    tables: Cells
    totals: Cells
    """For each cell, the sum of the counts in its row."""


class Maximizer:
    """Does arithmetic in SQL on arrays of cells, and turns counts into conditional tables.

    Its methods take the arrays as keyword arguments, which SQL sees as columns of those names.
    """

    def __init__(self, work: DuckDB, shapes: Sequence[Sequence[int]]) -> None:
        """Number the cells. `shapes` has each family's numbers of states, the child's last."""
        self.work = work
        self._sizes = [math.prod(shape) for shape in shapes]
        cell = np.concatenate([np.arange(size) for size in self._sizes])
        width = np.repeat([shape[-1] for shape in shapes], self._sizes)
        self.family = np.repeat(np.arange(len(shapes)), self._sizes)
        """The index of each cell's family."""
        number = np.arange(len(cell))
        # `at` numbers all the cells, and `line` is the number of the first in each one's row.
        self._index = {FAMILY: self.family, CELL: cell, "at": number, "line": number - cell % width}

    def split(self, cells: Cells) -> list[Cells]:
        """Return one array of cells for each family."""
        return np.split(cells, np.cumsum(self._sizes)[:-1])

    def each(self, values: Sequence[Expr], **columns: Cells) -> list[Cells]:
        """Return each expression's value in every cell. An expression may use `row_sum`."""
        with self.work.register(pa.table(self._index | columns)) as cells:
            named = {f"v{n}": sql.cast(value, "DOUBLE") for n, value in enumerate(values)}
            result = self.work.fetch(sql.select(named, cells, order=["at"]))
        return [column.to_numpy() for column in result.columns]

    def overall(self, aggregates: Sequence[Expr], **columns: Cells) -> Sequence[float]:
        """Return each aggregate's value over all the cells, with 0 in place of NULL."""
        with self.work.register(pa.table(columns)) as cells:
            return [value or 0.0 for value in self.work.run(sql.select(aggregates, cells))[0]]

    def by_cell(self, counts: pa.Table) -> Cells:
        """Return every cell's total, from counts in which a cell may repeat or be missing."""
        keys = [FAMILY, CELL]
        with self.work.register(counts) as rows, self.work.register(pa.table(self._index)) as cells:
            added = marginalization_of(sql.star(rows), keys, {N: exp.Sum(this=sql.column(N))})
            on = sql.matching(keys, "cells", "counts")
            query = sql.select(
                {N: sql.call("COALESCE", sql.column(N), 0.0)},
                sql.aliased(cells, "cells"),
                sql.join(sql.aliased(added, "counts"), on, "LEFT"),
                order=["at"],
            )
            totals: Cells = self.work.fetch(query)[N].to_numpy()
        return totals

    def maximum(self, count: Expr, **columns: Cells) -> Maximum:
        """Return tables whose rows are in proportion to `count`. A row of zeros becomes uniform."""
        total, uniform = row_sum(count), sql.divide(1.0, row_sum(sql.literal(1.0)))
        probability = sql.when(sql.less(0, total), sql.divide(count.copy(), total.copy()), uniform)
        return Maximum(*self.each([probability, total.copy()], **columns))

    def floored(self, tables: Cells, *, zeros_too: bool = False) -> Cells:
        """Return the tables, renormalised after tiny probabilities are raised to a floor.

        Zeros stay unless `zeros_too`. A cell that sank further would take long to rise again, and
        would need logarithms.
        """
        p = sql.column("p")
        raised = sql.call("GREATEST", p.copy(), _FLOOR)
        count = raised if zeros_too else sql.when(sql.less(0, p), raised, 0.0)
        return self.maximum(count, p=tables).tables


def row_sum(value: Expr) -> Expr:
    """Return SQL for the sum of a value over a cell's row, that is, over the child's states."""
    return sql.over(exp.Sum(this=value.copy()), ["line"])
