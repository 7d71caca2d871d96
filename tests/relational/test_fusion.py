"""What the relational core runs for a snowflake of stored tables."""

import os
import random
import re
from pathlib import Path

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.catalog import open_variables
from bjt_sql.engines.base import TempTables
from bjt_sql.inference.relational import backend
from bjt_sql.relational.fusion import Fusion
from bjt_sql.settings import SETTINGS
from tests import networks, stored_tables
from tests.inference import passes
from tests.networks import as_dict
from tests.queries import assert_same_rows
from tests.stored_tables import Schema, assert_plain_sql_agrees, create_shop, rows_of

TARGETS = [("mode",), ("season",), ("segment",), ("brand",)]
GOLDEN = Path(__file__).parent / "golden"


@pytest.fixture
def con():
    with duckdb.connect() as connection:
        yield connection


@pytest.fixture
def shop(con):
    return create_shop(con)


@pytest.fixture
def stored(monkeypatch):
    """A list that gets each temporary table."""
    return passes.outcomes(monkeypatch, TempTables, "adopt")


def assert_right(con, schema, targets=TARGETS, evidence=None):
    with schema.network(con) as net:
        result = net.marginals(targets, evidence)
    assert_plain_sql_agrees(
        schema, result, targets, evidence or {}, lambda q: con.sql(q).fetchall()
    )


@pytest.mark.parametrize(
    "evidence", [{}, {"segment": "s1"}, {"mode": "m0", "season": [2021, 2022]}]
)
def test_siblings_take_one_statement_and_no_table_is_copied(con, shop, stored, evidence):
    assert_right(con, shop, evidence=evidence)
    assert len(stored) == 1 and stored[0].rows < 1000


@pytest.mark.parametrize("algebra", ["probability", "max-product", "min-sum"])
def test_other_algebras_leave_large_tables_in_place(con, shop, stored, algebra):
    with shop.network(con, algebra=algebra) as net:
        found = as_dict(net.marginals(TARGETS)["brand"])
    assert len(stored) == 1
    value = {
        "probability": "sum(amount) / sum(sum(amount)) OVER ()",
        "max-product": "max(amount)",
        "min-sum": "min(amount)",
    }[algebra]
    plain = con.sql(f"SELECT brand, {value}::DOUBLE FROM sales JOIN parts USING (part) GROUP BY 1")
    assert found == pytest.approx({(brand,): value for brand, value in plain.fetchall()})


def test_weights_whose_products_leave_the_range_of_a_double(con, shop):
    with shop.network(con, algebra="probability") as net:
        expected = net.marginals(TARGETS)
        net.replace("parts", value="1e-300")
        net.replace("customers", value="1e-200")
        found = net.marginals(TARGETS)
    assert as_dict(found["brand"]) == pytest.approx(as_dict(expected["brand"]))
    assert found.log_total == pytest.approx(expected.log_total - 500 * 2.302585092994046)


def test_a_wide_table_takes_a_statement_for_every_64_variables(con, stored):
    cells = {f"c{at}": f"i % {at + 2}" for at in range(70)}
    listed = ", ".join(f"{cell} AS {name}" for name, cell in cells.items())
    con.execute(f"CREATE TABLE wide AS SELECT {listed} FROM range(100) t(i)")
    assert_right(con, Schema({"wide": list(cells)}), [(name,) for name in cells])
    assert len(stored) == 2


def test_total_into_and_sample(con, shop, monkeypatch):
    statements = stored_tables.fused_statements(monkeypatch)
    with shop.network(con) as net:
        assert [(net.total().total,)] == con.sql(shop.plain_query((), {})).fetchall()
        assert len(statements) == 1
        net.marginals(TARGETS, into="report")
        assert len(statements) == 2
        draws = net.sample(20_000, ["brand", "part"], {"segment": "s1"}, seed=1)
        assert len(statements) > 2
        assert draws.equals(net.sample(20_000, ["brand", "part"], {"segment": "s1"}, seed=1))
    expected = con.sql(shop.plain_query(["brand"], {})).fetchall()
    assert_same_rows(con.sql("FROM report.brand").fetchall(), expected, ordered=False)
    assert (draws["brand"] == "b" + (draws["part"] % 13).astype(str)).all()
    sums = dict(con.sql(shop.plain_query(["brand"], {"segment": "s1"})).fetchall())
    shares = {brand: float(amount / sum(sums.values())) for brand, amount in sums.items()}
    assert dict(draws["brand"].value_counts(normalize=True)) == pytest.approx(shares, abs=0.01)


