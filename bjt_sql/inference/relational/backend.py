"""Running the relational core's statements where the tables lie, or writing them as a script."""

import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE, Arithmetic
from bjt_sql.algebra.combination import Operand
from bjt_sql.catalog import schemas
from bjt_sql.catalog.in_place import BoundTables, check_tables
from bjt_sql.engines.base import Rejected, TempTable, TempTables
from bjt_sql.inference.capacity import check_fetch_size, check_pairs
from bjt_sql.inference.columnar.backend import ColumnarBackend, ColumnarPropagation
from bjt_sql.inference.columnar.script import Script
from bjt_sql.inference.columnar.statements import Statements
from bjt_sql.inference.conditioning import Conditioned
from bjt_sql.inference.listing import Listing
from bjt_sql.inference.relational.translation import (
    FusedPlan,
    dimension_labels,
    fused_plan,
    input_queries,
)
from bjt_sql.inference.relational.traps import Traps, may_have_traps
from bjt_sql.planner.search import PlannedTree
from bjt_sql.planner.steps import Step
from bjt_sql.progress import progress_bar
from bjt_sql.relational.fusion import Stage, may_be_huge
from bjt_sql.relational.messages import JoinMessage
from bjt_sql.settings import SETTINGS
from bjt_sql.user_sql import is_costly_or_random


class RelationalBackend(ColumnarBackend):
    """The back end for marginals and draws in place, which gives a schema to the relational core.

    Any other network is passed on to the paper's form.
    """

    reads_new_rows = False
    """Whether one table has only its few new rows. Beside their join, a scan of another table for
    its keys or its matches would take long, so it is not made without a reason."""

    def _is_sampled(self, bound: BoundTables) -> bool:
        """Whether the tables are a schema, for which a sample of each is enough to plan by."""
        bindings = {valuation.name: binding for valuation, binding in bound}
        may_be = schemas.may_be_schema(self.sources, self.algebra)
        return may_be and schemas.is_schema(bindings, self.algebra)

    def _uses_core(self, conditioned: Conditioned) -> bool:
        """Whether the relational core answers this question, rather than the paper's form."""
        if not self._snapshot.is_sampled:
            return False
        # A seed must go on giving the draws that it gives in the paper's form.
        if conditioned.problem.must_repeat:
            return schemas.has_facts(self._snapshot)
        return schemas.is_worth_fusing(self._snapshot, self.algebra)

    def plan(self, conditioned: Conditioned) -> PlannedTree:
        """Return the core's plan, which counts the tables' keys, or else the paper's form's."""
        if not self._uses_core(conditioned):
            return super().plan(conditioned)
        with self._naming_faulty_table():
            return fused_plan(self.engine, self._statements(conditioned))

    @contextmanager
    def propagate(
        self, conditioned: Conditioned, *, force: bool, keep_all: bool = False
    ) -> Iterator[ColumnarPropagation]:
        """Yield the propagation, after warning of any trap in a total under `sum`."""
        # With `keep_all` the caller draws rows of the join, and wants no total.
        traps, is_total = None, self.algebra.takes_any_number and not keep_all
        if is_total and may_have_traps(self._bound, self._snapshot):
            traps = Traps(self.engine, self._bound, self._snapshot, conditioned.query)
            traps.warn_of_cross_joins()
            traps.warn_of_unnamed_factors()
        with self._naming_faulty_table(), ExitStack() as stack:
            if self._uses_core(conditioned):
                statements = self._statements(conditioned)
                self.algebra.check_engine(self.engine, conditioned.statistics)
                planned = fused_plan(
                    self.engine,
                    statements,
                    keep_all=keep_all,
                    counts=bool(traps),
                    trusts_samples=self.reads_new_rows,
                )
                temp_tables = stack.enter_context(TempTables.on(self.engine))
                fused = RelationalPropagation(temp_tables, statements, planned, force=force)
                propagation: ColumnarPropagation = fused.run(keep_all=keep_all)
                joined = fused.joined_rows()
            else:
                columnar = super().propagate(conditioned, force=force, keep_all=keep_all)
                propagation, joined = stack.enter_context(columnar), None
            if traps:
                traps.warn_of_dropped_rows(joined, needs_sign=self.reads_new_rows)
            yield propagation

    @contextmanager
    def _naming_faulty_table(self) -> Iterator[None]:
        """If the database rejects a statement in the block, raise an error that names the table.

        A sampled table's rows may be read for the first time there. The error stays as it is if no
        table has a fault, or if it has aborted the caller's transaction.
        """
        try:
            yield
        except Rejected:
            if not self.engine.aborts_on_error():
                check_tables(self.algebra, self._bound)
            raise


