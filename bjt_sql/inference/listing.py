"""The rows of a marginal as users get them, in SQL and in Arrow.

They come in the order of their states, with NULL last. One variable with declared states lists all
of them, zeros included. A focal set has no order of its own, so its rows are simply sorted.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model.states_sql import sort_keys
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr, unquoted
from bjt_sql.tables.frames import to_frame

if TYPE_CHECKING:
    import pandas as pd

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


def in_order(listed: exp.Select) -> exp.Select:
    """Turn a `listed_query` into one that sorts its rows, which is quicker than numbering them."""
    *columns, position = listed.selects
    listed.set("order", position.this.args["order"])
    return sql.project(listed, columns)


class Listing(ABC):
    """One marginal, which outlasts the messages."""

    @abstractmethod
    def table(self) -> pa.Table: ...

    def frame(self) -> "pd.DataFrame":
        return to_frame(self.table())


@dataclass(frozen=True)
class Fetched(Listing):
    rows: pa.Table

    def table(self) -> pa.Table:
        return self.rows


def listed_rows(
    variables: Sequence[Variable],
    positions: Sequence[NDArray[np.int64]],
    values: NDArray[np.float64],
    zero: float,
) -> tuple[list[NDArray[np.int64]], NDArray[np.float64]]:
    """`positions` has those of each variable's states, and one past the last for NULL."""
    if len(variables) == 1 and variables[0].declared:
        every = np.full(max(len(variables[0].states), positions[0].max() + 1), zero)
        every[positions[0]] = values
        return [np.arange(len(every))], every
    order = np.lexsort(positions[::-1])
    return [at[order] for at in positions], values[order]
