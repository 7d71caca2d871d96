"""Reading users' tables into one table of text states, with each configuration once."""

from collections.abc import Mapping
from contextlib import ExitStack

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.arithmetic import VALUE
from bjt_sql.algebra.semirings import Semiring
from bjt_sql.catalog.coded import VALUATION, code_columns
from bjt_sql.engines.duckdb import Engine, WorkTable
from bjt_sql.errors import InputError, warn
from bjt_sql.model.variables import TEXT
from bjt_sql.sources.relations import TableFile
from bjt_sql.sources.tables import Binding, TableValuation
from bjt_sql.sql import Expr, own

_REPEATS, _VALID = own("repeats"), own("valid")


def width_of(bindings: Mapping[int, Binding]) -> int:
    return max(len(binding.variables) for binding in bindings.values())


def stage(work: Engine, algebra: Semiring, bindings: Mapping[int, Binding]) -> WorkTable:
    """One statement for each database that holds some of the tables."""
    width = width_of(bindings)
    queries: dict[Engine, list[exp.Query]] = {}
    for number, binding in bindings.items():
        query = _configurations(algebra, number, binding, width)
        queries.setdefault(binding.scan.engine, []).append(query)
    with ExitStack() as held:
        parts = [held.enter_context(work.receive(e, sql.union_all(q))) for e, q in queries.items()]
        return work.create(sql.union_all(parts))


def _value(algebra: Semiring, binding: Binding) -> Expr:
    value = sql.literal(algebra.one) if binding.value is None else binding.value.copy()
    if binding.scan.from_csv and isinstance(value, exp.Column):
        # DuckDB would hand a bare cast to its CSV reader, which fails where the cast gives NULL.
        value = sql.call("TRIM", value)
    return sql.cast(value, "DOUBLE", lenient=True)


def _is_valid(algebra: Semiring, value: Expr) -> Expr:
    return sql.call("COALESCE", algebra.allows(value), sql.literal(False))


def _configurations(algebra: Semiring, number: int, binding: Binding, width: int) -> exp.Select:
    names = code_columns(width)
    cells = {
        n: sql.column(c.alias) for n, c in zip(names, binding.variables.values(), strict=False)
    }
    rows = sql.select({**cells, VALUE: _value(algebra, binding)}, binding.scan.rows())
    columns = {
        VALUATION: sql.literal(number),
        **{n: sql.cast(sql.column(n) if n in cells else exp.Null(), TEXT) for n in names},
        VALUE: algebra.marginalize(sql.column(VALUE)),
        _REPEATS: sql.count(),
        _VALID: sql.call("BOOL_AND", _is_valid(algebra, sql.column(VALUE))),
    }
    return sql.select(
        columns,
        sql.aliased(rows, "cells"),
        group=[sql.column(name, "cells") for name in cells],
        having=[] if cells else [sql.less(sql.literal(0), sql.count())],
    )


def check_values(
    work: Engine,
    algebra: Semiring,
    staged: WorkTable,
    valuations: Mapping[int, TableValuation],
    bindings: Mapping[int, Binding],
) -> None:
    """Refuse a value that the algebra does not allow, and warn of repeated configurations."""
    valid = sql.all_of([sql.column(_VALID), _is_valid(algebra, sql.column(VALUE))])
    summary = [sql.call("BOOL_AND", valid), exp.Max(this=sql.column(_REPEATS))]
    query = sql.select(
        [sql.column(VALUATION), *summary], staged.reference(), group=[sql.column(VALUATION)]
    )
    for number, all_valid, repeats in sorted(work.run(query)):
        valuation, binding = valuations[number], bindings[number]
        if not all_valid:
            raise InputError(f"{valuation.place}{_first_fault(algebra, binding)}")
        if repeats > 1 and binding.value and isinstance(valuation.relation, TableFile):
            names = code_columns(len(binding.variables))
            where = [
                sql.equal(sql.column(VALUATION), sql.literal(number)),
                sql.less(sql.literal(1), sql.column(_REPEATS)),
            ]
            first = sql.select(
                sql.columns([*names, _REPEATS]),
                staged.reference(),
                where=where,
                order=map(sql.column, names),
                limit=1,
            )
            *states, count = work.run(first)[0]
            warn(
                f"{valuation.place}: {count} rows repeat the configuration "
                f"({_describe(binding, states)}); their values were added up"
            )


def _first_fault(algebra: Semiring, binding: Binding) -> str:
    assert binding.value is not None
    cells = [sql.column(column.alias) for column in binding.variables.values()]
    names = code_columns(len(cells) + 1)
    texts = [sql.cast(cell, TEXT) for cell in (*cells, binding.value.copy())]
    columns = {
        "row": sql.over(exp.RowNumber()),
        **dict(zip(names, texts, strict=True)),
        _VALID: _is_valid(algebra, _value(algebra, binding)),
    }
    query = sql.select(
        sql.columns(["row", *names]),
        sql.aliased(sql.select(columns, binding.scan.rows()), "numbered"),
        where=[sql.negate(sql.column(_VALID))],
        order=[sql.column("row")],
        limit=1,
    )
    for found in binding.scan.engine.fetch(query).to_pylist():
        row, *states, text = found.values()
        shown = "missing" if text is None else repr(text)
        return (
            f", row {row:,} ({_describe(binding, states)}): the value is {shown}; "
            f"give {algebra.requirement}"
        )
    return ": the rows of one configuration add up to more than a double holds; scale them down"


def _describe(binding: Binding, states: list[str | None]) -> str:
    return ", ".join(
        f"{name}={'NULL' if state is None else repr(state)}"
        for name, state in zip(binding.variables, states, strict=True)
    )
