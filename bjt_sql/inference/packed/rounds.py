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
    round: int
    """Counted from 1."""
    message: int
    a: int
    b: int
    """The numbers of its result and its operands. The second is hashed."""
    shared: int
    kept: int
    """The masks of the variables that the operands share, and of those of the result."""


@dataclass(frozen=True)
class BatchQuery:
    compiler: PackedCompiler
    steps: Sequence[BatchedStep]
    """In the order of their rounds, and of their messages' numbers."""

    @cached_property
    def _number_bits(self) -> int:
        return (self.steps[-1].message - self.steps[0].message).bit_length()

    @cached_property
    def tag_offset(self) -> int | None:
        """In the key's last word. Without room there, the tag has a column to itself."""
        used = reduce(operator.or_, (step.shared | step.kept for step in self.steps))
        offset = self.compiler.layout.split(used)[-1].bit_length()
        bits = self._number_bits + self.steps[-1].round.bit_length()
        return offset if offset + bits <= WORD_BITS else None

    def described(self) -> dict[str, Sequence[int]]:
        """The columns of the table that `query` reads."""
        split, first = self.compiler.layout.split, self.steps[0].message
        offset, bits = self.tag_offset or 0, self._number_bits
        rows = [
            (due, (due << bits | message - first) << offset, a, b, *split(shared), *split(kept))
            for due, message, a, b, shared, kept in self.steps
        ]
        names = [_ROUND, _TAG, *OPERANDS, *self._masks]
        return dict(zip(names, zip(*rows, strict=True), strict=True))

    @property
    def _masks(self) -> list[str]:
        return [*self.compiler.per_word("shared"), *self.compiler.per_word("kept")]

    def query(self, described: Expr, operands: exp.Select) -> exp.Query:
        """All the steps' messages, with their numbers."""
        stored = [MESSAGE, *self.compiler.columns]
        both = {
            _OPERAND: sql.stacked(map(sql.column, OPERANDS)),
            _IS_B: sql.stacked(map(sql.literal, [False, True])),
        }
        steps = sql.select(sql.columns([_ROUND, _TAG, *self._masks]) | both, described)
        if self.steps[-1].round == 1:
            return sql.select(stored, self._round(steps, operands))
        done = sql.select({_DONE: exp.Max(this=sql.column(_ROUND))}, sql.table(_POOL))
        is_next = sql.equal(sql.column(_ROUND), sql.add(sql.column(_DONE), 1))
        due = sql.select(
            [exp.Star()], sql.table(_STEPS), sql.join(sql.aliased(done, "latest"), [is_next])
        )
        start = sql.select({_ROUND: sql.cast(0, "BIGINT"), **sql.columns(stored)}, operands)
        one_round = self._round(due, sql.table(unquoted("recurring"), _POOL))
        pool = sql.union_all([start, exp.Subquery(this=one_round)])
        result = sql.select(stored, sql.table(_POOL), where=[sql.less(0, sql.column(_ROUND))])
        named = {_STEPS: steps, _POOL: pool}
        return sql.with_tables(result, named, recursive=True, materialized=True)

    def _tagged(self, prefix: str, masks: str) -> dict[str, Expr]:
        """A row's key under one of its step's masks, and the step's tag."""
        words = zip(self.compiler.layout.columns, self.compiler.per_word(masks), strict=True)
        cells = [sql.bit_and(sql.column(key), sql.column(mask)) for key, mask in words]
        tag = sql.column(_TAG)
        cells.append(tag if self.tag_offset is None else sql.bit_or(cells.pop(), tag))
        return {unquoted(f"{prefix}{word}"): cell for word, cell in enumerate(cells)}

    def _round(self, due: exp.Query, pool: Expr) -> exp.Query:
        arithmetic, (a, b) = self.compiler.arithmetic, OPERANDS
        matches, parts = self._tagged("match", "shared"), self._tagged("part", "kept")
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
        result = sql.select(self._untagged(list(parts)) | sql.columns(arithmetic.columns), grouped)
        return sql.with_tables(result, {_SIDES: sides}, materialized=True)

    def _untagged(self, parts: Sequence[str]) -> dict[str, Expr]:
        keys = dict(zip(self.compiler.layout.columns, map(sql.column, parts), strict=False))
        tag, bits = sql.column(parts[-1]), self._number_bits
        if (offset := self.tag_offset) is not None:
            keys[self.compiler.layout.columns[-1]] = sql.bit_and(tag.copy(), (1 << offset) - 1)
            tag = sql.shift_right(tag, offset)
        number = sql.add(sql.bit_and(tag.copy(), (1 << bits) - 1), self.steps[0].message)
        return {_ROUND: sql.shift_right(tag, bits), MESSAGE: number, **keys}
