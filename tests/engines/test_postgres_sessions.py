"""Roles, standbys, encodings and search paths."""

import random
import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import bjt_sql as bjt
from bjt_sql.engines.base import Engine
from tests import forms, networks
from tests.algebras import EACH, assert_right, drawn
from tests.engines.servers import postgres_server
from tests.networks import DATASETS, N_BIF, as_dict, values

TABLES = """CREATE TABLE cases AS SELECT n AS id, 'b' || n % 2 AS b FROM generate_series(1, 7) n;
    CREATE TABLE prior AS SELECT * FROM (VALUES ('a0', .3), ('a1', .7)) v(a, value);
    CREATE TABLE given AS SELECT * FROM (VALUES ('a0', 'b0', .1), ('a0', 'b1', .9),
        ('a1', 'b0', .8), ('a1', 'b1', .2)) v(a, b, value)"""


@pytest.fixture
def role(database):
    """Gives a connection as a new role that has these rights, and no others."""
    name, owner = f"r{uuid.uuid4().hex[:8]}", database()
    owner.execute(
        f"{TABLES}; CREATE ROLE {name}; REVOKE TEMP ON DATABASE {owner.info.dbname} FROM PUBLIC"
    )

    def connect(*rights):
        for right in "SELECT ON cases, prior, given", *rights:
            owner.execute(f"GRANT {right} TO {name}")
        return database(options=f"-c role={name}")

    return connect


def assert_serves_all_but_into(con, monkeypatch, tmp_path):
    with bjt.Network(con) as net:
        net.add("prior")
        net.add("given")
        found = net.marginals(["a"], {"b": "b1"}, html=tmp_path / "page.html")
        assert values(found, "a") == pytest.approx([27 / 41, 14 / 41])
        assert net.best().configuration == {"a": "a1", "b": "b0"}
        assert "prior" in net.plan().sql()
        net.save(tmp_path / "saved")
        expected = pytest.approx([27 / 41, 3 / 59] * 3 + [27 / 41])
        assert net.score("cases", ["a"])["a_a0"].tolist() == expected
        monkeypatch.setattr(Engine, "most_gates", -1)
        ran = forms.force(monkeypatch, "rows", chunk_bytes=400)
        assert net.score("cases", ["a"])["a_a0"].tolist() == expected
        assert set(ran) == {"rows"}
        with pytest.raises(bjt.InputError, match=r"read-only|right to CREATE"):
            net.score("cases", ["a"], into="scores")
        with pytest.raises(bjt.InputError, match=r"read-only|right to CREATE"):
            net.marginals(into="results")
    with bjt.open(DATASETS / "chest_clinic", connection=con) as net:
        assert values(net.marginals(["cancer"]), "cancer")[0] == pytest.approx(0.055)
    text = "SELECT count(*) FROM cases JOIN given USING (b)"
    assert bjt.query(con, text, explain=True).startswith("-- Rewritten")
    assert bjt.query(con, text).iloc[0, 0] == 14


def test_a_role_that_may_only_select(role, monkeypatch, tmp_path):
    assert_serves_all_but_into(role(), monkeypatch, tmp_path)


def test_a_read_only_transaction(database, monkeypatch, tmp_path):
    database().execute(TABLES)
    (con := database(autocommit=False)).read_only = True
    con.execute("SELECT 1")
    assert_serves_all_but_into(con, monkeypatch, tmp_path)
    assert con.info.transaction_status.name == "INTRANS"


def test_a_standby(database, postgres_url, monkeypatch, tmp_path):
    import psycopg

    (primary := database()).execute(TABLES)
    with (
        postgres_server(postgres_url) as url,
        psycopg.connect(url, dbname=primary.info.dbname) as con,
    ):
        assert con.execute("SELECT pg_is_in_recovery()").fetchone() == (True,)
        assert_serves_all_but_into(con, monkeypatch, tmp_path)


@EACH
def test_every_semiring_without_temporary_tables(database, algebra):
    con = database(options="-c default_transaction_read_only=on")
    tables = drawn(random.Random(3), algebra, networks.chain_tables())
    with networks.network_of(tables, connection=con, algebra=algebra) as net:
        assert_right(net, algebra, tables, [("C", "A")], {"B": ["s0", "s2"], "D": "s1"})


