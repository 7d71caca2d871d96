"""`once`: each row counts once in each group, however often the join repeats it."""

import pytest

import bjt_sql as bjt

JOIN = "FROM orders JOIN tickets USING (customer)"
CALLS = "sum(amount), avg(hours), count(amount), count(*), sum(amount * hours)"


@pytest.fixture
def con(db):
    return db.execute("""
        CREATE TABLE orders AS SELECT 1 customer, unnest([10, 20, 20]) amount;
        CREATE TABLE tickets AS SELECT 1 customer, unnest([1, 2, 3]) AS hours;
        CREATE TABLE customers AS SELECT 1 customer, 'east' region;
        CREATE VIEW pairs AS FROM orders JOIN tickets USING (customer);
        CREATE MACRO totals() AS TABLE SELECT sum(amount) FROM pairs;
        CREATE MACRO total(v) AS sum(v)""")


def rows(con, text, **options):
    return bjt.query(con, text, once=True, **options).to_numpy().tolist()


@pytest.mark.parametrize(
    "text",
    [
        f"SELECT {CALLS} {JOIN}",
        f"SELECT {CALLS} FROM customers NATURAL LEFT JOIN orders NATURAL LEFT JOIN tickets",
        f"WITH p AS (SELECT * {JOIN}), q AS (FROM p WHERE amount > 0) SELECT {CALLS} FROM q",
        f"SELECT {CALLS} FROM pairs",
        f"FROM (SELECT {CALLS} {JOIN})",
    ],
)
def test_one_customer(con, text):
    assert bjt.query(con, text).to_numpy().tolist() == [[150, 2, 9, 9, 300]]
    assert rows(con, text) == [[50, 2, 3, 9, 300]]
    assert rows(con.execute("BEGIN"), text) == [[50, 2, 3, 9, 300]]


def test_a_row_counts_in_each_of_its_groups_and_once_in_the_total(con):
    text = f"SELECT hours > 1, sum(amount) {JOIN} GROUP BY ROLLUP (1) ORDER BY 1"
    assert [total for _, total in rows(con, text)] == [50, 50, 50]


@pytest.mark.sweep(1)
@pytest.mark.parametrize(
    "source",
    [
        "people LEFT JOIN bought USING (k)",
        "bought RIGHT JOIN people USING (k)",
        "people JOIN visits USING (k) LEFT JOIN bought USING (k)",
        "people LEFT JOIN bought USING (k) LEFT JOIN visits USING (k)",
        "people LEFT JOIN visits USING (k) LEFT JOIN bought ON bought.k = people.k",
        "(FROM people LEFT JOIN bought USING (k)) JOIN visits USING (k)",
    ],
)
def test_each_unmatched_row_has_its_own_row_of_nulls(db, source):
    db.execute("""
        CREATE TABLE people AS SELECT unnest([0, 1, 2, 2]) k;
        CREATE TABLE bought AS SELECT 0 k, 40 amount;
        CREATE TABLE visits AS SELECT i % 3 k FROM range(6) t(i)""")
    calls = "avg(coalesce(amount, 0)), count_if(amount IS NULL), len(list(amount)), sum(amount)"
    text = f"SELECT {calls} FROM {source}"
    assert ("repeats" in bjt.query(db, text, explain=True)) == ("visits" in source)
    assert rows(db, text) == [[10, 3, 4, 40]]
    assert rows(db.execute("BEGIN"), text) == [[10, 3, 4, 40]]


def test_unmatched_rows_beside_a_join_of_ten_billion_rows(db):
    db.execute("CREATE TABLE t AS SELECT (i < 3)::INT k, i v FROM range(100003) r(i)")
    text = "SELECT count(coalesce(b.v, 0)) FROM t a LEFT JOIN t b ON a.k = b.k AND b.k = 0"
    assert rows(db, text) == [[100_003]]


def test_any_aggregate(con):
    text = f"SELECT string_agg(amount, '+' ORDER BY amount), median(amount), product(hours) {JOIN}"
    assert rows(con, text) == [["10+20+20", 20, 6]]


def test_a_join_of_ten_billion_rows(db):
    db.execute("CREATE TABLE t AS SELECT 1 k, 2 v FROM range(100000)")
    text = "SELECT sum(a.v), sum(a.v * b.v) FROM t a JOIN t b USING (k) JOIN t c USING (k)"
    assert rows(db, text) == [[2 * 10**5, 4 * 10**10]]


@pytest.mark.parametrize(
    "text",
    [
        "SELECT sum(amount) FROM orders",
        f"SELECT amount {JOIN} ORDER BY 1",
        "VALUES (1)",
        "SELECT count(*), max(amount) FROM orders FULL JOIN tickets USING (customer)",
        f"SELECT sum(amount) FROM (SELECT DISTINCT amount {JOIN})",
    ],
)
def test_where_nothing_is_repeated(con, text):
    assert rows(con, text) == bjt.query(con, text).to_numpy().tolist()


