"""`append` and `replace_by` on every engine. Plain SQL says what each table should hold."""

import datetime as dt
import logging
import re
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pandas as pd
import pytest

import bjt_sql as bjt

OLD = "SELECT * FROM (VALUES (1, 'a', 10), (1, 'b', 20), (2, 'a', 30), (NULL, 'a', 40)) v(d, k, n)"
OLD_ROWS = [(1, "a", 10), (1, "b", 20), (2, "a", 30), (None, "a", 40)]


def holds(db, table="t"):
    return Counter(db.rows(f"SELECT * FROM {table}"))


def load(db, text, **how):
    assert bjt.query(db.connection, text, into="t", **how or {"append": True}) is None


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.INFO, "bjt_sql")
    return lambda: [text for text in caplog.messages if text.startswith("wrote")]


def test_a_rerun_replaces_its_day_and_no_other(db, said):
    load(db, OLD, replace_by=["d"])
    db.run("CREATE VIEW report AS SELECT * FROM t")
    for _ in range(2):
        load(db, "SELECT 11 AS N, 'c' AS k, 1 AS d", replace_by="D")
    assert holds(db, "report") == Counter([(1, "c", 11), (2, "a", 30), (None, "a", 40)])
    load(
        db, "SELECT * FROM (VALUES (NULL, 'a', 41), (2, 'b', 31)) v(d, k, n)", replace_by=["d", "k"]
    )
    load(db, f"{OLD} WHERE n < 0", replace_by=["d"])
    load(db, "SELECT 1 AS d, 'c' AS k, 11 AS n")
    assert holds(db) == Counter([(1, "c", 11)] * 2 + [(2, "a", 30), (2, "b", 31), (None, "a", 41)])
    assert [text.partition("w.t")[2] for text in said()] == [
        *(f", in place of {count}" for count in (0, 2, 1, 1, 0)),
        "",
    ]
    assert [int(text.split()[1]) for text in said()] == [4, 1, 1, 2, 0, 1]
    db.run("DROP VIEW report")
    assert not db.temporary_tables()


def test_a_result_that_does_not_fit_changes_nothing(db, said):
    db.run(f"CREATE TABLE t AS {OLD}")
    for columns, fault in [
        ("1 AS d, 'a' AS k", "no column for its 'n'"),
        ("1 AS d, 'a' AS k, 1 AS n, 2 AS m", "no column for the result's 'm'"),
        ("1 AS day, 'a' AS k, 1 AS n", "the result has no column 'd'"),
        *(
            (f"1 AS d, 'a' AS k, {value} AS n", f"column 'n' is .* cannot hold '{text}' unchanged")
            for value in ["1.5", "5000000000", "'x'", "'007'", "'1.5'", "true", "DATE '2026-01-01'"]
            for text in [value.removeprefix("DATE ").strip("'")]
        ),
    ]:
        with pytest.raises(bjt.InputError, match=fault):
            load(db, f"SELECT {columns}", replace_by=["d"])
    assert holds(db) == Counter(OLD_ROWS)
    assert not said()


def test_values_that_survive_another_type_fit(db):
    stamp = "TIMESTAMP_NTZ" if db.name == "spark" else "TIMESTAMP"
    db.run(f"CREATE TABLE t (d DATE, n INT, x DOUBLE PRECISION, s {db.text}, seen {stamp})")
    nothing = "CAST(NULL AS BOOLEAN)"
    load(db, f"SELECT DATE '2026-01-01' AS d, 3.0 AS n, 2 AS x, 7 AS s, {nothing} AS seen")
    texts = "'2026-01-02' AS d, '4.0' AS n, '37.30' AS x, NULL AS s, '2026-01-02T10:00:00' AS seen"
    for _ in range(2):
        load(db, f"SELECT {texts}", replace_by=["d", "s"])
    with pytest.raises(bjt.InputError, match="column 'd'"):
        load(db, f"SELECT {texts.replace('02', '02 10:00:00', 1)}")
    assert sorted(holds(db).elements()) == [
        (dt.date(2026, 1, 1), 3, 2.0, "7", None),
        (dt.date(2026, 1, 2), 4, 37.3, None, dt.datetime(2026, 1, 2, 10)),
    ]


def test_a_cell_that_does_not_fit_is_named_and_query_can_type_it(transactional, net, write):
    db = transactional
    net.score(pd.DataFrame({"day": [dt.date(2026, 1, 1)], "n": 1, "B": "b0"}), ["A"], into="t")
    for position in 0, 3, 6:
        cells = ["2"] * position + ["NA"] + ["2"] * (6 - position)
        file = write("in/v.csv", "day,n,B\n" + "".join(f"2026-01-02,{n},b0\n" for n in cells))
        with pytest.raises(bjt.InputError, match="cannot hold 'NA' unchanged; correct"):
            net.score(file, ["A"], into="t", append=True)
    net.score(bjt.query(file.parent, "FROM v"), ["A"], into="t", append=True)
    assert Counter(db.rows("SELECT n FROM t")) == {(1,): 1, (2,): 6, (None,): 1}


