"""Small inputs on which inference tools go wrong."""

import math

import pandas as pd
import pytest

import bjt_sql as bjt
from tests.networks import DATASETS, Table, as_dict, network_of, run_script, uai_text, values

COPY = [1, 0, 0, 1]


def test_the_chest_clinic_gives_the_published_figures():
    with bjt.open(DATASETS / "chest_clinic") as net:
        prior = net.marginals()
    published = {"tuberculosis": 0.0104, "cancer": 0.055, "bronchitis": 0.45, "dyspnoea": 0.436}
    assert {v: values(prior, v)[0] for v in published} == pytest.approx(published, abs=5e-5)
    assert prior.log_total == 0


@pytest.mark.parametrize("target", ["0", "2", "3"])
def test_impossible_evidence_never_gives_a_posterior(write, target):
    tables = [([0], [0.3, 0.7]), ([0, 1], COPY), ([0, 2], [0.1, 0.9, 0.8, 0.2]), ([3], [0.4, 0.6])]
    with bjt.open(write("m.uai", uai_text([2] * 4, tables))) as net:
        for _ in range(2):
            with pytest.raises(bjt.ImpossibleEvidence):
                net.marginals([target], {"0": "0", "1": "1"})
        with pytest.raises(bjt.ImpossibleEvidence):
            net.total({"0": "0", "1": "1"})
        assert values(net.marginals(["2"], {"1": "1"}), "2") == pytest.approx([0.8, 0.2])


@pytest.mark.parametrize("finding", [[], {}, {"b0": 0, "b1": 0.0}])
def test_evidence_that_allows_no_state_is_impossible(n, finding):
    with pytest.raises(bjt.ImpossibleEvidence):
        n.marginals(["A"], {"B": finding})


def seen_with(p, q):
    return [1 - p, p, 1 - q, q]


@pytest.mark.slow
def test_hundreds_of_observations_do_not_underflow(write, tmp_path):
    children = [(0.01, 0.02)] * 200 + [(0.02, 0.01)] * 200 + [(0.3, 0.1)]
    tables = [([0], [0.5, 0.5])] + [([0, i], seen_with(*p)) for i, p in enumerate(children, 1)]
    evidence = {str(i): "1" for i in range(1, 402)}
    with bjt.open(write("m.uai", uai_text([2] * 402, tables))) as net:
        result = net.marginals(["0"], evidence)
        net.save(tmp_path / "m.duckdb")
        listed = run_script(net.plan(["0"], evidence).sql(), tmp_path / "m.duckdb")
    assert values(result, "0") == pytest.approx([0.75, 0.25], abs=1e-12)
    assert list(listed.values()) == pytest.approx([0.75, 0.25], abs=1e-12)
    assert result.log_total == pytest.approx(-1705.0480762, abs=1e-6)


def test_a_message_may_span_more_than_the_range_of_a_double(write):
    children = [(1e-6, 0.5)] * 200 + [(0.5, 1e-6)] * 200 + [(0.3, 0.1)]
    tables = [([0], [0.5, 0.5])] + [([i, i + 1], COPY) for i in range(400)]
    tables += [([i, 401 + i], seen_with(*p)) for i, p in enumerate(children)]
    with bjt.open(write("m.uai", uai_text([2] * 802, tables))) as net:
        result = net.marginals(evidence={str(401 + i): "1" for i in range(401)})
    for copy in range(401):
        assert values(result, str(copy)) == pytest.approx([0.75, 0.25], abs=1e-12)


@pytest.mark.sweep(1)
@pytest.mark.parametrize("length", [400, 2001])
def test_a_long_chain_neither_overflows_nor_recurses(write, length):
    text = uai_text([2] * length, [([i, i + 1], [10] * 4) for i in range(length - 1)])
    with bjt.open(write("m.uai", text)) as net:
        result = net.marginals()
    assert all(values(result, name) == pytest.approx([0.5, 0.5]) for name in result)
    assert result.log_total == pytest.approx(length * math.log(20) - math.log(10), abs=1e-8)


