"""Running a query as it stands or rewritten, whichever is faster.

Estimates miss hot keys, and most queries need no rewriting. So `UserQuery.run` takes these steps:

1. The *trial*: the plain query runs, for about as long as a rewritten one would take.
2. If it overruns, it is analysed, and the rewritten query runs.
3. If that fails, it is rewritten once more, carefully.
4. If that fails too, or if nothing was rewritten, the plain query runs with no time limit.
"""

import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Overflow, Rejected, TempTables
from bjt_sql.engines.query_engine import Parameters, PlanEstimate, QueryEngine, TimedOut, UserText
from bjt_sql.errors import BjtError, InputError, TooLarge, errors_at
from bjt_sql.relational.terms import CannotRewrite
from bjt_sql.rewrite.binding.scopes import stands_for_columns
from bjt_sql.rewrite.choosing.rewriter import FAULTS, RewriteOptions, Rewriter, as_reason
from bjt_sql.rewrite.once.once import once_error
from bjt_sql.rewrite.parsing.parameters import with_parameters
from bjt_sql.rewrite.parsing.statement import Statement, keep_name, unaliased
from bjt_sql.sql import Expr

_Result = TypeVar("_Result")
_Execute = Callable[[UserText], _Result]
_LOG = logging.getLogger("bjt_sql.query")

# The least time limit is multiplied by these, where the join is expected to grow or to shrink.
_IF_GROWING = 0.45
_IF_SHRINKING = 3
# A trial that has had this many times the least time limit goes on while it is analysed.
_LONG_TRIAL = 9
# No plain query gets through a join of this many rows.
_HOPELESS_ROWS = 1e15
# A join is huge if it has this many times the rows that it scans, taken to be _FEW_ROWS or more.
_HUGE_GROWTH = 100
_FEW_ROWS = 100_000
_CALLS_RANDOM = re.compile(r"(?i)\brandom\s*\(")
# This matches text such as `a.t < b.t`. It is only a hint that a plan is worth asking for at once.
_COMPARES_COLUMNS = re.compile(
    r'(?i)((?<!<)[<>]=?|\bbetween\s)\s*"?[a-z_]\w*"?\.|\.\w+\s*-\s*[a-z_]\w*\.'
)