def test_fit_without_temporary_tables(database, monkeypatch):
    database().execute("""CREATE TYPE side AS ENUM ('l', 'r');
        CREATE TABLE t AS SELECT n::numeric / 2 AS x, (ARRAY['l', 'r'])[1 + n / 3]::side AS y
        FROM generate_series(0, 5) n; INSERT INTO t VALUES (NULL, 'l'), ('NaN', 'l')""")
    monkeypatch.setattr("bjt_sql.engines.postgres.engine.Postgres.hold_in_memory", None)
    with bjt.Network(database(options="-c default_transaction_read_only=on")) as net:
        fitted = net.fit("t", structure="naive", target="y", bins={"x": 2})
        monkeypatch.undo()
        assert fitted.variables == {"x": ("(-inf, 1.5)", "[1.5, inf)"), "y": ("l", "r")}
        assert fitted.total({"x": 1}).total == pytest.approx(5 / 8)


def test_a_held_table_keeps_its_collation(database):
    database().execute("""CREATE COLLATION loose
        (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
        CREATE TABLE t (k text COLLATE loose); INSERT INTO t VALUES ('a');
        CREATE TABLE u (k text COLLATE loose); INSERT INTO u VALUES ('A')""")
    con = database(options="-c default_transaction_read_only=on")
    with bjt.Network(con, algebra="sum") as net:
        net.add("t")
        net.add("u")
        assert net.total().total == 1


def test_a_role_that_may_fill_a_table_but_not_own_it(database, role, n_bif):
    with bjt.open(n_bif, connection=database()) as net:
        net.score("cases", ["A"], into="scores")
    with bjt.open(n_bif, connection=role()) as net:
        with pytest.raises(bjt.InputError, match="right to INSERT"):
            net.score("cases", ["A"], into="scores")
        role("INSERT, DELETE ON scores")
        assert net.score("cases", ["A"], into="scores").ok == 7
    assert database().execute("SELECT count(*) FROM scores").fetchone() == (7,)


def test_a_rerun_keeps_grants(database, n_bif):
    (con := database()).execute(TABLES)
    granted = "SELECT has_table_privilege('public', 'scores', 'select')"
    with bjt.open(n_bif, connection=con) as net:
        net.score("cases", ["A"], into="scores")
        con.execute("GRANT SELECT ON scores TO PUBLIC")
        net.score("cases", ["A"], into="scores")
        assert con.execute(granted).fetchone() == (True,)
        with pytest.raises(bjt.InputError, match="its grants"):
            net.score("cases", ["A"], into="scores", impute=True)
        con.execute("ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC")
        net.score("cases", ["A"], into="scores", impute=True)
    assert con.execute(granted).fetchone() == (True,)


def test_the_search_path_decides(database, n_bif):
    (con := database()).execute(f"{TABLES}; CREATE SCHEMA AUTHORIZATION CURRENT_USER")
    with bjt.open(n_bif, connection=con) as net:
        for into in "public.cases", "cases", "bjt.cases":  # The last two would hide the input.
            with pytest.raises(bjt.InputError, match="also an input"):
                net.score("cases", ["A"], into=into)
        net.score("cases", ["A"], into='Public."Cases"')
        con.execute("SET search_path TO ''")
        with pytest.raises(bjt.InputError, match=r"SCHEMA\.NAME"):
            net.score("public.cases", ["A"], into="scores")
        net.score("public.cases", ["A"], into="public.Scores")
        assert net.marginals(["A"], into='"My out"').tables == {"A": '"My out".A'}
    assert con.execute('TABLE public."Cases" EXCEPT TABLE public.scores').fetchall() == []
    assert len(con.execute('TABLE "My out"."A"').fetchall()) == 2


