"""`predicted_VAR` compares equal to the cases' own VAR, wherever the model has been."""

import datetime as dt
from decimal import Decimal
from uuid import UUID

import pandas as pd
import pytest

import bjt_sql as bjt

DURATIONS = pd.to_timedelta(["2 days 3h", "1h"])
CLASSES = {
    "whole": [1, 0],
    "floats": [1.0, 0.0],
    "fractions": [0.5, 0.1],
    "decimals": [Decimal("0.10"), Decimal("2.00")],
    "truth": [True, False],
    "days": [dt.date(2024, 1, 31), dt.date(2024, 2, 1)],
    "moments": pd.to_datetime(["2024-01-31 00:00", "2024-01-31 10:00"]),
    "zoned": pd.to_datetime(["2024-01-31 00:00Z", "2024-01-31 10:00Z"]),
    "categories": pd.Categorical([2, 1]),
}


def fitted(cases):
    return bjt.Network().fit(cases, edges=[("ill", "smoke")])


@pytest.mark.sweep(1)
@pytest.mark.parametrize("kind", CLASSES)
def test_a_perfect_model_is_always_right(tmp_path, kind):
    frame = pd.DataFrame({"smoke": ["y", "n"], "ill": CLASSES[kind]})
    frame.to_csv(text := tmp_path / "cases.csv", index=False)
    with fitted(frame) as net:
        net.save(tmp_path / "m.bif")
    for net in fitted(frame), fitted(text), bjt.open(tmp_path / "m.bif"):
        with net:
            for cases in frame, text:
                scores = net.score(cases, ["ill"])
                assert (scores["predicted_ill"] == scores["ill"]).tolist() == [True, True]


@pytest.mark.parametrize(
    "ill",
    [DURATIONS, pd.Categorical(DURATIONS), pd.cut([1, 7], [0, 5, 9]), [UUID(int=1), UUID(int=2)]],
)
def test_types_that_only_pandas_has(tmp_path, ill):
    frame = pd.DataFrame({"smoke": ["y", "n"], "ill": ill})
    with fitted(frame) as net:
        net.save(tmp_path / "m.bif")
    with bjt.open(tmp_path / "m.bif") as net:
        scores = net.score(frame, ["ill"])
    assert (scores["predicted_ill"] == scores["ill"]).tolist() == [True, True]


def test_a_state_is_spelt_as_the_cases_do_even_if_it_comes_late(write):
    cases = write("c.csv", "smoke,ill\n" + "n,False\n" * 5000 + "y,\ny,True\nn,True\n")
    with fitted(pd.DataFrame({"smoke": ["y", "n"], "ill": [True, False]})) as net:
        assert net.score(cases, ["ill"])["predicted_ill"][-3:].tolist() == ["True", "True", "False"]


@pytest.mark.parametrize("text", ["smoke\ny\n", "smoke,ill\ny,\n", "smoke,ill\ny,NA\n"])
def test_without_an_answer_in_the_cases_the_model_gives_the_type(write, text):
    with fitted(pd.DataFrame({"smoke": ["y", "n"], "ill": [1, 0]})) as net:
        assert net.score(write("c.csv", text), ["ill"])["predicted_ill"].tolist() == [1]


def test_a_column_that_cannot_hold_every_state():
    with fitted(pd.DataFrame({"smoke": ["y", "n"], "ill": ["2+", "1"]})) as net:
        scores = net.score(pd.DataFrame({"smoke": ["y", "n"], "ill": 1}), ["ill"])
    assert scores["predicted_ill"].tolist() == ["2+", "1"]
