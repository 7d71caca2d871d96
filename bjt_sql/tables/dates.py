"""The spellings of dates, times and plain numbers in text files, and the SQL that reads each."""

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
"""A whole number without leading zeros, of at most the 19 digits of a BIGINT."""
_INFINITE = "[+-]?(?i:inf|infinity)"
NUMBER = f"{lenient_pattern('.')}|{lenient_pattern(',')}|{_INFINITE}"
"""Any text that may be a number, with either decimal mark."""


@dataclass(frozen=True)
class Spelling:
    """A way to write values of one type."""

    pattern: str
    """The regular expression of a cell, for both Python and DuckDB."""
    read: Callable[[Expr], Expr]
    """Builds the SQL for the value of a text. That is NULL for a text such as 30 February."""
    order: str | None = None
    """The strptime format of the day, if day and month could be the other way round."""
    quick_test: Callable[[Expr], Expr] | None = None
    """Builds a cheap condition under which a cell need not be matched against `pattern`. Matching
    costs as much as reading the file.
    """

    is_sure: bool = False
    """Whether `read` gives a value for all that match, and none for a word such as NA."""

    def fits(self, cells: Iterable[str]) -> bool:
        """Whether all the cells match the pattern."""
        return all(map(re.compile(self.pattern).fullmatch, cells))


def cast_to(sql_type: str) -> Callable[[Expr], Expr]:
    """Return a function that builds TRY_CAST(text AS sql_type)."""
    return lambda text: sql.cast(text, sql_type, lenient=True)


_MONTHS = "january february march april may june july august september october november december"
_FIELDS = {
    "%Y": "[12][0-9]{3}",
    "%y": "[0-9]{2}",
    "%m": "(0?[1-9]|1[0-2])",
    "%d": "(0?[1-9]|[12][0-9]|3[01])",
    "%b": f"(?i:{'|'.join(month[:3] for month in _MONTHS.split())})",
    "%B": f"(?i:{'|'.join(_MONTHS.split())})",
}
"""The pattern of each field of a strptime format."""
_ISO_DAY = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_ISO_TIME = r"[ T][0-9]{1,2}:[0-9]{2}(:[0-9]{2}(\.[0-9]%s)?)?"
"""The pattern of a time, with %s for how many digits a fraction of a second has."""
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
"""The formats in which day and month could be mistaken for each other."""


INTEGERS = (
    Spelling("-?(0|[1-9][0-9]{0,17})", cast_to("BIGINT"), is_sure=True),
    Spelling(_INTEGER, cast_to("BIGINT")),
)
"""The spellings of BIGINT: one that cannot overflow, and one that may."""


def _day_pattern(formats: Sequence[str]) -> str:
    """Return the regular expression of a day in any of these strptime formats."""
    patterns = (re.sub("%.", lambda f: _FIELDS[f[0]], day.replace(".", r"\.")) for day in formats)
    return f"({'|'.join(patterns)})"


def _regexp_replace(text: Expr, pattern: str, by: str) -> Expr:
    return sql.call("REGEXP_REPLACE", text, sql.literal(pattern), sql.literal(by))


def _strptime(formats: Sequence[str], text: Expr) -> Expr:
    """Return SQL that parses `text` by the first format that fits, or else gives NULL."""
    return sql.call("TRY_STRPTIME", text, exp.Array(expressions=list(map(sql.literal, formats))))


def _read_date(day_formats: Sequence[str], text: Expr) -> Expr:
    """Return SQL that reads `text` as a DATE in one of these strptime formats."""
    return sql.cast(_strptime(day_formats, text), "DATE")


def _read_timestamp(day_formats: Sequence[str], text: Expr) -> Expr:
    """Return SQL that reads `text` as a TIMESTAMP: a day in one of these formats, and any time."""
    formats = [f"{day} {clock}" for day in day_formats for clock in _CLOCKS] + list(day_formats)
    tidy = _regexp_replace(text.copy(), r"(,? +|T)([0-9]+:[0-9:.]+) ?", r" \2")
    # The commonest two formats are tried first, on the text as it stands.
    return exp.Coalesce(this=_strptime(formats[:2], text), expressions=[_strptime(formats, tidy)])


def _is_iso_day(text: Expr) -> Expr:
    """Return the condition that `text` has the shape of 2024-12-31."""
    return exp.Like(this=text, expression=sql.literal("____-__-__"))


def _read_zoned_timestamp(text: Expr) -> Expr:
    """Return SQL that reads an ISO time with a zone as a TIMESTAMPTZ.

    Where a plain cast fails, the text is tidied: DuckDB wants seconds before a zone, and no space
    before an offset.
    """
    tidy = _regexp_replace(text.copy(), r"([ T][0-9]+:[0-9]+)( ?[-+A-Z])", r"\1:00\2")
    read = cast_to("TIMESTAMPTZ")
    return exp.Coalesce(
        this=read(text), expressions=[read(_regexp_replace(tidy, " ([-+Z])", r"\1"))]
    )


def _day_spellings(day_formats: Sequence[str], order: str | None = None) -> Iterator[Spelling]:
    """Yield two spellings of these formats: days alone, and days with optional times.

    `order` becomes their `Spelling.order`.
    """
    yield Spelling(_day_pattern(day_formats), partial(_read_date, day_formats), order)
    yield Spelling(
        f"{_day_pattern(day_formats)}({_TIME})?", partial(_read_timestamp, day_formats), order
    )


@cache
def date_spellings() -> list[Spelling]:
    """Return all known spellings of dates and timestamps, the narrower of any two first."""
    return [
        Spelling(_ISO_DAY, cast_to("DATE"), quick_test=_is_iso_day),
        Spelling(f"{_ISO_DAY}({_ISO_TIME % '{1,6}0*'})?", cast_to("TIMESTAMP")),
        Spelling(f"{_ISO_DAY}({_ISO_TIME % '+'})?", cast_to("TIMESTAMP_NS")),
        Spelling(f"{_ISO_DAY}{_ISO_TIME % '+'}{_ZONE}", _read_zoned_timestamp),
        *_day_spellings(_YEAR_FIRST),
        *_day_spellings(["%d.%m.%Y"]),
        *_day_spellings(_NAMED),
        *(spelling for day in _EITHER_WAY for spelling in _day_spellings([day], day)),
    ]


@cache
def any_date() -> str:
    """Return the regular expression of a date or timestamp in any known spelling."""
    return "|".join(f"({spelling.pattern})" for spelling in date_spellings())


def fraction_spelling(scan: Scan, cells: Sequence[str]) -> Spelling | None:
    """Return the spelling of sample `cells` that are fractions as programs write them, or None.

    An exact type is chosen only where no number has two spellings, as 1.1 and 1.10 would be. None
    also means that the mark may be a thousands separator.
    """
    assert scan.text is not None
    mark = scan.text.decimal or ("," if scan.semicolons and "," in "".join(cells) else ".")
    fractions = [cell for cell in cells if mark in cell]
    is_doubtful = scan.semicolons and all(
        re.fullmatch(AMBIGUOUS_NUMBER, cell) for cell in fractions
    )
    if not fractions or (is_doubtful and not scan.text.decimal):
        return None
    digits = max(1, *(len(cell.partition(mark)[2]) for cell in fractions))

    def reader(sql_type: str) -> Callable[[Expr], Expr]:
        """Return a function that casts a text with this decimal mark to the type."""
        if mark == ".":
            return cast_to(sql_type)
        return lambda text: cast_to(sql_type)(sql.call("REPLACE", text, *map(sql.literal, ",.")))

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
