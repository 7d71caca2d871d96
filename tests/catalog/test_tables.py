"""Users' own tables: frames, files, manifests and connections."""

import datetime
import math
from decimal import Decimal

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bjt_sql as bjt
from tests.networks import as_dict, listed, run_script, values

PRIOR = {"A": ["a0", "a1"], "p": [0.3, 0.7]}
GIVEN = {"A": ["a0", "a0", "a1", "a1"], "B": ["b0", "b1"] * 2, "p": [0.1, 0.9, 0.8, 0.2]}


def posterior(net):
    return values(net.marginals(["A"], {"B": "b1"}), "A")[0]


@pytest.mark.parametrize(
    "kind",
    [
        pd.DataFrame,
        lambda data: pd.DataFrame(data).set_index("A"),
        lambda data: pd.DataFrame(data).astype({"A": "category"}),
        pl.DataFrame,
        pl.LazyFrame,
        pa.table,
        lambda data: pa.table(data).to_reader(),
        lambda data: duckdb.connect().from_arrow(pa.table(data)),
    ],
)
def test_frames(kind):
    with bjt.Network() as net:
        net.add("prior", kind(PRIOR))
        net.add("given", kind(GIVEN))
        assert [posterior(net), posterior(net)] == pytest.approx([27 / 41] * 2)


def test_a_folder_of_mixed_files(write, tmp_path):
    write("x=1 [a]/prior*.tsv", "A\tweight\na0\t3\na1\t7\n")
    write("x=1 [a]/prior_.txt", "not a table")
    pq.write_table(pa.table(GIVEN), tmp_path / "x=1 [a]" / "given.parquet")
    with bjt.open(tmp_path / "x=1 [a]") as net:
        assert net.valuations == {"given": ("A", "B"), "prior*": ("A",)}
        assert posterior(net) == pytest.approx(27 / 41)


def test_rows_without_a_value_count_one(write):
    with bjt.open(write("f/t.csv", "X\n10\n9\n10\n").parent) as net:
        result = net.marginals()
    assert list(as_dict(result["X"]).items()) == [(("9",), 1 / 3), (("10",), 2 / 3)]


def test_a_value_column_that_is_left_out_gets_a_warning():
    with bjt.Network() as net, pytest.warns(bjt.InputWarning, match=r"each row counts 1.*'p'"):
        net.add("prior", pd.DataFrame(PRIOR), variables=["A"])
        assert values(net.marginals(), "A") == [0.5, 0.5]


def test_a_repeated_configuration_is_added_up_with_a_warning(write):
    with pytest.warns(bjt.InputWarning, match=r"t\.csv: 2 rows repeat .*X='a'"):
        net = bjt.open(write("f/t.csv", "X,p\na,1\nb,2\na,1\n").parent)
    assert values(net.marginals(), "X") == [0.5, 0.5]


def test_two_value_columns_need_a_choice(write):
    folder = write("f/t.csv", "weight,p\nlight,1\nheavy,3\n").parent
    with pytest.raises(bjt.InputError, match=r"t\.csv.*'weight' and 'p'.*--value-column"):
        bjt.open(folder)
    with bjt.open(folder, value_column="p") as net:
        assert values(net.marginals(), "weight") == [0.75, 0.25]
    with pytest.raises(bjt.InputError, match="no table has a column 'q'"):
        bjt.open(write("g/t.csv", "X,n\na,1\n").parent, value_column="q")


@pytest.mark.parametrize("bad", ["-0.2", "", "NaN", "inf", "high"])
def test_a_bad_value_names_the_table_and_row(write, bad):
    with pytest.raises(bjt.InputError, match=r"prior\.csv, row 2 \(A='a1'\)"):
        bjt.open(write("f/prior.csv", f"A,p\na0,1.2\na1,{bad}\n").parent)


def test_a_negative_value_cannot_hide_in_a_sum():
    with bjt.Network() as net:
        net.add("prior", pd.DataFrame({"A": ["a", "a"], "p": [1.2, -0.2]}))
        with pytest.raises(bjt.InputError, match=r"'prior', row 2"):
            net.marginals()
        net.replace("prior", pd.DataFrame(PRIOR))
        assert values(net.marginals(), "A") == [0.3, 0.7]


