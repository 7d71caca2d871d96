"""The algebras, and everything in which they differ beyond their two operations."""

import dataclasses
import math
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import (
    LOG_TOTAL,
    VALUE,
    Arithmetic,
    Exact,
    ExtendedRange,
    Weights,
)
from bjt_sql.algebra.belief import FocalSets
from bjt_sql.algebra.ranges import LOG_RANGE, Statistics, is_surely_in_range
from bjt_sql.algebra.semirings import Operations, Semiring
from bjt_sql.engines.base import Engine
from bjt_sql.engines.dialects import Dialect
from bjt_sql.errors import InputError, TooLarge, did_you_mean
from bjt_sql.model import types
from bjt_sql.model.types import narrowed
from bjt_sql.sql import Expr

# The bounds on values that are weights, and on those that may be any finite number.
_WEIGHTS = (0, sys.float_info.max)
_FINITE = (-sys.float_info.max, sys.float_info.max)


@dataclass(frozen=True)
class Total:
    """The marginal for the empty set: the probability of the evidence, a count or an optimum."""

    algebra: str
    total: Any
    """The value itself. Unlike `log_total`, it may have left the range of a double."""
    log_total: float | None = None
    """Its natural logarithm, under the algebras that multiply weights."""
    conflict: float | None = None
    """Under `belief`, the mass that Dempster's rule has normalised away."""
    totals: Mapping[str, Any] | None = dataclasses.field(default=None, repr=False, hash=False)
    """With measures, the total of each by its name. `total` is then that of the first."""

    def __float__(self) -> float:
        return float(self.total)


