"""Marginalization (section 2.3): a GROUP BY on the variables that are kept.

SELECT x, SUM(value) FROM ... GROUP BY x
"""

from collections.abc import Iterable, Mapping

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.sql import Expr


def marginalization(
    rows: exp.Select, keys: Mapping[str, Expr], totals: Mapping[str, Expr]
) -> exp.Select:
    """Make `rows`, which selects nothing yet, group by the keys and select them and the totals.

    The query is changed in place, and returned.
    """
    if keys:
        rows.set("group", exp.Group(expressions=[key.copy() for key in keys.values()]))
    else:  # An aggregate over no rows would still give a row.
        rows.set("having", exp.Having(this=sql.less(0, sql.count())))
    return sql.project(rows, {**keys, **totals})


def marginalization_of(
    query: exp.Query, keys: Iterable[str], totals: Mapping[str, Expr]
) -> exp.Select:
    """Return a query that groups another by the columns `keys`, with the aggregates `totals`."""
    return marginalization(sql.select([], sql.aliased(query, "cells")), sql.columns(keys), totals)
