"""Where two releases differ, a program for either works, or is told what has changed."""

import gzip

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from tests.networks import values


def test_a_folder_with_more_than_plain_files_says_what_it_reads(write):
    folder = write("m/prior.csv", "x,value\na,1\nb,3\n").parent
    write("m/old.csv.gz", gzip.compress(b"x,value\na,9\nb,1\n"))
    write("m/archive/part-0.csv", "x,value\na,1\nb,1\n")
    with (
        pytest.warns(bjt.InputWarning, match="as a valuation too") as said,
        bjt.open(folder) as net,
    ):
        assert values(net.marginals(), "x") == pytest.approx([0.75, 0.25])
    assert len(said) == 2
    write("m/network.toml", '[valuations.prior]\nfile = "prior.csv"')
    with bjt.open(folder) as net:
        assert values(net.marginals(), "x") == pytest.approx([0.25, 0.75])


def test_a_schema_with_a_dot_in_its_name():
    with duckdb.connect() as con, bjt.Network(con) as net:
        net.add("t", pd.DataFrame({"x": ["a", "b"], "value": [1, 3]}))
        with pytest.warns(bjt.InputWarning, match="no catalog 'run'.*one schema called 'run.v2'"):
            net.marginals(into="run.v2")
        net.marginals(into="run.v2")
        assert con.sql('FROM "run.v2".x').fetchall() == [("a", 0.25), ("b", 0.75)]


def test_cells_with_an_exponent_are_numbers_where_the_query_needs_numbers(write):
    folder = write("t.csv", "code,amount\n1E5,1e3\n1E5,20\n100000,NA\n2E3,2E3\n").parent
    found = bjt.query(
        folder, "SELECT code, sum(amount) FROM t WHERE amount > 0 GROUP BY 1 ORDER BY 1"
    )
    assert found.values.tolist() == [["1E5", 1020], ["2E3", 2000]]
    with pytest.warns(bjt.InputWarning, match="'amount' stays text.*cast it"):
        assert bjt.query(folder, "SELECT amount FROM t LIMIT 1").iloc[0, 0] == "1e3"
