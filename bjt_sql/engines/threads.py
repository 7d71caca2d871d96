"""Threads and forks: the locks and closing of connections, and reading and writing beside them.

Reading or writing a file keeps only one thread busy, so it is done while the database works.
"""

import ctypes
import os
import threading
import weakref
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import Any

import pyarrow as pa

_locks: weakref.WeakKeyDictionary[Any, threading.RLock] = weakref.WeakKeyDictionary()
_own_connections: weakref.WeakSet[Any] = weakref.WeakSet()
"""The connections that we opened, which a forked child must never destroy."""
_MOST_PENDING_WRITES = 2
"""The most tasks that `in_background` leaves unfinished before it makes its caller wait."""


def lock_for(owner: object) -> threading.RLock:
    """Return the one re-entrant lock of an object, such as a connection. A fork gets a new one."""
    return _locks.setdefault(owner, threading.RLock())


def closer(owner: object, connection: object, close: Callable[[], object]) -> Callable[[], object]:
    """Return a function that calls `close` at most once.

    It is also called when `owner` is collected, or at exit. In a forked child it does nothing,
    since the connection's socket, files and folders are still the parent's.
    """
    _own_connections.add(connection)
    process = os.getpid()
    return weakref.finalize(owner, lambda: close() if os.getpid() == process else None)


def _after_fork() -> None:
    """In a forked child, forget the parent's locks, and keep its connections alive for ever."""
    _locks.clear()  # The threads that held them are not in the child.
    # DuckDB's destructor would wait for ever for its own threads, so it must never run.
    for connection in list(_own_connections):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(connection))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class Feed:
    """An iterator of tables that a background thread reads ahead from a generator.

    The thread pauses while about `most_bytes` are waiting. Its error is raised by `next`, after the
    tables that came before it.
    """

    def __init__(self, tables: Generator[pa.Table], most_bytes: float) -> None:
        self._waiting: deque[pa.Table] = deque()
        self._changed = threading.Condition()
        self._free_bytes = most_bytes
        self._error: BaseException | None = None
        self._is_ended = self._is_closed = False
        self._thread = threading.Thread(target=self._read, args=[tables], name="bjt-sql-reader")
        self._thread.start()

    def _read(self, tables: Generator[pa.Table]) -> None:
        """Queue tables on the background thread, until they end, fail or are unwanted."""
        try:
            with closing(tables):
                for table in tables:
                    with self._changed:
                        self._waiting.append(table)
                        self._free_bytes -= table.get_total_buffer_size()
                        self._changed.notify_all()
                        self._changed.wait_for(
                            lambda: self._free_bytes > 0 or self._is_closed or not self._waiting
                        )
                        if self._is_closed:
                            return
        except BaseException as error:
            self._error = error
        finally:
            with self._changed:
                self._is_ended = True
                self._changed.notify_all()

    def peek(self) -> pa.Table | None:
        """Wait for the next table, and return it without taking it. None at the end or an error."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_ended)
            return self._waiting[0] if self._waiting and not self._is_closed else None

    def __iter__(self) -> Iterator[pa.Table]:
        return self

    def __next__(self) -> pa.Table:
        if self.peek() is None:
            raise self._error or StopIteration
        with self._changed:
            self._free_bytes += self._waiting[0].get_total_buffer_size()
            self._changed.notify_all()
            return self._waiting.popleft()

    def close(self, interrupt: Callable[[], object]) -> None:
        """Stop reading ahead. `interrupt` is called again and again until the thread has ended."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        while self._thread.is_alive():
            interrupt()
            self._thread.join(0.01)


@contextmanager
def in_background() -> Iterator[Callable[[Callable[[], object]], None]]:
    """Yield a function that queues a task for one background thread, which runs them in order.

    That function waits while several tasks are unfinished, and the end of the block waits for all.
    A task's error is raised by whichever waits for it.
    """
    waiting: deque[Future[object]] = deque()
    with ThreadPoolExecutor(1, "bjt-sql-writer") as thread:

        def submit(work: Callable[[], object]) -> None:
            waiting.append(thread.submit(work))
            while len(waiting) > _MOST_PENDING_WRITES:
                waiting.popleft().result()

        yield submit
        for future in waiting:
            future.result()
