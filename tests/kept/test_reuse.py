"""Which questions kept messages answer, and that they answer them rightly."""

import logging

import duckdb
import pytest

import bjt_sql as bjt
from bjt_sql.settings import SETTINGS
from tests.kept.conftest import SALES
from tests.measures.schemas import rows

EAST = {"region": "east"}


def test_later_questions_do_not_read_the_tables(con, shop, ask):
    net = shop(cache=True)
    first = ask(net)
    assert first.computed > 0 == first.reused
    assert (ask(net).computed, ask(net).reused) == (0, first.computed)
    for evidence in {"region": "east"}, {"region": "east", "channel": "web"}:
        assert ask(net, **evidence).reused > 0
    other_state = ask(net, region="west", channel="till")
    assert other_state.reused > 0 == other_state.computed


def test_a_cached_table_is_trusted_until_refresh(con, shop, ask):
    net = shop(cache=True)
    before = ask(net).total
    con.execute("UPDATE sales SET amount = amount + 1")
    net.refresh("sales")
    after = ask(net)
    assert (after.total, after.reused) == (before + 40, 0)


def test_a_table_without_a_promise_is_read_again(con, ask):
    with bjt.Network(con, algebra="sum") as net:
        net.add("sales", **SALES)
        net.add("shops")
        assert [ask(net).reused, ask(net).reused] == [0, 0]


def test_a_small_plain_table_is_checked_by_its_contents(con, ask):
    with bjt.Network(con, algebra="sum") as net:
        net.add("sales", **SALES, cache=True)
        net.add("shops")
        assert ask(net).reused == 0 < ask(net).reused
        con.execute("UPDATE shops SET region = 'north' WHERE shop = 0")
        assert ask(net).reused == 0


def test_large_plain_facts_are_not_read_twice(shop, ask, monkeypatch, caplog):
    monkeypatch.setattr(SETTINGS, "most_checksummed_rows", 10)
    net = shop()
    with caplog.at_level(logging.INFO, "bjt_sql"):
        assert [ask(net).reused, ask(net).reused] == [0, 0]
    assert "neither `cache` nor a watermark" in caplog.text


def test_a_change_costs_only_the_measures_that_depend_on_it(con, shop):
    net = shop(cache=True)
    con.execute("CREATE TABLE staff AS SELECT i % 4 AS shop, i AS pay FROM range(9) t(i)")
    net.add("staff", variables=["shop"], cache=True)
    measures = {"revenue": "sum(sales.amount)", "pay": "sum(staff.pay)"}
    first = net.marginals("region", measures=measures)
    con.execute("UPDATE staff SET pay = 1")
    net.refresh("staff")
    second = net.marginals("region", measures=measures)
    assert second.totals == {"revenue": first.totals["revenue"], "pay": 9}
    assert second.computed > 0 < second.reused


def test_evidence_on_a_wide_variable_stays_applied(shop, ask, monkeypatch):
    monkeypatch.setattr(SETTINGS, "small_table_rows", 6)
    monkeypatch.setattr(SETTINGS, "most_kept_rows", (6, 6))
    net = shop(cache=True)
    ask(net, day="2026-03-01")
    assert ask(net, day="2026-03-02").reused == 0
    assert ask(net, day="2026-03-01", region="east").reused > 0
    assert all(kept["evidence"] for kept in net.plan("region").to_dict()["kept"])


def test_a_first_question_on_large_tables_applies_its_evidence(shop, ask, monkeypatch):
    monkeypatch.setattr(SETTINGS, "small_table_rows", 10)
    net = shop(cache=True)
    reused = [ask(net, ["region"], channel=state).reused for state in ("web", "till", "phone")]
    assert reused[:2] == [0, 0]
    assert reused[2] > 0


@pytest.mark.parametrize(
    ("copies", "cache", "evidence", "is_wide"),
    [(2, False, {}, False), (2, True, {}, True), (6, False, {}, True), (6, False, EAST, False)],
)
def test_an_unasked_for_wide_joint_must_be_cheap(
    con, tmp_path, ask, monkeypatch, copies, cache, evidence, is_wide
):
    monkeypatch.setattr(SETTINGS, "small_table_rows", 5)
    con.execute(f"CREATE OR REPLACE TABLE sales AS SELECT sales.* FROM sales, range({copies})")
    con.table("sales").write_parquet(str(tmp_path / "sales.parquet"))
    with bjt.Network(con, algebra="sum") as net:
        net.add("sales", tmp_path / "sales.parquet", **SALES, cache=cache)
        net.add("shops")
        targets = ["region", "channel", "day"]
        ask(net, targets, **evidence)
        assert (ask(net, targets, channel="web", **evidence).reused > 0) == is_wide
        assert ask(net, targets, channel="till", **evidence).reused > 0


