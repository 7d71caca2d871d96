"""Every semiring against the axioms and against enumeration, and best configurations."""

import math
import random

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.settings import SETTINGS
from tests import networks
from tests.algebras import (
    ALGEBRAS,
    EACH,
    LOGARITHMS,
    assert_best,
    assert_right,
    drawn,
    random_case,
    without_zeros,
)
from tests.networks import as_dict, network_of, uai_text


@pytest.mark.sweep(8)
@pytest.mark.parametrize("seed", range(6))
@EACH
def test_local_computation_equals_the_joint(monkeypatch, algebra, seed):
    monkeypatch.setattr(SETTINGS, "large_step_rows", [1000, -1][seed % 2])
    rng = random.Random(f"{algebra}{seed}")
    tables, states, evidence = random_case(rng, algebra)
    with network_of(tables, algebra=algebra) as net:
        assert_right(net, algebra, tables, networks.random_targets(rng, states), evidence)


@pytest.mark.sweep(1)
@EACH
def test_saving_and_the_script(tmp_path, algebra):
    tables = drawn(random.Random(3), algebra, networks.chain_tables())
    with network_of(tables, algebra=algebra) as net:
        for name in "folder", "s.duckdb":
            net.save(tmp_path / name)
            own = algebra if isinstance(algebra, bjt.Semiring) else None
            with bjt.open(tmp_path / name, algebra=own) as saved:
                assert_right(saved, algebra, tables, [("A",), ("C", "A")], {})
        found = networks.run_script(net.plan().sql(), tmp_path / "s.duckdb")
        expected = networks.listed(net.marginals())
    assert {key: found[key] for key in expected} == pytest.approx(expected)


@pytest.mark.sweep(1)
@pytest.mark.parametrize("seed", range(2))
@EACH
def test_the_three_axioms(algebra, seed):
    """Each operation is one query of the product's, whose result goes into the next."""
    rng, sizes = random.Random(seed), dict.fromkeys("WXYZ", 3)
    tables = {scope: networks.random_table(rng, sizes, list(scope)) for scope in ["WX", "XY", "YZ"]}
    r, s, t = (table.arrow().to_pandas() for table in drawn(rng, algebra, tables).values())

    def marginal(target, *frames):
        with bjt.Network(algebra=algebra) as net:
            for index, frame in enumerate(frames):
                net.add(str(index), frame)
            return net.marginals([tuple(target)])[tuple(target)]

    def same(a, b):
        assert without_zeros(algebra, a) == pytest.approx(without_zeros(algebra, b))

    rs = marginal("WXY", r, s)
    same(rs, marginal("WXY", s, r))
    same(marginal("WXYZ", rs, t), marginal("WXYZ", r, marginal("XYZ", s, t)))
    same(marginal("W", marginal("WX", rs)), marginal("W", marginal("WY", rs)))
    same(marginal("WX", rs), marginal("WX", r, marginal("X", s)))


@pytest.mark.sweep(5)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("algebra", [a for a in ALGEBRAS if a not in ("sum", LOGARITHMS)], ids=str)
def test_best_is_a_whole_optimum(monkeypatch, algebra, seed):
    monkeypatch.setattr(SETTINGS, "large_step_rows", [1000, -1, 6][seed % 3])
    rng = random.Random(f"best{algebra}{seed}")
    tables, _, evidence = random_case(rng, algebra)
    with network_of(tables, algebra=algebra) as net:
        assert_best(net, algebra, tables, None, evidence)


@pytest.mark.sweep(5)
@pytest.mark.parametrize("seed", range(30))
def test_marginal_map(monkeypatch, seed):
    monkeypatch.setattr(SETTINGS, "large_step_rows", [1000, -1, 6][seed % 3])
    rng = random.Random(seed)
    tables = networks.random_tables(rng)
    states = networks.states_of(tables)
    names = rng.sample(list(states), rng.randint(0, len(states)))
    with network_of(tables) as net:
        assert_best(net, "probability", tables, names, networks.random_evidence(rng, states))


def test_the_best_of_all_is_not_the_best_alone(cli, write):
    folder = write("f/t.csv", "X,Y,weight\nx0,y0,4\nx1,y0,3\nx1,y1,3\n").parent
    assert cli("best", folder, "--format", "json").json == {
        "algebra": "probability",
        "log_value": pytest.approx(math.log(4)),
        "configuration": {"X": "x0", "Y": "y0"},
    }
    assert cli("best", folder, "X", "--format", "json").json["configuration"] == {"X": "x1"}
    assert cli("best", folder, "--algebra", "min-sum", "--format", "json").json["value"] == 3
    assert cli("best", folder, "--algebra", "sum").status == 2


@pytest.mark.slow
def test_a_tie_gives_one_whole_optimum_however_long_the_chain(write):
    path = write(
        "m.uai", uai_text([2] * 900, [([i, i + 1], [1e-3, 0.1, 0.1, 1e-3]) for i in range(899)])
    )
    with bjt.open(path) as net, bjt.open(path) as other:
        other.marginals(["7"], {"3": "1"})
        best = net.best()
        assert other.best() == best
    assert "".join(best.configuration.values()) in ("01" * 450, "10" * 450)
    assert best.log_value == pytest.approx(899 * math.log(0.1))


def test_max_marginals_beyond_a_double_are_relative():
    with bjt.Network(algebra="max-product") as net:
        for name in "ab":
            net.add(name, pd.DataFrame({"X": [0, 1], "p": [1e-200, 2e-200]}))
        with pytest.warns(bjt.InputWarning, match="relative"):
            result = net.marginals()
    assert as_dict(result["X"]) == pytest.approx({(0,): 0.25, (1,): 1})
    assert result.log_total == pytest.approx(2 * math.log(2e-200))


@pytest.mark.parametrize(
    ("algebra", "value"), [("possibility", "1.5"), ("min-sum", "-inf"), ("boolean", "maybe")]
)
def test_each_algebra_checks_its_values(write, algebra, value):
    with pytest.raises(bjt.InputError, match="row 1"):
        bjt.open(write("f/t.csv", f"X,value\na,{value}\n").parent, algebra=algebra)


def test_a_bad_semiring_is_explained():
    with pytest.raises(bjt.InputError, match="just a and b"):
        bjt.Semiring("mine", "x + y", "MIN(x)", 0, 1)


@pytest.mark.parametrize("name", ["min-sum", "boolean", "max-product"])
def test_in_place_equals_the_packed_form(name):
    tables = drawn(random.Random(5), name, networks.chain_tables())
    with duckdb.connect() as con, network_of(tables, connection=con, algebra=name) as net:
        net.marginals([("C", "A")], into="out")
        assert as_dict(con.sql("FROM out.C_A").df()) == as_dict(
            net.marginals([("C", "A")])["C", "A"]
        )