def test_a_column_that_the_result_lacks_takes_its_default(db):
    db.run(
        "CREATE TABLE t (note VARCHAR(3) DEFAULT 'new', d INT)", "INSERT INTO t VALUES ('old', 1)"
    )
    for _ in range(2):
        load(db, "SELECT 2 AS d", replace_by=["d"])
    if db.name != "duckdb":  # It has no lengths.
        with pytest.raises(bjt.InputError):
            load(db, "SELECT 2 AS d, 'too long' AS note", replace_by=["d"])
    assert holds(db) == Counter([("old", 1), ("new", 2)])


def test_the_default_that_a_refusal_advises_works(db):
    db.run("CREATE TABLE t (d INT, reviewed DATE)")
    with pytest.raises(bjt.InputError, match="such as DEFAULT") as refusal:
        load(db, "SELECT 1 AS d")
    advice = re.search("DEFAULT [^,]+", str(refusal.value))[0]
    db.run(f"ALTER TABLE t ALTER COLUMN reviewed SET {advice}")
    load(db, "SELECT 1 AS d")
    assert holds(db) == Counter([(1, None)])


def test_keys_are_compared_as_the_table_compares_them(db):
    blind = {"duckdb": "NOCASE", "postgres": "blind", "spark": "UTF8_LCASE"}[db.name]
    if db.name == "postgres":
        options = "provider = icu, locale = 'und-u-ks-level2', deterministic = false"
        db.run(f"CREATE COLLATION blind ({options})")
    db.run(
        f"CREATE TABLE t (exact {db.text}, loose {db.text} COLLATE {blind})",
        "INSERT INTO t VALUES ('a', 'x'), ('b', 'y')",
    )
    load(db, f"SELECT 'A' COLLATE {blind} AS exact, 'z' AS loose", replace_by=["exact"])
    load(db, "SELECT 'c' AS exact, 'Y' AS loose", replace_by=["loose"])
    assert holds(db) == Counter([("a", "x"), ("A", "z"), ("c", "Y")])


def test_a_padded_day_fits_a_date_column(transactional):
    transactional.run("CREATE TABLE t (d DATE)")
    load(transactional, "SELECT '2026-03-13 ' AS d", replace_by=["d"])
    assert [str(day) for (day,) in holds(transactional)] == ["2026-03-13"]


def test_a_day_in_another_spelling_is_refused(db):
    load(db, "SELECT '2026-03-13' AS d", replace_by=["d"])
    for day in "'3/13/2026'", "CAST('2026-03-13' AS TIMESTAMP)":
        with pytest.raises(bjt.InputError, match="has '2026-03-13' where the result has"):
            load(db, f"SELECT {day} AS d", replace_by=["d"])
    load(db, "SELECT DATE '2026-03-13' AS d", replace_by=["d"])
    assert holds(db) == Counter([("2026-03-13",)])


@pytest.mark.parametrize(
    ("old", "new", "is_refused"),
    [
        ("20260301", "20260301.0", True),
        ("7.0", "7", True),
        ("north ", "north", True),
        ("north", "north\t", True),
        ("north", "\N{ZERO WIDTH NO-BREAK SPACE}north\f", True),
        ("North", "north", False),
        ("2026-03-01 ", "2026-03-01", True),
        ("2026-03-01", "2026/03/02", True),
        ("2026-03-01", "20260301", True),
        ("03/01/2026", "3/1/2026", True),
        ("3/1/2026", "3/1/26", True),
        ("1 March 2026", "01 Mar 2026", True),
        ("2026-03-01T10:00", "2026-03-01 10:00:00", True),
        ("2026-03-01", "2026-03-01 00:00:00+01", True),
        ("3/1/2026", "12/13/2026", False),
        ("2026-03-01", "2026-01-03", False),
        ("2026-03-01 10:00:00.5", "2026-03-01 10:00:00.05", False),
        ("2026-03-01 10:00:00", "2026-03-01 00:10:00", False),
        ("2026-03-01", "unknown", False),
        ("20260301", "10", False),
        ("007", "7", False),
        ("1.1", "1.10", False),
        ("100", "1", False),
    ],
)
def test_which_text_keys_are_spelt_apart(db, old, new, is_refused):
    if db.name == "spark":
        pytest.skip("Spark would take minutes")
    db.run(f"CREATE TABLE t (d {db.text})", f"INSERT INTO t VALUES ('{old}')")
    with pytest.raises(bjt.InputError, match="spell both") if is_refused else nullcontext():
        load(db, f"SELECT '{new}' AS d", replace_by=["d"])
    assert holds(db) == Counter([(old,)] if is_refused else [(old,), (new,)])


def test_a_rerun_may_repeat_its_own_two_spellings(transactional):
    for _ in range(2):
        text = "SELECT * FROM (VALUES ('2026-03-01'), ('2026-03-01 ')) v(d)"
        load(transactional, text, replace_by=["d"])
    assert holds(transactional).total() == 2


