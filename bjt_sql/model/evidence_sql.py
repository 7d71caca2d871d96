"""Evidence as a SQL condition on a variable's column, for tables that stay in place."""

from collections.abc import Iterable

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.model.points_sql import compared
from bjt_sql.model.questions import Query
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr


def state_constant(variable: Variable, label: str) -> Expr:
    """Return one of a variable's states as a constant of the variable's type."""
    text = sql.literal(label)
    return text if variable.type == types.TEXT else sql.cast(text, variable.type)


def with_evidence(query: Query) -> list[str]:
    """Return the names of the variables that a query has any evidence on."""
    return query.with_evidence


def with_weights(query: Query) -> list[str]:
    """Return the names of the variables whose evidence weighs states, and is no mere filter."""
    return [name for name in query.likelihoods if name not in query.sets]


def selects_null(query: Query, name: str) -> bool:
    """Whether the evidence on a variable lets its NULL group through."""
    return name in query.filters and query.filters[name].has_null


def fits_evidence(query: Query, variable: Variable, column: Expr) -> Expr:
    """Return the condition that a column's state is possible under the evidence on its variable.

    If `selects_null`, the condition is never NULL.
    """
    if variable.name in query.observed:
        return sql.equal(column, state_constant(variable, query.observed[variable.name]))
    if variable.name in query.likelihoods:
        return _is_among(column, variable, query.likelihoods[variable.name])
    kept = query.filters[variable.name]
    if kept.labels is None:
        return sql.all_of(compared(column, variable.type, b.sign, b.point) for b in kept.bounds)
    is_listed = _is_among(column, variable, kept.labels)
    if not kept.has_null:
        return is_listed
    return exp.Paren(this=sql.any_of([sql.is_null(column.copy()), is_listed]))


def _is_among(column: Expr, variable: Variable, labels: Iterable[str]) -> Expr:
    """Return the condition that a column holds one of these states of a variable."""
    states = [state_constant(variable, label) for label in labels]
    return exp.In(this=sql.wrapped(column), expressions=states) if states else sql.literal(False)
