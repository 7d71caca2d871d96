"""What the picture of a network says, as a notebook gets it."""

import dataclasses
import itertools
import os
import pickle
import re
from xml.etree import ElementTree

import duckdb
import pyarrow as pa
import pytest

import bjt_sql as bjt
from bjt_sql.display import pictures
from bjt_sql.display.pictures import Graph
from bjt_sql.inference.listing import Fetched
from bjt_sql.tasks.results import Marginals, outcome_of
from tests.networks import DATASETS, ROOT, chain_text, uai_text

DEMO = {"smoker": "yes", "asia": "yes", "dyspnoea": "yes", "xray": "abnormal"}


@pytest.fixture(scope="module")
def clinic():
    with bjt.open(DATASETS / "chest_clinic") as net:
        yield net


def svg_in(html):
    return re.search(r"<svg.*?</svg>", html, re.S)[0]


class Seen:
    def __init__(self, shown):
        self.html = shown if isinstance(shown, str) else shown._repr_html_()
        root = ElementTree.fromstring(svg_in(self.html))
        self.cards = {g.get("data-variable"): g for g in root.iterfind(".//*[@data-variable]")}
        names = dict(enumerate(self.cards))
        self.links = {
            tuple(names.get(int(end), "square") for end in path.get("data-link").split())
            for path in root.iterfind(".//*[@data-link]")
        }
        self.arrowheads = root.find("{*}g/{*}path").get("d").count("M")
        self.marks = {n: g.get("data-mark") for n, g in self.cards.items() if g.get("data-mark")}

    def lines(self, name):
        return [[t.text for t in g.iterfind("{*}text")] for g in self.cards[name].iterfind("{*}g")]

    def bars(self, name):
        whole = float(self.cards[name].find("{*}rect").get("width")) - 6
        found = [float(r.get("width")) / whole for r in self.cards[name].iterfind("{*}g/{*}rect")]
        return pytest.approx(found, abs=1e-3)


def arcs_of(net):
    return {(v, child) for child, names in net.valuations.items() for v in names if v != child}


def test_cards_have_the_posteriors_and_arrows_lead_to_children(clinic):
    result = clinic.marginals(evidence=DEMO)
    seen = Seen(result)
    assert list(seen.cards) == list(clinic.variables)
    assert all(seen.bars(name) == result[name]["value"].tolist() for name in result)
    assert seen.lines("cancer") == [["yes", "57.9%"], ["no", "42.1%"]]
    assert (seen.links, seen.arrowheads) == (arcs_of(clinic), 8)
    assert seen.marks == dict.fromkeys(DEMO, "observed")
    assert not re.search(r"<table|<style|<script|<foreignObject| id=| class=", seen.html)


def test_only_targets_have_bars_and_a_joint_target_is_a_table(clinic):
    evidence = {"asia": "no", "smoker": ["yes", "no"], "xray": {"abnormal": 0.8, "normal": 0.1}}
    seen = Seen(clinic.marginals(["cancer", ("either", "bronchitis")], evidence))
    assert [name for name in seen.cards if seen.bars(name) != []] == ["cancer"]
    assert seen.marks == {"asia": "observed", "smoker": "restricted", "xray": "likelihood"}
    assert seen.lines("asia") == [["= no", None]]
    assert seen.html.count("<table") == 1


def test_an_intervention_has_its_own_mark_and_no_parents(clinic):
    seen = Seen(clinic.marginals(evidence={"asia": "no"}, do={"cancer": "yes"}))
    assert seen.marks == {"cancer": "do", "asia": "observed"}
    assert (seen.links, seen.arrowheads) == (arcs_of(clinic) - {("smoker", "cancer")}, 7)


def test_an_auxiliary_variable_passes_its_parents_on(clinic):
    snapshot = outcome_of(clinic.marginals([])).subject.snapshot
    hidden = {"either": dataclasses.replace(snapshot.variables["either"], auxiliary=True)}
    snapshot = dataclasses.replace(snapshot, variables={**snapshot.variables, **hidden})
    graph = Graph.of(snapshot, (), mixed=True)
    assert "either" not in graph.variables
    assert {parent for parent, child in graph.arcs if child == "xray"} == {"tuberculosis", "cancer"}


def test_a_table_with_further_columns_is_not_drawn_as_bars(clinic):
    joint = clinic.marginals([("smoker", "cancer")])
    tables = {("cancer",): Fetched(joint.to_arrow(("smoker", "cancer")))}
    seen = Seen(Marginals(dataclasses.replace(outcome_of(joint), tables=tables)))
    assert seen.lines("cancer") == []
    assert seen.html.count("<table") == 1


