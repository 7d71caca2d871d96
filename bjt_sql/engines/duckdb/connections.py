"""Running statements side by side, on further connections to a database of our own.

One thread plans a statement, and threads share a scan only by 122,880 rows. So a statement on
fewer than a million rows leaves cores idle, which other statements can use.
"""

import math
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Generic, Self, TypeVar

from bjt_sql.engines.duckdb.engine import DuckDB

_MOST_AT_ONCE = 4
"""The most statements that run at once. Python builds them under one lock, so more would wait."""
_POLL_SECONDS = 0.01
"""The pause between interrupts of the statements that still run at the end."""
_ROWS_FOR_ONE_THREAD = 4e6
"""About the most rows at which statements do better with a thread each than by sharing them."""
_T = TypeVar("_T")


class Connections(Generic[_T]):
    """A pool of further connections to a database of our own, each with a thread.

    At the end of the `with` block, what still runs is interrupted. The result of any work that was
    finished but not collected is passed to `undo`.
    """

    def __init__(self, engine: DuckDB, undo: Callable[[_T], object]) -> None:
        self._engine, self._undo = engine, undo
        self.most = min(engine.own_threads or 1, _MOST_AT_ONCE)
        """How many pieces of work can run at once."""
        self._threads = ThreadPoolExecutor(self.most, "bjt-sql-statement")
        self._idle: list[DuckDB] = []
        self._running: dict[Future[_T], DuckDB] = {}

    def start(self, work: Callable[[DuckDB], _T], rows: float) -> None:
        """Start `work(connection)` on a thread, with an idle or a new connection.

        `rows` is the size of the largest work that is then running, which decides DuckDB's threads.
        """
        with self._engine.threads_for(math.inf if rows > _ROWS_FOR_ONE_THREAD else 0):
            self._engine.apply_threads()
        connection = self._idle.pop() if self._idle else self._engine.sibling()
        connection.own_catalog = self._engine.own_catalog
        self._idle.append(connection)  # It must be closed even if no thread can be started.
        self._running[self._threads.submit(work, connection)] = self._idle.pop()

    def collect(self) -> _T:
        """Wait for whichever work ends first, and return its result or raise its error."""
        future = wait(self._running, return_when=FIRST_COMPLETED).done.pop()
        self._idle.append(self._running.pop(future))
        return future.result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        while wait(self._running, _POLL_SECONDS).not_done:
            for connection in self._running.values():
                connection.interrupt()
        self._threads.shutdown()
        for future in self._running:
            if future.exception() is None:
                self._undo(future.result())
        for connection in *self._idle, *self._running.values():
            connection.close()
