"""The caller's DuckDB connection: its transaction, its unfinished results and its settings."""

import math
import random
import threading

import duckdb
import pandas as pd
import pyarrow.parquet as pq
import pytest

import bjt_sql as bjt
from tests.networks import N_BIF, as_dict, values
from tests.queries import assert_same_rows, random_query, random_schema

TABLES = """CREATE TABLE mine (x INT);
    CREATE TABLE o AS SELECT i % 10 AS k, '1' AS s, 1::HUGEINT AS h FROM range(1000) t(i)
        UNION ALL SELECT 99, 'oops', repeat('9', 38)::HUGEINT FROM range(2);
    CREATE TABLE v AS SELECT i % 10 AS k, 'a' AS ch FROM range(1000) t(i);
    CREATE VIEW cast_o AS SELECT k, s::INT AS n FROM o WHERE k < 50;
    CREATE VIEW plain_o AS SELECT k, s FROM o WHERE k < 50;
    CREATE TABLE cases AS SELECT 1 AS id, 'b1' AS B, true AS flag, uuid() AS u, [1] AS list"""


@pytest.fixture
def con():
    with duckdb.connect() as con:
        yield con.execute(TABLES)


@pytest.fixture
def busy(con):
    """In a transaction that has work to lose."""
    yield con.execute("BEGIN; INSERT INTO mine VALUES (1); INSERT INTO v VALUES (0, 'new')")
    assert con.execute("COMMIT; FROM mine").fetchall() == [(1,)]


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("sum(s::INT) FROM o JOIN v USING (k)", "fails on some row of o"),
        ("count(*) FROM o JOIN v USING (k) GROUP BY ch, s::INT", "fails on some row of o"),
        ("count(*) FROM o JOIN v ON CASE WHEN o.k < 50 THEN s::INT END = v.k", None),
        ("sum(n) FROM cast_o JOIN v USING (k)", "cast_o computes"),
        ("sum(n) FROM (SELECT k, k + 1 AS n FROM o) c JOIN v USING (k)", "c computes"),
        ("sum(s::INT + (SELECT 1 FROM mine)) FROM o JOIN v USING (k)", "might fail"),
        ("sum(h) FROM o JOIN v USING (k)", "overflow"),
        ("sum(s::INT) FROM o JOIN v USING (k) WHERE s <> 'oops'", None),
        ("sum(s::INT) FROM plain_o JOIN v USING (k)", None),
        ("count(*) FROM o JOIN v USING (k) WHERE o.k IN (SELECT k FROM v)", None),
    ],
)
def test_a_query_is_rewritten_only_if_it_cannot_fail(busy, text, reason):
    text = f"SELECT ch, {text}{'' if 'GROUP' in text else ' GROUP BY ch'} ORDER BY ALL"
    explained = bjt.query(busy, text, explain=True).partition("\n")[0]
    assert reason in explained if reason else explained.startswith("-- Rewritten"), explained
    assert bjt.query(busy, text).to_numpy().tolist() == list(map(list, busy.sql(text).fetchall()))


def test_a_count_beyond_64_bits(busy):
    joins = " ".join(f"JOIN t t{n} USING (k)" for n in range(4))
    busy.register("t", pd.DataFrame({"k": [1] * 10_000}))
    assert bjt.query(busy, f"SELECT count(*) FROM t {joins}").iloc[0, 0] == 10**20


@pytest.mark.slow
def test_random_queries(busy):
    rng, rewritten = random.Random(0), 0
    for statement in random_schema(rng, "r", "VARCHAR"):
        busy.execute(statement)
    for _ in range(15):
        text, ordered = random_query(rng, "r")
        explained = bjt.query(busy, text, explain=True)
        rewritten += explained.startswith("-- Rewritten")
        assert_same_rows(busy.sql(explained).fetchall(), busy.sql(text).fetchall(), ordered=ordered)
    assert rewritten > 10


@pytest.mark.parametrize("algebra", ["probability", "sum"])
@pytest.mark.parametrize(
    "how", [{"data": "nowhere"}, {"data": "o", "value": "s::INT"}, {"data": "o", "value": "s + 1"}]
)
def test_a_bad_valuation(busy, algebra, how):
    with bjt.Network(busy, algebra=algebra) as net, pytest.raises(bjt.InputError):
        net.add("t", **how)
        net.marginals(["k"])


