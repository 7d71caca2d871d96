"""The queries that score a table of cases, in whichever layout is cheaper."""

from collections.abc import Generator, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine, Scratch
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.capacity import check_capacity
from bjt_sql.inference.cases import CASE, LOG_LIKELIHOOD, code_column, share_column
from bjt_sql.inference.circuit.layers import SCORED
from bjt_sql.inference.circuit.unrolling import Unrolled
from bjt_sql.inference.columnar.case_keyed import CaseKeyed, share
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.io.tables.relations import Scan
from bjt_sql.planner.steps import Schedule
from bjt_sql.sql import unquoted
from bjt_sql.tasks.score.columns import ScoreColumns
from bjt_sql.tasks.score.layouts import choose_layout

_SAMPLE = 2000


def blank_rates(engine: Engine, coded: exp.Select, evidence: Sequence[str]) -> dict[str, float]:
    """The share of blank cells in each evidence column, among the first cases."""
    first = sql.star(sql.aliased(coded.copy(), "coded"), limit=_SAMPLE)
    blanks = {
        code_column(index): exp.Avg(
            this=sql.when(sql.less(sql.column(code_column(index)), 0), 1.0, 0.0)
        )
        for index in range(len(evidence))
    }
    rates = engine.fetch(sql.select(blanks, sql.aliased(first, "first_cases"))).to_pylist()[0]
    return {name: rate or 0.0 for name, rate in zip(evidence, rates.values(), strict=True)}


def circuit_query(
    work: DuckDB,
    conditioned: Conditioned,
    schedule: Schedule,
    columns: ScoreColumns,
    coded: exp.Query,
) -> exp.Query:
    circuit = Unrolled(work, conditioned, schedule)
    named = circuit.over(sql.aliased(coded, "cases"), columns.passed)
    return sql.with_tables(columns.finished(sql.table(SCORED), circuit.results), named)


def scoring_queries(
    scratch: Scratch,
    work: DuckDB,
    conditioned: Conditioned,
    columns: ScoreColumns,
    scan: Scan,
    cases: float,
    *,
    force: bool,
) -> Generator[exp.Query]:
    """Together they give every case once, in order. Each must be read before the next is made."""
    engine, evidence = scratch.engine, list(columns.evidence)
    layout = choose_layout(
        conditioned,
        cases,
        lambda: blank_rates(scan.engine, columns.coded(scan.rows()), evidence),
        engine,
    )
    # Coded where they are read, so that small integers cross over rather than text.
    schedule, coded = layout.planned.schedule, columns.coded(scan.rows())
    if layout.is_circuit:
        with engine.receive(scan.engine, coded) as received:
            yield circuit_query(work, conditioned, schedule, columns, received)
        return
    if not force:
        check_capacity(engine, conditioned, schedule.steps)
    case_keyed = CaseKeyed(scratch, work, conditioned, schedule)
    for chunk, logs, marginals in case_keyed.chunks(scratch.copy(scan.engine, numbered(coded))):
        selected = sql.columns(
            [CASE, *columns.passed, *map(code_column, range(len(evidence)))], "cases"
        )
        selected[LOG_LIKELIHOOD] = sql.column(LOG_LIKELIHOOD)
        parts = {unquoted("logs"): logs}
        for index, (name, marginal) in enumerate(zip(columns.asked, marginals, strict=True)):
            positions = range(len(conditioned.variables[name].states))
            shares = {
                share_column(index, (p,)): share(case_keyed.keys_of([name]), [p]) for p in positions
            }
            parts[unquoted(f"target_{index}")] = sql.select(
                {CASE: sql.column(CASE), **shares}, sql.aliased(marginal, "marginal"), group=[CASE]
            )
            selected |= sql.columns(shares)
        joins = [
            sql.join(
                sql.aliased(part, alias),
                [sql.equal(sql.column(CASE, "cases"), sql.column(CASE, alias))],
                "LEFT",
            )
            for alias, part in parts.items()
        ]
        query = columns.finished(
            sql.select(selected, sql.aliased(chunk.reference(), "cases"), *joins), selected
        )
        yield query.order_by(sql.column(CASE, "scored"), copy=False)


def numbered(coded: exp.Select) -> exp.Select:
    number = exp.Alias(this=sql.over(exp.RowNumber()), alias=sql.identifier(CASE))
    return sql.select([number, exp.Star()], sql.aliased(coded, "unnumbered"))
