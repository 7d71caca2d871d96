"""One suite for every engine."""

import datetime as dt
import math
import os
import random
import re
from decimal import Decimal

import pandas as pd
import pytest
from sqlglot import exp

import bjt_sql as bjt
from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.engines.connecting import open_database
from bjt_sql.engines.duckdb import DuckDB, Limits
from bjt_sql.inference.circuit.layouts import Prices
from bjt_sql.inference.columnar import rescaling
from bjt_sql.inference.sampling import cutpoints, drawing, merging
from bjt_sql.model.questions import Question
from bjt_sql.network import catalog_of
from bjt_sql.settings import SETTINGS
from bjt_sql.tasks.marginals import marginals
from tests import forms, networks, questions, spellings, stored_tables
from tests.algebras import EACH, assert_best, assert_right, drawn
from tests.analyst_queries import Analyst, analyst_schema
from tests.inference import passes
from tests.networks import DATASETS, N_BIF, Table, as_dict, random_cases, values
from tests.queries import assert_same_rows, random_query, random_schema


@pytest.fixture(autouse=True)
def nothing_is_left_behind(server):
    before = server.temporary_tables()
    yield
    assert server.temporary_tables() == before


@pytest.fixture(scope="session")
def tables(server):
    server.run(*random_schema(random.Random(4), "r", server.text))
    server.run(f"CREATE TABLE cases (id INT, B {server.text})")
    server.run("INSERT INTO cases VALUES (1, 'b1'), (2, NULL), (3, ' B0'), (4, 'b7')")


@EACH
def test_every_semiring(server, algebra):
    tables = drawn(random.Random(3), algebra, networks.chain_tables())
    with networks.network_of(tables, connection=server.connection, algebra=algebra) as net:
        assert_right(net, algebra, tables, [("C", "A")], {"B": ["s0", "s2"], "D": "s1"})
        if algebra in ("min-sum", "probability"):
            assert_best(net, algebra, tables, ["A", "D"] if algebra == "probability" else None, {})


def test_a_model_file_with_awkward_names(server, cli, write):
    name, state = "x'; DROP TABLE t; -- " + "é" * 70, "${env:HOME} 100% \\' ?"
    escaped = state.replace("\\", "\\\\")
    model = write("n.bif", N_BIF.replace("B", f'"{name}"').replace("b1", f'"{escaped}"'))
    words = (
        "marginals",
        model,
        "-e",
        f"{name}={state}",
        "--database",
        server.address,
        "--format",
        "json",
    )
    found = cli(*words).json
    assert found["log_total"] == pytest.approx(math.log(0.41))
    assert [m["rows"] for m in found["marginals"]] == [
        [["a0", pytest.approx(27 / 41)], ["a1", pytest.approx(14 / 41)]],
        [["b0", 0], [state, 1]],
    ]


def test_no_underflow_and_impossible_evidence(server):
    small, large = {("a",): 1e-300, ("b",): 1e-20}, {("a",): 3e-20, ("b",): 1e-300}
    tables = {str(n): Table(("X",), rows) for n, rows in enumerate([small, small, large, large])}
    with networks.network_of(tables, connection=server.connection) as net:
        result = net.marginals()
        assert values(result, "X") == pytest.approx([0.9, 0.1])
        assert result.log_total == pytest.approx(-639 * math.log(10))
        with pytest.raises(bjt.ImpossibleEvidence):
            net.total({"X": []})


def test_large_steps_in_extended_range_run_on_plain_doubles(server, monkeypatch):
    monkeypatch.setattr(SETTINGS, "least_rescaled_products", 0)
    shifts = passes.outcomes(monkeypatch, rescaling, "exponent_shifts")
    far = {("a", "a"): 1e-300, ("a", "b"): 3e-290, ("b", "a"): 2e-295}
    tables = {scope: Table(tuple(scope), far) for scope in ("XY", "YZ")}
    net = networks.network_of(tables, connection=server.connection)
    with net, net._backend(in_place=True) as backend:
        net.marginals = lambda *asked: bjt.Marginals(marginals(backend, Question(*asked)))
        networks.assert_matches_enumeration(net, tables, [("X", "Z")], {})
    assert shifts and all(shifts)


