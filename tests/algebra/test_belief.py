"""Belief functions, against py_dempster_shafer and against probability."""

import itertools
import math
import random

import pandas as pd
import pytest
from pyds import MassFunction

import bjt_sql as bjt
from tests import networks
from tests.networks import DATASETS, as_dict

STATES = {"W": "ab", "X": "abc", "Y": "ab", "Z": "ab"}
FRAME = [dict(zip(STATES, states, strict=True)) for states in itertools.product(*STATES.values())]


def random_masses(rng, scope):
    everything = list(itertools.product(*(STATES[v] for v in scope)))
    sets = [frozenset(rng.sample(everything, rng.randint(1, len(everything)))) for _ in range(3)]
    weights = [rng.random() for _ in range(4)]
    return [
        (s, w / sum(weights)) for s, w in zip([*sets, frozenset(everything)], weights, strict=True)
    ]


def frame_of(scope, masses):
    rows = [(*states, n, mass) for n, (focal, mass) in enumerate(masses) for states in focal]
    return pd.DataFrame(rows, columns=[*scope, "focal", "value"])


def extended(scope, masses):
    whole = MassFunction()
    for focal, mass in masses:
        whole[[n for n, at in enumerate(FRAME) if tuple(at[v] for v in scope) in focal]] += mass
    return whole


def masses_of(frame):
    return {
        frozenset(rows.iloc[:, :-2].itertuples(index=False, name=None)): rows["value"].iloc[0]
        for _, rows in frame.groupby("focal")
    }


@pytest.mark.sweep(1)
@pytest.mark.parametrize("seed", range(12))
def test_against_dempsters_rule_on_the_whole_frame(seed):
    rng = random.Random(seed)
    scopes = ["WX", "XY", "YZ", *(rng.sample("WXYZ", rng.randint(1, 2)) for _ in range(2))]
    inputs = [(scope, random_masses(rng, scope)) for scope in scopes]
    evidence, extra = rng.choice(
        [
            ({}, []),
            ({"Y": "a"}, [("Y", [({("a",)}, 1)])]),
            ({"X": ["a", "c"]}, [("X", [({("a",), ("c",)}, 1)])]),
            ({"W": {"a": 1, "b": 3}}, [("W", [({("a",)}, 0.25), ({("b",)}, 0.75)])]),
        ]
    )
    first, *rest = (extended(*one) for one in inputs + extra)
    joint = first.combine_conjunctive(rest, normalization=False)
    targets = [("X",), ("Y",), ("Z", "W"), ("Y", "X")]
    with bjt.Network(algebra="belief") as net:
        for index, one in enumerate(inputs):
            net.add(str(index), frame_of(*one))
        result = net.marginals(targets, evidence)
    assert result.conflict == pytest.approx(joint[frozenset()], abs=1e-12)
    for target in targets:
        marginal = MassFunction()
        for focal, mass in joint.copy().normalize().items():
            marginal[{tuple(FRAME[n][v] for v in target) for n in focal}] += mass
        assert masses_of(result[target]) == pytest.approx(dict(marginal))
        assert result[target]["focal"].nunique() == len(marginal)
        for name in "bel", "pl":
            expected = {state: getattr(marginal, name)({state}) for state in marginal.core()}
            assert as_dict(getattr(result, name)(target)) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_three_axioms(seed):
    rng = random.Random(seed)
    r, s, t = (frame_of(scope, random_masses(rng, scope)) for scope in ["WX", "XY", "YZ"])

    def marginal(target, *frames):
        with bjt.Network(algebra="belief") as net:
            for index, frame in enumerate(frames):
                net.add(str(index), frame)
            return net.marginals([tuple(target)])[tuple(target)]

    def same(a, b):
        assert masses_of(a) == pytest.approx(masses_of(b))

    rs = marginal("WXY", r, s)
    same(rs, marginal("WXY", s, r))
    same(marginal("WXYZ", rs, t), marginal("WXYZ", r, marginal("XYZ", s, t)))
    same(marginal("W", marginal("WX", rs)), marginal("W", marginal("WY", rs)))
    same(marginal("WX", rs), marginal("WX", r, marginal("X", s)))


@pytest.mark.parametrize("seed", range(6))
def test_single_configurations_give_probability(seed):
    rng = random.Random(seed)
    tables = networks.random_tables(rng, most=4) | {
        "tiny": networks.Table((), {(): 10.0 ** -(300 * (seed % 2))})
    }
    targets = networks.random_targets(rng, networks.states_of(tables))
    marginals, log_total = networks.enumerate_marginals(tables, targets, {})
    with networks.network_of(tables, algebra="belief") as net:
        result = net.marginals(targets)
    assert result.log_total == pytest.approx(log_total)
    for target, expected in marginals.items():
        assert as_dict(result.bel(target)) == as_dict(result.pl(target)) == pytest.approx(expected)


def test_focal_sets_are_listed_as_in_the_first_release():
    with bjt.open(DATASETS / "reliability") as net:
        frame = net.marginals(["main"])["main"]
    assert list(frame["main"]) == ["fails", "works", "fails", "works"]
    assert list(frame["focal"]) == [1, 2, 3, 3]


def test_total_conflict_is_impossible_evidence(cli, write):
    write("f/a.csv", "X,focal,value\na,1,0.5\nb,2,0.5\n")
    folder = write("f/b.csv", "X,focal,value\na,1,0\nc,2,1\n").parent
    assert cli("marginals", folder, "--algebra", "belief").status == 3


def test_the_command_saves_and_lists_all_three_measures(cli, write, tmp_path):
    folder = write("f/a.csv", "X,focal,value\na,one,0.6\na,all,0.4\nb,all,0.4\n").parent
    for name in "s.duckdb", "saved":
        assert cli("save", folder, tmp_path / name, "--algebra", "belief").status == 0
        (marginal,) = cli("marginals", tmp_path / name, "--format", "json").json["marginals"]
        assert marginal == {
            "variables": ["X"],
            "rows": [["a", 1, 0.6], ["a", 2, 0.4], ["b", 2, 0.4]],
            "bel": [["a", 0.6], ["b", 0]],
            "pl": [["a", 1], ["b", 0.4]],
        }
    assert cli("marginals", tmp_path / name, "--measure", "pl", "--format", "csv").out.endswith(
        "X,b,0.4\n"
    )
    assert "step" in cli("plan", tmp_path / "s.duckdb", "--sql").out
    assert math.isclose(
        cli("total", tmp_path / name, "-e", "X=b", "--format", "json").json["conflict"], 0.6
    )


@pytest.mark.parametrize(
    ("rows", "message"), [("a,1,0.5\nb,1,0.4", "masses 0.4 and 0.5"), (",1,1", "blank")]
)
def test_a_bad_focal_set_is_named(cli, write, rows, message):
    outcome = cli(
        "total", write("f/a.csv", f"X,focal,value\n{rows}\n").parent, "--algebra", "belief"
    )
    assert outcome.status == 2
    assert "a.csv: focal set '1'" in outcome.err
    assert message in outcome.err
