"""Draws, against enumeration by a test of fit."""

import itertools
import random

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.inference.sampling import cutpoints, drawing, merging
from bjt_sql.planner import planning
from bjt_sql.settings import SETTINGS
from tests import networks, questions
from tests.inference import passes
from tests.networks import DATASETS, Table, network_of
from tests.questions import LIMIT, distribution, misfit

CLINIC = DATASETS / "chest_clinic"
COUNT = 20_000


@pytest.mark.sweep(3)
@pytest.mark.parametrize("seed", range(8))
def test_random_networks(either_form, monkeypatch, seed):
    passes.apply(monkeypatch, (merging, "MOST_MERGED_ROWS", [0, 20, 1000][seed % 3]))
    rng = random.Random(seed)
    tables = networks.random_tables(rng, most=6) if seed % 2 else questions.bayesian_tables(rng)
    states = networks.states_of(tables)
    evidence = networks.random_evidence(rng, states)
    names = rng.sample(list(states), rng.randint(1, len(states))) if seed > 3 else list(states)
    with network_of(tables) as net:
        if (expected := distribution(tables, names, evidence)) is None:
            with pytest.raises(bjt.ImpossibleEvidence):
                net.sample(COUNT, names, evidence, seed=seed)
            return
        frame = net.sample(COUNT, names, evidence, seed=seed)
    assert list(frame.columns) == names and len(frame) == COUNT
    assert misfit(frame, expected) < LIMIT


def test_the_test_of_fit_rejects_wrong_samplers():
    tables = questions.bayesian_tables(random.Random(0))
    names, evidence = list(tables), {"V5": {"s0": 1, "s1": 1.3, "s2": 1}}
    evidence["V5"] = {s: evidence["V5"][s] for s in networks.states_of(tables)["V5"]}
    with network_of(tables) as net:
        frame = net.sample(COUNT, names, seed=0)
    expected = distribution(tables, names, {})
    assert misfit(frame, expected) < LIMIT
    assert misfit(frame, distribution(tables, names, evidence)) > LIMIT
    apart = frame.assign(V1=frame["V1"].to_numpy()[::-1])
    assert misfit(apart, expected) > LIMIT


def test_draws_are_independent_of_their_neighbours_and_of_other_seeds():
    table = Table(("X",), {(f"s{at}",): at + 1 for at in range(8)})
    single = distribution({"X": table}, ["X"], {})
    pairs = {a + b: single[a] * single[b] for a, b in itertools.product(single, repeat=2)}
    with network_of({"X": table}) as net:
        first, second = (net.sample(2 * COUNT, seed=seed)["X"].to_numpy() for seed in (0, 1))
        assert not net.sample(100).equals(net.sample(100))
    for a, b in (first[::2], first[1::2]), (first, second):
        assert misfit(pd.DataFrame({"a": a, "b": b}), pairs) < LIMIT


@pytest.mark.sweep(1)
def test_evidence_too_rare_for_a_double_and_an_intervention(either_form):
    rare = Table(
        ("V2", "V4"), {(a, b): (1 + (a == b)) * 1e-300 for a in ("s0", "s1") for b in ("s0", "s1")}
    )
    tables = questions.bayesian_tables(random.Random(1))
    with network_of(tables) as net:
        frame = net.sample(COUNT, None, {"V5": "s0"}, do={"V2": "s1"}, seed=0)
    cut = questions.mutilated(tables, {"V2": "s1"})
    assert misfit(frame, distribution(cut, frame.columns, {"V5": "s0"})) < LIMIT
    tables |= {
        "rare": rare,
        "rarer": rare,
        "far": Table(("V2",), {("s0",): 1e-300, ("s1",): 1e300}),
    }
    with network_of(tables) as net:
        frame = net.sample(COUNT, seed=0)
    assert misfit(frame, distribution(tables, frame.columns, {})) < LIMIT


APART = merging, "MOST_MERGED_ROWS", 0
WAYS = {
    "parts": [(SETTINGS, "draws_per_batch", (70, 70))],
    "stages": [(drawing, "MOST_JOINS", 1)],
    "only the groups reached": [
        (drawing.Sampler, "is_built_on_demand", lambda _, choice: bool(choice.given))
    ],
    "buckets by group": [(cutpoints, "MOST_BUCKETS_PER_ROW", 0)],
}


