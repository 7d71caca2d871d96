"""Dropping impossible states before planning changes no answer."""

import random

import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.inference.packed import backend, jobs
from tests import networks
from tests.algebras import ALGEBRAS, LOGARITHMS, assert_best, assert_right
from tests.inference import passes
from tests.networks import Table, network_of, values


@pytest.fixture
def reduced(monkeypatch):
    passes.apply(monkeypatch, passes.ALWAYS_DROP_STATES)
    return passes.outcomes(monkeypatch, backend, "without_impossible_states")


def pairs(scope, text):
    return Table(tuple(scope), {tuple(pair): 1.0 for pair in text.split()})


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    "algebra", [a for a in ALGEBRAS if a != "sum"], ids=lambda a: getattr(a, "name", a)
)
def test_under_each_algebra(reduced, algebra):
    """E rules out a state of A, that one of B, and that leaves C a single state."""
    shapes = {"EA": "wa xa xb yc", "AB": "aa ab ba cc", "BC": "aa ba cb cc", "CD": "aa ab bc"}
    pool, rng = ALGEBRAS[algebra][4][1:], random.Random(0)
    tables = {scope: pairs(scope, text) for scope, text in shapes.items()}
    for table in tables.values():
        table.rows = {key: rng.choice(pool) for key in table.rows}
    with network_of(tables, algebra=algebra) as net:
        for evidence in {"E": ["w", "x"], "D": ["a", "c"]}, {"E": "y"}, {"E": "x", "D": "c"}, {}:
            assert_right(net, algebra, tables, [("A", "C"), ("C",), ("D",), ("E",)], evidence)
        if algebra != LOGARITHMS:
            assert_best(net, algebra, tables, None, {"E": "x"})
    left = {name: len(codes) for name, codes in reduced[0].possible.items()}
    assert left == {"E": 2, "A": 2, "B": 2, "C": 1, "D": 1}
    assert len(reduced[0].problem.graph()) == 3


@pytest.mark.parametrize("seed", range(6))
def test_the_best_states_of_some_variables(reduced, seed):
    rng = random.Random(seed)
    tables = networks.random_tables(rng)
    states = networks.states_of(tables)
    with network_of(tables) as net:
        names = rng.sample(list(states), (len(states) + 1) // 2)
        assert_best(net, "probability", tables, names, networks.random_evidence(rng, states))


def test_null_may_be_the_only_state_left(reduced):
    with bjt.Network() as net:
        net.add("f", pd.DataFrame({"A": ["a", None, None], "B": ["x", "y", "z"], "p": [1, 2, 6]}))
        net.add("g", pd.DataFrame({"B": ["y", "z"]}))
        result = net.marginals()
        assert net.best().configuration == {"A": None, "B": "z"}
    assert result["A"]["A"].isna().tolist() == [True]
    assert values(result, "B") == [0.25, 0.75]
    assert reduced[0].certain == {"A": None}


def test_a_pivot_has_no_column_for_a_state_that_has_gone(monkeypatch):
    passes.apply(monkeypatch, passes.ALONE, passes.ALWAYS_PIVOT)
    queries = passes.outcomes(monkeypatch, jobs.PackedCompiler, "pivoted_step")
    with bjt.Network() as net:
        net.add("f", pd.DataFrame({"A": range(500), "K": 0}))
        net.add("g", pd.DataFrame({"B": range(500), "K": 0}))
        net.total()
        net.replace("f", pd.DataFrame({"A": [1, 2], "K": 0}))
        net.replace("g", pd.DataFrame({"B": [600, 601], "K": 0}))
        assert values(net.marginals([("A", "B")]), ("A", "B")) == [0.25] * 4
    assert "cell1" in (text := queries[-1].sql()) and "cell2" not in text
