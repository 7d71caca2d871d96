"""One SELECT that holds the whole network, and is right for any cases."""

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.cases.columns import ScoreColumns
from bjt_sql.cases.forms import one_statement
from bjt_sql.engines.base import TempTables
from bjt_sql.engines.dialects import Dialect
from bjt_sql.errors import TooLarge
from bjt_sql.inference.backend import Evaluator
from bjt_sql.inference.case_problems import CaseQuestion
from bjt_sql.inference.circuit.layouts import Prices
from bjt_sql.inference.circuit.program import Program
from bjt_sql.inference.circuit.tabulating import by_pattern
from bjt_sql.scoring.queries import scores_of
from bjt_sql.tables.table_scans import Scan


class Unfit(TooLarge):
    """One SELECT cannot hold the network."""

    def __init__(self, excess: str) -> None:
        super().__init__(
            f"one SELECT would need {excess}; "
            "score without --sql, or use fewer targets and evidence columns"
        )


def one_select(
    evaluator: Evaluator,
    job: CaseQuestion,
    columns: ScoreColumns,
    scan: Scan,
    prices: Prices,
    language: Dialect,
    most_gates: float,
) -> exp.Query:
    problem, coded = job.given(), columns.coded(scan.rows())

    def check_width(*widths: int) -> None:
        if max(widths) > language.most_columns:
            raise Unfit(
                f"{max(widths):,} columns, and {language.name} allows {language.most_columns:,}"
            )

    check_width(columns.width)
    for shallow in False, True:
        layout = one_statement(problem, prices, shallow=shallow)
        if layout.gates > most_gates:
            raise Unfit(f"about {layout.gates:.1e} operations for each case")
        if layout.depth > 3 * language.most_layers and not shallow:
            continue
        with TempTables.on(evaluator.engine) as unused:
            tabulated = by_pattern(evaluator, problem, layout.looked_up)
            (final,) = Program(unused, layout, tabulated, whole=True).run(unused, coded)
        found = scores_of(job, final, columns.passed)
        check_width(*(len(table.selects) for table in found.tables.values()))
        if len(found.tables) <= language.most_layers:
            last = found.last(sql.columns(columns.passed) | found.values)
            return sql.with_tables(columns.finished(sql.fenced(last)), found.tables)
    raise Unfit(f"{len(found.tables):,} subqueries, each inside the next")
