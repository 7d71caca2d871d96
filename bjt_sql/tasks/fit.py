"""`fit`: a network from a table of cases."""

from bjt_sql.algebra.algebras import require_probability
from bjt_sql.cases.case_tables import Cases, reading_cases
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.engines.base import Rejected, TempTables
from bjt_sql.errors import errors_at, some_names, warn
from bjt_sql.formats.contents import Contents
from bjt_sql.inference.backend import Evaluator
from bjt_sql.learning.families import given_structure
from bjt_sql.learning.learning import Learner, earlier_tables
from bjt_sql.learning.options import Design, FitOptions
from bjt_sql.learning.raw_cases import raw_cases
from bjt_sql.learning.structure import learnt_families
from bjt_sql.learning.training import training_cases
from bjt_sql.learning.variables import network_variables
from bjt_sql.tables.table_scans import TextOptions


def fit(
    catalog: Catalog,
    evaluator: Evaluator,
    cases: Cases,
    weight: str | None,
    design: Design,
    options: FitOptions,
    text: TextOptions,
) -> tuple[Contents, list[float]]:
    """Learn a network, and return its contents and the log likelihood at each iteration of EM.

    `weight` names the cases' column of weights, and `text` has the options for reading text files.
    The list is empty if every case is complete, since EM then does not run.
    """
    require_probability(catalog.algebra, "fit")
    earlier = earlier_tables(catalog, design, options)
    families, declared = given_structure(catalog, design, text)
    with (
        reading_cases(catalog, cases, in_database=False) as (_, scan, _),
        TempTables.on(catalog.work) as local,
        TempTables.on(scan.engine) as temp_tables,
        errors_at(cases.location, Rejected),
    ):
        raw = raw_cases(
            cases, scan, temp_tables, local, design, families, declared, weight, text.decimal
        )
        variables = network_variables(raw, design, families, declared)
        training = training_cases(raw, variables)
        if hidden := [n for n in variables if n not in training.codes and n not in design.hidden]:
            lack = "no column" if raw.columns.keys().isdisjoint(hidden) else "no value"
            warn(
                f"{cases.location}: has {lack} for {some_names(hidden)}, so EM takes that as hidden"
            )
        if design.structure is not None:
            families = learnt_families(catalog.work, training, design.structure, design.target)
        valuations, history = Learner(evaluator, training, families, options).learn(earlier)
    return Contents(variables, valuations), history
