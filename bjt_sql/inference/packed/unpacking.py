"""The results of a run, fetched in one query, and their keys turned back into states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Total
from bjt_sql.algebra.arithmetic import EXPONENT, VALUE
from bjt_sql.algebra.combination import Operand
from bjt_sql.algebra.ranges import RANGE_BITS
from bjt_sql.catalog.coded import CodedSnapshot
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.backend import Evaluated, Propagation
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.inference.listing import Listing, listed_rows
from bjt_sql.inference.packed.compiler import IDENTITY, MESSAGE, PackedCompiler
from bjt_sql.inference.packed.keys import KeyLayout
from bjt_sql.inference.packed.run import Run
from bjt_sql.inference.packed.scaling import holding
from bjt_sql.inference.packed.tracing import trace
from bjt_sql.model import types
from bjt_sql.model.names import working_name
from bjt_sql.model.variables import Variable
from bjt_sql.planner.search import PlannedTree
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr
from bjt_sql.tables.small_frames import SmallFrames

if TYPE_CHECKING:
    import pandas as pd


def position_of_code(snapshot: CodedSnapshot, name: str, code: Expr) -> Expr:
    positions = snapshot.codebooks[name].positions(snapshot.variables[name])
    if positions != list(range(len(positions))):
        listed = sql.cast(sql.literal(str(positions)), "INTEGER[]")
        code = sql.call("LIST_EXTRACT", listed, sql.add(code, 1))
    return sql.cast(code, "TINYINT" if max(positions, default=0) < 128 else "INTEGER")


class _FetchedMessages:
    """The rows of several messages, as NumPy arrays that are sorted by message."""

    def __init__(self, table: pa.Table, layout: KeyLayout, numbers: Sequence[int]) -> None:
        self._layout = layout
        order = np.argsort(table[MESSAGE].to_numpy(), kind="stable")
        self.columns: dict[str, NDArray[Any]] = {
            name: table[name].to_numpy()[order] for name in table.column_names
        }
        starts = np.searchsorted(self.columns[MESSAGE], numbers, "left").tolist()
        stops = np.searchsorted(self.columns[MESSAGE], numbers, "right").tolist()
        self.slices = list(map(slice, starts, stops))
        """The rows of the message with each of `numbers`."""

    def codes(self, variable: int, rows: slice) -> NDArray[np.int64]:
        """Return the variable's code in each of these rows."""
        key, shift, mask = self._layout.place(variable)
        return self.columns[key][rows] >> shift & mask


def fetch_results(engine: DuckDB, run: Run) -> list[Evaluated]:
    """Fetch the results of a computed run, without normalising them, for scoring to look up."""
    steps = run.schedule.results
    messages = [run.messages[step] for step in steps]
    arithmetic = holding(run.conditioned.algebra, (message.magnitudes for message in messages))
    compiler = PackedCompiler(run.layout, arithmetic)
    with (
        engine.working_on(messages[0].table.rows if messages else 0),
        compiler.gathered(engine, dict.fromkeys(messages, 0)) as query,
    ):
        table = engine.fetch(query)
    fetched = _FetchedMessages(table, run.layout, [message.number for message in messages])
    exponents = fetched.columns.get(EXPONENT, np.zeros(len(table))).astype(np.int64)
    return [
        Evaluated(
            {variable: fetched.codes(variable, rows) for variable in step.domain},
            fetched.columns[VALUE][rows],
            exponents[rows] + message.magnitudes.exponent,
        )
        for step, message, rows in zip(steps, messages, fetched.slices, strict=True)
    ]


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
        self._fetched = _FetchedMessages(self._fetch(), self._layout, wanted)
        self._results = PackedResults(self.conditioned, self._fetched)
        if any(rows.start == rows.stop for rows in self._fetched.slices):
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
        row, columns = self._fetched.slices[-1].start, self._fetched.columns
        return self.conditioned.total({name: columns[name][row].item() for name in columns})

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
        return self._unpacked(step, partial(position_of_code, self.conditioned.snapshot))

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


@dataclass(frozen=True)
class PackedResults:
    """The final rows of all targets, as they were fetched."""

    conditioned: Conditioned
    fetched: _FetchedMessages

    def is_as_declared(self, variable: Variable) -> bool:
        """Whether its codes are the positions of declared states, with none for NULL."""
        labels = self.conditioned.codebooks[variable.name].labels
        return variable.declared and tuple(labels) == variable.states

    def positions(self, variable: Variable, rows: slice) -> NDArray[np.int64]:
        """Of the variable's state in each of these rows."""
        conditioned, book = self.conditioned, self.conditioned.codebooks[variable.name]
        if (code := conditioned.fixed.get(variable.name)) is not None:
            codes = np.full(rows.stop - rows.start, code)
        else:
            codes = self.fetched.codes(conditioned.numbers[variable.name], rows)
        if self.is_as_declared(variable):
            return codes
        return np.minimum(book.positions(variable), len(variable.states))[codes]

    @cached_property
    def frames(self) -> SmallFrames:
        """For the targets of one variable whose states need no special care in pandas."""
        variables = self.conditioned.variables
        single = [variables[t[0]] for t in self.conditioned.query.targets if len(t) == 1]
        return SmallFrames([v for v in single if v.type in (types.TEXT, "BIGINT")], "value")


@dataclass(frozen=True)
class Unpacked(Listing):
    results: PackedResults
    index: int

    def _rows(self) -> tuple[list[Variable], list[NDArray[np.int64]], NDArray[np.float64]]:
        results, conditioned = self.results, self.results.conditioned
        variables = [conditioned.variables[name] for name in conditioned.query.targets[self.index]]
        rows, zero = results.fetched.slices[self.index], conditioned.algebra.zero
        positions = [results.positions(variable, rows) for variable in variables]
        return variables, *listed_rows(
            variables, positions, results.fetched.columns[VALUE][rows], zero
        )

    def table(self) -> pa.Table:
        variables, positions, values = self._rows()
        columns = [
            variable.typed([*variable.states, None]).take(at)
            for variable, at in zip(variables, positions, strict=True)
        ]
        shown = self.results.conditioned.algebra.checked(pa.chunked_array([values]))
        return pa.table([*columns, shown], names=[*(v.name for v in variables), "value"])

    def frame(self) -> "pd.DataFrame":
        results, algebra = self.results, self.results.conditioned.algebra
        name, *rest = results.conditioned.query.targets[self.index]
        if rest or name not in results.frames or algebra.shown_type != types.DOUBLE:
            return super().frame()
        variable, rows = results.conditioned.variables[name], results.fetched.slices[self.index]
        if results.is_as_declared(variable):
            values = np.full(len(variable.states), algebra.zero)
            values[results.positions(variable, rows)] = results.fetched.columns[VALUE][rows]
            return results.frames.frame(name, None, values)
        _, (positions,), values = self._rows()
        has_null = positions[-1] == len(variable.states)
        return super().frame() if has_null else results.frames.frame(name, positions, values)
