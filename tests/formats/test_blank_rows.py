"""Rows of zeros, and structures whose tables are placeholders."""

import itertools
import random
import re
import warnings

import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.formats.uai import read_uai
from tests.formats.test_formats import FILES
from tests.networks import N_BIF, uai_text, values

XDSL = re.sub(r"(?s)<deterministic.*</deterministic>", "", FILES["n.xdsl"])
TEXTS = {name: FILES[name] for name in ["n.bif", "n.net", "n.xml", "n.dne"]}
TEXTS["n.xdsl"] = XDSL.replace(">C<", ">A<").replace("0.8 0.2 0.1 0.9", "0.1 0.9 0.8 0.2")
TEXTS["n.uai"] = "BAYES 2 2 2 2 1 0 2 0 1 2 0.3 0.7 4 0.1 0.9 0.8 0.2"


def with_numbers(name, words):
    """The network's text with other words for some numbers."""
    return re.sub(r'(?<!")0\.\d', lambda number: words.get(number[0], number[0]), TEXTS[name])


@pytest.mark.parametrize("name", TEXTS)
def test_a_row_of_zeros_that_cannot_occur_is_harmless(write, name):
    text = with_numbers(name, {"0.3": "1", "0.7": "0", "0.8": "0", "0.2": "0"})
    with bjt.open(write(name, text)) as net:
        assert values(net.marginals(), list(net.variables)[1]) == pytest.approx([0.1, 0.9])


@pytest.mark.parametrize("word", ["0", "NaN", "*"])
@pytest.mark.parametrize("name", sorted(TEXTS.keys() - {"n.uai"}))
def test_one_that_can_occur_is_uniform_with_a_warning(write, name, word):
    with pytest.warns(bjt.InputWarning, match=r"the row \(a1\) of 'B' is all zeros.*uniform"):
        net = bjt.open(write(name, with_numbers(name, {"0.8": word, "0.2": word})))
    assert values(net.marginals(), "B") == pytest.approx([0.38, 0.62])


def test_in_uai_it_stays_with_a_warning(write):
    with pytest.warns(bjt.InputWarning, match=r"the row \(1\) of '1'.*rule out"):
        net = bjt.open(write("n.uai", with_numbers("n.uai", {"0.8": "0", "0.2": "0"})))
    assert float(net.total()) == pytest.approx(0.3)


def placeholders():
    for name, word in itertools.product(TEXTS, ["0.0", "nan"]):
        yield name, with_numbers(name, {f"0.{digit}": word for digit in range(10)})
    declared = N_BIF.partition("probability")[0]
    yield "n.bif", declared + "probability (A) { table ; } probability (B | A) { }"
    yield "n.bif", declared + "probability (B | A) { default NA, NA; }"
    yield "n.net", re.sub(r"data = [^;]*;", "", TEXTS["n.net"])
    yield "n.net", re.sub(r"data = [^;]*;", "data = ();", TEXTS["n.net"])
    yield "n.xml", re.sub(r"<TABLE>.*</TABLE>", "<TABLE/>", TEXTS["n.xml"])
    yield "n.xml", re.sub(r"<DEFINITION><FOR>A.*|<TABLE>.*</TABLE>", "", TEXTS["n.xml"])
    yield "n.xdsl", re.sub(r"<probabilities>.*</probabilities>", "", TEXTS["n.xdsl"])
    yield "n.dne", re.sub(r"probs = [^;]*;", "", TEXTS["n.dne"])
    yield "n.dne", re.sub(r"0\.\d", "@undef", TEXTS["n.dne"])
    yield "n.uai", "BAYES 2 2 2 2 1 0 2 0 1 0 0"


@pytest.mark.sweep(2)
@pytest.mark.parametrize(("name", "text"), list(placeholders()), ids=itertools.count())
def test_a_structure_with_placeholders_can_be_fitted(write, name, text):
    with pytest.warns(bjt.InputWarning, match="the table of .* uniform.*`fit`"):
        net = bjt.open(write(name, text))
    (a, (a0, a1)), (b, (b0, b1)) = net.variables.items()
    fitted = net.fit(pd.DataFrame({a: [a0, a0, a0, a1], b: [b0, b1, b1, b0]}))
    assert list(fitted.valuations.values()) == [(a,), (a, b)]
    assert values(fitted.marginals([b], {a: a0}), b) == pytest.approx([1 / 3, 2 / 3])


@pytest.mark.parametrize("seed", range(40))
def test_the_warning_comes_just_where_the_row_can_occur(write, seed):
    rng, tables = random.Random(seed), []
    for child in range(6):
        parents = rng.sample(range(child), min(child, 2))
        choices = [(1, 0), (0, 1)] * 2 + [(0.5, 0.5)] if parents else [(0.5, 0.5)]
        tables.append(([*parents, child], [rng.choice(choices) for _ in range(2 ** len(parents))]))
    tables[-1][1][rng.randrange(4)] = 0, 0
    total = 0
    for at in itertools.product([0, 1], repeat=6):
        product = 1
        for (*parents, child), rows in tables:
            product *= rows[sum(at[p] << n for n, p in enumerate(parents[::-1]))][at[child]]
        total += product
    text = uai_text([2] * 6, [(scope, sum(rows, ())) for scope, rows in tables])
    with warnings.catch_warnings(record=True, action="always") as caught:
        read_uai(write("m.uai", text.replace("MARKOV", "BAYES")))
    assert bool(caught) == (total < 1)
