"""Aggregates over joins, beside the fastest of several ways to put the same question to DuckDB."""

import re
import statistics
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import duckdb

import bjt_sql as bjt
from benchmarks.harness import corpus, geometric_means, header, isolated, medians, row, timed

PROCESSES = 3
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


SHOP = """
    CREATE TABLE orders AS SELECT i // 4 cust, (hash(i) % 10000)::INT amt FROM range(8000000) t(i);
    CREATE TABLE visits AS SELECT i // 3 cust, (i % 5)::INT ch FROM range(6000000) t(i);
    CREATE TABLE cust AS
        SELECT i cust, 'c' || i AS name, (i % 1000)::INT seg FROM range(2000000) t(i)"""
BY_CHANNEL = """SELECT ch, count(*), sum(amt)
FROM orders JOIN visits USING (cust) JOIN cust USING (cust) WHERE {} GROUP BY 1"""
# A quarter of the later rows have one key, which makes 10^10 pairs.
EVENTS = """CREATE TABLE ev AS SELECT if(i >= 400000 AND i % 4 = 0, 0, i + 1) u, i % 7 g, i % 11 v
FROM range(800000) t(i)"""
HOT = "SELECT a.g, sum(a.v * b.v) FROM ev a JOIN ev b USING (u) GROUP BY 1"
FEW = "CREATE TABLE ev AS SELECT i // 10 u, (hash(i) % 9999)::INT t FROM range(400000) r(i)"
BAND = "SELECT count(*) FROM ev a JOIN ev b USING (u) WHERE b.t BETWEEN a.t AND a.t + 500"
KEYS = "Id OwnerUserId LastEditorUserId UserId PostId RelatedPostId ExcerptPostId".split()


def corpus_queries(file):
    return dict(re.findall(r"-- (\w+):[^\n]*\n(.*?);", file.read_text(), re.S))


def made_by(statements):
    return duckdb.connect().execute(statements)


def stack_exchange(folder, copies=1):
    """Load Stack Exchange's tables. Each copy has its own keys, so joins grow as tables do."""
    con = duckdb.connect()
    for file in folder.glob("*.parquet"):
        rows = con.read_parquet(str(file))
        if copies > 1:
            keys = ", ".join(f"({k} + 1000000 * n)::INT AS {k}" for k in rows.columns if k in KEYS)
            rows = con.sql(f"SELECT t.* REPLACE ({keys}) FROM rows t, range({copies}) c(n)")
        rows.create(file.stem)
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


def first_calls(folder, turn):
    """Time each query once on each side, in a new process. Who goes first alternates."""
    con, times = stack_exchange(folder), []
    bjt.query(con, "SELECT 1")
    for at, text in enumerate((folder / "stats_ceb.sql").read_text().splitlines()):
        calls = {"ours": lambda q=text: bjt.query(con, q), "theirs": lambda q=text: con.sql(q).df()}
        times.append({who: timed(calls[who])[0] for who in sorted(calls, reverse=(at + turn) % 2)})
    return {"times": times}


def overhead(name, times):
    """Print a row for the queries' times, which come from `PROCESSES` runs of each."""
    pairs = [(one["ours"], one["theirs"]) for one in times]

    def within(factor, seconds):
        return f"{statistics.mean(a <= factor * b + seconds for a, b in pairs):.0%}"

    extra = 1000 * statistics.median(a - b for a, b in pairs)
    totals = [sum(side) / PROCESSES for side in zip(*pairs, strict=True)]
    row(name, within(1.2, 0.005), within(2, 0.02), extra, *totals)


def shape(folder, text, by_hand):
    found = {}
    for copies in 1, 10:
        con = stack_exchange(folder, copies).execute("SET enable_progress_bar = false")
        bjt.query(con, "SELECT 1")
        found[copies] = medians(
            lambda con=con: {
                "ours": timed(bjt.query, con, text)[0],
                "hand": timed(lambda: con.sql(by_hand).df())[0],
            }
        )
    return {**found[1], "growth": found[10]["ours"] / found[1]["ours"]}


def large(folder):
    return {"s": timed(bjt.query, folder, FAN, memory_limit="1GB")[0]}


def main():
    header("query", "ours, s", "DuckDB, s", "times faster")
    work = {f"star of {rows:,} facts": (star, rows, STAR, []) for rows in (100_000, 20_000_000)}
    for name, condition in [("point", "name = 'c777'"), ("segment", "seg = 7"), ("mild", "true")]:
        work[name] = made_by, SHOP, BY_CHANNEL.format(condition), []
    work["hot key"] = made_by, EVENTS, HOT, []
    work["band, 10 rows a key"] = made_by, FEW, BAND, []
    if folder := (root := corpus()) and root / "stackexchange":
        for name, text in corpus_queries(folder / "queries.sql").items():
            work[name] = stack_exchange, folder, text, APART.get(name, [])
    results = {}
    for name, arguments in work.items():
        results[name] = found = isolated(compare, *arguments)
        row(name, found["ours"], found["theirs"], found["theirs"] / found["ours"])
    geometric_means("times faster")
    print()
    if folder:
        header(
            "STATS-CEB",
            "in 1.2x + 5 ms",
            "in 2x + 20 ms",
            "median extra, ms",
            "ours, s",
            "DuckDB, s",
        )
        runs = [isolated(first_calls, folder, turn)["times"] for turn in range(PROCESSES)]
        times = [query for run in runs for query in run]
        overhead("its own queries", times)
        joins = [results[name] for name in ("point", "mild", "hot key")]
        overhead("with point, mild and hot key", times + joins * PROCESSES)
        print()
        header("shape", "ours, ms", "by hand, ms", "share of 3x + 60 ms", "at 10x the rows")
        by_hand = corpus_queries(folder / "shapes.by_hand.sql")
        for name, text in corpus_queries(folder / "shapes.sql").items():
            found = isolated(shape, folder, text, by_hand[name])
            ours, hand = 1000 * found["ours"], 1000 * found["hand"]
            row(name, ours, hand, ours / (3 * hand + 60), found["growth"])
        geometric_means("share of 3x + 60 ms", "at 10x the rows")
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
