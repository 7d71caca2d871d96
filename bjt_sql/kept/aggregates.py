"""Kept messages for measures, and the groups of each target taken from them.

The aggregates of the same own tables share a register, with AVG as a SUM and a COUNT. Those that
cannot be merged, such as a median or a distinct count, have another, whose variables are all fixed.
"""

import dataclasses
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.snapshot import Snapshot
from bjt_sql.engines.query_engine import QueryEngine
from bjt_sql.errors import InputError, holding_warnings
from bjt_sql.inference.listing import state_columns
from bjt_sql.kept.joints import Value, column_names
from bjt_sql.kept.keeper import Answer, Keeper
from bjt_sql.kept.recipes import CannotUpdate, Computed, Recipe, Rows
from bjt_sql.kept.registers import Register
from bjt_sql.kept.slices import sliced, widened
from bjt_sql.kept.versions import digest
from bjt_sql.kept.volatility import why_unsteady
from bjt_sql.measures.definitions import Aggregate, Definitions
from bjt_sql.measures.listings import PartRows, listing, only_value, zero_if_count
from bjt_sql.measures.opening import SUM, OpenTables
from bjt_sql.measures.parts import PARTIALS, is_decomposable, is_look_up
from bjt_sql.measures.paths import Paths
from bjt_sql.measures.report import Report
from bjt_sql.measures.sampling import (
    OwnTables,
    SampledPaths,
    check_query,
    join_paths,
    links_of,
    named_variables,
    variables_to_read,
)
from bjt_sql.model.names import working_name
from bjt_sql.model.questions import Query, Question, Target
from bjt_sql.model.variables import Variable
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr
from bjt_sql.tables.byte_profiles import table_suffix
from bjt_sql.tables.relations import TableFile


def _partials(engine: QueryEngine, aggregate: Aggregate) -> dict[str, tuple[Aggregate, str | None]]:
    """Return the aggregates that are kept for one, each with its `Value.merge`, by `Value.key`."""
    parts: list[tuple[Aggregate, str | None]] = [(aggregate, None)]
    # Elsewhere, an average is not the quotient that `/` gives.
    is_quotient = aggregate.function != "AVG" or engine.semantics.division == "double"
    if is_decomposable(aggregate) and is_quotient:
        parts = [(aggregate.calling(f), merge) for f, merge in PARTIALS[aggregate.function].items()]
    return {sql.render(one.qualified.copy(), engine.dialect): (one, merge) for one, merge in parts}


@dataclass(frozen=True)
class _Measures:
    """A question's measures, parsed against the headers of the network's tables."""

    texts: Mapping[str, str]
    headers: OpenTables
    """The tables, for their columns and variables. Their databases may have been closed."""
    definitions: Definitions
    paths: Mapping[OwnTables, Paths]
    partials: Mapping[Aggregate, Mapping[str, tuple[Aggregate, str | None]]]
    are_steady: bool
    """Whether the expressions over the aggregates are not volatile."""


