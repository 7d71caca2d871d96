"""Comparisons across tables give DuckDB's answers, and no step forms the pairs of their values."""

import duckdb
import pytest

import bjt_sql as bjt
from bjt_sql.relational.messages import Messages
from bjt_sql.settings import SETTINGS
from tests.queries import assert_rewritten_alike

JOIN = "FROM a JOIN b USING (k)"
WEEK = "b.t > a.t AND b.t <= a.t + INTERVAL 7 DAY"


@pytest.fixture(scope="module")
def con():
    with duckdb.connect() as connection:
        connection.execute("SET TimeZone = 'UTC'")
        for name in "ab":
            connection.execute(f"""CREATE TABLE {name} AS SELECT i % 2 k, i id,
                if(i % 11 > 0, (hash(i, '{name}') % 900)::INT, NULL) x, x / 4 f,
                (x / 8)::DECIMAL(9, 3) p,
                TIMESTAMP '1969-09-01' + to_hours(x * 37 % 900 * 10) t,
                t::TIMESTAMPTZ z, t::TIMESTAMP_NS n, t::DATE d FROM range(400) r(i)""")
        yield connection


@pytest.fixture
def steps(monkeypatch):
    """For each step where many rows meet many, the fewer of the configurations in one key."""
    found, plan = [], Messages.plan

    def noted(messages):
        result = plan(messages)
        found.extend(min(message.pairs) for message in result if message.pairs)
        return result

    monkeypatch.setattr(Messages, "plan", noted)
    monkeypatch.setattr(SETTINGS, "explains_repeats", False)
    return found


@pytest.mark.parametrize(
    "condition",
    [
        "b.t > a.t AND b.t - a.t <= '1 month -1 hour'",
        "b.z > a.z AND b.z - a.z <= 7 * INTERVAL 1 DAY",
        "b.n > a.n AND date_diff('day', a.n, b.n) < 7",
        "b.t > a.t AND extract(epoch FROM b.t - a.t) / 3600 <= 48",
        "abs(date_diff('hour', a.t, b.t)) <= 70",
        "b.x + a.p > 500.5",
        "b.f > a.p",
        "NOT (b.t < a.t)",
        "b.t > a.t OR b.x IS NULL",
        f"a.id <> b.id AND {WEEK}",
        f"{WEEK} AND b.t >= a.t + INTERVAL 1 DAY AND b.t < a.t + INTERVAL 7 DAY",
    ],
)
def test_conditions(con, steps, condition):
    assert_rewritten_alike(con, f"SELECT count(*), sum(b.p) {JOIN} WHERE {condition}")
    assert max(steps, default=0) < 10


@pytest.mark.parametrize(
    "text",
    [
        f"SELECT sum(a.f), avg(b.f), max(b.x), min(a.x) {JOIN} WHERE {WEEK}",
        f"SELECT a.id, min(b.t) FROM a LEFT JOIN b ON a.k = b.k AND {WEEK} GROUP BY 1",
        f"SELECT count_if(b.t BETWEEN a.t AND a.t + INTERVAL 1 DAY), bool_and(b.x > a.x) {JOIN}",
        f"SELECT sum(if(b.t > a.t, a.x, b.x)), sum(greatest(a.x, b.p)), avg(abs(a.x - b.x)) {JOIN}",
        f"SELECT min(b.t - a.t), max(a.f - b.f) {JOIN} WHERE b.t > a.t",
        f"SELECT max(least(a.x, b.x)), min(a.x) FILTER (b.t > a.t) {JOIN}",
        f"SELECT b.t > a.t, count(*), sum(coalesce(a.x, b.x, 0)) {JOIN} GROUP BY ROLLUP (1)",
        f"""SELECT CASE WHEN b.d - a.d < 0 THEN 'before' WHEN b.d - a.d < 7 THEN 'week' ELSE 'late'
            END, count(DISTINCT a.k) {JOIN} GROUP BY 1""",
        f"SELECT count(*) FROM a WHERE EXISTS (SELECT 1 FROM b WHERE b.k = a.k AND {WEEK})",
        f"SELECT k, sum(x) FROM a ANTI JOIN b ON b.k = a.k AND {WEEK} GROUP BY 1",
    ],
)
def test_aggregates_and_groups(con, steps, text):
    assert_rewritten_alike(con, text)
    assert max(steps, default=0) < 10


# What only the SQL of each mechanism holds, and a query that needs it.
RARE_MECHANISMS = {
    "semi join": f"""SELECT count(*) FROM a
        WHERE EXISTS (SELECT 1 FROM b WHERE b.k = a.k AND {WEEK})""",
    "anti join": f"SELECT sum(x) FROM a ANTI JOIN b ON b.k = a.k AND {WEEK}",
    "AS placed": f"SELECT max(b.x), min(a.x), sum(a.f) {JOIN} WHERE {WEEK}",
    "upto_equal": f"SELECT count(*) {JOIN} WHERE a.id <> b.id AND {WEEK}",
    "less1": f"""SELECT count(*) {JOIN}
        WHERE {WEEK} AND b.t >= a.t + INTERVAL 1 DAY AND b.t < a.t + INTERVAL 7 DAY""",
}


@pytest.mark.parametrize("sign", RARE_MECHANISMS)
def test_mechanisms_that_random_queries_seldom_meet(con, sign):
    text = RARE_MECHANISMS[sign]
    assert sign in bjt.query(con, text, explain=True)
    assert_rewritten_alike(con, text)


def test_a_day_is_not_24_hours_in_every_zone(con):
    with con.cursor() as other:
        other.execute("SET TimeZone = 'America/New_York'")
        assert_rewritten_alike(other, f"SELECT count(*) {JOIN} WHERE b.z - a.z = INTERVAL 100 DAY")


def test_once_takes_a_row_that_meets_both_sides_of_an_or_once(con):
    test = "b.t > a.t OR b.x < 100"
    text = bjt.query(con, f"SELECT sum(a.x) {JOIN} WHERE {test}", once=True, explain=True)
    matched = f"SELECT sum(x) FROM a WHERE id IN (SELECT a.id {JOIN} WHERE {test})"
    assert con.sql(text).fetchall() == con.sql(matched).fetchall()
