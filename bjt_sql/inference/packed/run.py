"""One run of a schedule: find what is stored already, and compute the rest."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping

from bjt_sql.catalog.coded import Coded
from bjt_sql.engines.base import TempTable
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.engines.duckdb.connections import Connections
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.inference.packed.batching import Batcher, Workload
from bjt_sql.inference.packed.cache import Message, MessageCache
from bjt_sql.inference.packed.inputs import pack_findings, pack_valuations, placement
from bjt_sql.inference.packed.jobs import Done, PackedJob, Setting
from bjt_sql.inference.packed.keys import KeyLayout
from bjt_sql.inference.packed.scaling import Magnitudes
from bjt_sql.planner.steps import Schedule, Step, needed
from bjt_sql.progress import progress_bar
from bjt_sql.settings import SETTINGS

# Statements run side by side only while a generous guess at their memory is under this share.
_SHARE_OF_MEMORY, _BYTES_PER_STATEMENT, _BYTES_PER_ROW = 0.5, 64e6, 100


class Run:
    def __init__(
        self,
        engine: DuckDB,
        cache: MessageCache,
        conditioned: Conditioned,
        schedule: Schedule,
        layout: KeyLayout,
        *,
        keep_all: bool = False,
        pivots: bool = True,
    ) -> None:
        self._engine, self._cache = engine, cache
        self.conditioned, self.schedule, self.layout = conditioned, schedule, layout
        self.masks = {s: layout.mask(s.domain) for s in (*schedule.inputs, *schedule.steps)}
        codes = [conditioned.codes(name) for name in conditioned.numbers] if pivots else None
        self._setting = Setting(conditioned.algebra, conditioned.problem, layout, self.masks, codes)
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
        self.tables: list[TempTable] = []
        """Those that this run has made."""
        self._readers = Counter([*results, *(o for s in missing for o in s.operands)])
        self._rows: dict[Step, float] = {}

    def _digest_all(self) -> dict[Step, bytes]:
        """A name for each message that changes with anything that its rows depend on."""
        digests = {}
        for step in self.schedule.inputs:
            one = self.conditioned.input(step)
            contents = one.id if isinstance(one, Coded) else one
            text = repr(
                (self.layout.words, contents, placement(self.conditioned, self.layout, one))
            )
            digests[step] = hashlib.blake2b(text.encode(), digest_size=16).digest()
        for step in self.schedule.steps:
            operands = b"".join(sorted(digests[operand] for operand in step.operands))
            recipe = b"%d:%x:%b" % (step.maximizes, self.masks[step], operands)
            digests[step] = hashlib.blake2b(recipe, digest_size=16).digest()
        return digests

    def compute(self, *, memory: float = 0) -> None:
        """Leave every result in `messages`, held until the cache releases all.

        Given the database's `memory`, statements run side by side. They then add up in an order
        that varies, and so do the last digits.
        """
        for step, message in self.messages.items():
            self._cache.hold(message, self._readers[step])
            self._rows[step] = message.rows
        self._pack_inputs()
        batcher = Batcher(self.conditioned.problem, self.steps, self._rows)
        with (
            progress_bar("Passing messages", sum(step.cost for step in self.steps)) as advance,
            Connections[Done](self._engine, lambda done: self._engine.drop(done.table)) as others,
        ):
            for done in self._done(batcher, others, memory):
                steps = done.work.steps
                self._keep(done.table, done.messages)
                batcher.finish(done.work)
                self._cache.release(self.messages[one] for step in steps for one in step.operands)
                advance(sum(step.cost for step in steps))

    def _done(self, batcher: Batcher, others: Connections[Done], memory: float) -> Iterator[Done]:
        """Do all the work, and as much of it at once as there are threads and memory for."""
        most = others.most if memory else 1
        running: list[Workload] = []
        held: Workload | None = None
        while held or batcher or running:
            if len(running) < most:
                held = held or batcher.take(split=len(running) + 1 < most)
            if held and not running and not (batcher and most > 1 and _fits([held], memory)):
                work, held = held, None
                yield self._job(work).run(self._engine)
            elif held and _fits([*running, held], memory):
                running.append(held)
                others.start(self._job(held).run, max(work.size for work in running))
                held = None
            else:
                done = others.collect()
                running = [work for work in running if work is not done.work]
                yield done

    def _job(self, work: Workload) -> PackedJob:
        numbers = {step: self._cache.new_number() for step in work.steps}
        operands = {step: self.messages[step] for step in work.rows if step not in numbers}
        return PackedJob(self._setting, work, operands, numbers)

    def _keep(self, table: TempTable, made: Mapping[Step, Message]) -> None:
        self.tables.append(table)
        self._cache.add(table, {self._digests[step]: message for step, message in made.items()})
        self.messages.update(made)
        for step, message in made.items():
            self._rows[step] = message.rows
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
                large = self._rows[step] > SETTINGS.large_step_rows
                groups.setdefault(step if large else one.table, []).append(step)
        for group, steps in groups.items():
            numbers = {step: self._cache.new_number() for step in steps}
            alone = isinstance(group, Step)
            inputs = {number: self.conditioned.input(step) for step, number in numbers.items()}
            if findings := {n: one for n, one in inputs.items() if isinstance(one, Finding)}:
                with self._engine.working_on(0):
                    table = pack_findings(self._engine, self.conditioned, self.layout, findings)
            else:
                coded = {n: one for n, one in inputs.items() if isinstance(one, Coded)}
                table = pack_valuations(
                    self._engine, self.conditioned, self.layout, coded, alone=alone
                )
            made = {}
            for step, number in numbers.items():
                found, has_bounds = inputs[number].statistics, self.conditioned.algebra.needs_bounds
                magnitudes = Magnitudes.of_table(found) if has_bounds else Magnitudes()
                rows = min(self._rows[step], table.rows)
                made[step] = Message(table, number, alone, rows, magnitudes)
            self._keep(table, made)


def _fits(works: list[Workload], memory: float) -> bool:
    need = _BYTES_PER_STATEMENT * len(works) + _BYTES_PER_ROW * sum(work.size for work in works)
    return need < _SHARE_OF_MEMORY * memory
