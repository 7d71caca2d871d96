"""An engine that BJT_ENGINES names and that is missing fails rather than skips."""

import os
import uuid
from dataclasses import dataclass
from pathlib import Path

import duckdb
import pytest

import bjt_sql as bjt
from tests.engines.servers import postgres_server, start_spark

CASES = "SELECT * FROM (VALUES (1, 'b1'), (2, 'b0')) v(id, b)"


def require(engine):
    if engine not in os.environ.get("BJT_ENGINES", "").split(","):
        pytest.skip(f"BJT_ENGINES does not name {engine}; `make test-engines` does")


@pytest.fixture(scope="session")
def postgres_url():
    require("postgres")
    with postgres_server() as url:
        yield url


@pytest.fixture
def database(postgres_url):
    """Gives connections to a new database, which takes the options of CREATE DATABASE."""
    import psycopg

    name, opened = f"d{uuid.uuid4().hex[:8]}", []

    def connect(creation="", **options):
        if not opened:
            admin.execute(f"CREATE DATABASE {name} {creation}")
        opened.append(psycopg.connect(postgres_url, dbname=name, **{"autocommit": True, **options}))
        return opened[-1]

    connect.url = f"{postgres_url.removesuffix('postgres')}{name}"
    with psycopg.connect(postgres_url, autocommit=True) as admin:
        yield connect
        for connection in opened:
            connection.close()
        admin.execute(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")


@dataclass
class Server:
    name: str
    connection: object
    address: str
    temp_tables: Path | None = None

    def rows(self, statement):
        if self.name == "spark":
            return list(map(tuple, self.connection.sql(statement).collect()))
        cursor = self.connection.execute(statement)
        return cursor.fetchall() if cursor.description else []

    def run(self, *statements):
        for statement in statements:
            self.rows(
                statement.replace("DOUBLE PRECISION", "DOUBLE")
                if self.name == "spark"
                else statement
            )

    @property
    def text(self):
        return "STRING" if self.name == "spark" else "VARCHAR"

    def temporary_tables(self):
        if self.name == "spark":
            views = [row[1] for row in self.rows("SHOW VIEWS")]
            return views + [path.name for path in self.temp_tables.glob("*")]
        return self.rows(
            "SELECT table_name FROM information_schema.tables WHERE table_type = 'LOCAL TEMPORARY'"
        )


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    require("spark")
    folder = tmp_path_factory.mktemp("session")
    session = start_spark("local[2]", folder)
    yield Server("spark", session, "spark:local[2]", folder / "scratch")
    session.stop()


@pytest.fixture(scope="session", params=["duckdb", "postgres", "spark"])
def server(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "duckdb":
        with duckdb.connect(folder / "d.duckdb") as connection:
            yield Server("duckdb", connection, str(folder / "d.duckdb"))
    elif request.param == "postgres":
        url = request.getfixturevalue("postgres_url")
        import psycopg

        with psycopg.connect(url, autocommit=True) as connection:
            yield Server("postgres", connection, url)
    else:
        yield request.getfixturevalue("spark")


@pytest.fixture
def db(server):
    """With `w` as the current schema, which holds `cases`, and an empty schema `o`."""
    use = "SET search_path TO {}" if server.name == "postgres" else "USE {}"
    server.run("CREATE SCHEMA w", "CREATE SCHEMA o", use.format("w"))
    server.run(f"CREATE TABLE cases AS {CASES}")
    yield server
    server.run(
        use.format({"duckdb": "main", "postgres": "public", "spark": "default"}[server.name])
    )
    server.run("DROP SCHEMA o CASCADE", "DROP SCHEMA w CASCADE")


@pytest.fixture
def net(db, n_bif):
    with bjt.open(n_bif, connection=db.connection) as net:
        yield net
