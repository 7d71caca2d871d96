"""Which state a value names, and how states are sorted. A state is identified by its label.

`states_sql.py` has the same rules for values that stay in the database.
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

# An integer with a needless ".0" or ".00", or a date with a needless midnight.
LONG_FORM = r"(-?[0-9]+)[.]00?|([0-9-]{10})[ T]00:00(:00([.]0+)?)?"
CAPITALISED = ("True", "TRUE", "False", "FALSE")
NUMBER = "^ *[+-]?([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][+-]?[0-9]{1,3})? *$"
# pandas writes 1.0 for 1 in a column that has blanks. But 1,000 may be a thousand.
WHOLE_NUMBER = "^(-?[0-9]+)([.]0+|,00?)$"
# Texts that mean a missing value, as `spelling_key` gives them, unless a state is spelt so.
NOT_OBSERVED = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-", ".", "*", "\\n")
# Among numbers, dates or times, these texts are blanks, and lie in no range.
NO_POINT = (*NOT_OBSERVED, "nat", "(null)")
PADDING = " \t\r\n"
_K = TypeVar("_K")
# A valid timestamp with a time zone. The pattern knows the lengths of the months, since SQL casts
# the text that it matches, and PostgreSQL would fail on a day that its month lacks.
ZONED_TIMESTAMP = (
    "^([12][0-9]{3}-((0[1-9]|1[0-2])-(0[1-9]|1[0-9]|2[0-8])|(0[13-9]|1[0-2])-(29|30)"
    "|(0[13578]|1[02])-31)|(19|20)([02468][48]|[2468]0|[13579][26])-02-29|2000-02-29)"
    "[ T]([01][0-9]|2[0-3]):[0-5][0-9]:[0-5][0-9]([.][0-9]{1,6})?"
    "(Z|[+-](0[0-9]|1[0-4])(:?[0-5][0-9])?)$"
)


def label_of(value: object) -> str:
    """Return the label for a Python value: "true" for True, and the date alone for a midnight.

    Equal numbers have one label whatever their types, so 2, 2.0 and Decimal("2.00") all give "2".
    """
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


def value_of_text(text: str, sql_type: str) -> object:
    """Turn a database's text for a value of this type into what `label_of` or a `Matcher` takes.

    A number becomes a Decimal. Anything else stays text, and a timestamp loses its midnight.
    """
    if sql_type.startswith("TIMESTAMP"):
        return text.removesuffix(" 00:00:00")
    number = as_number(text) if types.is_number(sql_type) else None
    return text if number is None else number


class Matcher:
    """Finds which of a variable's states a value names.

    That is the state with the value's own label, or else the only one that is spelt like it, as
    "Yes" is like " yes". A number names the state that equals it, or else the interval that holds
    it.
    """

    def __init__(
        self, labels: Collection[str], sql_type: str, intervals: Sequence[Interval] = ()
    ) -> None:
        """Take the states' labels and type, and any intervals that the labels do not spell."""
        self.labels, self.sql_type, self._given_intervals = labels, sql_type, intervals

    def match(self, value: object) -> str | None:
        """Return the label of the state that the value names, or None if it names none."""
        if (label := label_of(value)) in self.labels:
            return label
        number = as_number(label)
        if number is not None and not isinstance(value, str):
            return self._match_number(number)
        if (found := self.by_spelling.get(spelling_key(label))) is not None:
            return found
        if label.strip(PADDING) in self.ambiguous_labels:
            return label.strip(PADDING)
        if isinstance(value, datetime.datetime | datetime.time):
            return next((one for one in self.labels if _spells_time(one, value)), None)
        if re.fullmatch(ZONED_TIMESTAMP, label):
            return self.by_instant.get(datetime.datetime.fromisoformat(label))
        return self._match_number(number) if number is not None and self.is_numeric else None

    def _match_number(self, number: Decimal) -> str | None:
        """Return the label that equals the number, or else that of the interval which holds it."""
        holders = (label for label, one in self.intervals.items() if float(number) in one)
        return self.by_number.get(number) or next(holders, None)

    @cached_property
    def intervals(self) -> dict[str, Interval]:
        """The interval of each label. It is empty if the states are not intervals."""
        found = self._given_intervals or read_intervals(list(self.labels))
        return dict(zip(self.labels, found, strict=False))

    @cached_property
    def is_numeric(self) -> bool:
        """Whether text that spells a number is matched by its value."""
        return types.is_number(self.sql_type) or bool(self.intervals)

    @cached_property
    def by_spelling(self) -> dict[str, str]:
        """The label for each `spelling_key` spelling that names exactly one state.

        A label's own spelling comes before the `other_spellings` of another.
        """
        own = [(spelling_key(label), label) for label in self.labels]
        taken = {key for key, _ in own}
        others = [(text, one) for key, one in own for text in other_spellings(key, self.sql_type)]
        return _unambiguous(pair for pair in others if pair[0] not in taken) | _unambiguous(own)

    @cached_property
    def ambiguous_labels(self) -> list[str]:
        """The labels that are spelt like another, as "a" and "A" are. They must match exactly."""
        return [label for label in self.labels if spelling_key(label) not in self.by_spelling]

    @cached_property
    def by_instant(self) -> dict[datetime.datetime, str]:
        """The labels that are timestamps with a time zone, by the instant that they stand for."""
        zoned = (label for label in self.labels if re.fullmatch(ZONED_TIMESTAMP, label))
        return _unambiguous((datetime.datetime.fromisoformat(label), label) for label in zoned)

    @cached_property
    def by_number(self) -> dict[Decimal, str]:
        """The label for each number that names a state. Between "7" and "007", "7" wins."""
        words = self.by_spelling if self.sql_type == "BOOLEAN" else {s: s for s in self.labels}
        pairs = [(n, s) for word, s in words.items() if (n := as_number(word)) is not None]
        return _unambiguous(pairs) | {number: s for number, s in pairs if label_of(number) == s}


