"""The process's one SparkSession, which is stopped only if we started it and all are done."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from pyspark import SparkContext
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from bjt_sql.engines.sharing import lock_for

_users: Counter[SparkSession] = Counter()
"""Of those that we started."""


def acquire(master: str) -> tuple[SparkSession, Callable[[], None] | None]:
    """The session that any thread has running, or a new one. Ours comes with its release."""
    with lock_for(SparkSession):
        if (session := _running()) is None:
            session = _start(master)
        elif session not in _users:
            return session, None
        _users[session] += 1

    def release() -> None:
        with lock_for(SparkSession):
            _users[session] -= 1
            if not _users[session]:
                del _users[session]
                session.stop()

    return session, release


def _running() -> SparkSession | None:
    context = SparkContext._active_spark_context
    # Asked in another way, Spark may give a new wrapper for the same session.
    for session in _users:
        if session.sparkContext is context:
            return session
    with suppress(PySparkException):
        return SparkSession.active()
    return None if context is None else SparkSession(context)


def _start(master: str) -> SparkSession:
    settings = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
    }
    if master.startswith("local"):
        settings |= dict.fromkeys(["spark.driver.bindAddress", "spark.driver.host"], "127.0.0.1")
        settings["spark.sql.shuffle.partitions"] = "8"
    return SparkSession.builder.master(master).appName("bjt-sql").config(map=settings).getOrCreate()
