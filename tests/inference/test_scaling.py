"""Values beyond the range of a double: right, and in extended range only where they need it."""

import math
import random

import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.inference.columnar import rescaling
from bjt_sql.inference.packed import jobs
from bjt_sql.model.questions import Question
from bjt_sql.settings import SETTINGS
from bjt_sql.tasks.marginals import marginals
from tests import networks
from tests.inference import passes
from tests.networks import Table, grid_text, network_of, values


def wide_tables(rng):
    sizes, tables = dict.fromkeys("ABCKL", 3), {}
    for scope in "AKL", "KLB", "BC", "CA":
        rows = networks.random_table(rng, sizes, list(scope), zeros=0.1).rows
        tables[scope] = Table(tuple(scope), {k: 10.0 ** rng.uniform(-320, 305) for k in rows})
    return tables


@pytest.mark.sweep(1)
@pytest.mark.parametrize("seed", range(6))
def test_bands_of_magnitude_in_a_large_step(monkeypatch, seed):
    passes.apply(monkeypatch, passes.ALONE, *([passes.ALWAYS_PIVOT] if seed % 2 else []))
    cut, tables = passes.outcomes(monkeypatch, jobs, "bands_for"), wide_tables(random.Random(seed))
    with network_of(tables) as net:
        networks.assert_matches_enumeration(net, tables, [("A", "B"), ("K",), ("C",)], {})
        best = net.best()
    assert any(one.width for bands in cut for one in bands)

    def log(at):
        cells = [t.rows.get(tuple(at[v] for v in t.variables)) for t in tables.values()]
        return sum(map(math.log, cells)) if all(cells) else -math.inf

    optimum = max(map(log, networks.configurations(tables)))
    assert [best.log_value, log(best.configuration)] == pytest.approx([optimum] * 2, abs=1e-9)


@pytest.mark.sweep(1)
@pytest.mark.parametrize("seed", range(3))
def test_the_papers_form_rescales_only_the_steps_that_fit(monkeypatch, seed):
    monkeypatch.setattr(SETTINGS, "least_rescaled_products", 0)
    shifts = passes.outcomes(monkeypatch, rescaling, "exponent_shifts")
    tables = wide_tables(random.Random(seed))
    tables |= {
        s: networks.random_table(random.Random(0), dict.fromkeys(s, 3), s) for s in ("AX", "XY")
    }
    with network_of(tables) as net, net._backend(in_place=True) as backend:
        net.marginals = lambda *asked: bjt.Marginals(marginals(backend, Question(*asked)))
        networks.assert_matches_enumeration(net, tables, [("Y",), ("K",), ("C",)], {})
    assert any(shifts) and None in shifts


@pytest.mark.parametrize("factor", [1e-250, 1e250])
def test_large_or_small_weights_stay_on_plain_doubles(monkeypatch, write, factor):
    passes.apply(monkeypatch, passes.ALONE)
    with bjt.open(write("plain.uai", grid_text(3, [1, 2, 3, 4]))) as net:
        expected = net.marginals()
    done = passes.statements(monkeypatch)
    with bjt.open(write("far.uai", grid_text(3, [factor * v for v in (1, 2, 3, 4)]))) as net:
        found = net.marginals()
    assert done and not any(map(passes.is_extended, done))
    assert found.log_total == pytest.approx(expected.log_total + 12 * math.log(factor), abs=1e-9)
    for name in expected:
        assert values(found, name) == pytest.approx(values(expected, name), rel=1e-12)


def test_extended_range_ends_with_the_tables_that_needed_it(monkeypatch):
    done = passes.statements(monkeypatch)
    with bjt.Network() as net:
        for name, weights in enumerate([[1e-300, 1e300]] * 2 + [[1e300, 1e-300]] * 2 + [[1, 3]]):
            net.add(str(name), pd.DataFrame({"X": ["a", "b"], "p": weights}))
        assert values(net.marginals(), "X") == pytest.approx([0.25, 0.75], rel=1e-12)
        assert any(map(passes.is_extended, done))
        done.clear()
        for name in "0123":
            net.replace(name, pd.DataFrame({"X": ["a", "b"], "p": [1, 2]}))
        assert values(net.marginals(), "X") == pytest.approx([1 / 49, 48 / 49], rel=1e-12)
    assert done and not any(map(passes.is_extended, done))
