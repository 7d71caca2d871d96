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
"""The steps of each round. A step reads only stored messages and those of earlier rounds."""


@dataclass(frozen=True)
class Workload:
    """The steps of one statement."""

    rounds: Rounds
    is_alone: bool
    """Whether the work is one large step, rather than a batch."""
    rows: Mapping[Step, float]
    """Upper bounds on the rows of the steps and of their operands."""

    @cached_property
    def size(self) -> float:
        """An upper bound on the rows that the statement reads and makes, together."""
        return sum(self.rows.values())

    @cached_property
    def steps(self) -> list[Step]:
        """The steps of all the rounds, in order."""
        return [step for due in self.rounds for step in due]


class _Batch:
    """A batch that is being filled. Its statement has one aggregate: it sums, or it maximizes."""

    def __init__(self, maximizes: bool, rows: Mapping[Step, float]) -> None:
        self.rounds: Rounds = []
        self._maximizes, self._rows = maximizes, rows
        self._pool: set[Step] = set()
        """The messages that the statement already reads or makes."""
        # These count rows: those joined, those of stored operands, those of results, and those of
        # results again for each round that scans them.
        self._joined = self._read = self._made = self._rescanned = 0.0

    def add_round(self, due: list[Step], joined: Mapping[Step, float]) -> list[Step]:
        """Add a round with those `due` steps that fit, and return them. The others must wait.

        `joined` bounds the rows that each step joins.
        """
        taken = []
        for step in due:
            if self._joined <= SETTINGS.most_batch_rows and step.maximizes == self._maximizes:
                taken.append(step)
                self._joined += joined[step]
                self._read += sum(self._rows[one] for one in step.operands if one not in self._pool)
                self._pool.update(step.operands, [step])
        if taken:
            self.rounds.append(taken)
        self._made += sum(self._rows[step] for step in taken)
        self._rescanned += self._made
        return taken

    @property
    def is_full(self) -> bool:
        """Whether the rounds rescan so many rows that a new statement is cheaper than another."""
        return self._read * len(self.rounds) + self._rescanned > SETTINGS.most_rescanned_rows


class Batcher:
    """Gives out steps whose operands are stored, a statement's worth at a time.

    `rows` is shared with the caller. The batcher writes upper bounds into it, and the caller
    replaces them with real sizes before it calls `finish`.
    """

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
        """Yield the work of each statement in turn, and finish it before taking the next."""
        while work := self.take():
            yield work
            self.finish(work)

    def __bool__(self) -> bool:
        """Whether any step is ready to be taken."""
        return bool(self._large or self._small)

    def take(self, *, split: bool = False) -> Workload | None:
        """Return the next large step, or else a batch of small ones, or None if no step is ready.

        With `split`, a long batch leaves about half its steps for another statement.
        """
        if self._large:  # Large steps go depth first, so that messages can be dropped soon.
            rounds, is_alone = [[self._large.pop()]], True
        elif self._small:
            rounds, is_alone = self._next_batch(), False
            rounds = self._about_half(rounds) if split else rounds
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
        """Note that the work's messages are stored, and queue the steps that are now ready."""
        freed = []
        for step in work.steps:
            for reader in self._readers[step]:
                if reader in self._awaited:
                    self._awaited[reader] -= 1
                    if not self._awaited[reader]:
                        freed.append(reader)
        self._queue(freed)

    def _queue(self, ready: list[Step]) -> None:
        """Queue each ready step as large or small, by the bound on its rows."""
        for step in ready:
            if self._bound_rows(step) > SETTINGS.large_step_rows:
                self._large.append(step)
            else:
                self._small.append(step)

    def _bound_rows(self, step: Step) -> float:
        """Record upper bounds on the rows that a step joins and makes, and return its weight.

        The weight is the rows joined plus twice the rows made, which a batch would copy.
        """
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

    def _next_batch(self) -> Rounds:
        """Return as many rounds of small steps as suit one statement, from those that are ready."""
        due, supplied = self._small, Counter[Step]()
        batch = _Batch(due[0].maximizes, self.rows)
        while (taken := batch.add_round(due, self._joined)) and not batch.is_full:
            readers = [reader for step in taken for reader in self._readers[step]]
            supplied.update(readers)
            due = [
                step
                for step in dict.fromkeys(readers)
                if supplied[step] == self._awaited[step]
                and self._bound_rows(step) <= SETTINGS.large_step_rows
            ]
        return batch.rounds

    def _about_half(self, rounds: Rounds) -> Rounds:
        """Return about half of a batch: some of its last steps, with all that they depend on.

        The whole batch is returned if too little would be left to be worth another statement.
        """
        all_rows = sum(self._joined[step] for due in rounds for step in due)
        if all_rows < 2 * SPLIT_ROWS:
            return rounds
        left = {step for due in rounds for step in due}
        chosen: set[Step] = set()
        chosen_rows = 0.0
        for last in (step for due in reversed(rounds) for step in due):
            if chosen_rows >= all_rows / 2:
                break
            stack = [last]
            while stack:
                if (step := stack.pop()) in left:
                    left.remove(step)
                    chosen.add(step)
                    chosen_rows += self._joined[step]
                    stack += step.operands
        if all_rows - chosen_rows < SPLIT_ROWS:
            return rounds
        halved = ([step for step in due if step in chosen] for due in rounds)
        return [due for due in halved if due]
