"""A user's targets and evidence, checked against the network's variables."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from bjt_sql.errors import InputError
from bjt_sql.model.variables import Variable, find_variable

Targets = str | Iterable[str | Iterable[str]] | None
Evidence = Mapping[Any, Any] | None
Target = tuple[str, ...]


@dataclass(frozen=True)
class Query:
    targets: tuple[Target, ...]
    observed: Mapping[str, str]
    """The variables that are known to be in one state."""
    likelihoods: Mapping[str, Mapping[str, float]]
    """All other evidence, as a valuation for each variable, without its zeros."""
    order: tuple[str, ...] | None
    """The start of the deletion sequence, if the caller chose it."""


def resolve_query(
    variables: Mapping[str, Variable],
    targets: Targets,
    evidence: Evidence,
    order: Iterable[str] | None,
) -> Query:
    if not isinstance(evidence, Mapping | None):
        raise InputError("evidence must map variables to states, as in {'smoker': 'yes'}")
    observed: dict[str, str] = {}
    likelihoods: dict[str, dict[str, float]] = {}
    named = [find_variable(variables, name) for name in evidence or {}]
    _distinct([variable.name for variable in named], "the evidence")
    for variable, finding in zip(named, (evidence or {}).values(), strict=True):
        weights = _weights(variable, finding)
        if list(weights.values()) == [1.0]:
            (observed[variable.name],) = weights
        else:
            likelihoods[variable.name] = weights

    def names(group: object, what: str) -> tuple[str, ...]:
        return _distinct([find_variable(variables, name).name for name in _items(group)], what)

    wanted = [names(one, "a target") for one in _items(variables if targets is None else targets)]
    if () in wanted:
        raise InputError("a target names no variable; `total` gives the marginal for the empty set")
    sequence = None if order is None else names(order, "the deletion sequence")
    return Query(tuple(dict.fromkeys(wanted)), observed, likelihoods, sequence)


def _items(value: object) -> list[object]:
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return list(value)
    return [value]


def _distinct(names: list[str], what: str) -> tuple[str, ...]:
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(f"{what} names {name!r} twice; name it once")
        seen.add(name)
    return tuple(names)


def _weights(variable: Variable, finding: Any) -> dict[str, float]:
    # A pandas Series is no Mapping, yet iterating over one would take its weights for states.
    if not hasattr(finding, "items"):
        return {variable.label(state): 1.0 for state in _items(finding)}
    pairs = [(variable.label(state), weight) for state, weight in finding.items()]
    _distinct([label for label, _ in pairs], f"the likelihood for {variable.name!r}")
    for label, weight in pairs:
        if not isinstance(weight, numbers.Real | Decimal) or not _is_weight(weight):
            raise InputError(
                f"the likelihood of {variable.name}={label} is {weight!r}; "
                "give a finite number that is not negative"
            )
    return {label: float(weight) for label, weight in pairs if weight}


def _is_weight(number: Any) -> bool:
    try:
        return 0 <= float(number) < math.inf
    except OverflowError:
        return False
