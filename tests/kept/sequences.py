"""Seeded random sequences of questions, appends, edits, deletions and restarts."""

import itertools
import random
import shutil
import warnings
from collections import Counter

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

import bjt_sql as bjt
from bjt_sql.network import catalog_of
from tests.measures.schemas import Schema, assert_same, rows

IN_DATABASE = ["watermark", "watermark", "cache", "plain"]
IN_FILES = ["parquet parts", "parquet parts", "csv parts", "parquet", "csv with a watermark"]
FINDINGS = [0, 1, 2, 1, 2, [0, 2], [1, None], [None], {">=": 1}, {">": 0, "<=": 1}]


class World:
    """Some random tables that keep changing, and a network with kept messages over them."""

    def __init__(self, seed, connection, run, folder, kinds, algebra="sum"):
        self.rng = rng = random.Random(seed)
        self.connection, self.run, self.folder, self.algebra = connection, run, folder, algebra
        self.schema = schema = Schema.random(rng, f"kept{seed}_")
        self.has_cycle = len(schema.variables) > 2 and rng.random() < 0.25
        for name in rng.sample(list(schema.variables), 2) if self.has_cycle else ():
            schema.variables[name].append("c")
            schema.rows[name] = [(*row, rng.choice([0, 1])) for row in schema.rows[name]]
        self.kinds = {name: rng.choice(kinds) for name in schema.variables}
        self.values = {name: rng.choice([None, None, "x", "y * 0.5"]) for name in schema.variables}
        if algebra != "sum":
            self.values = dict.fromkeys(schema.variables) | {next(iter(self.kinds)): "abs(id) + 1"}
        self.keep = folder / "kept.duckdb" if rng.random() < 0.6 else None
        self.ids, self.counts = itertools.count(100), Counter()
        for statement in schema.statements():
            run(statement)
        for name in schema.variables:
            self.write(name, schema.rows[name], anew=True)
        self.question = schema.question(rng)
        self.net = self.open(keep=self.keep)

    def path(self, name):
        return self.folder / (name if "parts" in self.kinds[name] else f"{name}.{self.form(name)}")

    def form(self, name):
        return self.kinds[name].split()[0]

    def write(self, name, new_rows, *, anew):
        """Bring a table's files, if it has any, into step with the database's table."""
        if self.kinds[name] in IN_DATABASE:
            return
        path, columns = self.path(name), ["id", "x", "y", *self.schema.variables[name]]
        if "parts" in self.kinds[name]:
            if anew:
                shutil.rmtree(path, ignore_errors=True)
                path.mkdir()
            path /= f"part-{next(self.ids)}.{self.form(name)}"
        else:
            new_rows = self.schema.rows[name]
        cells = [pa.array([row[n] for row in new_rows], pa.int32()) for n in range(len(columns))]
        write = pyarrow.csv.write_csv if self.form(name) == "csv" else pyarrow.parquet.write_table
        write(pa.table(cells, names=columns), path)

    def open(self, **options):
        net = bjt.Network(self.connection, algebra=self.algebra, **options)
        for name, variables in self.schema.variables.items():
            kind = self.kinds[name]
            net.add(
                name,
                None if kind in IN_DATABASE else self.path(name),
                variables=variables,
                value=self.values[name],
                cache=kind == "cache",
                watermark="id" if "watermark" in kind else None,
            )
        return net

    def change(self):
        rng, name = self.rng, self.rng.choice(list(self.kinds))
        old, width = self.schema.rows[name], 2 + len(self.schema.variables[name])

        def row(number):
            # A key that no row has yet, and that a later row of another table may have too.
            new = 20 + self.counts["changes"] // 3
            return number, *rng.choices([None, 0, 1, 2, 3, new, new, new], k=width)

        self.counts["changes"] += 1
        action = rng.choice(["append"] * 5 + ["late", "edit", "delete"]) if old else "append"
        new_rows = [row(next(self.ids)) for _ in range(rng.randint(1, 3))]
        if action == "late":
            new_rows = [row(-next(self.ids))]
        if action in ("edit", "delete"):
            number = old.pop(rng.randrange(len(old)))[0]
            self.run(f"DELETE FROM {name} WHERE id = {number}")
            new_rows = [row(number)] if action == "edit" else []
        for one in new_rows:
            self.run(f"INSERT INTO {name} VALUES {one}".replace("None", "NULL"))
        old += new_rows
        anew = action in ("edit", "delete")
        self.write(name, old if anew else new_rows, anew=anew)
        if self.kinds[name] == "cache":
            self.restart() if rng.random() < 0.5 else self.net.refresh(name)

    def restart(self):
        self.net.close()
        self.net = self.open(keep=self.keep)

    def next_question(self):
        rng, (targets, evidence, measures) = self.rng, self.question
        names = sorted({*itertools.chain(*targets), *evidence})
        step = rng.choice(["same", "same", "evidence", "evidence", "evidence", "fewer", "new"])
        if step == "evidence":
            evidence = evidence | {rng.choice(names): rng.choice(FINDINGS)}
            evidence = dict(list(evidence.items())[-2:])
        elif step == "fewer":
            targets = targets[1:] or targets
            evidence = dict(list(evidence.items())[1:])
            measures = dict(list(measures.items())[:2])
        elif step == "new":
            targets, evidence, measures = self.schema.question(rng)
        self.question = targets, evidence, measures

    def ask(self, with_measures):
        """Check the answer against a network that keeps nothing, and against plain SQL."""
        targets, evidence, measures = self.question
        texts = {name: text for name, (_, text) in measures.items()} if with_measures else []

        def answer(net):
            try:
                return net.marginals(targets, evidence, measures=texts)
            except (bjt.InputError, bjt.ImpossibleEvidence) as error:
                return type(error)

        with self.open() as fresh:
            catalog_of(fresh).is_asked_once = True
            wanted = answer(fresh)
        found = answer(self.net)
        if isinstance(wanted, type) or isinstance(found, type):
            assert found == wanted
            return
        assert wanted.reused == 0
        assert_same([tuple(found.totals.values())], [tuple(wanted.totals.values())])
        for target in targets:
            assert_same(rows(found, target), rows(wanted, target))
            if self.connection_is_duckdb:
                assert found.to_arrow(target).schema == wanted.to_arrow(target).schema
            if with_measures and not self.has_cycle and "csv" not in " ".join(self.kinds.values()):
                expected = self.schema.expected(self.run, measures, target, evidence)
                assert_same(rows(found, target), expected)
        self.counts["questions"] += 1
        self.counts["reused"] += found.reused > 0

    @property
    def connection_is_duckdb(self):
        return "duckdb" in type(self.connection).__module__

    def play(self, turns):
        """Take so many random turns, and return how often each thing happened."""
        with_measures = self.algebra == "sum" and self.rng.random() < 0.6
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bjt.InputWarning)
            try:
                for _ in range(turns):
                    for _ in range(self.rng.choice([0, 0, 1, 1, 3])):
                        self.change()
                    if self.rng.random() < 0.15:
                        self.restart()
                    self.next_question()
                    self.ask(with_measures)
            finally:
                self.net.close()
        return self.counts
