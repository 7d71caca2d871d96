"""The warnings for a product under `sum`, against plain SQL."""

import random
import re
import warnings

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.settings import SETTINGS
from tests.stored_tables import assert_plain_sql_agrees, avoid_the_core, create_shop

EVIDENCE = [{}, {"mode": "m1"}, {"segment": "s1"}, {"brand": ["b1", "b2"]}, {"customer": 7}]
FAULTS = [
    "UPDATE sales SET part = NULL WHERE rowid % 97 = {}",
    "UPDATE sales SET purchase = -1 WHERE rowid % 89 = {}",
    "UPDATE purchases SET customer = NULL WHERE purchase % 83 = {}",
    "DELETE FROM customers WHERE customer % 20 = {}",
    "DELETE FROM parts WHERE part % 50 = {}",
    "INSERT INTO parts FROM parts WHERE part % 50 = {} + 20",
]


def said(ask):
    """Return the answer, and the warnings that came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return ask(), [str(w.message) for w in caught if w.category is bjt.InputWarning]


def dropped(messages):
    counts = re.findall(r"([\d,]+) with no match", " ".join(messages))
    return sum(int(count.replace(",", "")) for count in counts)


def warnings_of(tables, evidence=None, **options):
    """Return the warnings for a total. Each table is "columns: rows"; `options` are for `add`."""
    net = bjt.Network(duckdb.connect(), algebra="sum")
    for name, text in tables.items():
        columns, rows = text.split(":")
        net.add(name, query=f"SELECT * FROM (VALUES {rows}) t({columns})", **options.get(name, {}))
    return said(lambda: net.total(evidence))[1]


@pytest.fixture(params=["small", "large", "paper's form", "transaction"])
def con(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(SETTINGS, "most_rows_to_match", 0)
        monkeypatch.setattr(SETTINGS, "least_rows_for_enums", 0)
    elif request.param == "paper's form":
        avoid_the_core(monkeypatch)
    with duckdb.connect() as connection:
        yield connection.begin() if request.param == "transaction" else connection


@pytest.mark.parametrize("evidence", EVIDENCE)
def test_a_clean_schema_gives_no_warning(con, evidence):
    schema = create_shop(con, 2000)  # Some purchases have no sale, which is no fault.
    schema.network(con).marginals(["brand", "season"], evidence)


@pytest.mark.sweep(3)
@pytest.mark.parametrize("seed", range(10))
def test_dropped_rows_are_those_that_only_an_outer_join_keeps(con, seed):
    rng, schema, evidence = random.Random(seed), create_shop(con, 4000), EVIDENCE[seed % 5]
    for fault in rng.sample(FAULTS, 3):
        con.execute(fault.format(rng.randrange(8, 20)))
    result, messages = said(lambda: schema.network(con).marginals(["season"], evidence))
    where = "".join(
        f" AND {name} IN {states if isinstance(states, list) else [states]}"
        for name, states in evidence.items()
    )
    join = f"""FROM sales {{0}} purchases USING (purchase) {{0}} customers USING (customer)
        {{0}} parts USING (part) WHERE true {where}"""
    (outer,), (inner,) = (
        con.sql(f"SELECT count(DISTINCT sales.rowid) {join.format(how)}").fetchall()[0]
        for how in ("LEFT JOIN", "JOIN")
    )
    assert dropped(messages) == outer - inner
    assert_plain_sql_agrees(
        schema, result, [("season",)], evidence, lambda q: con.sql(q).fetchall()
    )


@pytest.mark.parametrize("key", ["NULL", "-1", "499"])
@pytest.mark.parametrize("sales", [2000, 4000])  # The fewer are grouped before they are joined.
def test_one_late_orphan_is_found_in_a_large_table(monkeypatch, key, sales):
    monkeypatch.setattr(SETTINGS, "most_rows_to_match", 0)
    monkeypatch.setattr(SETTINGS, "sampled_rows_to_match", 10)
    schema = create_shop(con := duckdb.connect(), sales)
    con.execute(f"INSERT INTO sales VALUES (1, {key}, 'm1', 5)")
    link = r"drops rows of 'sales': 1 with .* to 'parts' on 'part'.*sum\(sales.amount\)"
    with pytest.warns(bjt.InputWarning, match=link):
        schema.network(con).marginals(["brand"], into="report")


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
def test_frames_and_files(tmp_path, form):
    sales = pd.DataFrame({"k": ["a", None, "z"], "Amount": [1, 2, 4]})
    dim = pd.DataFrame({"k": ["a"], "Weight": [3]})
    net = bjt.Network(algebra="sum")
    for name, data, value in (
        ("sales", sales, "Amount"),
        ("dim", dim, None),
        ("far", {"j": [1]}, None),
    ):
        source = pd.DataFrame(data)
        if form != "frame":
            source = tmp_path / f"{name}.{form}"
            getattr(pd.DataFrame(data), f"to_{form}")(source, index=False)
        net.add(name, source, value=value)
    for ask in net.total, net.marginals:
        unlinked, factor = said(ask)[1]
        assert "links 'sales', 'dim' to 'far'" in unlinked and "'Weight' multiplies" in factor
    net.remove("far")
    net.replace("dim", dim, variables=["k"])
    assert dropped(said(net.total)[1]) == dropped(said(net.marginals)[1]) == 2


@pytest.mark.parametrize("names", [("p", "p", "p"), ("p", "value", "prob"), ("weight",) * 3])
def test_a_models_factors_may_be_sparse_and_independent(names):
    tables = {"f": "a, {}: (1, 2), (2, 3)", "g": "a, b, {}: (1, 1, 2)", "h": "c, {}: (1, 2)"}
    assert not warnings_of({t: tables[t].format(n) for t, n in zip(tables, names, strict=True)})


AMOUNT = {"sales": {"value": "amount"}}


def test_a_repeat_does_not_hide_a_drop():
    tables = {"sales": "k, amount: (1, 5), (2, 5)", "dim": "k, a: (1, 'x'), (1, 'y')"}
    assert dropped(warnings_of(tables, **AMOUNT)) == 1


def test_evidence_on_a_key_neither_unlinks_nor_hides_an_orphan():
    tables = {"sales": "k, amount: (1, 5), (2, 5)", "dim": "k, a: (1, 'x')"}
    assert not warnings_of(tables, {"k": 1}, **AMOUNT)
    assert dropped(warnings_of(tables, {"k": 2}, **AMOUNT)) == 1


def test_a_variable_in_two_dimensions_drops_rows():
    tables = {
        "sales": "c, s, amount: (1, 1, 5), (1, 2, 5), (1, 2, 6)",
        "customers": "c, city: (1, 7)",
    }
    (message,) = warnings_of(tables | {"shops": "s, city: (1, 7), (2, 8)"}, **AMOUNT)
    assert re.search("at least 2 .*'city'", message)


def test_a_price_that_no_sale_uses_is_not_a_dropped_row():
    tables = {"sales": "k, amount: (1, 5), (1, 6)", "prices": "k, price: (1, 2), (2, 2), (3, 2)"}
    assert not warnings_of(tables, prices={"value": "price"}, **AMOUNT)


def test_two_tables_of_amounts_are_no_model():
    tables = {"sales": "k, amount: (1, 5)", "fees": "j, amount: (1, 2)"}
    (message,) = warnings_of(tables, fees={"value": "amount"}, **AMOUNT)
    assert "no variable links" in message


def test_unconnected_tables_are_named_but_a_constant_is_not():
    tables = {"sales": "CustomerID, amount: (1, 5)", "rate": "value: (2)"}
    assert not warnings_of(tables, **AMOUNT)
    (message,) = warnings_of(tables | {"dim": "customer_id: (1)"}, **AMOUNT)
    assert re.search("links 'sales' to 'dim',.*'CustomerID'.*'customer_id'", message)


@pytest.mark.parametrize(
    ("fact", "dimension", "options", "is_trap"),
    [
        ("amount", "weight", AMOUNT, True),
        ("amount", "value", AMOUNT, True),
        ("value", "weight", {}, True),
        ("amount", "weight", AMOUNT | {"dim": {"value": "weight"}}, False),
        ("amount", "weight", AMOUNT | {"dim": {"variables": ["k"]}}, False),
        ("value", "size", {}, False),
        ("p", "p", {}, False),
    ],
)
def test_a_factor_by_name_alone(fact, dimension, options, is_trap):
    tables = {"sales": f"k, {fact}: (1, 5), (1, 6)", "dim": f"k, {dimension}: (1, 2)"}
    messages = warnings_of(tables, **options)
    assert [f"'dim': the column {dimension!r}" in m for m in messages] == [True] * is_trap
