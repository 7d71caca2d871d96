"""The queries that score a table of cases, in whichever form is cheaper."""

from collections.abc import Generator

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.marginalization import marginalization_of
from bjt_sql.engines.base import Scratch
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.capacity import check_capacity
from bjt_sql.inference.cases import CASE, LOG_LIKELIHOOD, code_columns_of, share_column
from bjt_sql.inference.circuit.layers import SCORED
from bjt_sql.inference.circuit.unrolling import Unrolled
from bjt_sql.inference.columnar.case_keyed import CaseKeyed
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.io.tables.relations import Scan
from bjt_sql.planner.steps import Schedule
from bjt_sql.sql import Expr
from bjt_sql.tasks.score.columns import ScoreColumns
from bjt_sql.tasks.score.forms import choose_form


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
    # Coded where they are read, so that small integers cross over rather than text.
    engine, coded = scratch.engine, columns.coded(scan.rows())
    schedule, is_circuit = choose_form(conditioned, engine, cases, scan.engine, coded)
    if is_circuit:
        with engine.receive(scan.engine, coded) as received:
            yield circuit_query(work, conditioned, schedule, columns, received)
        return
    if not force:
        check_capacity(engine, conditioned, schedule.steps)
    case_keyed = CaseKeyed(scratch, work, conditioned, schedule)
    for chunk, logs, marginals in case_keyed.chunks(scratch.copy(scan.engine, numbered(coded))):
        carried = [CASE, *columns.passed, *code_columns_of(conditioned).values()]
        selected = sql.columns(carried, "cases") | sql.columns([LOG_LIKELIHOOD])
        parts = {"logs": logs}
        for index, (name, marginal) in enumerate(zip(columns.asked, marginals, strict=True)):
            (key,), states = case_keyed.keys_of([name]), conditioned.variables[name].states
            shares = {share_column(index, (p,)): _share(key, p) for p in range(len(states))}
            parts[f"target_{index}"] = marginalization_of(marginal, [CASE], shares)
            selected |= sql.columns(shares)
        joins = [
            sql.join(sql.aliased(part, alias), sql.matching([CASE], "cases", alias), "LEFT")
            for alias, part in parts.items()
        ]
        scored = sql.select(selected, sql.aliased(chunk.reference(), "cases"), *joins)
        query = columns.finished(scored, selected)
        yield query.order_by(sql.column(CASE, "scored"), copy=False)


def _share(key: str, position: int) -> Expr:
    return exp.Sum(this=sql.when(sql.equal(sql.column(key), position), sql.column(VALUE), 0.0))


def numbered(coded: exp.Select) -> exp.Select:
    number = sql.named(sql.over(exp.RowNumber()), CASE)
    return sql.select([number, exp.Star()], coded)
