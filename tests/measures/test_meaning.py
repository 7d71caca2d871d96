"""Small inputs whose right answers can be worked out on paper."""

import datetime
import pickle
from decimal import Decimal

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.settings import SETTINGS
from tests.measures.schemas import rows

SHOP = """
CREATE TABLE t AS FROM (VALUES ('a', 'u1', 0, 10), ('a', 'u2', 5, 20), ('b', 'u1', 10, NULL),
    (NULL, 'u1', NULL, 60)) t(g, u, x, v);
CREATE TABLE customers AS FROM (VALUES (1, 'east'), (2, 'west'), (3, 'north')) t(customer, region);
CREATE TABLE orders AS FROM (VALUES (1, 'p', 2, 10, DATE '2024-01-05'),
    (1, 'p', 2, 10, DATE '2024-01-05'), (2, 'q', 1, 40, DATE '2024-02-01'),
    (9, 'q', 3, 80, DATE '2024-02-09'), (NULL, 'r', 1, 160, NULL))
    t(customer, product, quantity, amount, day);
CREATE TABLE visits AS FROM (VALUES (1, 'ad'), (1, 'ad'), (1, 'mail'), (3, 'ad'))
    t(customer, channel);
CREATE TABLE products AS FROM (VALUES ('p', 100), ('q', 1000)) t(product, price);
"""
REVENUE = {"revenue": "sum(orders.amount)"}
BOTH = REVENUE | {"visits": "count(visits.*)"}


@pytest.fixture
def con():
    with duckdb.connect() as connection:
        yield connection.execute(SHOP)


@pytest.fixture
def t(con):
    with bjt.Network(con, algebra="sum") as net:
        net.add("t", variables=["g", "u", "x"])
        yield net


@pytest.fixture
def shop(con):
    with bjt.Network(con, algebra="sum") as net:
        month = "CAST(date_trunc('month', day) AS DATE)"
        net.add("customers")
        net.add("orders", variables={"customer": "customer", "product": "product", "month": month})
        net.add("visits")
        net.add("products", variables=["product"])
        yield net


def marginal(net, target, evidence=None, top=None, **measures):
    return rows(net.marginals([target], evidence, measures=measures, top=top), target)


def test_zero_and_null_are_groups_of_their_own(t):
    assert marginal(t, "x", n="count(*)") == [(0, 1), (5, 1), (10, 1), (None, 1)]


@pytest.mark.parametrize(
    ("evidence", "count", "total"),
    [
        ({"g": [None]}, 1, 60),
        ({"g": ["b", None]}, 2, 60),
        ({"g": None}, 4, 90),
        ({"x": {">=": 0, "<": 10}}, 2, 30),
        ({"x": {">=": 0, "<=": 10}}, 3, 30),
        ({"x": {">=": 5, "<": 5}}, 0, None),
    ],
)
def test_evidence_is_a_filter(t, evidence, count, total):
    found = t.total(evidence, measures={"n": "count(t.*)", "v": "sum(t.v)"})
    assert (found.total, found.totals) == (count, {"n": count, "v": total})


def test_totals_are_not_added_up_from_groups(t):
    measures = {"mean": "avg(v)", "users": "count(DISTINCT u)", "ratio": "sum(v) / sum(x)"}
    for some in [measures, *({name: text} for name, text in measures.items())]:
        wanted = {"mean": 30, "users": 2, "ratio": 6}
        assert t.marginals(["g"], measures=some).totals == {name: wanted[name] for name in some}


def test_a_second_fact_table_multiplies_nothing_and_orphans_stay(shop):
    result = shop.marginals(["region", "channel"], measures=BOTH)
    assert list(result["region"].columns) == ["region", "revenue", "visits"]
    regions = [("east", 20, 3), ("north", None, 1), ("west", 40, 0), (None, 240, 0)]
    assert rows(result, "region") == regions
    assert rows(result, "channel") == [("ad", 20, 3), ("mail", 20, 1), (None, 280, 0)]
    assert (result.total, result.totals) == (300, {"revenue": 300, "visits": 4})


