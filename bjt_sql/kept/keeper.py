"""Choosing the registers that answer a question: those that are kept, updated, or new."""

import dataclasses
import logging
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic

import pyarrow as pa
from sqlglot import exp

from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.snapshot import Snapshot
from bjt_sql.engines.base import TempTables
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.engines.fingerprints import may_see_uncommitted_rows, session_settings
from bjt_sql.errors import BjtError, holding_warnings, warn
from bjt_sql.kept.computing import TableReader
from bjt_sql.kept.joints import JointQueries, can_hold
from bjt_sql.kept.recipes import CannotUpdate, NotKept, Opened, Recipe
from bjt_sql.kept.registers import Joint, Register, evidence_key, with_evidence_on
from bjt_sql.kept.store import Store, product_version
from bjt_sql.kept.versions import Change, Versions, digest
from bjt_sql.model.questions import Query, Question, Target
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr
from bjt_sql.tables.relations import DatabaseTable, Frame, SparkFrame

# Unless kept messages were asked for, a first question's wide joint may have only this share of its
# usual rows. One that is nearly half the size of the facts makes the question three times as slow.
_UNASKED_SHARE = 1 / 3


@dataclass(frozen=True)
class Served:
    """A current register, and the position of its joint for each target."""

    register: Register
    sources: Mapping[Target, int]

    @property
    def rows(self) -> int:
        """The rows of the joints that the answer is taken from."""
        return sum(self.register.joints[position].rows for position in self.sources.values())


@dataclass
class Answer:
    """The registers that answer a question, one for each recipe."""

    query: Query
    snapshot: Snapshot
    served: Sequence[Served]
    queries: JointQueries
    steps: int
    """The number of steps that were run to get the registers."""
    sums: int
    """The number of targets whose listing adds up the rows that fit a list or a range."""
    reused: int
    """The number of steps that the registers had been computed by, in earlier calls."""

    @property
    def computed(self) -> int:
        """The number of steps that the question takes."""
        return self.steps + self.sums

    def without_evidence(self, names: Collection[str]) -> "Answer":
        """Return the answer for all the states of these variables, whose evidence is lifted."""
        observed = {n: label for n, label in self.query.observed.items() if n not in names}
        return dataclasses.replace(self, query=dataclasses.replace(self.query, observed=observed))

    def rows(
        self, served: Served, target: Target, keys: Mapping[str, str], values: Mapping[str, Expr]
    ) -> exp.Select:
        """Select the rows from which a target is added up. See `JointQueries.rows`."""
        register, position = served.register, served.sources[target]
        assert register.tables is not None
        variables = [self.snapshot.variables[n] for n in register.joints[position].variables]
        return self.queries.rows(register.tables[position], variables, keys, values, self.query)


