"""The `sum` algebra over tables in place, and leaving marginals as tables."""

import random
from decimal import Decimal

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from tests.networks import DATASETS, as_dict
from tests.queries import assert_same_rows, random_schema


@pytest.fixture
def con():
    with duckdb.connect() as connection:
        yield connection


def rows(result, target):
    return list(zip(*(c.to_pylist() for c in result.to_arrow(target).columns), strict=True))


@pytest.mark.sweep(4)
@pytest.mark.parametrize("seed", range(12))
def test_marginals_are_what_plain_sql_gives(con, seed):
    rng = random.Random(seed)
    for statement in random_schema(rng):
        con.execute(statement)
    a, b = rng.choice(["x", "d", "f", "x * 2"]), rng.choice("xd")
    with bjt.Network(con, algebra="sum") as net:
        net.add("t0", variables={"K": "k", "G": "g"}, value=a)
        net.add("t1", variables={"K": "k", "J": "j"}, value=b)
        net.add("third", query="SELECT * FROM t2", variables={"J": "j", "H": "g"})
        targets = {"G": "t0.g", "J": "t1.j", ("H", "G"): "t2.g, t0.g"}
        evidence = rng.choice([{}, {"H": "a"}, {"H": ["a"], "K": [1, 1.0]}])
        result, script = net.marginals(list(targets), evidence), net.plan(["G"], evidence).sql()
    source = "FROM t0 JOIN t1 USING (k) JOIN t2 ON t1.j = t2.j WHERE true"
    source += " AND t2.g = 'a'" * ("H" in evidence) + " AND k = 1" * ("K" in evidence)
    for target, columns in targets.items():
        plain = con.sql(
            f"SELECT {columns}, sum(t0.{a} * t1.{b}) {source} GROUP BY ALL ORDER BY ALL"
        )
        assert_same_rows(rows(result, target), plain.fetchall(), ordered=True)
    assert_same_rows(
        [r[1:] for r in con.execute(script).fetchall()], rows(result, "G"), ordered=True
    )
    assert_same_rows(
        [[result.total]], con.sql(f"SELECT sum(t0.{a} * t1.{b}) {source}").fetchall(), ordered=True
    )
    assert (
        len(
            con.sql("SHOW ALL TABLES").filter(
                "name NOT LIKE 'bjt\\_%\\_%' ESCAPE '\\' AND name <> 'bjt_total'"
            )
        )
        == 4
    )


def test_counts_are_exact_or_an_error(con):
    con.execute("CREATE TABLE t AS SELECT 1 k, i % 2 g FROM range(100000) r(i)")
    with bjt.Network(con, algebra="sum") as net:
        for count in range(8):
            net.add(f"t{count}", "t", variables={"k": "k", f"g{count}": "g"})
            if count == 1:
                assert (
                    net.marginals([("g0", "g1")])["g0", "g1"]["value"].tolist()
                    == [2_500_000_000] * 4
                )
            if count == 4:
                assert (total := net.total().total) == 10**25 and type(total) is int
                assert as_dict(net.marginals(["g2"])["g2"]) == {
                    (0,): 10**25 // 2,
                    (1,): 10**25 // 2,
                }
        with pytest.raises(bjt.TooLarge):
            net.total()
    assert con.sql("SELECT table_name FROM duckdb_tables()").fetchall() == [("t",)]


def test_zero_sums_decimals_and_declared_states(write, cli):
    write("f/t.csv", "g,price\na,5.10\na,-5.10\nb,0.10\nb,0.20\nb,\n")
    manifest = (
        'algebra = "sum"\n[variables]\ng = ["z", "b", "a"]\n[valuations.t]\nfile = '
        '"t.csv"\nvalue = "price"'
    )
    path = write("f/network.toml", manifest)
    expected = [("z", 0), ("b", Decimal("0.30")), ("a", 0)]
    with bjt.open(path) as net:
        assert rows(net.marginals(), "g") == expected
        for name in "s.duckdb", "saved":
            net.save(path.parent / name)
            with bjt.open(path.parent / name) as saved:
                assert rows(saved.marginals(), "g") == expected
    assert cli("total", path, "--format", "json").out == '{"algebra": "sum", "total": 0.30}\n'
    assert cli("total", path, "-e", "g=z", "--format", "json").json["total"] == 0


