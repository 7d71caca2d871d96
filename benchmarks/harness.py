"""Timing work in processes of its own, and printing the figures."""

import multiprocessing
import os
import resource
import statistics
import sys
import time
from pathlib import Path

# Seconds for each side on a competition's instance, opening included.
TIME_LIMIT = 30
REPEATS = 5
SECONDS_TO_REPEAT = 3


def corpus():
    """Return the folder of public models, or None."""
    if "BJT_CORPUS" not in os.environ:
        print("BJT_CORPUS does not name the corpus, so its models are left out.\n")
        return None
    return Path(os.environ["BJT_CORPUS"])


def timed(work, *arguments, **options):
    start = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - start, result


def medians(measure):
    """Return each figure's median over several runs. Slow work is run fewer times."""
    runs, start = [], time.perf_counter()
    while not runs or (len(runs) < REPEATS and time.perf_counter() - start < SECONDS_TO_REPEAT):
        runs.append(measure())
    return {key: statistics.median(run[key] for run in runs) for key in runs[0]}


def _child(pipe, work, arguments, memory):
    if memory:
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
    try:
        figures = work(*arguments)
    except MemoryError:
        return
    status = Path("/proc/self/status")
    if status.exists():  # Unlike getrusage, this does not start from the parent's peak.
        peak = int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
    else:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    pipe.send({**figures, "peak_mb": peak / 1e6})


def isolated(work, *arguments, seconds=600, memory=None):
    """Run `work` in a new process. Return its figures and peak memory, or None if it fails."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_child, args=(theirs, work, arguments, memory))
    process.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(seconds) else None
    except EOFError:
        return None
    finally:
        process.join(1)
        process.kill()


_table = []


def header(*names):
    _table.clear()
    row(*names)
    row("---", *["--:"] * (len(names) - 1))


def geometric_means(*columns, label="geometric mean", skip=0):
    """Print a row with the geometric means of these columns, less their first `skip` rows."""
    names, _, *rows = _table

    def mean(at):
        cells = [cells[at] for cells in rows[skip:] if isinstance(cells[at], float)]
        return statistics.geometric_mean(cells) if names[at] in columns and cells else None

    row(label, *map(mean, range(1, len(names))))


def row(*cells):
    _table.append(cells)

    def show(cell):
        if isinstance(cell, float):
            return f"{cell:,.0f}" if cell >= 100 else f"{cell:.3g}"
        return "—" if cell is None else str(cell)

    print("|", " | ".join(map(show, cells)), "|")
    sys.stdout.flush()
