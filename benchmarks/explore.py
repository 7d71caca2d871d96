"""The page of `explore` in Chromium, from a click until its numbers are painted."""

import itertools
import shutil
import statistics
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import duckdb
from playwright.sync_api import sync_playwright

from benchmarks.harness import corpus, header, row, timed
from benchmarks.tables import SNOWFLAKE, generate

CLICKS = 15
# Does something, and gives the milliseconds until the frame after its answer has been painted.
TIMED = """async (element, key) => {
    const main = document.querySelector("main"), start = performance.now();
    const answered = new Promise((resolve) => new MutationObserver(
        () => main.ariaBusy === "false" && resolve()).observe(main, { attributes: true }));
    key ? element.dispatchEvent(new KeyboardEvent("keydown", { key })) : element.click();
    await answered;
    await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
    return performance.now() - start;
}"""
# The peer for a click on TPC-H: one query for all the other charts, with no page.
PEER = """SELECT sum(1) FROM {join} WHERE c_mktsegment = 'BUILDING' GROUP BY GROUPING SETS (
    c_nationkey, o_orderstatus, date_trunc('month', o_orderdate), o_orderpriority, p_mfgr, p_brand,
    p_container, s_nationkey, l_linenumber, l_returnflag, l_linestatus, l_shipinstruct, l_shipmode,
    date_trunc('month', l_shipdate), date_trunc('month', l_commitdate),
    date_trunc('month', l_receiptdate))"""


@contextmanager
def explored(browser, name, source):
    """Run the command, and yield its page once that has its first numbers."""
    words = [sys.executable, "-m", "bjt_sql", "explore", source, "--no-browser"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            url = server.stdout.readline().decode().strip()
            page = browser.new_page(viewport={"width": 1400, "height": 900})
            page.set_default_timeout(300_000)
            seconds, _ = timed(
                lambda: page.goto(url) and page.wait_for_selector("[aria-busy=false]")
            )
            row(f"{name}: opening the page", 1000 * seconds)
            yield page
            page.close()
        finally:
            server.terminate()


def network(browser, name, source):
    """Observe in turn the likeliest state of some cards that are in view."""
    with explored(browser, name, source) as page:
        cards = page.locator(".card:not(.unknown)").evaluate_all(
            "(all) => all.map((c) => c.ariaLabel)"
        )
        times = []
        for card in cards[:: max(len(cards) // CLICKS, 1)][:CLICKS]:
            lines = page.get_by_label(card, exact=True).locator(".state").all()
            likeliest = max(lines, key=lambda line: float(line.get_attribute("data-value")))
            times.append(likeliest.evaluate(TIMED))
        row(f"{name}: a click", statistics.median(times))


def tables(browser, folder):
    words = [sys.executable, "-m", "bjt_sql", "init", folder, "-o", folder / "network.toml"]
    subprocess.run(words, check=True, capture_output=True)
    with explored(browser, "TPC-H", folder) as page:
        segments = itertools.cycle(range(5))

        def click():
            return (
                page.locator("[data-variable=c_mktsegment] .state")
                .nth(next(segments))
                .evaluate(TIMED)
            )

        def move():
            return page.locator("[data-variable=o_orderdate] .plot").evaluate(TIMED, "ArrowRight")

        def often(action):
            return statistics.median(action() for _ in range(CLICKS))

        row("TPC-H: a first filter", float(click()))
        row("TPC-H: another state of it", often(click))
        row("TPC-H: a first range on a second variable", float(move()))
        row("TPC-H: moving the range", often(move))
        row("TPC-H: another state, beside the range", often(click))
    with duckdb.connect().execute("SET enable_progress_bar = false") as con:
        for name in SNOWFLAKE.valuations:
            con.read_parquet(f"{folder}/{name}.parquet").create_view(name)
        query = PEER.format(join=SNOWFLAKE.join)
        seconds = statistics.median(timed(con.sql(query).fetchall)[0] for _ in range(3))
        row("TPC-H: GROUPING SETS for one filter, without a page", 1000 * seconds)


def main():
    if not (chromium := shutil.which("chromium")):
        print("Chromium is not installed, so this suite is left out.")
        return
    public = corpus()
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as root:
        flags = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
        browser = playwright.chromium.launch(executable_path=chromium, args=flags)
        header("from the action to the paint", "ms")
        for name in ("alarm", "pigs", "munin") if public else ():
            network(browser, name, public / "networks" / f"{name}.bif.gz")
        generate(3, root)
        for file in Path(root).iterdir():
            if file.stem not in SNOWFLAKE.valuations:
                file.unlink()
        tables(browser, Path(root))
