"""`best`: a configuration with the best value."""

from dataclasses import dataclass
from typing import Any

from bjt_sql.inference.backend import Backend
from bjt_sql.inference.conditioning import condition
from bjt_sql.inference.interventions import resolved
from bjt_sql.model.questions import Question


@dataclass(frozen=True)
class Best:
    """A whole optimal configuration, and its value together with the evidence."""

    algebra: str
    configuration: dict[str, Any]
    value: Any
    log_value: float | None = None


def best(backend: Backend, question: Question) -> Best:
    (snapshot, query), algebra = resolved(backend, question), backend.algebra
    named = [name for target in query.targets for name in target]
    maximized = algebra.maximized(named, snapshot.variables)
    conditioned = condition(snapshot, query, algebra, maximized=maximized)
    with backend.propagate(conditioned, force=question.force, keep_all=True) as found:
        total = found.total()
        return Best(algebra.name, found.trace_back(), total.total, total.log_total)
