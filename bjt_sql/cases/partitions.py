"""Dividing coded cases into parts, each with the form that suits its blanks.

A sample may suggest a division, but what a plan relies on is counted over every case.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.cases.forms import Batches, choose_form, in_batches
from bjt_sql.engines.base import Engine, TempTables
from bjt_sql.inference.backend import Evaluator
from bjt_sql.inference.case_problems import CASE, CaseProblem, CaseQuestion
from bjt_sql.inference.circuit.layouts import CaseLayout, Prices
from bjt_sql.inference.circuit.tabulating import Numbers, Tabulated, by_case
from bjt_sql.model.states_sql import BLANK
from bjt_sql.planner.problem import Domain, Problem
from bjt_sql.planner.steps import Step, needed
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr

_LEAST_DIVIDED = 500
_WATCHED_STEPS = 12
_TRIED_CASES = 10_000
_BATCHES_IN_A_CHUNK, _RESULT_CELL_BYTES = 100, 150


@dataclass(frozen=True)
class CodedCases:
    """A table with the number and the codes of each case."""

    source: Expr
    held: pa.Table | None = None
    """Its rows, if they are at hand. For a wide table, that saves long statements."""


@dataclass(frozen=True)
class Partition:
    where: Sequence[Expr]
    count: int
    problem: CaseProblem
    form: CaseLayout | Batches | None
    """None if each case gets a plan of its own."""


@dataclass(frozen=True)
class Chunk:
    """The cases of a part whose numbers lie in a range."""

    numbers: Sequence[Expr]
    """The conditions of that range."""
    where: Sequence[Expr]
    source: Expr

    def rows(self, columns: Sequence[str] = ()) -> Expr:
        if not self.where and not columns:
            return self.source.copy()
        where = [condition.copy() for condition in self.where]
        return sql.select(columns or [exp.Star()], self.source.copy(), where=where)


class Divider:
    """It remembers its plans, since the next cases are likely to have the same blanks."""

    def __init__(self, job: CaseQuestion, engine: Engine) -> None:
        self._job, self._engine, self._times = job, engine, 1.0
        self._forms: list[tuple[float, CaseProblem, CaseLayout | Batches]] = []

    def parts(self, cases: CodedCases, times: float = 1) -> list[Partition]:
        """The largest comes first. There is one even if there are no cases.

        The forms suit `times` as many cases.
        """
        self._times = times
        parts = [whole := self._part(cases, [])]
        is_worth = _cost(whole) > SETTINGS.least_cost_to_partition and whole.count >= _LEAST_DIVIDED
        if is_worth and (usual := self._usually_observed(cases, whole)):
            halves = [self._part(cases, [test]) for test in (usual, sql.negate(usual.copy()))]
            parts = halves if sum(map(_cost, halves)) < _cost(whole) else parts
        parts = [one for part in parts for one in self._without_heavy(cases, part)]
        return sorted(parts, key=lambda part: -part.count)

    def _counts(self, cases: Expr, where: Sequence[Expr], tests: Sequence[Expr]) -> list[int]:
        sums = [exp.Sum(this=sql.cast(test, "INTEGER")) for test in tests]
        query = sql.select([sql.count(), *sums], cases.copy(), where=[w.copy() for w in where])
        return [int(count or 0) for count in self._engine.run(query)[0]]

    def _part(self, cases: CodedCases, where: Sequence[Expr]) -> Partition:
        codes = self._job.codes
        if cases.held is None or where:
            count, *blank = self._counts(cases.source, where, list(map(_is_blank, codes.values())))
        else:
            columns = (cases.held[code].to_numpy() for code in codes.values())
            count, blank = len(cases.held), [int(np.count_nonzero(c == BLANK)) for c in columns]
        blanks = {name: n / max(count, 1) for name, n in zip(codes, blank, strict=True)}
        expected = max(count * self._times, 1)
        for planned_for, problem, form in self._forms:
            if 1 / 4 < expected / planned_for < 4 and _are_alike(blanks, problem.blanks):
                return Partition(where, count, problem, form)
        problem = self._job.given(blanks)
        self._forms.append(
            (expected, problem, choose_form(problem, Prices(expected, self._engine)))
        )
        return Partition(where, count, *self._forms[-1][1:])

    def _usually_observed(self, cases: CodedCases, whole: Partition) -> Expr | None:
        """That a case has all of some columns, which most cases do though not all."""
        blanks = whole.problem.blanks
        names = sorted((n for n, share in blanks.items() if 0 < share < 1), key=blanks.__getitem__)
        rare = sum(total <= 0.2 for total in itertools.accumulate(blanks[n] for n in names))
        ends = {rare, *(len(names) * quarter // 4 for quarter in range(1, 5))}
        tests = [
            sql.all_of(sql.at_most(0, sql.column(self._job.codes[name])) for name in names[:end])
            for end in sorted(ends, reverse=True)
            if end and 4 * end > len(names) - 4
        ]
        first = sql.star(cases.source.copy(), limit=_TRIED_CASES)
        count, *found = self._counts(first, [], [test.copy() for test in tests])
        return next((t for t, n in zip(tests, found, strict=True) if count / 2 < n), None)

    def _without_heavy(self, cases: CodedCases, part: Partition) -> list[Partition]:
        if (is_heavy := heaviness(part)) is None:
            return [part]
        _, count = self._counts(cases.source, part.where, [is_heavy.copy()])
        if not count:
            return [part]
        light = [*part.where, sql.negate(is_heavy.copy())]
        heavy = Partition([*part.where, is_heavy], count, part.problem, None)
        if count == part.count:
            return [heavy]
        rest = self._part(cases, light)
        return [*self._without_heavy(cases, rest), heavy]


def _are_alike(blanks: Mapping[str, float], planned: Mapping[str, float]) -> bool:
    """Whether a plan is right for these blanks, and about as good as a new one."""
    pairs = [(blanks[name], share) for name, share in planned.items()]
    is_right = all(now == then for now, then in pairs if then in (0, 1))
    gaps = (1 if now != then and now in (0, 1) else abs(now - then) for now, then in pairs)
    return is_right and sum(gaps) < 0.05 * len(pairs)


def _cost(part: Partition) -> float:
    return part.form.cost if part.form else math.inf


def _is_blank(column: str) -> Expr:
    return sql.less(sql.column(column), 0)


def heaviness(part: Partition) -> Expr | None:
    """That a case leaves too much open in one of the widest steps. None if none can."""
    problem, form = part.problem, part.form
    assert form is not None
    logs = [math.log(size or 1) for size in problem.conditioned.problem.sizes]
    limit, limits = math.log(SETTINGS.most_rows_per_case), dict[Domain, float]()
    steps = form.steps if isinstance(form, CaseLayout) else form.planned.schedule.steps
    joined = _when_all_blank(problem.conditioned.problem, steps)
    for step in sorted(steps, key=joined.__getitem__, reverse=True):
        if joined[step] <= limit or len(limits) == _WATCHED_STEPS:
            break
        keys = step.scope & form.keyed if isinstance(form, CaseLayout) else step.scope
        # Where there are zeros, the rows are some power of the configurations.
        allowed = limit * math.fsum(logs[v] for v in step.scope) / joined[step]
        is_new = not keys.isdisjoint(problem.findings) and not any(keys <= one for one in limits)
        if is_new and math.fsum(logs[v] for v in keys) > allowed:
            limits[keys] = allowed

    def exceeds(keys: Domain, allowed: float) -> Expr:
        hidden = math.fsum(logs[v] for v in keys - problem.findings.keys())
        blank = sorted(keys & problem.findings.keys())
        terms = [sql.when(_is_blank(problem.findings[v]), logs[v], 0.0) for v in blank]
        return sql.less(allowed - hidden, sql.balanced(sql.add, terms))

    return sql.any_of(itertools.starmap(exceeds, limits.items())) if limits else None


def _when_all_blank(problem: Problem, steps: Sequence[Step]) -> dict[Step, float]:
    """The logarithm of the rows that each step would then join."""

    def size(domain: Domain) -> float:
        return math.fsum(math.log(problem.sizes[v] or 1) for v in domain)

    rows, joined = dict[Step, float](), {}
    for step in needed(steps):
        if step.valuation is not None:
            joined[step] = math.log(max(problem.valuations[step.valuation].rows, 1))
        else:
            a, *b = step.operands
            shared = size(a.domain & b[0].domain) if b else 0
            joined[step] = max(sum(rows[one] for one in step.operands) - shared, 0)
        rows[step] = min(joined[step], size(step.domain))
    return joined


def chunk_bytes(engine: Engine) -> float:
    """For the cases that are worked on at one time."""
    return (
        math.inf
        if engine.shuffles
        else min(engine.share_of_memory(), SETTINGS.most_case_batch_bytes)
    )


def chunks(engine: Engine, cases: CodedCases, part: Partition, most: float) -> Iterator[Chunk]:
    """Of equal sizes. Their ranges leave out no number."""
    size = math.ceil(part.count / max(math.ceil(part.count / max(most, 1)), 1))
    ends: list[int] = []
    if size < part.count:
        rank = sql.over(exp.RowNumber(), order=[CASE])
        where = [condition.copy() for condition in part.where]
        ranked = sql.select(sql.columns([CASE]) | {"at": rank}, cases.source.copy(), where=where)
        is_end = sql.equal(sql.remainder(sql.column("at"), size), 0)
        found = sql.select([CASE], ranked, where=[is_end, sql.less(sql.column("at"), part.count)])
        ends = sorted(number for (number,) in engine.run(found))
    for low, high in itertools.pairwise([None, *ends, None]):
        numbers = [] if low is None else [sql.less(low, sql.column(CASE))]
        numbers += [] if high is None else [sql.at_most(sql.column(CASE), high)]
        yield Chunk(numbers, [*numbers, *part.where], cases.source)


def evaluated_chunks(
    temp_tables: TempTables,
    evaluator: Evaluator,
    job: CaseQuestion,
    cases: CodedCases,
    part: Partition,
) -> Iterator[tuple[Chunk, range, list[Tabulated]]]:
    """For a part without a layout: chunks, their cases' numbers, and their marginals and total."""
    problem, form = part.problem.of(job), part.form
    assert not isinstance(form, CaseLayout)
    cells = sum(math.prod(job.snapshot.sizes[name] for name in t) for t in job.targets)
    size = _RESULT_CELL_BYTES * (cells + 1) + 16 * len(job.codes)
    batch = form.size if form else 1
    most = min(
        min(chunk_bytes(temp_tables.engine), SETTINGS.most_case_batch_bytes) / size,
        _BATCHES_IN_A_CHUNK * batch,
    )
    for chunk in chunks(temp_tables.engine, cases, part, most):
        rows = chunk.rows([CASE, *job.codes.values()])
        assert isinstance(rows, exp.Query)
        table = temp_tables.engine.fetch(rows) if cases.held is None or chunk.where else cases.held
        coded = {n: table[n].to_numpy().astype(np.int64) for n in (CASE, *job.codes.values())}
        each = [
            _results(evaluator, problem, form, {n: c[at : at + batch] for n, c in coded.items()})
            for at in range(0, table.num_rows, batch)
        ]
        none = coded[CASE][:0]
        empty = [Tabulated.ones({CASE: none}, dict.fromkeys(t, none)) for t in (*job.targets, ())]
        found = list(map(Tabulated.concatenated, zip(empty, *each, strict=True)))
        numbers = range(coded[CASE].min(), coded[CASE].max() + 1) if table.num_rows else range(0)
        yield chunk, numbers, found


def _results(
    evaluator: Evaluator, problem: CaseProblem, form: Batches | None, cases: Mapping[str, Numbers]
) -> list[Tabulated]:
    if form is None:
        job = problem.job
        problem = job.given({n: float(cases[code][0] == BLANK) for n, code in job.codes.items()})
        form = in_batches(problem, 1)
    return by_case(evaluator, problem, form.planned.schedule, cases)