def can_fuse(arithmetic: Arithmetic, *, aborts_on_error: bool = False) -> bool:
    """Whether steps may share statements: a value fits one column, and no overflow can do harm.

    `aborts_on_error` says that an overflow would abort the caller's transaction.
    """
    return arithmetic.columns == (VALUE,) and not (aborts_on_error and arithmetic.may_overflow)


class RelationalPropagation(ColumnarPropagation):
    """The messages of a `FusedPlan`, computed with a statement for each of its stages.

    Where the statements cannot be fused, the same steps are run one by one.
    """

    planned: FusedPlan

    def __init__(
        self, temp_tables: TempTables, statements: Statements, planned: FusedPlan, *, force: bool
    ) -> None:
        super().__init__(temp_tables, statements, planned)
        self._unchecked = {
            step for message, step in planned.steps.items() if may_be_huge(message) and not force
        }
        """The steps whose joins may be huge, and must be counted before they run."""
        self._tables: dict[str, exp.Table] = {}
        """The temporary table of each stage that has run, by the stage's name."""
        self._force = force
        self._fetched_cells = 0

    def marginal(self, index: int) -> Listing:
        """Return a target's marginal, or raise TooLarge if the marginals would exhaust memory."""
        target, step = self._target_and_step(index)
        stored = (rows for rows, _ in self.timings.values())
        if step and not self._force and max([step.rows, *stored]) > SETTINGS.most_uncounted_rows:
            count = sql.select([sql.count()], self.message(step).source.copy())
            ((rows,),) = self.engine.run(count)
            self._fetched_cells += rows * (len(target) + 1)
            check_fetch_size(self._fetched_cells)
        return super().marginal(index)

    def run(self, *, keep_all: bool) -> "RelationalPropagation":
        """Compute the messages, by stages if they can be fused, and return this propagation."""
        if not can_fuse(self.arithmetic, aborts_on_error=self.engine.aborts_on_error()):
            super().run(keep_all=keep_all)
            return self
        self.has_repeated_rows = True
        planned, stages = self.planned, self.planned.fusion.stages
        costs = {stage: sum(step.cost for step in planned.steps_of(stage)) for stage in stages}
        with progress_bar("Passing messages", sum(costs.values())) as advance:
            for stage, cost in costs.items():
                self._run_stage(stage)
                advance(cost)
        if keep_all:
            self._register_all_messages()
        else:
            _register_marginals(self._statements, planned, self._tables)
        return self

    def joined_rows(self) -> int | None:
        """Return the number of the join's rows, or None if no statement has counted them."""
        query = self.planned.fusion.joined_rows(self._tables) if self._tables else None
        return None if query is None else int(self.engine.run(query)[0][0] or 0)

    def _check_size(self, step: Step, *, is_stored: bool = True) -> None:
        """Count a step's join if it may be huge, and raise TooLarge if it cannot fit."""
        if step in self._unchecked:
            operands = list(map(self.message, step.operands))
            check_pairs(self.engine, self.conditioned, step, operands, is_stored=is_stored)
            self._unchecked.remove(step)

    def _run_stage(self, stage: Stage) -> None:
        """Check the sizes of a stage's joins, and run its statement into a temporary table."""
        fusion, steps = self.planned.fusion, self.planned.steps
        for message in fusion.computed_by(stage):
            if steps[message] in self._unchecked:
                for operand in message.operands:
                    self._statements.messages[steps[operand]] = self._operand(operand)
                self._check_size(steps[message], is_stored=message.is_grouped or message.is_last)
        start = time.perf_counter()
        table = self.try_enums(stage) or self._temp_tables.create(fusion.query(stage, self._tables))
        self._tables[stage.name] = table.reference()
        self._record_timing(steps[stage.message], table, start)

    def try_enums(self, stage: Stage) -> TempTable | None:
        """Run a stage with ENUMs for its dimensions' labels, and return its table.

        Return None if that cannot be done or would not pay. A label that the sample missed fails
        the statement early, while its dimension is hashed.
        """
        may_try = self.engine.casts_to_enums and not self.engine.aborts_on_error()
        if may_try and stage.message.joined.rows >= SETTINGS.least_rows_for_enums:
            labels = dimension_labels(self.conditioned, self.planned)
            if query := self.planned.fusion.query_with_enums(stage, self._tables, labels):
                with suppress(Rejected):
                    return self._temp_tables.create(query)
        return None

    def _operand(self, message: JoinMessage) -> Operand:
        """Return one of the core's messages as a query in the paper's form."""
        planned, columns = self.planned, self._statements.columns
        keys = {columns[planned.numbers[term]]: term for term in message.variables}
        return Operand(planned.fusion.rows(message, keys, VALUE, self._tables), list(keys))

    def _register_all_messages(self) -> None:
        """Tell the statements how to read every valuation and message, as `keep_all` promises.

        Each is a query over the tables and the stored messages, so nothing more is stored.
        """
        statements, schedule = self._statements, self.planned.schedule
        for step in schedule.inputs:
            rows = statements.input_rows(self.conditioned.input(step), step.domain)
            statements.messages[step] = Operand(rows, statements.keys(step.domain))
        for message, step in self.planned.steps.items():
            if step.operands:
                statements.messages[step] = self._operand(message)
        _register_marginals(statements, self.planned, self._tables)