def test_a_bayesian_network_of_large_tables_keeps_the_packed_form(monkeypatch):
    sizes, rng = {"A": 200, "B": 200}, random.Random(0)
    tables = {s: networks.random_table(rng, sizes, s, conditional=True) for s in ("A", "AB")}
    packed = passes.statements(monkeypatch)
    with networks.network_of(tables) as net:
        assert net.marginals(["B"]).log_total == pytest.approx(0)
    assert packed


def test_cached_tables_are_copied_and_not_read_again(con, shop):
    with shop.network(con, algebra="probability") as net:
        net.replace("sales", cache=True)
        before = net.total().total
        con.execute("DELETE FROM sales WHERE mode = 'm0'")
        assert net.total().total == before


@pytest.fixture
def enums(monkeypatch):
    monkeypatch.setattr(SETTINGS, "least_rows_for_enums", 0)
    return passes.outcomes(monkeypatch, backend.RelationalPropagation, "try_enums")


def test_labels_travel_as_enums(con, shop, enums):
    con.execute("UPDATE parts SET brand = [NULL, '', 'it''s', 'é\"'][part + 1] WHERE part < 4")
    assert_right(con, shop)
    assert all(enums)


def test_enums_keep_a_columns_collation(con, shop, enums):
    con.execute("ALTER TABLE parts ALTER brand TYPE VARCHAR COLLATE NOCASE")
    con.execute("UPDATE parts SET brand = upper(brand) WHERE part % 2 = 0")
    with shop.network(con) as net:
        found = [
            (brand.lower(), amount) for brand, amount in rows_of(net.marginals(TARGETS), "brand")
        ]
    plain = con.sql(shop.plain_query(["brand"], {})).fetchall()
    assert all(enums) and len(found) == 13
    assert_same_rows(found, [(brand.lower(), amount) for brand, amount in plain], ordered=False)


@pytest.mark.parametrize("transaction", [False, True])
def test_a_label_that_the_sample_missed(con, shop, enums, monkeypatch, transaction):
    con.execute("INSERT INTO parts SELECT i, 'b1' FROM range(1000, 9000) t(i)")
    con.execute("INSERT INTO parts VALUES (7, 'late')")
    tried = passes.outcomes(monkeypatch, Fusion, "query_with_enums")
    con.execute("BEGIN" if transaction else "")
    assert_right(con, shop)
    assert enums == [None] and len(tried) == (not transaction)


def test_keys_that_repeat_only_after_the_sample(con, shop):
    """Each day has a copy of every customer, so the first rows look like a dimension's."""
    con.execute("""CREATE TABLE days AS SELECT d AS day, c::INT AS customer
        FROM range(4) a(d), range(5000) b(c) ORDER BY day, customer""")
    shop.variables["days"] = ["day", "customer"]
    assert_right(con, shop, [*TARGETS, ("day",)])


@pytest.mark.parametrize("kind", ["INTEGER", "UHUGEINT", "VARCHAR"])
def test_a_dimension_with_one_frequent_key_is_added_up_first(con, kind):
    """Looked up as they are, three such dimensions would make 10^11 rows."""
    keys = ", ".join(f"(i * (i % 3 > 0)::INT)::{kind} AS k{at}" for at in range(3))
    con.execute(f"CREATE TABLE facts AS SELECT {keys} FROM range(90000) t(i)")
    con.execute(f"""CREATE TABLE members AS SELECT (i * (i < 90000)::INT)::{kind} AS k, i AS label
        FROM range(90150) t(i)""")
    with bjt.Network(con, algebra="sum") as net:
        net.add("facts")
        for at in range(3):
            net.add(f"d{at}", "members", variables={f"k{at}": "k", f"g{at}": "label"})
        assert net.marginals(["g0", "g1", "g2"]).total == 60_000 + 30_000 * 151**3


def star(con, dimensions, facts, *, shared=()):
    keys = [f"k{at}" for at in range(dimensions)]
    cells = ", ".join(f"i * {2 * at + 1} % 97 AS {key}" for at, key in enumerate(keys))
    con.execute(f"CREATE TABLE facts AS SELECT {cells}, i AS amount FROM range({facts}) t(i)")
    schema = Schema({"facts": keys}, {"facts": "amount"})
    for at, key in enumerate(keys):
        cells = f"i AS {key}, i % 3 AS g{at}, 1 AS tenant"
        con.execute(f"CREATE TABLE d{at} AS SELECT {cells} FROM range(97) t(i)")
        schema.variables[f"d{at}"] = [key, f"g{at}", *shared]
    return schema