def test_evidence_through_a_second_fact_table_counts_each_row_once(shop):
    assert marginal(shop, "product", {"channel": ["ad", "mail"]}, **REVENUE) == [("p", 20)]
    assert marginal(shop, "product", {"channel": [None]}, **REVENUE) == [("q", 120), ("r", 160)]


def test_a_label_that_no_fact_has_gives_no_rows(shop):
    assert marginal(shop, "product", {"region": "north"}, **REVENUE) == []


def test_a_variable_may_be_an_expression(shop):
    january, february = datetime.date(2024, 1, 1), datetime.date(2024, 2, 1)
    assert marginal(shop, "month", **REVENUE) == [(january, 20), (february, 120), (None, 160)]
    assert marginal(shop, "product", {"month": "2024-02-01"}, **REVENUE) == [("q", 120)]


def test_an_aggregate_over_several_tables_starts_from_their_join(shop):
    listed = "sum(orders.quantity * products.price)"
    assert marginal(shop, "region", m=listed) == [("east", 400), ("west", 1000), (None, 3000)]
    assert marginal(shop, "channel", m=listed) == [("ad", 400), ("mail", 400), (None, 4000)]
    # The orders only link these two, so the repeated order repeats nothing.
    linked = "sum(products.price) FILTER (WHERE customers.region = 'east')"
    with pytest.warns(bjt.InputWarning, match="its FILTER joins"):
        assert shop.total(measures={"m": linked}).total == 100


def test_a_filter_that_repeats_rows_gets_a_warning(shop):
    by_ad = "FILTER (WHERE visits.channel = 'ad')"
    with pytest.warns(bjt.InputWarning, match="joins 'visits', so a row of 'orders' counts once f"):
        assert shop.total(measures={"m": f"sum(orders.amount) {by_ad}"}).total == 40
    harmless = {
        "most": f"max(orders.amount) {by_ad}",
        "ads": f"count(*) {by_ad}",
        "east": "sum(orders.amount) FILTER (WHERE customers.region = 'east')",
    }
    assert shop.total(measures=harmless).totals == {"most": 10, "ads": 3, "east": 20}


@pytest.mark.parametrize("bitsets", [0, 10**9])
@pytest.mark.parametrize("collated", ["o", "v"])
def test_one_tables_collation_holds_in_all(con, monkeypatch, collated, bitsets):
    monkeypatch.setattr(SETTINGS, "least_rows_for_bitsets", bitsets)
    for table in "ov":
        collation = "COLLATE NOCASE" if table == collated else ""
        con.execute(f"CREATE TABLE {table} (k TEXT {collation}, {table}_label TEXT, n INT)")
    con.execute("""
        INSERT INTO o VALUES ('a', 'p', 1), ('A', 'p', 2), ('b', 'q', 4);
        INSERT INTO v VALUES ('a', 'x', 10), ('A', 'x', 20), ('B', 'y', 40)""")
    with bjt.Network(con, algebra="sum") as net:
        for table in "ov":
            net.add(table, variables=["k", f"{table}_label"])
        for measures in {"m": "sum(o.n)"}, {"m": "sum(o.n)", "w": "sum(DISTINCT v.n)"}:
            result = net.marginals(["k", "v_label"], measures=measures)
            wanted = [(3, 30)[: len(measures)], (4, 40)[: len(measures)]]
            assert [row[1:] for row in rows(result, "k")] == wanted
            assert [row[1:] for row in rows(result, "v_label")] == wanted
            assert net.total({"v_label": "x"}, measures=measures).total == 3


def test_all_tables_of_a_cycle_take_part(con):
    con.execute("""
        CREATE TABLE sales AS FROM (VALUES (1, 1, 10), (1, 2, 20), (2, 2, 40)) t(c, s, amount);
        CREATE TABLE buyers AS FROM (VALUES (1, 'fr', 'x'), (2, 'de', 'y')) t(c, nation, segment);
        CREATE TABLE sellers AS FROM (VALUES (1, 'fr'), (2, 'de')) t(s, nation)""")
    with bjt.Network(con, algebra="sum") as net:
        net.add("sales", variables=["c", "s"])
        net.add("buyers")
        net.add("sellers")
        result = net.marginals(["nation", "c"], measures={"m": "sum(sales.amount)"})
    assert rows(result, "nation") == [("de", 40), ("fr", 10), (None, 20)]
    assert rows(result, "c") == [(1, 30), (2, 40)]


