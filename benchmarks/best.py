"""The most probable explanation, beside toulbar2."""

import gzip
import json
import math
import tempfile
import warnings
from pathlib import Path

import bjt_sql as bjt
from benchmarks.harness import (
    TIME_LIMIT,
    corpus,
    geometric_means,
    header,
    isolated,
    medians,
    row,
    timed,
)
from benchmarks.networks import HARD, warm_up
from benchmarks.uai import instances
from bjt_sql.formats.uai import read_uai

# toulbar2 rounds each logarithm to this many decimals.
DIGITS = 7


def ours(path, evidence):
    warm_up()

    def measure():
        with bjt.open(path, memory_limit="2GB") as net:
            seconds, best = timed(net.best, evidence=evidence)
        return {"seconds": seconds, "log": best.log_value}

    return medians(measure)


def theirs(path, evidence):
    """Time toulbar2's search and proof, once it has read the file and the evidence."""
    import pytoulbar2

    model = read_uai(path)

    def measure():
        problem = pytoulbar2.CFN(resolution=DIGITS)
        problem.Read(str(path))
        for name, state in evidence.items():
            problem.Assign(int(name), int(state))
        seconds, (states, *_) = timed(problem.Solve)
        log = 0.0
        for table in model.valuations:
            shape = [len(model.variables[v].states) for v in table.variables]
            log += math.log(table.values.reshape(shape)[*(states[int(v)] for v in table.variables)])
        return {"seconds": seconds, "log": log}

    return medians(measure)


def as_uai(path, evidence, folder):
    """Return the model as an uncompressed UAI file, and the evidence in that file's numbers."""
    plain = Path(folder) / "model.uai"
    if ".uai" in path.suffixes:
        contents = path.read_bytes()
        plain.write_bytes(gzip.decompress(contents) if path.suffix == ".gz" else contents)
        return plain, evidence
    with bjt.open(path) as net, warnings.catch_warnings(action="ignore"):  # That names are lost.
        net.save(plain)
        variables = net.variables
    numbers = {name: str(number) for number, name in enumerate(variables)}
    return plain, {numbers[v]: str(variables[v].index(s)) for v, s in evidence.items()}


def compare(name, path, evidence):
    with tempfile.TemporaryDirectory() as folder:
        we = isolated(ours, path, evidence, seconds=TIME_LIMIT) or {}
        they = isolated(theirs, *as_uai(path, evidence, folder), seconds=TIME_LIMIT) or {}
    if we and they:
        assert -1e-9 < we["log"] - they["log"] < 1e-3, f"{name}: {we} against {they}"
    ratio = we["seconds"] / they["seconds"] if we and they else None
    row(name, we.get("seconds"), they.get("seconds"), ratio)


def main():
    if (root := corpus()) is None:
        return
    header("network", "ours, s", "toulbar2, s", "ratio")
    for name in ["alarm", *HARD]:
        stem = root / "networks" / name
        evidence = json.loads(stem.with_suffix(".evidence.json").read_text())
        compare(name, stem.with_suffix(".bif.gz"), evidence)
    for folder in "uai2014", "uai2014_hard":
        for instance in instances(root, folder):
            compare(*instance)
    geometric_means("ratio")
