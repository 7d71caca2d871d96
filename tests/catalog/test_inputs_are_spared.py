"""No output replaces an input or another output, and a command that fails leaves no file."""

import pickle
import re
import shlex

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from tests.networks import values


@pytest.fixture
def folder(write, n, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("seen.json", '{"B": "b1"}')
    write("cases.csv", "A,B\na0,b1\na1,b0\n")
    write("t.csv", "X,p\na,1\nb,3\n")
    write("parts/t.csv", "X,p\na,1\n")
    write("file.toml", '[valuations.t]\nfile = "t.csv"')
    write("query.toml", "[valuations.t]\nquery = \"FROM read_csv('t*.csv')\"")
    write("view.toml", 'database = "d.duckdb"\n[valuations.t]\ntable = "nested"')
    write("other.toml", 'database = "store.duckdb"\n[valuations.t]\ntable = "A"')
    write("part.toml", '[valuations.t]\nfile = "saved/A.csv"')
    n.save("saved")
    n.save("store.duckdb")
    (tmp_path / "link.html").symlink_to("n.bif")
    with duckdb.connect("d.duckdb") as con:
        con.execute("""CREATE VIEW v AS FROM 't.csv'; CREATE VIEW nested AS FROM v;
            CREATE MACRO rows_of_t() AS TABLE FROM nested""")
    return tmp_path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    "command",
    [
        "marginals n.bif --html n.bif",
        "marginals n.bif --html link.html",
        "plan n.bif --html ./n.bif",
        "marginals file.toml --html file.toml",
        "marginals saved --html saved/network.toml",
        "plan store.duckdb --html store.duckdb",
        "marginals n.bif --evidence-file seen.json --html seen.json",
        "total n.bif --evidence-file seen.json -o seen.json",
        "best query.toml -o t.csv",
        "sample view.toml -n 1 -o t.csv",
        "influence file.toml X -o t.csv",
        "score n.bif cases.csv -t A -o cases.csv",
        "score n.bif nested -t A --database d.duckdb -o t.csv",
        "query d.duckdb 'FROM rows_of_t()' -o t.csv",
        "query d.duckdb 'FROM t.csv WHERE false' -o t.csv",
        "query d.duckdb 'FROM read_csv($f)' --param f=t.csv -o t.csv",
        "query saved \"PIVOT 't.csv' ON X USING sum(p)\" -o t.csv",
        "query d.duckdb \"FROM read_csv('parts')\" -o parts/t.csv",
        "query d.duckdb \"FROM 'file://{folder}/t.csv'\" -o t.csv",
        "save other.toml store.duckdb",
        "save part.toml saved",
        "fit saved saved/B.csv -o saved",
        "fit n.bif B --database store.duckdb -o store.duckdb",
    ],
)
def test_an_input_is_not_replaced(cli, folder, command):
    before, outcome = contents(folder), cli(*shlex.split(command.format(folder=folder)))
    assert outcome.status == 2
    assert re.search("also an input|holds the input", outcome.err)
    assert contents(folder) == before


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("marginals n.bif -o out.json --html saved/../out.json", "two outputs"),
        ("marginals n.bif -o out.json --html saved", "in the way"),
        ("marginals n.bif --html page.html --measure bel", "belief"),
        ("plan n.bif --html page.html --sql --dialect oracle", "oracle"),
        ("query new.duckdb 'FROM missing' --into t", "missing"),
        ("score n.bif cases.csv -t C --database new.duckdb --into t", "'C'"),
    ],
)
def test_a_command_that_fails_leaves_no_file(cli, folder, command, message):
    before, outcome = contents(folder), cli(*shlex.split(command))
    assert (outcome.status, message in outcome.err) == (2, True)
    assert contents(folder) == before


def test_a_file_that_is_only_mentioned_is_no_input(cli, folder):
    for _ in range(2):
        assert cli("query", "d.duckdb", "SELECT 'out.csv' AS f FROM v", "-o", "out.csv").status == 0
        assert cli("query", "d.duckdb", "FROM read_csv('parts')", "-o", "parts/o.json").status == 0
    assert cli("query", "d.duckdb", "SELECT 1", "-o", "t.csv").status == 0


def test_what_python_objects_read_is_spared(folder):
    before = contents(folder)
    with duckdb.connect("d.duckdb") as con, bjt.open("n.bif", connection=con) as net:
        with pytest.raises(bjt.InputError, match="also an input"):
            net.plan(html="d.duckdb")
        with pytest.raises(bjt.InputError, match="also an input"):
            net.score(con.read_csv("cases.csv"), ["A"], output="cases.csv")
    assert contents(folder) == before


@pytest.mark.sweep(1)
@pytest.mark.parametrize("source", ["n.bif", "store.duckdb", "saved"])
def test_a_network_is_updated_in_its_own_source(cli, folder, source):
    assert cli("fit", source, "cases.csv", "-o", source).status == 0
    with pickle.loads(pickle.dumps(bjt.open(source))) as net:
        assert values(net.marginals(), "A") == [0.5, 0.5]
        net.replace("A", pd.DataFrame({"A": ["a0", "a1"], "value": [0.25, 0.75]}))
        net.save(source)
    with bjt.open(source) as net:
        assert values(net.marginals(), "A") == [0.25, 0.75]


def test_an_output_that_would_become_a_valuation_gets_a_warning(cli, write):
    folder = write("lawn/t.csv", "X,p\na,1\n").parent
    outcome = cli("sample", folder, "-n", 2, "-o", folder / "draws.csv")
    assert (outcome.status, "will be read as a valuation" in outcome.err) == (0, True)
