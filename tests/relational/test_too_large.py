"""Joins that no estimate foresees are refused or stopped."""

import duckdb
import pytest

import bjt_sql as bjt
from bjt_sql.inference.relational import backend
from bjt_sql.settings import SETTINGS
from tests.inference import passes


@pytest.fixture
def con(tmp_path):
    limits = {"memory_limit": "100MB", "max_temp_directory_size": "50MB", "threads": 2}
    with duckdb.connect(config={"temp_directory": str(tmp_path), **limits}) as connection:
        yield connection


def triangle(con, nodes, algebra="sum"):
    """A path, and a hub that is linked with every node. Each two tables form nodes^2 pairs."""
    con.execute(f"""CREATE TABLE edges AS WITH n(i) AS (FROM range(1, {nodes}))
        SELECT i AS a, i + 1 AS b FROM n
        UNION ALL SELECT 0, i FROM n UNION ALL SELECT i, 0 FROM n""")
    net = bjt.Network(con, algebra=algebra)
    for a, b in "xy", "yz", "zx":
        net.add(a + b, "edges", variables={a: "a", b: "b"})
    return net


@pytest.mark.parametrize("algebra", ["sum", "probability"])
def test_a_skewed_triangle_is_refused_before_it_runs(con, algebra):
    with triangle(con, 100_000, algebra) as net:
        for ask in net.total, lambda: net.marginals(["x"]), lambda: net.sample(1):
            with pytest.raises(bjt.TooLarge, match=r"1\.0e\+10 rows over '.', '.', '.'.*--force"):
                ask()


def test_a_triangle_whose_pairs_would_not_fit_is_streamed(con, monkeypatch):
    checked = passes.outcomes(monkeypatch, backend, "check_pairs")
    with triangle(con, 3000) as net:
        assert net.total().total == 3 * 2998
    assert checked


def test_a_forced_plan_stops_when_its_room_runs_out(con, tmp_path):
    with triangle(con, 10_000) as net:
        net.remove("zx")
        with pytest.raises(bjt.TooLarge, match="--force"):
            net.marginals([("x", "z")])
        with pytest.raises(bjt.TooLarge, match="--memory-limit"):
            net.marginals([("x", "z")], force=True)
        paths = con.sql("SELECT count(*) FROM edges r JOIN edges s ON r.b = s.a").fetchall()
        assert [(net.total().total,)] == paths
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 50e6


def test_a_result_that_the_process_cannot_hold_is_refused(con, monkeypatch):
    monkeypatch.setattr(SETTINGS, "most_uncounted_rows", 0)
    monkeypatch.setattr(SETTINGS, "bytes_per_fetched_cell", 1e15)
    with triangle(con, 10) as net:
        with pytest.raises(bjt.TooLarge, match=r"2\.0e\+01 cells.*--into"):
            net.marginals(["x"])
        assert len(net.marginals(["x"], force=True)["x"]) == 10