def test_a_sum_that_overflows_and_one_that_only_might(busy):
    with bjt.Network(busy, algebra="sum") as net:
        net.add("o", variables=["k"], value="h // 100::HUGEINT")
        net.add("v", variables=["k"])
        with pytest.warns(bjt.InputWarning, match="drops rows of 'o'"):
            assert net.total().total == 0  # The large values meet no row.
        with pytest.raises(bjt.InputError, match="no state"):
            net.total({"k": "x"})
        for state in 1e60, "1.00000000000000000000000000000000001":
            assert net.marginals(["k"], {"k": state})["k"].empty
        net.replace("v", query="SELECT 99 AS k FROM range(100)")
        with pytest.raises(bjt.TooLarge, match="38 digits"):
            net.total()


def test_a_damaged_file(busy, n_bif, tmp_path):
    frame = pd.DataFrame({"B": ["b0", "b1"] * 500, "value": range(1000)})
    frame.to_parquet(path := tmp_path / "c.parquet")
    data = path.read_bytes()
    path.write_bytes(data[:4] + b"\xff" * 200 + data[204:])
    with bjt.open(n_bif, connection=busy) as net:
        with pytest.raises(bjt.BjtError):
            net.score(path, ["A"], into="scores")
        net.add("damaged", path)
        with pytest.raises(bjt.BjtError):
            net.marginals(into="results")


def test_what_into_refuses(busy, n_bif):
    with bjt.open(n_bif, connection=busy) as net:
        for into in "cases", "plain_o", "no.such.place", "temp.other.t", "pg_catalog.t":
            with pytest.raises(bjt.InputError):
                net.score("cases", ["A"], into=into)
        net.score("cases", ["A"], into="scores")


def test_a_query_that_fails_by_itself_says_what_became_of_the_transaction(con):
    with pytest.raises(bjt.InputError, match="aborted your transaction"):
        bjt.query(con.execute("BEGIN"), "SELECT sum(s::INT) FROM o")
    with pytest.raises(bjt.InputError) as caught:
        bjt.query(con.execute("ROLLBACK"), "SELECT sum(s::INT) FROM o")
    assert "aborted" not in str(caught.value)


def test_an_unfinished_fetch(con, n_bif):
    def unfinished():
        con.execute("FROM range(100000)").fetchone()
        return con

    assert bjt.query(unfinished(), "SELECT count(*) FROM o JOIN v USING (k)").iloc[0, 0] == 100_000
    relation = con.table("cases")
    with bjt.open(n_bif, connection=unfinished()) as net:
        net.marginals()
        assert con.fetchone() == (1,)  # A model file has no need of the connection.
        for cases in "cases", relation:
            unfinished()
            assert len(net.score(cases, ["A"])) == 1
        unfinished()
        net.marginals(into="results")
        net.add("v")
        unfinished()
        assert len(net.marginals()["k"]) == 10


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    "setting",
    [
        "arrow_lossless_conversion = true",
        "SESSION arrow_lossless_conversion = true",
        "arrow_output_version = '1.4'; SET arrow_output_list_view = true",
        "GLOBAL default_collation = 'nocase'",
        "GLOBAL default_order = 'DESC'",
        "GLOBAL integer_division = true; SET GLOBAL ieee_floating_point_ops = false",
        "GLOBAL preserve_identifier_case = false; SET preserve_insertion_order = false",
        "explain_output = 'optimized_only'",
        "lock_configuration = true",
    ],
)
def test_settings_change_no_answer_and_stay_as_they_are(con, tmp_path, setting):
    con.execute(f"SET {setting}")
    before = con.sql("FROM duckdb_settings()").fetchall()
    with bjt.Network(con) as net:
        net.add("t", pd.DataFrame({"A": [1, 2, 2], "B": ["B1", "b1", "b0"], "p": [1.0, 1, 2]}))
        assert values(net.marginals(), "B") == pytest.approx([0.25, 0.5, 0.25])
        assert net.score("cases", ["A"])["A_2"].tolist() == [1]
        for name in "o.csv", "o.parquet":
            net.score("cases", ["A"], output=tmp_path / name)
        assert pq.read_table(tmp_path / "o.parquet")["flag"].to_pylist() == [True]
        for _ in range(2):
            assert net.score("cases", ["A"], into="scores").ok == 1
        with pytest.raises(bjt.InputError, match="also an input"):
            net.score(con.sql("SELECT ch AS B FROM v"), ["A"], into="v")
    with bjt.Network(con, algebra="sum") as net:
        net.add("v")
        assert list(as_dict(net.marginals()["k"]).items()) == [((k,), 100) for k in range(10)]
    assert math.isclose(bjt.query(con, "SELECT sum(k) FROM o JOIN v USING (k)").iloc[0, 0], 450_000)
    assert con.sql("FROM duckdb_settings()").fetchall() == before


