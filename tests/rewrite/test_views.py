"""A view is merged although the database prints its SQL otherwise than it was typed."""

import pytest

import bjt_sql as bjt
from tests.queries import assert_rewritten_alike


@pytest.mark.sweep(4)
@pytest.mark.parametrize(
    "cell",
    [
        "year(d) + month(d) + quarter(d)",
        "left(g, 1) || right(g, 1) || replace(g, 'D', 'x')",
        "if(amount > 0, 1, 0) + nullif(amount, 0)",
        "position('E' IN g)",
        "(k, amount) = (1, 10)",
        "MAP {'a': amount}['a']",
        "amount = ANY (l)",
        "list_transform(l, lambda x: x + k)",
        "[x + 1 FOR x IN l IF x > 1]",
        "ARRAY(SELECT 1)",
        "(SELECT max(year(d)) FROM orders)",
        '"add one"(amount)',
    ],
)
def test_other_spellings(db, cell):
    db.execute(f"""
        CREATE TABLE orders AS
            SELECT 1 k, 'DE' g, DATE '2024-01-01' d, [1, 2] l, 10 amount FROM range(2);
        CREATE TABLE visits AS SELECT 1 k FROM range(3);
        CREATE MACRO "add one"(v) AS v + 1;
        CREATE VIEW sales AS SELECT {cell} AS y, amount FROM orders JOIN visits USING (k)""")
    text = "SELECT y, sum(amount) AS total FROM sales GROUP BY y"
    assert_rewritten_alike(db, text)
    assert bjt.query(db, text, once=True)["total"].tolist() == [20]


def test_a_view_over_a_file(db, tmp_path):
    db.execute(f"""
        COPY (SELECT 1 k, 10 amount FROM range(2)) TO '{tmp_path}/orders.parquet';
        CREATE TABLE visits AS SELECT 1 k FROM range(3);
        CREATE VIEW sales AS FROM '{tmp_path}/orders.parquet' o JOIN visits USING (k)""")
    assert_rewritten_alike(db, "SELECT k, sum(amount) AS total FROM sales GROUP BY k")
