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
from bjt_sql.relational.inequalities import (
    Comparison,
    is_band,
    other_conditions,
    summable_comparisons,
)
from bjt_sql.relational.join_trees import BinaryJoin, JoinNode, Leaf
from bjt_sql.relational.measures import COUNT, Measure, is_exact, is_sum, new_factors, within
from bjt_sql.relational.sizes import Sizes
from bjt_sql.relational.terms import Term, parts
from bjt_sql.settings import SETTINGS

# Where one side of a key has no more configurations than this, its pairs are few.
FEW_PAIRS = 1000
# A table with this share of distinct keys is a dimension with some duplicates.
_ALMOST_ALL = 0.9
# Each measure costs a wide product in every later join. Beyond this many, grouping first pays.
_FEW_MEASURES = 3


@dataclass(eq=False)
class Side:
    """One operand of a join, and what the join needs of it."""

    message: "JoinMessage"
    carried: list[Term]
    """The variables that are joined on or passed on, but not those that only running sums read."""
    measures: list[Measure]


@dataclass(eq=False)
class JoinMessage:
    """The message for a node of a join tree: its join, cut down to some variables and measures."""

    name: str
    """The name of its CTE."""
    node: JoinNode
    variables: list[Term]
    measures: dict[Measure, None] = field(default_factory=dict)
    readers: int = 0
    """How many times other queries read it."""
    is_last: bool = False
    """Whether it is a marginal, which its reader groups."""
    is_grouped: bool = False
    """Whether each configuration has a single row."""
    sides: list[Side] = field(default_factory=list)
    """The left and right operands of a join. A leaf has none."""
    comparisons: tuple[Comparison, ...] = ()
    """The join's inequalities that are answered by running sums."""
    summed: int = 0
    """The side that those running sums replace: 0 for the left, and 1 for the right."""
    pairs: tuple[float, float] | None = None
    """The configurations that each side may have for one key, if the join is many-to-many."""
    joined: Estimate = field(init=False)
    """The estimate of its rows before any grouping."""

    @property
    def operands(self) -> list["JoinMessage"]:
        """The messages that are joined."""
        return [side.message for side in self.sides]

    @property
    def estimate(self) -> Estimate:
        """The estimate of its rows as its readers see them, after any grouping."""
        return self.joined.grouped(self.variables) if self.is_grouped else self.joined

    @property
    def sorts(self) -> int:
        """How many times its operands are sorted for running sums. A `<>` doubles the sorts."""
        bounds = sum(comparison.is_bound for comparison in self.comparisons)
        return bounds if bounds == len(self.comparisons) else 2 * bounds


