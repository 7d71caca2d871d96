"""Marginals over large stored tables, beside one GROUPING SETS query on the same tables."""

import importlib
import itertools
import math
import statistics
import subprocess
import sys
import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import duckdb

import bjt_sql as bjt
from benchmarks import measures
from benchmarks.analytics import stack_exchange
from benchmarks.harness import corpus, header, isolated, row, timed

TPCH = "lineitem orders customer part supplier partsupp".split()
TURNS = 9


@dataclass(frozen=True)
class Schema:
    valuations: dict
    """The arguments of `add` for each."""
    join: str
    value: str
    targets: dict
    """Each variable with its expression in the plain query."""
    setup: str = ""


def keyed(table, value=None, **variables):
    source = {"query": table} if table.startswith("SELECT") else {"data": table}
    return {**source, "variables": variables, "value": value}


LINES = {"order": "l_orderkey", "part": "l_partkey", "supplier": "l_suppkey"}
LINES |= {"mode": "l_shipmode", "flag": "l_returnflag"}
ORDERS = "SELECT *, year(o_orderdate) AS o_year FROM orders"
SNOWFLAKE = Schema(
    {
        "lineitem": keyed("lineitem", "l_extendedprice", **LINES),
        "orders": keyed(
            ORDERS,
            order="o_orderkey",
            customer="o_custkey",
            priority="o_orderpriority",
            year="o_year",
        ),
        "customer": keyed("customer", customer="c_custkey", segment="c_mktsegment"),
        "part": keyed("part", part="p_partkey", brand="p_brand"),
        "supplier": keyed("supplier", supplier="s_suppkey", nation="s_nationkey"),
    },
    """lineitem JOIN orders ON o_orderkey = l_orderkey JOIN customer ON c_custkey = o_custkey
    JOIN part ON p_partkey = l_partkey JOIN supplier ON s_suppkey = l_suppkey""",
    "l_extendedprice",
    {
        "mode": "l_shipmode",
        "flag": "l_returnflag",
        "priority": "o_orderpriority",
        "year": "year(o_orderdate)",
        "segment": "c_mktsegment",
        "brand": "p_brand",
        "nation": "s_nationkey",
    },
)
_COLUMNS = ", ".join(f'{cell} AS "{name}"' for name, cell in SNOWFLAKE.targets.items())
_NAMES = {name: f'"{name}"' for name in SNOWFLAKE.targets}
WIDE = Schema(
    {"wide": keyed("wide", "price", **{name: name for name in _NAMES})},
    "wide",
    "price",
    _NAMES,
    f"CREATE TABLE wide AS SELECT {_COLUMNS}, l_extendedprice AS price FROM {SNOWFLAKE.join}",
)
COMPOSITE = replace(
    SNOWFLAKE,
    valuations=SNOWFLAKE.valuations
    | {
        "partsupp": keyed(
            "SELECT *, ps_availqty // 1000 AS stock FROM partsupp",
            part="ps_partkey",
            supplier="ps_suppkey",
            stock="stock",
        )
    },
    join=f"{SNOWFLAKE.join} JOIN partsupp ON ps_partkey = l_partkey AND ps_suppkey = l_suppkey",
    targets=SNOWFLAKE.targets | {"stock": "ps_availqty // 1000"},
)
TWO_ROLES = Schema(
    {
        "lineitem": keyed(
            "lineitem",
            "l_extendedprice",
            shipped="l_shipdate",
            received="l_receiptdate",
            part="l_partkey",
            mode="l_shipmode",
        ),
        "shipped": keyed("days", shipped="day", year="year", month="month"),
        "received": keyed("days", received="day", weekday="weekday"),
        "part": SNOWFLAKE.valuations["part"],
    },
    """lineitem JOIN days s ON s.day = l_shipdate JOIN days r ON r.day = l_receiptdate
    JOIN part ON p_partkey = l_partkey""",
    "l_extendedprice",
    {
        "mode": "l_shipmode",
        "year": "s.year",
        "month": "s.month",
        "weekday": "r.weekday",
        "brand": "p_brand",
    },
    """CREATE TABLE days AS SELECT day, year(day) AS year, month(day) AS month,
    dayname(day) AS weekday
    FROM (SELECT DATE '1992-01-01' + i::INT AS day FROM range(2600) t(i))""",
)
CYCLE = replace(
    SNOWFLAKE,
    valuations=SNOWFLAKE.valuations
    | {
        "customer": keyed(
            "customer", customer="c_custkey", segment="c_mktsegment", nation="c_nationkey"
        )
    },
    join=f"{SNOWFLAKE.join} AND s_nationkey = c_nationkey",
)
ONE = {"segment": "BUILDING"}
TWO = ONE | {"mode": "AIR"}
# Each as a schema, its evidence and its algebra.
WORK = {
    "snowflake": (SNOWFLAKE, {}, "sum"),
    "snowflake, one observation": (SNOWFLAKE, ONE, "sum"),
    "snowflake, two observations": (SNOWFLAKE, TWO, "sum"),
    "one wide table": (WIDE, {}, "sum"),
    "one wide table, one observation": (WIDE, ONE, "sum"),
    "composite keys": (COMPOSITE, {}, "sum"),
    "composite keys, one observation": (COMPOSITE, ONE, "sum"),
    "a dimension in two roles": (TWO_ROLES, {}, "sum"),
    "a cycle of keys": (CYCLE, {}, "sum"),
    "snowflake under `probability`": (SNOWFLAKE, {}, "probability"),
    "the same, one observation": (SNOWFLAKE, ONE, "probability"),
}

