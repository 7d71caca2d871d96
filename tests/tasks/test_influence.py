"""What to observe next, and what drives the answer."""

import pickle
import random
import sys

import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.inference.packed import run
from bjt_sql.settings import SETTINGS
from bjt_sql.tasks import influence
from tests import networks, questions
from tests.inference import passes
from tests.networks import DATASETS, Table, network_of


def case(seed):
    """Its evidence is possible, and of every kind."""
    rng = random.Random(seed)
    tables = questions.bayesian_tables(rng)
    states = networks.states_of(tables)
    if seed % 2:
        sizes = {name: len(own) for name, own in states.items()}
        tables["f"] = networks.random_table(rng, sizes, rng.sample(list(sizes), 2), zeros=0)
    at, _ = rng.choice(list(networks.joint(tables, {})))
    target, *seen = rng.sample(list(states), 4)
    evidence = {name: at[name] for name in seen}
    if not seed % 3:
        evidence[rng.choice([target, seen[0]])] = dict(zip(("s0", "s1"), (0.2, 3), strict=True))
        evidence[seen[1]] = list({at[seen[1]], "s0"})
    return tables, target, evidence


@pytest.mark.sweep(3)
@pytest.mark.parametrize("seed", range(6))
def test_against_enumeration_in_one_propagation(either_form, monkeypatch, seed):
    runs, (tables, *asked) = passes.outcomes(monkeypatch, influence, "condition"), case(seed)
    with network_of(tables) as net:
        questions.assert_information(net, tables, *asked)
    assert len(runs) == 1


@pytest.mark.parametrize("seed", range(6, 12))
def test_with_annealing_and_impossible_states_dropped(monkeypatch, seed):
    passes.apply(monkeypatch, passes.ALWAYS_ANNEAL, passes.ALWAYS_DROP_STATES)
    tables, *asked = case(seed)
    with network_of(tables) as net:
        questions.assert_information(net, tables, *asked)
        networks.assert_matches_enumeration(net, tables, [(asked[0],)], asked[1])


def test_observations_that_keep_the_tree_narrow_go_back_in_groups(monkeypatch):
    monkeypatch.setattr(SETTINGS, "query_overhead", (0, 0))
    runs, rng = passes.outcomes(monkeypatch, run.Run, "compute"), random.Random(0)
    sizes = dict.fromkeys("ABCDEF", 2)
    pairs = [a + b for a in sizes for b in sizes if a < b]
    tables = {pair: networks.random_table(rng, sizes, pair, zeros=0) for pair in pairs}
    with network_of(tables) as net:
        questions.assert_information(net, tables, "A", dict.fromkeys("CDEF", "s1"))
    assert len(runs) > 1


def test_states_that_are_numbers_and_a_network_of_one_variable():
    tables = {"f": Table(("X", "Y"), {(1, 0.5): 1, (2, 1.5): 1})}
    with network_of(tables) as net:
        assert net.influence("X").to_numpy().tolist() == [["Y", False, 1.0]]
        assert net.influence("X", {"Y": 0.5}).to_numpy().tolist() == [["Y", True, 1.0]]
    with network_of({"f": Table(("X",), {("a",): 1})}) as net:
        assert net.influence("X").shape == (0, 3)


def test_bad_questions(n, n_bif):
    for target, evidence in [("A", {"A": "a0"}), ("C", {}), (["A", "B"], {}), (None, {})]:
        with pytest.raises(bjt.InputError):
            n.influence(target, evidence)
    with pytest.raises(bjt.ImpossibleEvidence):
        n.influence("A", {"B": []})
    with bjt.open(n_bif, algebra="sum") as net, pytest.raises(bjt.InputError, match="probability"):
        net.influence("A")


def test_bars_on_a_terminal_and_in_a_notebook(cli, monkeypatch):
    words = "influence", DATASETS / "chest_clinic", "cancer", "-e", "smoker=yes"
    assert "█" not in cli(*words).out
    assert cli(*words, "--format", "json").json["rows"][0][:2] == ["either", False]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    lines = cli(*words).out.splitlines()
    assert lines[1].endswith(" " + "█" * 20) and lines[-1].endswith("0.000000")
    with network_of({"f": Table(("X", "<b>"), {("a", "a"): 1, ("b", "b"): 1})}) as net:
        frame = net.influence("X")
    assert "&lt;b&gt;" in frame._repr_html_() and "width:80.0px" in frame._repr_html_()
    pd.testing.assert_frame_equal(frame, pickle.loads(pickle.dumps(frame)))
    frame["mine"] = 1
    assert "mine" in frame._repr_html_()
