"""Each optimisation runs where it should, and changes no answer. A page shows the statements."""

import html
import re

import duckdb
import pytest

import bjt_sql as bjt
from bjt_sql.settings import SETTINGS
from tests.measures.schemas import rows


@pytest.fixture
def ask(tmp_path, monkeypatch):
    monkeypatch.setattr(SETTINGS, "least_rows_for_bitsets", 0)
    monkeypatch.setattr(SETTINGS, "least_rows_to_match_keys", 0)

    def ask(tables, targets, measure):
        """Return the first target's rows, and the statements that scan the tables."""
        with duckdb.connect() as con, bjt.Network(con, algebra="sum") as net:
            for name, query in tables.items():
                con.execute(f"CREATE TABLE {name} AS {query}")
                net.add(name)
            result = net.marginals(targets, measures={"m": measure}, html=tmp_path / "p.html")
        found = re.findall("<pre>(.*?)</pre>", (tmp_path / "p.html").read_text(), re.DOTALL)
        return rows(result, targets[0]), list(map(html.unescape, found))

    return ask


@pytest.mark.parametrize(
    ("facts", "keys", "is_inner", "unmatched"),
    [
        ([1, 2, 3], [1, 2, 3], True, 0),
        ([1, 2, 3], [1, 3, 4], False, 1),
        ([0, 2, 4], [1, 2, 3], False, 2),
        ([1, 2, "NULL"], [1, 2, 3], False, 1),
    ],
)
def test_a_join_is_inner_only_if_every_row_has_a_match(ask, facts, keys, is_inner, unmatched):
    tables = {
        "f": f"SELECT unnest([{', '.join(map(str, facts))}]) AS k",
        "d": f"SELECT unnest({keys}) AS k, 'x' AS a, 'y' AS b",
    }
    found, (statement,) = ask(tables, ["a", "b"], "count(f.*)")
    assert found == [("x", 3 - unmatched), (None, unmatched)][: 1 + bool(unmatched)]
    assert ("LEFT JOIN" not in statement) == is_inner
    assert "DISTINCT" not in statement


def test_a_repeated_key_that_the_sample_misses_repeats_no_row(ask):
    tables = {
        "f": "SELECT 7 AS k",
        "d": "SELECT i AS k, 'x' AS a FROM range(20000) t(i) UNION ALL SELECT 7, 'x'",
    }
    assert ask(tables, ["a"], "count(f.*)")[0] == [("x", 1)]


@pytest.mark.parametrize("states", [2, 62, 63, 64, 126, 127, 128])
def test_targets_that_fan_out_share_a_message_of_bitsets(ask, states):
    tables = {
        "orders": "SELECT i AS k FROM range(3) t(i)",
        "lines": f"""SELECT k, i AS a, i % 2 AS b FROM range({states}) t(i),
            (VALUES (0), (0), (1)) u(k)""",
    }
    found, statements = ask(tables, ["a", "b"], "count(orders.*)")
    assert found == [*((state, 2) for state in range(states)), (None, 1)]
    assert max(text.count("BIT_OR") for text in statements) == (2 if states <= 126 else 1)


def test_many_rows_that_meet_many_are_added_up_first(ask, monkeypatch):
    monkeypatch.setattr(SETTINGS, "least_rows_for_bitsets", 10**9)
    tables = {
        "orders": "SELECT 1 AS k FROM range(50000)",
        "visits": "SELECT 1 AS k, i AS a FROM range(50000) t(i)",
    }
    found, statements = ask(tables, ["a"], "count(orders.*)")
    assert found == [(state, 50000) for state in range(50000)]
    assert statements[0].count("GROUP BY") == 2
