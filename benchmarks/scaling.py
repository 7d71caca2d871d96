"""What ten times the variables, or ten times the rows, costs. Opening and planning count."""

import math
import random
import tempfile
from pathlib import Path

import duckdb

import bjt_sql as bjt
from benchmarks.harness import geometric_means, header, isolated, medians, row, timed
from benchmarks.networks import held, warm_up


def pairwise(folder, count, neighbour):
    scopes = "".join(f"2 {neighbour(v)} {v}\n" for v in range(1, count))
    text = f"MARKOV {count} {'2 ' * count} {count - 1}\n{scopes}" + "4 1 2 3 4\n" * (count - 1)
    (path := folder / "m.uai").write_text(text)
    return path


def chain(folder, count):
    return pairwise(folder, count, lambda v: v - 1)


def star(folder, count):
    return pairwise(folder, count, lambda v: 0)


def rows(folder, count):
    """Write a chain of three tables, each with 1,000 rows for each state of its first variable."""
    for name, (a, b) in enumerate(["AB", "BC", "CD"]):
        cells = f"i // 1000 AS {a}, i % 1000 AS {b}, 1 + hash(i) % 9 AS p"
        duckdb.sql(f"SELECT {cells} FROM range({count}) t(i)").to_parquet(
            f"{folder}/{name}.parquet"
        )
    return folder


def grid(folder, strength, side=18):
    """Write an Ising model whose weights lie between e^-strength and e^strength."""
    count, rng = side * side, random.Random(0)
    edges = [(v, v + 1) for v in range(count) if (v + 1) % side]
    edges += [(v, v + side) for v in range(count - side)]
    text = f"MARKOV {count} {'2 ' * count} {len(edges)}\n"
    text += "".join(f"2 {a} {b}\n" for a, b in edges)
    for _ in edges:
        weight = math.exp(strength * rng.uniform(-1, 1))
        text += f"4 {weight} {1 / weight} {1 / weight} {weight}\n"
    (path := folder / "m.uai").write_text(text)
    return path


def measure(build, count):
    def answer(source):
        with bjt.open(source) as net:
            held(net)

    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        source = build(Path(folder), count)
        return medians(lambda: {"seconds": timed(answer, source)[0]})


def main():
    header("shape", "size", "seconds", "ten times that, s", "ratio")
    for build, count in [(chain, 1000), (star, 1000), (rows, 1_000_000)]:
        small, large = (isolated(measure, build, n)["seconds"] for n in (count, 10 * count))
        row(build.__name__, f"{count:,}", small, large, large / small)
    geometric_means("ratio")

    print()
    header("weights of an 18 by 18 grid, up to", "seconds", "ratio")
    plain = isolated(measure, grid, 1)["seconds"]
    row("e", plain, None)
    for strength in 15, 40, 150:
        seconds = isolated(measure, grid, strength)["seconds"]
        row(f"e^{strength}", seconds, seconds / plain)
    geometric_means("ratio")
