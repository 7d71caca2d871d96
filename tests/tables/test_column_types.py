"""The types that `query` gives the columns of a text file."""

import csv
import io

import pytest

import bjt_sql as bjt
from bjt_sql.tables.folder_tables import Mentions
from tests.tables.reading import MANY


@pytest.fixture
def typed(write):
    def run(cells, name="x", delimiter=",", **options):
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter).writerows([["k", name], *enumerate(cells)])
        folder = write("d/t.csv", text.getvalue()).parent
        query = f"SELECT typeof({name}), {name}::TEXT FROM t ORDER BY k"
        rows = bjt.query(folder, query, **options).fillna("").values.tolist()
        return rows[0][0], [cell or None for _, cell in rows]

    return run


@pytest.mark.parametrize(
    ("cells", "kind", "expected"),
    [
        (["9", "100", "NA", "", "n/a", "\\N"], "BIGINT", ["9", "100", None, None, None, None]),
        (["0.1", "NaN", "2.25", "3"], "DECIMAL(38,2)", ["0.10", None, "2.25", "3.00"]),
        (["1.10", "2.5", "+3"], "DECIMAL(38,2)", ["1.10", "2.50", "3.00"]),
        (["1e+05", "12", "-Inf", "NA"], "DOUBLE", ["100000.0", "12.0", "-inf", None]),
        (["1.5E3", "2E3"], "DOUBLE", ["1500.0", "2000.0"]),
        (["0.30000000000000004", "1"], "DOUBLE", ["0.30000000000000004", "1.0"]),
        (["1,234.5", "NULL", "12"], "DECIMAL(38,1)", ["1234.5", None, "12.0"]),
        (["0,5", "1,25"], "DECIMAL(38,2)", ["0.50", "1.25"]),
        (["25%", "-"], "DOUBLE", ["0.25", None]),
        (["TRUE", "NA", "False"], "BOOLEAN", ["true", None, "false"]),
        (["2024-01-31", "NaT"], "DATE", ["2024-01-31", None]),
        (["2024-01-31T10:00"], "TIMESTAMP", ["2024-01-31 10:00:00"]),
        (["2024-01-31 10:00:00.123456789"], "TIMESTAMP_NS", ["2024-01-31 10:00:00.123456789"]),
        (["01/03/2024", "31/01/2024"], "DATE", ["2024-03-01", "2024-01-31"]),
        (["1/3/2024", "1/31/2024"], "DATE", ["2024-01-03", "2024-01-31"]),
        (["01.03.2024", "NA"], "DATE", ["2024-03-01", None]),
    ],
)  # fmt: skip
def test_types(typed, cells, kind, expected):
    assert typed(cells) == (kind, expected)


DAYS = ["2024/01/31", "2024-1-31", "31-01-2024", "1/31/24", "31.1.2024", "31-Jan-2024", "31-JAN-24"]
DAYS += ["Jan 31 2024", "January 31, 2024", "31 January 2024", "31JAN2024"]


def test_spellings_of_a_day_and_a_time(write):
    times = {"": "", " 13:05": " 13:05:00", " 1:05:09 PM": " 13:05:09", ", 12:05am": " 00:05:00"}
    cells = {f'"{day}{time}"': f"2024-01-31{times[time]}" for day in DAYS for time in times}
    header = ",".join(f"c{number}" for number in range(len(cells)))
    folder = write("d/t.csv", f"{header}\n{','.join(cells)}\n").parent
    assert bjt.query(folder, "SELECT COLUMNS(*)::TEXT FROM t").iloc[0].tolist() == [*cells.values()]


def test_times_with_zones_are_instants(write):
    zoned = ["T10:00:00Z", "T12:00:00+02:00", " 10:00:00 UTC", "T10:00Z", " 05:00:00.000 -0500"]
    folder = write("d/t.csv", "z\n" + "".join(f"2024-03-04{time}\n" for time in zoned)).parent
    assert bjt.query(folder, "SELECT epoch(z) FROM t").iloc[:, 0].tolist() == [1709546400] * 5


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("x", ["NA", "DE", "FR"]),
        ("x", ["NA", "NA"]),
        ("x", ["12345", "01234", "NA"]),
        ("x", ["+4915112345678", "+33 612 345 678"]),
        ("x", ["555-1234", "555-9876"]),
        ("code", ["1E5", "100000", "2E3"]),
        ("x", ["12345678901234567890", "12345678901234567891"]),
        ("x", ["1,2,3", "4"]),
        ("x", ["192.168.100.200", "172.168.100.200"]),
        ("x", ["0x1F", "1_000", "12"]),
        ("version", ["1.1", "1.10", "1.2"]),
        ("phoneNumber", ["612 345 678"]),
        ("tag_ids", ["101,102,103", "104,105"]),
        ("phone", ["612 345 678", "698 765 432"]),
    ],
)
def test_labels_stay_text(typed, name, cells):
    assert typed(cells, name) == ("VARCHAR", cells)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "03/04/2024"], "day or the month first.*strptime"),
        (["31/01/2024", "01/31/2024"], "no one known spelling"),
        (["2024-01-31", "2024-02-30"], "'2024-02-30'"),
        (["1,2", "1,20"], "list.*--decimal"),
        (["1", "2", "3", "four"], "'four'"),
        (["1E5", "100000", "2E3"], "may be a code"),
        (["$9.50", "$1,200.00"], r"'\$9\.50'"),
        (["1.00000000000000000001", "1.00000000000000000002"], "DOUBLE cannot tell"),
    ],
)
def test_text_that_may_surprise_gets_a_warning(typed, cells, message):
    with pytest.warns(bjt.InputWarning, match=rf"t\.csv: column 'x' stays text.*{message}"):
        assert typed(cells) == ("VARCHAR", cells)


