"""Which of the plain and the rewritten query runs. No test depends on how long either takes."""

import json
import re
import threading
import time
from contextlib import nullcontext

import duckdb
import pytest

import bjt_sql as bjt
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.settings import SETTINGS
from tests.queries import assert_same_rows

HOT = "SELECT count(*) n, sum(a.v * b.v) s FROM ev a JOIN ev b USING (u)"


@pytest.fixture
def hot(db):
    """A join of 10^10 rows, which no plain plan gets through. Its hot key comes last."""
    return db.execute("""CREATE TABLE ev AS
        SELECT CASE WHEN i >= 100000 THEN 0 ELSE i + 1 END u, 2 v FROM range(200000) t(i)""")


def test_a_quick_query_is_not_analysed(db, choices, monkeypatch):
    monkeypatch.setattr(DuckDB, "rewriting_seconds", (60, 0))
    monkeypatch.setattr(DuckDB, "plan_estimate", None)
    assert bjt.query(db, "SELECT count(*) FROM range(9) a, range(9) b").iloc[0, 0] == 81
    assert choices() == []


@pytest.mark.parametrize("setup", ["", "BEGIN", "CREATE TEMP VIEW other AS SELECT 1"])
def test_a_hot_key_is_found(hot, choices, setup):
    hot.execute(setup or "SELECT 1")
    assert bjt.query(hot, HOT).iloc[0].tolist() == [10**10 + 10**5, 4 * (10**10 + 10**5)]
    assert choices() == ["rewritten: 1 of its SELECTs"]
    hot.execute("COMMIT" if setup == "BEGIN" else "SELECT 1")


def test_in_a_transaction_the_trial_is_outside_it(db, choices, monkeypatch):
    monkeypatch.setattr(DuckDB, "rewriting_seconds", (60, 0))
    db.execute("CREATE TABLE ev AS SELECT 0 u, 1 v FROM range(9); BEGIN")
    assert bjt.query(db, HOT).iloc[0, 0] == 81 and choices() == []
    db.execute("INSERT INTO ev SELECT 0, 1 FROM range(99991)")
    assert bjt.query(db, HOT).iloc[0, 0] == 10**10


def test_a_plain_query_that_runs_out_of_memory(monkeypatch):
    monkeypatch.setattr(DuckDB, "rewriting_seconds", (60, 0))
    with duckdb.connect(config={"memory_limit": "60MB", "temp_directory": ""}) as con:
        con.execute("CREATE TABLE t AS SELECT 0 k, i FROM range(50000) r(i)")
        text = "SELECT median(a.i + 0 * b.k) FROM t a JOIN t b USING (k)"
        assert bjt.query(con, text).iloc[0, 0] == 24999.5


def test_a_temporary_table_hides_a_stored_one(hot):
    hot.execute("CREATE TEMP TABLE ev AS SELECT 0 u, 3 v FROM range(100000)")
    assert bjt.query(hot, HOT).iloc[0].tolist() == [10**10, 9 * 10**10]


def test_the_callers_own_interrupt_is_not_taken_for_a_time_out(hot, monkeypatch):
    monkeypatch.setattr(DuckDB, "rewriting_seconds", (60, 0))
    threading.Timer(0.3, hot.interrupt).start()
    with pytest.raises(bjt.EngineError, match="Interrupt"):
        bjt.query(hot, HOT)


def test_a_sequence_is_used_once(db, monkeypatch):
    monkeypatch.setattr(DuckDB, "rewriting_seconds", (1e-4, 0))
    db.execute("CREATE SEQUENCE s; CREATE MACRO next() AS nextval('s')")
    assert bjt.query(db, "SELECT max(next()) FROM range(900) a, range(900) b").iloc[0, 0] == 810_000


def test_a_seed_gives_the_same_numbers(db, monkeypatch):
    monkeypatch.setattr(DuckDB, "rewriting_seconds", (1e-3, 0))
    text = "SELECT count(*) FROM range(1500) a, range(1500) b WHERE random() < 0.5 + 0 * a.range"
    db.execute("SET threads = 1")
    expected = db.execute("SELECT setseed(0.5)").execute(text).fetchall()
    assert [(bjt.query(db.execute("SELECT setseed(0.5)"), text).iloc[0, 0],)] == expected