POSTS = "SELECT * FROM posts WHERE Score >= 1"
BADGES = "SELECT *, year(Date) AS year FROM badges"
MANY_TO_MANY = {
    "three tables on one user": Schema(
        {
            "a": keyed(POSTS, "Score", user="OwnerUserId", kind="PostTypeId"),
            "e": keyed("posts", user="LastEditorUserId", comments="CommentCount"),
            "b": keyed(BADGES, user="UserId", year="year"),
        },
        """posts a JOIN badges b ON b.UserId = a.OwnerUserId AND a.Score >= 1
        JOIN posts e ON e.LastEditorUserId = a.OwnerUserId""",
        "a.Score",
        {"kind": "a.PostTypeId", "comments": "e.CommentCount", "year": "year(b.Date)"},
    ),
    "a chain of five": Schema(
        {
            "b1": keyed(BADGES, asker="UserId", first="year"),
            "p": keyed("posts", "Score", asker="OwnerUserId", post="Id"),
            "l": keyed("postLinks", post="PostId", related="RelatedPostId"),
            "r": keyed("posts", related="Id", author="OwnerUserId"),
            "b2": keyed(BADGES, author="UserId", second="year"),
        },
        """badges b1 JOIN posts p ON p.OwnerUserId = b1.UserId JOIN postLinks l ON l.PostId = p.Id
        JOIN posts r ON r.Id = l.RelatedPostId JOIN badges b2 ON b2.UserId = r.OwnerUserId""",
        "p.Score",
        {"first": "year(b1.Date)", "second": "year(b2.Date)"},
    ),
    "a cycle": Schema(
        {
            "x": keyed("posts", "Score", u="OwnerUserId", v="LastEditorUserId", kind="PostTypeId"),
            "y": keyed("posts", "Score", v="OwnerUserId", u="LastEditorUserId"),
            "b": keyed(BADGES, u="UserId", year="year"),
        },
        """posts x JOIN posts y ON x.OwnerUserId = y.LastEditorUserId
        AND y.OwnerUserId = x.LastEditorUserId JOIN badges b ON b.UserId = x.OwnerUserId""",
        "x.Score * y.Score",
        {"kind": "x.PostTypeId", "year": "year(b.Date)"},
    ),
}


def plain_query(schema, evidence):
    """Return the peer's GROUPING SETS query. Like ours, it groups by no observed variable."""
    cells = [cell for name, cell in schema.targets.items() if name not in evidence]
    where = "".join(f" AND {schema.targets[name]} = '{state}'" for name, state in evidence.items())
    sets = ", ".join(f"({cell})" for cell in cells)
    return f"""SELECT {", ".join(cells)}, sum({schema.value}) AS value
        FROM {schema.join} WHERE true{where} GROUP BY GROUPING SETS ({sets})"""


def marginals(con, schema, evidence, algebra):
    """Open the network, and return every marginal's DataFrame."""
    warnings.filterwarnings("ignore", "the join drops")  # These inner joins are meant to.
    with bjt.Network(con, algebra=algebra) as net:
        for name, arguments in schema.valuations.items():
            net.add(name, **arguments)
        return dict(net.marginals([t for t in schema.targets if t not in evidence], evidence))


def check(ours, plain, algebra="sum"):
    """Assert that our marginals equal the plain query's: exact sums, to the last digit."""
    for at, frame in enumerate(ours.values()):
        theirs = {cells[at]: cells[-1] for cells in plain if cells[at] is not None}
        found = dict(frame.itertuples(index=False))
        if algebra == "sum":
            assert found == theirs
        else:
            total = sum(theirs.values())
            assert all(math.isclose(found[state], one / total) for state, one in theirs.items())


