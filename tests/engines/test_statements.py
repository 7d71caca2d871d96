"""Every statement of every command touches only the inputs, our own tables and the destination."""

import re

import pandas as pd
import pytest
import sqlglot
from sqlglot import exp

import bjt_sql as bjt
from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.engines.duckdb import DuckDB

INPUTS, DESTINATIONS = {"st_prior", "st_given", "st_cases", "frame"}, {"st_out", "st_scores", "a"}
# Temporary tables, PostgreSQL's catalog, and DuckDB's name for a result that is in memory.
OURS = re.compile(r"bjt_\w+|pg_\w+|__duckdb_source_\w+")
# These read or write no table.
CONTROL = re.compile(
    r"(BEGIN|COMMIT|SET SESSION|RESET SESSION|SHOW VIEWS|FETCH|MOVE|CLOSE|USE)\b|"
    r"SET TRANSACTION|SET threads|"
    r"ATTACH .*READ_ONLY FALSE|CALL "
)
WRAPPER = re.compile(r"EXPLAIN \([^)]*\)|DECLARE \w+ (NO )?SCROLL CURSOR FOR")
RENAME = re.compile(r"ALTER TABLE (\S+) RENAME TO (\S+)")


def assert_confined(text, dialect):
    if CONTROL.match(text):
        return
    text = text.replace("LOCK TABLE", "DELETE FROM").replace("OVERRIDING SYSTEM VALUE", "")
    if renamed := RENAME.match(text):
        text = f"INSERT INTO {renamed[2]} SELECT * FROM {renamed[1]}"
    statement = sqlglot.parse_one(WRAPPER.sub("", text), dialect)
    assert not isinstance(statement, exp.Command), text
    named = {table.alias for table in statement.find_all(exp.CTE)} | {""}
    tables = [t for t in statement.find_all(exp.Table, bfs=False) if t.name not in named]
    for table in tables:
        assert OURS.fullmatch(table.name) or table.name.lower() in INPUTS | DESTINATIONS, text
    if isinstance(statement, exp.Create) and statement.kind == "SCHEMA":
        assert statement.this.db == "st_out", text
    elif not isinstance(statement, exp.Query):
        # Without a table, such a statement as ANALYZE means all of them.
        assert tables, text
        assert tables[0].name.startswith("bjt_") or tables[0].name.lower() in DESTINATIONS, text


@pytest.fixture
def recorded(server, monkeypatch):
    """Gives all that was sent so far, as the driver or the database itself saw it."""
    sent = []

    def record(owner, name, text):
        original = getattr(owner, name)

        def recording(self, statement, *rest, **options):
            sent.append(text(statement))
            return original(self, statement, *rest, **options)

        monkeypatch.setattr(owner, name, recording)

    text = server.text
    server.run(
        f"CREATE TABLE st_prior AS SELECT CAST('a0' AS {text}) AS a, 0.5 AS value",
        "CREATE TABLE st_given AS "
        "SELECT * FROM (VALUES ('a0', 'b0', 1), ('a0', 'b1', 3)) v(a, b, value)",
        "CREATE TABLE st_cases AS SELECT * FROM (VALUES (1, 'b0'), (2, NULL)) v(id, b)",
        "CREATE TABLE bystander AS SELECT 1 AS x",
    )
    if server.name == "postgres":
        import psycopg

        record(psycopg.Cursor, "execute", bytes.decode)
        record(psycopg.Cursor, "copy", lambda s: f"DELETE FROM {s.decode().split()[1]}")
        with psycopg.connect(server.address) as other:
            other.pgconn.exec_(b"BEGIN; LOCK TABLE bystander")  # Whatever touched it would wait.
            server.connection.pgconn.exec_(b"SET lock_timeout = '20s'")
            yield lambda: sent
    elif server.name == "spark":
        from pyspark.sql.readwriter import DataFrameWriter

        record(type(server.connection), "sql", str)
        for method in "saveAsTable", "insertInto":
            record(DataFrameWriter, method, "DELETE FROM {}".format)
        yield lambda: sent
    else:
        server.run("CALL enable_logging('QueryLog')")
        yield lambda: [text for (text,) in server.rows("SELECT message FROM duckdb_logs")][:-1]
        server.run("CALL disable_logging()")
    monkeypatch.undo()
    server.run("DROP SCHEMA IF EXISTS st_out CASCADE")
    server.run(*(f"DROP TABLE IF EXISTS {t}" for t in [*INPUTS, "st_scores", "bystander"]))


@pytest.mark.slow
def test_every_command(server, recorded, monkeypatch, tmp_path):
    render = sql.render

    def checked(statement, *arguments, **options):
        for node in statement.walk():  # sqlglot drops an argument that it does not know.
            assert {k for k, v in node.args.items() if v} <= node.arg_types.keys(), repr(node)
        return render(statement, *arguments, **options)

    monkeypatch.setattr(sql, "render", checked)
    with bjt.Network(server.connection) as net:
        net.add("st_prior")
        net.add("st_given")
        net.add("frame", pd.DataFrame({"b": ["b0", "b1"], "value": [1.0, 2.0]}))
        net.marginals(["a"], {"b": "b1"}, html=tmp_path / "page.html")
        net.total()
        net.best()
        net.save(tmp_path / "saved")
        script = net.plan().sql()
        for _ in range(2):
            net.marginals(["a"], into="st_out")
            net.score("st_cases", ["a"], into="st_scores")
        net.score(pd.DataFrame({"b": ["b0"]}), ["a"], into="st_scores")
        net.score("st_cases", ["a"], output=tmp_path / "scores.parquet")
        select = net.score_sql("st_cases", ["a"])
        monkeypatch.setattr(Engine, "most_gates", -1)
        monkeypatch.setattr(DuckDB, "most_gates", -1)
        net.score("st_cases", ["a"])
        with pytest.warns(bjt.InputWarning, match="uniform"):
            fitted = net.fit("st_cases", edges=[("id", "b")])
        with fitted, pytest.warns(bjt.InputWarning, match="hidden"):
            fitted.fit(pd.DataFrame({"b": ["b0"]}), prior_weight=1)
    text = "SELECT x.b, count(*) FROM st_given x JOIN st_given y USING (a) GROUP BY 1"
    assert len(bjt.query(server.connection, text)) == 2
    assert bjt.query(server.connection, text, explain=True).startswith("-- Rewritten")
    statements = list(recorded())
    assert len(statements) > 50
    written = [part for part in re.sub(r"(?m)^--.*", "", script).split(";\n") if part.strip()]
    for statement in [*statements, *written, select]:
        assert_confined(statement.strip(), server.name)


@pytest.mark.parametrize("dialect", ["postgres", "spark"])
def test_the_script_of_a_model_file(n, dialect):
    script = re.sub(r"(?m)^--.*", "", n.plan().sql(dialect))
    for statement in filter(None, map(str.strip, script.split(";\n"))):
        assert_confined(statement, dialect)


@pytest.mark.parametrize("text", ["ANALYZE", "DROP TABLE st_cases", "SELECT * FROM bystander"])
def test_the_check_itself(text):
    with pytest.raises(AssertionError):
        assert_confined(text, "postgres")
