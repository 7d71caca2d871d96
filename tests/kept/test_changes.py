"""New rows update kept messages, and no other change leaves a stale one."""

import os

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.settings import SETTINGS
from tests.measures.schemas import rows

NEW = "INSERT INTO sales VALUES (40, 1, 'post', '2026-03-09', 5), (41, 2, 'web', '2026-03-09', 6)"


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    """Runs a test with a checksum of all the old rows, and of only the last."""
    if request.param == "large":
        monkeypatch.setattr(SETTINGS, "most_checksummed_rows", 5)


@pytest.mark.parametrize("watermark", ["id", "DAY"])
def test_rows_past_a_watermark_are_added(con, shop, ask, size, watermark):
    net = shop(watermark=watermark)
    ask(net)
    con.execute(NEW)
    updated = ask(net)
    assert updated.computed > 0 < updated.reused
    assert ask(net).computed == 0
    assert ask(net, channel="post").reused > 0


@pytest.mark.parametrize(
    "change",
    [
        "INSERT INTO sales VALUES (99, 1, 'web', '2026-03-02', 5)",
        "INSERT INTO sales VALUES (99, 1, 'web', '2026-03-04', 5)",
        "INSERT INTO sales VALUES (99, 1, 'web', NULL, 5)",
        "DELETE FROM sales WHERE id = 3",
        "DELETE FROM sales WHERE day = '2026-03-04'",
        "UPDATE sales SET amount = 9 WHERE day = '2026-03-04'",
        "ALTER TABLE sales ALTER amount TYPE DECIMAL(9, 1)",
    ],
)
@pytest.mark.parametrize("with_new_rows", [False, True])
def test_a_broken_promise_is_noticed(con, shop, ask, size, change, with_new_rows):
    net = shop(watermark="day")
    ask(net)
    con.execute(f"{change}; {NEW if with_new_rows else ''}")
    assert ask(net).reused == 0


def test_an_edit_of_any_old_row_of_a_small_table_is_noticed(con, shop, ask):
    net = shop(watermark="id")
    ask(net)
    con.execute("UPDATE sales SET amount = 9 WHERE id = 3")
    assert ask(net).reused == 0


def test_an_empty_table_grows(con, shop, ask):
    con.execute("DELETE FROM sales")
    net = shop(watermark="id")
    ask(net)
    con.execute(NEW)
    assert ask(net).total == 11


def test_a_watermark_must_be_a_column(shop, ask):
    with pytest.raises(bjt.InputError, match="'sales': watermark: there is no column 'di'"):
        ask(shop(watermark="di"))
    with pytest.raises(bjt.InputError, match="`watermark` must be text"):
        shop(watermark=["id"])


def test_rows_that_are_rolled_back_are_not_kept(con, shop, ask, size):
    net = shop(watermark="id")
    con.begin()
    con.execute(NEW)
    ask(net)
    con.rollback()
    con.execute(NEW.replace(", 5)", ", 7)"))
    ask(net)


@pytest.mark.filterwarnings("ignore:the join drops rows")
def test_dimension_rows_that_arrive_with_or_after_their_facts(con, ask):
    with bjt.Network(con, algebra="sum") as net:
        net.add("sales", variables=["shop", "channel"], value="amount", watermark="id")
        net.add("shops", watermark="shop")
        ask(net)
        con.execute("INSERT INTO shops VALUES (4, 'north')")
        con.execute("INSERT INTO sales VALUES (40, 4, 'web', NULL, 5), (41, 5, 'web', NULL, 6)")
        assert ask(net).reused > 0
        con.execute("INSERT INTO shops VALUES (5, 'south')")
        assert ("south", 6) in rows(ask(net), "region")


def test_a_key_that_stops_being_unique_counts_no_row_twice(con):
    con.execute("CREATE TABLE stores AS SELECT shop AS id, * FROM shops")
    with bjt.Network(con, algebra="sum") as net:
        net.add("sales", variables=["shop"], watermark="id")
        net.add("stores", variables=["shop", "region"], watermark="id")
        for statement, total in [
            ("SELECT 1", 40),
            ("INSERT INTO stores VALUES (10, 7, 'north'), (11, 7, 'south')", 40),
            ("INSERT INTO sales VALUES (40, 7, 'web', NULL, 1)", 41),
        ]:
            con.execute(statement)
            count = {"n": "count(sales.*)"}
            assert net.marginals(["region", "shop"], measures=count).total == total
            assert net.total({"region": {"east", "west"}}, measures=count).total == 40