@pytest.mark.parametrize("algebra", ["sum", "probability"])
@pytest.mark.parametrize(
    ("dimensions", "facts", "shared"),
    [(14, 1000, []), (12, 30_000, ["tenant"]), (1, 30_000, [])],
    ids=["few facts", "many cycles", "shaped like a Bayesian network"],
)
def test_stars_of_any_size_and_shape(con, stored, algebra, dimensions, facts, shared):
    schema = star(con, dimensions, facts, shared=shared)
    with schema.network(con, algebra=algebra) as net:
        result = net.marginals([f"g{at}" for at in range(dimensions)])
    sums = con.sql("SELECT k0 % 3, sum(amount) FROM facts GROUP BY 1").fetchall()
    scale = 1 if algebra == "sum" else sum(range(facts))
    assert as_dict(result["g0"]) == pytest.approx({(g,): amount / scale for g, amount in sums})
    assert len(stored) == 1


@pytest.mark.parametrize("algebra", ["sum", "probability"])
def test_evidence_does_not_change_a_value_with_a_window(con, shop, algebra):
    share = "amount / sum(amount) OVER (PARTITION BY part)"
    with shop.network(con, algebra=algebra) as net:
        net.replace("sales", value=share)
        found = net.total({"mode": "m1"}).total
    plain = f"SELECT sum(share) FROM (SELECT mode, {share} AS share FROM sales) WHERE mode = 'm1'"
    assert found == pytest.approx(con.sql(plain).fetchall()[0][0])


@pytest.mark.parametrize("algebra", ["sum", "probability"])
@pytest.mark.parametrize("value", ["w * 2 / 6", "w / avg(w) OVER ()", "share(w)"])
def test_an_expression_over_a_large_text_file(con, write, algebra, value):
    con.execute("CREATE MACRO share(x) AS x / avg(x) OVER ()")
    with bjt.Network(con, algebra=algebra) as net:
        net.add("t", write("t.csv", "a,b,w\n" + "x,y,1\nz,y,5\n" * 10_000), value=value)
        assert net.total({"a": "z"}).total == pytest.approx(50_000 / 3)


def test_repeats_in_many_dimensions_do_not_multiply(con, monkeypatch):
    schema = star(con, 6, 30_000)
    for at in range(6):
        con.execute(f"INSERT INTO d{at} VALUES (0, 1, 1)")
    statements = stored_tables.fused_statements(monkeypatch)
    assert_right(con, schema, [(f"g{at}",) for at in range(6)])
    assert len(statements) > 1


def test_weights_on_a_small_wide_table_keep_their_messages():
    rng, names = random.Random(0), [f"v{at}" for at in range(14)]
    with bjt.Network() as net:
        net.add("wide", pd.DataFrame({name: rng.choices("abcd", k=300) for name in names}))
        for name in names:
            net.add(name, pd.DataFrame({name: list("abcd"), "p": [1, 2, 3, 4]}))
        net.marginals()
        assert net.marginals().reused


def test_a_list_in_other_spellings_is_matched_at_once(con, shop, monkeypatch):
    asked = passes.outcomes(monkeypatch, open_variables, "fetch_texts")
    with shop.network(con) as net:
        found = net.total({"brand": [f" B{at}" for at in range(10)]})
        assert len(asked) == 2
        assert found == net.total({"brand": [f"b{at}" for at in range(10)]})


def test_a_long_list_of_states_is_looked_up_at_once(con, shop, monkeypatch):
    asked = passes.outcomes(monkeypatch, open_variables, "fetch_texts")
    purchases = list(range(0, 3000, 10))
    assert_right(con, shop, evidence={"purchase": purchases})
    assert not asked  # Under `sum`, a number need not be a state.
    with shop.network(con) as net:
        net.total({"purchase": dict.fromkeys(purchases, 2)})
        assert len(asked) == 1
        assert net.total({"purchase": [1, 2, 1.5]}) == net.total({"purchase": [1, 2]})
        with pytest.raises(bjt.InputError, match=r"no state '1\.5'"):
            net.total({"purchase": {1: 2, 2: 2, 1.5: 2}})


