"""Every type of DuckDB keeps its meaning, as a key, a carried column and a parameter."""

import csv
import datetime as dt

import duckdb
import numpy as np
import pandas as pd
import pytest

import bjt_sql as bjt

LARGEST = 2**128 - 1
# An expression, what Python gets for it, and what a CSV file holds.
CELLS = [
    (f"{LARGEST}::UHUGEINT", LARGEST, str(LARGEST)),
    (f"'-{10**45}'::BIGNUM", -(10**45), f"-{10**45}"),
    ("'0101'::BIT", "0101", "0101"),
    ("'a'::VARIANT", "a", "a"),
    ("'10:00:00+02'::TIMETZ", "10:00:00+02", "10:00:00+02"),
    ("'10:00:00.123456789'::TIME_NS", "10:00:00.123456789", "10:00:00.123456789"),
    ("'infinity'::DATE", "infinity", "infinity"),
    (f"[{LARGEST}::UHUGEINT]", f"[{LARGEST}]", f"[{LARGEST}]"),
    ("{'a': '01'::BIT}", "{'a': 01}", "{'a': 01}"),
    ("['infinity'::DATE]", "[infinity]", "[infinity]"),
    ("MAP {'k': 'infinity'::DATE}", "{k=infinity}", "{k=infinity}"),
    ("0::DECIMAL(18, 8)", 0, "0.00000000"),
    ("0.1::FLOAT", np.float32(0.1), "0.1"),
    ("'\\xAA\\x00'::BLOB", b"\xaa\x00", "\\xaa00"),
]


def csv_cell(path, column):
    with path.open(newline="") as file:
        return next(csv.DictReader(file))[column]


@pytest.mark.sweep(1)
@pytest.mark.parametrize(("cell", "value", "text"), CELLS)
def test_a_carried_column_and_a_key(cli, write, n_bif, tmp_path, cell, value, text):
    database, out = tmp_path / "d.duckdb", tmp_path / "out.csv"
    with duckdb.connect(database) as con, bjt.open(n_bif, connection=con) as net:
        con.execute(f"CREATE VIEW cases AS SELECT {cell} AS id, 'b1' AS B")
        assert net.score("cases", ["A"])["id"][0] == value
        assert net.score(con.table("cases"), ["A"])["id"][0] in (value, text)
        net.score("cases", ["A"], output=out)
        assert csv_cell(out, "id") == text
        with bjt.Network(con, algebra="sum") as sums:
            sums.add("cases", variables=["id"])
            assert sums.marginals(["id"])["id"].values.tolist() == [[value, 1]]
            assert sums.total({"id": value}).total == 1
    assert cli("query", database, "FROM cases", "-o", out).status == 0
    assert csv_cell(out, "id") == text
    table = '[valuations.t]\ntable = "cases"\nvariables = ["id"]'
    manifest = write("m.toml", f'algebra = "sum"\ndatabase = "d.duckdb"\n{table}')
    assert cli("marginals", manifest, "id", "-o", out, "--html", tmp_path / "p.html").status == 0
    assert csv_cell(out, "state").lstrip("'") in (text, str(value))


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("'0101'::BIT", "0101"),
        ("'10:00:00.123456789'::TIME_NS", "10:00:00.123456789"),
        ("'2024-01-31 10:00:00+02'::TIMESTAMPTZ_NS", pd.Timestamp("2024-01-31 08:00Z")),
        ("['infinity'::DATE]", "[infinity]"),
    ],
)
def test_what_duckdbs_own_frames_would_spoil(cell, value):
    assert bjt.query(duckdb.connect(), f"SELECT {cell}, 1").iloc[0].tolist() == [value, 1]


def test_parquet_gets_text_for_the_types_that_it_lacks(cli, write, tmp_path):
    query = f"SELECT [INTERVAL 1 MONTH] AS a, {LARGEST}::UHUGEINT AS a"
    out = tmp_path / "o.parquet"
    assert cli("query", write("t.csv", "x\n1").parent, query, "-o", out).status == 0
    assert duckdb.read_parquet(str(out)).fetchall() == [
        ('["1 months 0 days 0 microseconds"]', str(LARGEST))
    ]


def test_a_duration_is_evidence_and_a_number_in_a_variant_is_refused():
    with bjt.Network(algebra="sum") as net:
        net.add("t", query="SELECT INTERVAL '2 days 3 hours' AS wait, 2::VARIANT AS v")
        assert net.total({"wait": dt.timedelta(days=2, hours=3)}).total == 1
        with pytest.raises(bjt.InputError, match="cast the column"):
            net.total({"v": 2})


@pytest.mark.sweep(1)
@pytest.mark.parametrize("case", ["uppercase", "lowercase"])
def test_a_connection_that_changes_the_case_of_names(n_bif, case):
    def answers(con):
        with bjt.open(n_bif, connection=con) as net, bjt.Network(con, algebra="sum") as sums:
            sums.add("t", variables=["A", "B"], value="n * 2")
            net.score("t", ["A"], into="scores", impute=True)
            sums.marginals(["A"], into="results")
            pairs = 'SELECT t."A", sum(u."n") FROM t JOIN t u USING ("B") GROUP BY 1 ORDER BY 1'
            frames = [
                net.score("t", ["A"]),
                bjt.Network(con).fit("t", edges=[("A", "B")], weight="n").marginals()["B"],
                sums.marginals(evidence={"B": "b1"})["A"],
                sums.sample(5, seed=1),
                con.sql('FROM scores, results."A" ORDER BY ALL').df(),
            ]
            once = bjt.query(con, pairs, once=True).values.tolist()
            return [frame.to_dict() for frame in frames], once

    with duckdb.connect() as plain, duckdb.connect() as con:
        for one in plain, con:
            one.execute(
                "CREATE TABLE t AS FROM (VALUES ('a0', 'b1', 1), ('a1', 'b1', 3)) v(A, B, n)"
            )
        con.execute(f"SET preserve_identifier_case = '{case}'")
        assert answers(con) == answers(plain)
