"""Steps over tables with packed keys: one large step to a statement, or many small ones."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import Plain
from bjt_sql.compiler.keys import KeyLayout
from bjt_sql.sql import Expr, own

MESSAGE, ROUND = own("message"), own("round")
OPERANDS = own("a"), own("b")
# The operand of a batched step that only marginalizes.
IDENTITY = 0
_STEPS, _DUE, _POOL = own("steps"), own("due"), own("pool")


@dataclass(frozen=True)
class Packed:
    layout: KeyLayout
    arithmetic: Plain

    @property
    def columns(self) -> list[str]:
        return [*self.layout.columns, *self.arithmetic.columns]

    def _per_word(self, prefix: str) -> list[str]:
        return [own(f"{prefix}{word}") for word in range(self.layout.words)]

    @property
    def step_columns(self) -> list[str]:
        """Those of the table that describes a batch."""
        return [ROUND, MESSAGE, *OPERANDS, *self._per_word("shared"), *self._per_word("kept")]

    def identity(self) -> exp.Select:
        keys = {name: sql.cast(sql.literal(0), "BIGINT") for name in self.layout.columns}
        one = self.arithmetic.lift(sql.literal(self.arithmetic.algebra.one))
        return sql.select({MESSAGE: sql.literal(IDENTITY), **keys, **one})

    def read(self, table: exp.Table, message: int | None) -> exp.Select:
        """One message, from a table of its own or from a batch's."""
        where = [] if message is None else [sql.equal(sql.column(MESSAGE), sql.literal(message))]
        return sql.select(sql.columns(self.columns), table, where=where)

    def gather(self, table: exp.Table, message: int | None) -> exp.Select:
        """A table with its messages' numbers, which a table of one message does not store."""
        number = sql.column(MESSAGE) if message is None else sql.literal(message)
        return sql.select({MESSAGE: number, **sql.columns(self.columns)}, table)

    def step(self, operands: Sequence[tuple[int, exp.Query]], kept: int) -> exp.Select:
        """Combine the operands, each given with the mask of its domain, and marginalize."""
        masks = [mask for mask, _ in operands]
        names = OPERANDS[: len(masks)]
        first, *rest = (sql.aliased(q, name) for (_, q), name in zip(operands, names, strict=True))
        scope, shared = masks[0] | masks[-1], masks[0] & masks[-1]
        keys, on = {}, []
        for word, column in enumerate(self.layout.columns):
            a, b, whole, both, keep = (
                self.layout.split(mask)[word] for mask in (masks[0], masks[-1], scope, shared, kept)
            )
            if rest and both:
                left, right = (sql.column(column, name) for name in names)
                on.append(sql.equal(_masked(left, both, a), _masked(right, both, b)))
            if not keep & ~a:
                keys[column] = _masked(sql.column(column, names[0]), keep, a)
            elif not keep & ~b:
                keys[column] = _masked(sql.column(column, names[1]), keep, b)
            else:
                union = sql.bit_or(*(sql.column(column, name) for name in names))
                keys[column] = _masked(union, keep, whole)
        rows = sql.select([], first, *(sql.join(source, on) for source in rest))
        return self.arithmetic.step(rows, keys, names, group=kept != scope)

    def batch(self, steps: exp.Table, sources: Sequence[exp.Query], rounds: int) -> exp.Query:
        """Do the steps that a table describes, each round reading the rounds before it.

        A round of a recursive query costs a twentieth of a statement.
        """
        stored = [MESSAGE, *self.columns]
        wanted = sql.union_all([sql.select([sql.column(n)], sql.table(_STEPS)) for n in OPERANDS])
        inputs = sql.select(
            {ROUND: sql.cast(sql.literal(0), "BIGINT"), **sql.columns(stored)},
            sql.aliased(sql.union_all([self.identity(), *sources]), own("sources")),
            where=[sql.is_in(sql.column(MESSAGE), wanted)],
        )
        if rounds == 1:
            body: exp.Query = inputs
            result = self._round(sql.table(_STEPS), sql.table(_POOL), [MESSAGE])
        else:
            done = sql.select({ROUND: exp.Max(this=sql.column(ROUND))}, sql.table(_POOL))
            next_round = sql.add(sql.column(ROUND, own("done")), sql.literal(1))
            due = sql.select(
                sql.columns(self.step_columns, _STEPS),
                sql.table(_STEPS),
                sql.join(
                    sql.aliased(done, own("done")),
                    [sql.equal(sql.column(ROUND, _STEPS), next_round)],
                ),
            )
            everything = sql.table(own("recurring"), _POOL)
            one_round = self._round(sql.table(_DUE), everything, [ROUND, MESSAGE])
            sql.with_tables(one_round, {_DUE: due}, materialized=True)
            body = sql.union_all([inputs, exp.Subquery(this=one_round)])
            computed = sql.less(sql.literal(0), sql.column(ROUND))
            result = sql.select(sql.columns(stored), sql.table(_POOL), where=[computed])
        named = {_STEPS: sql.select([exp.Star()], steps), _POOL: body}
        return sql.with_tables(result, named, recursive=rounds > 1, materialized=True)

    def _round(self, steps: exp.Table, pool: exp.Table, carried: list[str]) -> exp.Select:
        matches, kept = self._per_word("match"), self._per_word("kept")

        def side(operand: str) -> Expr:
            match = {
                name: sql.bit_and(sql.column(key, _POOL), sql.column(shared, _STEPS))
                for name, key, shared in zip(
                    matches, self.layout.columns, self._per_word("shared"), strict=True
                )
            }
            columns = {
                **sql.columns([*carried, *kept], _STEPS),
                **match,
                **sql.columns(self.columns, _POOL),
            }
            on = [sql.equal(sql.column(MESSAGE, _POOL), sql.column(operand, _STEPS))]
            joined = sql.join(sql.aliased(steps.copy(), _STEPS), on)
            return sql.aliased(
                sql.select(columns, sql.aliased(pool.copy(), _POOL), joined), operand
            )

        a, b = OPERANDS
        on = [sql.equal(sql.column(name, a), sql.column(name, b)) for name in (MESSAGE, *matches)]
        keys = sql.columns(carried, a) | {
            key: sql.bit_and(
                sql.bit_or(sql.column(key, a), sql.column(key, b)), sql.column(mask, a)
            )
            for key, mask in zip(self.layout.columns, kept, strict=True)
        }
        rows = sql.select([], side(a), sql.join(side(b), on))
        return self.arithmetic.step(rows, keys, OPERANDS, group=True)


def _masked(key: Expr, mask: int, present: int) -> Expr:
    return key if mask == present else sql.bit_and(key, sql.literal(mask))
