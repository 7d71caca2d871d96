"""Kept messages on every engine."""

import pytest

import bjt_sql as bjt
from bjt_sql.settings import SETTINGS
from tests.kept.sequences import IN_DATABASE, World
from tests.measures.schemas import rows


@pytest.mark.parametrize("seed", range(4))
def test_kept_messages_give_what_a_fresh_network_does_on_postgres(database, seed, tmp_path):
    con = database()

    def run(statement):
        cursor = con.execute(statement)
        return cursor.fetchall() if cursor.description else []

    World(seed, con, run, tmp_path, IN_DATABASE).play(8)


@pytest.mark.parametrize(
    "measures", [{}, {"total": "sum(sold.amount)", "each": "sum(sold.n) / count(sold.*)"}]
)
def test_a_nightly_job_reads_only_new_rows(db, measures, tmp_path):
    db.run(
        f"CREATE TABLE sold (id INT, shop INT, kind {db.text}, n INT, amount DECIMAL(9, 2))",
        f"CREATE TABLE shops (shop INT, region {db.text})",
        "INSERT INTO sold VALUES (1, 1, 'a', 1, 1.50), (2, 2, 'b', 2, 2.25), (3, 1, NULL, 2, 4)",
        "INSERT INTO shops VALUES (1, 'east'), (2, 'west')",
    )
    totals = ", ".join(measures.values()).replace("sold.*", "*") or "sum(amount)"

    def night(*regions):
        with bjt.Network(db.connection, algebra="sum", keep=tmp_path / "kept") as net:
            net.add("sold", variables=["shop", "kind"], value="amount", watermark="id")
            net.add("shops")
            for region in regions:
                result = net.marginals("kind", {"region": region}, measures=measures)
                assert rows(result, "kind") == db.rows(
                    f"""SELECT kind, {totals} FROM sold JOIN shops USING (shop)
                    WHERE region = '{region}' GROUP BY 1 ORDER BY 1 NULLS LAST"""
                )
        return result

    assert night("east", "west").reused > 0
    db.run("INSERT INTO sold VALUES (4, 1, 'a', 2, 8), (5, 1, 'c', 5, 16)")
    updated = night("east")
    assert updated.computed > 0 < updated.reused
    db.run("INSERT INTO sold VALUES (0, 1, 'a', 1, 32)")
    assert night("east").reused == 0
    assert not db.temporary_tables()


def test_postgres_keeps_nothing_from_a_transaction_that_has_written(database, monkeypatch):
    monkeypatch.setattr(SETTINGS, "most_checksummed_rows", 0)
    con = database(autocommit=False)
    con.execute("CREATE TABLE t AS SELECT i AS id, 1 AS value FROM generate_series(1, 9) i")
    con.commit()
    with bjt.Network(con, algebra="sum") as net:
        net.add("t", variables=[], value="value", watermark="id")
        con.execute("UPDATE t SET value = 0 WHERE id < 5")
        assert net.total().total == 5
        con.rollback()
        con.execute("SELECT count(*) FROM t")
        results = [net.marginals([]) for _ in range(2)]
    assert [(result.total, result.reused > 0) for result in results] == [(9, False), (9, True)]


@pytest.mark.parametrize("measures", [{}, {"n": "count(*)"}])
def test_postgres_numeric_states_may_gain_digits(database, measures):
    con = database()
    con.execute("CREATE TABLE t (id INT, rate NUMERIC); INSERT INTO t VALUES (1, 7), (2, 19)")
    with bjt.Network(con, algebra="sum") as net:
        net.add("t", variables=["rate"], watermark="id")
        net.marginals(measures=measures)
        con.execute("INSERT INTO t VALUES (3, 5.5), (4, 7.0)")
        result = net.marginals(measures=measures)
    assert (rows(result, "rate"), result.reused > 0) == ([(5.5, 1), (7, 2), (19, 1)], True)
