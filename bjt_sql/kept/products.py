"""Kept messages for the product of the valuations, and marginals listed from them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import pyarrow as pa

from bjt_sql import sql
from bjt_sql.algebra.algebras import ALGEBRAS, Total, require_probability
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.combination import Operand
from bjt_sql.catalog import schemas
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.in_place import InPlaceSnapshot, compares_bytewise
from bjt_sql.catalog.snapshot import MeasuredValuation, Snapshot
from bjt_sql.inference.columnar.backend import ColumnarPropagation
from bjt_sql.inference.columnar.statements import Statements, comparable
from bjt_sql.inference.conditioning import Conditioned, condition
from bjt_sql.inference.relational.backend import RelationalBackend, can_fuse
from bjt_sql.kept.joints import column_names
from bjt_sql.kept.keeper import Answer, Keeper
from bjt_sql.kept.recipes import CannotUpdate, Computed, NotKept, Recipe, Rows
from bjt_sql.kept.registers import Register
from bjt_sql.kept.slices import sliced, widened
from bjt_sql.model.questions import Query, Question, Target
from bjt_sql.model.states import label_of
from bjt_sql.planner.construction import JoinTree
from bjt_sql.planner.estimates import Estimate
from bjt_sql.planner.search import PlannedTree
from bjt_sql.planner.steps import Schedule, Step


class _FusingBackend(RelationalBackend):
    """A back end that uses the core however few the rows, since that drops no constant factor."""

    def _uses_core(self, conditioned: Conditioned) -> bool:
        return True


@dataclass(frozen=True)
class _Opened:
    """A network's tables, measured by the back end that passes their messages."""

    backend: RelationalBackend

    @property
    def snapshot(self) -> InPlaceSnapshot:
        return self.backend.snapshot()


class _Product(Recipe[_Opened]):
    """The recipe whose one value is the product of all the valuations."""

    def __init__(self, keeper: Keeper, *, as_copied: bool) -> None:
        self._keeper, self._algebra, self._as_copied = keeper, keeper.catalog.algebra, as_copied
        self.key = f"{self._algebra.name}{', as copied' if as_copied else ''}"
        self.merges = {self._algebra.name: self._algebra.marginalize(sql.column(VALUE)).name}

    def depends_on(self, names: Sequence[str]) -> list[str]:
        return list(self._keeper.tables)

    def open(self, catalog: Catalog, names: Sequence[str], *, to_update: bool) -> _Opened:
        databases, temp_tables = self._keeper.databases, self._keeper.temp_tables
        backend = _FusingBackend(catalog, databases, temp_tables, as_copied=self._as_copied)
        snapshot = backend.snapshot()
        if not (
            snapshot.is_sampled and (to_update or schemas.is_worth_fusing(snapshot, self._algebra))
        ):
            raise NotKept("the network is no schema of a few large tables")
        backend.reads_new_rows = to_update
        return _Opened(backend)

    def free(self, opened: _Opened, names: Sequence[str]) -> tuple[int, set[str]]:
        """Return the rows of the table that seems to look up most of the variables, and those."""
        tables = opened.snapshot.valuations
        stars = [(table.statistics.rows, _star(table, tables)) for table in tables]
        return max(stars, key=lambda star: (len(star[1].intersection(names)), star[0]))

    @contextmanager
    def compute(self, opened: _Opened, query: Query) -> Iterator[Computed]:
        conditioned = condition(opened.snapshot, query, self._algebra)
        if not can_fuse(conditioned.arithmetic()):
            raise NotKept("the product may leave the range of a double")
        with opened.backend.propagate(conditioned, force=False) as propagation:
            joints = []
            for target, step in zip(
                query.targets, propagation.planned.schedule.marginals, strict=True
            ):
                assert step is not None
                keys = [conditioned.columns[conditioned.numbers[name]] for name in target]
                joints.append(sql.select([*keys, VALUE], propagation.message(step).source.copy()))
            # A plan has no step for adding up one table by all its variables.
            yield Computed(joints, max(propagation.computed, 1))

    def additions(
        self,
        register: Register,
        grown: Sequence[str],
        open_rows: Callable[[dict[str, Rows]], _Opened],
    ) -> Iterator[tuple[_Opened, bool]]:
        """Yield a term for each grown table, since combination distributes over marginalization.

        For two, (a + da)(b + db) = ab + da (b + db) + a db.
        """
        valued = [table.name for table in register.valuations if not table.statistics.has_only_ones]
        # A new row of a dimension may be the match whose lack a warning was about.
        if register.warnings and list(grown) != valued:
            raise CannotUpdate
        order = sorted(grown, key=lambda name: name not in valued)
        for index, name in enumerate(order):
            rows = dict.fromkeys(order[:index], Rows.OLD) | {name: Rows.NEW}
            yield open_rows(rows), [name] == valued


def _star(centre: MeasuredValuation, tables: Sequence[MeasuredValuation]) -> set[str]:
    """Return a table's variables, and those of the tables that it seems to look up."""
    reached, others = set(centre.variables), [table for table in tables if table is not centre]
    while found := next((table for table in others if _is_keyed(table, reached)), None):
        others.remove(found)
        reached.update(found.variables)
    return reached


def _is_keyed(table: MeasuredValuation, reached: set[str]) -> bool:
    """Whether a table seems to have one row for each configuration of the `reached` variables."""
    statistics, key = table.statistics, reached.intersection(table.variables)
    estimate = Estimate(max(statistics.rows, 1), dict(statistics.distinct.items()))
    return bool(key) and estimate.is_nearly_unique(key)


