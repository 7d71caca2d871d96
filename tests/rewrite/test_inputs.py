"""What DuckDB's users type: any query that reads, parameters, frames, readers, and `into`."""

import datetime as dt
from decimal import Decimal

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bjt_sql as bjt

PAIRS = "SELECT count(*) n FROM orders JOIN visits USING (k)"
MANY = pa.table({"k": [1] * 100_000, "unused": [0] * 100_000})


@pytest.fixture
def con(db):
    return db.execute("""CREATE TABLE a AS
        SELECT 1 k, 'p' c, i x, DATE '2024-01-01' + i::INT d, 'ann' AS user FROM range(3) t(i)""")


@pytest.mark.parametrize(
    "text",
    [
        "PIVOT a ON c USING sum(x) GROUP BY k;",
        "FROM (PIVOT a ON c USING count(*) GROUP BY k)",
        "UNPIVOT (SELECT k, x FROM a) ON k, x",
        "VALUES (1), (2)",
        "FROM a SELECT x -- delete",
        "TABLE a",
        "DESCRIBE a",
        "SHOW TABLES",
        "SELECT 'update' AS \"insert\", x, x FROM a",
        "SELECT count(*) FROM a JOIN a b USING (k) WHERE a.user NOT IN (SELECT 'bob')",
    ],
)
def test_any_query_that_reads(con, text):
    pd.testing.assert_frame_equal(bjt.query(con, text), con.sql(text).df(), check_dtype=False)
    assert con.sql(bjt.query(con, text, explain=True)).fetchall() == con.sql(text).fetchall()


@pytest.mark.parametrize(
    "text",
    [
        "CREATE TABLE z AS PIVOT a ON c USING sum(x)",
        "INSERT INTO a SELECT a.* FROM a, (PIVOT a ON c USING sum(x))",
        "WITH z AS (DELETE FROM a RETURNING *) PIVOT z ON c USING sum(x)",
        "FROM (WITH z AS (UPDATE a SET x = 9 RETURNING *) FROM z)",
        "EXPLAIN ANALYZE DELETE FROM a",
        "ALTER TABLE a ADD z DOUBLE DEFAULT random()",
        "SET threads = 1",
    ],
)
def test_nothing_that_writes(con, text):
    before = con.sql("FROM a, (SHOW TABLES)").fetchall()
    with pytest.raises(bjt.InputError, match="only reads"):
        bjt.query(con, text)
    assert con.sql("FROM a, (SHOW TABLES)").fetchall() == before


def test_types_that_duckdbs_own_frame_lacks(con):
    text = f"SELECT TIMETZ '01:00:00+02', {2**128 - 1}::UHUGEINT, 1::BIGNUM"
    assert [tuple(bjt.query(con, text).iloc[0])] == con.sql(text).fetchall()


def test_a_column_called_user(con):
    text = "SELECT count(*) FROM (SELECT k FROM a) JOIN a USING (k) WHERE user IN (SELECT 'ann')"
    assert con.sql(explained := bjt.query(con, text, explain=True)).fetchall() == [(9,)]
    assert explained.startswith("-- Rewritten")


def test_a_macro_that_hides_an_aggregate(con):
    con.execute("CREATE MACRO sum(v) AS max(v)")
    explained = bjt.query(con, "SELECT count(*) FROM a JOIN a b USING (k)", explain=True)
    assert explained.startswith("-- Runs unchanged") and "macro" in explained


@pytest.mark.parametrize(
    ("condition", "values"),
    [
        ("a.x > ? AND b.c = ?", [0, "p"]),
        ("a.x > $2 AND b.c <> $1 AND b.x >= $2", ["'); DROP TABLE a; --", Decimal("0.5")]),
        ("a.d >= $Day AND b.d < $text", {"day": dt.date(2024, 1, 2), "text": "2024-01-03"}),
        ("a.x IN ? AND b.x * ? < 0.3 AND ? IS NULL AND '?' = '?'", [[0, 2], 0.1 + 0.2, None]),
    ],
)
def test_parameters(con, condition, values):
    text = f"SELECT count(*), sum(a.x) FROM a JOIN a b USING (k) WHERE {condition}"
    expected = con.execute(text, values).fetchall()
    assert list(bjt.query(con, text, parameters=values).itertuples(index=False)) == expected
    explained = bjt.query(con, text, parameters=values, explain=True)
    assert con.sql(explained).fetchall() == expected
    bjt.query(con, text, parameters=values, into="kept")
    assert con.sql("FROM kept").fetchall() == expected


