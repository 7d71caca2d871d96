"""The messages that the database holds, found by what they were computed from."""

from collections import Counter, OrderedDict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from bjt_sql.engines.base import TempTable
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.packed.scaling import Magnitudes

# These estimate the memory that a cached table takes.
_BYTES_PER_ROW = 24
_BYTES_PER_TABLE = 1 << 16
# A batch's many small messages cost more here, in Python, than in the database.
_BYTES_PER_MESSAGE = 400


@dataclass(frozen=True, slots=True, eq=False)
class Message:
    """A stored valuation or result of a step: where its rows are, and what is known of them."""

    table: TempTable
    number: int
    """The number that marks the message's rows in a table that it shares."""
    is_alone: bool
    """Whether the message has the table to itself, which then has no column of message numbers."""
    rows: float
    """The number of its rows, or an upper bound."""
    magnitudes: Magnitudes
    is_extended: bool = False
    """Whether its table has an exponent for each row."""


class MessageCache:
    """The stored messages, by the *digest*, or hash, of what each was computed from.

    A table is *held* while a running schedule has still to read it, and is otherwise *idle*. Idle
    tables are dropped, those used longest ago first, when they take more than `budget` bytes.
    """

    def __init__(self, engine: DuckDB, budget: float) -> None:
        """Start an empty cache, whose idle tables in `engine` may take `budget` bytes."""
        self._engine, self._budget = engine, budget
        self._messages: dict[bytes, Message] = {}
        self._digests: dict[TempTable, list[bytes]] = {}
        self._readers: Counter[TempTable] = Counter()
        self._idle: OrderedDict[TempTable, int] = OrderedDict()
        """The bytes of each table that has no reader, in the order in which to drop them."""
        self._idle_bytes = 0
        self._last_number = 0

    def get(self, digest: bytes) -> Message | None:
        """Return the message with this digest, or None if it is not stored."""
        return self._messages.get(digest)

    def new_number(self) -> int:
        """Return a message number that has not been used."""
        self._last_number += 1
        return self._last_number

    def add(self, table: TempTable, messages: Mapping[bytes, Message]) -> None:
        """Cache a new table and its messages, given by digest. The table starts out idle."""
        self._messages.update(messages)
        self._digests[table] = list(messages)
        self._mark_idle(table)

    def hold(self, message: Message, readers: int) -> None:
        """Keep the message's table until the message has been released `readers` more times."""
        if readers:
            self._readers[message.table] += readers
            self._idle_bytes -= self._idle.pop(message.table, 0)

    def release(self, messages: Iterable[Message]) -> None:
        """Note that each message has been read once, and drop idle tables beyond the budget."""
        for message in messages:
            self._readers[message.table] -= 1
            if not self._readers[message.table]:
                self._mark_idle(message.table)
        self._trim()

    def release_all(self) -> None:
        """Make every table idle, and drop those beyond the budget."""
        for table in list(self._readers):
            self._mark_idle(table)
        self._trim()

    def discard(self, tables: Iterable[TempTable]) -> None:
        """Drop any of these tables that are cached, held or not, and forget their messages."""
        for table in tables:
            if table in self._digests:
                self._readers.pop(table, None)
                self._idle_bytes -= self._idle.pop(table, 0)
                for digest in self._digests.pop(table):
                    if (message := self.get(digest)) and message.table is table:
                        del self._messages[digest]
                self._engine.drop(table)

    def _mark_idle(self, table: TempTable) -> None:
        """Put the table in the queue of those that may be dropped: last, unless it is large."""
        self._readers.pop(table, None)
        messages = len(self._digests[table])
        size = _BYTES_PER_TABLE + _BYTES_PER_ROW * table.rows + _BYTES_PER_MESSAGE * messages
        self._idle[table] = size
        self._idle_bytes += size
        if size > self._budget / 4:  # One large table is a smaller loss than many small ones.
            self._idle.move_to_end(table, last=False)

    def _trim(self) -> None:
        """Drop idle tables until the rest fit the budget."""
        while self._idle_bytes > self._budget:
            self.discard([next(iter(self._idle))])