class UserQuery:
    """A user's query that has been checked only to read, and that can be run or explained."""

    def __init__(
        self,
        engine: QueryEngine,
        text: str,
        parameters: Parameters | None = None,
        *,
        once: bool = False,
    ) -> None:
        """Raise InputError unless the text is a single query that changes nothing."""
        if not isinstance(text, str):
            raise InputError("the query must be text, and comes after the database")
        self.engine = engine
        self._once = once
        self.text = with_parameters(engine, text, parameters)
        with errors_at("the query", Rejected):
            engine.check_only_reads(self.text)
            self._is_dynamic_pivot = engine.is_dynamic_pivot(self.text)

    def run(self, execute: _Execute[_Result]) -> _Result:
        """Call `execute` on the plain or the rewritten statement, and return its result.

        `execute` is called again after a statement is stopped or fails. It must not return None.
        """
        with errors_at("the query", Rejected):
            if self._is_dynamic_pivot and not self._once:
                return execute(self.text)
            trial = _Trial(self.text, can_stop=not self._once and self._can_stop())
            result = None if self._once else self._run_with_second_connection(execute, trial)
            if result is not None:
                return result
            with TempTables.on(self.engine) as temp_tables:
                return self._run_after_planning(execute, trial, temp_tables)

    def _run_with_second_connection(
        self, execute: _Execute[_Result], trial: "_Trial"
    ) -> _Result | None:
        """Run the plain query's trial with the help of a second connection, and fill in `trial`.

        Returns None if the plain query proved slow, or if there is no second connection.
        """
        with self.engine.second_connection(self.text) as second:
            if second is None:
                return None
            if not trial.can_stop:
                is_quick = not self._is_huge_range_join() and self._should_run_plain(second)
                return execute(self.text) if is_quick else None
            result = _run_within(execute, self.text, trial.time_limits(second))
        if trial.estimate is not None:
            self._estimate = trial.estimate
        if trial.scanned_rows is not None:
            self._scanned_rows = trial.scanned_rows
        return result

    def _should_run_plain(self, second: QueryEngine) -> bool:
        """Whether rewriting cannot help, or the plain query ends in time on a second connection.

        This is the trial for a query that must not be stopped on its own connection.
        """
        if not _may_gain(self._estimate):
            return True
        with suppress(BjtError):
            # The plans differ if the caller's transaction has added rows.
            if second.plan_estimate(self.text) == self._estimate:
                seconds = _time_limit(second, self._estimate, self._scanned_rows)
                second.fetch(UserText.of(self.text, self.text.parameters, [seconds]))
                return True
        return False

    def _run_after_planning(
        self, execute: _Execute[_Result], trial: "_Trial", temp_tables: TempTables
    ) -> _Result:
        """Run the trial if it is still due, else the rewritten query, else the plain query.

        Streams that the query reads are first copied into `temp_tables`.
        """
        text = self.text
        if not (self._once or _may_gain(self._estimate)):
            return execute(text)
        try:
            if self._estimate.streams:
                text = _copy_streams(self._parse(text), temp_tables)
                self._estimate = self.engine.plan_estimate(text)
            if self._estimate.streams:
                raise CannotRewrite("it reads a stream that has no name")
            if trial.can_stop and not trial.has_overrun:
                result = _run_within(execute, text, [self.time_limit()])
                if result is not None:
                    return result
            statement = self._parse(text)
        except CannotRewrite as reason:
            self._accept_plain(reason)
            return execute(text)
        options = RewriteOptions(
            self._scanned_rows,
            self._once,
            has_overrun=trial.can_stop or self._is_huge_range_join(),
            is_known_to_pay=trial.rewriting_pays,
        )
        result = self._run_rewritten(execute, text, Rewriter(statement, options))
        return execute(text) if result is None else result

    def _run_rewritten(
        self, execute: _Execute[_Result], text: UserText, rewriter: Rewriter
    ) -> _Result | None:
        """Rewrite the text and run it, with one careful retry. None means to run the plain query.

        A failure is raised where the plain query cannot take over: if it might give another answer,
        if its join is hopelessly large, or if the failure has aborted the caller's transaction.
        """
        try:
            return _rewrite_and_run(execute, rewriter)
        except (Rejected, TooLarge):
            if self.engine.aborts_on_error():
                raise
        # The failure may have come from a row that the join would have dropped.
        careful = Rewriter(self._parse(text), replace(rewriter.options, is_careful=True))
        try:
            return _rewrite_and_run(execute, careful)
        except (Rejected, TooLarge) as error:
            is_hopeless = careful.most_joined_rows > _HOPELESS_ROWS
            if careful.plain_may_differ() or is_hopeless or self.engine.aborts_on_error():
                raise
            _log_unchanged(f"rewritten, it failed ({error})")
            return None

    def rewrite_for_explain(self) -> Rewriter:
        """Rewrite the query as `run` would after an overrun, but by counting rows, not by timing.

        Returns the finished Rewriter. Raises CannotRewrite if the query cannot be analysed at all.
        """
        with errors_at("the query", Rejected):
            try:
                if self._estimate.streams:
                    raise CannotRewrite(
                        "it reads a stream, which is copied and planned when it runs"
                    )
                options = RewriteOptions(self._scanned_rows, self._once, explains=True)
                with suppress(Rejected, Overflow):
                    return Rewriter(self._parse(self.text), options).rewrite()
                careful = replace(options, is_careful=True)
                return Rewriter(self._parse(self.text), careful).rewrite()
            except CannotRewrite as reason:
                self._accept_plain(reason)
                raise

    def time_limit(self) -> float:
        """Return the seconds that the plain query is given, or 0 if it cannot be stopped."""
        if not self._can_stop():
            return 0
        return _time_limit(self.engine, self._estimate, self._scanned_rows)

    @cached_property
    def _estimate(self) -> PlanEstimate:
        """What the database's plan says of the plain query, which is asked for on first use."""
        if self._is_dynamic_pivot and not self._once:
            return PlanEstimate()  # Even to be planned, such a PIVOT runs a query.
        return self.engine.plan_estimate(self.text)

    @cached_property
    def _scanned_rows(self) -> float:
        """The estimated rows that the plain query's scans read, before their filters."""
        return self.engine.scanned_rows(self._estimate)

    def _can_stop(self) -> bool:
        """Whether the plain query can be stopped on its own connection, at once and harmlessly."""
        # A stopped run would use up random numbers that a seed was meant to fix.
        return (
            self.engine.can_time_out()
            and not _CALLS_RANDOM.search(self.text)
            and not self._is_huge_range_join()
        )

    def _is_huge_range_join(self) -> bool:
        """Whether the query seems to compare the rows of a huge join, and would be slow to stop.

        DuckDB hears no interrupt while it compares one chunk's pairs, which can take seconds.
        """
        if not (self.engine.interrupts_range_joins_late and _COMPARES_COLUMNS.search(self.text)):
            return False
        return (self._estimate.joined or 0) > _HUGE_GROWTH * max(self._estimate.rows, _FEW_ROWS)

    def _parse(self, text: UserText) -> Statement:
        """Parse the query, or raise CannotRewrite if no part of it can be rewritten."""
        if self._is_dynamic_pivot:
            raise CannotRewrite("it has a PIVOT that looks for its own columns")
        if self._estimate.has_effects:
            raise CannotRewrite("it calls a volatile function that uses up a sequence")
        try:
            return Statement(self.engine, text)
        except FAULTS as error:
            raise as_reason(error) from error

    def _accept_plain(self, reason: CannotRewrite) -> None:
        """Log why the query runs unchanged, or raise InputError if that might break `once`."""
        if self._once and (
            self._estimate.joins or (self._estimate.aggregates and self.engine.unnests(self.text))
        ):
            raise once_error(reason) from None
        _log_unchanged(reason)


