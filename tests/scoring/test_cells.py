"""From cells to states: bins, the types of pandas, and a model that scores what it came from."""

import datetime
import math
from contextlib import nullcontext
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest

import bjt_sql as bjt
from tests.networks import values

YX = [("Y", "X")]


def labelled(cells):
    """Each cell of X tells its Y."""
    return pd.DataFrame({"X": cells, "Y": [f"y{n}" for n in range(len(cells))]})


def states(cells, **options):
    return bjt.Network().fit(pd.DataFrame({"X": cells}), edges=[("X", None)], **options)


@pytest.mark.sweep(3)
@pytest.mark.parametrize(
    ("cells", "bins", "expected", "shares"),
    [
        (range(12), 3, ["(-inf, 4)", "[4, 8)", "[8, inf)"], [1 / 3] * 3),
        ([1.234, 2.345, 7.891, 8.9, math.nan], 2, ["(-inf, 7)", "[7, inf)"], [0.5] * 2),
        ([-3, -2, 0.004, 9], np.int8(2), ["(-inf, 0)", "[0, inf)"], [0.5] * 2),
        ([*[0] * 16, 1, 2, 3, 4], 3, ["(-inf, 1)", "[1, 3)", "[3, inf)"], [0.8, 0.1, 0.1]),
        ([1, *[5] * 9], 2, ["(-inf, 5)", "[5, inf)"], [0.1, 0.9]),
        (
            ["9", " 10", "NA", "1e2", "50"],
            (10, 50),
            ["(-inf, 10)", "[10, 50)", "[50, inf)"],
            [0.25, 0.25, 0.5],
        ),
        (["0,5", "1.000", "1.000,5"], [1], ["(-inf, 1)", "[1, inf)"], [1 / 3, 2 / 3]),
        (["1,000", "12.5"], [100], ["(-inf, 100)", "[100, inf)"], [0.5] * 2),
        (np.float32([0.6, 0.7]), [0.7], ["(-inf, 0.7)", "[0.7, inf)"], [0.5] * 2),
        (
            [Decimal("0.29"), Decimal("0.3")],
            [0.3, math.inf],
            ["(-inf, 0.3)", "[0.3, inf)"],
            [0.5] * 2,
        ),
    ],
)
def test_bins(cells, bins, expected, shares):
    fitted = states(cells, bins={"X": bins})
    assert list(fitted.variables["X"]) == expected
    assert values(fitted.marginals(), "X") == pytest.approx(shares)


def test_bins_count_weights_and_keep_equal_numbers_together():
    cases = pd.DataFrame({"X": [1, 2, 3, 4], "w": [3, 1, 1, 1]})
    fitted = bjt.Network().fit(cases, structure="tree", weight="w", bins={"X": 2})
    assert fitted.variables == {"X": ("(-inf, 2)", "[2, inf)")}
    with pytest.warns(bjt.InputWarning, match="too few distinct"):
        assert len(states([0, 0, 0, 0, 1], bins={"X": 4}).variables["X"]) == 2


@pytest.mark.sweep(1)
@pytest.mark.parametrize("saved", ["m.duckdb", "m.bif", "m"])
def test_numbers_meet_saved_intervals_everywhere(cli, write, tmp_path, saved):
    cases = write("c.csv", "X;Y\n9,99;low\n10;mid\n49,5;mid\n1.050;high\n")
    words = ["--structure", "naive", "-t", "Y", "--bins", "X=10,50", "-o", tmp_path / saved]
    assert cli("fit", cases, *words).status == 0
    expected = ["low", "mid", "mid", "high"]
    with bjt.open(tmp_path / saved) as net:
        assert net.best(["Y"], {"X": 10}).configuration == {"Y": "mid"}
        assert net.score(cases, ["Y"])["predicted_Y"].tolist() == expected
        with pytest.warns(bjt.InputWarning, match="',' for the decimal mark of all later"):
            select = net.score_sql(cases, ["Y"])
        assert duckdb.sql(select).df()["predicted_Y"].tolist() == expected
        scores = net.score(pd.DataFrame({"X": [9.99, 10, 49.5, 1050]}), ["Y"])
        assert scores["predicted_Y"].tolist() == expected
        assert net.fit(cases).variables == net.variables


