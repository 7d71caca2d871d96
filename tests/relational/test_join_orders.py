"""Tables that are connected are never joined without a key."""

import random

import duckdb
import pytest

import bjt_sql as bjt
from bjt_sql.planner.estimates import Estimate
from bjt_sql.planner.join_orders import join_order
from bjt_sql.relational.messages import Messages
from tests.inference import passes
from tests.queries import assert_same_rows
from tests.stored_tables import create_shop

JOIN = """sales JOIN purchases USING (purchase) JOIN customers USING (customer)
    JOIN parts USING (part)"""


def test_a_look_up_keeps_the_rows_and_the_key_of_the_facts():
    line, offer = frozenset(["line"]), frozenset(["part", "supplier"])
    distinct = {"part": 1e4, "supplier": 100}
    lines = Estimate(1e6, distinct | {"line": 1e6}, {offer: 4e4}, frozenset([line]))
    offers = Estimate(4e4, distinct | {"cost": 50}, {offer: 4e4}, frozenset([offer]))
    joined = lines.joined(offers)
    assert joined.rows == 1e6 and joined.has_key(["line"])
    assert offers.grouped(["part", "supplier"]).rows == 4e4


@pytest.mark.parametrize("seed", range(30))
def test_each_join_of_a_connected_schema_shares_a_variable(seed):
    rng, scopes = random.Random(seed), [{0}]
    for new in range(1, rng.randint(3, 9)):
        scopes.append({new, *rng.sample(range(new), rng.randint(1, min(new, 2)))})
    tables = [
        Estimate(
            rows := 10 ** rng.randint(0, 7), {v: min(rows, 10 ** rng.randint(0, 5)) for v in s}
        )
        for s in scopes
    ]

    def variables(order):
        if isinstance(order, int):
            return scopes[order]
        left, right = map(variables, order)
        assert left & right
        return left | right

    target = frozenset(rng.sample(range(len(scopes)), 2))
    assert variables(join_order(tables, target)) == set(range(len(scopes)))


@pytest.mark.parametrize("call", ["marginals", "query", "once"])
def test_small_dimensions_are_not_multiplied_with_each_other(monkeypatch, call):
    con, plans = duckdb.connect(), passes.outcomes(monkeypatch, Messages, "plan")
    shop = create_shop(con)
    text = f"""SELECT brand, segment, season, sum(amount), count(season) FROM {JOIN}
        GROUP BY GROUPING SETS (brand, segment, season)"""
    if call == "marginals":
        with shop.network(con) as net:
            net.marginals(["brand", "segment", ("season", "brand")])
    else:
        explained = bjt.query(con, text, explain=True, once=call == "once")
        found, plain = (con.sql(one).fetchall() for one in (explained, text))
        assert_same_rows([r[:4] for r in found], [r[:4] for r in plain], ordered=False)
    joins = [message.node for plan in plans for message in plan if message.operands]
    assert joins and all(join.keys for join in joins)
