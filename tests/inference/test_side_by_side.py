"""Statements that run at once give the same answers, and leave nothing behind when one fails."""

import itertools
import threading

import duckdb
import pytest

import bjt_sql as bjt
from bjt_sql.engines.duckdb.connections import Connections
from bjt_sql.inference.packed import batching, jobs
from tests.inference import passes
from tests.networks import grid_text, values


@pytest.fixture
def grid(write):
    return write("g.uai", grid_text(4, [1, 2, 3, 5]))


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    "setting", [passes.ALONE, (batching, "SPLIT_ROWS", 5)], ids=["alone", "split"]
)
def test_the_same_answers(monkeypatch, grid, setting):
    with bjt.open(grid, threads=1) as net:
        expected, best = net.marginals(), net.best()
    passes.apply(monkeypatch, setting)
    started = passes.outcomes(monkeypatch, Connections, "start")
    with bjt.open(grid, threads=3) as net:
        found = net.marginals()
        assert started
        assert net.best().configuration == best.configuration
    for name in expected:
        assert values(found, name) == pytest.approx(values(expected, name), rel=1e-12)


def test_the_callers_database_gets_one_at_a_time_and_no_table(monkeypatch, grid):
    passes.apply(monkeypatch, passes.ALONE)
    started = passes.outcomes(monkeypatch, Connections, "start")
    with duckdb.connect() as connection, bjt.open(grid, connection=connection) as net:
        assert net.marginals().computed
        assert not connection.sql("FROM duckdb_tables()").fetchall()
    assert not started


@pytest.mark.parametrize("failure", [KeyboardInterrupt, MemoryError])
def test_a_failure_stops_the_others_and_drops_their_tables(monkeypatch, grid, failure):
    passes.apply(monkeypatch, passes.ALONE)
    calls, run = itertools.count(), jobs.PackedJob.run

    def failing(job, engine):
        if (call := next(calls)) == 4:
            engine.ask("SELECT max(hash(i)) FROM range(1000000000000000) t(i)")
        if call == 7:
            raise failure
        return run(job, engine)

    monkeypatch.setattr(jobs.PackedJob, "run", failing)
    with bjt.open(grid, threads=3) as net:
        tables = "SELECT count(*) FROM duckdb_tables() WHERE NOT temporary"
        with pytest.raises(failure):
            net.marginals()
        assert net._work.ask(tables) == [(0,)]
        assert not [one for one in threading.enumerate() if "statement" in one.name]
        assert net.marginals().reused == 0
