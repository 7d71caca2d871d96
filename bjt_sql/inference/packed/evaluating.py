"""The results of a schedule as they stand, for scoring to look up."""

from collections.abc import Sequence

import numpy as np

from bjt_sql.algebra.arithmetic import EXPONENT, VALUE
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.backend import Evaluated
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.inference.packed.cache import MessageCache
from bjt_sql.inference.packed.compiler import MESSAGE, PackedCompiler
from bjt_sql.inference.packed.keys import lay_out
from bjt_sql.inference.packed.run import Run
from bjt_sql.inference.packed.scaling import holding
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
    # The problem's sizes may be estimates, and a pivot's columns would be the real ones.
    cache = MessageCache(engine, 0)
    run = Run(engine, cache, conditioned, schedule, layout, pivots=False)
    try:
        run.compute()
        return _fetched(engine, run, schedule.results)
    finally:
        cache.discard(run.tables)


def _fetched(engine: DuckDB, run: Run, steps: Sequence[Step]) -> list[Evaluated]:
    messages = [run.messages[step] for step in steps]
    numbers = [message.number for message in messages]
    arithmetic = holding(run.conditioned.algebra, (message.magnitudes for message in messages))
    with (
        engine.working_on(sum(message.table.rows for message in messages[:1])),
        PackedCompiler(run.layout, arithmetic).gathered(
            engine, dict.fromkeys(messages, 0)
        ) as query,
    ):
        table = engine.fetch(query)
    order = np.argsort(table[MESSAGE].to_numpy(), kind="stable")
    columns = {name: table[name].to_numpy()[order] for name in table.column_names}
    exponents = columns.get(EXPONENT, np.zeros(len(order))).astype(np.int64)
    ends = (np.searchsorted(columns[MESSAGE], numbers, side) for side in ("left", "right"))
    found = []
    for step, rows in zip(steps, map(slice, *ends), strict=True):
        codes = {}
        for variable in step.domain:
            key, shift, mask = run.layout.place(variable)
            codes[variable] = columns[key][rows] >> shift & mask
        exponent = run.messages[step].magnitudes.exponent
        found.append(Evaluated(codes, columns[VALUE][rows], exponents[rows] + exponent))
    return found
