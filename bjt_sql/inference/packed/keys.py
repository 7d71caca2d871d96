"""Packing a configuration into integers.

A variable has the same bits in every table of a plan, and two variables that ever meet have
different bits. So nothing is repacked: a combination's key is `a | b`, a marginal's is
`key & mask`, and one statement can do any number of steps whose masks it reads from a table.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from bjt_sql import sql
from bjt_sql.planner.problem import Domain
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr, unquoted

WORD_BITS = 63
_WORD = (1 << WORD_BITS) - 1


@dataclass(frozen=True)
class KeyLayout:
    offsets: Mapping[int, int]
    """The lowest bit of each variable, counted across the words."""
    fields: Mapping[int, int]
    """The bits of each variable."""
    words: int

    @property
    def columns(self) -> list[str]:
        return [unquoted(f"key{word}") for word in range(self.words)]

    def mask(self, domain: Iterable[int]) -> int:
        return sum(map(self.fields.__getitem__, domain))

    def place(self, variable: int) -> tuple[str, int, int]:
        """Its code is `column >> shift & mask`."""
        word, shift = divmod(offset := self.offsets[variable], WORD_BITS)
        return self.columns[min(word, self.words - 1)], shift, self.fields[variable] >> offset

    def join(self, words: Sequence[int]) -> int:
        return sum(word << (WORD_BITS * index) for index, word in enumerate(words))

    def split(self, mask: int) -> list[int]:
        return [mask >> (WORD_BITS * word) & _WORD for word in range(self.words)]

    def masked_columns(self, mask: int, table: str | None = None) -> dict[str, Expr]:
        """Return `key0 & <that word of the mask>` and so on, by the name of the key column."""
        words = zip(self.columns, self.split(mask), strict=True)
        return {name: sql.bit_and(sql.column(name, table), word) for name, word in words}


def lay_out(
    domains: Iterable[Domain],
    sequence: Sequence[int],
    codes: Sequence[int],
    previous: Mapping[int, int],
) -> KeyLayout:
    """Give each variable of the domains the bits for its number of codes.

    Variables keep their previous offsets if they can, since messages are reused only then.
    """
    meets: dict[int, set[int]] = {}
    for domain in set(domains):
        for variable in domain:
            meets.setdefault(variable, set()).update(domain)
    # In this order, the variables that one must avoid all meet each other, so few bits are wasted.
    order = [variable for variable in reversed(sequence) if variable in meets]
    layout = _place(order, meets, codes, previous)
    if previous and layout.words > 1:
        return min(layout, _place(order, meets, codes, {}), key=lambda one: one.words)
    return layout


def _place(
    order: list[int], meets: dict[int, set[int]], codes: Sequence[int], previous: Mapping[int, int]
) -> KeyLayout:
    offsets: dict[int, int] = {}
    fields: dict[int, int] = {}

    def place(variable: int, choices: Iterable[int]) -> None:
        needed = (max(codes[variable], 1) - 1).bit_length()
        width, taken = max(needed, SETTINGS.least_bits_per_variable), 0
        for other in meets[variable]:
            taken |= fields.get(other, 0)
        for offset in choices:
            field = ((1 << width) - 1) << offset
            if not field & taken and offset % WORD_BITS + width <= WORD_BITS:
                offsets[variable], fields[variable] = offset, field
                return

    for variable in order:
        if variable in previous:
            place(variable, [previous[variable]])
    for variable in order:
        if variable not in offsets:
            place(variable, range(WORD_BITS * (len(meets[variable]) + 1)))
    bits = max((field.bit_length() for field in fields.values()), default=0)
    return KeyLayout(offsets, fields, max(-(-bits // WORD_BITS), 1))
