"""Draws beside pyAgrum's generator, and `influence` beside all marginals."""

import json

import bjt_sql as bjt
from benchmarks.harness import corpus, geometric_means, header, isolated, medians, row, timed
from benchmarks.networks import HARD, held, warm_up
from bjt_sql.formats.bif import read_bif

RARE = {"HISTORY": "TRUE", "PAP": "HIGH", "PRESS": "HIGH", "BP": "LOW"}
# Each with the cases that we draw, and those that the peer's time is taken on.
DRAWS = [
    ("alarm", {}, 1_000_000, 1_000_000),
    ("alarm", RARE, 1_000_000, 2_000),
    ("alarm", {}, 1_000, 1_000),
    ("munin", {}, 100_000, 100_000),
]


def our_draws(path, evidence, count):
    warm_up()

    def measure():
        with bjt.open(path) as net:
            seconds, _ = timed(net.sample, count, None, evidence, seed=0)
            return {"seconds": seconds, "probability": net.total(evidence).total}

    return medians(measure)


def their_draws(path, evidence, count):
    """Time pyAgrum's draws until it holds their codes. Ours also become a DataFrame of labels."""
    from benchmarks import peers

    model = read_bif(path)
    network = peers.bayesian_network(model)
    states = {name: model.variables[name].positions[state] for name, state in evidence.items()}

    def measure():
        generator = peers.gum.BNDatabaseGenerator(network)
        seconds, _ = timed(generator.drawSamples, count, *[states] * bool(states))
        assert generator.samplesNbRows() == count
        return {"seconds": seconds}

    return medians(measure)


def our_influence(path, evidence):
    """Time `influence` on the first variable with the fewest states, of at least two."""
    warm_up()

    def measure():
        with bjt.open(path) as net:
            sizes = {v: len(s) for v, s in net.variables.items() if v not in evidence and s[1:]}
            marginals, _ = timed(held, net, evidence)
        with bjt.open(path) as net:
            assert net.variables  # Its tables are loaded before the clock starts, as above.
            seconds, _ = timed(net.influence, min(sizes, key=sizes.get), evidence)
        return {"marginals": marginals, "influence": seconds, "states": min(sizes.values())}

    return medians(measure)


def main():
    if (root := corpus()) is None:
        return
    header("draws", "P(evidence)", "ours, s", "pyAgrum, s", "times faster", "our MB")
    for name, evidence, count, theirs in DRAWS:
        path = root / "networks" / f"{name}.bif.gz"
        we = isolated(our_draws, path, evidence, count)
        they = isolated(their_draws, path, evidence, theirs)["seconds"] * count / theirs
        seconds = we["seconds"]
        row(f"{count:,} of {name}", we["probability"], seconds, they, they / seconds, we["peak_mb"])
    geometric_means("times faster")

    print()
    header("network", "target's states", "observed", "influence, s", "all marginals, s", "ratio")
    for name in ["alarm", *HARD]:
        stem = root / "networks" / name
        evidence = json.loads(stem.with_suffix(".evidence.json").read_text())
        we = isolated(our_influence, stem.with_suffix(".bif.gz"), evidence)
        times = we["influence"], we["marginals"]
        row(name, int(we["states"]), len(evidence), *times, times[0] / times[1])
    geometric_means("ratio")