def test_extremes_and_averages_are_updated_and_distinct_counts_computed_afresh(con, shop):
    net = shop(watermark="id")
    merged = {"high": "max(sales.day)", "low": "min(sales.amount)", "mean": "avg(sales.amount)"}
    afresh = {"days": "count(DISTINCT sales.day)", "middle": "median(sales.id)"}
    for measures in merged, afresh:
        net.marginals("region", measures=measures)
    con.execute(NEW)
    for measures in merged, afresh:
        result = net.marginals("region", measures=measures)
        wanted = f"SELECT region, {', '.join(measures.values())} FROM sales JOIN shops USING (shop)"
        assert rows(result, "region") == con.execute(f"{wanted} GROUP BY 1 ORDER BY 1").fetchall()
        assert (result.reused > 0) == (measures is merged)


@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_a_new_part_is_read_alone(con, shop, ask, tmp_path, form):
    def write(number, where):
        con.execute(f"COPY (FROM sales WHERE {where}) TO '{tmp_path}/part-{number}.{form}'")

    write(0, "id < 20")
    write(1, "id >= 20")
    net = shop(data=tmp_path)
    ask(net)
    con.execute(NEW)
    write(2, "id >= 40")
    assert ask(net).reused > 0
    con.execute("UPDATE sales SET amount = 6 - amount WHERE id < 20")
    write(0, "id < 20")
    assert ask(net).reused == 0
    con.execute("DELETE FROM sales WHERE id >= 40")
    (tmp_path / f"part-2.{form}").unlink()
    ask(net)


def test_a_file_that_is_rewritten_at_once_with_its_size_and_time_is_noticed(write):
    path = write("t.csv", "g,value\na,1\n")
    with bjt.Network(algebra="sum") as net:
        net.add("t", path)
        for digit in range(2, 6):
            before = path.stat()
            path.write_text(f"g,value\na,{digit}\n")
            os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
            assert net.total().total == digit


@pytest.mark.parametrize(
    ("old", "new", "variable", "wanted"),
    [
        ("g,x\n13/01/2026,1\n", "g,x\n02/03/2026,2\n14/01/2026,4\n", "month(g)", [(1, 5), (3, 2)]),
        ("g,x\n10,1\n9,2\n", "g,x\nn/k,4\n", "g", [("10", 1), ("9", 2), ("n/k", 4)]),
        ("g,x\na,1\n", "g,x\na,0.5\n", "g", [("a", 1.5)]),
    ],
)
def test_a_new_part_may_change_how_text_is_read(write, old, new, variable, wanted):
    with bjt.Network(algebra="sum") as net:
        net.add("t", write("t/part-0.csv", old).parent, variables={"v": variable}, value="x")
        asked = [], {"m": "sum(t.x)"}
        for measures in asked:
            net.marginals("v", measures=measures)
        write("t/part-1.csv", new)
        for measures in asked:
            assert rows(net.marginals("v", measures=measures), "v") == wanted


def test_a_replaced_frame_is_read_again():
    with bjt.Network(algebra="sum") as net:
        net.add("t", pd.DataFrame({"g": ["a"], "value": [1]}), cache=True)
        assert net.total().total == 1
        net.replace("t", pd.DataFrame({"g": ["a"], "value": [2]}))
        assert net.total().total == 2
        net.remove("t")
        net.add("t", pd.DataFrame({"g": ["a"], "value": [3]}), cache=True)
        assert net.total().total == 3


def test_days_in_madrid_are_not_those_kept_under_another_zone(tmp_path):
    with duckdb.connect() as con:
        con.execute("""CREATE TABLE t AS SELECT i AS id,
            TIMESTAMPTZ '2026-03-28 00:30+00' + to_hours(i) AS seen FROM range(72) t(i)""")
        for zone, reuses in ("UTC", False), ("Europe/Madrid", False), ("UTC", True):
            con.execute(f"SET TimeZone = '{zone}'")
            with bjt.Network(con, algebra="sum", keep=tmp_path / "kept") as net:
                net.add("t", variables={"day": "seen::DATE"}, watermark="id")
                result = net.marginals("day")
            wanted = con.execute("SELECT seen::DATE, count(*) FROM t GROUP BY 1 ORDER BY 1")
            assert rows(result, "day") == wanted.fetchall()
            assert (result.reused > 0) == reuses