def test_an_unlinked_table_is_in_the_null_group_with_a_warning(shop):
    shop.add("t", variables=["g"])
    with pytest.warns(bjt.InputWarning, match="nothing links 'orders' to 'g'"):
        found = marginal(shop, "g", n="count(t.*)", **REVENUE)
    assert found == [("a", 2, None), ("b", 1, None), (None, 1, 300)]
    with pytest.warns(bjt.InputWarning, match="nothing links"):
        assert marginal(shop, "g", {"region": "north"}, **REVENUE) == []


def test_measures_may_name_each_other(shop):
    found = shop.total(measures={"per_visit": "revenue / visits", **BOTH})
    assert found.totals == {"per_visit": 75, "revenue": 300, "visits": 4}


def test_top_keeps_the_largest_by_the_first_measure(shop):
    assert marginal(shop, "region", top=2, **BOTH) == [(None, 240, 0), ("west", 40, 0)]
    assert marginal(shop, "region", top=9, **BOTH)[-1] == ("north", None, 1)
    assert shop.marginals(["region"], measures=BOTH, top=1).total == 300


@pytest.mark.parametrize("into", [None, "out"])
def test_top_also_cuts_the_product(con, into):
    with bjt.Network(con, algebra="sum") as net:
        net.add("orders", variables=["product"], value="amount")
        result = net.marginals(top=2, into=into)
    found = con.sql("FROM out.product").fetchall() if into else rows(result, "product")
    assert found == [("r", 160), ("q", 120)]


@pytest.mark.parametrize(
    "aggregate",
    [
        "median(amount)",
        "quantile_disc(amount, [0.25, 0.75])",
        "mode(quantity ORDER BY quantity)",
        "arg_max(day, amount)",
        "string_agg(CAST(amount AS TEXT), '+' ORDER BY amount)",
        "avg(day - DATE '2024-01-01')",
        "avg(INTERVAL (amount) DAY)",
        "sum(amount * 0.01)",
        "count_if(amount > 10)",
        "round(geomean(amount), 6)",
        "max(day) - min(day)",
    ],
)
def test_any_aggregate_of_the_database_gives_its_own_result(con, shop, aggregate):
    wanted = con.sql(f"SELECT product, {aggregate} FROM orders GROUP BY 1 ORDER BY 1")
    result = shop.marginals(["product", "channel"], measures={"m": aggregate})
    assert result.to_arrow("product")["m"].to_pylist() == wanted.to_arrow_table()[1].to_pylist()


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("orders.amount", "outside every aggregate"),
        ("1 + 1", "has no aggregate"),
        ("sum(order_lines.amount)", "no valuation 'order_lines'"),
        ("sum(orders.amont)", "no column 'amont'"),
        ("count(customer)", "each have 'customer'"),
        ("count(*)", "does not say whose rows"),
        ("sum(orders.*)", "only count"),
        ("sum(orders.amount) OVER ()", "window"),
        ("sum((SELECT 1))", "subquery"),
        ("sum(sum(orders.amount))", "nested"),
        ("sum(orders.product)", "sum"),
        ("sum(CAST(orders.product AS INT))", "convert"),
        ("CAST(max(orders.product) AS INT)", "convert"),
        ("m + 1", "defined by itself"),
        ("sum(orders.amount); DROP TABLE orders", "2 statements"),
    ],
)
def test_a_measure_that_cannot_be_computed_is_refused_by_name(shop, text, reason):
    with pytest.raises(bjt.InputError, match=f"measures? .*'m'.*{reason}"):
        shop.marginals(["region"], measures={**REVENUE, "m": text})


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"evidence": {"region": {"east": 0.5}}}, "cannot have a likelihood"),
        ({"do": {"region": "east"}}, "`do` and `given`"),
        ({"measures": {"Region": "count(orders.*)"}}, "both a measure and a target"),
        ({"measures": ["revenue"]}, "the manifest has no measure"),
        ({"top": 0}, "top is 0"),
    ],
)
def test_a_question_that_measures_cannot_answer_is_refused(shop, options, reason):
    with pytest.raises(bjt.InputError, match=reason):
        shop.marginals(["region"], **{"measures": REVENUE} | options)


