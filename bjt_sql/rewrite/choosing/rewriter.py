"""Going through a statement's SELECTs, and rewriting those where that is safe and pays."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

from sqlglot import exp
from sqlglot.errors import SqlglotError

from bjt_sql.engines.base import Overflow, Rejected
from bjt_sql.relational.measures import COUNT
from bjt_sql.relational.scans import Scans
from bjt_sql.relational.sizes import TINY, Sizes
from bjt_sql.relational.terms import CannotRewrite, NothingToRewrite, Term
from bjt_sql.rewrite.binding.selects import NO_JOIN, Select
from bjt_sql.rewrite.choosing import transactions
from bjt_sql.rewrite.choosing.collations import check_comparisons
from bjt_sql.rewrite.choosing.costs import Costs
from bjt_sql.rewrite.once import once
from bjt_sql.rewrite.once.fan_outs import IS_GROUPED
from bjt_sql.rewrite.parsing.statement import Statement
from bjt_sql.rewrite.rewriting import Rewriting
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr

# In a join of this many rows, some count may not fit its type.
_OVERFLOWING_ROWS = 2**32
# The errors that a tree of an unforeseen form may cause. They must not keep the query from running.
FAULTS = (RecursionError, SqlglotError, AttributeError, LookupError, TypeError, ValueError)


@dataclass(frozen=True)
class RewriteOptions:
    """What a statement is rewritten for, and what is already known of its plain run."""

    scanned_rows: float
    """The rows that the plain query scans, by the database's estimate."""
    count_once: bool = False
    """Whether each aggregate is to take a row once, however often a join repeats it."""
    has_overrun: bool = False
    """Whether the plain query has taken as long as a rewritten one should, or plainly would."""
    is_known_to_pay: bool = False
    """Whether a second connection has already found that rewriting saves work."""
    is_careful: bool = False
    """Whether this is the retry after a failure. Then no expression is to see a row without a
    match, and no count is to overflow."""
    explains: bool = False
    """Whether the statement is to be shown by `--explain`, and not run."""


