"""A plan is a value."""

import gc
import weakref

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.catalog import script_tables
from tests.networks import DATASETS

DIALECTS = ["duckdb", "postgres", "spark"]


def in_a_connection(algebra):
    con = duckdb.connect()
    con.execute("CREATE TABLE t AS FROM (VALUES ('a', 'b', 0.25), ('c', 'b', 0.5)) v(X, Y, p)")
    net = bjt.Network(con, algebra=algebra)
    net.add("t")
    return net, con


@pytest.mark.sweep(1)
@pytest.mark.parametrize("algebra", ["probability", "sum", "boolean"])
@pytest.mark.parametrize("source", ["folder", "model file", "store", "connection"])
def test_a_plan_outlives_its_network(n_bif, tmp_path, source, algebra):
    con, path = None, DATASETS / "chest_clinic" if source == "folder" else n_bif
    if source == "store":
        with bjt.open(n_bif) as net:
            net.save(path := tmp_path / "n.duckdb")
    if source == "connection":
        net, con = in_a_connection(algebra)
    else:
        net = bjt.open(path, algebra=algebra)
    earlier, plan = net.plan(), net.plan()
    expected = [earlier.to_dict(), *map(earlier.sql, DIALECTS)]
    net.replace(next(iter(net.valuations)), pd.DataFrame({"Z": [1]}))
    net.close()
    if con is not None:
        con.close()
    catalog = weakref.ref(net._catalog)
    del net
    gc.collect()
    assert catalog() is None
    assert [plan.to_dict(), *map(plan.sql, DIALECTS)] == expected


def test_too_many_rows_to_list(monkeypatch):
    monkeypatch.setattr(script_tables, "MOST_LISTED_ROWS", 1)
    net, con = in_a_connection("sum")
    plan = net.plan(["Y"])
    assert con.execute(plan.sql()).fetchall() == [("Y", "b", 0.75)]
    with pytest.raises(bjt.TooLarge, match="--database"):
        plan.sql("postgres")