def test_interventions_conditionals_draws_and_influence(server, monkeypatch):
    """In one test, and on two tables, since each statement takes Spark a while."""
    rng, sizes = random.Random(0), {"A": 3, "B": 3}
    tables = {s[-1]: networks.random_table(rng, sizes, s, conditional=True) for s in ("A", "AB")}
    passes.apply(
        monkeypatch,
        (cutpoints, "MOST_BUCKETS_PER_ROW", 0),
        (drawing, "MOST_EAGER_ROWS", 0),
        (merging, "MOST_MERGED_ROWS", 0),
    )
    with networks.network_of(tables, connection=server.connection) as net:
        table = net.marginals(["A"], given=["B"], do={"B": "s0"})["A"]
        questions.assert_conditional(table, questions.mutilated(tables, {"B": "s0"}), "A", "B", {})
        questions.assert_information(net, tables, "A", {"B": "s1"})
        net.sample(5000, seed=0, into="drawn")
        frame = pd.DataFrame(server.rows("SELECT * FROM drawn"))
        assert questions.misfit(frame, questions.distribution(tables, "AB", {})) < questions.LIMIT


def test_sums_over_tables_that_are_there(server, tables):
    with bjt.Network(server.connection, algebra="sum") as net:
        net.add("r0", variables={"J": "j", "G": "g"}, value="d")
        net.add("other", query="SELECT j, x FROM r1", variables={"J": "j"}, value="x + 1")
        found = net.marginals(["G"], {"J": 1}).to_arrow("G")
        for _ in range(2):
            assert net.marginals(["G"], {"J": 1}, into="results").tables == {"G": "results.G"}
        assert net.total({"J": 7}).total == 0
        with pytest.raises(bjt.InputError, match="no state 'seven'"):
            net.total({"J": "seven"})
    expected = server.rows(
        "SELECT r0.g, sum(r0.d * (r1.x + 1)) FROM r0 JOIN r1 USING (j) WHERE j = 1 GROUP BY 1"
    )
    assert isinstance(found["value"][0].as_py(), Decimal)
    assert_same_rows([tuple(row.values()) for row in found.to_pylist()], expected, ordered=False)
    table = "results.G" if server.name == "spark" else 'results."G"'
    assert_same_rows(server.rows(f"SELECT * FROM {table}"), expected, ordered=False)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_queries(server, tables, seed):
    rng = random.Random(seed)
    for _ in range(1 if server.name == "spark" else 12):
        text, ordered = random_query(rng, "r", portable=True)
        explained = bjt.query(server.connection, text, explain=True)
        assert explained.startswith("-- Rewritten"), explained
        found, expected = (
            [[float(c) if isinstance(c, Decimal) else c for c in row] for row in server.rows(q)]
            for q in (explained, text)
        )
        assert_same_rows(found, expected, ordered=ordered)


@pytest.fixture(scope="session")
def analyst_tables(server):
    server.run(*analyst_schema(random.Random(5), server.name))


def comparable(rows):
    return [[float(cell) if isinstance(cell, Decimal) else cell for cell in row] for row in rows]


@pytest.mark.slow
@pytest.mark.parametrize("once", [False, True])
def test_analysts_queries(server, analyst_tables, monkeypatch, once):
    """BJT_SEEDS makes a long campaign of it."""
    monkeypatch.setattr(SETTINGS, "least_running_sum_values", 0)
    monkeypatch.setattr(SETTINGS, "explains_repeats", False)
    rewritten, count = 0, int(os.environ.get("BJT_SEEDS", 2 if server.name == "spark" else 25))
    for seed in range(count):
        analyst = Analyst(random.Random(seed), server.name, plain=once, portable=True)
        text = analyst.select() if once else analyst.query()
        oracle = analyst.once_by_numbered_rows(range(len(analyst.groups))) if once else text
        try:
            explained = bjt.query(server.connection, text, explain=True, once=once)
        except bjt.InputError as error:
            assert once and server.name == "spark"
            assert "Spark takes no subquery of two tables" in str(error)
            continue
        if explained.startswith("-- Rewritten"):
            rewritten += 1
            found, expected = (comparable(server.rows(one)) for one in (explained, oracle))
            assert_same_rows(found, expected, ordered=False)
    assert rewritten >= count / 2


