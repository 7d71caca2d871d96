"""Fitting, against counting and against EM by enumeration."""

import itertools
import math
import random

import numpy as np
import pandas as pd
import pytest

import bjt_sql as bjt
from tests import forms
from tests.networks import DATASETS, as_dict, values

COMPLETE = pd.DataFrame({"A": ["a0", "a0", "a1"], "B": ["b1", "b0", "b0"], "w": [3, 1, 4]})


def joint(net):
    return as_dict(net.marginals([("A", "B")])["A", "B"])


def test_complete_rows_are_counted(n):
    assert joint(n.fit(COMPLETE)) == pytest.approx(
        dict.fromkeys([("a0", "b0"), ("a0", "b1"), ("a1", "b0")], 1 / 3)
    )
    fitted = n.fit(COMPLETE, weight="w", pseudo_count=np.int64(1))
    assert joint(fitted) == pytest.approx(
        {("a0", "b0"): 1 / 6, ("a0", "b1"): 2 / 6, ("a1", "b0"): 5 / 12, ("a1", "b1"): 1 / 12}
    )
    assert fitted.log_likelihoods == ()
    assert values(n.marginals(), "A") == pytest.approx([0.3, 0.7])


def test_no_incomplete_row_is_dropped(n):
    fitted = n.fit(pd.DataFrame({"A": ["a0", "a0", "a0", "a1"], "B": ["b1", None, None, "b0"]}))
    assert values(fitted.marginals(), "A") == pytest.approx([0.75, 0.25])


def test_a_parent_state_that_never_occurs_gets_a_uniform_row(n):
    with pytest.warns(bjt.InputWarning, match=r"\(a1\) of 'B'.*uniform"):
        fitted = n.fit(COMPLETE[:1])
    fitted.replace("A", pd.DataFrame({"A": ["a1"]}))
    assert values(fitted.marginals(), "B") == [0.5, 0.5]


def em_by_enumeration(rows, pseudo_count):
    """For A -> B -> C over 0 and 1. The optimum is unique, so any start will do."""
    cells = list(itertools.product("01", repeat=3))
    p = dict.fromkeys(cells, 1 / 8)
    for _ in range(300):
        counts = dict.fromkeys(cells, 0.0)
        for row in rows:
            fits = [c for c in cells if all(s in (None, x) for s, x in zip(row, c, strict=True))]
            for cell in fits:
                counts[cell] += p[cell] / sum(p[c] for c in fits)

        def n(cell, at, counts=counts):
            return sum(v for c, v in counts.items() if all(c[i] == cell[i] for i in at))

        p = {
            cell: math.prod(
                (n(cell, [*parent, child]) + pseudo_count) / (n(cell, parent) + 2 * pseudo_count)
                for *parent, child in [(0,), (0, 1), (1, 2)]
            )
            for cell in cells
        }
    return p


@pytest.mark.slow
@pytest.mark.parametrize(("form", "pseudo_count"), [("columns", 0), ("batches", 2), ("rows", 0.5)])
def test_em_finds_the_optimum_and_never_falls(monkeypatch, form, pseudo_count):
    ran = forms.force(monkeypatch, form)
    rng = random.Random(0)
    rows = [[rng.choice([None, "0", "0", "1", "1"]) for _ in range(3)] for _ in range(60)]
    with bjt.Network() as empty:
        fitted = empty.fit(
            pd.DataFrame(rows, columns=list("ABC")),
            edges=[("A", "B"), ("B", "C")],
            pseudo_count=pseudo_count,
            tolerance=1e-11,
        )
    found = as_dict(fitted.marginals([tuple("ABC")])[tuple("ABC")])
    assert found == pytest.approx(em_by_enumeration(rows, pseudo_count), abs=2e-5)
    assert set(ran) == {form}
    assert all(b >= a - 1e-10 for a, b in itertools.pairwise(fitted.log_likelihoods))


@pytest.mark.slow
def test_a_hidden_variable_is_seeded():
    cases = pd.read_csv(DATASETS / "patients.csv")[:60].drop(columns="either")
    with bjt.open(DATASETS / "chest_clinic") as net, pytest.warns(bjt.InputWarning) as caught:
        runs = [
            net.fit(cases, seed=s, max_iterations=3, pseudo_count=1).log_likelihoods
            for s in (1, 1, 2)
        ]
    assert runs[0] == pytest.approx(runs[1], rel=1e-12)
    assert runs[0] != pytest.approx(runs[2])
    assert all(
        any(words in str(w.message) for w in caught) for words in ["hidden", "not converged"]
    )


