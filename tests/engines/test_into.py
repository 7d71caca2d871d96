"""`--into` on every engine: what a name means, what is spared, and what a rerun keeps."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.scoring.routes import Route


@pytest.fixture
def computes_nothing(monkeypatch):
    return lambda: monkeypatch.setattr(Route, "queries", None)


def in_full(db, name):
    return {"duckdb": "d", "postgres": "postgres", "spark": "spark_catalog"}[db.name] + f".{name}"


def quoted(db, name):
    return f"`{name}`" if db.name == "spark" else f'"{name}"'


def test_the_cases_are_spared_however_they_are_reached(db, net, computes_nothing):
    db.run(
        "CREATE VIEW today AS SELECT * FROM cases WHERE id = 1",
        "CREATE VIEW o.nested AS SELECT * FROM w.today",
        "CREATE VIEW o.nothing AS SELECT * FROM w.cases WHERE 1 = 0",
        "CREATE VIEW o.counted AS SELECT 'b1' AS b WHERE (SELECT count(*) FROM w.cases) > 0",
    )
    computes_nothing()
    spellings = ["cases", "CASES", "w.cases", in_full(db, "w.cases"), f"W.{quoted(db, 'cases')}"]
    pairs = [(cases, "cases") for cases in [*spellings, "o.nested", "o.nothing", "o.counted"]]
    for cases, into in [*pairs, *(("today", into) for into in spellings)]:
        with pytest.raises(bjt.InputError, match="also an input"):
            net.score(cases, ["A"], into=into)
    with pytest.raises(bjt.InputError, match="is a view"):
        net.score("cases", ["A"], into="today")
    assert sorted(db.rows("SELECT * FROM cases")) == [(1, "b1"), (2, "b0")]


@pytest.mark.parametrize(
    "how",
    [
        {"data": "w.x"},
        {"query": "WITH t AS (SELECT * FROM x) SELECT * FROM t"},
        {"data": "o.y", "variables": ["x", "b"], "value": "(SELECT max(value) FROM w.x)"},
    ],
)
def test_the_models_tables_are_spared(db, how):
    rows = "SELECT * FROM (VALUES ('x0', 'b0', 1), ('x1', 'b1', 3)) v(x, b, value)"
    db.run(f"CREATE TABLE x AS {rows}", f"CREATE TABLE o.y AS {rows}")
    with bjt.Network(db.connection) as net:
        net.add("t", **how)
        for schema in "w", in_full(db, "w"):
            with pytest.raises(bjt.InputError, match="input, of valuation 't'"):
                net.marginals(["x"], into=schema)
        with pytest.raises(bjt.InputError, match="input, of valuation 't'"):
            net.score("cases", ["x"], into="x")
        assert net.marginals(["x"], into=in_full(db, "o")).tables == {"x": in_full(db, "o.x")}
    assert len(db.rows("SELECT b FROM x")) == len(db.rows("SELECT value FROM o.x")) == 2


def test_a_namesake_elsewhere_is_no_input(db, net):
    for into in "o.cases", in_full(db, "o.cases"):
        assert net.score("cases", ["A"], into=into).ok == 2
    assert len(db.rows("SELECT status FROM o.cases")) == 2
    with pytest.raises(bjt.InputError, match="nowhere"):
        net.score("cases", ["A"], into="nowhere.o.cases")


def test_a_rerun_keeps_views_or_says_what_is_in_the_way(db, net, computes_nothing):
    net.score("cases", ["A"], into="scores")
    net.score("cases", ["A"], into="scores", impute=True)  # Nothing is in the way yet.
    db.run("CREATE VIEW report AS SELECT id FROM scores", "INSERT INTO cases VALUES (3, 'b1')")
    assert net.score("cases", ["A"], into="scores", impute=True).ok == 3
    assert sorted(db.rows("SELECT * FROM report")) == [(1,), (2,), (3,)]
    db.run("INSERT INTO cases VALUES (4, 'b7')")
    with pytest.raises(bjt.InputError, match="b7"):
        net.score("cases", ["A"], into="scores", impute=True, strict=True)
    computes_nothing()
    with pytest.raises(bjt.InputError, match=r"'b' would go.*view report"):
        net.score("cases", ["A"], into="scores")
    assert len(db.rows("SELECT * FROM report")) == 3


@pytest.mark.parametrize("algebra", ["probability", "sum", "boolean"])
def test_a_rerun_of_marginals_keeps_them_too(db, algebra):
    with bjt.Network(db.connection, algebra=algebra) as net:
        net.add("cases")
        net.marginals(["b"], into="o")
        db.run("CREATE VIEW o.report AS SELECT * FROM o.b")
        net.marginals(["b"], {"id": 1}, into="o")
    assert db.rows("SELECT * FROM o.report") == [("b1", 1)]


def test_a_rerun_from_a_frame_keeps_indexes(db, net):
    if db.name == "spark":
        pytest.skip("Spark has no indexes")
    frame = pd.DataFrame({"id": [1, 2], "at": pd.to_datetime(["2020-01-01", None]), "B": "b1"})
    net.score(frame, ["A"], into="scores")
    db.run("CREATE UNIQUE INDEX by_id ON scores (id)")
    assert net.score(frame, ["A"], into="scores").ok == 2
    with pytest.raises(bjt.InputError, match="index by_id"):
        net.score(frame.astype({"id": str}), ["A"], into="scores")
    with pytest.raises(bjt.InputError, match=r"(?i)duplicate key"):
        net.score(frame.assign(id=7), ["A"], into="scores")
    assert sorted(db.rows("SELECT id FROM scores")) == [(1,), (2,)]


def test_a_table_that_others_refer_to_is_not_emptied(db, net):
    if db.name == "spark":
        pytest.skip("Spark has no foreign keys")
    shape = '"A_a0" FLOAT8, "A_a1" FLOAT8, "predicted_A" TEXT, log_likelihood FLOAT8, status TEXT'
    db.run(
        f"CREATE TABLE scores (id INT PRIMARY KEY, {shape})",
        "CREATE TABLE notes (id INT REFERENCES scores (id))",
    )
    with pytest.raises(bjt.InputError, match="foreign key of notes"):
        net.score("cases", ["A"], into="scores")
    db.run("DROP TABLE notes")


def test_jobs_at_once_into_one_new_table(db, n_bif):
    count = 2 if db.name == "spark" else 4
    barrier = threading.Barrier(count)

    def job(_):
        connection = db.connection.cursor() if db.name == "duckdb" else db.address
        with bjt.open(n_bif, connection=connection) as net:
            for _ in range(2):  # The second time, it is there.
                barrier.wait(120)
                assert net.score("w.cases", ["A"], into="fresh.scores").ok == 2

    with ThreadPoolExecutor(count) as pool:
        list(pool.map(job, range(count)))
    assert sorted(db.rows("SELECT id FROM fresh.scores")) == [(1,), (2,)]
    db.run("DROP SCHEMA fresh CASCADE")
