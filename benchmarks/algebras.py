"""A long chain of belief functions."""

import pandas as pd

import bjt_sql as bjt
from benchmarks.harness import isolated, timed
from benchmarks.networks import warm_up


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
    found = isolated(belief_chain, 200)
    print(
        f"A chain of 200 belief valuations: {found['last']:.1f} s for the last marginal, ", end=""
    )
    print(f"{found['every']:.1f} s for all")
