"""Each pass, under every algebra, against the plain form and enumeration, on sparse tables."""

import functools
import itertools
import random

import duckdb
import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql import sql
from bjt_sql.inference.packed import jobs
from bjt_sql.planner import rules_1_and_2, steps
from bjt_sql.settings import SETTINGS
from tests import networks
from tests.algebras import (
    ALGEBRAS,
    EACH,
    LOGARITHMS,
    assert_best,
    assert_right,
    without_zeros,
)
from tests.inference.passes import ALWAYS_PIVOT, ALWAYS_SORT
from tests.networks import Table, as_dict, network_of
from tests.stored_tables import avoid_the_core

SIZES = {"A": 3, "B": 3, "C": 2, "K": 4, "L": 3}
TARGETS = [("A", "B"), ("A", "C"), ("K", "L")]
# The paper's form has no packed keys, so only the planner's passes reach `sum`.
PACKED = pytest.mark.parametrize(
    "algebra", [a for a in ALGEBRAS if a != "sum"], ids=lambda a: getattr(a, "name", a)
)


def sparse_tables(algebra, seed, scopes=("AK", "KB", "BL", "LC")):
    """About half of the rows are missing. The first is not, so that some total is not zero."""
    rows, values, tables = random.Random(seed), random.Random(seed), {}
    for scope in scopes:
        every = itertools.product(*([f"s{i}" for i in range(SIZES[v])] for v in scope))
        kept = [key for at, key in enumerate(every) if not at or rows.random() < 0.5]
        pool = ALGEBRAS[algebra][4][1:]
        tables[scope] = Table(tuple(scope), {key: values.choice(pool) for key in kept})
    return tables


def answers(algebra, tables, evidence, targets=TARGETS, order=None):
    with network_of(tables, algebra=algebra) as net:
        net.marginals = functools.partial(net.marginals, order=order)
        assert_right(net, algebra, tables, targets, evidence)
        result = net.marginals(targets, evidence)
        if algebra not in ("sum", "probability", LOGARITHMS):
            assert_best(net, algebra, tables, None, evidence)
    return {
        (target, key): float(value)
        for target in targets
        for key, value in without_zeros(algebra, result[target]).items()
    }


@pytest.fixture
def plain(monkeypatch):
    """Turns every pass off, and returns a list that collects each statement."""
    monkeypatch.setattr(SETTINGS, "large_step_rows", -1)
    monkeypatch.setattr(SETTINGS, "pivots", False)
    monkeypatch.setattr(SETTINGS, "array_join_bits", ())
    monkeypatch.setattr(rules_1_and_2, "PASSES", ())
    sent, render = [], sql.render

    def recording(*arguments, **options):
        sent.append(render(*arguments, **options))
        return sent[-1]

    monkeypatch.setattr(sql, "render", recording)
    return sent


# The settings that turn each on, and what only its statements hold.
FORMS = {
    "pivoting": ([ALWAYS_PIVOT], "cell0"),
    "sorting": ([ALWAYS_PIVOT, ALWAYS_SORT], "ORDER BY key0 &"),
    "array joins": ([(SETTINGS, "array_join_bits", range(21))], " % "),
    "batches": ([(SETTINGS, "large_step_rows", 1000)], "RECURSIVE"),
    "one round": (
        [(SETTINGS, "large_step_rows", 1000), (SETTINGS, "most_rescanned_rows", 0)],
        "shared0",
    ),
}


@pytest.mark.sweep(1)
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("form", FORMS)
@PACKED
def test_each_way_of_compiling_a_step(plain, monkeypatch, algebra, form, seed):
    tables, (settings, sign) = sparse_tables(algebra, seed), FORMS[form]
    evidence = {"C": "s0"} if seed else {}
    expected = answers(algebra, tables, evidence)
    assert not any(sign in statement for statement in plain)
    for setting in settings:
        monkeypatch.setattr(*setting)
    assert answers(algebra, tables, evidence) == pytest.approx(expected)
    assert any(sign in statement for statement in plain)


# Tables, targets and a deletion sequence under which each has something to do.
REWRITTEN = {
    steps.share_combinations: (["AK", "KB", "BL", "LC"], [("A", "K"), ("A",)], None),
    steps.fuse_marginalizations: (["LKA", "B", "CB"], [("B", "K"), ("L",)], list("KACLB")),
}


