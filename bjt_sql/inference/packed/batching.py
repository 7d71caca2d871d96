"""Deciding, as the real sizes become known, which steps share a statement."""

from collections.abc import Iterator, Sequence

from bjt_sql.planner.problem import Problem
from bjt_sql.planner.steps import Step

# A step that may touch more rows than this runs faster in a statement of its own.
LARGE_ROWS = 120_000
# Each round of a batch scans all the batch's rows; past this many, a new statement is cheaper.
SCANNED_ROWS = 1_500_000
BATCH_ROWS = 2_000_000

Rounds = list[list[Step]]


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
        small: list[Step] = []
        while ready or small:
            # Large steps go depth first, so that their messages can be dropped soon.
            if ready and self._is_large(step := ready.pop(), small):
                yield step
                ready += self._finish([step])
            elif not ready and small:
                rounds, ready = self._rounds(small)
                small = []
                yield rounds

    def _is_large(self, step: Step, small: list[Step]) -> bool:
        """Bound the step's rows, and add it to `small` if it is."""
        size = self._problem.configurations
        a, b = step.operands[0], step.operands[-1]
        rows_a, rows_b = self.rows[a], self.rows[b]
        joined = min(
            rows_a * min(rows_b, size(b.domain - a.domain)),
            rows_b * min(rows_a, size(a.domain - b.domain)),
        )
        self.rows[step] = min(joined, size(step.domain))
        self._joined[step] = max(joined, rows_a, rows_b)
        if self._joined[step] <= LARGE_ROWS:
            small.append(step)
        return self._joined[step] > LARGE_ROWS

    def _finish(self, steps: Sequence[Step]) -> list[Step]:
        """The steps that were waiting for nothing but these."""
        freed = []
        for step in steps:
            for reader in self._readers[step]:
                self._awaited[reader] -= 1
                if not self._awaited[reader]:
                    freed.append(reader)
        return freed

    def _rounds(self, due: list[Step]) -> tuple[Rounds, list[Step]]:
        """As many rounds of small steps as suit one statement, and the steps that this frees."""
        rounds: Rounds = []
        later: list[Step] = []
        seen: set[Step] = set()
        maximizes = due[0].maximizes  # A statement has one aggregate.
        inputs = outputs = rescanned = work = 0.0
        while due:
            taken = []
            for step in due:
                if work > BATCH_ROWS or step.maximizes != maximizes:
                    later.append(step)
                    continue
                taken.append(step)
                work += self._joined[step]
                inputs += sum(self.rows[one] for one in step.operands if one not in seen)
                seen.update(step.operands, [step])
            rounds += [taken] if taken else []
            rescanned += outputs
            outputs += sum(self.rows[step] for step in taken)
            freed, due = self._finish(taken), []
            full = inputs * len(rounds) + rescanned + outputs > SCANNED_ROWS
            later += [step for step in freed if full or self._is_large(step, due)]
        return rounds, later
