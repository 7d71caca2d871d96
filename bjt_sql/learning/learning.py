"""Counting complete cases, and expectation maximization for the rest."""

import functools
import logging
import math
from collections.abc import Mapping, Set

import numpy as np
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.catalog.catalog import Catalog
from bjt_sql.catalog.export import CodedExport
from bjt_sql.errors import InputError, TooLarge, warn
from bjt_sql.formats.blank_rows import describe_row
from bjt_sql.formats.builder import MAX_CELLS
from bjt_sql.inference.backend import Evaluator
from bjt_sql.learning.acceleration import Accelerator, Iterate
from bjt_sql.learning.families import Families
from bjt_sql.learning.incomplete import Expectation, blank_case, incomplete_cases
from bjt_sql.learning.maximization import Cells, Maximizer, Maximum, row_sum
from bjt_sql.learning.options import Design, FitOptions
from bjt_sql.learning.training import TrainingCases
from bjt_sql.model.valuations import DenseValuation
from bjt_sql.sql import Expr

_log = logging.getLogger("bjt_sql")
# A row whose count is at most this fraction of one case is taken to be informed by no case.
_NEGLIGIBLE = 1e-2
# A cell whose count is at most this fraction of one case is taken to be zero.
_VANISHED = 1e-5
# Probabilities that differ by at most this are taken to be equal.
_ALIKE = 1e-6


def _sum(*names: str) -> Expr:
    """Return SQL for the sum of these columns."""
    return sql.balanced(sql.add, list(map(sql.column, names)))


