"""Marginals, totals and best configurations as users receive them."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from html import escape
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from bjt_sql.algebra.arithmetic import LOG_RANGE
from bjt_sql.algebra.semirings import Algebra
from bjt_sql.display.html import marginal_html
from bjt_sql.errors import InputError, nearest
from bjt_sql.io.tables.frames import to_frame
from bjt_sql.model.questions import Target
from bjt_sql.model.states import label_of

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHOWN = 20


class UnknownTarget(InputError, KeyError):
    __str__ = InputError.__str__


def exponential(logarithm: float) -> float:
    try:
        return math.exp(logarithm)
    except OverflowError:
        return math.inf


@dataclass(frozen=True)
class Total:
    """The marginal for the empty set: the probability of the evidence, a count or an optimum."""

    algebra: str
    total: Any
    """Unlike `log_total`, it may have left the range of a double."""
    log_total: float | None = None
    """For the algebras that multiply weights."""
    conflict: float | None = None
    """Under `belief`, the mass that Dempster's rule has normalised away."""

    def __float__(self) -> float:
        return float(self.total)


@dataclass(frozen=True)
class Best:
    """A whole optimal configuration, and its value together with the evidence."""

    algebra: str
    configuration: dict[str, Any]
    value: Any
    log_value: float | None = None


@dataclass(frozen=True)
class Outcome:
    """What either way of running a query gives."""

    total: Total
    tables: Mapping[Target, Callable[[], pa.Table]]
    computed: int
    reused: int = 0
    measures: Mapping[Target, pa.Table] = field(default_factory=dict)
    left: Mapping[Target, str] = field(default_factory=dict)
    observed: Mapping[str, str] = field(default_factory=dict)


class Marginals(Mapping[str | tuple[str, ...], "pd.DataFrame"]):
    """A DataFrame for each target: the variables' columns, then "value"."""

    def __init__(self, outcome: Outcome) -> None:
        self._outcome = outcome
        self.algebra, self.total = outcome.total.algebra, outcome.total.total
        self.log_total, self.conflict = outcome.total.log_total, outcome.total.conflict
        self.computed = outcome.computed
        """How many steps this query ran."""
        self.reused = outcome.reused
        """How many of its steps an earlier query had made unnecessary."""
        self.tables = {_key(target): name for target, name in outcome.left.items()}
        """After `into`, where each marginal was left."""

    def __getitem__(self, target: str | tuple[str, ...]) -> "pd.DataFrame":
        return to_frame(self.to_arrow(target))

    def to_arrow(self, target: str | tuple[str, ...]) -> pa.Table:
        """One marginal as an Arrow table."""
        return self._outcome.tables[self._known(target)]()

    def bel(self, target: str | tuple[str, ...]) -> "pd.DataFrame":
        """Under `belief`, the mass that is committed to each state alone."""
        return self._measure(target, -2)

    def pl(self, target: str | tuple[str, ...]) -> "pd.DataFrame":
        """Under `belief`, the mass that does not rule each state out."""
        return self._measure(target, -1)

    def _measure(self, target: object, position: int) -> "pd.DataFrame":
        names = self._known(target)
        if names not in self._outcome.measures:
            raise InputError("bel and pl belong to the belief algebra; open the network with it")
        columns = self._outcome.measures[names].columns
        return to_frame(pa.table([*columns[:-2], columns[position]], names=[*names, "value"]))

    def _known(self, target: object) -> Target:
        names = _names(target)
        text = ",".join(names)
        if names in self._outcome.left:
            raise UnknownTarget(
                f"{text!r} was left in the table {self._outcome.left[names]}; read it there"
            )
        if names not in self._outcome.tables:
            known = [",".join(one) for one in self._outcome.tables]
            raise UnknownTarget(f"{text!r} was not a target; {nearest(text, known)}")
        return names

    def __contains__(self, target: object) -> bool:
        return _names(target) in self._outcome.tables

    def __iter__(self) -> Iterator[str | tuple[str, ...]]:
        return map(_key, self._outcome.tables)

    def __len__(self) -> int:
        return len(self._outcome.tables)

    def _repr_html_(self) -> str:
        shown = list(self._outcome.tables.values())[:_MOST_SHOWN]
        parts = [marginal_html(table(), self._outcome.observed) for table in shown]
        more = f", the first {_MOST_SHOWN} shown" if len(self) > _MOST_SHOWN else ""
        return f"<p>{escape(repr(self)[1:-1])}{more}</p>{''.join(parts)}"

    def __repr__(self) -> str:
        return f"<Marginals: {len(self) or len(self.tables):,} targets, {self.algebra}>"


def _names(target: object) -> Target:
    return tuple(map(label_of, target if isinstance(target, tuple | list) else [target]))


def _key(target: Target) -> str | tuple[str, ...]:
    return target[0] if len(target) == 1 else target


def total_of(algebra: Algebra, value: Any, logarithm: float | None) -> Total:
    if algebra.logarithmic:
        assert logarithm is not None
        # A value is relative where it is normalised, or would not fit a double.
        whole = not algebra.normalised and abs(logarithm) < LOG_RANGE
        return Total(algebra.name, value if whole else exponential(logarithm), logarithm)
    if isinstance(value, Decimal) and value.as_tuple().exponent == 0:
        value = int(value)
    return Total(algebra.name, bool(value) if algebra.truth else value)
