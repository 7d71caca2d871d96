"""One run of a schedule: find what is stored already, and compute the rest."""

import hashlib
from collections import Counter
from collections.abc import Iterator, Mapping

from bjt_sql.catalog.coded import CodedValuation
from bjt_sql.engines.base import TempTable
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.engines.duckdb.connections import Connections
from bjt_sql.inference.conditioning import Conditioned, Finding
from bjt_sql.inference.packed.batching import Batcher, Workload
from bjt_sql.inference.packed.cache import Message, MessageCache
from bjt_sql.inference.packed.inputs import input_layout, pack_findings, pack_valuations
from bjt_sql.inference.packed.jobs import JobResult, PackedJob, RunContext
from bjt_sql.inference.packed.keys import KeyLayout
from bjt_sql.inference.packed.scaling import Magnitudes
from bjt_sql.planner.steps import Schedule, Step, needed
from bjt_sql.progress import progress_bar
from bjt_sql.settings import SETTINGS

# Statements run side by side only while a generous guess at their memory is under this share.
_SHARE_OF_MEMORY = 0.5
# That guess counts these bytes for each statement, and for each row that it reads or makes.
_BYTES_PER_STATEMENT = 64e6
_BYTES_PER_ROW = 100


class Run:
    """One computation of a schedule, which takes what messages it can from the cache.

    With `keep_all`, every message stays stored, and not only the results. Without `pivots`, no step
    is pivoted.
    """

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
        self._context = RunContext(
            conditioned.algebra, conditioned.problem, layout, self.masks, codes
        )
        self._digests = self._digest_all()
        self.messages = {
            step: message
            for step, digest in self._digests.items()
            if (message := cache.get(digest))
        }
        """The stored message of each step, for those that were cached or have been computed."""
        results = [*schedule.inputs, *schedule.steps] if keep_all else schedule.results
        missing = needed(results, known=self.messages)
        self._inputs = [step for step in missing if not step.operands]
        self.steps = [step for step in missing if step.operands]
        """The steps whose messages were not in the cache, and so must be computed."""
        self.tables: list[TempTable] = []
        """The tables that this run has made."""
        self._readers = Counter([*results, *(o for s in missing for o in s.operands)])
        self._rows: dict[Step, float] = {}

    def _digest_all(self) -> dict[Step, bytes]:
        """Return each step's key in the cache: a hash of all that its rows depend on."""
        digests = {}
        for step in self.schedule.inputs:
            valuation = self.conditioned.input(step)
            contents = valuation.id if isinstance(valuation, CodedValuation) else valuation
            text = repr(
                (
                    self.layout.words,
                    contents,
                    input_layout(self.conditioned, self.layout, valuation),
                )
            )
            digests[step] = hashlib.blake2b(text.encode(), digest_size=16).digest()
        for step in self.schedule.steps:
            operands = b"".join(sorted(digests[operand] for operand in step.operands))
            recipe = b"%d:%x:%b" % (step.maximizes, self.masks[step], operands)
            digests[step] = hashlib.blake2b(recipe, digest_size=16).digest()
        return digests

    def compute(self, *, memory: float = 0) -> None:
        """Compute the missing steps, and leave every result in `messages`.

        The results are held until the cache releases all. Given the database's `memory` in bytes,
        statements run side by side. They then add up in an order that varies, and so do the last
        digits.
        """
        for step, message in self.messages.items():
            self._cache.hold(message, self._readers[step])
            self._rows[step] = message.rows
        self._pack_inputs()
        batcher = Batcher(self.conditioned.problem, self.steps, self._rows)
        with (
            progress_bar("Passing messages", sum(step.cost for step in self.steps)) as advance,
            Connections[JobResult](
                self._engine, lambda result: self._engine.drop(result.table)
            ) as pool,
        ):
            for result in self._run_jobs(batcher, pool, memory):
                steps = result.work.steps
                self._record(result.table, result.messages)
                batcher.finish(result.work)
                operands = (operand for step in steps for operand in step.operands)
                self._cache.release(self.messages[operand] for operand in operands)
                advance(sum(step.cost for step in steps))

    def _run_jobs(
        self, batcher: Batcher, pool: Connections[JobResult], memory: float
    ) -> Iterator[JobResult]:
        """Run all the batcher's work, and yield each job's result as it ends.

        As many jobs run at once as threads and `memory` allow. The caller must pass each result's
        work to `batcher.finish` before it asks for the next.
        """
        most_at_once = pool.most if memory else 1
        running: list[Workload] = []
        waiting: Workload | None = None
        while waiting or batcher or running:
            if len(running) < most_at_once:
                waiting = waiting or batcher.take(split=len(running) + 1 < most_at_once)
            may_overlap = bool(batcher) and most_at_once > 1
            if waiting and not running and not (may_overlap and _fit_in_memory([waiting], memory)):
                # Nothing could run beside this job, so it needs no other connection.
                yield self._job(waiting).run(self._engine)
                waiting = None
            elif waiting and _fit_in_memory([*running, waiting], memory):
                running.append(waiting)
                pool.start(self._job(waiting).run, max(work.size for work in running))
                waiting = None
            else:
                result = pool.collect()
                running = [work for work in running if work is not result.work]
                yield result

    def _job(self, work: Workload) -> PackedJob:
        """Return the job for this work, with a new message number for each of its steps."""
        numbers = {step: self._cache.new_number() for step in work.steps}
        operands = {step: self.messages[step] for step in work.rows if step not in numbers}
        return PackedJob(self._context, work, operands, numbers)

    def _record(self, table: TempTable, messages: Mapping[Step, Message]) -> None:
        """Add a new table's messages to the run and the cache, and hold them for their readers."""
        self.tables.append(table)
        self._cache.add(table, {self._digests[step]: message for step, message in messages.items()})
        self.messages.update(messages)
        for step, message in messages.items():
            self._rows[step] = message.rows
            self._cache.hold(message, self._readers[step])

    def _pack_inputs(self) -> None:
        """Store the valuations and findings that are not cached yet, as the first messages.

        The findings share a table, as do the small valuations of each coded table. A large
        valuation has a table to itself.
        """
        groups: dict[Step | TempTable | None, list[Step]] = {}
        for step in self._inputs:
            valuation = self.conditioned.input(step)
            if isinstance(valuation, Finding):
                self._rows[step] = len(valuation.weights)
                groups.setdefault(None, []).append(step)
            else:
                assert isinstance(valuation, CodedValuation)
                size = self.conditioned.problem.configurations(step.domain)
                self._rows[step] = min(valuation.statistics.rows, size)
                is_large = self._rows[step] > SETTINGS.large_step_rows
                groups.setdefault(step if is_large else valuation.table, []).append(step)
        for group, steps in groups.items():
            self._pack_together(steps, alone=isinstance(group, Step))

    def _pack_together(self, steps: list[Step], *, alone: bool) -> None:
        """Store these inputs in one table. `alone` says that it is for one large valuation."""
        engine, conditioned = self._engine, self.conditioned
        numbers = {step: self._cache.new_number() for step in steps}
        inputs = {number: conditioned.input(step) for step, number in numbers.items()}
        if findings := {n: one for n, one in inputs.items() if isinstance(one, Finding)}:
            with engine.threads_for(0):
                table = pack_findings(engine, conditioned, self.layout, findings)
        else:
            coded = {n: one for n, one in inputs.items() if isinstance(one, CodedValuation)}
            table = pack_valuations(engine, conditioned, self.layout, coded, alone=alone)
        has_bounds = conditioned.algebra.needs_bounds
        messages = {}
        for step, number in numbers.items():
            statistics = inputs[number].statistics
            magnitudes = Magnitudes.of_table(statistics) if has_bounds else Magnitudes()
            rows = min(self._rows[step], table.rows)
            messages[step] = Message(table, number, alone, rows, magnitudes)
        self._record(table, messages)


def _fit_in_memory(works: list[Workload], memory: float) -> bool:
    """Whether these statements can safely run at once in a database with `memory` bytes."""
    need = _BYTES_PER_STATEMENT * len(works) + _BYTES_PER_ROW * sum(work.size for work in works)
    return need < _SHARE_OF_MEMORY * memory
