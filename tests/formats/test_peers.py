"""Networks of pgmpy and pyAgrum, in memory and as they write them, against their own inference."""

import contextlib
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bjt_sql as bjt
from tests.formats.test_given_intervals import AGES, position
from tests.networks import as_dict, values

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
# Neither the parents nor their sizes are in order, so that any mistake of axes shows.
ARCS = "c[4]->y[2]<-a[2];b[3]->y;a->b"


@pytest.fixture
def gum():
    module = pytest.importorskip("pyagrum")
    module.initRandom(1)
    return module


@pytest.fixture
def pgmpy():
    for part in "models", "factors.discrete", "inference", "readwrite":
        pytest.importorskip(f"pgmpy.{part}")
    return sys.modules["pgmpy"]


def assert_as_agrum(net, inference, model, observed, numbered=False):
    inference.setEvidence({observed: 1})
    names = {v: str(model.idFromName(v)) if numbered else v for v in model.names()}
    result = net.marginals(evidence={names[observed]: net.variables[names[observed]][1]})
    for name in model.names() - {observed}:
        expected = inference.posterior(name).tolist()
        assert values(result, names[name]) == pytest.approx(expected, abs=1e-5)


def test_a_pyagrum_network(gum):
    model = gum.fastBN(ARCS)
    assert_as_agrum(bjt.open(model), gum.LazyPropagation(model), model, "y")


@pytest.mark.parametrize("kind", ["NoisyOR", "NoisyAND", "Logit", "OR", "AND", "MAX", "COUNT"])
def test_its_noisy_nodes_and_aggregators(gum, kind):
    model, is_noisy = gum.fastBN("a->b;c"), kind[-1].islower() or "Noisy" in kind
    getattr(model, f"add{kind}")(gum.RangeVariable("y", "", 0, 1), *[0.1] * is_noisy)
    for parent, weight in ("c", 0.9), ("a", 0.3), ("b", 0.6):
        model.addWeightedArc(parent, "y", weight) if is_noisy else model.addArc(parent, "y")
    assert_as_agrum(bjt.open(model), gum.LazyPropagation(model), model, "y")


@pytest.mark.parametrize(
    ("kind", "positions"),
    [
        ("[2,4]", {3: 1}),
        ("{1|5|7}", {7: 2, "5": 1}),
        ("{0.5|2.123456789}", {2.123456789: 1}),
        ("[0,1.23456789,3]", {1.2345678: 0, 1.23456789: 1, 3: 1}),
        ("+[0,1,2,3]", {-9: 0, 1: 1, 9: 2}),
    ],
)
def test_its_numeric_variables(gum, kind, positions):
    with bjt.open(gum.fastBN(f"A{kind}")) as net:
        assert {number: position(net, number) for number in positions} == positions


def test_its_markov_networks(gum, tmp_path):
    model = gum.MarkovRandomField()
    for variable in "a[3]", "b[2]", "c[4]", "d[2]":
        model.add(variable)
    for scope in ["c", "a", "b"], ["d", "c"]:
        model.addFactor(scope)
    model.generateFactors()
    inference = gum.ShaferShenoyMRFInference(model)
    assert_as_agrum(bjt.open(model), inference, model, "d")
    gum.saveMRF(model, str(tmp_path / "m.uai"))
    with pytest.warns(bjt.InputWarning, match="pyAgrum wrote"):
        assert_as_agrum(bjt.open(tmp_path / "m.uai"), inference, model, "d", numbered=True)


@pytest.mark.parametrize("ending", ["xdsl", "uai", "net", "bif", "bifxml"])
def test_the_files_that_pyagrum_writes(gum, tmp_path, ending):
    gum.saveBN(model := gum.fastBN(ARCS), path := str(tmp_path / f"m.{ending}"))
    warned = pytest.warns(bjt.InputWarning, match="pyAgrum wrote .* '(y|table_1)' were read")
    with warned if ending in ("xdsl", "uai") else contextlib.nullcontext():
        net = bjt.open(path)
    assert_as_agrum(net, gum.LazyPropagation(model), model, "y", numbered=ending == "uai")


def pgmpy_network(pgmpy, b=("x", "y", "z"), b_in_child=("x", "y", "z")):
    cpd, model = pgmpy.factors.discrete.TabularCPD, pgmpy.models.DiscreteBayesianNetwork()
    model.add_edges_from([("A", "C"), ("B", "C")])
    first = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.7])
    names = {"C": [True, False], "B": list(b_in_child), "A": [5, 1]}
    model.add_cpds(
        cpd("C", 2, [first, 1 - first], ["B", "A"], [3, 2], names),
        cpd("A", 2, [[0.9], [0.1]], state_names={"A": [5, 1]}),
        cpd("B", 3, [[0.7], [0.2], [0.1]], state_names={"B": list(b)}),
    )
    return model


