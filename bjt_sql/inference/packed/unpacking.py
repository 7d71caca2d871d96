"""The results of a run, fetched in one query, and their keys turned back into states."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Total
from bjt_sql.algebra.arithmetic import LOG_TOTAL, VALUE
from bjt_sql.algebra.combination import Operand
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.backend import Propagation
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.inference.listing import listed_table
from bjt_sql.inference.packed.compiler import IDENTITY, MESSAGE
from bjt_sql.inference.packed.keys import KeyLayout
from bjt_sql.inference.packed.run import Run
from bjt_sql.inference.packed.tracing import trace
from bjt_sql.model.names import working_name
from bjt_sql.planner.search import Planned
from bjt_sql.planner.steps import Step


class PackedPropagation(Propagation):
    engine: DuckDB

    def __init__(self, engine: DuckDB, planned: Planned, run: Run) -> None:
        self.engine, self.planned, self._run = engine, planned, run
        self.conditioned, self.arithmetic = run.conditioned, run.packed.arithmetic
        self.computed, self._layout = len(run.steps), run.packed.layout
        results = (*run.schedule.marginals, run.schedule.total)
        wanted = [run.messages[step].number if step else IDENTITY for step in results]
        table = self._fetch(wanted)
        order = np.argsort(table[MESSAGE].to_numpy())
        self._columns = {name: table[name].to_numpy()[order] for name in table.column_names}
        ends = (np.searchsorted(self._columns[MESSAGE], wanted, side) for side in ("left", "right"))
        self._rows = list(map(slice, *ends))
        if any(rows.start == rows.stop for rows in self._rows):
            self.conditioned.total({})  # It raises.
        self.is_in_range = bool(np.isfinite(self._columns.get(LOG_TOTAL, 0)).all())

    def _fetch(self, numbers: list[int]) -> pa.Table:
        run, engine = self._run, self.engine
        scale = sum(map(self.conditioned.algebra.scale, self.conditioned.statistics))
        size = sum(run.messages[step].rows for step in run.schedule.results)
        stored = sql.union_all([run.packed.identity(), *run.gather(run.schedule.results)])
        with engine.working_on(size), engine.register(pa.table({MESSAGE: numbers})) as wanted:
            is_wanted = sql.is_in(sql.column(MESSAGE), sql.star(wanted))
            rows = sql.aliased(sql.star(stored, [is_wanted]), "results")
            keys = [MESSAGE, *self._layout.columns]
            return engine.fetch(self.arithmetic.finalize(rows, keys, [MESSAGE], scale))

    def total(self) -> Total:
        at = self._rows[-1].start
        return self.conditioned.total({n: cells[at].item() for n, cells in self._columns.items()})

    def marginal(self, index: int) -> Callable[[], pa.Table]:
        rows = {name: cells[self._rows[index]] for name, cells in self._columns.items()}
        return partial(_unpacked, self.conditioned, self._layout, index, rows)

    def message(self, step: Step) -> Operand:
        columns = {}
        for variable in sorted(step.domain):
            name = self.conditioned.names[variable]
            key, shift, mask = self._layout.place(variable)
            code = sql.bit_and(sql.shift_right(sql.column(key), shift), mask)
            labels = list(map(sql.literal, self.conditioned.codebooks[name].labels))
            label = sql.call("LIST_EXTRACT", exp.Array(expressions=labels), sql.add(code, 1))
            kind = self.conditioned.variables[name].type
            columns[working_name(name, variable)] = sql.cast(label, kind)
        rows = sql.aliased(self._run.read(step).rows, "packed")
        return Operand(sql.select(columns | sql.columns(self.arithmetic.columns), rows), [*columns])

    def trace_back(self) -> dict[str, Any]:
        conditioned, codes = self.conditioned, trace(self.engine, self._run)

        def state(name: str) -> Any:
            label: str | None = conditioned.query.observed.get(name)
            if label is None:
                label = conditioned.codebooks[name].labels[codes[conditioned.numbers[name]]]
            return conditioned.variables[name].typed([label])[0].as_py()

        return {name: state(name) for target in conditioned.query.targets for name in target}


def _unpacked(
    conditioned: Conditioned, layout: KeyLayout, index: int, rows: Mapping[str, NDArray[Any]]
) -> pa.Table:
    variables = [conditioned.variables[name] for name in conditioned.query.targets[index]]
    positions = []
    for variable in variables:
        if (label := conditioned.query.observed.get(variable.name)) is not None:
            positions.append(np.full(len(rows[VALUE]), variable.positions[label]))
            continue
        key, shift, mask = layout.place(conditioned.numbers[variable.name])
        by_code = conditioned.codebooks[variable.name].positions(variable)
        positions.append(np.minimum(by_code, len(variable.states))[rows[key] >> shift & mask])
    return listed_table(variables, positions, rows[VALUE], conditioned.algebra)
