"""Every type comes back unchanged, under any setting, and arithmetic is DuckDB's."""

import csv
import datetime
import json
import math
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import bjt_sql as bjt
from bjt_sql.engines.base import Engine
from tests.algebras import LOGARITHMS
from tests.networks import as_dict

TYPES = """CREATE EXTENSION citext; CREATE EXTENSION hstore;
    CREATE TYPE "Mo od" AS ENUM ('lo', 'hi'); CREATE DOMAIN feeling AS "Mo od";
    CREATE TYPE pair AS (a int, b text)"""
# A type twice, with a space, has its usual values first and then some that Arrow cannot hold.
VALUES = {
    '"Mo od"': ["lo", "hi"],
    "feeling": ["lo", "hi"],
    "citext": ["Ab", "cD"],
    "char(3)": ["a", "abc"],
    "text": ["", 'é "x" \\ \' \n,{}', "NULL"],
    "uuid": ["00000000-0000-0000-0000-000000000001", "ffffffff-0000-0000-0000-000000000001"],
    "bool": ["t", "f"],
    "int8": ["-9223372036854775808", "9223372036854775807"],
    "float4": ["0.1", "Infinity", "1e-45"],
    "float8": ["0.30000000000000004", "5e-324", "-Infinity"],
    "numeric": ["1.50", "-0.000000000000000000001", "1" + "0" * 30],
    "numeric ": ["1.5", "NaN", "Infinity", "1e100"],
    "numeric(6,2)": ["1.50", "-9999.99"],
    "numeric(6,2) ": ["1.50", "NaN"],
    "numeric(3,-2)": ["1200", "-99900"],
    "numeric(50,10)": ["1.5", "1" + "0" * 39],
    "money": ["1.50", "-2"],
    "bytea": ["\\x00ff", "\\x"],
    "date": ["2020-02-01", "0001-01-01", "9999-12-31"],
    "date ": ["2020-02-01", "infinity", "0044-03-15 BC", "12345-01-01"],
    "timestamp": ["2020-02-01 01:02:03.000004", "0001-01-01", "9999-12-31 23:59:59"],
    "timestamp ": ["2020-02-01", "-infinity", "0044-03-15 12:00 BC"],
    "timestamptz": ["2020-02-01 01:02:03+05", "1800-01-01 00:00+00"],
    "timestamptz ": ["2020-02-01 00:00+00", "infinity", "9999-12-31 23:59-05"],
    "time": ["01:02:03.5", "00:00"],
    "time ": ["01:02:03", "24:00"],
    "timetz": ["01:02:03+05", "01:02:03-01"],
    "interval": ["1 day 02:03:04.000005", "-1 day +00:00:01", "-00:00:00.5", "100000:00:00"],
    "interval ": ["1 mon", "-1 year 2 days", "31 days"],
    "json": ['{"a": 1, "a": 2}', '"x"'],
    "jsonb": ['{"a": true, "b": null}', '{"c": 0.12345678901234567890123}', "[1, [2]]"],
    "jsonb ": ["null", '"1"', "1"],
    "text[]": ['{x,"y z",NULL,"NULL","a\\\\\\"b"}', "{}"],
    "int4[]": ["{1,NULL}", "{}", "{2}"],
    "int4[] ": ["[0:1]={1,2}", "{{1,2},{3,4}}", "{1}"],
    "int8[][]": ["{{1,2},{3,9007199254740993}}", "{{NULL}}"],
    "date[]": ["{2020-01-01}", "{infinity}"],
    '"Mo od"[]': ["{lo,hi}", "{}"],
    "inet": ["10.1.2.3", "10.0.0.0/8"],
    "bit(3)": ["101", "001"],
    "int4range": ["[1,3)", "empty"],
    "point": ["(0.1,2)", "(3,4)"],
    "xml": ["<a>1</a>", "text <b/>"],
    "hstore": ['"a"=>"1"', '"b"=>NULL'],
    "pair": ['(1,"a b")', "(2,)"],
}
ODD = """SET DateStyle = 'SQL, DMY'; SET IntervalStyle = sql_standard; SET extra_float_digits = -10;
    SET bytea_output = escape; SET TimeZone = 'Asia/Kolkata'; SET array_nulls = off;
    SET xmloption = document; SET standard_conforming_strings = off; SET client_encoding = WIN1251;
    SET quote_all_identifiers = on; SET transform_null_equals = on"""
