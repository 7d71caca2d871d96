"""Random tables and queries, for which the database's own answer is the oracle."""

import math
from decimal import Decimal

import pytest

import bjt_sql as bjt

KEY_TYPES = ["INTEGER", "INTEGER", "BIGINT", "SMALLINT", "DOUBLE PRECISION", "DECIMAL(4,1)"]


def random_schema(rng, prefix="t", text="VARCHAR"):
    """Statements for four tables with NULLs, duplicates, negatives and keys of mixed types."""
    statements = []

    def cell(choices):
        return "NULL" if rng.random() < 0.15 else str(rng.choice(choices))

    for table in range(4):
        rows = [
            (
                cell([0, 1, 2]),
                cell([0, 1]),
                cell(["'a'", "'b'", "'c'"]),
                cell(range(-3, 6)),
                cell(["1.25", "-0.10", "7.00"]),
                cell(["0.5", "-2.25", "4"]),
            )
            for _ in range(rng.randint(2, 6))
        ]
        # Repeated rows make every join fan out.
        rows += [("1", "1", "'a'", "2", "0.10", "1.5")] * 2
        columns = f"k {rng.choice(KEY_TYPES)}, j INTEGER, g {text}, x INTEGER, d DECIMAL(6,2)"
        statements.append(f"CREATE TABLE {prefix}{table} ({columns}, f DOUBLE PRECISION)")
        listed = ", ".join(f"({', '.join(row)})" for row in rows)
        statements.append(f"INSERT INTO {prefix}{table} VALUES {listed}")
    return statements


