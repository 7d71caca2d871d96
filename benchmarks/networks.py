"""All marginals of Bayesian networks, beside the faster of pyAgrum's two exact engines."""

import gzip
import json
import statistics
import tempfile
from pathlib import Path

import bjt_sql as bjt
from benchmarks.harness import corpus, header, isolated, medians, row, timed
from bjt_sql.io.formats.bif import read_bif

CLINIC = Path(__file__).parent.parent / "datasets" / "chest_clinic"
HARD = ["water", "barley", "mildew", "pigs", "diabetes", "munin", "munin1", "link"]


def warm_up():
    """Imports are not part of any figure."""
    with bjt.open(CLINIC) as net:
        net.marginals()


def other_evidence(net, evidence):
    """As many observations, of which the first has another possible state."""
    first, *rest = evidence
    frame = net.marginals([first], {name: evidence[name] for name in rest})[first]
    return {
        **evidence,
        first: frame[frame[first] != evidence[first]].nlargest(1, "value").iloc[0, 0],
    }


def ours(path, evidence, memory_limit=None):
    warm_up()
    with bjt.open(path, memory_limit=memory_limit) as net:
        other = other_evidence(net, evidence)

    def measure():
        opening, net = timed(bjt.open, path, memory_limit=memory_limit)
        with net:
            first, second = (timed(net.marginals, evidence=one)[0] for one in (evidence, other))
        return {"open": opening, "first": first, "second": second}

    return medians(measure)


def theirs(path, evidence, engine):
    from benchmarks import peers

    model = read_bif(path)
    network = peers.bayesian_network(model)
    work = peers.all_marginals, getattr(peers.gum, engine), network, model, evidence
    return medians(lambda: {"first": timed(*work)[0]})


def their_reading(path):
    import pyagrum

    with tempfile.TemporaryDirectory() as folder:
        (plain := Path(folder) / "n.bif").write_bytes(gzip.decompress(path.read_bytes()))
        return medians(lambda: {"open": timed(pyagrum.loadBN, str(plain))[0]})


def compare(name, path, evidence):
    from benchmarks.peers import MEMORY

    we = isolated(ours, path, evidence)
    engines = ["LazyPropagation", "ShaferShenoyInference"]
    runs = [isolated(theirs, path, evidence, engine, memory=MEMORY) for engine in engines]
    they = min(filter(None, runs), key=lambda run: run["first"])
    ratios = we["first"] / they["first"], we["second"] / they["first"]
    row(name, we["first"], they["first"], *ratios, we["peak_mb"], they["peak_mb"])
    return we, ratios[0]


def main():
    root = corpus()
    header("network", "ours, s", "pyAgrum, s", "ratio", "second query", "our MB", "their MB")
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
    mean = statistics.geometric_mean(found[name][1] for name in HARD)
    print(f"\nGeometric mean of the ratios from water on: {mean:.2f}")
    we, they = found["munin"][0]["open"], isolated(their_reading, inputs("munin")[0])["open"]
    print(f"Opening munin: {we:.3f} s against {they:.3f} s, a ratio of {we / they:.2f}")
    limited = isolated(ours, *inputs("munin1"), "500MB")
    print(f"munin1 under 500MB: {limited['first']:.1f} s, peak {limited['peak_mb']:.0f} MB")