class Messages:
    """The planner of messages. Callers ask for their marginals, and then call `plan` once."""

    def __init__(self, context: Context, sizes: Sizes) -> None:
        self._context = context
        self._sizes = sizes
        self._known: dict[tuple[JoinNode, frozenset[Term]], JoinMessage] = {}
        self._waiting: list[tuple[int, int, JoinMessage]] = []
        """A heap of the messages not yet planned, with the one over the most tables first."""
        self._order = itertools.count()

    def ask(
        self, node: JoinNode, variables: Iterable[Term], measures: Iterable[Measure]
    ) -> JoinMessage:
        """Return the message for a node and these variables, which all its readers share.

        Each call adds its measures to the message, and counts as one more reader.
        """
        variables = list(dict.fromkeys(variables))
        key = node, frozenset(variables)
        if (message := self._known.get(key)) is None:
            name = self._context.new_name(node.table.name if isinstance(node, Leaf) else "step")
            message = self._known[key] = JoinMessage(name, node, variables)
            heapq.heappush(self._waiting, (-len(node.tables), next(self._order), message))
        message.measures |= dict.fromkeys(measures)
        message.readers += 1
        return message

    def plan(self) -> list[JoinMessage]:
        """Plan the marginals and all that they need, and return each message after its operands."""
        # What a message carries follows from its readers, and its size from its operands.
        downwards = []
        while self._waiting:
            *_, message = heapq.heappop(self._waiting)
            downwards.append(message)
            if not (message.variables or message.measures):
                message.measures[COUNT] = None
            if isinstance(message.node, BinaryJoin):
                self._ask_operands(message, message.node)
        for message in reversed(downwards):
            if isinstance(node := message.node, Leaf):
                message.joined = self._sizes.estimate(node.table, message.variables)
                message.is_grouped |= node.is_unweighted
            else:
                self._choose_grouping(message, node)
                message.joined = _estimate_join(message, node)
            message.is_grouped |= _is_worth_grouping(message)
        return downwards[::-1]

    def _ask_operands(self, message: JoinMessage, join: BinaryJoin) -> None:
        """Choose a message's running sums, ask for its two operands, and set its `sides`."""
        children = join.left, join.right
        shares = [_shares(message.measures, child) for child in children]
        later = [*message.variables, *join.after]
        for measure in message.measures:
            later += [f.term for f in new_factors(measure, join.left.tables, join.right.tables)]
        summed, comparisons = self._choose_running_sums(join, later, shares)
        message.summed, message.comparisons = summed, comparisons
        # The count tells whether any row has matched.
        if join.is_outer or comparisons:
            shares[1 if join.is_outer else summed].append(COUNT)
        needed = [*other_conditions(join, comparisons), *later]
        for side, child in enumerate(children):
            carried = self._carried_variables(join, child, needed)
            compared = [one.summed if side == summed else one.probe for one in comparisons]
            operand = self.ask(child, [*carried, *compared], shares[side])
            if comparisons:  # Running sums read both operands again.
                operand.readers += 1
            message.sides.append(Side(operand, carried, shares[side]))

    def _carried_variables(
        self, join: BinaryJoin, child: JoinNode, needed: Sequence[Term]
    ) -> list[Term]:
        """Return the variables that one child must supply for a join to compute the needed terms.

        They are the child's parts of those terms. An expression may tell equal values apart, such
        as a month and 30 days, or 0.0 and -0.0. Those must not be grouped, so their text is added.
        """
        variables = parts(needed, child.tables)
        for term in needed:
            if term.tables <= child.tables:
                continue
            is_compared = term.is_a(*terms.COMPARISONS, exp.NullSafeEQ) and join.split(term)
            if is_compared and len(set(map(self._context.type_of, term.sides))) == 1:
                continue
            for part in parts([term], child.tables):
                sql_type = self._context.type_of(part)
                text = terms.cast(part, types.TEXT)
                if types.is_float(sql_type) and not is_compared:
                    is_zero = terms.binary(exp.EQ, part, terms.number(0))
                    variables.append(terms.only_if([is_zero], text))
                elif self._context.engine.merges_unlike_values(sql_type):
                    variables.append(text)
        return list(dict.fromkeys(variables))

    def _choose_grouping(self, message: JoinMessage, join: BinaryJoin) -> None:
        """Mark as grouped as few operands as will keep a join from multiplying their rows.

        If the join is many-to-many even so, this sets the message's `pairs`. A message whose
        running sums keep more than their keys may be marked as grouped itself.
        """
        operands = message.operands
        keys = [[sides[side] for sides in join.keys.values()] for side in (0, 1)]
        non_keys = [_non_keys(join, side, message.sides[side].carried) for side in (0, 1)]
        if message.comparisons:  # Both operands are sorted, which costs more than grouping them.
            operands[0].is_grouped = operands[1].is_grouped = True
            if non_keys[message.summed]:
                message.is_grouped |= message.readers > 1 or not message.is_last
            return
        estimates = [operand.estimate for operand in operands]
        if any(map(Estimate.has_key, estimates, keys)):
            return
        per_key = list(map(self._sizes.configurations, non_keys))
        for side in sorted((0, 1), key=lambda side: estimates[side].rows):
            estimate = estimates[side]
            has_few_repeats = estimate.groups(keys[side]) >= _ALMOST_ALL * estimate.rows
            if not non_keys[side] or (has_few_repeats and per_key[side] <= FEW_PAIRS):
                operands[side].is_grouped = True
                return
        operands[0].is_grouped = operands[1].is_grouped = True
        message.pairs = per_key[0], per_key[1]

    def _choose_running_sums(
        self, join: BinaryJoin, later: list[Term], shares: list[list[Measure]]
    ) -> tuple[int, tuple[Comparison, ...]]:
        """Return the side to replace by running sums and their comparisons, or (0, ()) for none.

        The choice is that which leaves the side the fewest configurations. `later` has the terms
        that are read after the join, which cannot be summed out. `shares` has each side's measures.
        """
        options = []
        for side in [1] if join.is_outer else [0, 1]:
            tables = (join.left, join.right)[side].tables
            may_subtract = all(map(is_exact, shares[side]))
            for comparisons in summable_comparisons(
                join, self._context, side=side, may_subtract=may_subtract
            ):
                kept = parts([*other_conditions(join, comparisons), *later], tables)
                summed = [comparison.summed for comparison in comparisons]
                after = self._sizes.configurations(_non_keys(join, side, kept))
                before = self._sizes.configurations(_non_keys(join, side, [*kept, *summed]))
                pays = before >= SETTINGS.least_running_sum_values * after
                if pays and set(summed).isdisjoint(kept):
                    needs_frame = is_band(comparisons) and not may_subtract
                    options.append(((after, needs_frame, -before), (side, comparisons)))
        return min(options, key=lambda option: option[0])[1] if options else (0, ())


def _shares(measures: Iterable[Measure], node: JoinNode) -> list[Measure]:
    """Return a node's share of each measure that needs one. A sum needs at least its count."""
    return [within(m, node.tables) for m in measures if is_sum(m) or within(m, node.tables)]


def _non_keys(join: BinaryJoin, side: int, variables: Iterable[Term]) -> list[Term]:
    """Return those of one side's variables that are not its keys in the join. The left is 0."""
    keys = {sides[side] for sides in join.keys.values()}
    return [variable for variable in variables if variable not in keys]


def _estimate_join(message: JoinMessage, join: BinaryJoin) -> Estimate:
    """Estimate a join's message before any grouping, from the estimates of its operands."""
    left, right = (operand.estimate for operand in message.operands)
    # Estimates are joined on shared variables, so each right key takes the name of the left one.
    left_key: dict[Hashable, Hashable] = {b: a for a, b in join.keys.values()}
    joined = left.joined(right.renamed({left_key.get(v, v): v for v in right.distinct}))
    if message.comparisons:
        joined = (left, right)[1 - message.summed]
    elif join.type.only_filters or (join.is_outer and joined.rows < left.rows):
        joined = left
    return joined.renamed({v: left_key.get(v, v) for v in message.variables})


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
