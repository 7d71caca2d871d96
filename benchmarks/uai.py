"""The UAI 2014 instances under a limit of 2GB, beside pyAgrum with 12 GB."""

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
from benchmarks.networks import held, their_runs, warm_up
from bjt_sql.formats.uai import read_uai, read_uai_evidence


def instances(root, folder):
    """Yield each of a folder's instances, with its name and its evidence."""
    for published in sorted((root / folder).glob("*.uai.MAR")):
        plain = published.with_suffix("")
        path = plain if plain.exists() else published.with_suffix(".gz")
        yield plain.stem, path, read_uai_evidence(published.with_suffix(".evid"))


def ours(name, path, evidence):
    warm_up()

    def measure():
        with bjt.open(path, memory_limit="2GB") as net:
            seconds, frames = timed(held, net, evidence)
        words = iter(path.with_name(f"{name}.uai.MAR").read_text().split()[2:])
        error = 0.0
        for frame in frames.values():
            published = [float(next(words)) for _ in range(int(next(words)))]
            error = max(error, (frame["value"] - published).abs().max())
        assert error < 1e-6, f"{name} is off by {error}"
        return {"first": seconds}

    return medians(measure)


def theirs(path, evidence, threads):
    from benchmarks import peers

    model = read_uai(path)
    engine, network = peers.gum.ShaferShenoyMRFInference, peers.markov_network(model)
    work = peers.first_query, engine, threads, network, model, evidence
    return medians(lambda: {"first": timed(*work)[0]})


def main():
    if (root := corpus()) is None:
        return
    for folder in "uai2014", "uai2014_hard":
        header("instance", "ours, s", "pyAgrum, s", "ratio", "our MB")
        for name, path, evidence in instances(root, folder):
            we = isolated(ours, name, path, evidence, seconds=TIME_LIMIT) or {}
            they = min(
                (run["first"] for run in their_runs(theirs, path, evidence, seconds=TIME_LIMIT)),
                default=None,
            )
            ratio = we["first"] / they if we and they else None
            row(name, we.get("first"), they, ratio, we.get("peak_mb"))
        geometric_means("ratio")
        print()
