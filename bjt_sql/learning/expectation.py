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
    Batch,
    CodedCases,
    Partition,
    batch_bytes,
    evaluated_chunks,
    split_into_batches,
)
from bjt_sql.engines.base import TempTables
from bjt_sql.engines.duckdb.private import PrivateDuckDB
from bjt_sql.inference.backend import Evaluator
from bjt_sql.inference.case_problems import CASE, LOG_LIKELIHOOD, CaseQuestion, probability_column
from bjt_sql.inference.circuit.joining import key_column
from bjt_sql.inference.circuit.layouts import CaseLayout
from bjt_sql.inference.circuit.program import FinalBlock, Program
from bjt_sql.inference.circuit.tabulating import Integers, Tabulated, tabulate_by_pattern
from bjt_sql.learning.training import CELL, FAMILY, WEIGHT, N, observed_counts
from bjt_sql.sql import Expr, unquoted

_Pieces = Iterator[pa.Table | float]
"""Tables of counts, mixed with terms of the log likelihood."""


def weight_column(family: int) -> str:
    """Return the name of the column with each case's weight for the family with this index."""
    return unquoted(f"w{family}")


def expected_counts(
    engine: PrivateDuckDB,
    evaluator: Evaluator,
    question: CaseQuestion,
    cases: CodedCases,
    partitions: Sequence[Partition],
    weights: Sequence[str],
) -> tuple[pa.Table, float]:
    """Return the expected counts, in which a cell may come several times, and the log likelihood.

    The question's targets are the families, and `weights` names the column by which each family
    weights the cases.
    """
    pieces: list[pa.Table | float] = []
    for partition in partitions:
        with TempTables.on(engine) as temp_tables:
            if isinstance(partition.form, CaseLayout):
                pieces += _counts_by_layout(
                    temp_tables, evaluator, question, cases, partition, partition.form, weights
                )
                continue
            for batch, _, results in evaluated_chunks(
                temp_tables, evaluator, question, cases, partition
            ):
                pieces += _counts_of_results(engine, question, batch, results, weights)
    counts = [one for one in pieces if isinstance(one, pa.Table)]
    return pa.concat_tables(counts), math.fsum(one for one in pieces if isinstance(one, float))


def _weighted_sum(value: Expr, weight: str = WEIGHT) -> Expr:
    """Return SQL for the sum of a value times the column `weight`."""
    return exp.Sum(this=sql.multiply(sql.column(weight), value))


def _cell_numbers(
    question: CaseQuestion, family: int, positions: Mapping[str, Integers | int], count: int
) -> Integers:
    """Return the numbers of `count` cells of a family, from the positions of its variables.

    A position is an array, or one number for all the cells.
    """
    cells = np.zeros(count, np.int64)
    for name in question.targets[family]:
        cells = cells * question.snapshot.sizes[name] + positions[name]
    return cells


def _counts_by_layout(
    temp_tables: TempTables,
    evaluator: Evaluator,
    question: CaseQuestion,
    cases: CodedCases,
    partition: Partition,
    layout: CaseLayout,
    weights: Sequence[str],
) -> _Pieces:
    """Yield a partition's counts and terms of the log likelihood, from the layout's circuit."""
    engine, problem = temp_tables.engine, partition.problem.for_question(question)
    program = Program(
        temp_tables, layout, tabulate_by_pattern(evaluator, problem, layout.looked_up)
    )
    # A family that every case observes has no marginal in the circuit, and is simply counted.
    complete = {
        number: {question.codes[name]: question.snapshot.sizes[name] for name in family}
        for number, family in enumerate(question.targets)
        if problem.conditioned.query.observed.keys() >= set(family)
    }
    if complete:
        rows = Batch((), partition.where, cases.source).rows()
        yield engine.fetch(observed_counts(rows, complete, stacked=True))
    most = batch_bytes(engine) / max(program.blocks.bytes_for_a_case(), 1)
    for batch in split_into_batches(engine, cases, partition, most):
        with TempTables.on(engine) as messages:
            for final in program.run(messages, batch.rows()):
                yield from _counts_of_block(messages, question, partition, final, weights)


