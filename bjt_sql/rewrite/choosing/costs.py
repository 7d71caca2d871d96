"""Whether a rewritten SELECT does less work than the plain one, and which rows its join repeats."""

from functools import cache

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.relational.context import Names
from bjt_sql.relational.join_trees import BinaryJoin, JoinNode, JoinOrderer, Leaf, on_keys
from bjt_sql.relational.measures import COUNT
from bjt_sql.relational.message_queries import message_queries
from bjt_sql.relational.messages import FEW_PAIRS, JoinMessage, Messages
from bjt_sql.relational.scans import Scans
from bjt_sql.relational.sizes import Sizes
from bjt_sql.relational.terms import CannotRewrite, Term, parts
from bjt_sql.rewrite.aggregates.identities import Identity, identities
from bjt_sql.rewrite.binding.selects import Select
from bjt_sql.rewrite.once import once
from bjt_sql.settings import SETTINGS

# Passing messages takes about as long for a row of a table as a plain join for this many rows.
_GAIN = 3
# Sorting a row for a running sum takes about as long as a plain join for this many rows.
_SORT = 40
# A plain join does this many aggregates in the time that it takes to find a row.
_FREE_AGGREGATES = 3


class Costs:
    """Counts and estimates the work of one SELECT whose tables have been measured."""

    def __init__(self, select: Select, scans: Scans, sizes: Sizes) -> None:
        self._select, self._scans, self._sizes = select, scans, sizes
        self._statement = select.statement
        self._joined_rows: float | None = None

    @property
    def input_rows(self) -> float:
        """The rows of all the SELECT's tables, after their filters."""
        return sum(self._sizes.rows.values())

    def joined_rows(self) -> float:
        """Count the rows of the join on its keys, before any other condition across tables.

        They are counted once, by passing messages, so that a hot key is seen wherever it lies.
        """
        if self._joined_rows is None:
            orderer = JoinOrderer(self._sizes, self._statement.type_of)
            (root,) = orderer.arrange(self._select.join, [[]])
            self._joined_rows = self._count_rows(on_keys(root), [], "SUM")
        return self._joined_rows

    def _count_rows(self, node: JoinNode, variables: list[Term], aggregate: str) -> float:
        """Count a join's rows for each value of the variables, and return an aggregate of that.

        `aggregate` is "SUM" or "MAX". The database counts by passing messages.
        """
        names = Names(self._statement)
        messages = Messages(self._statement, self._sizes)
        message = messages.ask(node, variables, [COUNT])
        message.is_last = True
        message.is_grouped = bool(variables)
        queries = message_queries(
            messages.plan(), self._statement, self._scans, names, types.DOUBLE
        )
        total = sql.select(
            [sql.call(aggregate, sql.column(names.measure(COUNT)))], sql.table(message.name)
        )
        return float(self._statement.fetch_row(self._scans.whole(total, queries))[0] or 0)

    def break_even_rows(self, messages: list[JoinMessage]) -> float:
        """Return how many joined rows the plain query gets through in these messages' time."""
        work = 0.0
        for message in messages:
            if isinstance(message.node, Leaf):
                work += _GAIN * self._sizes.rows[message.node.table]
            work += _SORT * message.sorts * sum(map(self._most_rows_of, message.operands))
        slowness = max(len(self._select.aggregates) / _FREE_AGGREGATES, 1)
        return max(work / slowness, _GAIN * self.input_rows)

    def _most_rows_of(self, message: JoinMessage) -> float:
        """Estimate a message's rows: its configurations, but no more than its largest table has."""
        most = max(self._sizes.rows[table] for table in message.node.tables)
        return min(self._sizes.configurations(message.variables), most)

    def is_worth_counting(self, break_even: float) -> bool:
        """Whether the join should be counted before a query that has overrun is rewritten.

        It need not be if rewriting costs little, or pays even where all keys are equally common.
        """
        return (
            break_even > SETTINGS.least_rows_to_count_join
            and self._sizes.joined_rows() <= 4 * break_even
        )

    def check_join_is_larger(self, break_even: float) -> None:
        """Count the join, and raise CannotRewrite unless it has more than `break_even` rows."""
        joined = self.joined_rows()
        if joined > break_even:
            return
        sizes = f"{joined:,.0f} joined rows from {self.input_rows:,.0f}"
        is_small = self._sizes.keys_repeat() or not joined
        why = "its join is small" if is_small else "its joins follow keys"
        raise CannotRewrite(f"{why} ({sizes}), so rewriting would not help")

    def check_pairs_are_few(self, messages: list[JoinMessage]) -> None:
        """Raise CannotRewrite if a message pairs nearly as many rows as the whole join has."""
        for message in messages:
            pair = message.node
            if not (message.pairs and isinstance(pair, BinaryJoin)):
                continue
            left, right = message.pairs
            # The pairs are as many as the join's rows only if nothing was summed out before.
            is_first = isinstance(pair.left, Leaf) and isinstance(pair.right, Leaf)
            if min(left, right) <= FEW_PAIRS or not is_first:
                continue
            keys = self._sizes.configurations(sides[0] for sides in pair.keys.values())
            is_whole = pair.tables == self._select.join.tables
            counted = self.joined_rows() if is_whole else self._count_rows(on_keys(pair), [], "SUM")
            pairs = min(keys * left * right, counted)
            if pairs > self.input_rows and _GAIN * pairs > self.joined_rows():
                raise CannotRewrite(
                    f"its groups or expressions need about {pairs:,.0f} pairs of rows, "
                    "so rewriting would not help"
                )

    def repeated_aggregates(self) -> list[Term]:
        """Return the aggregates that take some row more than once in a group, by counting."""
        aggregates = list(filter(once.is_repeatable, self._select.aggregates))
        is_repeated = cache(self._is_repeated)
        return [one for one in aggregates if any(map(is_repeated, identities(self._select, one)))]

    def _is_repeated(self, identity: Identity) -> bool:
        """Whether the data has a group with two joined rows that `identity` takes for repeats."""
        select, type_of, read = self._select, self._statement.type_of, identity.numbered
        if read | identity.missing == select.join.tables:
            return False
        join = select.join.simplified(type_of, present=read if len(read) == 1 else identity.present)
        if not identity.missing.isdisjoint(join.inner):
            return False
        join = join.where(Identity(read, missing=identity.missing).conditions())
        sets = dict.fromkeys(select.sets)
        coarsest_sets = [one for one in sets if not any(other < one for other in sets)]
        across = [term for term in join.all_conditions() if len(term.tables) > 1]
        filters = [term for term in join.all_conditions() if term.tables <= read]
        for grouping in coarsest_sets:
            # Rows that agree in all that the join sees of them are repeated alike.
            groups = [term for term in select.groups if term in grouping]
            seen = list(groups)
            for table in join.ordered:
                if table in read:
                    seen += parts([*across, *groups, *filters], frozenset([table]))
            variables = list(dict.fromkeys(seen))
            (root,) = JoinOrderer(self._sizes, type_of, read).arrange(join, [variables])
            if self._count_rows(root, variables, "MAX") > 1:
                return True
        return False
