"""The relational core against plain SQL and against the paper's form.

`BJT_SEEDS=2000 pytest tests/relational/test_random_schemas.py` is a long campaign.
"""

import os
import random

import duckdb
import pytest

import bjt_sql as bjt
from bjt_sql.settings import SETTINGS
from tests import stored_tables
from tests.algebras import ALGEBRAS
from tests.queries import assert_same_rows
from tests.stored_tables import WEIGHTS, random_question, random_schema, rows_of

SEEDS = range(int(os.environ.get("BJT_SEEDS", "40")))


@pytest.fixture
def con():
    with duckdb.connect() as connection:
        yield connection


def prepared(con, rng, monkeypatch, **options):
    schema = random_schema(rng, **options)
    for statement in schema.statements:
        con.execute(statement)
    # These choices otherwise need large tables.
    monkeypatch.setattr(SETTINGS, "most_shared_joint_rows", rng.choice([0, 20, 5000]))
    monkeypatch.setattr(SETTINGS, "most_uncounted_pairs", rng.choice([0, 1e7]))
    return schema, *random_question(rng, schema, lambda text: con.sql(text).fetchall())


@pytest.mark.sweep(3)
@pytest.mark.parametrize("seed", SEEDS)
def test_sums(con, monkeypatch, seed):
    schema, targets, evidence = prepared(con, random.Random(seed), monkeypatch)
    statements = stored_tables.fused_statements(monkeypatch)
    traps = stored_tables.expecting_traps(schema, evidence, lambda text: con.sql(text).fetchall())
    with schema.network(con) as net, traps:
        result = net.marginals(targets, evidence)
        assert statements
        script = net.plan(targets[:1], evidence).sql()
        statements.clear()
        stored_tables.avoid_the_core(monkeypatch)
        expected = net.marginals(targets, evidence)
        assert not statements
    stored_tables.assert_plain_sql_agrees(
        schema, result, targets, evidence, lambda text: con.sql(text).fetchall()
    )
    for target in targets:
        assert result.to_arrow(target).schema == expected.to_arrow(target).schema
        assert_same_rows(rows_of(result, target), rows_of(expected, target), ordered=True)
    assert_same_rows(
        [row[-1:] for row in con.execute(script).fetchall()],
        [row[-1:] for row in rows_of(result, targets[0])],
        ordered=True,
    )


@pytest.mark.sweep(4)
@pytest.mark.filterwarnings("ignore:.*no state is in common")
@pytest.mark.parametrize("seed", SEEDS)
def test_other_algebras_answer_as_they_do_from_copies(con, monkeypatch, seed):
    algebra = [one for one in ALGEBRAS if one != "sum"][seed % (len(ALGEBRAS) - 1)]
    values = {"INTEGER": ["0", "1", "1", "1"]} if algebra == "boolean" else WEIGHTS
    schema, targets, evidence = prepared(
        con, random.Random(seed), monkeypatch, values=values, may_be_empty=False
    )

    def answer():
        with schema.network(con, algebra=algebra) as net:
            try:
                result = net.marginals(targets, evidence)
            except bjt.ImpossibleEvidence:
                return []
        return [[result.total], *(row for target in targets for row in rows_of(result, target))]

    expected = answer()
    stored_tables.count_every_table_as_large(monkeypatch)
    monkeypatch.setattr(stored_tables.schemas, "is_schema", lambda *_: True)
    statements = stored_tables.fused_statements(monkeypatch)
    assert_same_rows(answer(), expected, ordered=True)
    assert statements
