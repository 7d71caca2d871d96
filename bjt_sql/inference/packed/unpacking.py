"""The results of a run, fetched in one query, and their keys turned back into states."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Total
from bjt_sql.algebra.combination import Operand
from bjt_sql.algebra.ranges import RANGE_BITS
from bjt_sql.catalog.coded import CodedSnapshot
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.backend import Propagation
from bjt_sql.inference.listing import Listing
from bjt_sql.inference.packed import stand_ins
from bjt_sql.inference.packed.compiler import IDENTITY, MESSAGE, PackedCompiler
from bjt_sql.inference.packed.listing import PackedResults, Unpacked
from bjt_sql.inference.packed.run import Run
from bjt_sql.inference.packed.scaling import holding
from bjt_sql.inference.packed.tracing import trace
from bjt_sql.model.names import working_name
from bjt_sql.planner.search import PlannedTree
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr


class PackedPropagation(Propagation):
    engine: DuckDB

    def __init__(self, engine: DuckDB, planned: PlannedTree, run: Run) -> None:
        self.engine, self.planned, self._run = engine, planned, run
        self.conditioned, self.computed, self._layout = run.conditioned, len(run.steps), run.layout
        # With half the range, any two messages can be multiplied.
        stored = (message.magnitudes for message in run.messages.values())
        self.arithmetic = holding(self.conditioned.algebra, stored, RANGE_BITS / 2)
        results = (*run.schedule.marginals, run.schedule.total)
        wanted = [run.messages[step].number if step else IDENTITY for step in results]
        table = self._fetch()
        order = np.argsort(table[MESSAGE].to_numpy())
        self._columns = {name: table[name].to_numpy()[order] for name in table.column_names}
        ends = (np.searchsorted(self._columns[MESSAGE], wanted, side) for side in ("left", "right"))
        self._rows = list(map(slice, *(one.tolist() for one in ends)))
        self._results = PackedResults(self.conditioned, self._layout, self._columns, self._rows)
        if any(rows.start == rows.stop for rows in self._rows):
            self.conditioned.total({})  # It raises.

    def _fetch(self) -> pa.Table:
        messages = [self._run.messages[step] for step in self._run.schedule.results]
        shifts = {message: -message.magnitudes.exponent for message in messages}
        held = (message.magnitudes for message in messages)
        # Extended range also takes in the messages' own exponents.
        arithmetic = holding(
            self.conditioned.algebra, held, 0 if any(shifts.values()) else RANGE_BITS
        )
        with (
            self.engine.working_on(sum(message.rows for message in messages)),
            self.engine.as_written(),
            PackedCompiler(self._layout, arithmetic).gathered(self.engine, shifts) as rows,
        ):
            keys = [MESSAGE, *self._layout.columns]
            given = self._layout.split(self._layout.mask(self.conditioned.given))
            by = [
                sql.bit_and(sql.column(key), mask)
                for key, mask in zip(self._layout.columns, given, strict=True)
                if mask
            ]
            final = arithmetic.finalize(sql.aliased(rows, "results"), keys, [MESSAGE, *by])
            return self.engine.fetch(final)

    def total(self) -> Total:
        at = self._rows[-1].start
        return self.conditioned.total({n: cells[at].item() for n, cells in self._columns.items()})

    def marginal(self, index: int) -> Listing:
        return Unpacked(self._results, index)

    def message(self, step: Step) -> Operand:
        def state(name: str, code: Expr) -> Expr:
            labels = list(map(sql.literal, self.conditioned.codebooks[name].labels))
            label = sql.call("LIST_EXTRACT", exp.Array(expressions=labels), sql.add(code, 1))
            return sql.cast(label, self.conditioned.variables[name].type)

        return self._unpacked(step, state)

    def with_stand_ins(self, step: Step) -> Operand:
        assert isinstance(self.conditioned.snapshot, CodedSnapshot)
        return self._unpacked(step, partial(stand_ins.of_code, self.conditioned.snapshot))

    def _unpacked(self, step: Step, cell: Callable[[str, Expr], Expr]) -> Operand:
        columns, names = {}, self.conditioned.names
        for variable in sorted(step.domain):
            key, shift, mask = self._layout.place(variable)
            code = sql.bit_and(sql.shift_right(sql.column(key), shift), mask)
            columns[working_name(names[variable], variable)] = cell(names[variable], code)
        compiler = PackedCompiler(self._layout, self.arithmetic)
        rows = sql.aliased(compiler.read(self._run.messages[step], 0).rows, "packed")
        return Operand(sql.select(columns | sql.columns(self.arithmetic.columns), rows), [*columns])

    def trace_back(self) -> dict[str, Any]:
        conditioned, codes = self.conditioned, trace(self.engine, self._run)

        def state(name: str) -> Any:
            code = conditioned.fixed.get(name)
            code = codes[conditioned.numbers[name]] if code is None else code
            label = conditioned.codebooks[name].labels[code]
            return conditioned.variables[name].typed([label])[0].as_py()

        return {name: state(name) for target in conditioned.query.targets for name in target}
