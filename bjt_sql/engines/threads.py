"""Connections under threads and forks."""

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
_opened: weakref.WeakSet[Any] = weakref.WeakSet()
_MOST_WAITING = 2


def lock_for(owner: object) -> threading.RLock:
    """The same lock for all who share a connection. After a fork it is a new one."""
    return _locks.setdefault(owner, threading.RLock())


def closer(owner: object, connection: object, close: Callable[[], object]) -> Callable[[], object]:
    """Close a connection once: on a call, when its owner is collected, or at exit.

    A forked child leaves it alone, since its socket, files and folders are still the parent's.
    """
    _opened.add(connection)
    process = os.getpid()
    return weakref.finalize(owner, lambda: close() if os.getpid() == process else None)


def _after_fork() -> None:
    _locks.clear()  # The threads that held them are not in the child.
    # DuckDB's destructor would wait for ever for its own threads, so it must never run.
    for connection in list(_opened):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(connection))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class Feed:
    """Tables that another thread has read ahead. What it fails with is raised by `next`."""

    def __init__(self, tables: Generator[pa.Table], most_bytes: float) -> None:
        self._waiting: deque[pa.Table] = deque()
        self._changed = threading.Condition()
        self._room = most_bytes
        self._error: BaseException | None = None
        self._is_ended = self._is_closed = False
        self._thread = threading.Thread(target=self._read, args=[tables], name="bjt-sql-reader")
        self._thread.start()

    def _read(self, tables: Generator[pa.Table]) -> None:
        try:
            with closing(tables):
                for table in tables:
                    with self._changed:
                        self._waiting.append(table)
                        self._room -= table.get_total_buffer_size()
                        self._changed.notify_all()
                        self._changed.wait_for(
                            lambda: self._room > 0 or self._is_closed or not self._waiting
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
        """The next table, or None if it is the end or an error that comes next."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_ended)
            return self._waiting[0] if self._waiting and not self._is_closed else None

    def __iter__(self) -> Iterator[pa.Table]:
        return self

    def __next__(self) -> pa.Table:
        if self.peek() is None:
            raise self._error or StopIteration
        with self._changed:
            self._room += self._waiting[0].get_total_buffer_size()
            self._changed.notify_all()
            return self._waiting.popleft()

    def close(self, interrupt: Callable[[], object]) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        while self._thread.is_alive():
            interrupt()
            self._thread.join(0.01)


@contextmanager
def in_background() -> Iterator[Callable[[Callable[[], object]], None]]:
    """Gives a function that has work done in order, and that waits if much is still to do."""
    waiting: deque[Future[object]] = deque()
    with ThreadPoolExecutor(1, "bjt-sql-writer") as thread:

        def submit(work: Callable[[], object]) -> None:
            waiting.append(thread.submit(work))
            while len(waiting) > _MOST_WAITING:
                waiting.popleft().result()

        yield submit
        for one in waiting:
            one.result()