@pytest.mark.parametrize(
    "view",
    [
        "SELECT * FROM by_text()",
        "SELECT one_case() AS b",
        "SELECT sampled() AS b",
        "SELECT * FROM kept",
        "SELECT * FROM parent",
        "SELECT 'b1'::text AS b WHERE query_to_xml('TABLE cases', true, true, '') IS NOT NULL",
    ],
)
@pytest.mark.parametrize("autocommit", [True, False])
def test_what_functions_and_parents_read_is_spared(database, n_bif, view, autocommit):
    (con := database(autocommit=autocommit)).execute(f"""{TABLES}; TABLE cases;
        CREATE FUNCTION by_text() RETURNS TABLE (id int, b text) LANGUAGE plpgsql
            AS $$ BEGIN RETURN QUERY EXECUTE 'TABLE ca' || 'ses'; END $$;
        CREATE FUNCTION one_case() RETURNS text LANGUAGE sql AS 'SELECT min(b) FROM cases';
        CREATE FUNCTION sampled() RETURNS text LANGUAGE sql
            AS 'SELECT min(b) FROM cases TABLESAMPLE system (100)';
        CREATE MATERIALIZED VIEW kept AS TABLE cases;
        CREATE TABLE parent (id int, b text); ALTER TABLE cases INHERIT parent;
        CREATE VIEW v AS {view}""")
    with bjt.open(n_bif, connection=con) as net:
        with pytest.raises(bjt.InputError, match="also an input"):
            net.score("v", ["A"], into="cases")
        for _ in range(2):
            assert net.score("v", ["A"], into="scores").ok


@pytest.mark.parametrize(
    ("encoding", "client", "state"),
    [
        ("LATIN1", "LATIN1", "Été"),
        ("SQL_ASCII", "SQL_ASCII", "voilà"),
        ("SQL_ASCII", "LATIN1", "voilà"),
        ("EUC_JP", "EUC_JP", "中"),
        ("WIN1251", "KOI8R", "Да"),
        ("UTF8", "LATIN1", "Ωμέγα"),
    ],
)
def test_any_encoding(database, write, encoding, client, state):
    con = database(f"ENCODING {encoding} TEMPLATE template0 LOCALE 'C'", client_encoding=client)
    stored = "latin-1" if (encoding, client) == ("SQL_ASCII", "LATIN1") else "utf-8"
    upper = state if encoding == "SQL_ASCII" else state.upper()
    cells = [f"'\\x{cell.encode(stored).hex()}'" for cell in (state, f" {upper}", "")]
    source = "SQL_ASCII" if encoding == "SQL_ASCII" else "UTF8"
    con.execute(f"""CREATE TABLE cases AS SELECT b, b AS note
        FROM unnest(ARRAY[{", ".join(cells)}]::bytea[]) raw, convert_from(raw, '{source}') b""")
    with bjt.open(write("n.bif", N_BIF.replace("b1", f'"{state}"')), connection=con) as net:
        scored = net.score("cases", ["A"])
        assert scored["A_a0"].tolist() == pytest.approx([27 / 41, 27 / 41, 0.3])
        assert scored["note"][0] == state
        assert as_dict(net.marginals(["B"])["B"])[state,] == pytest.approx(0.41)
        net.score(pd.DataFrame({"B": [state], state: [state]}), ["A"], into=f'"{state}"')
    assert bjt.query(con, f'SELECT "{state}" FROM "{state}"')[state].tolist() == [state]


def test_what_an_encoding_cannot_hold(database, write):
    con = database("ENCODING LATIN1 TEMPLATE template0 LOCALE 'C'")
    con.execute("CREATE TABLE cases AS SELECT 'b0'::text AS b")
    with bjt.open(write("n.bif", N_BIF.replace("b1", '"中"')), connection=con) as net:
        assert net.score("cases", ["A"])["A_a0"].tolist() == pytest.approx([3 / 59])
        with pytest.raises(bjt.InputError, match=r"LATIN1.*UTF8"):
            net.marginals()


def test_bytes_of_no_declared_encoding_are_not_guessed_at(database):
    con = database("ENCODING SQL_ASCII TEMPLATE template0 LOCALE 'C'")
    with pytest.raises(bjt.InputError, match="client_encoding"):
        bjt.query(con, "SELECT convert_from('\\xe9', 'SQL_ASCII')")


def test_a_failed_transaction_is_left_for_its_owner(database):
    import psycopg

    con = database(autocommit=False)
    with pytest.raises(psycopg.DataError):
        con.execute("SELECT 1 / 0")
    with pytest.raises(bjt.InputError, match="roll it back"):
        bjt.query(con, "SELECT 1")
    con.rollback()
    assert bjt.query(con, "SELECT 1").iloc[0, 0] == 1


