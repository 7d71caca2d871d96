"""`query` gives what DuckDB gives."""

import json
import random
import re
from decimal import Decimal

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from tests.queries import assert_rewritten_alike, assert_same_rows, random_query, random_schema


@pytest.fixture
def con():
    with duckdb.connect() as connection:
        for statement in random_schema(random.Random(1)):
            connection.execute(statement)
        yield connection


@pytest.mark.sweep(1)
@pytest.mark.parametrize("seed", range(25))
def test_random_queries(seed):
    rng = random.Random(seed)
    with duckdb.connect() as con:
        for statement in random_schema(rng):
            con.execute(statement)
        for turn in range(6):
            text, ordered = random_query(rng)
            explained = bjt.query(con, text, explain=True)
            assert_rewritten_alike(con, text, ordered=ordered)
            if turn == 5:  # The statement holds for other data too.
                con.execute(f"DELETE FROM t{rng.randrange(2)}; DELETE FROM t2")
                assert_same_rows(
                    *(con.sql(q).fetchall() for q in (explained, text)), ordered=ordered
                )


JOIN = "FROM t0 a JOIN t1 b ON a.k = b.k"


@pytest.mark.parametrize(
    "text",
    [
        "SELECT j, count(*) FROM t0 JOIN t1 USING (j, g) JOIN t2 USING (j) GROUP BY j ORDER BY j",
        (
            f"SELECT a.x + 1 AS y, count(*) AS n {JOIN} WHERE y > 0 GROUP BY y HAVING n > "
            "1 ORDER BY -y"
        ),
        f"SELECT a.g, sum(a.x) AS x, 2 * count() {JOIN} GROUP BY A.G ORDER BY x, a.g",
        f"SELECT upper(a.g) || b.g, max(b.x) {JOIN} GROUP BY a.g, b.g ORDER BY ALL",
        f"SELECT b.g {JOIN} GROUP BY b.g ORDER BY sum(a.x) DESC, 1 LIMIT 2 OFFSET 1",
        f"SELECT DISTINCT a.x + b.x {JOIN} ORDER BY a.x + b.x",
        f"SELECT sum(a.d / (abs(b.x) + 1)), sum(a.x > 0), min(a.x) FILTER (a.j = 1) {JOIN}",
        f"SELECT 'all', count(*) / (SELECT count(*) FROM t2) {JOIN} GROUP BY ALL",
        (
            f"SELECT count(*), sum(a.x), avg(b.f), min(a.g) {JOIN} WHERE a.x > 1 AND (a.x "
            "< 3 OR false)"
        ),
        "SELECT count(*) FROM t0 a, t1 b, t2 c WHERE a.j + 1 = b.j + 1 AND b.j::VARCHAR = c.j",
        "SELECT count(*) FROM t0 a, t1 b WHERE a.j = b.j AND a.x = b.j + 1 AND a.k = b.j",
        f"SELECT a.g, a.j, count(*) {JOIN} GROUP BY a.g, GROUPING SETS (a.j, a.j, ()) ORDER BY ALL",
        f'SELECT count(*) AS "bjt_rows; --", count(*) AS "a""b" {JOIN} WHERE len(a.g) = 1 -- end',
        "SELECT count(*) FROM t0 a LEFT JOIN t1 b ON a.k = b.k",
        "SELECT count(*), sum(x) FROM t0 NATURAL JOIN (SELECT j, 1 AS one FROM t1)",
        "SELECT j, count(*) FROM t0 RIGHT JOIN t1 USING (j) GROUP BY j ORDER BY j",
        "SELECT count(*), sum(c.x) FROM t0 a LEFT JOIN (t1 b JOIN t2 c ON b.j = c.j) ON a.k = b.k",
        f"SELECT a.g, sum(count(*)) OVER () {JOIN} GROUP BY 1 ORDER BY 1",
        f"SELECT a.g, count(*) n {JOIN} GROUP BY 1 QUALIFY rank() OVER (ORDER BY n) = 1 ORDER BY 1",
        f"SELECT a.g, lag(sum(a.x)) OVER w {JOIN} GROUP BY 1 WINDOW w AS (ORDER BY a.g) ORDER BY 1",
        f"SELECT a.* EXCLUDE (f), count(*) {JOIN} GROUP BY ALL ORDER BY ALL",
        f"SELECT sum(a.x ^ 2), arg_max(a.x, a.x), approx_count_distinct(b.x) {JOIN}",
        f"SELECT ((a.x) + (1)), count(*) {JOIN} GROUP BY (A.x + 1) ORDER BY 1",
        f"SELECT a.x - (b.x - 1), a.x - b.x - 1, count(*) {JOIN} GROUP BY ALL ORDER BY ALL",
        f"SELECT count(*), max(main.t2.x) {JOIN} JOIN main.t2 ON t2.j = b.j",
        f"SELECT max(a.x + b.x), sum(a.f::FLOAT * b.x), count(DISTINCT a.x), median(b.d) {JOIN}",
        f"SELECT a.j, (SELECT count(*) FROM t2 WHERE t2.j = a.j) {JOIN} GROUP BY 1 ORDER BY 1",
        f"SELECT 1 + 1, a.x NOT IN (1, 2) FROM t0 a, (SELECT count(*) {JOIN}) ORDER BY ALL",
        f"WITH t0 AS (SELECT a.x, b.j {JOIN}), t1 AS (FROM t0) SELECT sum(x) FROM t1",
        f"WITH p(u, v) AS (SELECT a.x, b.x {JOIN}) SELECT u, sum(v) FROM p GROUP BY 1 ORDER BY 1",
        f"WITH p AS (SELECT * {JOIN}) SELECT sum(x * x_1) FROM p",
        (
            "WITH RECURSIVE r(j) AS (SELECT 0 UNION ALL SELECT j + 1 FROM r WHERE j < 3) "
            f"SELECT count(*) {JOIN} JOIN r ON r.j >= a.j"
        ),
        "FROM t0 a JOIN t1 b USING (j) SELECT j, count(*) GROUP BY ALL ORDER BY ALL",
        f"(SELECT count(*) {JOIN}) UNION ALL (SELECT sum(a.x) {JOIN}) ORDER BY 1",
        f"SELECT count(*) {JOIN} WHERE list_any_value(list_filter([a.x], lambda v: v > 0)) > 1;",
    ],
)
def test_forms_that_are_rewritten(con, text):
    assert_rewritten_alike(con, text, ordered=True)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("SELECT count(*) FROM t0 a FULL JOIN t1 b ON a.k = b.k", "FULL join"),
        ("SELECT count(*) FROM t0 a ASOF JOIN t1 b ON a.j = b.j AND a.x > b.x", "ASOF join"),
        ("SELECT count(*) FROM t0 a POSITIONAL JOIN t1 b", "POSITIONAL join"),
        (
            "SELECT count(*) FROM t0 a JOIN t1 b NEAREST 1 BY DISTANCE abs(a.x - b.x)",
            "NEAREST|sqlglot",
        ),
        ("SELECT count(*) FROM t0 a SEMI JOIN t1 b ON a.k = b.k", "single table"),
        (f"SELECT count(*) {JOIN} WHERE random() < 2", "volatile"),
        (f"SELECT count(*) {JOIN} WHERE a.x < (SELECT 9 + random())", "volatile"),
        (f"SELECT count(*) {JOIN} WHERE coin(a.x)", "macro"),
        (f"SELECT bit_xor(a.x) {JOIN}", "cannot be built"),
        (f"SELECT max(a.x, 3) {JOIN}", "cannot be built"),
        (f"SELECT sum(x) FROM (SELECT a.x {JOIN} QUALIFY rank() OVER () = 1)", "single table"),
        (f"SELECT a.x, skewness(a.x), count(*) {JOIN} GROUP BY 1", "an aggregate"),
        (f"SELECT DISTINCT weighted_avg(a.x, b.x) {JOIN}", "an aggregate"),
        (f"SELECT to_json(struct_pack(a.x)), count(*) {JOIN} GROUP BY a.x", "not known to be safe"),
        (f"SELECT sum((1 / (a.x - a.x)) * b.x) IS NULL {JOIN}", "infinite"),
        (f"SELECT a.x {JOIN}", "every row"),
        (f"SELECT sum(a.x) OVER () {JOIN}", "every row"),
        (f"SELECT DISTINCT unnest([a.x, 1]), unnest([b.x, 2]) {JOIN}", "set-returning"),
        (f"SELECT (DATE '2024-01-02'::TIMESTAMP_S)::VARCHAR, count(*) {JOIN}", "same meaning"),
        ("SELECT count(*) FROM t0 a, (SELECT a.x AS y FROM t1) b", "refers to another"),
        ("SELECT count(*) FROM t0 JOIN (SELECT DISTINCT j FROM t1) USING (j)", "follow keys"),
        ("SELECT stddev(x) FROM t0", "no tables"),
        ("SELECT 1 UNION ALL SELECT 2", "no tables"),
    ],
)
def test_what_runs_unchanged_says_why(con, text, reason):
    con.execute("CREATE MACRO coin(x) AS random() < 2")
    first, rest = bjt.query(con, text, explain=True).split("\n", 1)
    assert re.match(f"-- Runs unchanged: .*{reason}", first)
    unchecked = "-- A join may repeat the rows of an aggregate that could not be checked.\n"
    assert re.sub(r"-- The join repeats.*\n", "", rest).removeprefix(unchecked).strip() == text
    assert len(bjt.query(con, text)) == len(con.sql(text).fetchall())