class _Aggregates(Recipe[SampledPaths]):
    """The recipe for aggregates of the same own tables, of which all have merges or none has."""

    def __init__(
        self, keeper: Keeper, measures: _Measures, own: OwnTables, aggregates: Sequence[Aggregate]
    ) -> None:
        assert isinstance(keeper.engine, QueryEngine)
        self._keeper, self._engine, self._measures = keeper, keeper.engine, measures
        self._own, self._paths, self.aggregates = own, measures.paths[own], aggregates
        partials = (measures.partials[aggregate].items() for aggregate in aggregates)
        self.merges = {key: merge for some in partials for key, (_, merge) in some}
        self._can_merge = None not in self.merges.values()
        self.key = digest(own, self._can_merge, measures.headers.domains)
        self.expressions = [aggregate.expression for aggregate in aggregates]

    def depends_on(self, names: Sequence[str]) -> list[str]:
        headers = self._measures.headers
        read = variables_to_read(headers.domains, [self._paths.tree(names)], names)
        return list(headers.with_text_holders(read))

    def open(self, catalog: Catalog, names: Sequence[str], *, to_update: bool) -> SampledPaths:
        opened = OpenTables(catalog, self._keeper.databases)
        texts, paths = self._measures.texts, self._measures.paths
        definitions = Definitions(self._engine, texts, catalog.measures, opened.columns)
        paths = {self._own: self._paths} if to_update else paths
        return SampledPaths(self._keeper.temp_tables, opened, definitions, paths, names)

    def free(self, opened: SampledPaths, names: Sequence[str]) -> tuple[int, set[str]]:
        """Return the own rows, and the variables that they reach by proven look-ups alone.

        Joining for such a variable repeats no row, and changes no other variable's path.
        """

        def nodes(some: Collection[str]) -> set[object]:
            return {(branch.tables, branch.key) for branch in self._paths.tree(some).walk()}

        rows = max(int(opened.tables.estimate(table).rows) for table in self._own)
        paths = {name: self._paths.tree([name]) for name in names if self._can_merge}
        opened.tables.prove_keys(link for path in paths.values() for link in links_of(path))
        return rows, {
            name
            for name, path in paths.items()
            if path.reaches([name])
            and all(is_look_up(branch, opened.tables) for branch in list(path.walk())[1:])
            and nodes(names) == nodes({*names} - {name}) | nodes([name])
        }

    def fixed(self, joint: Sequence[str], free: Collection[str]) -> list[str]:
        return [name for name in joint if name not in free]

    @contextmanager
    def compute(self, opened: SampledPaths, query: Query) -> Iterator[Computed]:
        partials = {
            key: partial
            for aggregate in opened.definitions.aggregates
            if aggregate.tables == self._own
            for key, (partial, _) in _partials(self._engine, aggregate).items()
        }
        aggregates = [partials[key] for key in self.merges]
        report = Report(self._keeper.temp_tables, opened, aggregates, query)
        groups = self._run_with_enums(opened, report, query) or report.run()
        joints = []
        for target in query.targets:
            columns = [*(groups.names[name] for name in target), *(one.name for one in aggregates)]
            joints.append(sql.select(columns, groups.select(target)))
        yield Computed(joints, len(report.parts))
        self._keeper.temp_tables.drop(groups.rows)

    def _run_with_enums(
        self, opened: SampledPaths, report: Report, query: Query
    ) -> PartRows | None:
        """Run a report with ENUMs for the looked-up labels, which a wide joint groups far sooner.

        Return None if that would not pay, or if a table has a label that its sample lacked.
        """
        tables, (own, *_) = opened.tables, self._own
        is_large = tables.estimate(own).rows >= SETTINGS.least_rows_for_enums
        if not (is_large and self._engine.casts_to_enums) or any(
            part.bits for part in report.parts
        ):
            return None
        names = {name for target in query.targets for name in target} - {*query.with_evidence}
        labels = {name: tables.sampled_labels(name) for name in names - {*tables.variables_of(own)}}
        tables.enums = {name: sql.enum(some) for name, some in labels.items() if some}
        try:
            return report.run() if tables.enums else None
        except InputError:
            return None
        finally:
            tables.enums = {}

    def additions(
        self,
        register: Register,
        grown: Sequence[str],
        open_rows: Callable[[dict[str, Rows]], SampledPaths],
    ) -> Iterator[tuple[SampledPaths, bool]]:
        """Yield the own table's new rows, provided that no old row reaches a new row of another.

        Such a row would have to move, as from the NULL group to a state.
        """
        names = register.names
        path = self._paths.tree(names)
        if len(self._own) > 1:
            raise CannotUpdate
        for name in (name for name in grown if name not in self._own):
            opened = open_rows(dict.fromkeys(grown, Rows.OLD) | {name: Rows.NEW})
            for parent in path.walk():
                for branch in (one for one in parent.branches if name in one.tables):
                    is_cycle = len(parent.tables) > 1 or len(branch.tables) > 1
                    if is_cycle or opened.tables.has_match(parent.tables[0], (name, branch.key)):
                        raise CannotUpdate
        (own,) = self._own
        opened = open_rows({own: Rows.NEW} if own in grown else {})
        summed = {n for joint in register.joints for n in {*joint.variables} - {*joint.fixed}}
        # The look-ups of those variables were proved, and still hold where no row was added.
        links = (link for name in summed for link in links_of(self._paths.tree([name])))
        opened.tables.assume_unique(link for link in links if link[1][0] not in grown)
        if not summed <= self.free(opened, names)[1]:
            raise CannotUpdate
        if own in grown:
            yield opened, True


