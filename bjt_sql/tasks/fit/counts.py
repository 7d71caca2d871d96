"""Counts and expected counts of families, and the conditional tables that follow from them.

Counts have the columns `family`, `cell` and `n`. A cell's number has the child changing fastest.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.engines.base import Scratch, WorkTable, arrow_table
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.cases import CASE, LOG_LIKELIHOOD, share_column
from bjt_sql.inference.circuit.layers import SCORED
from bjt_sql.inference.circuit.unrolling import Unrolled
from bjt_sql.inference.columnar.case_keyed import CaseKeyed
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.planner.steps import Schedule
from bjt_sql.sql import Expr, unquoted

WEIGHT, FAMILY, CELL, N = unquoted("weight"), unquoted("family"), unquoted("cell"), unquoted("n")
COUNTS = {FAMILY: pa.int64(), CELL: pa.int64(), N: pa.float64()}


def _cell(keys: Sequence[str], sizes: Sequence[int]) -> Expr:
    strides = (math.prod(sizes[index + 1 :]) for index in range(len(sizes)))
    terms = [
        sql.multiply(sql.cast(sql.column(k), "BIGINT"), sql.literal(s))
        for k, s in zip(keys, strides, strict=True)
    ]
    return sql.balanced(sql.add, terms)


def _counted(
    family: int,
    cell: Expr,
    weight: Expr,
    source: Expr,
    *joins: exp.Join,
    where: Sequence[Expr] = (),
) -> exp.Query:
    columns = {FAMILY: sql.cast(sql.literal(family), "BIGINT"), CELL: cell, N: exp.Sum(this=weight)}
    return sql.select(columns, source, *joins, where=where, group=[cell.copy()])


def observed_counts(
    cases: WorkTable, family: int, codes: Sequence[str], sizes: Sequence[int]
) -> exp.Query:
    """From the cases in which the whole family is observed."""
    complete = [sql.at_most(0, sql.column(code)) for code in codes]
    return _counted(
        family, _cell(codes, sizes), sql.column(WEIGHT), cases.reference(), where=complete
    )


def _log_likelihood() -> Expr:
    return exp.Sum(this=sql.multiply(sql.column(WEIGHT), sql.column(LOG_LIKELIHOOD)))


def expected_by_circuit(
    work: DuckDB, conditioned: Conditioned, schedule: Schedule, cases: WorkTable
) -> tuple[pa.Table, float]:
    circuit = Unrolled(work, conditioned, schedule)
    named = circuit.over(cases.reference(), [WEIGHT])
    cells = {}
    for family, target in enumerate(conditioned.query.targets):
        positions = (range(len(conditioned.variables[name].states)) for name in target)
        for cell, configuration in enumerate(itertools.product(*positions)):
            if (name := share_column(family, configuration)) in circuit.results:
                cells[name] = family, cell
    sums = [exp.Sum(this=sql.multiply(sql.column(WEIGHT), sql.column(name))) for name in cells]
    *found, total = work.run(
        sql.with_tables(sql.select([*sums, _log_likelihood()], sql.table(SCORED)), named)
    )[0]
    return arrow_table(
        [(*at, n) for at, n in zip(cells.values(), found, strict=True)], COUNTS
    ), total


def expected_by_case(
    work: DuckDB, conditioned: Conditioned, schedule: Schedule, cases: WorkTable
) -> tuple[pa.Table, float]:
    counts, totals = [], list[float]()
    with Scratch.on(work) as scratch:
        case_keyed = CaseKeyed(scratch, work, conditioned, schedule)
        for chunk, logs, marginals in case_keyed.chunks(cases):
            on = sql.equal(sql.column(CASE, "cases"), sql.column(CASE, "found"))
            weights = sql.join(sql.aliased(chunk.reference(), "cases"), [on])
            totals += work.run(
                sql.select([_log_likelihood()], sql.aliased(logs, "found"), weights.copy())
            )[0]
            for family, (target, marginal) in enumerate(
                zip(conditioned.query.targets, marginals, strict=True)
            ):
                sizes = [len(conditioned.variables[name].states) for name in target]
                share = sql.multiply(sql.column(WEIGHT), sql.column(VALUE))
                query = _counted(
                    family,
                    _cell(case_keyed.keys_of(target), sizes),
                    share,
                    sql.aliased(marginal, "found"),
                    weights.copy(),
                )
                counts.append(work.fetch(query))
    return pa.concat_tables(counts), math.fsum(totals)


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
            added = sql.select(
                sql.columns(keys) | {N: exp.Sum(this=sql.column(N))}, registered, group=keys
            )
            on = [sql.equal(sql.column(key, "cells"), sql.column(key, "counts")) for key in keys]
            row = [
                sql.column(FAMILY, "cells"),
                sql.quotient(sql.column(CELL, "cells"), sql.column("width")),
            ]
            seen = sql.call("COALESCE", sql.column(N), 0.0)
            smoothed = sql.add(
                seen.copy(), sql.column("noise") if perturbed else sql.literal(float(pseudo_count))
            )
            total = sql.over(exp.Sum(this=smoothed.copy()), row)
            uniform = sql.divide(1.0, sql.column("width"))
            columns = sql.columns(keys, "cells") | {
                "p": sql.when(sql.less(0, total), sql.divide(smoothed, total.copy()), uniform),
                "unseen": sql.equal(sql.over(exp.Sum(this=seen), [key.copy() for key in row]), 0),
            }
            rows = sql.select(
                columns,
                sql.aliased(self._cells.reference(), "cells"),
                sql.join(sql.aliased(added, "counts"), on, "LEFT"),
            )
            prior = (
                sql.multiply(float(pseudo_count), exp.Ln(this=sql.column("p")))
                if pseudo_count
                else sql.literal(0.0)
            )
            selected = sql.columns(["p", "unseen"]) | {"prior": sql.over(exp.Sum(this=prior))}
            found = self._work.fetch(sql.select(selected, sql.aliased(rows, "fitted"), order=keys))
        ends = np.cumsum(self._sizes)[:-1]
        return (
            np.split(found["p"].to_numpy(), ends),
            np.split(found["unseen"].to_numpy(), ends),
            found["prior"][0].as_py(),
        )
