"""Choosing the states of the new network's variables, and cutting numbers into intervals."""

import itertools
import math
from collections.abc import Mapping
from decimal import ROUND_FLOOR, Decimal

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.errors import InputError, warn
from bjt_sql.learning.families import Families
from bjt_sql.learning.options import Bins, Design
from bjt_sql.learning.raw_cases import RawCases
from bjt_sql.learning.state_spaces import variables_from_data
from bjt_sql.learning.training import WEIGHT
from bjt_sql.model import types
from bjt_sql.model.intervals import between
from bjt_sql.model.states_sql import double_of, spells_number
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr, unquoted
from bjt_sql.tables.numbers import without_marks
from bjt_sql.tables.table_scans import Column

# This is added to a rank before it is rounded down, in case it is a hair under a whole number.
_ROUNDING = 1e-9
_NUMBER, _BIN = unquoted("number"), unquoted("bin")


def network_variables(
    raw: RawCases, design: Design, families: Families, declared: Mapping[str, Variable]
) -> dict[str, Variable]:
    """Return the new network's variables in order, each with its states.

    The states are the intervals of `design.bins`, or else those `declared`, or else whatever the
    variable's column holds. When the edges are to be learnt, a useless column is left out.
    """
    columns = raw.columns
    variables = dict(declared)
    for name, bins in design.bins.items():
        variables[name] = _binned_variable(raw, name, bins)
    rest = {name: column for name, column in columns.items() if name not in variables}
    optional = rest.keys() - {design.target} if design.structure else ()
    variables |= variables_from_data(raw, rest, optional)
    if not variables.keys() & columns.keys():
        raise InputError("has no column to learn from; cut its numbers with --bins")
    order = [*declared, *columns] if design.edges is None else families
    return {name: variables[name] for name in order if name in variables}


def _binned_variable(raw: RawCases, name: str, bins: Bins) -> Variable:
    """Return a variable whose states are intervals that together cover all numbers."""
    cuts = _equal_weight_cuts(raw, name, bins) if isinstance(bins, int) else bins
    return Variable(name, tuple(map(str, between([-math.inf, *cuts, math.inf]))))


def _number(raw: RawCases, column: Column) -> Expr:
    """Return SQL for a column's cell as a double, which is NULL if the cell is no number."""
    if types.is_number(column.type):
        return double_of(sql.column(column.alias), column.type)
    text = sql.bytewise(sql.cast(sql.column(column.alias), types.TEXT))
    text = without_marks(text, raw.mark) if raw.mark else text
    return sql.when(spells_number(text), sql.cast(text.copy(), types.DOUBLE, lenient=True))


def _equal_weight_cuts(raw: RawCases, name: str, count: int) -> list[float]:
    """Return the cuts that divide a variable's numbers into `count` intervals of like weight.

    Equal numbers stay together, in the interval that holds their middle rank. So there may be fewer
    intervals, with a warning.
    """
    number, weight = sql.column(_NUMBER), sql.column(WEIGHT)
    selected = {_NUMBER: _number(raw, raw.columns[name]), WEIGHT: raw.weight.copy()}
    distinct = sql.select(
        {_NUMBER: number.copy(), WEIGHT: exp.Sum(this=weight.copy())},
        sql.fenced(sql.select(selected, raw.rows())),
        where=[sql.less(exp.Abs(this=number.copy()), math.inf)],
        group=[_NUMBER],
    )
    distinct = _with_capped_weights(distinct, count)
    so_far = sql.over(exp.Sum(this=weight.copy()), order=[_NUMBER])
    middle = sql.subtract(so_far, sql.divide(weight.copy(), 2.0))
    rank = sql.divide(sql.multiply(middle, float(count)), sql.over(exp.Sum(this=weight)))
    bin_number = sql.call("LEAST", exp.Floor(this=sql.add(rank, _ROUNDING)), count - 1)
    ranked = sql.select({_NUMBER: number.copy(), _BIN: bin_number}, distinct)
    ends = [exp.Min(this=number.copy()), exp.Max(this=number.copy())]
    ranges = sorted(raw.scan.engine.run(sql.select(ends, ranked, group=[_BIN])))
    if not ranges:
        raise InputError(f"column {name!r} has no numbers to cut; take it out of --bins")
    if len(ranges) < count:
        warn(
            f"{raw.place}: {name!r} has too few distinct numbers for {count} intervals, "
            f"and got {len(ranges)}"
        )
    return [_roundest_cut(below, above) for (_, below), (above, _) in itertools.pairwise(ranges)]


def _with_capped_weights(distinct: exp.Select, count: int) -> exp.Select:
    """Return the distinct numbers, with no weight above what one of `count` intervals gets.

    A frequent number then fills only one interval, and the rest share the others.
    """
    weight = sql.column(WEIGHT)
    left = sql.subtract(count + 1, sql.over(exp.RowNumber(), order=[_descending(WEIGHT), _NUMBER]))
    rest = sql.over(exp.Sum(this=weight.copy()), order=[WEIGHT, _descending(_NUMBER)])
    ranked = sql.select(sql.columns([_NUMBER, WEIGHT]) | {"left": left, "rest": rest}, distinct)
    has_room = sql.less(0, sql.column("left"))
    each = sql.when(has_room, sql.divide(sql.column("rest"), sql.column("left")))
    capped = sql.call("LEAST", weight, sql.over(exp.Min(this=each)))
    return sql.select({_NUMBER: sql.column(_NUMBER), WEIGHT: capped}, ranked)


def _descending(name: str) -> exp.Ordered:
    """Return a sort key that puts the largest values of a column first, and NULL last."""
    return exp.Ordered(this=sql.column(name), desc=True, nulls_first=False)


def _roundest_cut(below: float, above: float) -> float:
    """Return the number with the fewest digits that is over `below` and at most `above`.

    Any such cut divides the cases alike, so the one that reads best is taken.
    """
    if below < 0 <= above:
        return 0.0
    exact = Decimal(repr(above))
    steps = (Decimal(1).scaleb(exact.adjusted() - digits) for digits in range(17))
    return next(cut for step in steps if (cut := float(exact.quantize(step, ROUND_FLOOR))) > below)
