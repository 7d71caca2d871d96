"""How a schedule's messages are laid out for many cases, and what that costs.

A *keyed* variable is held in rows: a case has one if it is observed, and one for each state if it
is blank. Any other is *spread* over columns, one for each state. Columns are far cheaper than rows,
but each must be compiled, and is computed whatever the case has observed.

A *tabulated* message is computed ahead, for every pattern of the evidence that it depends on.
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

# Costs are in nanoseconds of DuckDB on two cores. Only their ratios matter.
_GATE = 1.0  # One gate, for one row.
_JOINED = 16.0  # One join, for one row.
_GROUPED = 35.0  # One row that goes into a GROUP BY.
_STORED = 100.0  # One row that is stored and read again.
_STORED_CELL = 14.0  # One value in such a row.
_TABULATED_ROW = 150.0  # One row that is computed ahead.
_COMPILED_GATE = 120_000.0  # Writing and compiling one gate.
_STATEMENT = 5e6  # One statement, whatever it does.
# Compiling this many joins costs as much as one statement.
_JOINS_IN_A_STATEMENT = 5
# This cost is added for each column of a step that does not fit. Any layout that fits then wins,
# and among the others, the search still has a slope to follow.
_UNFIT = 1e18

# A message that depends on evidence is tabulated only if it has at most this many rows.
MOST_TABULATED_ROWS = 400_000
# Each gate has a vector of 2,048 doubles in each thread, and as much again in its projection.
GATE_BYTES = 1 << 15
# The memory that one value of a look-up takes.
_LOOKUP_CELL_BYTES = 32
# A gate counts as this many of a statement's columns, since logarithms take further ones.
_COLUMNS_FOR_A_GATE = 2.5
# With more targets than this, a look-up's columns cost `_PASSES_OUTWARD` times as much to compile.
_FEW_TARGETS = 8
_PASSES_OUTWARD = 5
# Natural logarithms of sizes are capped at this, so that the sizes cannot overflow.
_LOG_HUGE = 200.0


@dataclass(frozen=True)
class Prices:
    """The costs, in nanoseconds, and the limits of working on this many cases on this engine."""

    cases: float
    engine: Engine

    @cached_property
    def row_factor(self) -> float:
        """The factor from DuckDB's nanoseconds for one case to the whole time on this engine."""
        return self.cases * self.engine.slowness[1]

    @cached_property
    def statement(self) -> float:
        """The fixed cost of one statement."""
        return _STATEMENT * self.engine.slowness[0]

    @cached_property
    def most_gates(self) -> float:
        """The most gates that one statement may have."""
        columns = self.engine.language().most_columns / _COLUMNS_FOR_A_GATE
        return min(self.engine.most_gates, columns, self.engine.share_of_memory() / GATE_BYTES)

    @cached_property
    def most_cells(self) -> float:
        """The most values that one look-up may hold."""
        return min(self.engine.share_of_memory(), 1e9) / _LOOKUP_CELL_BYTES

    @cached_property
    def gate_cost(self) -> float:
        """The cost of compiling one gate, and of computing it once for each case."""
        return self.running(1, 1, 0) + self.compiling(1)

    def running(self, rows: float, gates: float, joins: float) -> float:
        """Return the cost of putting `rows` rows for each case through so many gates and joins."""
        return self.row_factor * rows * (_GATE * gates + _JOINED * joins)

    def compiling(self, gates: float, joins: float = 0) -> float:
        """Return the cost of compiling so many gates and joins, however many the cases."""
        return _COMPILED_GATE * gates + self.statement * joins / _JOINS_IN_A_STATEMENT

    def storing(self, joined: float, rows: float, width: float) -> float:
        """Return the cost, over all cases, of storing a message and reading it again.

        Its statement groups `joined` rows into `rows` rows of `width` values for each case.
        """
        grouping = joined * (_GROUPED + 2 * _GATE * width)
        return self.statement + self.row_factor * (
            grouping + rows * (_STORED + _STORED_CELL * width)
        )


class Size(NamedTuple):
    """The estimated rows and value columns of a combination or a message, for one case."""

    rows: float
    cells: float


