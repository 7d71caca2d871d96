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
from bjt_sql.inference.packed.bands import bands_for, merged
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
class Setting:
    """What the jobs of a run share."""

    algebra: Algebra
    problem: Problem
    layout: KeyLayout
    masks: Mapping[Step, int]
    codes: Sequence[Sequence[int]] | None
    """Those that each variable may have. Without them, nothing is pivoted."""


@dataclass(frozen=True)
class Done:
    work: Workload
    table: TempTable
    messages: Mapping[Step, Message]


@dataclass(frozen=True)
class PackedJob:
    setting: Setting
    work: Workload
    operands: Mapping[Step, Message]
    """The stored messages that it reads."""
    numbers: Mapping[Step, int]
    """For those that it makes."""

    def run(self, engine: DuckDB) -> Done:
        masks, work = self.setting.masks, self.work
        deleted = {
            step: ((masks[step.operands[0]] | masks[step.operands[-1]]) ^ masks[step]).bit_count()
            for step in self.numbers
        }
        known = {step: message.magnitudes for step, message in self.operands.items()}
        for attempt in attempts(self.setting.algebra, known, deleted):
            arithmetic = attempt.arithmetic
            if work.steps[0].maximizes:
                arithmetic = arithmetic.maximizing()
            compiler = PackedCompiler(self.setting.layout, arithmetic)
            create = self._run_alone if work.is_alone else self._run_batch
            table = create(engine, compiler, attempt.shifts)
            messages = None
            try:
                if (
                    messages := self._described(engine, table, attempt, compiler.is_extended)
                ) is not None:
                    return Done(work, table, messages)
            finally:
                if messages is None:
                    engine.drop(table)
        raise AssertionError("extended range holds any value")

    def _larger_first(self, step: Step) -> list[Step]:
        return sorted(step.operands, key=self.work.rows.__getitem__, reverse=True)

    def _run_alone(
        self, engine: DuckDB, compiler: PackedCompiler, shifts: Mapping[Step, int]
    ) -> TempTable:
        (step,), layout, masks = self.work.steps, self.setting.layout, self.setting.masks
        read = {
            one: compiler.read(message, masks[one], shifts.get(one, 0))
            for one, message in self.operands.items()
        }
        magnitudes = [message.magnitudes for message in self.operands.values()]
        can_band = compiler.is_extended and len(read) == 2 and step.scope != step.domain
        if can_band and (bands := bands_for(layout, layout.mask(step.scope), magnitudes)):
            extended = compiler.arithmetic
            plain = PackedCompiler(layout, Weights(extended.operations, normalised=False))
            read = {one: own.cut(read[one], layout) for one, own in zip(read, bands, strict=True)}
            rows = self._step(plain, read, masks[step] | sum(one.mask for one in bands))
            return engine.create_shared(merged(rows, bands, layout, masks[step], extended))
        return engine.create_shared(self._step(compiler, read, masks[step]))

    def _step(
        self, compiler: PackedCompiler, read: dict[Step, PackedRows], kept: int
    ) -> exp.Select:
        (step,), problem, rows = self.work.steps, self.setting.problem, self.work.rows
        layout, codes, operands = self.setting.layout, self.setting.codes, self._larger_first(step)
        if compiler.is_extended or codes is None:
            return compiler.step([read[one] for one in operands], kept)
        if (pivot := best_pivot(problem, step, rows)) is not None:
            operands.sort(key=lambda one: one is pivot.operand)
        first, *rest = (read[one] for one in operands)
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
        known = {step: message.number for step, message in self.operands.items()}
        known |= self.numbers
        masks, rounds, steps = self.setting.masks, self.work.rounds, []
        for number, due in enumerate(rounds, 1):
            for step in due:
                a, *b = self._larger_first(step)
                second, shared = (known[b[0]], masks[a] & masks[b[0]]) if b else (IDENTITY, 0)
                steps.append(
                    BatchedStep(number, known[step], known[a], second, shared, masks[step])
                )
        batch = BatchQuery(compiler, steps)
        stored = sum(table.rows for table in {message.table for message in self.operands.values()})
        read = {message: shifts.get(step, 0) for step, message in self.operands.items()}
        with (
            engine.working_on(self.work.size / len(rounds)),
            engine.as_written(stored < MOST_SCANNED_ROWS),
            engine.numbers(batch.described()) as described,
            compiler.gathered(engine, read) as pool,
        ):
            return engine.create_shared(batch.query(described, pool))

    def _described(
        self, engine: DuckDB, table: TempTable, attempt: Attempt, is_extended: bool
    ) -> dict[Step, Message] | None:
        """The messages in a new table, or None if some value may have lost digits."""
        rows = {step: self.work.rows[step] for step in self.numbers}
        magnitudes = dict(attempt.expected)
        # Loose bounds on the rows would send later steps to statements of their own.
        are_loose = (
            len(rows) > 1 and sum(rows.values()) > 2 * table.rows + SETTINGS.large_step_rows / 10
        )
        if attempt.is_measured or are_loose:
            with engine.working_on(table.rows / 10), engine.as_written():
                found = engine.run(self._measuring(table, EXPONENT if is_extended else VALUE))
            by_number = {number: figures for number, *figures in found if figures[0]}
            for step, number in self.numbers.items():
                rows[step], low, high = by_number.get(number, (0, 1, 1))
                if not self.setting.algebra.needs_bounds:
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

    def _measuring(self, table: TempTable, column: str) -> exp.Select:
        size = sql.column(column)
        figures = [sql.count(), exp.Min(this=size), exp.Max(this=size.copy())]
        if self.work.is_alone:
            return sql.select(
                [*map(sql.literal, self.numbers.values()), *figures], table.reference()
            )
        return sql.select([MESSAGE, *figures], table.reference(), group=[MESSAGE])