SESSIONS = {
    "usual": "",
    "odd": ODD,
    "odd and read-only": f"{ODD}; SET default_transaction_read_only = on",
}
COLUMNS = {f"c{number}": kind for number, kind in enumerate(VALUES)}


@pytest.fixture
def judge(database):
    """A plain connection, to a table `t` with a column of each type."""
    con = database()
    con.execute(TYPES)
    con.execute(f"CREATE TABLE t (id int, b text, {', '.join(map(' '.join, COLUMNS.items()))})")
    for row in range(5):
        cells = [found[row] if row < len(found) else None for found in VALUES.values()]
        con.execute(f"INSERT INTO t VALUES ({row}, 'b1'{', %s' * len(cells)})", cells)
    return con


@pytest.fixture(params=SESSIONS)
def con(request, database, judge):
    con = database()
    con.execute(SESSIONS[request.param])
    settings = con.execute("SHOW ALL").fetchall()
    yield con
    assert con.execute("SHOW ALL").fetchall() == settings


def spelt(value, kind):
    """As a user would hand it back to the server."""
    if (
        value is None
        or value is pd.NA
        or value is pd.NaT
        or (isinstance(value, float) and value != value)
    ):
        return None
    if kind.startswith("json") and not isinstance(value, str):
        return json.dumps(value, default=lambda d: f"<{d}>").replace('"<', "").replace('>"', "")
    if isinstance(value, bytes):
        return f"\\x{value.hex()}"
    if isinstance(value, str) or not hasattr(value, "__len__"):
        return str(value.to_pytimedelta() if isinstance(value, pd.Timedelta) else value)
    parts = []
    for one in value:
        text = spelt(one, "")
        is_leaf = text is not None and (isinstance(one, str) or not hasattr(one, "__len__"))
        parts.append(json.dumps(text) if is_leaf else text or "NULL")
    return "{" + ",".join(parts) + "}"


def assert_unchanged(judge, column, values):
    kind = COLUMNS[column]
    shown = "extract(epoch FROM {})" if kind == "interval" else "{}::text"
    shown = "trim_scale({})::text" if kind.strip() == "numeric" else shown
    expected = judge.execute(
        f"SELECT {shown.format(column)} FROM t WHERE {column}::text IS NOT NULL"
    )
    texts = [text for value in values if (text := spelt(value, kind)) is not None]
    found = judge.execute(f"SELECT {shown.format(f'x::{kind}')} FROM unnest(%s::text[]) x", [texts])
    assert sorted(found) == sorted(expected), kind


def test_as_a_result(con, judge):
    found = bjt.query(con, "SELECT * FROM t;")
    for column in COLUMNS:
        assert_unchanged(judge, column, found[column])
    first = dict(zip(COLUMNS.values(), found.iloc[0, 2:], strict=True))
    assert first["numeric"] == first["numeric "] == Decimal("1.5")
    assert first["date"] == datetime.date(2020, 2, 1)
    assert first["bytea"] == b"\0\xff"
    assert first["jsonb"] == {"a": True, "b": None}
    assert first["int4[]"] == [1, None]
    assert first["interval "] == "1 mon"
    text = "SELECT '01/02/2020'::date::text AS day, 0.1::float8 / 3 || '' AS third"
    assert tuple(bjt.query(con, text).iloc[0]) == con.execute(text).fetchone()


