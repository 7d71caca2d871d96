import duckdb
import pyarrow.parquet as pq
import pytest

import bjt_sql as bjt
from bjt_sql import resources

SHOP = resources.folder("datasets") / "shop"
MEASURES = "--measure", "revenue=sum(orders.amount)", "--measure", "visits=count(visits.*)"


def test_the_shop_example_shows_its_true_revenue(cli):
    ((revenue,),) = duckdb.connect().read_csv(f"{SHOP}/orders.csv").sum("amount").fetchall()
    assert cli("marginals", SHOP, "--format", "json").json["total"] == pytest.approx(revenue)


def test_json(cli):
    assert cli("marginals", SHOP, "region", *MEASURES, "--top", 1, "--format", "json").json == {
        "algebra": "sum",
        "total": 1950.43,
        "totals": {"revenue": 1950.43, "visits": 120},
        "measures": ["revenue", "visits"],
        "marginals": [{"variables": ["region"], "rows": [["east", 1549.91, 79]]}],
    }


@pytest.mark.parametrize(
    ("words", "head"),
    [
        (["marginals", SHOP, "region"], "variable,state,revenue,visits\nregion,east,1549.91,79"),
        (["marginals", SHOP, "region,category"], "region,category,revenue,visits\neast,books,"),
        (["total", SHOP], "revenue,visits\n1950.43,120\n"),
    ],
)
def test_csv_and_parquet(cli, tmp_path, words, head):
    assert cli(*words, *MEASURES, "--format", "csv").out.startswith(head)
    assert cli(*words, *MEASURES, "-o", tmp_path / "o.parquet").status == 0
    assert pq.read_table(tmp_path / "o.parquet").column_names == head.split()[0].split(",")


def test_a_measure_may_be_called_like_a_column_of_the_output(cli):
    out = cli("marginals", SHOP, "region", "--measure", "state=count(visits.*)", "--format", "csv")
    assert out.out.startswith("variable,state_2,state\nregion,east,79")


def test_an_empty_measure_asks_for_the_product(cli):
    joined = bjt.query(SHOP, "SELECT sum(amount) FROM orders JOIN visits USING (customer)")
    found = cli("total", SHOP, "--measure", "", "--format", "json").json
    assert found["total"] == pytest.approx(float(joined.iloc[0, 0]))


def test_sql_without_a_name_is_refused(cli):
    out = cli("total", SHOP, "--measure", "count(*) FILTER (WHERE orders.category = 'toys')")
    assert out.status == 2
    assert "NAME=SQL" in out.err


def test_the_page_and_the_notebook_show_every_measure_as_text(tmp_path):
    measures = {"<b>": "sum(orders.amount)", "last": "max(visits.channel) || '<i>'"}
    with bjt.open(SHOP) as net:
        result = net.marginals(["region"], measures=measures, html=tmp_path / "p.html")
    page = (tmp_path / "p.html").read_text()
    for html in page, result._repr_html_():
        assert all(part in html for part in ["&lt;b&gt;", "search&lt;i&gt;", "1549.91"])
        assert "<b>" not in html
        assert "<i>" not in html
    assert "1950.43" in page


def test_into_spares_a_table_that_only_a_measure_reads():
    con = duckdb.connect().execute("""
        CREATE SCHEMA out; CREATE TABLE out.g AS SELECT 5 AS rate;
        CREATE TABLE t AS SELECT 'a' AS g;
        CREATE VIEW v AS SELECT g, (SELECT max(rate) FROM out.g) AS rate FROM t""")
    with bjt.Network(con, algebra="sum") as net:
        net.add("v", variables=["g"])
        with pytest.raises(bjt.InputError, match="is also an input"):
            net.marginals(measures={"m": "sum(v.rate)"}, into="out")
    assert con.sql("FROM out.g").fetchall() == [(5,)]
