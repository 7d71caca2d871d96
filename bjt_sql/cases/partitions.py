"""Splitting coded cases into partitions by their blanks, and into batches by their size.

Each partition gets the form that suits its blanks. A sample may suggest a split, but what a plan
relies on is counted over every case.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.cases.forms import PackedForm, choose_form, in_batches
from bjt_sql.engines.base import Engine, TempTables
from bjt_sql.inference.backend import Evaluator
from bjt_sql.inference.case_problems import CASE, CaseProblem, CaseQuestion
from bjt_sql.inference.circuit.layouts import CaseLayout, Prices
from bjt_sql.inference.circuit.tabulating import Integers, Tabulated, evaluate_by_case
from bjt_sql.model.states_sql import BLANK
from bjt_sql.planner.problem import Domain, Problem
from bjt_sql.planner.steps import Step, needed
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr

# Fewer cases than this are not split by the columns that most of them have filled.
_LEAST_DIVIDED = 500
# A split is tried on this many of the first cases.
_TRIED_CASES = 10_000
# The test for a heavy case looks at no more than this many of the widest steps.
_WATCHED_STEPS = 12
# A batch in the packed form takes at most this many runs of the evaluator.
_RUNS_IN_A_BATCH = 100
# The memory that one value of such a batch's results takes.
_RESULT_CELL_BYTES = 150


@dataclass(frozen=True)
class CodedCases:
    """A table with the number and the codes of each case."""

    source: Expr
    in_memory: pa.Table | None = None
    """The same rows, if they are in memory. For a wide table, that saves long statements."""


@dataclass(frozen=True)
class Partition:
    """The cases that share one plan, since their blanks are alike."""

    where: Sequence[Expr]
    """The conditions that select these cases. There are none if it has them all."""
    count: int
    problem: CaseProblem
    form: CaseLayout | PackedForm | None
    """None if each case gets a plan of its own."""


@dataclass(frozen=True)
class Batch:
    """The cases of a partition whose numbers lie in one range."""

    numbers: Sequence[Expr]
    """The conditions for that range alone."""
    where: Sequence[Expr]
    """The conditions for both the range and the partition."""
    source: Expr

    def rows(self, columns: Sequence[str] = ()) -> Expr:
        """Return a table or query with these columns of the batch's cases, or by default all."""
        if not self.where and not columns:
            return self.source.copy()
        where = [condition.copy() for condition in self.where]
        return sql.select(columns or [exp.Star()], self.source.copy(), where=where)


