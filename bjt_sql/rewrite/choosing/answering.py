"""Running a query as it stands or rewritten, whichever is faster.

Estimates miss hot keys, and most queries need no rewriting. So the plain query runs first, for
about as long as a rewritten one would take. Only one that overruns is analysed at all.
"""

import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

from bjt_sql.engines.base import Overflow, Rejected, TempTables
from bjt_sql.engines.query_engine import Parameters, PlanEstimate, QueryEngine, TimedOut, UserText
from bjt_sql.errors import BjtError, InputError, TooLarge, within
from bjt_sql.relational.terms import CannotRewrite
from bjt_sql.rewrite.choosing.arrow_readers import copy_streams
from bjt_sql.rewrite.choosing.rewriter import FAULTS, RewriteOptions, Rewriter, as_reason
from bjt_sql.rewrite.once.once import not_once
from bjt_sql.rewrite.parsing.parameters import bound
from bjt_sql.rewrite.parsing.statement import Statement

_T = TypeVar("_T")
_LOG = logging.getLogger("bjt_sql.query")
# No plain plan gets through a join of this many rows.
_HOPELESS_ROWS = 1e15
# A run that has had this many times the least patience goes on while it is analysed.
_MUCH_TO_LOSE = 9
_IF_GROWING, _IF_SHRINKING = 0.45, 3
# A stopped run would use up numbers that a seed was meant to fix.
_RANDOM = re.compile(r"(?i)\brandom\s*\(")
# Only a hint, of a query whose plan is worth asking for at once.
_COMPARES_COLUMNS = re.compile(
    r'(?i)((?<!<)[<>]=?|\bbetween\s)\s*"?[a-z_]\w*"?\.|\.\w+\s*-\s*[a-z_]\w*\.'
)
_SURELY_LARGE, _FEW_ROWS = 100, 100_000


def _may_gain(plan_estimate: PlanEstimate) -> bool:
    return plan_estimate.joins and plan_estimate.aggregates and not plan_estimate.has_effects


def _patience(engine: QueryEngine, plan_estimate: PlanEstimate, rows: float) -> float:
    """Estimates prove nothing, but a join that is expected to shrink is likely to end soon."""
    least, each = engine.rewriting_seconds
    if plan_estimate.joined is not None and plan_estimate.joined > 2 * plan_estimate.rows:
        least *= _IF_GROWING
    elif plan_estimate.joined is not None and 2 * plan_estimate.joined < plan_estimate.rows:
        least *= _IF_SHRINKING
    return max(least, each * rows)


def _limited(text: UserText, time_limits: Iterable[float]) -> UserText:
    return UserText.of(text, text.parameters, time_limits)


@contextmanager
def _trial() -> Iterator[None]:
    """Of the plain query, which may run out of memory sooner than out of time."""
    try:
        yield
    except Overflow:
        raise
    except (TimedOut, TooLarge):
        pass


