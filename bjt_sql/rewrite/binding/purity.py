"""Whether an expression is a plain function of its row, and so may be moved below a join."""

from collections.abc import Iterable, Iterator

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.relational.joins import Join
from bjt_sql.relational.terms import CannotRewrite, Term
from bjt_sql.rewrite.parsing import functions
from bjt_sql.rewrite.parsing.statement import Statement


def check_functions(statement: Statement, expressions: Iterable[Term], join: Join) -> None:
    """Rewritten, an expression is evaluated once for a table's row, not for each joined row."""
    for call in dict.fromkeys(call for term in expressions for call in _unknown_calls(term)):
        if call.is_a(exp.Query):
            inner = (t.function for t in call.walk(stop=lambda t: t.kind is exp.Table))
            names = {name for name in inner if name} - functions.PURE - functions.AGGREGATES
            found = statement.engine.unusual_functions(names) if names else {}
            # These only change the subquery's own rows.
            harmless = "an aggregate", "set-returning"
            oddities = [(n, what) for n, what in sorted(found.items()) if what not in harmless]
        else:
            tables = (table for table in join.ordered if table in call.tables)
            rows = statement.scoped(statement.over(tables, [sql.literal(1)]))
            assert isinstance(rows, exp.Select)
            what = statement.engine.why_not_pure(call.sql(), rows)
            oddities = [(call.function or "", what)] if what else []
        for name, what in oddities:
            why = " that cannot be built from sums and weights" * (what == "an aggregate")
            raise CannotRewrite(f"{name.lower()}() is {what}{why}")


def has_aggregate_or_window(term: Term) -> bool:
    return any(
        functions.is_aggregate(one) or one.kind is exp.Window or one.function in functions.GROUPING
        for one in term.walk(stop=lambda part: part.is_a(exp.Query))
    )


def _unknown_calls(term: Term) -> Iterator[Term]:
    """The outermost ones, and subqueries. A function of an aggregate is called as often as ever."""
    is_known = term.function is None or term.function in functions.PURE
    if term.is_a(exp.Query) or not (is_known or has_aggregate_or_window(term)):
        yield term
        return
    own = functions.call_of(term["this"]) if term.kind is exp.Window and term["this"] else None
    for child in term.children:
        for part in own.children if child is own and own else [child]:
            yield from _unknown_calls(part)
