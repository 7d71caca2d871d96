"""How a schedule's messages are laid out for many cases, and what that costs.

A *keyed* variable is held in rows: a case has one if it is observed, and one for each state if it
is blank. Any other is spread over columns, one for each state. Columns are far cheaper than rows,
but each must be compiled, and is computed whatever the case has observed.

A *tabulated* message is computed ahead, for every pattern of the cells that it depends on.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

from bjt_sql.engines.base import Engine
from bjt_sql.inference.case_problems import CaseProblem
from bjt_sql.planner.problem import EMPTY, Domain, Problem
from bjt_sql.planner.steps import Schedule, Step, needed

# Nanoseconds of DuckDB on two cores. Only their ratios matter.
_GATE, _JOINED, _GROUPED, _STORED, _STORED_CELL = 1.0, 16.0, 35.0, 100.0, 14.0
_COMPILED_GATE, _STATEMENT, _JOINS_IN_A_STATEMENT = 120_000.0, 5e6, 5
_TABULATED_ROW = 150.0
MOST_TABULATED_ROWS = 400_000
# Each gate has a vector of 2,048 doubles in each thread, and as much again in its projection.
GATE_BYTES = 1 << 15
# Logarithms take further columns.
_COLUMNS_FOR_A_GATE = 2.5
_FEW_TARGETS, _PASSES_OUTWARD = 8, 5
# So large that any layout which fits is preferred. Times the columns, it leaves a slope to follow.
_UNFIT = 1e18
_LOOKUP_CELL_BYTES = 32
_LOG_HUGE = 200.0


@dataclass(frozen=True)
class Prices:
    """What some number of cases cost on some engine."""

    cases: float
    engine: Engine

    @cached_property
    def row(self) -> float:
        """The cost of a nanosecond for each case."""
        return self.cases * self.engine.slowness[1]

    @cached_property
    def statement(self) -> float:
        return _STATEMENT * self.engine.slowness[0]

    @cached_property
    def most_gates(self) -> float:
        """In one statement."""
        columns = self.engine.language().most_columns / _COLUMNS_FOR_A_GATE
        return min(self.engine.most_gates, columns, self.engine.share_of_memory() / GATE_BYTES)

    @cached_property
    def most_cells(self) -> float:
        """Of one look-up."""
        return min(self.engine.share_of_memory(), 1e9) / _LOOKUP_CELL_BYTES

    def work(self, rows: float, gates: float, joins: float) -> float:
        return self.row * rows * (_GATE * gates + _JOINED * joins)

    def compiling(self, gates: float, joins: float = 0) -> float:
        return _COMPILED_GATE * gates + self.statement * joins / _JOINS_IN_A_STATEMENT

    def storing(self, joined: float, rows: float, width: float) -> float:
        """A statement that groups `joined` rows for each case, and a join that reads them."""
        grouping = joined * (_GROUPED + 2 * _GATE * width)
        return self.statement + self.row * (grouping + rows * (_STORED + _STORED_CELL * width))


class Size(NamedTuple):
    """Of a combination or a message, for one case."""

    rows: float
    cells: float


class Estimates:
    """The sizes and costs of a schedule's steps, for any choice of keyed variables."""

    def __init__(
        self, problem: CaseProblem, planned: Problem, schedule: Schedule, prices: Prices
    ) -> None:
        """`planned` is the problem whose sizes the schedule's own estimates assume."""
        self.problem, self.schedule, self.prices = problem, schedule, prices
        self.finishes = [
            Step(m.domain, m.rows, None, (m,), m.domain, m.rows) if m and m.domain else None
            for m in schedule.marginals
        ]
        """For each target that is not observed, a last step, which gives it the form wanted."""
        self._is_finish = set(self.finishes)
        self.results = [step for step in (*self.finishes, schedule.total) if step]
        self.order = needed(self.results)
        readers = Counter(operand for step in self.order for operand in step.operands)
        self._is_stored = self._is_finish | {step for step, n in readers.items() if n > 1}
        self.logs = [math.log(size or 1) for size in problem.conditioned.problem.sizes]
        self._open = [math.log(size or 1) for size in problem.typical.sizes]

        def power(rows: float, domain: Domain) -> float:
            whole = math.fsum(math.log(planned.sizes[v] or 1) for v in domain)
            return min(math.log(max(rows, 1)) / whole, 1) if whole > 0.5 else 1

        # Where there are zeros, the rows are this power of the configurations.
        self._powers = {
            step: (power(step.joined, step.scope), power(step.rows, step.domain))
            for step in self.order
        }
        self._observed = self._count_observed()
        self.patterns = self._count_patterns()

    def _count_observed(self) -> dict[Step, float]:
        """The logarithm of the configurations of the observed variables below each step."""
        problem, counts = self.problem, dict[Step, float]()
        for step in self.order:
            own = () if step.operands or problem.is_finding(step) else problem.columns_read(step)
            logs = [math.log(problem.job.snapshot.sizes[name] or 1) for name in own]
            counts[step] = min(sum([*logs, *(counts[o] for o in step.operands)]), _LOG_HUGE)
        return counts

    def _whole(self, domain: Domain, power: float) -> float:
        """The rows of a case that is all blank."""
        return math.exp(min(power * sum(map(self.logs.__getitem__, domain)), _LOG_HUGE))

    def _count_patterns(self) -> dict[Step, float]:
        """For each step that may be tabulated, those of the cells that it depends on."""
        problem, columns, patterns = self.problem, dict[Step, frozenset[str]](), {}
        states = problem.conditioned.variables
        for step in self.order:
            if not step.operands:
                columns[step] = frozenset(problem.columns_read(step))
            elif step not in self._is_finish and all(o in patterns for o in step.operands):
                columns[step] = frozenset().union(*map(columns.__getitem__, step.operands))
            else:
                continue
            counts = (len(states[n].states) + bool(problem.blanks[n]) for n in columns[step])
            count = math.exp(min(math.fsum(math.log(c or 1) for c in counts), _LOG_HUGE))
            rows = count * self._whole(step.domain, self._powers[step][1])
            if not step.operands or not columns[step] or rows <= MOST_TABULATED_ROWS:
                patterns[step] = count
        return patterns

    def keys(self, step: Step, keyed: Domain) -> Domain:
        """Those of its message."""
        is_spread = step in self._is_finish and not self.problem.job.adds_up
        return EMPTY if is_spread else step.domain & keyed

    def _size(self, domain: Domain, keys: Domain, power: float, observed: float = 0) -> Size:
        """A row or a column is needed unless all its cells are zeros; a column, for all cases."""
        rows = keyed = cells = 0.0
        for variable in domain:
            if variable in keys:
                rows += self._open[variable]
                keyed += self.logs[variable]
            else:
                cells += self.logs[variable]
        return Size(
            math.exp(min(rows, power * (rows + cells), _LOG_HUGE)),
            math.exp(min(cells, power * (keyed + cells) + observed, _LOG_HUGE)),
        )

    def combination(self, step: Step, keyed: Domain) -> Size:
        return self._size(step.scope, keyed, self._powers[step][0], self._observed[step])

    def message(self, step: Step, keyed: Domain) -> Size:
        keys = self.keys(step, keyed)
        return self._size(step.domain, keys, self._powers[step][1], self._observed[step])

    def power(self, step: Step) -> float:
        return self._powers[step][0]

    def rows(self, keys: Domain, power: float) -> float:
        return self._size(keys, keys, power).rows

    def gates(self, step: Step, keyed: Domain) -> float:
        return self._gates(step, self.combination(step, keyed), self.message(step, keyed))

    def _gates(self, step: Step, joined: Size, message: Size) -> float:
        if step in self._is_finish:
            return 3 * message.cells
        return max(len(step.operands) * joined.cells - message.cells, 1)

    def computing(self, step: Step, keyed: Domain) -> float:
        """The cost of a step for all the cases, without that of its operands."""
        prices, scope = self.prices, step.scope & keyed
        joined, message = self.combination(step, keyed), self.message(step, keyed)
        gates = self._gates(step, joined, message)
        cost = prices.work(
            joined.rows, gates * (1 + bool(scope) / 2) + bool(scope) * joined.cells, bool(scope)
        ) + prices.compiling(gates)
        if scope and (step in self._is_stored or not scope <= step.domain):
            cost += prices.storing(joined.rows, message.rows, message.cells)
        return cost + (_UNFIT * gates if gates > prices.most_gates > 0 else 0)

    def tabulating(self, step: Step) -> float:
        cells = self._whole(step.scope, self.power(step)) if step.operands else 0
        return _TABULATED_ROW * self.patterns[step] * cells

    def looking_up(self, step: Step, keyed: Domain) -> float:
        size, is_keyed = self.message(step, keyed), bool(step.domain & keyed)
        if self.problem.is_finding(step):  # It needs a comparison, or is a part of another join.
            return 0 if is_keyed else size.cells * (self.prices.work(1, 4, 0) + 3 * _COMPILED_GATE)
        if self.patterns[step] == 1 and not is_keyed:
            return 0
        keys = min(
            self._whole(step.domain & keyed, 1), self._whole(step.domain, self._powers[step][1])
        )
        stored = self.patterns[step] * keys * size.cells
        if not step.operands:  # Most patterns of a sparse table's observed columns have no row.
            stored = min(stored, self.problem.conditioned.input(step).statistics.rows * size.cells)
        # With many targets, its columns pass through all the layers, for the messages outward.
        passes = _PASSES_OUTWARD if len(self.finishes) > _FEW_TARGETS else 1
        compiling = self.prices.compiling(passes * size.cells, 1)
        cost = self.prices.work(size.rows, size.cells / 2, 0.5) + compiling
        excess = size.cells > self.prices.most_gates > 0 or stored > self.prices.most_cells
        return cost + _TABULATED_ROW * stored + (_UNFIT * size.cells if excess else 0)


