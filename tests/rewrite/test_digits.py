"""Exact types give DuckDB's exact digits, and moments survive a large mean."""

import random
import statistics
from decimal import Decimal

import pytest

import bjt_sql as bjt

JOIN = "FROM o JOIN v USING (k)"


@pytest.fixture
def prices(db):
    return db.execute("""
        CREATE TABLE o AS SELECT i % 3000 k, (hash(i) % 99999 / 100)::DECIMAL(10,2) p,
            (hash(i, 1) % 1000000007)::BIGINT n, (hash(i, 2) % 97)::SMALLINT s
            FROM range(9000) t(i);
        CREATE TABLE v AS SELECT hash(i) % 3000 k, i % 2 g FROM range(9000) t(i);
        ALTER TABLE v ALTER k TYPE BIGINT""")


def rewritten(con, text):
    explained = bjt.query(con, text, explain=True)
    assert explained.startswith("-- Rewritten"), explained
    return con.sql(explained).fetchall()


@pytest.mark.sweep(3)
@pytest.mark.parametrize(
    "calls",
    [
        "avg(p)",
        "avg(n)",
        "avg(s)",
        "avg(p), avg(n), count(*)",
        "avg(p * g), round(avg(p), 2), sum(p)",
        "avg(p) FILTER (g = 1), avg(n)",
        "sum(extract(day FROM to_days(s)) * extract('Hour' FROM to_hours(g)))",
        "avg(to_months(s - 40) + to_days(g - s) + to_microseconds(n * 99 - 4e10::BIGINT))::VARCHAR",
        "avg(to_microseconds(s * 1001::INT))::VARCHAR",
        "median(p), median(n), quantile_disc(p, 0.3), mode(k)",
        "quantile_cont(p, [0.1, 0.35, 0.9]), quantile_cont(n, 0.7), quantile_cont(s, 0.99)",
    ],
)
def test_digits(prices, calls):
    text = f"SELECT k, {calls} {JOIN} GROUP BY k ORDER BY k"
    assert rewritten(prices, text) == prices.sql(text).fetchall()


def test_an_average_of_prices(db):
    db.execute("""CREATE TABLE v AS FROM (VALUES (1), (1), (1)) t(k);
        CREATE TABLE o (k INT, p DECIMAL(10,2)); INSERT INTO o VALUES (1, 1.22), (1, 1.23)""")
    text = f"SELECT round(avg(p), 2), avg(p), median(p) {JOIN} GROUP BY k"
    assert rewritten(db, text) == [(1.23, 1.225, Decimal("1.22"))]


def test_moments_with_a_large_mean(db):
    rng = random.Random(0)
    xs = [(rng.randrange(5), 1.7e9 + rng.random()) for _ in range(60)]
    ys = [(k, 4e9 + k + rng.random()) for k in rng.choices(range(5), k=60)]
    xs = [(k, x + k) for k, x in xs]
    db.execute("CREATE TABLE o (k INT, x DOUBLE); CREATE TABLE v (k INT, y DOUBLE)")
    db.executemany("INSERT INTO o VALUES (?, ?)", xs)
    db.executemany("INSERT INTO v VALUES (?, ?)", ys)
    x, y = zip(*((x - 1.7e9, y - 4e9) for k, x in xs for j, y in ys if j == k), strict=True)
    expected = statistics.variance(x), statistics.correlation(x, y), statistics.covariance(x, y)
    (found,) = rewritten(db, f"SELECT var_samp(x), corr(x, y), covar_samp(x, y) {JOIN}")
    assert found == pytest.approx(expected, rel=1e-6)


def test_a_short_time_between_two_late_ones(db):
    db.execute("""CREATE TABLE o AS
            SELECT 1 k, TIMESTAMP '2025-01-01' + to_microseconds(i) t FROM range(999) r(i);
        CREATE TABLE v AS SELECT k, t + to_microseconds(7) t FROM o""")
    calls = ["epoch(v.t - o.t)", "extract(epoch FROM v.t - o.t)", "epoch(v.t) - epoch(o.t)"]
    text = f"SELECT {', '.join(f'avg({call})' for call in calls)} {JOIN}"
    assert rewritten(db, text) == [pytest.approx([7e-6] * 3, rel=1e-12, abs=0)]


