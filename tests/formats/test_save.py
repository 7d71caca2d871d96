import json
import random

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bjt_sql as bjt
from tests import networks
from tests.networks import DATASETS, values

LABELS = [
    "007",
    "7",
    "NA",
    "None",
    "no",
    "1.0",
    "élevé",
    "低",
    " x ",
    "",
    '"a,b"',
    "=1",
    "'=1",
    "+",
]


@pytest.mark.parametrize("name", ["s.duckdb", "folder", "m.bif", "m.bif.gz"])
def test_labels_survive_in_their_order(write, tmp_path, name):
    pq.write_table(pa.table({"X": LABELS[1:], "p": [1 / 13] * 13}), tmp_path / "t.parquet")
    manifest = f"[variables]\nX = {json.dumps(LABELS)}\n[valuations.t]\nfile = 't.parquet'"
    with bjt.open(write("m.toml", manifest)) as net:
        for _ in range(2):
            net.save(tmp_path / name)
    with bjt.open(tmp_path / name) as net:
        marginal = net.marginals()["X"]
    assert marginal["X"].tolist() == LABELS
    assert marginal["value"].tolist() == pytest.approx([0] + [1 / 13] * 13)


@pytest.mark.sweep(2)
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", ["s.duckdb", "folder"])
def test_a_saved_network_is_the_same_network(tmp_path, name, seed):
    tables = networks.random_tables(random.Random(seed))
    with networks.network_of(tables) as net:
        net.save(tmp_path / name)
        with bjt.open(tmp_path / name) as saved:
            assert (saved.variables, saved.valuations) == (net.variables, net.valuations)
            joint = [tuple(net.variables)] if len(net.variables) > 1 else []
            networks.assert_matches_enumeration(saved, tables, joint, {})


def test_uai_numbers_the_names(tmp_path):
    with bjt.open(DATASETS / "chest_clinic") as net, pytest.warns(bjt.InputWarning, match="names"):
        net.save(tmp_path / "m.uai")
    assert (tmp_path / "m.uai").read_text().startswith("BAYES")
    with bjt.open(tmp_path / "m.uai") as net:
        assert values(net.marginals(), "7")[0] == pytest.approx(0.4359706)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("peer", ["pyagrum", "pgmpy"])
def test_other_programs_read_our_bif(tmp_path, peer):
    module = pytest.importorskip(peer)
    with bjt.open(DATASETS / "chest_clinic") as net:
        net.save(path := str(tmp_path / "m.bif"))
    if peer == "pyagrum":
        found = module.getPosterior(module.loadBN(path), target="dyspnoea", evs={})[0]
    else:
        from pgmpy.inference import VariableElimination
        from pgmpy.readwrite import BIFReader

        found = VariableElimination(BIFReader(path).get_model()).query(["dyspnoea"]).values[0]
    assert found == pytest.approx(0.4359706)


def test_bif_refuses_what_is_not_a_bayesian_network(tmp_path):
    with bjt.open(DATASETS / "example1") as net, pytest.raises(bjt.InputError, match="'alpha'"):
        net.save(tmp_path / "m.bif")
    assert not list(tmp_path.iterdir())


@pytest.fixture
def store(n, tmp_path):
    n.save(tmp_path / "s.duckdb")
    return tmp_path / "s.duckdb"


def test_a_store_is_plain_tables_that_can_be_edited(store):
    with duckdb.connect(store) as connection:
        assert connection.execute("FROM A").fetchall() == [("a0", 0.3), ("a1", 0.7)]
        connection.execute("DELETE FROM B WHERE B = 'b0'")
    with bjt.open(store) as net:
        assert values(net.marginals(["A"]), "A")[0] == pytest.approx(27 / 41)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("UPDATE bjt_catalog.network SET format_version = 3", "version 3; upgrade"),
        ("DROP SCHEMA bjt_catalog CASCADE", "not a store"),
        ("DROP TABLE B", "damaged"),
        ("DROP TABLE B; CREATE VIEW B AS SELECT error('ran') AS A", "not a plain table"),
        ("DROP TABLE B; CREATE TABLE B (A TEXT, B TEXT, value AS (1))", "not a plain table"),
        ("DELETE FROM bjt_catalog.network", "damaged"),
    ],
)
def test_a_store_that_cannot_be_opened_is_left_alone(n, store, change, message):
    with duckdb.connect(store) as connection:
        connection.execute(change)
    before = store.read_bytes()
    for attempt in bjt.open, n.save:
        with pytest.raises(
            bjt.InputError, match=message if attempt is bjt.open else "not replaced"
        ):
            attempt(store)
    assert store.read_bytes() == before