class Partitioner:
    """Splits cases into partitions, and plans for each.

    It remembers its plans, since the next cases are likely to have the same blanks.
    """

    def __init__(self, question: CaseQuestion, engine: Engine) -> None:
        self._question, self._engine = question, engine
        self._times = 1.0
        # Each plan is kept with the number of cases that it was made for.
        self._forms: list[tuple[float, CaseProblem, CaseLayout | PackedForm]] = []

    def partitions(self, cases: CodedCases, times: float = 1) -> list[Partition]:
        """Return the cases' partitions, the largest first. There is one even for no cases.

        The forms are chosen for `times` as many cases, so `cases` may be a sample.
        """
        self._times = times
        whole = self._planned(cases, [])
        partitions = [whole]
        is_costly = _cost(whole) > SETTINGS.least_cost_to_partition
        if is_costly and whole.count >= _LEAST_DIVIDED:
            usual = self._usually_observed(cases, whole)
            if usual is not None:
                halves = [
                    self._planned(cases, [test]) for test in (usual, sql.negate(usual.copy()))
                ]
                if sum(map(_cost, halves)) < _cost(whole):
                    partitions = halves
        partitions = [
            one for partition in partitions for one in self._split_off_heavy(cases, partition)
        ]
        return sorted(partitions, key=lambda partition: -partition.count)

    def _count_cases(self, cases: Expr, where: Sequence[Expr], tests: Sequence[Expr]) -> list[int]:
        """Return how many cases satisfy `where`, and then how many of those pass each test."""
        sums = [exp.Sum(this=sql.cast(test, "INTEGER")) for test in tests]
        query = sql.select([sql.count(), *sums], cases.copy(), where=[w.copy() for w in where])
        return [int(count or 0) for count in self._engine.run(query)[0]]

    def _planned(self, cases: CodedCases, where: Sequence[Expr]) -> Partition:
        """Count the blanks of the cases that satisfy `where`, and return them with a plan.

        An earlier plan is used again if it was made for similar blanks and a similar number of
        cases.
        """
        codes = self._question.codes
        if cases.in_memory is None or where:
            count, *blank = self._count_cases(
                cases.source, where, list(map(_is_blank, codes.values()))
            )
        else:
            columns = (cases.in_memory[code].to_numpy() for code in codes.values())
            count = len(cases.in_memory)
            blank = [int(np.count_nonzero(c == BLANK)) for c in columns]
        blanks = {name: n / max(count, 1) for name, n in zip(codes, blank, strict=True)}
        expected = max(count * self._times, 1)
        for planned_for, problem, form in self._forms:
            if 1 / 4 < expected / planned_for < 4 and _are_alike(blanks, problem.blank_rates):
                return Partition(where, count, problem, form)
        problem = self._question.problem(blanks)
        form = choose_form(problem, Prices(expected, self._engine))
        self._forms.append((expected, problem, form))
        return Partition(where, count, problem, form)

    def _usually_observed(self, cases: CodedCases, whole: Partition) -> Expr | None:
        """Return a test that some sometimes-blank columns are all filled, which most cases pass.

        It covers as many columns as it can. None means that no such test was found.
        """
        blanks = whole.problem.blank_rates
        names = sorted((n for n, rate in blanks.items() if 0 < rate < 1), key=blanks.__getitem__)
        # The candidates are the least often blank columns: whole quarters of them, or as many as
        # have blank rates that add up to a fifth.
        rare = sum(total <= 0.2 for total in itertools.accumulate(blanks[n] for n in names))
        ends = {rare, *(len(names) * quarter // 4 for quarter in range(1, 5))}
        tests = [
            sql.all_of(
                sql.at_most(0, sql.column(self._question.codes[name])) for name in names[:end]
            )
            for end in sorted(ends, reverse=True)
            if end and 4 * end > len(names) - 4
        ]
        first = sql.star(cases.source.copy(), limit=_TRIED_CASES)
        count, *passed = self._count_cases(first, [], [test.copy() for test in tests])
        return next((t for t, n in zip(tests, passed, strict=True) if count / 2 < n), None)

    def _split_off_heavy(self, cases: CodedCases, partition: Partition) -> list[Partition]:
        """Return the partition, with any heavy cases moved to partitions that have no form.

        A heavy case leaves too much open for the shared plan; see `heaviness`. The other cases are
        planned for afresh, and checked again.
        """
        if (is_heavy := heaviness(partition)) is None:
            return [partition]
        _, count = self._count_cases(cases.source, partition.where, [is_heavy.copy()])
        if not count:
            return [partition]
        light = [*partition.where, sql.negate(is_heavy.copy())]
        heavy = Partition([*partition.where, is_heavy], count, partition.problem, None)
        if count == partition.count:
            return [heavy]
        rest = self._planned(cases, light)
        return [*self._split_off_heavy(cases, rest), heavy]


def _are_alike(blanks: Mapping[str, float], planned: Mapping[str, float]) -> bool:
    """Whether a plan for the `planned` blank rates is right for `blanks`, and about as good."""
    pairs = [(blanks[name], rate) for name, rate in planned.items()]
    is_right = all(now == before for now, before in pairs if before in (0, 1))
    gaps = (1 if now != before and now in (0, 1) else abs(now - before) for now, before in pairs)
    return is_right and sum(gaps) < 0.05 * len(pairs)


def _cost(partition: Partition) -> float:
    """Return the cost of the partition's form, or infinity if it has none."""
    return partition.form.cost if partition.form else math.inf


def _is_blank(column: str) -> Expr:
    """Return a test that a code column is BLANK."""
    return sql.less(sql.column(column), 0)


def heaviness(partition: Partition) -> Expr | None:
    """Return a test for heavy cases, or None if the partition's plan can have none.

    A case is heavy if its blanks would give it more than `most_rows_per_case` rows in one of the
    widest steps.
    """
    problem, form = partition.problem, partition.form
    assert form is not None
    logs = [math.log(size or 1) for size in problem.conditioned.problem.sizes]
    limit = math.log(SETTINGS.most_rows_per_case)
    # For some sets of variables, this has the log of the configurations that may be left open.
    limits: dict[Domain, float] = {}
    steps = form.steps if isinstance(form, CaseLayout) else form.planned.schedule.steps
    joined = _log_rows_if_blank(problem.conditioned.problem, steps)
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
        """Return a test that a case leaves over exp(allowed) configurations of `keys` open."""
        hidden = math.fsum(logs[v] for v in keys - problem.findings.keys())
        blank = sorted(keys & problem.findings.keys())
        terms = [sql.when(_is_blank(problem.findings[v]), logs[v], 0.0) for v in blank]
        return sql.less(allowed - hidden, sql.balanced(sql.add, terms))

    return sql.any_of(itertools.starmap(exceeds, limits.items())) if limits else None


def _log_rows_if_blank(problem: Problem, steps: Sequence[Step]) -> dict[Step, float]:
    """Return the logarithm of the rows that each step would join for an all-blank case."""

    def size(domain: Domain) -> float:
        """Return the logarithm of the domain's configurations."""
        return math.fsum(math.log(problem.sizes[v] or 1) for v in domain)

    rows: dict[Step, float] = {}
    joined: dict[Step, float] = {}
    for step in needed(steps):
        if step.valuation is not None:
            joined[step] = math.log(max(problem.valuations[step.valuation].rows, 1))
        else:
            a, *b = step.operands
            shared = size(a.domain & b[0].domain) if b else 0
            joined[step] = max(sum(rows[one] for one in step.operands) - shared, 0)
        rows[step] = min(joined[step], size(step.domain))
    return joined


def batch_bytes(engine: Engine) -> float:
    """Return the memory that one batch of cases may take. On a cluster there is no limit."""
    if engine.shuffles:
        return math.inf
    return min(engine.share_of_memory(), SETTINGS.most_case_batch_bytes)


def split_into_batches(
    engine: Engine, cases: CodedCases, partition: Partition, most: float
) -> Iterator[Batch]:
    """Split a partition into batches of nearly equal size, each with at most `most` cases.

    Together, their ranges cover every case number, even those of other partitions.
    """
    size = math.ceil(partition.count / max(math.ceil(partition.count / max(most, 1)), 1))
    ends: list[int] = []
    if size < partition.count:
        rank = sql.over(exp.RowNumber(), order=[CASE])
        where = [condition.copy() for condition in partition.where]
        ranked = sql.select(sql.columns([CASE]) | {"at": rank}, cases.source.copy(), where=where)
        is_end = sql.equal(sql.remainder(sql.column("at"), size), 0)
        query = sql.select(
            [CASE], ranked, where=[is_end, sql.less(sql.column("at"), partition.count)]
        )
        ends = sorted(number for (number,) in engine.run(query))
    for low, high in itertools.pairwise([None, *ends, None]):
        numbers = []
        if low is not None:
            numbers.append(sql.less(low, sql.column(CASE)))
        if high is not None:
            numbers.append(sql.at_most(sql.column(CASE), high))
        yield Batch(numbers, [*numbers, *partition.where], cases.source)


def evaluated_chunks(
    temp_tables: TempTables,
    evaluator: Evaluator,
    question: CaseQuestion,
    cases: CodedCases,
    partition: Partition,
) -> Iterator[tuple[Batch, range, list[Tabulated]]]:
    """Compute a partition that has no layout with the evaluator, one batch at a time.

    Yields each batch, the range of its case numbers, and its results from `evaluate_by_case`: each
    target's marginal, and then the total.
    """
    problem, form = partition.problem.for_question(question), partition.form
    assert not isinstance(form, CaseLayout)
    configurations = sum(
        math.prod(question.snapshot.sizes[name] for name in t) for t in question.targets
    )
    bytes_for_a_case = _RESULT_CELL_BYTES * (configurations + 1) + 16 * len(question.codes)
    per_run = form.cases_per_run if form else 1
    room = min(batch_bytes(temp_tables.engine), SETTINGS.most_case_batch_bytes)
    most = min(room / bytes_for_a_case, _RUNS_IN_A_BATCH * per_run)
    for batch in split_into_batches(temp_tables.engine, cases, partition, most):
        rows = batch.rows([CASE, *question.codes.values()])
        assert isinstance(rows, exp.Query)
        table = (
            temp_tables.engine.fetch(rows)
            if cases.in_memory is None or batch.where
            else cases.in_memory
        )
        coded = {n: table[n].to_numpy().astype(np.int64) for n in (CASE, *question.codes.values())}
        runs = []
        for start in range(0, table.num_rows, per_run):
            some = {name: column[start : start + per_run] for name, column in coded.items()}
            runs.append(_run_packed(evaluator, problem, form, some))
        none = coded[CASE][:0]
        empty = [
            Tabulated.ones({CASE: none}, dict.fromkeys(t, none)) for t in (*question.targets, ())
        ]
        results = list(map(Tabulated.concatenated, zip(empty, *runs, strict=True)))
        numbers = range(coded[CASE].min(), coded[CASE].max() + 1) if table.num_rows else range(0)
        yield batch, numbers, results


def _run_packed(
    evaluator: Evaluator,
    problem: CaseProblem,
    form: PackedForm | None,
    cases: Mapping[str, Integers],
) -> list[Tabulated]:
    """Return each target's marginal and then the total, from one run of the evaluator.

    If `form` is None, there is just one case, and it is planned for here.
    """
    if form is None:
        question = problem.question
        problem = question.problem(
            {n: float(cases[code][0] == BLANK) for n, code in question.codes.items()}
        )
        form = in_batches(problem, 1)
    return evaluate_by_case(evaluator, problem, form.planned.schedule, cases)
