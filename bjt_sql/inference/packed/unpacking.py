"""Fetching the results of a run in one query, and turning their keys back into states."""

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
from bjt_sql.inference.packed.scaling import plainest_arithmetic
from bjt_sql.inference.packed.tracing import trace
from bjt_sql.model import types
from bjt_sql.model.names import working_name
from bjt_sql.model.variables import Variable
from bjt_sql.planner.search import PlannedTree
from bjt_sql.planner.steps import Step
from bjt_sql.sql import Expr
from bjt_sql.tables.frames import SmallFrames

if TYPE_CHECKING:
    import pandas as pd


def position_of_code(snapshot: CodedSnapshot, name: str, code: Expr) -> Expr:
    """Return an expression that turns a code of the variable `name` into its state's position."""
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
        key, shift, mask = self._layout.locate(variable)
        words: NDArray[np.int64] = self.columns[key][rows]
        return words >> shift & mask


def fetch_results(engine: DuckDB, run: Run) -> list[Evaluated]:
    """Fetch the results of a computed run, without normalising them, for scoring to look up."""
    steps = run.schedule.results
    messages = [run.messages[step] for step in steps]
    magnitudes = [message.magnitudes for message in messages]
    compiler = PackedCompiler(run.layout, plainest_arithmetic(run.conditioned.algebra, magnitudes))
    with (
        engine.threads_for(messages[0].table.rows if messages else 0),
        compiler.read_many(engine, dict.fromkeys(messages, 0)) as query,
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
    """A computed run. Its results are fetched at once, and raise ImpossibleEvidence if empty."""

    engine: DuckDB

    def __init__(self, engine: DuckDB, planned: PlannedTree, run: Run) -> None:
        self.engine, self.planned, self._run = engine, planned, run
        self.conditioned, self._layout = run.conditioned, run.layout
        self.computed = len(run.steps)
        self.reused = len(self.planned.schedule.steps) - self.computed
        # With half the range, any two messages can be multiplied.
        stored = (message.magnitudes for message in run.messages.values())
        self.arithmetic = plainest_arithmetic(self.conditioned.algebra, stored, RANGE_BITS / 2)
        results = (*run.schedule.marginals, run.schedule.total)
        wanted = [run.messages[step].number if step else IDENTITY for step in results]
        self._fetched = _FetchedMessages(self._fetch_final_rows(), self._layout, wanted)
        self._results = PackedResults(self.conditioned, self._fetched)
        if any(rows.start == rows.stop for rows in self._fetched.slices):
            self.conditioned.total({})  # This raises ImpossibleEvidence.

    def _fetch_final_rows(self) -> pa.Table:
        """Fetch the marginals and the total in one query, normalised if the algebra asks for it."""
        messages = [self._run.messages[step] for step in self._run.schedule.results]
        shifts = {message: -message.magnitudes.exponent for message in messages}
        magnitudes = (message.magnitudes for message in messages)
        # Extended range also takes in the messages' own exponents.
        arithmetic = plainest_arithmetic(
            self.conditioned.algebra, magnitudes, 0 if any(shifts.values()) else RANGE_BITS
        )
        with (
            self.engine.threads_for(sum(message.rows for message in messages)),
            self.engine.as_written(),
            PackedCompiler(self._layout, arithmetic).read_many(self.engine, shifts) as rows,
        ):
            keys = [MESSAGE, *self._layout.columns]
            given = self._layout.split(self._layout.mask(self.conditioned.given))
            words = zip(self._layout.columns, given, strict=True)
            by = [sql.bit_and(sql.column(key), mask) for key, mask in words if mask]
            final = arithmetic.finalize(sql.aliased(rows, "results"), keys, [MESSAGE, *by])
            return self.engine.fetch(final)

    def total(self) -> Total:
        row, columns = self._fetched.slices[-1].start, self._fetched.columns
        return self.conditioned.total({name: columns[name][row].item() for name in columns})

    def marginal(self, index: int) -> Listing:
        return PackedListing(self._results, index)

    def message(self, step: Step) -> Operand:
        def state(name: str, code: Expr) -> Expr:
            labels = list(map(sql.literal, self.conditioned.codebooks[name].labels))
            label = sql.call("LIST_EXTRACT", exp.Array(expressions=labels), sql.add(code, 1))
            return sql.cast(label, self.conditioned.variables[name].type)

        return self._unpack(step, state)

    def with_stand_ins(self, step: Step) -> Operand:
        assert isinstance(self.conditioned.snapshot, CodedSnapshot)
        return self._unpack(step, partial(position_of_code, self.conditioned.snapshot))

    def _unpack(self, step: Step, decode: Callable[[str, Expr], Expr]) -> Operand:
        """Return a step's message in the paper's form, with a column for each variable.

        `decode` takes a variable's name and the expression for its code, and gives that column.
        """
        names = self.conditioned.names
        columns = {}
        for variable in sorted(step.domain):
            key, shift, mask = self._layout.locate(variable)
            code = sql.bit_and(sql.shift_right(sql.column(key), shift), mask)
            columns[working_name(names[variable], variable)] = decode(names[variable], code)
        compiler = PackedCompiler(self._layout, self.arithmetic)
        rows = sql.aliased(compiler.read(self._run.messages[step], 0).rows, "packed")
        return Operand(sql.select(columns | sql.columns(self.arithmetic.columns), rows), [*columns])

    def trace_back(self) -> dict[str, Any]:
        conditioned = self.conditioned
        codes = trace(self.engine, self._run)

        def state(name: str) -> Any:
            code = conditioned.fixed.get(name)
            code = codes[conditioned.numbers[name]] if code is None else code
            label = conditioned.codebooks[name].labels[code]
            return conditioned.variables[name].typed([label])[0].as_py()

        return {name: state(name) for target in conditioned.query.targets for name in target}


@dataclass(frozen=True)
class PackedResults:
    """The fetched rows of all the targets, and what their listings share."""

    conditioned: Conditioned
    fetched: _FetchedMessages

    def is_as_declared(self, variable: Variable) -> bool:
        """Whether the variable's codes are just the positions of its declared states."""
        labels = self.conditioned.codebooks[variable.name].labels
        return variable.declared and tuple(labels) == variable.states

    def positions(self, variable: Variable, rows: slice) -> NDArray[np.int64]:
        """Return the position of the variable's state in each row. NULL is past the last state."""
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
        """A quick maker of DataFrames, for the targets of one variable of text or integers.

        Those states need no special care in pandas.
        """
        variables = self.conditioned.variables
        single = [variables[t[0]] for t in self.conditioned.query.targets if len(t) == 1]
        return SmallFrames([v for v in single if v.type in (types.TEXT, "BIGINT")], "value")


@dataclass(frozen=True)
class PackedListing(Listing):
    """The marginal of the target at `index`, which is unpacked only when it is asked for."""

    results: PackedResults
    index: int

    def _listed_rows(self) -> tuple[list[Variable], list[NDArray[np.int64]], NDArray[np.float64]]:
        """Return the target's variables, and its rows in order as state positions and values."""
        results, conditioned = self.results, self.results.conditioned
        variables = [conditioned.variables[name] for name in conditioned.query.targets[self.index]]
        rows, zero = results.fetched.slices[self.index], conditioned.algebra.zero
        positions = [results.positions(variable, rows) for variable in variables]
        values = results.fetched.columns[VALUE][rows]
        return variables, *listed_rows(variables, positions, values, zero)

    def table(self) -> pa.Table:
        variables, positions, values = self._listed_rows()
        columns = [
            variable.typed([*variable.states, None]).take(column)
            for variable, column in zip(variables, positions, strict=True)
        ]
        shown = self.results.conditioned.algebra.in_users_type(pa.chunked_array([values]))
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
        _, (positions,), values = self._listed_rows()
        has_null = positions[-1] == len(variable.states)
        return super().frame() if has_null else results.frames.frame(name, positions, values)
