"""Evidence as a SQL condition on a variable's column, for tables that stay in place."""

from sqlglot import exp

from bjt_sql import sql
from bjt_sql.model import types
from bjt_sql.model.questions import Query
from bjt_sql.model.variables import Variable
from bjt_sql.sql import Expr


def state_constant(variable: Variable, label: str) -> Expr:
    """Return one of a variable's states as a constant of the variable's type."""
    text = sql.literal(label)
    return text if variable.type == types.TEXT else sql.cast(text, variable.type)


def with_evidence(query: Query) -> list[str]:
    """Return the names of the variables that a query has any evidence on."""
    return [*query.observed, *query.likelihoods]


def with_weights(query: Query) -> list[str]:
    """Return the names of the variables whose evidence weighs states, and is no mere filter."""
    return [name for name in query.likelihoods if name not in query.sets]


def selects_null(query: Query, name: str) -> bool:
    """Whether the evidence on a variable lets its NULL group through."""
    return False


def fits_evidence(query: Query, variable: Variable, column: Expr) -> Expr:
    """Return the condition that a column's state is possible under the evidence on its variable.

    If `selects_null`, the condition is never NULL.
    """
    if variable.name in query.observed:
        return sql.equal(column, state_constant(variable, query.observed[variable.name]))
    states = [state_constant(variable, label) for label in query.likelihoods[variable.name]]
    return exp.In(this=sql.wrapped(column), expressions=states) if states else sql.literal(False)
