"""States are labels. Here are the rules for which state a value names, and for their order.

`states_sql.py` has the same rules for cells that stay in the database.
"""

import datetime
import math
import numbers
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cached_property
from typing import TypeVar

import numpy as np

from bjt_sql.model import types
from bjt_sql.model.intervals import Interval, read_intervals
from bjt_sql.model.other_spellings import other_spellings

PADDED = r"(-?[0-9]+)[.]00?|([0-9-]{10})[ T]00:00(:00([.]0+)?)?"
CAPITALISED = ("True", "TRUE", "False", "FALSE")
NUMBER = "^ *[+-]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][+-]?[0-9]{1,3})? *$"
# pandas writes 1.0 for 1 in a column that has blanks. But 1,000 may be a thousand.
WHOLE_NUMBER = "^(-?[0-9]+)([.]0+|,00?)$"
NOT_OBSERVED = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-", ".", "*", "\\n")
PADDING = " \t\r\n"
_K = TypeVar("_K")
# No other text is cast, since PostgreSQL would fail on a day that its month lacks.
ZONED_MOMENT = (
    "^([12][0-9]{3}-((0[1-9]|1[0-2])-(0[1-9]|1[0-9]|2[0-8])|(0[13-9]|1[0-2])-(29|30)"
    "|(0[13578]|1[02])-31)|(19|20)([02468][48]|[2468]0|[13579][26])-02-29|2000-02-29)"
    "[ T]([01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9]([.][0-9]{1,6})?"
    "(Z|[+-](0[0-9]|1[0-4])(:?[0-5][0-9])?)$"
)


def label_of(value: object) -> str:
    """The text of a value. Equal numbers have one text, whatever their types."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, numbers.Integral):
        return str(int(value))
    if isinstance(value, Decimal) and value.is_finite():
        if value == value.to_integral_value():
            return str(int(value))
        exact = f"{value:f}".rstrip("0")
        return repr(float(value)) if Decimal(repr(float(value))) == value else exact
    if isinstance(value, float | np.floating) and math.isfinite(value):
        return label_of(Decimal(str(value)))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def value_of_text(text: str, kind: str) -> object:
    """From a database's text for a cell of this type."""
    if kind.startswith("TIMESTAMP"):
        return text.removesuffix(" 00:00:00")
    return number if types.is_number(kind) and (number := as_number(text)) is not None else text


class Matcher:
    """A value names the state that has its label, or else the only one that is spelt like it.

    Any other number names the interval that holds it.
    """

    def __init__(
        self, labels: Collection[str], kind: str, intervals: Sequence[Interval] = ()
    ) -> None:
        self.labels, self.kind, self._given = labels, kind, intervals

    def match(self, value: object) -> str | None:
        if (label := label_of(value)) in self.labels:
            return label
        number = as_number(label)
        if number is not None and not isinstance(value, str):
            return self._of_number(number)
        found = self.by_spelling.get(loose(label))
        if found is None and label.strip(PADDING) in self.twins:
            return label.strip(PADDING)
        if found is None and isinstance(value, datetime.datetime | datetime.time):
            return next((one for one in self.labels if _is_moment(one, value)), None)
        if found is None and re.fullmatch(ZONED_MOMENT, label):
            return self.by_instant.get(datetime.datetime.fromisoformat(label))
        if found is None and number is not None and self.is_numeric:
            return self._of_number(number)
        return found

    def _of_number(self, number: Decimal) -> str | None:
        holders = (label for label, one in self.intervals.items() if float(number) in one)
        return self.by_number.get(number) or next(holders, None)

    @cached_property
    def intervals(self) -> dict[str, Interval]:
        found = self._given or read_intervals(list(self.labels))
        return dict(zip(self.labels, found, strict=False))

    @cached_property
    def is_numeric(self) -> bool:
        """Whether text that spells a number is matched by its value."""
        return types.is_number(self.kind) or bool(self.intervals)

    @cached_property
    def by_spelling(self) -> dict[str, str]:
        keys = {label: loose(label) for label in self.labels}
        others = _unique((o, s) for s, key in keys.items() for o in other_spellings(key, self.kind))
        taken = set(keys.values())
        return {o: s for o, s in others.items() if o not in taken} | _unique(
            (key, label) for label, key in keys.items()
        )

    @cached_property
    def twins(self) -> list[str]:
        """The labels that are spelt like another."""
        return [label for label in self.labels if loose(label) not in self.by_spelling]

    @cached_property
    def by_instant(self) -> dict[datetime.datetime, str]:
        """The moments that have a time zone."""
        zoned = (label for label in self.labels if re.fullmatch(ZONED_MOMENT, label))
        return _unique((datetime.datetime.fromisoformat(label), label) for label in zoned)

    @cached_property
    def by_number(self) -> dict[Decimal, str]:
        """Between 7 and 007, the usual spelling wins."""
        words = self.by_spelling if self.kind == "BOOLEAN" else {s: s for s in self.labels}
        pairs = [(n, s) for word, s in words.items() if (n := as_number(word)) is not None]
        return _unique(pairs) | {number: s for number, s in pairs if label_of(number) == s}


def loose(text: str) -> str:
    """Equal for texts that are spelt alike. İ becomes a plain i, as databases have it."""
    return re.sub(WHOLE_NUMBER, r"\1", fold(text).replace("i\u0307", "i"))


def _is_moment(label: str, value: datetime.datetime | datetime.time) -> bool:
    """By value, since time zones and fractions of a second have many spellings."""
    with suppress(ValueError):
        return type(value).fromisoformat(label) == value
    return False


def _unique(pairs: Iterable[tuple[_K, str]]) -> dict[_K, str]:
    """The keys that belong to one text only."""
    found: dict[_K, str | None] = {}
    for key, text in pairs:
        found[key] = text if found.get(key, text) == text else None
    return {key: text for key, text in found.items() if text is not None}


def shortened(text: str) -> str:
    """Without what programs add to a whole number, a day or a truth value when they write it."""
    if found := re.fullmatch(PADDED, text):
        return found[1] or found[2]
    return text.lower() if text in CAPITALISED else text


def fold(text: str) -> str:
    """The text without its letter case, padding and Unicode form."""
    return unicodedata.normalize("NFKC", text).strip().casefold()


def _unique_folds(names: Iterable[str]) -> dict[str, str]:
    return _unique((fold(name), name) for name in names)


def variables_named(columns: Collection[str], variables: Collection[str]) -> dict[str, str]:
    """The variable of each column that has its name, or that alone differs only by case or form."""
    near = _unique_folds(variables)
    found = {column: near[key] for key, column in _unique_folds(columns).items() if key in near}
    return found | {column: column for column in columns if column in variables}


def is_surely_blank(text: str) -> bool:
    """Where no states are known, "none" and "-" are as likely to be states."""
    return loose(text) in NOT_OBSERVED and loose(text) not in ("none", "-")


def as_number(label: str) -> Decimal | None:
    return Decimal(label) if re.fullmatch(NUMBER, label) else None


def sorted_labels(labels: Iterable[str], *, as_numbers: bool) -> list[str]:
    """The order of states that are not declared: by value if all are numbers, or else as text."""

    def value(label: str) -> tuple[bool, Decimal]:
        return (True, Decimal()) if (number := Decimal(label)).is_nan() else (False, number)

    return sorted(sorted(labels), key=value if as_numbers else str)
