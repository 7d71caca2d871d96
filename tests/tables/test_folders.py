"""Tables in many files, and which entries of a folder are tables."""

import gzip

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bjt_sql as bjt
from bjt_sql.tables.folder_tables import table_files
from tests.networks import as_dict
from tests.tables.reading import cells

CASES = pd.DataFrame({"id": ["1", "2", "3"], "B": ["b0", "b1", None]})


def spark(folder, frame, kind, by=()):
    """As `write.partitionBy(*by).save(folder)` leaves it."""
    for number, row in enumerate(frame.to_dict("records")):
        keys = {key: row.pop(key) for key in by}
        names = (
            f"{k}={'__HIVE_DEFAULT_PARTITION__' if pd.isna(v) else v}" for k, v in keys.items()
        )
        (place := folder.joinpath(*names)).mkdir(parents=True, exist_ok=True)
        file, part = place / f"part-{number:05}-c000.{kind}", pd.DataFrame([row])
        if kind == "json":
            part.dropna(axis=1).to_json(file, orient="records", lines=True)
        else:
            part.to_parquet(file) if kind == "parquet" else part.to_csv(file, index=False)
        (place / f".{file.name}.crc").write_bytes(b"\0crc")
    (folder / "_SUCCESS").touch()
    if kind != "parquet":
        (place / f"part-00009-c000.{kind}").touch()
    return folder


@pytest.mark.sweep(1)
@pytest.mark.parametrize("kind", ["parquet", "csv", "csv.gz", "json"])
@pytest.mark.parametrize(
    ("by", "pattern"), [([], ""), ([], "/*"), (["B"], ""), (["B"], "/*/part*")]
)
def test_cases_in_parts(n, tmp_path, monkeypatch, kind, by, pattern):
    spark(tmp_path / "A=a0" / "cases", CASES, kind, by)
    monkeypatch.chdir(tmp_path / "A=a0")
    scored = n.score(f"cases{pattern}", ["A"]).sort_values("id", ignore_index=True)
    pd.testing.assert_frame_equal(scored, n.score(CASES, ["A"]))


def test_one_partition_keeps_its_evidence(n, tmp_path):
    folder = spark(tmp_path / "cases", CASES, "parquet", ["B"]) / "B=b1"
    for cases in folder, f"{folder}/*.parquet", next(folder.glob("part*")):
        assert n.score(cases, ["A"]).iloc[0].tolist() == n.score(CASES, ["A"]).iloc[1].tolist()


def test_a_folder_that_only_looks_like_a_partition(n, write):
    file = write("x=1/cases.csv", "B\nb1\n")
    for cases in file, f"{file.parent}/*.csv":
        assert "x" not in n.score(cases, ["A"])


def test_a_column_named_like_duckdbs_own(tmp_path):
    pq.write_to_dataset(pa.table({"file_index": [1, 0], "k": ["a", "b"]}), tmp_path, ["k"])
    assert cells(tmp_path)[1:] == [(1, "a"), (0, "b")]


def test_partitions_are_unescaped_and_codes_stay_text(tmp_path):
    rows = {"n": [1, 2], "code": ["007", "8"], "place": ["a/b c%", None], "year": [2024, 9]}
    pq.write_to_dataset(pa.table(rows), tmp_path / "n=5" / "t", ["code", "place", "year"])
    assert cells(tmp_path / "n=5" / "t") == [tuple(rows), *zip(*rows.values(), strict=True)]


@pytest.mark.parametrize("kind", ["parquet", "csv", "json"])
def test_a_valuation_in_parts(tmp_path, write, kind):
    frame = pd.DataFrame({"X": ["a", "b"], "p": [0.25, 0.75]})
    folder = spark(tmp_path / "d" / "prior", frame, kind, ["X"])
    write("d/other.csv", "Y,p\ny,1\n")
    manifest = write("m.toml", '[valuations.t]\nfile = "d/prior"')
    added = bjt.Network()
    added.add("t", str(folder))
    with pytest.warns(bjt.InputWarning, match="as a valuation too"):
        found = bjt.open(folder.parent)
    for net in found, bjt.open(manifest), added:
        with net:
            assert as_dict(net.marginals()["X"]) == {("a",): 0.25, ("b",): 0.75}
    assert bjt.query(folder.parent, "SELECT X FROM prior WHERE p > 0.5").iloc[0, 0] == "b"


