"""Learning alarm's tables from a CSV file, beside pyAgrum, and its edges, beside pgmpy."""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import bjt_sql as bjt
from benchmarks.harness import corpus, geometric_means, header, isolated, row, timed
from benchmarks.networks import warm_up
from benchmarks.sampling import sample
from bjt_sql.formats.bif import read_bif

# pyAgrum takes minutes for this many, and its time grows with the cases.
MOST_FOR_THEIR_EM = 5000


def compare(path, count, blank):
    import pyagrum as gum

    from benchmarks.peers import labelled_network

    warm_up()
    model = read_bif(path)
    with tempfile.TemporaryDirectory() as folder, bjt.open(path) as net:
        file = Path(folder) / "cases.csv"
        sample(model, count, blank=blank).to_pandas().to_csv(file, index=False, na_rep="?")
        ours, fitted = timed(net.fit, file, pseudo_count=1)
        if blank and count > MOST_FOR_THEIR_EM:
            return {"ours": ours}
        fitted.save(Path(folder) / "fitted.bif")

        def learn(template):
            learner = gum.BNLearner(str(file), template, ["?"])
            learner.useSmoothingPrior(1)
            if blank:
                learner.useEMWithRateCriterion(1e-6)
            return learner.learnParameters(template.dag())

        theirs, learnt = timed(learn, labelled_network(model))
        gap = 0.0
        for table in read_bif(Path(folder) / "fitted.bif").valuations:
            cells = learnt.cpt(table.name).reorganize(list(table.variables[::-1])).toarray()
            gap = max(gap, np.abs(cells.ravel() - table.values).max())
    return {"ours": ours, "theirs": theirs, "gap": float(gap)}


def compare_edges(path, count, structure):
    """Print a row for learning edges beside pgmpy. Only our time includes the tables."""
    from pgmpy.estimators import TreeSearch

    warm_up()
    cases = sample(read_bif(path), count, blank=0).to_pandas().astype("category")
    target, is_tan = "HR", structure == "tan"
    with bjt.Network() as empty, warnings.catch_warnings(action="ignore"):
        ours, fitted = timed(empty.fit, cases, structure=structure, target=target)
        codes = cases.apply(lambda column: column.cat.codes)
        search = TreeSearch(codes, root_node=cases.columns[0] if is_tan else target)
        arguments = ("tan", target) if is_tan else ("chow-liu",)
        theirs, graph = timed(search.estimate, *arguments, show_progress=False)
    edges = {(parent, held[-1]) for held in fitted.valuations.values() for parent in held[:-1]}
    return {"ours": ours, "theirs": theirs, "others": len(edges ^ set(graph.edges))}


def main():
    if (root := corpus()) is None:
        return
    header("cases", "ours, s", "pyAgrum, s", "ratio", "largest difference in a cell")
    for count, blank in (1_000_000, 0), (5000, 0.1), (100_000, 0.1):
        found = isolated(compare, root / "networks" / "alarm.bif.gz", count, blank)
        name = f"{count:,}, " + (f"{blank:.0%} blank (EM)" if blank else "complete")
        ratio = found["ours"] / found["theirs"] if "theirs" in found else None
        row(name, found["ours"], found.get("theirs"), ratio, found.get("gap"))
    geometric_means("ratio")
    print()
    header("edges from 100,000 cases", "ours, s", "pgmpy, s", "ratio", "edges that differ")
    for structure in "tree", "tan":
        found = isolated(compare_edges, root / "networks" / "alarm.bif.gz", 100_000, structure)
        ours, theirs = found["ours"], found["theirs"]
        row(structure, ours, theirs, ours / theirs, found["others"])
    geometric_means("ratio")
