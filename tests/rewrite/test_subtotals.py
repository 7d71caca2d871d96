"""Under ROLLUP, CUBE and GROUPING SETS, a subtotal makes exactly its own columns NULL."""

import pytest

import bjt_sql as bjt
from tests.queries import assert_rewritten_alike

JOIN = "FROM orders JOIN visits USING (k)"
SALES = f"""SELECT country, country AS market, d, year(d) AS y, k, visits.k AS visitor, amount
    {JOIN}"""


@pytest.fixture
def con(db):
    return db.execute(f"""
        CREATE TABLE orders AS
            SELECT 1 k, 'DE' country, DATE '2024-01-01' d, 5 amount FROM range(2);
        CREATE TABLE visits AS SELECT 1 k FROM range(3);
        CREATE VIEW sales AS {SALES}""")


@pytest.mark.parametrize(("once", "total"), [(False, 30), (True, 10)])
def test_a_copy_keeps_its_value_where_the_original_is_rolled_up(con, once, total):
    text = "SELECT market, country, sum(amount) FROM sales GROUP BY ROLLUP (1, 2) ORDER BY ALL"
    explained = bjt.query(con, text, explain=True, once=once)
    assert explained.startswith("-- Rewritten")
    expected = [("DE", "DE", total), ("DE", None, total), (None, None, total)]
    assert con.sql(explained).fetchall() == expected


@pytest.mark.sweep(6)
@pytest.mark.parametrize("source", ["sales", f"({SALES}) sales", "(FROM sales) sales"])
@pytest.mark.parametrize(
    "text",
    [
        "SELECT market, country, count(*) FROM {} GROUP BY GROUPING SETS (market, country)",
        "SELECT y, year(d), grouping(y, d), count(*) FROM {} GROUP BY CUBE (y, d)",
        "SELECT y, year(d), count(*) FROM {} GROUP BY y, ROLLUP (year(d))",
        "SELECT k, visitor, sum(k) FROM {} GROUP BY CUBE (k, visitor) HAVING k IS NULL",
        "SELECT count(country) OVER (ORDER BY market) FROM {} GROUP BY ROLLUP (market, country)",
        "SELECT (SELECT max(1) WHERE y > 0), year(d) FROM {} GROUP BY CUBE (y, d)",
        "SELECT market FROM {} GROUP BY CUBE (market, country) ORDER BY country, market LIMIT 2",
    ],
)
def test_columns_that_compute_the_same(con, text, source):
    assert_rewritten_alike(con, text.format(source))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (f"SELECT country p, country q {JOIN} GROUP BY ROLLUP (p, q)", "both as p and as q"),
        (f"SELECT country, country {JOIN} GROUP BY ROLLUP (1, 2)", "both as 1 and as 2"),
        (f"SELECT k {JOIN} GROUP BY GROUPING SETS (k, orders.k)", "both as k and as orders.k"),
        (f"SELECT k::bigint {JOIN} GROUP BY ROLLUP (k, k::BIGINT)", "in two ways"),
        (f"SELECT ifnull(k, 0) {JOIN} GROUP BY ROLLUP (k, coalesce(k, 0))", "in two ways"),
        (f"SELECT k AS c {JOIN} GROUP BY ROLLUP (k // 2, k) HAVING c // 2 = 0", "the alias c"),
        (f"SELECT k + 1 AS b, k AS c, c + 1 {JOIN} GROUP BY CUBE (b, k)", "the alias c"),
        (f"SELECT k ** 2 {JOIN} GROUP BY ROLLUP (k, k ^ 2)", "same meaning"),
        (f"SELECT ARRAY[k] {JOIN} GROUP BY ROLLUP (k, [k])", "same meaning"),
    ],
)
def test_a_group_with_two_names_is_left_to_the_database(con, text, reason):
    first = bjt.query(con, text, explain=True).splitlines()[0]
    assert first.startswith("-- Runs unchanged") and reason in first