def test_a_rollup_of_no_rows(server, analyst_tables):
    text = (
        "SELECT count(*) FROM u0 a JOIN u1 b ON a.k = b.k AND a.x > b.x + 99 GROUP BY ROLLUP (a.g)"
    )
    explained = bjt.query(server.connection, text, explain=True)
    assert explained.startswith("-- Rewritten") and server.rows(explained) == server.rows(text)


def test_a_query_with_parameters_into_a_table(server, analyst_tables):
    text = (
        "SELECT count(*) AS n, max($text) AS t FROM u0 a JOIN u1 b ON a.e >= $day WHERE a.x > $low"
    )
    values = {"text": "it's \\' $low ? ${env:HOME}", "day": dt.date(2024, 1, 28), "low": -2}
    ((count,),) = server.rows(
        "SELECT count(*) FROM u0 a JOIN u1 b ON a.e >= DATE '2024-01-28' WHERE a.x > -2"
    )
    bjt.query(server.connection, text, parameters=values, into="kept")
    assert server.rows("SELECT * FROM kept") == [(count, values["text"])]
    with pytest.raises(bjt.InputError, match="also an input"):
        bjt.query(server.connection, "SELECT n + ? AS n FROM kept", parameters=[1], into="kept")
    assert bjt.query(server.connection, "VALUES (1)").iloc[0, 0] == 1


def test_a_count_beyond_64_bits_and_a_query_left_unchanged(server):
    source = {"postgres": "generate_series(1, 10000)"}.get(server.name, "range(10000)")
    joins = " ".join(f"JOIN t t{n} USING (k)" for n in range(4))
    text = f"WITH t AS (SELECT 1 AS k FROM {source}) SELECT count(*) AS n FROM t {joins};"
    assert bjt.query(server.connection, text)["n"].tolist() == [10**20]
    volatile = text.replace(";", " WHERE random() < 2")
    assert "volatile" in bjt.query(server.connection, volatile, explain=True)


@pytest.mark.parametrize("circuit", [True, False])
def test_scoring(server, tables, n_bif, monkeypatch, circuit):
    if not circuit:
        monkeypatch.setattr(Engine, "most_gates", -1)
        monkeypatch.setattr(DuckDB, "most_gates", -1)
    with bjt.open(n_bif, connection=server.connection) as net:
        scored = net.score("cases", ["A"]).sort_values("id")
        assert net.score("cases", ["A"], into="scores") == bjt.Scored(3, 0, 1)
        with pytest.raises(bjt.InputError, match="B=b7") as kept:
            net.score("cases", ["A"], strict=True)
        assert kept.value and not server.temporary_tables()
        select = net.score_sql("cases", ["A"])
        assert net.score(pd.DataFrame({"B": ["b1", None]}), impute=True, into="filled").ok == 2
    assert scored["A_a0"].tolist() == pytest.approx([27 / 41, 0.3, 3 / 59, math.nan], nan_ok=True)
    assert scored["status"].tolist()[-1] == "unknown state: B=b7"
    assert_same_rows(server.rows(select), server.rows("SELECT * FROM scores"), ordered=False)
    assert sorted(row[0] for row in server.rows("SELECT * FROM filled")) == ["b0", "b1"]
    if server.name == "spark":
        assert "Exchange" not in server.rows(f"EXPLAIN {select}")[0][0]


@pytest.mark.parametrize("form", ["look-ups", "mixed", "batches"])
def test_scoring_in_temporary_tables(server, monkeypatch, form):
    monkeypatch.setattr(Engine, "most_gates", 0)
    monkeypatch.setattr(Prices, "most_gates", 500)
    ran, targets = forms.force(monkeypatch, form, seed=2), ["smoker", "cancer"]
    with bjt.open(DATASETS / "chest_clinic") as local:
        cases = random_cases(local, ["asia", "bronchitis", "either", "xray", "tuberculosis"], 8)
        rows = sql.values([(n, *row.values()) for n, row in enumerate(cases.to_pylist())])
        columns = ", ".join(f"{name} {server.text}" for name in cases.column_names)
        server.run(f"CREATE TABLE visits (id INT, {columns})", f"INSERT INTO visits {rows}")
        with bjt.open(DATASETS / "chest_clinic", connection=server.connection) as net:
            scored = net.score("visits", targets).sort_values("id")
        server.run("DROP TABLE visits")
        forms.assert_equal_to_marginals(local, cases, scored, targets)
    assert ran == [form]
    assert not server.temporary_tables()