def test_parameters_in_a_rewritten_query(db):
    db.from_arrow(MANY).create("t")
    text = "SELECT sum(a.k * ?) FROM t a JOIN t b USING (k) WHERE b.k = ? LIMIT ?"
    assert bjt.query(db, text, parameters=[2, 1, 5]).to_dict("list") == {
        "sum((a.k * $1))": [2 * 10**10]
    }


@pytest.mark.parametrize("values", [None, [1, 2], {"y": 1}, "1"])
def test_parameters_that_do_not_fit(con, values):
    with pytest.raises(bjt.InputError, match=r"(?i)parameter"):
        bjt.query(con, "SELECT $x", parameters=values)


def test_frames_by_their_variables(db, tmp_path):
    orders, visits = MANY.to_pandas(), pl.DataFrame(MANY).lazy()  # noqa: F841
    text = pd.DataFrame({"k": [5]})  # noqa: F841
    assert bjt.query(db, PAIRS).iloc[0, 0] == 10**10
    assert bjt.query(db, "FROM text").iloc[0, 0] == 5
    duckdb.connect(file := tmp_path / "d.duckdb").execute("CREATE TABLE text AS SELECT 6").close()
    assert bjt.query(file, f"SELECT * FROM text, ({PAIRS})").iloc[0].tolist() == [6, 10**10]
    with pytest.raises(bjt.InputError, match="does not exist"):
        bjt.query(db, "FROM statement")


@pytest.mark.parametrize("is_registered", [False, True])
def test_readers_are_read_once(db, is_registered):
    orders, visits = MANY, MANY.to_reader()  # noqa: F841
    if is_registered:
        db.register("visits", visits)
    assert "stream" in bjt.query(db, PAIRS, explain=True)
    assert bjt.query(db, PAIRS).iloc[0, 0] == 10**10
    assert not db.sql("FROM duckdb_tables()").fetchall()


def test_the_session_and_relations_of_a_dbt_model(con):
    class Session:
        def __getattr__(self, name):
            return getattr(con, name)

    orders = visits = con.sql("FROM memory.main.a")  # noqa: F841
    assert bjt.query(Session(), PAIRS).iloc[0, 0] == 9


def test_into(con):
    con.from_arrow(MANY).create("t")
    text = "SELECT k, count(*) n FROM t a JOIN t b USING (k) GROUP BY k;"
    for _ in range(2):
        assert bjt.query(con, text, into="mart.pairs") is None
        assert con.sql("FROM mart.pairs").fetchall() == [(1, 10**10)]
    bjt.query(con, "PIVOT a ON c USING sum(x) GROUP BY k", into="wide")
    assert con.sql("SELECT p FROM wide").fetchall() == [(3,)]
    assert len(con.sql("FROM duckdb_tables()").fetchall()) == 4


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("FROM v", "also an input"),
        ("SELECT 1 k, 2 K", "two columns"),
        ("SELECT 1 k, 'p' c, error('no') x", "no"),
    ],
)
def test_into_loses_nothing(con, text, message):
    con.execute("CREATE VIEW v AS FROM a" if "v" in text else "SELECT 1")
    with pytest.raises(bjt.InputError, match=message):
        bjt.query(con, text, into="a")
    assert len(con.sql("FROM a").fetchall()) == 3


def test_the_commands_options(cli, tmp_path):
    with duckdb.connect(file := tmp_path / "dev.duckdb") as con:
        con.execute("CREATE TABLE o AS FROM (VALUES (1, '007'), (2, '7'), (3, '7')) t(x, code)")
    text = 'SELECT sum(x) s, sum(x) s FROM "dev"."main"."o" WHERE x > $low AND code = $code'
    for code, total in ("007", 1), ("'7'", 5):
        found = cli(
            "query", file, text, "--param", "low=0.5", "--param", f"code={code}", "--format", "json"
        )
        assert found.json == {"columns": ["s", "s"], "rows": [[total, total]]}
    cli("query", file, "-- A model.\nSELECT ? + 1 AS two", "--param", "1=1", "--into", "kept")
    assert bjt.query(file, "FROM kept").iloc[0, 0] == 2
    with pytest.raises(bjt.InputError, match="folder is only read"):
        bjt.query(tmp_path, "SELECT 1", into="kept")
