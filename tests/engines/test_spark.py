"""DataFrames, sessions and the catalog in memory."""

import math
import os
import subprocess
import sys
import textwrap

import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.engines.base import Engine
from tests import forms
from tests.engines.conftest import require
from tests.networks import as_dict, naive_bayes_text, random_cases

ROWS = (
    "SELECT * FROM VALUES (1, 'b1', array(1)), (2, NULL, array()), (3, 'b7', NULL) v(id, B, `x y`)"
)


@pytest.fixture
def session(spark):
    before = spark.temporary_tables()
    yield spark.connection
    assert spark.temporary_tables() == before


@pytest.mark.parametrize("circuit", [True, False])
@pytest.mark.parametrize("connected", [True, False])
def test_a_frame_gives_a_frame_and_stays_off_the_driver(
    session, n_bif, monkeypatch, connected, circuit
):
    from bjt_sql.engines.spark import Spark

    if not circuit:
        monkeypatch.setattr(Engine, "most_gates", -1)
    fetched, fetch = [], Spark.fetch
    monkeypatch.setattr(Spark, "fetch", lambda *a: fetched.append(fetch(*a)) or fetched[-1])
    cases = session.sql(ROWS).cache()
    with bjt.open(n_bif, connection=session if connected else None) as net:
        scored = net.score(cases, ["A"])
    assert all(len(table) <= 1 for table in fetched)
    assert cases.storageLevel.useMemory
    cases.unpersist()
    assert type(scored) is type(cases)
    rows = scored.orderBy("id").collect()
    assert [row["x y"] for row in rows] == [[1], [], None]
    assert [row.A_a0 or math.nan for row in rows] == pytest.approx(
        [27 / 41, 0.3, math.nan], nan_ok=True
    )
    assert rows[2].status == "unknown state: B=b7"


def test_a_wide_frame_of_few_cases_is_scored_here(session, write, monkeypatch):
    ran = forms.watch(monkeypatch)
    with bjt.open(write("m.bif", naive_bayes_text(2, 300))) as net:
        cases = random_cases(net, [f"o{n}" for n in range(300)], 2)
        scored = net.score(session.createDataFrame(cases), ["y"]).toArrow().to_pandas()
        forms.assert_equal_to_marginals(net, cases, scored, ["y"])
    assert ran == ["batches"]


def test_a_frame_is_fitted(session, n):
    cases = session.sql("SELECT * FROM VALUES ('a0', 'b1'), ('a1', 'b0'), ('a1', NULL) v(A, B)")
    with n.fit(cases) as fitted:
        joint = as_dict(fitted.marginals([("A", "B")])["A", "B"])
    assert joint == pytest.approx({("a0", "b1"): 1 / 3, ("a1", "b0"): 2 / 3})


def test_a_frame_is_not_computed_unless_it_is_strict(session, n):
    n.score(session.sql("SELECT raise_error('computed') || 'b1' AS B FROM range(1)"), ["A"])
    with pytest.raises(bjt.InputError, match="B=b7"):
        n.score(session.sql(ROWS), ["A"], strict=True)


def test_a_frame_into_a_table_and_a_file(session, n, tmp_path):
    for _ in range(2):
        cases = session.createDataFrame([(1, "b1")], "id INT, B STRING")
        assert n.score(cases, ["A"], into="framed") == bjt.Scored(1, 0, 0)
    n.score(session.sql(ROWS), ["A"], output=tmp_path / "o.parquet")
    assert len(pd.read_parquet(tmp_path / "o.parquet")) == 3
    table = session.table("framed").selectExpr("id", "'b1' AS B")
    files = table.inputFiles()[0].rpartition("/")[0]
    by_path = session.read.parquet(files).selectExpr("id", "'b1' AS B")
    for cases in table, by_path, table.rdd.toDF(table.schema):
        with pytest.raises(bjt.InputError, match="an input"):
            n.score(cases, ["A"], into="framed")
    session.sql("DROP TABLE framed")


@pytest.mark.parametrize("connected", [True, False])
def test_a_frame_as_a_valuation(session, connected):
    with bjt.Network(session if connected else None) as net:
        net.add("f", session.sql("SELECT * FROM VALUES ('x', 1.0), ('y', 3.0) v(X, value)"))
        assert as_dict(net.marginals()["X"]) == {("x",): 0.25, ("y",): 0.75}