@pytest.mark.parametrize("edges", ["parent,child\nA,B\n", "child,parent\nB,A\n", "A,B\n"])
def test_the_command_takes_edges(cli, write, tmp_path, edges):
    cases = write("c.csv", COMPLETE.to_csv(index=False))
    assert (
        cli(
            "fit",
            "--edges",
            write("e.csv", edges),
            cases,
            "--weight",
            "w",
            "-o",
            tmp_path / "m.bif",
        ).status
        == 0
    )
    with bjt.open(tmp_path / "m.bif") as net:
        assert net.valuations == {"A": ("A",), "B": ("A", "B")}
        assert values(net.marginals(), "B") == pytest.approx([5 / 8, 3 / 8])


@pytest.mark.parametrize(
    ("cases", "options", "message"),
    [
        (COMPLETE.replace("b1", "b7"), {}, "unknown state: B=b7"),
        (COMPLETE[:0], {}, "no cases"),
        (COMPLETE.assign(w=-1), {"weight": "w"}, "row 1"),
        (COMPLETE, {"weight": "x"}, "no column 'x'"),
        (COMPLETE, {"pseudo_count": -1}, "pseudo_count"),
        (COMPLETE, {"edges": [("A", "B"), ("B", "A")]}, "cycle"),
        (COMPLETE, {"edges": [("A", "Z")]}, "no column 'Z'.*--hidden Z=N"),
        (COMPLETE, {"edges": ["AB"]}, "not an edge"),
        (COMPLETE, {"edges": [(None, None)]}, "at least one row"),
        (COMPLETE.assign(w=float("nan")), {"weight": "w"}, "column 'w', row 1"),
        (COMPLETE.assign(w=1e307), {"weight": "w"}, "column 'w'.*scale"),
        (COMPLETE, {"pseudo_count": 1e308}, "pseudo_count"),
        (COMPLETE, {"prior_weight": -1}, "prior_weight"),
        (COMPLETE, {"prior_weight": 1, "structure": "tree"}, "its own edges"),
        (COMPLETE, {"structure": "forest"}, "choose from 'tree'"),
        (COMPLETE, {"structure": "tan"}, "needs a target"),
        (COMPLETE, {"structure": "tan", "target": "Z"}, "no column 'Z'"),
        (COMPLETE, {"structure": "tan", "target": "A", "ignore": "A"}, "is the target"),
        (COMPLETE, {"structure": "tree", "ignore": ["id"]}, "no column 'id'"),
        (COMPLETE, {"structure": "tree", "edges": [("A", "B")]}, "not both"),
        (COMPLETE, {"target": "A"}, "for --structure"),
        (COMPLETE, {"edges": [("A", "B")], "hidden": {"A": 2}}, "has a column for 'A'"),
        (COMPLETE, {"edges": [("A", "B")], "hidden": {"H": 2}}, "no 'H' to hide"),
        (COMPLETE, {"edges": [("H", "B")], "hidden": {"H": 0}}, "1 or more"),
        (COMPLETE, {"bins": {"w": 2}}, "no variable 'w'"),
        (COMPLETE, {"bins": {"A": 2}}, "no numbers"),
        (COMPLETE, {"bins": {"A": [1]}}, "unknown state: A=a0"),
        (COMPLETE, {"bins": {"A": [2, 1]}}, "rising order"),
    ],
)
def test_bad_input(n, cases, options, message):
    with pytest.raises(bjt.InputError, match=message):
        n.fit(cases, **options)


def test_a_markov_network_has_no_families():
    with bjt.open(DATASETS / "example1") as net, pytest.raises(bjt.InputError, match="Bayesian"):
        net.fit(COMPLETE)


@pytest.mark.parametrize("blank", [",,", " , ,", '"","",""'])
def test_an_empty_row_needs_no_weight(n, write, blank):
    cases = write("c.csv", f"A,B,n\na0,b1,1\n{blank}\na1,b0,3\n{blank}\n")
    assert values(n.fit(cases, weight="n").marginals(), "A") == pytest.approx([0.25, 0.75])
    with pytest.raises(bjt.InputError, match="'n', row 3: the value is"):
        n.fit(write("d.csv", f"A,B,n\na0,b1,1\n{blank}\na1,,\n"), weight="n")
