"""Scoring stays inside PostgreSQL's limits on columns, and out of its nested loops."""

import uuid

import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql import sql
from bjt_sql.engines.base import Engine
from tests import forms
from tests.networks import DATASETS, naive_bayes_text, random_cases


def store(con, cases):
    columns = ", ".join(f"{name} TEXT" for name in cases.column_names)
    rows = sql.values(
        [(str(uuid.UUID(int=n)), *r.values()) for n, r in enumerate(cases.to_pylist())]
    )
    con.execute(f"CREATE TABLE cases (id UUID, {columns}); INSERT INTO cases {rows}; ANALYZE cases")


@pytest.mark.parametrize(
    ("classes", "features", "impute"),
    [(2, 900, False), (2, 300, True), (2000, 2, False)],
)
def test_more_columns_than_one_select_may_have(database, write, classes, features, impute):
    con, model = database(), write("m.bif", naive_bayes_text(classes, features))
    with bjt.open(model) as local, bjt.open(model, connection=con) as net:
        store(con, cases := random_cases(local, [f"o{n}" for n in range(features)], 2))
        with pytest.raises(
            bjt.TooLarge, match=r"columns, and postgres allows 1,664.*without --sql"
        ):
            net.score_sql("cases", ["y"], impute=impute)
        if classes > 1600:
            with pytest.raises(bjt.TooLarge, match="to a file"):
                net.score("cases", ["y"], into="scores")
            scored = net.score("cases", ["y"])
        else:
            net.score("cases", ["y"], impute=impute, into="scores")
            found = con.execute("SELECT * FROM scores ORDER BY id")
            scored = pd.DataFrame(found.fetchall(), columns=[c.name for c in found.description])
            assert scored["id"].tolist() == [uuid.UUID(int=0), uuid.UUID(int=1)]
        forms.assert_equal_to_marginals(local, cases, scored, ["y"])


def test_cases_are_not_joined_in_nested_loops(database, monkeypatch):
    con, plans = database(), []
    con.add_notice_handler(lambda notice: plans.append(notice.message_primary))
    monkeypatch.setattr(Engine, "most_gates", -1)
    ran = forms.force(monkeypatch, "rows")
    with bjt.open(DATASETS / "chest_clinic", connection=con) as net:
        store(con, random_cases(net, ["asia", "xray", "dyspnoea", "smoker"], 50))
        con.execute("LOAD 'auto_explain'; SET auto_explain.log_min_duration = 0")
        con.execute("SET auto_explain.log_level = notice")
        assert len(net.score("cases", ["cancer"])) == 50
    ours = [plan for plan in plans if "layer_0" in plan]
    assert ran == ["rows"]
    assert len(ours) > 3
    assert not [plan for plan in ours if "Nested Loop" in plan]
    assert con.execute("SHOW enable_nestloop").fetchone() == ("on",)