def test_a_large_join_with_a_comparison_gets_no_trial(db, choices, monkeypatch):
    monkeypatch.setattr(DuckDB, "rewriting_seconds", (60, 0))
    db.execute("CREATE TABLE ev AS SELECT i % 2 u, i t FROM range(40000) r(i)")
    text = "SELECT count(*) FROM ev a JOIN ev b ON a.u = b.u AND a.t < b.t"
    assert bjt.query(db, text).iloc[0, 0] == 20000 * 19999
    assert choices() == ["rewritten: 1 of its SELECTs"]


def test_sorting_does_not_pay_for_a_few_rows_a_key(db):
    db.execute("CREATE TABLE ev AS SELECT i // 10 u, i t FROM range(50000) r(i)")
    text = "SELECT count(*) FROM ev a JOIN ev b USING (u)"
    assert bjt.query(db, text, explain=True).startswith("-- Rewritten")
    assert "its join is small" in bjt.query(db, f"{text} WHERE a.t < b.t", explain=True)


@pytest.mark.parametrize("value", ["p * p", "t::INT", "(SELECT 1) * p * p"])
def test_an_error_on_a_row_without_a_match_does_not_stop_the_rewriting(hot, choices, value):
    hot.execute("""CREATE TABLE r AS
        FROM (VALUES (0, 2, '4'), (-1, 100000, 'x'), (0, 2, '4')) t(u, p, t)""")
    text = f"SELECT sum({value} * a.v * b.v) FROM r JOIN ev a USING (u) JOIN ev b USING (u)"
    assert bjt.query(hot, text).iloc[0, 0] == 32 * 10**10
    assert choices()[-1].startswith("rewritten")


def test_an_error_that_another_tables_filter_avoids(db, choices, monkeypatch):
    monkeypatch.setattr(DuckDB, "can_time_out", lambda _: False)
    monkeypatch.setattr(DuckDB, "second_connection", lambda *_: nullcontext())
    db.execute("""CREATE TABLE r AS SELECT 1 k, i, if(i = 0, 'x', '1') t FROM range(500) t(i)""")
    text = "SELECT sum(a.t::INT) FROM r a JOIN r b USING (k) WHERE a.i > b.i"
    assert bjt.query(db, text).iloc[0, 0] == 500 * 499 // 2
    assert choices()[-1].startswith("runs unchanged: rewritten, it failed")


@pytest.fixture
def shop(db, monkeypatch):
    monkeypatch.setattr(SETTINGS, "least_rows_for_semi_joins", 1000)
    return db.execute("""CREATE TABLE c AS SELECT i cust, 'c' || i AS name FROM range(20000) t(i);
        CREATE TABLE o AS SELECT i // 2 cust, i amount FROM range(40000) t(i);
        CREATE TABLE v AS FROM o;
        INSERT INTO o SELECT 7, i FROM range(3000) t(i);
        INSERT INTO v SELECT 7, i FROM range(3000) t(i)""")


def test_a_filter_reaches_the_other_tables(shop):
    text = "SELECT sum(o.amount) FROM o JOIN v USING (cust) JOIN c USING (cust) WHERE name = '{}'"
    assert "(4 joined rows from 5)" in bjt.query(shop, text.format("c8"), explain=True)
    explained = bjt.query(shop, text.format("c7"), explain=True)
    assert explained.startswith("-- Rewritten") and explained.count("'c7'") == 3
    assert shop.sql(explained).fetchall() == shop.sql(text.format("c7")).fetchall()


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("SELECT sum(o.amount) FROM o JOIN v USING (cust) WHERE cust <> 7", "its join is small"),
        ("SELECT sum(o.amount) FROM o JOIN c USING (cust)", "follow keys"),
        ("SELECT sum(o.amount % (v.amount + 1)) FROM o JOIN v USING (cust)", "pairs of rows"),
    ],
)
def test_where_rewriting_would_not_help(shop, text, reason):
    assert re.match(f"-- Runs unchanged: .*{reason}", bjt.query(shop, text, explain=True))