def _register_marginals(
    statements: Statements, planned: FusedPlan, tables: Mapping[str, exp.Table]
) -> None:
    """Tell `statements` how to read each result from the stages' `tables`, for listing."""
    for step in planned.schedule.results:
        keys = {statements.columns[v]: planned.target_terms[v] for v in sorted(step.domain)}
        marginal = sql.aliased(planned.fusion.marginal(keys, VALUE, tables), "marginal")
        statements.messages[step] = Operand(marginal, list(keys))


class FusedScript(Script):
    """The script of a `FusedPlan`, with the statements that `marginals` runs."""

    _planned: FusedPlan

    def _pass_messages(self) -> None:
        """Add a statement for each stage, or one for each step if they cannot be fused."""
        statements, planned = self._statements, self._planned
        if not can_fuse(statements.arithmetic):
            super()._pass_messages()
            return
        # The plan may have read a temporary copy of a valuation, which is gone by now.
        sources: dict[str, exp.Query] = {}
        for table, rows in zip(planned.tables, input_queries(statements), strict=True):
            sources[table.alias] = rows
            if is_costly_or_random(rows):
                sources[table.alias] = sql.star(self._create(f"input_{len(sources)}", rows))

        def from_sources(query: exp.Query) -> exp.Query:
            for subquery in list(query.find_all(exp.Subquery)):
                if subquery.alias in sources:
                    subquery.set("this", sources[subquery.alias].copy())
            return query

        for message, step in planned.steps.items():
            self._queries[step] = from_sources(planned.fusion.definition(message))
        tables: dict[str, exp.Table] = {}
        for number, stage in enumerate(planned.fusion.stages, 1):
            query = from_sources(planned.fusion.query(stage, tables))
            tables[stage.name] = self._create(f"statement_{number}_rows", query)
        _register_marginals(statements, planned, tables)
