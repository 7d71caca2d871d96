"""Random queries in the forms that analysts write, and in DuckDB's own dialect.

A portable query also runs on PostgreSQL and Spark. The database's own answer is the oracle.
"""

import re
from dataclasses import dataclass

COLUMNS = {
    "k": ("INTEGER", [0, 1, 1, 2]),
    "j": ("BIGINT", [0, 1]),
    "g": ("{text}", ["'a'", "'b'", "'A'"]),
    "x": ("INTEGER", range(-3, 7)),
    "d": ("DECIMAL(8,2)", ["1.22", "1.23", "-0.10", "7.00", "1000.01"]),
    "f": ("DOUBLE PRECISION", ["0.5", "-2.25", "4", "0"]),
    "t": (
        "{timestamp}",
        [
            f"{{timestamp}} '{day} {hour}:30:00'"
            for day in ("1969-12-31", "1970-01-01", "1970-01-03", "1970-02-01")
            for hour in ("00", "23")
        ],
    ),
    "e": ("DATE", [f"DATE '2024-0{month}-{day}'" for month in (1, 2) for day in (27, 28, 29)]),
    "b": ("BOOLEAN", ["TRUE", "FALSE"]),
}
DUCKDB_COLUMNS = {
    "user": ("VARCHAR", ["'a'", "'duckdb'"]),
    '"Odd ""n"".x"': ("SMALLINT", [1, 2]),
    "s": ("STRUCT(x INT, a VARCHAR)", ["{{'x': 1, 'a': 'p'}}", "{{'x': NULL, 'a': 'q'}}"]),
    "l": ("INTEGER[]", ["[]", "[1, 2]", "[2, NULL]"]),
    "i": ("INTERVAL", ["INTERVAL 1 MONTH", "INTERVAL 30 DAY", "INTERVAL 1 DAY"]),
    "n": ("JSON", ['\'{{"a": 1, "A": 2}}\'', "'{{\"a\": 3}}'"]),
}
TIMES = ["TIMESTAMP", "TIMESTAMP_NS", "TIMESTAMP_S", "TIMESTAMPTZ"]
OF_PAIRS = ["covar_pop", "covar_samp", "regr_count", "regr_sxy", "regr_avgy"]
MACROS = [
    "CREATE MACRO twice(v) AS v + v",
    "CREATE MACRO total(v) AS sum(v)",
    "CREATE MACRO pair(v) AS TABLE SELECT v AS k UNION ALL SELECT 1",
]
UNION = "w AS (SELECT * FROM u0 UNION ALL SELECT * FROM u1)"


def _tables_in(text):
    return set(re.findall(r"\b([a-d])\.", text))


def _listed(cells):
    return ", ".join(f"{cell} AS {name}" for name, cell in cells.items())


def analyst_schema(rng, engine="duckdb"):
    """Statements for the tables u0 to u3, each with a number `r` for its rows."""
    words = {"text": "VARCHAR", "timestamp": "TIMESTAMP"}
    if engine == "spark":
        words = {"text": "STRING", "timestamp": "TIMESTAMP_NTZ"}
    columns = COLUMNS | (DUCKDB_COLUMNS if engine == "duckdb" else {})
    statements = list(MACROS) if engine == "duckdb" else []
    for table in range(4):
        rows = [
            [
                "NULL" if rng.random() < 0.15 else str(rng.choice(some))
                for _, some in columns.values()
            ]
            for _ in range(rng.randint(3, 7))
        ]
        rows += [[str(some[1]) for _, some in columns.values()]] * 2
        listed = ", ".join(f"({at}, {', '.join(row)})" for at, row in enumerate(rows))
        kinds = ", ".join(f"{name} {kind}" for name, (kind, _) in columns.items())
        statements.append(f"CREATE TABLE u{table} (r INTEGER, {kinds})".format(**words))
        statements.append(f"INSERT INTO u{table} VALUES {listed}".format(**words))
    if engine == "spark":
        return [statement.replace(" PRECISION", "") for statement in statements]
    view = "SELECT p.*, q.x AS other FROM u0 p JOIN u1 q ON p.j = q.j"
    return [*statements, f"CREATE VIEW joined AS {view}"]


