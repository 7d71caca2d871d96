"""On PostgreSQL: what `--into` spares and keeps, column grants, and parameters."""

import datetime as dt
import uuid
from contextlib import nullcontext
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import bjt_sql as bjt


@pytest.fixture
def tenant(database):
    """The name of a role that has no rights yet."""
    database().execute(f"CREATE ROLE {(name := f'r{uuid.uuid4().hex[:8]}')}")
    return name


@pytest.mark.parametrize(
    "query",
    [
        "SELECT amount FROM large_orders()",
        "SELECT amount FROM orders WHERE false",
        "SELECT 1 AS amount WHERE false AND EXISTS (TABLE orders)",
        "SELECT @@@ 1 AS amount",
        "SELECT top(i) AS amount FROM generate_series(1, 0) i",
        "SELECT length(query_to_xml('TABLE orders', true, true, '')::text) AS amount",
    ],
)
@pytest.mark.parametrize("autocommit", [True, False])
def test_what_a_query_reads_unseen_is_spared(database, query, autocommit):
    (con := database(autocommit=autocommit)).execute("""
        CREATE TABLE orders AS SELECT generate_series(1, 3) AS amount; TABLE orders;
        CREATE FUNCTION large_orders() RETURNS TABLE (amount int) LANGUAGE plpgsql
            AS $$ BEGIN RETURN QUERY SELECT o.amount FROM orders o WHERE o.amount > 1; END $$;
        CREATE FUNCTION top(int) RETURNS int LANGUAGE sql AS 'SELECT max(amount) FROM orders';
        CREATE OPERATOR @@@ (RIGHTARG = int, FUNCTION = top)""")
    with pytest.raises(bjt.InputError, match="also an input"):
        bjt.query(con, query, into="orders")
    for _ in range(2):
        bjt.query(con, query, into="amount")
    assert con.execute("TABLE orders").fetchall() == [(1,), (2,), (3,)]


@pytest.mark.parametrize(
    ("body", "is_input"),
    [
        ("RETURN QUERY SELECT r.* FROM other o, rates r", True),
        ("RETURN QUERY SELECT * FROM /* all */ ONLY public.rates", True),
        ("RETURN QUERY SELECT top()", True),
        ("RETURN QUERY TABLE other /* not from rates */; RAISE DEBUG 'from rates'", False),
        ("RETURN QUERY WITH rates AS (TABLE other) SELECT * FROM rates", False),
    ],
)
def test_a_function_that_todays_rows_do_not_call(database, body, is_input):
    (con := database()).execute(f"""CREATE TABLE rates AS SELECT 1 AS r; CREATE TABLE other (r int);
        CREATE FUNCTION top() RETURNS int LANGUAGE sql AS 'SELECT max(r) FROM rates';
        CREATE FUNCTION f(int) RETURNS SETOF rates LANGUAGE plpgsql AS $$ BEGIN {body}; END $$;
        CREATE VIEW v AS SELECT f.* FROM other, f(other.r)""")
    with pytest.raises(bjt.InputError, match="also an input") if is_input else nullcontext():
        bjt.query(con, "TABLE v", into="rates")
    assert len(con.execute("TABLE rates").fetchall()) == is_input


def test_rows_that_a_policy_hides_are_spared(database, tenant):
    (con := database()).execute(f"""CREATE TABLE scores (owner text, v int);
        INSERT INTO scores VALUES ('{tenant}', 1), ('other', 2);
        ALTER TABLE scores ENABLE ROW LEVEL SECURITY; GRANT ALL ON scores TO {tenant};
        CREATE POLICY own ON scores USING (owner = current_user); SET ROLE {tenant}""")
    con.execute(
        f"RESET ROLE; CREATE POLICY tidy ON scores FOR DELETE USING (true); SET ROLE {tenant}"
    )
    query = f"SELECT '{tenant}'::text AS owner, $1 AS v"
    bjt.query(con, query, parameters=[9], into="scores")
    con.execute(
        f"RESET ROLE; CREATE POLICY seen ON scores FOR SELECT USING (true); SET ROLE {tenant}"
    )
    con.execute(f"RESET ROLE; DROP POLICY tidy ON scores; SET ROLE {tenant}")
    with pytest.raises(bjt.InputError, match="may not delete"):
        bjt.query(con, query, parameters=[10], into="scores")
    assert con.execute("TABLE scores ORDER BY v").fetchall() == [("other", 2), (tenant, 9)]


@pytest.mark.parametrize(
    "setting",
    ["ALTER a SET STORAGE EXTERNAL", "ALTER a SET COMPRESSION pglz", "ALTER a SET STATISTICS 5"],
)
def test_a_rerun_keeps_a_columns_settings(database, setting):
    (con := database()).execute("""CREATE DOMAIN word AS varchar(9); CREATE DOMAIN label AS word;
        CREATE TABLE t AS SELECT 'x'::label AS a""")
    bjt.query(con, "TABLE t", into="copy")
    con.execute(f"ALTER TABLE copy {setting}")
    bjt.query(con, "TABLE t", into="copy")
    with pytest.raises(bjt.InputError, match="storage settings"):
        bjt.query(con, "SELECT a, 1 AS b FROM t", into="copy")


