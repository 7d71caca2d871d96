"""The most probable explanation beside all marginals, and a long chain of belief functions."""

import json

import pandas as pd

import bjt_sql as bjt
from benchmarks.harness import corpus, header, isolated, medians, row, timed
from benchmarks.networks import HARD, warm_up


def both(stem):
    warm_up()
    evidence = json.loads(stem.with_suffix(".evidence.json").read_text())

    def first(call):
        with bjt.open(stem.with_suffix(".bif.gz")) as net:
            return timed(getattr(net, call), evidence=evidence)[0]

    return medians(lambda: {call: first(call) for call in ("best", "marginals")})


def belief_chain(length):
    warm_up()
    sets = [("aa bb cc", 0.6), ("ab ac bc cc", 0.3), ("aa ab ac ba bb bc ca cb cc", 0.1)]
    rows = [(*pair, n, mass) for n, (pairs, mass) in enumerate(sets) for pair in pairs.split()]
    with bjt.Network(algebra="belief") as net:
        for link in range(length):
            net.add(
                str(link), pd.DataFrame(rows, columns=[f"X{link}", f"X{link + 1}", "focal", "p"])
            )
        last, every = (timed(net.marginals, t, {"X0": "a"})[0] for t in ([f"X{length}"], None))
    return {"last": last, "every": every}


def main():
    if root := corpus():
        header("network", "best, s", "all marginals, s", "ratio")
        for name in ["alarm", *HARD]:
            found = isolated(both, root / "networks" / name)
            row(name, found["best"], found["marginals"], found["best"] / found["marginals"])
    found = isolated(belief_chain, 200)
    print(
        f"\nA chain of 200 belief valuations: {found['last']:.1f} s for the last marginal, ", end=""
    )
    print(f"{found['every']:.1f} s for all")