@dataclass
class _Trial:
    """The timed run of a plain query, and what a second connection has learnt of it meanwhile."""

    text: UserText
    can_stop: bool
    """Whether the query may run under a time limit on its own connection."""
    estimate: PlanEstimate | None = None
    """The second connection's plan. Like `scanned_rows`, it is None unless it was asked for."""
    scanned_rows: float | None = None
    has_overrun: bool = False
    """Whether the query has outlasted the time limit that its plan called for."""
    rewriting_pays: bool = False
    """Whether the second connection has found that rewriting saves work."""

    def time_limits(self, second: QueryEngine) -> Iterator[float]:
        """Yield ever longer time limits for the running query, and record what is learnt of it.

        The timer's thread asks for each limit once the one before has passed, and stops the query
        when there are no more. Even a plan would cost a quick query a third of its time. So only a
        query that is still running is planned, and it is stopped only if rewriting may help.
        """
        least_seconds = second.rewriting_seconds[0]
        yield _IF_GROWING * least_seconds
        reason: object = None
        try:
            with second.locked():
                self.estimate = estimate = second.plan_estimate(self.text)
                self.scanned_rows = rows = second.scanned_rows(estimate)
            seconds = _time_limit(second, estimate, rows) if _may_gain(estimate) else math.inf
            yield seconds
            self.has_overrun = True
            if seconds > _LONG_TRIAL * least_seconds:
                with second.locked():
                    options = RewriteOptions(rows, has_overrun=True)
                    rewriter = Rewriter(Statement(second, self.text), options).rewrite()
                self.rewriting_pays = len(rewriter.rewritings) == 1 and not rewriter.obstacles()
                reason = None if rewriter.rewritings else rewriter.why_unchanged()
        except (CannotRewrite, *FAULTS) as error:
            reason = error
        except BjtError:  # The query may read a temporary table, which `second` cannot see.
            return
        if reason is not None:
            _log_unchanged(reason)
            yield math.inf