@pytest.mark.parametrize("circuit", [True, False])
def test_as_a_carried_column(con, judge, n_bif, tmp_path, monkeypatch, circuit):
    monkeypatch.setattr("bjt_sql.engines.postgres.engine.BATCH_ROWS", 1)
    if not circuit:
        monkeypatch.setattr(Engine, "most_gates", -1)
    with bjt.open(n_bif, connection=con) as net:
        frame = net.score("t", ["A"])
        net.score("t", ["A"], output=tmp_path / "o.parquet")
        net.score("t", ["A"], output=tmp_path / "o.csv")
    assert frame["A_a0"].tolist() == pytest.approx([27 / 41] * 5, rel=1e-14)
    stored = pq.read_table(tmp_path / "o.parquet")
    with (tmp_path / "o.csv").open(newline="", encoding="utf-8") as file:
        lines = list(csv.DictReader(file))
    for column, kind in COLUMNS.items():
        assert_unchanged(judge, column, frame[column])
        assert_unchanged(judge, column, stored[column].to_pylist())
        cells = [line[column] for line in lines[: len(VALUES[kind])]]
        # A spreadsheet would run -$2.00.
        assert_unchanged(judge, column, [cell.removeprefix("'") for cell in cells])
    kinds = dict(zip(COLUMNS.values(), stored.schema.types[1:], strict=False))
    assert (kinds["date"], kinds["date "]) == (pa.date32(), pa.string())


def test_as_a_key(con, judge):
    for column, kind in COLUMNS.items():
        with bjt.Network(con, algebra="sum") as net:
            for name in "ab":
                net.add(name, "t", variables={"K": column})
            result = net.marginals()
            assert_unchanged(judge, column, result["K"]["K"])
            assert result.total == len(VALUES[kind]), kind
            first = result["K"]["K"][0]
            is_text = kind.endswith(("]", "] "))  # A list would be several states.
            assert net.total({"K": spelt(first, kind) if is_text else first}).total == 1, kind
        with bjt.Network(con, algebra="min-sum") as net:
            net.add("t", query="SELECT * FROM t WHERE id < 2", variables={"K": column}, value="id")
            best = spelt(net.best().configuration["K"], kind)
        same = f"SELECT {column}::text = %s::{kind}::text FROM t WHERE id = 0"
        assert judge.execute(same, [best]).fetchone() == (True,), kind


def test_into_and_back(judge, n_bif):
    with bjt.open(n_bif, connection=judge) as net:
        for _ in range(2):
            net.score("t", ["A"], into="scores")
            judge.execute("GRANT SELECT ON scores TO PUBLIC")
    row = f"SELECT ROW({', '.join(COLUMNS)})::text FROM {{}} ORDER BY id"
    assert (
        judge.execute(row.format("scores")).fetchall() == judge.execute(row.format("t")).fetchall()
    )


def test_a_rewritten_query_over_the_servers_own_types(judge):
    judge.execute("""CREATE TABLE r (m "Mo od", c citext, s text, x numeric);
        INSERT INTO r VALUES ('lo', 'a', 'a', 1.005), ('lo', 'A', 'A', 2), ('hi', 'a', 'b', 3)""")
    rolled = """SELECT m, min(q.m), sum(r.x::numeric(38,1)) FROM r JOIN r q USING (m)
        GROUP BY ROLLUP (m) ORDER BY 1"""
    assert bjt.query(judge, rolled, explain=True).startswith("-- Rewritten")
    for text in rolled, "SELECT count(*) FROM r JOIN r q ON r.c = q.s WHERE q.s = 'A'":
        found = bjt.query(judge, text).astype(object)
        rows = found.where(found.notna(), None).itertuples(index=False, name=None)
        assert list(rows) == judge.execute(text).fetchall()


def test_the_command_prints_no_python(cli, judge, database):
    text = "SELECT '\\x00ff'::bytea, '{a,NULL}'::text[], '{\"a\": true}'::jsonb, 'NaN'::numeric"
    assert cli("query", database.url, text, "--format", "json").json["rows"] == [
        ["\\x00ff", ["a", None], {"a": True}, "NaN"]
    ]
    _, line = csv.reader(cli("query", database.url, text, "--format", "csv").out.splitlines())
    assert line == ["\\x00ff", '["a", null]', '{"a": true}', "NaN"]


def test_a_frames_columns_reach_the_server(database, n_bif):
    at = datetime.datetime(2020, 1, 1, 12, tzinfo=datetime.UTC)
    cells = {
        "at": pa.array([at], pa.timestamp("us", "Asia/Tokyo")),
        "raw": [b"\0\xff"],
        "tags": [["a,b", None]],
        "span": [datetime.timedelta(days=-1, seconds=5)],
        "clock": [datetime.time(1, 2)],
        "nested": [{"a": 1}],
        "empty": [""],
    }
    (con := database()).execute("SET TimeZone = 'America/Lima'")
    with bjt.open(n_bif, connection=con) as net:
        net.score(pa.table({**cells, "B": ["b1"]}), ["A"], into="scores")
    found = con.execute(f"SELECT {', '.join(cells)} FROM scores").fetchone()
    assert found == (at, *(cell for (cell,) in list(cells.values())[1:]))


