"""Cutting a column of numbers into intervals."""

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from decimal import ROUND_FLOOR, Decimal

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.cases.decimal_marks import without_marks
from bjt_sql.errors import InputError, warn
from bjt_sql.learning.counts import WEIGHT
from bjt_sql.learning.raw_cases import RawCases
from bjt_sql.model import types
from bjt_sql.model.intervals import between
from bjt_sql.model.states import label_of
from bjt_sql.model.states_sql import double_of, spells_number
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr, unquoted
from bjt_sql.tables.table_scans import Column

Bins = int | Sequence[float]
"""How many intervals, or where to cut."""
_MOST_BINS, _ROUNDING = 10_000, 1e-9
_NUMBER, _BIN = unquoted("number"), unquoted("bin")


def checked_bins(bins: object) -> dict[str, Bins]:
    if not isinstance(bins, Mapping | None):
        raise InputError("bins must map columns to a count or to cuts, as in {'age': 5}")
    return {label_of(name): _checked(name, one) for name, one in (bins or {}).items()}


def _checked(name: object, bins: object) -> Bins:
    if isinstance(bins, numbers.Integral) and not isinstance(bins, bool):
        if 1 <= int(bins) <= _MOST_BINS:
            return int(bins)
    elif isinstance(bins, Iterable) and not isinstance(bins, str | bytes):
        given = list(bins)
        if given and all(isinstance(cut, numbers.Real | Decimal) for cut in given):
            cuts = [float(label_of(cut)) for cut in given if not isinstance(cut, bool)]
            rises = all(a < b for a, b in itertools.pairwise(cuts))
            if rises and len(cuts) == len(given) and not any(map(math.isnan, cuts)):
                return [cut for cut in cuts if math.isfinite(cut)]
    raise InputError(
        f"the bins of {name!r} are {bins!r}; give a count from 1 to {_MOST_BINS:,}, "
        "or a list of cuts in rising order"
    )


def binned_variable(sample: RawCases, name: str, column: Column, bins: Bins) -> Variable:
    cuts = _equal_counts(sample, name, column, bins) if isinstance(bins, int) else bins
    return Variable(name, tuple(map(str, between([-math.inf, *cuts, math.inf]))))


def _number(sample: RawCases, column: Column) -> Expr:
    if types.is_number(column.type):
        return double_of(sql.column(column.alias), column.type)
    text = sql.bytewise(sql.cast(sql.column(column.alias), types.TEXT))
    text = without_marks(text, sample.mark) if sample.mark else text
    return sql.when(spells_number(text), sql.cast(text.copy(), types.DOUBLE, lenient=True))


def _equal_counts(sample: RawCases, name: str, column: Column, count: int) -> list[float]:
    """Equal numbers stay together, in the interval that holds their middle rank."""
    number, weight = sql.column(_NUMBER), sql.column(WEIGHT)
    cells = {_NUMBER: _number(sample, column), WEIGHT: sample.weight.copy()}
    distinct = sql.select(
        {_NUMBER: number.copy(), WEIGHT: exp.Sum(this=weight.copy())},
        sql.fenced(sql.select(cells, sample.rows())),
        where=[sql.less(exp.Abs(this=number.copy()), math.inf)],
        group=[_NUMBER],
    )
    distinct = _capped(distinct, count)
    so_far = sql.over(exp.Sum(this=weight.copy()), order=[_NUMBER])
    middle = sql.subtract(so_far, sql.divide(weight.copy(), 2.0))
    rank = sql.divide(sql.multiply(middle, float(count)), sql.over(exp.Sum(this=weight)))
    place = sql.call("LEAST", exp.Floor(this=sql.add(rank, _ROUNDING)), count - 1)
    ranked = sql.select({_NUMBER: number.copy(), _BIN: place}, distinct)
    ends = [exp.Min(this=number.copy()), exp.Max(this=number.copy())]
    found = sorted(sample.scan.engine.run(sql.select(ends, ranked, group=[_BIN])))
    if not found:
        raise InputError(f"column {name!r} has no numbers to cut; take it out of --bins")
    if len(found) < count:
        warn(
            f"{sample.place}: {name!r} has too few distinct numbers for {count} intervals, "
            f"and got {len(found)}"
        )
    return [_roundest(below, above) for (_, below), (above, _) in itertools.pairwise(found)]


def _capped(distinct: exp.Select, count: int) -> exp.Select:
    """So that a frequent number fills one interval only, and the rest share the others."""
    weight = sql.column(WEIGHT)
    left = sql.subtract(count + 1, sql.over(exp.RowNumber(), order=[_falling(WEIGHT), _NUMBER]))
    rest = sql.over(exp.Sum(this=weight.copy()), order=[WEIGHT, _falling(_NUMBER)])
    ranked = sql.select(sql.columns([_NUMBER, WEIGHT]) | {"left": left, "rest": rest}, distinct)
    has_room = sql.less(0, sql.column("left"))
    each = sql.when(has_room, sql.divide(sql.column("rest"), sql.column("left")))
    capped = sql.call("LEAST", weight, sql.over(exp.Min(this=each)))
    return sql.select({_NUMBER: sql.column(_NUMBER), WEIGHT: capped}, ranked)


def _falling(name: str) -> exp.Ordered:
    return exp.Ordered(this=sql.column(name), desc=True, nulls_first=False)


def _roundest(below: float, above: float) -> float:
    """Any cut over one and up to the other divides the cases alike, so take one that reads well."""
    if below < 0 <= above:
        return 0.0
    exact = Decimal(repr(above))
    steps = (Decimal(1).scaleb(exact.adjusted() - digits) for digits in range(17))
    return next(cut for step in steps if (cut := float(exact.quantize(step, ROUND_FLOOR))) > below)