def test_a_failing_row_leaves_the_callers_transaction_usable(con, shop):
    con.execute("BEGIN; INSERT INTO visits VALUES (2, 'ad')")
    with pytest.raises(bjt.InputError, match="measure 'm': fails on some row"):
        shop.total(measures={"m": "sum(CAST(orders.product AS INT))"})
    assert shop.total(measures=BOTH).totals == {"revenue": 300, "visits": 5}
    con.execute("COMMIT")


def test_frames_and_odd_names():
    frame = pd.DataFrame({"a b": ["x", "x", "y"], 'say "hi"': [1, 2, 4], "joint": [1, 1, 2]})
    with bjt.Network(algebra="sum") as net:
        net.add("my.table", frame)
        result = net.marginals(["a b", "joint"], measures={"'; --": 'sum("my.table"."say ""hi""")'})
    assert rows(result, "a b") == [("x", 3), ("y", 4)]
    assert list(result["joint"].columns) == ["joint", "'; --"]


@pytest.fixture
def manifest(write):
    write("sales.csv", "shop;day;amount;size\n007;05.01.2024;1,50;S\n7;28.02.2024;2,25;L\n")
    write("shops.csv", "shop,city\n007,Bern\n7,Chur\n")
    return write(
        "network.toml",
        """keys = ["shop"]
        [variables]
        size = ["S", "M", "L"]
        [valuations.sales]
        file = "sales.csv"
        variables = { shop = "shop", month = "month(day)", size = "size" }
        [valuations.shops]
        file = "shops.csv"
        [measures]
        n = "count(sales.*)"
        revenue = "sum(sales.amount)"
        mean = "revenue / n"
        """,
    )


def test_a_manifests_measures_are_the_default(manifest):
    with bjt.open(manifest) as net, pickle.loads(pickle.dumps(net)) as copy:
        result = copy.marginals()
        assert (net.algebra, set(result)) == ("sum", {"size", "month", "city"})
        assert rows(result, "size") == [("S", 1, Decimal("1.5"), 1.5), ("L", 1, 2.25, 2.25)]
        assert rows(net.marginals("month", measures="mean"), "month") == [(1, 1.5), (2, 2.25)]
        assert rows(net.marginals("city", measures=[]), "city") == [("Bern", 1), ("Chur", 1)]
        with pytest.warns(bjt.InputWarning, match="measures are not saved"):
            net.save(manifest.with_name("copy.duckdb"))
        with pytest.warns(bjt.InputWarning, match="plan of the valuations' product"):
            net.plan()


def test_a_text_files_variables_have_the_types_of_its_measures(write):
    orders = "k,size,day,amount\n2.0,1,31/01/2024,1\n2.0,NA,01/02/2024,2\nNA,1,NA,4\n"
    with bjt.Network(algebra="sum") as net:
        net.add("orders", write("orders.csv", orders), variables=["k", "size", "day"])
        net.add("shops", write("shops.csv", "k,land\n2,NA\n3,FR\n"))
        assert marginal(net, "land", **REVENUE) == [("NA", 3), (None, 4)]
        assert marginal(net, "size", **REVENUE) == [(1, 5), (None, 2)]
        days = [(datetime.date(2024, 1, 31), 1), (datetime.date(2024, 2, 1), 2), (None, 4)]
        assert marginal(net, "day", **REVENUE) == days
        assert marginal(net, "size", {"day": [None]}, **REVENUE) == [(1, 4)]


