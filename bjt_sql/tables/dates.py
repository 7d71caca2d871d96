"""The common spellings of dates and times in text files."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model.types import DOUBLE, exact
from bjt_sql.sql import Expr
from bjt_sql.tables.numbers import (
    AMBIGUOUS_NUMBER,
    MOST_EXACT_DIGITS,
    lenient_pattern,
)
from bjt_sql.tables.table_scans import Scan

_INTEGER = "-?(0|[1-9][0-9]{0,18})"
_INFINITE = "[+-]?(?i:inf|infinity)"
NUMBER = f"{lenient_pattern('.')}|{lenient_pattern(',')}|{_INFINITE}"


@dataclass(frozen=True)
class Spelling:
    """A way to write values of one type."""

    pattern: str
    """For both Python and DuckDB."""
    read: Callable[[Expr], Expr]
    """Gives NULL for such as 30 February."""
    order: str | None = None
    """Its format, where day and month could be the other way round."""
    quick_test: Callable[[Expr], Expr] | None = None
    """Spares most cells the pattern, which costs as much as reading the file."""

    is_sure: bool = False
    """Whether `read` gives a value for all that match, and none for a word such as NA."""

    def fits(self, cells: Iterable[str]) -> bool:
        return all(map(re.compile(self.pattern).fullmatch, cells))


def cast_to(kind: str) -> Callable[[Expr], Expr]:
    return lambda text: sql.cast(text, kind, lenient=True)


_MONTHS = "january february march april may june july august september october november december"
_FIELDS = {
    "%Y": "[12][0-9]{3}",
    "%y": "[0-9]{2}",
    "%m": "(0?[1-9]|1[0-2])",
    "%d": "(0?[1-9]|[12][0-9]|3[01])",
    "%b": f"(?i:{'|'.join(month[:3] for month in _MONTHS.split())})",
    "%B": f"(?i:{'|'.join(_MONTHS.split())})",
}
_ISO_DAY = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_ISO_TIME = r"[ T][0-9]{1,2}:[0-9]{2}(:[0-9]{2}(\.[0-9]%s)?)?"
_ZONE = " ?(Z|UTC|GMT|[+-][0-9]{2}(:?[0-9]{2})?)"
_TIME = r"(,? +|T)[0-9]{1,2}:[0-9]{2}(:[0-9]{2}(\.[0-9]{1,6})?)?( ?[AaPp][Mm])?"
_CLOCKS = "%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S%p", "%I:%M%p", "%I:%M:%S.%f%p"
# The formats of a group cannot be mistaken for each other, so a column may mix them.
_YEAR_FIRST = "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d"
_NAMED = (
    *("%d-%b-%y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%d-%B-%Y", "%d/%b/%Y", "%d%b%Y"),
    *("%b %d %Y", "%b %d, %Y", "%B %d %Y", "%B %d, %Y", "%b-%d-%Y"),
)
_EITHER_WAY = [
    f"{first}{mark}{second}{mark}{year}"
    for mark, year in [("/", "%Y"), ("-", "%Y"), ("/", "%y")]
    for first, second in [("%d", "%m"), ("%m", "%d")]
]


INTEGERS = (
    Spelling("-?(0|[1-9][0-9]{0,17})", cast_to("BIGINT"), is_sure=True),
    Spelling(_INTEGER, cast_to("BIGINT")),
)


def _pattern(formats: Sequence[str]) -> str:
    days = (re.sub("%.", lambda f: _FIELDS[f[0]], day.replace(".", r"\.")) for day in formats)
    return f"({'|'.join(days)})"


def _replaced(text: Expr, pattern: str, by: str) -> Expr:
    return sql.call("REGEXP_REPLACE", text, sql.literal(pattern), sql.literal(by))


def _parsed(formats: Sequence[str], text: Expr) -> Expr:
    return sql.call("TRY_STRPTIME", text, exp.Array(expressions=list(map(sql.literal, formats))))


def _day(days: Sequence[str], text: Expr) -> Expr:
    return sql.cast(_parsed(days, text), "DATE")


def _moment(days: Sequence[str], text: Expr) -> Expr:
    formats = [f"{day} {clock}" for day in days for clock in _CLOCKS] + list(days)
    tidy = _replaced(text.copy(), r"(,? +|T)([0-9]+:[0-9:.]+) ?", r" \2")
    return exp.Coalesce(this=_parsed(formats[:2], text), expressions=[_parsed(formats, tidy)])


def _is_iso_day(text: Expr) -> Expr:
    return exp.Like(this=text, expression=sql.literal("____-__-__"))


def _zoned(text: Expr) -> Expr:
    """DuckDB wants seconds before a zone, and no space before an offset."""
    tidy = _replaced(text.copy(), r"([ T][0-9]+:[0-9]+)( ?[-+A-Z])", r"\1:00\2")
    read = cast_to("TIMESTAMPTZ")
    return exp.Coalesce(this=read(text), expressions=[read(_replaced(tidy, " ([-+Z])", r"\1"))])


def _with_times(days: Sequence[str], order: str | None = None) -> Iterator[Spelling]:
    yield Spelling(_pattern(days), partial(_day, days), order)
    yield Spelling(f"{_pattern(days)}({_TIME})?", partial(_moment, days), order)


@cache
def date_spellings() -> list[Spelling]:
    """The narrower of two comes first."""
    return [
        Spelling(_ISO_DAY, cast_to("DATE"), quick_test=_is_iso_day),
        Spelling(f"{_ISO_DAY}({_ISO_TIME % '{1,6}0*'})?", cast_to("TIMESTAMP")),
        Spelling(f"{_ISO_DAY}({_ISO_TIME % '+'})?", cast_to("TIMESTAMP_NS")),
        Spelling(f"{_ISO_DAY}{_ISO_TIME % '+'}{_ZONE}", _zoned),
        *_with_times(_YEAR_FIRST),
        *_with_times(["%d.%m.%Y"]),
        *_with_times(_NAMED),
        *(spelling for day in _EITHER_WAY for spelling in _with_times([day], day)),
    ]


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