@pytest.mark.sweep(1)
@pytest.mark.parametrize("rewrite", steps.PASSES, ids=lambda rewrite: rewrite.__name__)
@EACH
def test_each_rewrite_of_the_schedule(plain, monkeypatch, algebra, rewrite):
    avoid_the_core(monkeypatch)
    scopes, *question = REWRITTEN[rewrite]
    tables, changed = sparse_tables(algebra, 0, scopes), []

    def watched(problem, results):
        before = [step.operands for step in steps.needed(results)]
        rewrite(problem, results)
        changed.append(before != [step.operands for step in steps.needed(results)])

    expected = answers(algebra, tables, {}, *question)
    monkeypatch.setattr(rules_1_and_2, "PASSES", [watched])
    assert answers(algebra, tables, {}, *question) == pytest.approx(expected)
    assert any(changed)


@pytest.mark.sweep(1)
@PACKED
def test_pivoting_over_keys_of_several_words(plain, monkeypatch, algebra):
    tables = sparse_tables(algebra, 3)
    expected = answers(algebra, tables, {})
    # As if each variable had 2^40 states, so that no two share a word.
    monkeypatch.setattr(SETTINGS, "least_bits_per_variable", 40)
    for setting in FORMS["pivoting"][0]:
        monkeypatch.setattr(*setting)
    assert answers(algebra, tables, {}) == pytest.approx(expected)
    assert any("cell0" in statement and "key1" in statement for statement in plain)


@pytest.mark.parametrize("bits", [21, 31, 40])
def test_a_batch_with_or_without_room_for_its_tags(plain, monkeypatch, bits):
    tables = sparse_tables("probability", 3, ["AK", "KB", "BL"])
    asked = "probability", tables, {}, [("A",), ("B",)]
    expected = answers(*asked)
    monkeypatch.setattr(SETTINGS, "least_bits_per_variable", bits)
    monkeypatch.setattr(SETTINGS, "large_step_rows", 1000)
    assert answers(*asked) == pytest.approx(expected)
    batches = [statement for statement in plain if "RECURSIVE" in statement]
    assert batches and any(", tag AS part" in one for one in batches) == (bits == 31)


@PACKED
def test_reused_messages(algebra):
    tables = sparse_tables(algebra, 4)
    with network_of(tables, algebra=algebra) as net:
        net.marginals(TARGETS)
        evidence = {"C": {"s0": ALGEBRAS[algebra][3], "s1": ALGEBRAS[algebra][4][-2]}}
        assert net.marginals(TARGETS, evidence).reused
        assert_right(net, algebra, tables, TARGETS, evidence)


@pytest.mark.sweep(2)
@EACH
def test_the_papers_form(algebra):
    tables = sparse_tables(algebra, 5)
    expected = answers(algebra, tables, {})
    with duckdb.connect() as con, network_of(tables, connection=con, algebra=algebra) as net:
        left = net.marginals(TARGETS, into="o").tables
        found = {
            (target, key): float(value)
            for target, name in zip(TARGETS, left.values(), strict=True)
            for key, value in without_zeros(algebra, con.sql(f"FROM {name}").df()).items()
        }
    assert found == pytest.approx(expected)


def test_messages_of_ones_are_skipped_only_where_no_row_is_missing():
    rng, sizes = random.Random(0), dict.fromkeys("ABC", 3)
    tables = {
        scope: networks.random_table(rng, sizes, list(scope), conditional=True, zeros=0)
        for scope in ["A", "AB", "BC"]
    }
    with network_of(tables) as net:
        assert networks.assert_matches_enumeration(net, tables, [("A",)], {}).computed == 0
    tables["BC"].rows = {key: p for key, p in tables["BC"].rows.items() if key[0] != "s1"}
    with network_of(tables) as net:
        assert networks.assert_matches_enumeration(net, tables, [("A",)], {}).computed > 0


@pytest.mark.parametrize("algebra", ["boolean", "possibility"])
def test_a_large_step_keeps_what_is_impossible_out(monkeypatch, algebra):
    """An even A meets only even K, and B = 7 only odd K."""
    avoid_the_core(monkeypatch)
    chosen, choose = [], jobs.best_pivot
    monkeypatch.setattr(jobs, "best_pivot", lambda *a: chosen.append(choose(*a)) or chosen[-1])
    f = [(a, k) for k in range(2000) for a in range(100) if a % 2 == k % 2]
    g = [(k, b) for k in range(2000) for b in range(8) if b < 7 or k % 2]
    with bjt.Network(algebra=algebra) as net:
        net.add("f", pd.DataFrame(f, columns=["A", "K"]))
        net.add("g", pd.DataFrame(g, columns=["K", "B"]))
        found = as_dict(net.marginals([("A", "B")])["A", "B"])
        assert any(chosen)
        assert set(found) == {(a, b) for a in range(100) for b in range(8) if b < 7 or a % 2}
        net.add("h", pd.DataFrame({"A": range(0, 100, 2), "B": 7}))
        with pytest.raises(bjt.ImpossibleEvidence):
            net.total()
