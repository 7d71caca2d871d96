"""Scoring a million cases, Parquet to Parquet, beside a pyAgrum loop and batched NumPy einsum."""

import math
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import bjt_sql as bjt
from benchmarks.harness import corpus, header, isolated, row, timed
from benchmarks.networks import warm_up
from benchmarks.sampling import roots, sample
from bjt_sql.io.formats.bif import read_bif
from bjt_sql.planner.problem import Problem, Shape
from bjt_sql.planner.search import search

CASES, LOOPED, BATCHED, BATCH = 1_000_000, 3000, 40_000, 2000


def write_cases(model, file, count):
    first = sample(model, CASES, without=roots(model))
    with pq.ParquetWriter(file, first.schema) as writer:
        for _ in range(count // CASES):
            writer.write_table(first)


def ours(path, file):
    warm_up()
    with bjt.open(path) as net:
        seconds, scored = timed(
            net.score, file, roots(read_bif(path)), output=file.with_name("out.parquet")
        )
    return {"rate": scored.ok / seconds}


def first_rows(file, count):
    return next(pq.ParquetFile(file).iter_batches(count))


def check(file, target, found):
    scores = first_rows(file.with_name("out.parquet"), len(found))
    np.testing.assert_allclose(scores[f"{target.name}_{target.states[0]}"], found, atol=1e-9)


def loop(path, file):
    """On the first rows only, and with no time for reading or writing."""
    from benchmarks import peers

    model, rates = read_bif(path), []
    network, targets = peers.bayesian_network(model), roots(model)
    rows = [
        {v: model.variables[v].positions[s] for v, s in case.items() if s is not None}
        for case in first_rows(file, LOOPED).to_pylist()
    ]
    for kind in "LazyPropagation", "ShaferShenoyInference", "VariableElimination":
        engine = getattr(peers.gum, kind)(network)
        engine.setTargets(set(targets))
        engine.setNumberOfThreads(1)  # Threads slow such small tables down.

        def one(evidence, engine=engine):
            engine.setEvidence(evidence)
            engine.makeInference()
            return [engine.posterior(target)[0] for target in targets][0]  # noqa: RUF015

        seconds, found = timed(list, map(one, rows))
        check(file, model.variables[targets[0]], found)
        rates.append(LOOPED / seconds)
    return {"rate": max(rates)}


def einsum(path, file):
    """Our own pairwise schedule, with an axis for the case."""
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


def main():
    if (root := corpus()) is None:
        return
    header("network", "ours, cases/s", "pyAgrum", "ratio", "einsum", "ratio", "our MB")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "cases.parquet"
        for name in "alarm", "hepar2", "win95pts", "insurance":
            write_cases(read_bif(path := root / "networks" / f"{name}.bif.gz"), file, CASES)
            we, agrum, numpy = (isolated(work, path, file) for work in (ours, loop, einsum))
            peers = [
                x for peer in (agrum, numpy) for x in (peer["rate"], we["rate"] / peer["rate"])
            ]
            row(name, we["rate"], *peers, we["peak_mb"])
        write_cases(read_bif(path := root / "networks" / "alarm.bif.gz"), file, 10 * CASES)
        we = isolated(ours, path, file)
        row("alarm, ten million", we["rate"], None, None, None, None, we["peak_mb"])
