"""DuckDB's files and catalogs, as sources and as destinations."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pytest

import bjt_sql as bjt
from tests.networks import values

CASES = "CREATE TABLE cases AS SELECT 1 AS id, 'b1' AS B"


@pytest.fixture
def store(n, tmp_path):
    n.save(path := tmp_path / "shop.duckdb")
    with duckdb.connect(path) as con:
        con.execute(CASES)
    return path


@pytest.mark.slow
def test_the_model_the_cases_and_the_scores_share_a_file(cli, store, tmp_path):
    words = "score", store, "cases", "-t", "A", "--database", store
    assert cli(*words, "-o", tmp_path / "o.csv").status == 0
    for into in "scores", "shop.scores", "shop.main.scores", "memory.scores":
        assert cli(*words, "--into", into).status == 0
    for into in "a", "shop.B", "bjt_catalog.states", "shop.cases":
        outcome = cli(*words, "--into", into)
        assert (outcome.status, "also an input" in outcome.err) == (2, True)
    for database in [], ["--database", store]:
        assert cli("marginals", store, *database, "--into", "main").status == 2
        assert cli("marginals", store, *database, "--into", "results").status == 0
        assert cli("marginals", store, *database, "--html", store).status == 2
    assert cli("fit", store, "cases", "--database", store, "-o", tmp_path / "f.bif").status == 0
    with duckdb.connect(store) as con:
        for table in "scores", "memory.scores":
            assert con.sql(f"SELECT A_a0 FROM {table}").fetchall() == [(pytest.approx(27 / 41),)]


@pytest.mark.parametrize("how", ["connected", "read-only", "attached"])
def test_a_store_that_the_callers_connection_has_open(store, how):
    with duckdb.connect(
        ":memory:" if how == "attached" else store, read_only=how == "read-only"
    ) as con:
        if how == "attached":
            con.execute(f"ATTACH '{store}' AS shop")
        with bjt.open(store, connection=con) as net:
            assert len(net.score("shop.cases", ["A"])) == 1
            with pytest.raises(bjt.InputError, match="also an input"):
                net.score("shop.cases", ["A"], into="shop.a")
            if how != "read-only":
                assert net.score("shop.cases", ["A"], into="shop.scores").ok == 1
                net.marginals(into="shop.results")


def test_a_manifests_table_is_spared(cli, write, tmp_path):
    with duckdb.connect(path := tmp_path / "d.duckdb") as con:
        con.execute(
            f"{CASES}; CREATE TABLE t AS SELECT 'a0' AS A, 'b1' AS B; CREATE VIEW v AS FROM d.t"
        )
    manifest = write("m.toml", 'database = "d.duckdb"\n[valuations.v]\ntable = "v"')
    words = "score", manifest, "cases", "-t", "A", "--database", path, "--into"
    assert "also an input" in cli(*words, "t").err
    assert cli(*words, "scores").status == 0


def test_names_mean_what_they_mean_in_duckdb(n_bif):
    with duckdb.connect() as con, bjt.open(n_bif, connection=con) as net:
        con.execute(f"""{CASES}; ATTACH ':memory:' AS other; ATTACH ':memory:' AS "a.b";
            CREATE SCHEMA s; CREATE SCHEMA s.nested; CREATE TEMP TABLE t4 (x INT)""")
        for into in "other.t1", "other.new.t2", '"a.b"."t 3"', "t4", "temp.t5", "s.nested.t6":
            net.score("cases", ["A"], into=into)
        net.marginals(["A"], into="other")
        net.marginals(["B"], into="other.new")
        found = con.sql("""SELECT database_name || '/' || schema_name || '/' || table_name
            FROM duckdb_tables() WHERE column_count > 1 AND table_name <> 'cases'""")
        assert {name for (name,) in found.fetchall()} == {
            "other/main/t1",
            "other/new/t2",
            "a.b/main/t 3",
            "memory/main/t4",
            "temp/main/t5",
            "memory/nested/t6",
            "other/main/A",
            "other/new/B",
        }
        con.execute("CREATE SCHEMA other")
        with pytest.raises(bjt.InputError, match="both a catalog and a schema"):
            net.score("cases", ["A"], into="other.t1")


@pytest.mark.parametrize(
    ("view", "message"),
    [
        ("FROM all_cases()", "also an input"),
        ("SELECT first_case() AS B", "also an input"),
        ("FROM query_table('cases')", "also an input"),
        ("FROM json_execute_serialized_sql(json_serialize_sql('FROM cases'))", "may be an input"),
    ],
)
def test_what_macros_read_is_spared(n_bif, view, message):
    with duckdb.connect() as con, bjt.open(n_bif, connection=con) as net:
        con.execute(f"""{CASES}; CREATE MACRO all_cases() AS TABLE FROM cases;
            CREATE MACRO first_case() AS (SELECT min(B) FROM cases); CREATE VIEW v AS {view}""")
        for cases in "v", con.table("v").filter("B <> ''"):
            with pytest.raises(bjt.InputError, match=message):
                net.score(cases, ["A"], into="cases")


@pytest.mark.slow
def test_two_commands_at_once_into_one_file(store):
    words = [sys.executable, "-m", "bjt_sql", "score", store, "cases", "-t", "A"]
    jobs = [subprocess.Popen([*words, "--database", store, "--into", "scores"]) for _ in range(3)]
    assert [job.wait() for job in jobs] == [0, 0, 0]
    assert len(bjt.query(store, "FROM scores")) == 1


@pytest.mark.slow
def test_threads_open_one_store_at_once(store):
    def job(number):
        with bjt.open(store) as net:
            net.marginals(into=f"results_{number}")
            return values(net.marginals(), "A")

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(job, range(6))) == [pytest.approx([0.3, 0.7])] * 6


def test_a_new_table_does_not_change_what_a_view_reads(n_bif):
    with duckdb.connect() as con, bjt.open(n_bif, connection=con) as net:
        con.execute(f"{CASES}; CREATE SCHEMA s; CREATE VIEW s.today AS FROM cases")
        with pytest.raises(bjt.InputError, match=r"view memory\.s\.today would read it"):
            net.score("s.today", ["A"], into="s.cases")
        net.score("s.today", ["A"], into=" s . scores ")
        con.execute("CREATE VIEW s.report AS FROM scores; COMMENT ON COLUMN s.scores.id IS 'ours'")
        with pytest.raises(bjt.InputError, match="its comments, view report"):
            net.score("s.today", ["A"], into="s.scores", impute=True)
        con.execute("DROP TABLE s.scores")
        net.score("s.today", ["A"], into="s.scores", impute=True)
        assert len(con.sql("FROM s.report")) == 1


def test_a_rerun_keeps_a_columns_compression():
    with duckdb.connect() as con:
        con.execute("CREATE TABLE t (a INTEGER USING COMPRESSION rle)")
        bjt.query(con, "SELECT 1 AS a", into="t")
        with pytest.raises(bjt.InputError, match="storage settings"):
            bjt.query(con, "SELECT 1 AS b", into="t")