def test_a_thousand_is_not_one(write):
    fitted, cases = bjt.Network().fit(labelled([1, 1000]), edges=YX), write("c.csv", 'X\n"1,000"\n')
    with pytest.warns(bjt.InputWarning, match="'1,000'.*--decimal"):
        assert fitted.score(cases, ["Y"])["status"].tolist() == ["unknown state: X=1,000"]
    for mark, expected in (".", "y1"), (",", "y0"):
        fitted = bjt.Network(decimal=mark).fit(labelled([1, 1000]), edges=YX)
        assert fitted.score(cases, ["Y"])["predicted_Y"].tolist() == [expected]


@pytest.mark.parametrize("cells", [np.arange(15) / 4, range(50), [f"{n},5" for n in range(15)]])
def test_a_continuous_column_is_pointed_out(cells):
    with pytest.warns(bjt.InputWarning, match="'X'.*--bins X="):
        states(cells)


def test_two_spellings_in_one_column_are_one_state():
    assert values(states(["1", "1.0", "2.0"]).marginals(), "X") == pytest.approx([2 / 3, 1 / 3])
    assert states(["2024-01-31", "2024-01-31 00:00:00"]).variables["X"] == ("2024-01-31",)


@pytest.mark.parametrize(
    ("texts", "cells"),
    [(["1.0", "2.0"], [1, 2]), (["FALSE", "TRUE"], [False, True]), (["1", "2"], ["1.0", "2.0"])],
)
def test_valuations_meet_however_their_files_spell_a_state(write, texts, cells):
    folder = write("d/a.csv", f"X,p\n{texts[0]},0.25\n{texts[1]},0.75\n").parent
    labelled(cells).to_parquet(folder / "b.parquet")
    with bjt.open(folder) as net:
        assert values(net.marginals(), "Y") == [0.25, 0.75]


def test_whole_numbers_with_decimal_commas(write):
    fitted = bjt.Network().fit(write("c.csv", "X;Y\n1,0;y0\n2,0;y1\n"), edges=YX)
    assert fitted.score(labelled([1.0, 2.0]), ["Y"])["predicted_Y"].tolist() == ["y0", "y1"]


