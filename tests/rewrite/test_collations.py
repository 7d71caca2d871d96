"""A collation stops the rewrite of just those queries that read it."""

import pandas as pd
import pytest

import bjt_sql as bjt
from tests.queries import assert_rewritten_alike


@pytest.fixture
def con(db):
    db.register("frame", pd.DataFrame({"k": [1, 1], "word": ["a", "A"]}))
    return db.execute("""
        CREATE TABLE people (k INT, region TEXT, email TEXT COLLATE nocase);
        INSERT INTO people VALUES (1, 'east', 'a'), (1, 'east', 'A');
        CREATE TABLE visits AS SELECT 1 k, 'a' email, 'ad' channel FROM range(3);
        CREATE TABLE nested AS SELECT k, region, [email] l, {'e': email} s FROM people;
        CREATE VIEW everyone AS FROM people;
        CREATE VIEW renamed AS SELECT k, region, upper(email) AS shout FROM people;
        CREATE VIEW chosen AS SELECT k FROM people WHERE email = 'A';
        CREATE VIEW loose AS SELECT k, channel, channel COLLATE nocase AS c FROM visits;
        CREATE VIEW pairs AS
            SELECT p.*, channel COLLATE nocase AS c FROM people p JOIN visits USING (k);
        CREATE VIEW framed AS
            SELECT k, word, word COLLATE nocase AS c FROM frame WHERE k > 0 LIMIT 5;
        CREATE MACRO folded(v) AS v::TEXT COLLATE nocase""")


@pytest.mark.parametrize(
    "text",
    [
        "SELECT region, count(*) FROM people JOIN visits USING (k) GROUP BY 1",
        "SELECT visits.email, count(*) FROM people JOIN visits USING (k) GROUP BY 1",
        "SELECT region, count(*) FROM everyone JOIN visits USING (k) GROUP BY 1",
        "SELECT region, count(*) FROM renamed JOIN visits USING (k) GROUP BY 1",
        "SELECT region, count(*) FROM nested JOIN visits USING (k) GROUP BY 1",
        "SELECT channel, count(*) FROM loose JOIN people USING (k) GROUP BY 1",
        "SELECT region, count(*) FROM pairs GROUP BY 1",
        "SELECT word, count(*) FROM framed JOIN people USING (k) GROUP BY 1",
        "SELECT word, count(*) FROM frame JOIN people USING (k) GROUP BY 1",
        "WITH p AS (FROM people) SELECT max(p.region) FROM p JOIN p q USING (k)",
        "SELECT DISTINCT p.* EXCLUDE (email) FROM people p JOIN visits USING (k)",
        "SELECT count(*) FROM visits a, visits b WHERE a.email < (SELECT max(region) FROM people)",
        "SELECT count(*) FROM visits a, visits b WHERE EXISTS (SELECT * FROM people WHERE k = a.k)",
    ],
)
def test_one_that_is_not_read(con, text):
    assert_rewritten_alike(con, text)


@pytest.mark.parametrize(
    "text",
    [
        "SELECT count(*) FROM people JOIN visits USING (email)",
        "SELECT count(*) FROM visits NATURAL JOIN everyone",
        "SELECT DISTINCT p.* FROM people p JOIN visits USING (k)",
        "SELECT count(DISTINCT shout) FROM renamed JOIN visits USING (k)",
        "SELECT count(*) FROM chosen JOIN visits USING (k)",
        "SELECT count(DISTINCT l) FROM nested JOIN visits USING (k)",
        "SELECT count(*) FROM nested JOIN visits ON s.e = email",
        "SELECT c, count(*) FROM loose JOIN people USING (k) GROUP BY 1",
        "SELECT c, count(*) FROM pairs GROUP BY 1",
        "SELECT email, count(*) FROM pairs GROUP BY 1",
        "SELECT c, count(*) FROM framed JOIN people USING (k) GROUP BY 1",
        "SELECT folded(word), count(*) FROM frame JOIN visits USING (k) GROUP BY 1",
        "SELECT count(*) FROM frame JOIN visits ON word COLLATE nocase.noaccent = email",
        "SELECT count(*) FROM visits a, visits b WHERE a.email IN (SELECT email FROM people)",
    ],
)
def test_one_that_is_read(con, text):
    first = bjt.query(con, text, explain=True).splitlines()[0]
    assert first.startswith("-- Runs unchanged") and "collation" in first


@pytest.mark.parametrize("optimizer", ["enable", "disable"])
@pytest.mark.parametrize("cell", ["upper(word)", "email", "word COLLATE nocase"])
def test_beside_a_python_variable(con, cell, optimizer):
    words = pd.DataFrame({"k": [1, 1], "word": ["a", "A"]})  # noqa: F841
    con.execute(f"PRAGMA {optimizer}_optimizer")
    rows = f"(SELECT k, {cell} AS c FROM words JOIN people USING (k) LIMIT 9)"
    text = f"SELECT c, count(*) FROM {rows} JOIN visits USING (k) GROUP BY c"
    first = bjt.query(con, text, explain=True).splitlines()[0]
    assert ("Rewritten" if cell == "upper(word)" else "collation") in first