@pytest.mark.parametrize(
    ("setup", "arguments", "measure"),
    [
        ("", {"value": "random()"}, None),
        ("", {"value": "epoch(now())"}, None),
        ("", {"value": "current_date - day"}, None),
        ("", {"variables": {"shop": "(shop + getvariable('shift'))::INT"}}, None),
        ("", {"value": "amount * (SELECT count(*) FROM shops)"}, None),
        ("", {"value": "sum(amount) OVER ()"}, None),
        ("", {"query": "FROM sales WHERE day < today()"}, None),
        ("", {"query": "FROM sales USING SAMPLE 5"}, None),
        (
            "CREATE VIEW a AS FROM sales WHERE random() < 1; CREATE VIEW v AS FROM a",
            {"data": "v"},
            None,
        ),
        ("CREATE MACRO jitter(x) AS x + random()", {"value": "jitter(amount)"}, None),
        ("CREATE MACRO abs(x) AS x + random()", {"value": "abs(amount)"}, None),
        ("CREATE MACRO upper(x) AS x || 1", {"variables": {"shop": "upper(channel)"}}, None),
        ("", {}, "sum(sales.amount * random())"),
        ("", {}, "count(sales.*) FILTER (WHERE sales.day < current_date)"),
    ],
)
def test_a_volatile_expression_is_never_kept(con, setup, arguments, measure):
    con.execute(f"SET VARIABLE shift = 1; {setup}")
    with bjt.Network(con, algebra="sum") as net:
        net.add("sales", **{"variables": ["shop"], **arguments}, cache=True)
        measures = {"m": measure} if measure else []
        assert [net.marginals("shop", measures=measures).reused for _ in range(2)] == [0, 0]


def test_a_volatile_expression_over_kept_aggregates_is_evaluated_each_time(shop):
    net = shop(cache=True)
    results = [net.marginals("region", measures={"m": "count(sales.*) + random()"}) for _ in "abc"]
    assert results[-1].reused > 0
    assert len({result.total for result in results}) == 3


def test_a_view_that_is_defined_anew_is_noticed(con, shop, ask, size):
    con.execute("CREATE VIEW v AS SELECT * REPLACE (amount * (id > 5)::INT AS amount) FROM sales")
    net = shop(data="v", watermark="id")
    net.marginals(["region", "channel"], measures={"value": "sum(sales.amount)"})
    net.marginals(["region", "channel"])
    con.execute(
        "CREATE OR REPLACE VIEW v AS SELECT * REPLACE (amount * 1::INT AS amount) FROM sales"
    )
    assert ask(net).reused == 0


@pytest.mark.parametrize("source", ["sales", "through_a_view"])
def test_a_table_in_a_database_file_is_unchanged_while_the_file_is(write, source):
    manifest = write(
        "network.toml",
        f'algebra = "sum"\ndatabase = "link.duckdb"\n[valuations.sales]\ntable = "{source}"',
    )
    elsewhere = write("elsewhere.csv", "g,value\na,1\n")
    with duckdb.connect(manifest.parent / "d.duckdb") as writer:
        writer.execute(f"CREATE VIEW through_a_view AS FROM read_csv('{elsewhere}')")
        writer.execute("CREATE TABLE sales AS FROM through_a_view")
    manifest.with_name("link.duckdb").symlink_to("d.duckdb")
    with bjt.open(manifest) as net:
        assert [net.marginals().reused > 0 for _ in "ab"] == [False, source == "sales"]
        if source == "sales":
            with duckdb.connect(manifest.parent / "d.duckdb") as writer:
                writer.execute("PRAGMA disable_checkpoint_on_shutdown; UPDATE sales SET value = 2")
        else:
            elsewhere.write_text("g,value\na,2\n")
        assert net.marginals().total == 2


@pytest.mark.parametrize(
    ("query", "is_kept"),
    [
        ("SELECT id, id = max(id) OVER (PARTITION BY shop) AS state FROM sales", False),
        ("SELECT id, region AS state FROM sales JOIN shops USING (shop)", False),
        ("SELECT id, id > (SELECT max(id) - 3 FROM sales) AS state FROM sales", False),
        ("SELECT id, shop AS state FROM sales WHERE shop IN (SELECT shop FROM shops)", False),
        ("WITH a AS (FROM sales) SELECT id, shop + 1 AS state FROM (FROM a WHERE id > 2)", True),
        ("SELECT id, 1 AS state FROM sales UNION ALL SELECT id, 2 FROM sales", True),
    ],
)
@pytest.mark.parametrize("as_view", [False, True])
def test_a_watermark_holds_only_where_old_rows_cannot_change(con, size, query, is_kept, as_view):
    con.execute(f"CREATE VIEW v AS {query}")
    with bjt.Network(con, algebra="sum") as net:
        net.add("v", query=None if as_view else query, variables=["state"], watermark="id")
        net.marginals()
        con.execute(f"{NEW}; UPDATE shops SET region = 'north' WHERE shop = 0")
        result = net.marginals()
    wanted = con.execute("SELECT state, count(*) FROM v GROUP BY 1 ORDER BY 1").fetchall()
    assert (rows(result, "state"), result.reused > 0) == (wanted, is_kept)
