"""The one statement for a batch of small steps, which it reads from a table.

    WITH RECURSIVE pool AS (<the operands> UNION ALL
      WITH sides AS (
        SELECT is_b, tag | key0 & shared0 AS match0, tag | key0 & kept0 AS key0, value
        FROM recurring.pool JOIN <the steps that are due> ON message = operand)
      SELECT a.key0 | b.key0, SUM(a.value * b.value)
      FROM <sides that are not b> AS a JOIN <those that are> AS b USING (match0) GROUP BY 1)

A round of a recursive query costs a twentieth of a statement. A step's *tag*, which is its round
and its number, lies in spare bits of the key, since one integer is hashed faster than three.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.combination import OPERANDS, Combination
from bjt_sql.inference.packed.compiler import MESSAGE, PackedCompiler
from bjt_sql.inference.packed.keys import WORD_BITS
from bjt_sql.sql import Expr, unquoted

_ROUND, _TAG, _OPERAND, _IS_B = map(unquoted, ["round", "tag", "operand", "is_b"])
_STEPS, _POOL, _SIDES, _DONE = map(unquoted, ["steps", "pool", "sides", "done"])


class BatchedStep(NamedTuple):
    """A step of a batch, as the numbers that the statement reads."""

    round: int
    """The round in which the step runs, counted from 1."""
    message: int
    """The message number of the result."""
    a: int
    b: int
    """`a` and `b` are the message numbers of the operands. `b` is the one that is hashed."""
    shared: int
    """The mask of the variables that the operands share."""
    kept: int
    """The mask of the variables of the result."""


@dataclass(frozen=True)
class BatchQuery:
    """Builds the statement for a batch, and the table of steps that it reads."""

    compiler: PackedCompiler
    steps: Sequence[BatchedStep]
    """The steps, in the order of their rounds and of their messages' numbers."""

    @cached_property
    def _number_bits(self) -> int:
        """The bits of a tag that hold a message's number, counted from the batch's first."""
        return (self.steps[-1].message - self.steps[0].message).bit_length()

    @cached_property
    def tag_offset(self) -> int | None:
        """The tag's lowest bit in the key's last word, or None if it needs a column of its own."""
        used = reduce(operator.or_, (step.shared | step.kept for step in self.steps))
        offset = self.compiler.layout.split(used)[-1].bit_length()
        bits = self._number_bits + self.steps[-1].round.bit_length()
        return offset if offset + bits <= WORD_BITS else None

    def step_columns(self) -> dict[str, Sequence[int]]:
        """Return the columns of the table that `query` reads: round, tag, operands and masks."""
        split, first = self.compiler.layout.split, self.steps[0].message
        offset, bits = self.tag_offset or 0, self._number_bits
        rows = [
            (due, (due << bits | message - first) << offset, a, b, *split(shared), *split(kept))
            for due, message, a, b, shared, kept in self.steps
        ]
        names = [_ROUND, _TAG, *OPERANDS, *self._mask_columns]
        return dict(zip(names, zip(*rows, strict=True), strict=True))

    @property
    def _mask_columns(self) -> list[str]:
        """The names of the columns that hold a step's two masks, word by word."""
        return [*self.compiler.layout.per_word("shared"), *self.compiler.layout.per_word("kept")]

    def query(self, step_table: Expr, operands: exp.Select) -> exp.Query:
        """Return the query for the rows of all the steps' messages, with their numbers.

        `step_table` holds `step_columns`, and `operands` gives the stored messages with their
        numbers. A batch of one round needs no recursion.
        """
        stored = [MESSAGE, *self.compiler.columns]
        both = {
            _OPERAND: sql.stacked(map(sql.column, OPERANDS)),
            _IS_B: sql.stacked(map(sql.literal, [False, True])),
        }
        steps = sql.select(sql.columns([_ROUND, _TAG, *self._mask_columns]) | both, step_table)
        if self.steps[-1].round == 1:
            return sql.select(stored, self._round_query(steps, operands))
        done = sql.select({_DONE: exp.Max(this=sql.column(_ROUND))}, sql.table(_POOL))
        is_next = sql.equal(sql.column(_ROUND), sql.add(sql.column(_DONE), 1))
        due = sql.select(
            [exp.Star()], sql.table(_STEPS), sql.join(sql.aliased(done, "latest"), [is_next])
        )
        start = sql.select({_ROUND: sql.cast(0, "BIGINT"), **sql.columns(stored)}, operands)
        one_round = self._round_query(due, sql.table(unquoted("recurring"), _POOL))
        pool = sql.union_all([start, exp.Subquery(this=one_round)])
        result = sql.select(stored, sql.table(_POOL), where=[sql.less(0, sql.column(_ROUND))])
        ctes = {_STEPS: steps, _POOL: pool}
        return sql.with_tables(result, ctes, recursive=True, materialized=True)

    def _tagged_key(self, prefix: str, mask_prefix: str) -> dict[str, Expr]:
        """Return a row's key under one of its step's masks, with the step's tag added.

        `mask_prefix` is "shared" or "kept". The columns are named `prefix0`, `prefix1` and so on.
        """
        layout = self.compiler.layout
        words = zip(layout.columns, layout.per_word(mask_prefix), strict=True)
        masked = [sql.bit_and(sql.column(key), sql.column(mask)) for key, mask in words]
        tag = sql.column(_TAG)
        if self.tag_offset is None:
            masked.append(tag)
        else:
            masked[-1] = sql.bit_or(masked[-1], tag)
        return {unquoted(f"{prefix}{word}"): value for word, value in enumerate(masked)}

    def _round_query(self, due: exp.Query, pool: Expr) -> exp.Query:
        """Return the query that does the `due` steps, with operands from the messages in `pool`."""
        arithmetic = self.compiler.arithmetic
        a, b = OPERANDS
        matches, parts = self._tagged_key("match", "shared"), self._tagged_key("part", "kept")
        on = [sql.equal(sql.column(MESSAGE), sql.column(_OPERAND))]
        sides = sql.select(
            matches | parts | sql.columns([_IS_B, *arithmetic.columns]),
            sql.aliased(pool, "stored"),
            sql.join(sql.aliased(due, "due"), on),
        )
        first = sql.star(sql.table(_SIDES), [sql.negate(sql.column(_IS_B))])
        second = sql.star(sql.table(_SIDES), [sql.column(_IS_B)])
        rows = sql.select(
            [], sql.aliased(first, a), sql.join(sql.aliased(second, b), sql.matching(matches, a, b))
        )
        keys = {name: sql.bit_or(sql.column(name, a), sql.column(name, b)) for name in parts}
        grouped = arithmetic.finish(Combination(rows, keys, OPERANDS), group=True)
        result = sql.select(self._untag(list(parts)) | sql.columns(arithmetic.columns), grouped)
        return sql.with_tables(result, {_SIDES: sides}, materialized=True)

    def _untag(self, parts: Sequence[str]) -> dict[str, Expr]:
        """Return the round, message number and plain key, from the columns of a tagged key."""
        keys = dict(zip(self.compiler.layout.columns, map(sql.column, parts), strict=False))
        tag, bits = sql.column(parts[-1]), self._number_bits
        if (offset := self.tag_offset) is not None:
            keys[self.compiler.layout.columns[-1]] = sql.bit_and(tag.copy(), (1 << offset) - 1)
            tag = sql.shift_right(tag, offset)
        number = sql.add(sql.bit_and(tag.copy(), (1 << bits) - 1), self.steps[0].message)
        return {_ROUND: sql.shift_right(tag, bits), MESSAGE: number, **keys}
