"""What `query` must know of PostgreSQL: its collations, its subtotals, and how it prints a view."""

import os
import random
from decimal import Decimal

import pytest

import bjt_sql as bjt
from tests.analyst_queries import Analyst, analyst_schema
from tests.queries import assert_same_rows

TABLES = """
    CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
    CREATE DOMAIN folded AS text COLLATE loose;
    CREATE TYPE contact AS (address text COLLATE loose);
    CREATE TABLE people (k int, region text, email text COLLATE loose, nick folded,
        others text[] COLLATE loose, friends contact[], d date, amount int, tags int[]);
    INSERT INTO people (k, region, email, d, amount, tags)
        SELECT 1, 'DE', unnest(ARRAY['a', 'A']), '2024-01-01', 10, ARRAY[1, 2];
    CREATE TABLE visits AS SELECT 1 AS k, 'a' AS email FROM generate_series(1, 3);
    CREATE VIEW everyone AS SELECT *, upper(email) AS shout FROM people"""
JOIN = "FROM everyone p JOIN visits v USING (k)"


@pytest.fixture
def con(database):
    (connection := database()).execute(TABLES)
    return connection


def test_a_collation_stops_only_the_queries_that_read_it(con):
    def first_line(cell):
        text = f"SELECT {cell}, count(*) {JOIN} GROUP BY 1"
        return bjt.query(con, text, explain=True).splitlines()[0]

    for cell in "region", "v.email", "tags", "v.email IN (SELECT region FROM people)":
        assert first_line(cell).startswith("-- Rewritten"), cell
    collated = "p.email shout nick others friends region::folded".split()
    for cell in *collated, "v.email IN (SELECT email FROM people)":
        assert "nondeterministic collation loose" in first_line(cell), cell


def test_a_view_is_merged_however_it_is_printed(con):
    cells = """left(region, 1); extract(year FROM d); substring(region, 1, 1); trim(region);
        substring(region FROM 1 FOR 1); position('E' IN region); nullif(amount, 0);
        region LIKE 'D%'; region NOT ILIKE 'x%'; region IN ('a', 'b'); region NOT IN ('a', 'b');
        region SIMILAR TO 'D%'; amount BETWEEN 1 AND 2; d + interval '1 day'; amount = ANY (tags);
        date_trunc('month', d); d::timestamp AT TIME ZONE 'UTC'; amount * 1.5; -1 * amount;
        CASE region WHEN 'DE' THEN 1 END; trim(LEADING 'D' FROM region); current_date - d;
        region IS DISTINCT FROM 'a'; amount::numeric(9, 2); tags[1]; region !~ 'x'"""
    unmerged = []
    for cell in cells.split(";"):
        body = f"SELECT {cell} AS y, amount FROM people JOIN visits USING (k)"
        con.execute(f"DROP VIEW IF EXISTS sales; CREATE VIEW sales AS {body}")
        try:
            found = bjt.query(con, "SELECT y, sum(amount) s FROM sales GROUP BY y", once=True)
            assert found["s"].tolist() == [20]
        except bjt.InputError:
            unmerged.append(cell)
    assert unmerged == []


def test_subtotals_of_copied_columns(database):
    """BJT_SEEDS makes a long campaign of it."""
    (con := database()).execute(";".join(analyst_schema(random.Random(5), "postgres")))
    rewritten, count = 0, int(os.environ.get("BJT_SEEDS", "15"))
    for seed in range(count):
        _, text = Analyst(random.Random(seed), "postgres", portable=True).subtotals()
        explained = bjt.query(con, text, explain=True)
        if explained.startswith("-- Rewritten"):
            rewritten += 1
            found, expected = (
                [[float(c) if isinstance(c, Decimal) else c for c in row] for row in con.execute(q)]
                for q in (explained, text)
            )
            assert_same_rows(found, expected, ordered=False)
    assert rewritten >= count / 5


def test_once_refuses_a_row_that_a_function_repeats(con):
    rows = "(SELECT amount, generate_series(1, 3) AS n FROM people) t"
    assert bjt.query(con, f"SELECT sum(n) FROM {rows}", once=True).iloc[0, 0] == 12
    with pytest.raises(bjt.InputError, match="own generate_series"):
        bjt.query(con, f"SELECT sum(amount) FROM {rows}", once=True)
