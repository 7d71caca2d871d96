"""Counts of families, made where the cases lie.

Counts have the columns `family`, `cell` and `n`. A cell's number has the child changing fastest.
"""

from collections.abc import Mapping, Sequence

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.marginalization import marginalization
from bjt_sql.engines.base import Engine
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr, unquoted

WEIGHT, FAMILY, CELL, N = unquoted("weight"), unquoted("family"), unquoted("cell"), unquoted("n")
COUNTS = {FAMILY: pa.int64(), CELL: pa.int64(), N: pa.float64()}
Sizes = Mapping[str, int]
"""The number of states in each of a family's columns of codes."""
_KEY = unquoted("cell_and_family")


def is_observed(codes: Sequence[str]) -> Expr:
    return sql.all_of(sql.at_most(0, sql.column(code)) for code in codes)


def is_stacked(engine: Engine, rows: float) -> bool:
    """Whether to count many things in one scan, which gives each row once for each of them.

    That takes one short plan, but over a large table DuckDB is quicker with a scan for each.
    """
    return not engine.is_embedded or rows <= SETTINGS.most_stacked_rows


def _cell(sizes: Sizes) -> Expr:
    cell: Expr = sql.cast(0, "BIGINT")
    for code, size in sizes.items():
        cell = sql.add(sql.multiply(cell, size), sql.column(code))
    return cell


def observed_counts(cases: Expr, families: Mapping[int, Sizes], *, stacked: bool) -> exp.Query:
    """From the cases in which the whole family is observed."""
    total = {N: exp.Sum(this=sql.column(WEIGHT))}
    if not stacked:
        parts = []
        for number, sizes in families.items():
            rows = sql.select([], cases.copy(), where=[is_observed(list(sizes))])
            part = marginalization(rows, {CELL: _cell(sizes)}, {N: total[N].copy()})
            family = sql.named(sql.cast(number, "BIGINT"), FAMILY)
            parts.append(sql.project(part, [family, *part.selects]))
        return sql.union_all(parts)
    span = max(families) + 1
    keys = (
        sql.when(is_observed(list(sizes)), sql.add(sql.multiply(_cell(sizes), span), number))
        for number, sizes in families.items()
    )
    rows = sql.select({_KEY: sql.stacked(keys), WEIGHT: sql.column(WEIGHT)}, cases.copy())
    key = sql.column(_KEY)
    columns = {FAMILY: sql.remainder(key.copy(), span), CELL: sql.quotient(key.copy(), span)}
    typed = {name: sql.cast(value, "BIGINT") for name, value in columns.items()}
    return sql.select(typed | total, rows, where=[sql.not_null(key)], group=[_KEY])
