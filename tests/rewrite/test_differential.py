"""Random queries against DuckDB's own answers. BJT_SEEDS=2000 makes a long campaign of it."""

import os
import random
import re
from collections import Counter

import duckdb
import pytest

import bjt_sql as bjt
from bjt_sql.settings import SETTINGS
from tests.analyst_queries import Analyst, analyst_schema
from tests.queries import assert_alike

SEEDS = int(os.environ.get("BJT_SEEDS", "10"))
# A short campaign meets these. test_comparisons.py has a query for each of the rarer ones.
MECHANISMS = [
    "outer join",
    "running sums",
    "ASOF LEFT JOIN",
    " IN (\n",
    "OVER (",
    "FINALIZE",
    "FSUM",
    "AS cases",
    "upto1",
]


@pytest.fixture(autouse=True)
def without_notes(monkeypatch):
    monkeypatch.setattr(SETTINGS, "explains_repeats", False)


def campaign(monkeypatch, first):
    """Each turn has other thresholds, so that small tables take every path."""
    for seed in range(first, first + SEEDS):
        rng = random.Random(seed)
        with duckdb.connect(config={"threads": 1}) as con:
            con.execute(";".join(analyst_schema(rng)))
            for _ in range(8):
                monkeypatch.setattr(SETTINGS, "least_running_sum_values", rng.choice([0, 0, 50]))
                monkeypatch.setattr(SETTINGS, "least_rows_for_semi_joins", rng.choice([0, 1e6]))
                monkeypatch.setattr(SETTINGS, "selective_share", 1)
                monkeypatch.setattr(SETTINGS, "distinct_share_of_key", rng.choice([0, 0.6, 2]))
                yield con, rng


@pytest.mark.slow
def test_queries(monkeypatch):
    seen = Counter()
    for con, rng in campaign(monkeypatch, 0):
        text = Analyst(rng).query()
        explained = bjt.query(con, text, explain=True)
        assert not re.search("does not take|change the type|a fault of", explained), explained
        if explained.startswith("-- Rewritten"):
            seen.update(["all", *(word for word in MECHANISMS if word in explained)])
            assert_alike(con, text, explained, con.sql(text).fetchall())
    assert seen["all"] > 5 * SEEDS
    assert all(seen[word] for word in MECHANISMS), seen


@pytest.mark.slow
def test_subtotals_of_copied_columns(monkeypatch):
    seen = Counter()
    for con, rng in campaign(monkeypatch, 300_000):
        views, text = Analyst(rng).subtotals()
        for view in views:
            con.execute(view)
        explained = bjt.query(con, text, explain=True)
        assert not re.search("does not take|change the type|a fault of", explained), explained
        if explained.startswith("-- Rewritten"):
            seen["views" if views else "no views"] += 1
            assert_alike(con, text, explained, con.sql(text).fetchall())
    assert min(seen["views"], seen["no views"]) > SEEDS, seen


@pytest.mark.slow
def test_queries_in_a_transaction(monkeypatch):
    rewritten = 0
    for con, rng in campaign(monkeypatch, 100_000):
        text = Analyst(rng, plain=True).query()
        explained = bjt.query(con.execute("BEGIN"), text, explain=True)
        rewritten += explained.startswith("-- Rewritten")
        assert_alike(con, text, explained, con.sql(text).fetchall())
        con.execute("COMMIT")
    assert rewritten > 2 * SEEDS // 3


@pytest.mark.slow
def test_once_against_numbered_rows(monkeypatch):
    seen = Counter()
    for con, rng in campaign(monkeypatch, 200_000):
        analyst = Analyst(rng, plain=True)
        if any(one.call.startswith("total") for one in analyst.aggregates):
            continue
        count, rolls_up = len(analyst.groups), rng.random() < 0.3
        text = analyst.select("GROUP BY ROLLUP ({})" if rolls_up else "GROUP BY {}")
        try:
            explained = bjt.query(con, text, explain=True, once=True)
        except bjt.InputError as error:
            assert "cannot count each row once" in str(error)
            continue
        seen["numbered" if "ROW_NUMBER" in explained else "unweighted"] += 1
        sets = range(count + 1) if rolls_up else [count]
        oracles = (analyst.once_by_numbered_rows(range(kept)) for kept in sets)
        assert_alike(
            con, text, explained, [row for one in oracles for row in con.sql(one).fetchall()]
        )
    assert min(seen["numbered"], seen["unweighted"]) > SEEDS


@pytest.mark.slow
def test_once_changes_nothing_where_joins_repeat_no_row(monkeypatch):
    rewritten = 0
    for con, rng in campaign(monkeypatch, 400_000):
        analyst = Analyst(rng, plain=True)
        tables = [f"(FROM u{rng.randrange(4)} WHERE r % 4 <> {at})" for at in range(4)]
        analyst.source = f"{tables[0]} a"
        for at, name in enumerate(analyst.names[1:], 1):
            kind, other = rng.choice(["LEFT", "LEFT", "RIGHT", ""]), rng.choice(analyst.names[:at])
            analyst.source += f" {kind} JOIN {tables[at]} {name} ON {name}.r = {other}.r"
        text = analyst.select(rng.choice(["GROUP BY {}", "GROUP BY ROLLUP ({})"]))
        try:
            explained = bjt.query(con, text, explain=True, once=True)
        except bjt.InputError as error:
            assert "cannot count each row once" in str(error)
            continue
        rewritten += explained.startswith("-- Rewritten")
        assert_alike(con, text, explained, con.sql(text).fetchall())
    assert rewritten > 4 * SEEDS