def random_query(rng, prefix="t", *, portable=False):
    names = list("abcd")[: rng.randint(2, 4)]

    def column(options):
        return f"{rng.choice(names)}.{rng.choice(options)}"

    def table(name):
        source = f"{prefix}{rng.randrange(4)}"
        forms = [source, source, "w", f"(SELECT * FROM {source} WHERE x <> 0)"]
        if not portable:  # It is merged, and then k, j and x are one expression.
            copies = "p.j AS k, p.j, p.g, p.j AS x, q.d, q.f"
            forms.append(f"(SELECT {copies} FROM {source} p JOIN {prefix}1 q ON p.g = q.g)")
        return f"{rng.choice(forms)} {name}"

    def link(name, earlier):
        key = rng.choice("kkjg")
        return f"{name}.{key} = {rng.choice(earlier)}.{'g' if key == 'g' else rng.choice('kj')}"

    comma, source, where = rng.random() < 0.3, table("a"), []
    for count, name in enumerate(names[1:], 1):
        links = [link(name, names[:count]) for _ in range(rng.choice([0, 1, 1, 1, 2]))]
        if comma:
            source, where = f"{source}, {table(name)}", where + links
        elif count == 1 and rng.random() < 0.3:
            source += f" JOIN {table(name)} USING (j)"
        else:
            source += (
                f" JOIN {table(name)} ON {' AND '.join(links)}"
                if links
                else f" CROSS JOIN {table(name)}"
            )
    for name in rng.sample(names, rng.randint(0, 2)):
        where.append(
            rng.choice(
                [
                    f"{name}.x > 0",
                    f"({name}.g IN ('a', 'b') OR {name}.d IS NULL)",
                    f"{name}.j IN (SELECT j FROM {prefix}0)",
                    f"EXISTS (SELECT 1 FROM {prefix}1 z WHERE z.x = {name}.x)",
                ]
            )
        )

    def aggregate():
        x, y, z = column("xd"), column("xdf"), column("x")
        return rng.choice(
            [
                "COUNT(*)",
                f"COUNT({column('gxf')})",
                f"COUNT({x} + {y})",
                f"SUM({y})",
                f"SUM({x} * {y})",
                f"SUM(({x} - {y}) * ({z} + 2))",
                f"SUM(-{x} * {z} - 1)",
                f"AVG({y})",
                f"AVG({x} + {y} * {z})",
                f"MIN({column('gxd')})",
                f"MAX(ABS({y}))",
                f"SUM({x}) FILTER (WHERE {z} > 0)",
                f"SUM({z}) + 2 * COUNT(*)",
                f"SUM(CASE WHEN {z} > 1 THEN 1 ELSE 0 END)",
            ]
        )

    groups = list(
        dict.fromkeys(rng.choice([column("kjg"), f"ABS({column('x')})"]) for _ in range(3))
    )
    groups = groups[: rng.randint(0, 3)]
    items, listed = [*groups, *(aggregate() for _ in range(rng.randint(1, 3)))], ", ".join(groups)
    form = (
        rng.choice(["plain", "ordinal", "all", "rollup", "cube", "sets", "distinct"])
        if groups
        else ""
    )
    tail = {
        "": "",
        "plain": f"GROUP BY {listed}",
        "ordinal": f"GROUP BY {', '.join(str(n + 1) for n in range(len(groups)))}",
        "all": f"GROUP BY {listed if portable else 'ALL'}",
        "rollup": f"GROUP BY ROLLUP ({listed})",
        "cube": f"GROUP BY CUBE ({listed})",
        "sets": f"GROUP BY GROUPING SETS ({', '.join(f'({g})' for g in groups)}, ())",
        "distinct": "",
    }[form]
    if form in ("rollup", "cube", "sets"):
        items.insert(0, f"GROUPING({groups[-1] if portable else listed})")
    if form == "distinct":
        items = groups
    elif rng.random() < 0.3:
        tail += " HAVING COUNT(*) > 3"
    exact = len(groups) + (form in ("rollup", "cube", "sets"))
    ordered = bool(groups) and rng.random() < 0.5 and not (portable and exact > len(groups))
    if ordered:
        keys = [f"c{n} {rng.choice(['ASC', 'DESC', 'DESC NULLS FIRST'])}" for n in range(exact)]
        tail += f" ORDER BY {', '.join(keys)} LIMIT 5"
    selected = ", ".join(
        f"{item} AS c{n}" if n < exact or n % 2 else item for n, item in enumerate(items)
    )
    return (
        f"WITH w AS (SELECT * FROM {prefix}0 UNION ALL SELECT * FROM {prefix}1) "
        f"SELECT {'DISTINCT ' * (form == 'distinct')}{selected} FROM {source} "
        f"{'WHERE ' * bool(where)}{' AND '.join(where)} {tail}"
    ), ordered


def assert_same_rows(found, expected, *, ordered):
    def key(row):
        return [
            (cell is None, f"{float(cell) + 0.0:.6f}".replace("-0.000000", "0.000000"))
            if isinstance(cell, int | float | Decimal)
            else (cell is None, str(cell))
            for cell in row
        ]

    assert len(found) == len(expected)
    for ours, theirs in zip(
        *(rows if ordered else sorted(rows, key=key) for rows in (found, expected)), strict=True
    ):
        for a, b in zip(ours, theirs, strict=True):
            if isinstance(b, float) and math.isnan(b):
                assert isinstance(a, float) and math.isnan(a), (ours, theirs)
                continue
            inexact = isinstance(b, float) and math.isfinite(b)
            assert a == (pytest.approx(b, rel=1e-11, abs=1e-11) if inexact else b), (ours, theirs)


def assert_alike(con, text, explained, expected, *, ordered=False):
    ours, theirs = con.sql(explained), con.sql(text)
    try:
        assert (ours.columns, ours.types) == (theirs.columns, theirs.types)
        assert_same_rows(ours.fetchall(), expected, ordered=ordered)
    except AssertionError as error:
        error.add_note(text)
        raise


def assert_rewritten_alike(con, text, *, ordered=False):
    explained = bjt.query(con, text, explain=True)
    assert explained.startswith("-- Rewritten"), explained
    assert_alike(con, text, explained, con.sql(text).fetchall(), ordered=ordered)