class Estimates:
    """The sizes and costs of a schedule's steps, for any choice of keyed variables."""

    def __init__(
        self, problem: CaseProblem, planned: Problem, schedule: Schedule, prices: Prices
    ) -> None:
        """Study the schedule. `planned` is the problem whose sizes its own estimates assume."""
        self.problem, self.schedule, self.prices = problem, schedule, prices
        self.outputs = [
            Step(m.domain, m.rows, None, (m,), m.domain, m.rows) if m and m.domain else None
            for m in schedule.marginals
        ]
        """For each target, an extra step that gives its marginal the form of the output.

        It is None where the marginal has no variables left, as when the target is observed.
        """
        self._output_steps = set(self.outputs)
        self.results = [step for step in (*self.outputs, schedule.total) if step]
        self.order = needed(self.results)
        """All the steps that the results need, each after its operands."""
        readers = Counter(operand for step in self.order for operand in step.operands)
        # An output, or a message with several readers, cannot be merged into a reader's block.
        self._stored_steps = self._output_steps | {step for step, n in readers.items() if n > 1}
        self.log_sizes = [math.log(size or 1) for size in problem.conditioned.problem.sizes]
        """The natural logarithm of each variable's number of states."""
        # These are the logarithms of the states that an average case leaves open.
        self._log_open = [math.log(size or 1) for size in problem.typical.sizes]

        def power(rows: float, domain: Domain) -> float:
            """Return the p, at most 1, for which rows = (the domain's configurations) ** p."""
            log_configurations = math.fsum(math.log(planned.sizes[v] or 1) for v in domain)
            return (
                min(math.log(max(rows, 1)) / log_configurations, 1)
                if log_configurations > 0.5
                else 1
            )

        self._scope_powers = {step: power(step.joined, step.scope) for step in self.order}
        self._domain_powers = {step: power(step.rows, step.domain) for step in self.order}
        self._log_observed = self._log_observed_configurations()
        self.patterns = self._count_patterns()
        """For each step that may be tabulated, how many patterns of evidence it depends on."""

    def _log_observed_configurations(self) -> dict[Step, float]:
        """Return, for each step, the log of the configurations of observed variables below it."""
        problem = self.problem
        counts: dict[Step, float] = {}
        for step in self.order:
            observed = (
                () if step.operands or problem.is_finding(step) else problem.columns_read(step)
            )
            logs = [math.log(problem.question.snapshot.sizes[name] or 1) for name in observed]
            counts[step] = min(sum([*logs, *(counts[o] for o in step.operands)]), _LOG_HUGE)
        return counts

    def _rows_if_blank(self, domain: Domain, power: float) -> float:
        """Estimate the rows over a domain for an all-blank case: its configurations ** `power`."""
        return math.exp(min(power * sum(map(self.log_sizes.__getitem__, domain)), _LOG_HUGE))

    def _count_patterns(self) -> dict[Step, float]:
        """Count the patterns of the evidence below each step that is small enough to tabulate."""
        problem, variables = self.problem, self.problem.conditioned.variables
        columns: dict[Step, frozenset[str]] = {}
        patterns: dict[Step, float] = {}
        for step in self.order:
            if not step.operands:
                columns[step] = frozenset(problem.columns_read(step))
            elif step not in self._output_steps and all(o in patterns for o in step.operands):
                columns[step] = frozenset().union(*map(columns.__getitem__, step.operands))
            else:
                continue
            counts = (
                len(variables[n].states) + bool(problem.blank_rates[n]) for n in columns[step]
            )
            count = math.exp(min(math.fsum(math.log(c or 1) for c in counts), _LOG_HUGE))
            rows = count * self._rows_if_blank(step.domain, self._domain_powers[step])
            if not step.operands or not columns[step] or rows <= MOST_TABULATED_ROWS:
                patterns[step] = count
        return patterns

    def keys(self, step: Step, keyed: Domain) -> Domain:
        """Return the variables that a step's message holds in rows.

        An output for each case has none, since it has a column for each state.
        """
        is_spread = step in self._output_steps and not self.problem.question.sums_over_cases
        return EMPTY if is_spread else step.domain & keyed

    def _size(self, domain: Domain, keys: Domain, power: float, observed: float = 0) -> Size:
        """Estimate one case's rows and columns over a domain, with `keys` held in rows.

        `power` is as in `density_power`, and `observed` is the log of the configurations of the
        observed variables below. A row can be left out if all its values are zero, but a column
        only if it is zero for all cases.
        """
        log_open = log_keyed = log_spread = 0.0
        for variable in domain:
            if variable in keys:
                log_open += self._log_open[variable]
                log_keyed += self.log_sizes[variable]
            else:
                log_spread += self.log_sizes[variable]
        return Size(
            math.exp(min(log_open, power * (log_open + log_spread), _LOG_HUGE)),
            math.exp(min(log_spread, power * (log_keyed + log_spread) + observed, _LOG_HUGE)),
        )

    def combination(self, step: Step, keyed: Domain) -> Size:
        """Estimate the size of a step's combination, before it is marginalized."""
        return self._size(step.scope, keyed, self._scope_powers[step], self._log_observed[step])

    def message(self, step: Step, keyed: Domain) -> Size:
        """Estimate the size of a step's result."""
        keys = self.keys(step, keyed)
        return self._size(step.domain, keys, self._domain_powers[step], self._log_observed[step])

    def density_power(self, step: Step) -> float:
        """Return the p for which a step's combination has (its configurations) ** p rows.

        It is 1 for dense tables, and less where there are zeros.
        """
        return self._scope_powers[step]

    def rows(self, keys: Domain, power: float) -> float:
        """Estimate an average case's rows over these keyed variables, at this density power."""
        return self._size(keys, keys, power).rows

    def gates(self, step: Step, keyed: Domain) -> float:
        """Estimate the gates that a step needs, with these variables keyed."""
        return self._gate_count(step, self.combination(step, keyed), self.message(step, keyed))

    def _gate_count(self, step: Step, joined: Size, message: Size) -> float:
        """Estimate a step's gates from the sizes of its combination and its message."""
        if step in self._output_steps:
            return 3 * message.cells
        return max(len(step.operands) * joined.cells - message.cells, 1)

    def computing_cost(self, step: Step, keyed: Domain) -> float:
        """Return the cost of computing a step for all the cases, without that of its operands."""
        prices, scope = self.prices, step.scope & keyed
        joined, message = self.combination(step, keyed), self.message(step, keyed)
        gates = self._gate_count(step, joined, message)
        if scope:
            cost = prices.running(joined.rows, 1.5 * gates + joined.cells, joins=1)
        else:
            cost = prices.running(joined.rows, gates, joins=0)
        cost += prices.compiling(gates)
        if scope and (step in self._stored_steps or not scope <= step.domain):
            cost += prices.storing(joined.rows, message.rows, message.cells)
        return cost + (_UNFIT * gates if gates > prices.most_gates > 0 else 0)

    def tabulating_cost(self, step: Step) -> float:
        """Return the cost of computing a step for every pattern, without that of its operands."""
        cells = self._rows_if_blank(step.scope, self.density_power(step)) if step.operands else 0
        return _TABULATED_ROW * self.patterns[step] * cells

    def lookup_cost(self, step: Step, keyed: Domain) -> float:
        """Return the cost of uploading a tabulated message, and of reading it for all the cases."""
        size, is_keyed = self.message(step, keyed), bool(step.domain & keyed)
        if self.problem.is_finding(step):  # It is a comparison, or a part of another join.
            return (
                0 if is_keyed else size.cells * (self.prices.running(1, 4, 0) + 3 * _COMPILED_GATE)
            )
        if self.patterns[step] == 1 and not is_keyed:
            return 0
        keys = min(
            self._rows_if_blank(step.domain & keyed, 1),
            self._rows_if_blank(step.domain, self._domain_powers[step]),
        )
        stored = self.patterns[step] * keys * size.cells
        if not step.operands:  # Most patterns of a sparse table's observed columns have no row.
            stored = min(stored, self.problem.conditioned.input(step).statistics.rows * size.cells)
        # With many targets, its columns pass through all the layers, for the messages outward.
        passes = _PASSES_OUTWARD if len(self.outputs) > _FEW_TARGETS else 1
        compiling = self.prices.compiling(passes * size.cells, 1)
        cost = self.prices.running(size.rows, size.cells / 2, 0.5) + compiling
        is_too_large = size.cells > self.prices.most_gates > 0 or stored > self.prices.most_cells
        return cost + _TABULATED_ROW * stored + (_UNFIT * size.cells if is_too_large else 0)