@dataclass(frozen=True)
class CaseLayout:
    estimates: Estimates
    keyed: Domain
    tabulated: Sequence[Step]
    """The valuations and messages that are looked up, or that are the same for all cases."""
    steps: Sequence[Step]
    """Those that are computed for each case, each after its operands."""
    cost: float

    @property
    def looked_up(self) -> list[Step]:
        return [step for step in self.tabulated if not self.estimates.problem.is_finding(step)]

    @property
    def gates(self) -> float:
        return sum(self.estimates.gates(step, self.keyed) for step in self.steps)

    @property
    def depth(self) -> int:
        depths: dict[Step, int] = {}
        for step in self.steps:
            depths[step] = 1 + max(depths.get(operand, 0) for operand in step.operands)
        return max(depths.values(), default=0)


def _layout(estimates: Estimates, keyed: Domain, ahead: Mapping[Step, float]) -> CaseLayout:
    """`ahead` has the steps that are not to be computed for each case, and what they cost."""
    steps = needed(estimates.results, known=ahead)
    read = [*estimates.results, *(operand for step in steps for operand in step.operands)]
    tabulated = list(dict.fromkeys(step for step in read if step in ahead))
    cost = sum(estimates.computing(s, keyed) for s in steps) + sum(ahead[s] for s in tabulated)
    return CaseLayout(estimates, keyed, tabulated, steps, cost)


