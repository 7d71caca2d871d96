"""Ranges as evidence, against enumeration and DuckDB's own WHERE."""

import datetime as dt
import operator
import random
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import bjt_sql as bjt
from tests import networks
from tests.algebras import EACH, drawn, enumerated, without_zeros
from tests.networks import Table, as_dict

SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
BIG = 2**53
STAMPS = ["2024-03-30 23:59:59", "2024-03-31 00:00:00", "2024-03-31 09:30:00", "1969-12-31 23:00"]
MOMENTS = ["2024-03-31", "2024-03-31T09:30", "2024-03-30 23:59:59.5", "0001-01-01", "9999-12-31"]
ZONED = ["2024-03-30 23:30:00+00", "2024-03-31 00:30:00+00", "2024-03-31 01:30:00+00"]
# A type, its values, and bounds that DuckDB reads exactly as the second type.
TYPED = [
    ("TINYINT", [-128, -3, 2, 3, 127], ["2.5", "-2.5", "3", "127.5", "-129", "1e30"], "DOUBLE"),
    ("UBIGINT", [0, BIG, BIG + 1, 2**64 - 1], [-1, BIG + 1, 2**64], "HUGEINT"),
    ("HUGEINT", [-(2**127), 2, 3, 2**127 - 1], ["2.5", "1e99", "-inf"], "DOUBLE"),
    ("DECIMAL(4,2)", ["-99.99", "2.5", "2.51"], ["2.505", "2.5", "100", "-99.995"], "DECIMAL(9,3)"),
    ("DECIMAL(38,9)", ["0", "0.000000001"], ["0.0000000005", "0"], "DECIMAL(20,10)"),
    ("DOUBLE", ["0.1", "-inf", "inf", "nan", "1e300"], ["0.1", "inf", "1e300", "0"], "DOUBLE"),
    ("FLOAT", ["0.5", "16777216"], ["0.50000000001", "16777217", "1e39"], "DOUBLE"),
    ("DATE", ["2024-03-30", "2024-03-31", "2024-04-01", "infinity"], MOMENTS, "TIMESTAMP"),
    ("TIMESTAMP", STAMPS, MOMENTS, "TIMESTAMP"),
    ("TIMESTAMP_S", STAMPS, MOMENTS, "TIMESTAMP"),
    ("TIMESTAMP_NS", STAMPS, MOMENTS, "TIMESTAMP"),
    ("TIMESTAMP_NS", ["2024-01-01 00:00:00.000000001"], ["2024-01-01 00:00:00.000000002"], None),
    ("TIMESTAMPTZ", ZONED, ["2024-03-31", "2024-03-31 03:30", "2024-03-31T00:30:00Z"], None),
    ("TIME", ["00:00", "09:30", "09:30:00.5"], ["09:30", "09:30:00.25", "23:59"], None),
]
# The cells of a text file, bounds, and the type as which DuckDB is to read both.
TEXTS = [
    (["9", "10", "010", "2.50", "-1e2", "NA", "inf"], ["10", "2.5", "-inf", "inf"], "DOUBLE"),
    ([BIG, BIG + 1, BIG + 2], [BIG + 1], "BIGINT"),
    (["2024-03-30", "2024-03-31", "NULL"], MOMENTS, "TIMESTAMP"),
    (["2024-03-31T09:30:00.000", "2024-03-31 09:29", "2024-03-31"], MOMENTS, "TIMESTAMP"),
    ([*ZONED, "2024-03-31T03:00:00+02:30"], ["2024-03-30 19:30:00-05:00"], "TIMESTAMPTZ"),
    (["09:30", "09:30:01", "17:00:00"], ["09:30:00", "17:00"], "TIME"),
]
FORMS = pytest.mark.parametrize("algebra", ["sum", "probability"])


def total(net, evidence):
    try:
        return round(net.total(evidence).total)
    except bjt.ImpossibleEvidence:
        return 0


