"""`where` gives the same rows as filtering the scores of all the cases."""

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt

CSV = """id,day,Order Size,empty,B
007,2026-01-01,9,,b0
008,2026-01-02,10.50,,b1
009,2026-01-02,NA,,
010,2026-01-03,100,,b7
"""


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ('"order size" > 9.5', [1, 3]),
        ('"Order Size" IS NULL', [2]),
        ("day = DATE '2026-01-03' - 1", [1, 2]),
        ("cases.day = '2026-01-01' OR b = 'b1';", [0, 1]),
        ("id IN (SELECT id FROM (VALUES ('010'), ('007')) v(id))", [0, 3]),
        ("empty > 3 OR empty = 'x'", []),
    ],
)
def test_a_text_file_has_its_natural_types_and_keeps_its_text(n, write, where, rows):
    file = write("cases.csv", CSV)
    expected = n.score(file, ["A"]).iloc[rows].reset_index(drop=True)
    pd.testing.assert_frame_equal(n.score(file, ["A"], where=where), expected)
    found = duckdb.sql(n.score_sql(file, ["A"], where=where)).df()
    assert sorted(found["id"]) == list(expected["id"])


@pytest.mark.parametrize("where", ["n % 3 = 1", "n IN (SELECT 9 - range FROM range(4))", "n < 0"])
def test_a_frame_keeps_its_index_order_and_types(n, where):
    columns = {"n": range(10), "kind": pd.Categorical(["x", "y"] * 5), "B": "b0"}
    cases = pd.DataFrame(columns, index=list("zzyxwvutsr"))
    chosen = [row for (row,) in duckdb.sql(f"SELECT n FROM cases WHERE {where}").fetchall()]
    expected = n.score(cases, ["A"]).iloc[sorted(chosen)]
    pd.testing.assert_frame_equal(n.score(cases, ["A"], where=where), expected)


def test_a_random_choice_is_made_once(n, tmp_path):
    cases = pd.DataFrame({"n": range(30_000), "B": ["b0"] * 29_000 + [" b1"] * 1000})
    cases.to_parquet(tmp_path / "cases.parquet")
    scores = n.score(cases, ["A"], where="random() < 0.5")
    assert list(scores["n"]) == list(scores.index)
    numbers = n.score(tmp_path / "cases.parquet", ["A"], where="random() < 0.5")["n"]
    assert numbers.is_unique and numbers.is_monotonic_increasing and 14_000 < len(numbers) < 16_000


@pytest.mark.parametrize(
    ("where", "fault"),
    [
        ("dya = 1", "where: there is no column 'dya'; choose from 'id', 'day'"),
        ("day", "is DATE, not true or false"),
        ("day =", "syntax error"),
        ("true; DROP TABLE t", "2 statements"),
        ("CAST(B AS INT) = 1", "Could not convert"),
        ("", "give a condition"),
        (True, "give a condition"),
    ],
)
def test_a_bad_condition_is_refused(n, write, tmp_path, where, fault):
    with pytest.raises(bjt.InputError, match=fault):
        n.score(write("cases.csv", CSV), ["A"], where=where, output=tmp_path / "out.csv")
    assert not (tmp_path / "out.csv").exists()


def test_padding_hides_no_case_and_stays_in_the_scores(n, write):
    rows = "2026/03/01,1.5,a,b0\n2026/03/01 , 1.6,a ,b1\n ,2,a,b1\n2026/03/02,1.5,a,b1\n"
    file, where = write("cases.csv", f"day,x,shop,B\n{rows}"), "day = '2026-03-01' AND shop = 'a'"
    assert list(n.score(file, ["A"], where=where)["day"]) == ["2026/03/01", "2026/03/01 "]
    assert len(n.score(file, ["A"], where="x > 1.75")) == 1
    assert len(duckdb.sql(n.score_sql(file, ["A"], where=where)).df()) == 2


@pytest.mark.filterwarnings("ignore:.*stays text")
@pytest.mark.parametrize(
    ("days", "form", "fault"),
    [
        (["2026/03/01", "2026/03/01", "unknown"], "%Y/%m/%d", "'unknown' is no date"),
        (["2026/03/01"] * 2 + ["2026/02/30"], "%Y/%m/%d", "dates such as"),
        (["01/03/2026", "01/03/2026", "02/03/2026"], "%d/%m/%Y", "dates such as '01/03/2026'"),
    ],
)
def test_dates_are_not_compared_as_text_unasked(n, write, days, form, fault):
    file = write("cases.csv", "day,B\n" + "".join(f"{day},b0\n" for day in days))
    for where in "day = '2026-03-01'", "(Day) >= '2026-03-01'", "day IN (SELECT '2026-03-01')":
        with pytest.raises(bjt.InputError, match=f"where: column 'day' .* since {fault}"):
            n.score(file, ["A"], where=where)
    for where in [
        f"day <> 'unknown' AND try_strptime(day, '{form}') = '2026-03-01'",
        f"day::TEXT = '{days[0]}'",
    ]:
        assert len(n.score(file, ["A"], where=where)) == 2


def test_a_file_that_the_condition_reads_is_spared(n, write):
    done = write("done.csv", "id\nx\n")
    with pytest.raises(bjt.InputError, match="also an input"):
        n.score(write("cases.csv", CSV), ["A"], where=f"id NOT IN (FROM '{done}')", output=done)


def test_strict_looks_only_at_the_chosen_cases(n, write):
    file = write("cases.csv", CSV)
    assert len(n.score(file, ["A"], where="id < '010'", strict=True)) == 3
    with pytest.raises(bjt.InputError, match="where id > '008', row 2: unknown state"):
        n.score(file, ["A"], where="id > '008'", strict=True)


def test_a_partition_that_adds_no_column_is_explained(n_bif, write, tmp_path):
    for name in "in/day=1/p.csv", "in/day=2/p.csv", "parts/day=1/part-0.csv":
        write(name, "B\nb0\n")
    with duckdb.connect() as connection, bjt.open(n_bif, connection=connection) as net:
        with pytest.raises(bjt.InputError, match=r"part-0.csv.*in as the cases.*--where"):
            net.score(tmp_path / "in/day=1", ["A"], into="t", replace_by="day")
        net.score(tmp_path / "in", ["A"], where="day = 1", into="t", replace_by="day")
        net.score(tmp_path / "parts/day=1", ["A"], into="t", replace_by="day")
        assert connection.sql("SELECT day FROM t").fetchall() == [("1",)]
