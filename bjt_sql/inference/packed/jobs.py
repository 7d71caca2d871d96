"""One statement of a run: a large step, or a batch of small ones. Any thread may do it."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra
from bjt_sql.algebra.arithmetic import EXPONENT, VALUE, Weights
from bjt_sql.algebra.ranges import RANGE_BITS
from bjt_sql.engines.base import TempTable
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.packed.bands import bands_for, sum_over_bands
from bjt_sql.inference.packed.batching import Workload
from bjt_sql.inference.packed.cache import Message
from bjt_sql.inference.packed.compiler import IDENTITY, MESSAGE, PackedCompiler, PackedRows
from bjt_sql.inference.packed.inputs import MOST_SCANNED_ROWS
from bjt_sql.inference.packed.keys import KeyLayout
from bjt_sql.inference.packed.pivoting import best_pivot, should_sort
from bjt_sql.inference.packed.rounds import BatchedStep, BatchQuery
from bjt_sql.inference.packed.scaling import Attempt, Magnitudes, attempts
from bjt_sql.planner.problem import Problem
from bjt_sql.planner.steps import Step
from bjt_sql.settings import SETTINGS


@dataclass(frozen=True)
class RunContext:
    """What the jobs of a run share."""

    algebra: Algebra
    problem: Problem
    layout: KeyLayout
    masks: Mapping[Step, int]
    """The bits of each step's domain."""
    codes: Sequence[Sequence[int]] | None
    """The codes that each variable may have. With None, nothing is pivoted."""


@dataclass(frozen=True)
class JobResult:
    """A job's work, the table that it made, and the message of each step in that table."""

    work: Workload
    table: TempTable
    messages: Mapping[Step, Message]


