"""What each engine adds to loads: DuckDB's conflicts, PostgreSQL's rights, and Spark's files."""

import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt


def rerun(connection, text, into="t"):
    bjt.query(connection, text, into=into, replace_by=["d"])


def test_duckdb_transactions_cannot_both_add_a_day():
    with duckdb.connect() as first, first.cursor() as second:
        first.execute("CREATE TABLE t AS SELECT 1 AS d; COMMENT ON TABLE t IS 'kept'; BEGIN")
        second.execute("BEGIN; FROM t")
        rerun(first, "SELECT unnest([1, 2]) AS d")
        first.execute("COMMIT")
        with pytest.raises(bjt.EngineError, match="another transaction"):
            rerun(second, "SELECT 2 AS d")
        assert first.sql("FROM t ORDER BY d").fetchall() == [(1,), (2,)]
        assert first.sql("SELECT comment FROM duckdb_tables()").fetchall() == [("kept",)]


def test_duckdb_keeps_room_for_later_categories():
    with duckdb.connect() as connection:
        for label in "ab":
            night = pd.DataFrame({"d": pd.Categorical([label])})  # noqa: F841
            bjt.query(connection, "FROM night", into="t", replace_by=["d"])
        assert connection.sql("FROM t").fetchall() == [("a",), ("b",)]


def test_postgres_readers_see_the_old_day_until_the_commit(database):
    first, reader = database(), database()
    first.execute("CREATE TABLE t AS SELECT 1 AS d, 'old' AS s")
    reader.execute("SET lock_timeout = '5s'")
    with ThreadPoolExecutor(1) as pool:
        with first.transaction():
            rerun(first, "SELECT 1 AS d, 'first' AS s")
            assert reader.execute("TABLE t").fetchall() == [(1, "old")]
            second = pool.submit(rerun, database.url, "SELECT 1 AS d, 'second' AS s")
            while not (
                second.done() or reader.execute("SELECT FROM pg_locks WHERE NOT granted").rowcount
            ):
                pass
        second.result()
    assert reader.execute("TABLE t").fetchall() == [(1, "second")]


def test_postgres_refuses_a_snapshot_that_could_miss_a_day(database):
    connection = database()
    connection.execute("SET default_transaction_isolation = 'repeatable read'")
    for _ in range(2):
        rerun(connection, "SELECT 1 AS d")
    with connection.transaction():
        with pytest.raises(bjt.InputError, match="REPEATABLE READ"):
            rerun(connection, "SELECT 1 AS d")
        bjt.query(connection, "SELECT 2 AS d", into="t", append=True)
    assert connection.execute("TABLE t ORDER BY d").fetchall() == [(1,), (2,)]


def test_postgres_partitions_identities_domains_and_triggers(database):
    connection = database()
    connection.execute(
        """CREATE DOMAIN day AS int; CREATE TYPE mood AS ENUM ('up', 'down');
        CREATE TABLE t (id int GENERATED ALWAYS AS IDENTITY, d day, m mood) PARTITION BY LIST (d);
        CREATE TABLE rest PARTITION OF t DEFAULT; CREATE TABLE log (what text);
        CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN INSERT INTO log VALUES (TG_OP); RETURN NULL; END';
        CREATE TRIGGER noted AFTER INSERT OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION note()"""
    )
    for mood in "up", "down":
        rerun(connection, f"SELECT NULL::int AS d, '{mood}' AS m")
    with pytest.raises(bjt.InputError, match="column 'm' is mood"):
        rerun(connection, "SELECT NULL::int AS d, 'sideways' AS m")
    assert connection.execute("TABLE t").fetchall() == [(2, None, "down")]
    assert connection.execute("TABLE log").fetchall() == [("INSERT",), ("DELETE",), ("INSERT",)]


def test_postgres_rights_and_row_security(database):
    owner, job, role = database(), database(), f"r{uuid.uuid4().hex[:8]}"
    owner.execute(
        f"""CREATE ROLE {role}; CREATE TABLE t AS SELECT 1 AS d, 'theirs' AS s;
        GRANT INSERT ON t TO {role}"""
    )
    job.execute(f"SET ROLE {role}")
    bjt.query(job, "SELECT 1::bigint AS d, 'mine' AS s", into="t", append=True)
    for right in "DELETE", "SELECT":
        with pytest.raises(bjt.InputError, match="lacks the right"):
            rerun(job, "SELECT 1 AS d, 'new' AS s")
        owner.execute(f"GRANT {right} ON t TO {role}")
    owner.execute(
        """ALTER TABLE t ENABLE ROW LEVEL SECURITY;
        CREATE POLICY sees ON t FOR SELECT USING (s <> 'theirs');
        CREATE POLICY adds ON t FOR INSERT WITH CHECK (s <> 'theirs')"""
    )
    with pytest.raises(bjt.InputError, match="may not delete"):
        rerun(job, "SELECT 1 AS d, 'new' AS s")
    owner.execute("CREATE POLICY deletes ON t FOR DELETE USING (true)")
    rerun(job, "SELECT 1 AS d, 'new' AS s")
    with pytest.raises(bjt.InputError, match="row-level security"):
        rerun(job, "SELECT 1 AS d, 'theirs' AS s")
    assert owner.execute("TABLE t ORDER BY s").fetchall() == [(1, "new"), (1, "theirs")]


