"""A table of cases before its states are known, with the weight of each row."""

import dataclasses
import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import PROBABILITY
from bjt_sql.cases.case_tables import Cases, variable_columns
from bjt_sql.cases.decimal_marks import decimal_mark, given_mark, has_marks
from bjt_sql.catalog.profiles import bad_value_error, is_valid_row, value_of
from bjt_sql.engines.base import TempTables
from bjt_sql.errors import InputError, did_you_mean, some_names
from bjt_sql.learning.families import Families
from bjt_sql.learning.options import MOST_WEIGHT, Design
from bjt_sql.model.states import PADDING
from bjt_sql.model.types import TEXT
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr
from bjt_sql.tables.binding import ColumnName, TableValuation, bind
from bjt_sql.tables.table_scans import Column, Scan

_log = logging.getLogger("bjt_sql")


@dataclass(frozen=True)
class RawCases:
    """The cases as the user gave them, cut down to the columns that `fit` uses."""

    place: str
    """What messages call the table of cases."""
    scan: Scan
    temp_tables: TempTables
    """The call's temporary tables on the scan's engine."""
    columns: Mapping[str, Column]
    """The column of each variable that has one."""
    is_rereadable: bool
    weight: Expr
    """SQL for the weight of a row of the scan."""
    is_weighted: bool = False
    mark: str | None = None
    """The decimal mark of numbers that are written as text, or None to read them as they stand."""

    def rows(self) -> Expr:
        """Return the rows that have a positive weight, as a source for a FROM clause."""
        if not self.is_weighted:
            return self.scan.rows()
        kept = sql.star(self.scan.rows(), [sql.less(0, self.weight.copy())])
        return sql.aliased(kept, "source")


def raw_cases(
    cases: Cases,
    scan: Scan,
    temp_tables: TempTables,
    local: TempTables,
    design: Design,
    families: Families,
    declared: Mapping[str, Variable],
    weight: str | None,
    decimal: str | None,
) -> RawCases:
    """Find the columns that `fit` uses, their decimal mark and the weights, and return the cases.

    `weight` names the column of weights, and `decimal` is the mark that the user gave. Cases that
    must be read often may be copied to `temp_tables`, which are on the scan's engine. Cases too
    wide for that engine are copied to `local`, which are in the network's own DuckDB.
    """
    weights = None if weight is None else _required_column(scan, str(weight), "weigh its rows by")
    columns = _columns_of_variables(scan, design, families, declared, weights)
    used = {*columns.values(), *filter(None, [weights])}
    if unused := [column.name for column in scan.columns if column not in used]:
        _log.info("not used: %s", some_names(unused, 1000))
    is_rereadable = cases.is_rereadable(scan)
    scan = _projected(scan, used)
    is_read_often = bool(design.is_new or design.bins or weights)
    is_too_wide = 2 * len(used) + 3 > scan.engine.language().most_stored_columns
    if is_too_wide:
        temp_tables = local
    is_hard_to_reread = scan.engine.reads_streams and (scan.text or not is_rereadable)
    if is_too_wide or (is_read_often and is_hard_to_reread):
        scan = _copied(temp_tables, scan)
        is_rereadable = True
    by_alias = {column.alias: column for column in scan.columns}  # A copy may retype them.
    columns = {name: by_alias[column.alias] for name, column in columns.items()}
    numeric = [*design.bins, *(name for name, v in declared.items() if has_marks(v))]
    marked = [column for name, column in columns.items() if name in numeric]
    mark = given_mark(scan, decimal) or decimal_mark(cases.location, scan, marked, is_rereadable)
    raw = RawCases(
        cases.location, scan, temp_tables, columns, is_rereadable, sql.literal(1.0), mark=mark
    )
    return raw if weights is None else _with_weights(raw, cases, weights.name)


def _projected(scan: Scan, columns: Collection[Column]) -> Scan:
    """Return a scan of only these columns, since the role may lack the right to read others."""
    kept = [column for column in scan.columns if column in columns]
    rows = sql.select([column.alias for column in kept], scan.rows())
    return dataclasses.replace(scan, source=rows, columns=kept, own_names=())