def test_a_new_part_is_seen(tmp_path, write):
    write("d/t.csv/part-0.csv", "X,p\na,1\n")
    with bjt.open(tmp_path / "d") as net:
        write("d/t.csv/part-1.csv", "p,X\n3,b\n")
        assert as_dict(net.marginals()["X"]) == {("a",): 0.25, ("b",): 0.75}


def test_an_output_may_not_join_its_input(cli, n_bif, tmp_path):
    folder = spark(tmp_path / "d" / "t", CASES, "csv")
    assert "input" in cli("score", n_bif, folder, "-o", folder / "part-00000-c000.csv").err
    assert "input" in cli("query", folder.parent, "FROM t", "-o", folder / "out.csv").err


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a=2/part-0.csv", "C\nb1\n", "differs from the first"),
        ("part-1.csv", "B\nb1\n", "not partitioned like"),
        ("_delta_log/0.json", "{}", "earlier versions"),
    ],
)
def test_parts_that_are_no_one_table(write, tmp_path, name, content, message):
    write("t/a=1/part-0.csv", "B\nb1\n")
    write(f"t/{name}", content)
    with pytest.raises(bjt.InputError, match=message):
        cells(tmp_path / "t")


CLUTTER = {
    "README.txt": "The tables\nof ours\n",
    "about.txt": "These came from the survey.\nAsk Ann.\n",
    "seen.json": '{"X": "a"}',
    "old/t.csv": "X,p\nz,1\n",
    "raw/data_1.csv": "X\nz\n",
    "book/part-1.md": "Once",
    "backup.zip": "",
}


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.csv", "X,p\na,1\n"),
        ("t.txt", "X p\na 1\n"),
        ("t.json", '[{"X": "a", "p": 1}]'),
        ("t.tsv.gz", gzip.compress(b"X\tp\na\t1\n", mtime=0)),
    ],
)
def test_what_lies_among_the_tables_is_left_alone(write, name, content):
    for other, text in CLUTTER.items():
        write(f"d/{other}", text)
    file = write(f"d/{name}", content)
    assert table_files(file.parent) == {"t": file}
    assert bjt.query(file.parent, "SELECT X AS about, p AS old FROM t").values.tolist() == [
        ["a", 1]
    ]


def test_beside_plain_tables(write):
    file = write("d/t.csv", "X,p\na,1\n")
    write("d/t.csv.gz", gzip.compress(b"X,p\nold,1\n"))
    packed = write("d/u.csv.gz", gzip.compress(b"Y,p\na,1\n"))
    write("d/v.txt", "Z p\na 1\n")
    write("d/cases.jsonl", '{"X": "a"}\n')
    with pytest.warns(bjt.InputWarning, match="was left out|u.csv.gz: is read") as caught:
        assert table_files(file.parent) == {"t": file, "u": packed}
    assert ["was left out" in str(one.message) for one in caught] == [True, True, False]
    assert len(bjt.query(file.parent, "FROM t, u, v WHERE X = Z")) == 1
    assert len(bjt.query(file.parent, "DESCRIBE v")) == 2


def test_a_table_comes_before_a_folder_that_has_its_name(n_bif, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "cases", "others":
        write(f"{name}/part-0.csv", "B\nb0\n")
    con = duckdb.connect().execute("CREATE TABLE cases AS SELECT 'b1' AS B").begin()
    with bjt.open(n_bif, connection=con) as net:
        found = [net.score(name, ["A"])["A_a0"][0] for name in ("others", "cases")]
    assert found == pytest.approx([3 / 59, 27 / 41])


def test_a_named_index_that_parquet_holds_only_as_a_range(tmp_path):
    frame = pd.DataFrame({"v": [1, 2]}, index=pd.RangeIndex(2020, 2030, 5, name="year"))
    frame.to_parquet(tmp_path / "t.parquet")
    assert bjt.query(tmp_path, "SELECT v FROM t WHERE year = 2025").values.tolist() == [[2]]
