"""Measures over stored tables, beside the fastest of several plain queries for the same report."""

import math
import statistics

import duckdb

import bjt_sql as bjt
from benchmarks.analytics import stack_exchange
from benchmarks.harness import header, isolated, row, timed

TURNS = 7
TPCH = {
    "lineitem": {
        "order": "l_orderkey",
        "part": "l_partkey",
        "supplier": "l_suppkey",
        "mode": "l_shipmode",
        "flag": "l_returnflag",
    },
    "orders": {
        "order": "o_orderkey",
        "customer": "o_custkey",
        "priority": "o_orderpriority",
        "year": "year(o_orderdate)",
    },
    "customer": {"customer": "c_custkey", "segment": "c_mktsegment"},
    "part": {"part": "p_partkey", "brand": "p_brand"},
    "supplier": {"supplier": "s_suppkey", "nation": "s_nationkey"},
}
OF_LINES, OF_ORDERS = ["mode", "flag", "brand", "nation"], ["priority", "year", "segment"]
SUMS = {
    "revenue": "sum(l_extendedprice * (1 - l_discount))",
    "lines": "count(lineitem.*)",
    "quantity": "avg(l_quantity)",
}
PLAIN_SUMS = ", ".join(f"{text} AS {name}" for name, text in SUMS.items()).replace("lineitem.", "")
# TPC-H has no orphans, which the peer is allowed to know.
ORDERS = """(SELECT *, o_orderpriority AS priority, year(o_orderdate) AS "year",
    c_mktsegment AS segment FROM orders JOIN customer ON c_custkey = o_custkey)"""
LINES = """(SELECT *, l_shipmode AS mode, l_returnflag AS flag, p_brand AS brand,
    s_nationkey AS nation FROM lineitem JOIN part ON p_partkey = l_partkey
    JOIN supplier ON s_suppkey = l_suppkey)"""
BOTH = f"{LINES} JOIN {ORDERS} ON o_orderkey = l_orderkey"

STACK_EXCHANGE = {
    "users": {"user": "Id", "joined": "year(CreationDate)", "rank": "log10(Reputation)::INT"},
    "posts": {"user": "OwnerUserId", "post": "Id", "kind": "PostTypeId"},
    "badges": {"user": "UserId"},
    "postLinks": {"post": "PostId"},
}
FACTS = {"score": "sum(posts.Score)", "badges": "count(badges.*)", "links": "count(postLinks.*)"}
AGGREGATED = """WITH
    u AS (SELECT Id, year(CreationDate) AS joined, log10(Reputation)::INT AS rank FROM users),
    p AS (SELECT OwnerUserId AS Id, PostTypeId AS kind, sum(Score) AS score
        FROM posts GROUP BY ALL),
    b AS (SELECT UserId AS Id, count(*) AS badges FROM badges GROUP BY ALL),
    l AS (SELECT OwnerUserId AS Id, PostTypeId AS kind, sum(n) AS links
        FROM (SELECT PostId, count(*) AS n FROM postLinks GROUP BY ALL)
        LEFT JOIN posts ON PostId = Id GROUP BY ALL)"""
BY_USER = "(FROM p UNION ALL BY NAME FROM b UNION ALL BY NAME FROM l) LEFT JOIN u USING (Id)"
BY_KIND = """(FROM p UNION ALL BY NAME FROM l
    UNION ALL BY NAME SELECT kind, badges FROM b LEFT JOIN p USING (Id))"""


def grouped(values, source, targets, *, total=False):
    """Return a GROUPING SETS query, whose column `target` says what each row is grouped by."""
    names = " ".join(f"""WHEN grouping("{name}") = 0 THEN '{name}'""" for name in targets)
    columns = ", ".join(f'"{name}"' for name in targets)
    return f"""SELECT CASE {names} END AS target, {columns}, {values} FROM {source}
        GROUP BY GROUPING SETS ({columns}{", ()" if total else ""})"""


