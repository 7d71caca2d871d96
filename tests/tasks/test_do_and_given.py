"""Interventions and conditional tables."""

import random

import duckdb
import pytest

import bjt_sql as bjt
from tests import networks, questions
from tests.networks import DATASETS, N_BIF, Table, as_dict, network_of, values

CLINIC = DATASETS / "chest_clinic"
# Z confounds the treatment X and the outcome Y.
CONFOUNDED = {
    "Z": Table(("Z",), {("a",): 0.5, ("b",): 0.5}),
    "X": Table(
        ("Z", "X"), {("a", "no"): 0.9, ("a", "yes"): 0.1, ("b", "no"): 0.2, ("b", "yes"): 0.8}
    ),
    "Y": Table(
        ("Z", "X", "Y"),
        {
            (z, x, y): p if y == "well" else 1 - p
            for z, x, p in [
                ("a", "no", 0.8),
                ("a", "yes", 0.9),
                ("b", "no", 0.2),
                ("b", "yes", 0.4),
            ]
            for y in ("ill", "well")
        },
    ),
}


@pytest.mark.sweep(1)
@pytest.mark.parametrize("seed", range(4))
def test_interventions_against_enumeration(either_form, seed):
    rng = random.Random(seed)
    states = networks.states_of(tables := questions.bayesian_tables(rng))
    do = {name: rng.choice(states[name]) for name in rng.sample(list(states)[1:], 1 + seed % 2)}
    evidence = networks.random_evidence(rng, {n: s for n, s in states.items() if n not in do})
    cut, targets = questions.mutilated(tables, do), [(name,) for name in states]
    with network_of(tables) as net:
        if networks.assert_matches_enumeration(net, cut, targets, evidence, do=do):
            best, rows = net.best(None, evidence, do=do), list(networks.joint(cut, evidence))
            assert best.value == pytest.approx(float(max(value for _, value in rows)))
            assert best.configuration.items() >= do.items()
            assert net.total(evidence, do=do).total == pytest.approx(float(sum(v for _, v in rows)))
        networks.assert_matches_enumeration(net, tables, targets[:1], {})


def test_doing_is_not_seeing(cli, tmp_path):
    with network_of(CONFOUNDED) as net:
        assert values(net.marginals("Y", {"X": "yes"}), "Y")[1] == pytest.approx(0.41 / 0.9)
        assert values(net.marginals("Y", do={"X": "yes"}), "Y")[1] == pytest.approx(0.65)
        net.save(tmp_path / "net")
    page = tmp_path / "page.html"
    found = cli("marginals", tmp_path / "net", "--do", "X=yes", "--format", "json", "--html", page)
    assert [one["rows"][-1][1] for one in found.json["marginals"]] == pytest.approx([0.5, 1, 0.65])
    assert "<b>yes</b> (set)" in page.read_text()
    words = tmp_path / "net", "--do", "X=yes", "--format", "json"
    assert cli("total", *words).json["log_total"] == 0
    assert cli("best", *words).json["configuration"] == {"Z": "a", "X": "yes", "Y": "well"}


def test_rounded_tables_and_rows_that_cannot_be_reached(either_form):
    rows = {key: value for key, value in CONFOUNDED["Y"].rows.items() if key[:2] != ("a", "yes")}
    tables = {
        "Z": Table(("Z",), {("a",): 0.333, ("b",): 0.666}),
        "X": Table(("Z", "X"), {("a", "no"): 1, ("b", "no"): 0.2, ("b", "yes"): 0.8}),
        "Y": Table(("Z", "X", "Y"), rows),
    }
    with network_of(tables) as net:
        assert values(net.marginals("Y", do={"X": "no"}), "Y") == pytest.approx([0.6, 0.4])
        with pytest.raises(bjt.InputError, match=r"probability 0\.334.*add them to 'Y'"):
            net.marginals("Y", do={"X": "yes"})


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"again": CONFOUNDED["Z"]}, "no place for 'again'"),
        (
            {"Z": Table(("Y", "Z"), {("ill", "a"): 1, ("well", "b"): 1})},
            "no cycle, .* no table for 'Y', 'Z', 'X'",
        ),
        ({"Z": Table(("Z",), {("a",): 2, ("b",): 1})}, "over 'Z' the values of 'Z' sum to 3"),
    ],
)
def test_only_a_bayesian_network_takes_an_intervention(either_form, more, words):
    with network_of(CONFOUNDED | more) as net, pytest.raises(bjt.InputError, match=words):
        net.total(do={"X": "yes"})


