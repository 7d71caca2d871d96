"""A user's targets and evidence, checked against the network's variables."""

import math
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, Protocol

from bjt_sql.errors import InputError, some_names, warn
from bjt_sql.model import types
from bjt_sql.model.filters import Filter, is_range, line_of, range_filter
from bjt_sql.model.points import Point, line_of_type, neighbour, read_point
from bjt_sql.model.states import is_missing, label_of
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
    """For each variable with a list or a likelihood, each label's weight. Zeros are left out."""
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
    filters: Mapping[str, Filter] = field(default_factory=dict)
    """The evidence that is a range, or a list with the NULL group. It has no likelihood."""

    @property
    def with_evidence(self) -> list[str]:
        """The names of the variables that have evidence of any kind."""
        return [*self.observed, *self.likelihoods, *self.filters]

    @property
    def asked(self) -> list[Target]:
        """The targets as the user named them, without the `given` variables."""
        return [target[len(self.given) :] for target in self.targets]


class AlgebraValues(Protocol):
    """What is needed of an `Algebra` to check evidence. That class describes each member."""

    @property
    def zero(self) -> float: ...
    @property
    def one(self) -> float: ...
    @property
    def requirement(self) -> str: ...
    @property
    def impossibility(self) -> str | None: ...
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

    def without_iterators(self) -> "Question":
        """Return the question with a list for each iterator, so that it can be resolved twice."""

        def listed(value: Any) -> Any:
            is_nested = isinstance(value, Iterator | list) or type(value) is tuple
            return [listed(item) for item in value] if is_nested else value

        def findings(evidence: Evidence) -> Evidence:
            if not isinstance(evidence, Mapping):
                return evidence
            return {
                n: list(one) if isinstance(one, Iterator) else one for n, one in evidence.items()
            }

        targets, given = listed(self.targets), listed(self.given)
        return replace(self, targets=targets, evidence=findings(self.evidence), given=given)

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
        observed, likelihoods, sets, filters = {}, {}, set(), {}
        for name, finding in zip(names(evidence, "the evidence"), evidence.values(), strict=True):
            if (found := _read_finding(variables[name], finding, algebra)) is None:
                continue
            if isinstance(found, Filter):
                filters[name] = found
            elif list(found.values()) == [algebra.one]:
                (observed[name],) = found
            else:
                likelihoods[name] = found
                if not hasattr(finding, "items"):
                    sets.add(name)
        do = self.do or {}
        intervened = dict(zip(names(do, "the intervention"), do.values(), strict=True))
        for name, state in intervened.items():
            label = _intervention_label(variables[name], state)
            if name in likelihoods or name in filters or observed.setdefault(name, label) != label:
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
            filters=filters,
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


def _read_finding(
    variable: Variable, finding: Any, algebra: AlgebraValues
) -> Filter | dict[str, float] | None:
    """Return one variable's evidence as a filter or as each label's weight, or None if it is none.

    `finding` is a state, a list of states, each of which weighs one, a mapping from states to
    weights, or a range.
    """
    if is_range(variable, finding):
        return range_filter(variable, finding)
    # A pandas Series is no Mapping, yet iterating over one would take its weights for states.
    if hasattr(finding, "items"):
        return _likelihood(variable, finding, algebra)
    is_list = isinstance(finding, Iterable) and not isinstance(finding, str | bytes)
    given = _as_list(finding)
    values = [value for value in given if not _is_null(variable, value, in_list=is_list)]
    if algebra.impossibility is None:
        labels = _selected_labels(variable, values, in_list=is_list)
    else:
        labels = _labels(variable, values)
    if len(values) == len(given):
        return dict.fromkeys(labels, algebra.one)
    return Filter(tuple(dict.fromkeys(labels)), has_null=True) if is_list else None


def _is_null(variable: Variable, value: object, *, in_list: bool) -> bool:
    """Whether a value stands for no state: None or NaN, and in a list also the word NULL.

    The word names any state that is spelt like it, and the others a declared one, such as "None".
    A NaN also names the NaN in a column of numbers.
    """
    if is_missing(value):
        is_number = isinstance(value, numbers.Number) and types.is_number(variable.type)
        may_be_state = variable.declared or (is_number and not types.is_integer(variable.type))
        return not may_be_state or variable.find(value) is None
    if not (in_list and isinstance(value, str) and value.strip() == "NULL"):
        return False
    return line_of_type(variable.type) is not None or variable.find(value) is None


def _labels(variable: Variable, values: Sequence[object]) -> list[str]:
    """Return the label of the state that each value names, or raise InputError."""
    labels = []
    for value, label in zip(values, variable.find_all(values), strict=True):
        if label is None:
            raise variable.no_state(value)
        labels.append(label)
    return labels


def _selected_labels(variable: Variable, values: Sequence[object], *, in_list: bool) -> list[str]:
    """Return the labels that these values select, where evidence is a WHERE that may find no row.

    A number, date or time need not be a state. Any other value that is none may be misspelt, so in
    a list it gives a warning, and alone it raises InputError.
    """
    labels = [_label_in_type(variable, value) for value in values]
    rest = [value for value, label in zip(values, labels, strict=True) if label is None]
    found = variable.find_all(rest)
    absent = [value for value, label in zip(rest, found, strict=True) if label is None]
    line = line_of(variable) if absent else None
    words = [one for one in absent if (point := _one_point(one)) is None or point.line is not line]
    if words and not in_list:
        raise variable.no_state(words[0])
    if len(words) == 1:
        warn(f"{variable.no_state(words[0])} (it selects no row)")
    elif words:
        listed = some_names(list(map(label_of, words)))
        warn(f"{variable.name!r} has none of the states {listed}, so they select no row")
    return [label for label in [*labels, *found] if label is not None]


def _one_point(value: object) -> Point | None:
    """Return `read_point`, but None for a month, since whoever names one means all its days."""
    return None if re.fullmatch(" *[0-9]{4}-[0-9]{2} *", label_of(value)) else read_point(value)


def _label_in_type(variable: Variable, value: object) -> str | None:
    """Return the label that a number or date has in an open variable's type, without a look-up.

    Return None for any other value or variable, and where the type cannot hold the value.
    """
    point, sql_type = _one_point(value), variable.type
    is_typed = variable.is_open and types.is_state_type(sql_type)
    if not (is_typed and point and point.line is line_of_type(sql_type)):
        return None
    label = neighbour(point, sql_type)
    return label if read_point(label) == point else None


def _likelihood(variable: Variable, finding: Any, algebra: AlgebraValues) -> dict[str, float]:
    """Return the weight of each label in a mapping from states to weights, without the zeros."""
    given = list(finding.items())
    labels = _labels(variable, [state for state, _ in given])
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
