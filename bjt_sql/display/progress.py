"""Progress bars on standard error, for long work on a terminal."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY_SECONDS = 1.0


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[..., None] | None]:
    """Yields a function to call with the share that is done, or None where no one would see it."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn(title),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        refresh_per_second=4,
    )
    task = bar.add_task("", total=1)
    delay = threading.Timer(_DELAY_SECONDS, bar.start)
    delay.start()
    try:
        yield lambda share, note="": bar.update(task, completed=share, description=note)
    finally:
        delay.cancel()
        delay.join()
        if bar.live.is_started:
            bar.stop()


@contextmanager
def row_counter(title: str, expected: float) -> Iterator[Callable[[int], None]]:
    """Yields a function to call with each count of rows done. `expected` may be an estimate."""
    start, done = time.monotonic(), 0
    with progress_bar(title) as show:

        def advance(rows: int) -> None:
            nonlocal done
            done += rows
            if show is not None:
                rate = done / max(time.monotonic() - start, 1e-3)
                show(min(done / max(expected, 1), 0.99), f"{done:,} rows, {rate:,.0f} a second")

        yield advance
