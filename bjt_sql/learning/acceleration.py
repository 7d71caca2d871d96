"""Quasi-Newton steps for EM, which crawls where most of the information is missing.

The method is L-BFGS, with EM's own step in place of the gradient's. It works on the square roots
of the probabilities, where a maximum at zero is as smooth as any other.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.learning.maximization import Cells, Maximizer, Maximum
from bjt_sql.sql import Expr, column

# This many steps at the start are EM's own.
_PLAIN_STEPS = 2
# L-BFGS remembers this many steps.
_MEMORY = 10
# A step is tried at this many lengths, each a quarter of the one before.
_TRIES = 2
# A step is at most this multiple of the direction that L-BFGS gives.
_LONGEST = 64.0
# A cell's root stays above this fraction of EM's own, since it could never come back from zero.
_LEAST_SHARE = 0.1
# A smaller move changes the log likelihood by less than its rounding.
_LEAST_MOVE = 1e-9


@dataclass(frozen=True)
class Iterate:
    """One point in the search: some tables, and what an iteration of EM finds for them."""

    tables: Cells
    objective: float
    """The log likelihood, with the prior's term."""
    expected: Cells
    """The expected counts of the incomplete cases."""
    maximum: Maximum
    """The tables that plain EM would take next."""

    @property
    def columns(self) -> dict[str, Cells]:
        """These tables as `p`, EM's next as `q`, and their rows' counts as `total`, for SQL."""
        return {"p": self.tables, "q": self.maximum.tables, "total": self.maximum.totals}


@dataclass(frozen=True)
class _Secant:
    """One step that L-BFGS remembers."""

    number: int
    step: Cells
    """How far the root of each probability moved."""
    change: Cells
    """By how much the gradient fell."""
    products: dict[int, float]
    """The dot product of `change` with this step and with each earlier one, by their numbers."""


def _root(name: str) -> Expr:
    """Return SQL for the square root of a column."""
    return exp.Sqrt(this=column(name))


def _gradient(suffix: str = "") -> Expr:
    """Return SQL for the objective's slope in the root of a cell, 2 * total * (q - p) / sqrt(p).

    `suffix` is added to the names of the three columns.
    """
    p, q, total = (column(name + suffix) for name in ("p", "q", "total"))
    slope = sql.divide(sql.subtract(q, p.copy()), _root(f"p{suffix}"))
    return sql.when(sql.less(0, p), sql.multiply(sql.multiply(total, 2.0), slope), 0.0)


def _linear_combination(first: Expr, factors: Iterable[float], prefix: str) -> Expr:
    """Return SQL for `first` plus each factor times its column: `prefix`0, `prefix`1 and so on."""
    terms = (sql.multiply(column(f"{prefix}{n}"), factor) for n, factor in enumerate(factors))
    return sql.balanced(sql.add, [first, *terms])


