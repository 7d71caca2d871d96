"""`best`: a configuration with the best value."""

from dataclasses import dataclass
from typing import Any

from bjt_sql.inference.backend import Backend
from bjt_sql.inference.conditioning import condition
from bjt_sql.inference.interventions import resolved
from bjt_sql.model.questions import Question


@dataclass(frozen=True)
class Best:
    """A best configuration, as `Network.best` returns it.

    `configuration` maps each variable that was asked for to its state. `value` is that of the whole
    optimum together with the evidence: under `probability`, their joint probability. `log_value` is
    its natural logarithm, which is right even where `value` leaves the range of a double. It is
    None unless the algebra multiplies weights. `algebra` is the algebra's name.
    """

    algebra: str
    configuration: dict[str, Any]
    value: Any
    log_value: float | None = None


def best(backend: Backend, question: Question) -> Best:
    """Find a best configuration of the targets: propagate to the total, then trace back."""
    snapshot, query = resolved(backend, question)
    algebra = backend.algebra
    named = [name for target in query.targets for name in target]
    maximized = algebra.maximized(named, snapshot.variables)
    conditioned = condition(snapshot, query, algebra, maximized=maximized)
    with backend.propagate(conditioned, force=question.force, keep_all=True) as propagation:
        total = propagation.total()
        return Best(algebra.name, propagation.trace_back(), total.total, total.log_total)