def _may_gain(estimate: PlanEstimate) -> bool:
    """Whether a plan has both a join and an aggregate, and no effect that forbids a second run."""
    return estimate.joins and estimate.aggregates and not estimate.has_effects


def _time_limit(engine: QueryEngine, estimate: PlanEstimate, scanned_rows: float) -> float:
    """Return the seconds for the plain query's trial: about what a rewritten query would take.

    Estimates prove nothing, but a join that is expected to shrink is likely to end soon.
    """
    least_seconds, seconds_per_row = engine.rewriting_seconds
    if estimate.joined is not None and estimate.joined > 2 * estimate.rows:
        least_seconds *= _IF_GROWING
    elif estimate.joined is not None and 2 * estimate.joined < estimate.rows:
        least_seconds *= _IF_SHRINKING
    return max(least_seconds, seconds_per_row * scanned_rows)


def _run_within(
    execute: _Execute[_Result], text: UserText, time_limits: Iterable[float]
) -> _Result | None:
    """Run a query under time limits. Return None if it runs out of time or out of memory."""
    try:
        return execute(UserText.of(text, text.parameters, time_limits))
    except Overflow:  # This is a TooLarge too, but a number was too large, not the memory.
        raise
    except (TimedOut, TooLarge):
        return None


def _rewrite_and_run(execute: _Execute[_Result], rewriter: Rewriter) -> _Result | None:
    """Rewrite a statement and run it. If no SELECT is rewritten, log why and return None."""
    rewriter.rewrite()
    if not rewriter.rewritings:
        _log_unchanged(rewriter.why_unchanged())
        return None
    _LOG.debug("rewritten: %d of its SELECTs", len(rewriter.rewritings))
    return execute(rewriter.statement.text())


def _log_unchanged(reason: object) -> None:
    _LOG.debug("runs unchanged: %s", reason)


def _copy_streams(statement: Statement, temp_tables: TempTables) -> UserText:
    """Copy a statement's streams into temporary tables, and return its text over those tables.

    A stream is an Arrow reader or a lazy frame, which may be readable only once. Only the columns
    that the statement may read are copied. The statement's tree is changed in place.
    """
    statement.check_round_trip()
    engine, tables = statement.engine, statement.named_tables(statement.tree)
    names = {statement.fold(name) for name in statement.tree.find_all(exp.Identifier)}
    table_names = {table.alias_or_name.lower() for table in tables}
    needs_all = any(_reads_unnamed_columns(node, table_names) for node in statement.tree.walk())
    copies: dict[str, exp.Table] = {}
    for table in tables:
        source = unaliased(table)
        query = sql.star(source)
        key = source.sql().lower()
        if key not in copies:
            if not engine.plan_estimate(UserText(statement.render(query))).streams:
                continue
            kept = [name for name, _ in engine.describe(query) if statement.fold(name) in names]
            rows = sql.select(kept, source) if kept and not needs_all else query
            copies[key] = temp_tables.create(rows).reference()
        keep_name(table)
        table.set("this", copies[key].this.copy())
        table.set("db", None)
        table.set("catalog", None)
    statement.restore_column_names()
    return statement.text()


def _reads_unnamed_columns(node: Expr, table_names: set[str]) -> bool:
    """Whether a node may read columns without their names, as `*` and NATURAL JOIN do.

    So does a column that has one of the `table_names`, since it may mean that table's whole row.
    """
    return (
        stands_for_columns(node)
        or isinstance(node, exp.Pivot)
        or (isinstance(node, exp.Join) and bool(node.method))
        or (isinstance(node, exp.TableAlias) and bool(node.columns))
        or (isinstance(node, exp.Column) and node.name.lower() in table_names)
    )
