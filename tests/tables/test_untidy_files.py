"""Text files as pandas, R, Spark, databases and reports write them."""

import bz2
import gzip
import lzma
import zipfile

import duckdb
import pandas as pd
import pyarrow as pa
import pytest

import bjt_sql as bjt
from tests.tables.reading import MANY, cells

CLEAN = "id,qty,price\n101,2,5\n102,3,6\n"
TABLE = [("id", "qty", "price"), ("101", "2", "5"), ("102", "3", "6")]
LONG = "id,a,note\n" + "1,yes,something\n" * MANY


@pytest.mark.parametrize(
    "content",
    [
        "id,qty,price\n101,2,5,\n102,3,6,\n",
        "id,qty,price,\n101,2,5\n102,3,6\n",
        "id,qty,price\n101,2,5,\n102,3,6\n",
        "id,qty,price,\n101,2,5,,\n102,3,6,\n",
        '"id","qty","price"\n"101","2","5",""\n"102","3","6",""\n',
        "id|qty|price\n101|2|5|\n102|3|6|\n",
        '"id","qty","price"\n"1",101,2,5\n"2",102,3,6\n',
        '"id","qty","price"\n"1",101,2,5,\n"2",102,3,6,\n',
        '"id";"qty";"price";\n"1";101;2;5;\n"2";102;3;6;\n',
        '"","id","qty","price"\n"1",101,2,5\n"2",102,3,6\n',
        "id\tqty\tprice\n1\t101\t2\t5\n2\t102\t3\t6\n",
        "id qty price\r\n101 2 5\r\n102 3 6\r\n",
        "id qty price \n101 2 5 \n102 3 6 \n",
        "  id  qty  price\n 101    2      5\n 102    3      6\n",
        '"id" "qty" "price"\n"1" 101 2 5\n"2" 102 3 6\n',
        "    id  qty  price\n0  101    2      5\n1  102    3      6\n",
        "# id qty price\n101 2 5\n102 3 6\n",
        "# Made by Ann, on Monday\n# v2\n" + CLEAN,
        "id,qty,price\n101,2,5\n# checked\n102,3,6\n# end\n",
        "id,qty,price\n---,---,-----\n101,2,5\n102,3,6\n",
        "id   qty  price\n---  ---  -----\n101  2    5\n102  3    6\n",
        "| id | qty | price |\n|---|--:|---|\n| 101 | 2 | 5 |\n| 102 | 3 | 6 |\n",
        "| id | qty | price |\n|:--|--:|:-:|\n| 101 | 2 | 5 |\n| 102 | 3 | 6 |\n",
        "+-----+---+-----+\n|id |qty|price|\n+-----+---+\n|101|2|5|\n|102|3|6|\n+-----+---+\n",
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace("102", "===,===,===\n102"),
        CLEAN + "\x1a",
        CLEAN + ",,\n , ,\n",
    ],
)
def test_forms_of_one_table(write, content):
    assert cells(write("t.txt", content)) == TABLE


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Sales of May\n\n" + CLEAN, "title"),
        ("Report: sales, 2024\n" + CLEAN, "title"),
        ("\ufeff" + CLEAN.replace("102", "\ufeffid,qty,price\n102"), "repeats the header"),
        ("# Made by Ann, on Monday, twice\n" + CLEAN, "title"),
        ('"Big" sales\n' + CLEAN, "title"),
        ("Report,Sales,\nPeriod,May,\n,,\n" + CLEAN, "title"),
        ("Sales of May\n\n" + CLEAN.replace(",", " "), "title"),
        ("Sales\n=====\n" + CLEAN.replace(",", "   "), "title"),
        (
            " id | qty | price\n----+-----+------\n 101 | 2 | 5\n 102 | 3 | 6\n(2 rows)\n\n",
            "footer",
        ),
        (CLEAN + "\nSource: the shop\nPrinted by Ann, 3 May\n", "footer"),
        (CLEAN + ",,\nAll figures are rounded,,\n", "footer"),
        (CLEAN + "Total,11\n", "footer"),
        (CLEAN.replace("102", "id,qty,price\n102"), "line 3 repeats the header"),
        ("id,qty,price\n1,101,2,5\n2,102,3,6\n", "one name short"),
    ],
)
def test_what_is_left_out_gets_a_warning(write, content, message):
    with pytest.warns(bjt.InputWarning, match=message):
        assert cells(write("t.txt", content)) == TABLE


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("t.csv", "full name\nAnn Lee\nBob Ray\n", [("full name",), ("Ann Lee",), ("Bob Ray",)]),
        ("t.txt", "city\nNew York\nSan Jose\n", [("city",), ("New York",), ("San Jose",)]),
        ("t.txt", "home town\nRome\nSan Jose\n", [("home town",), ("Rome",), ("San Jose",)]),
        ("t.txt", "a b,c\nx y,1\n", [("a b", "c"), ("x y", "1")]),
        ("t.txt", "city      n\nNew York  1\n", [("city", "n"), ("New York", "1")]),
        ("t.txt", "a p\nx 0,5\ny 0,25\n", [("a", "p"), ("x", "0,5"), ("y", "0,25")]),
        ("t.csv", '"a" "b"\n"1" "x, y" "say \\"hi\\""\n', [("a", "b"), ("x, y", 'say "hi"')]),
        ("t.csv", 'a,b\n"5\\" nail","x\\\\y"\n', [("a", "b"), ('5" nail', "x\\y")]),
        ("t.csv", 'a,b\n"C:\\",1\n', [("a", "b"), ("C:\\", "1")]),
        ("t.csv", "# of kids,b\nnone,x\n", [("# of kids", "b"), ("none", "x")]),
        ("t.csv", "% share\nlow\nhigh\n", [("% share",), ("low",), ("high",)]),
        ("t.csv", "#id,b\n#fff,1\n--,-\n", [("#id", "b"), ("#fff", "1"), ("--", "-")]),
        ("t.csv", 'a,b\n1,"x\n\nSource: y"\n', [("a", "b"), ("1", "x\n\nSource: y")]),
        ("t.csv", '"a\nb",c\r\n1,2\r\n', [("a\nb", "c"), ("1", "2")]),
        ("t.csv", "Betrag\n1,5\n2,5\n", [("Betrag",), ("1,5",), ("2,5",)]),
        ("t.csv", "2023,2024,2025\n1,2,3\n", [("2023", "2024", "2025"), ("1", "2", "3")]),
        ("t.csv", 'a,b\n"x\ny" ,1\n', [("a", "b"), ("x\ny", "1")]),
        ("t.csv", "a\nx,\ny,\n", [("a",), ("x",), ("y",)]),
        ("t.csv", "a,b\n1,x\nAnn B Lee,\n", [("a", "b"), ("1", "x"), ("Ann B Lee", None)]),
    ],
)
def test_cells_that_look_like_something_else(write, name, content, expected):
    assert cells(write(name, content)) == expected


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("2,no\n", f"line {MANY + 2}: has 2 cells"),
        ("2,no\n3,no,x,y", f"line {MANY + 2}: has 2 cells"),
        ("2\n", f"line {MANY + 2}: has 1 cells"),
        ("2,no,x,y\n3,no,x\n", f"line {MANY + 2}: has 4 cells"),
        ('2,"no,x\n3,no,x\n', f"line {MANY + 2}: a quote"),
    ],
)
def test_a_late_fault_names_its_line_in_every_command(write, n, ending, message):
    file = write("d/t.csv", LONG.replace(",a,", ",B,") + ending)
    for run in (
        lambda: n.score(file, ["A"]),
        lambda: bjt.query(file.parent, "SELECT max(id) FROM t"),
        lambda: bjt.query(file.parent, "SELECT count(*) FROM t"),
    ):
        with pytest.raises(bjt.InputError, match=rf"t\.csv, {message}"):
            run()


