"""Every form of scoring gives what `marginals` and enumeration give, and the right one is taken."""

import itertools
import random
import threading

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bjt_sql as bjt
from bjt_sql.cases import partitions
from bjt_sql.engines.dialects import Dialect
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.engines.duckdb.private import PrivateDuckDB
from bjt_sql.inference.circuit import lookups
from bjt_sql.inference.circuit.program import Program
from bjt_sql.scoring.queries import Scorer
from bjt_sql.settings import SETTINGS
from tests import forms, networks
from tests.forms import FORMS, assert_equal_to_marginals
from tests.networks import DATASETS, random_cases

TARGETS = ["smoker", "cancer"]
EVIDENCE = ["asia", "tuberculosis", "bronchitis", "xray", "dyspnoea"]


@pytest.fixture(scope="module")
def clinic():
    with bjt.open(DATASETS / "chest_clinic") as net:
        yield net


@pytest.mark.sweep(1)
@pytest.mark.parametrize("form", FORMS)
def test_each_form_equals_marginals(clinic, monkeypatch, form):
    ran = forms.force(monkeypatch, form, chunk_bytes=1500, seed=2)
    cases = random_cases(clinic, [*EVIDENCE, "either"], 8)
    assert_equal_to_marginals(clinic, cases, clinic.score(cases, TARGETS), TARGETS)
    assert set(ran) == {form}
    has_one_row_for_each_case = form in ("columns", "look-ups")
    assert (len(ran) == 1) == has_one_row_for_each_case  # The others exceed `chunk_bytes`.


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_each_row_equals_the_enumerated_marginals(form):
    # A random network may be too small to tell the form from a simpler one, so more are drawn.
    taken = 0
    for seed in range(FORMS.index(form), 200, 4):
        with pytest.MonkeyPatch.context() as patch:
            taken += form in assert_random_cases_are_right(patch, seed, form)
        if taken == 5:
            break
    assert taken == 5


def assert_random_cases_are_right(monkeypatch, seed, form):
    """Score a random network in this form against enumeration, and return the forms that ran."""
    rng, states = random.Random(seed), {}
    while len(states) < 3:
        states = networks.states_of(tables := networks.random_tables(rng, most=6))
    for table in tables.values() if seed % 3 == 1 else ():  # Their products leave the range.
        table.rows = {k: v * rng.choice([1, 1e-150, 1e-290, 1e120]) for k, v in table.rows.items()}
    if seed % 5 == 2:
        monkeypatch.setattr(DuckDB, "most_gates", 8)
    ran, names = forms.force(monkeypatch, form, seed=seed), rng.sample(list(states), len(states))
    targets, observed = names[: rng.randint(0, 2)], names[2 : rng.randint(3, len(names))]
    blanks = {name: rng.choice([0, 0.3, 0.5, 1]) for name in observed}
    rows = [
        {v: None if rng.random() < blanks[v] else rng.choice(states[v]) for v in observed}
        for _ in range(5)
    ]
    with networks.network_of(tables) as net:
        cases = pa.Table.from_pylist(rows, pa.schema(dict.fromkeys(observed, pa.string())))
        scored = net.score(cases, targets, impute=True)
    for row, found in zip(rows, scored.to_dict("records"), strict=True):
        evidence = {v: s for v, s in row.items() if s is not None}
        expected = networks.enumerate_marginals(tables, [(v,) for v in names], evidence)
        assert found["status"] == ("ok" if expected else "impossible")
        if expected is None:
            assert all(pd.isna(value) for value in list(found.values())[len(row) : -1])
            continue
        assert found["log_likelihood"] == pytest.approx(expected[1], abs=1e-10)
        for name in *targets, *observed:
            shares = {s: expected[0][name,].get((s,), 0) for s in states[name]}
            best = found[name if name in observed else f"predicted_{name}"]
            assert shares[best] == pytest.approx(max(shares.values()))
            if name in targets:
                ours = {s: found[f"{name}_{s}"] for s in shares}
                assert ours == pytest.approx(shares, rel=1e-9, abs=1e-280)
    return ran


def test_few_cases_compile_nothing_and_many_are_looked_up(clinic, monkeypatch):
    ran, few = forms.watch(monkeypatch), random_cases(clinic, EVIDENCE, 10)
    scored = clinic.score(few, TARGETS)
    many = clinic.score(pa.concat_tables([few] * 3000).combine_chunks(), TARGETS)
    assert ran == ["batches", "look-ups"]
    pd.testing.assert_frame_equal(many[-10:].reset_index(drop=True), scored, rtol=1e-12)


def test_a_wide_tree_takes_rows(write, monkeypatch):
    ran = forms.watch(monkeypatch)
    with bjt.open(write("g.uai", networks.grid_text(9, [1, 2, 3, 4]))) as net:
        cases = random_cases(net, [str(v) for v in range(1, 81)], 3000, blank=0.1)
        assert_equal_to_marginals(net, cases, net.score(cases, ["0"]), ["0"], [0, 2999])
    assert ran == ["mixed"]


