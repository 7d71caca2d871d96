"""Ranges and lists of states, from the words of -e and --in."""

import re
from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import Any

from bjt_sql.errors import InputError
from bjt_sql.model.points import COMPARISONS

# One field of a line of CSV, quoted or not, and the comma after it if there is one.
_FIELD = re.compile(r'(?: *"((?:[^"]|"")*)" *|((?! *")[^,]*))(,|\Z)')


def add_bounds(
    evidence: dict[str, Any], words: Sequence[str], variable_names: Callable[[], Collection[str]]
) -> list[str]:
    """Add each word such as VAR>=BOUND to its variable's range, and return the other words.

    `variable_names` may read tables, so it is called only for a word that could be a bound.
    """
    others, names = [], cache(variable_names)
    for word in words:
        if (bound := _split_bound(word, names)) is None:
            others.append(word)
            continue
        name, sign, value = bound
        bounds = evidence.setdefault(name, {})
        if not isinstance(bounds, dict) or not bounds.keys() <= COMPARISONS.keys():
            raise InputError(f"{name!r} has a range and other evidence too; give one of them")
        if bounds.setdefault(sign, value) != value:
            raise InputError(f"{name!r} is both {sign} {bounds[sign]} and {sign} {value}; give one")
    return others


def _split_bound(word: str, names: Callable[[], Collection[str]]) -> tuple[str, str, str] | None:
    """Return the variable, the sign and the bound in a word, or None if it is VAR=STATE.

    It is that if the text before its first = has no < or >, or is the name of a variable.
    """
    name, equals, _ = word.partition("=")
    if not re.search("[<>]", name) or (equals and name in names()):
        return None
    splits = [
        (variable, sign[0], word[sign.end() :].strip())
        for sign in re.finditer("[<>]=?", word)
        for variable in (word[: sign.start()].strip(), word[: sign.start()])
    ]
    return next((split for split in reversed(splits) if split[0] in names()), splits[0])


def add_lists(evidence: dict[str, Any], words: Sequence[str]) -> None:
    """Add the states of each word VAR=A,B to its variable's list."""
    for word in words:
        name, equals, line = word.partition("=")
        if not equals:
            raise InputError(f"--in {word} has no states; write it as VAR=A,B")
        states = evidence.setdefault(name, [])
        if not isinstance(states, list):
            raise InputError(f"{name!r} has a list and other evidence too; give one of them")
        states += _fields(line, word)


def _fields(line: str, word: str) -> list[str | None]:
    """Return the fields of a line of CSV, with None for an empty one that is not in quotes."""
    fields: list[str | None] = []
    position = 0
    while found := _FIELD.match(line, position):
        quoted, bare, comma = found.groups()
        fields.append(bare or None if quoted is None else quoted.replace('""', '"'))
        if not comma:
            return fields
        position = found.end()
    raise InputError(f'--in {word} has a stray quote; write a state as "a, b" or "5 ""inch"""')