def test_the_callers_prepared_statements_stay(database, n_bif):
    (con := database()).execute("PREPARE mine AS SELECT 1")
    con.execute("SELECT 2", prepare=True)
    with bjt.open(n_bif, connection=con) as net:
        net.marginals()
    assert con.execute("EXECUTE mine").fetchall() == [(1,)]


@pytest.mark.parametrize(
    ("change", "obstacle"),
    [
        ("ALTER TABLE scores OWNER TO pg_monitor", "its owner"),
        ("ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO PUBLIC", "its grants"),
        ("ALTER TABLE scores ALTER id SET NOT NULL", "NOT NULL on id"),
        ("ALTER TABLE scores SET UNLOGGED", "storage"),
        ("CREATE TABLE wraps (one scores)", "wraps"),
        ("DROP TABLE scores; CREATE TYPE scores AS ENUM ()", "is a type"),
    ],
)
def test_what_a_new_table_would_not_have(database, n_bif, change, obstacle):
    (con := database()).execute(TABLES)
    with bjt.open(n_bif, connection=con) as net:
        net.score("cases", ["A"], into="scores")
        con.execute(change)
        with pytest.raises(bjt.InputError, match=obstacle):
            net.score("cases", ["A"], into="scores", impute=True)


@pytest.mark.parametrize("isolation", ["read committed", "serializable"])
def test_a_job_that_waits_finds_the_columns_as_the_other_left_them(database, n_bif, isolation):
    (con := database()).execute(f"""CREATE TABLE cases AS SELECT 1 AS x, 500 AS y, 'b1'::text AS b;
        SET default_transaction_isolation = '{isolation}'""")
    other, watcher = database(autocommit=False), database()
    with bjt.open(n_bif, connection=con) as net, ThreadPoolExecutor(1) as pool:
        net.score("cases", ["A"], into="scores")
        other.execute("TABLE scores")
        job = pool.submit(net.score, "cases", ["A"], into="scores")
        while not (
            job.done() or watcher.execute("SELECT FROM pg_locks WHERE NOT granted").rowcount
        ):
            time.sleep(0.01)
        other.execute("ALTER TABLE scores RENAME x TO z; ALTER TABLE scores RENAME y TO x")
        other.execute("ALTER TABLE scores RENAME z TO y")
        other.commit()
        job.result()
    assert con.execute("SELECT x, y FROM scores").fetchall() == [(1, 500)]


def test_rows_that_an_old_snapshot_cannot_delete_are_not_added_to(database, role, n_bif):
    with bjt.open(n_bif, connection=(owner := database())) as net:
        net.score("cases", ["A"], into="scores")
        owner.execute("""TRUNCATE scores; ALTER TABLE scores ALTER id SET NOT NULL;
            ALTER TABLE scores ALTER id ADD GENERATED ALWAYS AS IDENTITY""")
        (con := role("INSERT, DELETE ON scores")).execute("BEGIN ISOLATION LEVEL REPEATABLE READ")
        con.execute("TABLE cases")
        net.score("cases", ["A"], into="scores")
    with bjt.open(n_bif, connection=con) as net, pytest.raises(bjt.EngineError, match="new one"):
        net.score("cases", ["A"], into="scores")


def test_the_script_for_tiny_weights_stays_short(database):
    with bjt.Network(database(), algebra="max-product") as net:
        for name in "abc":
            net.add(name, pd.DataFrame({"x": [0, 1], "value": [1e-200, 0.2]}))
        assert len(net.plan().sql()) < 30_000


@pytest.mark.parametrize("limit", ["0", "1min"])
def test_a_plain_query_that_overruns_leaves_the_transaction_as_it_was(database, limit):
    con = database(autocommit=False)
    con.execute(f"SET statement_timeout = '{limit}'")
    con.execute("CREATE TABLE t AS SELECT 1 AS k, i::text AS s FROM generate_series(1, 100000) i")
    con.execute("INSERT INTO t VALUES (NULL, 'x')")
    con.execute("CREATE VIEW pairs AS SELECT a.s FROM t a JOIN t b USING (k)")
    found = bjt.query(con, "SELECT count(*), max(s::int) FROM pairs")
    assert found.iloc[0].tolist() == [10**10, 100_000]
    assert con.execute("SHOW statement_timeout").fetchone() == (limit,)
    assert con.execute("SELECT count(*) FROM t").fetchone() == (100_001,)
