"""Plans that are too large, spilling, progress and Ctrl-C."""

import contextlib
import functools
import itertools
import json
import math
import os
import pty
import signal
import subprocess
import sys
import threading
import time

import duckdb
import pyarrow as pa
import pytest

import bjt_sql as bjt
from bjt_sql.engines import interrupts
from bjt_sql.engines.duckdb import DuckDB, Limits
from tests.networks import Table, grid_text, network_of, uai_text, values

# Annealing would find a way round the large messages that these tests need.
UNANNEALED = [
    sys.executable,
    "-c",
    "from bjt_sql import cli; from bjt_sql.planner import annealing as a; "
    "a.MOST_VARIABLES = 0; cli.main()",
]


@pytest.mark.slow
def test_a_dense_grid_is_refused(cli, write):
    outcome = cli("marginals", write("g.uai", grid_text(60, [1, 2, 3, 4])))
    assert outcome.status == 4
    assert all(part in outcome.err for part in ["GB", "rows over '", "--force"])


@pytest.mark.slow
def test_a_grid_that_is_large_only_if_dense_is_answered(write):
    with bjt.open(write("g.uai", grid_text(40, [1, 0, 0, 1]))) as net:
        assert values(net.marginals(["777"]), "777") == pytest.approx([0.5, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("algebra", ["probability", "min-sum"])
def test_work_beyond_the_memory_limit_spills_and_is_cleaned_up(write, tmp_path, algebra):
    # Every pair meets, so in any order a message has 2^22 rows.
    pairs = itertools.combinations(range(23), 2)
    model = write("m.uai", uai_text([2] * 23, [(pair, [2, 1, 1, 2]) for pair in pairs]))
    (spill := tmp_path / "spill").mkdir()
    words = ["total", model, "--algebra", algebra, "--memory-limit", "120MB", "--format", "json"]
    environment, spilled = {**os.environ, "TMPDIR": str(spill)}, False
    words = [*UNANNEALED, *words]
    with subprocess.Popen(words, env=environment, stdout=subprocess.PIPE) as process:
        while process.poll() is None and not spilled:
            spilled = any("duckdb_temp" in file for *_, files in os.walk(spill) for file in files)
            time.sleep(0.005)
        out = process.stdout.read()
    assert spilled
    alike = {ones: math.comb(ones, 2) + math.comb(23 - ones, 2) for ones in range(24)}
    if algebra == "min-sum":
        assert json.loads(out)["total"] == math.comb(23, 2) + min(alike.values())
    else:
        total = sum(math.comb(23, ones) * 2**count for ones, count in alike.items())
        assert json.loads(out)["log_total"] == pytest.approx(math.log(total), rel=1e-12)
    assert not list(spill.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_long_run_shows_progress_and_stops_cleanly(write, tmp_path, number):
    (spill := tmp_path / "spill").mkdir()
    model = write("g.uai", grid_text(21, [1, 2, 3, 4]))
    words = [
        *UNANNEALED,
        "marginals",
        model,
        "--order",
        "0,1",
        "--force",
        "-o",
        tmp_path / "out.csv",
    ]
    screen, terminal = pty.openpty()
    environment = {**os.environ, "TMPDIR": str(spill), "TERM": "xterm"}
    heeding = functools.partial(signal.signal, number, signal.SIG_DFL)
    with subprocess.Popen(words, stderr=terminal, env=environment, preexec_fn=heeding) as process:
        os.close(terminal)
        try:
            shown = b""
            while b"Passing messages" not in shown:
                shown += os.read(screen, 4096)
            process.send_signal(number)
            assert process.wait(30) == 130
        finally:
            process.kill()
            os.close(screen)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["g.uai", "spill"]


@pytest.mark.slow
def test_ctrl_c_stops_a_statement_that_would_never_end():
    endless = "SELECT max(hash(i)) AS X FROM range(1000000000000000) t(i)"
    with duckdb.connect() as connection, bjt.Network(connection) as net:
        net.add("endless", query=endless, cache=True)
        code = f"import os, time; time.sleep(0.5); os.kill({os.getpid()}, {signal.SIGINT:d})"
        earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
        with subprocess.Popen([sys.executable, "-c", code]), pytest.raises(KeyboardInterrupt):
            net.marginals()
        signal.signal(signal.SIGINT, earlier)
        net.replace("endless", query="SELECT 1 AS X")
        assert values(net.marginals(), "X") == [1]


def test_ctrl_c_while_duckdb_reads_a_python_object_is_no_fault_of_the_input():
    class Interrupted:
        def __arrow_c_stream__(self, requested_schema=None):
            raise KeyboardInterrupt

    with DuckDB.in_memory(Limits()) as engine, pytest.raises(KeyboardInterrupt):
        engine.upload(Interrupted())


@pytest.mark.parametrize("fault", [RuntimeError("Query interrupted"), pa.ArrowInvalid("?"), None])
def test_ctrl_c_that_a_library_disguises_or_swallows_is_still_an_interrupt(fault):
    class Careless:
        def __arrow_c_stream__(self, requested_schema=None):
            with contextlib.suppress(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            if fault:
                raise fault
            return pa.table({"X": ["a"]}).__arrow_c_stream__()

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with bjt.Network() as net:
        net.add("t", Careless())
        with pytest.raises(KeyboardInterrupt):
            net.marginals()
        signal.signal(signal.SIGINT, earlier)
        net.replace("t", pa.table({"X": ["a"]}))
        assert values(net.marginals(), "X") == [1]


def test_ctrl_c_while_connecting_leaves_no_folder(monkeypatch, tmp_path):
    def interrupted(**_):
        raise KeyboardInterrupt

    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(duckdb, "connect", interrupted)
    with pytest.raises(KeyboardInterrupt):
        bjt.Network()
    assert not list(tmp_path.iterdir())


def test_a_second_hang_up_spares_the_clean_up_and_nohup_is_heeded():
    steps, earlier = [], signal.signal(signal.SIGHUP, signal.SIG_IGN)
    with interrupts.terminating_like_ctrl_c():
        signal.raise_signal(signal.SIGHUP)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    with pytest.raises(KeyboardInterrupt), interrupts.terminating_like_ctrl_c():
        try:
            signal.raise_signal(signal.SIGHUP)
            steps.append("work")
        finally:
            signal.raise_signal(signal.SIGHUP)
            steps.append("clean-up")
    signal.signal(signal.SIGHUP, earlier)
    assert steps == ["clean-up"]


def test_a_signal_is_not_heard_twice_after_a_clean_up_that_was_cut_short():
    watcher, cancelled = interrupts._watcher(os.getpid()), threading.Event()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    earlier = signal.set_wakeup_fd(watcher._writer.fileno())
    try:
        with pytest.raises(KeyboardInterrupt), interrupts.cancelling(lambda: None):
            signal.raise_signal(signal.SIGINT)
        with interrupts.cancelling(cancelled.set):
            assert not cancelled.wait(0.05)
    finally:
        signal.set_wakeup_fd(earlier)
        signal.signal(signal.SIGINT, handler)
        watcher._heard = b""


def test_rows_of_zeros_do_not_count_where_tables_stay_in_place():
    equal = Table(("X", "Y"), {(a, b): float(a == b) for a in range(5) for b in range(5)})
    with network_of({"equal": equal}) as net, net._backend(in_place=True) as backend:
        assert backend.snapshot().valuations[0].statistics.rows == 5
