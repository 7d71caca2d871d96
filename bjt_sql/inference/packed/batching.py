"""Deciding, as the real sizes become known, which steps share a statement."""

from collections.abc import Iterator, Mapping, Sequence

from bjt_sql.planner.problem import Problem
from bjt_sql.planner.steps import Step

# A step that may touch more rows than this runs faster in a statement of its own.
LARGE_ROWS = 120_000
# Each round of a batch scans all the batch's rows; past this many, a new statement is cheaper.
SCANNED_ROWS = 1_500_000
BATCH_ROWS = 2_000_000

Rounds = list[list[Step]]


def steps_of(work: Step | Rounds) -> list[Step]:
    return [work] if isinstance(work, Step) else [step for due in work for step in due]


class _Batch:
    """The rounds of one statement, which has one aggregate: it sums, or it maximizes."""

    def __init__(self, maximizes: bool, rows: Mapping[Step, float]) -> None:
        self.rounds: Rounds = []
        self._maximizes, self._rows, self._pool = maximizes, rows, set[Step]()
        self._joined = self._read = self._made = self._rescanned = 0.0

    def add_round(
        self, due: list[Step], joined: Mapping[Step, float]
    ) -> tuple[list[Step], list[Step]]:
        """The steps that it takes, and those that must wait for another statement."""
        taken, left = [], []
        for step in due:
            if self._joined > BATCH_ROWS or step.maximizes != self._maximizes:
                left.append(step)
                continue
            taken.append(step)
            self._joined += joined[step]
            self._read += sum(self._rows[one] for one in step.operands if one not in self._pool)
            self._pool.update(step.operands, [step])
        self.rounds += [taken] if taken else []
        self._made += sum(self._rows[step] for step in taken)
        self._rescanned += self._made
        return taken, left

    @property
    def is_full(self) -> bool:
        return self._read * len(self.rounds) + self._rescanned > SCANNED_ROWS


class Batcher:
    """Yields statements in order. The caller updates `rows` after running each."""

    def __init__(self, problem: Problem, steps: Sequence[Step], rows: dict[Step, float]) -> None:
        self._problem, self.rows = problem, rows
        self._joined: dict[Step, float] = {}
        self._readers: dict[Step, list[Step]] = {step: [] for step in steps}
        self._awaited = dict.fromkeys(steps, 0)
        for step in steps:
            for operand in step.operands:
                if operand in self._readers:
                    self._readers[operand].append(step)
                    self._awaited[step] += 1

    def __iter__(self) -> Iterator[Step | Rounds]:
        ready = [step for step, count in self._awaited.items() if not count][::-1]
        while ready:
            small = []
            while ready:  # Large steps go depth first, so that their messages can be dropped soon.
                self._bound(step := ready.pop())
                if self._is_large(step):
                    yield step
                    ready += self._finish([step])
                else:
                    small.append(step)
            if small:
                rounds, ready = self._rounds(small)
                yield rounds

    def _bound(self, step: Step) -> None:
        """Note the most rows that a step can join and give, from those of its operands."""
        size = self._problem.configurations
        a, b = step.operands[0], step.operands[-1]
        rows_a, rows_b = self.rows[a], self.rows[b]
        joined = min(
            rows_a * min(rows_b, size(b.domain - a.domain)),
            rows_b * min(rows_a, size(a.domain - b.domain)),
        )
        self.rows[step] = min(joined, size(step.domain))
        self._joined[step] = max(joined, rows_a, rows_b)

    def _is_large(self, step: Step) -> bool:
        return self._joined[step] > LARGE_ROWS

    def _finish(self, steps: Sequence[Step]) -> list[Step]:
        """Mark steps as done, and return those that were waiting for nothing else."""
        freed = []
        for step in steps:
            for reader in self._readers[step]:
                self._awaited[reader] -= 1
                if not self._awaited[reader]:
                    freed.append(reader)
        return freed

    def _rounds(self, due: list[Step]) -> tuple[Rounds, list[Step]]:
        """As many rounds of small steps as suit one statement, and the steps left ready."""
        batch, later = _Batch(due[0].maximizes, self.rows), []
        while due:
            taken, left = batch.add_round(due, self._joined)
            later += left
            due = []
            for step in self._finish(taken):
                self._bound(step)
                (later if batch.is_full or self._is_large(step) else due).append(step)
        return batch.rounds, later