def test_a_setting_that_changes_what_sql_means_is_refused(session, n_bif):
    session.conf.set(name := "spark.sql.parser.escapedStringLiterals", "true")
    try:
        with bjt.open(n_bif, connection=session) as net, pytest.raises(bjt.InputError, match=name):
            net.total()
    finally:
        session.conf.unset(name)


def run_alone(folder, *words):
    """A process has one Spark context."""
    require("spark")
    environment = {**os.environ, "SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "localhost"}
    return subprocess.run(
        [sys.executable, *words], cwd=folder, env=environment, capture_output=True, text=True
    )


def test_into_can_be_run_again_and_says_that_the_catalog_will_not_last(n_bif, write, tmp_path):
    words = "-m", "bjt_sql", "score", n_bif, "c.csv", "-t", "A", "--database", "spark:local[1]"
    for state in "b0", "b1":
        write("c.csv", f"B\n{state}\n")
        done = run_alone(tmp_path, *words, "--into", "nightly.scores")
        assert done.returncode == 0, done.stderr
        assert "warning: Spark's catalog is in memory" in done.stderr
    folder = tmp_path / "spark-warehouse" / "nightly.db" / "scores"
    assert pd.read_parquet(folder)["A_a0"].tolist() == pytest.approx([27 / 41])


def test_a_folder_that_is_not_ours_is_left_alone(session, n_bif, spark):
    (folder := spark.temp_tables.parent / "warehouse" / "theirs").mkdir(parents=True)
    (folder / "data").write_text("kept")
    with (
        bjt.open(n_bif, connection=session) as net,
        pytest.raises(bjt.InputError, match="in its way"),
    ):
        net.score(pd.DataFrame({"B": ["b1"]}), ["A"], into="theirs")
    assert (folder / "data").read_text() == "kept"


def test_only_a_session_that_we_started_is_stopped_and_only_by_its_last_user(tmp_path):
    program = """
        from concurrent.futures import ThreadPoolExecutor
        from pyspark import SparkContext
        from pyspark.sql import SparkSession
        import bjt_sql as bjt

        def ask():
            return ThreadPoolExecutor(1).submit(bjt.query, "spark:local[1]", "SELECT 1").result()

        first, second = bjt.Network("spark:local[1]"), bjt.Network("spark:local[1]")
        first.close()
        ask()
        second.add("t", query="SELECT 1 AS x")
        second.total()
        second.close()
        assert SparkContext._active_spark_context is None
        context = SparkContext("local[1]")
        ask()
        session = SparkSession(context)
        ask()
        assert session.range(3).count() == 3
    """
    done = run_alone(tmp_path, "-c", textwrap.dedent(program))
    assert done.returncode == 0, done.stderr


def test_tables_whose_names_differ_only_in_case(spark):
    spark.run("SET spark.sql.caseSensitive = true", "CREATE SCHEMA cased")
    try:
        bjt.query(spark.connection, "SELECT 1 AS a", into="cased.scores")
        for _ in range(2):
            bjt.query(spark.connection, "SELECT a + 1 AS a FROM cased.scores", into="cased.Scores")
        rows = [spark.rows(f"TABLE cased.{name}") for name in ("scores", "Scores")]
        assert rows == [[(1,)], [(2,)]]
    finally:
        spark.run("DROP SCHEMA cased CASCADE", "SET spark.sql.caseSensitive = false")


@pytest.mark.parametrize("how", ["USING json", "USING parquet OPTIONS (compression 'gzip')"])
def test_a_tables_storage_settings_are_not_lost(spark, how):
    spark.run(f"CREATE TABLE tuned (a INT) {how}")
    bjt.query(spark.connection, "SELECT 1 AS a", into="tuned")
    with pytest.raises(bjt.InputError, match="storage settings"):
        bjt.query(spark.connection, "SELECT 1 AS b", into="tuned")
    spark.run("DROP TABLE tuned")


def test_the_file_of_a_dataframe_is_spared(spark, n, tmp_path):
    pd.DataFrame({"B": ["b1"]}).to_parquet(path := tmp_path / "my cases.parquet")
    with pytest.raises(bjt.InputError, match="also an input"):
        n.score(spark.connection.read.parquet(str(path)), ["A"], output=path)