def test_keys_of_any_type_and_unknown_states(con):
    con.execute("CREATE TABLE a AS SELECT uuid() u, [i % 2] l, i / 2 x FROM range(4) r(i)")
    with bjt.Network(con, algebra="sum") as net:
        net.add("a", variables=["u", "l", "x"])
        net.add("b", pd.DataFrame({"x": ["1", "1.5", "3+"], "value": [2, 3, 4]}))
        net.add("c", query="SELECT u FROM a")
        with pytest.warns(bjt.InputWarning, match="drops rows of 'b': 1 with"):
            assert rows(net.marginals(["l"]), "l") == [([0], 2), ([1], 3)]
        with pytest.raises(bjt.InputError, match=r"no state '3-'.*'3\+'"):
            net.total({"x": "3-"})


def test_text_is_not_a_value(write):
    with (
        bjt.open(write("f/t.csv", "g,value\na,1\nb,many\n").parent, algebra="sum") as net,
        pytest.raises(bjt.InputError, match=r"row 2.*'many'"),
    ):
        net.total()


@pytest.fixture
def shop(tmp_path):
    with duckdb.connect(tmp_path / "shop.duckdb") as con:
        con.execute(
            "CREATE TABLE g AS FROM (VALUES ('a', 1, 5), ('a', 2, 7), ('b', 2, 1)) v(g, value, n)"
        )
    (path := tmp_path / "m.toml").write_text(
        'algebra = "sum"\ndatabase = "shop.duckdb"\n[valuations.t]\ntable = "g"\nvalue = "n"'
    )
    return path


def test_into_replaces_tables_but_never_an_input(cli, shop):
    for evidence in [], ["-e", "value=2"]:
        assert cli("marginals", shop, "g", "g,value", "--into", "my out", *evidence).status == 0
    assert cli("marginals", shop, "g", "--into", "main").status == 2
    with duckdb.connect(shop.with_name("shop.duckdb")) as con:
        assert con.sql('FROM "my out".g').fetchall() == [("a", 7), ("b", 1)]
        assert con.sql('FROM "my out".g').types[-1] == "HUGEINT"
        assert con.sql('FROM "my out".g_value').columns == ["g", "value_2", "value"]
        assert len(con.sql("FROM main.g")) == 3


def test_a_read_only_database_serves_all_but_into(shop):
    with (
        duckdb.connect(shop.with_name("shop.duckdb"), read_only=True) as con,
        bjt.Network(con, algebra="sum") as net,
    ):
        net.add("g", value="n")
        assert net.total().total == 13
        with pytest.raises(bjt.InputError, match="read-only"):
            net.marginals(into="out")


def test_into_is_one_transaction_and_joins_the_callers(con):
    with bjt.open(DATASETS / "chest_clinic", connection=con) as net:
        result = net.marginals(["cancer"], into="out")
        assert result.tables == {"cancer": "out.cancer"}
        prior = con.sql("FROM out.cancer").fetchall()
        assert prior == [("yes", pytest.approx(0.055)), ("no", pytest.approx(0.945))]
        con.execute("CREATE VIEW out.xray AS SELECT 1")
        with pytest.raises(bjt.BjtError):
            net.marginals(["cancer", "xray"], {"smoker": "yes"}, into="out")
        con.execute("BEGIN")
        net.marginals(["cancer"], {"smoker": "yes"}, into="out")
        assert con.sql("FROM out.cancer").fetchall() != prior
        con.execute("ROLLBACK")
    assert con.sql("FROM out.cancer").fetchall() == prior
