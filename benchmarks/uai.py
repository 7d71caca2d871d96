"""The UAI 2014 instances under a limit of 2GB, beside pyAgrum with 12 GB and 30 seconds."""

import bjt_sql as bjt
from benchmarks.harness import corpus, header, isolated, medians, row, timed
from benchmarks.networks import warm_up
from bjt_sql.io.formats.uai import read_uai, read_uai_evidence


def ours(path, evidence):
    warm_up()

    def measure():
        with bjt.open(path, memory_limit="2GB") as net:
            seconds, result = timed(net.marginals, evidence=evidence)
        words = iter(path.with_suffix(".uai.MAR").read_text().split()[2:])
        error = 0.0
        for variable in result:
            published = [float(next(words)) for _ in range(int(next(words)))]
            error = max(error, (result[variable]["value"] - published).abs().max())
        assert error < 1e-6, f"{path.name} is off by {error}"
        return {"seconds": seconds}

    return medians(measure)


def theirs(path, evidence):
    from benchmarks import peers

    model = read_uai(path)
    work = peers.gum.ShaferShenoyMRFInference, peers.markov_network(model), model, evidence
    return medians(lambda: {"seconds": timed(peers.all_marginals, *work)[0]})


def main():
    from benchmarks.peers import MEMORY

    if (root := corpus()) is None:
        return
    header("instance", "ours, s", "pyAgrum, s", "ratio", "our MB")
    both = []
    for path in sorted((root / "uai2014").glob("*.uai")):
        evidence = read_uai_evidence(path.with_suffix(".uai.evid"))
        we = isolated(ours, path, evidence)
        they = isolated(theirs, path, evidence, seconds=30, memory=MEMORY)
        seconds = they and they["seconds"]
        row(path.stem, we["seconds"], seconds, they and we["seconds"] / seconds, we["peak_mb"])
        both += [(we["seconds"], seconds)] if they else []
    we, they = map(sum, zip(*both, strict=True))
    row(f"the {len(both)} that both answer", we, they, we / they, None)