@dataclass
class Rewriter:
    """Rewrites one statement's SELECTs in place, and records what became of each."""

    statement: Statement
    options: RewriteOptions
    rewritings: list[Rewriting] = field(default_factory=list)
    """One for each SELECT that was rewritten."""
    reasons: list[CannotRewrite] = field(default_factory=list)
    """Why each of the other SELECTs was not."""
    repeated_aggregates: list[Term] = field(default_factory=list)
    """When explaining, the aggregates whose rows a join repeats."""
    has_found_all_repeats: bool = True
    """Whether every SELECT that might repeat rows could be checked for such aggregates."""
    most_joined_rows: float = 0.0
    """The rows of the largest rewritten join, among those that were counted against overflow."""
    _undoes_repeats: bool = False
    """Whether some SELECT was rewritten to count each row once."""
    _is_finished: bool = False

    def rewrite(self) -> Self:
        """Rewrite each SELECT where that is safe and pays, inner ones first, and return self.

        Raises InputError if `count_once` cannot be honoured. Unless the options are careful, the
        database's errors while measuring, Rejected and Overflow, are raised too.
        """
        statement, root = self.statement, self.statement.tree
        # An expression's column is named after its spelling, which the round trip may change.
        items = root.expressions if isinstance(root, exp.Select) else [root]
        is_named = all(isinstance(i, exp.Alias | exp.Column) and not i.is_star for i in items)
        if self.options.count_once:
            once.check_no_hidden_aggregates(statement)
        for query in list(_selects_inner_first(root)):
            self._try_select(query)
        if self.rewritings and (statement.tree is root or not is_named):
            try:
                statement.restore_column_names()
            except CannotRewrite as reason:
                if self._undoes_repeats:
                    raise once.once_error(reason) from None
                self.rewritings, self.reasons = [], [reason]
        self._is_finished = True
        return self

    def plain_may_differ(self) -> bool:
        """Whether the plain query may give another answer, by counting some row twice."""
        return self._undoes_repeats or (self.options.count_once and not self._is_finished)

    def obstacles(self) -> list[str]:
        """Return the distinct reasons that kept aggregates over joins from being rewritten."""
        reasons = (str(r) for r in self.reasons if not isinstance(r, NothingToRewrite))
        return list(dict.fromkeys(reasons))

    def why_unchanged(self) -> str:
        """Return the reason to give the user where no SELECT was rewritten."""
        joining = (str(reason) for reason in reversed(self.reasons) if str(reason) != NO_JOIN)
        return "; ".join(self.obstacles()) or next(joining, NO_JOIN)

    def _try_select(self, query: exp.Select) -> None:
        """Rewrite one SELECT, or record why not. Raise InputError if `count_once` needed it."""
        statement, options = self.statement, self.options
        must_rewrite = options.count_once and once.may_count_twice(statement, query)
        reports_repeats = options.explains and not options.count_once
        are_repeats_known = False
        try:
            select = self._bind(query)
            if reports_repeats and SETTINGS.explains_repeats:
                are_repeats_known = self._record_repeats(select)
            self._rewrite_select(select)
        except (CannotRewrite, Rejected, Overflow, *FAULTS) as error:
            if isinstance(error, Rejected | Overflow) and not options.is_careful:
                raise
            reason = as_reason(error)
            self.reasons.append(reason)
            if must_rewrite:
                once.check_can_run_plain(statement, query, reason)
            if reports_repeats and not are_repeats_known:
                self.has_found_all_repeats &= not once.would_refuse(statement, query, reason)

    def _bind(self, query: exp.Select) -> Select:
        """Bind a SELECT's names. Raise CannotRewrite if its syntax or a collation forbids that."""
        try:
            select = Select(self.statement, query)
        except CannotRewrite as reason:
            if not isinstance(reason, NothingToRewrite):
                self.statement.check_round_trip()  # A misreading by sqlglot may be the true reason.
            raise
        check_comparisons(select)
        return select

    def _rewrite_select(self, select: Select) -> None:
        """Put a SELECT's rewritten form into the statement, or raise CannotRewrite."""
        statement, options = self.statement, self.options
        must_not_fail = statement.engine.aborts_on_error()
        rewriting = Rewriting(select, count_once=options.count_once, splits=must_not_fail)
        statement.check_round_trip()
        undoes_repeats = options.count_once and any(map(once.is_repeatable, select.aggregates))
        if must_not_fail:
            _check_cannot_fail(rewriting, across_tables=not undoes_repeats)
        must_count = options.is_careful or must_not_fail
        costs = self._measure(rewriting, everything=must_count)
        if undoes_repeats:
            rewriting.plan()
        else:
            self._plan_if_it_pays(rewriting, costs)
        sizes = rewriting.sizes
        if options.explains and sizes.is_complete and sizes.most_rows() >= _OVERFLOWING_ROWS:
            must_count = True
        joined_rows = costs.joined_rows() if must_count else 0.0
        rewritten = rewriting.query(joined_rows)
        self._check_types(select, rewritten, may_widen=joined_rows >= _OVERFLOWING_ROWS)
        rewritten.meta[IS_GROUPED] = True
        statement.replace(select.query, rewritten)
        self.rewritings.append(rewriting)
        self.most_joined_rows = max(self.most_joined_rows, joined_rows)
        self._undoes_repeats |= undoes_repeats

    def _measure(self, rewriting: Rewriting, *, everything: bool) -> Costs:
        """Choose the filters to pass on as semi-joins, measure the tables, and return the costs.

        With `everything`, even costly subqueries are run to be measured.
        """
        options, sizes = self.options, rewriting.sizes
        is_small = options.scanned_rows < SETTINGS.least_rows_for_semi_joins
        if options.is_careful:
            rewriting.scans.selective = rewriting.select.join.tables
        elif not is_small:
            sizes.find_selective()
        rewriting.measure(everything=everything or (options.explains and is_small))
        return Costs(rewriting.select, rewriting.scans, sizes)

    def _plan_if_it_pays(self, rewriting: Rewriting, costs: Costs) -> None:
        """Plan the messages, and raise CannotRewrite if counts show that they would not help."""
        options, sizes = self.options, rewriting.sizes
        rows = max(costs.input_rows, options.scanned_rows)
        # The user may want the statement that is shown for tiny tables in order to run it on more.
        is_shown_anyway = options.explains and rows < TINY and sizes.keys_repeat()
        rewriting.plan()
        if sizes.is_complete and not (is_shown_anyway or options.is_known_to_pay):
            break_even = costs.break_even_rows(rewriting.messages)
            if not options.has_overrun or costs.is_worth_counting(break_even):
                costs.check_join_is_larger(break_even)
            costs.check_pairs_are_few(rewriting.messages)

    def _check_types(self, select: Select, rewritten: Expr, *, may_widen: bool) -> None:
        """Raise CannotRewrite unless the database takes a rewritten SELECT, with the same columns.

        With `may_widen`, the columns may differ, since a count may have outgrown its type.
        """
        # Printing may change a tree. Only a whole statement that is to run is printed just once.
        is_whole = select.query is self.statement.tree and not self.options.explains
        columns = self.statement.describe(rewritten if is_whole else rewritten.copy())
        if columns is None:
            raise CannotRewrite("the database does not take its rewritten form")
        if columns != select.columns and not may_widen:
            raise CannotRewrite("rewriting would change the type of a column")

    def _record_repeats(self, select: Select) -> bool:
        """Add a SELECT's repeated aggregates to the list. Return whether they could be found."""
        if not any(map(once.is_repeatable, select.aggregates)):
            return True
        with suppress(CannotRewrite, Rejected, Overflow):
            self.statement.check_round_trip()
            scans = Scans(self.statement, select.join)
            across = [term for term in select.join.all_conditions() if len(term.tables) > 1]
            if self.statement.engine.aborts_on_error():
                transactions.check_cells(select, scans, list(select.groups))
                transactions.check_across(self.statement, [*across, *select.groups])
            sizes = Sizes(self.statement, scans)
            sizes.measure([*select.groups, *across], everything=False)
            self.repeated_aggregates += Costs(select, scans, sizes).repeated_aggregates()
            return True
        return False


