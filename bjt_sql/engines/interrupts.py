"""Letting Ctrl-C stop a running statement at once.

Python handles a signal only when the main thread comes back from the driver, and DuckDB looks
for one only between tasks, which can take minutes. So a watcher thread learns of signals through
the wake-up descriptor, and cancels the statement.
"""

import functools
import os
import select
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress


class _Watcher:
    def __init__(self) -> None:
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._writer.setblocking(False)
        self._lock = threading.Lock()
        self._cancels: list[Callable[[], None]] = []
        self._heard = b""
        threading.Thread(target=self._watch, name="bjt-sql-signals", daemon=True).start()

    def _watch(self) -> None:
        while select.select([self._reader], [], []):
            with self._lock:
                if any(signal.getsignal(n) is signal.default_int_handler for n in self._listen()):
                    for cancel in self._cancels:
                        cancel()

    def _listen(self) -> bytes:
        try:
            numbers = self._reader.recv(256)
        except BlockingIOError:
            return b""
        self._heard += numbers
        return numbers

    @contextmanager
    def cancelling(self, cancel: Callable[[], None]) -> Iterator[None]:
        earlier = signal.set_wakeup_fd(self._writer.fileno(), warn_on_full_buffer=False)
        try:
            self._cancels.append(cancel)
            yield
        finally:
            signal.set_wakeup_fd(earlier)
            with self._lock:
                self._cancels.pop()
                self._listen()
                heard, self._heard = self._heard, b""
            if heard and earlier != -1:  # An event loop was listening before us.
                with suppress(OSError):
                    os.write(earlier, heard)


@functools.cache
def _watcher(process: int) -> _Watcher:
    """One for each process, since a fork does not inherit threads."""
    return _Watcher()


@contextmanager
def cancelling(cancel: Callable[[], None]) -> Iterator[None]:
    """Call `cancel` as soon as a signal comes that will raise KeyboardInterrupt."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with _watcher(os.getpid()).cancelling(cancel):
        yield
