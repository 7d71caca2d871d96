"""A misspelt state is named, and a table that is merely sparse is not."""

import pandas as pd
import pytest

import bjt_sql as bjt


def total(prior, rows):
    with bjt.Network() as net:
        net.add("prior", pd.DataFrame({"risk": prior}))
        net.add("loss", pd.DataFrame(rows, columns=["risk", "loss"]))
        return net.total().total


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize(
    ("state", "slip"),
    [
        ("high", "hgih"),
        ("high", "higj"),
        ("Medium", "Mediun"),
        ("low", "lw"),
        ("low", "lwo"),
        ("yes", "yess"),
        ("VeryHigh", "VeryHihg"),
        ("très élevé", "très elevé"),
        ("very high", "veryhgih"),
    ],
)
def test_a_slip_in_all_its_rows(state, slip):
    with pytest.warns(bjt.InputWarning, match=f"{state!r}.*{slip!r}|{slip!r}.*{state!r}"):
        assert total(["some", state], [("some", "no"), (slip, "no"), (slip, "yes")]) == 1


def test_a_slip_in_one_of_its_rows():
    with pytest.warns(bjt.InputWarning, match="only 'loss' has 'hgih'; is it a slip for 'high'"):
        assert total(["low", "high"], [("low", "no"), ("high", "no"), ("hgih", "yes")]) == 2


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("male", "female"),
        ("typical", "atypical"),
        ("type_a", "type_b"),
        ("level 1", "level 2"),
        ("stage ii", "stage iii"),
        ("AUS", "AUT"),
        ("XXL", "XXXL"),
        ("Iran", "Iraq"),
        ("Gambia", "Zambia"),
        ("A", "AB"),
        ("northeast", "northwest"),
        ("applicable", "not applicable"),
    ],
)
def test_other_states_that_look_alike(first, second):
    assert total(["some", first], [("some", "no"), (second, "no")]) == 1


def test_a_table_that_tells_two_states_apart():
    assert total(["trail", "trial"], [("trail", "no")]) == 1
    assert total(["trail"], [("trail", "no"), ("trial", "no")]) == 1


def test_a_slip_among_facts_but_not_a_row_of_a_dimension_that_they_lack():
    def revenue(sold, regions):
        with bjt.Network(algebra="sum") as net:
            net.add("orders", pd.DataFrame({"region": sold, "value": 10}))
            net.add("regions", pd.DataFrame({"region": regions}))
            return net.total().total

    def drop():
        return pytest.warns(bjt.InputWarning, match="drops rows of 'orders': 1 with")

    with drop(), pytest.warns(bjt.InputWarning, match="'nroth'; is it a slip for 'north'"):
        assert revenue(["north", "nroth", "south"], ["north", "south"]) == 20
    with drop(), pytest.warns(bjt.InputWarning, match="'North'; is it a slip for 'north'"):
        assert revenue(["north", "North"], ["north"]) == 10
    assert revenue(["Anna", "Anna"], ["Ann", "Anna"]) == 20