@dataclass(frozen=True)
class CaseLayout:
    """A plan for a circuit: which variables are keyed, and which messages are tabulated."""

    estimates: Estimates
    keyed: Domain
    tabulated: Sequence[Step]
    """The valuations and messages that are looked up, or that are the same for all cases."""
    steps: Sequence[Step]
    """The steps that are computed for each case, each after its operands."""
    cost: float
    """The estimated nanoseconds for all the cases."""

    @property
    def looked_up(self) -> list[Step]:
        """The tabulated steps that the evaluator must compute: all but the findings."""
        return [step for step in self.tabulated if not self.estimates.problem.is_finding(step)]

    @property
    def gates(self) -> float:
        """The estimated gates of all the steps that are computed for each case."""
        return sum(self.estimates.gates(step, self.keyed) for step in self.steps)

    @property
    def depth(self) -> int:
        """The length of the longest chain of steps that are computed for each case."""
        depths: dict[Step, int] = {}
        for step in self.steps:
            depths[step] = 1 + max(depths.get(operand, 0) for operand in step.operands)
        return max(depths.values(), default=0)


def _layout(estimates: Estimates, keyed: Domain, ahead: Mapping[Step, float]) -> CaseLayout:
    """Return the layout that tabulates the steps in `ahead`, which has the cost of each."""
    steps = needed(estimates.results, known=ahead)
    read = [*estimates.results, *(operand for step in steps for operand in step.operands)]
    tabulated = list(dict.fromkeys(step for step in read if step in ahead))
    cost = sum(estimates.computing_cost(s, keyed) for s in steps) + sum(ahead[s] for s in tabulated)
    return CaseLayout(estimates, keyed, tabulated, steps, cost)


