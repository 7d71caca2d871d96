"""Counting complete cases, and expectation maximization for the rest."""

import functools
import logging
import math
from collections.abc import Mapping, Set

import numpy as np
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.errors import TooLarge, warn
from bjt_sql.formats.blank_rows import describe_row
from bjt_sql.formats.builder import MAX_CELLS
from bjt_sql.inference.backend import Evaluator
from bjt_sql.learning.acceleration import Accelerator, Iterate
from bjt_sql.learning.families import Families
from bjt_sql.learning.incomplete import Expectation, blank_case, incomplete_cases
from bjt_sql.learning.maximization import Cells, Maximizer, Maximum, in_row
from bjt_sql.learning.options import FitOptions
from bjt_sql.learning.training import TrainingCases
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.sql import Expr

_log = logging.getLogger("bjt_sql")
# As shares of one case: what a row has that no case informs, and a cell that none needs.
_NEGLIGIBLE, _VANISHED = 1e-2, 1e-5
_ALIKE = 1e-6


def _sum(*names: str) -> Expr:
    return sql.balanced(sql.add, list(map(sql.column, names)))


class Learner:
    def __init__(
        self, evaluator: Evaluator, cases: TrainingCases, families: Families, settings: FitOptions
    ) -> None:
        self._evaluator, self._cases = evaluator, cases
        self._families, self._settings = families, settings
        self._shapes = [[len(cases.variables[n].states) for n in f] for f in families.values()]
        if sum(map(math.prod, self._shapes)) > MAX_CELLS:
            _, largest = max(zip(map(math.prod, self._shapes), families, strict=True))
            raise TooLarge(
                f"the tables would have over {MAX_CELLS:,} cells, most of them in that of "
                f"{largest!r}; use fewer parents, or fewer states with --bins"
            )
        self._cells = Maximizer(evaluator.engine, self._shapes)

    def learn(
        self, source: Mapping[str, DenseValuation] | None
    ) -> tuple[list[DenseValuation], list[float]]:
        """The tables and, after EM, the log likelihood of each iteration."""
        cases, cells, history = self._cases, self._cells, list[float]()
        families = list(self._families.values())
        earlier = None if source is None else self._conditionals(source)
        prior, counted = self._prior(earlier), cells.by_cell(cases.counts(families))
        observed = counted
        if cases.incomplete:
            complete = cells.by_cell(cases.counts(families, cases.is_complete()))
            with incomplete_cases(self._evaluator, cases, self._families) as expectation:
                iterate = functools.partial(self._iterate, expectation, complete, prior)
                last = iterate(self._start(observed, prior, earlier), history)
                if (start := self._off_saddle(last.tables)) is not None:
                    _log.info("a variable with blanks explains nothing; trying it as hidden")
                    other = iterate(start, again := list[float]())
                    if self._gains(last.objective, other.objective):
                        history += [value for value in again if value > last.objective]
                        last = other
            (counted,) = cells.each([_sum("n", "complete")], n=last.expected, complete=complete)
        tables = self._tables(counted, observed, prior, earlier)
        named = zip(self._families.items(), cells.split(tables), strict=True)
        return [DenseValuation(*family, table) for family, table in named], history

    def _conditionals(self, source: Mapping[str, DenseValuation]) -> Cells:
        parts = []
        for name, family in self._families.items():
            held = source[name].variables
            table = source[name].values.reshape(
                [len(self._cases.variables[v].states) for v in held]
            )
            parts.append(table.transpose([held.index(v) for v in family]).ravel())
        return self._cells.maximum(sql.column("n"), n=np.concatenate(parts)).tables

    def _prior(self, earlier: Cells | None) -> Cells:
        """The counts that the earlier cases would have had, on average."""
        if earlier is None or not (weight := self._settings.prior_weight):
            return np.zeros(len(self._cells.family))
        with blank_case(self._evaluator, self._cases.variables, self._families, weight) as one:
            return self._cells.by_cell(one.given(self._cells.split(earlier))[0])

    def _smoothed(self, *counts: str) -> Expr:
        return sql.add(_sum(*counts), self._settings.pseudo_count)

    def _start(self, observed: Cells, prior: Cells, earlier: Cells | None) -> Cells:
        """Chance has a part only in the tables of hidden variables, whose states are alike."""
        cells = self._cells
        if earlier is not None:
            # EM never leaves a zero, and a new case may fall on one.
            return cells.floored(earlier, zeros_too=True)
        noise = self._noise(self._cases.variables.keys() - self._cases.codes.keys())
        # Those tables have no counts, so the pseudo-count would only drown the noise.
        smoothed = sql.add(self._smoothed("n"), self._cases.unit / 2)
        count = sql.when(sql.less(0, sql.column("noise")), sql.column("noise"), smoothed)
        return cells.maximum(count, n=observed, noise=noise).tables

    def _noise(self, names: Set[str]) -> Cells:
        """Zero outside the tables that hold one of these."""
        cells, is_held = self._cells, [not names.isdisjoint(f) for f in self._families.values()]
        drawn = np.random.default_rng(self._settings.seed).uniform(0.1, 1, len(cells.family))
        return np.where(np.array(is_held)[cells.family], drawn, 0.0)

    def _off_saddle(self, tables: Cells) -> Cells | None:
        """Another start, if a variable with blanks has states that all its children find alike.

        It may be as good as hidden, and EM cannot break that symmetry.
        """
        parents, telling = set[str](), set[str]()
        parts = zip(self._families.values(), self._shapes, self._cells.split(tables), strict=True)
        for family, shape, table in parts:
            for axis, name in enumerate(family[:-1]):
                parents.update([name] if shape[axis] > 1 else [])
                if np.ptp(table.reshape(shape), axis).max() > _ALIKE:
                    telling.add(name)
        if not (alike := (parents - telling).intersection(self._cases.sometimes_blank)):
            return None
        noise = sql.column("noise")
        count = sql.multiply(sql.column("p"), sql.when(sql.less(0, noise), noise.copy(), 1.0))
        return self._cells.maximum(count, p=tables, noise=self._noise(alike)).tables

    def _iterate(
        self,
        expectation: Expectation,
        complete: Cells,
        prior: Cells,
        tables: Cells,
        history: list[float],
    ) -> Iterate:
        cells, settings, unit = self._cells, self._settings, self._cases.unit
        fixed = {"complete": complete, "prior": prior}

        def evaluate(tables: Cells) -> Iterate:
            counts, likelihood = expectation.given(cells.split(tables))
            expected, count = cells.by_cell(counts), self._smoothed(*fixed)
            term = sql.when(sql.less(0, count), sql.multiply(count.copy(), exp.Ln(this=_sum("p"))))
            (known,) = cells.overall([exp.Sum(this=term)], p=tables, **fixed)
            found = cells.maximum(self._smoothed("n", *fixed), n=expected, **fixed)
            floored = Maximum(cells.floored(found.tables), found.totals)
            return Iterate(tables, likelihood + known, expected, floored)

        accelerator = Accelerator(cells, evaluate, unit, _NEGLIGIBLE * unit)
        now = evaluate(tables)
        while True:
            history.append(now.objective)
            _log.info("iteration %d: log likelihood %.6f", len(history), history[-1])
            is_flat = len(history) > 1 and not self._gains(*history[-2:])
            if is_flat and accelerator.has_settled(now, settings.tolerance):
                break
            if len(history) == settings.max_iterations:
                warn(
                    f"EM had not converged after {len(history)} iterations; raise --max-iterations"
                )
                break
            now = accelerator.after(now)
        return now

    def _gains(self, before: float, after: float) -> bool:
        return after - before > self._settings.tolerance * max(abs(after), self._cases.unit)

    def _tables(
        self, counted: Cells, observed: Cells, prior: Cells, earlier: Cells | None
    ) -> Cells:
        """EM only comes near a count of zero, so what is left of one must not shape a row."""
        cells = self._cells
        is_informed = sql.any_of(
            [
                sql.less(0, in_row(sql.column("observed"))),
                sql.less(_NEGLIGIBLE * self._cases.unit, in_row(sql.column("n"))),
            ]
        )
        is_kept = sql.all_of(
            [is_informed.copy(), sql.less(_VANISHED * self._cases.unit, _sum("n"))]
        )
        kept, informed = cells.each(
            [sql.when(is_kept, sql.column("n"), 0.0), sql.when(is_informed, 1.0, 0.0)],
            n=counted,
            observed=observed,
        )
        found = cells.maximum(self._smoothed("n", "prior"), n=kept, prior=prior)
        if earlier is not None and self._settings.prior_weight:
            return np.where(found.totals > 0, found.tables, earlier)
        for family, rows in zip(self._families.values(), cells.split(informed), strict=True):
            *parents, child = (self._cases.variables[name] for name in family)
            if len(unseen := np.flatnonzero(rows[:: len(child.states)] == 0)):
                others = f" and {len(unseen) - 1:,} more" if len(unseen) > 1 else ""
                warn(
                    f"no case informs {describe_row(parents, int(unseen[0]))}{others} of "
                    f"{child.name!r}; it was made uniform"
                )
        return found.tables