@dataclass(frozen=True)
class KeptGroups:
    """The `Groups` of a question's measures, from kept messages."""

    answer: Answer
    definitions: Definitions
    _recipes: Sequence[_Aggregates]
    _measures: _Measures
    _asked: Mapping[Target, Target] = dataclasses.field(default_factory=dict)
    """The target that was asked for, by the same `widened` with some lifted variables."""
    may_be_huge = False

    @property
    def variables(self) -> Mapping[str, Variable]:
        return self.answer.snapshot.variables

    @property
    def names(self) -> dict[str, str]:
        return {name: working_name(f"v {name}", n) for n, name in enumerate(self.variables)}

    def slices(self, keeper: Keeper, top: int | None) -> dict[Target, pa.Table] | None:
        """Return each target's listing and the total's, or None if statements must list them."""

        def list_all_states(lifted: Sequence[str]) -> dict[Target, pa.Table]:
            asked = {widened(t, lifted): t for t in [*self.answer.query.targets, ()]}
            answer, tables = self.answer.without_evidence(lifted), {}
            groups = dataclasses.replace(self, answer=answer, _asked=asked)
            for target in [*self.answer.query.targets, ()]:
                names, measures = widened(target, lifted), self.definitions.expressions
                columns = state_columns(len(names) + len(measures))
                listed = listing(groups, measures, names, columns, top)
                listed.set("limit", None)
                tables[target] = keeper.engine.fetch(listed)
            return tables

        if not self._measures.are_steady:
            return None
        question = tuple(self._measures.texts.items()), top is None
        tables = sliced(keeper.store, self.answer, question, list_all_states)
        return tables and {target: table[:top] for target, table in tables.items()}

    def select(self, target: Target) -> exp.Select:
        """Select a target's groups from the union of its joints, each with NULL for the others'."""
        keys = {name: column for name, column in self.names.items() if name in target}
        target = self._asked.get(target, target)
        stored: list[dict[str, tuple[str, str, Value]]] = []
        for number, served in enumerate(self.answer.served):
            values = served.register.values
            pairs = zip(column_names(0, len(values)), values, strict=True)
            stored.append({v.key: (f"r{number}_{column}", column, v) for column, v in pairs})
        selects, aggregates = [], {}
        for recipe, served, own in zip(self._recipes, self.answer.served, stored, strict=True):
            columns: dict[str, Expr] = {}
            for other, its in zip(self._recipes, stored, strict=True):
                for name, column, value in map(its.__getitem__, other.merges):
                    is_own = other is recipe
                    columns[name] = sql.column(column) if is_own else sql.cast(None, value.type)
            rows = self.answer.rows(served, target, keys, columns)
            selects.append(sql.select([*keys.values(), *columns], rows))
            for aggregate in recipe.aggregates:
                kept = [own[key] for key in self._measures.partials[aggregate]]
                merged = [_merged(aggregate, sql.column(name), value) for name, _, value in kept]
                value_sql = sql.divide(*merged) if len(merged) > 1 else merged[0]
                aggregates[aggregate.name] = zero_if_count(aggregate, value_sql)
        union = sql.union_all(selects)
        return sql.select(sql.columns(keys.values()) | aggregates, union, group=keys.values())


def _merged(aggregate: Aggregate, column: Expr, value: Value) -> Expr:
    """Return the SQL for a kept value in a group, from the column that holds it."""
    return value.typed(
        sql.call(value.merge, column) if value.merge else only_value(aggregate, column)
    )


def kept_groups(keeper: Keeper, question: Question, texts: Mapping[str, str]) -> KeptGroups | None:
    """Return the groups of these measures from kept messages, or None if none can be kept.

    The question's targets must not be iterators.
    """
    if not keeper.applies():
        return None
    with keeper.attempt():
        measures = _parsed(keeper, texts)
        question, names = named_variables(measures.headers, question)
        groups: dict[tuple[OwnTables, bool], list[Aggregate]] = {}
        for aggregate, partials in measures.partials.items():
            can_merge = all(merge for _, merge in partials.values())
            groups.setdefault((aggregate.tables, can_merge), []).append(aggregate)
        recipes = [_Aggregates(keeper, measures, own, some) for (own, _), some in groups.items()]

        def resolve(snapshot: Snapshot) -> tuple[Query, list[Target]]:
            query = question.resolve(snapshot.variables, SUM)
            check_query(query, texts, measures.paths)
            return query, [*query.targets, ()]

        mentions = " ".join(key for recipe in recipes for key in recipe.merges)
        answer = keeper.answer(recipes, question, names, mentions, resolve)
        return KeptGroups(answer, measures.definitions, recipes, measures)
    return None


def _parsed(keeper: Keeper, texts: Mapping[str, str]) -> _Measures:
    """Parse the measures, or return the last parsing if no table's header can have changed."""
    assert isinstance(keeper.engine, QueryEngine)
    tables, stamps, first_parts = keeper.tables, [], {}
    for name, table in tables.items():
        files = keeper.versions.seen(name).files
        stamps.append(files if files or table.cache else None)
        if isinstance(table.relation, TableFile) and all(map(_has_header, files)):
            # All parts must have one header, so the others need not be opened.
            relation = dataclasses.replace(table.relation, parts=tuple(table.relation.files[:2]))
            first_parts[name] = dataclasses.replace(table, relation=relation)
    key = keeper.network, stamps, list(texts.items())
    last_key, measures = keeper.store.memory.get("measures", (None, None))
    if None in stamps or key != last_key:
        with holding_warnings():  # They are given when the tables are read.
            headers = OpenTables(keeper.catalog.reading(first_parts), keeper.databases)
        definitions = Definitions(keeper.engine, texts, keeper.catalog.measures, headers.columns)
        partials = {one: _partials(keeper.engine, one) for one in definitions.aggregates}
        paths = join_paths(headers, definitions.aggregates)
        are_steady = not why_unsteady(keeper.engine, [], definitions.expressions.values())
        measures = _Measures(texts, headers, definitions, paths, partials, are_steady)
        keeper.store.memory["measures"] = key, measures
    assert isinstance(measures, _Measures)
    return measures


def _has_header(file: str) -> bool:
    """Whether a file is delimited text, which is slow to open and names its columns at its top."""
    return table_suffix(Path(file)) in (".csv", ".tsv")
