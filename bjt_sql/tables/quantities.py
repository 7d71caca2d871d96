"""Telling a column of numbers from one of codes, lists or phone numbers."""

import re
from collections.abc import Callable, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model.types import DOUBLE, exact
from bjt_sql.sql import Expr
from bjt_sql.tables.dates import Spelling, cast_to
from bjt_sql.tables.numbers import (
    AMBIGUOUS_NUMBER,
    COMMA_FRACTION,
    MOST_EXACT_DIGITS,
    find_examples,
    lenient_pattern,
    matches,
    number_column,
)
from bjt_sql.tables.table_scans import Column, Scan

_INTEGER = "-?(0|[1-9][0-9]{0,18})"
_INFINITE = "[+-]?(?i:inf|infinity)"
INTEGERS = (
    Spelling("-?(0|[1-9][0-9]{0,17})", cast_to("BIGINT"), is_sure=True),
    Spelling(_INTEGER, cast_to("BIGINT")),
)
NUMBER = f"{lenient_pattern('.')}|{lenient_pattern(',')}|{_INFINITE}"
# A leading zero, a phone number, or more digits than any count has.
_CODE = r"[+-]?0[0-9].*|\+[0-9 ]{8,}|[0-9]{19,}"
_LABELS = (
    r"(?i)(.*[\W_])?(id|code|version|release|section|(tele)?phone|tel|tel[eé]fono?|mobile|fax"
    r"|contact|ip|host)s?([\W_].*)?"
)


def names_labels(name: str) -> bool:
    """Whether a column's name, such as `order_id`, says that its cells are no quantities."""
    return bool(re.fullmatch(_LABELS, re.sub("(?<=[a-z])(?=[A-Z])", "_", name)))


def plain_spelling(scan: Scan, cells: Sequence[str]) -> Spelling | None:
    """That of fractions as programs write them, in which no number has two spellings."""
    assert scan.text is not None
    mark = scan.text.decimal or ("," if scan.semicolons and "," in "".join(cells) else ".")
    fractions = [cell for cell in cells if mark in cell]
    is_doubtful = scan.semicolons and all(
        re.fullmatch(AMBIGUOUS_NUMBER, cell) for cell in fractions
    )
    if not fractions or (is_doubtful and not scan.text.decimal):
        return None
    digits = max(1, *(len(cell.partition(mark)[2]) for cell in fractions))

    def reader(kind: str) -> Callable[[Expr], Expr]:
        if mark == ".":
            return cast_to(kind)
        return lambda text: cast_to(kind)(sql.call("REPLACE", text, *map(sql.literal, ",.")))

    def is_short_fraction(text: Expr) -> Expr:
        is_short = sql.less(sql.call("STRLEN", text.copy()), 21)
        return sql.all_of([sql.call("CONTAINS", text, sql.literal(mark)), is_short])

    if digits > MOST_EXACT_DIGITS or any("e" in cell.lower() for cell in cells):
        number = f"0([{mark}]0*[0-9]{{1,19}})?|[1-9][0-9]{{0,15}}([{mark}][0-9]{{1,18}})?"
        pattern = f"-?({number})([eE][+-][0-9]{{1,3}})?|{_INFINITE}"
        choices = [Spelling(pattern, reader(DOUBLE), quick_test=is_short_fraction)]
    else:
        fixed, shortest = f"[0-9]{{{digits}}}", f"(0|[0-9]{{0,{digits - 1}}}[1-9])"
        choices = [
            Spelling(f"{_INTEGER}([{mark}]{fraction})?", reader(exact(digits)), is_sure=True)
            for fraction in (fixed, shortest)
        ]
    return next((choice for choice in choices if choice.fits(cells)), None)


def spelt_numbers(
    scan: Scan, column: Column, rows: exp.Table, text: Expr
) -> tuple[Expr | None, str | None]:
    """The values of cells that all look like numbers, or None if they are not; and any doubt."""
    assert scan.text is not None
    patterns = {
        "code": _CODE,
        "short": "[0-9]+[eE][0-9]+",
        "fraction": ".*([.,]|[eE][+-]).*",
        "comma": ".*,.*",
        "list": COMMA_FRACTION,
        "decimal": r"(-|0,).*|.*,0.*|.*[%. ].*",
        "grouped": r"[0-9]+([ .][0-9]{3}){2,}",
    }
    tests = {name: matches(text, pattern) for name, pattern in patterns.items()}
    tests["uneven"] = sql.negate(matches(text, ".*,[0-9]{2}"))
    seen = find_examples(scan.engine, rows, text, tests)
    is_label = names_labels(column.name)
    is_told = scan.text.decimal or scan.semicolons
    is_address = seen["grouped"] and "." in seen["grouped"] and not (is_told or seen["comma"])
    if seen["code"] or (seen["short"] and not seen["fraction"]):
        return None, None
    is_listed = seen["comma"] and not is_told and column.name.lower().endswith(("ids", "codes"))
    if is_address or is_listed or (is_label and seen["grouped"]):
        return None, None
    may_be_list = seen["list"] and seen["uneven"] and not (is_told or seen["decimal"])
    doubt = f"{seen['list']!r} could be a list or a number; --decimal , makes it a number"
    if may_be_list and scan.delimiter == ",":
        return None, f"stays text, since {doubt}"
    found = number_column(scan, rows, text)
    if not found.complete:
        return None, "stays text, since its numbers are not all spelt one way; correct them"
    twins = _twins(scan, rows, text, found.value)
    if twins and (is_label or may_be_list):
        return None, None
    if twins and max(map(len, twins)) > 17 and found.type == DOUBLE:
        return None, f"stays text, since a DOUBLE cannot tell {twins[0]!r} from {twins[1]!r}"
    if twins:
        return found.value, f"was read as numbers, so {twins[0]!r} and {twins[1]!r} are equal"
    return found.value, f"was read as numbers, though {doubt}" if may_be_list else None


def _twins(scan: Scan, rows: exp.Table, text: Expr, value: Expr) -> tuple[str, ...]:
    """Two fractions that are one number, as the versions 1.1 and 1.10 would be."""
    ends = [exp.Min(this=text.copy()), exp.Max(this=text.copy())]
    query = sql.select(
        ends,
        rows.copy(),
        where=[matches(text, "[0-9]+[.,][0-9]*[1-9]0*")],
        group=[value.copy()],
        having=[sql.unequal(ends[0].copy(), ends[1].copy())],
        limit=1,
    )
    return next(iter(scan.engine.run(query)), ())