def _counts_of_block(
    temp_tables: TempTables,
    question: CaseQuestion,
    partition: Partition,
    final: FinalBlock,
    weights: Sequence[str],
) -> _Pieces:
    """Run a final block, and yield its families' counts. Block 0 also yields a log likelihood.

    The query has a row of sums for each configuration of the variables that are keyed or observed.
    """
    conditioned, total = partition.problem.conditioned, final.total.gates[()]
    names = conditioned.names
    families = [question.targets[number] for number in final.marginals]
    observed = {
        n: question.codes[n] for f in families for n in f if n in conditioned.query.observed
    }
    keys = observed | {names[variable]: key_column(variable) for variable in sorted(final.keys)}
    results, weight_of = {}, {}
    for number, entries in final.marginals.items():
        for key, gate in entries.gates.items():
            column = probability_column(number, key)
            results[column] = final.circuit.quotient(gate, total)
            weight_of[column] = weights[number]
    if final.is_first:
        results[LOG_LIKELIHOOD] = final.circuit.log_likelihood(total)
    chain = final.layers(results, [*sorted({WEIGHT, *weight_of.values()}), *observed.values()])
    sums = {n: _weighted_sum(value, weight_of.get(n, WEIGHT)) for n, value in chain.values.items()}
    # With `fetch` in place of `run`, DuckDB would bind the circuit twice.
    rows = temp_tables.engine.run(chain.select(sql.columns(keys.values()) | sums, [*keys.values()]))
    table = dict(zip([*keys.values(), *sums], np.array(rows, float).T, strict=True))
    if final.is_first:
        yield float(table[LOG_LIKELIHOOD][0])
    positions = {name: table[column].astype(np.int64) for name, column in keys.items()}
    for number, entries in final.marginals.items():
        spread = [names[variable] for variable in entries.variables]
        cells = [
            _cell_numbers(
                question, number, positions | dict(zip(spread, key, strict=True)), len(rows)
            )
            for key in entries.gates
        ]
        counts = np.concatenate([table[probability_column(number, key)] for key in entries.gates])
        family = np.full(len(counts), number)
        yield pa.table({FAMILY: family, CELL: np.concatenate(cells), N: counts})


def _counts_of_results(
    engine: PrivateDuckDB,
    question: CaseQuestion,
    batch: Batch,
    results: Sequence[Tabulated],
    weights: Sequence[str],
) -> _Pieces:
    """Yield a batch's log likelihood and then its counts, from the evaluator's results.

    `results` has each family's unnormalised marginal for each case, and then each case's total.
    """

    def as_table(message: Tabulated, more: Mapping[str, Integers]) -> pa.Table:
        return pa.table(
            {**message.cells, VALUE: message.mantissas, EXPONENT: message.exponents, **more}
        )

    *marginals, total = results
    marginal_rows = pa.concat_tables(
        as_table(
            message,
            {
                FAMILY: np.full(len(message), n),
                CELL: _cell_numbers(question, n, message.positions, len(message)),
            },
        )
        for n, message in enumerate(marginals)
    )
    with engine.register(marginal_rows) as shares, engine.register(as_table(total, {})) as totals:
        on = sql.matching([CASE], "cases", "total")
        joined = sql.select(
            [], sql.aliased(batch.rows(), "cases"), sql.join(sql.aliased(totals, "total"), on)
        )
        powers = sql.multiply(sql.column(EXPONENT, "total"), math.log(2))
        logarithm = sql.add(exp.Ln(this=sql.column(VALUE, "total")), powers)
        yield float(engine.run(sql.project(joined.copy(), [_weighted_sum(logarithm)]))[0][0])
        joined.append(
            "joins", sql.join(sql.aliased(shares, "part"), sql.matching([CASE], "cases", "part"))
        )
        gap = sql.call(
            "POWER", 2.0, sql.subtract(sql.column(EXPONENT, "part"), sql.column(EXPONENT, "total"))
        )
        share = sql.multiply(sql.divide(sql.column(VALUE, "part"), sql.column(VALUE, "total")), gap)
        keys = sql.columns([FAMILY, CELL])
        family_weights = [
            (number, sql.column(name)) for number, name in enumerate(weights) if name != WEIGHT
        ]
        weight = sql.case(family_weights, sql.column(WEIGHT), of=sql.column(FAMILY))
        count = exp.Sum(this=sql.multiply(weight, share))
        yield engine.fetch(marginalization(joined, keys, {N: count}))
