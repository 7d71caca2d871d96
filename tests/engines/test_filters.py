"""Ranges and the NULL group on every engine, against its own WHERE."""

import pytest

import bjt_sql as bjt
from bjt_sql.errors import InputWarning

CASES = [
    ({"n": {">": 1.5, "<": 1e30}}, "n > 1"),
    ({"n": [None, 1, 7, 2.5]}, "n = 1 OR n IS NULL"),
    ({"price": {"<": "2.5000000000001"}}, "price <= 2.5"),
    ({"ratio": {"<=": 0.1, ">": "-inf"}}, "ratio < 0.15"),
    ({"sold": {">=": "2024-01-01 12:00"}}, "sold > DATE '2024-01-01'"),
    ({"sold": ["2024-01-02", "2024-01-09", "NULL"]}, "sold = DATE '2024-01-02' OR sold IS NULL"),
    ({"seen": {"<=": "2024-01-02"}}, "n <= 2"),
    ({"sent": {">": "2024-01-02T01:00:00+01:00"}}, "n = 3"),
    ({"digits": {">=": 9.5}}, "n = 2"),
    ({"digits": {"<": 2**60}}, "n <= 2"),
    ({"written": {">=": "2024-01-02"}}, "n = 2"),
    ({"written": {"<": "2024-01-02 00:00Z"}}, "n <= 2"),
]


@pytest.fixture(scope="session")
def filtered(server):
    is_spark = server.name == "spark"
    naive, zoned = ("TIMESTAMP_NTZ", "TIMESTAMP") if is_spark else ("TIMESTAMP", "TIMESTAMPTZ")
    rows = [
        f"({n}, {price}, 0.{n}, DATE '2024-01-0{n}', CAST('2024-01-0{n}' AS {naive}), "
        f"CAST('2024-01-0{n} 00:00:00+00:00' AS {zoned}), '{digits}', '{written}', {2**n})"
        for n, price, digits, written in [
            (1, 2.49, "9", "2024-01-01T10:00:00Z"),
            (2, 2.5, " 10", "2024-01-02 00:00:00+01:00"),
            (3, 2.51, "NA", ""),
        ]
    ]
    server.run(
        f"CREATE TABLE filtered (n SMALLINT, price DECIMAL(5,2), ratio DOUBLE PRECISION, sold DATE,"
        f"seen {naive}, sent {zoned}, digits {server.text}, written {server.text}, amount INT)",
        f"INSERT INTO filtered VALUES {', '.join(rows)}, ({'NULL, ' * 8}1)",
    )
    return server


@pytest.mark.parametrize("evidence, where", CASES, ids=[str(case[0]) for case in CASES])
def test_a_filter_is_the_engines_where(filtered, evidence, where):
    ((expected,),) = filtered.rows(f"SELECT sum(amount) FROM filtered WHERE {where}")
    with bjt.Network(filtered.connection, algebra="sum") as net:
        net.add("filtered", variables=list(evidence), value="amount")
        assert net.total(evidence).total == expected


def test_text_that_is_no_number(filtered):
    with bjt.Network(filtered.connection, algebra="sum") as net:
        net.add("filtered", variables=["n"], value="amount")
        with pytest.warns(InputWarning, match="no state 'two'"):
            assert net.total({"n": [1, "two"]}).total == 2
        numbers = "SELECT CAST(a.n * 1000 + b.n AS {}) AS s FROM (VALUES {}) a(n), (VALUES {}) b(n)"
        values = ", ".join(f"({n})" for n in range(50))
        query = numbers.format(filtered.text, values, values) + " UNION ALL SELECT 'many'"
        net.add("many", query=query)
        with pytest.raises(bjt.InputError, match="'s' has 'many'"):
            net.total({"s": {">": 1}})
