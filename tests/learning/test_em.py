"""EM reaches the maximum from every seed, and updates an earlier network."""

import itertools
import math
import warnings

import numpy as np
import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.learning.acceleration import Accelerator
from tests.networks import as_dict, values

AB = [("A", "B")]


def counted(*rows, names="ABC"):
    """Each row ends in its weight."""
    return pd.DataFrame(rows, columns=[*names[: len(rows[0]) - 1], "w"])


def row(net, child, **parents):
    return values(net.marginals([child], parents), child)


@pytest.mark.sweep(1)
@pytest.mark.parametrize(("pseudo_count", "expected"), [(0, 1), (1, 6 / 7)])
@pytest.mark.parametrize("scale", [1, 1e-300, 1e90])
def test_a_row_that_few_cases_inform(n, pseudo_count, expected, scale):
    cases = counted(("a0", "b1", 5), ("a0", None, 1995), ("a1", "b0", 4000), ("a1", "b1", 4000))
    for seed in 0, 2:
        fitted = n.fit(
            cases.assign(w=cases.w * scale),
            weight="w",
            pseudo_count=pseudo_count * scale,
            seed=seed,
        )
        assert row(fitted, "B", A="a0")[1] == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
def test_a_parent_that_is_nearly_always_blank(n, monkeypatch):
    """Plain EM would need thousands of iterations. Here P(B) and P(A | B) have closed forms."""
    leaps, leap = [], Accelerator.quasi_newton_step
    monkeypatch.setattr(
        Accelerator, "quasi_newton_step", lambda *a: leaps.append(leap(*a)) or leaps[-1]
    )
    seen = ("a0", "b0", 4), ("a1", "b0", 1), ("a0", "b1", 2), ("a1", "b1", 3)
    fitted = n.fit(counted(*seen, (None, "b0", 995), (None, "b1", 8995)), weight="w")
    joint = as_dict(fitted.marginals([("A", "B")])["A", "B"])
    assert list(joint.values()) == pytest.approx([0.08, 0.36, 0.02, 0.54], abs=1e-3)
    assert any(leaps) and len(fitted.log_likelihoods) < 60
    assert all(a <= b + 1e-9 for a, b in itertools.pairwise(fitted.log_likelihoods))


@pytest.mark.parametrize("pseudo_count", [0, 1])
def test_a_row_that_no_case_informs_is_uniform(pseudo_count):
    cases = counted(("a0", None, 50), ("a1", "b0", 100), ("a1", "b1", 50))
    with pytest.warns(bjt.InputWarning, match=r"\(a0\) of 'B'.*uniform"):
        fitted = bjt.Network().fit(cases, edges=AB, weight="w", pseudo_count=pseudo_count, seed=3)
    assert row(fitted, "B", A="a0") == [0.5, 0.5]


def test_a_parent_state_that_only_blanks_could_have(n):
    cases = counted(("a0", "b0", 900), ("a0", "b1", 100), (None, "b0", 270), (None, "b1", 30))
    with pytest.warns(bjt.InputWarning, match=r"\(a1\) of 'B'.*uniform"):
        fitted = n.fit(pd.concat([cases, counted(("a0", "b0", 1))]), weight="w")
    assert values(fitted.marginals(), "A") == pytest.approx([1, 0], abs=1e-5)
    fitted.replace("A", pd.DataFrame({"A": ["a1"]}))
    assert values(fitted.marginals(), "B") == [0.5, 0.5]


