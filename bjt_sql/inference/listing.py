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
    """Return the column names `s0`, `s1`, and so on, for the variables of a target."""
    return [unquoted(f"s{index}") for index in range(count)]


def listing_query(
    rows: exp.Query,
    variables: Sequence[Variable],
    zeros: Mapping[str, Expr],
    sets: Sequence[str],
    comparable: Callable[[Expr, Variable], Expr],
) -> exp.Select:
    """Select the state columns of `rows`, its `sets` and its values, and each row's POSITION.

    `zeros` names the value columns, and gives each its value for a declared state without a row.
    `comparable` gives a state the collation of the columns of `rows`.
    """
    keys = state_columns(len(variables))
    columns = sql.columns([*keys, *sets, *zeros])
    joins, order = [], list(map(sql.column, sets))
    for key, variable in zip(keys, variables, strict=True):
        if sets or not variable.declared:
            order += [sql.column(key)] if sets else sort_keys(sql.column(key), variable)
            continue
        alias = f"{key}_all"
        declared = sql.aliased(sql.values(enumerate(variable.states)), alias, [POSITION, STATE])
        state = sql.cast(sql.column(STATE, alias), variable.type)
        lists_zeros = len(variables) == 1
        on = [sql.equal(comparable(state, variable), sql.column(key))]
        joins.append(sql.join(declared, on, "FULL" if lists_zeros else "LEFT"))
        order.append(sql.column(POSITION, alias))
        if lists_zeros:
            absent = sql.all_of([sql.is_null(sql.column(key)), sql.not_null(sql.column(STATE))])
            columns[key] = sql.call("COALESCE", state.copy(), sql.column(key))
            for name, zero in zeros.items():
                columns[name] = sql.when(absent.copy(), zero, sql.column(name))
    position = {POSITION: sql.over(exp.RowNumber(), order=order)}
    return sql.select(columns | position, rows, *joins)


def sorted_by_position(listed: exp.Select) -> exp.Select:
    """Change a `listing_query` to sort its rows, which is quicker than numbering them."""
    *columns, position = listed.selects
    listed.set("order", position.this.args["order"])
    return sql.project(listed, columns)


class Listing(ABC):
    """The rows of one marginal as users get them. It outlasts the messages."""

    @abstractmethod
    def table(self) -> pa.Table:
        """Return the rows in order, with a column of states for each variable, and the value."""

    def frame(self) -> "pd.DataFrame":
        """Return the same rows as a pandas DataFrame."""
        return to_frame(self.table())


@dataclass(frozen=True)
class Fetched(Listing):
    """A listing whose rows are already an Arrow table."""

    rows: pa.Table

    def table(self) -> pa.Table:
        return self.rows


def listed_rows(
    variables: Sequence[Variable],
    positions: Sequence[NDArray[np.int64]],
    values: NDArray[np.float64],
    zero: float,
) -> tuple[list[NDArray[np.int64]], NDArray[np.float64]]:
    """Return a marginal's positions and values in the order in which they are listed.

    `positions` has an array for each variable, with the position of each row's state; NULL comes
    after the last state. A single declared variable also gets `zero` for each state without a row.
    """
    if len(variables) == 1 and variables[0].declared:
        every = np.full(max(len(variables[0].states), positions[0].max() + 1), zero)
        every[positions[0]] = values
        return [np.arange(len(every))], every
    order = np.lexsort(positions[::-1])
    return [column[order] for column in positions], values[order]
