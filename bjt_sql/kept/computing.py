"""Reading the tables for a register: in whole to compute it, or their new rows to update it."""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Generic

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.coded import code_columns
from bjt_sql.catalog.in_place import InPlaceSnapshot, InPlaceTable
from bjt_sql.catalog.snapshot import MeasuredValuation
from bjt_sql.engines.base import TEXT_OF, Engine
from bjt_sql.engines.connecting import OpenDatabases
from bjt_sql.engines.query_engine import QueryEngine
from bjt_sql.errors import InputError, holding_warnings
from bjt_sql.kept import joints
from bjt_sql.kept.choosing import Shape, choose_joints, lifted_evidence
from bjt_sql.kept.joints import JointQueries, Value, can_hold
from bjt_sql.kept.recipes import CannotUpdate, NotKept, Opened, Recipe, Rows
from bjt_sql.kept.registers import Joint, Register, States, evidence_key, with_evidence_on
from bjt_sql.kept.store import Store
from bjt_sql.kept.versions import Change, Version, Versions, can_grow
from bjt_sql.kept.volatility import is_row_by_row, why_unsteady
from bjt_sql.model import types
from bjt_sql.model.questions import Query, Target
from bjt_sql.model.states import label_of
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr
from bjt_sql.tables.binding import TableValuation, matching_columns
from bjt_sql.tables.relations import DatabaseTable, Frame
from bjt_sql.user_sql import parse_expression, parse_select

# A register remembers at most this many labels of a variable.
_MOST_LABELS = 5000
# Kept messages take at most this share of DuckDB's memory limit.
_SHARE_OF_MEMORY = 1 / 8
# A row of a joint takes about this many bytes.
_ROW_BYTES = 32
_FROM_EARLIER = " (found in some of the rows, when a kept message was computed or updated)"


