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

_PLAIN_STEPS, _MEMORY, _TRIES = 2, 10, 2
_LONGEST = 64.0
# Of EM's own root. A cell that was sent straight to zero could never come back.
_LEAST_SHARE = 0.1
# A smaller move changes the log likelihood by less than its rounding.
_LEAST_MOVE = 1e-9


@dataclass(frozen=True)
class Iterate:
    tables: Cells
    objective: float
    """The log likelihood, with the prior's term."""
    expected: Cells
    maximum: Maximum
    """Where EM would go from here."""

    @property
    def columns(self) -> dict[str, Cells]:
        return {"p": self.tables, "q": self.maximum.tables, "total": self.maximum.totals}


@dataclass(frozen=True)
class _Secant:
    number: int
    step: Cells
    change: Cells
    """By how much the gradient fell."""
    products: dict[int, float]
    """Of the change with this step and with each earlier one, by their numbers."""


def _root(name: str) -> Expr:
    return exp.Sqrt(this=column(name))


def _gradient(suffix: str = "") -> Expr:
    p, q, total = (column(name + suffix) for name in ("p", "q", "total"))
    slope = sql.divide(sql.subtract(q, p.copy()), _root(f"p{suffix}"))
    return sql.when(sql.less(0, p), sql.multiply(sql.multiply(total, 2.0), slope), 0.0)


def _combination(first: Expr, factors: Iterable[float], prefix: str) -> Expr:
    terms = (sql.multiply(column(f"{prefix}{n}"), factor) for n, factor in enumerate(factors))
    return sql.balanced(sql.add, [first, *terms])


class Accelerator:
    def __init__(
        self, cells: Maximizer, evaluate: Callable[[Cells], Iterate], unit: float, least: float
    ) -> None:
        """`unit` is the weight of one case. A row with no more than `least` is of no account."""
        self._cells, self._evaluate, self._unit, self._least = cells, evaluate, unit, least
        self._secants: list[_Secant] = []
        self._count, self._length = 0, 1.0

    def has_settled(self, now: Iterate, tolerance: float) -> bool:
        """The likelihood is flat long before a row that few cases inform has come to rest."""
        move = max(tolerance, _LEAST_MOVE)
        p, q, total = column("p"), column("q"), column("total")
        gap = exp.Abs(this=sql.subtract(q.copy(), p.copy()))
        # A cell may still be on its way to zero, but one that grows may have far to go.
        slack = sql.when(sql.less(q, p.copy()), sql.divide(self._unit, total.copy()), 0.0)
        most = sql.call("LEAST", move, sql.multiply(sql.add(p, slack), math.sqrt(move)))
        moves = sql.all_of([sql.less(self._least, total), sql.less(most, gap)])
        return not self._cells.overall([exp.Count(this=sql.when(moves, 1))], **now.columns)[0]

    def after(self, now: Iterate) -> Iterate:
        """Its objective is no lower."""
        self._count += 1
        found = self.quasi_newton_step(now) if self._count > _PLAIN_STEPS else None
        found = found or self._evaluate(now.maximum.tables)
        self._remember(now, found)
        return found

    def quasi_newton_step(self, now: Iterate) -> Iterate | None:
        direction = self._direction(now)
        for attempt in range(_TRIES):
            ahead = sql.add(_root("p"), sql.multiply(column("d"), self._length / 4**attempt))
            root = sql.call("GREATEST", ahead, sql.multiply(_root("q"), _LEAST_SHARE))
            square = sql.call("POWER", sql.call("LEAST", root, 1.0), 2)
            tables = self._cells.maximum(square, d=direction, **now.columns).tables
            found = self._evaluate(self._cells.floored(tables))
            if found.objective >= now.objective:
                return found
        self._secants.clear()
        return None

    def _products(self, value: Expr, vectors: Iterable[Cells], **columns: Cells) -> list[float]:
        named = {f"v{n}": vector for n, vector in enumerate(vectors)}
        sums = [exp.Sum(this=sql.multiply(value.copy(), column(name))) for name in named]
        return list(self._cells.overall(sums, **named, **columns)) if named else []

    def _direction(self, now: Iterate) -> Cells:
        """The two loops of L-BFGS, on the products of its vectors rather than on the vectors."""
        secants, columns = self._secants, now.columns
        slopes = self._products(_gradient(), (one.step for one in secants), **columns)
        first = [0.0] * len(secants)
        for at, one in reversed(list(enumerate(secants))):
            later = zip(secants[at + 1 :], first[at + 1 :], strict=True)
            taken = sum(factor * other.products[one.number] for other, factor in later)
            first[at] = (slopes[at] - taken) / one.products[one.number]
        columns |= {f"y{n}": one.change for n, one in enumerate(secants)}
        curvature = sql.multiply(sql.call("GREATEST", column("total"), self._least), 4.0)
        correction = _combination(sql.literal(0.0), (-factor for factor in first), "y")
        plain = sql.subtract(_root("q"), _root("p"))
        (start,) = self._cells.each([sql.add(plain, sql.divide(correction, curvature))], **columns)
        bends = self._products(column("d"), (one.change for one in secants), d=start)
        second: dict[int, float] = {}
        for one, factor, bend in zip(secants, first, bends, strict=True):
            taken = sum(part * one.products[number] for number, part in second.items())
            second[one.number] = factor - (bend + taken) / one.products[one.number]
        steps = {f"s{n}": one.step for n, one in enumerate(secants)}
        whole = _combination(column("d"), second.values(), "s")
        return self._cells.each([whole], d=start, **steps)[0]

    def _remember(self, before: Iterate, now: Iterate) -> None:
        columns = now.columns | {f"{name}0": cells for name, cells in before.columns.items()}
        moves = [sql.subtract(_root("p"), _root("p0")), sql.subtract(_gradient("0"), _gradient())]
        step, change = self._cells.each(moves, **columns)
        kept = [*self._secants[1 - _MEMORY :], new := _Secant(self._count, step, change, {})]
        products = self._products(column("y"), (one.step for one in kept), y=change)
        new.products.update(zip((one.number for one in kept), products, strict=True))
        # Where the likelihood curves upwards, as near a saddle, only a longer step helps.
        if products[-1] > 0 and all(map(math.isfinite, products)):
            self._secants, self._length = kept, 1.0
        else:
            self._length = min(2 * self._length, _LONGEST)