@pytest.mark.parametrize(
    "text",
    [
        f"SELECT count(*) FROM ((SELECT 1 {JOIN}) LIMIT 2), t2",
        f"SELECT count(*) FROM (((SELECT 1 {JOIN})) OFFSET 2), t2",
        f"WITH p AS ((SELECT 1 {JOIN}) LIMIT 2) SELECT count(*) FROM p, t2",
    ],
)
def test_a_limit_after_brackets_is_kept(con, text):
    explained = bjt.query(con, text, explain=True)
    assert con.sql(explained).fetchall() == con.sql(text).fetchall()


def test_a_collation_is_respected(con):
    con.execute(
        "CREATE TABLE n (g VARCHAR COLLATE NOCASE); INSERT INTO n VALUES ('A'), ('a'), ('a')"
    )
    text = (
        "SELECT count(*) FROM n, t0 a, (SELECT upper(g) g FROM t1) b WHERE n.g = a.g AND a.g = b.g"
    )
    assert bjt.query(con, text).iloc[0, 0] == con.sql(text).fetchall()[0][0]


def test_a_collation_that_the_query_does_not_meet(con):
    con.execute("CREATE TABLE m (g VARCHAR COLLATE NOCASE, k INT)")
    con.execute("INSERT INTO m SELECT g, k FROM t0")
    assert_rewritten_alike(con, f"SELECT a.g, count(*) {JOIN} GROUP BY 1")
    assert_rewritten_alike(con, "SELECT count(*) FROM m a JOIN m b USING (k)")


