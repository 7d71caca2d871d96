"""An average from its sum and count, with the digits that the database would give it."""

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.query_engine import QueryEngine
from bjt_sql.model import types
from bjt_sql.sql import Expr


def average(
    engine: QueryEngine, total: Expr, count: Expr, kind: str, exact_type: str | None
) -> Expr:
    """`exact_type` is that of the values, if DuckDB's own AVG would divide their sum."""
    cells = [total.copy(), sql.call("NULLIF", count.copy(), 0)]
    a, b = (sql.cast(c, types.DOUBLE) if types.is_float(kind) else sql.wrapped(c) for c in cells)
    quotient = exp.Div(this=a, expression=b, typed=engine.semantics.division == "typed")
    if exact_type is None:
        return quotient
    # It divides in extended precision, so it is handed the sum and count to finish by itself.
    if digits := types.scale(exact_type):
        spelt = sql.cast(sql.cast(total, types.exact(digits)), types.TEXT)
        total = sql.call("REPLACE", spelt, sql.literal("."), sql.literal(""))
    of = types.exact(digits) if digits else "HUGEINT"
    fits = sql.all_of([sql.less(0, count.copy()), sql.less(count, 2**63)])
    return sql.when(fits, _finished(sql.cast(total, "HUGEINT"), count.copy(), of), quotient)


def average_interval(months: Expr, days: Expr, microseconds: Expr, count: Expr) -> Expr:
    """From the sums of its parts."""
    parts = [
        sql.call("TO_MONTHS", sql.cast(months, "INTEGER")),
        sql.call("TO_DAYS", sql.cast(days, "INTEGER")),
        sql.call("TO_MICROSECONDS", sql.cast(microseconds, "BIGINT")),
    ]
    return sql.when(
        sql.less(0, count.copy()), _finished(sql.balanced(sql.add, parts), count, "INTERVAL")
    )


def _finished(total: Expr, count: Expr, of: str) -> Expr:
    fields = {"count": sql.cast(count, "UBIGINT", lenient=True), "value": total}
    pairs = [exp.PropertyEQ(this=sql.identifier(k), expression=v) for k, v in fields.items()]
    signature = exp.Array(expressions=[sql.literal(of)])
    state = sql.call(
        "TO_AGGREGATE_STATE", exp.Struct(expressions=pairs), sql.literal("avg"), signature
    )
    return sql.call("FINALIZE", state)