@pytest.mark.slow
def test_a_pgmpy_network(pgmpy):
    model = pgmpy_network(pgmpy)
    expected = pgmpy.inference.VariableElimination(model).query(["A"], {"C": True}).values
    with bjt.open(model) as net:
        result = net.marginals(evidence={"C": True})
    assert as_dict(result["A"]) == pytest.approx({(5,): expected[0], (1,): expected[1]})


@pytest.mark.parametrize(
    ("own", "in_child", "true"),
    [
        ("xyz", "zxy", 0.7 * 0.31 + 0.2 * 0.52 + 0.1 * 0.11),
        (np.array([2, 0, 1]), [0, 1, 2], 0.7 * 0.52 + 0.2 * 0.11 + 0.1 * 0.31),
        ("xyz", [0, 1, 2], 0.7 * 0.11 + 0.2 * 0.31 + 0.1 * 0.52),
    ],
)
def test_a_parents_states_are_matched_by_name(pgmpy, own, in_child, true):
    with bjt.open(pgmpy_network(pgmpy, own, in_child)) as net:
        assert values(net.marginals(), "C")[0] == pytest.approx(true)


def test_a_pgmpy_network_with_faults(pgmpy):
    with pytest.raises(bjt.InputError, match="gives 'B' the states 'x', 'y', 'w'"):
        bjt.open(pgmpy_network(pgmpy, b_in_child="xyw"))
    model = pgmpy_network(pgmpy)
    model.remove_cpds("B")
    with pytest.warns(bjt.InputWarning, match="the table of 'B'.*uniform"):
        assert values(bjt.open(model).marginals(), "B") == pytest.approx([1 / 3] * 3)
    model.add_edge("B", "A")
    with pytest.raises(bjt.InputError, match=r"CPD of 'A'.*its parents are \('B'\)"):
        bjt.open(model)
    model.remove_cpds("C")
    with pytest.raises(bjt.InputError, match=r"no table holds 'C'.*edges="):
        bjt.open(model)


def test_its_markov_networks_and_factor_graphs(pgmpy):
    model, factor = pgmpy.models.DiscreteMarkovNetwork(), pgmpy.factors.discrete.DiscreteFactor
    model.add_edges_from([("a", "b"), ("b", "c")])
    model.add_factors(factor(["b", "a"], [2, 3], range(6)), factor(["c", "b"], [2, 2], range(4)))
    graph = pgmpy.models.FactorGraph()
    graph.add_edges_from((name, one) for one in model.factors for name in one.variables)
    graph.add_factors(*model.factors)
    for one in model, graph, model.to_junction_tree():
        with bjt.open(one) as net:
            assert float(net.total()) == pytest.approx(model.get_partition_function())
            assert values(net.marginals(), "a") == pytest.approx([12 / 54, 18 / 54, 24 / 54])


@pytest.mark.parametrize("kind", ["BIF", "XMLBIF", "NET", "XDSL", "UAI"])
def test_the_files_that_pgmpy_writes(pgmpy, tmp_path, kind):
    labels = "(0, 5]", "(5, 10]", "(10, 20]"
    writer = getattr(pgmpy.readwrite, f"{kind}Writer")(pgmpy_network(pgmpy, labels, labels))
    writer.write(path := str(tmp_path / f"m.{kind}"))
    warned = pytest.warns(bjt.InputWarning, match="as pgmpy writes")
    with warned if kind == "UAI" else contextlib.nullcontext():
        result = bjt.open(path).marginals()
    assert values(result, "1" if kind == "UAI" else "C")[0] == pytest.approx(0.191)


def test_both_read_a_bif_that_has_intervals(gum, pgmpy, write, tmp_path):
    with bjt.open(write("n.net", AGES)) as net:
        net.save(path := str(tmp_path / "m.bif"))
    assert gum.loadBN(path).cpt("A").tolist() == pytest.approx([0.3, 0.7])
    assert pgmpy.readwrite.BIFReader(path).get_model().get_cpds("A").values.tolist() == [0.3, 0.7]


def test_other_objects_are_refused(gum, pgmpy):
    models = pgmpy.models.LinearGaussianBayesianNetwork(), pgmpy.models.DynamicBayesianNetwork()
    for source in object(), None, b"n.bif", pd.DataFrame(), gum.InfluenceDiagram(), *models:
        with pytest.raises(bjt.InputError, match=re.escape(f"type {type(source).__name__};")):
            bjt.open(source)


def test_neither_library_is_imported():
    code = "import sys, bjt_sql; sys.exit(bool({'pgmpy', 'pyagrum'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)
