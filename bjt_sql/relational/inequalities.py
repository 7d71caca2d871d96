"""Which of a join's inequalities can be answered by running sums, without forming pairs of rows.

`<`, `<=`, `>` and `>=` are *bounds*. `a.t < b.t` is an upper bound on a.t. An upper and a lower
bound together are a *band*. `running_sums.py` writes the SQL for the comparisons chosen here.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql.model import types
from bjt_sql.relational.context import Context
from bjt_sql.relational.join_trees import BinaryJoin
from bjt_sql.relational.terms import EPOCH, Term, tables_of
from bjt_sql.sql import Expr

FLIPPED: dict[type[Expr], type[Expr]] = {
    exp.LT: exp.GT,
    exp.LTE: exp.GTE,
    exp.GT: exp.LT,
    exp.GTE: exp.LTE,
    exp.NEQ: exp.NEQ,
}
"""Each operator that a running sum can take, and what it becomes when its sides are swapped."""
OPPOSITE: dict[type[Expr], type[Expr]] = {
    exp.LT: exp.GTE,
    exp.LTE: exp.GT,
    exp.GT: exp.LTE,
    exp.GTE: exp.LT,
    exp.NEQ: exp.EQ,
}
"""The negation of each of those operators."""
# Months differ in length, so an interval of them compares unlike it adds.
_FIXED_INTERVAL = re.compile(r"(?i)INTERVAL\s+'?\d+'?\s*(week|day|hour|minute|second)s?'?")


@dataclass(frozen=True)
class Comparison:
    """An inequality of a join, turned so that it reads `summed <operator> probe`."""

    term: Term
    """The condition as the join has it."""
    summed: Term
    """The operand from the side that is replaced by its running sums."""
    operator: type[Expr]
    probe: Term
    """The operand from the other side, at whose values the sums are looked up."""

    @property
    def is_bound(self) -> bool:
        """Whether the operator is `<`, `<=`, `>` or `>=`, rather than `<>`."""
        return self.operator is not exp.NEQ

    @property
    def is_upper_bound(self) -> bool:
        """Whether the summed value must lie below the probe, as in `summed < probe`."""
        return self.operator in (exp.LT, exp.LTE)


def summable_comparisons(
    join: BinaryJoin, context: Context, *, side: int, may_subtract: bool
) -> Iterator[tuple[Comparison, ...]]:
    """Yield each set of a join's comparisons under which one side could become running sums.

    `side` is 0 for the left and 1 for the right. `may_subtract` says that its measures are exact,
    so that one sum can be taken from another. A set has some bounds, one `<>`, or both in that
    order. An engine without ASOF JOIN can take only a `<>`, by subtraction.
    """
    comparisons = []
    for term in (term for term in join.on if term.kind in FLIPPED):
        operands = join.split(term)
        if operands and sort_alike(set(map(context.type_of, operands))):
            summed, probe = operands[side], operands[1 - side]
            operator = term.kind if summed is term["this"] else FLIPPED[term.kind]
            comparisons.append(Comparison(term, summed, operator, probe))
    unequal = [comparison for comparison in comparisons if not comparison.is_bound]
    if context.engine.has_asof_join or may_subtract:
        yield from ((comparison,) for comparison in unequal)
    if context.engine.has_asof_join:
        all_bounds = [comparison for comparison in comparisons if comparison.is_bound]
        for bounds in _summable_bounds(all_bounds, context, may_subtract=may_subtract):
            yield bounds
            if may_subtract:
                yield from ((*bounds, comparison) for comparison in unequal)


def _summable_bounds(
    bounds: list[Comparison], context: Context, *, may_subtract: bool
) -> Iterator[tuple[Comparison, ...]]:
    """Yield the sets of these bounds that running sums can answer together.

    They are each bound alone, all bounds that sort the rows alike, and, if `may_subtract`, each
    span that must hold one point, as in `a.start <= b.t AND a.end > b.t`.
    """
    yield from ((bound,) for bound in bounds)
    if len(bounds) < 2:
        return
    sort_keys = {bound: sort_key_of(bound.summed, context) for bound in bounds}
    for key in dict.fromkeys(sort_keys.values()):
        alike = tuple(bound for bound in sort_keys if sort_keys[bound] == key)
        if len(alike) > 1:
            yield alike
    if not may_subtract:
        return
    for upper, lower in itertools.permutations(sort_keys, 2):
        is_span = upper.is_upper_bound and not lower.is_upper_bound and upper.probe == lower.probe
        if is_span and sort_keys[upper] != sort_keys[lower]:
            operands = upper.summed, lower.summed, upper.probe
            if sort_alike(set(map(context.type_of, operands))):
                yield upper, lower


def is_band(comparisons: Sequence[Comparison]) -> bool:
    """Whether the comparisons have both an upper and a lower bound."""
    return len({one.is_upper_bound for one in comparisons if one.is_bound}) == 2


def other_conditions(join: BinaryJoin, comparisons: Sequence[Comparison]) -> list[Term]:
    """Return the join's ON conditions without these comparisons."""
    summed = {comparison.term for comparison in comparisons}
    return [term for term in join.on if term not in summed]


