"""Every semiring against the axioms and against enumeration, and best configurations."""

import math
import operator
import random
from functools import reduce

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.inference.packed import batching
from tests import networks
from tests.networks import Table, as_dict, network_of, uai_text

BOTTLENECK = bjt.Semiring("bottleneck", "GREATEST(a, b)", "MIN(x)", zero=math.inf, one=-math.inf)
# Its aggregate neither gives NULL for no rows, nor is one call.
LOGARITHMS = bjt.Semiring("logs", "a + b", "LN(COALESCE(SUM(EXP(x)), 0))", zero=-math.inf, one=0)


def log_of_sum(logs):
    total = sum(map(math.exp, logs))
    return math.log(total) if total else -math.inf


# Combination, marginalization, zero, one, and values to draw.
ALGEBRAS = {
    "probability": (operator.mul, sum, 0, 1, [0, 0.5, 1, 2, 3]),
    "sum": (operator.mul, sum, 0, 1, [-2, 0, 1, 2, 3]),
    "max-product": (operator.mul, max, 0, 1, [0, 0.5, 1, 2, 3]),
    "min-sum": (operator.add, min, math.inf, 0, [math.inf, -2, 0, 1, 5]),
    "boolean": (min, max, 0, 1, [0, 1, 1, 1, 1, 1]),
    "possibility": (min, max, 0, 1, [0, 0.25, 0.5, 1, 1]),
    BOTTLENECK: (max, min, math.inf, -math.inf, [math.inf, -2, 0, 1, 5]),
    LOGARITHMS: (operator.add, log_of_sum, -math.inf, 0, [-math.inf, -2, 0, 1, 5]),
}
EACH = pytest.mark.parametrize("algebra", ALGEBRAS, ids=lambda a: getattr(a, "name", a))


def drawn(rng, algebra, tables):
    pool = ALGEBRAS[algebra][4]
    return {
        name: Table(
            t.variables, {k: rng.choice(pool if len(t.rows) > 2 else pool[1:]) for k in t.rows}
        )
        for name, t in tables.items()
    }


def random_case(rng, algebra):
    tables = drawn(rng, algebra, networks.random_tables(rng, most=5))
    states = networks.states_of(tables)
    evidence = networks.random_evidence(rng, states)
    for finding in evidence.values():
        if isinstance(finding, dict):
            finding.update({state: rng.choice(ALGEBRAS[algebra][4][1:]) for state in finding})
    return tables, states, evidence


def enumerated(algebra, tables, evidence, target):
    """Without the configurations whose value is zero."""
    combine, marginalize, zero, one, _ = ALGEBRAS[algebra]
    groups = {}
    for at in networks.configurations(tables):
        factors = [t.rows.get(tuple(at[v] for v in t.variables), zero) for t in tables.values()]
        for variable, finding in evidence.items():
            if isinstance(finding, dict):
                factors.append(finding[at[variable]])
            else:
                factors.append(one if networks.likelihood(finding, at[variable]) else zero)
        groups.setdefault(tuple(at[v] for v in target), []).append(reduce(combine, factors, one))
    return {key: value for key, found in groups.items() if (value := marginalize(found)) != zero}


def without_zeros(algebra, frame):
    return {key: value for key, value in as_dict(frame).items() if value != ALGEBRAS[algebra][2]}


def assert_right(net, algebra, tables, targets, evidence):
    total = enumerated(algebra, tables, evidence, ()).get(())
    if total is None and algebra != "sum":
        with pytest.raises(bjt.ImpossibleEvidence):
            net.marginals(targets, evidence)
        return
    result = net.marginals(targets, evidence)
    assert result.total == pytest.approx(bool(total) if algebra == "boolean" else total or 0)
    for target in targets:
        scale = total if algebra == "probability" else 1
        expected = {k: v / scale for k, v in enumerated(algebra, tables, evidence, target).items()}
        found = {k: float(v) for k, v in without_zeros(algebra, result[target]).items()}
        assert found == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(6))
@EACH
def test_local_computation_equals_the_joint(monkeypatch, algebra, seed):
    monkeypatch.setattr(batching, "LARGE_ROWS", [1000, -1][seed % 2])
    rng = random.Random(f"{algebra}{seed}")
    tables, states, evidence = random_case(rng, algebra)
    with network_of(tables, algebra=algebra) as net:
        assert_right(net, algebra, tables, networks.random_targets(rng, states), evidence)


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


def assert_best(net, algebra, tables, names, evidence):
    states = networks.states_of(tables)
    chosen = list(states) if names is None else names
    options = enumerated(algebra, tables, evidence, chosen)
    if not options:
        with pytest.raises(bjt.ImpossibleEvidence):
            net.best(names, evidence)
        return
    best, optimum = (
        net.best(names, evidence),
        (min if ALGEBRAS[algebra][1] is min else max)(options.values()),
    )
    assert list(best.configuration) == chosen or names is None
    assert options[tuple(best.configuration[v] for v in chosen)] == pytest.approx(optimum)
    assert float(best.value) == pytest.approx(optimum)
    assert net.best(names, evidence).configuration == best.configuration


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("algebra", [a for a in ALGEBRAS if a not in ("sum", LOGARITHMS)], ids=str)
def test_best_is_a_whole_optimum(monkeypatch, algebra, seed):
    monkeypatch.setattr(batching, "LARGE_ROWS", [1000, -1, 6][seed % 3])
    rng = random.Random(f"best{algebra}{seed}")
    tables, _, evidence = random_case(rng, algebra)
    with network_of(tables, algebra=algebra) as net:
        assert_best(net, algebra, tables, None, evidence)


@pytest.mark.parametrize("seed", range(30))
def test_marginal_map(monkeypatch, seed):
    monkeypatch.setattr(batching, "LARGE_ROWS", [1000, -1, 6][seed % 3])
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