class Learner:
    """Learns the conditional table of each family from the training cases."""

    def __init__(
        self, evaluator: Evaluator, cases: TrainingCases, families: Families, options: FitOptions
    ) -> None:
        """Prepare to learn these families, or raise TooLarge if they have too many cells."""
        self._evaluator, self._cases = evaluator, cases
        self._families, self._options = families, options
        self._shapes = [[len(cases.variables[n].states) for n in f] for f in families.values()]
        if sum(map(math.prod, self._shapes)) > MAX_CELLS:
            _, largest = max(zip(map(math.prod, self._shapes), families, strict=True))
            raise TooLarge(
                f"the tables would have over {MAX_CELLS:,} cells, most of them in that of "
                f"{largest!r}; use fewer parents, or fewer states with --bins"
            )
        self._maximizer = Maximizer(evaluator.engine, self._shapes)

    def learn(
        self, source: Mapping[str, DenseValuation] | None
    ) -> tuple[list[DenseValuation], list[float]]:
        """Return the tables, and the log likelihood at each iteration of EM, if EM was needed.

        `source` has the earlier network's tables by name, which are the prior and EM's start, or is
        None.
        """
        cases, maximizer = self._cases, self._maximizer
        history: list[float] = []
        families = list(self._families.values())
        earlier = None if source is None else self._conditionals(source)
        prior = self._prior_counts(earlier)
        counted = observed = maximizer.by_cell(cases.counts(families))
        if cases.incomplete:
            complete = maximizer.by_cell(cases.counts(families, cases.is_complete()))
            with incomplete_cases(self._evaluator, cases, self._families) as expectation:
                iterate = functools.partial(self._run_em, expectation, complete, prior)
                last = iterate(self._starting_tables(observed, prior, earlier), history)
                start = self._restart_off_saddle(last.tables)
                if start is not None:
                    _log.info("a variable with blanks explains nothing; trying it as hidden")
                    again: list[float] = []
                    other = iterate(start, again)
                    if self._has_gained(last.objective, other.objective):
                        history += [value for value in again if value > last.objective]
                        last = other
            (counted,) = maximizer.each([_sum("n", "complete")], n=last.expected, complete=complete)
        tables = self._final_tables(counted, observed, prior, earlier)
        named = zip(self._families.items(), maximizer.split(tables), strict=True)
        return [DenseValuation(*family, table) for family, table in named], history

    def _conditionals(self, source: Mapping[str, DenseValuation]) -> Cells:
        """Return the earlier tables as cells, in each family's order and with rows normalised."""
        tables = []
        for name, family in self._families.items():
            order = source[name].variables
            table = source[name].values.reshape(
                [len(self._cases.variables[v].states) for v in order]
            )
            tables.append(table.transpose([order.index(v) for v in family]).ravel())
        return self._maximizer.maximum(sql.column("n"), n=np.concatenate(tables)).tables

    def _prior_counts(self, earlier: Cells | None) -> Cells:
        """Return the expected counts of `prior_weight` cases drawn from the earlier tables."""
        weight = self._options.prior_weight
        if earlier is None or not weight:
            return np.zeros(len(self._maximizer.family))
        with blank_case(
            self._evaluator, self._cases.variables, self._families, weight
        ) as expectation:
            return self._maximizer.by_cell(expectation.run(self._maximizer.split(earlier))[0])

    def _smoothed(self, *counts: str) -> Expr:
        """Return SQL for the sum of these columns and the pseudo-count."""
        return sql.add(_sum(*counts), self._options.pseudo_count)

    def _starting_tables(self, observed: Cells, prior: Cells, earlier: Cells | None) -> Cells:
        """Return EM's first tables: the earlier ones, or else the smoothed observed counts.

        Only tables that have a hidden variable start at random, since its states would otherwise
        stay alike.
        """
        maximizer = self._maximizer
        if earlier is not None:
            # EM never leaves a zero, and a new case may fall on one.
            return maximizer.floored(earlier, zeros_too=True)
        noise = self._noise(self._cases.variables.keys() - self._cases.codes.keys())
        # A table with a hidden variable has no counts, and a pseudo-count would drown its noise.
        smoothed = sql.add(self._smoothed("n"), self._cases.unit / 2)
        count = sql.when(sql.less(0, sql.column("noise")), sql.column("noise"), smoothed)
        return maximizer.maximum(count, n=observed, noise=noise).tables

    def _noise(self, names: Set[str]) -> Cells:
        """Return random cells for the tables with one of these variables, and zeros elsewhere."""
        maximizer = self._maximizer
        is_noisy = [not names.isdisjoint(f) for f in self._families.values()]
        drawn = np.random.default_rng(self._options.seed).uniform(0.1, 1, len(maximizer.family))
        return np.where(np.array(is_noisy)[maximizer.family], drawn, 0.0)

    def _restart_off_saddle(self, tables: Cells) -> Cells | None:
        """Return perturbed tables from which to run EM again, or None if there is no need.

        There is a need if a variable with blanks has states that all its children find alike. It
        may be as good as hidden, and EM cannot break that symmetry.
        """
        parents, telling = set[str](), set[str]()
        by_family = zip(
            self._families.values(), self._shapes, self._maximizer.split(tables), strict=True
        )
        for family, shape, table in by_family:
            for axis, name in enumerate(family[:-1]):
                if shape[axis] > 1:
                    parents.add(name)
                if np.ptp(table.reshape(shape), axis).max() > _ALIKE:
                    telling.add(name)
        alike = (parents - telling).intersection(self._cases.sometimes_blank)
        if not alike:
            return None
        noise = sql.column("noise")
        count = sql.multiply(sql.column("p"), sql.when(sql.less(0, noise), noise.copy(), 1.0))
        return self._maximizer.maximum(count, p=tables, noise=self._noise(alike)).tables

    def _run_em(
        self,
        expectation: Expectation,
        complete: Cells,
        prior: Cells,
        tables: Cells,
        history: list[float],
    ) -> Iterate:
        """Run EM from `tables` until it settles or reaches its limit, and return the last iterate.

        `complete` has the counts of the complete cases. Each iteration's objective is appended to
        `history`.
        """
        maximizer, options, unit = self._maximizer, self._options, self._cases.unit
        fixed = {"complete": complete, "prior": prior}

        def evaluate(tables: Cells) -> Iterate:
            """Run one expectation step and one maximization step from these tables."""
            counts, likelihood = expectation.run(maximizer.split(tables))
            expected, count = maximizer.by_cell(counts), self._smoothed(*fixed)
            term = sql.when(sql.less(0, count), sql.multiply(count.copy(), exp.Ln(this=_sum("p"))))
            (known,) = maximizer.overall([exp.Sum(this=term)], p=tables, **fixed)
            maximum = maximizer.maximum(self._smoothed("n", *fixed), n=expected, **fixed)
            floored = Maximum(maximizer.floored(maximum.tables), maximum.totals)
            return Iterate(tables, likelihood + known, expected, floored)

        accelerator = Accelerator(maximizer, evaluate, unit, _NEGLIGIBLE * unit)
        now = evaluate(tables)
        while True:
            history.append(now.objective)
            _log.info("iteration %d: log likelihood %.6f", len(history), history[-1])
            is_flat = len(history) > 1 and not self._has_gained(*history[-2:])
            if is_flat and accelerator.has_settled(now, options.tolerance):
                break
            if len(history) == options.max_iterations:
                warn(
                    f"EM had not converged after {len(history)} iterations; raise --max-iterations"
                )
                break
            now = accelerator.after(now)
        return now

    def _has_gained(self, before: float, after: float) -> bool:
        """Whether the objective rose by more than the relative tolerance."""
        return after - before > self._options.tolerance * max(abs(after), self._cases.unit)

    def _final_tables(
        self, counted: Cells, observed: Cells, prior: Cells, earlier: Cells | None
    ) -> Cells:
        """Return the tables for the final counts, `counted`, with the prior and the pseudo-count.

        `observed` has the counts from only the cases that observe a whole family. EM only comes
        near a count of zero, so tiny counts are dropped, lest they shape a row. A row that no case
        informs gets a warning, unless the earlier tables have weight and can fill it.
        """
        maximizer = self._maximizer
        is_informed = sql.any_of(
            [
                sql.less(0, row_sum(sql.column("observed"))),
                sql.less(_NEGLIGIBLE * self._cases.unit, row_sum(sql.column("n"))),
            ]
        )
        is_kept = sql.all_of(
            [is_informed.copy(), sql.less(_VANISHED * self._cases.unit, _sum("n"))]
        )
        kept, informed = maximizer.each(
            [sql.when(is_kept, sql.column("n"), 0.0), sql.when(is_informed, 1.0, 0.0)],
            n=counted,
            observed=observed,
        )
        maximum = maximizer.maximum(self._smoothed("n", "prior"), n=kept, prior=prior)
        if earlier is not None and self._options.prior_weight:
            return np.where(maximum.totals > 0, maximum.tables, earlier)
        for family, rows in zip(self._families.values(), maximizer.split(informed), strict=True):
            *parents, child = (self._cases.variables[name] for name in family)
            unseen = np.flatnonzero(rows[:: len(child.states)] == 0)
            if len(unseen):
                others = f" and {len(unseen) - 1:,} more" if len(unseen) > 1 else ""
                warn(
                    f"no case informs {describe_row(parents, int(unseen[0]))}{others} of "
                    f"{child.name!r}; it was made uniform"
                )
        return maximum.tables


def earlier_tables(
    catalog: Catalog, design: Design, options: FitOptions
) -> dict[str, DenseValuation] | None:
    """Return the network's own tables by name, as a prior, or None without a prior weight."""
    if options.prior_weight is None:
        return None
    if design.is_new or design.bins:
        raise InputError(
            "--prior-weight updates a network with its own edges and states; "
            "give that as the source, without --edges, --structure and --bins"
        )
    model, _ = CodedExport(catalog.work, catalog.snapshot(), catalog.algebra).model("a prior")
    return {table.name: table for table in model.valuations}