def mixture():
    """The exact frequencies of three features, which two classes share 3 to 7."""
    rows = []
    for cells in itertools.product([0, 1], repeat=3):
        each = [math.prod(p if cell else 1 - p for cell in cells) for p in (0.9, 0.2)]
        rows.append((*cells, 1000 * (0.3 * each[0] + 0.7 * each[1])))
    return counted(*rows)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "design"),
    [
        (0, {"edges": [("kind", name) for name in "ABC"]}),
        (1, {"structure": "naive", "target": "kind"}),
    ],
)
def test_a_hidden_variable_is_found(seed, design):
    fitted = bjt.Network().fit(mixture(), hidden={"kind": 2}, weight="w", seed=seed, **design)
    assert fitted.variables["kind"] == ("0", "1")
    assert sorted(row(fitted, "kind")) == pytest.approx([0.3, 0.7], abs=1e-4)
    shares = [row(fitted, "C", kind=kind)[1] for kind in "01"]
    assert sorted(shares) == pytest.approx([0.2, 0.9], abs=1e-4)


@pytest.mark.slow
def test_a_variable_that_is_only_ever_seen_alone_is_as_good_as_hidden():
    cases = pd.concat([mixture(), pd.DataFrame({"kind": ["u", "v"], "w": [30, 70]})])
    fitted = bjt.Network().fit(cases, structure="naive", target="kind", weight="w", seed=1)
    shares = [row(fitted, "C", kind=kind)[1] for kind in "uv"]
    assert sorted(shares) == pytest.approx([0.2, 0.9], abs=0.05)
    assert list(fitted.log_likelihoods) == sorted(fitted.log_likelihoods)


def test_no_dependence_is_invented_between_variables_that_never_meet(n):
    cases = counted(("a0", None, 1), ("a1", None, 1), (None, "b0", 3), (None, "b1", 1))
    fitted = n.fit(cases, weight="w", seed=5)
    assert row(fitted, "B", A="a0") + row(fitted, "B", A="a1") == pytest.approx([0.75, 0.25] * 2)


def test_two_nights_are_as_one(cli, write, tmp_path):
    first = counted(("a0", "b0", 3), ("a1", "b0", 1), ("a1", "b1", 4))
    second = counted(("a0", "b1", 2), ("a1", "b0", 5))
    bjt.Network().fit(first, edges=AB, weight="w").save(tmp_path / "m.duckdb")
    today = write("today.csv", second.to_csv(index=False))
    model = tmp_path / "m.duckdb"
    assert cli("fit", model, today, "--weight", "w", "--prior-weight", 8, "-o", model).status == 0
    with bjt.open(model) as net:
        joint = as_dict(net.marginals([("A", "B")])["A", "B"])
    assert list(joint.values()) == pytest.approx(np.array([3, 2, 6, 4]) / 15)


def test_a_case_that_the_earlier_network_rules_out_still_counts():
    earlier = bjt.Network().fit(counted(("a0", "b0", 6), ("a1", "b1", 2)), edges=AB, weight="w")
    today = counted(("a0", "b1", 2), ("a0", None, 4))
    fitted = earlier.fit(today, weight="w", prior_weight=8)
    assert row(fitted, "A") + row(fitted, "B", A="a0") == pytest.approx([6 / 7, 1 / 7, 0.75, 0.25])
    assert all(map(math.isfinite, fitted.log_likelihoods))


def test_em_starts_from_the_earlier_tables_even_at_no_weight(n):
    cases = pd.DataFrame({"B": ["b0", "b1", "b1"]})
    with pytest.warns(bjt.InputWarning, match="hidden"):
        runs = [n.fit(cases, prior_weight=0, seed=seed) for seed in (0, 1)]
    assert runs[0].log_likelihoods == runs[1].log_likelihoods
    assert runs[0].log_likelihoods[0] == pytest.approx(math.log(0.59 * 0.41**2))
    assert row(runs[0], "B") == pytest.approx([1 / 3, 2 / 3])


def test_a_row_that_nothing_reaches_stays_as_it_was(n):
    n.replace("A", pd.DataFrame({"A": ["a0"]}))
    with warnings.catch_warnings(action="error"):
        fitted = n.fit(counted(("a0", "b0", 10)), weight="w", prior_weight=10)
    assert row(fitted, "B") == pytest.approx([0.55, 0.45])
    fitted.replace("A", pd.DataFrame({"A": ["a1"]}))
    assert row(fitted, "B") == pytest.approx([0.8, 0.2])
