import duckdb
import pytest

import bjt_sql as bjt
from tests.measures.schemas import rows

SHOP = """
CREATE TABLE sales AS SELECT i AS id, i % 4 AS shop, ['web', 'till', 'phone'][i % 3 + 1] AS channel,
    DATE '2026-03-01' + (i // 10)::INT AS day, (i % 7)::DECIMAL(9, 2) AS amount FROM range(40) t(i);
CREATE TABLE shops AS SELECT i AS shop, ['east', 'west'][i % 2 + 1] AS region FROM range(4) t(i)
"""
SALES = {"variables": ["shop", "channel", "day"], "value": "amount"}


@pytest.fixture
def con():
    with duckdb.connect() as connection:
        yield connection.execute(SHOP)


@pytest.fixture
def shop(con):
    """Opens a network in which `sales` has the given promise, and `shops` has `cache`."""
    opened = []

    def open_shop(keep=None, data=None, **promise):
        net = bjt.Network(con, algebra="sum", keep=keep)
        opened.append(net)
        net.add("sales", data, **SALES, **promise)
        net.add("shops", cache=True)
        return net

    yield open_shop
    for net in opened:
        net.close()


@pytest.fixture(params=[[], {"value": "sum(sales.amount)"}], ids=["product", "measure"])
def ask(request, con):
    """Asks for revenue, checks it against DuckDB's own GROUP BY, and returns the result."""

    def ask(net, targets=("region", "channel"), **evidence):
        result = net.marginals(targets, evidence, measures=request.param)
        join = "LEFT JOIN" if request.param else "JOIN"
        where = "".join(f" AND {name} = '{state}'" for name, state in evidence.items())
        for target in targets:
            wanted = f"""SELECT {target}, sum(amount) FROM sales {join} shops USING (shop)
                WHERE true{where} GROUP BY 1 ORDER BY 1"""
            assert rows(result, target) == con.execute(wanted).fetchall()
        return result

    return ask