def test_a_marginal_that_is_too_large_is_answered_as_usual(shop, ask, monkeypatch):
    monkeypatch.setattr(SETTINGS, "most_kept_rows", (2, 2))
    net = shop(cache=True)
    assert [ask(net, ["day"]).reused, ask(net, ["day"]).reused] == [0, 0]


def test_the_budget_holds_and_spares_what_saves_most(shop, ask, monkeypatch):
    def kept_sizes():
        net = shop(cache=True)
        for evidence in {}, {"region": "east"}:
            ask(net, ["region", "channel", "day"], **evidence)
        return [one["bytes"] for one in net.plan("region").to_dict()["kept"]]

    wide, *narrow = kept_sizes()
    monkeypatch.setattr(SETTINGS, "most_kept_bytes", wide + sum(narrow) - 1)
    assert len(narrow) == 2
    assert kept_sizes() == narrow


@pytest.mark.parametrize("has_rare_label", [False, True])
def test_looked_up_labels_are_grouped_as_enums(con, shop, ask, monkeypatch, has_rare_label):
    monkeypatch.setattr(SETTINGS, "least_rows_for_enums", 0)
    con.execute(
        "INSERT INTO shops SELECT i, ['east', 'west', NULL][i % 3 + 1] FROM range(4, 9000) t(i)"
    )
    con.execute("INSERT INTO sales VALUES (40, 5, 'web', NULL, 1), (41, 8999, 'web', NULL, 2)")
    if has_rare_label:
        con.execute("UPDATE shops SET region = 'north' WHERE shop = 8999")
    con.execute("CALL enable_logging('QueryLog')")
    net = shop(cache=True)
    assert ask(net).reused == 0 < ask(net, channel="web").reused
    logged = "SELECT count(*) FROM duckdb_logs WHERE message LIKE 'CREATE%AS ENUM(%'"
    assert has_rare_label or con.execute(logged).fetchone() == (1,)


@pytest.fixture
def t(con):
    con.execute("""CREATE TABLE t AS FROM (VALUES ('a', 'u1', 0, 10), ('a', 'u2', 5, 20),
        ('b', 'u1', 10, NULL), (NULL, 'u1', NULL, 60)) t(g, u, x, v)""")
    with bjt.Network(con, algebra="sum") as net:
        net.add("t", variables=["g", "u", "x"], cache=True)
        yield net


@pytest.mark.parametrize(
    ("measure", "value"),
    [("avg(t.v)", 30), ("count(DISTINCT t.u)", 2), ("sum(t.v) / sum(t.x)", 6), ("median(t.v)", 20)],
)
def test_a_total_from_a_message_kept_by_group(t, measure, value):
    t.marginals("g", measures={"m": measure})
    result = t.marginals([], measures={"m": measure})
    assert result.reused > 0
    assert result.total == value


@pytest.mark.parametrize(
    ("evidence", "totals"),
    [
        ({"g": [None]}, (1, 60)),
        ({"g": ["b", None]}, (2, 60)),
        ({"x": {">=": 0, "<": 10}}, (2, 30)),
        ({"x": {">=": 0, "<=": 10}}, (3, 30)),
        ({"x": {">=": 5, "<": 5}}, (0, None)),
        ({"x": 7}, (0, None)),
    ],
)
def test_null_and_ranges_select_from_a_kept_joint(t, evidence, totals):
    measures = {"n": "count(t.*)", "v": "sum(t.v)"}
    t.marginals(["g", "x"], measures=measures)
    result = t.marginals("g", evidence, measures=measures)
    assert result.reused > 0
    assert tuple(result.totals.values()) == totals


def test_a_label_that_no_fact_has_selects_nothing_and_a_misspelt_one_is_an_error(con, shop, ask):
    con.execute("INSERT INTO shops VALUES (9, 'north')")
    net = shop(cache=True)
    ask(net)
    assert rows(ask(net, region="north"), "channel") == []
    with pytest.raises(bjt.InputError, match="no state 'nroth'"):
        ask(net, region="nroth")


def test_a_row_with_several_states_counts_once_in_a_later_question(con, shop):
    net = shop(cache=True)
    con.execute(
        "CREATE TABLE tags AS FROM (VALUES (0, 'big'), (0, 'old'), (1, 'old')) t(shop, tag)"
    )
    net.add("tags", cache=True)
    count = {"n": "count(sales.*)"}
    net.marginals(["tag", "channel"], measures=count)
    assert net.total({"tag": ["big", "old"]}, measures=count).total == 20
    assert net.total({"tag": "big"}, measures=count).total == 10
    assert net.total(measures=count).total == 40