def without_joins(estimates: Estimates) -> CaseLayout:
    """One statement, which needs no table but the cases. None of their columns may be observed."""
    fixed = (step for step, count in estimates.patterns.items() if count == 1 or not step.operands)
    return _layout(estimates, EMPTY, dict.fromkeys(fixed, 0))


def with_keys(estimates: Estimates, keyed: Domain) -> CaseLayout:
    """Each message is tabulated if that is cheaper."""
    below: dict[Step, float] = {}
    least: dict[Step, float] = {}
    ahead: dict[Step, float] = {}
    for step in estimates.order:
        if step not in estimates.patterns:
            continue
        below[step] = estimates.tabulating(step) + sum(below[o] for o in step.operands)
        least[step] = cost = below[step] + estimates.looking_up(step, keyed)
        if step.operands:
            least[step] = estimates.computing(step, keyed) + sum(least[o] for o in step.operands)
        if cost <= least[step]:
            least[step] = ahead[step] = cost
    return _layout(estimates, keyed, ahead)


def improved(estimates: Estimates, start: Iterable[int]) -> CaseLayout:
    """From these keyed variables, move one at a time between rows and columns while that pays."""
    keyed, holders = frozenset(start), dict[int, list[Step]]()
    for step in estimates.order:
        for variable in sorted(step.scope or step.domain):
            holders.setdefault(variable, []).append(step)
    tabulating = {step: estimates.tabulating(step) for step in estimates.patterns}

    @cache
    def cost_of(step: Step, keyed: Domain) -> float:
        if not step.operands:
            return estimates.looking_up(step, keyed) / 2  # Many become a part of another look-up.
        return min(estimates.computing(step, keyed), tabulating.get(step, math.inf))

    costs = {step: cost_of(step, keyed & (step.scope or step.domain)) for step in estimates.order}

    def moved(variable: int) -> dict[Step, float]:
        domains = ((step, step.scope or step.domain) for step in holders[variable])
        return {step: cost_of(step, (keyed & domain) ^ {variable}) for step, domain in domains}

    def gain(changed: Mapping[Step, float]) -> float:
        return sum(costs[step] - cost for step, cost in changed.items())

    due = set(holders)
    while due:
        gains = {variable: gain(moved(variable)) for variable in sorted(due)}
        due = set()
        for variable in sorted(gains, key=gains.__getitem__, reverse=True):
            if gains[variable] > 0 and gain(changed := moved(variable)) > _COMPILED_GATE:
                keyed ^= {variable}
                costs.update(changed)
                due.update(*(step.scope for step in changed))
    return with_keys(estimates, keyed)
