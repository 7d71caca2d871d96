"""Learnt edges, against the best of all trees."""

import itertools
import math
import random
import warnings
from collections import Counter
from operator import ne

import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.settings import SETTINGS

NAMES = "ABCDE"


def sample(seed, blank=0.0):
    rng, rows = random.Random(seed), []
    parents = {name: rng.choice(["y", *NAMES[:at]]) for at, name in enumerate(NAMES)}
    for _ in range(150):
        row = {"y": rng.randrange(2)}
        for at, name in enumerate(NAMES):
            row[name] = (row[parents[name]] + rng.choice([0, 0, 0, 1, row["y"]])) % (2 + at % 3)
        rows.append({k: None if rng.random() < blank else f"s{v}" for k, v in row.items()})
    return [row | {"w": rng.randint(1, 4)} for row in rows]


def information(rows, a, b, given):
    cells = math.prod(len({row[name] for row in rows} - {None}) for name in (a, b, *given))
    wanted = min(10 * cells, sum(row["w"] for row in rows))
    rows = [row for row in rows if None not in (row[name] for name in (a, b, *given))]
    trust = min(sum(row["w"] for row in rows) / wanted, 1)

    def entropy(*names):
        seen = Counter()
        for row in rows:
            seen[tuple(row[name] for name in (*names, *given))] += row["w"]
        return -sum(n / seen.total() * math.log(n / seen.total()) for n in seen.values())

    return trust * (entropy(a) + entropy(b) - entropy(a, b) - entropy())


def is_tree(edges, names):
    reached = {names[0]}
    for _ in names:
        reached |= {name for edge in edges if reached & set(edge) for name in edge}
    return reached == set(names)


@pytest.mark.sweep(1)
@pytest.mark.parametrize(("seed", "structure"), list(enumerate(["tree", "tan"] * 2)))
def test_the_tree_is_the_best_of_all(monkeypatch, seed, structure):
    if seed > 1:  # As for large tables.
        monkeypatch.setattr(SETTINGS, "most_stacked_rows", -1)
        monkeypatch.setattr(SETTINGS, "families_per_statement", 4)
    rows = sample(seed, blank=0.1 * (seed > 1))
    given, names = (("y",), NAMES) if structure == "tan" else ((), f"{NAMES}y")
    with bjt.Network() as empty, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no case informs")
        fitted = empty.fit(
            pd.DataFrame(rows).assign(id=[f"n{n}" for n in range(150)]),
            structure=structure,
            target="y",
            ignore=["id"],
            weight="w",
            tolerance=1,
            pseudo_count=1,
        )
    weights = {pair: information(rows, *pair, given) for pair in itertools.combinations(names, 2)}
    trees = (e for e in itertools.combinations(weights, len(names) - 1) if is_tree(e, names))
    best = max(trees, key=lambda edges: sum(map(weights.get, edges)))
    families = [[v for v in held if v not in given] for held in fitted.valuations.values()]
    assert sorted(tuple(sorted(f)) for f in families if len(f) > 1) == sorted(best)
    assert fitted.valuations["y"] == ("y",)
    assert all(set(given) <= set(held) for held in fitted.valuations.values())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("ours", "theirs", "root"), [("tree", "chow-liu", "y"), ("tan", "tan", "A")]
)
def test_the_edges_are_pgmpys(ours, theirs, root):
    from pgmpy.estimators import TreeSearch

    cases = pd.DataFrame(sample(7)).drop(columns="w")
    search = TreeSearch(cases.astype(object), root_node=root, n_jobs=1)
    expected = search.estimate(theirs, "y" if ours == "tan" else None, show_progress=False).edges
    found = bjt.Network().fit(cases, structure=ours, target="y").valuations.values()
    assert {(parent, held[-1]) for held in found for parent in held[:-1]} == set(expected)


def test_naive_bayes_from_the_command_line(cli, write, tmp_path):
    cases = write("c.csv", "id,note,x,Y,z\n1,a,u,p,k\n2,b,u,p,l\n3,c,v,q,l\n")
    words = ["--ignore", "id", "--ignore", "note", "-o", tmp_path / "m.bif"]
    assert "'Y -> x', 'Y -> z'" in cli("fit", cases, "--structure", "naive", "-t", "Y", *words).err
    with bjt.open(tmp_path / "m.bif") as net:
        assert net.valuations == {"x": ("Y", "x"), "Y": ("Y",), "z": ("Y", "z")}
        assert net.marginals(["Y"], {"z": "l"})["Y"]["value"].tolist() == pytest.approx([0.5, 0.5])


def test_a_column_that_tells_nothing_of_other_cases_is_left_out():
    cases = pd.DataFrame({"id": range(30), "x": ["u", "v"] * 15, "empty": None})
    with pytest.warns(bjt.InputWarning, match="left out.*--ignore") as caught:
        assert bjt.Network().fit(cases, structure="tree").valuations == {"x": ("x",)}
    assert ["--bins id=" in str(one.message) for one in caught] == [True, False]


def test_a_nearly_empty_column_is_no_hub():
    rng = random.Random(0)
    rows = [itertools.accumulate((rng.random() < 0.25 for _ in NAMES), ne) for _ in range(2000)]
    cases = pd.DataFrame(rows, columns=list(NAMES)).assign(note=pd.Series(list("uvwxuvwx")))
    fitted = bjt.Network().fit(cases, structure="tree", pseudo_count=1, tolerance=1)
    assert [fitted.valuations[name] for name in NAMES[1:]] == list(itertools.pairwise(NAMES))


def test_one_column_is_a_tree():
    fitted = bjt.Network().fit(pd.DataFrame({"x": ["u", "v"]}), structure="tree")
    assert fitted.valuations == {"x": ("x",)}