@pytest.mark.parametrize("seen", [1, "1", 1.0, Decimal("1.00")])
def test_a_state_is_a_label_not_a_position(seen):
    with bjt.Network() as net:
        net.add("copy", pd.DataFrame({"X": [1, 2], "Y": [1, 2], "p": [1, 1]}))
        assert as_dict(net.marginals(["Y"], {"X": seen})["Y"]) == {(1,): 1}


def test_true_matches_the_state_true(write):
    text = "variable X { type discrete [2] {True, False}; } probability (X) { table .2 .8; }"
    with bjt.open(write("m.bif", text)) as net:
        assert float(net.total({"X": True})) == pytest.approx(0.2)


@pytest.mark.parametrize("first", [[1, 2], [1.0, 2.0], [Decimal("1.0"), Decimal("2.0")]])
@pytest.mark.parametrize("second", [[1, 2, "3+"], ["1", "2", "3+"]])
def test_numbers_join_with_their_text(first, second):
    with bjt.Network() as net:
        net.add("a", pd.DataFrame({"X": first, "p": [1, 3]}))
        net.add("b", pd.DataFrame({"X": second, "p": [1, 1, 1]}))
        assert as_dict(net.marginals()["X"]) == {("1",): 0.25, ("2",): 0.75}


def test_states_keep_their_types(tmp_path):
    row = {"i": 7, "f": 2.0, "b": True, "d": datetime.date(2020, 1, 2), "n": Decimal("1.50")}
    row["t"] = datetime.datetime(2020, 1, 2)
    with bjt.Network() as net:
        net.add("t", pa.Table.from_pylist([row]))
        net.save(tmp_path / "s.duckdb")
        with bjt.open(tmp_path / "s.duckdb") as saved:
            for one in net, saved:
                result = one.marginals(evidence=row)
                found = {name: result.to_arrow(name)[0][0].as_py() for name in row}
                assert [(type(v), v) for v in found.values()] == [
                    (type(v), v) for v in row.values()
                ]


def test_null_is_a_group_and_matches_nothing():
    with bjt.Network() as net:
        net.add("a", pa.table({"K": ["k", "k", None], "G": ["g", None, "g"], "p": [1, 3, 5]}))
        net.add("b", pa.table({"K": ["k", None], "p": [1, 1]}))
        result = net.marginals()
        assert result.to_arrow("G").to_pydict() == {"G": ["g", None], "value": [0.25, 0.75]}
        assert result.log_total == pytest.approx(math.log(4))
        net.remove("b")
        assert net.total().log_total == pytest.approx(math.log(9))


@pytest.mark.sweep(1)
@pytest.mark.parametrize("saved_as", ["s.duckdb", "folder", "m.bif"])
def test_awkward_names_are_just_names(tmp_path, saved_as):
    names = ["select", "value", "a b", 'x"; DROP TABLE t; --', "a", "A", "n" * 100, "*/ '", "=1+1"]
    with bjt.Network() as net:
        for index, name in enumerate(names):
            rows = [["u", "it's"], [0.1 * (index + 1), 1 - 0.1 * (index + 1)]]
            net.add(name, pa.table(rows, names=[name, "w"]), value="w")
        net.save(tmp_path / saved_as)
        net.save(store := tmp_path / "script.duckdb")
    with bjt.open(tmp_path / saved_as) as net:
        result = net.marginals([*names, ("a", "A")], {"select": "it's"})
        script = net.plan([*names, ("a", "A")], {"select": "it's"}).sql()
    assert list(result["value"].columns) == ["value", "value"]
    assert [as_dict(result[name])["u",] for name in names[1:]] == pytest.approx(
        [0.1 * count for count in range(2, 10)]
    )
    assert run_script(script, store) == pytest.approx(listed(result))


@pytest.fixture
def con():
    with duckdb.connect() as connection:
        connection.execute("CREATE SCHEMA s")
        for name, data in [("s.prior", PRIOR), ('"the table"', GIVEN)]:
            connection.register("data", pa.table(data))
            connection.execute(f"CREATE TABLE {name} AS FROM data")
        connection.unregister("data")
        yield connection


def test_the_callers_connection_is_left_as_it_was(con):
    def state():
        queries = "SHOW ALL TABLES", "SELECT name, value FROM duckdb_settings()", "FROM s.prior"
        return [con.execute(query).fetchall() for query in queries]

    before = state()
    with bjt.Network(con) as net:
        net.add("prior", "s.prior")
        net.add("the table", variables=["A", "B"], value="p * 2")
        assert posterior(net) == pytest.approx(27 / 41)
        assert state() == before
    assert state() == before


