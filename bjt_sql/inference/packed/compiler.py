"""Reading messages with packed keys, and the statement for one large step."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import EXPONENT, VALUE, Arithmetic
from bjt_sql.algebra.combination import OPERANDS, Combination
from bjt_sql.algebra.marginalization import marginalization
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.inference.packed.cache import Message
from bjt_sql.inference.packed.keys import KeyLayout
from bjt_sql.settings import SETTINGS
from bjt_sql.sql import Expr, unquoted

MESSAGE = unquoted("message")
# The operand of a batched step that only marginalizes.
IDENTITY = 0
_WANTED, _POWER = unquoted("wanted"), unquoted("power")


@dataclass(frozen=True)
class PackedRows:
    mask: int
    """The bits of its domain."""
    rows: exp.Query


@dataclass(frozen=True)
class PackedCompiler:
    layout: KeyLayout
    arithmetic: Arithmetic

    @property
    def columns(self) -> list[str]:
        return [*self.layout.columns, *self.arithmetic.columns]

    def per_word(self, prefix: str) -> list[str]:
        return [unquoted(f"{prefix}{word}") for word in range(self.layout.words)]

    @property
    def is_extended(self) -> bool:
        return EXPONENT in self.arithmetic.columns

    def _converted(self, is_extended: bool, power: Expr | None) -> dict[str, Expr]:
        """Our columns, from those of a stored row. Its value is multiplied by 2^power."""
        if is_extended:
            power = sql.column(EXPONENT) if power is None else sql.add(sql.column(EXPONENT), power)
        values = self.arithmetic.converted(sql.column(VALUE), power)
        return sql.columns(self.layout.columns) | values

    def read(self, message: Message, mask: int, shift: int = 0) -> PackedRows:
        """One message, divided by two to the power of `shift`."""
        columns = self._converted(message.is_extended, sql.literal(-shift) if shift else None)
        where = [] if message.alone else [sql.equal(sql.column(MESSAGE), message.number)]
        return PackedRows(mask, sql.select(columns, message.table.reference(), where=where))

    @contextmanager
    def gathered(self, engine: DuckDB, shifts: Mapping[Message, int]) -> Iterator[exp.Select]:
        """The identity and these messages, with their numbers. Each is divided by 2^shift."""
        is_extended = any(message.is_extended for message in shifts)

        def stored(number: Expr, cells: Mapping[str, Expr], table: exp.Table | None) -> exp.Query:
            exponent = {EXPONENT: sql.literal(0)} if is_extended else {}
            return sql.select({MESSAGE: number, **exponent, **cells}, table)

        keys = {name: sql.cast(0, "BIGINT") for name in self.layout.columns}
        one = sql.literal(self.arithmetic.operations.one)
        parts = [stored(sql.literal(IDENTITY), keys | {VALUE: one}, None)]
        for table, message in {message.table: message for message in shifts}.items():
            number = sql.literal(message.number) if message.alone else sql.column(MESSAGE)
            names = [*self.layout.columns, VALUE, *[EXPONENT] * message.is_extended]
            parts.append(stored(number, sql.columns(names), table.reference()))
        power = sql.column(_POWER) if any(shifts.values()) else None
        powers = {IDENTITY: 0} | {message.number: -shift for message, shift in shifts.items()}
        wanted = {_WANTED: list(powers)} | ({_POWER: list(powers.values())} if power else {})
        with engine.numbers(wanted) as listed:
            yield sql.select(
                {MESSAGE: sql.column(MESSAGE), **self._converted(is_extended, power)},
                sql.aliased(sql.union_all(parts), "sources"),
                sql.join(
                    sql.aliased(listed, "listed"),
                    [sql.equal(sql.column(MESSAGE), sql.column(_WANTED))],
                ),
            )

    def sorted_by(self, operand: PackedRows, kept: int) -> PackedRows:
        """With the rows that go to the same groups together."""
        order = self.layout.masked_columns(operand.mask & kept).values()
        return PackedRows(operand.mask, sql.select(self.columns, operand.rows, order=order))

    def step(self, operands: Sequence[PackedRows], kept: int) -> exp.Select:
        """Combine one or two operands, and marginalize to the mask `kept`.

        SELECT (a.key0 | b.key0) & 5, SUM(a.value * b.value)
        FROM a JOIN b ON a.key0 & 2 = b.key0 & 2 GROUP BY 1
        """
        scope = operands[0].mask | operands[-1].mask
        return self.arithmetic.finish(self._joined(operands, kept), group=kept != scope)

    def pivoted_step(
        self, a: PackedRows, b: PackedRows, kept: int, mask: int, configurations: Sequence[int]
    ) -> exp.Select:
        """The same, with a column for each configuration of the variables of `b` in `mask`.

            SELECT key0 | UNNEST([0, 4]), UNNEST([cell0, cell1]) FROM (
              SELECT a.key0 & 1 AS key0, SUM(value * cell0) AS cell0, SUM(value * cell1) AS cell1
              FROM a JOIN <b, pivoted> AS b ON a.key0 & 2 = b.key0 & 2 GROUP BY 1)

        An absent row is NULL in its column, so a zero is never mistaken for an underflow.
        """
        algebra, layout = self.arithmetic.operations, self.layout
        cells = {
            unquoted(f"cell{index}"): layout.split(key) for index, key in enumerate(configurations)
        }

        def only(key: list[int]) -> Expr:
            match = map(sql.equal, layout.masked_columns(mask, "b").values(), map(sql.literal, key))
            return exp.Max(this=sql.when(sql.all_of(match), sql.column(VALUE)))  # Of one row.

        pivoted = sql.select(
            layout.masked_columns(b.mask & ~mask, "b")
            | {name: only(key) for name, key in cells.items()},
            sql.aliased(b.rows, "b"),
            group=layout.masked_columns(b.mask & ~mask, "b").values(),
        )
        joined = self._joined([a, PackedRows(b.mask & ~mask, pivoted)], kept & ~mask)
        sums = {name: algebra.skipping_nulls(sql.column(VALUE), sql.column(name)) for name in cells}
        rows = marginalization(joined.rows, joined.keys, sums)
        unpivoted = {
            name: sql.bit_or(
                sql.column(name), sql.stacked(sql.literal(k[word]) for k in cells.values())
            )
            for word, name in enumerate(layout.columns)
        }
        unpivoted[VALUE] = sql.stacked(map(sql.column, cells))
        return sql.star(sql.select(unpivoted, rows), where=[sql.not_null(sql.column(VALUE))])

    def _joined(self, operands: Sequence[PackedRows], kept: int) -> Combination:
        first, *rest = map(sql.aliased, (operand.rows for operand in operands), OPERANDS)
        masks = map(self.layout.split, (operands[0].mask, operands[-1].mask, kept))
        keys, on = {}, []
        for name, a, b, keep in zip(self.layout.columns, *masks, strict=True):
            left, right = (sql.column(name, operand) for operand in OPERANDS)
            if a & b:
                unique = (a & b) in (a, b)
                on.append(sql.equal(_match(left, a & b, unique), _match(right, a & b, unique)))
            if not keep & ~a:
                keys[name] = _masked(left, keep, a)
            elif not keep & ~b:
                keys[name] = _masked(right, keep, b)
            else:
                keys[name] = _masked(sql.bit_or(left, right), keep, a | b)
        rows = sql.select([], first, *(sql.join(source, on) for source in rest))
        return Combination(rows, keys, OPERANDS[: len(operands)])


def _match(key: Expr, mask: int, unique: bool) -> Expr:
    """The part of a key that a join compares.

    Never the bare column, for which DuckDB would build a Bloom filter that cannot pay. And where
    one side is unique and the range small, a dense number, which DuckDB looks up in an array.
    """
    runs = list(re.finditer("1+", f"{mask:b}"[::-1]))
    if not (unique and len(runs) <= 2 and mask.bit_count() in SETTINGS.array_join_bits):
        return sql.bit_and(key.copy(), mask)
    terms, stride = [], 1
    for run in runs:
        shifted = sql.quotient(key.copy(), 1 << run.start())
        digit = sql.remainder(shifted, 1 << len(run[0]))
        terms.append(sql.multiply(digit, stride))
        stride <<= len(run[0])
    return sql.balanced(sql.add, terms)


def _masked(key: Expr, mask: int, present: int) -> Expr:
    return key if mask == present else sql.bit_and(key, mask)