def test_scores_and_draws(db, net):
    whole = net.score("cases", ["A"]).set_index("id")["A_a0"]
    for where in "id = 1", "cases.id = 2", "id IN (SELECT min(id) FROM cases)":
        assert net.score("cases", ["A"], where=where, into="t", replace_by=["id"]).ok == 1
    assert {row[0]: row[1] for row in holds(db).elements()} == pytest.approx(whole.to_dict())
    assert holds(db).total() == 2
    select = net.score_sql("cases", ["A"], where="id > 1 -- Only the second.")
    assert [row[:2] for row in db.rows(select)] == [(2, pytest.approx(whole[2]))]
    for where, fault in [
        ("id NOT IN (SELECT id FROM t)", "also an input, of where"),
        ("di = 1", "where: there is no column 'di'"),
        ("id + 1", "not true or false"),
        ("max(id) > 1", "^where: "),
    ]:
        with pytest.raises(bjt.InputError, match=fault):
            net.score("cases", ["A"], where=where, into="t", append=True)
    with pytest.raises(bjt.InputError, match="also an input"):
        net.score("cases", ["A"], into="cases", append=True)
    assert net.sample(3, evidence={"A": "a0"}, into="draws", append=True) is None
    for count in 5, 2:
        net.sample(count, evidence={"A": "a1"}, into="draws", replace_by=["A"])
    assert Counter(row[0] for row in holds(db, "draws").elements()) == {"a0": 3, "a1": 2}


def test_the_types_of_frames_and_files_may_vary_by_night(db, net, write):
    first = {"day": [dt.date(2026, 1, 1)], "n": [1], "note": [None], "kind": ["x"], "B": "b0"}
    second = {"day": dt.date(2026, 1, 2), "n": [2, None], "note": "late", "kind": "y", "B": None}
    for cases in [
        *(pd.DataFrame(columns).astype({"kind": "category"}) for columns in (first, second)),
        write("third.csv", "day,n,note,kind,B\n2026-01-01,3,,z,b1\n2026-01-03,4,,z,b1\n"),
    ]:
        net.score(cases, ["A"], where="dayofyear(day) < 3", into="t", replace_by=["day"])
    assert Counter(
        (day.day, *rest) for day, *rest in db.rows("SELECT day, n, note, kind FROM t")
    ) == (Counter([(1, 3, None, "z"), (2, 2, "late", "y"), (2, None, "late", "y")]))


def test_jobs_at_once_leave_each_day_once(db):
    count = 2 if db.name == "spark" else 4
    barrier = threading.Barrier(count)

    def job(_):
        connection = db.connection.cursor() if db.name == "duckdb" else db.address
        for day in 1, 2, 2:  # The table is new, then the day, and then neither.
            barrier.wait(120)
            bjt.query(connection, f"SELECT {day} AS d", into="o.t", replace_by=["d"])

    with ThreadPoolExecutor(count) as pool:
        list(pool.map(job, range(count)))
    assert holds(db, "o.t") == Counter([(1,), (2,)])


@pytest.fixture
def transactional(db):
    if db.name == "spark":
        pytest.skip("Spark has neither transactions nor constraints")
    return db


def test_a_broken_constraint_undoes_the_deletion(transactional, said):
    db = transactional
    db.run("CREATE TABLE t (d INT, id INT PRIMARY KEY)", "INSERT INTO t VALUES (1, 1), (2, 2)")
    with pytest.raises(bjt.InputError, match=r"(?i)duplicate key"):
        load(db, "SELECT 1 AS d, 2 AS id", replace_by=["d"])
    assert not said()
    load(db, "SELECT 1 AS d, 1 AS id", replace_by=["d"])
    db.run("CREATE TABLE notes (id INT REFERENCES t (id))")
    with pytest.raises(bjt.InputError, match="foreign key of notes"):
        load(db, "SELECT 1 AS d, 1 AS id", replace_by=["d"])
    load(db, "SELECT 3 AS d, 3 AS id")
    assert holds(db) == Counter([(1, 1), (2, 2), (3, 3)])
    db.run("DROP TABLE notes")


def test_the_callers_transaction_outlasts_a_refusal_and_decides(transactional, net):
    db = transactional
    db.run("CREATE TABLE t (d INT, n INT[])", "INSERT INTO t VALUES (1, ARRAY[1])", "BEGIN")
    try:
        for value in "'x'", "ARRAY[5000000000]", "struct_pack(a := 1)", "INTERVAL '1 day'":
            with pytest.raises(bjt.InputError):
                load(db, f"SELECT 1 AS d, {value} AS n", replace_by=["d"])
        for where in "di = 1", "max(id) > 1", "CAST(b AS INT) = 1":
            with pytest.raises(bjt.InputError):
                net.score("cases", ["A"], where=where, into="s", append=True)
        load(db, "SELECT 1 AS d, ARRAY[CAST(2 AS BIGINT)] AS n", replace_by=["d"])
        assert db.rows("SELECT * FROM t") == [(1, [2])]
    finally:
        db.run("ROLLBACK")
    assert db.rows("SELECT * FROM t") == [(1, [1])]