def test_differences_of_large_doubles(db):
    db.execute("""CREATE TABLE o AS SELECT 1 k, 1.7e15::DOUBLE + i % 13 f FROM range(999) r(i);
        CREATE TABLE v AS SELECT k, f + 1 f FROM o WHERE f % 3 > 0""")
    for call in "sum(v.f - o.f)", "avg((v.f - o.f) * (v.f - o.f))":
        text = f"SELECT {call} {JOIN}"
        assert rewritten(db, text) == [pytest.approx(db.sql(text).fetchall()[0], rel=1e-12)]


def test_a_large_whole_number_is_rounded_before_a_double_is_taken_from_it(db):
    db.execute("""CREATE TABLE o AS SELECT 1 k, 17e17::BIGINT + i * 37 n FROM range(99) r(i);
        CREATE TABLE v AS SELECT k, n::DOUBLE f FROM o WHERE n % 3 > 0""")
    text = f"SELECT sum(o.n - v.f), sum(v.f - o.n) {JOIN}"
    assert rewritten(db, text) == db.sql(text).fetchall()


def test_values_that_are_equal_but_differ_are_not_merged(db):
    db.execute("""CREATE TABLE o AS FROM (VALUES (1, INTERVAL 1 MONTH, 0::DOUBLE),
            (1, INTERVAL 30 DAY, '-0'::DOUBLE)) t(k, i, z);
        CREATE TABLE v AS SELECT 1 k, DATE '2023-02-01' d, 1 x FROM range(2)""")
    for call in "count(DISTINCT d + i)", "count(DISTINCT atan2(z, -x))":
        assert rewritten(db, f"SELECT {call} {JOIN}") == [(2,)]


def test_infinite_times_in_a_funnel(db, running_sums):
    times = "unnest(['infinity', '-infinity', '2020-01-01', '2020-01-02', NULL])::TIMESTAMP t"
    db.execute(f"CREATE TABLE o AS SELECT 1 k, {times}; CREATE TABLE v AS FROM o")
    for condition in [
        *(f"o.t {sign} v.t" for sign in ("<", "<=", ">", ">=", "<>")),
        "o.t BETWEEN v.t AND v.t + INTERVAL 1 DAY",
        "date_diff('day', o.t, v.t) <= 1",
    ]:
        text = f"SELECT count(*) {JOIN} WHERE {condition}"
        assert "running sums" in bjt.query(db, text, explain=True)
        assert rewritten(db, text) == db.sql(text).fetchall(), condition


def test_an_infinity_in_a_product_that_only_splitting_reveals(db, running_sums):
    db.execute("""CREATE TABLE o AS SELECT 1 k, nullif(i % 2, 0) t, i - 1.5::DOUBLE x
            FROM range(90) t(i);
        CREATE TABLE v AS SELECT 1 k, if(i = 5, 'inf'::DOUBLE, i) y FROM range(90) t(i)""")
    for a, b in ("o", "v"), ("v", "o"):
        text = f"SELECT sum(coalesce(o.t, o.x * v.y))::TEXT FROM {a} JOIN {b} USING (k)"
        explained = bjt.query(db, text, explain=True)
        assert db.sql(explained).fetchall() == db.sql(text).fetchall()
        assert "v.y is infinite or NaN" in explained


@pytest.mark.parametrize("call", ["covar_pop(o.w, o.x)", "covar_samp(o.x, o.w)"])
def test_the_covariance_of_a_constant_and_an_infinity(db, call):
    db.execute("""CREATE TABLE o AS SELECT 1 k, 1::DOUBLE x, unnest(['inf'::DOUBLE, 2]) w;
        CREATE TABLE v AS SELECT 1 k FROM range(2)""")
    text = f"SELECT isnan({call}) {JOIN}"
    assert rewritten(db, text) == db.sql(text).fetchall() == [(True,)]
