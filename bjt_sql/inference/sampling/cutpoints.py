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
_WIDTH, _GROUP_WIDTH, _COUNT = map(unquoted, ["width", "whole", "members"])
# A random number is an integer below this.
_RANGE = 1 << RANDOM_BITS
# While the table stays within this many rows, spare buckets pay: most draws then meet one row.
_CACHED_ROWS = 1 << 13
# Spare buckets multiply a group's buckets by at most two to this power.
_MOST_SPARE_BITS = 6
# Past this many buckets for each row, each group has as many as it needs, and one more join.
MOST_BUCKETS_PER_ROW = 4


@dataclass(frozen=True)
class Cutpoints:
    """A choice, stored as a table in which a draw finds its row by its random number."""

    choice: Choice
    cuts: TempTable
    """The choice's rows, each with its interval [low, high), once for each bucket that it touches.
    """
    shift: int | None
    """The bits by which a random number is shifted to give its bucket. None if groups differ."""

    @classmethod
    def of(
        cls, temp_tables: TempTables, choice: Choice, reached: exp.Query | None = None
    ) -> "Cutpoints":
        """Choose the size of the buckets, and store the choice's cutpoints in a temporary table.

        `reached` is a query for the only groups to store. With None, all groups are stored.
        """
        bits = min(math.ceil(math.log2(max(choice.new_configurations, 1))), RANDOM_BITS)
        spare = int(math.log2(max(_CACHED_ROWS / choice.groups / 2.0**bits, 1)))
        is_even = choice.groups * 2.0**bits <= MOST_BUCKETS_PER_ROW * max(choice.rows, _CACHED_ROWS)
        shift = RANDOM_BITS - bits - min(spare, _MOST_SPARE_BITS) if is_even else None
        query = _cutpoint_query(choice, choice.shares(reached), shift)
        return cls(choice, temp_tables.create(query), shift)

    def joins(self, alias: str, known: Mapping[str, Expr], random: Expr) -> list[exp.Join]:
        """Return the joins that give each draw one row of the choice, under `alias`.

        `known` has the draw's expression for each given column, and `random` is its random number.
        """

        def same_group(table: str) -> list[Expr]:
            """Return the conditions that a row of this table is in the draw's group."""
            return [sql.same_key(known[k].copy(), sql.column(k, table)) for k in self.choice.given]

        joins = []
        shift = sql.literal(self.shift)
        if self.shift is None:
            first = [sql.equal(sql.column(_LOW), 0), sql.equal(sql.column(_BUCKET), 0)]
            shifts = sql.select([*self.choice.given, _SHIFT], self.cuts.reference(), where=first)
            group = f"{alias}_group"
            joins.append(sql.join(sql.aliased(shifts, group), same_group(group), "LEFT"))
            shift = sql.column(_SHIFT, group)
        on = [
            *same_group(alias),
            sql.equal(sql.shift_right(random.copy(), shift), sql.column(_BUCKET, alias)),
            sql.at_most(sql.column(_LOW, alias), random.copy()),
            sql.less(random.copy(), sql.column(_HIGH, alias)),
        ]
        # Every draw has a match. An outer join keeps the database from reordering them.
        return [*joins, sql.join(sql.aliased(self.cuts.reference(), alias), on, "LEFT")]


def _cutpoint_query(choice: Choice, shares: exp.Select, shift: int | None) -> exp.Select:
    """Return the query that turns each row's share into an interval, and lists it by bucket.

    Its columns are the choice's, and `low`, `high`, `shift` and `bucket`. If `shift` is None, each
    group gets the fewest buckets that are a power of two and at least one for each row.
    """
    keys = [*choice.given, *choice.new]
    # Whole numbers add up alike in any order, so that the rows leave no gaps.
    width = sql.cast(exp.Floor(this=sql.multiply(sql.column(VALUE), float(_RANGE))), "BIGINT")
    widths = sql.select(sql.columns(keys) | {_WIDTH: width}, shares)

    high = sql.over(exp.Sum(this=sql.column(_WIDTH)), choice.given, choice.new)
    whole = sql.over(exp.Sum(this=sql.column(_WIDTH)), choice.given)
    # The running sum goes by ROWS, since a collation may take two rows for equal.
    high.set("spec", exp.WindowSpec(kind="ROWS", start="UNBOUNDED", start_side="PRECEDING"))
    sums = {_HIGH: sql.cast(high, "BIGINT"), _GROUP_WIDTH: sql.cast(whole, "BIGINT")}
    if shift is None:
        sums[_COUNT] = sql.over(sql.count(), choice.given)
    running = sql.select(
        sql.columns([*keys, _WIDTH]) | sums, widths, where=[sql.less(0, sql.column(_WIDTH))]
    )
    # The last row takes what rounding has left over.
    is_inner = sql.less(sql.column(_HIGH), sql.call("LEAST", sql.column(_GROUP_WIDTH), _RANGE))
    bits = exp.Ceil(this=sql.call("LOG2", sql.cast(sql.column(_COUNT), "DOUBLE")))
    ends = {
        _LOW: sql.subtract(sql.column(_HIGH), sql.column(_WIDTH)),
        _HIGH: sql.when(is_inner, sql.column(_HIGH), _RANGE),
        _SHIFT: sql.cast(sql.subtract(RANDOM_BITS, bits) if shift is None else shift, "INTEGER"),
    }
    first, last = sql.column(_LOW), sql.subtract(sql.column(_HIGH), 1)
    buckets = sql.series(*(sql.shift_right(end, sql.column(_SHIFT)) for end in (first, last)))
    return sql.select(
        sql.columns([*keys, *ends]) | {_BUCKET: buckets},
        sql.select(sql.columns(keys) | ends, running),
        where=[sql.less(sql.column(_LOW), sql.column(_HIGH))],
    )
