"""Counts of families, and the conditional tables that follow from them.

Counts have the columns `family`, `cell` and `n`. A cell's number has the child changing fastest.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.marginalization import marginalization, marginalization_of
from bjt_sql.engines.base import Scratch
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.sql import Expr, unquoted

WEIGHT, FAMILY, CELL, N = unquoted("weight"), unquoted("family"), unquoted("cell"), unquoted("n")
COUNTS = {FAMILY: pa.int64(), CELL: pa.int64(), N: pa.float64()}


def _counted(rows: exp.Select, family: int, sizes: Mapping[str, int], weight: Expr) -> exp.Query:
    """`sizes` has the number of states in each of the family's columns."""
    cell: Expr = sql.cast(0, "BIGINT")
    for key, size in sizes.items():
        cell = sql.add(sql.multiply(cell, size), sql.column(key))
    counts = marginalization(rows, {CELL: cell}, {N: exp.Sum(this=weight)})
    return sql.project(counts, [sql.named(sql.cast(family, "BIGINT"), FAMILY), *counts.selects])


def observed_counts(
    cases: Expr, family: int, codes: Sequence[str], sizes: Sequence[int]
) -> exp.Query:
    """From the cases in which the whole family is observed."""
    complete = [sql.at_most(0, sql.column(code)) for code in codes]
    rows = sql.select([], cases, where=complete)
    return _counted(rows, family, dict(zip(codes, sizes, strict=True)), sql.column(WEIGHT))


class Normaliser:
    """Turns counts into conditional tables, in the database."""

    def __init__(
        self, scratch: Scratch, work: DuckDB, shapes: Sequence[Sequence[int]], seed: int
    ) -> None:
        self._work, self._sizes = work, [math.prod(shape) for shape in shapes]
        cell = np.concatenate([np.arange(size) for size in self._sizes])
        width = np.repeat([shape[-1] for shape in shapes], self._sizes)
        family = np.repeat(np.arange(len(shapes)), self._sizes)
        noise = np.random.default_rng(seed).uniform(0.1, 1, len(cell))
        self._cells = scratch.upload(
            pa.table({FAMILY: family, CELL: cell, "width": width, "noise": noise})
        )

    def tables(
        self, counts: pa.Table, pseudo_count: float, *, perturbed: bool = False
    ) -> tuple[list[NDArray[np.float64]], list[NDArray[np.bool_]], float]:
        """The tables, which of their cells lie in rows without counts, and the log prior."""
        keys = [FAMILY, CELL]
        with self._work.register(counts) as registered:
            added = marginalization_of(sql.star(registered), keys, {N: exp.Sum(this=sql.column(N))})
            on = sql.matching(keys, "cells", "counts")
            parents = sql.quotient(sql.column(CELL, "cells"), sql.column("width"))
            row, seen = (
                [sql.column(FAMILY, "cells"), parents],
                sql.call("COALESCE", sql.column(N), 0.0),
            )
            smoothed = sql.add(
                seen.copy(), sql.column("noise") if perturbed else float(pseudo_count)
            )
            total = sql.over(exp.Sum(this=smoothed.copy()), row)
            uniform = sql.divide(1.0, sql.column("width"))
            columns = sql.columns(keys, "cells") | {
                "p": sql.when(sql.less(0, total), sql.divide(smoothed, total.copy()), uniform),
                "unseen": sql.equal(sql.over(exp.Sum(this=seen), [key.copy() for key in row]), 0),
            }
            counted = sql.join(sql.aliased(added, "counts"), on, "LEFT")
            rows = sql.select(columns, sql.aliased(self._cells.reference(), "cells"), counted)
            prior = sql.multiply(
                float(pseudo_count), exp.Ln(this=sql.column("p")) if pseudo_count else 0.0
            )
            selected = sql.columns(["p", "unseen"]) | {"prior": sql.over(exp.Sum(this=prior))}
            found = self._work.fetch(sql.select(selected, rows, order=keys))
        ends = np.cumsum(self._sizes)[:-1]
        tables, unseen = (np.split(found[name].to_numpy(), ends) for name in ("p", "unseen"))
        return tables, unseen, found["prior"][0].as_py()
