"""Deciding, as the real sizes become known, which steps share a statement."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from bjt_sql.planner.problem import Problem
from bjt_sql.planner.steps import Step
from bjt_sql.settings import SETTINGS

# With fewer rows to join, part of a batch takes less time than planning another statement.
SPLIT_ROWS = 100_000

Rounds = list[list[Step]]


@dataclass(frozen=True)
class Workload:
    """That of one statement."""

    rounds: Rounds
    is_alone: bool
    """Whether it is one large step."""
    rows: Mapping[Step, float]
    """Upper bounds for its steps and their operands."""

    @cached_property
    def size(self) -> float:
        return sum(self.rows.values())

    @cached_property
    def steps(self) -> list[Step]:
        return [step for due in self.rounds for step in due]


class _Batch:
    """The rounds of one statement, which has one aggregate: it sums, or it maximizes."""

    def __init__(self, maximizes: bool, rows: Mapping[Step, float]) -> None:
        self.rounds: Rounds = []
        self._maximizes, self._rows, self._pool = maximizes, rows, set[Step]()
        self._joined = self._read = self._made = self._rescanned = 0.0

    def add_round(self, due: list[Step], joined: Mapping[Step, float]) -> list[Step]:
        """The steps that it takes. The others must wait for another statement."""
        taken = []
        for step in due:
            if self._joined <= SETTINGS.most_batch_rows and step.maximizes == self._maximizes:
                taken.append(step)
                self._joined += joined[step]
                self._read += sum(self._rows[one] for one in step.operands if one not in self._pool)
                self._pool.update(step.operands, [step])
        self.rounds += [taken] if taken else []
        self._made += sum(self._rows[step] for step in taken)
        self._rescanned += self._made
        return taken

    @property
    def is_full(self) -> bool:
        return self._read * len(self.rounds) + self._rescanned > SETTINGS.most_rescanned_rows


class Batcher:
    """Gives out work whose operands are stored. The caller updates `rows` before `finish`."""

    def __init__(self, problem: Problem, steps: Sequence[Step], rows: dict[Step, float]) -> None:
        self._problem, self.rows = problem, rows
        self._joined: dict[Step, float] = {}
        self._readers: dict[Step, list[Step]] = {step: [] for step in steps}
        self._awaited = dict.fromkeys(steps, 0)
        """For each step that has not been given out, how many operands are not stored."""
        self._large: list[Step] = []
        self._small: list[Step] = []
        for step in steps:
            for operand in step.operands:
                if operand in self._readers:
                    self._readers[operand].append(step)
                    self._awaited[step] += 1
        self._queue([step for step in reversed(steps) if not self._awaited[step]])

    def __iter__(self) -> Iterator[Workload]:
        """One statement after another."""
        while work := self.take():
            yield work
            self.finish(work)

    def __bool__(self) -> bool:
        return bool(self._large or self._small)

    def take(self, *, split: bool = False) -> Workload | None:
        """With `split`, a long batch leaves about half its steps for another statement."""
        if self._large:  # Depth first, so that their messages can be dropped soon.
            rounds, is_alone = [[self._large.pop()]], True
        elif self._small:
            rounds, is_alone = self._rounds(), False
            rounds = self._half(rounds) if split else rounds
            first = set(rounds[0])
            self._small = [step for step in self._small if step not in first]
        else:
            return None
        steps = [step for due in rounds for step in due]
        for step in steps:
            del self._awaited[step]
        rows = {one: self.rows[one] for step in steps for one in (step, *step.operands)}
        return Workload(rounds, is_alone, rows)

    def finish(self, work: Workload) -> None:
        freed = []
        for step in work.steps:
            for reader in self._readers[step]:
                if reader in self._awaited:
                    self._awaited[reader] -= 1
                    freed += [] if self._awaited[reader] else [reader]
        self._queue(freed)

    def _queue(self, ready: list[Step]) -> None:
        for step in ready:
            (self._large if self._bound(step) > SETTINGS.large_step_rows else self._small).append(
                step
            )

    def _bound(self, step: Step) -> float:
        """The most rows that a step can join, plus twice its own, which a batch would copy."""
        size = self._problem.configurations
        a, b = step.operands[0], step.operands[-1]
        rows_a, rows_b = self.rows[a], self.rows[b]
        joined = min(
            rows_a * min(rows_b, size(b.domain - a.domain)),
            rows_b * min(rows_a, size(a.domain - b.domain)),
        )
        self.rows[step] = min(joined, size(step.domain))
        self._joined[step] = max(joined, rows_a, rows_b)
        return self._joined[step] + 2 * self.rows[step]

    def _rounds(self) -> Rounds:
        """As many rounds of small steps as suit one statement."""
        due, supplied = self._small, Counter[Step]()
        batch = _Batch(due[0].maximizes, self.rows)
        while (taken := batch.add_round(due, self._joined)) and not batch.is_full:
            readers = [reader for step in taken for reader in self._readers[step]]
            supplied.update(readers)
            due = [
                step
                for step in dict.fromkeys(readers)
                if supplied[step] == self._awaited[step]
                and self._bound(step) <= SETTINGS.large_step_rows
            ]
        return batch.rounds

    def _half(self, rounds: Rounds) -> Rounds:
        """Some of the batch's last steps with all that they rest on, if enough is left over."""
        whole = sum(self._joined[step] for due in rounds for step in due)
        if whole < 2 * SPLIT_ROWS:
            return rounds
        left, taken, chosen = {step for due in rounds for step in due}, 0.0, set[Step]()
        for last in (step for due in reversed(rounds) for step in due):
            stack = [last] if taken < whole / 2 else []
            while stack:
                if (step := stack.pop()) in left:
                    left.remove(step)
                    chosen.add(step)
                    taken += self._joined[step]
                    stack += step.operands
        if whole - taken < SPLIT_ROWS:
            return rounds
        return [own for due in rounds if (own := [step for step in due if step in chosen])]
