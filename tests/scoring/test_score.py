"""What `score` reads and writes. Its forms are compared with enumeration in test_score_forms.py."""

import math
import random
import subprocess
import sys

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from tests import forms
from tests.networks import DATASETS, N_BIF, grid_text, uai_text, values

A0 = [27 / 41, 0.3, 3 / 59]


@pytest.fixture(params=["columns", "rows", "batches"])
def form(request, monkeypatch):
    ran = forms.force(monkeypatch, request.param)
    yield
    assert request.param in ran


def test_a_blank_line_is_a_case(form, n, write):
    scored = n.score(write("c.csv", "B\nb1\n\nb0\n"), ["A"])
    assert list(scored) == ["A_a0", "A_a1", "predicted_A", "log_likelihood", "status"]
    assert scored["A_a0"].tolist() == pytest.approx(A0)
    assert scored["log_likelihood"].tolist() == pytest.approx(
        [math.log(p) for p in (0.41, 1, 0.59)]
    )


def test_an_unknown_state_is_flagged_and_the_job_goes_on(form, cli, n_bif, write, tmp_path):
    cases, out = write("c.csv", "id,A,B\n007,a1,b1\n=1,a1,b7\n,,b0\n"), tmp_path / "out.csv"
    outcome = cli("score", n_bif, cases, "-t", "A", "-o", out)
    assert outcome.err.splitlines() == [
        "evidence: 'B'",
        "carried through: 'id', 'A'",
        "3 cases: 2 ok, 0 impossible, 1 with an unknown state",
    ]
    scored = pd.read_csv(out, dtype={"id": str})
    assert scored["id"].tolist()[:2] == ["007", "'=1"]
    assert scored["status"].tolist() == ["ok", "unknown state: B=b7", "ok"]
    assert scored["A_a0"].tolist() == pytest.approx([A0[0], math.nan, A0[2]], nan_ok=True)
    before = out.read_bytes()
    outcome = cli("score", n_bif, cases, "-t", "A", "-o", out, "--strict")
    assert outcome.status == 2
    assert "row 2: unknown state" in outcome.err
    assert out.read_bytes() == before


@pytest.mark.parametrize(
    "cells",
    [[1.0, math.nan, 0.0], pd.array([1, None, 0]), ["1.0", "NA", "0.0"], [" 1", "?", "0 "]],
    ids=str,
)
def test_numbers_and_words_for_blank(write, cells):
    with bjt.open(write("n.bif", N_BIF.replace("b0", "0").replace("b1", "1"))) as net:
        assert net.score(pd.DataFrame({"B": cells}), "A")["A_a0"].tolist() == pytest.approx(A0)


def test_near_spellings_match_and_a_state_called_na_is_a_state(write):
    with bjt.open(write("n.bif", N_BIF.replace("b0", "NA").replace("b1", "élevé"))) as net:
        scored = net.score(pd.DataFrame({" b ": ["E\u0301LEVE\u0301 ", "NULL", "NA"]}), "A")
    assert scored["A_a0"].tolist() == pytest.approx(A0)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_header_and_no_rows(form, n, write, tmp_path, ending):
    out = tmp_path / f"out.{ending}"
    assert n.score(write("c.csv", "id,B\n"), ["A"], output=out) == bjt.Scored(0, 0, 0)
    assert getattr(pd, f"read_{ending}")(out).shape == (0, 6)


@pytest.mark.sweep(1)
def test_hundreds_of_observations_do_not_underflow(form, write):
    children = [(1e-6, 0.5)] * 70 + [(0.5, 1e-6)] * 70 + [(0.3, 0.1)]
    tables = [([0], [0.5, 0.5])] + [([i, i + 1], [1, 0, 0, 1]) for i in range(140)]
    tables += [([i, 141 + i], [1 - p, p, 1 - q, q]) for i, (p, q) in enumerate(children)]
    evidence = {str(141 + i): "1" for i in range(141)}
    with bjt.open(write("m.uai", uai_text([2] * 282, tables))) as net:
        (scored,) = net.score(pd.DataFrame([evidence]), ["70"]).to_dict("records")
        assert scored["log_likelihood"] == pytest.approx(net.total(evidence).log_total, abs=1e-9)
    assert scored["70_0"] == pytest.approx(0.75, abs=1e-10)


def test_a_network_that_only_its_evidence_makes_tractable(write):
    rng = random.Random(0)
    rows = [{str(v): rng.choice("01") for v in range(1, 14 * 14) if v % 9} for _ in range(2)]
    with bjt.open(write("g.uai", grid_text(14, [1, 2, 3, 4]))) as net:
        found = net.score(pd.DataFrame(rows), ["0"])["0_0"].tolist()
        assert found == pytest.approx([values(net.marginals("0", row), "0")[0] for row in rows])


def test_impute(form):
    cases = pd.DataFrame(
        {"smoker": ["yes", None, "?", "x"], "id": range(4), "cancer": [None, "yes", "no", None]}
    )
    with bjt.open(DATASETS / "chest_clinic") as net:
        filled = net.score(cases, impute=True)
    assert list(filled) == ["smoker", "id", "cancer", "log_likelihood", "status"]
    assert filled["smoker"].tolist() == ["yes", "yes", "no", "x"]
    assert filled["cancer"].fillna("").tolist() == ["no", "yes", "no", ""]


