"""Loading all the tables of a model file in one statement."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from bjt_sql.algebra.algebras import Algebra
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.catalog.coded import VALUATION, Coded, code_columns
from bjt_sql.catalog.statistics import measure
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.errors import InputError
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable


def dense_rows(
    algebra: Algebra, variables: Mapping[str, Variable], valuations: Mapping[int, DenseValuation]
) -> pa.Table:
    """The cells that are not zero. A declared state's code is its position."""
    values = {number: algebra.read_weights(v.values) for number, v in valuations.items()}
    cells = {number: np.flatnonzero(own != algebra.zero) for number, own in values.items()}
    counts = [len(kept) for kept in cells.values()]
    codes = np.zeros((max(len(v.variables) for v in valuations.values()), sum(counts)), np.int32)
    start = 0
    for number, kept in cells.items():
        valuation = valuations[number]
        for extreme in values[number].min(), values[number].max():
            if not algebra.accepts(extreme):
                raise InputError(
                    f"table {valuation.name!r} holds {extreme}, but under {algebra.name!r} a value "
                    f"must be {algebra.requirement}; choose another algebra"
                )
        for position, name in reversed(list(enumerate(valuation.variables))):
            kept, codes[position, start : start + len(kept)] = np.divmod(
                kept, len(variables[name].states)
            )
        start += len(kept)
    return pa.table(
        {
            VALUATION: np.repeat(np.array(list(valuations), np.int32), counts),
            **dict(zip(code_columns(len(codes)), codes, strict=True)),
            VALUE: np.concatenate([values[number][kept] for number, kept in cells.items()]),
        }
    )


def load_dense(
    engine: DuckDB,
    algebra: Algebra,
    variables: Mapping[str, Variable],
    valuations: Mapping[int, DenseValuation],
) -> list[Coded]:
    sizes = {
        number: {name: len(variables[name].states) for name in valuation.variables}
        for number, valuation in valuations.items()
    }
    data = dense_rows(algebra, variables, valuations)
    with engine.working_on(data.num_rows):
        table = engine.upload(data)
        statistics = measure(engine, table, sizes, last_only=True)
    return [Coded(v.name, v.variables, statistics[n], n, table) for n, v in valuations.items()]
