"""The messages that the database holds, found by what they were computed from."""

from collections import Counter, OrderedDict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from bjt_sql.engines.base import TempTable
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.packed.scaling import Magnitudes

_BYTES_PER_ROW = 24
_BYTES_PER_TABLE = 1 << 16
# A batch's many small messages cost more here, in Python, than in the database.
_BYTES_PER_MESSAGE = 400


@dataclass(frozen=True, slots=True, eq=False)
class Message:
    table: TempTable
    number: int
    alone: bool
    """Whether it has the table to itself, which then has no column of message numbers."""
    rows: float
    """The number of its rows, or an upper bound."""
    magnitudes: Magnitudes
    is_extended: bool = False
    """Whether its table has an exponent for each row."""


class MessageCache:
    """Holds what a running schedule still needs and, within a budget, what was used last."""

    def __init__(self, engine: DuckDB, budget: float) -> None:
        self._engine, self._budget = engine, budget
        self._messages: dict[bytes, Message] = {}
        self._digests: dict[TempTable, list[bytes]] = {}
        self._readers: Counter[TempTable] = Counter()
        self._idle: OrderedDict[TempTable, int] = OrderedDict()
        self._idle_bytes = 0
        self._last_number = 0

    def get(self, digest: bytes) -> Message | None:
        return self._messages.get(digest)

    def new_number(self) -> int:
        self._last_number += 1
        return self._last_number

    def add(self, table: TempTable, messages: Mapping[bytes, Message]) -> None:
        self._messages.update(messages)
        self._digests[table] = list(messages)
        self._rest(table)

    def hold(self, message: Message, readers: int) -> None:
        if readers:
            self._readers[message.table] += readers
            self._idle_bytes -= self._idle.pop(message.table, 0)

    def release(self, messages: Iterable[Message]) -> None:
        for message in messages:
            self._readers[message.table] -= 1
            if not self._readers[message.table]:
                self._rest(message.table)
        self._trim()

    def release_all(self) -> None:
        for table in list(self._readers):
            self._rest(table)
        self._trim()

    def discard(self, tables: Iterable[TempTable]) -> None:
        for table in tables:
            if table in self._digests:
                self._readers.pop(table, None)
                self._idle_bytes -= self._idle.pop(table, 0)
                for digest in self._digests.pop(table):
                    if (message := self.get(digest)) and message.table is table:
                        del self._messages[digest]
                self._engine.drop(table)

    def _rest(self, table: TempTable) -> None:
        self._readers.pop(table, None)
        messages = len(self._digests[table])
        size = _BYTES_PER_TABLE + _BYTES_PER_ROW * table.rows + _BYTES_PER_MESSAGE * messages
        self._idle[table] = size
        self._idle_bytes += size
        if size > self._budget / 4:  # Better to lose one large table than many small ones.
            self._idle.move_to_end(table, last=False)

    def _trim(self) -> None:
        while self._idle_bytes > self._budget:
            self.discard([next(iter(self._idle))])
