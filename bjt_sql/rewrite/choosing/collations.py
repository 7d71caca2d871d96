"""Whether a SELECT reads text that compares under a collation.

Rewriting groups a table by its values, which would merge 'A' and 'a' for an expression that tells
them apart. The database is asked about just the expressions that the SELECT reads.
"""

from collections.abc import Iterator

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.relational.terms import CannotRewrite, Term, parts
from bjt_sql.rewrite.aggregates.aggregates import values_in
from bjt_sql.rewrite.binding.scopes import sources, stands_for_columns
from bjt_sql.rewrite.binding.selects import Select
from bjt_sql.rewrite.parsing.statement import Statement
from bjt_sql.sql import Expr


def check_comparisons(select: Select) -> None:
    """Raise CannotRewrite if a collation or a setting changes how a SELECT's values compare."""
    statement = select.statement
    read = [part for term in select.expressions for part in term.walk()]
    has_collate = any(part.kind is exp.Collate for part in read)
    if not (has_collate or statement.engine.semantics.reports_collations):
        # This database will not tell what a subquery or a CTE gives, so the keyword decides.
        has_collate = statement.holds(select.query, exp.Collate)
    if has_collate:
        raise CannotRewrite("it has a collation")
    queries = [*_table_queries(select, read), *_subquery_queries(statement, read)]
    texts = list(dict.fromkeys(statement.render(statement.scoped(query)) for query in queries))
    if reason := statement.engine.unusual_comparisons(texts):
        raise CannotRewrite(reason)


def _table_queries(select: Select, read: list[Term]) -> Iterator[Expr]:
    """Yield a query for what a SELECT reads of each table, unless that is all stored numbers.

    `read` holds every part of the SELECT's expressions.
    """
    statement = select.statement
    arguments = (value for aggregate in select.aggregates for value in values_in(aggregate))
    computed = [*select.groups, *select.join.all_conditions(), *arguments]
    for table in select.join.ordered:
        columns = [part for part in read if part["of"] is table]
        # A macro or a cast to a domain gives a collation to a column that has none.
        terms = list(dict.fromkeys([*columns, *parts(computed, frozenset([table]))]))
        type_names = (statement.known_type(term) or types.TEXT for term in terms)
        if terms and not (table.is_stored and all(map(types.is_number, type_names))):
            named = [sql.named(term.sql(), f"c{index}") for index, term in enumerate(terms)]
            yield statement.over([table], named)


def _subquery_queries(statement: Statement, read: list[Term]) -> Iterator[Expr]:
    """Yield a query for the columns that the subqueries in `read` may read of each table."""
    tested = {part["this"] for part in read if part.kind is exp.Exists}
    for term in (part for part in read if part.kind is exp.Select):
        query = term.sql()
        if term in tested:  # EXISTS reads none of its items.
            query.set("expressions", [])
        names = {statement.fold(name) for name in query.find_all(exp.Identifier)}
        is_natural = any(join.method == "NATURAL" for join in query.find_all(exp.Join))
        reads_all = is_natural or any(map(stands_for_columns, query.walk()))
        for source in sources(query):
            columns = statement.describe(sql.star(source.copy())) or []
            wanted = [name for name, _ in columns if reads_all or statement.fold(name) in names]
            if wanted:
                yield sql.select(list(map(sql.column, wanted)), source.copy())
