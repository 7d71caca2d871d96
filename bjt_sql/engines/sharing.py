"""Connections under threads and forks."""

import ctypes
import os
import threading
import weakref
from collections.abc import Callable
from typing import Any

_locks: weakref.WeakKeyDictionary[Any, threading.RLock] = weakref.WeakKeyDictionary()
_opened: weakref.WeakSet[Any] = weakref.WeakSet()


def lock_for(owner: object) -> threading.RLock:
    """The same lock for all who share a connection. After a fork it is a new one."""
    return _locks.setdefault(owner, threading.RLock())


def closer(owner: object, connection: object, close: Callable[[], object]) -> Callable[[], object]:
    """Close a connection once: on a call, when its owner is collected, or at exit.

    A forked child leaves it alone, since its socket, files and folders are still the parent's.
    """
    _opened.add(connection)
    process = os.getpid()
    return weakref.finalize(owner, lambda: os.getpid() == process and close())


def _after_fork() -> None:
    _locks.clear()  # The threads that held them are not in the child.
    # DuckDB's destructor would wait for ever for its own threads, so it must never run.
    for connection in list(_opened):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(connection))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
