"""The messages of some join trees: what each one carries, and whether it is grouped.

A message keeps whatever is still to be read further up: groups, keys, and its tables' parts of
expressions that read other tables too. It has a column for each of those and for each measure.

Grouping is never needed for the answer, since a configuration's rows may be added up later. It is
left out along a chain of look-ups, which the database then runs as one pipeline.
"""

import heapq
import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field

from sqlglot import exp

from bjt_sql.model import types
from bjt_sql.planner.estimates import Estimate
from bjt_sql.relational import terms
from bjt_sql.relational.context import Context
from bjt_sql.relational.join_trees import BinaryJoin, JoinNode, Leaf
from bjt_sql.relational.joined_rows import new_factors
from bjt_sql.relational.measures import COUNT, Measure, is_exact, is_sum, within
from bjt_sql.relational.running_sums import Comparison, choices, is_band
from bjt_sql.relational.sizes import Sizes
from bjt_sql.relational.terms import Term, parts
from bjt_sql.settings import SETTINGS

# Where one side of a key has no more configurations than this, its pairs are few.
FEW_PAIRS = 1000
# A table with this share of distinct keys is a dimension with some duplicates.
_ALMOST_ALL = 0.9
# Each measure costs a wide product in every later join. Beyond this many, merging rows first pays.
_FEW_MEASURES = 3


@dataclass(eq=False)
class Side:
    """One operand of a join, and what the join needs of it."""

    message: "JoinMessage"
    carried: list[Term]
    """The variables that are joined on or passed on."""
    measures: list[Measure]


@dataclass(eq=False)
class JoinMessage:
    name: str
    branch: JoinNode
    variables: list[Term]
    measures: dict[Measure, None] = field(default_factory=dict)
    readers: int = 0
    is_last: bool = False
    """Whether it is a marginal, which its reader groups."""
    is_grouped: bool = False
    """Whether each configuration has a single row."""
    sides: list[Side] = field(default_factory=list)
    comparisons: tuple[Comparison, ...] = ()
    """Those under which the side `summed` is replaced by its running sums."""
    summed: int = 0
    pairs: tuple[float, float] | None = None
    """Where many rows meet many, the configurations that each side may have for one key."""
    joined: Estimate = field(init=False)
    """Of its rows before any grouping."""

    @property
    def operands(self) -> list["JoinMessage"]:
        return [side.message for side in self.sides]

    @property
    def estimate(self) -> Estimate:
        return self.joined.grouped(self.variables) if self.is_grouped else self.joined

    @property
    def sorts(self) -> int:
        """How often its operands are sorted for running sums."""
        bounds = sum(one.kind is not exp.NEQ for one in self.comparisons)
        return bounds if bounds == len(self.comparisons) else 2 * bounds