def _check_cannot_fail(rewriting: Rewriting, *, across_tables: bool) -> None:
    """Raise CannotRewrite unless a rewritten SELECT's expressions and sums are proved not to fail.

    Expressions that read several tables are checked only with `across_tables`.
    """
    select, aggregates = rewriting.select, rewriting.aggregates
    expressions = [
        *rewriting.variables(),
        *rewriting.factors(),
        *rewriting.conditions(),
        *aggregates.measures.floats,
        *aggregates.measures.cancelling,
    ]
    transactions.check_cells(select, rewriting.scans, expressions)
    if across_tables:
        transactions.check_across(select.statement, expressions)
    measures = [m for totals in aggregates.requests.totals.values() for m in totals.measures]
    transactions.check_sums(select.statement, rewriting.scans, [COUNT, *measures])


def as_reason(error: Exception) -> CannotRewrite:
    """Turn an error during a query's analysis into the reason why it runs unchanged."""
    if isinstance(error, CannotRewrite):
        return error
    if isinstance(error, RecursionError):
        return CannotRewrite("it is nested too deeply")
    if isinstance(error, FAULTS):
        return CannotRewrite(f"its analysis failed, which is a fault of bjt-sql ({error!r})")
    return CannotRewrite(f"a part of it fails on its own ({error})")


def _selects_inner_first(node: Expr) -> Iterator[exp.Select]:
    """Yield the SELECTs in a tree, each after the CTEs and subqueries that it reads."""
    ctes = node.args.get("with_")
    for child in sorted(node.iter_expressions(), key=lambda child: child is not ctes):
        if child.find(exp.Select):
            yield from _selects_inner_first(child)
    if isinstance(node, exp.Select):
        yield node
