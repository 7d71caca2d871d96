"""What is written once against the back-end interface gives the same on both back ends."""

import gc
import random

import pytest

import bjt_sql as bjt
from bjt_sql import sql
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.backend import Propagation
from bjt_sql.inference.conditioning import condition
from bjt_sql.inference.packed.unpacking import PackedPropagation
from bjt_sql.model.questions import Question
from bjt_sql.tasks.best import best
from tests.algebras import assert_best, random_case
from tests.networks import DATASETS, network_of


@pytest.mark.sweep(6)
@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("algebra", ["probability", "min-sum", "possibility"])
@pytest.mark.parametrize("seed", range(3))
def test_a_trace_needs_only_the_interface(monkeypatch, seed, algebra, in_place):
    monkeypatch.setattr(PackedPropagation, "trace_back", Propagation.trace_back)
    tables, _, evidence = random_case(random.Random(seed), algebra)

    def traced(variables, evidence):
        with net._backend(in_place=in_place) as backend:
            return best(backend, Question(variables, evidence))

    with network_of(tables, algebra=algebra) as net:
        net.best = traced
        assert_best(net, algebra, tables, None, evidence)


@pytest.mark.parametrize("targets", [None, []])
def test_every_message_is_the_same_in_both_forms(targets):
    def messages(in_place):
        with net._backend(in_place=in_place) as backend:
            snapshot = backend.snapshot()
            query = Question(targets, {"xray": "abnormal"}, list(net.variables))
            asked = query.resolve(snapshot.variables, backend.algebra)
            conditioned = condition(snapshot, asked, backend.algebra, prune_barren=False)
            with backend.propagate(conditioned, force=False, keep_all=True) as found:
                schedule = found.planned.schedule
                for message in map(found.message, [*schedule.inputs, *schedule.steps]):
                    final = found.arithmetic.finalize(
                        sql.aliased(message.source.copy(), "message"), message.keys
                    )
                    rows = found.engine.run(final)
                    yield {(*message.keys, *states): value for *states, value, _ in rows}

    with bjt.open(DATASETS / "chest_clinic") as net:
        packed, columnar = list(messages(False)), list(messages(True))
    assert len(packed) > 10
    assert packed == list(map(pytest.approx, columnar))


def test_the_garbage_collector_runs_while_the_database_works(monkeypatch):
    seen, run = [], DuckDB.interruptibly
    monkeypatch.setattr(DuckDB, "interruptibly", lambda *a: seen.append(gc.isenabled()) or run(*a))
    with bjt.open(DATASETS / "chest_clinic") as net:
        for evidence in {}, {"xray": {"normal": 0.1, "abnormal": 0.8}}:
            net.marginals(None, evidence)
            net.best(None, evidence)
    assert set(seen) == {True}
