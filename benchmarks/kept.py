"""Questions answered from kept messages, beside GROUPING SETS on the same question."""

import importlib
import shutil
import statistics
import tempfile
from collections import defaultdict
from pathlib import Path

import duckdb

import bjt_sql as bjt
from benchmarks.harness import header, isolated, row, timed
from benchmarks.tables import SNOWFLAKE, check, generate, plain_query

SCALE, TURNS = 3, 3
MEASURES = {"revenue": "sum(lineitem.l_extendedprice)"}
SEGMENTS = "AUTOMOBILE", "FURNITURE", "HOUSEHOLD", "MACHINERY"
MODES = "MAIL", "RAIL", "SHIP", "TRUCK"
# One session's questions, in order. Each has the row of the table that it counts towards.
SESSION = [
    ("the first, which fills the cache", {}),
    ("evidence on a target", {"segment": "BUILDING"}),
    *(("another state of it", {"segment": segment}) for segment in SEGMENTS),
    ("evidence on a second", {"segment": SEGMENTS[-1], "mode": "AIR"}),
    *(("another state of the second", {"segment": SEGMENTS[-1], "mode": mode}) for mode in MODES),
]
# Orders are a plain table, so that each valuation can be a file.
VALUATIONS = {
    name: {"variables": dict(given["variables"]), "value": given["value"]}
    for name, given in SNOWFLAKE.valuations.items()
}
VALUATIONS["orders"]["variables"]["year"] = "year(o_orderdate)"


def connect(files, *, in_memory):
    con = duckdb.connect().execute("SET enable_progress_bar = false")
    for name, path in files.items():
        rows = con.read_parquet(f"{path}/*" if path.is_dir() else str(path))
        rows.create(name) if in_memory else rows.create_view(name)
    return con


def open_network(files, con=None, keep=None):
    """Open the network on the connection's tables, with `cache`, or else on the files."""
    net = bjt.Network(con, algebra="sum", keep=keep)
    for name, arguments in VALUATIONS.items():
        net.add(name, None if con else files[name], cache=bool(con), **arguments)
    return net


def ask(net, evidence, measures):
    targets = [name for name in SNOWFLAKE.targets if name not in evidence]
    return dict(net.marginals(targets, evidence, measures=measures))


def session(files, measures, in_memory):
    """Return each side's seconds for each row of SESSION, over some newly opened networks."""
    con, seconds = connect(files, in_memory=in_memory), defaultdict(list)
    for module in "pandas", "bjt_sql.network":  # As elsewhere, imports are not timed.
        importlib.import_module(module)
    for _ in range(TURNS):
        with open_network(files, con if in_memory else None) as net:
            for name, evidence in SESSION:
                ours, found = timed(ask, net, evidence, measures)
                theirs, plain = timed(con.sql(plain_query(SNOWFLAKE, evidence)).fetchall)
                check(found, plain)
                seconds[name].append((ours, theirs))
    return {"seconds": dict(seconds)}


def night(files, measures, keep):
    """Return each side's seconds from opening the files to holding the answer and closing them."""
    for module in "pandas", "bjt_sql.network":
        importlib.import_module(module)

    def ours():
        with open_network(files, keep=keep) as net:
            return ask(net, {}, measures)

    def theirs():
        with connect(files, in_memory=False) as con:
            return con.sql(plain_query(SNOWFLAKE, {})).fetchall()

    (our_seconds, found), (their_seconds, plain) = timed(ours), timed(theirs)
    check(found, plain)
    return {"seconds": (our_seconds, their_seconds)}


def nights(files, measures):
    """Run a new process for each night, after adding a part with 1% more line items."""
    facts, keep = files["lineitem"], files["lineitem"].with_name("kept.duckdb")
    seconds = {"with `keep`: the first night": [isolated(night, files, measures, keep)["seconds"]]}
    later = seconds["with `keep`: a night with 1% more facts"] = []
    for number in range(TURNS):
        some = f"FROM '{facts}/0.parquet' WHERE hash(l_orderkey) % 100 = {number}"
        duckdb.sql(some).write_parquet(f"{facts}/new{number}.parquet")
        later.append(isolated(night, files, measures, keep)["seconds"])
    for file in [keep, *facts.glob("new*")]:
        file.unlink()
    return seconds


def show(title, seconds):
    header(title, "ours, ms", "GROUPING SETS, ms", "times faster")
    for name, pairs in seconds.items():
        ours, theirs = map(statistics.median, zip(*pairs, strict=True))
        row(name, 1000 * ours, 1000 * theirs, theirs / ours)
    print()


def main():
    with tempfile.TemporaryDirectory() as root:
        generate(SCALE, root)
        files = {name: Path(root, f"{name}.parquet") for name in VALUATIONS}
        Path(root, "lineitem").mkdir()
        shutil.move(files["lineitem"], Path(root, "lineitem", "0.parquet"))
        files["lineitem"] = Path(root, "lineitem")
        for kind, measures in ("product", []), ("measure", MEASURES):
            show(f"{kind}, in memory", isolated(session, files, measures, True)["seconds"])
            seconds = isolated(session, files, measures, False)["seconds"]
            show(f"{kind}, Parquet", seconds | nights(files, measures))
