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

# A band spans this many binary exponents. Once two values are divided by the middles of their
# bands, their product has all its digits.
BAND_BITS = 940


@dataclass(frozen=True)
class Bands:
    """How one operand is cut into bands, and where in the key a row's band number lies."""

    key: str
    """The column of the key that holds the band number."""
    offset: int
    width: int
    """The number takes `width` bits from `offset` in that column. With one band it takes none."""
    mask: int
    """The same bits, counted across the words of the key."""
    low: int
    """The exponent at which the first band begins."""

    @property
    def _middle(self) -> int:
        """The exponent in the middle of the first band."""
        return self.low + BAND_BITS // 2

    def cut(self, operand: PackedRows, layout: KeyLayout) -> PackedRows:
        """Turn an operand in extended range into plain doubles, with each row's band in its key.

        Each value is divided by two to the exponent in the middle of its band.
        """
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
        """Return the expression for the power of two by which `cut` divided a row's value."""
        band = sql.bit_and(sql.shift_right(sql.column(self.key), self.offset), 2**self.width - 1)
        return sql.add(sql.multiply(band, BAND_BITS), self._middle)


def bands_for(layout: KeyLayout, scope: int, operands: Sequence[Magnitudes]) -> list[Bands] | None:
    """Return each operand's bands, or None if the key has no room beside the bits of `scope`."""
    used = [word.bit_length() for word in layout.split(scope)]
    bands = []
    for magnitudes in operands:
        low = math.floor(magnitudes.low) - 2
        word = used.index(min(used))
        width = int((magnitudes.high + 2 - low) // BAND_BITS).bit_length()
        mask = (2**width - 1) << (WORD_BITS * word + used[word])
        bands.append(Bands(layout.columns[word], used[word], width, mask, low))
        used[word] += width
    return bands if max(used) <= WORD_BITS else None


def sum_over_bands(
    rows: exp.Select, bands: Sequence[Bands], layout: KeyLayout, kept: int, extended: Arithmetic
) -> exp.Select:
    """Add up a step's results over the bands, to one row in extended range for each configuration.

    `rows` has plain doubles, with band numbers in its keys. `kept` is the mask of the result.
    """
    columns = layout.masked_columns(kept)
    exponent = sql.balanced(sql.add, [operand.exponent() for operand in bands])
    rows = sql.select(columns | extended.converted(sql.column(VALUE), exponent), rows)
    if not any(operand.width for operand in bands):
        return rows
    return extended.finish(combination([Operand(rows, layout.columns)]), group=True)