class Messages:
    """Ask for the marginals, and then `plan` the messages that they need."""

    def __init__(self, context: Context, sizes: Sizes) -> None:
        self._context, self._sizes = context, sizes
        self._known: dict[tuple[JoinNode, frozenset[Term]], JoinMessage] = {}
        self._waiting: list[tuple[int, int, JoinMessage]] = []
        self._order = itertools.count()

    def ask(
        self, branch: JoinNode, variables: Iterable[Term], measures: Iterable[Measure]
    ) -> JoinMessage:
        """Return the message for a branch and these variables, which all its readers share."""
        variables = list(dict.fromkeys(variables))
        if (message := self._known.get(key := (branch, frozenset(variables)))) is None:
            stem = branch.table.name if isinstance(branch, Leaf) else "step"
            message = self._known[key] = JoinMessage(
                self._context.new_name(stem), branch, variables
            )
            heapq.heappush(self._waiting, (-len(branch.tables), next(self._order), message))
        message.measures |= dict.fromkeys(measures)
        message.readers += 1
        return message

    def plan(self) -> list[JoinMessage]:
        """Return every message, each after its operands."""
        # What a message carries follows from its readers, and its size from its operands.
        downwards = []
        while self._waiting:
            *_, message = heapq.heappop(self._waiting)
            downwards.append(message)
            if not (message.variables or message.measures):
                message.measures[COUNT] = None
            if isinstance(message.branch, BinaryJoin):
                self._ask_operands(message, message.branch)
        for message in reversed(downwards):
            if isinstance(branch := message.branch, Leaf):
                message.joined = self._sizes.estimate(branch.table, message.variables)
                message.is_grouped |= branch.is_unweighted
            else:
                self._group_operands(message, branch)
                message.joined = _estimate_join(message, branch)
            message.is_grouped |= _is_worth_grouping(message)
        return downwards[::-1]

    def _ask_operands(self, message: JoinMessage, pair: BinaryJoin) -> None:
        branches = pair.left, pair.right
        shares = [
            [
                within(measure, branch.tables)
                for measure in message.measures
                if is_sum(measure) or within(measure, branch.tables)
            ]
            for branch in branches
        ]
        factors = [f.term for m in message.measures for f in new_factors(m, pair)]
        later = [*message.variables, *pair.after, *factors]
        summed, comparisons = self._choose_running_sums(pair, later, shares)
        message.summed, message.comparisons = summed, comparisons
        on = [term for term in pair.on if term not in {one.term for one in comparisons}]
        if pair.is_outer or comparisons:
            shares[1 if pair.is_outer else summed].append(COUNT)
        for at, branch in enumerate(branches):
            carried = self._carried(pair, branch, [*on, *later])
            compared = [one.summed if at == summed else one.probe for one in comparisons]
            operand = self.ask(branch, [*carried, *compared], shares[at])
            operand.readers += bool(comparisons)  # Running sums read both operands again.
            message.sides.append(Side(operand, carried, shares[at]))

    def _carried(self, pair: BinaryJoin, branch: JoinNode, needed: Sequence[Term]) -> list[Term]:
        """What a branch must supply. Equal values that an expression can tell apart, such as a
        month and 30 days, must not be merged, so their text comes along."""
        found = parts(needed, branch.tables)
        for term in needed:
            if term.tables <= branch.tables:
                continue
            is_compared = term.is_a(*terms.COMPARISONS, exp.NullSafeEQ) and pair.split(term)
            if is_compared and len(set(map(self._context.type_of, term.sides))) == 1:
                continue
            for part in parts([term], branch.tables):
                kind, spelt = self._context.type_of(part), terms.cast(part, types.TEXT)
                if types.is_float(kind) and not is_compared:
                    found.append(
                        terms.only_if([terms.binary(exp.EQ, part, terms.number(0))], spelt)
                    )
                elif self._context.engine.merges_unlike_values(kind):
                    found.append(spelt)
        return list(dict.fromkeys(found))

    def _beyond_keys(self, pair: BinaryJoin, at: int, carried: Iterable[Term]) -> list[Term]:
        keys = {cells[at] for cells in pair.keys.values()}
        return [term for term in carried if term not in keys]

    def _group_operands(self, message: JoinMessage, pair: BinaryJoin) -> None:
        """Group as few operands as will keep the join from multiplying their rows."""
        operands = message.operands
        keys = [[cells[at] for cells in pair.keys.values()] for at in (0, 1)]
        others = [self._beyond_keys(pair, at, message.sides[at].carried) for at in (0, 1)]
        if message.comparisons:  # Both operands are sorted, which costs more than grouping them.
            operands[0].is_grouped = operands[1].is_grouped = True
            if others[message.summed]:
                message.is_grouped |= message.readers > 1 or not message.is_last
            return
        estimates = [operand.estimate for operand in operands]
        if any(map(Estimate.has_key, estimates, keys)):
            return
        left, right = counts = list(map(self._sizes.configurations, others))
        for at in sorted((0, 1), key=lambda at: estimates[at].rows):
            has_few_repeats = estimates[at].groups(keys[at]) >= _ALMOST_ALL * estimates[at].rows
            if not others[at] or (has_few_repeats and counts[at] <= FEW_PAIRS):
                operands[at].is_grouped = True
                return
        operands[0].is_grouped = operands[1].is_grouped = True
        message.pairs = left, right

    def _choose_running_sums(
        self, pair: BinaryJoin, later: list[Term], shares: list[list[Measure]]
    ) -> tuple[int, tuple[Comparison, ...]]:
        """The side to sum and its comparisons, where that leaves it the fewest configurations."""
        options = []
        for side, branch in list(enumerate([pair.left, pair.right]))[pair.is_outer :]:
            may_subtract = all(map(is_exact, shares[side]))
            for comparisons in choices(pair, self._context, side=side, may_subtract=may_subtract):
                rest = [term for term in pair.on if term not in {one.term for one in comparisons}]
                kept = parts([*rest, *later], branch.tables)
                cells = [one.summed for one in comparisons]
                left = self._sizes.configurations(self._beyond_keys(pair, side, kept))
                before = self._sizes.configurations(self._beyond_keys(pair, side, [*kept, *cells]))
                if (
                    set(cells).isdisjoint(kept)
                    and before >= SETTINGS.least_running_sum_values * left
                ):
                    is_framed = is_band(comparisons) and not may_subtract
                    options.append((left, is_framed, -before, side, comparisons))
        return min(options, key=lambda option: option[:3])[3:] if options else (0, ())


def _estimate_join(message: JoinMessage, pair: BinaryJoin) -> Estimate:
    """Estimate the join, with each key of its right side under the name of the left's."""
    left, right = (operand.estimate for operand in message.operands)
    alike: dict[Hashable, Hashable] = {b: a for a, b in pair.keys.values()}
    joined = left.joined(right.renamed({alike.get(cell, cell): cell for cell in right.distinct}))
    if message.comparisons:
        joined = (left, right)[1 - message.summed]
    elif pair.must_match is not None or (pair.is_outer and joined.rows < left.rows):
        joined = left
    return joined.renamed({cell: alike.get(cell, cell) for cell in message.variables})


def _is_worth_grouping(message: JoinMessage) -> bool:
    """Whether to group a message although no join needs that.

    With a single reader, rows cost less to pass on than to group, unless grouping will merge them
    and they come from a many-to-many join or carry many measures.
    """
    would_shrink = not message.joined.is_nearly_unique(message.variables)
    if message.readers == 1:
        is_heavy = message.pairs is not None or len(message.measures) > _FEW_MEASURES
        return is_heavy and would_shrink and not message.is_last
    return message.pairs is not None or would_shrink
