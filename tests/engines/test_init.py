"""`bjt init` reads each database's catalog, and writes SQL that the database understands."""

import datetime as dt
from urllib.parse import quote

import duckdb
import pytest

import bjt_sql as bjt
from bjt_sql.engines.connecting import without_password
from tests.discovery.test_init import links, marginal
from tests.engines.servers import PASSWORD

DECLARED = """CREATE SCHEMA "Shop";
    CREATE TABLE "Shop".shelves (a INT, "B" INT, colour CHAR(5), notes JSON, PRIMARY KEY (a, "B"));
    CREATE TABLE "Shop"."order" (n INT PRIMARY KEY, boss INT REFERENCES "Shop"."order", y INT,
        x INT, "Sold" TIMESTAMPTZ, "Net Price" NUMERIC(9, 2),
        FOREIGN KEY (x, y) REFERENCES "Shop".SHELVES (a, "B"));
    INSERT INTO "Shop".shelves VALUES (1, 2, 'green', '1'), (2, 1, 'white', '2');
    INSERT INTO "Shop"."order" VALUES (10, NULL, 2, 1, '2024-01-15', 1.5),
        (20, NULL, 2, 1, '2024-02-15', 2), (40, NULL, 1, 2, '2024-02-16', 4)"""


def check_declared(outcome, path):
    assert links(outcome.out) == {
        "order.(x, y) -> shelves.(a, B)": "many to one, 0 orphans, declared"
    }
    assert list(links(outcome.out, "Links not used")) == ["order.boss -> order.n"]
    with bjt.open(path) as net:
        result = net.marginals()
    assert list(result["colour"]["Net Price"]) == [3.5, 4]
    assert list(result["Sold"]["order"]) == [1, 2]


def test_duckdb_declared_keys(cli, tmp_path):
    with duckdb.connect(tmp_path / "d.duckdb") as connection:
        connection.execute(DECLARED)
    path = tmp_path / "n.toml"
    check_declared(cli("init", tmp_path / "d.duckdb", "-o", path), path)


def test_postgres_declared_keys(cli, database, tmp_path, monkeypatch):
    database().execute(DECLARED)
    path = tmp_path / "n.toml"
    outcome = cli("init", database.url, "-o", path)
    assert PASSWORD not in outcome.out + outcome.err + path.read_text()
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    check_declared(outcome, path)


def test_postgres_money_is_summed(cli, database, tmp_path, monkeypatch):
    database().execute("""CREATE TABLE bills AS
        SELECT i > 1 AS late, CAST(i * 1000.25 AS money) AS due FROM generate_series(1, 3) i""")
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    cli("init", database.url, "-o", path := tmp_path / "n.toml")
    assert "variables.due" not in path.read_text()
    assert marginal(path, "late", "due") == {False: 1000.25, True: 5001.25}


def test_postgres_table_without_rights(cli, database):
    database().execute(f"""CREATE TABLE hidden (a INT); CREATE TABLE open (a INT);
        CREATE ROLE init_reader LOGIN PASSWORD '{PASSWORD}'; GRANT SELECT ON open TO init_reader""")
    outcome = cli("init", database.url.replace("//bjt:", "//init_reader:"))
    assert "[valuations.open]" in outcome.out and "[valuations.hidden]" not in outcome.out
    assert "permission denied" in outcome.err


def test_spark_tables(cli, spark, tmp_path):
    spark.run("CREATE DATABASE init_shop", "USE init_shop")
    try:
        spark.run(
            """CREATE TABLE users USING parquet AS
                SELECT * FROM VALUES (1, 'a', array(1)), (2, 'b', array(2)) t(id, plan, tags)""",
            """CREATE TABLE `order` USING parquet AS SELECT * FROM VALUES (1, DATE'2024-01-31', 2),
                (1, DATE'2024-02-03', 3), (2, DATE'2024-02-04', 9) t(user_id, sold, `net price`)""",
        )
        outcome = cli("init", spark.address, "-o", tmp_path / "n.toml")
    finally:
        spark.run("USE default")
    assert links(outcome.out) == {"order.user_id -> users.id": "many to one, 0 orphans"}
    with bjt.open(tmp_path / "n.toml") as net:
        result = net.marginals()
    spark.run("DROP DATABASE init_shop CASCADE")
    assert list(result["plan"]["net price"]) == [5, 9]
    assert result.to_arrow("sold")["sold"].to_pylist() == [dt.date(2024, 1, 1), dt.date(2024, 2, 1)]


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        (f"postgresql://me:{quote('a@/b', safe='')}@h:1/d", "postgresql://me@h:1/d"),
        ("postgresql://me:a?b:c@h/d?sslmode=require", "postgresql://me@h/d?sslmode=require"),
        ("postgres://h:1/d?password=a&user=me&ssl%70assword=b", "postgres://h:1/d?user=me"),
        ("spark:local[2]", "spark:local[2]"),
    ],
)
def test_a_url_loses_only_its_password(url, expected):
    assert without_password(url) == expected