def kept_propagation(
    keeper: Keeper, question: Question, *, as_copied: bool
) -> ColumnarPropagation | None:
    """Return a question's marginals from kept messages, or None if it must be answered as usual.

    The question must be `without_iterators`. `as_copied` is as for `measure_in_place`.
    """
    catalog, algebra = keeper.catalog, keeper.catalog.algebra
    is_plain_question = not question.do and question.order is None
    is_schema = schemas.may_be_schema(catalog.sources.values(), algebra)
    # The SQL of a user's own algebra may be volatile.
    if not (is_plain_question and is_schema and algebra.name in ALGEBRAS and keeper.applies()):
        return None

    def resolve(snapshot: Snapshot) -> tuple[Query, list[Target]]:
        query = question.resolve(snapshot.variables, algebra)
        if query.given:
            require_probability(algebra, "a conditional table")
        return query, list(dict.fromkeys(_unobserved(t, query) for t in [*query.targets, ()]))

    observed = question.evidence if isinstance(question.evidence, Mapping) else {}
    with keeper.attempt():
        recipe = _Product(keeper, as_copied=as_copied)
        answer = keeper.answer([recipe], question, list(map(label_of, observed)), "", resolve)
        return _KeptPropagation(keeper, answer, as_copied=as_copied)
    return None


def _unobserved(target: Target, query: Query) -> Target:
    """Return a target without its observed variables, which its listing puts back."""
    return tuple(name for name in target if name not in query.observed)


class _KeptPropagation(ColumnarPropagation):
    """The propagation that has no tree, and takes each marginal from a kept joint."""

    def __init__(self, keeper: Keeper, answer: Answer, *, as_copied: bool) -> None:
        self._keeper, self._answer, self._as_copied = keeper, answer, as_copied
        statements = self._statements_for(answer.query)
        schedule = Schedule([], [], [], None)
        planned = PlannedTree(statements.conditioned.problem, [], JoinTree([], []), schedule)
        super().__init__(keeper.temp_tables, statements, planned)
        self.computed, self.reused = answer.computed, answer.reused

    def _statements_for(self, query: Query) -> Statements:
        """Return the writer of a query's listings, which reads no table of the network."""
        algebra = self._keeper.catalog.algebra
        conditioned = condition(self._answer.snapshot, query, algebra)
        bytewise = compares_bytewise(self._keeper.engine, algebra)
        statements = Statements(conditioned, {}, bytewise=bytewise)
        statements.lists_as_text = self._as_copied
        return statements

    def _step(self, statements: Statements, target: Target, lifted: Sequence[str] = ()) -> Step:
        """Give `statements` a target's message, for all states of `lifted`, and return its step."""
        conditioned, (served,) = statements.conditioned, self._answer.served
        target = _unobserved(target, self._answer.query)
        names = widened(target, lifted)
        keys = {name: conditioned.columns[conditioned.numbers[name]] for name in names}
        values = {VALUE: sql.column(*column_names(0, 1))}
        rows = self._answer.without_evidence(lifted).rows(served, target, keys, values)
        if statements.bytewise:
            columns = {
                key: comparable(sql.column(key), conditioned.variables[name], bytewise=True)
                for name, key in keys.items()
            }
            rows = sql.select(columns | sql.columns([VALUE]), rows)
        step = Step(frozenset(conditioned.numbered(names)), 0)
        ordered = statements.keys(step.domain)
        marginal = statements.arithmetic.valuation(rows, ordered, conditioned.statistics[0])
        statements.messages[step] = Operand(sql.aliased(marginal, "marginal"), ordered)
        return step

    @cached_property
    def _slices(self) -> Mapping[Target, pa.Table] | None:
        """The listing of each target and of the total, if no statement need compute them."""
        targets, variables = self._answer.query.targets, self.conditioned.variables
        # Alone, a declared variable also lists its states that have no row.
        if not targets or any(len(t) == 1 and variables[t[0]].declared for t in targets):
            return None
        slices = sliced(self._keeper.store, self._answer, None, self._list_all_states)
        self.computed = self._answer.computed
        return slices

    def _list_all_states(self, lifted: Sequence[str]) -> dict[Target, pa.Table]:
        """List each target, and the total, given each configuration of `lifted`."""
        query = self._answer.without_evidence(lifted).query
        statements = self._statements_for(replace(query, given=widened(query.given, lifted)))
        tables = {}
        for target in query.targets:
            step, names = self._step(statements, target, lifted), widened(target, lifted)
            tables[target] = self._fetch(names, statements.marginal(names, step))
        conditioned = statements.conditioned
        totals = self.engine.fetch(statements.final(self._step(statements, (), lifted)))
        keys = [conditioned.columns[number] for number in conditioned.numbered(lifted)]
        return {**tables, (): totals.select([*keys, *totals.column_names[len(keys) :]])}

    def total(self) -> Total:
        if self._slices is not None:
            return self.conditioned.total(self._slices[()].to_pylist()[0])
        final = self._statements.final(self._step(self._statements, ()))
        return self.conditioned.total(self.engine.first_row(final))

    def _target_and_step(self, index: int) -> tuple[Target, Step]:
        target = self.conditioned.query.targets[index]
        return target, self._step(self._statements, target)

    def _listed(self, index: int) -> pa.Table:
        if self._slices is None:
            return super()._listed(index)
        return self._slices[self.conditioned.query.targets[index]]