@dataclass(frozen=True)
class PackedJob:
    """One statement's work, with all that another thread needs to do it."""

    context: RunContext
    work: Workload
    operands: Mapping[Step, Message]
    """The stored messages that the job reads."""
    numbers: Mapping[Step, int]
    """The number for each message that the job makes."""

    def run(self, engine: DuckDB) -> JobResult:
        """Compute the steps into a new table, again in a safer arithmetic if digits may be lost."""
        masks, work = self.context.masks, self.work
        deleted = {
            step: ((masks[step.operands[0]] | masks[step.operands[-1]]) ^ masks[step]).bit_count()
            for step in self.numbers
        }
        known = {step: message.magnitudes for step, message in self.operands.items()}
        for attempt in attempts(self.context.algebra, known, deleted):
            arithmetic = attempt.arithmetic
            if work.steps[0].maximizes:
                arithmetic = arithmetic.maximizing()
            compiler = PackedCompiler(self.context.layout, arithmetic)
            create = self._run_alone if work.is_alone else self._run_batch
            table = create(engine, compiler, attempt.shifts)
            messages = None
            try:
                messages = self._messages_in(engine, table, attempt, compiler.is_extended)
                if messages is not None:
                    return JobResult(work, table, messages)
            finally:
                if messages is None:
                    engine.drop(table)
        raise AssertionError("extended range holds any value")

    def _larger_first(self, step: Step) -> list[Step]:
        """Return the step's operands, the one with more rows first, since the second is hashed."""
        return sorted(step.operands, key=self.work.rows.__getitem__, reverse=True)

    def _run_alone(
        self, engine: DuckDB, compiler: PackedCompiler, shifts: Mapping[Step, int]
    ) -> TempTable:
        """Compute one large step into a new table, with each operand divided by 2^shift.

        In extended range, the operands are cut into bands where that is possible.
        """
        (step,) = self.work.steps
        layout, masks = self.context.layout, self.context.masks
        read = {
            operand: compiler.read(message, masks[operand], shifts.get(operand, 0))
            for operand, message in self.operands.items()
        }
        magnitudes = [message.magnitudes for message in self.operands.values()]
        can_band = compiler.is_extended and len(read) == 2 and step.scope != step.domain
        bands = bands_for(layout, layout.mask(step.scope), magnitudes) if can_band else None
        if bands:
            extended = compiler.arithmetic
            plain = PackedCompiler(layout, Weights(extended.operations, normalised=False))
            for operand, band in zip(self.operands, bands, strict=True):
                read[operand] = band.cut(read[operand], layout)
            rows = self._step_query(plain, read, masks[step] | sum(band.mask for band in bands))
            return engine.create_shared(sum_over_bands(rows, bands, layout, masks[step], extended))
        return engine.create_shared(self._step_query(compiler, read, masks[step]))

    def _step_query(
        self, compiler: PackedCompiler, read: dict[Step, PackedRows], kept: int
    ) -> exp.Select:
        """Return the query for the job's one step, pivoted and sorted where that pays.

        `read` has the rows of each operand, and `kept` is the mask of the result.
        """
        (step,) = self.work.steps
        problem, layout, codes = self.context.problem, self.context.layout, self.context.codes
        rows = self.work.rows
        operands = self._larger_first(step)
        if compiler.is_extended or codes is None:
            return compiler.step([read[operand] for operand in operands], kept)
        if (pivot := best_pivot(problem, step, rows)) is not None:
            operands.sort(key=lambda operand: operand is pivot.operand)  # It goes second.
        first, *rest = (read[operand] for operand in operands)
        if should_sort(problem, step, operands[0], rows, pivot):
            first = compiler.sorted_by(first, kept)
        if pivot is None:
            return compiler.step([first, *rest], kept)
        fields = [[code << layout.offsets[v] for code in codes[v]] for v in pivot.variables]
        keys = [sum(parts) for parts in itertools.product(*fields)]
        return compiler.pivoted_step(first, rest[0], kept, layout.mask(pivot.variables), keys)

    def _run_batch(
        self, engine: DuckDB, compiler: PackedCompiler, shifts: Mapping[Step, int]
    ) -> TempTable:
        """Compute a batch into one new table, with each stored operand divided by 2^shift."""
        numbers = {step: message.number for step, message in self.operands.items()}
        numbers |= self.numbers
        masks, rounds = self.context.masks, self.work.rounds
        steps = []
        for number, due in enumerate(rounds, 1):
            for step in due:
                first, *rest = self._larger_first(step)
                b = numbers[rest[0]] if rest else IDENTITY
                shared = masks[first] & masks[rest[0]] if rest else 0
                steps.append(
                    BatchedStep(number, numbers[step], numbers[first], b, shared, masks[step])
                )
        batch = BatchQuery(compiler, steps)
        tables = {message.table for message in self.operands.values()}
        read = {message: shifts.get(step, 0) for step, message in self.operands.items()}
        with (
            engine.threads_for(self.work.size / len(rounds)),
            engine.as_written(sum(table.rows for table in tables) < MOST_SCANNED_ROWS),
            engine.integer_table(batch.step_columns()) as step_table,
            compiler.read_many(engine, read) as pool,
        ):
            return engine.create_shared(batch.query(step_table, pool))

    def _messages_in(
        self, engine: DuckDB, table: TempTable, attempt: Attempt, is_extended: bool
    ) -> dict[Step, Message] | None:
        """Describe the messages in a new table, or return None if a value may have lost digits.

        Their rows and magnitudes are measured if the attempt asks for it, or if the bounds on the
        rows are loose.
        """
        rows = {step: self.work.rows[step] for step in self.numbers}
        magnitudes = dict(attempt.expected)
        # Loose bounds on the rows would send later steps to statements of their own.
        are_loose = (
            len(rows) > 1 and sum(rows.values()) > 2 * table.rows + SETTINGS.large_step_rows / 10
        )
        if attempt.is_measured or are_loose:
            query = self._measuring_query(table, EXPONENT if is_extended else VALUE)
            with engine.threads_for(table.rows / 10), engine.as_written():
                measured = engine.run(query)
            by_number = {number: figures for number, *figures in measured if figures[0]}
            for step, number in self.numbers.items():
                rows[step], low, high = by_number.get(number, (0, 1, 1))
                if not self.context.algebra.needs_bounds:
                    continue
                if is_extended:  # A mantissa is about 1.
                    low, high = low - 1, high + 2
                elif low > 2.0**-RANGE_BITS and high < 2.0**RANGE_BITS:
                    low, high = math.log2(low), math.log2(high)
                else:
                    return None
                magnitudes[step] = Magnitudes.between(low, high, magnitudes[step].exponent)
        elif len(rows) == 1:
            rows = dict.fromkeys(rows, table.rows)
        return {
            step: Message(
                table, number, self.work.is_alone, rows[step], magnitudes[step], is_extended
            )
            for step, number in self.numbers.items()
        }

    def _measuring_query(self, table: TempTable, column: str) -> exp.Select:
        """Return a query for each message's number, row count, and least and greatest `column`."""
        size = sql.column(column)
        figures = [sql.count(), exp.Min(this=size), exp.Max(this=size.copy())]
        if self.work.is_alone:
            return sql.select(
                [*map(sql.literal, self.numbers.values()), *figures], table.reference()
            )
        return sql.select([MESSAGE, *figures], table.reference(), group=[MESSAGE])
