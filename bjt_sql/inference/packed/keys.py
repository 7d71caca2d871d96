"""Packing a configuration into integers.

A variable has the same bits in every table of a plan, and two variables that ever meet have
different bits. So nothing is repacked: a combination's key is `a | b`, a marginal's is
`key & mask`, and one statement can do any number of steps whose masks it reads from a table.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from bjt_sql import sql
from bjt_sql.planner.problem import Domain
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr, unquoted

# A word is a BIGINT, without its sign bit.
WORD_BITS = 63
_WORD_MASK = (1 << WORD_BITS) - 1


@dataclass(frozen=True)
class KeyLayout:
    """Which bits of a key hold each variable's code."""

    offsets: Mapping[int, int]
    """The lowest bit of each variable, counted across the words."""
    fields: Mapping[int, int]
    """The mask of each variable's bits."""
    words: int
    """The number of columns that a key takes."""

    @property
    def columns(self) -> list[str]:
        """The names of the key's columns, lowest word first."""
        return self.per_word("key")

    def per_word(self, prefix: str) -> list[str]:
        """Return a column name for each word of a key: `prefix0`, `prefix1` and so on."""
        return [unquoted(f"{prefix}{word}") for word in range(self.words)]

    def mask(self, domain: Iterable[int]) -> int:
        """Return the bits of all these variables."""
        return sum(map(self.fields.__getitem__, domain))

    def locate(self, variable: int) -> tuple[str, int, int]:
        """Return (column, shift, mask): the variable's code is `column >> shift & mask`."""
        offset = self.offsets[variable]
        word, shift = divmod(offset, WORD_BITS)
        return self.columns[min(word, self.words - 1)], shift, self.fields[variable] >> offset

    def join(self, words: Sequence[int]) -> int:
        """Return the key that has these words, lowest first. This is the inverse of `split`."""
        return sum(word << (WORD_BITS * index) for index, word in enumerate(words))

    def split(self, mask: int) -> list[int]:
        """Return the words of a key or a mask, lowest first."""
        return [mask >> (WORD_BITS * word) & _WORD_MASK for word in range(self.words)]

    def masked_columns(self, mask: int, table: str | None = None) -> dict[str, Expr]:
        """Return `key0 & <that word of the mask>` and so on, by the name of the key column."""
        words = zip(self.columns, self.split(mask), strict=True)
        return {name: sql.bit_and(sql.column(name, table), word) for name, word in words}


def lay_out(
    domains: Iterable[Domain],
    sequence: Sequence[int],
    code_counts: Sequence[int],
    previous: Mapping[int, int],
) -> KeyLayout:
    """Return a layout in which variables that share one of the domains have different bits.

    `sequence` is the deletion sequence, and `code_counts` has each variable's number of codes.
    Variables keep their `previous` offsets if they can, since messages are reused only then, unless
    a fresh layout takes fewer words.
    """
    meets: dict[int, set[int]] = {}
    for domain in set(domains):
        for variable in domain:
            meets.setdefault(variable, set()).update(domain)
    # In this order, the variables that one must avoid all meet each other, so few bits are wasted.
    order = [variable for variable in reversed(sequence) if variable in meets]
    layout = _first_fit(order, meets, code_counts, previous)
    if previous and layout.words > 1:
        fresh = _first_fit(order, meets, code_counts, {})
        return fresh if fresh.words < layout.words else layout
    return layout


def _first_fit(
    order: list[int],
    meets: dict[int, set[int]],
    code_counts: Sequence[int],
    previous: Mapping[int, int],
) -> KeyLayout:
    """Give each variable its previous offset if that is free, and the others the lowest free one.

    Variables take their turns in `order`. Bits are free if no variable that it `meets` has them.
    """
    offsets: dict[int, int] = {}
    fields: dict[int, int] = {}

    def assign(variable: int, candidates: Iterable[int]) -> None:
        """Give the variable the first offset, if any, where its bits are free and in one word."""
        needed = (max(code_counts[variable], 1) - 1).bit_length()
        width = max(needed, SETTINGS.least_bits_per_variable)
        taken = 0
        for other in meets[variable]:
            taken |= fields.get(other, 0)
        for offset in candidates:
            field = ((1 << width) - 1) << offset
            if not field & taken and offset % WORD_BITS + width <= WORD_BITS:
                offsets[variable], fields[variable] = offset, field
                return

    for variable in order:
        if variable in previous:
            assign(variable, [previous[variable]])
    for variable in order:
        if variable not in offsets:
            assign(variable, range(WORD_BITS * (len(meets[variable]) + 1)))
    bits = max((field.bit_length() for field in fields.values()), default=0)
    return KeyLayout(offsets, fields, max(math.ceil(bits / WORD_BITS), 1))