def test_top_and_into_use_kept_messages(con, shop):
    net, measures = shop(cache=True), {"n": "count(sales.*)"}
    net.marginals(["region", "channel"], measures=measures)
    for region in "east", "west":
        result = net.marginals("channel", {"region": region}, measures=measures, top=1)
        best = f"""SELECT channel, count(*) FROM sales JOIN shops USING (shop)
            WHERE region = '{region}' GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 1"""
        assert rows(result, "channel") == con.execute(best).fetchall()
        assert result.reused > 0
    for asked in measures, []:
        results = [net.marginals("region", measures=asked, into="report") for _ in range(2)]
        assert results[1].reused > 0
        wanted = rows(net.marginals("region", measures=asked), "region")
        assert con.execute("FROM report.region").fetchall() == wanted


def test_given_and_probabilities_come_from_a_kept_joint(con, monkeypatch):
    monkeypatch.setattr(SETTINGS, "least_fact_rows", 0)

    def answers(**promise):
        with bjt.Network(con) as net:
            net.add("sales", **SALES, **promise)
            net.add("shops")
            net.marginals(["region", "channel", "day"])
            return [
                net.marginals("channel", {"region": region}, given="day")
                for region in ("east", "west")
            ]

    for kept, fresh in zip(answers(watermark="id"), answers(), strict=True):
        assert kept.reused > 0 == fresh.reused
        assert kept.log_total == pytest.approx(fresh.log_total)
        for ours, theirs in zip(rows(kept, "channel"), rows(fresh, "channel"), strict=True):
            assert ours == (*theirs[:2], pytest.approx(theirs[2]))


@pytest.mark.parametrize(
    "cell",
    [
        "channel::ENUM('web', 'till', 'phone')",
        "(day + INTERVAL 1 HOUR)::TIMESTAMPTZ",
        "(day + INTERVAL 1 HOUR)::TIMESTAMP_NS",
        "(id % 3)::HUGEINT",
        "[0.0, -0.0, 'nan'::DOUBLE, NULL][id % 4 + 1]",
        "md5(channel)::UUID",
        "make_time(id % 3, 0, 0)",
        "id % 3 = 0",
        "NULL::INTEGER",
        "[id % 2]",
        "INTERVAL (id % 2) DAY",
        "channel COLLATE nocase",
    ],
)
def test_states_keep_their_types(con, cell):
    con.execute(f"CREATE TABLE typed AS SELECT *, {cell} AS state FROM sales")

    def answers(cache):
        with bjt.Network(con, algebra="sum") as net:
            net.add("typed", variables=["state", "shop"], value="amount", cache=cache)
            measures = [], {"low": "min(typed.day)", "mean": "avg(typed.id)"}
            asked = [(m, evidence) for m in measures for evidence in ({}, {"shop": 1}, {"shop": 2})]
            results = [net.marginals(["state", "shop"], e, measures=m) for m, e in asked]
            return [(str(r.to_arrow("state").schema), str(rows(r, "state"))) for r in results]

    assert answers(cache=True) == answers(cache=False)


def test_a_faulty_row_outside_the_evidence_does_not_stop_the_question():
    with duckdb.connect() as con, bjt.Network(con, algebra="sum") as net:
        con.execute("CREATE TABLE t AS FROM (VALUES ('a', '1'), ('b', 'oops')) t(g, x)")
        net.add("t", variables=["g"], cache=True)
        measures = {"m": "sum(t.x::INT)"}
        assert net.total({"g": "a"}, measures=measures).total == 1
        with pytest.raises(bjt.InputError, match="measure 'm'"):
            net.total(measures=measures)


def test_a_kept_answer_repeats_its_warning(con, shop):
    con.execute("DELETE FROM shops WHERE shop = 0")
    net = shop(cache=True)
    for reuses in False, True:
        with pytest.warns(bjt.InputWarning, match="drops rows of 'sales': 10 with no match"):
            assert (net.marginals("region").reused > 0) == reuses


def test_iterators_are_not_used_up_by_a_failed_attempt(con):
    with bjt.Network(con, algebra="sum") as net:
        net.add("sales", variables={"kind": "[shop]", "channel": "channel"}, cache=True)
        result = net.marginals(iter([iter(["kind"])]), {"channel": iter(["web", "till"])})
        assert (len(result["kind"]), result.total) == (4, 27)


def test_another_state_beside_a_range_runs_no_step(con, shop):
    net, early = shop(cache=True), {"day": {"<": "2026-03-03"}}
    for measures in [], {"value": "sum(sales.amount)"}:
        net.marginals(["region", "channel", "day"], measures=measures)
        for region, computes in ("east", True), ("west", False):
            result = net.marginals("channel", early | {"region": region}, measures=measures)
            wanted = f"""SELECT channel, sum(amount) FROM sales JOIN shops USING (shop)
                WHERE day < '2026-03-03' AND region = '{region}' GROUP BY 1 ORDER BY 1"""
            assert rows(result, "channel") == con.execute(wanted).fetchall()
            assert (result.computed > 0) == computes