@pytest.mark.parametrize("likelihood", [1, 1e-300])
def test_the_script_runs(server, n, likelihood):
    if server.name == "duckdb":
        pytest.skip("DuckDB's scripts are run against a store, with the other scripts")
    plan = n.plan(["A", ("A", "B")], {"B": {"b1": likelihood}})
    script = plan.sql(server.name)
    *statements, last = (text for text in script.split(";\n") if text.strip())
    server.run(*statements)
    rows = server.rows(last)
    for name in set(re.findall(r"bjt_\w+", script)):
        server.run(f"DROP {'VIEW' if server.name == 'spark' else 'TABLE'} IF EXISTS {name}")
    assert [row[:2] for row in rows] == [
        ("A", "a0"),
        ("A", "a1"),
        ("A,B", "a0,b1"),
        ("A,B", "a1,b1"),
    ]
    assert [row[2] for row in rows] == pytest.approx([27 / 41, 14 / 41] * 2)


def test_what_an_engine_cannot_do_is_refused_by_name(server, n_bif):
    if server.name == "duckdb":
        with bjt.open(n_bif, connection=server.connection, algebra="belief") as net:
            assert as_dict(net.marginals().pl("A"))["a0",] == pytest.approx(0.3)
        return
    with pytest.raises(bjt.InputError, match=f"belief.*{server.name}"):
        bjt.open(n_bif, connection=server.connection, algebra="belief")


def test_fit_counts_where_the_table_lies(server, monkeypatch):
    rows = [
        (n, f"y{n % 2}", n * 37 % 100 / 4, f"s{n % 2 + n % 3}", n % 5 > n % 3, 1 + n % 4)
        for n in range(120)
    ]
    rows += [(120, "y0", None, "s1", True, 2), (121, None, 3.0, None, False, 1)]
    names = ["id", "y", "x", "s", "b", "w"]
    listed = ", ".join(map(str, rows)).replace("None", "NULL")
    server.run(f"CREATE TABLE taught AS SELECT * FROM (VALUES {listed}) v({', '.join(names)})")
    options = {"structure": "tan", "target": "y", "ignore": ["id"], "bins": {"x": 3}}
    options |= {"weight": "w", "pseudo_count": 1}
    with bjt.Network() as empty:
        expected = empty.fit(pd.DataFrame(rows, columns=names), **options)
    fetched = []
    with bjt.Network(server.connection) as net:
        batches = (engine := catalog_of(net).borrowed).batches
        monkeypatch.setattr(
            engine, "batches", lambda q: (fetched.append(len(b)) or b for b in batches(q))
        )
        fitted = net.fit("taught", **options)
    with fitted:
        assert (fitted.variables, fitted.valuations) == (expected.variables, expected.valuations)
        assert fitted.log_likelihoods == pytest.approx(expected.log_likelihoods)
        query = fitted.score_sql("taught", ["y"])
        found = sorted((row[0], row[3]) for row in server.rows(query))
    scores = expected.score(pd.DataFrame(rows, columns=names), ["y"])
    assert [share for _, share in found] == pytest.approx(scores["y_y0"].tolist())
    assert sum(fetched) == 2
    assert not server.temporary_tables()
    server.run("DROP TABLE taught")


def test_a_max_marginal_far_below_the_best(server):
    with bjt.Network(server.connection, algebra="max-product") as net:
        net.add("f", pd.DataFrame({"x": [0, 1], "value": [1e-50, 1e149]}))
        net.add("g", pd.DataFrame({"x": [0, 1], "value": [1e-50, 1e150]}))
        found = as_dict(net.marginals()["x"])
    assert [math.log10(found[x,]) for x in (0, 1)] == pytest.approx([-100, 299])


def test_rows_whose_own_sum_overflows(server):
    rows = pd.DataFrame({"x": [0, 0, 1], "y": [0, 1, 0], "value": [1e308, 1e308, 1e308]})
    with bjt.Network(server.connection) as net:
        net.add("f", rows)
        net.marginals(["x"], into="large")
    found = server.rows("SELECT value FROM large.x ORDER BY x")
    assert found == [(pytest.approx(2 / 3),), (pytest.approx(1 / 3),)]


