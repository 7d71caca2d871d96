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
"""The names of the variables of one marginal."""


@dataclass(frozen=True)
class Query:
    """A `Question` once its names and states have been found in the network."""

    targets: tuple[Target, ...]
    observed: Mapping[str, str]
    """The label of each variable that is known to be in one state."""
    likelihoods: Mapping[str, Mapping[str, float]]
    """All other evidence: for each variable, the weight of each label. Zeros are left out."""
    sets: frozenset[str]
    """The variables in `likelihoods` whose evidence was a list of states, without weights."""
    order: tuple[str, ...] | None
    """The start of the deletion sequence, if the caller chose it."""
    intervened: frozenset[str] = frozenset()
    """The variables in `observed` that were set by `do`."""
    cut: frozenset[str] = frozenset()
    """The names of the conditional tables of those variables, which are left out."""
    given: Target = ()
    """Each target starts with these variables, and sums to one for each of their configurations."""

    @property
    def asked(self) -> list[Target]:
        """The targets as the user named them, without the `given` variables."""
        return [target[len(self.given) :] for target in self.targets]


class AlgebraValues(Protocol):
    """What is needed of an `Algebra` to check the weights in evidence."""

    @property
    def zero(self) -> float: ...
    @property
    def one(self) -> float: ...
    @property
    def requirement(self) -> str: ...
    def accepts(self, value: float) -> bool: ...


@dataclass(frozen=True)
class Question:
    """Targets, evidence and options as the user gave them, not yet checked."""

    targets: Targets
    evidence: Evidence
    order: Iterable[str] | None = None
    """The start of the deletion sequence."""
    force: bool = False
    """Whether to run a plan even if it is estimated to be too large."""
    do: Evidence = None
    given: str | Iterable[str] | None = None
    keys: Iterable[str] = ()
    """The variables that are no targets by default."""

    def resolve(self, variables: Mapping[str, Variable], algebra: AlgebraValues) -> Query:
        """Return the question with its variables and states looked up, or raise InputError."""
        if not isinstance(self.evidence, Mapping | None):
            raise InputError("evidence must map variables to states, as in {'smoker': 'yes'}")
        if not isinstance(self.do, Mapping | None):
            raise InputError("do must map variables to states, as in {'smoker': 'no'}")

        def names(group: object, what: str) -> tuple[str, ...]:
            """Look up one name or several. `what` describes them in an error."""
            found = [find_variable(variables, name).name for name in _as_list(group)]
            return _without_repeats(found, what)

        evidence = self.evidence or {}
        observed, likelihoods, sets = {}, {}, set()
        for name, finding in zip(names(evidence, "the evidence"), evidence.values(), strict=True):
            weights = _likelihood(variables[name], finding, algebra)
            if list(weights.values()) == [algebra.one]:
                (observed[name],) = weights
            else:
                likelihoods[name] = weights
                if not hasattr(finding, "items"):
                    sets.add(name)
        do = self.do or {}
        intervened = dict(zip(names(do, "the intervention"), do.values(), strict=True))
        for name, state in intervened.items():
            label = _intervention_label(variables[name], state)
            if name in likelihoods or observed.setdefault(name, label) != label:
                raise InputError(
                    f"{name!r} is set to {label!r}, and has other evidence too; give one of them"
                )
        given = () if self.given is None else names(self.given, "given")
        left_out = {*given, *self.keys}
        everything = [n for n, one in variables.items() if not (one.auxiliary or n in left_out)]
        targets = everything if self.targets is None else _as_list(self.targets)
        wanted = tuple(dict.fromkeys(names(target, "a target") for target in targets))
        if both := [name for target in wanted for name in target if name in given]:
            raise InputError(f"{both[0]!r} is both a target and given; make it one of them")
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


def _intervention_label(variable: Variable, state: object) -> str:
    """Return the label of the one state to which `do` sets a variable, or raise InputError."""
    if isinstance(state, Iterable) and not isinstance(state, str | bytes):
        raise InputError(f"an intervention sets {variable.name!r} to one state; give just one")
    return variable.label(state)


def _as_list(value: object) -> list[object]:
    """Return a collection's items, sorted if it is a set, or a list of one string or scalar."""
    if isinstance(value, set | frozenset):
        return sorted(value, key=str)
    if isinstance(value, Iterable) and not isinstance(value, str | bytes):
        return list(value)
    return [value]


def _without_repeats(names: list[str], what: str) -> tuple[str, ...]:
    """Return the names, or raise InputError if one repeats. `what` describes them in the error."""
    seen = set()
    for name in names:
        if name in seen:
            raise InputError(f"{what} names {name!r} twice; name it once")
        seen.add(name)
    return tuple(names)


def _likelihood(variable: Variable, finding: Any, algebra: AlgebraValues) -> dict[str, float]:
    """Return the weight of each label under one variable's evidence, without the zeros.

    `finding` is a state, a list of states, each of which weighs one, or a mapping to weights.
    """
    # A pandas Series is no Mapping, yet iterating over one would take its weights for states.
    if not hasattr(finding, "items"):
        return dict.fromkeys(variable.labels(_as_list(finding)), algebra.one)
    given = list(finding.items())
    labels = variable.labels([state for state, _ in given])
    pairs = [(label, weight) for label, (_, weight) in zip(labels, given, strict=True)]
    _without_repeats(labels, f"the likelihood for {variable.name!r}")
    for label, weight in pairs:
        if not algebra.accepts(_float_or_nan(weight)):
            raise InputError(
                f"the likelihood of {variable.name}={label} is {weight!r}; give "
                f"{algebra.requirement}"
            )
    return {label: float(weight) for label, weight in pairs if weight != algebra.zero}


def _float_or_nan(value: Any) -> float:
    """Return a number as a float. Text, any other object and a number too large give NaN."""
    try:
        return float(value) if isinstance(value, numbers.Real | Decimal) else math.nan
    except OverflowError:
        return math.nan