def test_of_many_states_the_likeliest_are_shown(write):
    with bjt.open(write("m.uai", uai_text([300], [([0], [1] * 295 + [141] * 5)]))) as net:
        (name,) = net.variables
        likeliest = [[str(state), "14.1%"] for state in range(295, 300)]
        assert Seen(net.marginals()).lines(name) == [*likeliest, ["… 295 more", "29.5%"]]
        assert Seen(net.marginals(evidence={name: 200})).lines(name) == [["200", "100%"]]


@pytest.mark.parametrize(
    ("dataset", "name", "first", "bars", "links"),
    [
        ("schedule", "wiring", ["mon", "70"], 0, 2),
        ("colouring", "WA", ["blue", "true"], 0, 9),
        ("reliability", "main", ["works", "87.8% to 97.6%"], 4, 3),
    ],
)
def test_other_algebras_have_no_arrows_and_bars_only_for_sizes(dataset, name, first, bars, links):
    with bjt.open(DATASETS / dataset) as net:
        seen = Seen(net.marginals([name]))
    assert seen.lines(name)[0] == first
    assert len(seen.bars(name).expected) == bars
    assert (len(seen.links), seen.arrowheads) == (links, 0)


def test_a_result_from_tables_in_place_outlasts_their_connection():
    with duckdb.connect() as connection, bjt.Network(connection, algebra="sum") as net:
        connection.execute(
            "CREATE TABLE t AS FROM (VALUES ('x', 'y', 4), ('z', 'y', 1)) t(a, b, n)"
        )
        net.add("t", value="n")
        result = net.marginals()
    seen = Seen(pickle.loads(pickle.dumps(result)))
    assert seen.lines("a") == [["x", "4"], ["z", "1"]]
    assert seen.bars("a") == [1, 0.25]


def test_marginals_left_in_the_database_still_have_their_arrows(tmp_path):
    with duckdb.connect() as connection, bjt.Network(connection) as net:
        for file in sorted((DATASETS / "lawn").glob("*.csv")):
            connection.read_csv(str(file)).create(file.stem)
            net.add(file.stem, value="p")
        net.marginals(["rain"], into="found", html=tmp_path / "m.html")
    seen = Seen((tmp_path / "m.html").read_text(encoding="utf-8"))
    assert (seen.links, seen.arrowheads) == ({("rain", "wet"), ("wet", "slip")}, 2)
    assert seen.lines("rain") == []


def test_a_plans_page_has_the_structure_alone(clinic, tmp_path):
    clinic.plan(evidence={"asia": "no"}, html=tmp_path / "p.html")
    seen = Seen((tmp_path / "p.html").read_text(encoding="utf-8"))
    assert (seen.links, seen.marks) == (arcs_of(clinic), {"asia": "observed"})
    assert all(seen.bars(name) == [] for name in seen.cards)


def test_a_long_name_is_cut_and_whole_in_its_tooltip():
    name = '"><b>&低' + "n" * 200
    with bjt.Network() as net:
        net.add("t", pa.table([[name], [1]], names=[name, "p"]))
        card = Seen(net.marginals()).cards[name]
    assert card.find("{*}title").text == name
    assert re.fullmatch('"><b>&低n+…n+', card.find("{*}text").text)
    assert int(card.find("{*}rect").get("width")) < 260


def test_a_notebook_gets_the_part_around_the_targets(write):
    with bjt.open(write("m.bif", chain_text(100))) as net:
        seen = Seen(net.marginals(["h70"], {"o3": "s0"}))
    assert "Only 80 of the 200 variables" in seen.html
    assert len(seen.cards) == 80
    assert {"h69", "h70", "h71", "o70", "o3", "h3"} <= set(seen.cards)


def test_a_tangle_gets_a_reason_and_tables(write, monkeypatch):
    monkeypatch.setattr(pictures, "LINKS_FOR_EACH", 0)
    tables = [(pair, [1, 2, 2, 1]) for pair in itertools.combinations(range(4), 2)]
    with bjt.open(write("m.uai", uai_text([2] * 4, tables))) as net:
        html = net.marginals()._repr_html_()
    assert "too many links" in html
    assert (html.count("<svg"), html.count("<table")) == (0, 4)


def test_the_readmes_picture_is_what_is_drawn_today(clinic):
    svg, file = (
        outcome_of(clinic.marginals(evidence=DEMO)).picture(8).svg,
        ROOT / "docs" / "chest_clinic.svg",
    )
    if "BJT_REDRAW" in os.environ:
        file.write_text(svg + "\n", encoding="utf-8")
    kept = file.read_text(encoding="utf-8")
    assert kept == svg + "\n", "run `BJT_REDRAW=1 pytest tests/display`, and look at the result"
