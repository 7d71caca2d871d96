"""Aggregates over joins, beside the fastest of several ways to put the same question to DuckDB."""

import re
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import duckdb

import bjt_sql as bjt
from benchmarks.harness import corpus, header, isolated, medians, row, timed

THREE = (
    "FROM posts a, posts e, badges b WHERE a.OwnerUserId = b.UserId AND "
    "e.LastEditorUserId = b.UserId"
)
# DuckDB pushes some single sums and counts below a join, so it may do better with them apart.
APART = {
    "three_way": [
        f"SELECT a.PostTypeId, {one} {THREE} GROUP BY ALL"
        for one in ["count(*)", "sum(a.Score * e.CommentCount)", "max(b.Date)"]
    ],
    "many_marginals": [
        f"SELECT {group} count(*), sum(a.Score) {THREE} AND a.Score >= 1 GROUP BY ALL"
        for group in ["a.PostTypeId,", "e.CommentCount,", "year(b.Date),", ""]
    ],
}
STAR = """SELECT a.kind, b.kind, count(*), sum(amount)
FROM facts JOIN customers a ON a.id = customer JOIN products b ON b.id = product GROUP BY ALL"""
FAN = "SELECT a.g, b.g, count(*), sum(a.x * b.x) FROM t a JOIN u b USING (k) GROUP BY ALL"


def corpus_queries(folder):
    return dict(re.findall(r"-- (\w+):[^\n]*\n(.*?);", (folder / "queries.sql").read_text(), re.S))


def stack_exchange(folder):
    con = duckdb.connect()
    for file in folder.glob("*.parquet"):
        con.read_parquet(str(file)).create(file.stem)
    return con


def star(rows):
    con = duckdb.connect()
    for name, count in [("customers", 100_000), ("products", 1000)]:
        con.execute(f"CREATE TABLE {name} AS SELECT i id, i % 7 kind FROM range({count}) r(i)")
    cells = "(hash(i) % 100000)::BIGINT customer, i % 1000 product, i % 97 amount"
    con.execute(f"CREATE TABLE facts AS SELECT {cells} FROM range({rows}) r(i)")
    return con


def compare(build, argument, text, apart):
    con = build(argument)
    con.execute("SET enable_progress_bar = false")
    bjt.query(con, "SELECT 1")

    def run(statements):
        return {"s": sum(timed(lambda q=q: con.sql(q).df())[0] for q in statements)}

    ours = medians(lambda: {"s": timed(bjt.query, con, text)[0]})["s"]
    best = medians(lambda: run(apart or [text]))["s"]
    if apart:  # The query as written is stopped once it cannot be the faster.
        (limit := threading.Timer(best, con.interrupt)).start()
        with suppress(duckdb.InterruptException):
            best = min(best, run([text])["s"])
        limit.cancel()
    return {"ours": ours, "theirs": best}


def large(folder):
    return {"s": timed(bjt.query, folder, FAN, memory_limit="1GB")[0]}


def main():
    header("query", "ours, s", "DuckDB, s", "times faster")
    work = {f"star of {rows:,} facts": (star, rows, STAR, []) for rows in (100_000, 20_000_000)}
    if root := corpus():
        for name, text in corpus_queries(root / "stackexchange").items():
            work[name] = stack_exchange, root / "stackexchange", text, APART.get(name, [])
    for name, arguments in work.items():
        found = isolated(compare, *arguments)
        row(name, found["ours"], found["theirs"], found["theirs"] / found["ours"])
    print()
    header("input rows, under 1GB", "seconds", "peak MB")
    for rows in 10_000_000, 100_000_000:
        with tempfile.TemporaryDirectory() as folder:
            for name in "tu":
                cells = f"hash(i, '{name}') % 1000000 k, i % 3 g, i % 11 x"
                duckdb.sql(f"SELECT {cells} FROM range({rows // 2}) r(i)").to_parquet(
                    f"{folder}/{name}.parquet"
                )
            found = isolated(large, Path(folder))
        row(f"{rows:,}", found["s"], found["peak_mb"])
