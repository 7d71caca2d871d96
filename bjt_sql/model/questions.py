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
    intervened: frozenset[str] = frozenset()
    """Those of the observed variables that were set."""
    cut: frozenset[str] = frozenset()
    """The names of their own tables, which are left out."""
    given: Target = ()
    """Each target starts with these variables, and sums to one for each of their configurations."""

    @property
    def asked(self) -> list[Target]:
        """The targets as the user named them."""
        return [target[len(self.given) :] for target in self.targets]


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
    do: Evidence = None
    given: str | Iterable[str] | None = None

    def resolve(self, variables: Mapping[str, Variable], algebra: Values) -> Query:
        if not isinstance(self.evidence, Mapping | None):
            raise InputError("evidence must map variables to states, as in {'smoker': 'yes'}")
        if not isinstance(self.do, Mapping | None):
            raise InputError("do must map variables to states, as in {'smoker': 'no'}")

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
        do = self.do or {}
        intervened = dict(zip(names(do, "the intervention"), do.values(), strict=True))
        for name, state in intervened.items():
            label = _set_state(variables[name], state)
            if name in likelihoods or observed.setdefault(name, label) != label:
                raise InputError(
                    f"{name!r} is set to {label!r}, and has other evidence too; give one of them"
                )
        given = () if self.given is None else names(self.given, "given")
        everything = [n for n, one in variables.items() if not (one.auxiliary or n in given)]
        targets = everything if self.targets is None else _items(self.targets)
        wanted = tuple(dict.fromkeys(names(target, "a target") for target in targets))
        for name in (name for target in wanted for name in target if name in given):
            raise InputError(f"{name!r} is both a target and given; make it one of them")
        if () in wanted:
            raise InputError(
                "a target names no variable; `total` is the marginal for the empty set"
            )
        order = None if self.order is None else names(self.order, "the deletion sequence")
        return Query(
            tuple(given + target for target in wanted),
            observed,
            likelihoods,
            frozenset(sets),
            order,
            frozenset(intervened),
            given=given,
        )


def _set_state(variable: Variable, state: object) -> str:
    if isinstance(state, Iterable) and not isinstance(state, str | bytes):
        raise InputError(f"an intervention sets {variable.name!r} to one state; give just one")
    return variable.label(state)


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
        return dict.fromkeys(variable.labels(_items(finding)), algebra.one)
    given = list(finding.items())
    labels = variable.labels([state for state, _ in given])
    pairs = [(label, weight) for label, (_, weight) in zip(labels, given, strict=True)]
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
