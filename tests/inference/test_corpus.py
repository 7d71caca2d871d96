"""Public models with reference answers. These run when BJT_CORPUS names the corpus."""

import json
import math
import random

import pytest

import bjt_sql as bjt
from bjt_sql.formats.bif import read_bif
from bjt_sql.formats.sources import read_evidence
from bjt_sql.inference.packed import backend
from tests.networks import as_dict, listed, run_script, values

NETWORKS = """alarm andes asia barley cancer child diabetes earthquake hailfinder hepar2 insurance
link mildew munin munin1 munin2 munin3 munin4 pathfinder pigs sachs survey water win95pts""".split()
INSTANCES = """Alchemy_11 CSP_12 Grids_11 Grids_12 ObjectDetection_11 Pedigree_11 Promedus_11
Promedus_12 Promedus_13 Promedus_14 Promedus_20 Segmentation_11 linkage_16""".split()


def network(corpus, name):
    stem = corpus / "networks" / name
    evidence, expected = (
        json.loads(stem.with_suffix(f".{part}.json").read_text())
        for part in ("evidence", "expected")
    )
    return stem.with_suffix(".bif.gz"), evidence, expected


@pytest.mark.parametrize("name", NETWORKS)
def test_network(corpus, name):
    path, evidence, expected = network(corpus, name)
    with bjt.open(path) as net:
        result = net.marginals(evidence=evidence)
    assert result.log_total == pytest.approx(expected["log_total"], abs=1e-9)
    assert set(result) == set(expected["marginals"])
    for variable, marginal in expected["marginals"].items():
        found = {state: value for (state,), value in as_dict(result[variable]).items()}
        assert found == pytest.approx(marginal, abs=1e-9)


@pytest.mark.parametrize("name", NETWORKS)
def test_most_probable_explanation(corpus, name):
    path, evidence, expected = network(corpus, name)
    with bjt.open(path) as net:
        best = net.best(evidence=evidence)
    model, value = read_bif(path), 0.0
    for table in model.valuations:
        family = [model.variables[variable] for variable in table.variables]
        at = tuple(v.positions[best.configuration[v.name]] for v in family)
        value += math.log(table.values.reshape([len(v.states) for v in family])[at])
    assert evidence.items() <= best.configuration.items()
    assert [best.log_value, value] == pytest.approx([expected["log_best"]] * 2, abs=1e-9)


@pytest.mark.parametrize("name", ["child", "alarm", "hailfinder"])
def test_the_reference_script(corpus, tmp_path, name):
    path, evidence, _ = network(corpus, name)
    with bjt.open(path) as net:
        net.save(tmp_path / "s.duckdb")
        found = run_script(net.plan(evidence=evidence).sql(), tmp_path / "s.duckdb")
        assert found == pytest.approx(listed(net.marginals(evidence=evidence)), abs=1e-12)


@pytest.mark.parametrize("name", INSTANCES)
def test_uai_instance(corpus, name):
    assert_published(corpus / "uai2014" / name, ".uai")


def assert_published(stem, suffix):
    with bjt.open(stem.with_suffix(suffix), memory_limit="2GB") as net:
        result = net.marginals(evidence=read_evidence(stem.with_suffix(".uai.evid")))
    words = iter(stem.with_suffix(".uai.MAR").read_text().split()[1:])
    for variable in range(int(next(words))):
        published = [float(next(words)) for _ in range(int(next(words)))]
        assert values(result, str(variable)) == pytest.approx(published, abs=1e-6)


@pytest.mark.parametrize("name", ["CSP_13", "Grids_17"])
def test_uai_instance_beyond_the_range_of_a_double(corpus, name):
    assert_published(corpus / "uai2014_hard" / name, ".uai.gz")


def test_changing_which_variables_are_observed_does_not_widen_the_tree(corpus, monkeypatch):
    def refuse_wide_steps(engine, conditioned, steps):
        assert all(conditioned.problem.configurations(step.scope) < 1e7 for step in steps)

    path, rng = corpus / "networks" / "link.bif.gz", random.Random(0)
    roots = [table.name for table in read_bif(path).valuations if len(table.variables) == 1][:3]
    with bjt.open(path) as net:
        cases = net.sample(20, seed=0).drop(columns=roots).to_dict("records")
        monkeypatch.setattr(backend, "check_capacity", refuse_wide_steps)
        for case in cases:
            evidence = {name: state for name, state in case.items() if rng.random() < 0.7}
            found = net.marginals(roots, evidence)
    with bjt.open(path) as net:
        assert found.log_total == pytest.approx(net.marginals(roots, evidence).log_total)