def assert_ranges(net, con, bounds, condition):
    for number, bound in enumerate(bounds):
        for sign in ("<", "<=") if number % 2 else SIGNS:
            query = f"SELECT coalesce(sum(value), 0) FROM t WHERE {condition.format(sign)}"
            ((expected,),) = con.execute(query, [str(bound)]).fetchall()
            assert total(net, {"x": {sign: bound}}) == expected, (sign, bound)


def table_of(cells, sql_type):
    """Each row has its own power of two, so a sum shows which rows were kept."""
    con = duckdb.connect()
    con.execute("SET TimeZone = 'Europe/Madrid'")
    con.execute(f"CREATE TABLE t (x {sql_type}, value INT)")
    rows = [(str(cell), 2 << number) for number, cell in enumerate(cells)]
    con.executemany("INSERT INTO t VALUES (?, ?)", [(None, 1), *rows])
    return con


@FORMS
@pytest.mark.parametrize("sql_type, cells, bounds, exact", TYPED, ids=[row[0] for row in TYPED])
def test_no_bound_is_rounded_to_the_columns_type(algebra, sql_type, cells, bounds, exact):
    exact = exact or sql_type
    with table_of(cells, sql_type) as con, bjt.Network(con, algebra=algebra) as net:
        net.add("t", value="value")
        assert_ranges(net, con, bounds, f"x::{exact} {{}} ?::{exact}")


@FORMS
@pytest.mark.parametrize("cells, bounds, sql_type", TEXTS, ids=[row[2] for row in TEXTS])
def test_the_text_of_a_csv_file(algebra, cells, bounds, sql_type, tmp_path):
    with table_of(cells, "VARCHAR") as con, bjt.Network(algebra=algebra) as net:
        con.execute(f"COPY t TO '{tmp_path / 't.csv'}'")
        net.add("t", tmp_path / "t.csv", value="value")
        assert_ranges(net, con, bounds, f"TRY_CAST(x AS {sql_type}) {{}} ?::{sql_type}")


@FORMS
def test_text_is_compared_by_its_own_clock_and_a_month_by_its_start(algebra):
    with bjt.Network(algebra=algebra) as net:
        at = ["2024-03-31T23:00:00-05:00", "2024-04-01T01:00:00+09:00"]
        net.add("t", pa.table({"at": at, "month": ["2024-03", "2024-04"], "value": [1, 2]}))
        assert total(net, {"at": {">=": "2024-04"}}) == 2
        assert total(net, {"at": {">=": "2024-04-01 00:00Z"}}) == 1
        assert total(net, {"month": {"<=": "2024-03"}}) == 1
        assert total(net, {"month": {">": dt.date(2024, 3, 2)}}) == 2


@FORMS
def test_ends_and_python_values(algebra):
    days = [dt.date(2024, 1, day) for day in (1, 2, 3)]
    with bjt.Network(algebra=algebra) as net:
        net.add("t", pa.table({"x": [0, 5, 10, None], "day": [*days, None]}))
        assert total(net, {"x": {">=": 0, "<": 10}}) == 2
        assert total(net, {"x": {">=": np.int8(0), "<=": Decimal(10)}}) == 3
        assert total(net, {"x": {">=": 5, "<": 5}}) == 0
        assert total(net, {"x": {">": 0.5, "<": None}}) == 2
        assert total(net, {"x": {">": None}}) == 4
        for noon in pd.Timestamp("2024-01-02 12:00"), np.datetime64("2024-01-02T12:00:00"):
            assert total(net, {"day": {">=": noon}}) == 1
        if algebra == "sum":
            assert net.marginals(["x", "day"], {"x": {">": 10}})["day"].empty


