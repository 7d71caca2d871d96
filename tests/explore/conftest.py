import duckdb
import pytest

import bjt_sql as bjt
from tests.networks import DATASETS

SALES = """CREATE TABLE sales AS SELECT i % 7 AS shop, ['web', 'till', NULL][i % 3 + 1] AS channel,
    'item ' || (i % 30) AS item, DATE '2025-01-01' + (i * 7 % 400)::INT AS day,
    CASE WHEN i % 50 > 0 THEN (i * 37 % 1000) / 7 END AS kilos,
    (i % 11 - 2)::DECIMAL(9, 2) AS amount FROM range(3000) t(i);
CREATE TABLE shops AS SELECT i AS shop, ['east', 'west'][i % 2 + 1] AS region FROM range(7) t(i)"""
MANIFEST = """database = "shop.duckdb"
keys = ["shop"]
[valuations.sales]
table = "sales"
variables = ["shop", "channel", "item", "day", "kilos"]
[valuations.shops]
table = "shops"
[measures]
shops = "count(shops.*)"
sales = "count(sales.*)"
revenue = "sum(sales.amount)"
items = "count(DISTINCT sales.item)"
"""


@pytest.fixture
def manifest(write):
    path = write("network.toml", MANIFEST)
    with duckdb.connect(path.with_name("shop.duckdb")) as con:
        con.execute(SALES)
    return path


@pytest.fixture
def shop(manifest):
    with bjt.open(manifest) as net:
        yield net


@pytest.fixture
def clinic():
    with bjt.open(DATASETS / "chest_clinic") as net:
        yield net