@pytest.mark.parametrize(
    ("usual", "late"), [("abnormal", None), (None, "normal"), ("abnormal", " NORMAL"), ("NA", "x")]
)
def test_what_the_first_cases_suggest_is_not_assumed_of_the_last(
    clinic, monkeypatch, tmp_path, usual, late
):
    streamed, stream = [], Scorer.streamed
    monkeypatch.setattr(Scorer, "streamed", lambda *a: streamed.append(1) or stream(*a))
    cells = [usual] * 90_000 + [late, usual]
    asia = list(itertools.islice(itertools.cycle(["yes", "no", None]), len(cells)))
    pq.write_table(
        pa.table({"id": range(len(cells)), "xray": cells, "asia": asia}), tmp_path / "c.parquet"
    )
    scored = clinic.score(tmp_path / "c.parquet", TARGETS)
    assert streamed
    assert scored["id"].tolist() == list(range(len(cells)))
    known = pa.table({"xray": [None if c == "NA" else c for c in cells], "asia": asia})
    assert_equal_to_marginals(clinic, known, scored, TARGETS, [0, 89_999, 90_001 - (late != "x")])
    assert (scored["status"] != "ok").sum() == (late == "x")


def test_rare_blanks_do_not_slow_the_complete_cases(write, monkeypatch):
    divided, divide = [], partitions.Partitioner.partitions
    monkeypatch.setattr(
        partitions.Partitioner, "partitions", lambda *a: divided.append(divide(*a)) or divided[-1]
    )
    monkeypatch.setattr(SETTINGS, "least_cost_to_partition", 0)
    with bjt.open(write("g.uai", networks.grid_text(8, [1, 2, 3, 4]))) as net:
        names = [str(v) for v in range(1, 64)]
        complete, odd = (
            random_cases(net, names, 2500, blank=0),
            random_cases(net, names, 3, blank=0.7),
        )
        cases = pa.concat_tables([complete, odd, complete])
        assert_equal_to_marginals(net, cases, net.score(cases, ["0"]), ["0"], range(2499, 2504))
    ((most, rest),) = divided
    assert (most.count, rest.count) == (5000, 3)
    assert not most.problem.findings


def test_a_case_that_leaves_too_much_open_gets_a_plan_of_its_own(clinic, monkeypatch):
    ran = forms.force(monkeypatch, "rows")
    monkeypatch.setattr(SETTINGS, "most_rows_per_case", 7)
    cases = random_cases(clinic, [*EVIDENCE, "either"], 10, blank=0.5)
    assert_equal_to_marginals(clinic, cases, clinic.score(cases, TARGETS), TARGETS)
    assert set(ran) == {"rows", "alone"}


@pytest.mark.parametrize(("form", "size"), [("rows", 12), ("batches", 24)])
def test_the_cases_of_a_sparse_table_of_many_columns_stay_together(monkeypatch, form, size):
    ran, rng = forms.force(monkeypatch, form), random.Random(0)
    table = {f"v{n}": [rng.choice("abcd") for _ in range(12)] for n in range(size)}
    cases = pa.table({v: [rng.choice([None, None, s]) for s in c] for v, c in table.items()})
    with bjt.Network() as net:
        net.add("t", pa.table(table | {"value": [rng.random() for _ in range(12)]}))
        many = pa.concat_tables([cases := cases.drop_columns("v0")] * 3)
        assert_equal_to_marginals(net, cases, net.score(many, ["v0"]), ["v0"], range(3))
    assert ran == [form]


def test_a_sparse_table_is_not_made_dense(monkeypatch):
    cells, upload = [], lookups.upload

    def counted(temp_tables, tables):
        cells.extend(one.rows * len(one.columns) for one in tables)
        upload(temp_tables, tables)

    monkeypatch.setattr(lookups, "upload", counted)
    users, places = [f"u{n}" for n in range(4000)], [f"z{n}" for n in range(800)]
    with bjt.Network() as net:
        net.add("lives", pa.table({"user": users, "place": places * 5, "value": [0.5] * 4000}))
        net.add("lies", pa.table({"place": places, "area": list("ab") * 400, "value": [1.0] * 800}))
        scored = net.score(pa.table({"user": users}), ["area"])
    assert scored["predicted_area"].tolist() == list("ab") * 2000
    assert 0 < max(cells) < 50_000


def test_messages_beyond_their_share_of_memory_become_tables_that_can_spill(clinic, monkeypatch):
    ran, made, create = forms.force(monkeypatch, "rows"), [], DuckDB.create
    monkeypatch.setattr(PrivateDuckDB, "free_bytes", lambda _: 0)
    monkeypatch.setattr(DuckDB, "create", lambda *a: made.append(type(a[0])) or create(*a))
    cases = random_cases(clinic, EVIDENCE, 3)
    assert_equal_to_marginals(clinic, cases, clinic.score(cases, TARGETS), TARGETS)
    assert ran == ["rows"]
    assert made.count(PrivateDuckDB) > 3


