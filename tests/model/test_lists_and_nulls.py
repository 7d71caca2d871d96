"""None as evidence, the NULL group in a list, and values that no row has."""

import datetime as dt
import math

import duckdb
import pandas as pd
import pyarrow as pa
import pytest

import bjt_sql as bjt
from bjt_sql.errors import InputWarning
from tests.networks import N_BIF

ROWS = {
    "g": ["a", "a", "b", None],
    "x": [0, 5, None, 10],
    "day": [dt.date(2024, 1, day) for day in (1, 1, 3, 5)],
    "text_day": [f"2024-01-0{day}" for day in (1, 1, 3, 5)],
    "value": [1, 2, 4, 8],
}


@pytest.fixture
def sums():
    with bjt.Network(algebra="sum") as net:
        net.add("t", pa.table(ROWS))
        yield net


@pytest.mark.parametrize("algebra", ["sum", "probability"])
@pytest.mark.parametrize("blank", [None, math.nan, pd.NA, pd.NaT], ids=str)
@pytest.mark.usefixtures("either_form")
def test_none_is_no_evidence_but_in_a_list_the_null_group(algebra, blank):
    with bjt.Network(algebra=algebra) as net:
        net.add("t", pa.table(ROWS))
        assert net.total({"g": blank, "x": blank}).total == pytest.approx(15)
        assert net.total({"g": [blank]}).total == pytest.approx(8)
        assert net.total({"g": ["b", blank], "x": [blank, 0]}).total == pytest.approx(4)
        assert net.total({"g": ["b", "NULL"], "x": ["NULL", 10]}).total == pytest.approx(12)


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("states, shares", [([None], [1]), (["b", None], [1 / 3, 2 / 3])])
def test_the_null_group_in_every_task(states, shares):
    evidence = {"g": states}
    with bjt.Network() as net:
        for _ in range(2):  # A table that is loaded again gets a new code for NULL.
            net.add("t", pa.table(ROWS), variables=["g", "x"], value="value")
            result = net.marginals(["g"], evidence).to_arrow("g").to_pydict()
            assert result == {"g": states, "value": pytest.approx(shares)}
            assert net.best(None, evidence).configuration == {"g": None, "x": 10}
            assert set(net.sample(50, ["g"], evidence, seed=0)["g"].fillna("-")) == {
                state or "-" for state in states
            }
            bits = sum(p * math.log2(15 / sum([8, 4][: len(states)])) for p in shares)
            assert net.influence("x", evidence)["information"][0] == pytest.approx(bits)
            net.remove("t")


@pytest.mark.filterwarnings("ignore:the join drops rows of 'f'")  # Some keys are NULL.
@pytest.mark.parametrize("rows", [4, 300_000])
def test_filters_on_a_star_schema(rows):
    with duckdb.connect() as con, bjt.Network(con, algebra="sum") as net:
        con.execute(
            f"CREATE TABLE f AS SELECT nullif(i % 7, 6) AS k, i AS value FROM range({rows}) r(i);"
            "CREATE TABLE d AS SELECT k, nullif(k % 3, 0) AS g, k % 2 AS h FROM range(9) r(k)"
        )
        net.add("f")
        net.add("d")
        for evidence, where in [
            ({"g": [1, None]}, "g = 1 OR g IS NULL"),
            ({"k": [None, 2]}, "k = 2"),
            ({"k": {">": 0.5}, "g": [None, 2]}, "k > 0 AND g IS DISTINCT FROM 1"),
            ({"k": 8}, "false"),
            ({"k": 99}, "false"),
            ({"k": 2.5}, "false"),
        ]:
            plain = f"SELECT h, sum(value) FROM f JOIN d USING (k) WHERE {where} GROUP BY h"
            expected = con.execute(f"{plain} ORDER BY h").fetchall()
            result = net.marginals(["h", "k"], evidence)
            assert list(result["h"].itertuples(index=False)) == expected
            assert result.total == sum(value for _, value in expected)
            listed = con.execute(net.plan(["h"], evidence).sql()).fetchall()
            assert [(int(state), value) for _, state, value in listed] == expected


def test_a_number_or_date_that_no_row_has_selects_nothing(sums):
    days = [dt.date(2024, 1, day) for day in range(2, 6)]
    for name in "day", "text_day":
        assert sums.total({name: days}).total == 12
        assert sums.total({name: "2024-01-02"}).total == 0
        assert sums.total({name: "2024-01-03 12:00"}).total == 0
    assert sums.total({"x": [5, "5.0", 4.9, 7, 10**30]}).total == 2
    result = sums.marginals(["x", "g"], {"x": 7})
    assert result["x"].empty and result["g"].empty


def test_text_that_no_row_has_is_an_error_alone_and_a_warning_in_a_list(sums):
    for name, text in ("g", "c"), ("g", 3), ("x", "five"), ("day", "2024-01"):
        with pytest.raises(bjt.InputError, match=f"'{name}' has no state"):
            sums.total({name: text})
    with pytest.warns(InputWarning, match="'g' has no state 'c'"):
        assert sums.total({"g": ["a", "c"]}).total == 3
    with pytest.warns(InputWarning, match="none of the states 'c', 'd'"):
        assert sums.total({"g": ["c", "d"]}).total == 0


def test_other_algebras_still_refuse_what_is_no_state():
    with bjt.Network() as net:
        net.add("t", pa.table(ROWS))
        with pytest.raises(bjt.InputError, match="no state '7'"):
            net.total({"x": [5, 7]})


def test_states_that_are_spelt_like_a_blank(write):
    with bjt.Network(algebra="sum") as net:
        net.add("t", pa.table({"g": ["NULL", "none", None], "value": [1, 2, 4]}))
        totals = [net.total({"g": found}).total for found in (["NULL"], "none", [None], None)]
        assert totals == [1, 2, 4, 7]
    with bjt.open(write("n.bif", N_BIF.replace("b1", "None"))) as net:
        assert net.total({"B": None}) == net.total({"B": "None"})
        assert net.total({"A": None}).total == pytest.approx(1)


@pytest.mark.parametrize("algebra", ["sum", "probability"])
def test_a_nan_names_the_nan_in_a_column_of_numbers(algebra):
    with bjt.Network(algebra=algebra) as net:
        columns = {"x": [math.nan, None, 0.5], "y": [0.5, None, 0.5], "value": [1, 2, 4]}
        net.add("t", pa.table(columns))
        asked = [{"x": math.nan}, {"x": [None]}, {"y": math.nan}, {"y": [math.nan]}]
        assert [net.total(one).total for one in asked] == pytest.approx([1, 2, 7, 2])
