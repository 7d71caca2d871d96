"""EM's expectation step: each family's marginal, weighted and summed over the cases."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import EXPONENT, VALUE
from bjt_sql.algebra.marginalization import marginalization
from bjt_sql.cases.partitions import (
    Chunk,
    CodedCases,
    Partition,
    chunk_bytes,
    chunks,
    evaluated_chunks,
)
from bjt_sql.engines.base import TempTables
from bjt_sql.engines.duckdb.private import PrivateDuckDB
from bjt_sql.inference.backend import Evaluator
from bjt_sql.inference.case_problems import CASE, LOG_LIKELIHOOD, CaseQuestion, share_column
from bjt_sql.inference.circuit.joining import key_column
from bjt_sql.inference.circuit.layouts import CaseLayout
from bjt_sql.inference.circuit.program import Final, Program
from bjt_sql.inference.circuit.tabulating import Numbers, Tabulated, by_pattern
from bjt_sql.learning.counts import CELL, FAMILY, WEIGHT, N, observed_counts
from bjt_sql.sql import Expr, unquoted

_Found = Iterator[pa.Table | float]
"""Counts, and terms of the log likelihood."""


def weight_column(family: int) -> str:
    return unquoted(f"w{family}")


def expected_counts(
    engine: PrivateDuckDB,
    evaluator: Evaluator,
    job: CaseQuestion,
    cases: CodedCases,
    parts: Sequence[Partition],
    weights: Sequence[str],
) -> tuple[pa.Table, float]:
    """The counts, in which a cell may come several times, and the log likelihood.

    `weights` names the column that each family counts the cases by.
    """
    found: list[pa.Table | float] = []
    for part in parts:
        with TempTables.on(engine) as temp_tables:
            if isinstance(part.form, CaseLayout):
                found += _by_layout(temp_tables, evaluator, job, cases, part, part.form, weights)
                continue
            for chunk, _, results in evaluated_chunks(temp_tables, evaluator, job, cases, part):
                found += _of_results(engine, job, chunk, results, weights)
    counts = [one for one in found if isinstance(one, pa.Table)]
    return pa.concat_tables(counts), math.fsum(one for one in found if isinstance(one, float))


def _weighted(value: Expr, weight: str = WEIGHT) -> Expr:
    return exp.Sum(this=sql.multiply(sql.column(weight), value))


def _cells(
    job: CaseQuestion, family: int, positions: Mapping[str, Numbers | int], count: int
) -> Numbers:
    cells = np.zeros(count, np.int64)
    for name in job.targets[family]:
        cells = cells * job.snapshot.sizes[name] + positions[name]
    return cells


def _by_layout(
    temp_tables: TempTables,
    evaluator: Evaluator,
    job: CaseQuestion,
    cases: CodedCases,
    part: Partition,
    layout: CaseLayout,
    weights: Sequence[str],
) -> _Found:
    engine, problem = temp_tables.engine, part.problem.of(job)
    program = Program(temp_tables, layout, by_pattern(evaluator, problem, layout.looked_up))
    if complete := {
        number: {job.codes[name]: job.snapshot.sizes[name] for name in family}
        for number, family in enumerate(job.targets)
        if problem.conditioned.query.observed.keys() >= set(family)
    }:
        rows = Chunk((), part.where, cases.source).rows()
        yield engine.fetch(observed_counts(rows, complete, stacked=True))
    most = chunk_bytes(engine) / max(program.blocks.bytes_for_a_case(), 1)
    for chunk in chunks(engine, cases, part, most):
        with TempTables.on(engine) as messages:
            for final in program.run(messages, chunk.rows()):
                yield from _of_final(messages, job, part, final, weights)


def _of_final(
    temp_tables: TempTables,
    job: CaseQuestion,
    part: Partition,
    final: Final,
    weights: Sequence[str],
) -> _Found:
    """A row of sums for each configuration of the variables that are keyed or observed."""
    conditioned, total = part.problem.conditioned, final.total.gates[()]
    names, families = conditioned.names, [job.targets[number] for number in final.marginals]
    observed = {n: job.codes[n] for f in families for n in f if n in conditioned.query.observed}
    keys = observed | {names[variable]: key_column(variable) for variable in sorted(final.keys)}
    results = {
        share_column(number, key): final.circuit.share(gate, total)
        for number, entries in final.marginals.items()
        for key, gate in entries.gates.items()
    }
    weight_of = {
        share_column(number, key): weights[number]
        for number, entries in final.marginals.items()
        for key in entries.gates
    }
    if final.is_first:
        results[LOG_LIKELIHOOD] = final.circuit.log_likelihood(total)
    found = final.layers(results, [*sorted({WEIGHT, *weight_of.values()}), *observed.values()])
    sums = {n: _weighted(value, weight_of.get(n, WEIGHT)) for n, value in found.values.items()}
    # Not `fetch`, which has DuckDB bind the circuit twice.
    rows = temp_tables.engine.run(found.select(sql.columns(keys.values()) | sums, [*keys.values()]))
    table = dict(zip([*keys.values(), *sums], np.array(rows, float).T, strict=True))
    if final.is_first:
        yield float(table[LOG_LIKELIHOOD][0])
    positions = {name: table[column].astype(np.int64) for name, column in keys.items()}
    for number, entries in final.marginals.items():
        spread = [names[variable] for variable in entries.variables]
        cells = [
            _cells(job, number, positions | dict(zip(spread, key, strict=True)), len(rows))
            for key in entries.gates
        ]
        counts = np.concatenate([table[share_column(number, key)] for key in entries.gates])
        family = np.full(len(counts), number)
        yield pa.table({FAMILY: family, CELL: np.concatenate(cells), N: counts})


def _of_results(
    engine: PrivateDuckDB,
    job: CaseQuestion,
    chunk: Chunk,
    results: Sequence[Tabulated],
    weights: Sequence[str],
) -> _Found:
    def rows(one: Tabulated, more: Mapping[str, Numbers]) -> pa.Table:
        return pa.table({**one.cells, VALUE: one.mantissas, EXPONENT: one.exponents, **more})

    def cell(name: str, table: str) -> Expr:
        return sql.column(name, table)

    *marginals, total = results
    parts = pa.concat_tables(
        rows(one, {FAMILY: np.full(len(one), n), CELL: _cells(job, n, one.positions, len(one))})
        for n, one in enumerate(marginals)
    )
    with engine.register(parts) as shares, engine.register(rows(total, {})) as totals:
        on = sql.matching([CASE], "cases", "total")
        joined = sql.select(
            [], sql.aliased(chunk.rows(), "cases"), sql.join(sql.aliased(totals, "total"), on)
        )
        powers = sql.multiply(cell(EXPONENT, "total"), math.log(2))
        logarithm = sql.add(exp.Ln(this=cell(VALUE, "total")), powers)
        yield float(engine.run(sql.project(joined.copy(), [_weighted(logarithm)]))[0][0])
        joined.append(
            "joins", sql.join(sql.aliased(shares, "part"), sql.matching([CASE], "cases", "part"))
        )
        gap = sql.call("POWER", 2.0, sql.subtract(cell(EXPONENT, "part"), cell(EXPONENT, "total")))
        share = sql.multiply(sql.divide(cell(VALUE, "part"), cell(VALUE, "total")), gap)
        keys = sql.columns([FAMILY, CELL])
        own = [(number, sql.column(name)) for number, name in enumerate(weights) if name != WEIGHT]
        weight = sql.case(own, sql.column(WEIGHT), of=sql.column(FAMILY))
        count = exp.Sum(this=sql.multiply(weight, share))
        yield engine.fetch(marginalization(joined, keys, {N: count}))
