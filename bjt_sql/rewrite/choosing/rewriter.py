"""Going through a statement's SELECTs, and rewriting those where that is safe and pays."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Self

from sqlglot import exp
from sqlglot.errors import SqlglotError

from bjt_sql.engines.base import Overflow, Rejected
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

# From here on, some count may not fit its type.
_WIDE = 2**32
# A tree of a form that nobody foresaw must not keep the database from answering.
FAULTS = (RecursionError, SqlglotError, AttributeError, LookupError, TypeError, ValueError)


@dataclass(frozen=True)
class RewriteOptions:
    rows: float
    """That the plain query scans, by the database's estimate."""
    count_once: bool = False
    overran: bool = False
    """Whether the plain query has taken as long as a rewritten one should, or plainly would."""
    pays: bool = False
    """Whether another connection has already found that rewriting does."""
    is_careful: bool = False
    """After a failure: no expression is to see a row without a match, and no count to overflow."""
    explains: bool = False


@dataclass
class Rewriter:
    statement: Statement
    options: RewriteOptions
    rewritings: list[Rewriting] = field(default_factory=list)
    reasons: list[CannotRewrite] = field(default_factory=list)
    repeated: list[Term] = field(default_factory=list)
    """When explaining, the aggregates whose rows a join repeats."""
    is_checked: bool = True
    """Whether that could be found out for every SELECT."""
    most_rows: float = 0.0
    """Of the joins that were counted."""
    counts_once: bool = False
    """Whether the plain query would give another answer."""
    _has_checked: bool = False

    def decide(self) -> Self:
        statement, root = self.statement, self.statement.tree
        # An expression's column is named after its spelling, which the round trip may change.
        items = root.expressions if isinstance(root, exp.Select) else [root]
        is_named = all(isinstance(i, exp.Alias | exp.Column) and not i.is_star for i in items)
        if self.options.count_once:
            once.check_nothing_is_hidden(statement)
        for query in list(_selects(root)):
            is_required = self.options.count_once and once.is_required(statement, query)
            self._has_checked = False
            try:
                self._rewrite(query)
            except (CannotRewrite, Rejected, Overflow, *FAULTS) as error:
                if isinstance(error, Rejected | Overflow) and not self.options.is_careful:
                    raise
                self.reasons.append(reason := as_reason(error))
                if is_required:
                    once.refuse(statement, query, reason)
                if self.options.explains and not (self._has_checked or self.options.count_once):
                    self.is_checked &= not once.may_repeat(statement, query, reason)
        if self.rewritings and (statement.tree is root or not is_named):
            try:
                statement.keep_names()
            except CannotRewrite as reason:
                if self.counts_once:
                    raise once.not_once(reason) from None
                self.rewritings, self.reasons = [], [reason]
        return self

    def obstacles(self) -> list[str]:
        """What keeps an aggregate over a join from being rewritten."""
        return list(
            dict.fromkeys(str(r) for r in self.reasons if not isinstance(r, NothingToRewrite))
        )

    def reason(self) -> str:
        """Why nothing is rewritten."""
        joining = (str(reason) for reason in reversed(self.reasons) if str(reason) != NO_JOIN)
        return "; ".join(self.obstacles()) or next(joining, NO_JOIN)

    def _rewrite(self, query: exp.Select) -> None:
        statement, options = self.statement, self.options
        select = self._bound(query)
        if options.explains and SETTINGS.explains_repeats and not options.count_once:
            self._find_repeated(select)
        is_only_try = statement.engine.aborts_on_error()
        rewriting = Rewriting(select, count_once=options.count_once, splits=is_only_try)
        statement.check_spelling()
        is_required = options.count_once and any(map(once.is_repeatable, select.aggregates))
        if is_only_try:
            _check_cannot_fail(rewriting, across=not is_required)
        must_count = options.is_careful or is_only_try
        costs = self._measured(rewriting, everything=must_count)
        if is_required:
            rewriting.plan()
        else:
            self._plan_if_it_pays(rewriting, costs)
        sizes = rewriting.sizes
        may_overflow = options.explains and sizes.is_complete and sizes.most_rows() >= _WIDE
        most_rows = costs.joined_rows() if must_count or may_overflow else 0.0
        rewritten = rewriting.query(most_rows)
        self._check_types(select, rewritten, is_wide=most_rows >= _WIDE)
        rewritten.meta[IS_GROUPED] = True
        statement.replace(query, rewritten)
        self.rewritings.append(rewriting)
        self.most_rows = max(self.most_rows, most_rows)
        self.counts_once |= is_required

    def _bound(self, query: exp.Select) -> Select:
        try:
            select = Select(self.statement, query)
        except CannotRewrite as reason:
            if not isinstance(reason, NothingToRewrite):
                self.statement.check_spelling()  # That may be the true reason.
            raise
        check_comparisons(select)
        return select

    def _measured(self, rewriting: Rewriting, *, everything: bool) -> Costs:
        options, sizes = self.options, rewriting.sizes
        if options.is_careful:
            rewriting.scans.selective = rewriting.select.join.tables
        elif options.rows >= SETTINGS.least_rows_for_semi_joins:
            sizes.find_selective()
        everything |= options.explains and options.rows < SETTINGS.least_rows_for_semi_joins
        rewriting.measure(everything=everything)
        return Costs(rewriting.select, rewriting.scans, sizes)

    def _plan_if_it_pays(self, rewriting: Rewriting, costs: Costs) -> None:
        options, sizes = self.options, rewriting.sizes
        rows = max(costs.input_rows, options.rows)
        is_tiny = options.explains and rows < TINY and sizes.keys_repeat()
        is_counted = sizes.is_complete and not is_tiny
        rewriting.plan()
        if is_counted and not options.pays:
            break_even = costs.break_even(rewriting.messages)
            if not options.overran or costs.is_worth_counting(break_even):
                costs.check_join_is_larger(break_even)
            costs.check_pairs_are_few(rewriting.messages)

    def _check_types(self, select: Select, rewritten: Expr, *, is_wide: bool) -> None:
        # It is written out once if it is the whole statement, and otherwise must be kept intact.
        is_whole = select.query is self.statement.tree and not self.options.explains
        if (
            columns := self.statement.describe(rewritten if is_whole else rewritten.copy())
        ) is None:
            raise CannotRewrite("the database does not take its rewritten form")
        if columns != select.columns and not is_wide:
            raise CannotRewrite("rewriting would change the type of a column")

    def _find_repeated(self, select: Select) -> None:
        if not any(map(once.is_repeatable, select.aggregates)):
            self._has_checked = True
            return
        with suppress(CannotRewrite, Rejected, Overflow):
            self.statement.check_spelling()
            scans = Scans(self.statement, select.join)
            across = [term for term in select.join.all_conditions() if len(term.tables) > 1]
            if self.statement.engine.aborts_on_error():
                transactions.check_cells(select, scans, list(select.groups))
                transactions.check_across(self.statement, [*across, *select.groups])
            sizes = Sizes(self.statement, scans)
            sizes.measure([*select.groups, *across], everything=False)
            self.repeated += Costs(select, scans, sizes).repeated()
            self._has_checked = True