def spelling_key(text: str) -> str:
    """Return a key that is equal for texts that are spelt alike, such as " Yes" and "yes".

    It is `fold`, but "1.0" also becomes "1", and İ becomes a plain i, as databases have it.
    """
    return re.sub(WHOLE_NUMBER, r"\1", fold(text).replace("i\u0307", "i"))


def _spells_time(label: str, value: datetime.datetime | datetime.time) -> bool:
    """Whether a label is this time. Values are compared, as zones and fractions vary in text."""
    with suppress(ValueError):
        return type(value).fromisoformat(label) == value
    return False


def _unambiguous(pairs: Iterable[tuple[_K, str]]) -> dict[_K, str]:
    """Return the pairs as a dict, without any key that is paired with two different texts."""
    found: dict[_K, str | None] = {}
    for key, text in pairs:
        found[key] = text if found.get(key, text) == text else None
    return {key: text for key, text in found.items() if text is not None}


def shortened(text: str) -> str:
    """Return text without what programs add when they write an integer, a date or a truth value.

    So "3.0" gives "3", "2024-05-01 00:00:00" gives "2024-05-01", and "True" gives "true".
    """
    if found := re.fullmatch(LONG_FORM, text):
        return found[1] or found[2]
    return text.lower() if text in CAPITALISED else text


def fold(text: str) -> str:
    """Return text in lower case and one Unicode form, without surrounding white space."""
    return unicodedata.normalize("NFKC", text).strip().casefold()


def _by_folded_name(names: Iterable[str]) -> dict[str, str]:
    """Map each name, trimmed and in lower case, to itself. Names that then collide are left out."""
    return _unambiguous((fold(name), name) for name in names)


def variables_named(columns: Collection[str], variables: Collection[str]) -> dict[str, str]:
    """Map each column that is named after a variable to that variable's name.

    The names are equal, or are equal under `fold` and shared with no other column or variable.
    """
    near = _by_folded_name(variables)
    found = {column: near[key] for key, column in _by_folded_name(columns).items() if key in near}
    return found | {column: column for column in columns if column in variables}


def is_surely_blank(text: str) -> bool:
    """Whether text means a missing value, even where the states are not known.

    "none" and "-" do not count, since they are as likely to be states.
    """
    return spelling_key(text) in NOT_OBSERVED and spelling_key(text) not in ("none", "-")


def is_missing(value: object) -> bool:
    """Whether a Python value is None, a NaN, or the NA or NaT of pandas and NumPy. No text is."""
    is_scalar = not isinstance(value, Iterable)
    return is_scalar and str(value) in ("None", "nan", "NaN", "<NA>", "NaT")


def as_number(label: str) -> Decimal | None:
    """Return the number that a label spells in digits, or None if it spells none."""
    return Decimal(label) if re.fullmatch(NUMBER, label) else None


def sorted_labels(labels: Iterable[str], *, as_numbers: bool) -> list[str]:
    """Sort the labels of undeclared states: as text, or with `as_numbers` by value, NaN last."""

    def value(label: str) -> tuple[bool, Decimal]:
        number = Decimal(label)
        return (True, Decimal()) if number.is_nan() else (False, number)

    return sorted(sorted(labels), key=value if as_numbers else str)
