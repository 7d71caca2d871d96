import threading

import pytest

import bjt_sql as bjt
from tests import questions
from tests.engines.servers import PASSWORD
from tests.networks import DATASETS, values


@pytest.fixture
def connect(postgres_url):
    import psycopg

    return lambda **options: psycopg.connect(postgres_url, **options)


def test_the_callers_transaction_and_settings_are_left_alone(connect):
    from psycopg.rows import dict_row

    with (
        connect(row_factory=dict_row) as con,
        bjt.open(DATASETS / "chest_clinic", connection=con) as net,
    ):
        net.total()
        assert con.info.transaction_status.name == "IDLE"
        settings = con.execute("SHOW ALL").fetchall()
        con.execute("CREATE TABLE seen AS SELECT 'abnormal' AS xray, 'yes' AS smoker, 'no' AS asia")
        net.add("seen")
        assert values(net.marginals(["cancer"]), "cancer")[0] > 0.6
        net.score("seen", list(set(net.variables) - {"xray", "smoker", "asia"}), into="mine.scores")
        net.add("missing")
        with pytest.raises(bjt.InputError, match="missing"):
            net.total()
        assert con.execute("SHOW ALL").fetchall() == settings
        con.rollback()
        assert con.execute(
            "SELECT to_regclass('seen') a, to_regclass('mine.scores') b"
        ).fetchone() == {"a": None, "b": None}


@pytest.mark.parametrize("how", ["pg_cancel_backend", "pg_terminate_backend"])
def test_a_cancelled_statement_or_a_lost_connection(connect, n_bif, write, how):
    output = write("out.csv", "earlier")
    with connect(autocommit=True) as con, connect(autocommit=True) as other:
        con.execute("CREATE TEMP VIEW slow AS SELECT 'b1' AS \"B\" FROM pg_sleep(60)")
        pid, done = con.info.backend_pid, threading.Event()

        def stop_it():
            asleep = (
                f"SELECT {how}(pid) FROM pg_stat_activity WHERE pid = {pid} AND "
                "wait_event = 'PgSleep'"
            )
            while not done.wait(0.05):
                other.execute(asleep)

        (thread := threading.Thread(target=stop_it)).start()
        try:
            with bjt.open(n_bif, connection=con) as net, pytest.raises(bjt.EngineError):
                net.score("slow", ["A"], output=output)
        finally:
            done.set()
            thread.join()
    assert output.read_text() == "earlier"


@pytest.mark.parametrize(
    ("old", "new", "status"),
    [("@", "x@", 1), ("/postgres", "/nowhere", 1), ("@", "%zz@", 2), ("postgresql:", "mysql:", 2)],
)
def test_a_password_is_never_shown(cli, postgres_url, n_bif, old, new, status):
    outcome = cli("total", n_bif, "--database", postgres_url.replace(old, new))
    assert outcome.status == status
    assert PASSWORD not in outcome.err


def test_a_manifest_may_name_the_server(cli, postgres_url, write):
    manifest = write(
        "m.toml",
        (
            f'database = "{postgres_url}"\nalgebra = "sum"\n[valuations.t]\nquery = '
            '"SELECT 2 AS value"'
        ),
    )
    assert cli("total", manifest, "--format", "json").json["total"] == 2
    assert PASSWORD not in cli("plan", manifest, "--sql").out


def test_a_name_that_would_be_cut_is_refused(connect, n_bif):
    with (
        connect() as con,
        bjt.open(n_bif, connection=con) as net,
        pytest.raises(bjt.InputError, match="63"),
    ):
        net.marginals(into="s" * 64)


def test_draws_from_a_join_of_two_types_of_text(database):
    connection = database()
    connection.execute("""CREATE TABLE a AS
        SELECT chr(97 + i % 2)::varchar(5) AS k, i AS x FROM generate_series(0, 2) i""")
    connection.execute("CREATE TABLE b AS SELECT k::text, x AS y FROM a")
    with bjt.Network(connection, algebra="sum") as net:
        net.add("a")
        net.add("b")
        frame = net.sample(2000, ["x", "y"], seed=0)
    rows = connection.execute("SELECT x, y FROM a JOIN b USING (k)").fetchall()
    assert questions.misfit(frame, dict.fromkeys(rows, 0.2)) < questions.LIMIT