@pytest.mark.parametrize(
    ("algebra", "first", "second"),
    [
        ("probability", [1e-140, 1e140], [1e-140, 1e140]),
        ("probability", [5e-324, 1.7e308], [5e-324, 1.7e308]),
        ("probability", [1.7e308, 1.7e308], [1.0, 2.0]),
        ("probability", ["1e-300", "1e-999"], ["3", "4"]),
        ("max-product", [1e-50, 1e149], [1e-50, 1e150]),
        ("max-product", [1e-300, 1e-140], [1e-300, 1e-140]),
        ("sum", [1e-200, 2.0], [-1e-200, 3.0]),
        ("sum", [1e200, 2.0], [1e200, 3.0]),
        ("min-sum", [1.7e308, 1.0], [1.7e308, 2.0]),
        (LOGARITHMS, [-800.0, 1.0], [-1.0, 2.0]),
        (bjt.Semiring("mine", "a * b", "MAX(x)", 0, 1), [1e-200, 1e200], [1e-200, 1e200]),
    ],
    ids=lambda one: getattr(one, "name", str(one)),
)
def test_arithmetic_is_duckdbs(database, algebra, first, second):
    def outcome(connection):
        with bjt.Network(connection, algebra=algebra) as net:
            for name, values in ("f", first), ("g", second):
                kind = "text" if isinstance(values[0], str) else "float8"
                rows = ", ".join(f"({x}, '{value}'::{kind})" for x, value in enumerate(values))
                net.add(name, query=f"SELECT * FROM (VALUES {rows}) v(x, value)")
            try:
                result = net.marginals()
            except bjt.TooLarge:
                return {"too large": 1}
            found = {key: value for key, value in as_dict(result["x"]).items() if value}
            return found | {"total": result.log_total or result.total}

    assert outcome(database()) == pytest.approx(outcome(None), rel=1e-12, abs=0)


def test_a_sum_of_any_length(database):
    with bjt.Network(database(), algebra="sum") as net:
        for name in "abc":
            net.add(name, query="SELECT 1 AS x, 1e40::numeric + 1 AS value")
        assert net.total().total == net.marginals()["x"]["value"][0] == (10**40 + 1) ** 3


def test_special_numbers_as_evidence_and_as_states(database):
    (con := database()).execute("""CREATE TABLE t (f float8, n numeric, value int);
        INSERT INTO t VALUES ('NaN', 'NaN', 1), (1, 0.1234567891234, 2)""")
    with bjt.Network(con) as net:
        net.add("t")
        for evidence in {"f": math.nan}, {"n": "NaN"}, {"n": Decimal("NaN")}:
            assert net.total(evidence).total == pytest.approx(1)
        scored = net.score(pd.DataFrame({"f": [1]}), ["n"])
    assert scored["predicted_n"].tolist() == ["0.1234567891234"]


def test_syntax_that_only_the_server_has(database):
    (con := database()).execute("CREATE TABLE t AS SELECT n % 2 AS k FROM generate_series(1, 6) n")
    for text in (
        "SELECT count(*) FROM t JOIN t u USING (k) GROUP BY DISTINCT GROUPING SETS ((k), (k))",
        "SELECT k FROM t ORDER BY k USING >;",
    ):
        assert bjt.query(con, text).iloc[:, 0].tolist() == [cell for (cell,) in con.execute(text)]
    with pytest.raises(bjt.InputError):
        bjt.query(con, "SELECT k FROM t ORDER BY k USING >; TRUNCATE t")


def test_the_best_of_costs_that_overflow(database):
    with bjt.Network(database(), algebra="min-sum") as net:
        for name in "ab":
            net.add(name, pd.DataFrame({"x": [0, 1], "value": [1, -1.7e308]}))
        assert net.best() == bjt.Best("min-sum", {"x": 1}, -math.inf)
