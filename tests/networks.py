"""Small networks, and enumeration as the oracle for them."""

import itertools
import math
import random
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import duckdb
import pyarrow as pa
import pytest

import bjt_sql as bjt

ROOT = Path(__file__).parent.parent
DATASETS = ROOT / "datasets"

# P(a0) = 0.3, P(b1 | a0) = 0.9, P(b1 | a1) = 0.2.
N_BIF = """network n { }
variable A { type discrete [ 2 ] { a0, a1 }; }
variable B { type discrete [ 2 ] { b0, b1 }; }
probability ( A ) { table 0.3, 0.7; }
probability ( B | A ) {
  (a0) 0.1, 0.9;
  (a1) 0.8, 0.2;
}
"""


@dataclass
class Table:
    variables: tuple
    rows: dict

    def arrow(self):
        columns = [[key[at] for key in self.rows] for at in range(len(self.variables))]
        values = pa.array(list(self.rows.values()), pa.float64())
        return pa.table([*columns, values], names=[*self.variables, "p"])


def network_of(tables, **options):
    net = bjt.Network(**options)
    for name, table in tables.items():
        net.add(name, table.arrow())
    return net


def states_of(tables):
    states = {}
    for table in tables.values():
        for key in table.rows:
            for variable, state in zip(table.variables, key, strict=True):
                states.setdefault(variable, set()).add(state)
    return {variable: sorted(found) for variable, found in states.items()}


def random_table(rng, sizes, variables, *, conditional=False, zeros=0.2):
    """With every row present, so that its states are known whatever is zero."""
    rows = {}
    *parents, child = [[f"s{i}" for i in range(sizes[v])] for v in variables] or [[None]]
    for given in itertools.product(*parents):
        weights = [0 if rng.random() < zeros else rng.uniform(0.1, 5) for _ in child]
        if conditional or not variables:
            weights[rng.randrange(len(child))] += 1
        total = sum(weights) if conditional else 1
        for state, weight in zip(child, weights, strict=True):
            rows[(*given, state)[: len(variables)]] = weight / total
    return Table(tuple(variables), rows)


def random_tables(rng, most=7):
    """A Bayesian network, a Markov network or a mixture, perhaps in parts and with constants."""
    names = [f"V{i}" for i in range(rng.randint(1, most))]
    sizes = {name: rng.choice([1, 2, 2, 2, 3, 3]) for name in names}
    kind, tables = rng.choice(["bayesian", "markov", "mixed"]), {}
    if kind != "markov":
        for index, name in enumerate(names):
            pool = names[:index] if kind == "bayesian" else [n for n in names if n != name]
            parents = rng.sample(pool, rng.randint(0, min(3, len(pool))))
            if kind == "bayesian" or rng.random() < 0.8:
                tables[name] = random_table(rng, sizes, [*parents, name], conditional=True)
    if kind != "bayesian":
        for index in range(rng.randint(1, 8 if kind == "markov" else 2)):
            scope = rng.sample(names, rng.randint(0, min(3, len(names))))
            tables[f"f{index}"] = random_table(rng, sizes, scope, zeros=0.1)
    return tables


def random_evidence(rng, states):
    evidence = {}
    for variable in rng.sample(list(states), rng.randint(0, min(3, len(states)))):
        known = states[variable]
        evidence[variable] = rng.choice(
            [
                rng.choice(known),
                rng.sample(known, rng.randint(1, len(known))),
                {state: rng.choice([0.25, 0.5, 3]) for state in known},
            ]
        )
    return evidence


def random_targets(rng, states):
    names = list(states)
    if not names or rng.random() < 0.4:
        return [(name,) for name in names]
    return [tuple(rng.sample(names, rng.randint(1, min(3, len(names))))) for _ in range(3)]


def likelihood(finding, state):
    if isinstance(finding, dict):
        return finding.get(state, 0)
    return int(state in finding if isinstance(finding, list) else state == finding)


def configurations(tables):
    states = states_of(tables)
    for values in itertools.product(*states.values()):
        yield dict(zip(states, values, strict=True))


def joint(tables, evidence):
    """Each configuration that is not zero, with its exact value."""
    for at in configurations(tables):
        factors = [t.rows.get(tuple(at[v] for v in t.variables), 0) for t in tables.values()]
        factors += [likelihood(finding, at[v]) for v, finding in evidence.items()]
        if all(factors):
            yield at, math.prod(map(Fraction, factors), start=Fraction(1))


def log(fraction):
    return math.log(fraction.numerator) - math.log(fraction.denominator)


