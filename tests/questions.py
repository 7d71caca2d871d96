"""Oracles for interventions, conditional tables, draws and information, by enumeration."""

import math
from collections import Counter

import pytest

from tests import networks
from tests.networks import Table, as_dict

# About once in three million, a right sampler would lie this many deviations out.
LIMIT = 5


def bayesian_tables(rng, count=6):
    """Each table is named after its child, which is not always its last variable."""
    sizes = {f"V{number}": rng.choice([2, 2, 3]) for number in range(count)}
    tables = {}
    for number, name in enumerate(sizes):
        parents = rng.sample(list(sizes)[:number], min(number, rng.randint(1, 2)))
        table = networks.random_table(rng, sizes, [*parents, name], conditional=True)
        step = rng.choice([1, -1])
        tables[name] = Table(table.variables[::step], {k[::step]: v for k, v in table.rows.items()})
    return tables


def mutilated(tables, do):
    return tables | {name: Table((name,), {(state,): 1}) for name, state in do.items()}


def distribution(tables, names, evidence):
    """None if the evidence is impossible."""
    found = networks.enumerate_marginals(tables, [tuple(names)], evidence)
    return found and found[0][tuple(names)]


def assert_conditional(frame, tables, target, given, evidence):
    joint, sums = Counter(), Counter()
    for at, value in networks.joint(tables, evidence):
        joint[tuple(at[name] for name in (*given, *target))] += value
        sums[tuple(at[name] for name in given)] += value
    expected = {key: float(value / sums[key[: len(given)]]) for key, value in joint.items()}
    assert list(frame.columns) == [*given, *target, "value"]
    assert as_dict(frame) == pytest.approx(expected, rel=1e-10)


def misfit(frame, expected):
    """Pearson's statistic in standard deviations, as Wilson and Hilferty put it."""
    counts = Counter(frame.itertuples(index=False, name=None))
    if not counts.keys() <= expected.keys():
        return math.inf
    cells, rare = [], [0, 0.0]
    for key, probability in sorted(expected.items(), key=lambda item: item[1]):
        rare = [rare[0] + counts[key], rare[1] + probability * len(frame)]
        if rare[1] >= 10:
            cells, rare = [*cells, rare], [0, 0.0]
    if (freedom := len(cells) - 1) < 1:
        return 0.0
    statistic = sum((seen - mean) ** 2 / mean for seen, mean in cells)
    return ((statistic / freedom) ** (1 / 3) - 1 + 2 / 9 / freedom) / math.sqrt(2 / 9 / freedom)


def information(tables, target, evidence):
    """For each variable, whether it is observed, and its bits."""
    now, found = distribution(tables, [target], evidence), {}
    for name in networks.states_of(tables):
        if name in evidence:
            others = {other: state for other, state in evidence.items() if other != name}
            without = distribution(tables, [target], others)
            found[name] = True, sum(p * math.log2(p / without[t]) for t, p in now.items())
        elif name != target:
            own, both = (
                distribution(tables, names, evidence) for names in ([name], [target, name])
            )
            terms = (p * math.log2(p / now[t,] / own[v,]) for (t, v), p in both.items())
            found[name] = False, sum(terms)
    return found


def assert_information(net, tables, target, evidence):
    frame, expected = net.influence(target, evidence), information(tables, target, evidence)
    assert list(frame.columns) == ["variable", "observed", "information"]
    assert frame["information"].is_monotonic_decreasing and len(frame) == len(expected)
    for name, observed, bits in frame.itertuples(index=False):
        assert (observed, bits) == (expected[name][0], pytest.approx(expected[name][1], abs=1e-12))