def tpch_peers(distinct):
    """Return the ways to write the report plainly, each as a list of queries."""
    targets, value = OF_LINES + OF_ORDERS, f"{distinct} AS fourth"
    sums = grouped(PLAIN_SUMS, BOTH, targets, total=True)
    peers = [[grouped(f"{PLAIN_SUMS}, {value}", BOTH, targets, total=True)]]
    if "(DISTINCT o_" in distinct:
        of_orders = grouped(value, ORDERS, OF_ORDERS, total=True)
        return [*peers, [sums, grouped(value, BOTH, OF_LINES), of_orders]]
    return [*peers, [sums, grouped(value, BOTH, targets, total=True)]]


def stack_exchange_peers():
    values = ", ".join(f"sum({name}) AS {name}" for name in FACTS)
    by_user = grouped(values, BY_USER, ["joined", "rank"], total=True)
    by_kind = grouped(values, BY_KIND, ["kind"])
    return [
        [f"{AGGREGATED} {by_user} UNION ALL BY NAME {by_kind}"],
        [f"{AGGREGATED} {by_user}", f"{AGGREGATED} {by_kind}"],
    ]


def report(con, tables, targets, measures):
    """Open the network, and return every marginal's DataFrame and the totals."""
    with bjt.Network(con, algebra="sum") as net:
        for name, variables in tables.items():
            net.add(name, variables=variables)
        result = net.marginals(targets, measures=measures)
        return dict(result), result.totals


def check(con, queries, frames, totals):
    """Assert that a peer's queries give our groups and values."""
    ours = {(None, None): totals}
    for target, frame in frames.items():
        for cells in frame.astype(object).where(frame.notna(), None).to_dict("records"):
            ours[target, cells.pop(target)] = cells
    theirs = {}
    for text in queries:
        for cells in con.sql(text).to_arrow_table().to_pylist():
            theirs.setdefault((cells["target"], cells.get(cells["target"])), {}).update(cells)
    assert ours.keys() == theirs.keys()
    for group, cells in ours.items():
        for name, value in cells.items():
            assert math.isclose(value or 0, theirs[group][name] or 0, rel_tol=1e-12), (group, name)


def race(con, peers, *question):
    """Return our median seconds, and the fastest peer's. All take turns."""
    for queries in peers:
        check(con, queries, *report(con, *question))

    def plainly(queries):
        return [con.sql(text).df() for text in queries]

    turns = [
        [timed(report, con, *question)[0], *(timed(plainly, queries)[0] for queries in peers)]
        for _ in range(TURNS)
    ]
    ours, *theirs = map(statistics.median, zip(*turns, strict=True))
    return {"ours": ours, "theirs": min(theirs)}


def on_tpch(folder, fourth, plain):
    con = duckdb.connect().execute("SET enable_progress_bar = false")
    for name in TPCH:
        con.read_parquet(f"{folder}/{name}.parquet").create(name)
    return race(con, tpch_peers(plain), TPCH, OF_LINES + OF_ORDERS, SUMS | {"fourth": fourth})


def on_stack_exchange(folder, copies):
    con = stack_exchange(folder, copies)
    return race(con, stack_exchange_peers(), STACK_EXCHANGE, ["joined", "rank", "kind"], FACTS)


def main(tpch, corpus):
    """Print the table, from TPC-H's files at scale 1 and from the corpus, if there is one."""
    work = {
        f"TPC-H, with {name}": (on_tpch, tpch, fourth, plain or fourth)
        for name, fourth, plain in [
            ("distinct customers", "count(DISTINCT o_custkey)", None),
            ("distinct suppliers", "count(DISTINCT l_suppkey)", None),
            ("a count of orders", "count(orders.*)", "count(DISTINCT o_orderkey)"),
        ]
    }
    if corpus:
        work["Stack Exchange"] = on_stack_exchange, corpus / "stackexchange", 1
        work["Stack Exchange, 50 copies"] = on_stack_exchange, corpus / "stackexchange", 50
    header("measures", "ours, ms", "plain SQL, ms", "ratio")
    for name, arguments in work.items():
        found = isolated(*arguments)
        row(name, 1000 * found["ours"], 1000 * found["theirs"], found["ours"] / found["theirs"])
