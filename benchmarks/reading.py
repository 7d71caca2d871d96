"""Text files: `query` against DuckDB's own read, and how an untidy file's time grows."""

import tempfile
import time
import warnings
from pathlib import Path

import duckdb

import bjt_sql as bjt
from benchmarks.harness import geometric_means, header, medians, row

ROWS = 2_000_000
NARROW = """i AS id, 'Ann Lee' AS name, ['yes', 'no'][i % 2 + 1] AS a, i % 9973 + 0.25 AS amount,
    DATE '2020-01-01' + (i % 999)::INT AS day, random() AS x"""
WIDE = ", ".join(f"hash(i, {n}) % 1000 AS c{n}" for n in range(100))
QUERIES = [
    ("6 columns, 2 used", "narrow", "SELECT a, sum(amount) FROM {} GROUP BY 1"),
    (
        "6 columns, all used",
        "narrow",
        "SELECT a, name, sum(id), sum(amount), max(day), avg(x) FROM {} GROUP BY ALL",
    ),
    ("100 columns, 2 used", "wide", "SELECT c1, sum(c2) FROM {} GROUP BY 1"),
    ("100 columns, all used", "wide", "SELECT sum(COLUMNS(*)) FROM {}"),
    ("6 columns, gzipped", "packed", "SELECT a, sum(amount) FROM {} GROUP BY 1"),
]
# What comes before, in and after the rows.
UNTIDY = {
    "a title and padding": ("Sales\n\nid, a, amount\n", "{}, yes , 1.25\n", ""),
    "a footer": ("id,a,amount\n", "{},yes,1.25\n", "\nSource: the shop\n"),
    "aligned by spaces": ("id  a  amount\n", "{:8}  yes  1.25\n", ""),
}


def cpu_seconds(work, *arguments):
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def duckdb_alone(text):
    with duckdb.connect() as connection:
        connection.execute(text).fetchall()


def clean(folder):
    files = {"narrow": "narrow.csv", "wide": "wide.csv", "packed": "packed.csv.gz"}
    for name, file in files.items():
        columns, count = (WIDE, ROWS // 8) if name == "wide" else (NARROW, ROWS)
        duckdb_alone(f"COPY (SELECT {columns} FROM range({count}) t(i)) TO '{folder / file}'")
    header("clean CSV", "bjt, CPU s", "DuckDB, CPU s", "ratio")
    for label, name, text in QUERIES:

        def measure(name=name, text=text):
            return {
                "ours": cpu_seconds(bjt.query, folder, text.format(name)),
                "peer": cpu_seconds(duckdb_alone, text.format(f"'{folder / files[name]}'")),
            }

        found = medians(measure)
        row(label, found["ours"], found["peer"], found["ours"] / found["peer"])
    geometric_means("ratio")


def untidy(folder):
    header("untidy file", "1M rows, CPU s", "10M rows, CPU s", "ratio")
    for label, (before, line, after) in UNTIDY.items():
        seconds = []
        for count in 1_000_000, 10_000_000:
            with (folder / "report.txt").open("w") as file:
                file.write(before)
                file.writelines(map(line.format, range(count)))
                file.write(after)
            with warnings.catch_warnings(action="ignore"):
                text = "SELECT a, sum(amount) FROM report GROUP BY 1"
                seconds.append(cpu_seconds(bjt.query, folder, text))
        row(label, *seconds, seconds[1] / seconds[0])
    geometric_means("ratio")


def main():
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "first.csv").write_text("n\n1\n")
        bjt.query(folder, "FROM first")  # Imports are not what is measured.
        clean(Path(folder))
        print()
        untidy(Path(folder))