def side_by_side(ours, theirs):
    """Return each side's median seconds. They take turns, so that a busy moment falls on both."""
    turns = [(timed(ours)[0], timed(theirs)[0]) for _ in range(TURNS)]
    return dict(
        zip(["ours", "theirs"], map(statistics.median, zip(*turns, strict=True)), strict=True)
    )


def in_memory(folder, schema, evidence, algebra):
    con = duckdb.connect().execute("SET enable_progress_bar = false")
    for name in TPCH:
        con.read_parquet(f"{folder}/{name}.parquet").create(name)
    con.execute(schema.setup)
    text = plain_query(schema, evidence)
    check(marginals(con, schema, evidence, algebra), con.sql(text).fetchall(), algebra)
    return side_by_side(
        lambda: marginals(con, schema, evidence, algebra), lambda: con.sql(text).df()
    )


def beside_query(folder, schema):
    con, text = stack_exchange(folder), plain_query(schema, {})
    rows = bjt.query(con, text).astype(object)
    check(marginals(con, schema, {}, "sum"), rows.where(rows.notna(), None).to_numpy())
    return side_by_side(lambda: marginals(con, schema, {}, "sum"), lambda: bjt.query(con, text))


def from_files(folder, evidence):
    with_files = {}
    for name, arguments in SNOWFLAKE.valuations.items():
        file = f"{folder}/{name}.parquet"
        is_query = "query" in arguments
        source = {"query": ORDERS.replace("orders", f"'{file}'")} if is_query else {"data": file}
        with_files[name] = arguments | source

    def answer():
        with bjt.Network(algebra="sum", memory_limit="2GB") as net:
            for name, arguments in with_files.items():
                net.add(name, **arguments)
            targets = [name for name in SNOWFLAKE.targets if name not in evidence]
            return dict(net.marginals(targets, evidence))

    for module in "pandas", "bjt_sql.network":  # As elsewhere, imports are not timed.
        importlib.import_module(module)
    seconds, found = timed(answer)
    return {"s": seconds, "answer": found}


def plainly_from_files(folder, evidence):
    def answer():
        with duckdb.connect(config={"memory_limit": "2GB", "temp_directory": spill}) as con:
            con.execute("SET enable_progress_bar = false")
            for name in SNOWFLAKE.valuations:
                con.read_parquet(f"{folder}/{name}.parquet").create_view(name)
            return con.sql(plain_query(SNOWFLAKE, evidence)).fetchall()

    with tempfile.TemporaryDirectory() as spill:
        seconds, found = timed(answer)
    return {"s": seconds, "answer": found}


def generate(scale, folder):
    program = Path(sys.executable).with_name("tpchgen-cli")
    words = [program, "parquet", "-s", str(scale), "--output-dir", folder]
    subprocess.run(words, check=True, capture_output=True)


def compare(name, found):
    row(name, 1000 * found["ours"], 1000 * found["theirs"], found["ours"] / found["theirs"])


def main():
    public = corpus()
    with tempfile.TemporaryDirectory() as root:
        folders = {scale: f"{root}/{scale}" for scale in (1, 10)}
        for scale, folder in folders.items():
            generate(scale, folder)
        measures.main(folders[1], public)
        print()
        header("scale 1, in memory", "ours, ms", "GROUPING SETS, ms", "ratio")
        for name, work in WORK.items():
            compare(name, isolated(in_memory, folders[1], *work))
        print()
        header("Parquet, under 2GB", "ours, s", "GROUPING SETS, s", "ratio", "our MB", "its MB")
        for (scale, folder), evidence in itertools.product(folders.items(), [{}, ONE]):
            sides = from_files, plainly_from_files
            turns = [[isolated(side, folder, evidence) for side in sides] for _ in range(3)]
            ours, theirs = (
                sorted(runs, key=lambda run: run["s"])[1] for runs in zip(*turns, strict=True)
            )
            check(ours["answer"], theirs["answer"])
            name = f"scale {scale}{', one observation' if evidence else ''}"
            seconds = ours["s"], theirs["s"], ours["s"] / theirs["s"]
            row(name, *seconds, ours["peak_mb"], theirs["peak_mb"])
    print()
    if public:
        header("Stack Exchange", "ours, ms", "`query`, ms", "ratio")
        for name, schema in MANY_TO_MANY.items():
            compare(name, isolated(beside_query, public / "stackexchange", schema))