@pytest.mark.parametrize(
    "ending", ["2,no,x,\n", '2,  "no" ,x\n', " 2 ,no\xa0,x\n", "2,no,x\r\n,,\n", '"2","no","x",""']
)
def test_late_untidiness_is_read(write, ending):
    file = write("d/t.csv", LONG + ending)
    assert cells(file)[MANY + 1 :] == [("2", "no", "x")]
    found = bjt.query(file.parent, "SELECT count(*), max(id), min(a) FROM t")
    assert found.values.tolist() == [[MANY + 1, 2, "no"]]


def test_stray_quotes_swallow_no_rows(write):
    file = write("t.tsv", 'a\tb\n"5 x\t1\nfoo\t2\n6" y\t3\n')
    with pytest.raises(bjt.InputError, match=r"line 2: a quote.*line 4"):
        cells(file)
    with pytest.raises(bjt.InputError, match=r"line 2: a quote.*line 4"):
        bjt.query(file.parent, "SELECT count(*) FROM t")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("5.1,3.5,setosa\n4.9,3.0,setosa\n", "look like data"),
        ("39, Private, Male\n50, Private, Male\n", "look like data"),
        ("Report of January 31, 2024\n\nname,city\nAnn,Rome\n", "if it is a title"),
    ],
)
def test_a_doubtful_header_gets_a_warning(write, content, message):
    with pytest.warns(bjt.InputWarning, match=message):
        cells(write("t.csv", content))