@pytest.mark.sweep(4)
@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("SELECT sum(amount) FROM orders FULL JOIN tickets USING (customer)", "FULL join"),
        (f"SELECT sum(amount) OVER () {JOIN}", "window over joined rows"),
        (f"SELECT total(amount) {JOIN}", "an aggregate"),
        (f"SELECT weighted_avg(amount, 1) {JOIN}", "an aggregate"),
        (f"SELECT geomean(amount) FROM (SELECT * {JOIN} LIMIT 5)", "own join|an aggregate"),
        (f"SELECT sum(amount) {JOIN} WHERE random() < 2", "volatile"),
        (f"SELECT sum(amount) FROM (SELECT * {JOIN} LIMIT 5)", "own join"),
        (
            f"SELECT sum(amount) FROM (SELECT * {JOIN} LIMIT 5) JOIN customers USING (customer)",
            "own join",
        ),
        ("SELECT sum(amount) FROM (FROM pairs UNION ALL FROM pairs)", "own join"),
        ("SELECT sum(COLUMNS('amount')) FROM pairs", "not known to be safe|several columns"),
        ("FROM totals()", "out of sight"),
        ("PIVOT pairs ON customer USING sum(amount)", "PIVOT"),
        (
            f"SELECT (SELECT sum(amount) {JOIN} WHERE customer = c.customer) FROM customers c",
            "the query around it",
        ),
    ],
)
def test_it_never_runs_as_plain_sql(con, text, reason):
    for explain in False, True:
        with pytest.raises(bjt.InputError, match=f"cannot count each row once: .*({reason})"):
            bjt.query(con, text, once=True, explain=explain)


@pytest.fixture
def lists(con):
    return con.execute("""
        CREATE TABLE bills AS SELECT 1 customer, 100 net, 19 tax, 5 fee, [1, 1, 2] tags, {'a': 7} s;
        CREATE VIEW tagged AS SELECT fee, unnest(tags) AS tag FROM bills;
        CREATE VIEW stacked AS UNPIVOT bills ON net, tax;
        CREATE MACRO each(l) AS unnest(l);
        CREATE MACRO grand_total() AS (SELECT sum(amount) FROM pairs);
        CREATE MACRO fees() AS (SELECT sum(fee) FROM bills);
        CREATE MACRO twice(v) AS v + v;
        CREATE MACRO tags() AS TABLE FROM tagged;
        CREATE MACRO total_of(c) AS TABLE SELECT sum(amount) FROM pairs WHERE customer = c""")


@pytest.mark.sweep(5)
@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("SELECT sum(value) FROM (UNPIVOT pairs ON amount, hours)", "plain table"),
        (f"SELECT sum(value) FROM (UNPIVOT (SELECT * {JOIN}) ON amount, hours)", "plain table"),
        ("WITH u AS (UNPIVOT pairs ON amount) SELECT sum(value) FROM u", "own join"),
        ("SELECT sum(v) FROM pairs UNPIVOT (v FOR n IN (amount, hours))", "own join|plain table"),
        ("SELECT sum(fee) FROM (UNPIVOT bills ON net, tax)", "own UNPIVOT"),
        ("SELECT sum(fee) FROM bills UNPIVOT (v FOR n IN (net, tax))", "own UNPIVOT"),
        ("SELECT sum(fee) FROM stacked", "own UNPIVOT"),
        ("SELECT sum(fee) FROM tagged", "own unnest"),
        ("SELECT sum(tag), sum(fee) FROM tagged", "own unnest"),
        ("SELECT sum(tag.fee) FROM tagged tag", "own unnest"),
        ("SELECT sum(tag) FROM tagged t(tag, other)", "own unnest"),
        ("SELECT sum(tag) FROM (SELECT * REPLACE (fee AS tag) FROM tagged)", "own unnest"),
        ("SELECT sum(tag) FROM (SELECT 1 tag, 2 UNION ALL FROM tagged)", "own unnest"),
        ("SELECT sum(fee) FROM tagged JOIN tickets ON tag = hours", "own unnest"),
        ("SELECT sum(fee) FROM (SELECT fee, each(tags) FROM bills)", "own each"),
        ("SELECT sum(fee) FROM (SELECT fee, generate_subscripts(tags, 1) FROM bills)", "own gen"),
        ("SELECT sum(s) FROM (SELECT sum(fee) s, unnest([1, 2]) FROM bills)", "own unnest"),
        ("SELECT sum(v) FROM (SELECT unnest([fee]) v FROM tagged)", "own unnest"),
        ("SELECT sum(fee) FROM tags()", "own join or unnest"),
        ("SELECT sum(fee) FROM bills, unnest(tags)", "plain table"),
        ("SELECT unnest(tags) tag, sum(fee) FROM bills GROUP BY tag", "groups by unnest"),
        ("SELECT sum(v) FROM unnest(ARRAY(SELECT amount FROM pairs)) t(v)", "plain table"),
        ("SELECT sum(v) FROM (SELECT unnest(ARRAY(SELECT amount FROM pairs)) v)", "own join"),
        ("SELECT sum(amount) FROM LATERAL (FROM pairs)", "plain table"),
        ("WITH p AS (FROM pairs) SELECT sum(amount) FROM query_table('p')", "out of sight"),
        ("FROM customers, total_of(customer)", "out of sight"),
        ("SELECT grand_total()", "out of sight"),
        ("SELECT sum(fee) FROM (SELECT * REPLACE (unnest(tags) AS tags) FROM bills)", "own unnest"),
        ("SELECT sum(amount) FROM ((FROM pairs) LIMIT 2)", "own join"),
        ("SUMMARIZE pairs", "SUMMARIZE"),
        (f"FROM (SUMMARIZE SELECT amount {JOIN})", "SUMMARIZE"),
        (f"SELECT amount.sum() {JOIN}", "not known to be safe"),
        (f"SELECT (SELECT sum(amount)) {JOIN}", "the query around it"),
        (f"SELECT sumkahan(amount) OVER () {JOIN}", "window over joined rows"),
    ],
)
def test_other_ways_to_repeat_a_row_are_refused(lists, text, reason):
    with pytest.raises(bjt.InputError, match=f"cannot count each row once: .*({reason})"):
        bjt.query(lists, text, once=True)


