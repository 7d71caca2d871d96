"""Temporary tables for a session that may make none: a standby's, or a read-only role's.

Their rows wait here as text, and go back as arrays in each statement that reads them:

    (SELECT CAST(UNNEST(CAST('{"a","b"}' AS TEXT[])) AS text) AS "x", ...) AS bjt_1
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.dialects import array_text, postgres_text
from bjt_sql.sql import Expr

_INTEGER_TYPES = ("integer", "bigint", "int4", "int8")


@dataclass(frozen=True)
class ClientTable:
    """A temporary table whose rows are kept in Python, as the server's text."""

    texts: pa.Table
    types: Sequence[str]
    """The server's name for the type of each column."""
    collations: Mapping[int, str]
    """The quoted collation of each column that has its own, by position."""

    def query(self, texts: pa.Table) -> exp.Select:
        """Return a SELECT that spells out `texts`, some of this table's rows, in their types."""
        columns = {}
        for position, (name, type_name) in enumerate(
            zip(texts.column_names, self.types, strict=True)
        ):
            array = sql.cast(
                exp.Var(this=postgres_text(array_text(texts.column(position)))), "TEXT[]"
            )
            column = sql.cast(sql.call("UNNEST", array), sql.Native.of("postgres", type_name))
            if collation := self.collations.get(position):
                column = exp.Collate(this=column, expression=exp.Var(this=collation))
            columns[name] = column
        return sql.fenced(sql.select(columns))

    def rows_needed_by(self, reader: Expr | None) -> pa.Table:
        """Return the rows, without those that the SELECT `reader` plainly filters out.

        That is known only where it has no join, and its first condition compares an integer column
        with literals by = or BETWEEN, as for a batch of cases.
        """
        where = reader.args.get("where") if reader and not reader.args.get("joins") else None
        condition = where.this if where else None
        while isinstance(condition, exp.And):
            condition = condition.this
        if not isinstance(condition, exp.EQ | exp.Between):
            return self.texts
        column, *ends = condition.iter_expressions()
        types = dict(zip(self.texts.column_names, self.types, strict=True))
        is_whole = isinstance(column, exp.Column) and types.get(column.name) in _INTEGER_TYPES
        if not is_whole or not all(isinstance(end, exp.Literal) and end.is_int for end in ends):
            return self.texts
        numbers = self.texts[column.name].cast(pa.int64())
        low, high = int(ends[0].name), int(ends[-1].name)
        return self.texts.filter(
            pc.and_(pc.greater_equal(numbers, low), pc.less_equal(numbers, high))
        )


def inline_client_tables(
    statement: Expr, tables: Mapping[str, ClientTable], *, empty: bool = False
) -> Expr:
    """Return a copy of a statement with a subquery in place of each client table that it names.

    With `empty`, the subqueries have no rows, which is enough for finding types.
    """
    statement = statement.copy()
    for table in list(statement.find_all(exp.Table)):
        if not table.db and (client_table := tables.get(table.name)):
            rows = (
                client_table.texts.slice(0, 0)
                if empty
                else client_table.rows_needed_by(table.parent_select)
            )
            alias = table.args.get("alias") or exp.TableAlias(this=table.this)
            table.replace(exp.Subquery(this=client_table.query(rows), alias=alias))
    return statement