@pytest.mark.sweep(1)
@pytest.mark.parametrize("way", WAYS)
def test_a_seed_gives_the_same_rows_however_they_are_computed(monkeypatch, way):
    def drawn(count, threads):
        with bjt.open(CLINIC, threads=threads) as net:
            return net.sample(count, None, {"either": "yes"}, seed=7)

    passes.apply(monkeypatch, APART)
    made = passes.outcomes(monkeypatch, drawing.TempTables, "create")
    laid_out = passes.outcomes(monkeypatch, cutpoints.Cutpoints, "of")
    expected, plain = drawn(300, 1), len(made)
    assert None not in [one.shift for one in laid_out]
    passes.apply(monkeypatch, *WAYS[way])
    pd.testing.assert_frame_equal(drawn(200, 4), expected[:200])
    if way == "buckets by group":
        assert laid_out[-1].shift is None
    else:
        assert len(made) > 2 * plain


def test_small_choices_are_made_together(monkeypatch):
    laid_out = passes.outcomes(monkeypatch, cutpoints.Cutpoints, "of")
    with bjt.open(CLINIC) as net:
        frame, joint = net.sample(COUNT, seed=0), tuple(net.variables)
        assert misfit(frame, networks.as_dict(net.marginals([joint])[joint])) < LIMIT
    assert [len(one.choice.members) for one in laid_out] == [8]


def test_a_bayesian_network_without_evidence_needs_no_messages():
    rng, names = random.Random(0), [f"V{at}" for at in range(40)]
    tables = {name: Table((name,), {("a",): 0.5, ("b",): 0.5}) for name in names}
    alike = {(a, b, str(a == b)): 1 for a in "ab" for b in "ab"}
    pairs = rng.sample(list(itertools.combinations(names, 2)), 20)
    tables |= {a + b: Table((a, b, a + b), alike) for a, b in pairs}
    with network_of(tables) as net, pytest.MonkeyPatch.context() as patch:
        done = passes.statements(patch)
        frame = net.sample(50, seed=0)
    assert not done
    assert all(((frame[a] == frame[b]).astype(str) == frame[a + b]).all() for a, b in pairs)


JOIN = """FROM (VALUES (1, 'x', 1.5), (1, 'x', 0.5), (1, NULL, 3), (2, 'y', 0), (2, 'z', NULL),
    (3, 'y', 4), (NULL, 'x', 9), (4, 'x', 9)) orders(customer, item, amount)"""


@pytest.mark.parametrize("late", [False, True])
def test_rows_of_a_join_in_proportion_to_their_value(monkeypatch, late):
    passes.apply(
        monkeypatch, *[APART, *WAYS["only the groups reached"], *WAYS["buckets by group"]] * late
    )
    with duckdb.connect() as con, bjt.Network(con, algebra="sum") as net:
        con.execute(f"CREATE TABLE orders AS {JOIN}")
        con.execute("""CREATE TABLE visits AS
            SELECT i % 4 AS customer, DATE '2020-01-01' + i::INT // 2 AS day FROM range(9) t(i)""")
        net.add("orders", variables=["customer", "item"], value="amount")
        net.add("visits")
        net.sample(COUNT, seed=0, into="drawn")
        rows = con.sql("""SELECT customer, item, day, sum(amount) / sum(sum(amount)) OVER ()
            FROM orders JOIN visits USING (customer)
            WHERE amount > 0 GROUP BY 1, 2, 3""").fetchall()
        frame = pd.DataFrame(con.sql("FROM drawn").fetchall(), dtype=object)
        assert misfit(frame, {row[:3]: float(row[3]) for row in rows}) < LIMIT
        assert net.sample(9, ["day"], seed=0).shape == (9, 1)
        with pytest.raises(bjt.InputError, match="is also an input"):
            net.sample(1, into="orders")
        with pytest.raises(bjt.ImpossibleEvidence, match="no row of the join"):
            net.sample(1, None, {"customer": 2})
        con.execute("INSERT INTO orders VALUES (1, 'x', -1)")
        with pytest.raises(bjt.InputError, match="'orders' has the value -1"):
            net.sample(1)
        assert con.sql("SHOW TABLES").fetchall() == [("drawn",), ("orders",), ("visits",)]


