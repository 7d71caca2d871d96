"""Schemas of stored tables, for which one plain GROUP BY is the oracle."""

import warnings
from contextlib import contextmanager
from dataclasses import dataclass, field

import bjt_sql as bjt
from bjt_sql.catalog import schemas
from bjt_sql.relational import fusion
from bjt_sql.settings import SETTINGS
from tests.inference import passes
from tests.queries import assert_same_rows

VALUES = {
    "INTEGER": ["-2", "0", "1", "3", "NULL"],
    "DECIMAL(8,2)": ["-0.10", "1.25", "7.00", "NULL"],
    "DOUBLE PRECISION": ["0.5", "-2.25", "4", "NULL"],
}
WEIGHTS = {"DOUBLE PRECISION": ["0", "0.25", "0.5", "1", "1"]}


@dataclass
class Schema:
    """Each table's variables are its columns of the same names."""

    variables: dict = field(default_factory=dict)
    values: dict = field(default_factory=dict)
    """The value column of each table that has one."""
    statements: list = field(default_factory=list)

    def network(self, connection, **options):
        net = bjt.Network(connection, **{"algebra": "sum", **options})
        for table, variables in self.variables.items():
            net.add(table, variables=variables, value=self.values.get(table))
        return net

    def names(self):
        return sorted({name for variables in self.variables.values() for name in variables})

    def plain_query(self, target, evidence):
        cells, where = {}, ["true"]
        for table, variables in self.variables.items():
            for name in variables:
                if cells.setdefault(name, f"{table}.{name}") != f"{table}.{name}":
                    where.append(f"{cells[name]} = {table}.{name}")
        for name, states in evidence.items():
            listed = ", ".join(map(repr, states if isinstance(states, list) else [states]))
            where.append(f"{cells[name]} IN ({listed})")
        product = " * ".join(f"{table}.{value}" for table, value in self.values.items()) or "1"
        keys = [cells[name] for name in target]
        return f"""SELECT {", ".join([*keys, f"sum({product})"])}
            FROM {", ".join(self.variables)} WHERE {" AND ".join(where)}
            {"GROUP BY " + ", ".join(keys) if keys else ""}"""


def random_schema(rng, prefix="s", text="VARCHAR", values=VALUES, may_be_empty=True):
    """Dimensions and facts on shared keys, in any shape: trees, cycles, and separate parts.

    Keys may be composite, NULL, repeated, very frequent or without a match.
    """
    schema, keys = Schema(), [f"k{at}" for at in range(rng.randint(1, 4))]
    for at in range(rng.randint(1, 5)):
        table, own = f"{prefix}{at}", rng.sample(keys, rng.randint(1, min(3, len(keys))))
        rows = _key_rows(rng, len(own)) if rng.random() > 0.04 * may_be_empty else []
        columns = dict.fromkeys(own, "INTEGER")
        for name in [f"a{at}", f"b{at}"][: rng.randint(0, 2)]:
            columns[name] = text
            rows = [[*row, rng.choice(["'x'", "'x'", "'y'", "'z'", "NULL"])] for row in rows]
        schema.variables[table] = list(columns)
        if rng.random() < 0.5:
            schema.values[table], columns["amount"] = "amount", rng.choice(list(values))
            rows = [[*row, rng.choice(values[columns["amount"]])] for row in rows]
        declared = ", ".join(f"{name} {kind}" for name, kind in columns.items())
        schema.statements.append(f"CREATE TABLE {table} ({declared})")
        if rows:
            listed = ", ".join(f"({', '.join(row)})" for row in rows)
            schema.statements.append(f"INSERT INTO {table} VALUES {listed}")
    return schema


def _key_rows(rng, width):
    kind = rng.choice(["dimension", "dimension with a duplicate", "facts", "skewed facts"])
    pool = ["0", "1", "2", "3", "4", "NULL"] + ["0"] * (12 if kind == "skewed facts" else 0)
    rows = [tuple(rng.choices(pool, k=width)) for _ in range(rng.randint(8, 14))]
    if kind.startswith("dimension"):
        rows = list(dict.fromkeys(rows))
    return rows + rows[:1] if kind == "dimension with a duplicate" else rows