class TableReader(Generic[Opened]):
    """The reader of a network's tables, for the registers of one question."""

    def __init__(
        self,
        store: Store,
        catalog: Catalog,
        databases: OpenDatabases,
        versions: Versions,
        queries: JointQueries,
        recipes: Sequence[Recipe[Opened]],
        names: Sequence[str],
        measures: str,
    ) -> None:
        """`names` are the question's variables, and `measures` is the SQL of its measures."""
        self._store, self._catalog, self._databases = store, catalog, databases
        self._queries, self._recipes, self._names = queries, recipes, names
        self._measures, self._engine = measures, queries.engine
        self._tables = {table.name: table for table in catalog.table_valuations()}
        self._versions = versions
        self._opening_warnings: list[str] = []

    @cached_property
    def _most_rows(self) -> int:
        """The most rows that a joint may have. Finding out also sets the store's budget."""
        memory = _SHARE_OF_MEMORY * self._databases.work.memory_bytes()
        self._store.budget = min(SETTINGS.most_kept_bytes, memory)
        most = SETTINGS.most_kept_rows[not self._engine.is_embedded]
        return min(most, int(self._store.budget / _ROW_BYTES))

    @cached_property
    def _current(self) -> dict[str, Version]:
        """The version of each table that the question reads. Raises NotKept if none may be kept."""
        names = dict.fromkeys(t for one in self._recipes for t in one.depends_on(self._names))
        tables = [self._tables[name] for name in names]
        self._check_steady(tables)
        self._check_worth_checksums(tables)
        return {name: self._versions.current(name, self._measures) for name in names}

    @cached_property
    def whole(self) -> Opened:
        """The question's tables, opened with all the rows of their current versions."""
        rows = {name: self._versions.rows(name, one) for name, one in self._current.items()}
        with holding_warnings() as self._opening_warnings:
            opened = self._recipes[0].open(
                self._catalog.reading(rows), self._names, to_update=False
            )
        self._check_collations(opened.snapshot)
        return opened

    def _check_steady(self, tables: Sequence[TableValuation]) -> None:
        """Raise NotKept if the SQL of these tables or of the recipes may be volatile."""
        by_engine: dict[object, tuple[list[Expr], list[Expr]]] = {
            self._engine: ([], [tree for one in self._recipes for tree in one.expressions])
        }
        for table in tables:
            relation = table.relation
            engine: Engine = self._databases.work
            source: list[Expr] = []
            if isinstance(relation, DatabaseTable):
                engine = self._databases.database(relation.database)
                source = [sql.star(one) for one in relation.choices(engine.dialect)]
            elif isinstance(relation, Frame) and (text := relation.query()):
                source = [parse_select(text)]
            assert isinstance(engine, QueryEngine)
            if table.watermark and not all(is_row_by_row(engine, one) for one in source):
                raise NotKept(
                    f"{table.name!r} has a watermark, but it joins, groups or compares rows, so "
                    "its old ones can change; add its tables as valuations of their own"
                )
            sources, expressions = by_engine.setdefault(engine, ([], []))
            sources += source
            expressions += self._expressions(table, engine.dialect)
        for one, (sources, expressions) in by_engine.items():
            assert isinstance(one, QueryEngine)
            if reason := why_unsteady(one, sources, expressions):
                raise NotKept(reason)

    def _expressions(self, table: TableValuation, dialect: str) -> list[Expr]:
        """Return a valuation's variables and value as trees, but not those that name a column."""
        trees = {}
        for text in filter(None, [*(table.variables or {}).values(), table.value]):
            with suppress(InputError):
                trees[text] = parse_expression(text, dialect)
        if any(not isinstance(tree, exp.Column) for tree in trees.values()):
            with holding_warnings():  # A header such as "price (EUR)" would parse as a call.
                columns = table.scan(self._databases).columns
            return [tree for text, tree in trees.items() if not matching_columns(text, columns)]
        return list(trees.values())

    def _check_worth_checksums(self, tables: Sequence[TableValuation]) -> None:
        """Raise NotKept if the largest table would have to be read for a checksum in each call."""

        def most_rows(some: Sequence[TableValuation]) -> int:
            with holding_warnings():
                scans = [table.scan(self._databases) for table in some]
            counts = (s.engine.run(sql.select([sql.count()], s.rows()))[0][0] for s in scans)
            return max(counts, default=0)

        others = [table for table in tables if not self._versions.is_plain(table)]
        rows = most_rows([table for table in tables if table not in others]) if others else math.inf
        if rows > SETTINGS.most_checksummed_rows and rows > most_rows(others):
            raise NotKept("the largest table is no file, and has neither `cache` nor a watermark")

    def _check_collations(self, snapshot: InPlaceSnapshot) -> None:
        """Raise NotKept if a database's text has a collation, which Arrow would lose."""
        queries = []
        for table in snapshot.valuations:
            rows = table.expression
            # A collation in the SQL is ours, and asks for the bytes that Arrow compares too.
            used = [*rows.columns.values(), *dict(rows.others).values()]
            cells = [cell.copy() for cell in used if not cell.find(exp.Collate)]
            if cells and isinstance(self._tables[table.name].relation, DatabaseTable):
                columns = dict(zip(code_columns(len(cells)), cells, strict=True))
                queries.append(self._engine.render(sql.select(columns, rows.source.copy())))
        assert isinstance(self._engine, QueryEngine)
        if reason := self._engine.unusual_comparisons(queries):
            raise NotKept(reason)

    def compute(
        self,
        network: str,
        recipe: Recipe[Opened],
        targets: Sequence[Target],
        query: Query,
        *,
        lifts: bool,
        share: float,
    ) -> Register:
        """Compute a register that gives these targets under the query's evidence.

        Unless it `lifts`, all the evidence is applied. `share` scales the rows that a wide joint
        may have. Raises NotKept if the joints are too large.
        """
        opened, snapshot = self.whole, self.whole.snapshot
        names = list(dict.fromkeys([*(n for t in targets for n in t), *query.with_evidence]))
        for name in names:
            if not can_hold(sql_type := snapshot.variables[name].type):
                raise NotKept(f"variable {name!r} has the type {sql_type}")
        rows, free = recipe.free(opened, names)
        counts = self._count_states(snapshot, names, may_scan=lifts or share > 0)
        shape = Shape(rows, counts, free, self._most_rows)
        lifted = lifted_evidence(shape, targets, query) if lifts else []
        chosen = choose_joints(shape, targets, query, lifted, share)
        if max(min(shape.joint_rows(joint), rows) for joint in chosen) > self._most_rows:
            raise NotKept("a marginal has too many rows")
        applied = with_evidence_on(query, {*query.with_evidence} - {*lifted}, chosen)
        with holding_warnings() as warnings:
            values, tables, steps = self._fetch(recipe, opened, applied)

        versions = {}
        for name in recipe.depends_on(names):
            version = self._current[name]
            if can_grow(self._tables[name]):
                reading = self._versions.reading(self._versions.rows(name, version), self._measures)
                version = dataclasses.replace(version, reading=reading)
            versions[name] = version
        if not self._still_hold(versions):
            raise NotKept("a table changed while it was read", is_lasting=False)
        variables = snapshot.with_checked_order({n for joint in chosen for n in joint}).variables
        states = {name: States.of(variable) for name, variable in variables.items()}
        for name in query.observed.keys() - set(lifted):
            states[name] = dataclasses.replace(states[name], known=[query.observed[name]])
        valuations = [
            MeasuredValuation(t.name, t.variables, dataclasses.replace(t.statistics, distinct={}))
            for t in snapshot.valuations
        ]
        described = [
            Joint(joint, recipe.fixed(joint, free), len(table))
            for joint, table in zip(chosen, tables, strict=True)
        ]
        return Register(
            network,
            recipe.key,
            versions,
            {name: evidence_key(query, name) for name in applied.with_evidence},
            values,
            described,
            _with_labels(states, described, tables),
            valuations,
            snapshot.sizes,
            [*self._opening_warnings, *warnings],
            steps,
            sum(table.statistics.rows for table in valuations if table.name in versions),
            sum(table.nbytes for table in tables),
            tables=tables,
        )

    def _count_states(
        self, snapshot: InPlaceSnapshot, names: Sequence[str], *, may_scan: bool
    ) -> dict[str, float]:
        """Estimate each variable's number of states, from the smallest table that holds it.

        A large table's first rows say little if it is sorted, so with `may_scan`, on DuckDB, its
        column is read.
        """
        states: dict[str, float] = {}
        unsure: dict[InPlaceTable, list[str]] = {}
        for name in names:
            holders = (table for table in snapshot.valuations if name in table.variables)
            table = min(holders, key=lambda table: table.statistics.rows)
            states[name] = self._store.memory.get(("states", name), table.statistics.distinct[name])
            is_large = table.statistics.rows > SETTINGS.small_table_rows
            is_unsure = is_large and ("states", name) not in self._store.memory
            if is_unsure and may_scan and self._engine.scans_cheaply:
                unsure.setdefault(table, []).append(name)
        for table, some in unsure.items():
            rows = table.expression
            counts = [exp.ApproxDistinct(this=rows.columns[name].copy()) for name in some]
            (found,) = self._engine.run(sql.select(counts, rows.source.copy()))
            for name, count in zip(some, found, strict=True):
                states[name] = self._store.memory["states", name] = max(count, 1)
        return states

    def _fetch(
        self, recipe: Recipe[Opened], opened: Opened, query: Query
    ) -> tuple[list[Value], list[pa.Table], int]:
        """Compute the joints for a query's targets, and return (values, joints, steps run)."""
        tables = []
        with recipe.compute(opened, query) as computed:
            described = self._engine.describe(computed.joints[0].copy())[len(query.targets[0]) :]
            values = [
                Value(key, str(sql_type), merge)
                for (key, merge), (_, sql_type) in zip(
                    recipe.merges.items(), described, strict=True
                )
            ]
            for value, (_, sql_type) in zip(values, described, strict=True):
                if not can_hold(sql_type):
                    raise NotKept(f"{value.key} has the type {sql_type}")
            for target, select in zip(query.targets, computed.joints, strict=True):
                rows = self._engine.fetch(select.limit(self._most_rows + 1, copy=False))
                if len(rows) > self._most_rows:
                    raise NotKept("a marginal has too many rows")
                if any(TEXT_OF in (field.metadata or {}) for field in rows.schema):
                    raise NotKept("Arrow has no type for a result")
                tables.append(joints.encoded(rows, len(target)))
        return values, tables, computed.steps

    def _still_hold(self, versions: Mapping[str, Version]) -> bool:
        """Whether each table has been as its version says, all the while that it was read."""
        return all(self._versions.still_holds(name, version) for name, version in versions.items())

    def update(
        self, recipe: Recipe[Opened], register: Register, query: Query
    ) -> tuple[Register, int]:
        """Return a register with the new rows of its tables added, and the steps that this took.

        It has only the recipe's values. `query` has the evidence that the register has applied.
        Raises CannotUpdate if it must be computed afresh.
        """
        assert register.tables is not None
        versions, grown = dict(register.versions), []
        for name, old in register.versions.items():
            if self._versions.change(name, old) is Change.GROWN:
                grown.append(name)
                new = self._versions.current(name, old.measures)
                versions[name] = dataclasses.replace(new, reading=old.reading)
                new_rows = self._versions.rows(name, new, since=old)
                if self._versions.reading(new_rows, old.measures) != old.reading:
                    raise CannotUpdate
        if None in recipe.merges.values():
            raise CannotUpdate
        in_joints = {name for joint in register.joints for name in joint.variables}

        def open_rows(chosen: Mapping[str, Rows]) -> Opened:
            tables = {}
            for name, version in versions.items():
                old = register.versions[name]
                until = old if chosen.get(name) is Rows.OLD else version
                since = old if chosen.get(name) is Rows.NEW else None
                tables[name] = self._versions.rows(name, until, since)
            with holding_warnings():  # Beside a few new rows, most states seem to lack a match.
                opened = recipe.open(self._catalog.reading(tables), register.names, to_update=True)
            _check_same_states(register, opened.snapshot, in_joints)
            return opened

        values, earlier = register.with_values(recipe.merges)
        targets = [tuple(joint.variables) for joint in register.joints]
        applied = with_evidence_on(query, register.evidence, targets)
        parts, steps, warnings = [earlier], 0, list(register.warnings)
        for opened, has_meaningful_warnings in recipe.additions(register, grown, open_rows):
            with holding_warnings() as held:
                new_values, tables, count = self._fetch(recipe, opened, applied)
            if new_values != values:
                raise CannotUpdate
            parts.append(tables)
            steps += count
            warnings = warnings or (held if has_meaningful_warnings else [])
        if not self._still_hold(versions):
            raise CannotUpdate

        tables = []
        variables = register.snapshot(self._catalog.listed, self._engine, None).variables
        for target, same in zip(targets, zip(*parts, strict=True), strict=True):
            rows, some = joints.stacked(same, len(target)), [variables[name] for name in target]
            tables += self._queries.marginals(rows, some, values, [target])
        described = [
            dataclasses.replace(joint, rows=len(table))
            for joint, table in zip(register.joints, tables, strict=True)
        ]
        updated = register.with_joints(
            described,
            tables,
            versions=versions,
            values=values,
            variables=_with_labels(register.variables, described, tables),
            warnings=[text.removesuffix(_FROM_EARLIER) + _FROM_EARLIER for text in warnings],
        )
        return updated, steps


