"""Fetching the results of a run, and turning their keys back into codes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import LOG_TOTAL, VALUE
from bjt_sql.compiler.keys import WORD_BITS
from bjt_sql.compiler.packed import IDENTITY, MESSAGE
from bjt_sql.engines.duckdb import Engine
from bjt_sql.errors import ImpossibleEvidence
from bjt_sql.execution.ranges import scale_of
from bjt_sql.execution.run import Run
from bjt_sql.planner.steps import Step


@dataclass(frozen=True)
class CodedMarginal:
    codes: Sequence[NDArray[np.int64]]
    """A column for each variable of the target."""
    values: NDArray[np.float64]


@dataclass(frozen=True)
class Answer:
    marginals: Sequence[CodedMarginal]
    log_total: float
    computed: int
    reused: int


def fetch_answer(engine: Engine, run: Run) -> Answer | None:
    """None if a result left the range of the run's arithmetic."""
    schedule, packed = run.schedule, run.packed

    def number(step: Step | None) -> int:
        return IDENTITY if step is None else run.messages[step].number

    wanted = [number(step) for step in (*schedule.marginals, schedule.total)]
    keys = [MESSAGE, *packed.layout.columns]
    scale = sum(map(scale_of, run.posed.inputs))
    size = sum(run.messages[step].rows for step in schedule.results)
    with engine.working_on(size), engine.lend(pa.table({MESSAGE: wanted})) as lent:
        rows = sql.select(
            sql.columns([MESSAGE, *packed.columns]),
            sql.aliased(
                sql.union_all([packed.identity(), *run.gather(schedule.results)]), "stored"
            ),
            where=[sql.is_in(sql.column(MESSAGE), sql.select([sql.column(MESSAGE)], lent))],
        )
        shares = packed.arithmetic.normalise(sql.aliased(rows, "results"), keys, [MESSAGE])
        unscaled = sql.add(
            sql.column(LOG_TOTAL), sql.multiply(sql.literal(scale), sql.literal(math.log(2)))
        )
        columns = {**sql.columns([*keys, VALUE]), LOG_TOTAL: unscaled}
        table = engine.fetch(sql.select(columns, sql.aliased(shares, "shares")))

    order = np.argsort(table[MESSAGE].to_numpy())
    numbers, *words, values, logs = (column.to_numpy()[order] for column in table.columns)
    starts, ends = (np.searchsorted(numbers, wanted, side=side) for side in ("left", "right"))
    if (starts == ends).any():
        raise impossible(bool(run.posed.query.observed or run.posed.query.likelihoods))
    if not np.isfinite(logs).all():
        return None

    def codes(name: str, start: int, end: int) -> NDArray[np.int64]:
        if (variable := run.posed.numbers.get(name)) is None:
            label = run.posed.query.observed[name]
            return np.full(end - start, run.posed.snapshot.codebooks[name].codes[label])
        offset = packed.layout.offsets[variable]
        word, shift = divmod(offset, WORD_BITS)
        found: NDArray[np.int64] = words[min(word, len(words) - 1)][start:end]
        return found >> shift & packed.layout.fields[variable] >> offset

    marginals = [
        CodedMarginal([codes(name, start, end) for name in target], values[start:end])
        for target, start, end in zip(run.posed.query.targets, starts, ends, strict=False)
    ]
    computed = len(run.steps)
    return Answer(marginals, float(logs[starts[-1]]), computed, len(schedule.steps) - computed)


def impossible(has_evidence: bool) -> ImpossibleEvidence:
    if has_evidence:
        return ImpossibleEvidence(
            "the evidence is impossible: the network gives it probability 0; "
            "retract or correct an observation"
        )
    return ImpossibleEvidence(
        "the network is impossible: every configuration has the value 0; "
        "check that no table is empty, and that the tables spell their states alike"
    )
