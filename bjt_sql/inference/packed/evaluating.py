"""The results of a schedule as they stand, for scoring to look up."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import EXPONENT, VALUE
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.backend import Evaluated
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.inference.packed.cache import MessageCache
from bjt_sql.inference.packed.compiler import MESSAGE, PackedCompiler
from bjt_sql.inference.packed.keys import lay_out
from bjt_sql.inference.packed.run import Run
from bjt_sql.planner.steps import Schedule, Step


def evaluate(engine: DuckDB, conditioned: Conditioned, schedule: Schedule) -> list[Evaluated]:
    steps = [*schedule.inputs, *schedule.steps]
    deleted = [variable for step in steps for variable in sorted(step.scope - step.domain)]
    layout = lay_out(
        [step.scope or step.domain for step in steps],
        list(dict.fromkeys([*deleted, *conditioned.numbers.values()])),
        [len(conditioned.codebooks[name].labels) for name in conditioned.numbers],
        {},
    )
    scales: dict[Step, int] = {}
    for step in steps:
        own = 0 if step.operands else conditioned.algebra.scale(conditioned.input(step).statistics)
        scales[step] = own + sum(scales[operand] for operand in step.operands)
    for arithmetic in conditioned.algebra.attempts():
        packed, cache = PackedCompiler(layout, arithmetic), MessageCache(engine, 0)
        # The problem's sizes may be estimates, and a pivot's columns would be the real ones.
        run = Run(engine, cache, conditioned, schedule, packed, pivots=False)
        try:
            run.compute()
            found = _fetched(engine, run, schedule.results)
        finally:
            cache.discard(run.tables)
        if all(np.isfinite(one.mantissas).all() for one in found):
            break
    return [
        dataclasses.replace(one, exponents=one.exponents + scales[step])
        for step, one in zip(schedule.results, found, strict=True)
    ]


def _fetched(engine: DuckDB, run: Run, steps: Sequence[Step]) -> list[Evaluated]:
    numbers = [run.messages[step].number for step in steps]
    stored = sql.aliased(sql.union_all(run.gather(steps)), "results")
    size = sum(run.messages[step].table.rows for step in steps[:1])
    with engine.working_on(size), engine.register(pa.table({MESSAGE: numbers})) as wanted:
        table = engine.fetch(sql.star(stored, [sql.is_in(sql.column(MESSAGE), sql.star(wanted))]))
    order = np.argsort(table[MESSAGE].to_numpy(), kind="stable")
    columns = {name: table[name].to_numpy()[order] for name in table.column_names}
    exponents = columns.get(EXPONENT, np.zeros(len(order))).astype(np.int64)
    ends = (np.searchsorted(columns[MESSAGE], numbers, side) for side in ("left", "right"))
    found = []
    for step, rows in zip(steps, map(slice, *ends), strict=True):
        codes = {}
        for variable in step.domain:
            key, shift, mask = run.packed.layout.place(variable)
            codes[variable] = columns[key][rows] >> shift & mask
        found.append(Evaluated(codes, columns[VALUE][rows], exponents[rows]))
    return found