@pytest.mark.sweep(8)
@pytest.mark.parametrize(
    "text",
    [
        "SELECT sum(value), count(name) FROM (UNPIVOT bills ON net, tax)",
        "SELECT sum(v) FROM bills UNPIVOT (v FOR n IN (net, tax))",
        "SELECT sum(value) FROM stacked",
        "SELECT sum(tag), sum(tag * fee), max(fee), count(*) FROM tagged",
        "SELECT sum(t.v) FROM (SELECT tag + 1 AS v, fee FROM (FROM tagged)) t",
        "SELECT sum(tag) FROM (FROM tagged UNION ALL SELECT net, unnest(tags) FROM bills)",
        "SELECT sum(tag) FROM tagged JOIN bills USING (fee)",
        "SELECT sum(fee) FROM (SELECT fee, unnest(s) FROM bills)",
        "SELECT sum(v) FROM (SELECT 2 v, unnest([1, 2]))",
        "SELECT sum(n) FROM (SELECT unnest(tags) tag, count(*) n FROM bills GROUP BY tag)",
        "SELECT sum(tags) FROM (SELECT * REPLACE (unnest(tags) AS tags) FROM bills)",
        "WITH t(a, b) AS (FROM tagged) SELECT sum(d) FROM t u(c, d)",
        "SELECT fees()",
        "SELECT twice(fee) FROM tagged",
        "SELECT unnest(quantile_disc(fee, [0.1, 0.9])) FROM bills GROUP BY customer",
        "SELECT count(*) FROM bills, generate_series(1, fee)",
        f"SELECT (SELECT sum(fee * amount) FROM bills) {JOIN} ORDER BY 1",
        f"SELECT lag(customer, 1, 0) OVER () {JOIN} ORDER BY 1",
        "SELECT column_name, count FROM (SUMMARIZE orders)",
    ],
)
def test_values_that_are_new_in_each_row(lists, text):
    assert rows(lists, text) == bjt.query(lists, text).to_numpy().tolist()


def test_the_groups_of_a_rewritten_subquery_are_rows(con):
    inner = f"SELECT sum(amount) s, sum(hours) h {JOIN} GROUP BY ROLLUP (customer)"
    assert rows(con, f"SELECT sum(s), sum(h) FROM ({inner})") == [[100, 12]]


def test_explain_names_the_aggregates_whose_rows_are_repeated(con):
    def named(text):
        lines = bjt.query(con, text, explain=True).splitlines()
        return [
            line.split("rows that ")[1].split(" reads")[0] for line in lines if "repeats" in line
        ]

    assert named(f"SELECT {CALLS}, max(hours), count(DISTINCT amount) {JOIN}") == [
        "sum(orders.amount)",
        "avg(tickets.hours)",
        "count(orders.amount)",
    ]
    assert named(f"SELECT hours, sum(amount) {JOIN} GROUP BY 1") == []
    text = "SELECT sum(amount), list(region) FROM orders JOIN customers USING (customer)"
    assert named(text) == ["list(customers.region)"]
    assert named("SELECT sum(amount) FROM tickets LEFT JOIN orders ON false") == []


def test_explain_says_where_it_could_not_check(con):
    text = "SELECT sum(amount) FROM orders FULL JOIN tickets USING (customer)"
    assert "could not be checked" in bjt.query(con, text, explain=True)
    assert "checked" not in bjt.query(con, text.replace("FULL", ""), explain=True)


def test_the_largest_few_are_counted_once(con):
    found = bjt.query(con, f"SELECT max(amount, 3) {JOIN}", once=True)
    assert list(found.iloc[0, 0]) == [20, 20, 10]


def test_the_command(cli, write, tmp_path):
    write("f/orders.csv", "customer,amount\n1,10\n1,10\n")
    write("f/tickets.csv", "customer\n1\n1\n")
    text = f"SELECT sum(amount) s {JOIN}"
    assert cli("query", tmp_path / "f", text, "--once", "--format", "csv").out == "s\n20\n"
