"""Rewriting inside a DuckDB transaction, which any error would abort.

A rewritten query evaluates expressions on rows that the join would drop, and forms sums that the
plain query never holds. Elsewhere it may fail and give way to the plain query. Here it must first
be shown that it cannot fail.
"""

from collections.abc import Iterable, Mapping, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.ranges import absolute_double, exact_sum_may_overflow
from bjt_sql.engines.base import Rejected
from bjt_sql.engines.probes import first_failing
from bjt_sql.model import types
from bjt_sql.relational import terms
from bjt_sql.relational.joins import is_value
from bjt_sql.relational.measures import Factor, Measure
from bjt_sql.relational.scans import Scans
from bjt_sql.relational.terms import CannotRewrite, Table, Term
from bjt_sql.rewrite.binding.selects import Select
from bjt_sql.rewrite.parsing.statement import Statement
from bjt_sql.sql import Expr

# The digits that a sum leaves free, since an aggregate may add up several sums.
_SPARE_DIGITS = 2
_LOGIC = (exp.And, exp.Or, exp.Not, exp.Is, exp.If, exp.Case, exp.Null, exp.Boolean, exp.Literal)
_COMPARING = (*terms.COMPARISONS, exp.NullSafeEQ, exp.NullSafeNEQ, exp.Between)


def _risk(what: str) -> CannotRewrite:
    return CannotRewrite(f"{what}, which would abort the open transaction")


def check_cells(select: Select, scans: Scans, expressions: Sequence[Term]) -> None:
    """Before anything reads the tables' filters, keys and other cells."""
    statement, join = select.statement, select.join
    for table in join.ordered:
        own = frozenset([table])
        cells = terms.parts([*expressions, *join.all_conditions()], own)
        number = terms.row_number(table)
        cells = [c for c in cells if number not in c.walk() and c not in scans.filters[table]]
        _check_table(statement, table, scans.filters[table], cells)
        if table not in join.inner:
            padded = (
                terms.without_rows(c, own) for c in cells if not terms.is_null_without(c, own)
            )
            _check_tried(statement, table, list(padded), None, [])


def check_across(statement: Statement, expressions: Iterable[Term]) -> None:
    """An expression of several tables cannot be tried on all pairs. Its form must vouch for it."""
    for whole in expressions:
        for term in whole.walk(stop=lambda part: len(part.tables) < 2):
            if len(term.tables) < 2:
                continue
            cells = term.children
            if term.kind is exp.Case:
                cells = [*(one["true"] for one in term["ifs"]), *filter(None, [term["default"]])]
            elif term.is_a(*_LOGIC):
                cells = [] if term.is_a(exp.Is, exp.If) else [*cells, terms.TRUE]
            is_total = term.is_a(*_LOGIC, *_COMPARING) and not (
                term.kind is exp.Case and term["this"]
            )
            if not all(map(is_value, cells)) or not (
                is_total or term.function in ("GREATEST", "LEAST", "COALESCE")
            ):
                raise _risk(f"{term} might fail")
            kinds = {statement.type_of(cell) for cell in cells}
            if len(kinds) > 1 and not types.compare_safely(kinds):
                raise _risk(f"{term} has values of different types, and a cast might fail")


def check_sums(statement: Statement, scans: Scans, measures: Sequence[Measure]) -> None:
    """Raise CannotRewrite if a partial sum of an exact measure might overflow.

    Each table is scanned once. A factor that reads one table is bounded by the sum of its absolute
    values, and any other by its type.
    """
    exact = [m for m in measures if all(types.scale(f.type or "") is not None for f in m)]
    factors = list(dict.fromkeys(factor for measure in exact for factor in measure))
    row_counts: list[float] = []
    means: dict[Factor, float] = {}
    for table in scans.filters:
        of_table = [factor for factor in factors if factor.tables == {table}]
        columns = {"n": sql.count()}
        for index, factor in enumerate(of_table):
            columns[f"s{index}"] = exp.Sum(this=absolute_double(factor.term.sql()))
        rows, *totals = statement.fetch_row(scans.whole(scans.select(table, columns)))
        row_counts.append(rows)
        for factor, total in zip(of_table, totals, strict=True):
            means[factor] = (total or 0) / max(rows, 1)

    def bound(factor: Factor) -> float:
        if factor in means:
            return means[factor]
        return 10.0 ** types.whole_digits(statement.type_of(factor.term))

    for measure in exact:
        scale = sum(types.scale(factor.type or "") or 0 for factor in measure)
        bounds = [*row_counts, *map(bound, measure)]
        if exact_sum_may_overflow(scale, bounds, spare_digits=_SPARE_DIGITS):
            raise _risk("a partial sum might overflow")


def _rows(
    statement: Statement, columns: Mapping[str, Expr], table: Table | None, filters: Sequence[Term]
) -> exp.Query:
    source = table.source.copy() if table else None
    query = statement.scoped(sql.select(columns, source, where=[term.sql() for term in filters]))
    assert isinstance(query, exp.Query)
    return query


def _named(cells: Iterable[Term]) -> dict[str, Expr]:
    return {f"c{index}": cell.sql() for index, cell in enumerate(cells)} or {"c": sql.literal(1)}


def _check_table(
    statement: Statement, table: Table, filters: list[Term], cells: list[Term]
) -> None:
    engine = statement.engine
    if engine.cannot_fail(_rows(statement, _named(cells), table, filters)):
        return
    read = dict.fromkeys(part for term in (*cells, *filters) for part in term.walk() if part["of"])
    if not engine.cannot_fail(_rows(statement, _named(read), table, [])):
        raise _risk(f"{table.name} computes something that might fail")
    _check_tried(statement, table, filters, table, [])
    _check_tried(statement, table, cells, table, filters)


def _check_tried(
    statement: Statement, table: Table, cells: list[Term], source: Table | None, filters: list[Term]
) -> None:
    engine = statement.engine
    # A subquery cannot be tried, so its plan must vouch for it.
    doubtful = [
        (cell, cell.sql())
        for cell in cells
        if not any(part.is_a(exp.Query) for part in cell.walk())
        or not engine.cannot_fail(_rows(statement, _named([cell]), source, []))
    ]
    try:
        failing = first_failing(
            engine, [node for _, node in doubtful], lambda c: _rows(statement, c, source, filters)
        )
    except Rejected:
        raise _risk(f"an expression on {table.name} might fail") from None
    for cell in (cell for cell, node in doubtful if node is failing):
        raise _risk(f"{cell} fails on some row of {table.name}")