def test_states_are_matched_and_sorted_as_in_python(server):
    with open_database(server.connection, Limits()) as engine, engine.locked():
        spellings.assert_matched_alike(engine, random.Random(0), 4)
        spellings.assert_sorted_alike(engine, random.Random(0), 2)


@pytest.fixture(scope="session")
def shop(server):
    numbers = "GENERATE_SERIES(0, 29999) AS t(id)" if server.name != "spark" else "RANGE(30000)"
    schema = stored_tables.shop()
    server.run(f"CREATE VIEW numbers AS SELECT id FROM {numbers}", *schema.statements)
    server.run("DROP VIEW numbers")
    return schema


def test_a_snowflake_takes_one_statement(server, shop, monkeypatch):
    statements = stored_tables.fused_statements(monkeypatch)
    monkeypatch.setattr(SETTINGS, "most_shared_joint_rows", 40)
    targets, evidence = [("mode",), ("brand",), ("season",)], {"segment": "s1"}
    with shop.network(server.connection) as net:
        result = net.marginals(targets, evidence)
    assert len(statements) == 1 and statements[0].find(exp.GroupingSets)
    stored_tables.assert_plain_sql_agrees(shop, result, targets, evidence, server.rows)
    with shop.network(server.connection, algebra="probability") as net:
        shares = values(net.marginals(["brand"], evidence), "brand")
        assert len(statements) == 2
        draws = net.sample(50, ["part", "brand"], seed=1)
    assert shares == pytest.approx([float(v / result.total) for v in values(result, "brand")])
    assert list(draws["brand"]) == [f"b{part % 13}" for part in draws["part"]]


@pytest.mark.parametrize("seed", range(3))
def test_random_schemas_of_stored_tables(server, monkeypatch, seed):
    monkeypatch.setattr(SETTINGS, "most_uncounted_pairs", 0)
    schema = stored_tables.random_schema(rng := random.Random(seed), f"s{seed}_", server.text)
    server.run(*schema.statements)
    targets, evidence = stored_tables.random_question(rng, schema, server.rows)
    traps = stored_tables.expecting_traps(schema, evidence, server.rows)
    with schema.network(server.connection) as net, traps:
        result = net.marginals(targets, evidence)
    stored_tables.assert_plain_sql_agrees(schema, result, targets, evidence, server.rows)


@pytest.mark.parametrize("most_rows", [0, 10**6])
@pytest.mark.parametrize("evidence", [{}, {"segment": "s1", "mode": ["m0", "m1"]}])
def test_a_join_that_drops_rows(server, shop, monkeypatch, most_rows, evidence):
    monkeypatch.setattr(SETTINGS, "most_rows_to_match", most_rows)
    where = "AND segment = 's1' AND mode <> 'm2'" if evidence else ""
    ((dropped,),) = server.rows(
        f"""SELECT count(*) FROM sales JOIN purchases USING (purchase)
        JOIN customers USING (customer) WHERE part < 9 {where}"""
    )
    with shop.network(server.connection) as net:
        net.replace("parts", query="SELECT * FROM parts WHERE part >= 9")
        with pytest.warns(bjt.InputWarning, match=f"'sales': {dropped} with no match .* 'parts'"):
            net.total(evidence)


def test_a_prediction_is_spelt_as_the_cases_on_the_server_are(server):
    rows = "(VALUES ('y', 'True', 1), ('n', 'False', 0)) v(smoke, ill, grade)"
    server.run(f"CREATE TABLE answered AS SELECT * FROM {rows}")
    training = pd.DataFrame({"smoke": ["y", "n"], "ill": [True, False], "grade": ["1", "0"]})
    edges = [("smoke", "ill"), ("smoke", "grade")]
    with bjt.Network(server.connection) as empty, empty.fit(training, edges=edges) as net:
        net.score("answered", ["ill", "grade"], into="judged")
    found = server.rows("SELECT predicted_ill, predicted_grade FROM judged")
    assert sorted(found) == [("False", 0), ("True", 1)]
    server.run("DROP TABLE answered", "DROP TABLE judged")
