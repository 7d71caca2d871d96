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