def enumerate_marginals(tables, targets, evidence):
    """The marginals and the log total, or None if the evidence is impossible."""
    rows = list(joint(tables, evidence))
    if not rows:
        return None
    total, marginals = sum(value for _, value in rows), {}
    for target in targets:
        sums = {}
        for at, value in rows:
            key = tuple(at[variable] for variable in target)
            sums[key] = sums.get(key, 0) + value
        marginals[target] = {key: float(value / total) for key, value in sums.items()}
    return marginals, log(total)


def as_dict(frame):
    return {tuple(row[:-1]): row[-1] for row in frame.itertuples(index=False, name=None)}


def values(result, target):
    return result[target].iloc[:, -1].tolist()


def assert_matches_enumeration(net, tables, targets, evidence, **options):
    expected = enumerate_marginals(tables, targets, evidence)
    if expected is None:
        with pytest.raises(bjt.ImpossibleEvidence):
            net.marginals(targets, evidence, **options)
        return None
    result = net.marginals(targets, evidence, **options)
    assert result.log_total == pytest.approx(expected[1], rel=1e-12, abs=1e-11)
    for target, marginal in expected[0].items():
        found = as_dict(result[target])
        assert found == pytest.approx(dict.fromkeys(found, 0) | marginal, rel=1e-10, abs=1e-300)
    return result


def run_script(script, store):
    """What a plan's script lists, when a bare DuckDB runs it."""
    with duckdb.connect(str(store), read_only=True) as connection:
        return {(v, s): value for v, s, value in connection.execute(script).fetchall()}


def listed(result):
    """A result in the shape in which a script lists it."""
    return {
        (target if isinstance(target, str) else ",".join(target), ",".join(map(str, key))): value
        for target in result
        for key, value in as_dict(result[target]).items()
    }


def uai_text(sizes, tables):
    """A Markov network from pairs of a scope and its flat values."""
    lines = ["MARKOV", len(sizes), " ".join(map(str, sizes)), len(tables)]
    lines += [" ".join(map(str, [len(scope), *scope])) for scope, _ in tables]
    lines += [" ".join(map(str, [len(cells), *cells])) for _, cells in tables]
    return "\n".join(map(str, lines)) + "\n"


def grid_text(side, cells):
    edges = [(v, v + 1) for v in range(side * side) if (v + 1) % side]
    edges += [(v, v + side) for v in range(side * (side - 1))]
    return uai_text([2] * side * side, [(edge, cells) for edge in edges])


def chain_tables():
    sizes = dict.fromkeys("ABCD", 3)
    return {s: random_table(random.Random(0), sizes, list(s)) for s in ["AB", "BC", "CD"]}


def tree_text(sizes, parents, seed=0):
    """A Bayesian network in which each variable has at most one parent. States are s0, s1, ..."""
    rng, lines = random.Random(seed), ["network tree {}"]

    def row(name):
        weights = [rng.uniform(0.1, 1) for _ in range(sizes[name])]
        total = sum(weights)
        return ", ".join(repr(weight / total) for weight in weights)

    for name, size in sizes.items():
        states = ", ".join(f"s{at}" for at in range(size))
        lines.append(f"variable {name} {{ type discrete [{size}] {{ {states} }}; }}")
    for name in sizes:
        if (parent := parents.get(name)) is None:
            lines.append(f"probability ({name}) {{ table {row(name)}; }}")
        else:
            rows = " ".join(f"(s{at}) {row(name)};" for at in range(sizes[parent]))
            lines.append(f"probability ({name} | {parent}) {{ {rows} }}")
    return "\n".join(lines)


def chain_text(steps):
    """A hidden Markov model, with h0, h1, ... hidden and o0, o1, ... observed."""
    sizes = {f"{kind}{n}": size for kind, size in (("h", 2), ("o", 3)) for n in range(steps)}
    parents = {f"h{n + 1}": f"h{n}" for n in range(steps)}
    return tree_text(sizes, parents | {f"o{n}": f"h{n}" for n in range(steps)})


def naive_bayes_text(classes, features):
    """With the class y, and the features o0, o1, ..."""
    names = [f"o{n}" for n in range(features)]
    return tree_text({"y": classes} | dict.fromkeys(names, 3), dict.fromkeys(names, "y"))


def random_cases(net, names, count, blank=0.3, seed=0):
    rng, states = random.Random(seed), net.variables
    columns = {
        name: [None if rng.random() < blank else rng.choice(states[name]) for _ in range(count)]
        for name in names
    }
    return pa.table({name: pa.array(cells, pa.string()) for name, cells in columns.items()})
