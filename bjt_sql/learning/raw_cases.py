"""A table of cases before its states are known, with the weight of each row."""

import dataclasses
from collections.abc import Collection
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import PROBABILITY
from bjt_sql.cases.case_tables import Cases
from bjt_sql.catalog.validation import bad_value, is_valid_row, value_of
from bjt_sql.engines.base import TempTables
from bjt_sql.errors import InputError
from bjt_sql.model.states import PADDING
from bjt_sql.model.types import TEXT
from bjt_sql.sql import Expr
from bjt_sql.tables.binding import ColumnName, TableValuation, bind
from bjt_sql.tables.table_scans import Column, Scan

MOST_WEIGHT = 1e100
"""Of a row or a prior. It leaves room for sums, and for their products with logarithms."""


@dataclass(frozen=True)
class RawCases:
    place: str
    scan: Scan
    is_rereadable: bool
    weight: Expr
    is_weighted: bool = False
    mark: str | None = None
    """The decimal mark of its text, if that must be known."""

    def rows(self) -> Expr:
        """Those that count."""
        if not self.is_weighted:
            return self.scan.rows()
        kept = sql.star(self.scan.rows(), [sql.less(0, self.weight.copy())])
        return sql.aliased(kept, "source")


def projected(scan: Scan, columns: Collection[Column]) -> Scan:
    """Return a scan of only these columns, since the role may lack the right to read others."""
    kept = [column for column in scan.columns if column in columns]
    rows = sql.select([column.alias for column in kept], scan.rows())
    return dataclasses.replace(scan, source=rows, columns=kept, own_names=())


def copied(temp_tables: TempTables, scan: Scan) -> Scan:
    """Copy the rows to a working table."""
    kept, source = scan.columns, temp_tables.copy(scan.engine, sql.star(scan.rows())).reference()
    if temp_tables.engine is not scan.engine:
        kinds = temp_tables.engine.describe(sql.star(source.copy()))
        kept = [dataclasses.replace(c, type=k) for c, (_, k) in zip(kept, kinds, strict=True)]
    return dataclasses.replace(scan, engine=temp_tables.engine, source=source, columns=kept)


def weighted(sample: RawCases, cases: Cases, name: str) -> RawCases:
    """Give the rows the weights of a column. One whose cells are all blank needs none."""
    scan, place = sample.scan, f"column {name!r}"
    binding = bind(TableValuation("", place, cases.relation, {}, ColumnName(name)), scan, {})
    weight = value_of(PROBABILITY, binding)
    is_filled = sql.any_of(map(_is_filled, scan.columns))
    is_valid = sql.any_of([is_valid_row(PROBABILITY, binding), sql.negate(is_filled)])
    is_bad = sql.negate(is_valid.copy())
    summary = [exp.Count(this=sql.when(is_bad, 1)), exp.Max(this=weight.copy())]
    ((bad, most),) = scan.engine.run(sql.select(summary, scan.rows()))
    if bad:
        raise bad_value(PROBABILITY, place, binding, is_valid)
    if (most or 0) > MOST_WEIGHT:
        raise InputError(f"{place} has a weight of {most:g}; scale them to at most {MOST_WEIGHT:g}")
    return dataclasses.replace(sample, weight=weight, is_weighted=True)


def _is_filled(column: Column) -> Expr:
    cell = sql.column(column.alias)
    if column.type == TEXT:
        cell = sql.call(
            "NULLIF", exp.Trim(this=cell, expression=sql.literal(PADDING)), sql.literal("")
        )
    return sql.not_null(cell)
