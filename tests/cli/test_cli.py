import json
import math
import os
import subprocess
import sys

import pandas as pd
import pytest

from tests.networks import DATASETS, N_BIF, grid_text, run_script


def test_marginals_as_json(cli, n_bif):
    assert cli("marginals", n_bif, "A", "B,A", "-e", "B=b1", "--format", "json").json == {
        "algebra": "probability",
        "log_total": pytest.approx(math.log(0.41)),
        "marginals": [
            {"variables": ["A"], "rows": [["a0", near(27 / 41)], ["a1", near(14 / 41)]]},
            {
                "variables": ["B", "A"],
                "rows": [["b1", "a0", near(27 / 41)], ["b1", "a1", near(14 / 41)]],
            },
        ],
    }


def near(value):
    return pytest.approx(value, rel=1e-14)


def test_marginals_as_text(cli, n_bif):
    assert cli("marginals", n_bif, "A", "-e", "B=b1").out == (
        "A      value\na0  0.658537\na1  0.341463\n\ntotal      0.41\nlog total  -0.8915981193\n"
    )


@pytest.mark.parametrize(
    ("targets", "header"),
    [([], "variable,state,value"), (["A,B"], "A,B,value"), (["A", "A,B"], "marginal,A,B,value")],
)
def test_marginals_as_csv(cli, n_bif, targets, header):
    assert cli("marginals", n_bif, *targets, "--format", "csv").out.splitlines()[0] == header


@pytest.mark.parametrize("ending", ["csv", "parquet", "json"])
def test_output_files(cli, n_bif, tmp_path, ending):
    path = tmp_path / f"out.{ending}"
    assert cli("marginals", n_bif, "B", "-o", path).out == ""
    if ending == "json":
        assert json.loads(path.read_text())["marginals"][0]["rows"][1] == ["b1", near(0.41)]
    else:
        assert getattr(pd, f"read_{ending}")(path).iloc[1].tolist() == ["B", "b1", near(0.41)]
    before = path.read_bytes()
    assert cli("marginals", n_bif, "-e", "B=no", "-o", path).status == 2
    assert path.read_bytes() == before


def test_an_observation_is_split_at_its_first_equals_sign(cli, write):
    model = write("n.bif", N_BIF.replace("b1", ">=7.5"))
    found = cli("total", model, "-e", "B=>=7.5", "--format", "json").json
    assert found == {"algebra": "probability", "log_total": near(math.log(0.41))}


def test_an_evidence_file_holds_sets_and_likelihoods(cli, n_bif, write):
    file = write("e.json", '{"A": ["a0", "a1"], "B": {"b0": 0.2, "b1": 0.8}}')
    found = cli("marginals", n_bif, "A", "--evidence-file", file, "--format", "json").json
    assert found["marginals"][0]["rows"][0][1] == pytest.approx(0.497758, abs=1e-6)


def test_plan_shows_the_saving(cli):
    words = "plan", DATASETS / "example2", "--order", "S1,S2,S3,S4"
    plan = cli(*words, "--format", "json").json
    assert plan["order"] == ["S1", "S2", "S3", "S4", "D"]
    assert len(plan["edges"]) == len(plan["nodes"]) - 1
    assert plan["combinations"] == sum(len(step["operands"]) == 2 for step in plan["steps"])
    assert plan["combinations"] < plan["non_binary"]["combinations"]
    assert "non-binary" in cli(*words).out


def test_the_script_runs_against_the_store(cli, n_bif, tmp_path):
    store = tmp_path / "n.duckdb"
    assert cli("save", n_bif, store).status == 0
    found = run_script(cli("plan", store, "A", "-e", "B=b1", "--sql").out, store)
    assert found == pytest.approx({("A", "a0"): 27 / 41, ("A", "a1"): 14 / 41})


@pytest.mark.slow
def test_the_plan_is_the_same_in_every_process(write):
    words = [sys.executable, "-m", "bjt_sql", "plan", write("g.uai", grid_text(14, [1, 2, 3, 4]))]
    plans = {
        subprocess.check_output(words, env={**os.environ, "PYTHONHASHSEED": seed}) for seed in "12"
    }
    assert len(plans) == 1


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["marginals", "missing.bif"], 2, "missing.bif"),
        (["marginals", "n.bif", "-e", "B=b_1"], 2, "'b1'"),
        (["marginals", "n.bif", "-e", "B"], 2, "VAR=STATE"),
        (["marginals", "n.bif", "-e", "B=b0", "-e", "B=b1"], 2, "both"),
        (["marginals", "n.bif", "--evidence-file", "n.bif"], 2, "line 1, column 1"),
        (["marginals", "n.bif", "--format", "xml"], 2, "--help"),
        (["marginals", "n.bif", "-o", "out.txt"], 2, ".parquet"),
        (["marginals", "n.bif", "-o", "no/out.csv"], 2, "no folder"),
        (["marginals", "n.bif", "--memory-limit", "lots"], 2, "500MB"),
        (["marginals", "none.json"], 2, "not a source"),
        (["total", "n.bif", "--evidence-file", "none.json"], 3, "impossible"),
        (["save", "n.bif", "n.xyz"], 2, "x.duckdb"),
    ],
)
def test_an_error_is_one_line_and_a_status(cli, n_bif, write, monkeypatch, words, status, message):
    monkeypatch.chdir(write("none.json", '{"B": []}').parent)
    outcome = cli(*words)
    assert (outcome.status, outcome.out) == (status, "")
    assert message in outcome.err
    assert outcome.err.count("\n") == 1


def test_an_output_may_not_replace_an_input(cli, write):
    table = write("f/t.csv", "X,p\na,1\n")
    for words in ["marginals", table.parent], ["query", table.parent, "FROM t"]:
        assert "also an input" in cli(*words, "-o", table).err
    assert table.read_text() == "X,p\na,1\n"


def test_the_example_data_can_be_copied(cli, tmp_path):
    assert [cli("datasets", tmp_path / "d").status for _ in range(2)] == [0, 2]
    assert cli("total", tmp_path / "d" / "colouring", "--algebra", "sum").out == "total  6\n"


@pytest.mark.slow
def test_help_imports_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "bjt_sql", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"duckdb", "pandas", "pyarrow", "numpy", "sqlglot"}