@pytest.mark.parametrize("collations", [("NOCASE", "C"), ("C", "NOCASE"), ("NOCASE", "NOCASE")])
def test_keys_match_as_they_do_in_the_join(collations):
    with duckdb.connect() as con, bjt.Network(con, algebra="sum") as net:
        for name, collation, keys in zip("xy", collations, ["aAb", "AaB"], strict=True):
            clause = f"COLLATE {collation}" * (collation != "C")
            con.execute(f"CREATE TABLE {name} (k VARCHAR {clause}, {name} INT)")
            con.executemany(
                f"INSERT INTO {name} VALUES (?, ?)", list(zip(keys, range(3), strict=True))
            )
            net.add(name)
        frame, rows = (
            net.sample(COUNT, ["x", "y"], seed=0),
            con.sql("SELECT x.x, y.y FROM x JOIN y USING (k)").fetchall(),
        )
    assert len(frame) == COUNT and len(rows) == 5
    assert misfit(frame, dict.fromkeys(rows, 0.2)) < LIMIT


@pytest.mark.slow
def test_every_destination_gets_the_same_rows(cli, tmp_path):
    with bjt.open(CLINIC) as net:
        expected = net.sample(30, ["xray", "cancer"], {"cancer": "yes"}, seed=3)
        assert list(net.sample(0).columns) == list(net.variables) and net.sample(0).empty
        net.save(store := tmp_path / "clinic.duckdb")
    words = "sample", store, "xray", "cancer", "-n", 30, "-e", "cancer=yes", "--seed", 3
    assert cli(*words).out.split() == [*expected.columns, *expected.to_numpy().ravel()]
    assert cli(*words, "--format", "json").json["rows"] == expected.to_numpy().tolist()
    for name, read in ("x.csv", pd.read_csv), ("x.parquet", pd.read_parquet):
        assert cli(*words, "-o", tmp_path / name).err == "30 draws, with the seed 3\n"
        pd.testing.assert_frame_equal(read(tmp_path / name), expected)
    assert cli(*words, "--into", "drawn").status == 0
    assert "is also an input" in cli(*words, "--into", "xray").err
    with duckdb.connect(store) as con:
        pd.testing.assert_frame_equal(con.table("drawn").df(), expected, check_dtype=False)


def test_bad_wishes_leave_nothing(n, n_bif, tmp_path):
    out = tmp_path / "out.csv"
    for count, options in [
        (-1, {}),
        (1.5, {}),
        (True, {}),
        (1, {"seed": "x"}),
        (1, {"variables": []}),
        (1, {"output": out, "into": "t"}),
        (1, {"output": tmp_path / "out.json"}),
        (1, {"into": "t"}),
    ]:
        with pytest.raises(bjt.InputError):
            n.sample(count, **options)
    with pytest.raises(bjt.ImpossibleEvidence):
        n.sample(1, None, {"A": []}, output=out)
    with bjt.open(n_bif, algebra="min-sum") as net, pytest.raises(bjt.InputError, match="sum alg"):
        net.sample(1)
    assert list(tmp_path.iterdir()) == [n_bif]


def test_no_clock_decides_the_plan(monkeypatch, write):
    budgets, proposal = [], planning.proposed_sequence

    def watched(problem, seed, budget):
        budgets.append(budget)
        return proposal(problem, seed, None)

    monkeypatch.setattr(planning, "proposed_sequence", watched)
    monkeypatch.setattr(planning, "REPEATS_UP_TO", 0)
    monkeypatch.setattr(SETTINGS, "restart_budget", (1e9, 1e12))
    monkeypatch.setattr(SETTINGS, "most_fruitless_restarts", 1)
    with bjt.open(write("grid.uai", networks.grid_text(3, [1, 2, 3, 4]))) as net:
        net.sample(1, seed=0)
        assert set(budgets) == {None}
        net.total()
        assert budgets[-1] is not None