def test_a_variable_that_is_text_in_one_file_or_in_doubt_stays_text(write):
    orders = "k,chapter,amount\n1.50,1.1,1\n2.25,1.10,2\n"
    with bjt.Network(algebra="sum") as net:
        net.add("orders", write("orders.csv", orders), variables=["k", "chapter"])
        net.add("shops", write("shops.csv", "k,city\n1.50,Bern\n2.25,Chur\nweb,-\n"))
        assert marginal(net, "city", **REVENUE) == [("Bern", 1), ("Chur", 2)]
        assert sorted(marginal(net, "chapter", **REVENUE)) == [("1.1", 1), ("1.10", 2)]


def test_a_table_off_the_way_decides_how_states_match_in_every_question(con, write):
    con.execute("""CREATE TABLE o AS FROM (VALUES ('a', 1), ('A', 2)) t(k, n);
        CREATE TABLE v AS SELECT 'a' AS k, 'ad' AS channel;
        CREATE TABLE c (k TEXT COLLATE NOCASE); CREATE TABLE d (k TEXT COLLATE NOACCENT)""")
    with bjt.Network(con, algebra="sum") as net:
        for table in "ovc":
            net.add(table)
        assert marginal(net, "channel", m="sum(o.n)") == [("ad", 3)]
        assert marginal(net, "channel", m="sum(o.n)", c="count(c.*)") == [("ad", 3, 0)]
        net.add("d")
        with pytest.raises(bjt.InputError, match=r"variable 'k' in .*collation"):
            marginal(net, "channel", m="sum(o.n)")


@pytest.mark.parametrize(
    ("cell", "key"),
    [
        ("31/01/2024", "TIMESTAMP '2024-01-31'"),
        ("2024-01-31", "TIMESTAMP_NS '2024-01-31'"),
        ("2024-01-31 00:00:00", "DATE '2024-01-31'"),
        ("2024-01-31 10:00:00Z", "TIMESTAMPTZ '2024-01-31 12:00:00+02'"),
        ("0.1", "0.1::FLOAT"),
        ("2.0", "2::DOUBLE"),
    ],
)
def test_a_text_files_key_matches_a_tables_as_in_a_join(con, write, cell, key):
    with bjt.Network(con, algebra="sum") as net:
        net.add("orders", write("orders.csv", f"k,amount\n{cell},5\n"), variables=["k"])
        net.add("labels", query=f"SELECT {key} AS k, 'x' AS label")
        assert marginal(net, "label", **REVENUE) == [("x", 5)]


@pytest.mark.parametrize("unused", ["", "NA,x\n", ",x\n"])
def test_a_blank_column_has_no_say_in_a_keys_type(write, unused):
    with bjt.Network(algebra="sum") as net:
        net.add("orders", write("orders.csv", "k,amount\n1.0,5\n"), variables=["k"])
        net.add("shops", write("shops.csv", "k,city\n1,Bern\n"))
        net.add("visits", write("visits.csv", f"k,channel\n{unused}"))
        assert marginal(net, "city", **REVENUE) == [("Bern", 5)]
        assert marginal(net, "channel", **REVENUE) == [(None, 5)]


def test_exact_keys_beside_floating_point_ones(con):
    with bjt.Network(con, algebra="sum") as net:
        net.add("orders", query="SELECT 19.99 AS k, 5 AS amount", variables=["k"])
        net.add("labels", query="SELECT 19.99::FLOAT AS k, 'x' AS label")
        assert marginal(net, "label", **REVENUE) == [("x", 5)]
        net.replace("orders", query="SELECT 9007199254740993 AS k, 5 AS amount", variables=["k"])
        with pytest.raises(bjt.InputError, match="variable 'k': 'orders' has keys that are too"):
            marginal(net, "label", **REVENUE)


def test_a_misspelt_key_is_refused(manifest):
    manifest.write_text(manifest.read_text().replace('["shop"]', '["shops"]'))
    with pytest.raises(bjt.InputError, match="at keys: there is no variable 'shops'"):
        bjt.open(manifest)


def test_a_model_file_has_no_measures(n):
    with pytest.raises(bjt.InputError, match="measures need a network of tables"):
        n.marginals(measures={"m": "count(*)"})