@pytest.fixture
def lake(spark):
    spark.run("CREATE SCHEMA lake")
    yield spark
    # Spark keeps a table's cache when its schema is dropped, and gives it to the next of that name.
    spark.run("CLEAR CACHE", "DROP SCHEMA lake CASCADE")


def test_spark_rewrites_only_the_files_of_the_day(lake):
    lake.run(
        "CREATE TABLE lake.t (d INT, s VARCHAR(3), p STRING) USING ORC PARTITIONED BY (p)",
        "INSERT INTO lake.t SELECT /*+ COALESCE(1) */ * FROM "
        "VALUES (1, 'old', 'a: b%'), (2, 'old', 'a: b%'), (3, 'old', 'c')",
    )

    def files():
        return set(lake.connection.table("lake.t").inputFiles())

    before = files()
    with pytest.raises(bjt.InputError):  # This fails while the files are being written.
        rerun(lake.connection, "SELECT 1 AS d, 'too long' AS s, 'e' AS p", "lake.t")
    with pytest.raises(bjt.InputError, match="partitioned by 'p', where Spark cannot keep ''"):
        rerun(lake.connection, "SELECT 1 AS d, 'new' AS s, '' AS p", "lake.t")
    assert files() == before
    rerun(lake.connection, "SELECT 1 AS d, 'new' AS s, 'e' AS p", "lake.t")
    assert [Path(file).parent.name for file in before & files()] == ["p=c"]
    rows = [(1, "new", "e"), (2, "old", "a: b%"), (3, "old", "c")]
    assert sorted(lake.rows("SELECT * FROM lake.t")) == rows


def test_spark_caches_follow_a_rerun(lake):
    lake.run("CREATE TABLE lake.t AS SELECT 1 AS d, 'old' AS s", "CACHE TABLE lake.t")
    derived = lake.connection.sql("SELECT upper(s) FROM lake.t").cache()
    rerun(lake.connection, "SELECT 1 AS d, 'new' AS s", "lake.t")
    assert lake.rows("SELECT * FROM lake.t") == [(1, "new")]
    assert lake.rows("SELECT upper(s) FROM lake.t") == [("NEW",)]
    assert lake.connection.catalog.isCached("lake.t")
    derived.unpersist()


def test_spark_finds_the_rows_that_an_earlier_process_left(lake, tmp_path):
    rerun(lake.connection, "SELECT explode(array(1, 2)) AS d, 'old' AS s", "lake.t")
    folder = Path(lake.connection.table("lake.t").inputFiles()[0].removeprefix("file://")).parent
    folder.rename(tmp_path / "aside")
    lake.run("DROP SCHEMA lake CASCADE")
    folder.parent.mkdir()
    (tmp_path / "aside").rename(folder)
    with pytest.raises(bjt.InputError, match="no column for its 's'"):
        rerun(lake.connection, "SELECT 1 AS d", "lake.t")
    rerun(lake.connection, "SELECT 1 AS d, 'new' AS s", "lake.t")
    assert sorted(lake.rows("SELECT * FROM lake.t")) == [(1, "new"), (2, "old")]
    lake.run("DROP TABLE lake.t")
    assert not folder.exists()


def test_spark_deletes_only_from_plain_files(lake, tmp_path):
    url = f"jdbc:derby:memory:{tmp_path.name};create=true"
    lake.connection._jvm.System.setProperty("derby.stream.error.file", str(tmp_path / "derby.log"))
    lake.connection.sql("SELECT 1 AS d").write.jdbc(url, "t")
    lake.run(f"CREATE TABLE lake.t USING JDBC OPTIONS (url '{url}', dbtable 't')")
    with pytest.raises(bjt.InputError, match="plain files"):
        rerun(lake.connection, "SELECT 1 AS d", "lake.t")
    bjt.query(lake.connection, "SELECT 2 AS d", into="lake.t", append=True)
    assert sorted(lake.rows("SELECT * FROM lake.t")) == [(1,), (2,)]


@pytest.mark.parametrize(
    ("form", "how"), [("csv", {"replace_by": "d"}), ("json", {"append": True})]
)
def test_spark_loads_no_format_that_changes_values(lake, form, how):
    lake.run(f"CREATE TABLE lake.t (d STRING) USING {form}")
    with pytest.raises(bjt.InputError, match=f"its format, {form}, does not keep"):
        bjt.query(lake.connection, "SELECT ' pad ' AS d", into="lake.t", **how)


def test_spark_frames_are_filtered_where_they_are(spark, n):
    cases = spark.connection.sql("SELECT * FROM VALUES (1, 'b0'), (2, 'b1') v(id, B)")
    assert [row.id for row in n.score(cases, ["A"], where="id > 1").collect()] == [2]
