"""The rows of a marginal as users get them, in SQL and in Arrow.

They come in the order of their states, with NULL last. One variable with declared states lists all
of them, zeros included. A focal set has no order of its own, so its rows are simply sorted.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra
from bjt_sql.model.states_sql import sort_keys
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr, unquoted

STATE, POSITION = unquoted("state"), unquoted("position")


def state_columns(count: int) -> list[str]:
    return [unquoted(f"s{index}") for index in range(count)]


def listed_query(
    rows: exp.Query,
    variables: Sequence[Variable],
    zeros: Mapping[str, Expr],
    sets: Sequence[str],
    exactly: Callable[[Expr, Variable], Expr],
) -> exp.Select:
    """The state columns of `rows`, its `sets` and its values, and each row's POSITION.

    `zeros` has each value for a state without a row. `exactly` makes states comparable.
    """
    columns = sql.columns([*state_columns(len(variables)), *sets, *zeros])
    joins, order = [], list(map(sql.column, sets))
    for key, variable in zip(state_columns(len(variables)), variables, strict=True):
        if sets or not variable.declared:
            order += [sql.column(key)] if sets else sort_keys(sql.column(key), variable)
            continue
        listed = sql.aliased(
            sql.values(enumerate(variable.states)), f"{key}_all", [POSITION, STATE]
        )
        state = sql.cast(sql.column(STATE, f"{key}_all"), variable.type)
        fills = len(variables) == 1
        on = [sql.equal(exactly(state, variable), sql.column(key))]
        joins.append(sql.join(listed, on, "FULL" if fills else "LEFT"))
        order.append(sql.column(POSITION, f"{key}_all"))
        if fills:
            absent = sql.all_of([sql.is_null(sql.column(key)), sql.not_null(sql.column(STATE))])
            columns[key] = sql.call("COALESCE", state.copy(), sql.column(key))
            columns |= {
                n: sql.when(absent.copy(), zero, sql.column(n)) for n, zero in zeros.items()
            }
    position = {POSITION: sql.over(exp.RowNumber(), order=order)}
    return sql.select(columns | position, rows, *joins)


def listed_table(
    variables: Sequence[Variable],
    positions: Sequence[NDArray[np.int64]],
    values: NDArray[np.float64],
    algebra: Algebra,
) -> pa.Table:
    """`positions` has those of each variable's states, and one past the last for NULL."""
    if len(variables) == 1 and variables[0].declared:
        every = np.full(max(len(variables[0].states), positions[0].max() + 1), algebra.zero)
        every[positions[0]] = values
        positions, values = [np.arange(len(every))], every
    order = np.lexsort(positions[::-1])
    columns = [
        variable.typed([*variable.states, None]).take(at[order])
        for variable, at in zip(variables, positions, strict=True)
    ]
    shown = algebra.checked(pa.chunked_array([values[order]]))
    return pa.table([*columns, shown], names=[*(variable.name for variable in variables), "value"])
