"""Dividing a layout's steps among statements.

A *block* is one statement: a join of the cases with look-ups and with earlier blocks' messages, a
circuit over its rows, and a GROUP BY if it deletes keyed variables. Steps share a block wherever
that is cheaper, and the deletions of all but the last wait for that GROUP BY.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from bjt_sql.inference.circuit.layouts import CaseLayout
from bjt_sql.planner.problem import EMPTY, Domain
from bjt_sql.planner.steps import Step

# Planners slow down with more joins than this.
_MOST_JOINS, _MOST_SERVER_JOINS = 100, 40
_LAYERS_FOR_A_STEP = 5
_MOST_KEYED_JOINS = 16
_ROW_BYTES, _CELL_BYTES = 24, 9


@dataclass(eq=False)
class Block:
    number: int
    """Blocks run from the highest number to the lowest."""
    scope: Domain = EMPTY
    """The keyed variables of its joined rows."""
    keys: Domain = EMPTY
    """Those that its outputs keep."""
    is_final: bool = False
    """Whether its outputs are results, which are read as they come and never stored."""
    outputs: list[Step] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)
    """Each before its operands."""
    power: float = 0.0
    gates: float = 0.0
    joins: int = 0


class Blocks:
    def __init__(self, layout: CaseLayout, *, whole: bool) -> None:
        self._layout, self._estimates, self._is_whole = layout, layout.estimates, whole
        self._tabulated = set(layout.tabulated)
        self._readers: dict[Step, list[Step]] = defaultdict(list)
        for step in layout.steps:
            for operand in step.operands:
                self._readers[operand].append(step)
        self._homes: dict[Step, Block] = {}
        self._depths: dict[Step, int] = {}
        self._finals: dict[Step, list[Block]] = defaultdict(list)
        self._blocks: list[Block] = []
        self._add_finals()
        # The latest block without keys, which may have any number of outputs.
        self._plain: Block | None = None
        for step in reversed(layout.steps):
            if step not in self._homes:
                self._place(step)
        self.in_order = self._blocks[::-1]

    def _new(self, scope: Domain, keys: Domain, *, is_final: bool = False) -> Block:
        self._blocks.append(block := Block(len(self._blocks), scope, keys, is_final))
        return block

    def _add_finals(self) -> None:
        """The first has the total, and all the marginals unless they are added up."""
        estimates, total = self._estimates, self._estimates.schedule.total
        job, observed = estimates.problem.job, estimates.problem.conditioned.query.observed
        by_cells = {frozenset[str](): self._new(EMPTY, EMPTY, is_final=True)}
        for target, step in zip(job.targets, estimates.finishes, strict=True):
            if step is None:
                continue
            if not job.adds_up:
                self._blocks[0].outputs.append(step)
                self._finals[step].append(self._blocks[0])
                continue
            keys, cells = step.domain & self._layout.keyed, frozenset(observed.keys() & target)
            block = None if keys else by_cells.get(cells)
            if block is None or not self._has_room(block, step, 0):
                block = self._new(keys, keys, is_final=True)
                by_cells |= {} if keys else {cells: block}
            block.outputs.append(step)
            self._add(block, step, 0)
        if total is not None:
            self._finals[total] += self._blocks

    def _joins(self, step: Step) -> int:
        """Those of its operands that are sure to be joined."""
        keyed, problem = self._layout.keyed, self._estimates.problem
        return sum(
            not problem.is_finding(o)
            and (self._estimates.patterns[o] > 1 or bool(o.domain & keyed))
            if o in self._tabulated
            else bool(o.scope & keyed)
            for o in step.operands
        )

    def _gates(self, step: Step) -> float:
        """With the columns that it may read from a join, which take as much room."""
        keyed, estimates = self._layout.keyed, self._estimates
        read = (o for o in step.operands if o.domain & keyed or estimates.patterns.get(o) != 1)
        # Where columns are few, even a message that the block itself may compute is counted.
        if math.isinf(estimates.prices.engine.language().most_columns):
            read = (o for o in read if o in self._tabulated or o.scope & keyed)
        return estimates.gates(step, keyed) + sum(estimates.message(o, keyed).cells for o in read)

    def _has_room(self, block: Block, step: Step, depth: int) -> bool:
        most = _MOST_JOINS if self._estimates.prices.engine.is_embedded else _MOST_SERVER_JOINS
        most = _MOST_KEYED_JOINS if block.scope else most
        return self._is_whole or (
            block.gates + self._gates(step) <= self._estimates.prices.most_gates
            and block.joins + self._joins(step) <= most
            and _LAYERS_FOR_A_STEP * depth < self._estimates.prices.engine.language().most_layers
        )

    def _add(self, block: Block, step: Step, depth: int) -> None:
        block.steps.append(step)
        block.scope |= step.scope & self._layout.keyed
        block.power = max(block.power, self._estimates.power(step))
        block.gates += self._gates(step)
        block.joins += self._joins(step)
        self._homes[step], self._depths[step] = block, depth

    def _place(self, step: Step) -> None:
        readers, scope = self._readers[step], step.scope & self._layout.keyed
        homes = [*map(self._homes.__getitem__, readers), *self._finals[step]]
        last = max(homes, key=lambda block: block.number)
        depth = 1 + max((self._depths[r] for r in readers if self._homes[r] is last), default=0)
        if set(homes) == {last} and self._has_room(last, step, depth):
            if last.scope and len(homes) == 1 and self._pays_to_merge(last, step):
                last.joins -= bool(scope)
                return self._add(last, step, depth)
            if not last.scope and not scope:
                return self._add(last, step, depth)
        block = self._plain
        depth = depth if block is last else 0
        if scope:
            block, depth = self._new(scope, self._estimates.keys(step, self._layout.keyed)), 0
        elif block is None or block.number < last.number or not self._has_room(block, step, depth):
            block, depth = self._new(EMPTY, EMPTY), 0
            self._plain = block
        block.outputs.append(step)
        return self._add(block, step, depth)

    def _pays_to_merge(self, block: Block, step: Step) -> bool:
        estimates, keyed, prices = self._estimates, self._layout.keyed, self._estimates.prices
        power, scope = max(block.power, estimates.power(step)), step.scope & keyed
        gates, joins = estimates.gates(step, keyed), self._joins(step)
        rows, own = (estimates.rows(keys, power) for keys in (block.scope, scope))
        message = estimates.message(step, keyed)
        # The GROUP BY at the end counts as two joins.
        merged = prices.work(
            estimates.rows(block.scope | scope, power), block.gates + gates, block.joins + joins + 1
        )
        apart = prices.work(rows, block.gates, block.joins + 2) + prices.work(own, gates, joins)
        return merged <= apart + prices.storing(own, message.rows, message.cells)

    def bytes_for_a_case(self) -> float:
        """The most that the messages of one case take at a time."""
        estimates, keyed = self._estimates, self._layout.keyed
        freed: dict[int, float] = defaultdict(float)
        live = most = 0.0
        for block in self.in_order:
            size = 0.0
            for step in [] if block.is_final else block.outputs:
                message = estimates.message(step, keyed)
                own = message.rows * (_ROW_BYTES + _CELL_BYTES * message.cells)
                homes = [*map(self._homes.__getitem__, self._readers[step]), *self._finals[step]]
                freed[min(home.number for home in homes)] += own
                size += own
            # Beside the tables lie the hash tables that make one and that read the others.
            most = max(most, live + 2 * (size + freed[block.number]))
            live += size - freed[block.number]
        return most
