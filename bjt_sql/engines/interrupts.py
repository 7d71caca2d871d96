"""Stopping a running statement: at once on Ctrl-C, or when its time is up.

Python handles a signal only when the main thread comes back from the driver, and DuckDB looks
for one only between tasks, which can take minutes. So a watcher thread learns of signals through
the wake-up descriptor, and cancels the statement.
"""

import functools
import os
import select
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

_REPEAT_SECONDS = 0.005
"""The pause between cancels, once a statement's time is up."""
_MOST_TIMERS = 256
"""The most threads that time statements at once."""


def _terminate(*_: object) -> None:
    """Handle a signal by raising KeyboardInterrupt, unless one is being handled already.

    A terminal may hang up twice, and the second signal must not cut the clean-up short.
    """
    error = sys.exception()
    while error is not None:
        if isinstance(error, KeyboardInterrupt):
            return
        error = error.__context__
    raise KeyboardInterrupt


_INTERRUPTING_HANDLERS = signal.default_int_handler, _terminate
"""The signal handlers that raise KeyboardInterrupt."""


@contextmanager
def terminating_like_ctrl_c() -> Iterator[None]:
    """Make SIGTERM and SIGHUP clean up as Ctrl-C does, unless they are ignored, as under nohup."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    with ExitStack() as restore:
        for number in numbers:
            if signal.getsignal(number) != signal.SIG_IGN:
                restore.callback(signal.signal, number, signal.signal(number, _terminate))
        yield


class _Watcher:
    """A thread that hears signals through Python's wake-up descriptor, and cancels statements."""

    def __init__(self) -> None:
        self._reader, self._writer = socket.socketpair()
        self._reader.setblocking(False)
        self._writer.setblocking(False)
        self._lock = threading.Lock()
        self._cancels: list[Callable[[], None]] = []
        self._heard = b""
        """The signals, a byte each, that the descriptor's earlier owner has missed."""
        self._interrupt_count = 0
        threading.Thread(target=self._watch, name="bjt-sql-signals", daemon=True).start()

    def _watch(self) -> None:
        """Handle signals as they come, for as long as the process lives."""
        while select.select([self._reader], [], []):
            with self._lock:
                self._listen()

    def _listen(self) -> None:
        """Read pending signals, with the lock held. If one interrupts, cancel what is running."""
        try:
            numbers = self._reader.recv(256)
        except BlockingIOError:
            return
        self._heard += numbers
        if any(signal.getsignal(number) in _INTERRUPTING_HANDLERS for number in numbers):
            self._interrupt_count += 1
            for cancel in self._cancels:
                cancel()

    def interrupt_count(self) -> int:
        """Return a count that rises with each interrupting signal, including any still pending."""
        with self._lock:
            self._listen()
            return self._interrupt_count

    @contextmanager
    def cancelling(self, cancel: Callable[[], None]) -> Iterator[None]:
        """Take over the wake-up descriptor for the block, and call `cancel` on each interrupt.

        Afterwards the descriptor's earlier owner is passed the signals that it missed.
        """
        earlier = signal.set_wakeup_fd(self._writer.fileno(), warn_on_full_buffer=False)
        try:
            with self._lock:
                self._listen()  # An earlier signal must not cancel the clean-up that it has caused.
                self._cancels.append(cancel)
            yield
        finally:
            signal.set_wakeup_fd(earlier)
            with self._lock:
                self._cancels = [other for other in self._cancels if other is not cancel]
                self._listen()
                heard, self._heard = self._heard, b""
                # The descriptor may be ours already, even if a Ctrl-C only cut this clean-up
                # short. A signal passed on to it would be heard again, by a later statement.
                if earlier == self._writer.fileno():
                    heard, self._heard = b"", heard
            if heard and earlier != -1:  # An event loop was listening before us.
                with suppress(OSError):
                    os.write(earlier, heard)


@functools.cache
def _watcher(process: int) -> _Watcher:
    """Return the watcher for this process id.

    A fork needs its own, since it inherits no threads.
    """
    return _Watcher()


@contextmanager
def cancelling(cancel: Callable[[], None]) -> Iterator[None]:
    """Within the block, call `cancel` as soon as a signal comes that will raise KeyboardInterrupt.

    Only the main thread gets signals, so on any other this does nothing.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with _watcher(os.getpid()).cancelling(cancel):
        yield


@contextmanager
def interruptible() -> Iterator[None]:
    """End with KeyboardInterrupt if Ctrl-C comes during the block.

    DuckDB, Arrow and pandas may swallow that exception, or raise another in its place.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    watcher = _watcher(os.getpid())
    with watcher.cancelling(lambda: None):
        earlier = watcher.interrupt_count()
        try:
            yield
        except Exception:
            if watcher.interrupt_count() == earlier:
                raise
        if watcher.interrupt_count() > earlier:
            raise KeyboardInterrupt


@functools.cache
def _timers(process: int) -> ThreadPoolExecutor:
    """Return the pool of threads that time statements, for this process id.

    Starting a thread for each statement would take a tenth as long as a quick statement.
    """
    return ThreadPoolExecutor(_MOST_TIMERS, "bjt-sql-timer")


@contextmanager
def cancelling_after(
    time_limits: Iterable[float], cancel: Callable[[], None]
) -> Iterator[threading.Event]:
    """Call `cancel` from another thread if the block outlasts the last of the time limits.

    The limits are seconds from now, in rising order. Each is asked for only once the one before
    it has passed, so a generator can decide as it goes whether to allow more time.

    The yielded event is set once the time is up. `cancel` is never called after the block.
    """
    ended, is_up = threading.Event(), threading.Event()
    start = time.monotonic()
    lock = threading.Lock()

    def watch() -> None:
        """Wait out the time limits, and then cancel until the block ends."""
        try:
            for seconds in time_limits:
                if ended.wait(min(start + seconds - time.monotonic(), threading.TIMEOUT_MAX)):
                    return
        finally:
            # The cancel is repeated, since a statement that has not begun yet would miss it.
            while not ended.wait(_REPEAT_SECONDS if is_up.is_set() else 0):
                with lock:
                    if not ended.is_set():
                        is_up.set()
                        cancel()

    with suppress(RuntimeError):  # Python is shutting down.
        _timers(os.getpid()).submit(watch)
    try:
        yield is_up
    finally:
        with lock:
            ended.set()