def test_the_callers_transaction_is_seen_and_survives(con):
    with bjt.Network(con) as net:
        net.add("prior", query="SELECT * FROM s.prior")
        con.execute("BEGIN; UPDATE s.prior SET p = 1; CREATE TEMP TABLE t AS FROM s.prior")
        net.add("missing")
        with pytest.raises(bjt.InputError, match="'missing'"):
            net.marginals()
        net.replace("missing", "t")
        assert values(net.marginals(), "A") == [0.5, 0.5]
        con.execute("ROLLBACK")
        net.remove("missing")
        assert values(net.marginals(), "A") == pytest.approx([0.3, 0.7])


def test_a_script_reads_tables_where_they_are(con):
    con.execute("CREATE TABLE bjt_step_1 AS FROM (VALUES (1.0::DOUBLE, 'a0'), (2, 'a1')) t(X, A)")
    con.execute("CREATE TABLE texts AS FROM (VALUES ('1'), ('1'), ('2'), ('3+')) t(X)")
    with bjt.Network(con) as net:
        for name in "s.prior", "bjt_step_1", "texts":
            net.add(name)
        rows = con.execute(net.plan(["X"]).sql()).fetchall()
        assert {row[:2]: row[2] for row in rows} == pytest.approx(listed(net.marginals(["X"])))
        assert rows[0][2] == pytest.approx(6 / 13)


MANIFEST = """database = "d.duckdb"
[variables]
A = ["a1", "a0", "a2"]
[valuations.prior]
table = "s.prior"
variables = { A = "kind" }
value = "n / 10"
[valuations.given]
file = "given.parquet"
[valuations.seen]
query = "SELECT 'b1' AS B"
"""


def test_a_manifest_reads_a_database_without_changing_or_locking_it(write, tmp_path):
    with duckdb.connect(database := tmp_path / "d.duckdb") as connection:
        connection.execute("CREATE SCHEMA s; CREATE TABLE s.prior (kind VARCHAR, n INT)")
        connection.execute("INSERT INTO s.prior VALUES ('a0', 3), ('a1', 7)")
    pq.write_table(pa.table(GIVEN), tmp_path / "given.parquet")
    before = database.read_bytes()
    with bjt.open(write("network.toml", MANIFEST).parent) as net:
        assert values(net.marginals(), "A") == pytest.approx([14 / 41, 27 / 41, 0])
        assert database.read_bytes() == before
        with duckdb.connect(database) as connection:
            connection.execute("DELETE FROM s.prior WHERE n = 3")
            assert values(net.marginals(), "A") == [1, 0, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[valuations.t\n", r"not TOML.*line 1"),
        ("format_version = 3", "upgrade"),
        ("algebra = 'fuzzy'", "no algebra 'fuzzy'"),
        ("[valuations.t]\nfiel = 't.csv'", r"valuations\.t.*no key 'fiel'.*'file'"),
        ("[valuations.t]\nfile = 't.csv'\ntable = 't'", "exactly one"),
        ("[valuations.t]\nfile = 'u.csv'", r"u\.csv.*cannot be read"),
        ("[valuations.t]\nfile = 't.csv'\nvalue = 'q'", "no column 'q'"),
        ("[valuations.t]\nfile = 't.csv'\nvariables = ['Y']", "no column 'Y'"),
        ("[valuations.t]\nfile = 't.csv'\nvalue = '1; DROP TABLE t'", "2 statements"),
        ("[valuations.t]\nquery = 'DROP TABLE t'", "not a SELECT"),
        ("[valuations.t]\nquery = 'SELECT FROM ('", "syntax error"),
        ("[valuations.t]\ntable = 'nowhere'", "valuation 't'.*nowhere"),
        ("database = 't.csv'\n[valuations.t]\ntable = 't'", "not a DuckDB file"),
        ("[variables]\nX = ['a']\n[valuations.t]\nfile = 't.csv'", r"t\.csv.*no state 'b'"),
        ("[variables]\nX = ['a', 'a']", "twice"),
    ],
)
def test_a_bad_manifest_is_explained(write, text, message):
    write("t.csv", "X,p\na,1\nb,2\n")
    with pytest.raises(bjt.InputError, match=message):
        bjt.open(write("m.toml", text))