def test_a_funnel_forms_no_pairs(db):
    rows = 30_000
    db.execute(
        f"CREATE TABLE ev AS SELECT 1 u, to_timestamp(i)::TIMESTAMP t FROM range({rows}) r(i)"
    )
    steps = "FROM ev a {0} ev b ON b.u = a.u AND b.t > a.t {0} ev c ON c.u = a.u AND c.t > b.t"
    triples = rows * (rows - 1) * (rows - 2) // 6
    assert bjt.query(db, f"SELECT count(*) {steps.format('JOIN')}").iloc[0, 0] == triples
    text = f"SELECT count(*), count(DISTINCT b.t), count(DISTINCT c.t) {steps.format('LEFT JOIN')}"
    assert bjt.query(db, text).iloc[0].tolist() == [triples + rows, rows - 1, rows - 2]


def test_the_steps_of_a_funnel_meet_in_order_although_most_keys_are_rare(db):
    db.execute("CREATE TABLE ev AS SELECT if(i % 50 = 0, 0, i) u, i t FROM range(900000) r(i)")
    text = """SELECT b.t % 7, count(*) FROM ev a JOIN ev b USING (u) JOIN ev c USING (u)
        WHERE a.t < b.t AND b.t < c.t GROUP BY 1"""
    assert bjt.query(db, text, explain=True).count("running sums") == 2


def test_a_long_run_goes_on_if_rewriting_would_not_help(shop, choices, monkeypatch):
    """It ends only once the other connection has decided."""
    monkeypatch.setattr(DuckDB, "rewriting_seconds", (1e-4, 1e-6))
    monkeypatch.setattr(SETTINGS, "least_rows_to_count_join", 0)
    calls = []

    def slowly(value):
        calls.append(value)
        for _ in range(2000):
            if not choices():
                time.sleep(0.01)
        return value

    shop.create_function("slowly", slowly, ["HUGEINT"], "HUGEINT")
    text = "SELECT slowly(sum(amount)) FROM o JOIN c USING (cust)"
    assert bjt.query(shop, text).iloc[0, 0] == sum(range(40000)) + sum(range(3000))
    assert len(calls) == 1 and choices()[0].startswith("runs unchanged")


def test_a_view_and_a_dbt_model_are_rewritten_inside(hot):
    hot.execute("""CREATE SCHEMA mart;
        CREATE VIEW mart.pairs (x, y) AS
            WITH ev AS (FROM main.ev) SELECT a.v, b.v FROM ev a JOIN ev b USING (u);
        CREATE VIEW mart.total AS SELECT sum(x * y) AS s FROM pairs;
        CREATE TABLE pairs AS SELECT 1 x, 1 y""")
    assert bjt.query(hot, "FROM memory.mart.total").iloc[0, 0] == 4 * (10**10 + 10**5)


def test_an_explained_statement_can_be_sent_again(hot):
    again = f"SELECT sum(n) FROM ({bjt.query(hot, HOT, explain=True)}) p, ev a JOIN ev b USING (u)"
    assert bjt.query(hot, again).iloc[0, 0] == (10**10 + 10**5) ** 2


def test_the_shapes_that_analysts_write(corpus):
    folder = corpus / "stackexchange"
    expected = json.loads((folder / "shapes.expected.json").read_text())
    with duckdb.connect() as con:
        for file in folder.glob("*.parquet"):
            con.read_parquet(str(file)).create(file.stem)
        shapes = re.findall(r"-- (\w+):[^\n]*\n(.*?);", (folder / "shapes.sql").read_text(), re.S)
        assert len(shapes) == len(expected)
        for name, text in shapes:
            found = bjt.query(con, text).astype(object)
            rows = found.where(found.notna(), None).to_numpy().tolist()
            assert_same_rows(rows, expected[name]["rows"], ordered=True)