def sort_key_of(term: Term, context: Context) -> Term:
    """Return the innermost expression of which the term is a function that never decreases.

    Rows that are sorted by it are sorted by the term too. For `year(t + INTERVAL 1 DAY)` it is `t`.
    """
    if term.is_a(exp.Add, exp.Sub) and not term["expression"].tables:
        inner, offset = term.sides
        inner_type = context.type_of(inner)
        if is_fixed_interval(offset) or offset == EPOCH:
            keeps_order = context.is_plain_time(inner_type)
        else:
            keeps_order = (inner_type == "DATE" or types.is_exact(inner_type)) and (
                is_small_integer(offset) or types.is_exact(context.type_of(offset))
            )
    elif term.kind is exp.Cast:
        inner = term["this"]
        inner_type, new_type = context.type_of(inner), term["to"]["name"]
        keeps_order = (new_type == "BIGINT" and types.is_exact(inner_type)) or (
            new_type in ("DATE", "TIMESTAMP") and context.is_plain_time(inner_type)
        )
    elif term.function in ("EPOCH_US", "DATE_TRUNC", "YEAR") or (
        term.function == "DATE_DIFF" and term.arguments[1] == EPOCH
    ):
        *constants, inner = term.arguments
        keeps_order = not tables_of(constants) and context.is_plain_time(context.type_of(inner))
    else:
        return term
    return sort_key_of(inner, context) if keeps_order else term


def digits_of(term: Term) -> str:
    """Return the text of a numeric literal without its sign, or "" for any other term."""
    term = term["this"] if term.kind is exp.Neg else term
    return term["this"] if term.kind is exp.Literal and not term["is_string"] else ""


def is_small_integer(term: Term) -> bool:
    """Whether a term is an integer literal of up to 7 digits, whose type need not be asked for."""
    return bool(re.fullmatch(r"\d{1,7}", digits_of(term)))


def is_fixed_interval(term: Term) -> bool:
    """Whether a term is a literal interval of weeks, days, hours, minutes or seconds."""
    return term.kind is exp.Var and bool(_FIXED_INTERVAL.fullmatch(term["this"]))


def are_ordered_alike(sql_types: set[str]) -> bool:
    """Whether values of these types compare alike, in whichever of the types they are compared."""
    are_exact = all(map(types.is_exact, sql_types)) and types.compare_safely(sql_types)
    return len(sql_types) <= 1 or are_exact or sql_types == {"DATE", "TIMESTAMP"}


def sort_alike(sql_types: set[str]) -> bool:
    """Whether values of these types compare alike, and ORDER BY agrees with those comparisons.

    That is not sure of a nested type.
    """
    are_plain = all(
        types.is_state_type(name) or types.is_number(name) or name.startswith("TIME")
        for name in sql_types
    )
    return are_plain and are_ordered_alike(sql_types)