def test_late_rows_settle_the_delimiter(write):
    file = write("t.csv", "a;b,c\n" + "1;2,3\n" * MANY + "4,5\n")
    assert cells(file)[-1] == ("4", "5")


def test_a_late_byte_is_damage_if_other_late_ones_are_utf8(write):
    file = write("t.csv", (LONG * 2 + "2,é,é\n" * 5).encode() + b"3,\xe9,x\n")
    with pytest.raises(bjt.InputError, match="UTF-8"):
        cells(file)


def test_a_late_total_gets_a_warning(write):
    with pytest.warns(bjt.InputWarning, match="'Total'"):
        cells(write("t.csv", LONG + "Total,,9\n"))


@pytest.mark.parametrize(("header", "row"), [("a,,b", "1,{},2"), ("a,b,", "1,2,{}")])
def test_a_column_without_a_name_that_fills_late(write, header, row):
    lines = [header, *[row.format("")] * MANY, row.format("x")]
    with pytest.raises(bjt.InputError, match=rf"line {MANY + 2}: column \d has no name"):
        cells(write("t.csv", "\n".join(lines)))


def test_an_index_is_judged_by_all_its_rows(write):
    counted = ",a\n" + "".join(f"{number},x\n" for number in range(MANY))
    assert cells(write("t.csv", counted), cases=True)[0] == ("a",)
    assert cells(write("t.csv", counted + "7,x\n"), cases=True)[:: MANY + 1] == [
        ("index", "a"),
        ("7", "x"),
    ]
    with pytest.raises(bjt.InputError, match="column 1 has no name"):
        cells(write("t.csv", counted + "other,x\n"))


def test_a_query_keeps_row_names_and_drops_row_numbers(write):
    folder = write("d/cars.csv", '"","mpg"\n"Mazda RX4",21\n"Valiant",18\n').parent
    write("d/plain.csv", ",mpg\n0,21\n1,18\n")
    assert bjt.query(folder, "FROM cars").values.tolist() == [["Mazda RX4", 21], ["Valiant", 18]]
    assert list(bjt.query(folder, "FROM plain")) == ["mpg"]
    assert bjt.query(folder, "SELECT sum(mpg) FROM cars").iloc[0, 0] == 39


@pytest.mark.sweep(1)
@pytest.mark.parametrize("piece", ["x", "é, and\n"])
@pytest.mark.parametrize("before", [0, MANY])
def test_long_cells(write, piece, before):
    long = piece * (5_000_000 // len(piece)) + "."
    file = write("t.csv", "id,note\n" + "0,a\n" * before + f'1,"{long}"\n2,ok\n')
    assert cells(file)[before + 1 :] == [("1", long), ("2", "ok")]


PACKERS = {
    "gz": gzip.compress,
    "GZ": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@pytest.mark.parametrize("ending", PACKERS)
def test_compressed_files(write, ending):
    for name, content in ("t.csv", CLEAN.encode()), ("t.txt", CLEAN.encode("utf-16")):
        assert cells(write(f"{name}.{ending}", PACKERS[ending](content))) == TABLE
    with pytest.raises(bjt.InputError, match="not a whole"):
        cells(write(f"cut.csv.{ending}", PACKERS[ending](LONG.encode())[:-12]))


def test_an_archive_of_one_file(tmp_path):
    pd.DataFrame(TABLE[1:], columns=TABLE[0]).to_csv(file := tmp_path / "t.zip", index=False)
    assert cells(file) == TABLE
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr("other.csv", CLEAN)
    with pytest.raises(bjt.InputError, match="unpack"):
        cells(file)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("c.csv.gz", gzip.compress(b"id,B\n1,b1\n", mtime=0)),
        ("c.csv", 'id,B\n"1","b1  "\n'),
        ("c.txt", "# today\nid B\n1 b1\n"),
        ("c.jsonl", '{"id": 1, "B": "b1"}\n'),
    ],
)
def test_a_bare_name_is_a_file_that_sql_reads_in_place(
    write, n, cli, n_bif, monkeypatch, name, content
):
    monkeypatch.chdir(write(name, content).parent)
    expected = n.score(pd.DataFrame({"id": ["1"], "B": ["b1"]}), ["A"])
    assert n.score(name, ["A"]).equals(expected)
    statement = cli("score", n_bif, name, "-t", "A", "--sql").out
    assert duckdb.sql(statement).fetchall()[0][1] == pytest.approx(expected.iloc[0, 1])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.jsonl", '{"id": 101, "qty": 2, "price": 5}\n\n{"qty": "3", "price": 6, "id": 102}'),
        ("t.json", '\ufeff[{"id": 101, "qty": 2, "price": 5},\n{"id": 102, "qty": 3, "price": 6}]'),
        (
            "t.ndjson.gz",
            gzip.compress(b'{"id":101,"qty":2,"price":5}\n{"id":102,"qty":3,"price":6}', mtime=0),
        ),
    ],
)
def test_json(write, name, content):
    assert cells(write(name, content)) == TABLE


