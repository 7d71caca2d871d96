"""PostgreSQL and Spark, each beside its own plan for the plain SQL, and scoring a table there."""

import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

import pyarrow.parquet as pq

import bjt_sql as bjt
from benchmarks.analytics import corpus_queries
from benchmarks.harness import corpus, header, medians, row, timed
from benchmarks.sampling import roots, sample
from bjt_sql import sql
from bjt_sql.engines.connecting import destinations_in, open_database
from bjt_sql.engines.duckdb import Limits
from bjt_sql.formats.bif import read_bif
from tests.engines.servers import postgres_server, start_spark

CASES = 1_000_000
# The plain SQL is stopped once it has taken this many times as long as ours.
PATIENCE = 25


def load(engine, name, table):
    lower = table.rename_columns([column.lower() for column in table.column_names])
    uploaded = engine.upload(lower)
    destinations = destinations_in(engine)
    query = sql.select(sql.columns(lower.column_names), uploaded.reference())
    destinations.replace({(*destinations.schema([]), name): query})
    engine.drop(uploaded)


def compare(name, connection, run, cancel, root):
    engine = open_database(connection, Limits())
    for table in "posts", "badges":
        load(engine, table, pq.read_table(root / "stackexchange" / f"{table}.parquet"))
    model = read_bif(path := root / "networks" / "alarm.bif.gz")
    load(engine, "cases", sample(model, CASES, without=roots(model)))
    if name == "PostgreSQL":
        run("ANALYZE")
    text = corpus_queries(root / "stackexchange")["many_marginals"].replace(
        "year(b.Date)", "extract(year FROM b.Date)"
    )
    assert bjt.query(connection, text, explain=True).startswith("-- Rewritten")
    ours = medians(lambda: {"s": timed(bjt.query, connection, text)[0]})["s"]
    (limit := threading.Timer(PATIENCE * ours, cancel)).start()
    theirs = None
    with suppress(Exception):
        theirs = timed(run, text)[0]
    stopped = limit.finished.is_set()
    limit.cancel()
    assert theirs or stopped, "the plain SQL failed"
    with bjt.open(path, connection=connection) as net:
        seconds, scored = timed(net.score, "cases", roots(model), into="scores")
    plain = (
        (theirs, theirs / ours) if theirs else (f"over {PATIENCE * ours:.0f}", f"over {PATIENCE}")
    )
    row(name, ours, *plain, scored.ok / seconds)


def main():
    import psycopg

    if (root := corpus()) is None:
        return
    header("engine", "many_marginals, s", "plain SQL, s", "times faster", "alarm, cases/s")
    with postgres_server() as url, psycopg.connect(url, autocommit=True) as con:
        compare("PostgreSQL", con, con.execute, con.cancel, root)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as held:
        spark = start_spark("local[2]", Path(folder))
        held.callback(spark.stop)
        compare(
            "Spark", spark, lambda q: spark.sql(q).collect(), spark.sparkContext.cancelAllJobs, root
        )