def _check_same_states(
    register: Register, snapshot: InPlaceSnapshot, listed: Collection[str]
) -> None:
    """Raise CannotUpdate unless variables keep their types, and the `listed` ones their order."""
    variables = snapshot.with_checked_order(listed).variables
    for name in variables.keys() & register.variables.keys():
        old, new = register.variables[name], States.of(variables[name])
        gains_words = name in listed and (old.sorted_as, new.sorted_as) == (
            types.DOUBLE,
            types.TEXT,
        )
        if gains_words or (old.type, old.declared) != (new.type, new.declared):
            raise CannotUpdate


def _with_labels(
    variables: Mapping[str, States], described: Sequence[Joint], tables: Sequence[pa.Table]
) -> dict[str, States]:
    """Return what is remembered of the variables, with the labels that these joints show."""
    known: dict[str, dict[str, None]] = {}
    for joint, table in zip(described, tables, strict=True):
        for position, name in enumerate(joint.variables):
            states = joints.states_of(table, position)[:_MOST_LABELS]
            tests = pa.types.is_string, pa.types.is_large_string, pa.types.is_boolean
            if any(test(states.type) for test in (*tests, pa.types.is_integer)):
                known.setdefault(name, {}).update(dict.fromkeys(map(label_of, states.to_pylist())))
    return {
        name: dataclasses.replace(states, known=list(known.get(name, states.known))[:_MOST_LABELS])
        for name, states in variables.items()
    }
