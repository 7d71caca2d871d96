"""Reading users' tables into one table of text states, with each configuration once."""

from collections.abc import Mapping
from contextlib import ExitStack

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.algebras import Algebra
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.marginalization import marginalization_of
from bjt_sql.catalog.coded import VALUATION, code_columns
from bjt_sql.catalog.profiles import bad_value, describe_states, value_of
from bjt_sql.engines.base import Engine, TempTable
from bjt_sql.engines.duckdb import DuckDB
from bjt_sql.errors import warn
from bjt_sql.model.types import TEXT
from bjt_sql.sql import unquoted
from bjt_sql.tables.binding import Binding, TableValuation
from bjt_sql.tables.relations import TableFile

_REPEATS, _VALID = unquoted("repeats"), unquoted("valid")


def width_of(bindings: Mapping[int, Binding]) -> int:
    return max(len(binding.variables) for binding in bindings.values())


def stage(work: DuckDB, algebra: Algebra, bindings: Mapping[int, Binding]) -> TempTable:
    """One statement for each database that holds some of the tables."""
    width = width_of(bindings)
    queries: dict[Engine, list[exp.Query]] = {}
    for number, binding in bindings.items():
        query = _configurations(algebra, number, binding, width)
        queries.setdefault(binding.scan.engine, []).append(query)
    with ExitStack() as held:
        parts = [held.enter_context(work.receive(e, sql.union_all(q))) for e, q in queries.items()]
        return work.create(sql.union_all(parts))


def _configurations(algebra: Algebra, number: int, binding: Binding, width: int) -> exp.Select:
    names = code_columns(width)
    cells = dict(zip(names, map(binding.scan.cell, binding.variables.values()), strict=False))
    rows = sql.select({**cells, VALUE: value_of(algebra, binding)}, binding.scan.rows())
    totals = {
        VALUE: algebra.marginalize(sql.column(VALUE)),
        _REPEATS: sql.count(),
        _VALID: sql.call("BOOL_AND", algebra.allows(sql.column(VALUE))),
    }
    states = {n: sql.cast(sql.column(n) if n in cells else exp.Null(), TEXT) for n in names}
    columns = {VALUATION: sql.literal(number), **states, **sql.columns(totals)}
    return sql.select(columns, marginalization_of(rows, cells, totals))


def check_values(
    work: DuckDB,
    algebra: Algebra,
    staged: TempTable,
    valuations: Mapping[int, TableValuation],
    bindings: Mapping[int, Binding],
) -> None:
    """Refuse a value that the algebra does not allow, and warn of repeated configurations."""
    valid = sql.all_of([sql.column(_VALID), algebra.allows(sql.column(VALUE))])
    summary = [sql.call("BOOL_AND", valid), exp.Max(this=sql.column(_REPEATS))]
    query = sql.select([VALUATION, *summary], staged.reference(), group=[VALUATION])
    for number, all_valid, repeats in sorted(work.run(query)):
        valuation, binding = valuations[number], bindings[number]
        if not all_valid:
            raise bad_value(algebra, valuation.place, binding)
        if (
            repeats > 1
            and algebra.has_conditionals
            and binding.value
            and isinstance(valuation.relation, TableFile)
        ):
            names = code_columns(len(binding.variables))
            where = [sql.equal(sql.column(VALUATION), number), sql.less(1, sql.column(_REPEATS))]
            first = sql.select(
                [*names, _REPEATS], staged.reference(), where=where, order=names, limit=1
            )
            *states, count = work.run(first)[0]
            warn(
                f"{valuation.place}: {count} rows repeat the configuration "
                f"({describe_states(binding, states)}); their values were added up"
            )
