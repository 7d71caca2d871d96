"""An average from its sum and count, with the digits that the database would give it."""

from collections.abc import Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.engines.base import Engine
from bjt_sql.model import types
from bjt_sql.sql import Expr
from bjt_sql.tasks.query import terms
from bjt_sql.tasks.query.requests import Requests
from bjt_sql.tasks.query.terms import Term

_DAYS_IN_MONTH, _MICROSECONDS_IN_DAY = 30, 86_400 * 10**6


def average(engine: Engine, total: Expr, count: Expr, kind: str, exact_type: str | None) -> Expr:
    """`exact_type` is that of the values, if DuckDB's own AVG would divide their sum."""
    cells = [total.copy(), sql.call("NULLIF", count.copy(), 0)]
    a, b = (sql.cast(c, types.DOUBLE) if types.is_float(kind) else sql.wrapped(c) for c in cells)
    quotient = exp.Div(this=a, expression=b, typed=engine.division == "typed")
    if exact_type is None:
        return quotient
    # It divides in extended precision, so it is handed the sum and count to finish by itself.
    if digits := types.scale(exact_type):
        spelt = sql.cast(sql.cast(total, types.exact(digits)), types.TEXT)
        total = sql.call("REPLACE", spelt, sql.literal("."), sql.literal(""))
    fields = {
        "count": sql.cast(count.copy(), "UBIGINT", lenient=True),
        "value": sql.cast(total, "HUGEINT"),
    }
    pairs = [exp.PropertyEQ(this=sql.identifier(k), expression=v) for k, v in fields.items()]
    signature = exp.Array(expressions=[sql.literal(types.exact(digits) if digits else "HUGEINT")])
    state = sql.call(
        "TO_AGGREGATE_STATE", exp.Struct(expressions=pairs), sql.literal("avg"), signature
    )
    fits = sql.all_of([sql.less(0, count.copy()), sql.less(count, 2**63)])
    return sql.when(fits, sql.call("FINALIZE", state), quotient)


def interval_parts(interval: Term) -> list[Term]:
    """Its months, days and microseconds, which DuckDB adds up apart."""

    def part(name: str, times: int = 1) -> Term:
        value = terms.call("DATE_PART", terms.text(name), interval)
        return terms.binary(exp.Mul, value, terms.number(times)) if times > 1 else value

    months = terms.binary(exp.Add, part("year", 12), part("month"))
    minutes = terms.binary(exp.Add, part("hour", 3600 * 10**6), part("minute", 60 * 10**6))
    # Under a cast, each is one factor rather than several.
    wholes = months, part("day"), terms.binary(exp.Add, minutes, part("microsecond"))
    return [terms.cast(whole, "BIGINT") for whole in wholes]


def average_interval(requests: Requests, sums: Sequence[Expr], count: Expr) -> Expr:
    """Each part is divided, and hands its remainder down to the next."""
    count = requests.let(sql.call("NULLIF", count, 0))

    def divided(value: Expr) -> tuple[Expr, Expr]:
        return sql.quotient(value.copy(), count.copy()), sql.remainder(value.copy(), count.copy())

    (months, left), (days, days_left), (time, time_left) = map(divided, map(requests.let, sums))
    more_days, left = divided(sql.multiply(left, _DAYS_IN_MONTH))
    more_time, left = divided(sql.multiply(sql.add(days_left, left), _MICROSECONDS_IN_DAY))
    time = sql.add(sql.add(time, more_time), divided(sql.add(time_left, left))[0])
    parts = [
        sql.call("TO_MONTHS", sql.cast(months, "INTEGER")),
        sql.call("TO_DAYS", sql.cast(sql.add(days, more_days), "INTEGER")),
        sql.call("TO_MICROSECONDS", sql.cast(time, "BIGINT")),
    ]
    return sql.balanced(sql.add, parts)
