"""A user's targets and evidence, checked against the network's variables."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Protocol

from bjt_sql.errors import InputError
from bjt_sql.model.variables import Variable, find_variable

Targets = str | Iterable[str | Iterable[str]] | None
Evidence = Mapping[Any, Any] | None
Target = tuple[str, ...]


@dataclass(frozen=True)
class Query:
    """A `Question` once its names and states have been found in the network."""

    targets: tuple[Target, ...]
    observed: Mapping[str, str]
    """The variables that are known to be in one state."""
    likelihoods: Mapping[str, Mapping[str, float]]
    """All other evidence, as a valuation for each variable, without its zeros."""
    sets: frozenset[str]
    """Those of them that were given as a list of states."""
    order: tuple[str, ...] | None
    """The start of the deletion sequence, if the caller chose it."""


class Values(Protocol):
    """What evidence needs to know of an algebra."""

    @property
    def zero(self) -> float: ...
    @property
    def one(self) -> float: ...
    @property
    def requirement(self) -> str: ...
    def accepts(self, value: float) -> bool: ...


@dataclass(frozen=True)
class Question:
    """As the user put it."""

    targets: Targets
    evidence: Evidence
    order: Iterable[str] | None = None
    force: bool = False

    def resolve(self, variables: Mapping[str, Variable], algebra: Values) -> Query:
        if not isinstance(self.evidence, Mapping | None):
            raise InputError("evidence must map variables to states, as in {'smoker': 'yes'}")

        def names(group: object, what: str) -> tuple[str, ...]:
            return _distinct([find_variable(variables, name).name for name in _items(group)], what)

        evidence = self.evidence or {}
        observed, likelihoods, sets = {}, {}, set()
        for name, finding in zip(names(evidence, "the evidence"), evidence.values(), strict=True):
            weights = _weights(variables[name], finding, algebra)
            if list(weights.values()) == [algebra.one]:
                (observed[name],) = weights
            else:
                likelihoods[name] = weights
                sets.update([] if hasattr(finding, "items") else [name])
        everything = [name for name, variable in variables.items() if not variable.auxiliary]
        targets = everything if self.targets is None else _items(self.targets)
        wanted = tuple(dict.fromkeys(names(target, "a target") for target in targets))
        if () in wanted:
            raise InputError(
                "a target names no variable; `total` is the marginal for the empty set"
            )
        order = None if self.order is None else names(self.order, "the deletion sequence")
        return Query(wanted, observed, likelihoods, frozenset(sets), order)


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


def _weights(variable: Variable, finding: Any, algebra: Values) -> dict[str, float]:
    # A pandas Series is no Mapping, yet iterating over one would take its weights for states.
    if not hasattr(finding, "items"):
        return {variable.label(state): algebra.one for state in _items(finding)}
    pairs = [(variable.label(state), weight) for state, weight in finding.items()]
    _distinct([label for label, _ in pairs], f"the likelihood for {variable.name!r}")
    for label, weight in pairs:
        if not algebra.accepts(_number(weight)):
            raise InputError(
                f"the likelihood of {variable.name}={label} is {weight!r}; give "
                f"{algebra.requirement}"
            )
    return {label: float(weight) for label, weight in pairs if weight != algebra.zero}


def _number(value: Any) -> float:
    try:
        return float(value) if isinstance(value, numbers.Real | Decimal) else math.nan
    except OverflowError:
        return math.nan