def _copied(temp_tables: TempTables, scan: Scan) -> Scan:
    """Copy the scan's rows to a temporary table, and return a scan of the copy."""
    kept = scan.columns
    source = temp_tables.copy(scan.engine, sql.star(scan.rows())).reference()
    if temp_tables.engine is not scan.engine:
        described = temp_tables.engine.describe(sql.star(source.copy()))
        kept = [dataclasses.replace(c, type=t) for c, (_, t) in zip(kept, described, strict=True)]
    return dataclasses.replace(scan, engine=temp_tables.engine, source=source, columns=kept)


def _with_weights(raw: RawCases, cases: Cases, name: str) -> RawCases:
    """Return the cases weighted by the column `name`, or raise InputError for a bad weight.

    A row whose cells are all blank needs no weight.
    """
    scan, location = raw.scan, f"column {name!r}"
    binding = bind(TableValuation("", location, cases.relation, {}, ColumnName(name)), scan, {})
    weight = value_of(PROBABILITY, binding)
    is_filled = sql.any_of(map(_is_filled, scan.columns))
    is_valid = sql.any_of([is_valid_row(PROBABILITY, binding), sql.negate(is_filled)])
    is_bad = sql.negate(is_valid.copy())
    summary = [exp.Count(this=sql.when(is_bad, 1)), exp.Max(this=weight.copy())]
    ((bad, most),) = scan.engine.run(sql.select(summary, scan.rows()))
    if bad:
        raise bad_value_error(PROBABILITY, location, binding, is_valid)
    if (most or 0) > MOST_WEIGHT:
        raise InputError(
            f"{location} has a weight of {most:g}; scale them to at most {MOST_WEIGHT:g}"
        )
    return dataclasses.replace(raw, weight=weight, is_weighted=True)


def _is_filled(column: Column) -> Expr:
    """Return a test that the column's cell is neither NULL nor only white space."""
    cell = sql.column(column.alias)
    if column.type == TEXT:
        cell = sql.call(
            "NULLIF", exp.Trim(this=cell, expression=sql.literal(PADDING)), sql.literal("")
        )
    return sql.not_null(cell)


def _required_column(scan: Scan, name: str, purpose: str, remedy: str = "") -> Column:
    """Return the column for `name`, or raise InputError that there is none "to `purpose`".

    `remedy` is added to the end of the message.
    """
    if not (found := variable_columns(scan.columns, [name])):
        hint = did_you_mean(name, [column.name for column in scan.columns])
        raise InputError(f"has no column {name!r} to {purpose}; {hint}{remedy}")
    return found[name]


def _columns_of_variables(
    scan: Scan,
    design: Design,
    families: Families,
    declared: Collection[str],
    weights: Column | None,
) -> dict[str, Column]:
    """Return the column of each variable that has one, or raise InputError if they do not fit.

    When the edges are to be learnt, every column is a variable, but for `weights` and the ignored.
    Otherwise each variable of `families` needs a column, unless its states are `declared`.
    """
    if design.structure is None:
        names = [family[-1] for family in families.values()]
        columns = variable_columns(scan.columns, names)
        for name in names:
            if name not in columns and name not in declared:
                _required_column(
                    scan, name, "take its states from", f", or give it with --hidden {name}=N"
                )
    else:
        excluded = {weights, *(_required_column(scan, name, "ignore") for name in design.ignore)}
        names = [column.name for column in scan.columns if column not in excluded]
        if (target := design.target) is not None and target not in design.hidden:
            if (column := _required_column(scan, target, "take for the target")) in excluded:
                raise InputError(f"{target!r} is the target, so it cannot be ignored or a weight")
            names[names.index(column.name)] = target
        columns = variable_columns((c for c in scan.columns if c not in excluded), names)
    if seen := variable_columns(scan.columns, design.hidden):
        raise InputError(
            f"has a column for {some_names(seen)}; drop it, or take it out of --hidden"
        )
    if not columns:
        found = some_names([column.name for column in scan.columns])
        raise InputError(f"no column ({found}) is one of the network's variables; give it one")
    for name in design.bins:
        if name not in columns:
            raise InputError(f"has no variable {name!r} to cut; {did_you_mean(name, columns)}")
    return columns
