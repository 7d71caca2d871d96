"""Seeded random schemas, and the definition of a measure written out as plain SQL."""

import math
import random
from dataclasses import dataclass
from decimal import Decimal

# Each takes a table's name. All databases have them.
AGGREGATES = [
    "sum({0}.x)",
    "count({0}.x)",
    "count({0}.*)",
    "avg({0}.x)",
    "min({0}.x)",
    "max({0}.x + 1)",
    "sum({0}.x) FILTER (WHERE {0}.y > 1)",
    "count(DISTINCT {0}.y)",
    "sum(DISTINCT {0}.x)",
    "var_pop({0}.x)",
    "percentile_cont(0.5) WITHIN GROUP (ORDER BY {0}.x)",
    "bool_or({0}.x > 3)",
]


@dataclass
class Schema:
    """Tables that form a tree. Each has an `id`, numbers `x` and `y`, its keys and one label."""

    variables: dict
    rows: dict
    links: dict
    """The tables that hold each key, which is one variable or two."""

    @classmethod
    def random(cls, rng, prefix="t"):
        names = [f"{prefix}{n}" for n in range(rng.randint(1, 5))]
        links = {}
        for number, name in enumerate(names[1:], 1):
            if links and rng.random() < 0.3:
                rng.choice(list(links.values())).append(name)
            else:
                key = (f"k{number}", f"j{number}")[: rng.choice([1, 1, 1, 2])]
                links[key] = [rng.choice(names[:number]), name]
        variables, rows = {}, {}
        for number, name in enumerate(names):
            keys = [v for key, holders in links.items() if name in holders for v in key]
            variables[name] = [*keys, f"a{number}"]
            size = rng.choice([0, 3, 5, 5, 8, 8, 14])
            columns = [range(size)]
            columns += [rng.choices([None, -2, 0, 1, 2, 3, 5, 8], k=size) for _ in "xy"]
            for key in keys:
                if key[0] == "k" and rng.random() < 0.5:
                    columns.append(rng.sample(range(size + 1), size))
                else:
                    columns.append(rng.choices([None, *range(5 if key[0] == "k" else 2)], k=size))
            rows[name] = list(zip(*columns, rng.choices([None, 0, 1, 2], k=size), strict=True))
        return cls(variables, rows, links)

    def statements(self):
        for name, variables in self.variables.items():
            columns = ", ".join(f"{column} INT" for column in ["id", "x", "y", *variables])
            yield f"CREATE TABLE {name} ({columns})"
            if self.rows[name]:
                rows = ", ".join(map(str, self.rows[name])).replace("None", "NULL")
                yield f"INSERT INTO {name} VALUES {rows}"

    def question(self, rng):
        """Return targets, evidence, and for each measure its own table and its SQL."""
        names = list(dict.fromkeys(v for some in self.variables.values() for v in some))
        targets = {tuple(rng.sample(names, min(len(names), rng.choice([1, 1, 2])))) for _ in "abcd"}
        findings = [1, [0, 2], [1, None], [None], {">=": 1}, {">": 0, "<=": 1}]
        observed = rng.sample(names, min(len(names), rng.choice([0, 0, 1, 1, 2])))
        choices = AGGREGATES[: rng.choice([7, len(AGGREGATES)])]
        own = rng.choices(list(self.variables), k=rng.randint(1, 4))
        measures = {f"m{n}": (t, rng.choice(choices).format(t)) for n, t in enumerate(own)}
        return sorted(targets), {name: rng.choice(findings) for name in observed}, measures

    def definition(self, own, aggregate, target, evidence):
        """Return the query that the manual's definition gives for one aggregate."""
        parents = {own: None}
        for table in (queue := [own]):
            for key, holders in self.links.items():
                for other in holders if table in holders else ():
                    if other not in parents:
                        parents[other] = table, key
                        queue.append(other)
        cells, needed = {}, set()
        for name in [*target, *evidence]:
            table = next(table for table in queue if name in self.variables[table])
            cells[name] = f"{table}.{name}"
            while table != own:
                needed.add(table)
                table = parents[table][0]
        joins = ""
        for table in (table for table in queue if table in needed):
            parent, key = parents[table]
            on = " AND ".join(f"{table}.{name} = {parent}.{name}" for name in key)
            joins += f" LEFT JOIN {table} ON {on}"
        where = "".join(f" AND ({_fits(cells[name], one)})" for name, one in evidence.items())
        groups = "".join(f", {cells[name]} AS {name}" for name in target)
        once = f"SELECT DISTINCT {own}.id, {own}.x, {own}.y{groups} FROM {own}{joins}"
        keys = ", ".join(target)
        return f"""SELECT {keys + ", " if target else ""}{aggregate.replace(f"{own}.*", "*")}
            FROM ({once} WHERE true{where}) {own} {f"GROUP BY {keys}" if target else ""}"""

    def expected(self, run, measures, target, evidence):
        """Return a target's rows, sorted with NULL last. `run` gives the rows of a query."""
        columns = [
            {row[:-1]: row[-1] for row in run(self.definition(own, text, target, evidence))}
            for own, text in measures.values()
        ]
        empty = [0 if text.startswith("count") else None for _, text in measures.values()]
        groups = sorted(set().union(*columns), key=lambda g: [(s is None, s) for s in g])
        return [(*g, *map(dict.get, columns, [g] * len(columns), empty)) for g in groups]


def _fits(cell, finding):
    if isinstance(finding, dict):
        return " AND ".join(f"{cell} {sign} {bound}" for sign, bound in finding.items())
    states = finding if isinstance(finding, list) else [finding]
    return " OR ".join(f"{cell} IS NULL" if s is None else f"{cell} = {s}" for s in states)


def rows(result, target):
    table = result.to_arrow(target)
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def assert_same(found, wanted):
    assert len(found) == len(wanted), (found, wanted)
    for ours, theirs in zip(found, wanted, strict=True):
        for a, b in zip(ours, theirs, strict=True):
            is_rounded = a is not None and isinstance(b, float | Decimal)
            assert math.isclose(a, b, abs_tol=1e-9) if is_rounded else a == b, (found, wanted)


def check_random_schema(net, run, seed, questions=3):
    """Make a schema by `run`, add it to the network, and check some questions on it."""
    rng = random.Random(seed)
    schema = Schema.random(rng, f"measured{seed}_")
    for statement in schema.statements():
        run(statement)
    for name, variables in schema.variables.items():
        net.add(name, variables=variables)
    for _ in range(questions):
        targets, evidence, measures = schema.question(rng)
        result = net.marginals(targets, evidence, measures={n: m[1] for n, m in measures.items()})
        for target in targets:
            assert_same(rows(result, target), schema.expected(run, measures, target, evidence))
        assert_same([tuple(result.totals.values())], schema.expected(run, measures, (), evidence))
