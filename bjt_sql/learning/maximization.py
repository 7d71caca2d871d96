"""EM's maximization step: conditional tables from counts.

The cells of all the tables follow each other in one column, family after family.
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
from bjt_sql.learning.counts import CELL, FAMILY, N
from bjt_sql.sql import Expr

Cells = NDArray[np.float64]
_FLOOR = 1e-10


@dataclass(frozen=True)
class Maximum:
    tables: Cells
    totals: Cells
    """For each cell, the counts of its row."""


class Maximizer:
    def __init__(self, work: DuckDB, shapes: Sequence[Sequence[int]]) -> None:
        self.work, self._sizes = work, [math.prod(shape) for shape in shapes]
        cell = np.concatenate([np.arange(size) for size in self._sizes])
        width = np.repeat([shape[-1] for shape in shapes], self._sizes)
        self.family = np.repeat(np.arange(len(shapes)), self._sizes)
        number = np.arange(len(cell))
        self._index = {FAMILY: self.family, CELL: cell, "at": number, "line": number - cell % width}

    def split(self, cells: Cells) -> list[Cells]:
        return np.split(cells, np.cumsum(self._sizes)[:-1])

    def each(self, values: Sequence[Expr], **columns: Cells) -> list[Cells]:
        """Expressions over some columns of cells. `in_row` may be among them."""
        with self.work.register(pa.table(self._index | columns)) as cells:
            named = {f"v{n}": sql.cast(value, "DOUBLE") for n, value in enumerate(values)}
            found = self.work.fetch(sql.select(named, cells, order=["at"]))
        return [column.to_numpy() for column in found.columns]

    def overall(self, aggregates: Sequence[Expr], **columns: Cells) -> Sequence[float]:
        with self.work.register(pa.table(columns)) as cells:
            return [value or 0.0 for value in self.work.run(sql.select(aggregates, cells))[0]]

    def by_cell(self, counts: pa.Table) -> Cells:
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
            found: Cells = self.work.fetch(query)[N].to_numpy()
        return found

    def maximum(self, count: Expr, **columns: Cells) -> Maximum:
        """Each row in proportion to this count. One without any is uniform."""
        total, uniform = in_row(count), sql.divide(1.0, in_row(sql.literal(1.0)))
        share = sql.when(sql.less(0, total), sql.divide(count.copy(), total.copy()), uniform)
        return Maximum(*self.each([share, total.copy()], **columns))

    def floored(self, tables: Cells, *, zeros_too: bool = False) -> Cells:
        """A cell that sank further would take long to rise again, and would need logarithms."""
        p = sql.column("p")
        raised = sql.call("GREATEST", p.copy(), _FLOOR)
        count = raised if zeros_too else sql.when(sql.less(0, p), raised, 0.0)
        return self.maximum(count, p=tables).tables


def in_row(value: Expr) -> Expr:
    """Its sum over the states of the child."""
    return sql.over(exp.Sum(this=value.copy()), ["line"])
