"""One rule names a state and one orders them, in Python, in SQL and in every command."""

import datetime
import random
from decimal import Decimal

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.engines.duckdb import DuckDB, Limits
from bjt_sql.model.variables import Variable
from tests.spellings import assert_matched_alike, assert_sorted_alike

DAY = datetime.date(2024, 1, 31)


@pytest.mark.sweep(1)
@pytest.mark.parametrize("seed", range(12))
def test_python_and_sql_agree(seed):
    with DuckDB.in_memory(Limits()) as engine:
        assert_matched_alike(engine, random.Random(seed), 10)
        assert_sorted_alike(engine, random.Random(seed), 5)


@pytest.mark.parametrize(
    ("states", "kind", "value", "expected"),
    [
        (["True", "False"], "VARCHAR", True, "True"),
        (["Yes", "yes"], "VARCHAR", "YES", None),
        (["Yes", "yes"], "VARCHAR", " yes", "yes"),
        (["1", "2"], "VARCHAR", " 1.0", "1"),
        (["1", "2"], "VARCHAR", "1,000", None),
        (["1.0", "2.5"], "VARCHAR", "1", "1.0"),
        (["1.1", "1.2"], "VARCHAR", "1.10", None),
        (["7", "8"], "VARCHAR", "007", None),
        (["7", "8"], "BIGINT", "007", "7"),
        (["007", "7"], "VARCHAR", 7.0, "7"),
        (["007", "07"], "VARCHAR", 7, None),
        (["false", "true"], "BOOLEAN", 1, "true"),
        (["2024-01-31"], "VARCHAR", "2024-01-31T00:00", "2024-01-31"),
        (["2024-01-31 00:00:00"], "VARCHAR", DAY, "2024-01-31 00:00:00"),
        (["2024-01-31"], "DATE", "2024-01-31 09:00:00", None),
        (
            ["2024-01-31 09:00:00+00"],
            "VARCHAR",
            "2024-01-31T09:00:00.000Z",
            "2024-01-31 09:00:00+00",
        ),
        (["2024-01-31 09:00:00+00"], "VARCHAR", "2024-01-31 09:00:00", None),
        (
            ["2024-01-31 09:00:00+00"],
            "VARCHAR",
            pd.Timestamp("2024-01-31 10:00+01"),
            "2024-01-31 09:00:00+00",
        ),
        (["05:00:00.5", "late"], "VARCHAR", datetime.time(5, 0, 0, 500_000), "05:00:00.5"),
        (
            ["2024-01-31 09:00:00+00"],
            "VARCHAR",
            "2024-01-31 10:00:00+01:00",
            "2024-01-31 09:00:00+00",
        ),
        (["24:00:00", "26:00:00"], "VARCHAR", "1 days 02:00:00", "26:00:00"),
        (["24:00:00", "26:00:00"], "VARCHAR", datetime.timedelta(1), "24:00:00"),
        (["05:00:00"], "VARCHAR", "5:00", "05:00:00"),
        (["(0, 5]"], "VARCHAR", pd.Interval(0.0, 5.0), "(0, 5]"),
        (["Straße"], "VARCHAR", "STRASSE", "Straße"),
    ],
)
def test_what_a_value_names(states, kind, value, expected):
    assert Variable("X", tuple(states), type=kind).matcher.match(value) == expected


COLUMNS = {
    "VARCHAR": (
        ["10", "9", "a", "True", "É"],
        [10, 9.0, "A ", True, "TRUE", "e\u0301", "9.0", "x"],
    ),
    "VARCHAR ": (["10", "9", "-1.5", "007"], [7, "7", -1.5, "10,0"]),
    "INTEGER": (["10", "9", "2"], ["9", "09", 9.0, "9.0", 1.5, "1.5", True, "x", "9,0", "\uff19"]),
    "BIGINT": ([str(2**60), str(2**60 + 1)], [f"+{2**60 + 1}", str(2**60 + 2), f"0{2**60}"]),
    "DECIMAL(5,2)": (["2.5", "10"], ["2.50", Decimal("2.500"), 10, 2.501]),
    "DOUBLE": (["inf", "10", "9", "0.1"], [0.1, "1e1", float("inf"), "Infinity", 3]),
    "BOOLEAN": (["true", "false"], [True, " TRUE", "no", 1, 2, " t ", "1.0"]),
    "DATE": (["2024-01-31", "1999-02-01"], [DAY, pd.Timestamp(DAY), "2024-01-31 09:00"]),
    "TIMESTAMP": (
        ["2024-01-31", "2024-01-31 09:00:00.5"],
        [DAY, "2024-01-31T09:00:00.500000", "2024-01-31T00:00:00.000"],
    ),
    "TEXT": (["<5", "5-12", "12+"], [3, "5", 11.5, "12.0", "5-12", "x"]),
    "ENUM('low', 'high')": (["low", "high"], ["LOW", "mid"]),
}


@pytest.mark.sweep(1)
@pytest.mark.parametrize("kind", COLUMNS)
def test_every_command_reads_evidence_and_orders_rows_alike(kind):
    cells, observations = COLUMNS[kind]
    con = duckdb.connect()
    con.execute(f"CREATE TABLE t (X {kind}, Y INT, p DOUBLE)")
    con.executemany("INSERT INTO t VALUES (?, ?, 1)", [(x, n) for n, x in enumerate(cells)])

    def named(ask):
        try:
            return ask()
        except bjt.InputError as error:
            assert "has no state" in str(error)

    def left(target, evidence):
        net.marginals([target], evidence, into="o")
        return con.sql(f"FROM o.{target}").to_arrow_table()[target].to_pylist()

    with bjt.Network(con) as net:
        net.add("t")
        assert left("X", {}) == net.marginals(["X"]).to_arrow("X")["X"].to_pylist()
        for value in observations:
            rows = named(lambda value=value: net.marginals(["Y"], {"X": value})["Y"]["Y"].tolist())
            assert named(lambda value=value: left("Y", {"X": value})) == rows, value
            (scored,) = net.score(pd.DataFrame({"X": [value]}), ["Y"]).to_dict("records")
            assert ([scored["predicted_Y"]] if scored["status"] == "ok" else None) == rows, value


def test_numbers_are_sorted_by_value_only_if_all_states_are_numbers():
    frame = pd.DataFrame({"X": ["10", "9", "a"], "Y": ["10", "9", "9"]})
    for algebra in "probability", "sum":
        with bjt.Network(algebra=algebra) as net:
            net.add("t", frame)
            found = net.marginals(["X", "Y"], {"X": ["10", "9"]})
        assert (found["X"]["X"].tolist(), found["Y"]["Y"].tolist()) == (["10", "9"], ["9", "10"])