KINDS = {
    "blanks among integers": [1, 100_000, None],
    "floats": [1.5, 1e-5, 2.0],
    "decimals": [Decimal("1.50"), Decimal("2.00")],
    "truth values": [True, False, None],
    "moments": pd.to_datetime(["2024-01-01 00:00:00.0", "2024-02-01 10:00:00.5"]),
    "zones": pd.to_datetime(["2024-01-01", "2024-07-01"]).tz_localize("Europe/Paris"),
    "durations": pd.to_timedelta(["1D", "26h"]),
    "times": [datetime.time(5), datetime.time(6, 30)],
    "intervals": pd.arrays.IntervalArray.from_breaks([0, 5, 10]),
    "periods": pd.PeriodIndex(["2020-01", "2020-02"], freq="M"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_what_was_fitted_on_can_be_scored_from_any_format(tmp_path, kind):
    frame, forms = labelled(KINDS[kind]), [tmp_path / "c.csv", tmp_path / "c.parquet"]
    frame.to_csv(forms[0], index=False)
    frame.to_parquet(forms[1])
    known = frame["X"].notna()
    for fitted_on, others in (frame, forms), (forms[0], [frame, forms[1]]):
        with nullcontext() if known.all() else pytest.warns(bjt.InputWarning, match="uniform"):
            bjt.Network().fit(fitted_on, edges=YX).save(tmp_path / "m.bif")
        with bjt.open(tmp_path / "m.bif") as net:
            for cases in others:
                assert net.score(cases, ["Y"])["predicted_Y"][known].equals(frame["Y"][known])


def test_query_reads_periods_from_parquet(tmp_path):
    labelled(KINDS["periods"]).to_parquet(tmp_path / "t.parquet")
    assert bjt.query(tmp_path, "FROM t")["X"].tolist() == ["2020-01", "2020-02"]


LEVELS = ["low", "mid", "high"]


@pytest.mark.parametrize("form", ["pandas", "polars", "parquet", "enum"])
def test_a_categorical_keeps_its_order_and_unused_levels(tmp_path, form):
    cells, con = ["low", "low", "high"], duckdb.connect()
    frame = pd.DataFrame({"X": pd.Categorical(cells, LEVELS)})
    frame.to_parquet(tmp_path / "c.parquet")
    con.execute("CREATE TABLE t AS FROM frame")
    polars = pl.DataFrame({"X": cells}, schema={"X": pl.Enum(LEVELS)})
    cases = {"pandas": frame, "polars": polars, "parquet": tmp_path / "c.parquet", "enum": "t"}[
        form
    ]
    fitted = bjt.Network(con).fit(cases, structure="tree", pseudo_count=1)
    assert fitted.variables["X"] == tuple(LEVELS)
    assert values(fitted.marginals(), "X") == pytest.approx([1 / 2, 1 / 6, 1 / 3])


def test_a_level_is_never_taken_for_a_blank():
    assert values(states(pd.Categorical(["NA", "DE", "NA"])).marginals(), "X") == [1 / 3, 2 / 3]


def test_so_does_one_in_a_valuation(tmp_path):
    with bjt.Network() as net:
        net.add("t", pd.DataFrame({"X": pd.Categorical(["high", "low"], LEVELS), "p": [0.2, 0.8]}))
        net.add("u", pd.DataFrame({"X": ["low", "high"], "Y": ["u", "v"]}))
        assert values(net.marginals(), "X") == pytest.approx([0.8, 0, 0.2])
        assert net.score(pd.DataFrame({"X": ["mid"]}), ["Y"])["status"].tolist() == ["impossible"]
        net.save(tmp_path / "m.duckdb")
    with bjt.open(tmp_path / "m.duckdb") as net:
        assert net.variables["X"] == tuple(LEVELS)


def test_cut_gives_intervals():
    fitted = states(pd.cut([1, 7, 7], [0, 5, 10, 20]))
    assert fitted.variables["X"] == ("(0, 5]", "(5, 10]", "(10, 20]")
    assert fitted.total({"X": 5}).total == pytest.approx(1 / 3)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([2, 0, 1]),
        pd.Index(["x", "x", "y"], name="id"),
        pd.MultiIndex.from_tuples([(1, "b"), (0, "a"), (0, "b")], names=["day", None]),
    ],
)
def test_scores_fit_the_frame_that_they_came_from(n, index):
    carried = {
        "month": pd.period_range("2020-01", periods=3, freq="M"),
        "band": pd.cut([1, 7, 1], [0, 5, 10]),
        "half": np.float16([0.1, 1, np.nan]),
        "small": pd.array([1, None, 3], "Int8"),
        "anything": [1, "two", (3,)],
    }
    cases = pd.DataFrame({"B": ["b1", "b0", "b0"], **carried}, index=index)
    scores = n.score(cases, ["A"])
    pd.testing.assert_frame_equal(scores[[*carried]], cases[[*carried]], check_names=False)
    cases["p"] = scores["A_a0"]
    assert cases["p"].tolist() == pytest.approx([27 / 41, 3 / 59, 3 / 59])
    for name in filter(None, index.names):
        assert scores.sort_values(name)[name].tolist() == sorted(index.get_level_values(name))


@pytest.mark.parametrize(("kind", "state"), [("Int8", 300), ("UInt8", -1), ("Int64", 2.5)])
def test_an_imputed_state_may_outgrow_its_column(kind, state):
    with bjt.Network() as net:
        net.add("t", pd.DataFrame({"X": [1, state], "p": [0.1, 0.9]}))
        scores = net.score(pd.DataFrame({"X": pd.array([1, None], kind)}), impute=True)
    assert list(map(float, scores["X"])) == [1, state]


@pytest.mark.parametrize("sql_type", ["UTINYINT", "UHUGEINT"])
def test_an_imputed_column_widens_for_a_negative_state(sql_type):
    with duckdb.connect() as con, bjt.Network(con) as net:
        net.add("prior", pd.DataFrame({"x": [-1, 1], "value": [0.9, 0.1]}))
        con.execute(f"CREATE TABLE cases (x {sql_type}); INSERT INTO cases VALUES (1), (NULL)")
        assert list(net.score("cases", impute=True)["x"]) == [1, -1]


def test_an_imputed_column_keeps_its_type_where_it_can():
    cases = pd.DataFrame(
        {
            "level": pd.Categorical(["low", "low", None, "high"], ["low", "high"], ordered=True),
            "small": pd.array([1, 1, 2, None], "Int8"),
            "number": [0.5, 1.5, 2.5, 3.5],
        }
    )
    edges = [(name, None) for name in cases]
    filled = bjt.Network().fit(cases, edges=edges, bins={"number": 2}).score(cases, impute=True)
    pd.testing.assert_frame_equal(filled[[*cases]], cases.fillna({"level": "low", "small": 1}))
