"""One network's queries in the packed form, with what earlier ones have left that is valid."""

import dataclasses
import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from bjt_sql.algebra.ranges import RANGE_BITS
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.coded import CodedSnapshot
from bjt_sql.catalog.export import CodedExport
from bjt_sql.inference.backend import Backend, Evaluated, Propagation
from bjt_sql.inference.capacity import check_capacity
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.inference.packed.batching import LARGE_ROWS
from bjt_sql.inference.packed.cache import MessageCache
from bjt_sql.inference.packed.compiler import PackedCompiler
from bjt_sql.inference.packed.evaluating import evaluate
from bjt_sql.inference.packed.keys import KeyLayout, lay_out
from bjt_sql.inference.packed.run import Run
from bjt_sql.inference.packed.unpacking import PackedPropagation
from bjt_sql.io.export import Export
from bjt_sql.planner.contraction import grafted, leaves_of, pairs_of
from bjt_sql.planner.costs import packed_cost
from bjt_sql.planner.planning import plan, plan_of
from bjt_sql.planner.search import Planned, collector_paused
from bjt_sql.planner.steps import Schedule, cost_of

_KEPT_SHARE_OF_MEMORY = 0.125
_MOST_KEPT_BYTES = 1 << 30


@dataclasses.dataclass(frozen=True)
class _Earlier:
    """The plan of an earlier query, with names for what it numbers."""

    planned: Planned
    variables: list[str]
    leaves: list[Hashable]


class PackedBackend(Backend):
    """It lasts as long as the network, and works on coded copies of the tables."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog, self.engine, self.algebra = catalog, catalog.work, catalog.algebra
        budget = min(_KEPT_SHARE_OF_MEMORY * self.engine.memory_bytes(), _MOST_KEPT_BYTES)
        self._cache = MessageCache(self.engine, budget)
        # Messages can be reused only in a tree of the same shape, with keys of the same layout.
        self._last: _Earlier | None = None
        self._offsets: dict[str, int] = {}
        # A network that has left the range of one arithmetic is likely to again.
        self._arithmetics = self.algebra.attempts()

    def snapshot(self) -> CodedSnapshot:
        return self._catalog.snapshot()

    def export(self) -> Export:
        return CodedExport(self.engine, self.snapshot(), self.algebra)

    def evaluate(
        self, conditioned: Conditioned, schedule: Schedule, *, force: bool
    ) -> list[Evaluated]:
        if not force:
            check_capacity(self.engine, conditioned, schedule.steps)
        return evaluate(self.engine, conditioned, schedule)

    @contextmanager
    def propagate(
        self, conditioned: Conditioned, *, force: bool, keep_all: bool = False
    ) -> Iterator[Propagation]:
        problem = dataclasses.replace(conditioned.problem, cost_model=packed_cost)
        conditioned = dataclasses.replace(conditioned, problem=problem)
        if keep_all:  # Planned afresh, since the tree and the keys decide what a trace finds.
            planned = plan(conditioned.problem, conditioned.start)
            run = self._prepare(conditioned, planned, keep_all=True)
        else:
            planned, run = self._choose(conditioned)
        if not force:
            check_capacity(self.engine, conditioned, run.steps)
        if not keep_all:
            self._remember(conditioned, planned, run.packed.layout)
        try:
            run.compute()
            while not (found := PackedPropagation(self.engine, planned, run)).is_in_range:
                self._cache.discard(run.tables)
                self._cache.release_all()
                del self._arithmetics[0]
                (run := self._prepare(conditioned, planned, keep_all=keep_all)).compute()
            yield found
        except BaseException:
            # An empty round ends a batch early, so after impossible evidence, too, messages
            # may lack their rows.
            self._cache.discard(run.tables)
            raise
        finally:
            self._cache.release_all()

    @collector_paused()
    def _choose(self, conditioned: Conditioned) -> tuple[Planned, Run]:
        """The last tree, if it will do for what is left to compute."""
        problem, last = conditioned.problem, self._last
        if last is None or conditioned.start is not None:
            planned = plan(problem, conditioned.start)
        elif (last.variables, last.planned.problem) == (conditioned.names, problem):
            planned = last.planned
        else:
            planned = _adapted(last, conditioned)
            run = self._prepare(conditioned, planned)
            remaining = cost_of(run.steps, problem)
            if not planned.worth_improving(remaining) or (fresh := plan(problem)).cost >= remaining:
                return planned, run
            planned = fresh
        return planned, self._prepare(conditioned, planned)

    def _prepare(
        self, conditioned: Conditioned, planned: Planned, *, keep_all: bool = False
    ) -> Run:
        schedule, numbers = planned.schedule, conditioned.numbers
        # Small steps cost little more in extended range, and much more if they must be redone.
        small = all(step.joined < LARGE_ROWS for step in schedule.steps)
        if len(self._arithmetics) > 1 and small and _looks_out_of_range(conditioned):
            del self._arithmetics[0]
        offsets = {} if keep_all else self._offsets
        layout = lay_out(
            [*(step.domain for step in schedule.inputs), *(step.scope for step in schedule.steps)],
            planned.sequence,
            [len(conditioned.codebooks[name].labels) for name in numbers],
            {numbers[name]: offset for name, offset in offsets.items() if name in numbers},
        )
        packed = PackedCompiler(layout, self._arithmetics[0])
        return Run(self.engine, self._cache, conditioned, schedule, packed, keep_all=keep_all)

    def _remember(self, conditioned: Conditioned, planned: Planned, layout: KeyLayout) -> None:
        names = conditioned.names
        self._offsets.update({names[number]: at for number, at in layout.offsets.items()})
        if conditioned.query.order is None:
            self._last = _Earlier(planned, names, _leaf_names(conditioned))


def _looks_out_of_range(conditioned: Conditioned) -> bool:
    """A guess at the scaled total, as if each table held its mean everywhere."""
    bits = {name: math.log2(size or 1) for name, size in conditioned.snapshot.sizes.items()}
    held = {name for one in conditioned.inputs for name in one.variables}
    magnitude = math.fsum(bits[name] for name in held if name in conditioned.numbers)
    for one in conditioned.inputs:
        magnitude += math.log2(one.statistics.total) - conditioned.algebra.scale(one.statistics)
        magnitude -= sum(bits[name] for name in one.variables)
    return abs(magnitude) > RANGE_BITS


def _leaf_names(conditioned: Conditioned) -> list[Hashable]:
    names, inputs = conditioned.names, conditioned.inputs
    joint = leaves_of(conditioned.problem)[len(inputs) :]
    return [
        *((type(one), one.name) for one in inputs),
        *(frozenset(names[variable] for variable in target) for target in joint),
    ]


def _adapted(earlier: _Earlier, conditioned: Conditioned) -> Planned:
    problem, before = conditioned.problem, earlier.planned
    pairs = grafted(
        pairs_of(before.problem, before.tree),
        earlier.leaves,
        _leaf_names(conditioned),
        leaves_of(problem),
    )
    sequence = dict.fromkeys([*(earlier.variables[v] for v in before.sequence), *conditioned.names])
    return plan_of(problem, pairs, conditioned.numbered(list(sequence)))
