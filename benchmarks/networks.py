"""All marginals of Bayesian networks, beside the faster of pyAgrum's two exact engines."""

import gzip
import json
import os
import tempfile
from pathlib import Path

import bjt_sql as bjt
from benchmarks.harness import (
    corpus,
    geometric_means,
    header,
    isolated,
    medians,
    row,
    timed,
)
from bjt_sql.formats.bif import read_bif

CLINIC = Path(__file__).parent.parent / "datasets" / "chest_clinic"
HARD = ["water", "barley", "mildew", "pigs", "diabetes", "munin", "munin1", "link"]


def held(net, evidence=None):
    """Compute all marginals, as far as the DataFrames that the user holds."""
    return dict(net.marginals(evidence=evidence))


def warm_up():
    """Answer a small query, so that imports are part of no figure."""
    with bjt.open(CLINIC) as net:
        held(net)


def changed_evidence(path, evidence):
    """Return the evidence with another possible state for its first observation."""
    first, *rest = evidence
    with bjt.open(path) as net:
        frame = net.marginals([first], {name: evidence[name] for name in rest})[first]
    return {first: frame[frame[first] != evidence[first]].nlargest(1, "value").iloc[0, 0]}


def ours(path, evidence, changed, memory_limit=None):
    warm_up()

    def measure():
        opening, net = timed(bjt.open, path, memory_limit=memory_limit)
        with net:
            first, second = (timed(held, net, one)[0] for one in (evidence, evidence | changed))
        return {"open": opening, "first": first, "second": second}

    return medians(measure)


def theirs(path, evidence, changed, engine, threads):
    from benchmarks import peers

    model = read_bif(path)
    network, kind = peers.bayesian_network(model), getattr(peers.gum, engine)

    def measure():
        first, inference = timed(peers.first_query, kind, threads, network, model, evidence)
        second, _ = timed(peers.second_query, inference, network, model, changed)
        return {"first": first, "second": second}

    return medians(measure)


def their_runs(work, *arguments, seconds=600):
    """Run pyAgrum on every core and, if that is quick, on one: threads slow small tables down."""
    from benchmarks.peers import MEMORY

    for threads in dict.fromkeys([os.cpu_count(), 1]):
        run = isolated(work, *arguments, threads, seconds=seconds, memory=MEMORY)
        yield from [run] if run else []
        if run is None or run["first"] > 3:
            return


def their_reading(path):
    import pyagrum

    with tempfile.TemporaryDirectory() as folder:
        (plain := Path(folder) / "n.bif").write_bytes(gzip.decompress(path.read_bytes()))
        return medians(lambda: {"open": timed(pyagrum.loadBN, str(plain))[0]})


def compare(name, path, evidence):
    asked = path, evidence, changed_evidence(path, evidence)
    we = isolated(ours, *asked)
    engines = ["LazyPropagation", "ShaferShenoyInference"]
    runs = [run for engine in engines for run in their_runs(theirs, *asked, engine)]
    they = min(runs, key=lambda run: run["first"])
    first, second = we["first"] / they["first"], we["second"] / min(r["second"] for r in runs)
    row(
        name,
        we["first"],
        they["first"],
        first,
        we["second"],
        second,
        we["peak_mb"],
        they["peak_mb"],
    )
    return we


def main():
    root = corpus()
    header(
        "network",
        "ours, s",
        "pyAgrum, s",
        "ratio",
        "second query, s",
        "its ratio",
        "our MB",
        "their MB",
    )
    with tempfile.TemporaryDirectory() as folder, bjt.open(CLINIC) as net:
        net.save(path := Path(folder) / "clinic.bif")
        compare("chest clinic", path, {"xray": "abnormal"})
    if root is None:
        return

    def inputs(name):
        stem = root / "networks" / name
        return stem.with_suffix(".bif.gz"), json.loads(
            stem.with_suffix(".evidence.json").read_text()
        )

    found = {name: compare(name, *inputs(name)) for name in ["alarm", *HARD]}
    geometric_means("ratio", "its ratio", label="geometric mean from water on", skip=2)
    we, they = found["munin"]["open"], isolated(their_reading, inputs("munin")[0])["open"]
    print(f"\nOpening munin: {we:.3f} s against {they:.3f} s, a ratio of {we / they:.2f}")
    limited = isolated(ours, *inputs("munin1"), {}, "500MB")
    print(f"munin1 under 500MB: {limited['first']:.1f} s, peak {limited['peak_mb']:.0f} MB")