@pytest.mark.filterwarnings("error")
def test_a_blank_row_that_an_intervention_reaches(write):
    text = N_BIF.replace("0.3, 0.7", "1, 0").replace("0.8, 0.2", "0, 0")
    with bjt.open(write("blank.bif", text)) as net:
        assert values(net.marginals("B", do={"A": "a0"}), "B") == pytest.approx([0.1, 0.9])
        with pytest.warns(bjt.InputWarning, match=r"intervention: the row \(a1\) of 'B'"):
            assert values(net.marginals("B", do={"A": "a1"}), "B") == [0.5, 0.5]


@pytest.mark.sweep(3)
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--do smoker", "has no state"),
        ("--do smoker=yes --do smoker=no", "is set to both"),
        ("--do smoker=yes -e smoker=no", "has other evidence too"),
        ("--do smoker=often", "no state 'often'"),
        ("--do smoker=yes --algebra sum", "an intervention needs the probability algebra"),
        ("--given smoker --algebra max-product", "a conditional table needs the probability"),
        ("cancer --given cancer", "both a target and given"),
        ("--given smokes", "no variable 'smokes'"),
    ],
)
def test_bad_questions(cli, words, message):
    found = cli("marginals", CLINIC, *words.split())
    assert found.status == 2 and message in found.err


def test_an_intervention_is_one_state(n):
    for do in ["A"], {"A": ["a0", "a1"]}, {"A": {"a0": 1}}:
        with pytest.raises(bjt.InputError, match=r"must map|one state"):
            n.total(do=do)


@pytest.mark.sweep(3)
@pytest.mark.parametrize("seed", range(4))
def test_conditional_tables_against_enumeration(either_form, seed):
    rng = random.Random(seed)
    tables = questions.bayesian_tables(rng) | {
        "f": networks.random_table(rng, {"V1": 2}, ["V1"], zeros=0)
    }
    *given, a, b = rng.sample(list(networks.states_of(tables)), 3 + seed % 2)
    likeliest, _ = max(networks.joint(tables, {}), key=lambda row: row[1])
    evidence = {name: likeliest[name] for name in [[], [given[0]], [a], ["V5"]][seed]}
    with network_of(tables) as net:
        result = net.marginals([a, (b, a)], evidence, given=given)
    assert list(result) == [a, (b, a)]
    for target in (a,), (b, a):
        questions.assert_conditional(result[target], tables, target, given, evidence)


def test_a_condition_too_rare_for_a_double(either_form):
    rare = Table(("Z",), {("a",): 1, ("b",): 1e-300})
    tables = CONFOUNDED | {"rare": rare, "rarer": rare}
    with network_of(tables) as net:
        questions.assert_conditional(net.marginals("Y", given="Z")["Y"], tables, "Y", "Z", {})


@pytest.mark.slow
def test_conditional_tables_in_every_output(cli, tmp_path):
    asked = "marginals", CLINIC, "cancer", "--given", "smoker"
    rows = [["yes", "yes", 0.1], ["yes", "no", 0.9], ["no", "yes", 0.01], ["no", "no", 0.99]]
    expected = pytest.approx({(smoker, cancer): value for smoker, cancer, value in rows})
    found = cli(*asked, "--format", "json", "--html", tmp_path / "page.html").json
    assert found["given"] == ["smoker"]
    assert {(x, y): value for x, y, value in found["marginals"][0]["rows"]} == expected
    assert cli(*asked, "--format", "csv").out.startswith("smoker,cancer,value\nyes,yes,0.")
    with duckdb.connect() as con, bjt.open(CLINIC, connection=con) as net:
        assert "smoker" not in (result := net.marginals(given=["smoker"])) and len(result) == 7
        assert "0.990000" in result._repr_html_()
        left = net.marginals(["cancer"], given=["smoker"], do={"asia": "yes"}, into="o").tables
        assert left == {"cancer": "o.cancer_given_smoker"}
        assert as_dict(con.table(left["cancer"]).df()) == expected
