"""Loading all the tables of a model file in one statement."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.semirings import Semiring
from bjt_sql.catalog.coded import VALUATION, Coded, code_columns
from bjt_sql.catalog.statistics import measure
from bjt_sql.engines.duckdb import Engine
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.model.variables import Variable


def load_dense(
    engine: Engine,
    algebra: Semiring,
    variables: Mapping[str, Variable],
    valuations: Mapping[int, DenseValuation],
) -> list[Coded]:
    """A declared state's code is its position."""
    sizes = {
        number: {name: len(variables[name].states) for name in valuation.variables}
        for number, valuation in valuations.items()
    }
    cells = {number: np.flatnonzero(v.values != algebra.zero) for number, v in valuations.items()}
    counts = [len(kept) for kept in cells.values()]
    codes = np.zeros((max(map(len, sizes.values())), sum(counts)), np.int32)
    start = 0
    for number, kept in cells.items():
        for position, size in reversed(list(enumerate(sizes[number].values()))):
            kept, codes[position, start : start + len(kept)] = np.divmod(kept, size)
        start += len(kept)
    data = {
        VALUATION: np.repeat(np.array(list(valuations), np.int32), counts),
        **dict(zip(code_columns(len(codes)), codes, strict=True)),
        VALUE: np.concatenate([v.values[cells[number]] for number, v in valuations.items()]),
    }
    with engine.working_on(sum(counts)), engine.lend(pa.table(data)) as lent:
        table = engine.create(sql.select([exp.Star()], lent))
        statistics = measure(engine, table, sizes, last_only=True)
    return [Coded(n, v.name, v.variables, table, statistics[n]) for n, v in valuations.items()]
