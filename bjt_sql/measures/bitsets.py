"""Sets of states as the bits of an integer, so that a branch which fans out sends one row a key.

An order's lines have several modes and several brands. Rather than a message of distinct pairs for
each of those variables, one message has a bitset for each:

    SELECT order, BIT_OR(mode_bit), BIT_OR(brand_bit) FROM lines ... GROUP BY order

The orders are added up by each bitset, and a state's group is the sum of the bitsets that hold it.
"""

from dataclasses import dataclass

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import TempTable, TempTables
from bjt_sql.measures.tables import Tables
from bjt_sql.sql import Expr, unquoted

STATE, BIT = unquoted("state"), unquoted("bit")
# The bits of the widest integer and of the quickest, less one for the sign and one for NULL.
_MOST_STATES, _MOST_NARROW_STATES = 126, 62


@dataclass(frozen=True)
class Bits:
    """The bit of each of a variable's states. NULL has the lowest."""

    table: TempTable
    """Has a STATE and its BIT in each row."""

    def rows(self) -> exp.Select:
        """Select each STATE and its BIT."""
        sql_type = "BIGINT" if self.table.rows <= _MOST_NARROW_STATES + 1 else "HUGEINT"
        columns = {STATE: sql.column(STATE), BIT: sql.cast(sql.column(BIT), sql_type)}
        return sql.select(columns, self.table.reference())


def or_null_bit(bitset: Expr) -> Expr:
    """Return a bitset or, where a LEFT JOIN has found none, the one that holds only NULL."""
    return sql.call("COALESCE", bitset, 1)


def assign_bits(temp_tables: TempTables, tables: Tables, name: str) -> Bits | None:
    """Return the bits of a variable's states, or None if they do not fit one integer."""
    holders, state = tables.holders(name), sql.column(tables.names[name])
    if max(tables.estimate(table).distinct[name] for table in holders) > 2 * _MOST_STATES:
        return None
    cells = sql.union_all([tables.rows(table, [name]) for table in holders])
    states = sql.select({STATE: state}, cells, where=[sql.not_null(state.copy())])
    states = states.distinct(copy=False).limit(_MOST_STATES + 1, copy=False)
    position = sql.call("LEAST", sql.over(exp.RowNumber()), _MOST_STATES)
    bit = sql.shift_left(sql.cast(1, "HUGEINT"), position)
    null = sql.select([exp.Null(), sql.literal(1)])
    numbered = sql.select({STATE: sql.column(STATE), BIT: bit}, states)
    table = temp_tables.create(sql.union_all([numbered, null]))
    return Bits(table) if table.rows <= _MOST_STATES + 1 else None