class UserQuery:
    """A user's query, which is known only to read."""

    def __init__(
        self,
        engine: QueryEngine,
        text: str,
        parameters: Parameters | None = None,
        *,
        once: bool = False,
    ) -> None:
        if not isinstance(text, str):
            raise InputError("the query must be text, and comes after the database")
        self.engine, self._once = engine, once
        self._has_overrun = self._pays = False
        self.text = bound(engine, text, parameters)
        with within("the query", Rejected):
            engine.check_only_reads(self.text)
            self._is_pivot = engine.is_dynamic_pivot(self.text)

    @cached_property
    def _plan_estimate(self) -> PlanEstimate:
        # Even to be planned, such a PIVOT runs a query.
        return (
            PlanEstimate()
            if self._is_pivot and not self._once
            else self.engine.plan_estimate(self.text)
        )

    @cached_property
    def _rows(self) -> float:
        return self.engine.scanned_rows(self._plan_estimate)

    def patience(self) -> float:
        """The seconds that the plain query is given, where it can be stopped."""
        return _patience(self.engine, self._plan_estimate, self._rows) if self._may_stop() else 0

    def _may_stop(self) -> bool:
        is_seeded = bool(_RANDOM.search(self.text))
        return self.engine.can_time_out() and not (is_seeded or self._is_large())

    def _is_large(self) -> bool:
        """DuckDB hears no interrupt while it compares one chunk's pairs, which can take seconds."""
        if not (self.engine.interrupts_range_joins_late and _COMPARES_COLUMNS.search(self.text)):
            return False
        return (self._plan_estimate.joined or 0) > _SURELY_LARGE * max(
            self._plan_estimate.rows, _FEW_ROWS
        )

    def _statement(self, text: UserText) -> Statement:
        if self._is_pivot:
            raise CannotRewrite("it has a PIVOT that looks for its own columns")
        if self._plan_estimate.has_effects:
            raise CannotRewrite("it calls a volatile function that uses up a sequence")
        try:
            return Statement(self.engine, text)
        except FAULTS as error:
            raise as_reason(error) from error

    def decisions(self) -> Rewriter:
        """Those of `run` if the plain query overruns, but by counting rather than by the clock."""
        with within("the query", Rejected):
            try:
                if self._plan_estimate.streams:
                    raise CannotRewrite(
                        "it reads a stream, which is copied and planned when it runs"
                    )
                options = RewriteOptions(self._rows, self._once, explains=True)
                with suppress(Rejected, Overflow):
                    return Rewriter(self._statement(self.text), options).decide()
                careful = replace(options, is_careful=True)
                return Rewriter(self._statement(self.text), careful).decide()
            except CannotRewrite as reason:
                self._give_up(reason)
                raise

    def _give_up(self, reason: CannotRewrite) -> None:
        if self._once and (self._plan_estimate.joins or self._aggregates_expanded_rows()):
            raise not_once(reason) from None
        _LOG.debug("runs unchanged: %s", reason)

    def _aggregates_expanded_rows(self) -> bool:
        return self._plan_estimate.aggregates and self.engine.unnests(self.text)

    def run(self, read: Callable[[UserText], _T]) -> _T:
        """`read` runs a statement."""
        with within("the query", Rejected):
            if self._is_pivot and not self._once:
                return read(self.text)
            tries = not self._once and self._may_stop()
            with nullcontext() if self._once else self.engine.second_connection(self.text) as twin:
                if twin is not None and tries:
                    with _trial():
                        return read(_limited(self.text, self._waits(twin)))
                elif twin is not None and not self._is_large() and self._is_quick_on(twin):
                    return read(self.text)
            with TempTables.on(self.engine) as temp_tables:
                return self._planned(read, temp_tables, tries=tries)

    def _is_quick_on(self, twin: QueryEngine) -> bool:
        """Where the query itself must not be stopped, a trial on another connection can be."""
        if not _may_gain(self._plan_estimate):
            return True
        with suppress(BjtError):
            if (
                twin.plan_estimate(self.text) == self._plan_estimate
            ):  # Or the transaction has added rows.
                twin.fetch(_limited(self.text, [_patience(twin, self._plan_estimate, self._rows)]))
                return True
        return False

    def _waits(self, twin: QueryEngine) -> Iterator[float]:
        """Even its plan would cost a quick query a third of its time. So that is asked for only of
        one that is still running, which is stopped only if there is something to gain."""
        least = twin.rewriting_seconds[0]
        yield _IF_GROWING * least
        try:
            with twin.working():
                self._plan_estimate = plan_estimate = twin.plan_estimate(self.text)
                self._rows = twin.scanned_rows(plan_estimate)
            seconds = (
                _patience(twin, plan_estimate, self._rows) if _may_gain(plan_estimate) else math.inf
            )
            yield seconds
            self._has_overrun = True
            if seconds > _MUCH_TO_LOSE * least:
                with twin.working():
                    options = RewriteOptions(self._rows, overran=True)
                    found = Rewriter(Statement(twin, self.text), options).decide()
                if not found.rewritings:
                    raise CannotRewrite(found.reason())
                self._pays = len(found.rewritings) == 1 and not found.obstacles()
        except (CannotRewrite, *FAULTS) as reason:
            _LOG.debug("runs unchanged: %s", reason)
            yield math.inf
        except BjtError:  # It may read a temporary table.
            return

    def _planned(
        self, read: Callable[[UserText], _T], temp_tables: TempTables, *, tries: bool
    ) -> _T:
        text = self.text
        if not (self._once or _may_gain(self._plan_estimate)):
            return read(text)
        try:
            if self._plan_estimate.streams:
                text = copy_streams(self._statement(text), temp_tables)
                self._plan_estimate = self.engine.plan_estimate(text)
            if self._plan_estimate.streams:
                raise CannotRewrite("it reads a stream that has no name")
            if tries and not self._has_overrun:
                with _trial():
                    return read(_limited(text, [self.patience()]))
            statement = self._statement(text)
        except CannotRewrite as reason:
            self._give_up(reason)
            return read(text)
        options = RewriteOptions(
            self._rows, self._once, overran=tries or self._is_large(), pays=self._pays
        )
        return self._rewritten(text, Rewriter(statement, options), read)

    def _rewritten(self, text: UserText, decisions: Rewriter, read: Callable[[UserText], _T]) -> _T:
        statement, options = decisions.statement, decisions.options
        is_decided = False
        try:
            decisions.decide()
            is_decided = True
            if decisions.rewritings:
                _LOG.debug("rewritten: %d of its SELECTs", len(decisions.rewritings))
                return read(statement.text())
            reason = decisions.reason()
        except (Rejected, TooLarge) as error:
            # Perhaps on a row that the join would have dropped before evaluating it.
            if not (options.is_careful or self.engine.aborts_on_error()):
                careful = replace(options, is_careful=True)
                return self._rewritten(text, Rewriter(self._statement(text), careful), read)
            may_differ = decisions.counts_once or (self._once and not is_decided)
            is_hopeless = may_differ or decisions.most_rows > _HOPELESS_ROWS
            if is_hopeless or self.engine.aborts_on_error():
                raise
            reason = f"rewritten, it failed ({error})"
        _LOG.debug("runs unchanged: %s", reason)
        return read(text)
