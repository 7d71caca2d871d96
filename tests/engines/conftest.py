"""Real servers on loopback. With BJT_ENGINES set, one that is missing fails rather than skips."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import duckdb
import pytest

PASSWORD = "s3cret-Pa55"


def require(engine):
    if engine not in os.environ.get("BJT_ENGINES", "").split(","):
        pytest.skip(f"BJT_ENGINES does not name {engine}; `make test-engines` does")


@pytest.fixture(scope="session")
def postgres_url():
    require("postgres")
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [
        Path(shutil.which("initdb") or "")
    ]
    tools, user = found[-1].parent, "nobody" if os.geteuid() == 0 else None
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)

        def run(tool, *words):
            subprocess.run(
                [tools / tool, "-D", "data", *words],
                cwd=folder,
                user=user,
                check=True,
                stdout=subprocess.DEVNULL,
            )

        run(
            "initdb",
            "-U",
            "bjt",
            "--pwfile=password",
            "-A",
            "scram-sha-256",
            "-E",
            "UTF8",
            "--locale=C",
            "-N",
        )
        options = (
            f"-p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories='' -c fsync=off"
        )
        run("pg_ctl", "-o", options, "-l", "log", "-w", "start")
        try:
            yield f"postgresql://bjt:{PASSWORD}@127.0.0.1:{port}/postgres"
        finally:
            run("pg_ctl", "-m", "immediate", "stop")


def start_spark(master, folder):
    from pyspark.sql import SparkSession

    os.environ.update(
        SPARK_LOCAL_IP="127.0.0.1", SPARK_LOCAL_HOSTNAME="localhost", PYSPARK_PYTHON=sys.executable
    )
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.memory": "3g",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.bjt.scratch": str(folder / "scratch"),
    }
    return SparkSession.builder.master(master).config(map=settings).getOrCreate()


@dataclass
class Server:
    name: str
    connection: object
    address: str
    scratch: Path | None = None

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

    def working_tables(self):
        if self.name == "spark":
            views = [row[1] for row in self.rows("SHOW VIEWS")]
            return views + [path.name for path in self.scratch.glob("*")]
        return self.rows(
            "SELECT table_name FROM information_schema.tables WHERE table_type = 'LOCAL TEMPORARY'"
        )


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
        require("spark")
        session = start_spark("local[2]", folder)
        yield Server("spark", session, "spark:local[2]", folder / "scratch")
        session.stop()
