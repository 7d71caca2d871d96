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

# The column that has the number of the message, in a table that holds several.
MESSAGE = unquoted("message")
# The number of the identity message, the second operand of a batched step that only marginalizes.
IDENTITY = 0
_WANTED, _POWER = unquoted("wanted"), unquoted("power")


@dataclass(frozen=True)
class PackedRows:
    """A query for the packed keys and the values of one operand."""

    mask: int
    """The bits of the operand's domain."""
    rows: exp.Query


@dataclass(frozen=True)
class PackedCompiler:
    """Builds queries over packed messages, for one layout of keys and one arithmetic."""

    layout: KeyLayout
    arithmetic: Arithmetic

    @property
    def columns(self) -> list[str]:
        """The columns of a message: those of the key, and then those of the value."""
        return [*self.layout.columns, *self.arithmetic.columns]

    @property
    def is_extended(self) -> bool:
        """Whether the arithmetic is in extended range, with an exponent in each row."""
        return EXPONENT in self.arithmetic.columns

    def _convert_stored(self, is_extended: bool, power: Expr | None) -> dict[str, Expr]:
        """Return the columns of a stored row in this arithmetic, with its value times 2^power.

        `is_extended` says whether the stored row has an exponent. A `power` of None means 0.
        """
        if is_extended:
            power = sql.column(EXPONENT) if power is None else sql.add(sql.column(EXPONENT), power)
        values = self.arithmetic.converted(sql.column(VALUE), power)
        return sql.columns(self.layout.columns) | values

    def read(self, message: Message, mask: int, shift: int = 0) -> PackedRows:
        """Return a query for one message, whose domain is `mask`, with its values over 2^shift."""
        columns = self._convert_stored(message.is_extended, sql.literal(-shift) if shift else None)
        where = [] if message.is_alone else [sql.equal(sql.column(MESSAGE), message.number)]
        return PackedRows(mask, sql.select(columns, message.table.reference(), where=where))

    @contextmanager
    def read_many(self, engine: DuckDB, shifts: Mapping[Message, int]) -> Iterator[exp.Select]:
        """Yield one query for the rows of the identity and these messages, with their numbers.

        Each message's values are divided by two to the power of its shift. The query is valid only
        within the block.
        """
        is_extended = any(message.is_extended for message in shifts)

        def stored(number: Expr, columns: Mapping[str, Expr], table: exp.Table | None) -> exp.Query:
            """Select one table's rows, with an exponent of 0 if only other tables have one."""
            exponent = {EXPONENT: sql.literal(0)} if is_extended else {}
            return sql.select({MESSAGE: number, **exponent, **columns}, table)

        keys = {name: sql.cast(0, "BIGINT") for name in self.layout.columns}
        one = sql.literal(self.arithmetic.operations.one)
        parts = [stored(sql.literal(IDENTITY), keys | {VALUE: one}, None)]
        for table, message in {message.table: message for message in shifts}.items():
            number = sql.literal(message.number) if message.is_alone else sql.column(MESSAGE)
            names = [*self.layout.columns, VALUE]
            if message.is_extended:
                names.append(EXPONENT)
            parts.append(stored(number, sql.columns(names), table.reference()))
        powers = {IDENTITY: 0} | {message.number: -shift for message, shift in shifts.items()}
        wanted = {_WANTED: list(powers)}
        power = None
        if any(shifts.values()):
            wanted[_POWER] = list(powers.values())
            power = sql.column(_POWER)
        with engine.integer_table(wanted) as listed:
            yield sql.select(
                {MESSAGE: sql.column(MESSAGE), **self._convert_stored(is_extended, power)},
                sql.aliased(sql.union_all(parts), "sources"),
                sql.join(
                    sql.aliased(listed, "listed"),
                    [sql.equal(sql.column(MESSAGE), sql.column(_WANTED))],
                ),
            )

    def sorted_by(self, operand: PackedRows, kept: int) -> PackedRows:
        """Return the operand sorted by its bits in `kept`, which brings each group together."""
        order = self.layout.masked_columns(operand.mask & kept).values()
        return PackedRows(operand.mask, sql.select(self.columns, operand.rows, order=order))

    def step(self, operands: Sequence[PackedRows], kept: int) -> exp.Select:
        """Return the query that combines one or two operands, and marginalizes to the mask `kept`.

            SELECT (a.key0 | b.key0) & 5, SUM(a.value * b.value)
            FROM a JOIN b ON a.key0 & 2 = b.key0 & 2 GROUP BY 1

        The operands are joined on the bits that their masks share.
        """
        scope = operands[0].mask | operands[-1].mask
        return self.arithmetic.finish(self._combination(operands, kept), group=kept != scope)

    def pivoted_step(
        self, a: PackedRows, b: PackedRows, kept: int, mask: int, configurations: Sequence[int]
    ) -> exp.Select:
        """Return `step`'s query, with a column for each configuration of `b`'s bits in `mask`.

            SELECT key0 | UNNEST([0, 4]), UNNEST([cell0, cell1]) FROM (
              SELECT a.key0 & 1 AS key0, SUM(value * cell0) AS cell0, SUM(value * cell1) AS cell1
              FROM a JOIN <b, pivoted> AS b ON a.key0 & 2 = b.key0 & 2 GROUP BY 1)

        `configurations` has the keys that those bits can take. An absent row is NULL in its column,
        so a zero is never mistaken for an underflow.
        """
        algebra, layout = self.arithmetic.operations, self.layout
        keys = {
            unquoted(f"cell{index}"): layout.split(key) for index, key in enumerate(configurations)
        }

        def value_at(key: list[int]) -> Expr:
            """Return the aggregate for the value of `b` at the configuration with these words."""
            match = map(sql.equal, layout.masked_columns(mask, "b").values(), map(sql.literal, key))
            # At most one row of a group matches, so MAX only picks it out.
            return exp.Max(this=sql.when(sql.all_of(match), sql.column(VALUE)))

        rest = b.mask & ~mask
        pivoted = sql.select(
            layout.masked_columns(rest, "b") | {name: value_at(key) for name, key in keys.items()},
            sql.aliased(b.rows, "b"),
            group=layout.masked_columns(rest, "b").values(),
        )
        joined = self._combination([a, PackedRows(rest, pivoted)], kept & ~mask)
        sums = {name: algebra.skipping_nulls(sql.column(VALUE), sql.column(name)) for name in keys}
        rows = marginalization(joined.rows, joined.keys, sums)
        unpivoted = {
            name: sql.bit_or(
                sql.column(name), sql.stacked(sql.literal(k[word]) for k in keys.values())
            )
            for word, name in enumerate(layout.columns)
        }
        unpivoted[VALUE] = sql.stacked(map(sql.column, keys))
        return sql.star(sql.select(unpivoted, rows), where=[sql.not_null(sql.column(VALUE))])

    def _combination(self, operands: Sequence[PackedRows], kept: int) -> Combination:
        """Join one or two operands on their shared bits, with result keys masked to `kept`."""
        first, *rest = map(sql.aliased, (operand.rows for operand in operands), OPERANDS)
        masks = map(self.layout.split, (operands[0].mask, operands[-1].mask, kept))
        keys, on = {}, []
        for name, a, b, keep in zip(self.layout.columns, *masks, strict=True):
            left, right = (sql.column(name, operand) for operand in OPERANDS)
            if a & b:
                unique = (a & b) in (a, b)
                on.append(sql.equal(*(_join_key(key, a & b, unique) for key in (left, right))))
            if not keep & ~a:
                keys[name] = _mask_if_needed(left, keep, a)
            elif not keep & ~b:
                keys[name] = _mask_if_needed(right, keep, b)
            else:
                keys[name] = _mask_if_needed(sql.bit_or(left, right), keep, a | b)
        rows = sql.select([], first, *(sql.join(source, on) for source in rest))
        return Combination(rows, keys, OPERANDS[: len(operands)])


def _join_key(key: Expr, mask: int, unique: bool) -> Expr:
    """Return the expression by which a join compares the bits of `key` in `mask`.

    `unique` says whether those bits are unique on one side. If so, and their range is small, the
    expression is a dense number, which DuckDB looks up in an array. Otherwise it is `key & mask`.
    It is never the bare column, for which DuckDB would build a Bloom filter that cannot pay.
    """
    runs = list(re.finditer("1+", f"{mask:b}"[::-1]))
    if not (unique and len(runs) <= 2 and mask.bit_count() in SETTINGS.array_join_bits):
        return sql.bit_and(key.copy(), mask)
    terms = []
    stride = 1
    for run in runs:
        shifted = sql.quotient(key.copy(), 1 << run.start())
        digit = sql.remainder(shifted, 1 << len(run[0]))
        terms.append(sql.multiply(digit, stride))
        stride <<= len(run[0])
    return sql.balanced(sql.add, terms)


def _mask_if_needed(key: Expr, mask: int, present: int) -> Expr:
    """Return `key & mask`, or just `key` if `mask` is all the bits that are `present` in it."""
    return key if mask == present else sql.bit_and(key, mask)
