"""Fetching the results of a run, and turning their keys back into codes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import LOG_TOTAL, VALUE
from bjt_sql.algebra.semirings import Algebra
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.errors import ImpossibleEvidence
from bjt_sql.inference.bounds import scale_of
from bjt_sql.inference.packed.compiler import IDENTITY, MESSAGE
from bjt_sql.inference.packed.keys import WORD_BITS
from bjt_sql.inference.packed.run import Run
from bjt_sql.model.questions import Query
from bjt_sql.planner.steps import Step


@dataclass(frozen=True)
class CodedMarginal:
    codes: Sequence[NDArray[np.int64]]
    """A column for each variable of the target."""
    values: NDArray[np.float64]


@dataclass(frozen=True)
class Answer:
    marginals: Sequence[CodedMarginal]
    total: float
    log_total: float | None
    computed: int
    reused: int


def fetch_answer(engine: DuckDB, run: Run) -> Answer | None:
    """None if a result left the range of the run's arithmetic."""
    schedule, packed = run.schedule, run.packed

    def number(step: Step | None) -> int:
        return IDENTITY if step is None else run.messages[step].number

    wanted = [number(step) for step in (*schedule.marginals, schedule.total)]
    keys = [MESSAGE, *packed.layout.columns]
    scale = sum(scale_of(run.conditioned, one) for one in run.conditioned.inputs)
    arithmetic = packed.arithmetic
    size = sum(run.messages[step].rows for step in schedule.results)
    with engine.working_on(size), engine.register(pa.table({MESSAGE: wanted})) as registered:
        rows = sql.select(
            [MESSAGE, *packed.columns],
            sql.aliased(
                sql.union_all([packed.identity(), *run.gather(schedule.results)]), "stored"
            ),
            where=[sql.is_in(sql.column(MESSAGE), sql.select([MESSAGE], registered))],
        )
        final = arithmetic.finalize(sql.aliased(rows, "results"), keys, [MESSAGE], scale)
        table = engine.fetch(final)

    order = np.argsort(table[MESSAGE].to_numpy())
    numbers, *words, values = (table[name].to_numpy()[order] for name in (*keys, VALUE))
    starts, ends = (np.searchsorted(numbers, wanted, side=side) for side in ("left", "right"))
    algebra, log_total = run.conditioned.algebra, None
    if (starts == ends).any() or not (algebra.logarithmic or values[starts[-1]] != algebra.zero):
        raise impossible(run.conditioned.query, algebra)
    if algebra.logarithmic:
        logs = table[LOG_TOTAL].to_numpy()[order]
        if not np.isfinite(logs).all():
            return None
        log_total = float(logs[starts[-1]])

    def codes(name: str, start: int, end: int) -> NDArray[np.int64]:
        if (variable := run.conditioned.numbers.get(name)) is None:
            label = run.conditioned.query.observed[name]
            return np.full(end - start, run.conditioned.codebooks[name].codes[label])
        offset = packed.layout.offsets[variable]
        word, shift = divmod(offset, WORD_BITS)
        found: NDArray[np.int64] = words[min(word, len(words) - 1)][start:end]
        return found >> shift & packed.layout.fields[variable] >> offset

    marginals = [
        CodedMarginal([codes(name, start, end) for name in target], values[start:end])
        for target, start, end in zip(
            run.conditioned.query.targets, starts[:-1], ends, strict=False
        )
    ]
    computed = len(run.steps)
    total = float(values[starts[-1]])
    return Answer(marginals, total, log_total, computed, len(schedule.steps) - computed)


def impossible(query: Query, algebra: Algebra) -> ImpossibleEvidence:
    fault = (
        "the valuations are in total conflict"
        if algebra.focal
        else "every configuration is ruled out"
    )
    if query.observed or query.likelihoods:
        return ImpossibleEvidence(
            f"the evidence is impossible: with it, {fault}; retract or correct an observation"
        )
    return ImpossibleEvidence(
        f"the network is impossible: {fault}; check that no table is empty, "
        "and that the tables spell their states alike"
    )
