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
# And each sort for a running sum takes as long as for this many.
_SORT = 40
# A plain join does this many aggregates in the time that it takes to find a row.
_FREE_AGGREGATES = 3


class Costs:
    def __init__(self, select: Select, scans: Scans, sizes: Sizes) -> None:
        self._select, self._scans, self._sizes = select, scans, sizes
        self._statement = select.statement
        self._joined: float | None = None

    @property
    def input_rows(self) -> float:
        return sum(self._sizes.rows.values())

    def joined_rows(self) -> float:
        """Counted by passing messages, so that a hot key is seen wherever it lies."""
        if self._joined is None:
            arranger = JoinOrderer(self._sizes, self._statement.type_of)
            self._joined = self._count(
                on_keys(arranger.arrange(self._select.join, [[]])[0]), [], "SUM"
            )
        return self._joined

    def _count(self, branch: JoinNode, variables: list[Term], aggregate: str) -> float:
        names = Names(self._statement)
        messages = Messages(self._statement, self._sizes)
        message = messages.ask(branch, variables, [COUNT])
        message.is_last, message.is_grouped = True, bool(variables)
        queries = message_queries(
            messages.plan(), self._statement, self._scans, names, types.DOUBLE
        )
        total = sql.select(
            [sql.call(aggregate, sql.column(names.measure(COUNT)))], sql.table(message.name)
        )
        return float(self._statement.fetch_row(self._scans.whole(total, queries))[0] or 0)

    def break_even_rows(self, messages: list[JoinMessage]) -> float:
        """The rows of a join that the plain query gets through while these messages are passed."""
        work = 0.0
        for message in messages:
            if isinstance(message.branch, Leaf):
                work += _GAIN * self._sizes.rows[message.branch.table]
            work += _SORT * message.sorts * sum(map(self._rows_of, message.operands))
        slowness = max(len(self._select.aggregates) / _FREE_AGGREGATES, 1)
        return max(work / slowness, _GAIN * self.input_rows)

    def _rows_of(self, message: JoinMessage) -> float:
        most = max(self._sizes.rows[table] for table in message.branch.tables)
        return min(self._sizes.configurations(message.variables), most)

    def is_worth_counting(self, break_even: float) -> bool:
        """Unless rewriting costs little, or pays even if no key is more common than another."""
        return (
            break_even > SETTINGS.least_rows_to_count_join
            and self._sizes.joined_rows() <= 4 * break_even
        )

    def check_join_is_larger(self, break_even: float) -> None:
        if (joined := self.joined_rows()) > break_even:
            return
        sizes = f"{joined:,.0f} joined rows from {self.input_rows:,.0f}"
        is_small = self._sizes.keys_repeat() or not joined
        why = "its join is small" if is_small else "its joins follow keys"
        raise CannotRewrite(f"{why} ({sizes}), so rewriting would not help")

    def check_pairs_are_few(self, messages: list[JoinMessage]) -> None:
        """A step that pairs nearly as many rows as the whole join has saves nothing."""
        for message in messages:
            if not (message.pairs and isinstance(pair := message.branch, BinaryJoin)):
                continue
            left, right = message.pairs
            # The pairs are as many as the join's rows only if nothing was summed out before.
            is_first = isinstance(pair.left, Leaf) and isinstance(pair.right, Leaf)
            if min(left, right) <= FEW_PAIRS or not is_first:
                continue
            keys = self._sizes.configurations(cells[0] for cells in pair.keys.values())
            is_whole = pair.tables == self._select.join.tables
            counted = self.joined_rows() if is_whole else self._count(on_keys(pair), [], "SUM")
            pairs = min(keys * left * right, counted)
            if pairs > self.input_rows and _GAIN * pairs > self.joined_rows():
                raise CannotRewrite(
                    f"its groups or expressions need about {pairs:,.0f} pairs of rows, "
                    "so rewriting would not help"
                )

    def repeated_aggregates(self) -> list[Term]:
        """The aggregates that take some row more than once in a group."""
        aggregates = list(filter(once.is_repeatable, self._select.aggregates))
        repeats = cache(self._repeats)
        return [one for one in aggregates if any(map(repeats, identities(self._select, one)))]

    def _repeats(self, identity: Identity) -> bool:
        select, type_of, read = self._select, self._statement.type_of, identity.numbered
        if read | identity.missing == select.join.tables:
            return False
        join = select.join.simplified(type_of, present=read if len(read) == 1 else identity.present)
        if not identity.missing.isdisjoint(join.inner):
            return False
        join = join.where(Identity(read, missing=identity.missing).conditions())
        sets = [
            s for s in dict.fromkeys(select.sets) if not any(other < s for other in select.sets)
        ]
        across = [term for term in join.all_conditions() if len(term.tables) > 1]
        for grouping in sets:
            # Rows that agree in all that the join sees of them are repeated alike.
            groups = [term for term in select.groups if term in grouping]
            seen = [*across, *groups, *(c for c in join.all_conditions() if c.tables <= read)]
            cells = [
                cell
                for table in join.ordered
                if table in read
                for cell in parts(seen, frozenset([table]))
            ]
            variables = list(dict.fromkeys([*groups, *cells]))
            (branch,) = JoinOrderer(self._sizes, type_of, read).arrange(join, [variables])
            if self._count(branch, variables, "MAX") > 1:
                return True
        return False
