"""Progress bars on standard error, for long work on a terminal."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# Work that ends sooner shows no bar.
_DELAY_SECONDS = 1.0


@contextmanager
def progress_bar(
    title: str, whole: float, *, rows: bool = False
) -> Iterator[Callable[[float], None]]:
    """Show a bar during the block, and yield a function to call with each amount of work done.

    `whole` estimates the sum of those amounts. With `rows`, they are rows, and their count and rate
    are shown too. Nothing is shown unless standard error is a terminal.
    """
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda _: None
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
    start = time.monotonic()
    done = 0.0

    def advance(part: float) -> None:
        nonlocal done
        done += part
        rate = done / max(time.monotonic() - start, 1e-3)
        note = f"{done:,.0f} rows, {rate:,.0f} a second" if rows else ""
        bar.update(task, completed=min(done / max(whole, 1), 0.99), description=note)

    delay = threading.Timer(_DELAY_SECONDS, bar.start)
    delay.start()
    try:
        yield advance
    finally:
        delay.cancel()
        delay.join()
        if bar.live.is_started:
            bar.stop()