@pytest.mark.parametrize("setting", ["default_collation = ''", "default_collation = 'nocase'"])
def test_states_are_matched_by_their_text_under_any_collation(con, write, setting):
    con.execute(f"""SET {setting}; CREATE TABLE t (g VARCHAR COLLATE NOCASE, k INT, p INT);
        INSERT INTO t VALUES ('a', 1, 1), ('A', 2, 2), ('a', 2, 3), ('b', 1, 4)""")

    def both_ways(net, name, evidence=None):
        found = as_dict(net.marginals([name], evidence)[name])
        net.marginals([name], evidence, into="r")
        assert as_dict(con.sql(f"FROM r.{name}").df()) == pytest.approx(found)
        return found

    with bjt.Network(con) as net:
        net.add("t")
        assert both_ways(net, "g") == pytest.approx({("A",): 0.2, ("a",): 0.4, ("b",): 0.4})
        assert both_ways(net, "k", {"g": "a"}) == pytest.approx({(1,): 0.25, (2,): 0.75})
        with pytest.warns(bjt.InputWarning, match="misspelt"):
            assert net.fit("t", edges=[("k", "g")]).variables["g"] == ("A", "a", "b")
    with bjt.open(write("n.bif", N_BIF.replace("a1", "A0")), connection=con) as net:
        assert both_ways(net, "A") == pytest.approx({("a0",): 0.3, ("A0",): 0.7})
        assert both_ways(net, "B", {"A": {"a0": 1, "A0": 2}})["b1",] == pytest.approx(0.55 / 1.7)


@pytest.mark.parametrize("kind", ["frame", "file"])
def test_cases_from_outside_go_into_the_transaction(busy, n_bif, write, kind):
    cases = (
        pd.DataFrame({"B": ["b1"] * 3}) if kind == "frame" else write("c.csv", "B\nb1\nb1\nb0\n")
    )
    with bjt.open(n_bif, connection=busy) as net:
        for _ in range(2):
            assert net.score(cases, ["A"], into="scores").ok == 3


def test_locked_settings_do_not_blind_the_guard(con, n_bif):
    con.execute("CREATE VIEW today AS SELECT id, B FROM cases; SET lock_configuration = true")
    with bjt.open(n_bif, connection=con.execute("BEGIN")) as net:
        for _ in range(2):
            net.score("today", ["A"], into="scores")
        with pytest.raises(bjt.InputError, match="also an input"):
            net.score("today", ["A"], into="cases")
    assert len(con.execute("COMMIT; FROM scores").fetchall()) == 1


@pytest.mark.slow
@pytest.mark.parametrize("before", ["DROP TABLE scores", "DELETE FROM scores", "FROM scores"])
def test_a_job_waits_for_another_connections_transaction(con, n_bif, before):
    with bjt.open(n_bif, connection=con) as one, bjt.open(n_bif, connection=con.cursor()) as other:
        cases = pd.DataFrame({"B": ["b1"] * 5})
        one.score(cases, ["A"], into="scores")
        con.execute(f"{before}; BEGIN")
        one.score(cases, ["A"], into="scores")
        (commit := threading.Timer(1.5, con.commit)).start()
        other.score(cases[:2], ["A"], into="scores")
        commit.join()
    assert len(con.sql("FROM scores")) == 2


def test_values_that_python_lacks_are_carried_as_text(con, n_bif, tmp_path):
    con.execute("""CREATE TABLE odd AS SELECT 'b1' AS B, 'infinity'::DATE AS d, '24:00'::TIME AS t,
        '-infinity'::TIMESTAMP AS s, union_value(n := 1) AS u, INTERVAL 1 MONTH AS i""")
    with bjt.open(n_bif, connection=con) as net:
        frame = net.score("odd", ["A"])
        for name in "o.csv", "o.parquet":
            net.score("odd", ["A"], output=tmp_path / name)
    expected = ["infinity", "24:00:00", "-infinity", "1"]
    assert frame.iloc[0, :4].tolist() == expected
    assert pd.read_csv(tmp_path / "o.csv", dtype=str).iloc[0, :4].tolist() == expected
    stored = con.execute(
        "SELECT d::TEXT, i::INTERVAL::TEXT FROM read_parquet(?)", [f"{tmp_path}/o.parquet"]
    )
    assert stored.fetchall() == [("infinity", "1 month")]
    assert bjt.query(con, "SELECT d FROM odd")["d"].tolist() == ["infinity"]
