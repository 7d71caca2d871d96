"""Intervals that a model file gives to states, and their way through `save`."""

import json
import pickle

import duckdb
import pytest

import bjt_sql as bjt
from tests.formats.test_formats import NET, XDSL
from tests.networks import N_BIF, values

DESTINATIONS = ["s.duckdb", "folder", "m.bif"]
AGES = NET.replace('"a1");', '"a1"); subtype = interval; state_values = (-infinity 30 120);')


def position(net, number):
    return values(net.marginals(["A"], {"A": number}), "A").index(1)


@pytest.mark.parametrize(
    ("name", "text", "positions"),
    [
        ("n.net", AGES, {-5: 0, 30: 1, 120: 1}),
        ("n.net", AGES.replace('"a0" "a1"', '"" ""'), {-5: 0, 30: 1, 120: 1}),
        ("n.net", AGES.replace("-infinity 30", "0 0"), {0: 0, 0.5: 1}),
        ("n.net", AGES.replace("interval", "number").replace("-infinity", ""), {30: 0, 120: 1}),
        ("n.net", NET.replace('"a0" "a1"', "[0;1.5[ [1.5;3]"), {0: 0, 1.5: 1}),
        ("n.net", NET.replace('"a0" "a1"', "(0;1.5[ [1.5;3)"), {-9: 0, 9: 1}),
        ("n.xdsl", XDSL.replace("</cpt>", "<intervals>0 5 inf</intervals></cpt>"), {0: 0, 5: 1}),
        ("n.xdsl", XDSL.replace("</cpt>", "<pointvalues>7 2</pointvalues></cpt>"), {7: 0, 2: 1}),
    ],
    ids=range(8),
)
def test_a_number_names_the_state_that_the_file_gives_it(write, name, text, positions):
    with bjt.open(write(name, text)) as net:
        assert {number: position(net, number) for number in positions} == positions


def test_values_that_do_not_fit_the_states_get_a_warning(write):
    with pytest.warns(bjt.InputWarning, match="`state_values` of 'A' do not fit"):
        assert bjt.open(write("n.net", AGES.replace(" 120", ""))).variables["A"] == ("a0", "a1")


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    ("name", "algebra"), [*((name, None) for name in DESTINATIONS), ("s.duckdb", "sum")]
)
def test_intervals_survive_saving_and_pickling(write, tmp_path, name, algebra):
    with bjt.open(write("n.net", AGES), algebra=algebra) as net:
        for _ in range(2):
            net.save(tmp_path / name)
    with bjt.open(tmp_path / name, algebra="probability") as saved:
        for one in saved, pickle.loads(pickle.dumps(saved)):
            assert one.variables["A"] == ("a0", "a1")
            assert [position(one, number) for number in (-1e9, 29.9, 30, 120)] == [0, 0, 1, 1]
            with pytest.raises(bjt.InputError, match="no state '121'"):
                position(one, 121)


@pytest.mark.sweep(2)
@pytest.mark.parametrize("name", DESTINATIONS)
@pytest.mark.parametrize("labels", [("(-inf, 10)", "[10, 50)"), ("<5", ">=5"), ("-5 - 5", "5+")])
def test_labels_that_spell_intervals_survive(write, tmp_path, name, labels):
    text = N_BIF.replace("a0", json.dumps(labels[0])).replace("a1", json.dumps(labels[1]))
    with bjt.open(write("n.bif", text)) as net:
        net.save(tmp_path / name)
    with bjt.open(tmp_path / name) as saved:
        assert saved.variables["A"] == labels
        assert (position(saved, -1), position(saved, 10)) == (0, 1)
        assert values(saved.marginals(), "B")[1] == pytest.approx(0.41)


@pytest.mark.parametrize(
    ("text", "version"),
    [(NET, 1), (AGES.replace('"a0" "a1"', '"" ""'), 1), (AGES, 2)],
    ids=range(3),
)
def test_version_2_is_written_only_where_it_is_needed(write, tmp_path, text, version):
    with bjt.open(write("n.net", text)) as net:
        net.save(tmp_path / "s.duckdb")
        net.save(tmp_path / "folder")
    assert f"format_version = {version}" in (tmp_path / "folder/network.toml").read_text()
    with duckdb.connect(tmp_path / "s.duckdb") as store:
        assert store.execute("FROM bjt_catalog.network").fetchone()[0] == version
        tables = store.execute("FROM duckdb_tables() WHERE table_name = 'intervals'").fetchall()
    assert len(tables) == version - 1


def test_uai_says_that_it_loses_them(write, tmp_path):
    with (
        bjt.open(write("n.net", AGES)) as net,
        pytest.warns(bjt.InputWarning, match="the intervals of 'A' were lost"),
    ):
        net.save(tmp_path / "m.uai")


@pytest.fixture
def manifest(write):
    write("t.csv", "A,p\nyoung,0.4\nold,0.6\n")
    head = "[variables]\nA = ['young', 'old']\n[valuations.t]\nfile = 't.csv'\n[intervals]\n"
    return lambda line: bjt.open(write("m.toml", head + line))


@pytest.mark.parametrize("written", ["['[0, 30)', '[30, inf)']", "['<30', '30+']", "[20, 30.0]"])
def test_a_manifest_gives_intervals(manifest, written):
    with manifest(f"A = {written}") as net:
        assert (position(net, 20), position(net, 30)) == (0, 1)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("A = ['<30']", "2 states and 1 intervals"),
        ("A = ['[0, 30]', '[30, 60]']", "overlap"),
        ("A = ['few', 'many']", "cannot be read"),
        ("B = ['<30', '30+']", "'B' has no declared states"),
    ],
)
def test_bad_intervals_in_a_manifest(manifest, line, message):
    with pytest.raises(bjt.InputError, match=rf"m\.toml, at intervals.*{message}"):
        manifest(line)
