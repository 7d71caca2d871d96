"""An open network reuses what is still valid, and nothing else."""

import random

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.settings import SETTINGS
from tests import networks
from tests.inference import passes
from tests.networks import uai_text, values


@pytest.mark.sweep(1)
@pytest.mark.parametrize("seed", range(16))
def test_random_changes_and_queries(monkeypatch, seed):
    rng = random.Random(seed)
    monkeypatch.setattr(SETTINGS, "large_step_rows", rng.choice([6, 1000]))
    monkeypatch.setattr(SETTINGS, "most_cached_bytes", rng.choice([0, 300_000, 1 << 30, 1 << 30]))
    monkeypatch.setattr(SETTINGS, "always_drop_impossible_states", bool(seed % 2))
    tables, evidence = networks.random_tables(rng, most=6), {}
    with networks.network_of(tables) as net:
        for turn in range(12):
            name = rng.choice(list(tables))
            sizes = {f"V{i}": rng.randint(2, 3) for i in range(7)}
            change = rng.choice(["replace", "add", "remove", "refresh", *["observe"] * 4])
            if change == "replace":
                scope = tables[name].variables
                tables[name] = networks.random_table(rng, sizes, scope, conditional=turn % 2)
                net.replace(name, tables[name].arrow())
            elif change == "add":
                tables[f"new{turn}"] = networks.random_table(rng, sizes, rng.sample(list(sizes), 2))
                net.add(f"new{turn}", tables[f"new{turn}"].arrow())
            elif change == "remove" and len(tables) > 1:
                del tables[name]
                net.remove(name)
            elif change == "refresh":
                net.refresh(name)
            states = networks.states_of(tables)
            if change == "observe":
                evidence = dict(
                    list((networks.random_evidence(rng, states) | evidence).items())[:2]
                )
            elif change != "refresh":
                evidence = {}
            targets = networks.random_targets(rng, states)
            networks.assert_matches_enumeration(net, tables, targets, evidence)


@pytest.fixture
def chain(write):
    tables = [([i, i + 1], [1, 2, 3, 4 + i]) for i in range(60)]
    with bjt.open(write("chain.uai", uai_text([2] * 61, tables))) as net:
        yield net


def test_the_same_query_computes_nothing(chain):
    first, second = (chain.marginals(evidence={"0": "1"}) for _ in range(2))
    assert (first.reused, second.computed, second.reused) == (0, 0, first.computed)


@pytest.mark.parametrize("later", [{"0": "0"}, {}, {"0": "1", "1": "0"}, {"0": {"0": 1, "1": 2}}])
def test_messages_towards_a_change_of_evidence_are_reused(chain, later):
    chain.marginals(evidence={"0": "1"})
    # One message crosses each of the 60 tables' edges towards the change.
    assert chain.marginals(evidence=later).reused >= 52


def test_only_the_path_from_a_replaced_table_is_recomputed(write):
    tables = [([0, i], [1, 2, 3, i]) for i in range(1, 65)]
    with bjt.open(write("star.uai", uai_text([2] * 65, tables))) as net:
        net.total()
        net.replace("table_9", pd.DataFrame({"0": [0, 0, 1, 1], "10": [0, 1, 0, 1], "p": 1.5}))
        assert net.marginals([]).computed == 1 + 6
        net.refresh("table_3")
        assert net.marginals([]).computed == 1 + 6


def test_a_tree_for_few_tables_is_not_kept_for_many(monkeypatch, write):
    done = passes.statements(monkeypatch)
    tables = [([0], [0.5, 0.5]), *(([0, v], [0.25, 0.75, 0.5, 0.5]) for v in range(1, 201))]
    with bjt.open(write("star.uai", uai_text([2] * 201, tables))) as net:
        net.marginals(["1"])
        net.marginals(evidence={str(v): {"0": 1, "1": 2} for v in range(1, 201)})
    assert sum(len(one.work.rounds) for one in done) < 40


@pytest.mark.sweep(2)
@pytest.mark.parametrize("cache", [False, True])
@pytest.mark.parametrize("kind", ["table", "frame", "file"])
def test_a_users_table_is_read_afresh_unless_cached(write, kind, cache):
    frame, file = (
        pd.DataFrame({"X": ["a", "b"], "p": [1.0, 3.0]}),
        write("t.csv", "X,p\na,1\nb,3\n"),
    )
    with duckdb.connect() as connection, bjt.Network(connection) as net:
        connection.execute("CREATE TABLE t AS FROM frame")
        net.add("t", {"table": "t", "frame": frame, "file": file}[kind], cache=cache)
        assert values(net.marginals(), "X") == [0.25, 0.75]
        assert net.marginals().computed == 0
        connection.execute("UPDATE t SET p = 4 - p")
        frame.loc[:, "p"] = [3.0, 1.0]
        file.write_text("X,p\na,3\nb,1\n")
        assert values(net.marginals(), "X") == ([0.25, 0.75] if cache else [0.75, 0.25])
        net.refresh("t")
        assert values(net.marginals(), "X") == [0.75, 0.25]


@pytest.mark.sweep(1)
@pytest.mark.parametrize("budget", [0, 1 << 20])
def test_kept_messages_stay_within_their_budget(monkeypatch, n_bif, budget):
    monkeypatch.setattr(SETTINGS, "most_cached_bytes", budget)
    with bjt.open(n_bif) as net:
        for weight in range(2, 30):
            net.marginals(evidence={"B": {"b0": 1, "b1": weight}})
        (tables,) = net._work.connection.execute("SELECT count(*) FROM duckdb_tables()").fetchone()
    assert tables <= 1 + budget // (1 << 16)
