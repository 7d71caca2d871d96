"""One network under threads, in a pickle, and after a fork."""

import gc
import multiprocessing
import pickle
import shutil
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from tests.algebras import BOTTLENECK
from tests.networks import DATASETS, ROOT, as_dict, values

CLINIC = DATASETS / "chest_clinic"


@pytest.mark.slow
@pytest.mark.parametrize("algebra", ["probability", "sum"])
def test_threads_get_the_answers_that_one_would(algebra):
    def ask(number):
        evidence = {
            "xray": ["normal", "abnormal"][number % 2],
            "asia": ["yes", "no"][number // 2 % 2],
        }
        if number % 3 == 0:
            net.refresh("asia")
        if number % 5 == 0 and algebra == "probability":
            return net.score(pd.DataFrame([evidence]), ["cancer"]).iloc[0, :2].tolist()
        if number % 7 == 0:
            return [len(net.plan(["cancer"]).sql("postgres")), bjt.query(con, "SELECT 1").size]
        return list(map(float, values(net.marginals(["cancer"], evidence), "cancer")))

    with duckdb.connect() as con, bjt.open(CLINIC, connection=con, algebra=algebra) as net:
        with ThreadPoolExecutor(6) as pool:
            found = list(pool.map(ask, range(16)))
        assert found == [pytest.approx(ask(number)) for number in range(16)]
    assert gc.isenabled()


@pytest.mark.sweep(1)
@pytest.mark.parametrize("kind", ["clinic", "clinic.duckdb", "clinic.bif"])
def test_a_pickle_needs_no_file(tmp_path, kind):
    (folder := tmp_path / "source").mkdir()
    with bjt.open(CLINIC) as net:
        net.save(folder / kind)
    with bjt.open(folder / kind, memory_limit="300MB") as net:
        net.marginals()
        pickled = pickle.dumps(net)
    shutil.rmtree(folder)
    with pickle.loads(pickled) as copy, pickle.loads(pickle.dumps(copy)) as net:
        result = net.marginals(["cancer"], {"xray": "abnormal"})
        assert values(pickle.loads(pickle.dumps(result)), "cancer")[0] == pytest.approx(
            0.488711, 1e-5
        )
        assert net.score(pd.DataFrame({"xray": [None]}), "cancer").iloc[0, 0] == pytest.approx(
            0.055
        )
        net.replace("smoker", pd.DataFrame({"smoker": ["yes"], "value": [1]}))
        assert values(net.marginals(["cancer"]), "cancer")[0] == pytest.approx(0.1)
        assert net._work.limits.memory == "300MB"


@pytest.mark.parametrize("algebra", ["sum", BOTTLENECK])
def test_a_pickle_keeps_frames_and_the_algebra(algebra):
    with bjt.Network(algebra=algebra) as net:
        net.add("f", pd.DataFrame({"X": [1, 2], "value": [3, 4]}))
        net.add("g", duckdb.connect().sql("SELECT 1 AS X, 5 AS value"))
        with pickle.loads(pickle.dumps(net)) as copy:
            assert as_dict(copy.marginals()["X"]) == {(1,): 15 if algebra == "sum" else 5}


@pytest.mark.slow
def test_a_fitted_network_keeps_its_history(n):
    with n.fit(pd.DataFrame({"A": ["a0", None, "a1"], "B": ["b0", "b1", "b1"]})) as fitted:
        assert pickle.loads(pickle.dumps(fitted)).log_likelihoods == fitted.log_likelihoods != ()


def test_a_network_on_the_callers_connection_is_not_pickled(n_bif):
    with bjt.open(n_bif, connection=duckdb.connect()) as net:
        with pytest.raises(bjt.InputError, match="your connection"):
            pickle.dumps(net)
        assert values(net.marginals(), "A") == pytest.approx([0.3, 0.7])


@pytest.mark.slow
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
def test_after_a_fork():
    program = """
        import gc, multiprocessing, os, sys
        import pandas as pd, pytest
        import bjt_sql as bjt

        def work(net):
            return net.score(cases, ["cancer"])["cancer_yes"].mean()

        cases = pd.DataFrame({"xray": ["abnormal"] * 200_000})
        net = bjt.open("datasets/chest_clinic")
        expected, plan, folder = work(net), net.plan(), net._work.folder
        for ending in "exit", "close", "collect":
            if not (child := os.fork()):
                for call in net.marginals, lambda: work(net):
                    pytest.raises(bjt.InputError, call).match("forked")
                assert "VALUES" in plan.sql("postgres")
                if ending == "close":
                    net.close()
                if ending == "collect":
                    del net, plan, call
                    gc.collect()
                sys.exit()
            assert os.waitpid(child, 0)[1] == 0, ending
        with multiprocessing.get_context("fork").Pool(2) as pool:
            assert pool.map(work, [net, net]) == [pytest.approx(expected)] * 2
        assert folder.exists() and work(net) == pytest.approx(expected)
    """
    subprocess.run(
        [sys.executable, "-c", textwrap.dedent(program)], cwd=ROOT, check=True, timeout=100
    )