def test_decimal_commas(typed):
    expected = "DECIMAL(38,2)", ["1.20", "3.25", None]
    assert typed(["1,2", "3,25", "NA"], delimiter=";") == expected
    assert typed(["1,2", "3,25", "NA"], decimal=",") == expected
    with pytest.raises(bjt.InputError, match="--decimal"):
        typed(["1.234"], delimiter=";")
    with pytest.warns(bjt.InputWarning, match=r"'1\.1' and '1\.10' are equal"):
        assert typed(["1.1", "1.10"])[1] == ["1.10", "1.10"]


@pytest.mark.parametrize(
    ("usual", "last", "kind", "expected"),
    [
        ("1", "NA", "BIGINT", None),
        ("1", "1.5", "DECIMAL(38,1)", "1.5"),
        ("1.5", "1.125", "DECIMAL(38,3)", "1.125"),
        ("1", "007", "VARCHAR", "007"),
        ("", "7", "BIGINT", "7"),
        ("NA", "DE", "VARCHAR", "DE"),
        ("01/02/2024", "01/31/2024", "DATE", "2024-01-31"),
        ("2024-01-31", "2024-01-31 10:00", "TIMESTAMP", "2024-01-31 10:00:00"),
    ],
)
def test_the_last_row_counts(typed, usual, last, kind, expected):
    found, cells = typed([usual] * (MANY // 10) + [last])
    assert (found, cells[-1]) == (kind, expected)


def test_a_late_cell_changes_only_its_own_column(write):
    rows = "a,b,c,d\n" + "1,2.5,3,4\n" * MANY + "NA,.,-,\n"
    text = "SELECT typeof(max(COLUMNS(*))), count(COLUMNS(*)) FROM t"
    found = bjt.query(write("d/t.csv", rows).parent, text).iloc[0].tolist()
    assert found == ["BIGINT", "DECIMAL(38,1)", "BIGINT", "BIGINT", *[MANY] * 4]
    found = bjt.query(write("d/t.csv", rows + "1,2.5,03,4.5\n").parent, text).iloc[0].tolist()
    assert found[:4] == ["BIGINT", "DECIMAL(38,1)", "VARCHAR", "DECIMAL(38,1)"]


def test_a_late_word_among_numbers_is_named(typed):
    with pytest.warns(bjt.InputWarning, match="'many'"):
        assert typed(["1"] * (MANY // 10) + ["many"])[0] == "VARCHAR"


@pytest.mark.sweep(6)
@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("SELECT count(*) FROM t", 2),
        ("SELECT count(*) FROM (SELECT DISTINCT * FROM t)", 2),
        ("SELECT count(*) FROM (FROM t UNION FROM t)", 2),
        ("SELECT count(*) FROM (SELECT t.* FROM t GROUP BY ALL)", 2),
        ("SELECT count(*) FROM t NATURAL JOIN t AS u", 2),
        ("SELECT count(*) FROM t JOIN t AS u USING (b)", 2),
        ("SELECT count(DISTINCT t) FROM t", 2),
        ("WITH u AS (FROM t) SELECT count(DISTINCT u) FROM u", 2),
        ("SELECT max(y) FROM t AS u(x, y)", 3),
        ("WITH u(x, y) AS (FROM t) SELECT max(y) FROM u", 3),
        ("WITH u AS (FROM t) SELECT max(y) FROM u AS v(x, y)", 3),
        ("WITH u AS (FROM t) SELECT max(B) FROM u", 3),
        ("SELECT max(#2) FROM t", 3),
        ("SELECT max(COLUMNS('b')) FROM t", 3),
        ("SELECT max(b) FROM query_table('t')", 3),
        ("SELECT count(*) FROM (DESCRIBE t)", 2),
        ("SELECT count(*) FROM (SUMMARIZE t)", 2),
        ("SELECT max(b) FROM (FROM t ORDER BY 2 LIMIT 1)", 2),
    ],
)
def test_columns_that_a_query_reads_without_naming_them(write, query, expected):
    assert bjt.query(write("d/t.csv", "a,b\n1,3\n1,2\n").parent, query).iloc[0, 0] == expected


def test_only_the_columns_that_a_query_names_are_loaded(write):
    mentions = Mentions.of("WITH u AS (SELECT * FROM t) SELECT count(*), max(A) FROM u")
    assert mentions.has_column("a") and not mentions.has_column("b")
    with pytest.raises(bjt.InputError, match="amount"):
        bjt.query(write("d/t.csv", "a,amount\n1,3\n").parent, "SELECT a, amont FROM t")
