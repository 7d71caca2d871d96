"""Measures on every engine, against their definition in the engine's own SQL."""

import pytest

import bjt_sql as bjt
from tests.measures.schemas import check_random_schema


@pytest.mark.filterwarnings("ignore:.*selects nothing")
@pytest.mark.parametrize("seed", range(4))
def test_measures_equal_their_definition(server, seed):
    with bjt.Network(server.connection, algebra="sum") as net:
        check_random_schema(net, server.rows, seed, questions=1 if server.name == "spark" else 8)
    assert not server.temporary_tables()


def test_a_report_is_left_in_the_database(server):
    server.run(
        f"CREATE TABLE m_users (id INT, joined DATE, city {server.text})",
        "CREATE TABLE m_posts (owner INT, score INT)",
        "INSERT INTO m_users VALUES (1, DATE '2011-05-01', 'a'), (2, DATE '2012-05-01', 'b')",
        "INSERT INTO m_posts VALUES (1, 3), (1, 3), (2, 1), (7, 2)",
    )
    year = "CAST(extract(year FROM joined) AS INT)"
    measures = {"score": "sum(m_posts.score)", "users": "count(m_users.*)"}
    measures["weighed"] = "sum(m_posts.score * m_users.id)"
    with bjt.Network(server.connection, algebra="sum") as net:
        net.add("m_users", variables={"user": "id", "joined": year, "city": "city"})
        net.add("m_posts", variables={"user": "owner"})
        result = net.marginals(["joined", "city"], measures=measures, top=2, into="m_report")
        with pytest.raises(bjt.InputError, match="measure 'm'"):
            net.total(measures={"m": "sum(no_such_function(m_posts.score))"})
    assert result.totals == {"score": 9, "users": 2, "weighed": 8}
    found = server.rows("SELECT joined, score, users, weighed FROM m_report.joined ORDER BY 2")
    assert found == [(None, 2, 0, None), (2011, 6, 1, 6)]


def test_one_tables_collation_holds_in_all_on_postgres(database):
    con = database("ENCODING 'UTF8' TEMPLATE template0")
    con.execute("""
        CREATE COLLATION nocase (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
        CREATE TABLE o (k TEXT COLLATE nocase, n INT);
        CREATE TABLE v (k TEXT, label TEXT);
        INSERT INTO o VALUES ('a', 1), ('b', 4);
        INSERT INTO v VALUES ('a', 'x'), ('A', 'x'), ('B', 'y')""")
    with bjt.Network(con, algebra="sum") as net:
        net.add("o", variables=["k"])
        net.add("v")
        result = net.marginals(["label", "k"], measures={"m": "sum(o.n)", "w": "count(v.*)"})
    assert result["label"].values.tolist() == [["x", 1, 2], ["y", 4, 1]]
    assert result["k"][["m", "w"]].values.tolist() == [[1, 2], [4, 1]]


def test_numbers_and_dates_are_binned(server):
    server.run(
        "CREATE TABLE m_bins AS SELECT * FROM (VALUES (-1, 0.3e0, DATE '2026-03-31'), "
        "(12, 0.39e0, DATE '2026-03-01')) v(i, f, d)"
    )
    with bjt.Network(server.connection, algebra="sum") as net:
        net.add("m_bins", variables={"i": "i", "f": "CAST(f AS FLOAT)", "d": "d"})
        widths = {"i": 10, "f": 0.1, "d": "month"}
        result = net.marginals(measures={"n": "count(*)"}, bin_width=widths)
    found = {name: [(str(s), n) for s, n in frame.values] for name, frame in result.items()}
    assert found == {"i": [("-10", 1), ("10", 1)], "f": [("0.3", 2)], "d": [("2026-03-01", 2)]}