def test_an_expression_may_fail_on_a_row_that_the_join_drops(con):
    con.execute("CREATE TABLE s AS FROM (VALUES (1, '2'), (1, '3'), (9, 'x')) v(j, t)")
    text = "SELECT sum(s.t::INT) FROM s JOIN t0 USING (j)"
    assert bjt.query(con, text).iloc[0, 0] == con.sql(text).fetchall()[0][0]


@pytest.mark.parametrize(
    "text",
    [
        "DELETE FROM t0",
        "SELECT 1; DELETE FROM t0",
        "WITH x AS (DELETE FROM t0 RETURNING *) SELECT * FROM x",
        "COPY t0 TO 'out.csv'",
        "SELECT nothing FROM t0",
        "SELECT FROM WHERE",
        "",
    ],
)
def test_only_a_single_select_is_accepted(con, text):
    before = con.sql("FROM t0").fetchall()
    with pytest.raises(bjt.InputError):
        bjt.query(con, text)
    assert con.sql("FROM t0").fetchall() == before


@pytest.fixture
def big():
    with duckdb.connect() as con:
        con.execute("CREATE TABLE t AS SELECT 1 k, i % 2 g, 0.01 price FROM range(100000) r(i)")
        yield con


def test_a_self_join_of_ten_billion_rows(big):
    found = bjt.query(big, "SELECT a.g, b.g, count(*) n FROM t a JOIN t b USING (k) GROUP BY ALL")
    assert found["n"].tolist() == [2_500_000_000] * 4


