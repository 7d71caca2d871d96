"""Spark with two executor processes, one of which dies in the middle of a query."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.engines.conftest import require
from tests.engines.servers import start_spark


def executors():
    """Those among our own descendants."""
    parents, commands = {}, {}
    for entry in Path("/proc").glob("[0-9]*"):
        try:
            parents[int(entry.name)] = int(
                (entry / "stat").read_text().rpartition(")")[2].split()[1]
            )
            commands[int(entry.name)] = (entry / "cmdline").read_bytes()
        except OSError:
            continue

    def is_ours(pid):
        return pid == os.getpid() or (pid in parents and is_ours(parents[pid]))

    return [
        pid
        for pid, words in commands.items()
        if b"CoarseGrainedExecutorBackend" in words and is_ours(pid)
    ]


def survive(folder):
    import pyspark

    import bjt_sql as bjt
    from bjt_sql.engines.spark import Spark
    from tests.networks import DATASETS, values

    os.environ.update(
        SPARK_HOME=str(Path(pyspark.__file__).parent),
        SPARK_SCALA_VERSION="2.13",
        SPARK_WORKER_DIR=str(folder / "work"),
    )
    session, create, made = start_spark("local-cluster[2,1,1024]", folder), Spark.create, []

    def create_then_kill(self, query):
        made.append(create(self, query))
        if len(made) == 9:
            victim, _ = executors()
            os.kill(victim, signal.SIGKILL)
        return made[-1]

    Spark.create = create_then_kill
    try:
        with bjt.open(DATASETS / "example2", connection=session) as net:
            found = values(net.marginals(["D"]), "D")
    finally:
        session.stop()
    assert len(made) > 9
    assert found == pytest.approx([0.9, 0.1])  # 0.9 * 0.2 * 0.9 against 0.1 * 0.9 * 0.2.


def test_a_query_survives_the_loss_of_an_executor(tmp_path):
    require("spark")
    # A process can have only one Spark context.
    subprocess.run([sys.executable, "-m", __name__, tmp_path], check=True, timeout=500)


if __name__ == "__main__":
    survive(Path(sys.argv[1]))
