"""Whether a SELECT reads text that compares under a collation.

Rewriting groups a table by its cells, which would merge 'A' and 'a' for an expression that tells
them apart. The database is asked about just the cells that the SELECT reads.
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
    """Refuse a SELECT whose values are not equal or ordered as its SQL seems to say."""
    statement = select.statement
    read = [part for term in select.expressions for part in term.walk()]
    # Spark is not asked what a subquery gives, so there the word itself decides.
    is_unreported = not statement.engine.semantics.reports_collations
    if any(part.kind is exp.Collate for part in read) or (
        is_unreported and statement.holds(select.query, exp.Collate)
    ):
        raise CannotRewrite("it has a collation")
    queries = [*_of_tables(select, read), *_of_subqueries(statement, read)]
    texts = list(dict.fromkeys(statement.render(statement.scoped(query)) for query in queries))
    if oddity := statement.engine.unusual_comparisons(texts):
        raise CannotRewrite(oddity)


def _of_tables(select: Select, read: list[Term]) -> Iterator[Expr]:
    """Yield queries for the cells that a SELECT reads, one for each table where any may be text."""
    statement = select.statement
    arguments = (value for aggregate in select.aggregates for value in values_in(aggregate))
    computed = [*select.groups, *select.join.all_conditions(), *arguments]
    for table in select.join.ordered:
        columns = [part for part in read if part["of"] is table]
        # A macro or a cast to a domain gives a collation to a column that has none.
        cells = list(dict.fromkeys([*columns, *parts(computed, frozenset([table]))]))
        if cells and not (table.is_stored and all(_is_number(statement, one) for one in cells)):
            named = [sql.named(cell.sql(), f"c{at}") for at, cell in enumerate(cells)]
            yield statement.over([table], named)


def _is_number(statement: Statement, cell: Term) -> bool:
    return types.is_number(statement.known_type(cell) or types.TEXT)


def _of_subqueries(statement: Statement, read: list[Term]) -> Iterator[Expr]:
    """Yield queries for the columns that subqueries in expressions may read, one for each table."""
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
            own = [name for name, _ in columns if reads_all or statement.fold(name) in names]
            if own:
                yield sql.select(list(map(sql.column, own)), source.copy())
