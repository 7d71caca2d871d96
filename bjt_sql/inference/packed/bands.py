"""A large step whose operands range more widely than a double, at nearly the speed of one.

Each operand is cut into a few bands of magnitude, within which values are plain doubles. The band
is one more variable, in spare bits of the key, so the step is joined, pivoted and grouped as any
other. Only its results, and not its far more products, are added up in extended range.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import EXPONENT, VALUE, Arithmetic
from bjt_sql.algebra.combination import Operand, combination
from bjt_sql.inference.packed.compiler import PackedRows
from bjt_sql.inference.packed.keys import WORD_BITS, KeyLayout
from bjt_sql.inference.packed.scaling import Magnitudes
from bjt_sql.sql import Expr

# The product of two values from the middle of such bands has all its digits.
BAND_BITS = 940


@dataclass(frozen=True)
class Bands:
    """Those of one operand."""

    key: str
    offset: int
    width: int
    """Where in that column of the key a band's number lies."""
    mask: int
    low: int
    """The exponent at which the first begins."""

    @property
    def _middle(self) -> int:
        return self.low + BAND_BITS // 2

    def cut(self, operand: PackedRows, layout: KeyLayout) -> PackedRows:
        """From rows in extended range."""
        band = exp.Floor(this=sql.divide(sql.subtract(sql.column(EXPONENT), self.low), BAND_BITS))
        power = sql.subtract(sql.column(EXPONENT), self._middle)
        columns = sql.columns(layout.columns)
        if self.width:
            power = sql.subtract(power, sql.multiply(band.copy(), BAND_BITS))
            number = sql.shift_left(sql.cast(band, "BIGINT"), self.offset)
            columns[self.key] = sql.bit_or(sql.column(self.key), number)
        columns[VALUE] = sql.multiply(sql.column(VALUE), sql.call("POWER", 2.0, power))
        return PackedRows(operand.mask | self.mask, sql.select(columns, operand.rows))

    def exponent(self) -> Expr:
        """What a row with this key is short of."""
        band = sql.bit_and(sql.shift_right(sql.column(self.key), self.offset), 2**self.width - 1)
        return sql.add(sql.multiply(band, BAND_BITS), self._middle)


def bands_for(layout: KeyLayout, scope: int, operands: Sequence[Magnitudes]) -> list[Bands] | None:
    """None if the key has no room for them beside the bits of `scope`."""
    used = [word.bit_length() for word in layout.split(scope)]
    found = []
    for one in operands:
        low, word = math.floor(one.low) - 2, used.index(min(used))
        width = int((one.high + 2 - low) // BAND_BITS).bit_length()
        mask = (2**width - 1) << (WORD_BITS * word + used[word])
        found.append(Bands(layout.columns[word], used[word], width, mask, low))
        used[word] += width
    return found if max(used) <= WORD_BITS else None


def merged(
    rows: exp.Select, bands: Sequence[Bands], layout: KeyLayout, kept: int, extended: Arithmetic
) -> exp.Select:
    """A step's results by band, as one row in extended range for each configuration."""
    columns = layout.masked_columns(kept)
    exponent = sql.balanced(sql.add, [one.exponent() for one in bands])
    rows = sql.select(columns | extended.converted(sql.column(VALUE), exponent), rows)
    if not any(one.width for one in bands):
        return rows
    return extended.finish(combination([Operand(rows, layout.columns)]), group=True)
