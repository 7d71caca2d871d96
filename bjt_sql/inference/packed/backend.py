"""Answering one network's queries, with what earlier queries have left that is still valid."""

from bjt_sql.algebra.arithmetic import ExtendedRange, Guarded, Plain
from bjt_sql.algebra.semirings import Algebra
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.bounds import looks_out_of_range
from bjt_sql.inference.capacity import check_capacity
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.inference.packed.answers import Answer, fetch_answer
from bjt_sql.inference.packed.batching import LARGE_ROWS
from bjt_sql.inference.packed.cache import MessageCache
from bjt_sql.inference.packed.compiler import PackedCompiler
from bjt_sql.inference.packed.keys import KeyLayout, lay_out
from bjt_sql.inference.packed.run import Progress, Run
from bjt_sql.inference.packed.tracing import trace
from bjt_sql.planner.deletion_sequences import extended
from bjt_sql.planner.problem import Problem
from bjt_sql.planner.search import Planned, collector_paused, plan, plan_from, search
from bjt_sql.planner.steps import cost_of

_KEPT_SHARE_OF_MEMORY = 0.125
_MOST_KEPT_BYTES = 1 << 30


class Propagator:
    def __init__(self, engine: DuckDB, algebra: Algebra) -> None:
        self._engine, self._algebra = engine, algebra
        budget = min(_KEPT_SHARE_OF_MEMORY * engine.memory_bytes(), _MOST_KEPT_BYTES)
        self._cache = MessageCache(engine, budget)
        # Messages can be reused only in a tree of the same shape, with keys of the same layout.
        self._sequence: list[str] = []
        self._offsets: dict[str, int] = {}
        self._last: tuple[list[str], Problem, Planned] | None = None
        # A network that has left the range of a double once is likely to again.
        self._arithmetic: Plain = (Guarded if algebra.logarithmic else Plain)(algebra)

    def answer(self, conditioned: Conditioned, *, force: bool, progress: Progress | None) -> Answer:
        planned, run = self._choose(conditioned)
        if not force:
            check_capacity(self._engine, conditioned, run.steps)
        self._remember(conditioned, planned, run.packed.layout)
        return self._complete(run, planned, progress)[0]

    def best(
        self, conditioned: Conditioned, *, force: bool, progress: Progress | None
    ) -> tuple[Answer, dict[int, int]]:
        """Planned afresh, since the tree and the keys decide which of two optima is found."""
        planned = plan(conditioned.problem, conditioned.start)
        run = self._prepare(conditioned, planned)
        if not force:
            check_capacity(self._engine, conditioned, run.steps)
        return self._complete(run, planned, progress)

    @collector_paused()
    def _choose(self, conditioned: Conditioned) -> tuple[Planned, Run]:
        problem = conditioned.problem
        if conditioned.query.order is not None:
            planned = plan_from(problem, conditioned.numbered(conditioned.query.order))
        elif self._last is None:
            planned = search(problem)
        elif self._last[:2] == (conditioned.names, problem):
            planned = self._last[2]
        else:
            sequence = extended(problem, conditioned.numbered(self._sequence))
            planned = plan_from(problem, sequence, absorb=self._last[2].absorb)
            run = self._prepare(conditioned, planned)
            remaining = cost_of(run.steps)
            if not planned.worth_improving(remaining):
                return planned, run
            if (fresh := search(problem)).schedule.cost() >= remaining:
                return planned, run
            planned, self._sequence = fresh, []
        return planned, self._prepare(conditioned, planned)

    def _prepare(self, conditioned: Conditioned, planned: Planned) -> Run:
        schedule, numbers = planned.schedule, conditioned.numbers
        # Small steps cost little more in the wide form, and much more if they must be redone.
        small = all(step.joined < LARGE_ROWS for step in schedule.steps)
        if self._algebra.logarithmic and small and looks_out_of_range(conditioned):
            self._arithmetic = ExtendedRange(self._algebra)
        tracing = conditioned.problem.maximized is not None
        offsets = {} if tracing else self._offsets
        layout = lay_out(
            [*(step.domain for step in schedule.inputs), *(step.scope for step in schedule.steps)],
            planned.sequence,
            [len(conditioned.codebooks[name].labels) for name in numbers],
            {numbers[name]: offset for name, offset in offsets.items() if name in numbers},
        )
        return Run(
            self._engine,
            self._cache,
            conditioned,
            schedule,
            PackedCompiler(layout, self._arithmetic),
            keep_all=tracing,
        )

    def _remember(self, conditioned: Conditioned, planned: Planned, layout: KeyLayout) -> None:
        names = conditioned.names
        self._offsets.update({names[number]: at for number, at in layout.offsets.items()})
        if conditioned.query.order is None:
            # Observed variables keep their places, for when they are retracted.
            self._sequence = _merged(self._sequence, [names[v] for v in planned.sequence])
            self._last = names, conditioned.problem, planned

    def _complete(
        self, run: Run, planned: Planned, progress: Progress | None
    ) -> tuple[Answer, dict[int, int]]:
        """The answer and, for a best configuration, its codes."""
        try:
            run.compute(progress)
            if (answer := fetch_answer(self._engine, run)) is not None:
                return answer, {} if run.conditioned.problem.maximized is None else trace(
                    self._engine, run
                )
            self._cache.discard(run.tables)
        except BaseException:
            # An empty round ends a batch early, so after impossible evidence, too, messages
            # may lack their rows.
            self._cache.discard(run.tables)
            raise
        finally:
            self._cache.release_all()
        assert not isinstance(run.packed.arithmetic, ExtendedRange)
        self._arithmetic = ExtendedRange(self._algebra)
        return self._complete(self._prepare(run.conditioned, planned), planned, progress)


def _merged(earlier: list[str], latest: list[str]) -> list[str]:
    """The latest sequence, with what it lacks of the earlier one put back where it was."""
    turns = {name: (turn, 0) for turn, name in enumerate(latest)}
    turn = -1
    for index, name in enumerate(earlier, 1):
        turn, _ = turns.setdefault(name, (turn, index))
    return sorted(turns, key=turns.__getitem__)
