"""A server's table whose values would be taken for states."""

import pytest

import bjt_sql as bjt


def test_fractions_get_a_warning_even_after_many_zeros(server):
    rows = ", ".join(f"({n}, {0.5 if n == 1100 else 0.0})" for n in range(1101))
    server.run(
        f"CREATE TEMPORARY VIEW shares AS SELECT * FROM (VALUES {rows}) AS v(x, w)",
    )
    try:
        with bjt.Network(server.connection) as net:
            net.add("shares")
            with pytest.warns(bjt.InputWarning, match="'w' were taken for states"):
                net.total()
    finally:
        server.run("DROP VIEW shares")