@pytest.mark.parametrize(
    "addition", ["TABLE mine (x INT)", "VIEW mine AS FROM A", "MACRO mine() AS 1"]
)
def test_save_spares_what_a_user_has_added_to_a_store(n, store, addition):
    with duckdb.connect(store) as connection:
        connection.execute(f"CREATE {addition}")
    with pytest.raises(bjt.InputError, match=r"main\.mine"):
        n.save(store)


def test_save_spares_a_users_files(n, write):
    mine = write("folder/A.csv", "mine")
    with pytest.raises(bjt.InputError, match=r"A\.csv"):
        n.save(mine.parent)
    assert mine.read_text() == "mine"


@pytest.mark.parametrize("name", ["s.duckdb", "folder"])
def test_keys_that_match_only_under_a_collation_are_not_saved(tmp_path, name):
    con = duckdb.connect()
    con.execute("CREATE TABLE t AS SELECT 'a' COLLATE NOCASE AS x, 2 AS value")
    con.execute("CREATE TABLE u AS SELECT 'A' AS x, 3 AS value")
    with bjt.Network(con, algebra="sum") as net:
        net.add("t")
        net.save(tmp_path / f"alone_{name}")
        net.add("u")
        assert net.total().total == 6
        with pytest.raises(bjt.InputError, match="several spellings of 'x'"):
            net.save(tmp_path / name)
    assert not (tmp_path / name).exists()


@pytest.mark.sweep(1)
@pytest.mark.parametrize("doubles", [[1 / 3, 2 / 3], [0.123456789, 0.25], [1e-20, 0.5], [1.0, 2.0]])
def test_doubles_in_a_folder_stay_doubles(tmp_path, doubles):
    with bjt.Network(algebra="sum") as net:
        for number in range(5):
            net.add(f"t{number}", pd.DataFrame({"x": ["a", "b"], "value": doubles}))
        net.save(tmp_path / "folder")
        expected = net.marginals()["x"]
    with bjt.open(tmp_path / "folder") as saved:
        pd.testing.assert_frame_equal(saved.marginals()["x"], expected, rtol=1e-14, atol=0)


def test_a_store_of_many_small_tables_is_small(tmp_path):
    with bjt.Network() as net:
        for number in range(150):
            net.add(f"t{number}", pa.table({f"x{number}": ["a", "b"], "p": [0.5, 0.5]}))
        net.save(tmp_path / "s.duckdb")
    assert (tmp_path / "s.duckdb").stat().st_size < 4_000_000


def test_a_folder_holds_names_that_a_header_cannot(tmp_path):
    names = ["a", " a", " ", "\r", "\ufeffb", "Unnamed: 0", "state"]
    with bjt.Network() as net:
        net.add("t", pa.table({name: [f"s{at}"] for at, name in enumerate(names)}))
        net.save(tmp_path / "folder")
        with bjt.open(tmp_path / "folder") as saved:
            assert saved.variables == net.variables


@pytest.mark.parametrize("name", ["folder", "m.bif"])
def test_a_text_file_refuses_a_state_that_it_could_not_give_back(tmp_path, name):
    with bjt.Network() as net, pytest.raises(bjt.InputError, match="NUL"):
        net.add("X", pa.table({"X": ["a\0b"]}))
        net.save(tmp_path / name)
    assert not list(tmp_path.iterdir())