def without_joins(estimates: Estimates) -> CaseLayout:
    """Return a layout for one statement that needs no table but the cases.

    Nothing is keyed, and only constants are tabulated. The problem must have no observed variables.
    """
    fixed = (step for step, count in estimates.patterns.items() if count == 1 or not step.operands)
    return _layout(estimates, EMPTY, dict.fromkeys(fixed, 0))


def with_keys(estimates: Estimates, keyed: Domain) -> CaseLayout:
    """Return the layout with these keyed variables that tabulates wherever that is cheaper."""
    below: dict[Step, float] = {}  # The cost of tabulating a step and all that it rests on.
    least: dict[Step, float] = {}  # The cost of the cheaper way to get its message.
    ahead: dict[Step, float] = {}  # That cost, where the cheaper way is to tabulate.
    for step in estimates.order:
        if step not in estimates.patterns:
            continue
        below[step] = estimates.tabulating_cost(step) + sum(below[o] for o in step.operands)
        least[step] = cost = below[step] + estimates.lookup_cost(step, keyed)
        if step.operands:
            least[step] = estimates.computing_cost(step, keyed) + sum(
                least[o] for o in step.operands
            )
        if cost <= least[step]:
            least[step] = ahead[step] = cost
    return _layout(estimates, keyed, ahead)


def improved_layout(estimates: Estimates, start: Iterable[int]) -> CaseLayout:
    """Return a good layout, found by local search from the keyed variables in `start`.

    One variable at a time moves between rows and columns, for as long as that lowers the cost.
    """
    keyed = frozenset(start)
    steps_with: dict[int, list[Step]] = {}
    for step in estimates.order:
        for variable in sorted(step.scope or step.domain):
            steps_with.setdefault(variable, []).append(step)
    tabulating = {step: estimates.tabulating_cost(step) for step in estimates.patterns}

    @cache
    def cost_of(step: Step, keyed: Domain) -> float:
        """Return the cost of the step alone, computed or tabulated, whichever is cheaper."""
        if not step.operands:
            return estimates.lookup_cost(step, keyed) / 2  # Many become a part of another look-up.
        return min(estimates.computing_cost(step, keyed), tabulating.get(step, math.inf))

    costs = {step: cost_of(step, keyed & (step.scope or step.domain)) for step in estimates.order}

    def costs_if_moved(variable: int) -> dict[Step, float]:
        """Return the new cost of each step with this variable, were it to change sides."""
        domains = ((step, step.scope or step.domain) for step in steps_with[variable])
        return {step: cost_of(step, (keyed & domain) ^ {variable}) for step, domain in domains}

    def gain(changed: Mapping[Step, float]) -> float:
        """Return how much less these steps would cost, at these new costs."""
        return sum(costs[step] - cost for step, cost in changed.items())

    due = set(steps_with)
    while due:
        gains = {variable: gain(costs_if_moved(variable)) for variable in sorted(due)}
        due = set()
        for variable in sorted(gains, key=gains.__getitem__, reverse=True):
            if gains[variable] <= 0:
                continue
            changed = costs_if_moved(
                variable
            )  # Earlier moves in this round may have changed its gain.
            if gain(changed) > _COMPILED_GATE:
                keyed ^= {variable}
                costs.update(changed)
                due.update(*(step.scope for step in changed))
    return with_keys(estimates, keyed)
