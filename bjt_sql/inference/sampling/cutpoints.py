"""Making a choice by a hash join: the cutpoint method.

The rows of a group divide the integers below 2^52 among them, and a draw takes the row that holds
its random number. Those integers are also cut into equal buckets, at least one for each row, and
a row is listed in each bucket that it touches. So a draw meets under two rows on average:

    JOIN cuts ON <the same group> AND bucket = random >> shift AND low <= random AND random < high
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.engines.base import TempTable, TempTables
from bjt_sql.engines.dialects import RANDOM_BITS
from bjt_sql.inference.sampling.choices import Choice
from bjt_sql.sql import Expr, unquoted

_LOW, _HIGH, _BUCKET, _SHIFT = map(unquoted, ["low", "high", "bucket", "shift"])
_WIDTH, _WHOLE, _COUNT = map(unquoted, ["width", "whole", "members"])
_ALL = 1 << RANDOM_BITS
# While the table stays this small, spare buckets pay: then most draws meet just one row.
_CACHED_ROWS, _MOST_SPARE_BITS = 1 << 13, 6
# Past this many buckets for each row, each group has as many as it needs, and one more join.
MOST_BUCKETS_PER_ROW = 4


@dataclass(frozen=True)
class Cutpoints:
    choice: Choice
    cuts: TempTable
    shift: int | None
    """The bits within a bucket. None where the groups differ in that."""

    @classmethod
    def of(
        cls, temp_tables: TempTables, choice: Choice, reached: exp.Query | None = None
    ) -> "Cutpoints":
        bits = min(math.ceil(math.log2(max(choice.widest, 1))), RANDOM_BITS)
        spare = int(math.log2(max(_CACHED_ROWS / choice.groups / 2.0**bits, 1)))
        is_even = choice.groups * 2.0**bits <= MOST_BUCKETS_PER_ROW * max(choice.rows, _CACHED_ROWS)
        shift = RANDOM_BITS - bits - min(spare, _MOST_SPARE_BITS) if is_even else None
        return cls(choice, temp_tables.create(_cuts(choice, choice.shares(reached), shift)), shift)

    def joins(self, alias: str, known: Mapping[str, Expr], random: Expr) -> list[exp.Join]:
        """Those that give each draw, with its `known` cells, one row under the alias."""

        def alike(table: str) -> list[Expr]:
            return [sql.same_key(known[k].copy(), sql.column(k, table)) for k in self.choice.given]

        joins, shift = [], sql.literal(self.shift)
        if self.shift is None:
            first = [sql.equal(sql.column(_LOW), 0), sql.equal(sql.column(_BUCKET), 0)]
            shifts = sql.select([*self.choice.given, _SHIFT], self.cuts.reference(), where=first)
            group = f"{alias}_group"
            joins.append(sql.join(sql.aliased(shifts, group), alike(group), "LEFT"))
            shift = sql.column(_SHIFT, group)
        on = [
            *alike(alias),
            sql.equal(sql.shift_right(random.copy(), shift), sql.column(_BUCKET, alias)),
            sql.at_most(sql.column(_LOW, alias), random.copy()),
            sql.less(random.copy(), sql.column(_HIGH, alias)),
        ]
        # Every draw has a match. An outer join keeps the database from reordering them.
        return [*joins, sql.join(sql.aliased(self.cuts.reference(), alias), on, "LEFT")]


def _cuts(choice: Choice, shares: exp.Select, shift: int | None) -> exp.Select:
    keys = [*choice.given, *choice.new]
    # Whole numbers add up alike in any order, so that the rows leave no gaps.
    width = sql.cast(exp.Floor(this=sql.multiply(sql.column(VALUE), float(_ALL))), "BIGINT")
    widths = sql.select(sql.columns(keys) | {_WIDTH: width}, shares)

    high, whole = (
        sql.over(exp.Sum(this=sql.column(_WIDTH)), choice.given, order)
        for order in (choice.new, ())
    )
    # By rows, since a collation may take two of them for equal.
    high.set("spec", exp.WindowSpec(kind="ROWS", start="UNBOUNDED", start_side="PRECEDING"))
    sums = {_HIGH: sql.cast(high, "BIGINT"), _WHOLE: sql.cast(whole, "BIGINT")}
    if shift is None:
        sums[_COUNT] = sql.over(sql.count(), choice.given)
    running = sql.select(
        sql.columns([*keys, _WIDTH]) | sums, widths, where=[sql.less(0, sql.column(_WIDTH))]
    )
    # The last row takes what rounding has left over.
    is_inner = sql.less(sql.column(_HIGH), sql.call("LEAST", sql.column(_WHOLE), _ALL))
    bits = exp.Ceil(this=sql.call("LOG2", sql.cast(sql.column(_COUNT), "DOUBLE")))
    ends = {
        _LOW: sql.subtract(sql.column(_HIGH), sql.column(_WIDTH)),
        _HIGH: sql.when(is_inner, sql.column(_HIGH), _ALL),
        _SHIFT: sql.cast(sql.subtract(RANDOM_BITS, bits) if shift is None else shift, "INTEGER"),
    }
    first, last = sql.column(_LOW), sql.subtract(sql.column(_HIGH), 1)
    buckets = sql.series(*(sql.shift_right(end, sql.column(_SHIFT)) for end in (first, last)))
    return sql.select(
        sql.columns([*keys, *ends]) | {_BUCKET: buckets},
        sql.select(sql.columns(keys) | ends, running),
        where=[sql.less(sql.column(_LOW), sql.column(_HIGH))],
    )