@dataclass(frozen=True)
class Aggregate:
    call: str
    """With {} for each argument."""
    arguments: tuple[str, ...] = ()
    condition: str = ""

    def text(self, arguments=None, condition=None):
        condition = self.condition if condition is None else condition
        call = self.call.format(*(self.arguments if arguments is None else arguments))
        return f"{call} FILTER (WHERE {condition})" if condition else call


class Analyst:
    """Writes one query. With `plain`, its tables are stored ones, whose rows have numbers."""

    def __init__(self, rng, engine="duckdb", *, plain=False, portable=False):
        self.rng, self.engine, self._plain = rng, engine, plain
        self.is_duckdb = engine == "duckdb" and not portable
        self.names = ["a"]
        self._preserved = {}
        """For a table that an outer join may lack, the tables whose rows look for a match in it."""
        self.source = self._joins()
        self.where = [self.condition() for _ in range(rng.choice([0, 0, 1, 1, 2]))] + self.where
        groups = [self.group() for _ in range(rng.choice([0, 1, 1, 2]))]
        self.groups = list({re.sub("[()]", "", group): group for group in groups}.values())
        self.aggregates = [self.aggregate() for _ in range(rng.randint(1, 3))]

    def pick(self, portable, duckdb=(), names=None):
        """A template, with a table's name for each of $1, $2 and $3."""
        template = self.rng.choice([*portable, *(duckdb if self.is_duckdb else ())])
        if self.engine == "spark":  # In a subquery, it would take the table b for the column.
            pattern = r"FROM (u\d)(?: y)? WHERE"
            template = re.sub(pattern, r"FROM (SELECT k, j, x, d FROM \1) y WHERE", template)
        names = names or self.rng.sample(self.names, len(self.names))
        text = re.sub(r"\$(\d)", lambda found: names[(int(found[1]) - 1) % len(names)], template)
        return (
            f"(({text}))" if names and self.rng.random() < 0.05 and "SELECT" not in text else text
        )

    def _table(self, name):
        source = f"u{self.rng.randrange(4)}"
        if self._plain or self.rng.random() < 0.7:
            return f"{source} {name}"
        forms = [
            "w",
            f"(SELECT * FROM {source} WHERE x <> 0)",
            f"(SELECT p.* FROM {source} p JOIN u1 q ON p.k = q.k AND q.x > 0)",
            f"(SELECT q.* FROM {source} p LEFT JOIN u2 q ON p.j = q.j)",
        ]
        forms += ["joined"] * (self.engine != "spark")
        forms += [
            f"(SELECT p.* EXCLUDE (x), coalesce(q.x, 5) x FROM {source} p, u1 q WHERE p.k = q.k)",
            f"(FROM {source} SELECT * REPLACE (x + 1 AS x))",
            f"(SELECT COLUMNS(*) FROM main.{source})",
            f"(SELECT p.* EXCLUDE (x), 1 AS x FROM {source} p JOIN pair(2) USING (k))",
        ] * self.is_duckdb
        return f"{self.rng.choice(forms)} {name}"

    def _link(self, name):
        rng, others = self.rng, self.rng.sample(self.names, len(self.names))
        keys = ["$1.k = $2.k", "$2.k = $1.k", "$1.j = $2.k", "$1.g = $2.g", "$1.j = $2.j"]
        keys += ["$1.k = $2.f", "$1.j = coalesce($2.j, 0)", "$1.k IS NOT DISTINCT FROM $2.k"]
        found = [
            self.pick(keys, names=[name, *others]) for _ in range(rng.choice([1, 1, 1, 1, 2, 0]))
        ]
        if rng.random() < 0.4 or not found:
            rng.shuffle(others)
            found.append(self.condition([name, *others] if rng.random() < 0.8 else [*others, name]))
        return " AND ".join(found)

    def _joins(self):
        rng, source, self.where = self.rng, self._table("a"), []
        kinds = ["JOIN"] * 4 + ["LEFT JOIN"] * 3 + ["RIGHT JOIN"]
        count, with_commas = rng.choice([1, 1, 2, 2, 3]), rng.random() < 0.1
        for name in "bcd"[:count]:
            if with_commas:
                source += f", {self._table(name)}"
                self.where.append(self._link(name))
            elif name == "b" and rng.random() < 0.2:
                kind = rng.choice(kinds)
                source += f" {kind} {self._table(name)} USING ({rng.choice(['k', 'j, g'])})"
                self._note_join(kind, name, "a.k = b.k")
            elif self.is_duckdb and rng.random() < 0.03:
                odd = [
                    "FULL JOIN {} ON {}",
                    "POSITIONAL JOIN {}",
                    "NATURAL JOIN {}",
                    "CROSS JOIN {}",
                ]
                source += " " + rng.choice(odd if name == "b" else odd[:2]).format(
                    self._table(name), self._link(name)
                )
            else:
                kind, table, link = rng.choice(kinds), self._table(name), self._link(name)
                source += f" {kind} {table} ON {link}"
                self._note_join(kind, name, link)
            self.names.append(name)
            if self.engine != "postgres" and not with_commas and rng.random() < 0.1:
                kind = rng.choice(["SEMI", "ANTI"])
                source += " LEFT" * (self.engine == "spark")
                source += f" {kind} JOIN u3 z{name} ON {self._link('z' + name)}"
        return source

    def _note_join(self, kind, name, condition):
        always = {one for one in self.names if one not in self._preserved}
        if kind == "LEFT JOIN":
            self._preserved[name] = _tables_in(condition) - {name} or always
        elif kind == "RIGHT JOIN":
            self._preserved |= {one: {name} for one in always}

    def _identity(self, name):
        """What tells a table's rows apart: its number, or else the rows that found no match."""
        owners = (
            key for one in sorted(self._preserved.get(name, ())) for key in self._identity(one)
        )
        return [f"{name}.r", *(f"CASE WHEN {name}.r IS NULL THEN {key} END" for key in owners)]

    def comparison(self, names=None):
        sign = self.rng.choice(["<", "<=", ">", ">=", "<>"])
        other = self.rng.choice(["<", "<="])
        portable = [f"$1.{column} {sign} $2.{column}" for column in "xxtdfg"]
        portable += [
            f"$1.x {sign} $2.d",
            f"$1.f {sign} $2.d",
            "$1.x BETWEEN $2.x AND $2.x + 2",
            "$2.x BETWEEN $1.k AND $1.x",
            f"$1.x {other} $2.x AND $2.x {self.rng.choice(['<', '<='])} $1.k",
            "$1.t BETWEEN $2.t AND $2.t + INTERVAL '1' DAY",
            f"$1.x - $2.x {sign} 2",
            f"abs($1.x - $2.x) {other} 2",
            f"$1.x + $2.d - 1 {sign} {self.rng.choice(['1.5', '-2', '$2.k'])}",
            f"($1.x {sign} $2.x OR $2.d IS NULL)",
            f"NOT ($1.t {sign} $2.t)",
            f"$1.d <> $2.d AND $1.x {sign} $2.x",
            "$1.r <> $2.r AND $1.x BETWEEN $2.x - 3 AND $2.x + 1",
            f"$1.x {sign} $2.x AND $1.x + 1 {other} $2.k AND $1.x >= $2.d",
            f"least($1.x, $2.x) {sign} 1",
        ]
        unit = self.rng.choice(["day", "month", "quarter", "year", "hour", "minute"])
        time = self.rng.choice(TIMES)
        early, late = f"$1.t::{time}", f"$2.t::{time}"
        span = self.rng.choice(["'2 days'", "INTERVAL 1 MONTH", "INTERVAL '1 day -1 hour'", "$1.i"])
        duckdb = [
            f"$1.t - $2.t {sign} INTERVAL 2 DAY",
            f"$1.e - $2.e {sign} 1",
            f"$1.t > $2.t AND date_diff('{unit}', $2.t, $1.t) {sign} {self.rng.choice([0, 1, 23])}",
            f"date_diff('{unit}', $1.e, $2.e) BETWEEN 0 AND 1",
            f"$1.t + $2.i {sign} $3.t",
            f"$1.e {sign} $2.t",
            f"{late} > {early} AND {late} - {early} {sign} {span}",
            f"$2.t >= $1.t AND epoch($2.t - $1.t) / 3600 {sign} 23",
            f"abs(date_diff('{unit}', {early}, {late})) {other} 1",
            f"date_diff('{unit}', {early}, {late}) = 1",
        ]
        return self.pick(portable, duckdb, names)

    def condition(self, names=None):
        if self.rng.random() < 0.45:
            return self.comparison(names)
        portable = [
            "$1.x > 0",
            "$1.r IS NULL",
            "$1.d IS NOT NULL",
            "coalesce($1.x, 1) > 0",
            "($1.x > 2 OR $2.g = 'a')",
            "NOT ($1.b AND $2.b)",
            "$1.g NOT IN ('a', 'z')",
            "$1.x + $2.x + $3.x > 1",
            "greatest($1.x, $2.d) > 1",
            "($1.g LIKE 'a%' OR $2.x NOT BETWEEN 1 AND 3)",
            "$1.x IN ($2.x, $2.k)",
        ]
        if names is None:  # Not every database takes a subquery in ON.
            portable += [
                "$1.j IN (SELECT j FROM u0 WHERE x > 0)",
                "NOT EXISTS (SELECT 1 FROM u1 y WHERE y.x = $1.x AND k = $2.k)",
                "$1.x < (SELECT max(a.x) FROM u2 a)",
                "EXISTS (SELECT * FROM u2 y WHERE y.k = $1.k AND x > $1.x AND y.d <> 7)",
                "NOT EXISTS (SELECT 1 FROM u3 WHERE j = $1.j AND $1.x BETWEEN x AND x + 1)",
            ]
        duckdb = [
            "$1.user NOT IN ('duckdb')",
            '$1."Odd ""n"".x" = $2.s.x',
            "list_contains($1.l, $2.k)",
            "len(list_filter($1.l, lambda x: x > $2.k)) > 0",
            "($1.n ->> 'a') = '1' AND ($1.n ->> 'A') IS NOT NULL",
            "$1.x = $2.x IS NULL",
            "-$1.x ** 2 > $2.x",
            "$1.x & 1 + $2.j = 1",
            "$1.x > ALL (SELECT x FROM u1 WHERE x > 100)",
            "$1.k = ANY ($2.l)",
            "twice($1.x) > $2.x",
            "($1.k, $1.j) = ($2.k, $2.j)",
            "$1.g || $2.g ILIKE 'AA' ESCAPE '!'",
            "$1.l[1] = $2.k",
        ]
        return self.pick(portable, duckdb, names)

    def group(self):
        portable = ["$1.g", "$1.k", "$1.j", "$1.b", "abs($1.x)", "coalesce($1.g, 'none')"]
        portable += ["$1.x - $2.x", "CASE WHEN $1.x > $2.x THEN $1.g ELSE $3.g END", "$1.r IS NULL"]
        portable += [
            self.comparison(),
            f"CASE WHEN {self.comparison()} THEN 1 WHEN {self.comparison()} THEN $1.k ELSE 9 END",
        ]
        duckdb = ["$1.user", "$1.s", "$1.s.a", "$1.l", "year($1.t) - year($2.t)", "$1.e + $2.i"]
        duckdb += ["date_diff('day', $1.t, $2.t)", "struct_pack($1.x)", "{'v': $1.k, 'w': $2.j}"]
        duckdb += ["(DATE '2024-01-02'::TIMESTAMP_S)::VARCHAR || $1.g", "$1.x // 2", "$1.n ->> 'A'"]
        return self.pick(portable, duckdb)

    def number(self):
        portable = ["$1.x", "$1.d", "$1.f", "$1.x * $2.d", "$1.x - $2.x + 1", "$1.f * $2.x"]
        portable += ["coalesce($1.x, 3)", "coalesce($1.d, 0) * $2.x", "greatest($1.x, $2.x)"]
        portable += [
            "CASE WHEN $1.g = 'a' THEN $2.d ELSE 0 END",
            "CASE WHEN $1.b THEN $2.x WHEN $3.x > 1 THEN $1.x * $3.x END",
            f"CASE WHEN {self.comparison()} THEN 1 ELSE 0 END",
            f"CASE WHEN {self.comparison()} THEN $1.x END",
            f"CASE WHEN {self.comparison()} THEN $1.f ELSE $2.x END",
            self.rng.choice(
                [
                    "abs($1.x - $2.d)",
                    "least($1.x - $2.x, 0)",
                    "coalesce($1.x, $2.d, 0)",
                    "($1.f + 100) - ($2.x + 100)",
                ]
            ),
        ]
        duckdb = [
            "$1.e - $2.e",
            "epoch($1.t - $2.t) / 3600",
            "($1.x - $2.d)::DOUBLE",
            "date_diff('hour', $1.t, $2.t)",
            "$1.d / (abs($2.x) + 1)",
        ]
        duckdb += [
            "twice($1.d)",
            "$1.s.x * len($2.l)",
            "if($1.b, $2.f, $1.x)",
            "$1.f::FLOAT * $2.x",
        ]
        return self.pick(portable, duckdb)

    def aggregate(self):
        rng = self.rng
        x, y = self.number(), self.number()
        cell = self.pick(["$1.g", "$1.r", "$1.t", "$1.d"], ["$1.s", "$1.l"])
        order = rng.choice(["", " DESC"])
        whole = self.pick(["$1.x", "$1.x + $2.k"])
        spans = ["$1.t - $2.t", "epoch($1.t - $2.t) / 60", "date_diff('day', $1.t, $2.e)"]
        choices = [
            ("count(*)",),
            *(
                (f"{name}({{}})", x)
                for name in ("count", "sum", "sum", "sum", "avg", "avg", "min", "max")
            ),
            *((f"{name}(DISTINCT {{}})", x) for name in ("count", "sum", "avg")),
            *((call, cell) for call in ("count({})", "count(DISTINCT {})", "max({})")),
            (rng.choice(["bool_and({})", "bool_or({})"]), self.pick(["$1.b", self.comparison()])),
            (rng.choice(["min({})", "max({})"]), self.pick(["$1.f - $2.x", "$1.d + $2.x"], spans)),
            (
                f"{rng.choice(['var_samp', 'var_pop', 'stddev', 'stddev_pop'])}({{}})",
                self.pick(["$1.f"], [x]),
            ),
            (f"{rng.choice(OF_PAIRS)}({{}}, {{}})", x, y),
            (f"percentile_cont(0.3) WITHIN GROUP (ORDER BY {{}}{order})", self.pick(["$1.x"], [x])),
        ]
        if self.engine != "spark":
            pair = self.pick(["$1.x", "$1.f"]), self.pick(["$1.x", "$1.f"])
            name = rng.choice(["corr", "regr_slope", "regr_intercept", "regr_r2", "regr_sxx"])
            choices += [
                (f"{name}({{}}, {{}})", *pair),
                (f"percentile_disc(0.7) WITHIN GROUP (ORDER BY {{}}{order})", x),
            ]
        if self.engine == "postgres":
            choices.append(("mode() WITHIN GROUP (ORDER BY {})", whole))
        else:
            choices += [("count_if({})", self.comparison()), ("median({})", whole)]
        if self.is_duckdb:
            choices += [
                ("median({})", rng.choice([x, cell])),
                (f"quantile_cont({{}}, {rng.choice(['0.1', '0.9', '[0.25, 0.5, 0.99]'])})", x),
                (f"quantile_disc({{}}, {rng.choice(['0', '0.35', '1', '[0.2, 0.6]'])})", x),
                ("string_agg(DISTINCT {0}, ',' ORDER BY {0})", self.pick(["$1.g", "$1.g || $2.g"])),
                ("count(DISTINCT ({}, {}))", cell, whole),
                rng.choice([("max({}, 3)", whole), ("arg_min({0}, {0})", whole)]),
                ("avg({})", self.pick(["$1.t - $2.t", "$1.i * $2.x"])),
                rng.choice(
                    [("total({})", whole), ("bit_xor({})", whole), ("sum({})", self.pick(["$1.b"]))]
                ),
            ]
        call, *arguments = rng.choice(choices)
        is_filtered = rng.random() < 0.2 and not call.startswith("total")
        return Aggregate(
            call, tuple(arguments), self.condition(self.names[::-1]) if is_filtered else ""
        )

    def rows(self):
        return f"FROM {self.source}" + (f" WHERE {' AND '.join(self.where)}" if self.where else "")

    def select(self, grouping="GROUP BY {}", more=()):
        items = [*self.groups, *(one.text() for one in self.aggregates), *more]
        listed = ", ".join(f"{item} AS c{at}" for at, item in enumerate(items))
        tail = grouping.format(", ".join(self.groups)) if self.groups else ""
        return f"SELECT {listed} {self.rows()} {tail}"

    def subtotals(self):
        """Grouping sets over copied and renamed columns, below layers of CTEs and subqueries.

        Returns the statements that make its views, if it has any, and the query.
        """
        rng, views, ctes = self.rng, [], [UNION]
        bases = [self.pick(["$1.k", "$1.x", "$1.j"]) for _ in range(2)]
        cells = {"n0": bases[0], "n1": bases[1], "n2": rng.choice(bases), "v0": self.group()}
        cells |= {"n3": f"abs({bases[0]})", "v1": rng.choice([cells["v0"], self.group()])}
        values = [cell for one in self.aggregates for cell in one.arguments]
        cells |= {f"m{at}": cell for at, cell in enumerate(values)}
        body = f"SELECT {_listed(cells)} {self.rows()}"
        numbers, source = ["n0", "n1", "n2", "n3"], None
        for depth in range(rng.randint(1, 3)):
            if depth:
                copy = rng.choice(["{}", "{}", "abs({})", "{} + 1"]).format(rng.choice(numbers))
                numbers.append(f"n{len(numbers)}")
                body = f"SELECT *, {copy} AS {numbers[-1]} FROM {source}"
            source, form = f"layer{depth}", rng.choice(["cte", "subquery", "view"])
            if form == "view" and self.is_duckdb and len(ctes) == 1:
                views.append(f"CREATE OR REPLACE VIEW {source} AS WITH {UNION} {body}")
            elif form == "cte":
                ctes.append(f"{source} AS ({body})")
            else:
                source = f"({body}) {source}"
        if rng.random() < 0.2:
            source += " LEFT JOIN (SELECT k AS n0, x AS extra FROM u2) more USING (n0)"
            numbers.append("more.n0")
        names = (f"m{at}" for at in range(len(values)))
        calls = [one.text([next(names) for _ in one.arguments], "") for one in self.aggregates]
        select = self._with_subtotals(numbers, calls, source)
        return views, f"WITH {', '.join(ctes)} {select}"

    def _with_subtotals(self, numbers, calls, source):
        """A SELECT that names each group by its expression, its alias or its position."""
        rng = self.rng
        groups = rng.sample(
            [*numbers, *numbers, "v0", "v1", "abs(n0)", "n1 + 1"], rng.randint(2, 3)
        )
        named = [
            rng.choice([group] * 4 + [f"c{at}", str(at + 1)] * (self.engine != "spark"))
            for at, group in enumerate(groups)
        ]
        first, rest = named[0], ", ".join(named[1:])
        grouping = rng.choice(
            [
                f"ROLLUP ({first}, {rest})",
                f"CUBE ({first}, {rest})",
                f"GROUPING SETS (({first}), ({rest}), ())",
                f"GROUPING SETS (({first}, {rest}), ({named[-1]}))",
                f"{first}, ROLLUP ({rest})",
            ]
        )
        more = [f"GROUPING({group})" for group in groups]
        for group in (group for group in groups if group in numbers):
            more += [group, f"abs({group})", f"{group} + 1", f"coalesce({group}, -9)"]
            more.append(f"count({group}) + count(*) OVER (PARTITION BY {group})")
        items = [*groups, *rng.sample(more, 2), *calls]
        listed = _listed({f"c{at}": item for at, item in enumerate(items)})
        having = rng.choice(["", "", f"HAVING {groups[0]} IS NULL", f"HAVING {more[1]} = 0"])
        return f"SELECT {listed} FROM {source} GROUP BY {grouping} {having}"

    def query(self):
        """The SELECT, somewhere in a statement."""
        rng, ctes = self.rng, f"WITH {UNION}"
        groupings = ["GROUP BY {}"] * 4 + ["GROUP BY ROLLUP ({})", "GROUP BY CUBE ({})"]
        grouping = rng.choice(groupings + ["GROUP BY ALL"] * self.is_duckdb)
        more = ["sum(count(*)) OVER ()", "rank() OVER (ORDER BY count(*) DESC)"][
            : rng.choice([0] * 6 + [1, 2])
        ]
        select = self.select(grouping, [] if "ALL" in grouping else more)
        select += rng.choice([""] * 5 + [" HAVING count(*) > 2"])
        if rng.random() < 0.1:  # As a dbt model is written.
            cells = [
                *self.groups,
                *(cell for one in self.aggregates for cell in one.arguments),
                "1",
            ]
            names = (f"v{at}" for at in range(len(cells)))
            groups = [next(names) for _ in self.groups]
            calls = [one.text([next(names) for _ in one.arguments], "") for one in self.aggregates]
            listed = ", ".join(f"{cell} AS v{at}" for at, cell in enumerate(cells))
            ctes += f", pairs AS (SELECT {listed} {self.rows()}), u3 AS (SELECT * FROM pairs)"
            select = f"SELECT {', '.join(groups + calls)} FROM u3"
            return f"{ctes} {select} {'GROUP BY ' * bool(groups)}{', '.join(groups)}"
        forms = ["{0} {1}"] * 6 + [
            "{0}, u1 AS ({1}) SELECT * FROM u1",
            "{0} SELECT * FROM ({1}) one UNION ALL {1}",
            "{0} SELECT r, (SELECT count(*) FROM ({1}) one) AS n FROM u2",
        ]
        return rng.choice(forms).format(ctes, select)

    def once_by_numbered_rows(self, kept):
        """The answer under `once` for some of the groups: a row's first match stands for all."""
        cells = [f"{group} AS g{at}" for at, group in enumerate(self.groups) if at in kept]
        items = [f"g{at}" if at in kept else "NULL" for at in range(len(self.groups))]
        for at, one in enumerate(self.aggregates):
            read = sorted(_tables_in(" ".join([*one.arguments, one.condition])))
            keys = [self.groups[at] for at in kept]
            keys += [key for name in read for key in self._identity(name)]
            first = (
                f"row_number() OVER (PARTITION BY {', '.join(keys)} ORDER BY a.r) = 1"
                if one.arguments
                else "TRUE"
            )
            cells.append(f"{first} AND ({one.condition or 'TRUE'}) AS f{at}")
            cells += [f"{cell} AS v{at}_{n}" for n, cell in enumerate(one.arguments)]
            items.append(one.text([f"v{at}_{n}" for n in range(len(one.arguments))], f"f{at}"))
        tail = f"GROUP BY {', '.join(f'g{at}' for at in kept)}" if kept else ""
        numbered = f"(SELECT {', '.join(cells)} {self.rows()}) numbered"
        return f"SELECT {', '.join(items)} FROM {numbered} {tail}"
