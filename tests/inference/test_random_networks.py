"""The packed form, each of its forms, and the reference script, against the enumerated joint."""

import random

import pytest

import bjt_sql as bjt
from bjt_sql.planner import rules_1_and_2
from bjt_sql.settings import SETTINGS
from tests import networks
from tests.inference.passes import ALONE, ALWAYS_ANNEAL, ALWAYS_DROP_STATES, ALWAYS_PIVOT
from tests.networks import Table, assert_matches_enumeration, network_of

FORMS = {
    "as it comes": [],
    "a statement for each step": [(SETTINGS, "large_step_rows", -1)],
    "a statement for each round": [(SETTINGS, "most_rescanned_rows", 0)],
    "large and small steps": [(SETTINGS, "large_step_rows", 6), (SETTINGS, "most_batch_rows", 10)],
    "pivot": [(SETTINGS, "large_step_rows", -1), ALWAYS_PIVOT],
    "array joins": [(SETTINGS, "large_step_rows", -1), (SETTINGS, "array_join_bits", range(21))],
    "annealed, on possible states": [ALWAYS_ANNEAL, ALWAYS_DROP_STATES, ALONE, ALWAYS_PIVOT],
    "no passes": [(rules_1_and_2, "PASSES", ())],
}


def question(rng, tables):
    states = networks.states_of(tables)
    return networks.random_targets(rng, states), networks.random_evidence(rng, states)


@pytest.mark.sweep(5)
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("form", FORMS)
def test_marginals_equal_those_of_the_joint(monkeypatch, form, seed):
    for setting in FORMS[form]:
        monkeypatch.setattr(*setting)
    rng = random.Random(f"{form}{seed}")
    tables = networks.random_tables(rng)
    names = list(networks.states_of(tables))
    with network_of(tables) as net:
        for order in None, rng.sample(names, len(names)):
            assert_matches_enumeration(net, tables, *question(rng, tables), order=order)


@pytest.mark.sweep(7)
@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("large", [-1, 100])
def test_values_of_any_magnitude(monkeypatch, large, seed):
    monkeypatch.setattr(SETTINGS, "large_step_rows", large)
    rng = random.Random(seed)
    tables = {
        name: Table(t.variables, {k: v * 10.0 ** rng.randint(-320, 300) for k, v in t.rows.items()})
        for name, t in networks.random_tables(rng, most=5).items()
    }
    with network_of(tables) as net:
        assert_matches_enumeration(net, tables, *question(rng, tables))


@pytest.mark.sweep(1)
@pytest.mark.parametrize("seed", range(24))
def test_the_reference_script_equals_the_packed_form(tmp_path, seed):
    rng = random.Random(seed)
    tables = networks.random_tables(rng, most=6)
    if seed % 3 == 0:
        tables["tiny"] = Table((), {(): 1e-300})
    targets, evidence = question(rng, tables)
    with network_of(tables) as net:
        net.save(store := tmp_path / "net.duckdb")
        with bjt.open(store) as saved:
            script = (saved if seed % 2 else net).plan(targets, evidence).sql()
            result = assert_matches_enumeration(saved, tables, targets, evidence)
    if result is None:
        with pytest.raises(Exception, match="impossible"):
            networks.run_script(script, store)
    else:
        assert networks.run_script(script, store) == pytest.approx(networks.listed(result))


@pytest.mark.slow
@pytest.mark.parametrize("large", [-1, 100])
def test_configurations_wider_than_one_integer(monkeypatch, large):
    monkeypatch.setattr(SETTINGS, "large_step_rows", large)
    monkeypatch.setattr(*ALWAYS_PIVOT)
    rng = random.Random(0)
    names = [f"V{i}" for i in range(90)]
    rows = [tuple(rng.choice("abc") for _ in names) for _ in range(30)]
    left, right = {row: rng.random() for row in rows}, {row: rng.random() for row in rows[10:]}
    tables = {
        "left": Table(tuple(names[:80]), {row[:80]: v for row, v in left.items()}),
        "right": Table(tuple(names[10:]), {row[10:]: v for row, v in right.items()}),
    }
    total = sum(left[row] * right[row] for row in right)
    with network_of(tables) as net:
        result = net.marginals([*names, ("V0", "V89")])
    for at, name in enumerate(names):
        expected = {
            (state,): sum(left[r] * right[r] for r in right if r[at] == state) / total
            for state in {row[at] for row in right}
        }
        assert networks.as_dict(result[name]) == pytest.approx(expected)