def joined(count):
    return "t t0 " + " ".join(f"JOIN t t{n} USING (k)" for n in range(1, count))


def test_counts_and_decimals_are_exact_or_an_error(big):
    text = f"SELECT count(*), sum(t0.price) FROM {joined(5)}"
    assert bjt.query(big, text).iloc[0].tolist() == [10**25, Decimal(10**23)]
    assert big.sql(bjt.query(big, text, explain=True)).fetchall() == [(10**25, Decimal(10**23))]
    with pytest.raises(bjt.TooLarge, match="Overflow"):
        bjt.query(big, f"SELECT count(*) FROM {joined(8)}")


def test_a_frame_has_duckdbs_types_but_rounds_nothing(con):
    text = f"SELECT a.g, count(*), avg(a.f), DATE '2020-01-01' {JOIN} GROUP BY 1 ORDER BY 1"
    pd.testing.assert_frame_equal(bjt.query(con, text), con.sql(text).df())
    found = bjt.query(
        con, f'SELECT sum(a.x) x, sum(a.d) d, sum(a.x) FILTER (false) AS "n.n" {JOIN}'
    )
    assert found["x"].dtype == "int64"
    assert isinstance(found["d"][0], Decimal)
    assert pd.isna(found["n.n"][0])


def test_the_command_reads_a_folder_and_leaves_a_file_unchanged(cli, write, tmp_path):
    write("f/o.csv", "c;code;day;price\n1;007;2024-01-31;0,10\n1;007;2024-02-01;1.000,25\n")
    write("f/v.tsv", "c\n1\n1\n1\n")
    text = "SELECT code, max(day) AS day, sum(price) AS s FROM o JOIN v USING (c) GROUP BY 1"
    out = cli("query", tmp_path / "f", text, "--format", "json").out
    assert out == '{"columns": ["code", "day", "s"], "rows": [["007", "2024-02-01", 3001.05]]}\n'
    with duckdb.connect(file := tmp_path / "d.duckdb") as con:
        con.execute("CREATE TABLE t AS SELECT 1 k FROM range(3)")
    before = file.read_bytes()
    assert (
        cli("query", file, f"SELECT count(*) n FROM {joined(3)}", "--format", "csv").out
        == "n\n27\n"
    )
    assert file.read_bytes() == before


@pytest.mark.parametrize(
    "name", "key_join null_groups three_way many_marginals chain cycle empty".split()
)
def test_stack_exchange(corpus, cli, name):
    folder = corpus / "stackexchange"
    text = re.search(rf"-- {name}:.*?;", (folder / "queries.sql").read_text(), re.S)[0]
    expected = json.loads((folder / "expected.json").read_text())[name]
    found = cli("query", folder, "--format", "json", "--", text).json
    assert found["columns"] == expected["columns"]
    assert_same_rows(found["rows"], expected["rows"], ordered=name == "chain")
    if name != "empty":
        assert bjt.query(folder, text, explain=True).startswith("-- Rewritten") == (
            name != "key_join"
        )
