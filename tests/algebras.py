"""Each algebra in plain Python, as the oracle for marginals and best configurations."""

import math
import operator
from functools import reduce

import pytest

import bjt_sql as bjt
from tests import networks
from tests.networks import Table, as_dict

BOTTLENECK = bjt.Semiring("bottleneck", "GREATEST(a, b)", "MIN(x)", zero=math.inf, one=-math.inf)
# Its aggregate neither gives NULL for no rows, nor is one call.
LOGARITHMS = bjt.Semiring("logs", "a + b", "LN(COALESCE(SUM(EXP(x)), 0))", zero=-math.inf, one=0)


def log_of_sum(logs):
    total = sum(map(math.exp, logs))
    return math.log(total) if total else -math.inf


# Combination, marginalization, zero, one, and values to draw.
ALGEBRAS = {
    "probability": (operator.mul, sum, 0, 1, [0, 0.5, 1, 2, 3]),
    "sum": (operator.mul, sum, 0, 1, [-2, 0, 1, 2, 3]),
    "max-product": (operator.mul, max, 0, 1, [0, 0.5, 1, 2, 3]),
    "min-sum": (operator.add, min, math.inf, 0, [math.inf, -2, 0, 1, 5]),
    "boolean": (min, max, 0, 1, [0, 1, 1, 1, 1, 1]),
    "possibility": (min, max, 0, 1, [0, 0.25, 0.5, 1, 1]),
    BOTTLENECK: (max, min, math.inf, -math.inf, [math.inf, -2, 0, 1, 5]),
    LOGARITHMS: (operator.add, log_of_sum, -math.inf, 0, [-math.inf, -2, 0, 1, 5]),
}
EACH = pytest.mark.parametrize("algebra", ALGEBRAS, ids=lambda a: getattr(a, "name", a))


def drawn(rng, algebra, tables):
    pool = ALGEBRAS[algebra][4]
    return {
        name: Table(
            t.variables, {k: rng.choice(pool if len(t.rows) > 2 else pool[1:]) for k in t.rows}
        )
        for name, t in tables.items()
    }


def random_case(rng, algebra):
    tables = drawn(rng, algebra, networks.random_tables(rng, most=5))
    states = networks.states_of(tables)
    evidence = networks.random_evidence(rng, states)
    for finding in evidence.values():
        if isinstance(finding, dict):
            finding.update({state: rng.choice(ALGEBRAS[algebra][4][1:]) for state in finding})
    return tables, states, evidence


def enumerated(algebra, tables, evidence, target):
    """Without the configurations whose value is zero."""
    combine, marginalize, zero, one, _ = ALGEBRAS[algebra]
    groups = {}
    for at in networks.configurations(tables):
        factors = [t.rows.get(tuple(at[v] for v in t.variables), zero) for t in tables.values()]
        for variable, finding in evidence.items():
            if isinstance(finding, dict):
                factors.append(finding[at[variable]])
            else:
                factors.append(one if networks.likelihood(finding, at[variable]) else zero)
        groups.setdefault(tuple(at[v] for v in target), []).append(reduce(combine, factors, one))
    return {key: value for key, found in groups.items() if (value := marginalize(found)) != zero}


def without_zeros(algebra, frame):
    return {key: value for key, value in as_dict(frame).items() if value != ALGEBRAS[algebra][2]}


def assert_right(net, algebra, tables, targets, evidence):
    total = enumerated(algebra, tables, evidence, ()).get(())
    if total is None and algebra != "sum":
        with pytest.raises(bjt.ImpossibleEvidence):
            net.marginals(targets, evidence)
        return
    result = net.marginals(targets, evidence)
    assert result.total == pytest.approx(bool(total) if algebra == "boolean" else total or 0)
    for target in targets:
        scale = total if algebra == "probability" else 1
        expected = {k: v / scale for k, v in enumerated(algebra, tables, evidence, target).items()}
        found = {k: float(v) for k, v in without_zeros(algebra, result[target]).items()}
        assert found == pytest.approx(expected)


def assert_best(net, algebra, tables, names, evidence):
    states = networks.states_of(tables)
    chosen = list(states) if names is None else names
    options = enumerated(algebra, tables, evidence, chosen)
    if not options:
        with pytest.raises(bjt.ImpossibleEvidence):
            net.best(names, evidence)
        return
    best, optimum = (
        net.best(names, evidence),
        (min if ALGEBRAS[algebra][1] is min else max)(options.values()),
    )
    assert list(best.configuration) == chosen or names is None
    assert options[tuple(best.configuration[v] for v in chosen)] == pytest.approx(optimum)
    assert float(best.value) == pytest.approx(optimum)
    assert net.best(names, evidence).configuration == best.configuration