class Algebra(Operations):
    """A semiring, with how its tables are read and its results shown.

    This base class serves any semiring. Its values are doubles, and a row whose value is zero is as
    good as none.
    """

    is_codable = True
    """Whether its tables lose nothing in a copy with coded states, and doubles for values."""
    is_normalised = False
    """Whether marginals are wanted only up to a constant factor."""
    has_conditionals = False
    """Whether a table that sums to one over a variable is the identity once that is deleted."""
    is_sum_product = False
    """Whether values are numbers that combine by product and marginalize by sum."""
    has_focal_sets = False
    """Whether a value belongs to a set of configurations, rather than to one."""
    takes_any_number = False
    """Whether every finite number is a value, and NULL too."""
    needs_bounds = False
    """Whether its arithmetic depends on how large and how small the values are."""
    shown_type = types.DOUBLE
    """The type of the values that users get, unless they are exact numbers."""
    impossibility: str | None = "every configuration is ruled out"
    """What it means if no row is left, in words. None where that is only a total of 0."""

    def __init__(self, semiring: Semiring, requirement: str) -> None:
        """`requirement` says in words which values a table may hold, for error messages."""
        super().__init__(semiring)
        self.requirement = requirement
        """What a table's value must be, in words."""

    def value_type(self, sql_type: str | None) -> str:
        """Return the type in which a value column of this type is computed.

        None stands for a table without a value column, whose rows each count one.
        """
        return types.DOUBLE

    def read(self, value: Expr, written: Expr, sql_type: str) -> Expr:
        """Return a table's value in its `value_type`, or NULL for text that is no number.

        `written` is the cell as the table has it, and `sql_type` is the type of `value`.
        """
        if sql_type == "BOOLEAN":
            return sql.cast(sql.cast(value, "INTEGER"), self.value_type(sql_type))
        return sql.cast(value, self.value_type(sql_type), lenient=not types.is_number(sql_type))

    def read_weights(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return a model file's numbers as this algebra's values. Only `Boolean` changes them."""
        return values

    def is_valid(self, value: Expr, written: Expr) -> Expr:
        """Return the condition that a table may hold a value, read from the cell `written`."""
        return self.is_allowed(sql.cast(value, types.DOUBLE))

    def nonzero(self, value: Expr) -> list[Expr]:
        """Return the conditions that drop a row whose value is zero, or none if zeros are kept."""
        return [sql.unequal(value.copy(), self.zero)]

    def arithmetic(self, inputs: Sequence[Statistics], sizes: Sequence[int]) -> Arithmetic:
        """Return an arithmetic that is safe for these valuations and these numbers of states."""
        return Arithmetic(self)

    def check_engine(self, engine: Engine, inputs: Sequence[Statistics]) -> None:
        """Raise InputError if the engine would not give the right answer for these valuations."""

    def check_dialect(self, dialect: Dialect) -> None:
        """Raise InputError if this algebra cannot be written in the dialect."""
        if self.has_focal_sets and not dialect.has_sets:
            raise InputError(f"the {self.name} algebra does not run on {dialect.name}; use DuckDB")

    def shown(self, value: Expr) -> Expr:
        """Return the expression for a value as users see it, such as a boolean for 1 or 0."""
        return value

    def in_users_type(self, values: pa.ChunkedArray) -> pa.ChunkedArray:
        """Return a marginal's fetched values in the users' type. Raise TooLarge for an overflow."""
        return values

    def total(self, row: Mapping[str, Any], inputs: Sequence[Statistics]) -> Total | None:
        """Return the total from the final message for the empty set, or None if impossible.

        `row` is that message's only row, and is empty if it has none.
        """
        return Total(self.name, row[VALUE]) if row else None

    def is_relative(self, total: Total) -> bool:
        """Whether marginals were divided by this total only because it does not fit a double."""
        return False

    def maximized(self, named: Collection[str], variables: Collection[str]) -> Collection[str]:
        """Return the variables that `best` maximizes over, if it is asked for the `named` ones.

        Raise InputError if this algebra has no best configuration.
        """
        if self.prefers_larger is None:
            raise InputError(
                f"no configuration is best under {self.name!r}, whose marginalization does not "
                "pick one value; use probability, max-product, min-sum, boolean or possibility"
            )
        return variables


class Boolean(Algebra):
    """The algebra of constraints, in which true and false are held as 1 and 0."""

    shown_type = "BOOLEAN"

    def read(self, value: Expr, written: Expr, sql_type: str) -> Expr:
        """Return a table's value as 1 or 0, from a boolean, a number or text for either."""
        if sql_type != "BOOLEAN":
            as_truth = sql.cast(sql.cast(written, types.TEXT), "BOOLEAN", lenient=True)
            as_number = sql.unequal(sql.cast(value, types.DOUBLE, lenient=True), 0)
            value = sql.call("COALESCE", as_number, as_truth)
        return super().read(value, written, "BOOLEAN")

    def read_weights(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.sign(values)

    def shown(self, value: Expr) -> Expr:
        return sql.unequal(value, 0)

    def in_users_type(self, values: pa.ChunkedArray) -> pa.ChunkedArray:
        return values.cast(pa.bool_())

    def total(self, row: Mapping[str, Any], inputs: Sequence[Statistics]) -> Total | None:
        return Total(self.name, True) if row else None


class Sum(Algebra):
    """The algebra of SQL's own sums: values keep their types, NULL is skipped, and zeros stay."""

    is_sum_product = takes_any_number = True
    is_codable = False
    impossibility = None

    def __init__(self, semiring: Semiring, requirement: str) -> None:
        super().__init__(semiring, requirement)
        self.zero, self.one = 0, 1

    def value_type(self, sql_type: str | None) -> str:
        """Return the widest exact type with the column's scale, or DOUBLE for an inexact one."""
        digits = 0 if sql_type is None or sql_type == "BOOLEAN" else types.scale(sql_type)
        return types.DOUBLE if digits is None else types.exact(digits)

    def is_valid(self, value: Expr, written: Expr) -> Expr:
        """Return the condition that a value is a finite number, or that its cell is NULL."""
        return sql.any_of([sql.is_null(written), super().is_valid(value, written)])

    def nonzero(self, value: Expr) -> list[Expr]:
        return []

    def arithmetic(self, inputs: Sequence[Statistics], sizes: Sequence[int]) -> Arithmetic:
        return Exact(self, inputs)

    def check_engine(self, engine: Engine, inputs: Sequence[Statistics]) -> None:
        """Raise InputError if the engine would round these valuations' products or sums."""
        digits = sum(types.scale(table.value_type) or 0 for table in inputs)
        if digits > engine.exact_digits:
            raise InputError(
                f"the product has {digits} digits after the point, and {engine.dialect} keeps "
                f"{engine.exact_digits}; cast a value to DOUBLE"
            )
        if reason := engine.why_sums_are_inexact():
            raise InputError(f"{reason}; turn it on for the sum algebra")

    def in_users_type(self, values: pa.ChunkedArray) -> pa.ChunkedArray:
        floats = values.drop_null().to_numpy() if pa.types.is_floating(values.type) else ()
        if not np.isfinite(floats).all():
            raise TooLarge("a sum overflows a double; scale the values down")
        return narrowed(values)

    def total(self, row: Mapping[str, Any], inputs: Sequence[Statistics]) -> Total:
        """Return the total, which is 0 without a row, and an int if it is an exact whole number."""
        value = 0 if row.get(VALUE) is None else row[VALUE]
        if isinstance(value, float):
            self.in_users_type(pa.chunked_array([[value]]))
        elif isinstance(value, str):  # It has more digits than Arrow holds.
            value = Decimal(value)
        is_whole = isinstance(value, Decimal) and value.as_tuple().exponent == 0
        return Total(self.name, int(value) if is_whole else value)


class Product(Algebra):
    """An algebra that multiplies weights, which must be kept within the range of a double."""

    needs_bounds = True

    def arithmetic(self, inputs: Sequence[Statistics], sizes: Sequence[int]) -> Arithmetic:
        """Return plain doubles if bounds prove them safe, and otherwise extended range."""
        arithmetic = Weights if is_surely_in_range(inputs, sizes) else ExtendedRange
        return arithmetic(self, self.is_normalised)

    def total(self, row: Mapping[str, Any], inputs: Sequence[Statistics]) -> Total | None:
        """Return the total with its logarithm, or None without a row."""
        if not row:
            return None
        if not self.is_normalised and abs(row[LOG_TOTAL]) < LOG_RANGE:
            return Total(self.name, row[VALUE], row[LOG_TOTAL])
        try:
            return Total(self.name, math.exp(row[LOG_TOTAL]), row[LOG_TOTAL])
        except OverflowError:
            return Total(self.name, math.inf, row[LOG_TOTAL])

    def is_relative(self, total: Total) -> bool:
        return not self.is_normalised and abs(total.log_total or 0) >= LOG_RANGE


class Probability(Product):
    """Sums of products of weights, with each marginal normalised to sum to one."""

    is_normalised = has_conditionals = is_sum_product = True

    def maximized(self, named: Collection[str], variables: Collection[str]) -> Collection[str]:
        """Return only the named variables, since the others are summed out first."""
        return named


class Belief(Product):
    """Dempster-Shafer belief functions, whose values are the masses of sets of configurations."""

    is_normalised = has_focal_sets = True
    is_codable = False
    impossibility = "the valuations are in total conflict"

    def arithmetic(self, inputs: Sequence[Statistics], sizes: Sequence[int]) -> Arithmetic:
        return FocalSets(self, super().arithmetic(inputs, sizes))

    def total(self, row: Mapping[str, Any], inputs: Sequence[Statistics]) -> Total | None:
        """Return the total with its conflict, or None if the conflict is total."""
        if (total := super().total(row, inputs)) is None:
            return None
        log_kept = row[LOG_TOTAL] - math.fsum(math.log(table.total) for table in inputs)
        return dataclasses.replace(total, conflict=max(-math.expm1(log_kept), 0.0))


_WEIGHT_IN_WORDS = "a finite number, 0 or more"
PROBABILITY = Probability(
    Semiring("probability", "a * b", "SUM(x)", 0, 1, bounds=_WEIGHTS), _WEIGHT_IN_WORDS
)
_BUILT_IN = [
    PROBABILITY,
    Sum(Semiring("sum", "a * b", "SUM(x)", 0, 1, bounds=_FINITE), "a finite number"),
    Product(Semiring("max-product", "a * b", "MAX(x)", 0, 1, bounds=_WEIGHTS), _WEIGHT_IN_WORDS),
    Algebra(
        Semiring("min-sum", "a + b", "MIN(x)", math.inf, 0, bounds=_FINITE), "a number, or inf"
    ),
    Boolean(Semiring("boolean", "LEAST(a, b)", "MAX(x)", 0, 1, bounds=(0, 1)), "true or false"),
    Algebra(
        Semiring("possibility", "LEAST(a, b)", "MAX(x)", 0, 1, bounds=(0, 1)),
        "a number from 0 to 1",
    ),
    Belief(Semiring("belief", "a * b", "SUM(x)", 0, 1, bounds=_WEIGHTS), _WEIGHT_IN_WORDS),
]
ALGEBRAS = {algebra.name: algebra for algebra in _BUILT_IN}


def require_probability(algebra: Algebra, task: str) -> None:
    """Raise InputError, which names the task, unless the algebra is `probability`."""
    if algebra is not PROBABILITY:
        raise InputError(f"{task} needs the probability algebra, not {algebra.name!r}")


def find_algebra(algebra: str | Semiring) -> Algebra:
    """Return the built-in algebra of this name, or a new one for a user's semiring."""
    if isinstance(algebra, Semiring):
        if algebra.name in ALGEBRAS:
            raise InputError(f"{algebra.name!r} is built in; give your algebra another name")
        return Algebra(algebra, "a number from {} to {}".format(*algebra.bounds))
    if algebra not in ALGEBRAS:
        raise InputError(f"there is no algebra {algebra!r}; {did_you_mean(str(algebra), ALGEBRAS)}")
    return ALGEBRAS[algebra]
