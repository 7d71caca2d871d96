"""Working tables for a session that may make none: a standby's, or a read-only role's.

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

_WHOLE = ("integer", "bigint", "int4", "int8")


@dataclass(frozen=True)
class Held:
    texts: pa.Table
    types: Sequence[str]
    collations: Mapping[int, str]

    def query(self, texts: pa.Table) -> exp.Select:
        columns = {}
        for at, (name, kind) in enumerate(zip(texts.column_names, self.types, strict=True)):
            array = sql.cast(exp.Var(this=postgres_text(array_text(texts.column(at)))), "TEXT[]")
            cell = sql.cast(sql.call("UNNEST", array), sql.Native.of("postgres", kind))
            if collation := self.collations.get(at):
                cell = exp.Collate(this=cell, expression=exp.Var(this=collation))
            columns[name] = cell
        return sql.fenced(sql.select(columns))

    def wanted_by(self, reader: Expr | None) -> pa.Table:
        """Without the rows that a query drops by a range of whole numbers, such as a chunk's."""
        where = reader.args.get("where") if reader and not reader.args.get("joins") else None
        condition = where.this if where else None
        while isinstance(condition, exp.And):
            condition = condition.this
        if not isinstance(condition, exp.EQ | exp.Between):
            return self.texts
        column, *ends = condition.iter_expressions()
        kinds = dict(zip(self.texts.column_names, self.types, strict=True))
        is_whole = isinstance(column, exp.Column) and kinds.get(column.name) in _WHOLE
        if not is_whole or not all(isinstance(end, exp.Literal) and end.is_int for end in ends):
            return self.texts
        numbers = self.texts[column.name].cast(pa.int64())
        low, high = int(ends[0].name), int(ends[-1].name)
        return self.texts.filter(
            pc.and_(pc.greater_equal(numbers, low), pc.less_equal(numbers, high))
        )


def with_rows(statement: Expr, held: Mapping[str, Held], *, empty: bool = False) -> Expr:
    """The statement with each held table written out. `empty` ones serve for finding types."""
    statement = statement.copy()
    for table in list(statement.find_all(exp.Table)):
        if not table.db and (one := held.get(table.name)):
            rows = one.texts.slice(0, 0) if empty else one.wanted_by(table.parent_select)
            alias = table.args.get("alias") or exp.TableAlias(this=table.this)
            table.replace(exp.Subquery(this=one.query(rows), alias=alias))
    return statement
