"""`fit`: a network's tables from a table of cases."""

import logging
from collections.abc import Collection, Mapping

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import PROBABILITY
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.validation import bad_value, is_valid_row, value_of
from bjt_sql.engines.base import Rejected, Scratch
from bjt_sql.errors import InputError, listing, warn, within
from bjt_sql.inference.backend import Evaluator
from bjt_sql.io.contents import Contents
from bjt_sql.io.tables.binding import ColumnName, TableValuation, bind
from bjt_sql.io.tables.csv_files import TextOptions
from bjt_sql.io.tables.relations import Scan
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr
from bjt_sql.tasks.fit.counts import WEIGHT
from bjt_sql.tasks.fit.learning import Learner, Settings
from bjt_sql.tasks.fit.structure import families_from_edges, families_of, variables_from_data
from bjt_sql.tasks.score.case_tables import Cases
from bjt_sql.tasks.score.coded_cases import coded_table
from bjt_sql.tasks.score.columns import FAULT, ScoreColumns
from bjt_sql.tasks.score.scoring import reading_cases, require_probability

_log = logging.getLogger("bjt_sql")


def fit(
    catalog: Catalog,
    evaluator: Evaluator,
    cases: Cases,
    edges: object,
    weight: str | None,
    settings: Settings,
    text: TextOptions,
) -> tuple[Contents, list[float]]:
    require_probability(catalog, "fit")
    if catalog.server is not None:
        raise InputError(f"fit does not run on {catalog.server}; give it a file or DuckDB")
    work = catalog.work
    with (
        reading_cases(catalog, cases, in_database=False) as (_, scan, _),
        Scratch.on(work) as scratch,
    ):
        variables: Mapping[str, Variable]
        if edges is None:
            families = families_of(snapshot := catalog.snapshot())
            variables = {
                n: Variable(n, v.states, type=v.type) for n, v in snapshot.variables.items()
            }
        else:
            families = families_from_edges(work, edges, text)
            with within(cases.place, Rejected):
                variables = variables_from_data(cases.place, scan, families)
        columns = ScoreColumns(cases.place, scan, variables, [], impute=False)
        evidence = list(columns.evidence)
        if unused := [column.name for column in columns.carried if column.name != weight]:
            _log.info("not used: %s", listing(unused, 1000))
        if hidden := [name for name in variables if name not in evidence]:
            warn(f"{cases.place}: has no column for {listing(hidden)}, so EM takes that as hidden")

        codes = columns.codes

        def distinct(exact: Collection[str]) -> exp.Select:
            return sql.select(
                sql.columns([*codes, FAULT]) | {WEIGHT: exp.Sum(this=sql.column(WEIGHT))},
                columns.coded(scan.rows(), {WEIGHT: weights.copy()}, exact=exact),
                where=[sql.less(0, sql.column(WEIGHT))],
                group=[*codes, FAULT],
            )

        with within(cases.place, Rejected):
            weights = _weights(cases, scan, weight)
            table = coded_table(scratch, scan, codes, distinct, twice=cases.is_rereadable(scan))
        lowest = sql.call("LEAST", *map(sql.column, codes))
        summary = [exp.Min(this=sql.column(FAULT)), exp.Min(this=lowest)]
        ((fault, least),) = work.run(sql.select(summary, table.reference()))
        if fault is not None:
            raise InputError(
                f"{cases.place}: {fault}; correct or blank the cell, or declare the state"
            )
        if least is None:
            raise InputError(f"{cases.place}: has no cases to learn from; give it at least one")
        learner = Learner(scratch, evaluator, variables, families, evidence, table, settings)
        valuations, history = learner.learn(complete=least >= 0 and not hidden)
    return Contents(variables, valuations), history


def _weights(cases: Cases, scan: Scan, weight: str | None) -> Expr:
    if weight is None:
        return sql.literal(1.0)
    with within(cases.place):
        binding = bind(
            TableValuation("", cases.place, cases.relations[0], {}, ColumnName(weight)), scan, {}
        )
    is_bad = sql.negate(is_valid_row(PROBABILITY, binding))
    if scan.engine.first(sql.select([sql.literal(1)], scan.rows(), where=[is_bad], limit=1)):
        raise bad_value(PROBABILITY, cases.place, binding)
    return value_of(PROBABILITY, binding)