def _check_cannot_fail(rewriting: Rewriting, *, across: bool) -> None:
    select, requests = rewriting.select, rewriting.aggregates.requests.totals
    cells = [
        *rewriting.variables(),
        *rewriting.factors(),
        *rewriting.conditions(),
        *rewriting.aggregates.measures.floats,
        *rewriting.aggregates.measures.cancelling,
    ]
    transactions.check_cells(select, rewriting.scans, cells)
    if across:
        transactions.check_across(select.statement, cells)
    measures = [
        frozenset(),
        *(measure for totals in requests.values() for measure in totals.measures),
    ]
    transactions.check_sums(select.statement, rewriting.scans, measures)


def as_reason(error: Exception) -> CannotRewrite:
    if isinstance(error, CannotRewrite):
        return error
    if isinstance(error, RecursionError):
        return CannotRewrite("it is nested too deeply")
    if isinstance(error, FAULTS):
        return CannotRewrite(f"its analysis failed, which is a fault of bjt-sql ({error!r})")
    return CannotRewrite(f"a part of it fails on its own ({error})")


def _selects(node: Expr) -> Iterator[exp.Select]:
    """Each after those that it reads."""
    first = [ctes] if (ctes := node.args.get("with_")) else []
    for child in *first, *(child for child in node.iter_expressions() if child is not ctes):
        if child.find(exp.Select):
            yield from _selects(child)
    if isinstance(node, exp.Select):
        yield node