class Keeper:
    """A network's kept messages, as one call sees them."""

    def __init__(
        self, store: Store, catalog: Catalog, databases: OpenDatabases, temp_tables: TempTables
    ) -> None:
        self.store, self.catalog, self.databases = store, catalog, databases
        self.temp_tables, self.engine = temp_tables, temp_tables.engine
        self.tables = {table.name: table for table in catalog.table_valuations()}
        self.is_asked_for = store.file is not None or any(
            table.cache or table.watermark for table in self.tables.values()
        )
        """Whether the user has asked for kept messages, and has not merely got them with files."""
        self.versions = Versions(
            databases, self.tables, store.cached, must_outlast=store.file is not None
        )

    @classmethod
    @contextmanager
    def open(cls, store: Store, catalog: Catalog, *, writing: bool) -> Iterator["Keeper"]:
        """Yield the keeper of one call on tables in place. With `writing`, it may add tables."""
        with (
            catalog.open_databases() as databases,
            TempTables.on(catalog.home_engine(databases, writing=writing)) as temp_tables,
        ):
            yield cls(store, catalog, databases, temp_tables)

    def applies(self) -> bool:
        """Whether messages may be kept or used at all. No table is read."""
        is_wanted = self.is_asked_for or self.engine.is_embedded
        if not is_wanted or (self.catalog.is_asked_once and self.store.file is None):
            return False
        if len(self.tables) < len(self.catalog.sources):
            return False
        if all(map(self.versions.is_plain, self.tables.values())):
            return False
        return not may_see_uncommitted_rows(self.engine)

    @cached_property
    def network(self) -> str:
        """A hash of all that messages depend on, but for the tables' rows."""
        definitions: list[Any] = []
        for table in self.tables.values():
            is_frame = isinstance(table.relation, Frame | SparkFrame)
            fields = (
                table.variables,
                table.value,
                table.value_column,
                table.watermark,
                table.bin_widths,
            )
            definitions.append((table.name, None if is_frame else table.relation, fields))
        names_tables = any(isinstance(t.relation, DatabaseTable) for t in self.tables.values())
        settings = [session_settings(self.engine, names_tables=names_tables)]
        if self.databases.work is not self.engine:  # It reads the files and frames.
            settings.append(session_settings(self.databases.work, names_tables=False))
        version = product_version() if self.store.file else None
        return digest(definitions, self.catalog.listed, settings, version)

    def change(self, register: Register) -> Change:
        """Return what has become of the tables that a register depends on."""
        found = Change.NONE
        for name, version in register.versions.items():
            if (change := self.versions.change(name, version)) is Change.OTHER:
                return change
            found = found if change is Change.NONE else change
        return found

    def described(self) -> list[dict[str, Any]]:
        """Describe each of this network's registers for `bjt plan`, the largest first."""
        registers = self.store.registers if self.applies() else []
        return [
            {
                "joints": [{"variables": list(j.variables), "rows": j.rows} for j in one.joints],
                "evidence": dict(one.evidence),
                "values": [value.key for value in one.values],
                "valuations": list(one.versions),
                "bytes": one.size,
                "state": self.change(one).value,
            }
            for one in sorted(registers, key=lambda register: -register.size)
            if one.network == self.network
        ]

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Suppress NotKept in the block, and any error, since the usual way may still succeed.

        A joint reads rows that the question's evidence leaves out, and one of those may be faulty.
        Warnings are issued only if the block succeeds.
        """
        try:
            with holding_warnings() as warnings:
                yield
        except (NotKept, BjtError, pa.ArrowException) as reason:
            is_news = self.is_asked_for and isinstance(reason, NotKept)
            level = logging.INFO if is_news else logging.DEBUG
            logging.getLogger("bjt_sql").log(level, "no message is kept: %s", reason)
            return
        for message in warnings:
            warn(message)

    def answer(
        self,
        recipes: Sequence[Recipe[Opened]],
        question: Question,
        names: Sequence[str],
        measures: str,
        resolve: Callable[[Snapshot], tuple[Query, list[Target]]],
    ) -> Answer:
        """Return a register for each recipe. Call this within `attempt`.

        `names` are variables that the question names, and `measures` is the SQL of its measures.
        `resolve` finds its names and states in a snapshot, and gives the targets to be served.
        """
        queries = JointQueries(self.databases, self.temp_tables)
        reader = TableReader(
            self.store,
            self.catalog,
            self.databases,
            self.versions,
            queries,
            recipes,
            names,
            measures,
        )
        asked = "refusal", self.network, measures, repr(question.targets), *names
        if asked in self.store.memory:
            raise NotKept(self.store.memory[asked])
        try:
            return _Search(self, queries, reader, recipes).answer(names, resolve)
        except NotKept as refusal:
            if refusal.is_lasting:
                self.store.memory[asked] = str(refusal)
            raise


class _Search(Generic[Opened]):
    """The search for one question's registers, which counts the steps that it runs and saves."""

    def __init__(
        self,
        keeper: Keeper,
        queries: JointQueries,
        reader: TableReader[Opened],
        recipes: Sequence[Recipe[Opened]],
    ) -> None:
        self._keeper, self._store, self._queries = keeper, keeper.store, queries
        self._reader, self._recipes = reader, recipes
        self._computed = self._reused = 0
        self._has_read_tables = False

    def answer(
        self, names: Sequence[str], resolve: Callable[[Snapshot], tuple[Query, list[Target]]]
    ) -> Answer:
        """Return the answer. The tables are opened only if the registers do not suffice."""
        found: list[Served | None] = [None] * len(self._recipes)
        is_first = [not self._registers(recipe) for recipe in self._recipes]
        if (snapshot := self._remembered(names)) is not None:
            query, targets = resolve(snapshot)
            found = [self._find(recipe, snapshot, targets, query) for recipe in self._recipes]
        if None in found:
            snapshot = self._reader.whole.snapshot
            query, targets = resolve(snapshot)
            for index, recipe in enumerate(self._recipes):
                found[index] = (
                    found[index]
                    or self._find(recipe, snapshot, targets, query)
                    or self._compute(recipe, targets, query, is_first=is_first[index])
                )
        served = [self._narrowed(one, query) for one in filter(None, found)]
        self._store.last_evidence = {n: evidence_key(query, n) for n in query.with_evidence}
        for one in served:
            for message in one.register.warnings:
                warn(message)
        # A register that came from another is soon derived again, so it can wait for `close`.
        if self._has_read_tables:
            self._store.save()
        snapshot = self._snapshot(served[0].register)
        sums = sum(
            not {*one.register.lifted(query)} <= {*target, *query.observed}
            for one in served
            for target in one.sources
        )
        return Answer(query, snapshot, served, self._queries, self._computed, sums, self._reused)

    def _registers(self, recipe: Recipe[Opened]) -> list[Register]:
        """Return the registers that have all of a recipe's values, stale ones included."""
        return [
            register
            for register in self._store.registers
            if (register.network, register.recipe) == (self._keeper.network, recipe.key)
            and recipe.merges.keys() <= {value.key for value in register.values}
        ]

    def _change(self, register: Register) -> Change:
        """Return what has become of a register's tables, and discard it if it is outdated."""
        if (change := self._keeper.change(register)) is Change.OTHER:
            self._store.discard(register)
        return change

    def _snapshot(self, register: Register) -> Snapshot:
        """Return the snapshot that a register remembers, whose variables can open their tables."""
        return register.snapshot(
            self._keeper.catalog.listed,
            self._keeper.engine,
            lambda name: self._reader.whole.snapshot.variables[name],
        )

    def _remembered(self, names: Sequence[str]) -> Snapshot | None:
        """Return a snapshot with these variables from some register, or None if none has one."""
        registers = [
            register
            for recipe in self._recipes
            for register in self._registers(recipe)
            if all(n in register.variables and can_hold(register.variables[n].type) for n in names)
        ]
        # A variable in a joint has its labels remembered, which saves looking evidence up.
        registers.sort(
            key=lambda one: (sum(map(one.has_joint_with, names)), one.used), reverse=True
        )
        usable = (one for one in registers if self._change(one) is not Change.OTHER)
        return next(map(self._snapshot, usable), None)

    def _find(
        self, recipe: Recipe[Opened], snapshot: Snapshot, targets: Sequence[Target], query: Query
    ) -> Served | None:
        """Return the smallest current register that serves, or else one that could be updated."""
        candidates = [
            Served(register, sources)
            for register in self._registers(recipe)
            if (sources := register.sources(targets, query)) is not None
            and all(
                register.variables[name].type == snapshot.variables[name].type
                for name in query.with_evidence
            )
        ]
        candidates.sort(key=lambda served: served.rows)
        for wanted in Change.NONE, Change.GROWN:
            for served in candidates:
                if self._change(served.register) is wanted and self._store.load(served.register):
                    if wanted is Change.GROWN:
                        return self._updated(recipe, served, query)
                    served.register.used = time.time()
                    self._reused += served.register.steps
                    return served
        return None

    def _updated(self, recipe: Recipe[Opened], served: Served, query: Query) -> Served | None:
        """Return a register with its tables' new rows added, or None if that cannot be done."""
        old = served.register
        with suppress(CannotUpdate, NotKept, BjtError, pa.ArrowException):
            register, steps = self._reader.update(recipe, old, query)
            if len(register.values) == len(old.values):
                self._store.discard(old)
            self._add(register)
            self._computed += steps
            self._reused += old.steps
            return Served(register, served.sources)
        self._store.discard(old)
        return None

    def _compute(
        self, recipe: Recipe[Opened], targets: Sequence[Target], query: Query, *, is_first: bool
    ) -> Served:
        """Return a new register, from all the rows of the tables."""
        # A first question may be the only one, and its evidence may make it far quicker.
        rows = max(table.statistics.rows for table in self._reader.whole.snapshot.valuations)
        lifts = not is_first or (self._keeper.is_asked_for and rows <= SETTINGS.small_table_rows)
        share = 1.0
        if is_first and not self._keeper.is_asked_for:
            share = 0 if query.with_evidence else _UNASKED_SHARE
        network = self._keeper.network
        register = self._reader.compute(network, recipe, targets, query, lifts=lifts, share=share)
        self._add(register)
        self._computed += register.steps
        sources = register.sources(targets, query)
        assert sources is not None
        return Served(register, sources)

    def _add(self, register: Register) -> None:
        """Keep a register for which tables were read."""
        self._store.add(register)
        self._has_read_tables = True

    def _narrowed(self, served: Served, query: Query) -> Served:
        """Return a register with only what the question needs, and keep it if it is a new one.

        Each target then has its joint with the variables whose evidence has just changed. So
        another state of those costs only a selection.
        """
        register = served.register
        lifted = register.lifted(query)
        is_wide = any(
            not {*register.joints[position].variables} <= {*target, *lifted}
            for target, position in served.sources.items()
        )
        if is_wide and all(value.merge for value in register.values):
            last = self._store.last_evidence
            changed = [name for name in lifted if last.get(name) != evidence_key(query, name)]
            if changed and served.rows > SETTINGS.small_table_rows:
                lifted = changed
            served = self._marginalized(served, query, lifted)
            self._store.add(served.register)
        return served

    def _marginalized(self, served: Served, query: Query, lifted: Sequence[str]) -> Served:
        """Return a register with each target's joint with `lifted`, and other evidence applied."""
        register, snapshot = served.register, self._snapshot(served.register)
        assert register.tables is not None
        applied = with_evidence_on(query, {*query.with_evidence} - {*lifted})
        joints: list[Joint] = []
        tables, sources = [], {}
        for position in dict.fromkeys(served.sources.values()):
            source = register.joints[position]
            targets = [target for target, its in served.sources.items() if its == position]
            wanted = [tuple(dict.fromkeys([*target, *lifted])) for target in targets]
            variables = [snapshot.variables[name] for name in source.variables]
            rows = register.tables[position]
            found = self._queries.marginals(rows, variables, register.values, wanted, applied)
            for target, names, table in zip(targets, wanted, found, strict=True):
                sources[target] = len(joints)
                joints.append(Joint(names, [n for n in source.fixed if n in names], len(table)))
                tables.append(table)
        self._computed += len(joints)
        used = {*query.with_evidence, *(name for target in sources for name in target)}
        narrow = register.with_joints(
            joints,
            tables,
            evidence={name: evidence_key(query, name) for name in applied.with_evidence},
            variables={
                name: states if name in used else dataclasses.replace(states, known=())
                for name, states in register.variables.items()
            },
            steps=register.steps + len(joints),
            saving=register.saving if self._has_read_tables else served.rows,
        )
        return Served(narrow, sources)
