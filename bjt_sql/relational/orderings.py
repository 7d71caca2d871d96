"""What a running sum must know of a comparison: its direction, and the order that it follows."""

import re

from sqlglot import exp

from bjt_sql.model import types
from bjt_sql.relational.context import Context
from bjt_sql.relational.terms import EPOCH, Term, tables_of
from bjt_sql.sql import Expr

_Kinds = dict[type[Expr], type[Expr]]
FLIPPED: _Kinds = {
    exp.LT: exp.GT,
    exp.LTE: exp.GTE,
    exp.GT: exp.LT,
    exp.GTE: exp.LTE,
    exp.NEQ: exp.NEQ,
}
"""With the sides swapped. These are the comparisons that a running sum can take."""
OPPOSITE: _Kinds = {
    exp.LT: exp.GTE,
    exp.LTE: exp.GT,
    exp.GT: exp.LTE,
    exp.GTE: exp.LT,
    exp.NEQ: exp.EQ,
}
# Months differ in length, so an interval of them compares unlike it adds.
_FIXED_INTERVAL = re.compile(r"(?i)INTERVAL\s+'?\d+'?\s*(week|day|hour|minute|second)s?'?")


def digits_of(term: Term) -> str:
    """The digits of a number that is written out. Any other term has none."""
    term = term["this"] if term.kind is exp.Neg else term
    return term["this"] if term.kind is exp.Literal and not term["is_string"] else ""


def is_small_integer(term: Term) -> bool:
    """Of a whole number, whose type need not be asked for."""
    return bool(re.fullmatch(r"\d{1,7}", digits_of(term)))


def is_fixed_interval(term: Term) -> bool:
    return term.kind is exp.Var and bool(_FIXED_INTERVAL.fullmatch(term["this"]))


def are_ordered_alike(kinds: set[str]) -> bool:
    """Whether their values can be compared in any of these types with the same outcome."""
    is_exact = all(types.scale(kind) is not None for kind in kinds) and types.compare_safely(kinds)
    return len(kinds) <= 1 or is_exact or kinds == {"DATE", "TIMESTAMP"}


def sort_alike(kinds: set[str]) -> bool:
    """And sorted in that order too, which is not sure of a nested type."""
    is_plain = all(
        types.is_state_type(kind) or types.is_number(kind) or kind.startswith("TIME")
        for kind in kinds
    )
    return is_plain and are_ordered_alike(kinds)


def ordered_by(cell: Term, context: Context) -> Term:
    """The innermost expression of which it is a function that never decreases."""
    inner = None
    if cell.is_a(exp.Add, exp.Sub) and not (by := cell["expression"]).tables:
        kind = context.type_of(cell["this"])
        if is_fixed_interval(by) or by == EPOCH:
            inner = cell["this"] if context.is_plain_time(kind) else None
        elif (kind == "DATE" or types.scale(kind) is not None) and (
            is_small_integer(by) or types.scale(context.type_of(by)) is not None
        ):
            inner = cell["this"]
    elif cell.kind is exp.Cast:
        kinds = context.type_of(cell["this"]), cell["to"]["name"]
        is_whole = types.scale(kinds[0]) is not None and kinds[1] == "BIGINT"
        is_time = kinds[1] in ("DATE", "TIMESTAMP") and context.is_plain_time(kinds[0])
        inner = cell["this"] if is_whole or is_time else None
    elif cell.function in ("EPOCH_US", "DATE_TRUNC", "YEAR") or (
        cell.function == "DATE_DIFF" and cell.arguments[1] == EPOCH
    ):
        *constants, time = cell.arguments
        is_time = not tables_of(constants) and context.is_plain_time(context.type_of(time))
        inner = time if is_time else None
    return ordered_by(inner, context) if inner else cell