def test_text_that_is_numbers_only_at_first_is_sorted_as_text(con):
    con.execute("""CREATE TABLE t AS
        SELECT CASE WHEN i < 9000 THEN (9 + i % 2)::VARCHAR ELSE 'x' END AS code
        FROM range(9001) r(i)""")
    with Schema({"t": ["code"]}).network(con) as net:
        assert list(net.marginals()["code"]["code"]) == ["10", "9", "x"]


def test_a_random_query_is_run_once_for_all_marginals(con, shop):
    with bjt.Network(con, algebra="sum") as net:
        some = "SELECT * FROM sales WHERE random() < 0.5"
        net.add("a", query=some, variables={"part": "part", "x": "mode"})
        net.add("b", query=some, variables={"part": "part", "y": "mode"})
        result, plan = net.marginals(["x", "y"]), net.plan(["x", "y"])
    assert result["x"]["value"].sum() == result["y"]["value"].sum() == result.total
    listed = con.execute(plan.sql()).fetchall()
    assert sum(row[2] for row in listed[:3]) == sum(row[2] for row in listed[3:]) > 0


def test_a_fault_deep_in_a_table_names_its_valuation(con, shop):
    failing = "SELECT *, CASE WHEN rowid > 29000 THEN mode::INT END AS n FROM sales"
    with shop.network(con) as net:
        net.replace("sales", query=failing, variables=["purchase", "part", "n"], value="1")
        with pytest.raises(bjt.InputError, match="valuation 'sales'"):
            net.marginals(["n"])


def test_a_large_frame_keeps_its_categories(monkeypatch):
    statements = stored_tables.fused_statements(monkeypatch)
    sizes = pd.Categorical(["small", "large"] * 15_000, ["small", "medium", "large"])
    with bjt.Network() as net:
        net.add("t", pd.DataFrame({"size": sizes, "a": 1}))
        net.add("u", pd.DataFrame({"a": [1], "b": [2], "c": [3]}))
        found = as_dict(net.marginals(["size"])["size"])
    assert list(found.items()) == [(("small",), 0.5), (("medium",), 0), (("large",), 0.5)]
    assert statements


def test_the_script_for_large_files_reads_them(con, shop, cli, tmp_path):
    for table in shop.variables:
        con.table(table).to_parquet(str(tmp_path / f"{table}.parquet"))
    words = tmp_path, "brand", "--algebra", "sum", "--value-column", "amount"
    found = duckdb.connect().execute(cli("plan", *words, "--sql").out).fetchall()
    expected = con.sql(shop.plain_query(["brand"], {})).fetchall()
    assert_same_rows([row[1:] for row in found], expected, ordered=False)
    assert re.search(r"in statement\n.*  1\n", cli("plan", *words).out)


def test_the_script_for_a_store_counts_the_rows_that_were_merged(tmp_path):
    with bjt.Network(algebra="sum") as net:
        net.add("a", pd.DataFrame({"k": [1, 1, 1], "x": "p"}))
        net.add("b", pd.DataFrame({"k": [1, 1]}))
        net.save(tmp_path / "s.duckdb")
        script = net.plan(["x"]).sql()
    assert networks.run_script(script, tmp_path / "s.duckdb") == {("x", "p"): 6}


@pytest.mark.parametrize(
    ("name", "targets", "evidence"),
    [
        ("snowflake", ["mode", "segment"], {}),
        ("observed", ["brand"], {"segment": "s1"}),
        ("two_facts", ["mode", "channel"], {}),
    ],
)
def test_golden_scripts(con, shop, name, targets, evidence):
    """After a deliberate change, BJT_WRITE_GOLDEN=1 writes the files anew."""
    if name == "two_facts":
        con.execute("CREATE TABLE views AS SELECT part, mode AS channel FROM sales LIMIT 2000")
        facts = {"sales": ["part", "mode"], "views": ["part", "channel"]}
        shop = Schema(facts, shop.values)
    with shop.network(con) as net:
        script, file = net.plan(targets, evidence).sql(), GOLDEN / f"{name}.sql"
    if "BJT_WRITE_GOLDEN" in os.environ:
        file.write_text(script)
    assert script.split() == file.read_text().split()
    expected = [
        (target, *row)
        for target in targets
        for row in con.sql(shop.plain_query([target], evidence)).fetchall()
    ]
    assert_same_rows(con.execute(file.read_text()).fetchall(), expected, ordered=False)