def test_a_memory_limit_takes_threads_away(write, monkeypatch):
    ran, threads, fit = forms.force(monkeypatch, "columns"), [], PrivateDuckDB.fit_threads

    def watched(engine, size):
        fit(engine, size)
        threads.append(engine.ask("SELECT current_setting('threads')")[0][0])

    monkeypatch.setattr(PrivateDuckDB, "fit_threads", watched)
    model = write("g.uai", networks.grid_text(5, [1, 2, 3, 4]))
    with bjt.open(model, memory_limit="120MB", threads=8) as net:
        cases = random_cases(net, list(map(str, range(1, 25))), 20)
        assert_equal_to_marginals(net, cases, net.score(cases, ["0"]), ["0"], [0, 19])
    assert (ran, min(threads)) == (["columns"], 1)


@pytest.mark.slow
def test_a_table_keeps_its_types_and_its_database_joins_no_look_up(monkeypatch):
    ran, engines, run = forms.force(monkeypatch, "rows", chunk_bytes=300), [], Program.run
    monkeypatch.setattr(Program, "run", lambda *a: engines.append(type(a[1].engine)) or run(*a))
    with duckdb.connect() as con, bjt.open(DATASETS / "chest_clinic", connection=con) as net:
        cases = random_cases(net, EVIDENCE, 6)
        con.from_arrow(cases).select("*, TIMETZ '12:00:00+05' AS t, '101'::BIT AS b").create("c")
        assert_equal_to_marginals(net, cases, net.score("c", TARGETS), TARGETS)
        net.score("c", TARGETS, into="scores")
        carried = "SELECT t::VARCHAR, b, typeof(b) FROM "
        assert con.sql(carried + "scores").fetchall() == con.sql(carried + "c").fetchall()
    assert len(ran) > 2
    assert set(engines) == {PrivateDuckDB}


def test_a_fault_late_in_a_file_is_reported_and_no_thread_is_left(clinic, tmp_path):
    file, out = tmp_path / "c.parquet", tmp_path / "o.parquet"
    pq.write_table(pa.table({"xray": ["normal", None] * 100_000}), file, row_group_size=20_000)
    start = pq.read_metadata(file).row_group(9).column(0).dictionary_page_offset
    with file.open("r+b") as opened:
        opened.seek(start)
        opened.write(b"\xff" * 30)
    with pytest.raises(bjt.BjtError, match=r"c\.parquet"):
        clinic.score(file, TARGETS, output=out)
    assert not out.exists()
    assert not [
        t for t in threading.enumerate() if t.name.startswith(("bjt-sql-read", "bjt-sql-wr"))
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "target", "form"),
    [
        (lambda: networks.chain_text(520), "h519", "batches"),
        (lambda: networks.chain_text(130), "h129", "columns"),
        (lambda: networks.naive_bayes_text(2, 700), "y", "batches"),
        (lambda: networks.naive_bayes_text(2000, 2), "y", "batches"),
    ],
    ids=["a long chain", "a chain in several statements", "many features", "many states"],
)
def test_large_models(write, monkeypatch, text, target, form):
    ran = forms.watch(monkeypatch) if form == "batches" else forms.force(monkeypatch, form)
    with bjt.open(write("m.bif", text())) as net:
        cases = random_cases(net, [name for name in net.variables if name[0] == "o"], 2)
        assert_equal_to_marginals(net, cases, net.score(cases, [target]), [target], [1])
    assert ran == [form]


def test_one_select_folds_a_chain_or_says_that_it_is_too_deep(write, tmp_path, monkeypatch):
    with bjt.open(write("m.bif", networks.chain_text(24))) as net:
        cases = random_cases(net, [f"o{n}" for n in range(24)], 2)
        pq.write_table(cases, file := tmp_path / "c.parquet")
        assert net.score_sql(file, ["h23"]).count("FROM layer_") > 16
        monkeypatch.setattr(Dialect, "most_layers", 16)
        select = net.score_sql(file, ["h23"])
        assert select.count("FROM layer_") <= 16
        assert_equal_to_marginals(net, cases, duckdb.sql(select).df(), ["h23"])
        monkeypatch.setattr(Dialect, "most_layers", 3)
        with pytest.raises(bjt.TooLarge, match=r"subqueries.*without --sql"):
            net.score_sql(file, ["h23"])


@pytest.mark.slow
def test_em_is_the_same_in_every_form():
    rng, histories = random.Random(1), []
    blanks = {"A": 0, "B": 0, "C": 0.3, "D": 0.5, "E": 0.3}
    rows = [
        {v: None if rng.random() < b else rng.choice("xyz") for v, b in blanks.items()}
        for _ in range(7)
    ]
    edges = [("A", "B"), ("B", "C"), ("A", "D"), ("C", "D"), ("D", "E")]
    for form in FORMS:
        with pytest.MonkeyPatch.context() as patch, bjt.Network() as empty:
            ran = forms.force(patch, form, seed=2)
            with pytest.warns(bjt.InputWarning):
                fitted = empty.fit(pd.DataFrame(rows), edges=edges, max_iterations=2)
        assert set(ran) == {form}
        histories.append(fitted.log_likelihoods)
    assert histories == [pytest.approx(histories[0], rel=1e-12)] * len(FORMS)