def random_question(rng, schema, rows):
    """Targets and evidence. `rows` runs a query, to find states that exist."""
    names, evidence = schema.names(), {}
    targets = [(name,) for name in rng.sample(names, rng.randint(1, min(4, len(names))))]
    targets += [tuple(rng.sample(names, 2))] if len(names) > 1 else []
    for name in rng.sample(names, rng.choice([0, 0, 1, min(2, len(names))])):
        table = next(table for table, own in schema.variables.items() if name in own)
        found = rows(f"SELECT DISTINCT {name} FROM {table} WHERE {name} IS NOT NULL ORDER BY 1")
        if states := [state for (state,) in found]:
            evidence[name] = rng.choice([states[0], states[:2]])
    return targets, evidence


def rows_of(result, target):
    return list(zip(*(c.to_pylist() for c in result.to_arrow(target).columns), strict=True))


def assert_plain_sql_agrees(schema, result, targets, evidence, rows):
    for target in targets:
        expected = rows(schema.plain_query(target, evidence))
        assert_same_rows(rows_of(result, target), expected, ordered=False)
    ((total,),) = rows(schema.plain_query((), evidence))
    assert_same_rows([[result.total or 0]], [[total or 0]], ordered=True)


@contextmanager
def expecting_traps(schema, evidence, rows):
    """Expect the warning for unconnected tables, and one of dropped rows only if some are."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "no variable links|the join drops", bjt.InputWarning)
        yield
    said = " ".join(str(warning.message) for warning in caught)
    linked, *others = map(set, schema.variables.values())
    for _ in others:
        linked = linked.union(*(own for own in others if own & linked))
    assert ("no variable links" in said) == (len(linked) < len(schema.names()))
    if "the join drops" in said:
        (facts,) = schema.values
        join = schema.plain_query((), evidence).partition("FROM")[2]
        own = ", ".join(f"{facts}.{name}" for name in schema.variables[facts])
        assert rows(f"SELECT {own} FROM {facts} EXCEPT SELECT {own} FROM {join}")


def fused_statements(monkeypatch):
    """A list that gets the query of each statement of the relational core."""
    return passes.outcomes(monkeypatch, fusion.Fusion, "query")


def count_every_table_as_large(monkeypatch):
    monkeypatch.setattr(SETTINGS, "least_fact_rows", 0)


def avoid_the_core(monkeypatch):
    monkeypatch.setattr(schemas, "is_schema", lambda *_: False)


def shop(sales=30_000):
    """A snowflake whose facts count as a large table. Its SQL suits every engine."""
    numbers = "(SELECT CAST(id AS INTEGER) AS i FROM numbers WHERE id < {}) AS n".format

    def label(letter, number):
        return f"CONCAT('{letter}', {number})"

    tables = {
        "sales": f"""i % 3000 AS purchase, i * 7 % 499 AS part, {label("m", "i % 3")} AS mode,
            CAST(i % 997 * 0.01 AS DECIMAL(9,2)) AS amount FROM {numbers(sales)}""",
        "purchases": f"""i AS purchase, i * 11 % 200 AS customer, 2020 + i % 7 AS season
            FROM {numbers(3000)}""",
        "customers": f"i AS customer, {label('s', 'i % 5')} AS segment FROM {numbers(200)}",
        "parts": f"i AS part, {label('b', 'i % 13')} AS brand FROM {numbers(499)}",
    }
    return Schema(
        {
            "sales": ["purchase", "part", "mode"],
            "purchases": ["purchase", "customer", "season"],
            "customers": ["customer", "segment"],
            "parts": ["part", "brand"],
        },
        {"sales": "amount"},
        [f"CREATE TABLE {name} AS SELECT {rest}" for name, rest in tables.items()],
    )


def create_shop(connection, sales=30_000):
    schema = shop(sales)
    connection.execute(f"CREATE VIEW numbers AS SELECT range AS id FROM range({max(sales, 3000)})")
    for statement in schema.statements:
        connection.execute(statement)
    return schema