@FORMS
@pytest.mark.parametrize(
    "evidence, message",
    [
        ({"word": {"<": "m"}}, "'word' has 'a'; list the states"),
        ({"mixed": {"<": 5}}, "'mixed' has 'many'"),
        ({"n": {"<": "2024-01-01"}}, "'n' cannot be compared with '2024-01-01'; give a number"),
        ({"day": {"<": 2024}}, "give a date"),
        ({"day": {"<": "2024-02-30"}}, "give a date"),
        ({"day": {"<": "2024-01-01 10:00Z"}}, "leave the zone out"),
        ({"text_day": {"<": "2024-01-01 10:00Z"}}, "leave the zone out"),
        ({"n": {"<": 1, "=": 2}}, "no state '<'"),
    ],
)
def test_refusals(algebra, evidence, message):
    columns = {"word": ["a", "b"], "mixed": ["1", "many"], "n": [1, 2]}
    days = {"day": [dt.date(2024, 1, 1)] * 2, "text_day": ["2024-01-01"] * 2}
    with bjt.Network(algebra=algebra) as net:
        net.add("t", pa.table(columns | days))
        with pytest.raises(bjt.InputError, match=message):
            net.total(evidence)


@FORMS
def test_intervals(algebra):
    with bjt.Network(algebra=algebra) as net:
        ages = pd.Categorical(["<18", "[18, 65)", "65+"], ["<18", "[18, 65)", "65+"])
        cuts = ["(0, 5]", "(5, 10]", "NA"]
        net.add("t", pd.DataFrame({"age": ages, "cut": cuts, "value": [1, 2, 4]}))
        assert total(net, {"age": {">=": 18}}) == 6
        assert total(net, {"age": {">=": "18", "<": 65}}) == 2
        assert total(net, {"cut": {">": 0, "<=": 5}}) == 1
        assert total(net, {"cut": {">=": -1, "<": "inf"}}) == 3
        for evidence in {"age": {"<": 30}}, {"age": {"<=": 18}}, {"cut": {"<": 5}}:
            with pytest.raises(bjt.InputError, match="only a part of the state"):
                net.total(evidence)


@FORMS
def test_a_state_named_like_a_sign_keeps_its_likelihood(algebra):
    with bjt.Network(algebra=algebra) as net:
        net.add("t", pa.table({"x": ["<", ">", "="], "value": [1, 2, 4]}))
        assert total(net, {"x": {"<": 3, ">": 10}}) == 23


def test_many_states_stay_in_the_database():
    with duckdb.connect() as con, bjt.Network(con, algebra="sum") as net:
        con.execute("CREATE TABLE t AS SELECT i, i::VARCHAR AS s FROM range(30000) r(i)")
        net.add("t")
        evidence = {"i": {">=": 2.5}, "s": {"<": 20000}}
        script = net.plan([], evidence).sql()
        assert len(script) < 3000 and "> CAST('2' AS BIGINT)" in script
        assert con.execute(script).fetchall() == [(19997,)]
        con.execute("INSERT INTO t VALUES (1, 'many')")
        with pytest.raises(bjt.InputError, match="'s' has 'many'"):
            net.total(evidence)


def numbered_case(rng, tables):
    """The tables with numbers for states, some ranges, and the lists that those come to."""
    tables = {
        name: Table(t.variables, {tuple(s[1:] for s in key): v for key, v in t.rows.items()})
        for name, t in tables.items()
    }
    states, ranges, lists = networks.states_of(tables), {}, {}
    for name in rng.sample(sorted(states), min(2, len(states))):
        sign = rng.choice(list(SIGNS))
        ranges[name] = {sign: (bound := rng.choice([0.5, 1]))}
        lists[name] = [state for state in states[name] if SIGNS[sign](int(state), bound)]
    return tables, states, ranges, lists


@EACH
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("either_form")
def test_every_algebra_against_enumeration(algebra, seed):
    rng = random.Random(seed)
    tables, _, ranges, lists = numbered_case(rng, drawn(rng, algebra, networks.chain_tables()))
    with networks.network_of(tables, algebra=algebra) as net:
        whole = enumerated(algebra, tables, lists, ()).get(())
        if whole is None and algebra != "sum":
            with pytest.raises(bjt.ImpossibleEvidence):
                net.total(ranges)
            return
        result = net.marginals(evidence=ranges)
        for name in "ABCD":
            scale = whole if algebra == "probability" else 1
            expected = {k: v / scale for k, v in enumerated(algebra, tables, lists, [name]).items()}
            found = {k: float(v) for k, v in without_zeros(algebra, result[name]).items()}
            assert found == pytest.approx(expected)
        if algebra in ("probability", "min-sum", "max-product"):
            assert net.best(None, ranges).value == pytest.approx(net.best(None, lists).value)