def test_json_keeps_late_keys_strings_and_lists(write):
    early = '{"zip": "12345", "x": 0.1, "ok": true}\n' * MANY
    late = '{"x": "NA", "day": "31/01/2024", "tags": [1, 2]}\n'
    folder = write("d/t.jsonl", early + late).parent
    text = "SELECT max(zip), sum(x), bool_and(ok), max(day)::TEXT, max(tags[2]) FROM t"
    assert bjt.query(folder, text).values.tolist() == [["12345", 4000, True, "2024-01-31", 2]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"a": 1}\n' * MANY + '{"a": \n{"a": 2}\n', f"line {MANY + 1}: is not JSON"),
        ('{"a": 1}\n[2]\n', "line 2: is no JSON object"),
        ('{"a": {"0": 1, "1": 2}}', "one object on each line"),
        ("", "empty"),
        ('{"a": 1}\n{"A": 2}\n', "only by case"),
    ],
    ids=range(5),
)
def test_bad_json(write, content, message):
    with pytest.raises(bjt.InputError, match=message):
        cells(write("t.jsonl", content))


def test_a_saved_folder_is_not_taken_for_an_untidy_one(tmp_path):
    labels = [
        "",
        " ",
        "---",
        "# a",
        "Source: x",
        'a,  "b"',
        "x\r\ny",
        "a;b",
        '\\"',
        "# X",
        "(2 rows)",
    ]
    with bjt.Network() as net:
        net.add("t", pd.DataFrame({"# X": labels, "p": range(1, len(labels) + 1)}))
        net.save(tmp_path / "saved")
        with bjt.open(tmp_path / "saved") as again:
            assert again.marginals()["# X"].equals(net.marginals()["# X"])


@pytest.mark.parametrize(
    "rows",
    [
        ["red,small,keep", "red,large,keep", "blue,small,drop", "blue,large,keep"],
        ["red,small", "red,large", "blue,small"],
        ["red,small,keep", "blue,large,keep"],
        ["red,0.25", "blue,0.75"],
        ["1,2024-01-01,c1,3.50", "2,2024-01-02,c2,4"],
        ["1,10", "2,20"],
        ["ann,3", "bob,NA", "cy,4"],
        ["ann,34,52000", "bob,41,61000"],
        ["ann,2024-01-01,2024-01-09", "bob,2024-01-02,2024-01-05"],
        ["5", "7"],
        ["yes,20%", "no,80%"],
        ["yes;0,2", "no;0,8"],
    ],
)
def test_a_file_without_a_header_is_called_that_and_keeps_its_other_rows(write, rows):
    folder = write("d/t.csv", "\n".join(rows * 5)).parent
    with pytest.warns(bjt.InputWarning, match="add a header"):
        assert bjt.query(folder, "SELECT count(*) FROM t").iloc[0, 0] == 5 * len(rows) - 1


@pytest.mark.parametrize(
    "header",
    ["x,2023,2024", "x,10,25", "x,2024-01,2024-02", "1,2,3", "x,0.1,1,10", "x,9,5,1", ",0,1,2"],
)
def test_numbers_that_name_columns(write, header):
    first, *others = header.split(",")
    rows = "".join(f"{n if first in '1' else 'ab'[n]}{f',{n}' * len(others)}\n" for n in (0, 1))
    assert len(bjt.query(write("d/t.csv", f"{header}\n{rows}").parent, "FROM t")) == 2


def test_cases_without_a_header(n, write):
    with pytest.raises(bjt.InputError, match="has no header"):
        n.score(write("c.csv", "ann,b1\nbob,b0\n"), ["A"])
    with pytest.raises(bjt.InputError, match="add a header"):
        n.score(write("c.csv", "1,,b1\n2,a0,b0\n"), ["A"])