class Accelerator:
    """Chooses each next iterate of EM, by a longer step wherever that is no worse."""

    def __init__(
        self, maximizer: Maximizer, evaluate: Callable[[Cells], Iterate], unit: float, least: float
    ) -> None:
        """Start with no memory of steps.

        `evaluate` runs one iteration of EM for some tables, and `unit` is the weight of one case. A
        row whose total count is at most `least` is of no account.
        """
        self._maximizer, self._evaluate = maximizer, evaluate
        self._unit, self._least = unit, least
        self._secants: list[_Secant] = []
        self._steps_taken = 0
        self._length = 1.0

    def has_settled(self, now: Iterate, tolerance: float) -> bool:
        """Whether EM's next step would barely move any cell of a row that cases inform.

        The likelihood is flat long before a row that few cases inform has come to rest.
        """
        move = max(tolerance, _LEAST_MOVE)
        p, q, total = column("p"), column("q"), column("total")
        gap = exp.Abs(this=sql.subtract(q.copy(), p.copy()))
        # A cell may still be on its way to zero, but one that grows may have far to go.
        slack = sql.when(sql.less(q, p.copy()), sql.divide(self._unit, total.copy()), 0.0)
        most = sql.call("LEAST", move, sql.multiply(sql.add(p, slack), math.sqrt(move)))
        moves = sql.all_of([sql.less(self._least, total), sql.less(most, gap)])
        return not self._maximizer.overall([exp.Count(this=sql.when(moves, 1))], **now.columns)[0]

    def after(self, now: Iterate) -> Iterate:
        """Return the next iterate, whose objective is no lower, and remember the step to it."""
        self._steps_taken += 1
        following = self.quasi_newton_step(now) if self._steps_taken > _PLAIN_STEPS else None
        if following is None:
            following = self._evaluate(now.maximum.tables)
        self._remember(now, following)
        return following

    def quasi_newton_step(self, now: Iterate) -> Iterate | None:
        """Return the iterate after a step of L-BFGS, or None if every length lowers the objective.

        A failure also forgets the remembered steps.
        """
        direction = self._direction(now)
        for attempt in range(_TRIES):
            ahead = sql.add(_root("p"), sql.multiply(column("d"), self._length / 4**attempt))
            root = sql.call("GREATEST", ahead, sql.multiply(_root("q"), _LEAST_SHARE))
            square = sql.call("POWER", sql.call("LEAST", root, 1.0), 2)
            tables = self._maximizer.maximum(square, d=direction, **now.columns).tables
            candidate = self._evaluate(self._maximizer.floored(tables))
            if candidate.objective >= now.objective:
                return candidate
        self._secants.clear()
        return None

    def _dot_products(self, value: Expr, vectors: Iterable[Cells], **columns: Cells) -> list[float]:
        """Return the dot product of each vector with `value`, an expression over `columns`."""
        named = {f"v{n}": vector for n, vector in enumerate(vectors)}
        sums = [exp.Sum(this=sql.multiply(value.copy(), column(name))) for name in named]
        return list(self._maximizer.overall(sums, **named, **columns)) if named else []

    def _direction(self, now: Iterate) -> Cells:
        """Return the direction in which L-BFGS would move the roots of the probabilities.

        Its two loops work on the dot products of its vectors, rather than on the vectors.
        """
        secants, columns = self._secants, now.columns
        slopes = self._dot_products(_gradient(), (secant.step for secant in secants), **columns)
        alphas = [0.0] * len(secants)
        for index, secant in reversed(list(enumerate(secants))):
            later = zip(secants[index + 1 :], alphas[index + 1 :], strict=True)
            taken = sum(factor * other.products[secant.number] for other, factor in later)
            alphas[index] = (slopes[index] - taken) / secant.products[secant.number]
        columns |= {f"y{n}": secant.change for n, secant in enumerate(secants)}
        curvature = sql.multiply(sql.call("GREATEST", column("total"), self._least), 4.0)
        correction = _linear_combination(sql.literal(0.0), (-factor for factor in alphas), "y")
        plain = sql.subtract(_root("q"), _root("p"))
        (start,) = self._maximizer.each(
            [sql.add(plain, sql.divide(correction, curvature))], **columns
        )
        bends = self._dot_products(column("d"), (secant.change for secant in secants), d=start)
        corrections: dict[int, float] = {}
        for secant, factor, bend in zip(secants, alphas, bends, strict=True):
            taken = sum(
                earlier * secant.products[number] for number, earlier in corrections.items()
            )
            corrections[secant.number] = factor - (bend + taken) / secant.products[secant.number]
        steps = {f"s{n}": secant.step for n, secant in enumerate(secants)}
        direction = _linear_combination(column("d"), corrections.values(), "s")
        return self._maximizer.each([direction], d=start, **steps)[0]

    def _remember(self, before: Iterate, now: Iterate) -> None:
        """Record the step between two iterates, or lengthen the next if it curved upwards."""
        columns = now.columns | {f"{name}0": cells for name, cells in before.columns.items()}
        moves = [sql.subtract(_root("p"), _root("p0")), sql.subtract(_gradient("0"), _gradient())]
        step, change = self._maximizer.each(moves, **columns)
        new = _Secant(self._steps_taken, step, change, {})
        kept = [*self._secants[1 - _MEMORY :], new]
        products = self._dot_products(column("y"), (one.step for one in kept), y=change)
        new.products.update(zip((one.number for one in kept), products, strict=True))
        # Where the likelihood curves upwards, as near a saddle, only a longer step helps.
        if products[-1] > 0 and all(map(math.isfinite, products)):
            self._secants, self._length = kept, 1.0
        else:
            self._length = min(2 * self._length, _LONGEST)
