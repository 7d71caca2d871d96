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

# The most joins in a block that has keyed variables. Any other may have `Engine.most_joins`.
_MOST_KEYED_JOINS = 16
# How many layers to allow for each step of a chain.
_LAYERS_FOR_A_STEP = 5
# The bytes that a stored message takes for each row, and for each value in it.
_ROW_BYTES, _CELL_BYTES = 24, 9


@dataclass(eq=False)
class Block:
    """The steps that one statement computes."""

    number: int
    """Blocks run from the highest number to the lowest."""
    scope: Domain = EMPTY
    """The keyed variables of its joined rows."""
    keys: Domain = EMPTY
    """The keyed variables that its outputs keep. Its GROUP BY deletes the others."""
    is_final: bool = False
    """Whether its outputs are results, which are read as they come and never stored."""
    outputs: list[Step] = field(default_factory=list)
    """The steps whose messages the statement gives."""
    steps: list[Step] = field(default_factory=list)
    """All the steps that it computes, each before its operands."""
    power: float = 0.0
    """The largest `Estimates.density_power` among its steps."""
    gates: float = 0.0
    """An estimate of its gates, with the columns that it reads."""
    joins: int = 0


class Blocks:
    """The division of a layout's steps into blocks."""

    def __init__(self, layout: CaseLayout, *, whole: bool) -> None:
        """Assign each step to a block. With `whole`, a block is never split for its size."""
        self._layout, self._is_whole = layout, whole
        self._estimates, self._prices = layout.estimates, layout.estimates.prices
        self._tabulated = set(layout.tabulated)
        self._readers: dict[Step, list[Step]] = defaultdict(list)
        for step in layout.steps:
            for operand in step.operands:
                self._readers[operand].append(step)
        self._block_of: dict[Step, Block] = {}
        # A step's depth is the length of the longest chain of its readers within its block.
        self._depths: dict[Step, int] = {}
        # These final blocks read a step as a result, rather than as an operand.
        self._final_readers: dict[Step, list[Block]] = defaultdict(list)
        self._blocks: list[Block] = []
        self._add_final_blocks()
        # This is the newest block without keys, which may take any number of outputs.
        self._unkeyed: Block | None = None
        for step in reversed(layout.steps):
            if step not in self._block_of:
                self._assign(step)
        self.in_order = self._blocks[::-1]
        """The blocks in the order in which they run."""

    def _new_block(self, scope: Domain, keys: Domain, *, is_final: bool = False) -> Block:
        """Add and return an empty block, which runs before all that were added earlier."""
        block = Block(len(self._blocks), scope, keys, is_final)
        self._blocks.append(block)
        return block

    def _add_final_blocks(self) -> None:
        """Add the blocks that give the results. Each of them reads the total.

        Marginals for each case all go in block 0. Marginals that are summed over the cases share a
        block only if they have no keyed variables, and are grouped by the same observed ones.
        """
        estimates, total = self._estimates, self._estimates.schedule.total
        question, observed = (
            estimates.problem.question,
            estimates.problem.conditioned.query.observed,
        )
        by_observed = {frozenset[str](): self._new_block(EMPTY, EMPTY, is_final=True)}
        for target, step in zip(question.targets, estimates.outputs, strict=True):
            if step is None:
                continue
            if not question.sums_over_cases:
                self._blocks[0].outputs.append(step)
                self._final_readers[step].append(self._blocks[0])
                continue
            keys = step.domain & self._layout.keyed
            grouped_by = frozenset(observed.keys() & target)
            block = None if keys else by_observed.get(grouped_by)
            if block is None or not self._has_room(block, step, 0):
                block = self._new_block(keys, keys, is_final=True)
                if not keys:
                    by_observed[grouped_by] = block
            block.outputs.append(step)
            self._add(block, step, 0)
        if total is not None:
            self._final_readers[total] += self._blocks

    def _join_count(self, step: Step) -> int:
        """Count the step's operands that are sure to need a join."""
        return sum(map(self._is_joined, step.operands))

    def _is_joined(self, operand: Step) -> bool:
        """Whether an operand needs a join: it is a look-up, or is computed over keyed rows."""
        if operand not in self._tabulated:
            return bool(operand.scope & self._layout.keyed)
        if self._estimates.problem.is_finding(operand):
            return False
        return self._estimates.patterns[operand] > 1 or bool(operand.domain & self._layout.keyed)

    def _gate_count(self, step: Step) -> float:
        """Estimate a step's gates plus the columns that it reads, which take as much room."""
        keyed, estimates = self._layout.keyed, self._estimates
        read = (o for o in step.operands if o.domain & keyed or estimates.patterns.get(o) != 1)
        # Where columns are few, even a message that the block itself may compute is counted.
        if math.isinf(self._prices.engine.language().most_columns):
            read = (o for o in read if o in self._tabulated or o.scope & keyed)
        return estimates.gates(step, keyed) + sum(estimates.message(o, keyed).cells for o in read)

    def _has_room(self, block: Block, step: Step, depth: int) -> bool:
        """Whether the block stays within its limits on gates, joins and layers with this step.

        `depth` is the length of the longest chain of the step's readers within the block.
        """
        engine = self._prices.engine
        most_joins = _MOST_KEYED_JOINS if block.scope else engine.most_joins
        return self._is_whole or (
            block.gates + self._gate_count(step) <= self._prices.most_gates
            and block.joins + self._join_count(step) <= most_joins
            and _LAYERS_FOR_A_STEP * depth < engine.language().most_layers
        )

    def _add(self, block: Block, step: Step, depth: int) -> None:
        """Put the step in the block, and update the block's scope and estimates."""
        block.steps.append(step)
        block.scope |= step.scope & self._layout.keyed
        block.power = max(block.power, self._estimates.density_power(step))
        block.gates += self._gate_count(step)
        block.joins += self._join_count(step)
        self._block_of[step], self._depths[step] = block, depth

    def _blocks_reading(self, step: Step) -> list[Block]:
        """Return the block of each of the step's readers, with repeats."""
        return [
            *(self._block_of[reader] for reader in self._readers[step]),
            *self._final_readers[step],
        ]

    def _assign(self, step: Step) -> None:
        """Put a step in its readers' block if that pays, or else make it an earlier one's output.

        All its readers must have been assigned already.
        """
        readers, scope = self._readers[step], step.scope & self._layout.keyed
        reading = self._blocks_reading(step)
        earliest = max(reading, key=lambda block: block.number)
        depth = 1 + max(
            (self._depths[r] for r in readers if self._block_of[r] is earliest), default=0
        )
        if set(reading) == {earliest} and self._has_room(earliest, step, depth):
            if earliest.scope and len(reading) == 1 and self._pays_to_merge(earliest, step):
                if scope:  # The reader had counted on joining this step's message.
                    earliest.joins -= 1
                return self._add(earliest, step, depth)
            if not earliest.scope and not scope:
                return self._add(earliest, step, depth)
        block = self._unkeyed
        depth = depth if block is earliest else 0
        if scope:
            block, depth = self._new_block(scope, self._estimates.keys(step, self._layout.keyed)), 0
        elif (
            block is None
            or block.number < earliest.number
            or not self._has_room(block, step, depth)
        ):
            block, depth = self._new_block(EMPTY, EMPTY), 0
            self._unkeyed = block
        block.outputs.append(step)
        return self._add(block, step, depth)

    def _pays_to_merge(self, block: Block, step: Step) -> bool:
        """Whether computing a step in its reader's block costs no more than storing its message."""
        estimates, keyed, prices = self._estimates, self._layout.keyed, self._prices
        power, scope = max(block.power, estimates.density_power(step)), step.scope & keyed
        gates, joins = estimates.gates(step, keyed), self._join_count(step)
        block_rows, step_rows = estimates.rows(block.scope, power), estimates.rows(scope, power)
        message = estimates.message(step, keyed)
        # The GROUP BY at the end counts as two joins.
        together = prices.running(
            estimates.rows(block.scope | scope, power), block.gates + gates, block.joins + joins + 1
        )
        apart = prices.running(block_rows, block.gates, block.joins + 2) + prices.running(
            step_rows, gates, joins
        )
        return together <= apart + prices.storing(step_rows, message.rows, message.cells)

    def bytes_for_a_case(self) -> float:
        """Estimate the peak memory that the stored messages take for one case."""
        estimates, keyed = self._estimates, self._layout.keyed
        freed: dict[int, float] = defaultdict(float)
        live = most = 0.0
        for block in self.in_order:
            written = 0.0
            for step in [] if block.is_final else block.outputs:
                message = estimates.message(step, keyed)
                message_bytes = message.rows * (_ROW_BYTES + _CELL_BYTES * message.cells)
                freed[min(reader.number for reader in self._blocks_reading(step))] += message_bytes
                written += message_bytes
            # Beside the tables lie the hash tables that make one and that read the others.
            most = max(most, live + 2 * (written + freed[block.number]))
            live += written - freed[block.number]
        return most