def test_belief():
    with bjt.Network(algebra="belief") as net:
        rows = {"focal": [1, 2, 2, 3], "x": [1, 2, 3, 3], "value": [0.2, 0.5, 0.5, 0.3]}
        net.add("t", pa.table(rows))
        ranged, listed = (net.marginals("x", {"x": found}) for found in ({"<": 3}, [1, 2]))
        pd.testing.assert_frame_equal(ranged["x"], listed["x"])
        assert net.total({"x": {"<": 3}}).conflict == pytest.approx(0.3)


@pytest.fixture
def bayesian(either_form):
    """A chain of conditional tables, whose last variable would be barren without evidence."""
    with bjt.Network() as net:
        net.add("a", pa.table({"a": [0, 1, 2], "p": [0.5, 0.25, 0.25]}))
        for parent, child in "ab", "bc":
            shares = [0.5, 0.25, 0.25, 0.125, 0.75, 0.125, 0.25, 0.125, 0.625]
            columns = {parent: np.repeat([0, 1, 2], 3), child: [0, 1, 2] * 3, "p": shares}
            net.add(child, pa.table(columns))
        yield net


@pytest.mark.parametrize(
    "ranges, lists",
    [
        ({"c": {">": 0}}, {"c": [1, 2]}),
        ({"b": {">": 1}, "a": {"<": 2}}, {"b": [2], "a": [0, 1]}),
        ({"b": {"<=": 1}, "c": 2}, {"b": [0, 1], "c": 2}),
    ],
)
def test_every_task_takes_a_range_as_its_list(bayesian, ranges, lists, tmp_path):
    net = bayesian
    expected = net.marginals(evidence=lists)
    for targets in ["a"], ["c"], ["a", "b", "c"]:
        found = net.marginals(targets, ranges)
        assert found.log_total == pytest.approx(expected.log_total)
        for name in targets:
            assert as_dict(found[name]) == pytest.approx(as_dict(expected[name]))
    assert net.best(None, ranges).configuration == net.best(None, lists).configuration
    pd.testing.assert_frame_equal(net.influence("a", ranges), net.influence("a", lists))
    draws = net.sample(4000, evidence=ranges, seed=1)
    for name in "abc":
        shares = {(s,): n for s, n in draws[name].value_counts(normalize=True).items()}
        assert shares == pytest.approx(as_dict(expected[name]), abs=0.03)
    net.save(tmp_path / "n.duckdb")
    with duckdb.connect(tmp_path / "n.duckdb", read_only=True) as con:
        rows = con.execute(net.plan(["a"], ranges).sql()).fetchall()
    assert {(int(s),): v for _, s, v in rows} == pytest.approx(as_dict(expected["a"]))


def test_a_range_with_an_intervention_and_on_a_page(bayesian, tmp_path):
    found = bayesian.total({"c": {">": 0}}, do={"b": 1})
    assert found.total == pytest.approx(0.875)
    with pytest.raises(bjt.InputError, match="other evidence too"):
        bayesian.total({"b": {">": 0}}, do={"b": 1})
    for call in bayesian.marginals, bayesian.plan:
        call(["a"], {"c": {"<": 2.5, ">": 0}}, html=tmp_path / "page.html")
        assert "&gt; 0 and &lt; 2.5" in (tmp_path / "page.html").read_text()


def test_a_script_compares_the_zoned_times_of_a_store(tmp_path):
    with bjt.Network(algebra="sum") as net:
        at = pd.to_datetime(["2024-01-01", "2024-01-03"], utc=True)
        net.add("t", pd.DataFrame({"at": at, "value": [1, 2]}))
        net.save(tmp_path / "n.duckdb")
        script = net.plan([], {"at": {">": "2024-01-02"}}).sql()
    with duckdb.connect(tmp_path / "n.duckdb", read_only=True) as con:
        assert con.execute(script).fetchall() == [(2,)]
