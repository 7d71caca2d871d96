"""Rewriting inside a DuckDB transaction, which any error would abort.

A rewritten query evaluates expressions on rows that the join would drop, and forms sums that the
plain query never holds. Elsewhere it may fail and give way to the plain query. Here it must first
be shown that it cannot fail.
"""

from collections.abc import Iterable, Mapping, Sequence

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.algebra.ranges import absolute_double, exact_sum_may_overflow
from bjt_sql.engines.base import Rejected, first_failing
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
# The operators that cannot fail, as long as their operands have types that compare safely.
_LOGIC = (exp.And, exp.Or, exp.Not, exp.Is, exp.If, exp.Case, exp.Null, exp.Boolean, exp.Literal)
_COMPARING = (*terms.COMPARISONS, exp.NullSafeEQ, exp.NullSafeNEQ, exp.Between)


def _abort_risk(what: str) -> CannotRewrite:
    """Return the refusal to rewrite, for something that might abort the open transaction."""
    return CannotRewrite(f"{what}, which would abort the open transaction")


def check_cells(select: Select, scans: Scans, expressions: Sequence[Term]) -> None:
    """Raise CannotRewrite if a filter, or a part of an expression on one table, might fail.

    The parts are those of `expressions` and of the join's conditions. They are also tried on the
    NULLs that an outer join pads with. Call this before anything else evaluates them.
    """
    statement, join = select.statement, select.join
    for table in join.ordered:
        alone = frozenset([table])
        parts = terms.parts([*expressions, *join.all_conditions()], alone)
        row_number = terms.row_number(table)
        parts = [
            part
            for part in parts
            if row_number not in part.walk() and part not in scans.filters[table]
        ]
        _check_table(statement, table, scans.filters[table], parts)
        if table not in join.inner:
            padded = (
                terms.without_rows(part, alone)
                for part in parts
                if not terms.is_null_without(part, alone)
            )
            _try_expressions(statement, table, list(padded), None, [])


def check_across(statement: Statement, expressions: Iterable[Term]) -> None:
    """Raise CannotRewrite unless each part that reads several tables is safe by its form.

    Such a part cannot be tried on all pairs of rows. So it must be logic, a comparison or a choice
    among values, and its operands must have a common type to which no cast can fail.
    """
    for expression in expressions:
        for term in expression.walk(stop=lambda part: len(part.tables) < 2):
            if len(term.tables) < 2:
                continue
            operands = _operands_of_one_type(term)
            is_simple_case = term.kind is exp.Case and term["this"]
            is_safe = term.is_a(*_LOGIC, *_COMPARING) and not is_simple_case
            is_choice = term.function in ("GREATEST", "LEAST", "COALESCE")
            if not (all(map(is_value, operands)) and (is_safe or is_choice)):
                raise _abort_risk(f"{term} might fail")
            sql_types = {statement.type_of(operand) for operand in operands}
            if len(sql_types) > 1 and not types.compare_safely(sql_types):
                raise _abort_risk(f"{term} has values of different types, and a cast might fail")


def _operands_of_one_type(term: Term) -> Sequence[Term]:
    """Return the operands that the database casts to one type. TRUE stands for BOOLEAN."""
    if term.kind is exp.Case:
        return [*(branch["true"] for branch in term["ifs"]), *filter(None, [term["default"]])]
    if term.is_a(exp.Is, exp.If):
        return []
    return [*term.children, terms.TRUE] if term.is_a(*_LOGIC) else term.children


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
        return 10.0 ** types.integer_digits(statement.type_of(factor.term))

    for measure in exact:
        scale = sum(types.scale(factor.type or "") or 0 for factor in measure)
        bounds = [*row_counts, *map(bound, measure)]
        if exact_sum_may_overflow(scale, bounds, spare_digits=_SPARE_DIGITS):
            raise _abort_risk("a partial sum might overflow")


def _select(
    statement: Statement, columns: Mapping[str, Expr], table: Table | None, filters: Sequence[Term]
) -> exp.Query:
    """Select columns from a table's rows that pass the filters, or for None from no table."""
    source = table.source.copy() if table else None
    query = statement.scoped(sql.select(columns, source, where=[term.sql() for term in filters]))
    assert isinstance(query, exp.Query)
    return query


def _as_columns(expressions: Iterable[Term]) -> dict[str, Expr]:
    """Return expressions as the columns `c0`, `c1`, ..., or one constant if there are none."""
    return {f"c{index}": term.sql() for index, term in enumerate(expressions)} or {
        "c": sql.literal(1)
    }


def _check_table(
    statement: Statement, table: Table, filters: list[Term], expressions: list[Term]
) -> None:
    """Raise CannotRewrite if a filter might fail on a row, or an expression on one that passes.

    They are tried on the rows only if the database's plan does not prove them safe.
    """
    engine = statement.engine
    if engine.cannot_fail(_select(statement, _as_columns(expressions), table, filters)):
        return
    columns = dict.fromkeys(
        part for term in (*expressions, *filters) for part in term.walk() if part["of"]
    )
    if not engine.cannot_fail(_select(statement, _as_columns(columns), table, [])):
        raise _abort_risk(f"{table.name} computes something that might fail")
    _try_expressions(statement, table, filters, table, [])
    _try_expressions(statement, table, expressions, table, filters)


def _try_expressions(
    statement: Statement,
    table: Table,
    expressions: list[Term],
    source: Table | None,
    filters: list[Term],
) -> None:
    """Try expressions on the rows of `source` that pass the filters, without risking an error.

    Raise CannotRewrite, which names `table`, if one fails or cannot be tried. With no `source`, the
    expressions are constants.
    """
    engine = statement.engine
    # A subquery cannot be tried, so its plan must prove it safe.
    doubtful = [
        (term, term.sql())
        for term in expressions
        if not any(part.is_a(exp.Query) for part in term.walk())
        or not engine.cannot_fail(_select(statement, _as_columns([term]), source, []))
    ]
    try:
        failing = first_failing(
            engine, [node for _, node in doubtful], lambda c: _select(statement, c, source, filters)
        )
    except Rejected:
        raise _abort_risk(f"an expression on {table.name} might fail") from None
    for term, node in doubtful:
        if node is failing:
            raise _abort_risk(f"{term} fails on some row of {table.name}")
