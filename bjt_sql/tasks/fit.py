"""`fit`: a network from a table of cases."""

import logging
from collections.abc import Collection, Mapping

from bjt_sql import sql
from bjt_sql.algebra.algebras import require_probability
from bjt_sql.cases.case_tables import Cases, reading_cases, variable_columns
from bjt_sql.cases.decimal_marks import decimal_mark, given_mark, has_marks
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.export import CodedExport
from bjt_sql.engines.base import Rejected, TempTables
from bjt_sql.errors import InputError, listing, nearest, warn, within
from bjt_sql.formats.contents import Contents
from bjt_sql.inference.backend import Evaluator
from bjt_sql.learning.binning import binned_variable
from bjt_sql.learning.families import Families, families_from_edges, families_of
from bjt_sql.learning.learning import Learner
from bjt_sql.learning.options import Design, FitOptions
from bjt_sql.learning.raw_cases import RawCases, copied, projected, weighted
from bjt_sql.learning.state_spaces import variables_from_data
from bjt_sql.learning.structure import learnt_families
from bjt_sql.learning.training import training_cases
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable
from bjt_sql.tables.csv_files import TextOptions
from bjt_sql.tables.table_scans import Column, Scan

_log = logging.getLogger("bjt_sql")


def fit(
    catalog: Catalog,
    evaluator: Evaluator,
    cases: Cases,
    weight: str | None,
    design: Design,
    settings: FitOptions,
    text: TextOptions,
) -> tuple[Contents, list[float]]:
    require_probability(catalog.algebra, "fit")
    work, earlier = catalog.work, _earlier_tables(catalog, design, settings)
    families, declared = _given(catalog, design, text)
    with (
        reading_cases(catalog, cases, in_database=False) as (_, scan, _),
        TempTables.on(work) as local,
        TempTables.on(scan.engine) as temp_tables,
        within(cases.place, Rejected),
    ):
        weights = None if weight is None else _column(scan, str(weight), "weigh its rows by")
        columns = _columns(scan, design, families, declared, weights)
        used = {*columns.values(), *filter(None, [weights])}
        if unused := [column.name for column in scan.columns if column not in used]:
            _log.info("not used: %s", listing(unused, 1000))
        is_rereadable, scan = cases.is_rereadable(scan), projected(scan, used)
        is_read_often = bool(design.is_new or design.bins or weights)
        if 2 * len(used) + 3 > scan.engine.language().most_stored_columns:
            scan, temp_tables, is_rereadable = copied(local, scan), local, True
        elif is_read_often and scan.engine.is_embedded and (scan.text or not is_rereadable):
            scan, is_rereadable = copied(temp_tables, scan), True
        by_alias = {column.alias: column for column in scan.columns}  # A copy may retype them.
        columns = {name: by_alias[column.alias] for name, column in columns.items()}
        numeric = [*design.bins, *(name for name, v in declared.items() if has_marks(v))]
        marked = [column for name, column in columns.items() if name in numeric]
        mark = given_mark(scan, text.decimal) or decimal_mark(
            cases.place, scan, marked, is_rereadable
        )
        sample = RawCases(cases.place, scan, is_rereadable, sql.literal(1.0), mark=mark)
        if weights is not None:
            sample = weighted(sample, cases, weights.name)
        variables = _variables(sample, design, families, declared, columns)
        training = training_cases(temp_tables, sample, variables)
        if hidden := [n for n in variables if n not in training.codes and n not in design.hidden]:
            lack = "no column" if columns.keys().isdisjoint(hidden) else "no value"
            warn(f"{cases.place}: has {lack} for {listing(hidden)}, so EM takes that as hidden")
        if design.structure is not None:
            families = learnt_families(work, training, design.structure, design.target)
            edges = [f"{p} -> {family[-1]}" for family in families.values() for p in family[:-1]]
            _log.info("edges: %s", listing(edges, 1000) or "none")
        valuations, history = Learner(evaluator, training, families, settings).learn(earlier)
    return Contents(variables, valuations), history


def _earlier_tables(
    catalog: Catalog, design: Design, settings: FitOptions
) -> dict[str, DenseValuation] | None:
    if settings.prior_weight is None:
        return None
    if design.is_new or design.bins:
        raise InputError(
            "--prior-weight updates a network with its own edges and states; "
            "give that as the source, without --edges, --structure and --bins"
        )
    model, _ = CodedExport(catalog.work, catalog.snapshot(), catalog.algebra).model("a prior")
    return {table.name: table for table in model.valuations}


def _given(
    catalog: Catalog, design: Design, text: TextOptions
) -> tuple[Families, dict[str, Variable]]:
    """The families, unless they are to be learnt, and the variables whose states are known."""
    if not design.is_new:
        snapshot = catalog.snapshot()
        return families_of(snapshot), {
            name: Variable(name, v.states, type=v.type, given_intervals=v.given_intervals)
            for name, v in snapshot.variables.items()
        }
    families = {} if design.edges is None else families_from_edges(catalog.work, design.edges, text)
    for name in design.hidden if families else ():
        if name not in families:
            raise InputError(f"the edges have no {name!r} to hide; {nearest(name, families)}")
    sizes = design.hidden.items()
    return families, {name: Variable(name, tuple(map(str, range(size)))) for name, size in sizes}


def _column(scan: Scan, name: str, purpose: str, remedy: str = "") -> Column:
    if not (found := variable_columns(scan.columns, [name])):
        hint = nearest(name, [column.name for column in scan.columns])
        raise InputError(f"has no column {name!r} to {purpose}; {hint}{remedy}")
    return found[name]


def _columns(
    scan: Scan,
    design: Design,
    families: Families,
    declared: Collection[str],
    weights: Column | None,
) -> dict[str, Column]:
    """That of each variable which has one."""
    if design.structure is None:
        names = [family[-1] for family in families.values()]
        columns = variable_columns(scan.columns, names)
        for name in names:
            if name not in columns and name not in declared:
                _column(scan, name, "take its states from", f", or give it with --hidden {name}=N")
    else:
        left = {weights, *(_column(scan, name, "ignore") for name in design.ignore)}
        names = [column.name for column in scan.columns if column not in left]
        if (target := design.target) is not None and target not in design.hidden:
            if (column := _column(scan, target, "take for the target")) in left:
                raise InputError(f"{target!r} is the target, so it cannot be ignored or a weight")
            names[names.index(column.name)] = target
        columns = variable_columns((c for c in scan.columns if c not in left), names)
    if seen := variable_columns(scan.columns, design.hidden):
        raise InputError(f"has a column for {listing(seen)}; drop it, or take it out of --hidden")
    if not columns:
        found = listing([column.name for column in scan.columns])
        raise InputError(f"no column ({found}) is one of the network's variables; give it one")
    for name in design.bins:
        if name not in columns:
            raise InputError(f"has no variable {name!r} to cut; {nearest(name, columns)}")
    return columns


def _variables(
    sample: RawCases,
    design: Design,
    families: Families,
    declared: Mapping[str, Variable],
    columns: Mapping[str, Column],
) -> dict[str, Variable]:
    found = dict(declared)
    for name, bins in design.bins.items():
        found[name] = binned_variable(sample, name, columns[name], bins)
    rest = {name: column for name, column in columns.items() if name not in found}
    optional = rest.keys() - {design.target} if design.structure else ()
    found |= variables_from_data(sample, rest, optional)
    if not found.keys() & columns.keys():
        raise InputError("has no column to learn from; cut its numbers with --bins")
    order = [*declared, *columns] if design.edges is None else families
    return {name: found[name] for name in order if name in found}
