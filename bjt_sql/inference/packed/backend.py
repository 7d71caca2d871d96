"""Answering one network's queries, with what earlier queries have left that is still valid."""

from bjt_sql.algebra.arithmetic import Guarded, Plain, Wide
from bjt_sql.algebra.semirings import Algebra
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.bounds import looks_out_of_range
from bjt_sql.inference.capacity import check_capacity
from bjt_sql.inference.conditioning import Posed
from bjt_sql.inference.packed.answers import Answer, fetch_answer
from bjt_sql.inference.packed.batching import LARGE_ROWS
from bjt_sql.inference.packed.cache import MessageStore
from bjt_sql.inference.packed.compiler import Packed
from bjt_sql.inference.packed.keys import KeyLayout, lay_out
from bjt_sql.inference.packed.run import Progress, Run
from bjt_sql.inference.packed.tracing import trace
from bjt_sql.planner.deletion_sequences import extended
from bjt_sql.planner.problem import Problem
from bjt_sql.planner.rules_1_and_2 import cost_of
from bjt_sql.planner.search import Planned, collector_paused, plan, plan_from, search

_KEPT_SHARE_OF_MEMORY = 0.125
_MOST_KEPT_BYTES = 1 << 30


class Propagator:
    def __init__(self, engine: DuckDB, algebra: Algebra) -> None:
        self._engine, self._algebra = engine, algebra
        self._memory = engine.memory_bytes()
        budget = min(_KEPT_SHARE_OF_MEMORY * self._memory, _MOST_KEPT_BYTES)
        self._store = MessageStore(engine, budget)
        # Messages can be reused only in a tree of the same shape, with keys of the same layout.
        self._sequence: list[str] = []
        self._offsets: dict[str, int] = {}
        self._last: tuple[list[str], Problem, Planned] | None = None
        # A network that has left the range of a double once is likely to again.
        self._arithmetic: Plain = (Guarded if algebra.logarithmic else Plain)(algebra)

    def answer(self, posed: Posed, *, force: bool, progress: Progress | None) -> Answer:
        planned, run = self._choose(posed)
        if not force:
            check_capacity(self._engine, self._memory, posed, run.steps)
        self._remember(posed, planned, run.packed.layout)
        return self._complete(run, planned, progress)[0]

    def best(
        self, posed: Posed, *, force: bool, progress: Progress | None
    ) -> tuple[Answer, dict[int, int]]:
        """Planned afresh, since the tree and the keys decide which of two optima is found."""
        planned = plan(posed.problem, posed.start)
        run = self._prepare(posed, planned)
        if not force:
            check_capacity(self._engine, self._memory, posed, run.steps)
        return self._complete(run, planned, progress)

    @collector_paused()
    def _choose(self, posed: Posed) -> tuple[Planned, Run]:
        problem = posed.problem
        if posed.query.order is not None:
            planned = plan_from(problem, posed.numbered(posed.query.order))
        elif self._last is None:
            planned = search(problem)
        elif self._last[:2] == (posed.names, problem):
            planned = self._last[2]
        else:
            sequence = extended(problem, posed.numbered(self._sequence))
            planned = plan_from(problem, sequence, absorb=self._last[2].absorb)
            run = self._prepare(posed, planned)
            remaining = cost_of(run.steps)
            if not planned.worth_improving(remaining):
                return planned, run
            if (fresh := search(problem)).schedule.cost() >= remaining:
                return planned, run
            planned, self._sequence = fresh, []
        return planned, self._prepare(posed, planned)

    def _prepare(self, posed: Posed, planned: Planned) -> Run:
        schedule, numbers = planned.schedule, posed.numbers
        # Small steps cost little more in the wide form, and much more if they must be redone.
        small = all(step.joined < LARGE_ROWS for step in schedule.steps)
        if self._algebra.logarithmic and small and looks_out_of_range(posed):
            self._arithmetic = Wide(self._algebra)
        tracing = posed.problem.maximized is not None
        offsets = {} if tracing else self._offsets
        layout = lay_out(
            [*(step.domain for step in schedule.inputs), *(step.scope for step in schedule.steps)],
            planned.sequence,
            [len(posed.codebooks[name].labels) for name in numbers],
            {numbers[name]: offset for name, offset in offsets.items() if name in numbers},
        )
        return Run(
            self._engine,
            self._store,
            posed,
            schedule,
            Packed(layout, self._arithmetic),
            keep_all=tracing,
        )

    def _remember(self, posed: Posed, planned: Planned, layout: KeyLayout) -> None:
        names = posed.names
        self._offsets.update({names[number]: at for number, at in layout.offsets.items()})
        if posed.query.order is None:
            # Observed variables keep their places, for when they are retracted.
            self._sequence = _merged(self._sequence, [names[v] for v in planned.sequence])
            self._last = names, posed.problem, planned

    def _complete(
        self, run: Run, planned: Planned, progress: Progress | None
    ) -> tuple[Answer, dict[int, int]]:
        """The answer and, for a best configuration, its codes."""
        try:
            run.compute(progress)
            if (answer := fetch_answer(self._engine, run)) is not None:
                return answer, {} if run.posed.problem.maximized is None else trace(
                    self._engine, run
                )
            self._store.discard(run.tables)
        except BaseException:
            # An empty round ends a batch early, so after impossible evidence, too, messages
            # may lack their rows.
            self._store.discard(run.tables)
            raise
        finally:
            self._store.release_all()
        assert not isinstance(run.packed.arithmetic, Wide)
        self._arithmetic = Wide(self._algebra)
        return self._complete(self._prepare(run.posed, planned), planned, progress)


def _merged(earlier: list[str], latest: list[str]) -> list[str]:
    """The latest sequence, with what it lacks of the earlier one put back where it was."""
    turns = {name: (turn, 0) for turn, name in enumerate(latest)}
    turn = -1
    for index, name in enumerate(earlier, 1):
        turn, _ = turns.setdefault(name, (turn, index))
    return sorted(turns, key=turns.__getitem__)
