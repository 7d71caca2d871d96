"""Scoring, Parquet to Parquet, beside a pyAgrum loop, batched NumPy einsum, and no inference."""

import math
import tempfile
import time
from pathlib import Path

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import bjt_sql as bjt
from benchmarks.harness import corpus, geometric_means, header, isolated, row, timed
from benchmarks.networks import warm_up
from benchmarks.sampling import roots, sample
from bjt_sql import sql
from bjt_sql.formats.bif import read_bif
from bjt_sql.model.states_sql import exact_code_of
from bjt_sql.planner.problem import Problem, Shape
from bjt_sql.planner.search import search

CASES, BATCHED, BATCH = 1_000_000, 40_000, 2000
LOOPED, LOOPED_SECONDS = 3000, 4


def write_cases(model, file, count, blank=0.3):
    first = sample(model, min(count, CASES), blank=blank, without=roots(model))
    with pq.ParquetWriter(file, first.schema) as writer:
        for _ in range(max(count // CASES, 1)):
            writer.write_table(first)


def ours(path, file):
    warm_up()
    targets = roots(read_bif(path))
    with bjt.open(path) as net:
        seconds, scored = timed(net.score, file, targets, output=file.with_name("out.parquet"))
    return {"rate": scored.ok / seconds, "seconds": seconds}


def one_by_one(path, file):
    warm_up()
    targets, cases = roots(read_bif(path)), pq.read_table(file).to_pylist()
    rows = [{name: state for name, state in case.items() if state is not None} for case in cases]
    with bjt.open(path) as net:
        seconds, _ = timed(list, (net.marginals(targets, row)[targets[0]] for row in rows))
    return {"seconds": seconds}


def without_inference(path, file):
    """Time a query that only reads the cases, codes their states, and writes as many columns."""
    model, written = read_bif(path), pq.read_schema(file.with_name("out.parquet"))
    codes = [
        exact_code_of(sql.column(name), model.variables[name])
        for name in pq.read_schema(file).names
    ]
    total = sql.balanced(sql.add, [sql.cast(code, "INTEGER") for code in codes])
    columns = [
        f"total / {number + 2}" if pa.types.is_floating(kind) else "['yes', 'no'][1 + total % 2]"
        for number, kind in enumerate(written.types)
    ]
    rows = f"SELECT {sql.render(total)} AS total FROM '{file}'"
    copy = f"COPY (SELECT {', '.join(columns)} FROM ({rows})) TO '{file.with_name('bare.parquet')}'"
    with duckdb.connect() as connection:
        return {"seconds": timed(connection.execute, copy)[0]}


def first_rows(file, count):
    return next(pq.ParquetFile(file).iter_batches(count))


def check(file, target, found):
    scores = first_rows(file.with_name("out.parquet"), len(found))
    np.testing.assert_allclose(scores[f"{target.name}_{target.states[0]}"], found, atol=1e-9)


def loop(path, file, with_total=False):
    """Return pyAgrum's best rate on the first cases, with no time for reading or writing."""
    from benchmarks import peers

    model, rates = read_bif(path), []
    network, targets = peers.bayesian_network(model), roots(model)
    rows = [
        {v: model.variables[v].positions[s] for v, s in case.items() if s is not None}
        for case in first_rows(file, LOOPED).to_pylist()
    ]
    # The last cannot give the probability of the evidence.
    for kind in ["LazyPropagation", "ShaferShenoyInference", "VariableElimination"][
        : 3 - with_total
    ]:
        engine = getattr(peers.gum, kind)(network)
        engine.setTargets(set(targets))
        engine.setNumberOfThreads(1)  # Threads slow such small tables down.

        def one(evidence, engine=engine):
            engine.setEvidence(evidence)
            engine.makeInference()
            if with_total:
                engine.evidenceProbability()
            return [engine.posterior(target)[0] for target in targets][0]  # noqa: RUF015

        end = time.perf_counter() + LOOPED_SECONDS
        seconds, found = timed(list, (one(r) for r in rows if time.perf_counter() < end))
        check(file, model.variables[targets[0]], found)
        rates.append(len(found) / seconds)
    return {"rate": max(rates)}


def einsum(path, file):
    """Return the rate of NumPy's einsum on our own schedule, with an axis for the case."""
    import pyarrow.compute as pc

    model = read_bif(path)
    number = {name: index for index, name in enumerate(model.variables)}
    sizes, cases = [len(v.states) for v in model.variables.values()], first_rows(file, BATCHED)
    scopes = [[number[v] for v in t.variables] for t in model.valuations]
    scopes += [[number[name]] for name in cases.column_names]
    shapes = [Shape(frozenset(s), math.prod(sizes[v] for v in s)) for s in scopes]
    problem = Problem(
        sizes, shapes, [frozenset([number[t]]) for t in roots(model)], normalised=True
    )
    schedule = search(problem, lambda found: 1e5 * sum(s.joined for s in found.steps)).schedule

    def batch(rows):
        arrays = [
            t.values.reshape(1, *(sizes[v] for v in s))
            for t, s in zip(model.valuations, scopes, strict=False)
        ]
        for name in rows.column_names:
            states = model.variables[name].states
            codes = pc.index_in(rows[name], pa.array(states)).fill_null(len(states))
            arrays.append(np.vstack([np.eye(len(states)), np.ones(len(states))])[codes])
        done = {s: (arrays[s.valuation], scopes[s.valuation]) for s in schedule.inputs}
        for step in schedule.steps:
            axis = {v: index for index, v in enumerate(step.scope)}
            operands = [
                x for o in step.operands for x in (done[o][0], [..., *map(axis.get, done[o][1])])
            ]
            done[step] = (
                np.einsum(*operands, [..., *map(axis.get, step.domain)], optimize=True),
                list(step.domain),
            )
        shares = [
            done[step][0] / done[step][0].sum(1, keepdims=True) for step in schedule.marginals
        ]
        return np.broadcast_to(shares[0][:, 0], len(rows))

    seconds, found = timed(list, (batch(cases.slice(at, BATCH)) for at in range(0, BATCHED, BATCH)))
    check(file, model.variables[roots(model)[0]], np.concatenate(found))
    return {"rate": BATCHED / seconds}


def prepared(root, file, names, count, blank=0.3):
    for name in names:
        write_cases(read_bif(path := root / "networks" / f"{name}.bif.gz"), file, count, blank)
        yield name, path


def small_networks(root, file):
    header("a million, 30% blank", "ours, cases/s", "pyAgrum", "ratio", "einsum", "ratio", "our MB")
    for name, path in prepared(root, file, ["alarm", "hepar2", "win95pts", "insurance"], CASES):
        we, agrum, numpy = (isolated(work, path, file) for work in (ours, loop, einsum))
        peers = [x for peer in (agrum, numpy) for x in (peer["rate"], we["rate"] / peer["rate"])]
        row(name, we["rate"], *peers, we["peak_mb"])
    geometric_means("ratio")
    for _, path in prepared(root, file, ["alarm"], 10 * CASES):
        we = isolated(ours, path, file)
        row("alarm, ten million", we["rate"], None, None, None, None, we["peak_mb"])


def large_networks(root, file):
    header("20,000, 30% blank", "ours, cases/s", "pyAgrum", "ratio", "our MB")
    names = ["andes", "pathfinder", "pigs", "barley", "munin1", "water"]
    for name, path in prepared(root, file, names, 20_000):
        we, agrum = isolated(ours, path, file), isolated(loop, path, file, True)
        row(name, we["rate"], agrum["rate"], we["rate"] / agrum["rate"], we["peak_mb"])
    geometric_means("ratio")


def complete_cases(root, file):
    header("a million, complete", "ours, s", "no inference, s", "times as long", "our MB")
    for name, path in prepared(
        root, file, ["alarm", "insurance", "hepar2", "hailfinder"], CASES, 0
    ):
        we, bare = (isolated(work, path, file) for work in (ours, without_inference))
        row(name, we["seconds"], bare["seconds"], we["seconds"] / bare["seconds"], we["peak_mb"])
    geometric_means("times as long")


def ten_cases(root, file):
    header("ten, 30% blank", "score, s", "ten marginals, s", "times as long")
    names = sorted(path.name.split(".")[0] for path in root.glob("networks/*.bif.gz"))
    for name, path in prepared(root, file, names, 10):
        we, each = (isolated(work, path, file)["seconds"] for work in (ours, one_by_one))
        row(name, we, each, we / each)
    geometric_means("times as long")


def main():
    if (root := corpus()) is None:
        return
    with tempfile.TemporaryDirectory() as folder:
        for suite in small_networks, large_networks, complete_cases, ten_cases:
            suite(root, Path(folder) / "cases.parquet")
            print()
