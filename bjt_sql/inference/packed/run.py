"""One run of a schedule: find what is stored already, and compute the rest."""

import hashlib
import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.catalog.coded import Coded
from bjt_sql.display.progress import progress_bar
from bjt_sql.engines.base import WorkTable, arrow_table
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.inference.packed import batching
from bjt_sql.inference.packed.batching import Batcher, Rounds, steps_of
from bjt_sql.inference.packed.cache import Message, MessageCache
from bjt_sql.inference.packed.compiler import IDENTITY, MESSAGE, PackedCompiler, PackedRows
from bjt_sql.inference.packed.inputs import pack_findings, pack_valuations, placement
from bjt_sql.inference.packed.pivoting import best_pivot
from bjt_sql.planner.steps import Schedule, Step, needed


class Run:
    def __init__(
        self,
        engine: DuckDB,
        cache: MessageCache,
        conditioned: Conditioned,
        schedule: Schedule,
        packed: PackedCompiler,
        *,
        keep_all: bool = False,
        pivots: bool = True,
    ) -> None:
        self._engine, self._cache, self._pivots = engine, cache, pivots
        self.conditioned, self.schedule, self.packed = conditioned, schedule, packed
        self._masks = {s: packed.layout.mask(s.domain) for s in (*schedule.inputs, *schedule.steps)}
        self._digests = self._digest_all()
        self.messages = {
            step: message
            for step, digest in self._digests.items()
            if (message := cache.get(digest))
        }
        results = [*schedule.inputs, *schedule.steps] if keep_all else schedule.results
        missing = needed(results, known=self.messages)
        self._inputs = [step for step in missing if not step.operands]
        self.steps = [step for step in missing if step.operands]
        """Those still to compute."""
        self.tables: list[WorkTable] = []
        """Those that this run has made."""
        self._readers = Counter([*results, *(o for s in missing for o in s.operands)])
        self._rows: dict[Step, float] = {}

    def _digest_all(self) -> dict[Step, bytes]:
        """A name for each message that changes with anything that its rows depend on."""
        form = type(self.packed.arithmetic).__name__, self.packed.layout.words
        digests = {}
        for step in self.schedule.inputs:
            one = self.conditioned.input(step)
            contents = one.id if isinstance(one, Coded) else one
            text = repr((form, contents, placement(self.conditioned, self.packed, one)))
            digests[step] = hashlib.blake2b(text.encode(), digest_size=16).digest()
        for step in self.schedule.steps:
            operands = b"".join(sorted(digests[operand] for operand in step.operands))
            recipe = b"%d:%x:%b" % (step.maximizes, self._masks[step], operands)
            digests[step] = hashlib.blake2b(recipe, digest_size=16).digest()
        return digests

    def compute(self) -> None:
        """Leave every result in `messages`, held until the cache releases all."""
        for step, message in self.messages.items():
            self._cache.hold(message, self._readers[step])
            self._rows[step] = message.rows
        self._pack_inputs()
        with progress_bar("Passing messages", sum(step.cost for step in self.steps)) as advance:
            for work in Batcher(self.conditioned.problem, self.steps, self._rows):
                if isinstance(work, Step):
                    self._run_alone(work)
                else:
                    self._run_batch(work)
                steps = steps_of(work)
                self._cache.release(self.messages[one] for step in steps for one in step.operands)
                advance(sum(step.cost for step in steps))

    def _number(self, steps: Iterable[Step]) -> dict[Step, int]:
        return {step: self._cache.new_number() for step in steps}

    def _keep(self, table: WorkTable, numbers: Mapping[Step, int], *, alone: bool) -> None:
        self.tables.append(table)
        if len(numbers) == 1:
            self._rows.update(dict.fromkeys(numbers, table.rows))
        elif sum(self._rows[step] for step in numbers) > 2 * table.rows + batching.LARGE_ROWS / 10:
            # The bounds are loose, and would send later steps to statements of their own.
            counts = sql.select([MESSAGE, sql.count()], table.reference(), group=[MESSAGE])
            with self._engine.working_on(table.rows / 10):
                found = dict(self._engine.run(counts))
            self._rows.update({step: found.get(number, 0) for step, number in numbers.items()})
        made = {step: Message(table, n, alone, self._rows[step]) for step, n in numbers.items()}
        self._cache.add(table, {self._digests[step]: message for step, message in made.items()})
        self.messages.update(made)
        for step, message in made.items():
            self._cache.hold(message, self._readers[step])

    def _pack_inputs(self) -> None:
        groups: dict[object, list[Step]] = {}
        for step in self._inputs:
            one = self.conditioned.input(step)
            if isinstance(one, Finding):
                self._rows[step] = len(one.weights)
                groups.setdefault(None, []).append(step)
            else:
                assert isinstance(one, Coded)
                size = self.conditioned.problem.configurations(step.domain)
                self._rows[step] = min(one.statistics.rows, size)
                large = self._rows[step] > batching.LARGE_ROWS
                groups.setdefault(step if large else one.table, []).append(step)
        for group, steps in groups.items():
            numbers, alone = self._number(steps), isinstance(group, Step)
            inputs = {number: self.conditioned.input(step) for step, number in numbers.items()}
            if findings := {n: one for n, one in inputs.items() if isinstance(one, Finding)}:
                with self._engine.working_on(0):
                    table = pack_findings(self._engine, self.conditioned, self.packed, findings)
            else:
                coded = {n: one for n, one in inputs.items() if isinstance(one, Coded)}
                table = pack_valuations(
                    self._engine, self.conditioned, self.packed, coded, alone=alone
                )
            self._keep(table, numbers, alone=alone)

    def _compiler(self, steps: Iterable[Step]) -> PackedCompiler:
        if any(step.maximizes for step in steps):
            return PackedCompiler(self.packed.layout, self.packed.arithmetic.maximizing())
        return self.packed

    def _larger_first(self, step: Step) -> list[Step]:
        return sorted(step.operands, key=self._rows.__getitem__, reverse=True)

    def read(self, step: Step) -> PackedRows:
        message = self.messages[step]
        number = None if message.alone else message.number
        return PackedRows(self._masks[step], self.packed.read(message.table.reference(), number))

    def _run_alone(self, step: Step) -> None:
        kept, layout = self._masks[step], self.packed.layout
        pivot = best_pivot(self.conditioned.problem, step, self._rows) if self._pivots else None
        if pivot is None or len(self.packed.arithmetic.columns) > 1:
            query = self._compiler([step]).step(
                [self.read(o) for o in self._larger_first(step)], kept
            )
        else:
            a, b = map(self.read, sorted(step.operands, key=lambda o: o is pivot.operand))
            names, books = self.conditioned.names, self.conditioned.codebooks
            fields = [
                [code << layout.offsets[v] for code in range(len(books[names[v]].labels))]
                for v in pivot.variables
            ]
            keys = [sum(parts) for parts in itertools.product(*fields)]
            query = self._compiler([step]).pivoted_step(
                a, b, kept, layout.mask(pivot.variables), keys
            )
        self._keep(self._engine.create(query), self._number([step]), alone=True)

    def _run_batch(self, rounds: Rounds) -> None:
        numbers = self._number(steps_of(rounds))
        inputs = [o for step in numbers for o in step.operands if o not in numbers]
        known = {**{step: self.messages[step].number for step in inputs}, **numbers}
        split, rows = self.packed.layout.split, []
        for number, due in enumerate(rounds, 1):
            for step in due:
                a, *b = self._larger_first(step)
                shared = self._masks[a] & self._masks[b[0]] if b else 0
                operands = known[a], known[b[0]] if b else IDENTITY
                rows.append(
                    (number, known[step], *operands, *split(shared), *split(self._masks[step]))
                )
        described = arrow_table(rows, dict.fromkeys(self.packed.step_columns, pa.int64()))
        per_round = sum(self._rows[step] for step in known) / len(rounds)
        with self._engine.working_on(per_round), self._engine.register(described) as registered:
            table = self._engine.create(
                self._compiler(numbers).batch(registered, self.gather(inputs), len(rounds))
            )
        self._keep(table, numbers, alone=False)

    def gather(self, steps: Sequence[Step]) -> list[exp.Query]:
        """The tables that hold these messages, among others."""
        tables = {(message := self.messages[step]).table: message for step in steps}
        return [
            self.packed.gather(table.reference(), message.number if message.alone else None)
            for table, message in tables.items()
        ]