def test_equal_tables_both_count():
    test = {("d", "+"): 0.8, ("d", "-"): 0.2, ("h", "+"): 0.2, ("h", "-"): 0.8}
    tables = {"D": Table(("D",), {("d",): 0.1, ("h",): 0.9})}
    tables |= {name: Table(("D", name), test) for name in ("T1", "T2")}
    with network_of(tables) as net:
        assert values(net.marginals("D", {"T1": "+", "T2": "+"}), "D")[0] == pytest.approx(0.64)


def test_a_lone_variable_counts_in_the_total(n):
    n.add("Z", pd.DataFrame({"Z": ["z0", "z1"], "p": [0.4, 0.6]}))
    evidence = {"B": "b1", "Z": "z1"}
    assert values(n.marginals(["A"], evidence), "A")[0] == pytest.approx(27 / 41)
    assert float(n.total(evidence)) == pytest.approx(0.246)


def test_an_observed_variable_can_be_a_target(n):
    result = n.marginals(["B", ("B", "A")], {"B": "b1"})
    assert as_dict(result["B"]) == {("b0",): 0, ("b1",): 1}
    assert list(result["B", "A"].columns) == ["B", "A", "value"]
    assert as_dict(result["B", "A"]) == pytest.approx(
        {("b1", "a0"): 27 / 41, ("b1", "a1"): 14 / 41}
    )


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_likelihood_does_not_outlast_its_query(n, kind):
    soft = n.marginals(["A"], {"B": kind({"b0": 0.2, "b1": 0.8})})
    assert values(soft, "A")[0] == pytest.approx(0.497758, abs=1e-6)
    assert values(n.marginals(["A"]), "A")[0] == pytest.approx(0.3)


def test_a_variable_with_2000_children(write):
    tables = [([0], [0.3, 0.7])] + [([0, i], seen_with(0.9, 0.2)) for i in range(1, 2001)]
    with bjt.open(write("m.uai", uai_text([2] * 2001, tables))) as net:
        result = net.marginals()
    assert [values(result, str(i))[1] for i in range(1, 2001)] == pytest.approx([0.41] * 2000)
    assert result.computed <= 2001


def test_no_valuations_and_constants():
    with bjt.Network() as net:
        assert len(net.marginals()) == 0
        assert net.total().log_total == 0
        assert net.plan().combinations == 0
        net.add("two", pd.DataFrame({"value": [2.0]}))
        net.add("three", pd.DataFrame({"value": [3.0]}))
        assert float(net.total()) == pytest.approx(6)
        net.replace("two", pd.DataFrame({"value": [0.0]}))
        with pytest.raises(bjt.ImpossibleEvidence):
            net.total()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"evidence": {"B": "b_1"}}, "'B' has no state 'b_1'.*'b1'"),
        ({"evidence": {"b": "b1x"}}, "no variable 'b'.*'B'"),
        ({"evidence": {"B": 1}}, "no state '1'"),
        ({"do": {"B": None}}, "no state"),
        ({"evidence": {"B": [0.2, 0.8]}}, "no state '0.2'"),
        ({"evidence": {"B": {"b0": -1}}}, "likelihood of B=b0 is -1"),
        ({"evidence": {"B": {"b0": math.nan}}}, "likelihood of B=b0 is nan"),
        ({"evidence": {"B": {"b0": "0.5"}}}, "finite number"),
        ({"evidence": ["B"]}, "must map"),
        ({"targets": ["C"]}, "no variable 'C'"),
        ({"targets": [("A", "A")]}, "twice"),
        ({"targets": [()]}, "names no variable"),
        ({"order": ["A", "A"]}, "twice"),
        ({"order": ["X"]}, "no variable 'X'"),
    ],
)
def test_a_bad_question_is_an_error(n, arguments, message):
    with pytest.raises(bjt.InputError, match=message):
        n.marginals(**arguments)


def test_a_result_is_a_mapping_that_outlives_its_network(n):
    result = n.marginals(["A"])
    n.close()
    assert list(result) == ["A"]
    assert values(result, "A") == pytest.approx([0.3, 0.7])
    assert result.get("B") is None
    with pytest.raises(bjt.InputError, match="closed"):
        n.marginals()
