"""The options of loads, and what a job says that it has written."""

import duckdb
import pytest

import bjt_sql as bjt
from tests.networks import DATASETS

CLINIC, JSON = DATASETS / "chest_clinic", ("--format", "json")


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def summary(outcome):
    document = outcome.json
    assert 0 <= document.pop("seconds") < 600
    return document


def test_score(cli, n_bif, write):
    cases = write("cases.csv", 'day,"a,b",B\n1,x,b0\n1,x,b7\n2,x,b1\n')
    job = "score", n_bif, cases, "-t", "A", "--where", "day = 1", *JSON
    counts = {"rows": 2, "statuses": {"ok": 1, "impossible": 0, "unknown_state": 1}}
    assert summary(cli(*job, "-o", "s.csv")) == {
        "written": [{"file": "s.csv", "rows": 2}],
        **counts,
    }
    into = "--database", "d.duckdb", "--into", "t"
    for deleted in 0, 2:
        outcome = cli(*job, *into, "--replace-by", 'day,"a,b"')
        written = [{"table": "d.main.t", "rows": 2, "deleted": deleted}]
        assert summary(outcome) == {"written": written, **counts}
        assert f"wrote 2 rows to d.main.t, in place of {deleted}\n" in outcome.err
    refused = cli(*job, *into, "--append", "--impute")
    assert (refused.status, refused.out) == (2, "") and "wrote" not in refused.err


def test_query_and_sample(cli):
    for table, job in [
        ("q", ["query", "d.duckdb", "FROM range(3)"]),
        ("s", ["sample", CLINIC, "-n", 3, "--database", "d.duckdb"]),
    ]:
        for how in [], [], ["--append"]:
            written = [{"table": f"d.main.{table}", "rows": 3}]
            assert summary(cli(*job, "--into", table, *how, *JSON)) == {
                "written": written,
                "rows": 3,
            }
        quiet = cli(*job, "--into", table, "--append")
        assert quiet.out == "" and f"wrote 3 rows to d.main.{table}\n" in quiet.err
        assert cli(*job, "--into", table, "--format", "csv").status == 2
        with duckdb.connect("d.duckdb") as connection:
            assert len(connection.table(table)) == 9
    assert cli("sample", CLINIC, "-n", 4, "-o", "s.csv", *JSON).json["rows"] == 4


@pytest.mark.parametrize(
    ("job", "rows"),
    [
        (["marginals", CLINIC, "asia", "xray"], 4),
        (["total", CLINIC], 1),
        (["best", CLINIC], 8),
        (["query", DATASETS / "shop", "FROM range(3)"], 3),
    ],
)
def test_a_printed_result_keeps_its_fields(cli, job, rows):
    plain, both = cli(*job, *JSON).json, summary(cli(*job, "-o", "out.csv", *JSON))
    assert "written" not in plain
    assert both == {"written": [{"file": "out.csv", "rows": rows}], "rows": rows, **plain}


def test_marginals_count_each_table(cli):
    job = "marginals", CLINIC, "asia", "xray,smoker", "--database", "d.duckdb", "--into", "m"
    document = cli(*job, *JSON).json
    assert [one["table"] for one in document["marginals"]] == ["m.asia", "m.xray_smoker"]
    assert document["rows"] == 6
    assert document["written"] == [
        {"table": "d.m.asia", "rows": 2},
        {"table": "d.m.xray_smoker", "rows": 4},
    ]


def test_fit_and_init(cli, n_bif, write):
    cases = write("cases.csv", "A,B\na0,b0\na1,b1\n")
    for job, file in (["fit", n_bif, cases], "f.bif"), (["init", DATASETS / "shop"], "n.toml"):
        written = [{"file": file, "rows": None}]
        assert summary(cli(*job, "-o", file, *JSON)) == {"written": written, "rows": None}


@pytest.mark.parametrize(
    ("how", "fault"),
    [
        ({"append": True}, "name one with --into"),
        ({"replace_by": ["A"]}, "name one with --into"),
        ({"into": "t", "append": True, "replace_by": ["A"]}, "only one"),
        *(({"into": "t", "replace_by": bad}, "one or more columns") for bad in ([], [1], True)),
    ],
)
def test_arguments_that_make_no_load(n, how, fault):
    for call in lambda: n.sample(1, **how), lambda: bjt.query("d.duckdb", "SELECT 1", **how):
        with pytest.raises(bjt.InputError, match=fault):
            call()