def test_many_rows_in_several_files_keep_their_order(n, tmp_path):
    for part in range(3):
        cells = f"{part} * 200000 + i AS id, ['b1', NULL, 'b0'][1 + i % 3] AS B"
        duckdb.sql(f"SELECT {cells} FROM range(200000) r(i)").to_parquet(
            str(tmp_path / f"c{part}.parquet")
        )
    assert n.score(str(tmp_path / "c*.parquet"), "A", output=tmp_path / "out.parquet").ok == 600_000
    scored = pd.read_parquet(tmp_path / "out.parquet")
    assert scored["id"].tolist() == list(range(600_000))
    assert scored["A_a0"][-200_000:][:3].tolist() == pytest.approx(A0)


def test_tables_in_and_out_and_one_select(form, cli, n_bif, tmp_path):
    with duckdb.connect(file := tmp_path / "d.duckdb") as con:
        con.execute(
            "CREATE TABLE cases AS FROM (VALUES ('x', 'b1'), ('y', NULL), ('z', 'b0')) v(e0, B)"
        )
    words = "score", n_bif, "cases", "-t", "A", "--database", file
    assert cli(*words, "--into", "nightly.scores").status == 0
    assert cli(*words, "--into", "main.CASES").status == 2
    select = cli(*words, "--sql").out
    with duckdb.connect(file) as con:
        con.execute(f"CREATE VIEW live AS {select}")
        for table in "nightly.scores", "live":
            assert con.sql(f"SELECT A_a0 FROM {table}").df()["A_a0"].tolist() == pytest.approx(A0)
        assert con.sql("FROM live").columns == con.sql("FROM nightly.scores").columns


def test_without_targets_it_gives_the_log_likelihood(cli, n_bif, write, tmp_path):
    cases, out = write("c.csv", "id,A,B\n1,a0,b1\n2,,b0\n3,,\n4,a2,\n"), tmp_path / "out.csv"
    assert cli("score", n_bif, cases, "-o", out).status == 0
    with bjt.open(n_bif) as net:
        printed = duckdb.sql(net.score_sql(cases)).df()
        with pytest.raises(bjt.InputError, match="single variables"):
            net.score(cases, [("A", "B")])
    for scored in pd.read_csv(out), printed:
        assert list(scored) == ["id", "log_likelihood", "status"]
        expected = [math.log(0.27), math.log(0.59), 0, math.nan]
        assert scored["log_likelihood"].tolist() == pytest.approx(expected, nan_ok=True)


def test_a_column_named_like_a_result_is_kept(n):
    with pytest.warns(bjt.InputWarning, match="status_2"):
        scored = n.score(pd.DataFrame({"status": ["new"], "B": ["b1"]}), "A")
    assert scored[["status_2", "status"]].to_numpy().tolist() == [["new", "ok"]]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["c.csv", "-t", "B", "-o", "o.csv"], "no evidence"),
        (["c.csv", "-t", "A", "-o", "./c.csv"], "also an input"),
        (["c.csv", "-t", "Z", "-o", "o.csv"], "no variable 'Z'"),
        (["c.csv", "-t", "A"], "exactly one"),
        (["d*.csv", "-t", "A", "-o", "o.csv"], "names no file"),
        (["cases", "-t", "A", "-o", "o.csv"], "--database"),
        (["c.csv", "-t", "A", "-o", "o.csv", "--algebra", "sum"], "probability"),
    ],
)
def test_bad_jobs(cli, n_bif, write, monkeypatch, words, message):
    monkeypatch.chdir(write("c.csv", "B\nb1\n").parent)
    outcome = cli("score", n_bif, *words)
    assert outcome.status == 2
    assert message in outcome.err


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["SIG_IGN", "SIG_DFL"], ids=["the disk fills", "it is killed"])
def test_a_job_that_dies_leaves_the_earlier_output(n_bif, write, fate):
    cases, out = write("c.csv", "B\n" + "b1\n" * 50_000), write("out.csv", "earlier")
    code = (
        "import resource, signal, sys; from bjt_sql.cli import main; "
        "sys.dont_write_bytecode = True;"
        f"signal.signal(signal.SIGXFSZ, signal.{fate});"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)); main()"
    )
    words = [sys.executable, "-c", code, "score", n_bif, cases, "-t", "A", "-o", out]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 1 if fate == "SIG_IGN" else done.returncode < 0
    assert "Traceback" not in done.stderr
    assert out.read_text() == "earlier"


@pytest.mark.sweep(1)
@pytest.mark.parametrize("kind", [pd.Index, pd.Series, tuple, iter])
def test_targets_are_taken_as_by_marginals(kind):
    cases, names = pd.DataFrame({"xray": ["abnormal"]}), ["cancer", "asia"]
    with bjt.open(DATASETS / "chest_clinic") as net:
        assert list(net.marginals(kind(names))) == names
        assert net.score(cases, kind(names)).equals(net.score(cases, names))


def test_a_target_with_a_null_group_is_warned_of():
    with bjt.Network() as net:
        net.add("t", pd.DataFrame({"x": ["b", None], "e": "u", "value": [1.0, 3.0]}))
        with pytest.warns(bjt.InputWarning, match="'x' is NULL"):
            assert net.score(pd.DataFrame({"e": ["u"]}), ["x"])["x_b"].tolist() == [0.25]
