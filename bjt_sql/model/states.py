"""States are labels. This says which label a number, a truth value or a date stands for."""

import datetime
import math
import numbers
import unicodedata
from collections.abc import Collection, Iterable
from decimal import Decimal, InvalidOperation

import numpy as np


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


def matching_label(value: object, labels: Collection[str]) -> str | None:
    """The one label that a value names, or None.

    Text must match exactly. A number also matches another spelling of itself, and a truth value
    any case of its word, provided that only one label does.
    """
    label = label_of(value)
    if label in labels:
        return label
    if isinstance(value, bool | np.bool_):
        found = [other for other in labels if other.lower() == label]
    elif isinstance(value, numbers.Number) and (number := as_number(label)) is not None:
        found = [other for other in labels if as_number(other) == number]
    else:
        return None
    return found[0] if len(found) == 1 else None


def fold(text: str) -> str:
    """The text without its letter case, padding and Unicode form."""
    return unicodedata.normalize("NFKC", text).strip().casefold()


def unique_folds(names: Iterable[str]) -> dict[str, str]:
    """Each name by its fold, unless another has the same."""
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault(fold(name), []).append(name)
    return {folded: alike[0] for folded, alike in found.items() if len(alike) == 1}


def as_number(label: str) -> Decimal | None:
    try:
        number = Decimal(label)
    except InvalidOperation:
        return None
    return number if number.is_finite() and "_" not in label else None


def sorted_labels(labels: Iterable[str]) -> list[str]:
    """By value if all are numbers, so that 10 follows 9; otherwise as text."""
    ordered = sorted(labels)
    values = {}
    for label in ordered:
        if (number := as_number(label)) is None:
            return ordered
        values[label] = number
    return sorted(ordered, key=values.__getitem__)