def test_a_role_that_may_read_only_some_columns(database, tenant):
    (con := database()).execute(f"""CREATE TABLE t AS
            SELECT i % 3 AS k, 's'::text AS secret, i % 2 AS g, 2 AS v FROM generate_series(1, 6) i;
        GRANT SELECT (k, g, v) ON t TO {tenant}; CREATE SCHEMA AUTHORIZATION {tenant};
        SET ROLE {tenant}""")
    with bjt.Network(con, algebra="sum") as net:
        net.add("t", variables=["k", "g"], value="v")
        assert net.marginals(["g"], {"k": 1})["g"].values.tolist() == [[0, 2], [1, 2]]
        for _ in range(2):
            assert net.marginals(["g"], into=tenant).total == 12
    with bjt.Network(con).fit("t", edges=[("k", "g")], weight="v") as fitted:
        assert fitted.variables == {"k": ("0", "1", "2"), "g": ("0", "1")}
    pairs = "SELECT sum(a.v) FROM t a JOIN t b USING (k)"
    assert [bjt.query(con, pairs, once=once).iloc[0, 0] for once in (False, True)] == [24, 12]
    with pytest.raises(bjt.InputError, match="permission denied"):
        bjt.query(con, "SELECT max(a.secret) FROM t a JOIN t b USING (k)", once=True)


def test_a_rerun_of_a_rewritten_rollup(database):
    (con := database()).execute(
        "CREATE TABLE t AS SELECT 'a'::varchar(9) AS k, 1.5::numeric(5, 1) AS v"
    )
    query = "SELECT k, a.v, sum(b.v) FROM t a JOIN t b USING (k) GROUP BY ROLLUP (k, a.v)"
    bjt.query(con, query, into="report", once=True)
    con.execute("CREATE INDEX ON report (k)")
    for once in True, False:
        bjt.query(con, query, into="report", once=once)
    assert len(con.execute("TABLE report").fetchall()) == 3


def test_once_refuses_the_rows_of_regexp_matches(database):
    (con := database()).execute("CREATE TABLE t AS SELECT 10 AS fee, '#a #b'::text AS body")
    with pytest.raises(bjt.InputError, match="regexp_matches"):
        tags = "SELECT fee, regexp_matches(body, '#(.)', 'g') FROM t"
        bjt.query(con, f"SELECT sum(fee) FROM ({tags}) tags", once=True)
    listed = "SELECT fee, ARRAY(SELECT regexp_matches(body, '#(.)', 'g')) FROM t"
    assert bjt.query(con, f"SELECT sum(fee) FROM ({listed}) tags", once=True).iloc[0, 0] == 10


@pytest.mark.parametrize("kind", ["answer", "boolean", "citext"])
def test_a_prediction_has_the_type_of_the_cases_column(database, kind):
    (con := database()).execute(f"""CREATE EXTENSION citext;
        CREATE TYPE answer AS ENUM ('yes', 'no'); CREATE TABLE t AS
        SELECT smoke, smoke::{kind} AS ill FROM unnest('{{yes,no}}'::text[]) smoke""")
    training = pd.DataFrame({"smoke": ["yes", "no"], "ill": ["yes", "no"]})
    with bjt.Network(con).fit(training, edges=[("smoke", "ill")]) as net:
        for _ in range(2):
            net.score("t", ["ill"], into="scores")
        scores = net.score("t", ["ill"])
    assert (scores["ill"] == scores["predicted_ill"]).all()
    assert con.execute("SELECT ill = predicted_ill FROM scores").fetchall() == [(True,)] * 2


KEY = uuid.UUID(int=7)


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("extract(day FROM $1)::int", dt.timedelta(days=2, hours=3)),
        ("(at + $1)::text", dt.timedelta(days=1)),
        ("(at + $1)::text", dt.timedelta(microseconds=-1)),
        ("name = ANY($1)", ["abc", None]),
        ("name = ANY($1)", ['a"b\\', "NULL", "{,}"]),
        ("mood <> ALL ($1)", ["calm"]),
        ("key = ANY($1)", [KEY]),
        ("ARRAY[mood] && $1", ["calm"]),
        ("name = ANY(($1))", ["abc"]),
        ("7 / $1", Decimal(2)),
        ("($1)::text", Decimal("NaN")),
        ("length($1)", memoryview(b"abc")),
    ],
)
def test_a_parameter_means_what_it_does_to_the_driver(database, expression, value):
    (con := database()).execute(f"""CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('calm');
        SET timezone = 'Europe/Berlin'; CREATE TABLE t AS SELECT 'Abc'::citext AS name,
        'calm'::mood, '{KEY}'::uuid AS key, timestamptz '2024-03-30 12:00' AS at""")
    query = f"SELECT {expression} FROM t"
    expected = con.execute(query.replace("$1", "%s"), [value]).fetchone()[0]
    assert bjt.query(con, query, parameters=[value]).iloc[0, 0] == expected


def test_lists_and_numpys_moments_as_parameters(database):
    parameters = [["a", "b"], np.datetime64("2024-01-31T10:00", "ns")]
    found = bjt.query(database(), "SELECT unnest($1), ($2)::text", parameters=parameters)
    assert found.values.tolist() == [["a", "2024-01-31 10:00:00"], ["b", "2024-01-31 10:00:00"]]


def test_a_schema_with_capitals(database):
    with bjt.Network(con := database()) as net:
        net.add("t", pd.DataFrame({"x": ["a"]}))
        with pytest.warns(bjt.InputWarning, match="makes the schema 'results'.*quotes"):
            net.marginals(into="Results")
        con.execute('CREATE SCHEMA "Results"')
        net.marginals(into="Results")
    assert con.execute('TABLE results.x UNION ALL TABLE "Results".x').fetchall() == [("a", 1)] * 2
